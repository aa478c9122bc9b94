//! `--wait N`: following a rollout until enough hosts have the version, or too many have failed.

use std::{collections::HashSet, time::Duration};

use anyhow::bail;
use tokio::time::Instant;
use treecast::{Client, HostState, HostVersion, Version};

use crate::terminal::{self, count};

/// Each look costs every leader a report, so the pause between looks grows from the first to the second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// `hosts` is kept up to date, for a caller that gives up the wait.
pub async fn for_hosts(
    client: &Client,
    version: &Version,
    wanted: usize,
    hosts: &mut Vec<HostVersion>,
) -> anyhow::Result<()> {
    let began = Instant::now();
    let mut has_said_so = false;
    let mut lacks_signature = false;
    let mut version = version.clone();
    while count_done(&version, hosts) < wanted {
        if is_hopeless(&version, wanted, hosts) {
            bail!("the others failed");
        }
        if began.elapsed() >= terminal::QUIET_WAIT && !std::mem::replace(&mut has_said_so, true) {
            eprintln!("waiting for {}; so far {}", count(wanted, "host"), count_done(&version, hosts));
            if lacks_signature {
                eprintln!(
                    "warning: this version is not signed as earlier ones are, so hosts with --trust pass it over"
                );
            }
        }
        tokio::time::sleep((began.elapsed() / 30).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        // A group that is between leaders answers the next time.
        let rollout = match client.versions(Some(&version.name)).await {
            Ok(mut rollouts) => rollouts.names.pop(),
            Err(treecast::Error::Failed(_)) => None,
            Err(error) => return Err(error.into()),
        };
        if let Some(rollout) = rollout {
            lacks_signature =
                version.signed_by.is_none() && rollout.versions.iter().any(|other| other.signed_by.is_some());
            // Its number rises if another publisher turns out to have taken it first.
            version = rollout.versions.into_iter().find(|listed| listed.id == version.id).unwrap_or(version);
            *hosts = rollout.hosts;
            hosts.retain(|host| host.subscribed || host.version.max(host.failed_version) >= Some(version.number));
        }
    }
    Ok(())
}

fn has_failed(version: &Version, host: &HostVersion) -> bool {
    !host.reason.is_empty() && host.failed_version >= Some(version.number)
}

fn is_done(version: &Version, host: &HostVersion) -> bool {
    host.version >= Some(version.number) && !has_failed(version, host)
}

fn hosts_that(hosts: &[HostVersion], which: impl Fn(&HostVersion) -> bool) -> HashSet<&str> {
    hosts.iter().filter(|host| which(host)).map(|host| host.host.as_str()).collect()
}

/// A host counts once, and not if any of its receivers has failed.
pub fn count_done(version: &Version, hosts: &[HostVersion]) -> usize {
    let failed = hosts_that(hosts, |host| has_failed(version, host));
    hosts_that(hosts, |host| is_done(version, host)).difference(&failed).count()
}

/// Whether enough hosts have tried, and no subscriber is still at it.
fn is_hopeless(version: &Version, wanted: usize, hosts: &[HostVersion]) -> bool {
    let has_ended = |host: &HostVersion| is_done(version, host) || has_failed(version, host);
    let is_at_it = |host: &HostVersion| host.subscribed && host.state != HostState::Offline && !has_ended(host);
    hosts_that(hosts, has_ended).len() >= wanted && !hosts.iter().any(is_at_it)
}
