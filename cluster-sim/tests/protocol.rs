//! The protocol's promises, each as a short story on a seeded simulation.

use treecast_cluster_sim::{Outcome, Scenario, run, scenario::BUILT_IN};
use treecast_underlay::Network;

/// Four sites of six hosts, with short times. `settings` are `KEY=VALUE`, and `faults` are inline tables.
fn scenario(settings: &str, faults: &str) -> Scenario {
    let text = format!(
        "hosts = 24\nfault = [{faults}]\nnetwork.sites = 4\ngroup = {{join_s = 2, settle_s = 25}}\nstream.seconds = 25"
    );
    Scenario::parse(
        &text,
        &settings.split_whitespace().filter_map(|setting| setting.split_once('=')).collect::<Vec<_>>(),
    )
    .unwrap()
}

fn run_on(scenario: &Scenario, network: &Network) -> Outcome {
    let outcome = run(scenario, network, 1, &mut |_, _| {}).unwrap();
    assert_eq!(outcome.violations, [""; 0], "seed {}", scenario.seed);
    outcome
}

fn simulate(settings: &str, faults: &str) -> Outcome {
    let scenario = scenario(settings, faults);
    run_on(&scenario, &scenario.generate_network().unwrap())
}

/// Every survivor gets every block.
fn whole(settings: &str, faults: &str) -> Outcome {
    let outcome = simulate(settings, faults);
    assert_eq!(outcome.delivered_fraction, 1.0, "{settings} {faults}");
    outcome
}

/// Sites that are all a tenth of a millisecond apart.
fn campus(links: &[(&str, &str, f64)]) -> Network {
    sites(&links.iter().map(|&(a, b, mbps)| (a, b, 0.1, mbps)).collect::<Vec<_>>())
}

/// Sites of four hosts on routers `a`, `b`, …. Links have a delay in ms, then Mbit/s.
fn sites(links: &[(&str, &str, f64, f64)]) -> Network {
    let mut network = Network::new(true);
    let sites: std::collections::BTreeSet<_> =
        links.iter().flat_map(|link| [link.0, link.1]).filter(|name| name.len() == 1).collect();
    for (site, host) in sites.iter().flat_map(|site| (0..4).map(move |host| (site, format!("{site}{host}")))) {
        network.add_host(&host).unwrap();
        network.connect(&host, site, 0.01, Some(100.0)).unwrap();
    }
    links.iter().for_each(|&(a, b, delay_ms, mbps)| drop(network.connect(a, b, delay_ms, Some(mbps))));
    network
}

#[test]
fn a_quiet_group_forms_one_cluster_for_each_site_and_never_moves_or_votes() {
    let outcome = whole("", "");
    assert_eq!((outcome.clusters, outcome.elections, outcome.parent_changes), (4, 0, 0));
    assert!(outcome.detail.clusters.iter().all(|cluster| cluster.supernodes.len() == cluster.members.len().min(3)));
}

#[test]
fn equal_seeds_give_equal_runs_and_others_do_not() {
    let hash = |seed| simulate(seed, "{at_s = 3, kind = 'crash', who = 'leaders'}").trace_hash;
    assert_eq!(hash("seed=1"), hash("seed=1"));
    assert_ne!(hash("seed=1"), hash("seed=2"));
}

#[test]
fn a_crowd_splits_into_clusters_within_the_cap_and_large_ones_get_five_supernodes() {
    let outcome = whole("hosts=70 network.sites=1 group.max_cluster_size=32 group.join_s=0 stream.seconds=5", "");
    assert!((3..=5).contains(&outcome.clusters), "{} clusters", outcome.clusters);
    for cluster in &outcome.detail.clusters {
        assert!(
            cluster.members.len() <= 32 && (cluster.members.len() < 16 || cluster.supernodes.len() == 5),
            "{cluster:?}"
        );
    }
}

#[test]
fn a_crowd_on_thin_links_founds_one_cluster_for_each_site_and_its_directory_goes_quiet() {
    let thin = "network.bandwidth_scale=0.1 stream.rate_mbps=0.3 group.probes=false";
    let outcome = whole(&format!("hosts=300 network.sites=60 stream.seconds=9 {thin}"), "");
    assert!(outcome.clusters <= 60 && outcome.control_bytes_per_host_s < 1000.0, "{outcome:?}");
}

