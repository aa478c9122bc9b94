//! A file's edges between clusters, which the leader of the source's cluster plans.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{ClusterId, Edge, Traffic};
use treecast_underlay::infer::{Atlas, coordinates::distance};

use super::{
    estimates::Observation,
    extras::add_extras,
    graph::{Graph, Kind},
    solve::{Mesh, Task, planned_rates},
};
use crate::plan::{
    draft::breadth_first,
    spine::{Spine, Stop},
};

/// A cluster with many hosts can feed more clusters in a mix than in one tree, as its loss costs each only one edge.
const MAX_DOWNSTREAM: u32 = 16;

#[derive(Debug)]
pub struct ClusterMeshJob {
    pub now: Duration,
    /// The source's cluster comes first.
    pub stops: Vec<Stop>,
    pub max_trees: Option<u32>,
    /// The plan in force, with what the transfer has shown so far.
    pub previous: Spine,
}

impl ClusterMeshJob {
    pub fn run(self) -> Spine {
        let mut atlas = Atlas::default();
        for offer in self.stops.iter().map(|stop| &stop.offer) {
            offer.routes.iter().for_each(|route| atlas.add_clusters(offer.cluster, route));
        }
        let (graph, previous) = self.graph(&atlas);
        let mut estimates = self.previous.estimates.clone();
        estimates.learn(self.now, &graph.links, &self.observations(&graph));
        let known = |kind: Kind| {
            let mut links = graph.links.iter().filter(|(_, link)| link.kind == kind);
            links.any(|(&key, link)| estimates.known_mbps(key, link).is_some())
        };
        let (uplinks_known, routers_known) = (known(Kind::Uplink), known(Kind::Router));
        let capacities = estimates.capacities(&graph.links);
        let task =
            Task { graph: &graph, capacities, previous, max_trees: self.max_trees, enough_mbps: None, uplinks_known };
        let fingerprint = task.fingerprint();
        if fingerprint == self.previous.fingerprint {
            return Spine { estimates, ..self.previous };
        }
        let Some(mut mesh) = task.solve().filter(|_| self.stops.len() > 1) else {
            return Spine { lanes: vec![Vec::new()], ..Spine::default() };
        };
        add_extras(&task, &mut mesh);

        let edge = |(child, parent): (usize, usize)| Edge { child: graph.ids[child], parent: graph.ids[parent] };
        let mut spine = Spine {
            lanes: vec![breadth_first(&mesh.parents, 0).into_iter().map(edge).collect()],
            edges: mesh.named_edges(&graph),
            estimates,
            fingerprint,
            ..Spine::default()
        };
        if routers_known {
            let names: Vec<_> = self.stops.iter().map(|stop| stop.name.as_str()).collect();
            spine.mbps = mesh.mbps;
            spine.spare_edges = mesh.named_spares(&graph);
            spine.bottleneck = mesh.describe_bottleneck(&graph, &names);
            spine.transit = self.transit(&mesh);
        }
        spine
    }

    /// The graph, and the edges in use by node.
    fn graph<'a>(&self, atlas: &'a Atlas) -> (Graph<'a>, BTreeSet<(usize, usize)>) {
        let offers = || self.stops.iter().map(|stop| &stop.offer).enumerate();
        let ids = offers().map(|(_, offer)| offer.cluster).collect();
        let relays = offers().map(|(node, offer)| node == 0 || offer.spare_children > 0).collect();
        let mut graph = Graph::new(atlas, ids, 0, relays);
        let index = graph.index();
        for (from, offer) in offers() {
            for route in &offer.routes {
                let traced = route.trace.as_ref().zip(atlas.way(offer.cluster, route.to_cluster));
                if let Some((&to, (trace, way))) = index.get(&route.to_cluster).zip(traced) {
                    graph.add_way(from, to, way.delay_ms, trace.routers.len() as u32, &way.links);
                }
            }
        }

        let in_use = self.previous.edges.iter();
        let previous: BTreeSet<_> =
            in_use.filter_map(|edge| Some((*index.get(&edge.parent)?, *index.get(&edge.child)?))).collect();
        let apart_ms =
            |from: usize, to: usize| f64::from(distance(&self.stops[from].point, &self.stops[to].point)) / 2.0;
        graph.add_untraced_ways(&previous, apart_ms);

        let rate = |mbps: f64| (mbps > 0.0 && mbps.is_finite()).then_some(mbps);
        for (node, offer) in offers() {
            let own_mbps = rate(offer.own_mbps.into()).unwrap_or(0.0);
            let own_copies = offer.own_children.min(1 << 20);
            let uplink = graph.uplink(node);
            uplink.probed_mbps = rate(offer.upload_mbps);
            uplink.max_copies = Some(offer.spare_children.clamp(1, MAX_DOWNSTREAM));
            uplink.own_copies = own_copies;
            uplink.background_mbps = own_mbps;
            graph.downlink(node).probed_mbps = rate(offer.download_mbps);
            for load in &offer.own_copies {
                if let Some(link) = graph.links.get_mut(&load.link) {
                    let copies = load.copies.min(own_copies);
                    link.own_copies += copies;
                    link.background_mbps += own_mbps * f64::from(copies) / f64::from(own_copies.max(1));
                }
            }
        }
        (graph, previous)
    }

    fn observations(&self, graph: &Graph) -> Vec<Observation> {
        let index = graph.index();
        let inflows =
            self.stops.iter().enumerate().flat_map(|(to, stop)| stop.offer.inflows.iter().map(move |flow| (to, flow)));
        let planned = planned_rates(&self.previous.edges);
        let observe = |(to, flow): (usize, &Traffic)| {
            let planned_mbps = planned.get(&(flow.id, graph.ids[to])).copied().unwrap_or(0.0);
            let links = graph.ways.get(&(*index.get(&flow.id)?, to))?.links.clone();
            Some(Observation {
                planned_mbps,
                links,
                mbps: flow.mbps.into(),
                busy_mbps: flow.busy_mbps.into(),
                saturated: flow.saturated,
            })
        };
        inflows.filter_map(observe).collect()
    }

    /// What the mesh puts on each cluster's inner links.
    fn transit(&self, mesh: &Mesh) -> BTreeMap<ClusterId, Vec<Traffic>> {
        let traffic = |key: &u64| {
            let mbps = mesh.link_mbps.get(key).filter(|&&mbps| mbps > 0.0)?;
            Some(Traffic { id: *key, mbps: *mbps as f32, ..Traffic::default() })
        };
        self.stops
            .iter()
            .map(|stop| (stop.offer.cluster, stop.offer.inner.iter().filter_map(traffic).collect()))
            .collect()
    }
}
