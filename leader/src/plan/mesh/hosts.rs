//! A file's edges inside one cluster, which its own leader plans.
//!
//! One host, the *ingress*, fetches from every cluster upstream, so that no chunk enters twice. It is the root of the
//! cluster's mix. Each cluster downstream fetches from one *egress*, or from several if none has the uplink.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::mix;
use treecast_underlay::infer::LinkKey;

use super::{
    egress::{self, Candidate},
    estimates::{Estimates, Observation},
    extras::add_extras,
    graph::{Graph, Kind},
    lags::{Lags, rates_into},
    routers::{Routers, filled_downlinks},
    solve::{Mesh, MeshEdge, Task, planned_rates},
};
use crate::{
    model::{ClusterEdge, ClusterId, EdgeReport, HostId, HostRoute, LinkCopies, LinkTraffic, Mbps, Throughput},
    plan::{
        host::{Host, topology_among},
        order::{breadth_first, quantile},
    },
    topology::{Topology, inner_links},
    tuning::{BETTER_INGRESS, EXTRA_ENTRIES, MAX_MESH_FAN_OUT, MESH_HEADROOM, RELIEF_BELOW},
};

/// What a plan is asked to do. A change calls for a new plan at once.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostMeshBrief {
    pub hosts: Vec<Host>,
    /// What is reserved for live streams on their uplinks.
    pub live_rates: BTreeMap<HostId, Mbps>,
    /// If the source is one of them.
    pub source: Option<HostId>,
    /// If only this host may carry data between clusters.
    pub border: Option<HostId>,
    pub downstream: Vec<ClusterEdge>,
    pub transit: Vec<LinkTraffic>,
    /// The rate between clusters, if it is known.
    pub outer_mbps: Option<f64>,
    pub max_trees: Option<u32>,
}

#[derive(Debug)]
pub struct HostMeshJob {
    pub now: Duration,
    pub brief: HostMeshBrief,
    /// The host whose routes to other clusters are known.
    pub gateway: Option<HostId>,
    pub routes: Vec<HostRoute>,
    pub reports: Vec<EdgeReport>,
    /// The plan in force, with what the transfer has shown so far.
    pub previous: HostMesh,
}

#[derive(Clone, Debug, Default)]
pub struct HostMesh {
    pub edges: Vec<MeshEdge<HostId>>,
    /// Otherwise the edges' rates rest on links that were only assumed.
    pub has_rates: bool,
    /// The hosts that fetch from other clusters: the root, or every host if none may relay.
    pub ingresses: Vec<HostId>,
    pub egresses: BTreeMap<ClusterId, Vec<HostId>>,
    /// The ingress's downlink, if a probe has filled it.
    pub download_mbps: Option<f64>,
    /// The hosts fit to stand in for a parent: the root, and then the others down the heaviest tree.
    pub standbys: Vec<HostId>,
    /// Edges that are used only while their parent is well ahead.
    pub spare_edges: Vec<MeshEdge<HostId>>,
    /// The hosts that also listen to a spare parent in another cluster, as their own may not keep up.
    pub relieved: BTreeSet<HostId>,
    /// The hosts that listen to every cluster upstream: those that fall behind the ingress, and the slow ones that are
    /// fed from behind another router, since the narrow link may lie between them and the rest of the cluster.
    pub stranded: BTreeSet<HostId>,
    /// The uplinks that are known.
    pub uplinks_mbps: BTreeMap<HostId, f64>,
    /// The copies that the mesh puts on links between the cluster's routers.
    pub own_copies: Vec<LinkCopies>,
    /// `None` if no bandwidth is known, or the cluster is not what limits the file.
    pub throughput: Option<Throughput>,
    estimates: Estimates,
    lags: Lags<HostId>,
    fingerprint: u64,
    brief: HostMeshBrief,
}

