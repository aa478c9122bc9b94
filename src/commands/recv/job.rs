//! Receiving one stream into its outputs, for `recv` and for a standing subscription.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use tracing::warn;
use treecast::{Announcement, Block, Client, Event, ReceiveOptions, Received, Receiver, Saved, Version};

use super::{
    output::{self, Mode, Output},
    pace::Pacer,
};
use crate::{
    endpoint::Endpoint,
    exit::BadInput,
    terminal::{self, count},
};

/// One stream to receive.
pub struct Job<'a> {
    pub stream: &'a str,
    pub outputs: &'a [Endpoint],
    pub options: ReceiveOptions,
    /// Outlive the end of a live stream.
    pub follow: bool,
    pub replace_folder: bool,
    /// Add a live stream to what its file holds already.
    pub appends_live: bool,
    /// End well, with nothing received, if nothing has begun in this time.
    pub patience: Option<Duration>,
    pub show_progress: bool,
}

/// What was received, whether or not the job ended well.
#[derive(Default)]
pub struct Ending {
    pub bytes: u64,
    pub skipped: u64,
    /// A complete stream that arrived whole.
    pub received: Option<Received>,
    pub saved: Option<Saved>,
    /// The version that the job was for, if the node said.
    pub attempted: Option<Version>,
}

/// One run of the sender.
struct Run {
    announcement: Announcement,
    /// For each description, whether a block has come.
    started: Vec<bool>,
    unfinished: usize,
    pacer: Pacer,
}

struct Reception<'a> {
    job: &'a Job<'a>,
    outputs: Vec<Output>,
    run: Option<Run>,
    bar: ProgressBar,
    ending: &'a mut Ending,
    warned: Option<Instant>,
}

impl Job<'_> {
    /// Receives until the stream ends or `stop` does, and tells the sender how it went. `stop` gives an error, or none
    /// for an interrupt, which is how a live stream is left.
    pub async fn run(
        &self,
        client: &Client,
        ending: &mut Ending,
        stop: impl Future<Output = Option<anyhow::Error>>,
    ) -> anyhow::Result<()> {
        let mut stop = std::pin::pin!(stop);
        let interrupted = || anyhow::anyhow!("interrupted before the stream was whole");
        let mut receiver = tokio::select! {
            receiver = client.receive_with(self.stream, self.options.clone()) => receiver?,
            error = &mut stop => return Err(error.unwrap_or_else(interrupted)),
        };
        let bar = ProgressBar::hidden();
        let mut reception = Reception { job: self, outputs: Vec::new(), run: None, bar, ending, warned: None };
        let ended = tokio::select! {
            result = reception.receive(&mut receiver) => Some(result),
            error = stop => error.map(Err),
        };
        reception.bar.finish_and_clear();
        let live = reception.run.as_ref().map_or(self.follow, |run| run.announcement.live);
        let player_left = |error: &anyhow::Error| {
            error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        };
        let result = match ended {
            Some(Err(error)) if live && player_left(&error) => Ok(()),
            Some(result) => result,
            None if live => Ok(()),
            None => Err(interrupted()),
        };
        drop(reception.outputs);
        ending.received = receiver.received();
        ending.attempted = receiver.version();
        receiver.finish(result.as_ref().copied().map_err(|error| format!("{error:#}"))).await;
        result
    }
}

