//! The invariants, and the timeline of what happened.

use std::collections::{BTreeMap, BTreeSet};

use treecast_member::{Config, Vitals};
use treecast_proto::{ClusterId, GroupStatus, HostId};

use crate::{Micros, Moment, seconds};

/// A member's largest buffer for one lane, and a connection's largest window, each with a block to spare.
const MAX_BUFFERED: usize = 34 << 20;
const MAX_QUEUED: usize = 18 << 20;
/// Seconds for which a loop may stand while the hosts in it find out.
const LOOP_SECONDS: u32 = 5;
const MAX_VIOLATIONS: usize = 20;
const MAX_MOMENTS: usize = 20_000;

#[derive(Default)]
pub struct Checks {
    pub violations: Vec<String>,
    /// Why a figure may say less than it seems to.
    pub warnings: BTreeSet<String>,
    pub timeline: Vec<Moment>,
    pub elections: usize,
    pub longest_failover: Micros,
    clusters: BTreeMap<ClusterId, History>,
    /// Hosts in a loop, and for how many samples in a row.
    looping: BTreeMap<(usize, usize), u32>,
}

#[derive(Default)]
struct History {
    leaders: BTreeMap<u64, HostId>,
    /// The hash of the state after each recent entry.
    applied: BTreeMap<u64, u64>,
    beheaded: Option<Micros>,
}

impl Checks {
    pub fn violate(&mut self, now: Micros, text: String) {
        if self.violations.len() < MAX_VIOLATIONS {
            self.violations.push(format!("at {:.3} s: {text}", seconds(now)));
        }
    }

    pub fn note(&mut self, now: Micros, kind: &'static str, text: String) {
        if self.timeline.len() < MAX_MOMENTS {
            self.timeline.push(Moment { at_s: seconds(now), kind, text });
        }
    }

    /// A fault has hit a cluster's supernodes. One that has lost its majority re-forms, which is no failover.
    pub fn on_losses(&mut self, now: Micros, cluster: ClusterId, beheaded: bool, keeps_majority: bool) {
        let history = self.clusters.entry(cluster).or_default();
        history.beheaded = history.beheaded.or(beheaded.then_some(now)).filter(|_| keeps_majority);
    }

    /// Counts the failovers that never ended, for as long as their clusters lasted.
    pub fn on_cluster_alive(&mut self, now: Micros, cluster: ClusterId) {
        let since = self.clusters.get(&cluster).and_then(|history| history.beheaded);
        self.longest_failover = self.longest_failover.max(since.map_or(0, |since| now - since));
    }

    pub fn on_replica(&mut self, now: Micros, host: &Config, vitals: &Vitals) {
        let Some(cluster) = vitals.cluster.filter(|_| vitals.supernode) else { return };
        let (history, name) = (self.clusters.entry(cluster).or_default(), &host.name);
        let committed = history.applied.last_key_value().map_or(0, |(&index, _)| index);
        let diverged = *history.applied.entry(vitals.applied).or_insert(vitals.applied_digest) != vitals.applied_digest;
        if history.applied.len() > 256 {
            history.applied.pop_first();
        }
        let is_latest = history.leaders.last_key_value().is_none_or(|(&term, _)| term < vitals.term);
        let elected = vitals.leading && !history.leaders.contains_key(&vitals.term);
        let usurped =
            vitals.leading && *history.leaders.entry(vitals.term).or_insert(host.contact.id) != host.contact.id;
        let took = history.beheaded.take_if(|_| vitals.leading).map_or(0, |since| now - since);
        self.longest_failover = self.longest_failover.max(took);
        if elected && history.leaders.len() > 1 {
            self.elections += 1;
            self.note(now, "election", format!("{name} leads in term {}", vitals.term));
        }
        if usurped {
            self.violate(now, format!("{name} is a second leader in term {}", vitals.term));
        }
        if diverged || elected && is_latest && vitals.applied < committed {
            self.violate(now, format!("{name} has lost or changed committed state, at entry {}", vitals.applied));
        }
    }

    pub fn on_queue(&mut self, now: Micros, host: &Config, bytes: usize) {
        if bytes > MAX_QUEUED {
            self.violate(now, format!("{} queues {bytes} bytes for one child", host.name));
        }
    }

    pub fn on_buffers(&mut self, now: Micros, host: &Config, vitals: &Vitals) {
        if let Some(flow) = vitals.flows.iter().find(|flow| flow.buffered_bytes > MAX_BUFFERED) {
            self.violate(now, format!("{} buffers {} bytes of one lane", host.name, flow.buffered_bytes));
        }
    }

    /// Once a second: each lane's parents, by host.
    pub fn on_trees(&mut self, now: Micros, lanes: &[Vec<Option<usize>>], name: impl Fn(usize) -> String) {
        let before = std::mem::take(&mut self.looping);
        for (lane, parents) in lanes.iter().enumerate() {
            let mut walked = vec![usize::MAX; parents.len()];
            for start in 0..parents.len() {
                let mut at = Some(start);
                while let Some(host) = at.filter(|&host| walked[host] == usize::MAX) {
                    (walked[host], at) = (start, parents[host]);
                }
                if let Some(host) = at.filter(|&host| walked[host] == start) {
                    let samples = before.get(&(lane, host)).map_or(1, |samples| samples + 1);
                    self.looping.insert((lane, host), samples);
                    if samples == LOOP_SECONDS {
                        self.violate(now, format!("{} has been its own ancestor for {samples} s", name(host)));
                    }
                }
            }
        }
    }
}

/// What keeps the group from being whole: every settled host in exactly one cluster, whose leader answers.
pub fn disunity<'a>(status: &GroupStatus, mut settled: impl Iterator<Item = &'a str>) -> Option<String> {
    let (mut once, mut twice) = (BTreeSet::new(), BTreeSet::new());
    for host in status.clusters.iter().flat_map(|cluster| &cluster.members) {
        if !once.insert(host.name.as_str()) {
            twice.insert(host.name.as_str());
        }
    }
    let stray = settled.find(|name| !once.contains(name) || twice.contains(name));
    stray.map(|name| {
        format!(
            "{name} is in {} of the source's group",
            if once.contains(name) { "two clusters" } else { "no cluster" }
        )
    })
}
