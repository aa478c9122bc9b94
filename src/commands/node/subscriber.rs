//! A standing subscription: it takes each version or run of a name in turn, runs the hook, and tells the group.

use std::{path::Path, time::Duration};

use tracing::{debug, info, warn};
use treecast::{Client, ReceiveOptions, Received, Report, TrustedKey, Version};

use super::{
    hook::{self, Delivery},
    journal::{Entry, Hook, Journal},
    settings::{Settings, Subscription},
};
use crate::{
    commands::recv::{self, Ending, Job},
    endpoint::Endpoint,
};

/// After a failure, a subscription waits this long at first, and twice as long each time up to the most.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub struct Subscriber {
    client: Client,
    stream: String,
    outputs: [Endpoint; 1],
    on_receive: Option<String>,
    trust: Vec<TrustedKey>,
    replace_folder: bool,
    journal: Journal,
    entry: Entry,
}

impl Subscriber {
    pub fn new(client: Client, subscription: Subscription, settings: &Settings) -> Self {
        let Subscription { stream, out } = subscription;
        let journal = Journal::new(settings.data_dir.as_deref(), &stream, &recv::output_label(&out));
        let was_removed = matches!(&out, Endpoint::Path(path) if !path.exists());
        Self {
            client,
            stream,
            outputs: [out],
            on_receive: settings.on_receive.clone(),
            trust: settings.trust.iter().map(|key| key.0).collect(),
            replace_folder: settings.replace_folder.unwrap_or(false),
            entry: if was_removed { Entry::default() } else { journal.read() },
            journal,
        }
    }

    pub async fn run(mut self) {
        self.run_hook_if_due().await;
        self.report_in_place().await;
        let mut pause = FIRST_PAUSE;
        // The version that has just failed. It is passed over for the length of the pause, but a later one is not.
        let mut shunned: Option<Version> = None;
        loop {
            let mut ending = Ending::default();
            let job = self.job(shunned.take().map(|version| (version, pause)));
            let result = job.run(&self.client, &mut ending, std::future::pending()).await;
            match (result, ending.received) {
                (Ok(()), Some(received)) => {
                    pause = FIRST_PAUSE;
                    self.on_received(received).await;
                    // The folder that was replaced stays until now, for the programs that the hook has restarted.
                    if let Some(saved) = ending.saved
                        && let Err(error) = saved.prepare_next().await
                    {
                        debug!(stream = self.stream, %error, "the next version will be built from nothing");
                    }
                }
                (Ok(()), None) => pause = (pause * 2).min(LONGEST_PAUSE),
                (Err(error), _) => {
                    warn!(stream = self.stream, "a subscription failed, and will start again: {error:#}");
                    self.report(Some(format!("{error:#}")), ending.attempted.clone()).await;
                    shunned = ending.attempted;
                    if shunned.is_none() {
                        tokio::time::sleep(pause).await;
                        pause = (pause * 2).min(LONGEST_PAUSE);
                    }
                }
            }
        }
    }

    /// `shunned` is a version to pass over, and for how long.
    fn job(&self, shunned: Option<(Version, Duration)>) -> Job<'_> {
        let bookmark = self.entry.bookmark;
        let mut options = ReceiveOptions::default();
        // The bookmark says what this output has had, whatever other receivers on the host have.
        options.again = true;
        options.after = shunned.as_ref().map_or(bookmark, |(version, _)| bookmark.past(version));
        options.trust.clone_from(&self.trust);
        Job {
            stream: &self.stream,
            outputs: &self.outputs,
            options,
            follow: true,
            latency: None,
            replace_folder: self.replace_folder,
            appends_live: true,
            patience: shunned.map(|(_, pause)| pause),
            show_progress: false,
        }
    }

    async fn on_received(&mut self, mut received: Received) {
        // A sender that still waits for this host gets it again after a restart.
        if self.entry.bookmark.is_at(&received) {
            return self.report_in_place().await;
        }
        received.version = self.client.version_of(&received).await;
        let bookmark = self.entry.bookmark.after(&received);
        let bytes = received.checksum.size;
        info!(stream = self.stream, out = %self.outputs[0], version = bookmark.number(), bytes, "received");
        self.entry = Entry { bookmark, hook: if self.on_receive.is_some() { Hook::Due } else { Hook::Done } };
        self.journal.write(&self.entry).await;
        self.run_hook_if_due().await;
        self.report_in_place().await;
    }

    async fn run_hook_if_due(&mut self) {
        let Some(command) = self.on_receive.clone().filter(|_| self.entry.hook == Hook::Due) else { return };
        let path = match &self.outputs[0] {
            Endpoint::Path(path) => std::path::absolute(path).unwrap_or_else(|_| path.clone()),
            other => Path::new(&recv::output_label(other)).into(),
        };
        let delivery = Delivery { stream: self.stream.clone(), version: self.entry.bookmark.number(), path };
        let ended = tokio::task::spawn_blocking(move || hook::run(&command, delivery)).await;
        self.entry.hook = match ended.unwrap_or_else(|error| Err(error.to_string())) {
            Ok(()) => Hook::Done,
            Err(reason) => {
                warn!(stream = self.stream, "{reason}");
                Hook::Failed(reason)
            }
        };
        self.journal.write(&self.entry).await;
    }

    async fn report_in_place(&self) {
        let failure = if let Hook::Failed(reason) = &self.entry.hook { Some(reason.clone()) } else { None };
        self.report(failure, None).await;
    }

    async fn report(&self, failure: Option<String>, attempted: Option<Version>) {
        let mut report = Report::default();
        report.name.clone_from(&self.stream);
        report.output = recv::output_label(&self.outputs[0]);
        report.subscribed = true;
        report.installed = self.entry.bookmark;
        report.failure = failure;
        report.attempted = attempted;
        if let Err(error) = self.client.report(&report).await {
            debug!(%error, "cannot report a subscription");
        }
    }
}
