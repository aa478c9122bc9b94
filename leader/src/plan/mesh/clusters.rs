//! A file's edges between clusters, which the leader of the source's cluster plans.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_underlay::infer::LinkKey;

use super::{
    estimates::Observation,
    extras::{add_extras, add_spares, try_root_uplink},
    graph::{Graph, Kind},
    lags::{Lags, rates_into},
    solve::{Mesh, Task, planned_rates},
};
use crate::{
    model::{ClusterId, ClusterReport, Inflow, LinkTraffic, Throughput},
    plan::{
        inter_cluster::{ClusterMesh, ClusterNode, InterClusterPlan, topology_between, tree_edges},
        order::quantile,
    },
    topology::Topology,
    tuning::{MAX_MESH_DOWNSTREAM, OTHER_WAYS_IN, PROBES_AGREE},
};

/// The routers on a way between two sites that one link joins.
const NEIGHBOUR_ROUTERS: usize = 2;

#[derive(Debug)]
pub struct ClusterMeshJob {
    pub now: Duration,
    /// The source's cluster comes first.
    pub clusters: Vec<ClusterNode>,
    pub max_trees: Option<u32>,
    /// The plan in force, with what the transfer has shown so far.
    pub previous: InterClusterPlan,
}

impl ClusterMeshJob {
    pub fn run(mut self) -> InterClusterPlan {
        let topology = topology_between(&self.clusters);
        let mut graph = self.traced_graph(&topology);
        let previous = graph.nodes_of(self.previous.mesh.edges.iter().map(|edge| (edge.parent, edge.child)));
        let lags = self.lags(&graph.ids);
        let other_ways_in = self.other_ways_in(&graph, &lags);
        graph.add_untraced_ways(&(&previous | &other_ways_in), |from, to| {
            self.clusters[from].delay_ms_to(&self.clusters[to])
        });
        self.add_own_links(&mut graph);
        self.mark_filled_borders(&topology, &mut graph);

        let mut estimates = std::mem::take(&mut self.previous.mesh.estimates);
        estimates.learn(self.now, &graph.links, &self.observations(&graph));
        let uplinks_known = estimates.knows_any(Kind::Uplink, &graph.links);
        let routers_known = estimates.knows_any(Kind::Router, &graph.links);
        let capacities = estimates.capacities(&graph.links);
        let task =
            Task { graph: &graph, capacities, previous, max_trees: self.max_trees, enough_mbps: None, uplinks_known };
        let fingerprint = Some(task.fingerprint());
        if fingerprint == self.previous.mesh.fingerprint && lags.lagging == self.previous.mesh.lags.lagging {
            self.previous.mesh.estimates = estimates;
            self.previous.mesh.lags = lags;
            return self.previous;
        }
        let Some(mut mesh) = task.solve().filter(|_| self.clusters.len() > 1) else {
            return InterClusterPlan::of_trees(vec![Vec::new()]);
        };
        add_extras(&task, &mut mesh);
        add_spares(&task, &mut mesh, &other_ways_in);
        // A source that is alone was probed only against other clusters, so equal trunks pass for a full uplink.
        if self.clusters[0].report.capacity.own_children == 0 && !estimates.was_found_full(graph.uplink_key(0)) {
            try_root_uplink(&task, &mut mesh);
        }

        let mut plan = InterClusterPlan::of_trees(vec![tree_edges(&self.clusters, &mesh.parents)]);
        plan.mesh =
            ClusterMesh { edges: mesh.named_edges(&graph), estimates, lags, fingerprint, ..ClusterMesh::default() };
        if routers_known {
            let names: Vec<_> = self.clusters.iter().map(ClusterNode::name).collect();
            plan.throughput = Throughput::new(mesh.mbps, mesh.describe_bottleneck(&graph, &names));
            plan.mesh.spare_edges = mesh.named_spares(&graph);
            plan.mesh.transit = self.transit(&mesh);
        }
        plan
    }

    /// Each cluster's report, with its node.
    fn reports(&self) -> impl Iterator<Item = (usize, &ClusterReport)> {
        self.clusters.iter().map(|cluster| &cluster.report).enumerate()
    }

    fn lags(&self, clusters: &[ClusterId]) -> Lags<ClusterId> {
        let inflows = self
            .reports()
            .flat_map(|(_, report)| report.capacity.inflows.iter().map(|inflow| (report.cluster, inflow.mbps)));
        let rates_mbps = rates_into(inflows);
        let mut lags = self.previous.mesh.lags.clone();
        lags.retain(clusters);
        lags.learn(self.now, &rates_mbps, quantile(rates_mbps.values().copied(), 0.5));
        lags
    }

    /// Edges for the clusters that lag, as parent and child. The ways in that others have traced may all share one
    /// narrow link. But routes are mostly the same both ways, so each link by which a cluster's own traces leave its
    /// router is a way in, from the cluster that such a trace leads to.
    fn other_ways_in(&self, graph: &Graph<ClusterId>, lags: &Lags<ClusterId>) -> BTreeSet<(usize, usize)> {
        let index = graph.index();
        let mut edges = BTreeSet::new();
        for (child, report) in self.reports().filter(|(_, report)| lags.lagging.contains(&report.cluster)) {
            let routes = report.capacity.routes.iter().filter(|route| !lags.lagging.contains(&route.cluster));
            let mut ways_out: Vec<_> = routes
                .filter_map(|route| Some((route.measured.trace()?, *index.get(&route.cluster)?)))
                .filter(|&(_, parent)| graph.relays[parent] && parent != graph.root)
                .collect();
            ways_out.sort_by_key(|(trace, _)| trace.routers.len());
            let mut second_routers = Vec::new();
            for (trace, parent) in ways_out {
                let second_router = trace.routers.get(1).map(|router| router.address);
                if !second_routers.contains(&second_router) && second_routers.len() < OTHER_WAYS_IN {
                    second_routers.push(second_router);
                    edges.insert((parent, child));
                }
            }
        }
        edges
    }