#[test]
fn a_mass_failover_takes_one_election_and_moves_few_hosts() {
    let outcome = whole("hosts=240 network.sites=24", "{at_s = 4, kind = 'crash', who = 'leaders', share = 1}");
    assert!(outcome.longest_failover_ms < 1500.0 && outcome.parent_changes < 40, "{outcome:?}");
}

#[test]
fn a_file_goes_round_a_narrow_direct_route() {
    let network = campus(&[("a", "b", 30.0), ("b", "c", 30.0), ("a", "c", 4.0)]);
    let outcome = run_on(&scenario("stream.megabytes=20", ""), &network);
    assert_eq!((outcome.clusters, outcome.delivered_fraction), (3, 1.0));
    assert!(outcome.bandwidth_mbps >= Some(30.0), "{outcome:?}");
}

#[test]
fn neighbouring_cities_stay_apart_so_that_a_file_finds_the_route_from_each() {
    let network = sites(&[("a", "b", 8.0, 30.0), ("b", "c", 14.0, 30.0), ("a", "c", 14.0, 4.0)]);
    let outcome = run_on(&scenario("stream.megabytes=20", ""), &network);
    assert!(outcome.clusters == 3 && outcome.bandwidth_mbps >= Some(30.0), "{outcome:?}");
}

#[test]
fn one_copy_crosses_a_shared_trunk_and_with_silent_routers_about_two_at_worst() {
    let spokes = [("a", "west"), ("b", "west"), ("c", "east"), ("d", "east"), ("e", "east")]
        .map(|(site, hub)| (site, hub, 20.0));
    let network = campus(&[&spokes[..], &[("west", "east", 24.0)]].concat());
    let on_seeds = |silent: f64| {
        let settings = |seed| format!("seed={seed} stream.megabytes=20 network.silent_routers={silent}");
        Vec::from_iter((0..10).map(|seed| run_on(&scenario(&settings(seed), ""), &network)))
    };
    // The spokes allow 20 Mbit/s, of which spare edges take a little. Two copies on the trunk would allow 12.
    let has_one_copy = |outcome: &Outcome| outcome.bandwidth_mbps >= Some(18.0) && outcome.delivery_s.unwrap() < 10.0;
    for silent in [0.0, 1.0] {
        for outcome in on_seeds(silent) {
            assert!(has_one_copy(&outcome), "{outcome:?}");
        }
    }
}

#[test]
fn stripes_use_parallel_routes_that_one_tree_cannot() {
    let network = campus(&[("a", "b", 10.0), ("b", "c", 10.0), ("a", "c", 10.0)]);
    let seconds = |trees| {
        run_on(&scenario(&format!("stream.megabytes=20 stream.trees={trees}"), ""), &network).delivery_s.unwrap()
    };
    assert!(seconds(1) > 1.6 * seconds(2));
}

#[test]
fn with_no_probes_the_tree_has_the_least_stress() {
    let outcome = run_on(&scenario("group.probes=false", ""), &campus(&[("a", "b", 30.0), ("b", "c", 30.0)]));
    assert_eq!((outcome.max_stress, outcome.probe_bytes_per_host), (1, 0.0));
}

#[test]
fn leaders_can_be_made_the_relays_between_clusters() {
    let Outcome { detail, .. } = whole("group.leaders_relay=true", "");
    let cluster = |host: &String| detail.clusters.iter().find(|cluster| cluster.members.contains(host)).unwrap();
    let crossings: Vec<_> =
        detail.parents.iter().filter(|(host, parent)| cluster(host).leader != cluster(parent).leader).collect();
    assert_eq!(crossings.len(), 3);
    assert!(crossings.iter().all(|(host, parent)| cluster(host).leader == *host && cluster(parent).leader == *parent));
}

#[test]
fn a_stream_goes_only_where_it_has_receivers() {
    let outcome = whole("group.receiver_share=0.3", "");
    assert!((2..14).contains(&outcome.detail.parents.len()), "{:?}", outcome.detail.parents);
}

