//! A live stream's trees between clusters, which the leader of the source's cluster plans.

use std::collections::{BTreeMap, BTreeSet};

use treecast_planner::{Options, Plan};
use treecast_underlay::infer::{Link, LinkKey, coordinates::distance};

use super::{
    builder::{Cost, Depth, ProblemBuilder, copy_rate},
    inter_cluster::{ClusterNode, InterClusterPlan, topology_between, tree_edges},
    order::quantile,
};
use crate::{
    model::{ClusterId, Edge, LinkCopies, Mbps},
    topology::{Border, Endpoint, Topology},
    tuning::{
        ALL_PAIRS_CLUSTERS, BLIND_DELAY_MS, CLUSTER_TREE_EFFORT, ENOUGH_WAYS, MEASUREMENT_NOISE, SOURCE_UPLINK_SHARE,
        UNTRACED_DELAY_FACTOR,
    },
};

/// The source's cluster comes first.
const ROOT: usize = 0;

#[derive(Debug)]
pub struct ClusterTreeJob {
    pub clusters: Vec<ClusterNode>,
    pub lanes: usize,
    pub lane_rate: Option<Mbps>,
    pub previous: Vec<Vec<Edge<ClusterId>>>,
    pub depth: Depth,
}

impl ClusterTreeJob {
    pub fn run(self) -> InterClusterPlan {
        let sparing = self.sparing_copies().and_then(|copies| self.plan(Some(copies))).filter(|plan| self.fits(plan));
        let plan = sparing.or_else(|| self.plan(None));
        plan.unwrap_or_else(|| InterClusterPlan::of_trees(vec![Vec::new(); self.lanes]))
    }

    /// The least delay would fill the source's uplink with copies, and whatever else that host sends has no other way
    /// out. This is how many copies of a lane leave room for that; `None` if there is no need to count them.
    fn sparing_copies(&self) -> Option<u32> {
        let capacity = &self.clusters.get(ROOT)?.report.capacity;
        let stream_mbps = self.lane_rate?.0 * self.lanes as f64;
        let copies = (capacity.upload?.0 * SOURCE_UPLINK_SHARE / stream_mbps) as u32;
        let most_needed = capacity.own_children.div_ceil(self.lanes as u32) + self.clusters.len() as u32 - 1;
        (copies < most_needed && copies > capacity.own_children + 1).then_some(copies)
    }

    fn fits(&self, plan: &InterClusterPlan) -> bool {
        let carried = plan.throughput.as_ref().zip(self.lane_rate);
        carried.is_some_and(|(throughput, lane_rate)| throughput.rate.0 >= lane_rate.0 * self.lanes as f64)
    }

    /// `source_copies` caps what the source's cluster sends.
    fn plan(&self, source_copies: Option<u32>) -> Option<InterClusterPlan> {
        if self.clusters.len() < 2 {
            return None;
        }
        let ids: Vec<_> = self.clusters.iter().map(ClusterNode::id).collect();
        let index: BTreeMap<_, _> = ids.iter().copied().zip(0..).collect();
        let topology = topology_between(&self.clusters);
        let previous = self.previous_parents(&index);
        let mut builder = ProblemBuilder::new(&topology, &ids, ROOT, self.starved_ways());
        builder.assume_unprobed_links(self.lane_rate);
        self.add_caps(&mut builder);
        if let Some(copies) = source_copies {
            let cap = builder.link(ids[ROOT].cap_link());
            cap.max_copies = cap.max_copies.min(Some(copies));
        }
        self.add_paths(&mut builder, &topology, self.pairs(&topology, &index, &previous));
        if let Some(lane_rate) = self.lane_rate {
            builder.leave_room_for(self.taken_by_other_streams(&topology), lane_rate, self.lanes as u32);
        }

        let options = Options {
            goal: builder.goal(self.lane_rate.map(|rate| Mbps(copy_rate(rate, &topology).0 * self.lanes as f64))),
            trees: self.lanes,
            slack: MEASUREMENT_NOISE,
            effort: CLUSTER_TREE_EFFORT,
            previous,
            ..Options::default()
        };
        let plan = builder.solve(options, self.depth)?;
        Some(InterClusterPlan {
            reserved: self.reserved(&builder, &plan),
            throughput: builder.throughput(&plan, |node| self.clusters[node].name()),
            ..InterClusterPlan::of_trees(
                plan.trees.iter().map(|tree| tree_edges(&self.clusters, &tree.parents)).collect(),
            )
        })
    }

    fn taken_by_other_streams(&self, topology: &Topology) -> BTreeMap<LinkKey, Mbps> {
        let mut taken: BTreeMap<LinkKey, Mbps> = BTreeMap::new();
        for ClusterNode { report, .. } in &self.clusters {
            taken.extend(report.shared.total.map(|total| (report.cluster.cap_link(), total)));
            for &(downstream, rate) in &report.shared.outflows {
                let traced = topology.way(report.cluster, downstream).map(|way| way.links.clone());
                for link in traced.unwrap_or_else(|| topology.likely_links(report.cluster, downstream)) {
                    taken.entry(link).or_default().0 += rate.0;
                }
            }
        }
        taken
    }

