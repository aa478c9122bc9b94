//! Real nodes on shaped links. As root: `cargo test --test lab -- --ignored --test-threads 1`.
#![cfg(target_os = "linux")]

mod files;
#[allow(dead_code, reason = "the benchmark uses the rest")]
mod lab;
mod links;
#[path = "../support/mod.rs"]
mod support;

use std::time::Instant;

use lab::{DETOUR, Family, Lab, Live, TRIANGLE, wait_for};

fn a_file_goes_round_the_narrow_route(family: Family) {
    let lab = Lab::start(DETOUR, family, &[]);
    let network = lab.surveyed();
    let width = |from, to| {
        let path = &network.paths().unwrap()[&(network.host(from).unwrap(), network.host(to).unwrap())];
        path.iter().filter_map(|&hop| network.mbps(hop)).fold(f64::INFINITY, f64::min)
    };
    assert!(width("a0", "c0") < 4.0 && width("a0", "b0") > 4.0, "{} and {}", width("a0", "c0"), width("a0", "b0"));
    let before = lab.net.sent_bytes("ra", "rc");
    lab.send_file("file", 6, &[]);
    let direct = lab.net.sent_bytes("ra", "rc") - before;
    assert!(direct < 2_000_000, "{direct} bytes of a 6 MB file took the narrow route");
}

#[test]
#[ignore = "needs root"]
fn each_site_is_a_cluster_and_a_file_goes_round_the_narrow_route() {
    a_file_goes_round_the_narrow_route(Family::V4);
}

#[test]
#[ignore = "needs root"]
fn discovery_works_over_ipv6() {
    a_file_goes_round_the_narrow_route(Family::V6);
}

#[test]
#[ignore = "needs root"]
fn a_partition_heals_into_one_group() {
    let lab = Lab::start(DETOUR, Family::V4, &["--probe-budget", "0"]);
    let (rest, cut_off) = lab.hosts.split_at(4);
    lab.net.isolate("rc");
    for side in [rest, cut_off] {
        lab.wait_for_sites(&side[0], side);
        wait_for("the other side to be given up", 500, || {
            lab.status(&side[0])["unreachable"].as_array()?.is_empty().then_some(())
        });
    }
    lab.net.heal("rc");
    lab.wait_for_sites("a0", &lab.hosts);
    lab.wait_for_sites("c1", &lab.hosts);
    lab.send_file("file", 1, &[]);
}

#[test]
#[ignore = "needs root"]
fn the_tree_moves_off_a_link_that_narrows() {
    let lab = Lab::start(TRIANGLE, Family::V4, &[]);
    lab.surveyed();
    let live = Live::start(&lab, 3.0, &[]);
    let (child, parent) = lab.cut_the_tree();
    wait_for("the tree to move", 300, || lab.parents(0).remove(&child).filter(|now| *now != parent));
    live.full_rate_after(Instant::now());
}
