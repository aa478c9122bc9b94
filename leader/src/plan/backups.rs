//! Backup parents and recovery neighbours, from one lane's plan.
//!
//! A host's backups all come before it in the plan's order, and the hosts of upstream clusters come before those.
//! Whichever hosts move at once, every edge then still points the same way along that order, so there is no loop.

use std::collections::BTreeMap;

use crate::{
    model::{Edge, HostId, LaneAssignment, LanePlan, Peer},
    tuning::{EGRESS_BACKUPS, LOCAL_BACKUPS, MAX_EGRESS_LIST_HOSTS, NEIGHBOURS},
};

/// One lane's hosts, shallowest first. They are numbered by their place in that order.
pub struct Backups<'a> {
    hosts: Vec<Placed>,
    upstream_hosts: &'a [Peer],
    source: Peer,
}

/// How a member now stands.
#[derive(Clone, Copy)]
pub struct Standing {
    pub peer: Peer,
    /// Whether it can take in an orphan.
    pub can_adopt: bool,
}

struct Placed {
    id: HostId,
    /// `None` once it has left the cluster.
    standing: Option<Standing>,
    /// Its ancestors in the cluster from the top down, then itself.
    line: Vec<usize>,
}

impl Placed {
    /// One is its parent, and two its grandparent.
    fn ancestor(&self, generations: usize) -> Option<usize> {
        self.line.iter().rev().nth(generations).copied()
    }
}

impl<'a> Backups<'a> {
    /// `standing` gives `None` for a host that is no member.
    pub fn new(plan: &'a LanePlan, source: Peer, standing: impl Fn(HostId) -> Option<Standing>) -> Self {
        let source_is_root = plan.children_of(source.id) > 0 && standing(source.id).is_some();
        let root = source_is_root.then_some(Edge { parent: None, child: source.id });
        let mut hosts: Vec<Placed> = Vec::new();
        let mut index: BTreeMap<HostId, usize> = BTreeMap::new();
        for edge in root.iter().chain(&plan.hosts) {
            let parent = edge.parent.and_then(|parent| index.get(&parent));
            let mut line = parent.map_or_else(Vec::new, |&parent| hosts[parent].line.clone());
            line.push(hosts.len());
            index.insert(edge.child, hosts.len());
            hosts.push(Placed { id: edge.child, standing: standing(edge.child), line });
        }
        Self { hosts, upstream_hosts: &plan.upstream_hosts, source }
    }

    /// Every host's parents and neighbours.
    pub fn assignments(&self) -> impl Iterator<Item = (HostId, LaneAssignment)> {
        self.hosts.iter().enumerate().map(|(own, host)| {
            (host.id, LaneAssignment { parents: self.parents(own), neighbours: self.neighbours(own) })
        })
    }

    /// For a cluster downstream: the egress, its backups, and then the hosts that this cluster falls back on
    /// itself. So the list reaches past a cluster or two that have died whole.
    pub fn egress_list(&self, egress: HostId) -> Vec<Peer> {
        let Some(egress) = self.hosts.iter().position(|host| host.id == egress) else { return Vec::new() };
        let mut backups: Vec<_> = self.adopters().filter(|&other| other != egress).collect();
        backups.sort_by_key(|&other| self.hosts[other].line.contains(&egress));
        backups.truncate(EGRESS_BACKUPS);
        let own = self.peers([egress].into_iter().chain(backups));
        own.chain(self.upstream_hosts.iter().copied()).take(MAX_EGRESS_LIST_HOSTS).collect()
    }

    fn adopters(&self) -> impl Iterator<Item = usize> {
        (0..self.hosts.len()).filter(|&host| self.hosts[host].standing.is_some_and(|standing| standing.can_adopt))
    }

    fn peers(&self, hosts: impl IntoIterator<Item = usize>) -> impl Iterator<Item = Peer> {
        hosts.into_iter().filter_map(|host| Some(self.hosts[host].standing?.peer))
    }

