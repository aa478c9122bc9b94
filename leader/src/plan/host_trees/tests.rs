//! Stories of one cluster's trees, on small networks that are written out by hand.

use super::*;
use crate::{fixtures::*, model::Starvation};

/// One lane from host 1, with nothing measured.
fn job(hosts: Vec<Host>) -> HostTreeJob {
    HostTreeJob {
        now_ms: 0,
        cluster: HERE,
        brief: HostTreeBrief { hosts, source: Some(host(1)), downstream: vec![Vec::new()], ..HostTreeBrief::default() },
        host_routes: Vec::new(),
        exit_routes: Vec::new(),
        cluster_routes: Vec::new(),
        other_streams: Vec::new(),
        previous: Vec::new(),
        depth: Depth::Attach,
    }
}

fn edge(parent: u64, child: u64) -> Edge<Option<HostId>, HostId> {
    Edge { parent: Some(host(parent)), child: host(child) }
}

#[test]
fn a_cluster_leaves_room_between_routers_for_the_others_in_its_site() {
    // The source is behind one router and the four others behind the next, across a link of 20 Mbit/s.
    let route = |from, to| {
        if from == 1 { host_route(from, to, &[1, 2], 20.0) } else { host_route(from, to, &[10 + from], 100.0) }
    };
    let copies = |co_located| {
        let mut job = job((1..=5).map(planned_host).collect());
        job.host_routes =
            (1..=5).flat_map(|from| (2..=5).filter(move |&to| to != from).map(move |to| route(from, to))).collect();
        job.brief.lane_rate = Some(Mbps(6.0));
        job.brief.co_located = (2..).map(cluster).take(co_located).collect();
        job.run().lanes[0].children_of(host(1))
    };
    assert_eq!([0, 1, 9].map(copies), [3, 2, 1]);
}

#[test]
fn a_relay_that_joins_takes_the_place_of_a_leaf_under_a_full_source() {
    let with_one_child = |number| Host { relay: number != 2, max_children: 1, ..planned_host(number) };
    let mut job = job((1..=3).map(with_one_child).collect());
    job.previous = vec![LanePlan { hosts: vec![edge(1, 2)], ..LanePlan::default() }];
    assert_eq!(job.run().lanes[0].hosts, [edge(1, 3), edge(3, 2)]);
}

#[test]
fn the_leader_does_not_relay_if_another_host_can() {
    for leader in [2, 3] {
        let with_one_child = |number| Host { leads: number == leader, max_children: 1, ..planned_host(number) };
        assert_eq!(job((1..=3).map(with_one_child).collect()).run().lanes[0].children_of(host(leader)), 0);
    }
}

/// Hosts behind one router, with these uplinks, and a stream of 3 Mbit/s with its headroom.
fn job_with_uplinks(uplinks_mbps: &[f64]) -> HostTreeJob {
    let hosts = 1..=uplinks_mbps.len() as u64;
    let mut job = job(hosts.clone().map(planned_host).collect());
    for (from, &mbps) in hosts.clone().zip(uplinks_mbps) {
        let others = hosts.clone().filter(|&to| to != from);
        job.host_routes.extend(others.map(|to| host_route(from, to, &[from], mbps)));
    }
    job.brief.lane_rate = Some(Mbps(3.0));
    job
}

#[test]
fn a_stream_leaves_another_the_uplink_that_it_takes() {
    let mut job = job_with_uplinks(&[10.0; 4]);
    job.previous = vec![LanePlan { hosts: vec![edge(1, 2), edge(1, 3), edge(1, 4)], ..LanePlan::default() }];
    let lanes = vec![LanePlan { hosts: vec![edge(2, 1), edge(1, 3), edge(1, 4)], ..LanePlan::default() }];
    let other = LiveLoad { stream: live_stream(2), lane_rate: Mbps(3.0), lanes, transit: Vec::new() };
    job.other_streams = vec![Arc::new(other)];
    assert_eq!(job.run().lanes[0].children_of(host(1)), 1);
}

