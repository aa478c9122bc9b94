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
    playout::Playout,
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
    /// Write a live stream at this steady delay.
    pub latency: Option<Duration>,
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
    /// Live blocks that never came, and those that came too late for the latency.
    pub skipped: u64,
    pub late: u64,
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
    /// For a live stream with a latency.
    playout: Option<Playout>,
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
        let mut reception =
            Reception { job: self, outputs: Vec::new(), run: None, bar, ending, warned: None, playout: None };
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
                None => tokio::select! {
                    biased;
                    block = next_due(&mut self.playout) => {
                        if self.write(block).await? {
                            break;
                        }
                        continue;
                    }
                    event = receiver.next() => event?,
                },
            };
            match event {
                Event::Begin(announcement) => {
                    let is_saved = self.begin(announcement, receiver).await?;
                    if is_saved {
                        return Ok(());
                    }
                }
                Event::Block(block) if self.playout.is_some() => self.hold_back(block),
                Event::Block(block) => {
                    let ended = self.write(block).await?;
                    if ended {
                        break;
                    }
                }
                Event::Skipped(blocks) => {
                    self.ending.skipped += blocks;
                    self.warn_of_gaps();
                }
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
        match (self.job.latency.filter(|_| live), &mut self.playout) {
            (Some(_), Some(playout)) => playout.restart(),
            (latency, playout) => *playout = latency.map(|latency| Playout::new(latency, Instant::now())),
        }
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
        // A block that was held back may be of an earlier sender, which had more descriptions.
        let description = (block.description as usize).min(run.started.len() - 1);
        let index = description.min(self.outputs.len() - 1);
        let output = &mut self.outputs[index];
        if self.playout.is_none()
            && output.wants_pacing(*live)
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

    fn hold_back(&mut self, block: Block) {
        let is_in_time = self.playout.as_mut().is_some_and(|playout| playout.push(Instant::now(), block));
        if !is_in_time {
            self.ending.late += 1;
            self.warn_of_gaps();
        }
    }

    fn warn_of_gaps(&mut self) {
        if self.warned.is_none_or(|warned| warned.elapsed().as_secs() >= 10) {
            self.warned = Some(Instant::now());
            let stream = self.job.stream;
            let Ending { skipped: total, late, .. } = *self.ending;
            self.bar.suspend(|| match late {
                0 => warn!(stream, total, "skipped blocks that could not be repaired in time"),
                _ => warn!(stream, late, lost = total, "dropped blocks that missed the latency"),
            });
        }
    }
}

/// With no playout, it waits for ever.
async fn next_due(playout: &mut Option<Playout>) -> Block {
    match playout {
        Some(playout) => playout.next().await,
        None => std::future::pending().await,
    }
}
