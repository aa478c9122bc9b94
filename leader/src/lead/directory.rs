//! What a leader knows of every cluster: the latest summary of each. `gossip` keeps it up to date.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use treecast_proto::mix;

use super::context::Context;
use crate::{
    SummaryPool,
    model::{ClusterId, Contact, Digest, Peer, Summary},
    tuning::{MAX_CLUSTERS, OTHERS_IN_VIEW, SYNC_PATIENCE, TOMBSTONE_LIFE},
};

pub struct Directory {
    /// As it was last published.
    own: Summary,
    others: BTreeMap<ClusterId, Arc<Summary>>,
    /// No cluster is both here and in `others`.
    tombstones: BTreeMap<ClusterId, Tombstone>,
    /// The sum of the hashes of the versions in `others`.
    others_hash: u64,
    revision: u64,
    completeness: Completeness,
    pool: SummaryPool,
}

/// Keeps an old summary that is still being passed around from bringing a dead cluster back.
struct Tombstone {
    summary: Arc<Summary>,
    expires: Duration,
}

/// A new leader starts with an empty directory, and must not take that for the group.
enum Completeness {
    Filling { last_grew: Duration },
    Complete,
}

/// What became of a summary.
pub enum Recorded {
    /// It is no newer than the one held, or there is no room for it.
    Ignored,
    /// `replaced` is the summary before it, if the cluster was known to be alive.
    News { replaced: Option<Arc<Summary>> },
}

impl Directory {
    pub fn new(now: Duration, own: Summary, pool: SummaryPool) -> Self {
        Self {
            own,
            others: BTreeMap::new(),
            tombstones: BTreeMap::new(),
            others_hash: 0,
            revision: 0,
            completeness: Completeness::Filling { last_grew: now },
            pool,
        }
    }

    pub fn own(&self) -> &Summary {
        &self.own
    }

    /// The other live clusters.
    pub fn iter(&self) -> impl Iterator<Item = &Summary> {
        self.others.values().map(Arc::as_ref)
    }

    /// Their leaders.
    pub fn leaders(&self) -> impl Iterator<Item = Peer> {
        self.iter().map(|summary| summary.leader)
    }

    /// The same clusters as a ring of identifiers, from any number on.
    pub fn ring_from(&self, number: u64) -> impl Iterator<Item = &Summary> {
        const LOWEST: ClusterId = ClusterId::from_wire(1).unwrap();
        let start = ClusterId::from_wire(number).unwrap_or(LOWEST);
        self.others.range(start..).chain(self.others.range(..start)).map(|(_, summary)| summary.as_ref())
    }

    pub fn tombstones(&self) -> impl Iterator<Item = &Summary> {
        self.tombstones.values().map(|tombstone| tombstone.summary.as_ref())
    }

    /// Any live cluster, this one included.
    pub fn get(&self, cluster: ClusterId) -> Option<&Summary> {
        if cluster == self.own.cluster { Some(&self.own) } else { self.others.get(&cluster).map(Arc::as_ref) }
    }

    pub fn contains(&self, cluster: ClusterId) -> bool {
        self.get(cluster).is_some()
    }

    /// The number of live clusters, this one included.
    pub fn len(&self) -> usize {
        self.others.len() + 1
    }

    pub fn is_alone(&self) -> bool {
        self.others.is_empty()
    }

