//! `treecast send`

mod fit;
mod input;
mod paced;
mod report;

use std::{
    io::{Seek, SeekFrom},
    time::Duration,
};

use anyhow::{anyhow, bail};
use indicatif::ProgressBar;
use input::Input;
use paced::PacedInput;
use report::tally;
use tokio::time::{Interval, MissedTickBehavior, timeout};
use treecast::{Client, Error, SendOptions, Sender};
use treecast_proto::MAX_LANES;

use crate::{
    access::{self, Access, Interrupts},
    endpoint::Endpoint,
    exit::BadInput,
    terminal::{self, LogFormat, LogLevel, count},
    timeout::Timeout,
    units::parse_rate,
};

/// A standby that was refused waits this long, in case it is refused again at once.
const STANDBY_PAUSE: Duration = Duration::from_millis(250);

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
    /// Drop the input while another host sends this live stream, and take over when that sender dies
    #[arg(long, conflicts_with = "wait")]
    standby: bool,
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
        options.standby = self.standby;
        if self.standby && !options.live {
            bad("only a live stream can have a standby sender: give a UDP input, or --live")
        } else if udp > 0 && udp < inputs {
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
    terminal::start_logs(LogFormat::Text, if args.standby { LogLevel::Info } else { LogLevel::Warn });
    access::block_on(async {
        let mut interrupts = Interrupts::catch()?;
        let bar = terminal::progress(options.size);
        let mut sender = None;
        let send = async {
            match args.standby {
                true => stand_by_and_send(&client, &args.stream, &options, inputs, &mut sender, &bar).await,
                false => {
                    let sender = sender.insert(client.send(&args.stream, options.clone()).await?);
                    await_receivers(sender, args.wait, &bar).await?;
                    let whole_file = inputs[0].regular_file().filter(|_| !options.live && args.rate.is_none());
                    match whole_file {
                        Some(mut file) if sender.hand_over(file).await => {
                            await_end(sender, &bar).await?;
                            // A script that shares standard input expects it to have been read.
                            Ok(file.seek(SeekFrom::End(0)).map(drop)?)
                        }
                        _ => transmit(sender, &mut PacedInput::start(inputs, &options)?, &bar).await,
                    }
                }
            }
        };
        let ended = tokio::select! {
            ended = send => Some(ended),
            () = fit::watch(&client, &args.stream), if options.live => unreachable!("it never returns"),
            error = args.timeout.passed("every receiver had the stream") => Some(Err(error)),
            () = interrupts.next() => None,
        };
        bar.finish_and_clear();
        if let Some(sender) = sender {
            conclude(sender, &args, &options, ended.as_ref().map(Result::is_ok)).await?;
        }
        match ended {
            Some(result) => result,
            None if options.live => Ok(()),
            None => Err(anyhow!("interrupted before every receiver had the stream")),
        }
    })
}

/// Prints the results, and withdraws a stream that has not ended well. `ended_well` is `None` after an interrupt.
async fn conclude(sender: Sender, args: &Args, options: &SendOptions, ended_well: Option<bool>) -> anyhow::Result<()> {
    let receivers = sender.receivers();
    if args.json {
        let checksum = Some(sender.checksum()).filter(|_| ended_well == Some(true) && !options.live);
        report::print_json(&args.stream, options, checksum, &receivers)?;
    } else if ended_well.is_some() {
        report::print_lines(&receivers)?;
    }
    if ended_well == Some(true) {
        return report::verdict(&receivers, &args.stream, options.live);
    }
    let _ = timeout(Duration::from_secs(1), sender.withdraw()).await;
    Ok(())
}

/// Sends whenever no other host does, until the input ends. `sender` is set meanwhile.
async fn stand_by_and_send(
    client: &Client,
    stream: &str,
    options: &SendOptions,
    inputs: Vec<Input>,
    sender: &mut Option<Sender>,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    let mut input = PacedInput::start(inputs, options)?;
    loop {
        *sender = None;
        let started = tokio::select! {
            started = client.send(stream, options.clone()) => started?,
            ended = input.discard() => return ended,
        };
        tracing::info!(stream, "taking over");
        let Err(error) = transmit(sender.insert(started), &mut input, bar).await else { return Ok(()) };
        // The node refuses a sender when another has taken over. Anything else is this process's own trouble.
        let Some(Error::Failed(reason)) = error.downcast_ref() else { return Err(error) };
        tracing::info!(stream, "{reason}");
        tokio::time::sleep(STANDBY_PAUSE).await;
    }
}

async fn await_receivers(sender: &Sender, wanted: usize, bar: &ProgressBar) -> anyhow::Result<()> {
    if wanted > 0 {
        bar.set_message(format!("waiting for {}", count(wanted, "receiver")));
        if timeout(terminal::QUIET_WAIT, sender.wait_for_receivers(wanted)).await.is_err() {
            bar.suspend(|| {
                eprintln!("waiting for {}; so far {}", count(wanted, "receiver"), tally(&sender.receivers()))
            });
        }
        sender.wait_for_receivers(wanted).await?;
        bar.reset();
    }
    Ok(())
}

async fn transmit(sender: &mut Sender, input: &mut PacedInput, bar: &ProgressBar) -> anyhow::Result<()> {
    let mut redraw = redraws();
    loop {
        sender.ready().await;
        let block = tokio::select! {
            biased;
            _ = redraw.tick(), if !bar.is_hidden() => {
                bar.set_message(tally(&sender.receivers()));
                continue;
            }
            block = input.next_block() => block?,
            error = sender.failure() => return Err(error.into()),
        };
        let Some(block) = block else { break };
        bar.inc(block.data.len() as u64);
        sender.write_block(block).await?;
    }
    sender.close().await?;
    await_end(sender, bar).await
}

async fn await_end(sender: &Sender, bar: &ProgressBar) -> anyhow::Result<()> {
    let mut redraw = redraws();
    loop {
        tokio::select! {
            finished = sender.finished() => return Ok(finished.map(drop)?),
            _ = redraw.tick(), if !bar.is_hidden() => {
                bar.set_position(sender.checksum().size.max(bar.position()));
                bar.set_message(tally(&sender.receivers()));
            }
        }
    }
}

fn redraws() -> Interval {
    let mut redraws = tokio::time::interval(Duration::from_millis(250));
    redraws.set_missed_tick_behavior(MissedTickBehavior::Skip);
    redraws
}
