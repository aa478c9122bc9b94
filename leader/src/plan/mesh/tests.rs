//! Stories of whole plans, on small networks that are written out by hand.

use std::time::Duration;

use super::{ClusterMeshJob, HostMesh, HostMeshBrief, HostMeshJob, MeshEdge};
use crate::{
    fixtures::*,
    model::{ClusterEdge, ClusterRoute, EdgeReport, HostId, Inflow, Mbps, Throughput},
    plan::{ClusterNode, InterClusterPlan},
    topology::Endpoint,
};

fn pairs(edges: &[MeshEdge<impl Endpoint>]) -> Vec<(u64, u64)> {
    let mut pairs: Vec<_> = edges.iter().map(|edge| (edge.parent.key(), edge.child.key())).collect();
    pairs.sort_unstable();
    pairs
}

fn mbps(throughput: &Option<Throughput>) -> f64 {
    throughput.as_ref().unwrap().rate.0
}

/// Hosts 1, 2, … behind one router, with these uplinks and downlinks, and every pair timed. Host 1 is the source.
fn one_router(links_mbps: &[(f64, f64)]) -> HostMeshJob {
    let ids = || 1..=links_mbps.len() as u64;
    let route = |from: u64, to: u64| {
        host_route(from, to, &[from], links_mbps[from as usize - 1].0.min(links_mbps[to as usize - 1].1))
    };
    HostMeshJob {
        now: Duration::ZERO,
        brief: HostMeshBrief {
            hosts: ids().map(planned_host).collect(),
            source: Some(host(1)),
            ..HostMeshBrief::default()
        },
        gateway: Some(host(1)),
        routes: ids().flat_map(|from| ids().filter(move |&to| to != from).map(move |to| route(from, to))).collect(),
        reports: Vec::new(),
        previous: HostMesh::default(),
    }
}

/// Clusters 1, 2 and 3, each pair joined by a link of its own with this bandwidth. Cluster 1 has the source.
fn triangle(mbps: impl Fn(u64, u64) -> f64) -> ClusterMeshJob {
    let node = |from: u64| {
        let route = |to| ClusterRoute {
            from: host(from),
            to: host(to),
            cluster: cluster(to),
            measured: measured(&[from, 10 * from + to], mbps(from, to)),
        };
        let mut report = cluster_report(from);
        report.capacity.routes = (1..=3).filter(|&to| to != from).map(route).collect();
        report.capacity.upload = Some(Mbps(1000.0));
        ClusterNode { report, point: Default::default() }
    };
    ClusterMeshJob {
        now: Duration::ZERO,
        clusters: (1..=3).map(node).collect(),
        max_trees: None,
        previous: InterClusterPlan::default(),
    }
}

#[test]
fn parallel_routes_are_all_used_unless_one_tree_is_asked_for() {
    let mix = triangle(|_, _| 10.0).run();
    assert_eq!(pairs(&mix.mesh.edges), [(1, 2), (1, 3), (2, 3), (3, 2)]);
    assert!(mbps(&mix.throughput) > 18.0, "{}", mbps(&mix.throughput));
    let tree = ClusterMeshJob { max_trees: Some(1), ..triangle(|_, _| 10.0) }.run();
    assert_eq!((tree.mesh.edges.len(), tree.mesh.spare_edges.len(), mbps(&tree.throughput)), (2, 0, 10.0));
}

#[test]
fn a_lone_source_whose_uplink_seems_full_feeds_a_spare_edge_unless_one_tree_is_asked_for() {
    let is_tried = |max_trees| {
        let mut job = ClusterMeshJob { max_trees, ..triangle(|_, _| 10.0) };
        job.clusters.iter_mut().for_each(|node| node.report.capacity.upload = Some(Mbps(10.0)));
        job.run().mesh.spare_edges.iter().any(|edge| edge.parent == cluster(1))
    };
    assert_eq!([None, Some(2), Some(1)].map(is_tried), [true, true, false]);
}

#[test]
fn a_cluster_that_falls_behind_gets_a_spare_parent_although_no_link_seems_to_have_room() {
    let mut plan = InterClusterPlan::default();
    for round in 0..5 {
        let mut job =
            ClusterMeshJob { now: START + Duration::from_secs(2 * round), previous: plan, ..triangle(|_, _| 10.0) };
        job.clusters[2].report.capacity.routes[1].measured.bandwidth = None;
        job.clusters[1].report.capacity.routes.truncate(1);
        for (node, mbps) in [(1, 10.0), (2, 4.0)] {
            let inflow = Inflow { upstream: cluster(1), mbps, busy_mbps: 0.0, saturated: false };
            job.clusters[node].report.capacity.inflows = vec![inflow];
        }
        plan = job.run();
    }
    assert_eq!(Vec::from_iter(plan.mesh.lags.lagging), [cluster(3)]);
    assert!([plan.mesh.edges, plan.mesh.spare_edges].iter().any(|edges| pairs(edges).contains(&(2, 3))));
}

#[test]
fn an_edge_that_falls_short_is_planned_around() {
    let job =
        || ClusterMeshJob { max_trees: Some(1), ..triangle(|from, to| if (from, to) == (1, 3) { 12.0 } else { 30.0 }) };
    let previous = job().run();
    assert_eq!(pairs(&previous.mesh.edges), [(1, 2), (2, 3)]);
    let mut next = ClusterMeshJob { previous, ..job() };
    next.clusters[2].report.capacity.inflows =
        vec![Inflow { upstream: cluster(2), mbps: 3.0, busy_mbps: 0.0, saturated: true }];
    assert!(pairs(&next.run().mesh.edges).contains(&(1, 3)));
}

