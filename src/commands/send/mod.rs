//! `treecast send`

mod input;
mod mpegts;
mod report;

use std::time::Duration;

use anyhow::{anyhow, bail};
use indicatif::ProgressBar;
use input::{Input, Intake};
use report::tally;
use tokio::time::{Instant, sleep_until, timeout};
use treecast::{SendOptions, Sender};
use treecast_proto::MAX_LANES;

use crate::{
    access::{self, Access, Interrupts},
    endpoint::Endpoint,
    exit::BadInput,
    terminal::{self, LogFormat, LogLevel, count},
    timeout::Timeout,
    units::parse_rate,
};

/// How far a paced input may catch up after a pause. An encoder's output comes in bursts, and a file's does not.
const FILE_BURST: Duration = Duration::from_millis(50);
const PIPE_BURST: Duration = Duration::from_secs(1);
/// A paced live stream is cut into blocks of this much time.
const LIVE_BLOCK_SECONDS: f64 = 0.01;

#[derive(clap::Args)]
pub struct Args {
    /// The name that receivers ask for
    stream: String,
    /// A file, a folder, - or udp://IP:PORT. Several are descriptions of one live stream, each on a tree of its own
    #[arg(required = true, value_name = "INPUT", value_parser = Endpoint::parser())]
    inputs: Vec<Endpoint>,
    /// The rate to plan for, in Mbit/s or with k, M or G. A file or a pipe is read no faster
    #[arg(long, value_name = "MBPS", value_parser = parse_rate)]
    rate: Option<f64>,
    /// Stripe a live stream over this many trees [default: 1], or give a file no more [default: the best mix]
    #[arg(long, value_name = "M", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_LANES)))]
    trees: Option<u32>,
    /// How many of a live stream's trees carry parity, so that losing as many costs no pause
    #[arg(long, value_name = "N", default_value_t = 0, num_args = 0..=1, default_missing_value = "1")]
    parity: u32,
    /// Read no input until this many hosts receive the stream
    #[arg(long, value_name = "N", default_value_t = 0)]
    wait: usize,
    /// Bound the delay, and skip what cannot be repaired in time. UDP is always live
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    timeout: Timeout,
    /// Print the size, the hash and each receiver's result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

impl Args {
    fn options(&self) -> Result<SendOptions, BadInput> {
        let bad = |reason: &str| Err(BadInput(reason.into()));
        treecast_proto::check_name(&self.stream).map_err(|reason| BadInput(format!("bad stream name: {reason}")))?;
        let inputs = self.inputs.len();
        let udp = self.inputs.iter().filter(|input| matches!(input, Endpoint::Udp(_))).count();
        let mut options = SendOptions::default();
        options.datagrams = udp > 0;
        options.live = self.live || udp > 0;
        options.rate_mbps = self.rate.unwrap_or(0.0);
        options.descriptions = inputs > 1;
        options.trees = self.trees.unwrap_or(inputs as u32);
        options.parity = self.parity;
        if udp > 0 && udp < inputs {
            bad("descriptions are either all UDP or all files and pipes")
        } else if inputs > 1 && !options.live {
            bad(
                "several inputs are descriptions of a live stream and need --live; to send several files, send their folder",
            )
        } else if inputs > 1 && (options.trees as usize != inputs || self.parity > 0) {
            bad("descriptions take one tree each, and no parity")
        } else if self.inputs.iter().filter(|&input| *input == Endpoint::Standard).count() > 1 {
            bad("standard input can be only one of the descriptions")
        } else if self.parity >= options.trees {
            bad(&format!("--parity {} needs --trees {} or more", self.parity, self.parity.saturating_add(1)))
        } else {
            if !options.live {
                options.trees = self.trees.unwrap_or(0);
            }
            Ok(options)
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut options = args.options()?;
    let inputs = args.inputs.iter().map(Input::open).collect::<Result<Vec<_>, _>>()?;
    options.size = inputs[0].size().filter(|_| !options.live);
    options.folder = inputs.iter().any(Input::is_folder);
    if options.folder && options.live {
        bail!(BadInput("a folder arrives whole, so it cannot be live".into()));
    }
    if options.parity > 0 && !options.live {
        eprintln!("warning: --parity has no effect on a file, whose chunks can come from any parent");
    }
    let client = args.access.client()?;
    terminal::start_logs(LogFormat::Text, LogLevel::Warn);
    access::block_on(async {
        let mut timed_out = std::pin::pin!(args.timeout.passed("every receiver had the stream"));
        let mut sender = tokio::select! {
            sender = client.send(&args.stream, options.clone()) => sender?,
            error = &mut timed_out => return Err(error),
        };
        let mut interrupts = Interrupts::catch()?;
        let bar = terminal::progress(options.size);
        let ended = tokio::select! {
            ended = transmit(&mut sender, inputs, &options, args.wait, &bar) => Some(ended),
            error = timed_out => Some(Err(error)),
            () = interrupts.next() => None,
        };
        bar.finish_and_clear();
        let has_ended = matches!(ended, Some(Ok(())));
        let receivers = sender.receivers();
        if args.json {
            let checksum = Some(sender.checksum()).filter(|_| has_ended && !options.live);
            report::print_json(&args.stream, &options, checksum, &receivers)?;
        } else if has_ended || matches!(ended, Some(Err(_))) {
            report::print_lines(&receivers)?;
        }
        if has_ended {
            return report::verdict(&receivers, &args.stream, options.live);
        }
        let _ = timeout(Duration::from_secs(1), sender.withdraw()).await;
        match ended {
            Some(failed) => failed,
            None if options.live => Ok(()),
            None => Err(anyhow!("interrupted before every receiver had the stream")),
        }
    })
}

async fn transmit(
    sender: &mut Sender,
    inputs: Vec<Input>,
    options: &SendOptions,
    wait: usize,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    if wait > 0 {
        bar.set_message(format!("waiting for {}", count(wait, "receiver")));
        if timeout(terminal::QUIET_WAIT, sender.wait_for_receivers(wait)).await.is_err() {
            bar.suspend(|| eprintln!("waiting for {}; so far {}", count(wait, "receiver"), tally(&sender.receivers())));
        }
        sender.wait_for_receivers(wait).await?;
        bar.reset();
    }
    let bytes_per_second = Some(options.rate_mbps * 125e3).filter(|&rate| rate > 0.0 && !options.datagrams);
    let burst = if options.live && inputs[0].size().is_none() { PIPE_BURST } else { FILE_BURST };
    let block_bytes = match bytes_per_second.filter(|_| options.live) {
        Some(rate) => ((rate * LIVE_BLOCK_SECONDS) as usize).clamp(1316, sender.block_bytes()),
        None => sender.block_bytes(),
    };
    let mut intake = Intake::start(inputs, block_bytes, options.live)?;
    let mut due = Instant::now() - burst;
    let mut redraw = tokio::time::interval(Duration::from_millis(250));
    redraw.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
    loop {
        sender.ready().await;
        let block = tokio::select! {
            biased;
            _ = redraw.tick(), if !bar.is_hidden() => {
                bar.set_message(tally(&sender.receivers()));
                continue;
            }
            block = intake.next_block() => block?,
            error = sender.failure() => return Err(error.into()),
        };
        let Some(block) = block else { break };
        if let Some(rate) = bytes_per_second {
            due = due.max(Instant::now() - burst) + Duration::from_secs_f64(block.data.len() as f64 / rate);
            if due > Instant::now() {
                sleep_until(due).await;
            }
        }
        bar.inc(block.data.len() as u64);
        sender.write_block(block).await?;
    }
    sender.close().await?;
    loop {
        tokio::select! {
            finished = sender.finished() => return Ok(finished.map(drop)?),
            _ = redraw.tick(), if !bar.is_hidden() => bar.set_message(tally(&sender.receivers())),
        }
    }
}
