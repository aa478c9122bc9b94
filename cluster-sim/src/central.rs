//! What one central planner would make of the leaders' measurements, as a yardstick for the trees that they made.

use std::collections::{BTreeMap, BTreeSet};

use treecast_member::lane_rate;
use treecast_planner::{Goal, Link, Options, Path, PlanError, Problem};
use treecast_proto::{Announcement, GroupStatus};
use treecast_underlay::infer::{Atlas, Way};

use crate::{
    host::{Host, number_of},
    trees::Tree,
    tuning::MAX_CENTRAL_HOSTS,
};

pub struct CentralPlanner<'a> {
    hosts: &'a [Host],
    source: usize,
    /// The hosts that the first tree reaches. A host's place here is its number in the problem.
    planned: Vec<usize>,
    /// Every route that any leader holds.
    topology: Atlas,
}

impl<'a> CentralPlanner<'a> {
    /// One plan with the leaders' goal, for the hosts and the number of the trees in use.
    pub fn plan(
        hosts: &'a [Host],
        source: usize,
        status: &GroupStatus,
        stream: &Announcement,
        in_use: &[Tree],
    ) -> Option<Vec<Tree>> {
        if hosts.len() > MAX_CENTRAL_HOSTS {
            return None;
        }
        let mut topology = Atlas::default();
        for route in status.clusters.iter().flat_map(|cluster| &cluster.routes) {
            topology.add_hosts(route, (0, 0));
        }
        let planned = (0..hosts.len()).filter(|&host| host == source || in_use[0][host].is_some()).collect();
        let planner = Self { hosts, source, planned, topology };

        let rate = lane_rate(stream).map(|mbps| mbps * in_use.len() as f64);
        let goal = planner.cautious_mbps().map_or(Goal::Stress, |_| rate.map_or(Goal::Bandwidth, Goal::Rate));
        let options = Options { goal, trees: in_use.len(), ..Options::default() };
        let mut pairs: BTreeSet<_> = planner.topology.ways().map(|(ends, _)| ends).collect();
        planner.solve(&pairs, &options).or_else(|| {
            // The traced routes reach too few, so the edges in use are added, with the links that they must share.
            for tree in in_use {
                let edge = |&host: &usize| Some((planner.id(tree[host]?), planner.id(host)));
                pairs.extend(planner.planned.iter().filter_map(edge));
            }
            planner.solve(&pairs, &options)
        })
    }

    fn id(&self, host: usize) -> u64 {
        self.hosts[host].config.contact.id
    }

    /// As leaders do, it takes a link that was never timed to be in the lower quartile.
    fn cautious_mbps(&self) -> Option<f64> {
        let mut timed: Vec<_> = self.topology.links().filter_map(|(_, mbps)| mbps).collect();
        timed.sort_by(f64::total_cmp);
        timed.get(timed.len() / 4).copied()
    }

    fn solve(&self, pairs: &BTreeSet<(u64, u64)>, options: &Options) -> Option<Vec<Tree>> {
        let plan = match treecast_planner::plan(&self.problem(pairs), options) {
            Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => *best,
            other => other.ok()?,
        };
        let by_host = |parents: &[Option<usize>]| {
            let mut tree = vec![None; self.hosts.len()];
            for (&host, parent) in self.planned.iter().zip(parents) {
                tree[host] = parent.map(|parent| self.planned[parent]);
            }
            tree
        };
        Some(plan.trees.iter().map(|tree| by_host(&tree.parents)).collect())
    }

    /// `pairs` are the possible edges, by their hosts' identities.
    fn problem(&self, pairs: &BTreeSet<(u64, u64)>) -> Problem {
        let places: BTreeMap<_, _> = self.planned.iter().map(|&host| self.id(host)).zip(0..).collect();
        let cautious_mbps = self.cautious_mbps();
        let worst_ms = self.topology.ways().map(|(_, way)| way.delay_ms).fold(1.0, f64::max);
        // Link `i` stands for the caps of host `i`.
        let caps = |&host: &usize| {
            let config = &self.hosts[host].config;
            Link { mbps: config.upload_mbps, max_copies: Some(config.max_children), ..Link::default() }
        };
        let mut links: Vec<_> = self.planned.iter().map(caps).collect();
        let mut link_numbers = BTreeMap::new();
        let mut paths = Vec::new();
        for &(parent, child) in pairs {
            let (Some(&from), Some(&to)) = (places.get(&parent), places.get(&child)) else { continue };
            let config = &self.hosts[number_of(parent)].config;
            if !config.relay || !config.contact.dialable() {
                continue;
            }
            let likely = || Way { links: self.topology.likely_links(parent, child), delay_ms: worst_ms };
            let way = self.topology.way(parent, child).cloned().unwrap_or_else(likely);
            let crossed = way.links.iter().map(|&key| {
                *link_numbers.entry(key).or_insert_with(|| {
                    links.push(Link { mbps: self.topology.mbps(key).or(cautious_mbps), ..Link::default() });
                    links.len() - 1
                })
            });
            paths.push(Path { from, to, delay_ms: way.delay_ms, penalty: 0.0, links: crossed.chain([from]).collect() });
        }
        Problem { hosts: self.planned.len(), source: places[&self.id(self.source)], links, paths }
    }
}