#[test]
fn a_tree_over_thin_links_gives_up_headroom_to_branch() {
    assert_eq!(job_with_uplinks(&[5.5; 3]).run().lanes[0].children_of(host(1)), 2);
    assert_eq!(job_with_uplinks(&[5.5, 20.0, 20.0]).run().lanes[0].children_of(host(1)), 1);
}

#[test]
fn a_link_that_must_be_overloaded_does_not_get_the_others_crowded() {
    // Hosts 5 to 7 do not relay, and all are behind one link that carries a single copy.
    let mut job = job_with_uplinks(&[7.0; 7]);
    for route in job.host_routes.iter_mut().filter(|route| route.to >= host(5)) {
        *route = host_route(route.from.to_wire(), route.to.to_wire(), &[route.from.to_wire(), 99], 3.5);
    }
    job.brief.hosts[4..].iter_mut().for_each(|leaf| leaf.relay = false);
    let trees = job.run();
    assert!((1..=4).all(|number| trees.lanes[0].children_of(host(number)) <= 2), "{trees:?}");
    assert!(trees.throughput.is_some_and(|carried| carried.rate.0 < 3.0));
}

#[test]
fn one_starved_way_among_unprobed_links_makes_no_star() {
    let mut job = job_with_uplinks(&[0.0; 7]);
    job.host_routes[0].measured.starvation = Some(Starvation { rate: Mbps(1.0), at_ms: 0 });
    let trees = job.run();
    assert!((1..=7).all(|number| trees.lanes[0].children_of(host(number)) <= 2), "{trees:?}");
}

#[test]
fn a_weak_host_relays_only_if_the_others_cannot_carry_the_stream() {
    let children_of_the_weak = |others_mbps| {
        let mut job = job_with_uplinks(&[others_mbps, 20.0, 20.0, 20.0]);
        job.brief.hosts[2..].iter_mut().for_each(|leaf| leaf.relay = false);
        job.brief.hosts[1].weak = true;
        job.run().lanes[0].children_of(host(2))
    };
    assert_eq!(children_of_the_weak(20.0), 0);
    assert!(children_of_the_weak(3.0) > 0);
}

#[test]
fn one_slow_probe_among_unprobed_links_makes_no_chain() {
    let mut job = job_with_uplinks(&[0.0; 12]);
    *job.host_routes.last_mut().unwrap() = host_route(12, 11, &[12], 4.0);
    assert_eq!(job.run().lanes[0].children_of(host(1)), 2);
}

#[test]
fn a_source_that_has_starved_others_leaves_it_to_another_host_to_feed_the_clusters_downstream() {
    let egress = |weak| {
        let mut job = job_with_uplinks(&[20.0; 3]);
        job.brief.downstream = vec![vec![cluster(2)]];
        job.brief.hosts[0].weak = weak;
        job.run().lanes[0].egresses[0].parent
    };
    assert_eq!(egress(false), host(1));
    assert_ne!(egress(true), host(1));
}

#[test]
fn in_a_crowded_site_a_tree_goes_round_a_link_that_other_clusters_have_filled() {
    // Each host has a router of its own, and any two of those have a link.
    let route = |from, to| host_route(from, to, &[10 + from, 100 * from + to], 20.0);
    let mut job = job((1..=3).map(planned_host).collect());
    job.host_routes = [(1, 2), (1, 3), (2, 3), (3, 2)].map(|(from, to)| route(from, to)).into();
    job.brief.lane_rate = Some(Mbps(6.0));
    job.brief.co_located = (2..).map(cluster).take(CROWDED_SITE).collect();
    job.brief.reserved = vec![LinkCopies { link: inner_links([&route(1, 3)])[0], copies: 3 }];
    let trees = job.run();
    assert_eq!(trees.lanes[0].hosts, [edge(1, 2), edge(2, 3)]);
    assert_eq!(Vec::from_iter(trees.own_copies.iter().map(|own| own.copies)), [1, 1]);
}
