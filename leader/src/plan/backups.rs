//! Backup parents and recovery neighbours, from one lane's plan.
//!
//! A host's backups all come before it in the plan's order, and the hosts of upstream clusters come before those.
//! Whichever hosts move at once, every edge then still points the same way along that order, so there is no loop.

use std::collections::BTreeMap;

use treecast_proto::{Contact, HostId, LaneAssignment, LanePlan};

/// Backups inside the cluster, before those outside it.
const LOCAL_BACKUPS: usize = 3;
const NEIGHBOURS: usize = 2;

/// One lane's hosts, shallowest first.
pub struct Order<'a> {
    hosts: Vec<Placed>,
    feeds: &'a [Contact],
    source: Contact,
}

struct Placed {
    id: HostId,
    /// Absent once it has left the cluster.
    contact: Option<Contact>,
    /// Whether it can take in an orphan.
    spare: bool,
    /// Its ancestors in the cluster from the top down, then itself, by index.
    line: Vec<usize>,
}

impl<'a> Order<'a> {
    /// `describe` gives a host's contact, and whether it can take in an orphan.
    pub fn new(plan: &'a LanePlan, source: Contact, describe: impl Fn(HostId) -> Option<(Contact, bool)>) -> Self {
        let mut hosts: Vec<Placed> = Vec::new();
        let mut index = BTreeMap::new();
        let mut place = |id: HostId, parent: HostId| {
            let mut line = index.get(&parent).map_or_else(Vec::new, |&parent: &usize| hosts[parent].line.clone());
            line.push(hosts.len());
            index.insert(id, hosts.len());
            let (contact, spare) = describe(id).map_or((None, false), |(contact, spare)| (Some(contact), spare));
            hosts.push(Placed { id, contact, spare, line });
        };
        if plan.hosts.iter().chain(&plan.exits).any(|edge| edge.parent == source.id) && describe(source.id).is_some() {
            place(source.id, 0);
        }
        plan.hosts.iter().for_each(|edge| place(edge.child, edge.parent));
        Self { hosts, feeds: &plan.feeds, source }
    }

    /// Every host's parents and neighbours.
    pub fn assignments(&self) -> impl Iterator<Item = (HostId, LaneAssignment)> {
        self.hosts.iter().enumerate().map(|(own, host)| {
            (host.id, LaneAssignment { parents: self.parents(own), neighbours: self.neighbours(own) })
        })
    }

    /// The egress and its backups, for a cluster downstream.
    pub fn feed(&self, egress: HostId) -> Vec<Contact> {
        let Some(egress) = self.hosts.iter().position(|host| host.id == egress) else { return Vec::new() };
        let mut backups: Vec<_> = (0..self.hosts.len()).filter(|&i| i != egress && self.hosts[i].spare).collect();
        backups.sort_by_key(|&i| self.hosts[i].line.contains(&egress));
        let local = [egress].into_iter().chain(backups.into_iter().take(2));
        local.filter_map(|i| self.hosts[i].contact).chain(self.feeds.first().copied()).collect()
    }

    fn parents(&self, own: usize) -> Vec<Contact> {
        let line = &self.hosts[own].line;
        let mut local = Vec::new();
        if let Some(&parent) = line.iter().rev().nth(1) {
            local.push(parent);
            let earlier = || (0..own).filter(|&i| self.hosts[i].spare);
            // Orphans hang under each other like a heap, so only the first adds to the load above the gap.
            let siblings: Vec<_> =
                earlier().filter(|&i| self.hosts[i].line.iter().rev().nth(1) == Some(&parent)).collect();
            local.extend(siblings.get(siblings.len().saturating_sub(1) / 2));
            local.extend(line.iter().rev().nth(2));
            let mut elsewhere: Vec<_> =
                earlier().filter(|&i| !self.hosts[i].line.contains(&parent) && !local.contains(&i)).collect();
            let start = own % elsewhere.len().max(1);
            elsewhere.rotate_left(start);
            local.extend(elsewhere);
            local.truncate(1 + LOCAL_BACKUPS);
        } else if self.feeds.is_empty() {
            // The cluster upstream has not named its egress yet. Falling back on the source would swamp it.
            return Vec::new();
        }
        let mut parents: Vec<_> = local.into_iter().filter_map(|i| self.hosts[i].contact).collect();
        for outside in self.feeds.iter().chain([&self.source]) {
            if !parents.iter().any(|parent| parent.id == outside.id) {
                parents.push(*outside);
            }
        }
        parents
    }

    /// The hosts whose way from the source shares the least with this one's, so that they rarely miss the same data.
    fn neighbours(&self, own: usize) -> Vec<Contact> {
        let line = &self.hosts[own].line;
        let shared = |i: usize| self.hosts[i].line.iter().zip(line).take_while(|(a, b)| a == b).count();
        let aside = |i: usize| shared(i) < line.len() && line.iter().rev().nth(1) != Some(&i);
        let mut others: Vec<_> = (0..self.hosts.len()).filter(|&i| self.hosts[i].spare && aside(i)).collect();
        others.sort_by_cached_key(|&i| (shared(i), (i + self.hosts.len() - own) % self.hosts.len()));
        let local = others.into_iter().filter_map(|i| self.hosts[i].contact);
        local.chain(self.feeds.iter().skip(1).copied()).take(NEIGHBOURS).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use treecast_proto::Edge;

    use super::*;

    fn contact(id: HostId) -> Contact {
        Contact { id, ..Contact::default() }
    }

    fn assignments(edges: &[(HostId, HostId)]) -> BTreeMap<HostId, LaneAssignment> {
        let hosts = edges.iter().map(|&(child, parent)| Edge { child, parent }).collect();
        let plan = LanePlan { hosts, feeds: vec![contact(100), contact(101)], ..LanePlan::default() };
        Order::new(&plan, contact(200), |id| (id < 100).then(|| (contact(id), true))).assignments().collect()
    }

    fn ids(contacts: &[Contact]) -> Vec<HostId> {
        contacts.iter().map(|contact| contact.id).collect()
    }

    #[test]
    fn only_the_first_orphan_leaves_the_cluster_and_neighbours_are_in_another_branch() {
        let lanes = assignments(&[(1, 0), (2, 1), (3, 1), (4, 2), (5, 3)]);
        assert_eq!(ids(&lanes[&1].parents), [100, 101, 200]);
        assert_eq!(ids(&lanes[&2].parents), [1, 100, 101, 200]);
        assert_eq!(ids(&lanes[&3].parents), [1, 2, 100, 101, 200]);
        assert_eq!(ids(&lanes[&4].neighbours), [5, 1]);
    }

    #[test]
    fn every_backup_precedes_its_host() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        for _ in 0..50 {
            let edges: Vec<_> = (1..40).map(|id| (id, rng.random_range(id.min(2) - 1..id))).collect();
            for (host, lane) in assignments(&edges) {
                assert!(ids(&lane.parents).iter().all(|&parent| parent < host || parent >= 100), "{host}: {lane:?}");
            }
        }
    }
}