    fn starved_ways(&self) -> BTreeMap<(ClusterId, ClusterId), Mbps> {
        let mut starved = BTreeMap::new();
        for cluster in &self.clusters {
            starved.extend(cluster.report.starved.iter().map(|edge| ((edge.upstream, cluster.id()), edge.rate)));
        }
        starved
    }

    /// For each lane, each cluster's parent so far.
    fn previous_parents(&self, index: &BTreeMap<ClusterId, usize>) -> Vec<Vec<Option<usize>>> {
        let mut lanes = vec![vec![None; self.clusters.len()]; self.previous.len()];
        for (parents, edges) in lanes.iter_mut().zip(&self.previous) {
            for edge in edges {
                if let Some(&child) = index.get(&edge.child).filter(|&&child| child != ROOT) {
                    parents[child] = index.get(&edge.parent).copied();
                }
            }
        }
        lanes
    }

    /// The pairs that may become edges, as parent and child.
    fn pairs(
        &self,
        topology: &Topology,
        index: &BTreeMap<ClusterId, usize>,
        previous: &[Vec<Option<usize>>],
    ) -> BTreeSet<(usize, usize)> {
        let count = self.clusters.len();
        let can_relay = |node: usize| node == ROOT || self.clusters[node].report.spare_children > 0;
        let mut pairs = BTreeSet::new();
        for (node, cluster) in self.clusters.iter().enumerate() {
            pairs.insert((ROOT, node));
            pairs.extend(previous.iter().filter_map(|parents| Some((parents[node]?, node))));
            let traced = cluster.report.capacity.routes.iter().filter(|route| route.measured.trace().is_some());
            for &other in traced.filter_map(|route| index.get(&route.cluster)) {
                pairs.extend([(node, other), (other, node)]);
            }
            if count <= ALL_PAIRS_CLUSTERS || topology.ways_into(cluster.id()) < ENOUGH_WAYS {
                let mut nearest: Vec<_> = (0..count).filter(|&other| other != node && can_relay(other)).collect();
                nearest.sort_by_cached_key(|&other| distance(&self.clusters[other].point, &cluster.point) as u32);
                nearest.truncate(if count <= ALL_PAIRS_CLUSTERS { count } else { ENOUGH_WAYS });
                pairs.extend(nearest.into_iter().map(|other| (other, node)));
            }
        }
        pairs.retain(|&(from, to)| from != to && to != ROOT && can_relay(from));
        pairs
    }

    fn add_caps(&self, builder: &mut ProblemBuilder<ClusterId>) {
        for ClusterNode { report, .. } in &self.clusters {
            let cap = builder.link(report.cluster.cap_link());
            cap.mbps = report.capacity.upload.map(|upload| upload.0);
            cap.reserved = report.capacity.own_children;
            let children = report.capacity.own_children + report.spare_children.max(1);
            cap.max_copies = Some(children.div_ceil(self.lanes as u32));
        }
    }

    fn add_paths(&self, builder: &mut ProblemBuilder<ClusterId>, topology: &Topology, pairs: BTreeSet<(usize, usize)>) {
        let usual_ms = quantile(topology.ways().map(|way| way.delay_ms), 0.5).unwrap_or(BLIND_DELAY_MS);
        let longest = topology.ways().map(|way| way.links.len()).max().unwrap_or(0);
        // An untraced way must not look shorter than a traced one, so it is padded with links that limit nothing.
        let padding: Vec<_> = (0..longest as u64).map(|number| Border.unknown_link_to(Border, number)).collect();
        for &link in &padding {
            builder.link(link).mbps = None;
        }
        for (from, to) in pairs {
            let parent = self.clusters[from].id();
            let child = self.clusters[to].id();
            let mut links = vec![parent.cap_link()];
            let delay_ms = if let Some(way) = topology.way(parent, child) {
                links.extend(&way.links);
                way.delay_ms
            } else {
                links.extend(topology.likely_links(parent, child));
                links.extend([Link::Exit(parent.key()).key(), parent.unknown_link_to(child, 0)]);
                // The cap, and one more than the longest traced way.
                links.extend(padding.iter().take((longest + 2).saturating_sub(links.len())));
                let guess_ms = usual_ms.max(self.clusters[from].delay_ms_to(&self.clusters[to]));
                UNTRACED_DELAY_FACTOR * topology.way(child, parent).map_or(guess_ms, |back| back.delay_ms)
            };
            builder.add_path(from, to, Cost { delay_ms, penalty: 0.0 }, &links);
        }
    }

    /// For each cluster, the copies that pass between other clusters over its inner links.
    fn reserved(&self, builder: &ProblemBuilder<ClusterId>, plan: &Plan) -> BTreeMap<ClusterId, Vec<LinkCopies>> {
        let mut edges: BTreeMap<LinkKey, Vec<[usize; 2]>> = BTreeMap::new();
        for (link, ends) in builder.copies(plan) {
            edges.entry(link).or_default().push(ends);
        }
        let reserved_in = |(node, cluster): (usize, &ClusterNode)| {
            let foreign_copies = |&link: &LinkKey| {
                let copies = edges.get(&link)?.iter().filter(|ends| !ends.contains(&node)).count() as u32;
                (copies > 0).then_some(LinkCopies { link, copies })
            };
            (cluster.id(), cluster.report.capacity.inner_links.iter().filter_map(foreign_copies).collect())
        };
        self.clusters.iter().enumerate().map(reserved_in).collect()
    }
}
