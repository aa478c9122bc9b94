//! Which host has which version.

use std::collections::BTreeMap;

use serde::Serialize;
use treecast_catalog as catalog;
use treecast_proto::{HostStatus, HostUptake, ListRequest, check_name};

use super::{
    connection::Connector,
    version::{self, Version},
};
use crate::Error;

/// The group's names, in order.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Rollouts {
    /// Each name that has a version or a subscriber.
    pub names: Vec<Rollout>,
    /// Clusters whose leader did not answer in time, and whose hosts are missing.
    pub unreachable: Vec<String>,
}

/// One name's versions and receivers.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Rollout {
    /// The name.
    pub name: String,
    /// Those that are kept, the oldest first.
    pub versions: Vec<Version>,
    /// In the order of the hosts' names.
    pub hosts: Vec<HostVersion>,
}

/// How one receiver stands.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HostVersion {
    /// The host's name.
    pub host: String,
    /// Where it puts the name's versions.
    pub output: String,
    /// Whether it is a standing subscription, and not a single `recv`.
    pub subscribed: bool,
    /// The version that is in place.
    pub version: Option<u64>,
    /// How that compares with the latest.
    pub state: HostState,
    /// Why the last attempt or its hook failed; empty if neither did.
    pub reason: String,
    /// The version that failed, if that is known.
    pub failed_version: Option<u64>,
}

/// How a receiver stands with a name's latest version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HostState {
    /// It has the latest, and its hook has ended well.
    Current,
    /// It does not have it yet.
    Lagging,
    /// Its last attempt failed, or its hook did.
    Failed,
    /// Its leader has not heard from it lately.
    Offline,
}

pub async fn list(node: &Connector, name: Option<&str>) -> Result<Rollouts, Error> {
    name.map(check_name).transpose().map_err(Error::Invalid)?;
    let reply = version::list(node, ListRequest { name: name.unwrap_or_default().into(), uptakes: true }).await?;
    let mut histories: BTreeMap<String, Vec<catalog::Version>> = BTreeMap::new();
    for entry in reply.histories.into_iter().flat_map(|history| history.versions) {
        let version = version::decode(entry)?;
        histories.entry(version.record.name.clone()).or_default().push(version);
    }

    let mut rollouts: BTreeMap<String, Rollout> = BTreeMap::new();
    for version in histories.values().flatten().filter(|version| version.has_content()) {
        let listed = Version { keepers: keepers_of(version, &reply.keepers), ..Version::of(version) };
        rollouts.entry(listed.name.clone()).or_default().versions.push(listed);
    }
    for listed in reply.uptakes {
        let Some(name) = listed.uptake.as_ref().map(|uptake| uptake.name.clone()) else { continue };
        let host = host_version(listed, histories.get(&name).map_or(&[], Vec::as_slice));
        // A single `recv` is of interest only while its host runs and its version is kept.
        let versions = rollouts.get(&name).map_or(&[][..], |rollout| &rollout.versions);
        let is_kept = versions.iter().any(|version| Some(version.number) == host.version.or(host.failed_version));
        if host.subscribed || is_kept && host.state != HostState::Offline {
            rollouts.entry(name).or_default().hosts.push(host);
        }
    }
    let names = rollouts.into_iter().map(|(name, mut rollout)| {
        // A host that has moved is listed by its old cluster too, as offline.
        rollout.hosts.sort_by_key(|host| (host.host.clone(), host.output.clone(), host.state == HostState::Offline));
        rollout.hosts.dedup_by(|later, first| later.host == first.host && later.output == first.output);
        Rollout { name, ..rollout }
    });
    Ok(Rollouts { names: names.collect(), unreachable: reply.unreachable })
}

fn keepers_of(version: &catalog::Version, hosts: &[HostStatus]) -> Vec<String> {
    let name_of = |id| hosts.iter().find(|host| !host.suspect && host.contact.is_some_and(|contact| contact.id == id));
    version.keepers.hosts.iter().filter_map(|keeper| name_of(keeper.id)).map(|host| host.name.clone()).collect()
}

fn host_version(listed: HostUptake, history: &[catalog::Version]) -> HostVersion {
    let uptake = listed.uptake.unwrap_or_default();
    let number_of = |id| history.iter().find(|version| version.id().0 == id).map(|version| version.number);
    let version = number_of(uptake.installed).or((uptake.installed_number > 0).then_some(uptake.installed_number));
    let latest = history.iter().rfind(|version| version.has_content()).map(|version| version.number);
    let state = if listed.offline {
        HostState::Offline
    } else if !uptake.failure.is_empty() {
        HostState::Failed
    } else if version < latest {
        HostState::Lagging
    } else {
        HostState::Current
    };
    HostVersion {
        host: listed.host,
        output: uptake.output,
        subscribed: uptake.subscribed,
        version,
        state,
        failed_version: number_of(uptake.attempted),
        reason: uptake.failure,
    }
}
