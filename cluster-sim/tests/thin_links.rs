//! Live streams on links that have little room for them.

use treecast_cluster_sim::{Outcome, Scenario, run};
use treecast_underlay::Network;

fn whole(scenario: &Scenario, network: &Network) -> Outcome {
    let outcome = run(scenario, network, 1, &mut |_, _| {}).unwrap();
    assert_eq!(outcome.violations, [""; 0], "seed {}", scenario.seed);
    assert_eq!(outcome.delivered_fraction, 1.0, "seed {}", scenario.seed);
    outcome
}

#[test]
fn a_stream_over_the_papers_own_bandwidths_gets_a_tree_that_branches() {
    let text = "hosts = 200\nnetwork = {bandwidth_scale = 0.1, sites = 32}\nstream = {rate_mbps = 1, seconds = 20}";
    let scenario = Scenario::parse(text, &[]).unwrap();
    let outcome = whole(&scenario, &scenario.generate_network().unwrap());
    assert!(outcome.depth < 25, "{} hops", outcome.depth);
}

/// Twelve hosts whose uplinks each carry four copies, and three streams that need 33 in all.
#[test]
fn three_streams_share_uplinks_that_each_would_fill_alone() {
    let extra = "{at_s = 0, elsewhere = true, rate_mbps = 2}";
    let text = format!("stream = {{rate_mbps = 2, seconds = 20}}\nextra_stream = [{extra}, {extra}]");
    // In one cluster, and then with a cluster for each host.
    for delay_ms in [1.0, 8.0] {
        let mut network = Network::new(true);
        for host in (0..12).map(|number| format!("h{number}")) {
            network.add_host(&host).unwrap();
            network.connect(&host, "router", delay_ms, Some(10.0)).unwrap();
        }
        for seed in ["0", "1", "2"] {
            let outcome = whole(&Scenario::parse(&text, &[("seed", seed)]).unwrap(), &network);
            let pauses = outcome.extra_streams.iter().map(|stream| stream.longest_pause_ms);
            let longest_ms = pauses.fold(outcome.longest_pause_ms, f64::max);
            assert!(longest_ms < 1000.0, "{delay_ms} ms apart, seed {seed}: a pause of {longest_ms} ms");
        }
    }
}

/// Fourteen clusters, each with hosts behind most of the site's routers.
#[test]
fn the_clusters_of_one_large_site_leave_each_other_room_on_its_links() {
    let text = "hosts = 625\nnetwork.sites = 1\ngroup = {join_s = 3, settle_s = 30}\nstream.seconds = 3";
    let scenario = Scenario::parse(text, &[]).unwrap();
    let outcome = whole(&scenario, &scenario.generate_network().unwrap());
    assert!(outcome.bandwidth_mbps > Some(scenario.stream.rate_mbps.0), "{:?} Mbit/s", outcome.bandwidth_mbps);
}
