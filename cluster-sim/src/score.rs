//! Measuring a run on the true network, beside what one central planner would make of the same measurements.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use treecast_member::lane_rate;
use treecast_planner::{Goal, Link, Options, Path, PlanError, Problem};
use treecast_underlay::infer::{self, Atlas};

use crate::{ClusterShape, Micros, Outcome, Sample, host::number_of, seconds, world::World};

/// Each lane's parents, by host.
type Trees = Vec<Vec<Option<usize>>>;

/// An edge in use, and the share of the stream that its child gets by it.
#[derive(Clone, Copy)]
struct Edge {
    parent: usize,
    child: usize,
    share: f64,
}

impl World<'_> {
    /// The trees that carry data now, and for a file all its edges. A file's one tree has the busiest that make one.
    fn trees(&mut self) -> (Trees, Option<Vec<Edge>>) {
        let announcement = &self.sender.announcement;
        let mut trees = vec![vec![None; self.hosts.len()]; announcement.lanes as usize];
        let mut edges = Vec::new();
        for host in (0..self.hosts.len()).filter(|&host| self.hosts[host].is_running()) {
            let Some(vitals) = self.vitals(host) else { continue };
            self.checks.on_buffers(self.now, &self.hosts[host].config, &vitals);
            vitals.cluster.into_iter().for_each(|cluster| self.checks.on_cluster_alive(self.now, cluster));
            let flows = vitals.flows.iter().filter(|flow| flow.session == announcement.session);
            let received: u64 = flows.clone().map(|flow| flow.received_bytes).sum();
            for (flow, parent) in flows.filter_map(|flow| Some((flow, number_of(flow.parent?)))) {
                if announcement.live {
                    trees[flow.lane as usize][host] = Some(parent);
                } else if flow.received_bytes > 0 && parent < self.hosts.len() {
                    edges.push(Edge { parent, child: host, share: flow.received_bytes as f64 / received as f64 });
                }
            }
        }
        if announcement.live { (trees, None) } else { (vec![self.busiest_tree(&edges)], Some(edges)) }
    }

    fn busiest_tree(&self, edges: &[Edge]) -> Vec<Option<usize>> {
        let mut below = vec![Vec::new(); self.hosts.len()];
        edges.iter().for_each(|edge| below[edge.parent].push((edge.share.to_bits(), edge.child, edge.parent)));
        let mut parents = vec![None; self.hosts.len()];
        let mut open = BinaryHeap::from(std::mem::take(&mut below[self.source]));
        while let Some((_, child, parent)) = open.pop() {
            if parents[child].is_none() && child != self.source {
                parents[child] = Some(parent);
                open.extend(std::mem::take(&mut below[child]));
            }
        }
        parents
    }

    /// Checks the trees, and measures them.
    pub fn sample(&mut self, control_bytes: u64) -> Sample {
        let (trees, mesh) = self.trees();
        self.checks.on_trees(self.now, &trees, |host| self.hosts[host].config.name.clone());
        let control_bytes_per_host_s = control_bytes as f64 / self.hosts.len() as f64;
        Sample { control_bytes_per_host_s, ..self.measure(&trees, mesh) }
    }

    /// The bandwidth is that of `mesh` if there is one, and all else is of the trees.
    fn measure(&mut self, trees: &Trees, mesh: Option<Vec<Edge>>) -> Sample {
        let mut sample = Sample { at_s: seconds(self.now), ..Sample::default() };
        let (mut stress, mut delays) = (vec![0u32; self.wire.links.len()], Vec::new());
        let mut edges = Vec::new();
        for parents in trees {
            let mut children = vec![Vec::new(); parents.len()];
            parents
                .iter()
                .enumerate()
                .for_each(|(host, parent)| parent.iter().for_each(|&parent| children[parent].push(host)));
            let mut open = vec![(self.source, 0, 0)];
            while let Some((parent, delay, depth)) = open.pop() {
                sample.depth = sample.depth.max(depth);
                for child in std::mem::take(&mut children[parent]) {
                    self.wire.channels(parent, child).for_each(|channel| stress[channel] += 1);
                    let delay = delay + self.wire.path(parent, child).delay;
                    delays.push(delay);
                    edges.push(Edge { parent, child, share: 1.0 });
                    open.push((child, delay, depth + 1));
                }
            }
        }
        let lanes = f64::from(self.sender.announcement.data_lanes());
        sample.bandwidth_mbps = self.bandwidth(&mesh.unwrap_or(edges)).map(|mbps| lanes * mbps);
        sample.max_stress = stress.into_iter().max().unwrap_or(0);
        sample.mean_delay_ms = delays.iter().sum::<Micros>() as f64 / 1e3 / delays.len().max(1) as f64;
        sample
    }

    /// The rate at which the edges' shares would fill the first link or upload cap.
    fn bandwidth(&mut self, edges: &[Edge]) -> Option<f64> {
        let mut crossing = vec![0.0; self.wire.links.len()];
        let mut sent = vec![0.0; self.hosts.len()];
        for edge in edges {
            self.wire.channels(edge.parent, edge.child).for_each(|channel| crossing[channel] += edge.share);
            sent[edge.parent] += edge.share;
        }
        let links = crossing.into_iter().zip(&self.wire.links).map(|(copies, link)| (copies, link.mbps));
        let caps =
            sent.into_iter().zip(&self.hosts).filter_map(|(copies, host)| Some((copies, host.config.upload_mbps?)));
        let used = links.chain(caps).filter(|&(copies, _)| copies > 0.0);
        used.map(|(copies, mbps)| mbps / copies).reduce(f64::min)
    }

    /// Starts counting control traffic, and says when.
    pub fn reset_load(&mut self) -> Micros {
        self.hosts.iter_mut().for_each(|host| host.load = (0, 0));
        self.now
    }

    pub fn score_load(&self, since: Micros) -> Outcome {
        let (span, hosts) = (seconds(self.now - since).max(1e-3), self.hosts.len());
        let leaders = (0..hosts).filter(|&host| self.vitals(host).is_some_and(|vitals| vitals.leading));
        let (bytes, messages) = leaders.map(|host| self.hosts[host].load).max().unwrap_or_default();
        // Each message is in the load of both its ends.
        let total = self.hosts.iter().map(|host| host.load.0).sum::<u64>() / 2;
        Outcome {
            control_bytes_per_host_s: total as f64 / hosts as f64 / span,
            busiest_leader_bytes_s: bytes as f64 / span,
            busiest_leader_messages_s: messages as f64 / span,
            ..Outcome::default()
        }
    }

    pub fn score_streams(&mut self, outcome: &mut Outcome) {
        let (mut got, mut owed, mut done) = (0, 0, Some(0));
        for (number, host) in self.hosts.iter().enumerate().filter(|(_, host)| host.is_running()) {
            let counters = self.vitals(number).unwrap_or_default().counters;
            outcome.parent_changes += counters.parent_changes;
            outcome.repaired_chunks += counters.repaired_chunks;
            outcome.probe_bytes_per_host += counters.probe_bytes as f64 / self.hosts.len() as f64;
            let Some(receiver) = &host.receiver else { continue };
            let from = if self.sender.announcement.live { receiver.owed_from } else { 0 };
            got += receiver.got;
            owed += self.sender.blocks.saturating_sub(from) * self.sender.tracks() as u64;
            outcome.longest_pause_ms = outcome.longest_pause_ms.max(receiver.longest_pause as f64 / 1e3);
            outcome.failed_receivers += usize::from(receiver.failed);
            done = done.zip(receiver.done_at.or(receiver.failed.then_some(0))).map(|(latest, at)| at.max(latest));
        }
        if owed == 0 {
            self.checks.warnings.insert("no receiver was left to be owed anything".into());
        } else if !self.hosts[self.source].is_running() {
            self.checks.warnings.insert("the source stayed down, and only what it sent before is owed".into());
        }
        outcome.delivered_fraction = if owed == 0 { 1.0 } else { got as f64 / owed as f64 };
        outcome.delivery_s = done.zip(self.sender.began).and_then(|(done, began)| done.checked_sub(began)).map(seconds);
    }

    pub fn finish(mut self, mut outcome: Outcome) -> Outcome {
        let (trees, mesh) = self.trees();
        let sample = self.measure(&trees, mesh);
        let central = self.plan_centrally(&trees, false).or_else(|| self.plan_centrally(&trees, true));
        let central = central.and_then(|trees| self.measure(&trees, None).bandwidth_mbps);
        let name = |host: usize| self.hosts[host].config.name.clone();
        let edges = trees[0].iter().enumerate().filter_map(|(host, parent)| Some((name(host), name((*parent)?))));
        outcome.detail.parents = edges.collect();
        let clusters = self.status.take().unwrap_or_default().clusters.into_iter().map(|cluster| ClusterShape {
            leader: cluster.leader,
            supernodes: cluster.supernodes,
            members: cluster.members.into_iter().map(|host| host.name).collect(),
        });
        (outcome.detail.clusters, outcome.detail.timeline) = (clusters.collect(), self.checks.timeline);
        Outcome {
            hosts: self.hosts.len(),
            seed: self.scenario.seed,
            clusters: outcome.detail.clusters.len(),
            simulated_s: seconds(self.now),
            longest_failover_ms: self.checks.longest_failover as f64 / 1e3,
            bandwidth_mbps: sample.bandwidth_mbps,
            central_bandwidth_mbps: central,
            max_stress: sample.max_stress,
            mean_delay_ms: sample.mean_delay_ms,
            depth: sample.depth,
            elections: self.checks.elections,
            events: self.events,
            violations: self.checks.violations,
            warnings: self.checks.warnings.into_iter().collect(),
            trace_hash: format!("{:016x}", self.hash),
            ..outcome
        }
    }

    /// One plan over all the hosts in the final tree, with the leaders' goal, from every route that any leader holds.
    /// If those reach too few, `guess` adds the edges in use that nobody traced, with the links that they must share.
    fn plan_centrally(&self, trees: &Trees, guess: bool) -> Option<Trees> {
        let mut atlas = Atlas::default();
        for route in self.status.iter().flat_map(|status| &status.clusters).flat_map(|cluster| &cluster.routes) {
            atlas.add_hosts(route, (0, 0));
        }
        let hosts: Vec<_> =
            (0..self.hosts.len()).filter(|&host| host == self.source || trees[0][host].is_some()).collect();
        let id = |host: usize| self.hosts[host].config.contact.id;
        let index: BTreeMap<_, _> = hosts.iter().map(|&host| id(host)).zip(0..).collect();
        let in_use =
            trees.iter().flat_map(|parents| hosts.iter().filter_map(|&host| Some((id(parents[host]?), id(host)))));
        let pairs: BTreeSet<_> = atlas.ways().map(|(ends, _)| ends).chain(in_use.filter(|_| guess)).collect();
        // As leaders do, it takes a link that was never timed to be in the lower quartile.
        let mut timed: Vec<_> = atlas.links().filter_map(|(_, mbps)| mbps).collect();
        timed.sort_by(f64::total_cmp);
        let cautious = timed.get(timed.len() / 4).copied();
        let worst_ms = atlas.ways().map(|(_, way)| way.delay_ms).fold(1.0, f64::max);

        let mut problem =
            Problem { hosts: hosts.len(), source: index[&id(self.source)], links: Vec::new(), paths: Vec::new() };
        // Link `i` stands for the caps of host `i`.
        problem.links.extend(hosts.iter().map(|&host| {
            let config = &self.hosts[host].config;
            Link { mbps: config.upload_mbps, max_copies: Some(config.max_children), reserved: 0 }
        }));
        let mut numbers = BTreeMap::new();
        for (from, to) in pairs {
            let config = &self.hosts[number_of(from)].config;
            let Some((&a, &b)) =
                index.get(&from).zip(index.get(&to)).filter(|_| config.relay && config.contact.dialable())
            else {
                continue;
            };
            let likely = || infer::Way { links: atlas.likely_links(from, to), delay_ms: worst_ms };
            let way = atlas.way(from, to).cloned().unwrap_or_else(likely);
            let links = way.links.iter().map(|&key| {
                *numbers.entry(key).or_insert_with(|| {
                    problem.links.push(Link { mbps: atlas.mbps(key).or(cautious), ..Link::default() });
                    problem.links.len() - 1
                })
            });
            let links = links.chain([a]).collect();
            problem.paths.push(Path { from: a, to: b, delay_ms: way.delay_ms, penalty: 0.0, links });
        }
        let rate = lane_rate(&self.sender.announcement).map(|mbps| mbps * trees.len() as f64);
        let goal = cautious.map_or(Goal::Stress, |_| rate.map_or(Goal::Bandwidth, Goal::Rate));
        let plan = match treecast_planner::plan(&problem, &Options { goal, trees: trees.len(), ..Options::default() }) {
            Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => *best,
            other => other.ok()?,
        };
        let spread = |parents: &[Option<usize>]| {
            let mut all = vec![None; self.hosts.len()];
            hosts.iter().zip(parents).for_each(|(&host, parent)| all[host] = parent.map(|parent| hosts[parent]));
            all
        };
        Some(plan.trees.iter().map(|tree| spread(&tree.parents)).collect())
    }
}