impl HostMeshJob {
    pub fn run(self) -> HostMesh {
        let hosts = &self.brief.hosts;
        let topology = topology_among(hosts, &self.routes);
        let Some(first_root) = self.first_root() else {
            return HostMesh { ingresses: hosts.iter().map(|host| host.id).collect(), ..HostMesh::default() };
        };
        let mut graph = self.graph(&topology, first_root);
        let mut estimates = self.previous.estimates.clone();
        estimates.learn(self.now, &graph.links, &self.observations(&graph));
        if let Some(root) = self.better_root(&graph, &estimates) {
            graph = self.graph(&topology, root);
        }
        let mut lags = self.previous.lags.clone();
        lags.retain(&graph.ids);
        let rates_mbps = rates_into(self.reports.iter().map(|report| (report.child, report.mbps)));
        lags.learn(self.now, &rates_mbps, rates_mbps.get(&graph.ids[graph.root]).copied());
        let capacities = estimates.capacities(&graph.links);
        let egresses = self.choose_egresses(&mut graph, &capacities);

        let uplinks_known = estimates.knows_any(Kind::Uplink, &graph.links);
        let task = Task {
            graph: &graph,
            capacities,
            previous: self.previous_edges(&graph),
            max_trees: self.brief.max_trees,
            enough_mbps: self.brief.outer_mbps.filter(|_| uplinks_known).map(|mbps| mbps * MESH_HEADROOM),
            uplinks_known,
        };
        let fingerprint = mix(task.fingerprint(), graph.root as u64);
        let is_same_task = fingerprint == self.previous.fingerprint && self.brief == self.previous.brief;
        if is_same_task && lags.lagging == self.previous.lags.lagging {
            return HostMesh { estimates, lags, ..self.previous };
        }
        let mut mesh = task.solve().unwrap_or_default();
        add_extras(&task, &mut mesh);
        let download_mbps = graph.links[&graph.downlink_key(graph.root)].probed_mbps;
        let plan = self.describe(&graph, &mesh, &lags, uplinks_known);
        let uplink = |node: usize| {
            let key = graph.uplink_key(node);
            Some((graph.ids[node], estimates.known_mbps(key, &graph.links[&key])?.round()))
        };
        let uplinks_mbps = (0..hosts.len()).filter_map(uplink).collect();
        HostMesh { egresses, uplinks_mbps, download_mbps, estimates, lags, fingerprint, brief: self.brief, ..plan }
    }

    fn position(&self, id: HostId) -> Option<usize> {
        self.brief.hosts.iter().position(|host| host.id == id)
    }

    /// The source, or else the ingress so far, or else the gateway. `None` if no host may relay.
    fn first_root(&self) -> Option<usize> {
        let hosts = &self.brief.hosts;
        let fixed = self.brief.source.or(self.brief.border).and_then(|id| self.position(id));
        let preferred = self.previous.ingresses.iter().chain(&self.gateway).filter_map(|&id| self.position(id));
        fixed.or_else(|| preferred.chain(0..hosts.len()).find(|&node| hosts[node].relay))
    }

    /// Another ingress, if the present one may be what holds the cluster back.
    fn better_root(&self, graph: &Graph<HostId>, estimates: &Estimates) -> Option<usize> {
        let known = |key: LinkKey| estimates.known_mbps(key, &graph.links[&key]).unwrap_or(0.0);
        let capacities = estimates.capacities(&graph.links);
        let left = |key: LinkKey| known(key) - graph.links[&key].transit_mbps;
        let merit = |node: usize| capacities[&graph.downlink_key(node)].min(left(graph.uplink_key(node)).max(0.0));
        let best =
            (0..graph.ids.len()).filter(|&node| graph.relays[node]).max_by(|&a, &b| merit(a).total_cmp(&merit(b)))?;
        let present = merit(graph.root);
        let is_fixed = self.brief.source.or(self.brief.border).is_some();
        let is_fast_enough = self.brief.outer_mbps.is_some_and(|mbps| present >= mbps * BETTER_INGRESS);
        (!is_fixed && !is_fast_enough && merit(best) > present * BETTER_INGRESS).then_some(best)
    }