impl Reception<'_> {
    async fn receive(&mut self, receiver: &mut Receiver) -> anyhow::Result<()> {
        if self.job.show_progress {
            self.bar = terminal::progress(None);
            self.bar.set_message(format!("waiting for {}", self.job.stream));
        }
        let mut first = self.first_event(receiver).await?;
        if first.is_none() {
            return Ok(());
        }
        loop {
            let event = match first.take() {
                Some(event) => event,
                None => receiver.next().await?,
            };
            match event {
                Event::Begin(announcement) => {
                    let is_saved = self.begin(announcement, receiver).await?;
                    if is_saved {
                        return Ok(());
                    }
                }
                Event::Block(block) => {
                    let ended = self.write(block).await?;
                    if ended {
                        break;
                    }
                }
                Event::Skipped(blocks) => self.skipped(blocks),
                _ => {}
            }
        }
        for (output, endpoint) in self.outputs.drain(..).zip(self.job.outputs) {
            output.commit().await.with_context(|| format!("cannot write {endpoint}"))?;
        }
        Ok(())
    }

    /// `None` if the job's patience ran out.
    async fn first_event(&self, receiver: &mut Receiver) -> anyhow::Result<Option<Event>> {
        let wait = self.job.patience.unwrap_or(terminal::QUIET_WAIT);
        if let Ok(event) = tokio::time::timeout(wait, receiver.next()).await {
            return Ok(Some(event?));
        }
        let stream = &self.job.stream;
        let note = match receiver.version() {
            Some(version) => format!("looking for a host that has version {} of {:?}", version.number, version.name),
            None if self.job.patience.is_some() => return Ok(None),
            None if !self.job.options.trust.is_empty() => {
                format!("waiting for a version of {stream:?} that a trusted key has signed")
            }
            None => format!(
                "waiting for {stream:?} to be sent or published; a sent file that this node has received needs --again"
            ),
        };
        if self.job.show_progress {
            self.bar.suspend(|| eprintln!("{note}"));
        }
        Ok(Some(receiver.next().await?))
    }

    /// Saves a file or a folder that goes to a path, and says so. For any other stream it opens the outputs.
    async fn begin(&mut self, announcement: Announcement, receiver: &mut Receiver) -> anyhow::Result<bool> {
        let descriptions = if announcement.descriptions { announcement.lanes as usize } else { 1 };
        let stream = self.job.stream;
        let given = self.job.outputs.len();
        // Datagrams of several descriptions can share an output, and bytes would only be mixed up.
        if given != descriptions && !(given == 1 && announcement.datagrams) {
            bail!(BadInput(format!("{stream} has {}: give --out once for each", count(descriptions, "description"))));
        }
        if self.job.show_progress {
            self.bar.finish_and_clear();
            self.bar = terminal::progress(announcement.size);
        }
        let Announcement { live, datagrams, .. } = announcement;
        let pacer = Pacer::new(live);
        let run = Run { announcement, started: vec![false; descriptions], unfinished: descriptions, pacer };
        let carries_on = self.run.replace(run).is_some_and(|earlier| live && earlier.announcement.live);
        if carries_on {
            return Ok(false);
        }
        self.outputs.clear();

        let first = &self.job.outputs[0];
        let path = output::replaceable(first, receiver.is_folder()).with_context(|| format!("cannot write {first}"))?;
        if let Some(path) = path.filter(|_| !live && !datagrams) {
            let saved = receiver.save(path, self.job.replace_folder, |bytes| self.bar.set_position(bytes)).await?;
            self.ending.saved = Some(saved);
            return Ok(true);
        }
        if receiver.is_folder() {
            bail!(BadInput(format!("{stream} is a folder: give its path with --out")));
        }
        let mode = match live {
            false => Mode::Stage,
            true if self.job.appends_live => Mode::Append,
            true => Mode::Overwrite,
        };
        for endpoint in self.job.outputs {
            let output = Output::open(endpoint, mode).await;
            self.outputs.push(output.with_context(|| format!("cannot write {endpoint}"))?);
        }
        Ok(false)
    }

    /// Tells whether that was the end.
    async fn write(&mut self, block: Block) -> anyhow::Result<bool> {
        let run = self.run.as_mut().context("a block came before its stream")?;
        let Announcement { live, datagrams, .. } = &run.announcement;
        let description = block.description as usize;
        let index = description.min(self.outputs.len() - 1);
        let output = &mut self.outputs[index];
        if output.wants_pacing(*live)
            && let Some(due) = run.pacer.due(block.stamp_us, Instant::now())
        {
            tokio::time::sleep_until(due.into()).await;
        }
        let joins_late = !std::mem::replace(&mut run.started[description], true) && block.seq > 0;
        for data in joins_late.then_some(&block.tables).into_iter().chain([&block.data]) {
            output
                .write(data, *datagrams)
                .await
                .with_context(|| format!("cannot write {}", self.job.outputs[index]))?;
        }
        self.ending.bytes += block.data.len() as u64;
        self.bar.inc(block.data.len() as u64);
        run.unfinished = run.unfinished.saturating_sub(block.last.into());
        Ok(run.unfinished == 0 && !(*live && self.job.follow))
    }

    fn skipped(&mut self, blocks: u64) {
        self.ending.skipped += blocks;
        if self.warned.is_none_or(|warned| warned.elapsed().as_secs() >= 10) {
            self.warned = Some(Instant::now());
            let (stream, total) = (self.job.stream, self.ending.skipped);
            self.bar.suspend(|| warn!(stream, total, "skipped blocks that could not be repaired in time"));
        }
    }
}