    /// Counts changes to the other clusters.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn digest(&self) -> Digest {
        Digest {
            cluster: self.own.cluster,
            hash: self.others_hash.wrapping_add(version_hash(&self.own)),
            complete: matches!(self.completeness, Completeness::Complete),
        }
    }

    /// Whether it can be trusted to hold the whole group.
    pub fn is_complete(&self, cx: &Context) -> bool {
        let Completeness::Filling { last_grew } = self.completeness else { return true };
        let has_nobody_to_ask = cx.hints.others.is_empty() && self.is_alone();
        has_nobody_to_ask || cx.since(last_grew) >= SYNC_PATIENCE
    }

    /// From now on it counts as complete, however it grows.
    pub fn mark_complete(&mut self) {
        self.completeness = Completeness::Complete;
    }

    /// The other clusters that are near enough to be one with this, but for their size.
    pub fn co_located(&self, cx: &Context) -> impl Iterator<Item = &Summary> {
        cx.state.cluster_routes.values().filter_map(|route| {
            let summary = self.get(route.cluster)?;
            let places = (&self.own.place, &summary.place);
            crate::locality::is_near(cx.policy, places, route.measured.trace()?, self.len()).then_some(summary)
        })
    }

    /// Hosts through which a member or a successor can find the group again. They are not supernodes where that can
    /// be helped, as whatever killed this cluster's may have killed those too.
    pub fn others(&self, cx: &Context) -> Vec<Contact> {
        if !self.is_complete(cx) {
            return cx.hints.others.clone();
        }
        let own = cx.cluster.to_wire();
        let scattered = (1..OTHERS_IN_VIEW).map(|number| mix(own, number));
        let mut hosts = Vec::new();
        for summary in [own].into_iter().chain(scattered).filter_map(|start| self.ring_from(start).next()) {
            let unlisted = summary
                .heir
                .into_iter()
                .chain(summary.followers())
                .chain([summary.leader])
                .find(|host| !hosts.contains(host));
            hosts.extend(unlisted);
        }
        hosts.into_iter().map(Contact::from).collect()
    }

    /// Replaces this cluster's summary, under the next serial.
    pub fn set_own(&mut self, mut summary: Summary) {
        assert_eq!(summary.cluster, self.own.cluster, "a leader speaks for its own cluster");
        summary.version.serial = self.own.version.serial + 1;
        self.own = summary;
    }

    /// Takes in another cluster's summary, or its tombstone.
    pub fn record(&mut self, now: Duration, summary: &Summary) -> Recorded {
        let cluster = summary.cluster;
        assert_ne!(cluster, self.own.cluster, "only this leader changes its own summary");
        let buried = || self.tombstones.get(&cluster).map(|tombstone| &tombstone.summary);
        let is_taken = match self.others.get(&cluster).or_else(buried) {
            Some(held) => summary.version > held.version,
            None => self.others.len() + self.tombstones.len() < MAX_CLUSTERS,
        };
        if !is_taken {
            return Recorded::Ignored;
        }
        self.revision += 1;
        self.tombstones.remove(&cluster);
        let replaced = self.others.remove(&cluster);
        self.others_hash = self.others_hash.wrapping_sub(replaced.as_deref().map_or(0, version_hash));
        let copy = self.pool.copy_of(summary);
        if summary.version.gone {
            self.tombstones.insert(cluster, Tombstone { summary: copy, expires: now + TOMBSTONE_LIFE });
        } else {
            self.others_hash = self.others_hash.wrapping_add(version_hash(summary));
            self.others.insert(cluster, copy);
            if replaced.is_none()
                && let Completeness::Filling { last_grew } = &mut self.completeness
            {
                *last_grew = now;
            }
        }
        Recorded::News { replaced }
    }

    pub fn expire_tombstones(&mut self, now: Duration) {
        self.tombstones.retain(|_, tombstone| now < tombstone.expires);
    }
}

fn version_hash(summary: &Summary) -> u64 {
    mix(mix(summary.cluster.to_wire(), summary.version.term.0), summary.version.serial)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Version, tuning::TICK};

    #[test]
    fn a_tombstone_beats_the_summary_that_it_buries_and_loses_to_the_next() {
        let mut directory = directory_of(&[2]);
        directory.record(START, &summary(2).tombstone());
        directory.record(START, &summary(2));
        assert_eq!(directory.digest(), directory_of(&[]).digest());
        assert!(!directory.contains(cluster(2)));
        directory.record(START, &Summary { version: Version { serial: 2, ..summary(2).version }, ..summary(2) });
        assert!(directory.contains(cluster(2)) && directory.tombstones().next().is_none());
    }

    #[test]
    fn with_nobody_to_vouch_for_it_a_directory_is_complete_once_it_stops_growing() {
        let mut world = World::of(1);
        let mut directory = directory_of(&[2]);
        directory.record(START + TICK, &summary(3));
        world.now += SYNC_PATIENCE;
        assert!(!directory.is_complete(&world.cx()));
        world.now += TICK;
        assert!(directory.is_complete(&world.cx()));
    }
}
