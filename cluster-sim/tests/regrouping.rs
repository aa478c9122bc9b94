//! Groups in which every cluster loses its majority at once.

use treecast_cluster_sim::{Outcome, Scenario, run};

const SITES: usize = 10;
const SUPERNODES_CRASH: &str = "{at_s = 5, kind = 'crash', who = 'supernodes', share = 1}";

fn simulate(seed: u64, faults: &str) -> Outcome {
    let text = format!(
        "hosts = 80\nseed = {seed}\nfault = [{faults}]\nnetwork.sites = {SITES}\n\
         group = {{join_s = 2, settle_s = 25}}\nstream.seconds = 30"
    );
    let scenario = Scenario::parse(&text, &[]).unwrap();
    let outcome = run(&scenario, &scenario.generate_network().unwrap(), 1, &mut |_, _| {}).unwrap();
    assert_eq!(outcome.violations, [""; 0], "seed {seed}");
    outcome
}

#[test]
fn each_site_forms_one_cluster_again_while_the_stream_flows() {
    for seed in 0..3 {
        let outcome = simulate(seed, SUPERNODES_CRASH);
        assert!(outcome.clusters <= SITES, "seed {seed}: {} clusters", outcome.clusters);
        assert_eq!(outcome.delivered_fraction, 1.0, "seed {seed}");
        assert!(outcome.longest_pause_ms <= 3000.0, "seed {seed}: {} ms", outcome.longest_pause_ms);
    }
}

#[test]
fn a_source_that_restarts_meanwhile_finds_its_site_and_its_receivers() {
    let faults = format!("{SUPERNODES_CRASH}, {{at_s = 5, kind = 'crash', who = 'source', for_s = 3}}");
    for seed in 0..3 {
        let outcome = simulate(seed, &faults);
        assert!(outcome.clusters <= SITES, "seed {seed}: {} clusters", outcome.clusters);
        assert_eq!(outcome.failed_receivers, 0, "seed {seed}");
        assert!(outcome.longest_pause_ms <= 7000.0, "seed {seed}: {} ms", outcome.longest_pause_ms);
    }
}
