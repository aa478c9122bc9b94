//! The invariants, and the timeline of what happened.

use std::collections::{BTreeMap, BTreeSet};

use treecast_member::{Config, Vitals};
use treecast_proto::GroupStatus;

use crate::{
    outcome::Moment,
    time::{Micros, seconds},
    tuning::{COMPARED_ENTRIES, LOOP_SECONDS, MAX_BUFFERED_BYTES, MAX_MOMENTS, MAX_QUEUED_BYTES, MAX_VIOLATIONS},
};

#[derive(Default)]
pub struct Checks {
    pub violations: Vec<String>,
    /// Why a figure may say less than it seems to.
    pub warnings: BTreeSet<String>,
    pub timeline: Vec<Moment>,
    pub elections: usize,
    /// By their numbers in [`Vitals`].
    clusters: BTreeMap<u64, History>,
    /// Hosts in a loop, by lane and host, and for how many samples in a row.
    looping: BTreeMap<(usize, usize), u32>,
}

#[derive(Default)]
struct History {
    /// Each term's, by its identity.
    leaders: BTreeMap<u64, u64>,
    /// The hash of the state after each recent entry.
    applied: BTreeMap<u64, u64>,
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

    pub fn on_replica(&mut self, now: Micros, host: &Config, vitals: &Vitals) {
        let Some(cluster) = vitals.cluster.filter(|_| vitals.supernode) else { return };
        let name = &host.name;
        let history = self.clusters.entry(cluster).or_default();
        let committed = history.applied.last_key_value().map_or(0, |(&index, _)| index);
        let digest = *history.applied.entry(vitals.applied).or_insert(vitals.applied_digest);
        if history.applied.len() > COMPARED_ENTRIES {
            history.applied.pop_first();
        }
        let mut lacks_entries = false;
        if vitals.leading {
            let is_latest_term = history.leaders.last_key_value().is_none_or(|(&term, _)| term < vitals.term);
            lacks_entries = is_latest_term && vitals.applied < committed;
            let is_successor = !history.leaders.is_empty() && !history.leaders.contains_key(&vitals.term);
            let first_in_term = *history.leaders.entry(vitals.term).or_insert(host.contact.id);
            if is_successor {
                self.elections += 1;
                self.note(now, "election", format!("{name} leads in term {}", vitals.term));
            }
            if first_in_term != host.contact.id {
                self.violate(now, format!("{name} is a second leader in term {}", vitals.term));
            }
        }
        if digest != vitals.applied_digest || lacks_entries {
            self.violate(now, format!("{name} has lost or changed committed state, at entry {}", vitals.applied));
        }
    }

    pub fn on_queue(&mut self, now: Micros, host: &Config, bytes: usize) {
        if bytes > MAX_QUEUED_BYTES {
            self.violate(now, format!("{} queues {bytes} bytes for one child", host.name));
        }
    }

    pub fn on_buffers(&mut self, now: Micros, host: &Config, vitals: &Vitals) {
        if let Some(flow) = vitals.flows.iter().find(|flow| flow.buffered_bytes > MAX_BUFFERED_BYTES) {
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
                    walked[host] = start;
                    at = parents[host];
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
    let mut once = BTreeSet::new();
    let mut twice = BTreeSet::new();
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