    fn traced_graph<'a>(&self, topology: &'a Topology) -> Graph<'a, ClusterId> {
        let ids = self.clusters.iter().map(ClusterNode::id).collect();
        let relays = self.reports().map(|(node, report)| node == 0 || report.spare_children > 0).collect();
        let mut graph = Graph::new(topology, ids, 0, relays);
        let index = graph.index();
        for (from, report) in self.reports() {
            for route in &report.capacity.routes {
                if let Some(&to) = index.get(&route.cluster)
                    && let Some(trace) = route.measured.trace()
                    && let Some(way) = topology.way(report.cluster, route.cluster)
                {
                    graph.add_way(from, to, way.delay_ms, trace.routers.len() as u32, &way.links);
                }
            }
        }
        graph
    }

    /// Each cluster's way in and out, and what its own edges put on its links.
    fn add_own_links(&self, graph: &mut Graph<ClusterId>) {
        for (node, ClusterReport { spare_children, capacity, .. }) in self.reports() {
            let own_mbps = capacity.own_traffic.map_or(0.0, |rate| rate.0);
            let uplink = graph.uplink(node);
            uplink.probed_mbps = capacity.upload.map(|rate| rate.0);
            uplink.max_copies = Some((*spare_children).clamp(1, MAX_MESH_DOWNSTREAM));
            uplink.own_copies = capacity.own_children;
            uplink.background_mbps = own_mbps;
            graph.downlink(node).probed_mbps = capacity.download.map(|rate| rate.0);
            for own in &capacity.own_copies {
                if let Some(link) = graph.links.get_mut(&own.link) {
                    let copies = own.copies.min(capacity.own_children);
                    link.own_copies += copies;
                    link.background_mbps += own_mbps * f64::from(copies) / f64::from(capacity.own_children.max(1));
                }
            }
        }
    }

    /// A site with silent routers may have several ways out, or in. It is taken to have one if no other site is its
    /// router's neighbour, and its two fastest probes agree: those were most likely held back by the same link.
    fn mark_filled_borders(&self, topology: &Topology, graph: &mut Graph<ClusterId>) {
        let mut rates: BTreeMap<LinkKey, Vec<f64>> = BTreeMap::new();
        let mut to_neighbours = BTreeSet::new();
        for (_, report) in self.reports() {
            for route in &report.capacity.routes {
                let Some(way) = topology.way(report.cluster, route.cluster) else { continue };
                let is_direct = route.measured.trace().is_none_or(|trace| trace.routers.len() <= NEIGHBOUR_ROUTERS);
                let is_border = |key: &&LinkKey| graph.links.get(key).is_some_and(|link| link.kind == Kind::Border);
                for &key in way.links.iter().filter(is_border) {
                    rates.entry(key).or_default().extend(route.measured.rate().map(|rate| rate.0));
                    to_neighbours.extend(is_direct.then_some(key));
                }
            }
        }
        for (key, mut rates) in rates {
            rates.sort_by(|a, b| b.total_cmp(a));
            let agree = matches!(rates[..], [fastest, next, ..] if next >= fastest * PROBES_AGREE);
            graph.link(key).is_filled = agree && !to_neighbours.contains(&key);
        }
    }

    fn observations(&self, graph: &Graph<ClusterId>) -> Vec<Observation> {
        let index = graph.index();
        let planned = planned_rates(&self.previous.mesh.edges);
        let observe = |(to, inflow): (usize, &Inflow)| {
            let from = *index.get(&inflow.upstream)?;
            Some(Observation {
                links: graph.ways.get(&(from, to))?.links.clone(),
                planned_mbps: planned.get(&(inflow.upstream, graph.ids[to])).copied().unwrap_or(0.0),
                mbps: inflow.mbps.into(),
                busy_mbps: inflow.busy_mbps.into(),
                saturated: inflow.saturated,
            })
        };
        let inflows =
            self.reports().flat_map(|(to, report)| report.capacity.inflows.iter().map(move |inflow| (to, inflow)));
        inflows.filter_map(observe).collect()
    }

    /// What the mesh puts on each cluster's inner links.
    fn transit(&self, mesh: &Mesh) -> BTreeMap<ClusterId, Vec<LinkTraffic>> {
        let traffic = |&link: &LinkKey| {
            let mbps = mesh.link_mbps.get(&link).filter(|&&mbps| mbps > 0.0)?;
            Some(LinkTraffic { link, mbps: *mbps as f32 })
        };
        let on_links_of = |report: &ClusterReport| report.capacity.inner_links.iter().filter_map(traffic).collect();
        self.reports().map(|(_, report)| (report.cluster, on_links_of(report))).collect()
    }
}
