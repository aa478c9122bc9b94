//! `treecast versions`

use std::time::{Duration, SystemTime};

use anyhow::bail;
use bytesize::ByteSize;
use treecast::{HostState, HostVersion, Rollout, Version, VersionState};

use crate::{
    access::{self, Access},
    terminal::{self, count, plain},
};

/// How much of a hash or a key a table shows.
const SHOWN_DIGITS: usize = 12;

#[derive(clap::Args)]
pub struct Args {
    /// Show this name's versions and hosts [default: a line for each name]
    name: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.access.client()?;
    let rollouts = access::block_on(async { Ok(client.versions(args.name.as_deref()).await?) })?;
    if args.json {
        return Ok(terminal::print(&format!("{:#}\n", serde_json::json!(rollouts)))?);
    }
    for cluster in &rollouts.unreachable {
        eprintln!("warning: cluster {} did not answer, so its hosts are left out", plain(cluster));
    }
    let text = match (&args.name, &rollouts.names[..]) {
        (Some(name), []) => bail!("{name:?} has no version and no subscriber"),
        (Some(_), [rollout, ..]) => draw_versions(&rollout.versions) + "\n" + &draw_hosts(&rollout.hosts),
        (None, []) => "nothing is published\n".into(),
        (None, names) => draw_names(names),
    };
    Ok(terminal::print(&format!("{}\n", text.trim()))?)
}

fn draw_names(names: &[Rollout]) -> String {
    let row = |rollout: &Rollout| {
        let latest = rollout.versions.last();
        vec![
            rollout.name.clone(),
            latest.map_or("-".into(), |version| version.number.to_string()),
            latest.map_or("-".into(), size),
            latest.map_or("-", state).into(),
            tally(rollout),
        ]
    };
    table(&["NAME", "LATEST", "SIZE", "STATE", "SUBSCRIBERS"], names.iter().map(row))
}

fn draw_versions(versions: &[Version]) -> String {
    let row = |version: &Version| {
        let published = SystemTime::UNIX_EPOCH + Duration::from_millis(version.published_ms);
        vec![
            version.number.to_string(),
            size(version),
            version.checksum.hash[..SHOWN_DIGITS].into(),
            // Its formatting fails past the year 9999, which only a broken clock gives.
            if version.published_ms < 1 << 47 {
                humantime::format_rfc3339_seconds(published).to_string()
            } else {
                "-".into()
            },
            version.publisher.clone(),
            state(version).into(),
            version.keepers.join(", "),
            notes(version).join(", "),
        ]
    };
    table(&["VERSION", "SIZE", "HASH", "PUBLISHED", "BY", "STATE", "KEPT BY", ""], versions.iter().map(row))
}

pub fn draw_hosts(hosts: &[HostVersion]) -> String {
    let row = |host: &HostVersion| {
        let version = host.version.map_or("-".into(), |number| number.to_string());
        vec![host.host.clone(), version, host.output.clone(), host_state(host)]
    };
    table(&["HOST", "VERSION", "OUTPUT", "STATE"], hosts.iter().map(row))
}

pub fn size(version: &Version) -> String {
    ByteSize(version.checksum.size).display().si().to_string()
}

pub fn state(version: &Version) -> &'static str {
    match version.state {
        VersionState::Pending => "pending",
        VersionState::Sent => "sent",
        _ => "durable",
    }
}

fn notes(version: &Version) -> Vec<String> {
    let folder = version.folder.then(|| "folder".into());
    let rollback = version.rollback_of.map(|number| format!("rollback to {number}"));
    let signed = version.signed_by.as_ref().map(|key| format!("signed by …{}", &key[key.len() - SHOWN_DIGITS..]));
    [folder, rollback, signed].into_iter().flatten().collect()
}

pub fn host_state(host: &HostVersion) -> String {
    match (host.state, host.failed_version) {
        (HostState::Failed, Some(number)) => format!("failed on version {number}: {}", host.reason),
        (HostState::Failed, None) => format!("failed: {}", host.reason),
        (HostState::Offline, _) => "offline".into(),
        _ if !host.subscribed => "received once".into(),
        (HostState::Lagging, _) => "lagging".into(),
        _ if host.version.is_none() => "waiting for a version".into(),
        _ => "current".into(),
    }
}

/// How many of a name's subscribers are in each state, in words.
pub fn tally(rollout: &Rollout) -> String {
    if rollout.versions.is_empty() {
        return format!("{} waiting", rollout.hosts.len());
    }
    let states = [
        (HostState::Current, "current"),
        (HostState::Lagging, "lagging"),
        (HostState::Failed, "failed"),
        (HostState::Offline, "offline"),
    ];
    let mut parts = Vec::new();
    for (state, word) in states {
        let hosts = rollout.hosts.iter().filter(|host| host.subscribed && host.state == state).count();
        if hosts > 0 {
            parts.push(format!("{hosts} {word}"));
        }
    }
    if parts.is_empty() { count(0, "subscriber") } else { parts.join(", ") }
}

/// Columns under their titles; nothing if there are no rows.
fn table(titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut rows: Vec<Vec<String>> = rows.map(|row| row.iter().map(|cell| plain(cell)).collect()).collect();
    if rows.is_empty() {
        return String::new();
    }
    rows.insert(0, titles.iter().map(|&title| title.into()).collect());
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..titles.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
