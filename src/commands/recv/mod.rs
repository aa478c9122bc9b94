//! `treecast recv`

mod output;
mod pace;

use std::{io, time::Instant};

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use output::Output;
pub use output::check as check_output;
use pace::Pacer;
use tracing::warn;
use treecast::{Announcement, Block, Client, Event, Receiver};

use crate::{
    access::{self, Access, Interrupts},
    endpoint::Endpoint,
    exit::BadInput,
    terminal::{self, LogFormat, LogLevel, count},
};

#[derive(clap::Args)]
pub struct Args {
    /// The stream's name. It need not have started yet
    stream: String,
    /// A path, - or udp://IP:PORT. Repeat it to give each description an output of its own
    #[arg(long, short, value_name = "OUTPUT", default_value = "-", value_parser = Endpoint::parser())]
    out: Vec<Endpoint>,
    /// Pass over a stream that has already finished, and wait for the next of that name
    #[arg(long)]
    next: bool,
    /// When a live stream's input ends, wait for its next sender. A UDP output always does
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    access: Access,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    treecast_proto::check_name(&args.stream).map_err(|reason| BadInput(format!("bad stream name: {reason}")))?;
    args.out.iter().try_for_each(check_output)?;
    let client = args.access.client()?;
    terminal::start_logs(LogFormat::Text, LogLevel::Warn);
    let follow = args.follow || args.out.iter().any(|out| matches!(out, Endpoint::Udp(_)));
    // A bar would mix with the stream itself.
    let shares_terminal = args.out.contains(&Endpoint::Standard) && io::IsTerminal::is_terminal(&io::stdout());
    let job =
        Job { stream: &args.stream, outputs: &args.out, next: args.next, follow, show_progress: !shares_terminal };
    let ending = access::block_on(async { job.run(&client, Interrupts::catch()?.next()).await })?;
    if ending.skipped > 0 {
        eprintln!("warning: {} could not be repaired in time", count(ending.skipped as usize, "block"));
    }
    Ok(())
}

/// One stream to receive.
pub struct Job<'a> {
    pub stream: &'a str,
    pub outputs: &'a [Endpoint],
    pub next: bool,
    /// Outlive the end of a live stream.
    pub follow: bool,
    pub show_progress: bool,
}

/// What was received.
#[derive(Default)]
pub struct Ending {
    pub bytes: u64,
    pub skipped: u64,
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
    ending: Ending,
    warned: Option<Instant>,
}

impl Job<'_> {
    /// Receives until the stream ends or `stop` does, and tells the sender how it went.
    pub async fn run(&self, client: &Client, stop: impl Future<Output = ()>) -> anyhow::Result<Ending> {
        let mut receiver = client.receive(self.stream, self.next).await?;
        let (bar, ending) = (ProgressBar::hidden(), Ending::default());
        let mut reception = Reception { job: self, outputs: Vec::new(), run: None, bar, ending, warned: None };
        let ended = tokio::select! {
            result = reception.receive(&mut receiver) => Some(result),
            () = stop => None,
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
            None => Err(anyhow::anyhow!("interrupted before the stream was whole")),
        };
        drop(reception.outputs);
        receiver.finish(result.as_ref().copied().map_err(|error| format!("{error:#}"))).await;
        result.map(|()| reception.ending)
    }
}

impl Reception<'_> {
    async fn receive(&mut self, receiver: &mut Receiver) -> anyhow::Result<()> {
        if self.job.show_progress {
            self.bar = terminal::progress(None);
            self.bar.set_message(format!("waiting for {}", self.job.stream));
        }
        let mut first = tokio::time::timeout(terminal::QUIET_WAIT, receiver.next()).await.ok();
        if first.is_none() && self.job.show_progress {
            let stream = &self.job.stream;
            let note = "a run that was aborted, or that this node has received, does not count";
            self.bar.suspend(|| eprintln!("waiting for {stream:?} to be sent; {note}"));
        }
        loop {
            let event = match first.take() {
                Some(event) => event,
                None => receiver.next().await,
            };
            match event? {
                Event::Begin(announcement) => {
                    self.begin(announcement).await?;
                    if self.let_node_write(receiver).await? {
                        break;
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

    async fn begin(&mut self, announcement: Announcement) -> anyhow::Result<()> {
        let descriptions = if announcement.descriptions { announcement.lanes as usize } else { 1 };
        let (stream, given) = (self.job.stream, self.job.outputs.len());
        // Datagrams of several descriptions can share an output, and bytes would only be mixed up.
        if given != descriptions && !(given == 1 && announcement.datagrams) {
            bail!(BadInput(format!("{stream} has {}: give --out once for each", count(descriptions, "description"))));
        }
        if !(announcement.live && self.run.as_ref().is_some_and(|run| run.announcement.live)) {
            self.outputs.clear();
            for endpoint in self.job.outputs {
                let output = Output::open(endpoint, announcement.live).await;
                self.outputs.push(output.with_context(|| format!("cannot write {endpoint}"))?);
            }
        }
        if self.job.show_progress {
            self.bar.finish_and_clear();
            self.bar = terminal::progress(announcement.size);
        }
        let pacer = Pacer::new(announcement.live);
        self.run = Some(Run { announcement, started: vec![false; descriptions], unfinished: descriptions, pacer });
        Ok(())
    }

    /// Has the node write a file straight into its staged output, and tells whether it could.
    async fn let_node_write(&mut self, receiver: &mut Receiver) -> anyhow::Result<bool> {
        let is_framed = self.run.as_ref().is_none_or(|run| run.announcement.datagrams);
        let ([Output::Staged { file, flusher, .. }], false) = (&mut self.outputs[..], is_framed) else {
            return Ok(false);
        };
        let (file, bar) = (file.as_file(), &self.bar);
        let mut flushed = Ok(());
        let mut told = 0;
        let progress = |bytes: u64| {
            bar.set_position(bytes);
            if flushed.is_ok() {
                flushed = flusher.wrote(file, bytes.saturating_sub(told) as usize);
            }
            told = bytes;
        };
        let written = receiver.write_into(file, progress).await?;
        flushed.with_context(|| format!("cannot write {}", self.job.outputs[0]))?;
        self.ending.bytes += written.unwrap_or(0);
        Ok(written.is_some())
    }

    /// Tells whether that was the end.
    async fn write(&mut self, block: Block) -> anyhow::Result<bool> {
        let run = self.run.as_mut().context("a block came before its stream")?;
        let (Announcement { live, datagrams, .. }, description) = (&run.announcement, block.description as usize);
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
