//! What a host has lately seen of the group's size.
//!
//! A small group makes do with fewer copies of a version, and with one cluster. But a large group looks small too, for
//! a while, to a host that has restarted or lost its cluster. Its publishers must wait until the others are found again.

use std::time::Duration;

use crate::{
    api::Neighbours,
    ledger::Ledger,
    tuning::{COPIES, REGROUP_PATIENCE},
};

#[derive(Default)]
pub struct Extent {
    many_hosts_until: Duration,
    many_clusters_until: Duration,
}

impl Extent {
    /// `ledger` is what an earlier run left.
    pub fn on_start(&mut self, now: Duration, ledger: &Ledger) {
        if ledger.published().any(|version| version.keepers.hosts.len() >= COPIES) {
            self.many_hosts_until = now + REGROUP_PATIENCE;
        }
    }

    pub fn on_moved(&mut self, now: Duration, old: Option<&Neighbours>, new: &Neighbours) {
        let has_seen_others = old.into_iter().chain([new]).any(|place| !place.others.is_empty());
        if has_seen_others {
            self.many_clusters_until = now + REGROUP_PATIENCE;
        }
        if has_seen_others || old.is_some_and(|old| old.cluster != new.cluster) {
            self.many_hosts_until = now + REGROUP_PATIENCE;
        }
    }

    pub fn may_have_many_hosts(&self, now: Duration) -> bool {
        now < self.many_hosts_until
    }

    pub fn may_have_many_clusters(&self, now: Duration) -> bool {
        now < self.many_clusters_until
    }
}
