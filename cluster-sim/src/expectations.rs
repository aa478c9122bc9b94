//! Holding a run's figures against what its scenario expects.

use std::collections::BTreeMap;

use crate::{
    outcome::{Outcome, StreamOutcome},
    scenario::Scenario,
    time::micros,
    tuning::{REACHABLE_DELIVERED, REACHABLE_DELIVERED_IN_CHAOS, SPARE_CLUSTERS_FACTOR},
    wire::Wire,
};

/// Each figure that falls short, in words.
pub fn unmet(scenario: &Scenario, outcome: &Outcome, streams: &[StreamOutcome]) -> Vec<String> {
    let expect = &scenario.expect;
    let usual_share = if scenario.chaos.faults.0 > 0 { REACHABLE_DELIVERED_IN_CHAOS } else { REACHABLE_DELIVERED };
    let least_share = expect.reachable_delivered_fraction.map_or(usual_share, |share| share.0);
    let most_clusters = expect.clusters.map_or(usual_most_clusters(scenario, outcome), |most| most.0);

    let mut unmet = vec![
        at_least("delivered_fraction", outcome.delivered_fraction, expect.delivered_fraction.map(|share| share.0)),
        at_least("reachable_delivered_fraction", outcome.reachable_delivered_fraction, Some(least_share)),
        at_most("longest_failover_ms", outcome.longest_failover_ms, expect.longest_failover_ms.map(|most| most.0)),
        at_most("clusters", outcome.clusters as f64, Some(most_clusters as f64)),
    ];
    // A file comes in any order, so beside a live stream its pauses say nothing.
    let has_live = streams.iter().any(|stream| stream.live);
    for stream in streams {
        if stream.live == has_live {
            let most = expect.longest_pause_ms.map(|most| most.0);
            unmet.push(at_most(&format!("longest_pause_ms of {:?}", stream.name), stream.longest_pause_ms, most));
        }
        if !stream.live {
            let took = stream.delivery_s.unwrap_or(f64::INFINITY);
            let most = expect.delivery_s.map(|most| most.0);
            unmet.push(at_most(&format!("delivery_s of {:?}", stream.name), took, most));
        }
    }
    unmet.into_iter().flatten().collect()
}

/// Each expectation that this run gave nothing to check, in words.
pub fn unchecked(scenario: &Scenario, outcome: &Outcome, streams: &[StreamOutcome]) -> Vec<String> {
    let mut unchecked = Vec::new();
    if scenario.expect.delivery_s.is_some() && streams.iter().all(|stream| stream.live) {
        unchecked.push("`expect.delivery_s` checks nothing, as no stream has `megabytes`".into());
    }
    if scenario.expect.longest_failover_ms.is_some() && outcome.longest_failover_ms == 0.0 {
        unchecked.push("`expect.longest_failover_ms` checks nothing, as no leader was lost".into());
    }
    unchecked
}

fn at_least(field: &str, value: f64, least: Option<f64>) -> Option<String> {
    least.filter(|&least| value < least).map(|least| format!("{field} is {value}, and at least {least} is expected"))
}

fn at_most(field: &str, value: f64, most: Option<f64>) -> Option<String> {
    most.filter(|&most| value > most).map(|most| format!("{field} is {value}, and at most {most} is expected"))
}

/// A group needs a cluster for each site, or more if they are too large. A split leaves two that are half full.
fn usual_most_clusters(scenario: &Scenario, outcome: &Outcome) -> usize {
    let needed = outcome.sites.max(2 * outcome.hosts / scenario.group.max_cluster_size.0);
    (needed as f64 * SPARE_CLUSTERS_FACTOR) as usize + 1
}

/// A site is the hosts of one zone, or else of one router, that are near enough to each other to form a cluster.
pub fn count_sites(scenario: &Scenario, wire: &mut Wire) -> usize {
    let network = wire.network;
    let near = micros(scenario.group.cluster_rtt_ms.0 / 1e3);
    let mut routers = vec![None; network.hosts().len()];
    for (end, other_end) in network.links().iter().flat_map(|link| [(link.a, link.b), (link.b, link.a)]) {
        if let Some(host) = network.host_at(end) {
            routers[host].get_or_insert(if network.host_at(other_end).is_some() { end } else { other_end });
        }
    }
    let mut first_hosts = BTreeMap::<_, Vec<usize>>::new();
    for (number, host) in network.hosts().iter().enumerate() {
        let firsts = first_hosts.entry(host.zone.as_ref().ok_or(routers[number])).or_default();
        if !firsts.iter().any(|&first| 2 * wire.path(first, number).delay <= near) {
            firsts.push(number);
        }
    }
    first_hosts.values().map(Vec::len).sum()
}
