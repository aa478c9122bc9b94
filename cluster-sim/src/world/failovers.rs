//! Timing how long a cluster goes without a leader after a fault.
//!
//! That ends with a successor's first commit. A cluster that has lost its majority may have none, and then it ends when
//! the last survivor follows the leader of another.

use std::collections::{BTreeMap, BTreeSet};

use super::World;
use crate::{event::Event, host, time::Micros, tuning::FAILOVER_LOOK_GAP};

#[derive(Default)]
pub struct Failovers {
    /// One that never ends counts for as long as the run.
    pub longest: Micros,
    /// By cluster.
    open: BTreeMap<u64, Failover>,
}

struct Failover {
    since: Micros,
    /// The members that have no leader yet, each with its life.
    survivors: Vec<(usize, u32)>,
}

impl World<'_> {
    /// The clusters whose leaders can commit.
    pub(super) fn led_clusters(&self) -> BTreeSet<u64> {
        (0..self.hosts.len()).filter_map(|host| self.cluster_led_by(host)).collect()
    }

    /// Starts the clock for each of these clusters that a fault has just left with no such leader.
    pub(super) fn time_failovers(&mut self, led_before: &BTreeSet<u64>) {
        let is_watching = !self.failovers.open.is_empty();
        let leaderless = led_before - &self.led_clusters();
        for (number, host) in self.hosts.iter().enumerate().filter(|(_, host)| host.is_running()) {
            let Some(cluster) = self.cluster_of(number).filter(|cluster| leaderless.contains(cluster)) else {
                continue;
            };
            let fresh = Failover { since: self.now, survivors: Vec::new() };
            self.failovers.open.entry(cluster).or_insert(fresh).survivors.push((number, host.life));
        }
        if !is_watching {
            self.watch_failovers();
        }
    }

    pub(super) fn watch_failovers(&mut self) {
        let mut open = std::mem::take(&mut self.failovers.open);
        open.retain(|&cluster, Failover { since, survivors }| {
            self.failovers.longest = self.failovers.longest.max(self.now - *since);
            survivors.retain(|&(host, life)| self.hosts[host].life == life && self.hosts[host].is_running());
            let mut has_successor = false;
            survivors.retain(|&(host, _)| {
                let followed = self.cluster_followed_by(host);
                has_successor |= followed == Some(cluster);
                followed.is_none()
            });
            !has_successor && !survivors.is_empty()
        });
        if !open.is_empty() {
            self.schedule(self.now + FAILOVER_LOOK_GAP, Event::WatchFailovers);
        }
        self.failovers.open = open;
    }

    /// The host's cluster, if the leader that it knows can commit.
    fn cluster_followed_by(&self, number: usize) -> Option<u64> {
        let standing = self.hosts[number].standing(self.now)?;
        let leader = if standing.leading { number } else { host::number_of(standing.leader?) };
        self.cluster_led_by(leader).filter(|&cluster| standing.cluster == Some(cluster))
    }

    /// The host's cluster, if it leads that and most of the supernodes run.
    fn cluster_led_by(&self, number: usize) -> Option<u64> {
        let leader = self.hosts.get(number).filter(|host| host.is_running())?;
        let cluster = leader.standing(self.now).filter(|standing| standing.leading)?.cluster?;
        let supernodes = leader.member.as_ref()?.neighbours()?.members;
        let runs = |id: u64| {
            self.hosts.get(host::number_of(id)).is_some_and(|host| host.is_running() && host.config.contact.id == id)
        };
        let running = supernodes.iter().filter(|supernode| runs(supernode.id)).count();
        (2 * running > supernodes.len()).then_some(cluster)
    }
}