    fn parents(&self, own: usize) -> Vec<Peer> {
        let local = self.local_parents(own);
        assert!(local.iter().all(|&parent| parent < own), "a parent comes before its child, or a loop could form");
        if local.is_empty() && self.upstream_hosts.is_empty() {
            // The cluster upstream has not named its egress yet. Falling back on the source would swamp it.
            return Vec::new();
        }
        let mut parents: Vec<_> = self.peers(local).collect();
        for outside in self.upstream_hosts.iter().chain([&self.source]) {
            if !parents.iter().any(|parent| parent.id == outside.id) {
                parents.push(*outside);
            }
        }
        parents
    }

    /// The planned parent, an elder sibling, the grandparent, and then hosts in other branches.
    fn local_parents(&self, own: usize) -> Vec<usize> {
        let Some(parent) = self.hosts[own].ancestor(1) else { return Vec::new() };
        let earlier = || self.adopters().take_while(|&other| other < own);
        let mut parents = vec![parent];
        // Orphans hang under each other like a heap, so only the first adds to the load above the gap.
        let siblings: Vec<_> = earlier().filter(|&other| self.hosts[other].ancestor(1) == Some(parent)).collect();
        parents.extend(siblings.get(siblings.len().saturating_sub(1) / 2));
        parents.extend(self.hosts[own].ancestor(2));
        let is_elsewhere = |other: &usize| !self.hosts[*other].line.contains(&parent) && !parents.contains(other);
        let mut elsewhere: Vec<_> = earlier().filter(is_elsewhere).collect();
        let first = own % elsewhere.len().max(1);
        elsewhere.rotate_left(first);
        parents.extend(elsewhere);
        parents.truncate(1 + LOCAL_BACKUPS);
        parents
    }

    /// The hosts whose way from the source shares the least with this one's, so that they rarely miss the same data.
    fn neighbours(&self, own: usize) -> Vec<Peer> {
        let line = &self.hosts[own].line;
        let shared = |other: usize| self.hosts[other].line.iter().zip(line).take_while(|(a, b)| a == b).count();
        let is_aside = |&other: &usize| shared(other) < line.len() && self.hosts[own].ancestor(1) != Some(other);
        let places_after = |other: usize| (other + self.hosts.len() - own) % self.hosts.len();
        let mut others: Vec<_> = self.adopters().filter(is_aside).collect();
        others.sort_by_cached_key(|&other| (shared(other), places_after(other)));
        self.peers(others).chain(self.upstream_hosts.iter().skip(1).copied()).take(NEIGHBOURS).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::fixtures::*;

    /// From each child and its parent, which is zero for the ingress.
    fn assignments(edges: &[(u64, u64)]) -> BTreeMap<u64, LaneAssignment> {
        let hosts = edges
            .iter()
            .map(|&(child, parent)| Edge { child: host(child), parent: HostId::from_wire(parent) })
            .collect();
        let plan = LanePlan { hosts, upstream_hosts: vec![peer(100), peer(101)], ..LanePlan::default() };
        let standing = |id: HostId| (id < host(100)).then(|| Standing { peer: peer(id.to_wire()), can_adopt: true });
        Backups::new(&plan, peer(200), standing).assignments().map(|(id, lane)| (id.to_wire(), lane)).collect()
    }

    #[test]
    fn only_the_first_orphan_leaves_the_cluster_and_neighbours_are_in_another_branch() {
        let lanes = assignments(&[(1, 0), (2, 1), (3, 1), (4, 2), (5, 3)]);
        assert_eq!(lanes[&1].parents, [100, 101, 200].map(peer));
        assert_eq!(lanes[&2].parents, [1, 100, 101, 200].map(peer));
        assert_eq!(lanes[&3].parents, [1, 2, 100, 101, 200].map(peer));
        assert_eq!(lanes[&4].neighbours, [5, 1].map(peer));
    }

    #[test]
    fn every_backup_precedes_its_host() {
        let mut rng = rng();
        for _ in 0..50 {
            let edges: Vec<_> = (1..40).map(|id| (id, rng.random_range(id.min(2) - 1..id))).collect();
            for (child, lane) in assignments(&edges) {
                let precedes = |parent: &Peer| parent.id < host(child) || parent.id >= host(100);
                assert!(lane.parents.iter().all(precedes), "{child}: {lane:?}");
            }
        }
    }
}