#[test]
fn noise_in_what_the_edges_carry_moves_nobody() {
    let links_mbps = [(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)];
    let previous = one_router(&links_mbps).run();
    let report = |edge: &MeshEdge<HostId>| {
        let mbps = (edge.mbps * if edge.child.key().is_multiple_of(2) { 0.85 } else { 1.1 }) as f32;
        EdgeReport { saturated: true, ..edge_report(edge.parent, edge.child, mbps) }
    };
    let reports = previous.edges.iter().map(report).collect();
    let next = HostMeshJob { reports, previous: previous.clone(), ..one_router(&links_mbps) }.run();
    assert_eq!(pairs(&next.edges), pairs(&previous.edges));
}

#[test]
fn thin_uplinks_are_all_put_to_work() {
    let mesh = one_router(&[(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)]).run();
    // The five uplinks together carry 50 Mbit/s to four receivers.
    assert!(mbps(&mesh.throughput) > 0.9 * 12.5, "{}", mbps(&mesh.throughput));
    assert!((1..=5).map(host).all(|host| mesh.edges.iter().any(|edge| edge.parent == host)));
}

#[test]
fn a_slow_host_is_a_leaf_and_the_others_keep_their_rate() {
    for slow_mbps in [2.0, 10.0] {
        let mesh = one_router(&[(16.0, 16.0), (16.0, 16.0), (slow_mbps, slow_mbps), (16.0, 16.0), (16.0, 16.0)]).run();
        assert_eq!(mbps(&mesh.throughput), 16.0);
        assert!(
            mesh.edges.iter().all(|edge| edge.parent != host(3)) && mesh.edges.iter().any(|edge| edge.child == host(3))
        );
    }
}

#[test]
fn with_nothing_measured_every_host_has_a_choice_of_parents() {
    let mesh = HostMeshJob { routes: Vec::new(), ..one_router(&[(0.0, 0.0); 6]) }.run();
    assert!(!mesh.has_rates);
    assert!((2..=6).map(host).all(|host| mesh.edges.iter().filter(|edge| edge.child == host).count() >= 2));
}

#[test]
fn caps_on_children_hold_over_all_trees_together() {
    let mut job = one_router(&[(20.0, 40.0), (4.0, 40.0), (8.0, 40.0), (12.0, 40.0), (6.0, 40.0)]);
    job.brief.hosts.iter_mut().for_each(|host| host.max_children = 2);
    let mesh = job.run();
    assert!(
        (1..=5).map(host).all(|host| mesh.edges.iter().filter(|edge| edge.parent == host).count() <= 2),
        "{:?}",
        mesh.edges
    );
    assert!((2..=5).map(host).all(|host| mesh.edges.iter().any(|edge| edge.child == host)));
}

#[test]
fn the_ingress_moves_off_a_host_with_a_thin_uplink() {
    let mut job = one_router(&[(2.0, 100.0), (100.0, 100.0), (50.0, 100.0)]);
    job.brief.source = None;
    job.brief.outer_mbps = Some(30.0);
    assert_eq!(job.run().ingresses, [host(2)]);
}

#[test]
fn the_ingress_and_the_egress_keep_off_an_uplink_that_live_streams_fill() {
    let mut job = one_router(&[(20.0, 100.0), (16.0, 100.0), (4.0, 100.0)]);
    job.brief.source = None;
    job.brief.outer_mbps = Some(8.0);
    job.brief.live_rates.insert(host(1), Mbps(18.0));
    job.brief.downstream = vec![ClusterEdge { cluster: cluster(2), mbps: 4.0, routers: 2, spare: false }];
    let mesh = job.run();
    assert_eq!((mesh.ingresses, &mesh.egresses[&cluster(2)]), (vec![host(2)], &vec![host(2)]));
}

#[test]
fn children_in_the_cluster_are_promised_no_more_than_the_rate_between_clusters() {
    let mut job = one_router(&[(60.0, 60.0); 3]);
    job.brief.outer_mbps = Some(14.0);
    let edges = job.run().edges;
    for child in [2, 3].map(host) {
        let promised_mbps: f64 = edges.iter().filter(|edge| edge.child == child).map(|edge| edge.mbps).sum();
        assert!((promised_mbps - 14.0).abs() < 0.01, "{edges:?}");
    }
}

#[test]
fn a_slow_host_hangs_on_an_idle_uplink_though_the_trunk_to_it_seems_full() {
    // Hosts 1 to 3 are at one end of a trunk, and 4 to 7 at the other. Host 7 is slow.
    let mut job = one_router(&[(16.0, 16.0); 7]);
    for route in &mut job.routes {
        let (from, to) = (route.from.to_wire(), route.to.to_wire());
        let mbps = if from == 7 || to == 7 { 2.0 } else { 16.0 };
        let trunk = ((from <= 3) != (to <= 3)).then_some(if from <= 3 { 98 } else { 99 });
        *route = host_route(from, to, &Vec::from_iter([from].into_iter().chain(trunk)), mbps);
    }
    // The chain in use goes over the trunk and comes back, so that each fast host at the far end relays.
    let edge = |(parent, child)| MeshEdge { parent: host(parent), child: host(child), mbps: 16.0, routers: 1 };
    job.previous.edges = [(1, 4), (4, 5), (5, 6), (6, 2), (2, 3)].map(edge).into();
    let mesh = job.run();
    assert_eq!(pairs(&mesh.edges), [(1, 4), (2, 3), (3, 7), (4, 5), (5, 6), (6, 2)]);
}
