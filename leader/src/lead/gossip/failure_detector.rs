//! Finding dead clusters at a constant cost: each leader watches the next cluster on the ring of identifiers.
//!
//! If that one is slow to answer, its other supernodes are pinged too, as one of them may have been elected. So is the
//! cluster after it, which would otherwise have no watcher.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    lead::directory::Directory,
    model::{ClusterId, Contact, Summary},
    tuning::{DOUBT_AFTER, GONE_AFTER, MAX_WATCHED_CLUSTERS},
};

#[derive(Default)]
pub struct FailureDetector {
    /// When each cluster was first pinged without an answer.
    awaited: BTreeMap<ClusterId, Duration>,
}

#[derive(Default)]
pub struct Round {
    pub to_ping: Vec<Contact>,
    /// For the clusters that are now given up.
    pub tombstones: Vec<Summary>,
}

impl FailureDetector {
    pub fn on_heard(&mut self, cluster: ClusterId) {
        self.awaited.remove(&cluster);
    }

    pub fn is_awaiting(&self, cluster: ClusterId) -> bool {
        self.awaited.contains_key(&cluster)
    }

    pub fn next_round(&mut self, now: Duration, directory: &Directory) -> Round {
        let awaited_before = std::mem::take(&mut self.awaited);
        let mut round = Round::default();
        for summary in directory.ring_from(directory.own().cluster.to_wire()).take(MAX_WATCHED_CLUSTERS) {
            let first_pinged = awaited_before.get(&summary.cluster).copied().unwrap_or(now);
            self.awaited.insert(summary.cluster, first_pinged);
            round.to_ping.push(summary.leader.into());
            let silent_for = now.saturating_sub(first_pinged);
            if silent_for < DOUBT_AFTER {
                break;
            }
            round.to_ping.extend(summary.followers().map(Contact::from));
            if silent_for >= GONE_AFTER {
                round.tombstones.push(summary.tombstone());
            }
        }
        round
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn a_silent_cluster_is_doubted_and_then_given_up_while_the_next_one_that_answers_is_kept() {
        let directory = directory_of(&[2, 3, 4]);
        let mut detector = FailureDetector::default();
        assert_eq!(ids(&detector.next_round(START, &directory).to_ping), [20]);
        let doubting = detector.next_round(START + DOUBT_AFTER, &directory);
        assert_eq!(ids(&doubting.to_ping), [20, 21, 30]);
        assert_eq!(doubting.tombstones, []);
        detector.on_heard(cluster(3));
        assert_eq!(detector.next_round(START + GONE_AFTER, &directory).tombstones, [summary(2).tombstone()]);
    }
}