    fn graph<'a>(&self, topology: &'a Topology, root: usize) -> Graph<'a, HostId> {
        let hosts = &self.brief.hosts;
        let relays = hosts.iter().enumerate().map(|(node, host)| host.relay || node == root).collect();
        let mut graph = Graph::new(topology, hosts.iter().map(|host| host.id).collect(), root, relays);
        let routers = Routers::new(topology, &self.routes);
        for (from, to) in (0..hosts.len()).flat_map(|from| (0..hosts.len()).map(move |to| (from, to))) {
            if let Some(crossing) = routers.between(hosts[from].id, hosts[to].id) {
                graph.add_way(from, to, crossing.delay_ms, crossing.routers, &crossing.links);
            }
        }
        let usual_ms = quantile(graph.ways.values().map(|way| way.delay_ms), 0.9).unwrap_or(1.0);
        let back_ms = |from: usize, to: usize| routers.between(hosts[to].id, hosts[from].id).map(|back| back.delay_ms);
        let apart_ms = |from: usize, to: usize| back_ms(from, to).unwrap_or(2.0 * usual_ms);
        graph.add_untraced_ways(&self.previous_edges(&graph), apart_ms);

        let filled = filled_downlinks(topology, &self.routes);
        for (node, host) in hosts.iter().enumerate() {
            let downlink = graph.downlink(node);
            downlink.probed_mbps = downlink.probed_mbps.filter(|_| filled.contains(&host.id));
            let uplink = graph.uplink(node);
            uplink.cap_mbps = host.upload_cap.map(|cap| cap.0);
            uplink.max_copies = Some(host.max_children.min(MAX_MESH_FAN_OUT));
            let live_mbps = self.brief.live_rates.get(&host.id).map_or(0.0, |rate| rate.0);
            uplink.transit_mbps = live_mbps;
            uplink.background_mbps = live_mbps;
        }
        for transit in &self.brief.transit {
            if let Some(link) = graph.links.get_mut(&transit.link) {
                link.transit_mbps = transit.mbps.into();
                link.background_mbps = transit.mbps.into();
            }
        }
        for downstream in &self.brief.downstream {
            let Some(egresses) = self.previous.egresses.get(&downstream.cluster) else { continue };
            for node in egresses.iter().filter_map(|&id| self.position(id)) {
                graph.uplink(node).background_mbps += f64::from(downstream.mbps) / egresses.len() as f64;
            }
        }
        graph
    }

    fn previous_edges(&self, graph: &Graph<HostId>) -> BTreeSet<(usize, usize)> {
        graph.nodes_of(self.previous.edges.iter().map(|edge| (edge.parent, edge.child)))
    }

    fn observations(&self, graph: &Graph<HostId>) -> Vec<Observation> {
        let index = graph.index();
        let planned = planned_rates(&self.previous.edges);
        let observe = |report: &EdgeReport| {
            let to = *index.get(&report.child)?;
            let (links, saturated) = match report.parent.and_then(|parent| index.get(&parent)) {
                Some(&from) => (graph.ways.get(&(from, to))?.links.clone(), report.saturated),
                // Of an edge from outside, only the last link is this cluster's, and it is seldom the full one.
                None => (vec![graph.downlink_key(to)], false),
            };
            let planned_mbps =
                report.parent.and_then(|parent| planned.get(&(parent, report.child))).copied().unwrap_or(0.0);
            Some(Observation {
                links,
                planned_mbps,
                mbps: report.mbps.into(),
                busy_mbps: report.busy_mbps.into(),
                saturated,
            })
        };
        self.reports.iter().filter_map(observe).collect()
    }

    /// Gives each cluster downstream its egresses, and takes what they send from their uplinks in the graph.
    fn choose_egresses(
        &self,
        graph: &mut Graph<HostId>,
        capacities: &BTreeMap<LinkKey, f64>,
    ) -> BTreeMap<ClusterId, Vec<HostId>> {
        let HostMeshBrief { hosts, border, outer_mbps, downstream, .. } = &self.brief;
        let may_send = |&node: &usize| graph.relays[node] && border.is_none_or(|id| id == hosts[node].id);
        let nodes: Vec<_> = (0..hosts.len()).filter(may_send).collect();
        // The root sends at least one copy into the cluster.
        let own_copies = |node: usize| u32::from(node == graph.root && hosts.len() > 1);
        let left = |key: LinkKey| capacities[&key] - graph.links[&key].transit_mbps;
        let candidate = |&node: &usize| Candidate {
            id: hosts[node].id,
            spare_mbps: left(graph.uplink_key(node)) - f64::from(own_copies(node)) * outer_mbps.unwrap_or(0.0),
            places: hosts[node].max_children.saturating_sub(own_copies(node)),
            is_root: node == graph.root,
            is_gateway: Some(hosts[node].id) == self.gateway,
            sent_mbps: 0.0,
        };
        let mut candidates: Vec<_> = nodes.iter().map(candidate).collect();
        let own_copies: Vec<_> = nodes.iter().map(|&node| own_copies(node)).collect();
        let egresses = egress::choose(&mut candidates, downstream, &self.previous.egresses);
        for ((node, candidate), own_copies) in nodes.into_iter().zip(candidates).zip(own_copies) {
            let uplink = graph.uplink(node);
            uplink.transit_mbps += candidate.sent_mbps;
            uplink.max_copies = Some((candidate.places + own_copies).min(MAX_MESH_FAN_OUT));
        }
        egresses
    }

    fn describe(&self, graph: &Graph<HostId>, mesh: &Mesh, lags: &Lags<HostId>, uplinks_known: bool) -> HostMesh {
        let below_root = if mesh.parents.is_empty() { Vec::new() } else { breadth_first(&mesh.parents, graph.root) };
        let fast: Vec<_> = below_root.iter().map(|edge| edge.child).filter(|node| !mesh.slow.contains(node)).collect();
        let standbys = [graph.root].into_iter().chain(fast.iter().copied().filter(|&node| graph.relays[node]));
        let copies = |link: LinkKey| {
            let copies = (mesh.link_mbps.get(&link)? / mesh.mbps).round() as u32;
            (copies > 0).then_some(LinkCopies { link, copies })
        };
        let mut plan = HostMesh {
            edges: self.at_outer_rate(mesh.named_edges(graph), mesh.mbps),
            spare_edges: mesh.named_spares(graph),
            has_rates: uplinks_known,
            ingresses: Vec::from_iter(self.brief.source.is_none().then_some(graph.ids[graph.root])),
            standbys: standbys.map(|node| graph.ids[node]).collect(),
            own_copies: inner_links(&self.routes).into_iter().filter_map(copies).collect(),
            ..HostMesh::default()
        };
        if uplinks_known && mesh.bottleneck.is_some() {
            let names: Vec<_> = self.brief.hosts.iter().map(|host| host.name.clone()).collect();
            plan.throughput = Throughput::new(mesh.mbps, mesh.describe_bottleneck(graph, &names));
        }
        if self.brief.border.is_none() && self.brief.max_trees.is_none() {
            plan.relieved = self.relieved(graph, mesh, &plan);
            let from_afar = mesh.edges.keys().filter(|edge| graph.ways[edge].routers > 1);
            plan.stranded = from_afar.filter(|(_, to)| mesh.slow.contains(to)).map(|&(_, to)| graph.ids[to]).collect();
            let has_room = |&&host: &&HostId| self.position(host).is_some_and(|node| !mesh.narrow.contains(&node));
            plan.stranded.extend(lags.lagging.iter().filter(has_room));
        }
        plan
    }

    /// Takes the headroom out of the edges' rates. A child is never held below its edge's rate, so on a full uplink
    /// the headroom would go to children in this cluster, at the cost of whole clusters downstream.
    fn at_outer_rate(&self, edges: Vec<MeshEdge<HostId>>, inner_mbps: f64) -> Vec<MeshEdge<HostId>> {
        let share = self.brief.outer_mbps.map_or(1.0, |outer_mbps| (outer_mbps / inner_mbps).min(1.0));
        edges.into_iter().map(|edge| MeshEdge { mbps: edge.mbps * share, ..edge }).collect()
    }

    /// The hosts that also listen to another cluster.
    fn relieved(&self, graph: &Graph<HostId>, mesh: &Mesh, plan: &HostMesh) -> BTreeSet<HostId> {
        let rates = plan.throughput.as_ref().zip(self.brief.outer_mbps);
        let falls_short = rates.is_some_and(|(inner, outer_mbps)| inner.rate.0 < outer_mbps * RELIEF_BELOW);
        // Other clusters' edges cross the links between this one's routers too, and no leader sees all of them.
        let shares_links = plan.spare_edges.iter().any(|edge| edge.routers > 1);
        if !falls_short && !shares_links {
            return BTreeSet::new();
        }
        let mut hosts: Vec<_> = (0..graph.ids.len()).filter(|node| !mesh.narrow.contains(node)).collect();
        if !falls_short {
            // A few are enough to bring chunks in by other ways, and many would crowd those ways.
            hosts.sort_by_key(|&node| (node != graph.root, mesh.children(node) == 0, graph.ids[node]));
            hosts.truncate(EXTRA_ENTRIES + 1);
        }
        hosts.into_iter().map(|node| graph.ids[node]).collect()
    }
}