#[test]
fn hosts_that_only_dial_out_all_receive() {
    whole("group.dial_out_share=0.3", "{at_s = 5, kind = 'crash', who = 'leaders'}");
}

#[test]
fn orphans_repair_before_the_leader_notices_even_when_half_the_relays_fall_silent() {
    let kinds = ["kill", "crash", "freeze"].into_iter();
    for (kind, (share, limit_ms)) in kinds.flat_map(|kind| [(kind, (0.01, 1000.0)), (kind, (0.5, 1500.0))]) {
        let fault = format!("{{at_s = 5, kind = '{kind}', who = 'relays', share = {share}}}");
        let outcome = whole("network.bandwidth_scale=10", &fault);
        assert!(
            outcome.parent_changes > 0 && outcome.longest_pause_ms < limit_ms,
            "{kind}: {} ms",
            outcome.longest_pause_ms
        );
    }
}

#[test]
fn gaps_are_filled_from_recovery_neighbours() {
    assert!(whole("", "{at_s = 2, kind = 'drop', who = 'relays', share = 0.4, for_s = 15}").repaired_chunks > 20);
}

#[test]
fn a_relay_that_corrupts_data_harms_nobody() {
    whole("", "{at_s = 2, kind = 'corrupt', who = 'relays', count = 2}");
    whole("stream.megabytes=30 stream.seconds=90", "{at_s = 2, kind = 'corrupt', who = 'relays', count = 2}");
}

#[test]
fn supernodes_take_over_twice_in_a_row_and_are_refilled() {
    let kill = |at_s| format!("{{at_s = {at_s}, kind = 'crash', who = 'leaders', share = 1}}");
    let outcome = whole("hosts=36 stream.seconds=30", &format!("{}, {}", kill(2), kill(14)));
    assert!(outcome.elections >= 6 && outcome.longest_failover_ms < 2000.0, "{outcome:?}");
    assert!(outcome.detail.clusters.iter().all(|cluster| cluster.supernodes.len() >= cluster.members.len().min(3)));
}

#[test]
fn a_deposed_leader_wakes_up_and_follows() {
    let outcome = whole("", "{at_s = 2, kind = 'freeze', who = 'leaders', share = 1, for_s = 4}");
    assert_eq!(outcome.clusters, 4);
}

#[test]
fn clusters_that_lose_their_majority_form_again_while_data_flows() {
    let outcome = whole("hosts=36 stream.seconds=30", "{at_s = 2, kind = 'crash', who = 'supernodes', share = 1}");
    assert_eq!(outcome.clusters, 4);
}

#[test]
fn a_partition_heals_into_one_group() {
    for who in ["who = 'site', count = 2", "share = 0.5"] {
        let outcome = simulate("stream.seconds=50", &format!("{{at_s = 2, kind = 'partition', {who}, for_s = 20}}"));
        assert_eq!(outcome.clusters, 4, "{who}");
    }
}

#[test]
fn a_file_survives_restarts_and_wiped_disks_anywhere() {
    for fault in [
        "kind = 'crash', who = 'source'",
        "kind = 'crash', share = 0.5",
        "kind = 'wipe', who = 'supernodes', share = 0.4",
    ] {
        let outcome = whole("stream.megabytes=40 stream.seconds=120", &format!("{{at_s = 4, {fault}, for_s = 2}}"));
        assert!(outcome.delivery_s.is_some() && outcome.failed_receivers == 0, "{fault}");
    }
}

#[test]
fn a_source_that_is_lost_for_good_fails_every_receiver() {
    let outcome = simulate("stream.megabytes=200 stream.seconds=50", "{at_s = 4, kind = 'crash', who = 'source'}");
    assert_eq!(outcome.failed_receivers, 23);
}

#[test]
fn a_restarted_live_source_carries_on_at_the_receivers() {
    whole("stream.seconds=30", "{at_s = 4, kind = 'kill', who = 'source', for_s = 2}");
}

