//! `treecast recv`

mod job;
mod output;
mod pace;
mod playout;

use std::{io, time::Duration};

pub use job::{Ending, Job};
pub use output::{check as check_output, label as output_label};
use serde_json::json;
use treecast::{Bookmark, Client, ReceiveOptions, Received, Report, TrustedKey};

use crate::{
    access::{self, Access, Interrupts},
    endpoint::Endpoint,
    exit::BadInput,
    terminal::{self, LogFormat, LogLevel, count},
    timeout::Timeout,
    units::Time,
};

#[derive(clap::Args)]
pub struct Args {
    /// The stream's name, which need not have started yet. A published name gives its latest version, or the one after @
    #[arg(value_name = "STREAM[@VERSION]")]
    stream: String,
    /// A path, - or udp://IP:PORT. Repeat it to give each description an output of its own
    #[arg(long, short, value_name = "OUTPUT", default_value = "-", value_parser = Endpoint::parser())]
    out: Vec<Endpoint>,
    /// Pass over what has already finished or been published, and wait for the next of that name
    #[arg(long)]
    next: bool,
    /// Take a sent file even if this host has received it before
    #[arg(long, conflicts_with = "next")]
    again: bool,
    /// When a live stream's input ends, wait for its next sender. A UDP output always does
    #[arg(long)]
    follow: bool,
    /// Write a live stream this long after it could have come at the soonest, and drop what comes later
    #[arg(long, value_name = "TIME", value_parser = parse_latency)]
    latency: Option<Duration>,
    /// Replace a folder that treecast did not make, and delete all that is in it
    #[arg(long)]
    replace_folder: bool,
    /// Take only a version that this publisher has signed; may be repeated
    #[arg(long, value_name = "PUBLIC_KEY", env = "TREECAST_TRUST", value_delimiter = ',')]
    trust: Vec<TrustedKey>,
    #[command(flatten)]
    timeout: Timeout,
    /// Print what was received as JSON. It needs --out
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

fn parse_latency(text: &str) -> Result<Duration, String> {
    let Time(latency) = text.parse()?;
    let is_usable = !latency.is_zero() && latency <= playout::MAX_LATENCY;
    is_usable.then_some(latency).ok_or("expected a time above zero and of at most 10s, such as 400ms".into())
}

pub fn run(args: Args) -> anyhow::Result<()> {
    treecast_proto::check_name(&args.stream).map_err(|reason| BadInput(format!("bad stream name: {reason}")))?;
    args.out.iter().try_for_each(|out| check_output(out, args.replace_folder))?;
    let writes_standard_output = args.out.contains(&Endpoint::Standard);
    if args.json && writes_standard_output {
        anyhow::bail!(BadInput("--json prints to standard output, so give the stream another with --out".into()));
    }
    let client = args.access.client()?;
    terminal::start_logs(LogFormat::Text, LogLevel::Warn);
    let mut options = ReceiveOptions::default();
    options.next = args.next;
    options.again = args.again;
    options.trust.clone_from(&args.trust);
    let job = Job {
        stream: &args.stream,
        outputs: &args.out,
        options,
        follow: args.follow || args.out.iter().any(|out| matches!(out, Endpoint::Udp(_))),
        latency: args.latency,
        replace_folder: args.replace_folder,
        appends_live: false,
        patience: None,
        // A bar would mix with the stream itself.
        show_progress: !(writes_standard_output && io::IsTerminal::is_terminal(&io::stdout())),
    };
    access::block_on(async {
        let mut interrupts = Interrupts::catch()?;
        let stop = async {
            tokio::select! {
                () = interrupts.next() => None,
                error = args.timeout.passed("it had arrived") => Some(error),
            }
        };
        let mut ending = Ending::default();
        let result = job.run(&client, &mut ending, stop).await;
        report(&client, &args.out[0], &ending, &result).await;
        result?;
        if ending.skipped > 0 {
            eprintln!("warning: {} could not be repaired in time", count(ending.skipped as usize, "block"));
        }
        if ending.late > 0 {
            eprintln!("warning: {} missed the latency", count(ending.late as usize, "block"));
        }
        if args.json { print_json(&client, &args.stream, &ending).await } else { Ok(()) }
    })
}

/// Lets `versions` and `publish --wait` see this receiver. A node that cannot take that is no reason to fail.
async fn report(client: &Client, output: &Endpoint, ending: &Ending, result: &anyhow::Result<()>) {
    let mut report = Report::default();
    report.output = output_label(output);
    match (result, &ending.received, &ending.attempted) {
        (Ok(()), Some(received), _) => {
            report.name.clone_from(&received.name);
            report.installed = Bookmark::default().after(received);
        }
        (Err(error), _, Some(version)) => {
            report.name.clone_from(&version.name);
            report.failure = Some(format!("{error:#}"));
            report.attempted = Some(version.clone());
        }
        _ => return,
    }
    let _ = client.report(&report).await;
}

async fn print_json(client: &Client, stream: &str, ending: &Ending) -> anyhow::Result<()> {
    let json = match &ending.received {
        Some(received @ Received { name, folder, checksum, .. }) => {
            let version = client.version_of(received).await.map(|version| version.number);
            json!({"name": name, "version": version, "folder": folder, "size": checksum.size, "hash": checksum.hash})
        }
        None => {
            json!({"name": stream, "live": true, "size": ending.bytes, "skipped_blocks": ending.skipped, "late_blocks": ending.late})
        }
    };
    Ok(terminal::print(&format!("{json:#}\n"))?)
}
