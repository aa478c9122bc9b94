//! What a sender is told of its receivers.

use std::io;

use anyhow::bail;
use serde_json::json;
use treecast::{Checksum, Outcome, OutcomeState, SendOptions};

use crate::terminal::{self, count, plain};

pub fn tally(receivers: &[Outcome]) -> String {
    let with = |state| receivers.iter().filter(|receiver| receiver.state() == state).count();
    format!(
        "{}, {} done, {} failed",
        count(receivers.len(), "receiver"),
        with(OutcomeState::Done),
        with(OutcomeState::Failed)
    )
}

fn state(receiver: &Outcome) -> &'static str {
    match receiver.state() {
        OutcomeState::Failed => "failed",
        OutcomeState::Done => "ok",
        OutcomeState::Receiving | OutcomeState::Relaying => "receiving",
    }
}

pub fn print_lines(receivers: &[Outcome]) -> io::Result<()> {
    let mut lines: Vec<_> = receivers.iter().map(|receiver| (plain(&receiver.host), receiver)).collect();
    lines.sort_by(|a, b| a.0.cmp(&b.0));
    let width = lines.iter().map(|(host, _)| host.chars().count()).max().unwrap_or(0);
    for (host, receiver) in lines {
        let has_failed = receiver.state() == OutcomeState::Failed;
        let reason = if has_failed { format!(": {}", plain(&receiver.reason)) } else { String::new() };
        terminal::print(&format!("{host:width$}  {}{reason}\n", state(receiver)))?;
    }
    Ok(())
}

/// Only a complete stream that has ended has a `checksum`.
pub fn print_json(
    stream: &str,
    options: &SendOptions,
    checksum: Option<Checksum>,
    receivers: &[Outcome],
) -> io::Result<()> {
    let host = |receiver: &Outcome| json!({"host": receiver.host, "state": state(receiver), "reason": receiver.reason});
    let json = json!({
        "name": stream,
        "live": options.live,
        "folder": options.folder,
        "size": checksum.as_ref().map(|checksum| checksum.size),
        "hash": checksum.map(|checksum| checksum.hash),
        "hosts": Vec::from_iter(receivers.iter().map(host)),
    });
    terminal::print(&format!("{json:#}\n"))
}

/// Fails if any receiver did.
pub fn verdict(receivers: &[Outcome], stream: &str, live: bool) -> anyhow::Result<()> {
    let failed = receivers.iter().filter(|receiver| receiver.state() == OutcomeState::Failed).count();
    if failed > 0 {
        bail!("{failed} of {} failed", count(receivers.len(), "receiver"));
    } else if receivers.is_empty() {
        let kept = if live { "" } else { "; the node keeps it a while for late ones, and --wait N waits for them" };
        eprintln!("warning: the stream {stream:?} has no receiver{kept}");
    }
    Ok(())
}