#[test]
fn a_rolling_restart_of_relays_and_leaders_loses_nothing() {
    let stop = |at_s: usize| {
        format!("{{at_s = {at_s}, kind = 'stop', who = '{}', for_s = 1}}", ["relays", "leaders"][at_s / 3 % 2])
    };
    let stops = [0, 3, 6, 9, 12, 15, 18].map(|at_s| stop(at_s + 2)).join(",");
    for seed in 0..5 {
        let outcome = whole(&format!("seed={seed} stream.seconds=30"), &stops);
        assert!(outcome.longest_pause_ms < 700.0, "seed {seed}: {} ms", outcome.longest_pause_ms);
    }
}

#[test]
fn a_host_that_is_away_for_twelve_seconds_loses_nothing() {
    whole("stream.seconds=25", "{at_s = 4, kind = 'stop', who = 'hosts', count = 1, for_s = 11}");
}

#[test]
fn orphans_get_past_tiny_clusters_that_die_whole_before_the_directory_drops_those() {
    for seed in 0..4 {
        let settings = format!("seed={seed} hosts=30 network.sites=24 stream.seconds=15");
        let outcome = whole(&settings, "{at_s = 5, kind = 'crash', who = 'site', count = 3}");
        assert!(outcome.longest_pause_ms < 3000.0, "seed {seed}: {} ms", outcome.longest_pause_ms);
    }
}

#[test]
fn with_parity_a_dead_relay_pauses_nobody() {
    let scenario = scenario(
        "stream.trees=4 stream.parity=1 stream.block_ms=20 stream.seconds=6",
        "{at_s = 3, kind = 'crash', who = 'relays'}",
    );
    let outcome = run_on(&scenario, &campus(&[("a", "b", 30.0), ("b", "c", 30.0)]));
    assert!(outcome.delivered_fraction == 1.0 && outcome.longest_pause_ms < 60.0, "{} ms", outcome.longest_pause_ms);
}

#[test]
fn descriptions_each_arrive_whole() {
    whole("stream.trees=3 stream.descriptions=true", "{at_s = 3, kind = 'crash', who = 'relays'}");
}

#[test]
fn a_full_disk_fails_only_its_own_receiver() {
    let outcome =
        simulate("stream.megabytes=40 stream.seconds=90", "{at_s = 4, kind = 'full-disk', who = 'relays', count = 2}");
    assert!(outcome.failed_receivers == 2 && outcome.delivery_s.is_some(), "{outcome:?}");
}

#[test]
fn saturated_links_cause_no_election() {
    let outcome = simulate("stream.megabytes=80 stream.seconds=200 group.probes=false network.loss=0.001", "");
    assert_eq!((outcome.elections, outcome.clusters, outcome.delivered_fraction), (0, 4, 1.0));
}

#[test]
fn a_live_tree_moves_round_a_link_that_narrows() {
    let network = campus(&[("a", "b", 20.0), ("b", "c", 20.0), ("a", "c", 20.0)]);
    for seed in 0..3 {
        let scenario = scenario(
            &format!("seed={seed} stream.rate_mbps=8 stream.block_ms=10 stream.seconds=15"),
            "{at_s = 3, kind = 'narrow', who = 'site'}",
        );
        let outcome = run_on(&scenario, &network);
        assert!(outcome.delivered_fraction == 1.0 && outcome.bandwidth_mbps >= Some(8.0), "{outcome:?}");
    }
}

#[test]
fn an_outage_that_never_ends_is_a_pause_and_a_lost_majority_is_a_failover() {
    let cut = simulate("", "{at_s = 5, kind = 'partition', who = 'site'}");
    assert!(cut.longest_pause_ms > 19_000.0 && cut.delivered_fraction < 0.95, "{cut:?}");
    let lost = simulate("hosts=36", "{at_s = 2, kind = 'crash', who = 'majority'}");
    assert!(lost.longest_failover_ms > 1000.0, "{lost:?}");
}

