//! What a cluster has been told of where a stream comes from, and how well it has come from there.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    model::{ClusterAssignment, ClusterId, ClusterPlan, EgressList, HostId, Mbps, Starved, StarvedEdge, Summary},
    tuning::{EGRESS_BACKUPS, EGRESS_PATIENCE, MAX_EGRESS_LISTS, STARVATION_LIFE},
};

#[derive(Default)]
pub struct Upstream {
    assignment: Option<ClusterAssignment>,
    /// By lane, and by the cluster that sent them.
    egress_lists: BTreeMap<(u32, ClusterId), EgressList>,
    /// A cluster upstream that has named no egress, and since when.
    awaited: Option<(ClusterId, Duration)>,
    /// What the stream got from each cluster that lately starved this one, and when.
    starved: BTreeMap<ClusterId, (Mbps, Duration)>,
}

impl Upstream {
    pub fn assignment(&self) -> Option<&ClusterAssignment> {
        self.assignment.as_ref()
    }

    /// Whether it holds an assignment from that cluster's present leader.
    pub fn is_assigned_by(&self, planner: &Summary) -> bool {
        self.assignment().is_some_and(|held| held.planner == planner.cluster && held.term == planner.version.term)
    }

    pub fn forget_assignment(&mut self) {
        self.assignment = None;
    }

    /// Says whether it is taken. One from a deposed leader is not.
    pub fn on_assignment(&mut self, new: ClusterAssignment) -> bool {
        let is_older =
            |held: &ClusterAssignment| held.planner != new.planner || (held.term, held.serial) < (new.term, new.serial);
        let is_taken = self.assignment.as_ref().is_none_or(is_older);
        if is_taken {
            self.assignment = Some(new);
        }
        is_taken
    }

    /// Says whether it is news. A list may come before the assignment that makes use of it.
    pub fn on_egress_list(&mut self, new: EgressList) -> bool {
        if self.egress_lists.len() >= MAX_EGRESS_LISTS {
            self.egress_lists.clear();
        }
        let key = (new.lane, new.cluster);
        let is_news = self.egress_lists.get(&key).is_none_or(|held| held.term <= new.term && *held != new);
        if is_news {
            self.egress_lists.insert(key, new);
        }
        is_news
    }

    pub fn egress_list(&self, lane: u32, cluster: ClusterId) -> Option<&EgressList> {
        self.egress_lists.get(&(lane, cluster))
    }

    pub fn has_egress_lists(&self) -> bool {
        !self.egress_lists.is_empty()
    }

    /// The cluster that has named this host.
    pub fn cluster_of(&self, host: HostId) -> Option<ClusterId> {
        let names_host = |list: &&EgressList| list.hosts.iter().any(|peer| peer.id == host);
        self.egress_lists.values().find(names_host).map(|list| list.cluster)
    }

    /// A member starves under a parent in another cluster. `committed` is the cluster's plan. It gives the cluster
    /// upstream, if the parent is one of its hosts.
    pub fn on_starved(
        &mut self,
        now: Duration,
        starved: Starved,
        committed: Option<&ClusterPlan>,
    ) -> Option<ClusterId> {
        let lane = starved.lane as usize;
        let cluster = self.assignment()?.lanes.get(lane)?.upstream?;
        let hosts = if self.has_egress_lists() {
            self.egress_list(starved.lane, cluster).map(|list| &list.hosts)
        } else {
            // A new leader gets no list from a cluster that died with the old one, so the committed one counts.
            committed.and_then(|plan| plan.lanes.get(lane)).map(|lane| &lane.upstream_hosts)
        };
        // A report from just before a move says nothing about the new route.
        let mut in_that_cluster = hosts.into_iter().flatten().take(1 + EGRESS_BACKUPS);
        in_that_cluster.find(|host| host.id == starved.parent)?;
        self.starved.insert(cluster, (starved.rate, now));
        Some(cluster)
    }

    /// Notes which cluster has yet to name an egress, if any. If that lasts, it counts as starving this one.
    pub fn await_egress(&mut self, now: Duration, cluster: Option<ClusterId>) {
        self.awaited.take_if(|(awaited, _)| Some(*awaited) != cluster);
        let Some(cluster) = cluster else { return };
        let (_, since) = *self.awaited.get_or_insert((cluster, now));
        if now >= since + EGRESS_PATIENCE {
            self.starved.entry(cluster).or_insert((Mbps(0.0), now));
        }
    }

    /// The starvations that still count.
    pub fn starved_edges(&mut self, now: Duration) -> Vec<StarvedEdge> {
        self.starved.retain(|_, (_, when)| now < *when + STARVATION_LIFE);
        self.starved.iter().map(|(&upstream, &(rate, _))| StarvedEdge { upstream, rate }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Term};

    #[test]
    fn a_deposed_leaders_assignment_is_refused() {
        let mut upstream = Upstream::default();
        let assignment =
            |term, serial| ClusterAssignment { serial, ..ClusterAssignment::empty(SESSION, cluster(2), Term(term), 1) };
        assert!(upstream.on_assignment(assignment(2, 1)));
        assert!(!upstream.on_assignment(assignment(1, 9)));
        assert!(upstream.on_assignment(assignment(2, 2)));
    }

    #[test]
    fn a_cluster_that_names_no_egress_counts_as_starving_this_one_for_a_while() {
        let mut upstream = Upstream::default();
        let overdue = START + EGRESS_PATIENCE;
        upstream.await_egress(START, Some(cluster(2)));
        assert_eq!(upstream.starved_edges(START), []);
        upstream.await_egress(overdue, Some(cluster(2)));
        assert_eq!(upstream.starved_edges(overdue), [StarvedEdge { upstream: cluster(2), rate: Mbps(0.0) }]);
        assert_eq!(upstream.starved_edges(overdue + STARVATION_LIFE), []);
    }
}
