//! Files on networks whose probes or round trips mislead.

use treecast_cluster_sim::{Outcome, Scenario, run};
use treecast_underlay::{Link, Network};

/// The outcome, and the rate in Mbit/s at which the last host got the file.
fn deliver(megabytes: f64, network: &Network) -> (Outcome, f64) {
    let scenario = Scenario::parse(&format!("stream = {{megabytes = {megabytes:?}, seconds = 120}}"), &[]).unwrap();
    let outcome = run(&scenario, network, 1, &mut |_, _| {}).unwrap();
    assert_eq!(outcome.violations, [""; 0]);
    let mbps = 8.0 * megabytes / outcome.delivery_s.unwrap();
    (outcome, mbps)
}

fn add_host(network: &mut Network, name: &str, router: &str, delay_ms: f64, (up_mbps, down_mbps): (f64, f64)) {
    let host = network.add_host(name).unwrap();
    let a = network.hosts()[host].node;
    let b = network.node(router).unwrap_or_else(|| network.add_node(router).unwrap());
    network.add_link(Link { a, b, delay_ms, mbps: Some(up_mbps), mbps_back: Some(down_mbps) }).unwrap();
}

#[test]
fn a_lone_source_whose_two_trunks_are_equal_finds_that_its_uplink_fills_both() {
    const TRUNK_MBPS: f64 = 8.0;
    let mut network = Network::new(true);
    for site in ["a", "b", "c"] {
        add_host(&mut network, &format!("{site}0"), site, 1.0, (50.0, 50.0));
    }
    for (a, b) in [("a", "b"), ("a", "c"), ("b", "c")] {
        network.connect(a, b, 5.0, Some(TRUNK_MBPS)).unwrap();
    }
    let (_, mbps) = deliver(24.0, &network);
    assert!(mbps > 1.5 * TRUNK_MBPS, "{mbps} Mbit/s");
}

#[test]
fn homes_that_just_keep_up_do_not_all_draw_on_the_sources_full_uplink() {
    const SOURCE_MBPS: f64 = 20.0;
    let mut network = Network::new(true);
    add_host(&mut network, "source", "centre", 0.1, (SOURCE_MBPS, SOURCE_MBPS));
    for town in ["east", "west"] {
        for (number, up_mbps) in [4.0, 4.0, 6.0, 8.0, 10.0, 14.0, 20.0].into_iter().enumerate() {
            add_host(&mut network, &format!("{town}{number}"), town, 4.0, (up_mbps, 40.0));
        }
        network.connect("centre", town, 12.0, Some(200.0)).unwrap();
    }
    let (_, mbps) = deliver(30.0, &network);
    assert!(mbps > 0.8 * SOURCE_MBPS / 2.0, "{mbps} Mbit/s");
}

/// Routers in a ring with chords, each within a cluster's round trip of several others.
#[test]
fn on_a_backbone_each_router_gets_a_cluster_of_its_own() {
    const ROUTERS: usize = 16;
    const HOSTS_EACH: usize = 4;
    let router = |number: usize| format!("r{}", number % ROUTERS);
    let mut network = Network::new(true);
    for number in 0..ROUTERS * HOSTS_EACH {
        add_host(&mut network, &format!("h{number}"), &router(number), 1.0, (100.0, 100.0));
    }
    for number in 0..ROUTERS {
        network.connect(&router(number), &router(number + 1), 3.0, Some(20.0)).unwrap();
        network.connect(&router(number), &router(number + 2), 5.5, Some(20.0)).unwrap();
    }
    let (outcome, mbps) = deliver(50.0, &network);
    let router_of = |host: &String| router(host[1..].parse().unwrap());
    for cluster in &outcome.detail.clusters {
        assert!(
            cluster.members.iter().all(|host| router_of(host) == router_of(&cluster.leader)),
            "{:?}",
            cluster.members
        );
    }
    assert!(mbps > 20.0, "{mbps} Mbit/s, which one tree would give");
}
