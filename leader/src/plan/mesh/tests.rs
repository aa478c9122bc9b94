//! Stories of whole plans, on small networks that are written out by hand.

use std::time::Duration;

use treecast_proto::{FlowState, Hop, HostId, Ip, Offer, Route, Trace, Traffic};

use super::{ClusterMeshJob, EdgeReport, HostMesh, HostMeshBrief, HostMeshJob, MeshEdge};
use crate::plan::{Host, Spine, Stop};

fn trace(routers: &[u64]) -> Option<Trace> {
    let routers = routers.iter().map(|&low| Hop { address: Some(Ip { high: 0, low }), rtt_us: 0 }).collect();
    Some(Trace { routers, counted: true, rtt_us: 1000 })
}

fn pairs(edges: &[MeshEdge]) -> Vec<(u64, u64)> {
    let mut pairs: Vec<_> = edges.iter().map(|edge| (edge.parent, edge.child)).collect();
    pairs.sort_unstable();
    pairs
}

/// Hosts 1, 2, … behind one router, with these uplinks and downlinks, and every pair timed. Host 1 is the source.
fn one_router(links_mbps: &[(f64, f64)]) -> HostMeshJob {
    let ids = || 1..=links_mbps.len() as HostId;
    let host = |id| Host {
        id,
        name: format!("h{id}"),
        site: 0,
        relay: true,
        weak: false,
        leads: false,
        max_children: 32,
        upload_mbps: 0.0,
    };
    let route = |from: HostId, to: HostId| {
        let mbps = links_mbps[from as usize - 1].0.min(links_mbps[to as usize - 1].1);
        Route { from, to, trace: trace(&[from]), mbps, ..Route::default() }
    };
    HostMeshJob {
        now: Duration::ZERO,
        brief: HostMeshBrief { hosts: ids().map(host).collect(), source: Some(1), ..HostMeshBrief::default() },
        gateway: 1,
        routes: ids().flat_map(|from| ids().filter(move |&to| to != from).map(move |to| route(from, to))).collect(),
        reports: Vec::new(),
        previous: HostMesh::default(),
    }
}

/// Clusters 1, 2 and 3, each pair joined by a link of its own with this bandwidth. Cluster 1 has the source.
fn triangle(mbps: impl Fn(u64, u64) -> f64) -> ClusterMeshJob {
    let stop = |cluster: u64| {
        let route = |to_cluster| Route {
            to_cluster,
            trace: trace(&[cluster, 10 * cluster + to_cluster]),
            mbps: mbps(cluster, to_cluster),
            ..Route::default()
        };
        let routes = (1..=3).filter(|&other| other != cluster).map(route).collect();
        let offer = Offer { cluster, routes, spare_children: 8, upload_mbps: 1000.0, ..Offer::default() };
        Stop { offer, name: cluster.to_string(), point: Default::default() }
    };
    ClusterMeshJob {
        now: Duration::ZERO,
        stops: (1..=3).map(stop).collect(),
        max_trees: None,
        previous: Spine::default(),
    }
}

#[test]
fn parallel_routes_are_all_used_unless_one_tree_is_asked_for() {
    let mix = triangle(|_, _| 10.0).run();
    assert_eq!(pairs(&mix.edges), [(1, 2), (1, 3), (2, 3), (3, 2)]);
    assert!(mix.mbps > 18.0, "{}", mix.mbps);
    let tree = ClusterMeshJob { max_trees: Some(1), ..triangle(|_, _| 10.0) }.run();
    assert_eq!((tree.edges.len(), tree.spare_edges.len(), tree.mbps), (2, 0, 10.0));
}

#[test]
fn an_edge_that_falls_short_is_planned_around() {
    let job =
        || ClusterMeshJob { max_trees: Some(1), ..triangle(|from, to| if (from, to) == (1, 3) { 12.0 } else { 30.0 }) };
    let previous = job().run();
    assert_eq!(pairs(&previous.edges), [(1, 2), (2, 3)]);
    let mut next = ClusterMeshJob { previous, ..job() };
    next.stops[2].offer.inflows = vec![Traffic { id: 2, mbps: 3.0, saturated: true, ..Traffic::default() }];
    assert!(pairs(&next.run().edges).contains(&(1, 3)));
}

#[test]
fn noise_in_what_the_edges_carry_moves_nobody() {
    let links_mbps = [(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)];
    let previous = one_router(&links_mbps).run();
    let report = |edge: &MeshEdge| {
        let mbps = (edge.mbps * if edge.child.is_multiple_of(2) { 0.85 } else { 1.1 }) as f32;
        EdgeReport {
            child: edge.child,
            state: FlowState { parent: edge.parent, mbps, saturated: true, ..FlowState::default() },
        }
    };
    let reports = previous.edges.iter().map(report).collect();
    let next = HostMeshJob { reports, previous: previous.clone(), ..one_router(&links_mbps) }.run();
    assert_eq!(pairs(&next.edges), pairs(&previous.edges));
}

#[test]
fn thin_uplinks_are_all_put_to_work() {
    let mesh = one_router(&[(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)]).run();
    // The five uplinks together carry 50 Mbit/s to four receivers.
    assert!(mesh.mbps > 0.9 * 12.5, "{}", mesh.mbps);
    assert!((1..=5).all(|host| mesh.edges.iter().any(|edge| edge.parent == host)));
}

#[test]
fn a_slow_host_is_a_leaf_and_the_others_keep_their_rate() {
    for slow_mbps in [2.0, 10.0] {
        let mesh = one_router(&[(16.0, 16.0), (16.0, 16.0), (slow_mbps, slow_mbps), (16.0, 16.0), (16.0, 16.0)]).run();
        assert_eq!(mesh.mbps, 16.0);
        assert!(mesh.edges.iter().all(|edge| edge.parent != 3) && mesh.edges.iter().any(|edge| edge.child == 3));
    }
}

#[test]
fn with_nothing_measured_every_host_has_a_choice_of_parents() {
    let mesh = HostMeshJob { routes: Vec::new(), ..one_router(&[(0.0, 0.0); 6]) }.run();
    assert!(!mesh.has_rates);
    assert!((2..=6).all(|host| mesh.edges.iter().filter(|edge| edge.child == host).count() >= 2));
}

#[test]
fn caps_on_children_hold_over_all_trees_together() {
    let mut job = one_router(&[(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)]);
    job.brief.hosts.iter_mut().for_each(|host| host.max_children = 2);
    let mesh = job.run();
    assert!((1..=5).all(|host| mesh.edges.iter().filter(|edge| edge.parent == host).count() <= 2), "{:?}", mesh.edges);
    assert!((2..=5).all(|host| mesh.edges.iter().any(|edge| edge.child == host)));
}

#[test]
fn the_ingress_moves_off_a_host_with_a_thin_uplink() {
    let mut job = one_router(&[(2.0, 100.0), (100.0, 100.0), (50.0, 100.0)]);
    job.brief.source = None;
    job.brief.outer_mbps = Some(30.0);
    assert_eq!(job.run().ingresses, [2]);
}