#[test]
fn a_run_fails_if_it_falls_short_of_its_expectations() {
    let crash = "{at_s = 3, kind = 'crash', who = 'leaders', share = 1}";
    let churn = "{at_s = 1, kind = 'churn', for_s = 24}";
    for (settings, faults, expected) in [
        ("expect.longest_pause_ms=50", "", "longest_pause_ms"),
        ("expect.longest_failover_ms=100", crash, "longest_failover_ms"),
        ("expect.clusters=3", "", "clusters is 4"),
        ("expect.delivery_s=1 stream.megabytes=9", "", "delivery_s"),
        ("expect.delivered_fraction=1", "{at_s = 5, kind = 'partition'}", "delivered_fraction"),
        // No link carries this, and the churn is no excuse.
        ("stream.rate_mbps=60", churn, "reachable_delivered_fraction"),
    ] {
        let scenario = scenario(settings, faults);
        let violations = run(&scenario, &scenario.generate_network().unwrap(), 1, &mut |_, _| {}).unwrap().violations;
        assert!(violations.iter().any(|text| text.starts_with(expected)), "{settings}: {violations:?}");
    }
}

#[test]
fn an_expectation_that_has_nothing_to_check_is_warned_of() {
    let warnings = whole("expect.delivery_s=0.001 expect.longest_failover_ms=1.0", "").warnings;
    assert_eq!(warnings.iter().filter(|text| text.contains("checks nothing")).count(), 2, "{warnings:?}");
}

#[test]
fn the_optimum_is_that_of_the_true_network() {
    let network = campus(&[("a", "b", 10.0), ("b", "c", 10.0), ("a", "c", 10.0)]);
    let optimum = |settings| run_on(&scenario(settings, ""), &network).optimal_bandwidth_mbps.unwrap().round();
    assert_eq!(["", "network.bandwidth_scale=2", "stream.megabytes=5"].map(optimum), [10.0, 20.0, 20.0]);
}

#[test]
fn live_streams_and_files_from_several_hosts_all_arrive() {
    let outcome = built_in("mixed", 24, 0);
    let files = outcome.extra_streams.iter().filter(|stream| stream.delivery_s.is_some());
    assert_eq!((outcome.delivered_fraction, outcome.extra_streams.len(), files.count()), (1.0, 3, 2));
}

fn built_in(name: &str, hosts: usize, seed: u64) -> Outcome {
    let (_, text) = BUILT_IN.iter().find(|(known, _)| *known == name).unwrap();
    let scenario = Scenario::parse(text, &[("hosts", &hosts.to_string()), ("seed", &seed.to_string())]).unwrap();
    run_on(&scenario, &scenario.generate_network().unwrap())
}

#[test]
fn chaos_breaks_no_invariant() {
    (0..6).for_each(|seed| drop(built_in("chaos", 40, seed)));
}

/// Sites in which a queue looks like distance, and sources that move while their old cluster is still listed.
#[test]
fn chaos_with_the_hardest_known_seeds_breaks_no_invariant() {
    for seed in [182, 561, 631, 821, 865, 1386] {
        built_in("chaos", 40, seed);
    }
}

#[test]
fn versions_outlast_chaos_the_loss_of_a_cluster_and_a_power_cut() {
    for seed in 0..12 {
        assert!(built_in("versions", 24, seed).versions_acknowledged > 0, "seed {seed}");
    }
}

#[test]
fn chaos_in_the_middle_of_a_file_loses_nothing() {
    let (_, text) = BUILT_IN.iter().find(|(name, _)| *name == "chaos").unwrap();
    for seed in ["0", "1", "2", "3", "6", "153"] {
        let settings = [("hosts", "24"), ("seed", seed), ("stream.megabytes", "30"), ("stream.seconds", "150")];
        let scenario = Scenario::parse(text, &settings).unwrap();
        let outcome = run_on(&scenario, &scenario.generate_network().unwrap());
        assert_eq!((outcome.delivered_fraction, outcome.failed_receivers), (1.0, 0), "seed {seed}");
        assert!(outcome.delivery_s.unwrap() > scenario.chaos.until_s.0 / 2.0, "seed {seed} ended before most faults");
    }
}

#[test]
fn a_live_receiver_outlasts_a_restart_behind_a_long_partition() {
    let faults =
        "{at_s = 2, kind = 'partition', share = 1, for_s = 30}, {at_s = 3, kind = 'crash', share = 1, for_s = 1}";
    assert_eq!(simulate("stream.seconds=60", faults).failed_receivers, 0);
}
