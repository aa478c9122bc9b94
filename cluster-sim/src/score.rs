//! Reading a run's figures from the world.

use crate::{
    account::Tally,
    central::CentralPlanner,
    expectations,
    host::number_of,
    optimum,
    outcome::{ClusterShape, Outcome, Sample, StreamOutcome},
    sender::MAIN,
    time::{Micros, seconds},
    trees::{Edge, Overlay},
    world::World,
};

/// What carries the data now. Each host's vitals are checked on the way.
fn observe(world: &mut World) -> Overlay {
    let stream = &world.senders[MAIN].announcement;
    let hosts = world.hosts.len();
    let mut trees = vec![vec![None; hosts]; stream.lanes as usize];
    let mut mesh = Vec::new();
    for (child, host) in world.hosts.iter().enumerate().filter(|(_, host)| host.is_running()) {
        let Some(vitals) = host.vitals(world.now) else { continue };
        world.checks.on_buffers(world.now, &host.config, &vitals);
        let flows = vitals.flows.iter().filter(|flow| flow.session == stream.session);
        let received: u64 = flows.clone().map(|flow| flow.received_bytes).sum();
        for flow in flows {
            let Some(parent) = flow.parent.map(number_of) else { continue };
            if stream.live {
                trees[flow.lane as usize][child] = Some(parent);
            } else if flow.received_bytes > 0 && parent < hosts {
                mesh.push(Edge { parent, child, share: flow.received_bytes as f64 / received as f64 });
            }
        }
    }
    if stream.live { Overlay { trees, mesh: None } } else { Overlay::of_mesh(mesh, hosts, world.source) }
}

fn measure(world: &mut World, overlay: &Overlay) -> Sample {
    let sample = overlay.measure(&mut world.wire, &world.hosts, world.senders[MAIN].announcement.data_lanes());
    Sample { at_s: seconds(world.now), ..sample }
}

/// Checks the trees, and measures them.
pub fn sample(world: &mut World) -> Sample {
    let overlay = observe(world);
    world.checks.on_trees(world.now, &overlay.trees, |host| world.hosts[host].config.name.clone());
    measure(world, &overlay)
}

/// The control traffic, which has been counted from `since`.
pub fn load(world: &World, since: Micros, outcome: &mut Outcome) {
    let span_s = seconds(world.now - since).max(1e-3);
    let leaders = world.hosts.iter().filter(|host| host.vitals(world.now).is_some_and(|vitals| vitals.leading));
    let busiest = leaders.map(|host| host.load).max().unwrap_or_default();
    // Each message is in the load of both its ends.
    let total_bytes = world.hosts.iter().map(|host| host.load.bytes).sum::<u64>() / 2;
    outcome.control_bytes_per_host_s = total_bytes as f64 / world.hosts.len() as f64 / span_s;
    outcome.busiest_leader_bytes_s = busiest.bytes as f64 / span_s;
    outcome.busiest_leader_messages_s = busiest.messages as f64 / span_s;
}

/// What the surviving receivers got of each stream. The senders stopped at `end`.
pub fn delivery(world: &mut World, end: Micros, outcome: &mut Outcome) -> Vec<StreamOutcome> {
    for host in world.hosts.iter().filter(|host| host.is_running()) {
        let counters = host.vitals(world.now).unwrap_or_default().counters;
        outcome.parent_changes += counters.parent_changes;
        outcome.repaired_chunks += counters.repaired_chunks;
        outcome.probe_bytes_per_host += counters.probe_bytes as f64 / world.hosts.len() as f64;
    }
    let streams: Vec<_> = (0..world.senders.len()).map(|stream| stream_delivery(world, stream, end)).collect();
    let least = |share: fn(&StreamOutcome) -> f64| streams.iter().map(share).fold(f64::INFINITY, f64::min);
    outcome.delivered_fraction = least(|stream| stream.delivered_fraction);
    outcome.reachable_delivered_fraction = least(|stream| stream.reachable_delivered_fraction);
    outcome.failed_receivers = streams.iter().map(|stream| stream.failed_receivers).sum();
    outcome.longest_pause_ms = streams[MAIN].longest_pause_ms;
    outcome.delivery_s = streams[MAIN].delivery_s;
    outcome.extra_streams = streams[MAIN + 1..].to_vec();
    streams
}

fn stream_delivery(world: &mut World, stream: usize, end: Micros) -> StreamOutcome {
    let sender = &world.senders[stream];
    let live = sender.announcement.live;
    let running = world.hosts.iter().filter(|host| host.is_running());
    let receivers: Vec<_> = running.filter_map(|host| host.receiver(stream)).collect();
    let mut got = 0;
    let mut owed = 0;
    let mut reachable = Tally::default();
    for receiver in &receivers {
        let first_owed = if live { receiver.owed_from } else { 0 };
        got += receiver.got;
        owed += sender.blocks.saturating_sub(first_owed) * sender.tracks() as u64;
        reachable += receiver.account.tally(first_owed, &sender.published_at);
    }
    if owed == 0 && world.journal.published() == 0 {
        world.checks.warnings.insert("no receiver was left to be owed anything".into());
    } else if !world.hosts[sender.host].is_running() {
        world.checks.warnings.insert("the source stayed down, and only what it sent before is owed".into());
    }
    let longest_pause = receivers.iter().map(|receiver| receiver.longest_pause(end)).max().unwrap_or(0);
    let all_have_ended = receivers.iter().all(|receiver| receiver.has_ended());
    let last_done = receivers.iter().filter_map(|receiver| receiver.done_at).max().filter(|_| all_have_ended);
    StreamOutcome {
        name: sender.announcement.name.clone(),
        live,
        delivered_fraction: if owed == 0 { 1.0 } else { got as f64 / owed as f64 },
        reachable_delivered_fraction: reachable.delivered_fraction(),
        longest_pause_ms: longest_pause as f64 / 1e3,
        delivery_s: last_done.zip(sender.began).map(|(done, began)| seconds(done - began)),
        failed_receivers: receivers.iter().filter(|receiver| receiver.failed).count(),
    }
}

/// The final trees and clusters, and what the checks found.
pub fn finish(mut world: World, mut outcome: Outcome) -> Outcome {
    let overlay = observe(&mut world);
    let sample = measure(&mut world, &overlay);
    let status = world.status.take().unwrap_or_default();
    let central =
        CentralPlanner::plan(&world.hosts, world.source, &status, &world.senders[MAIN].announcement, &overlay.trees);
    let central = central.map(|trees| measure(&mut world, &Overlay { trees, mesh: None }));
    let is_fed = |&host: &usize| host == world.source || overlay.trees[0][host].is_some();
    let fed: Vec<_> = (0..world.hosts.len()).filter(is_fed).collect();
    outcome.optimal_bandwidth_mbps = optimum::bandwidth_mbps(&world.wire, &world.hosts, &fed, &world.scenario.stream);
    outcome.sites = expectations::count_sites(world.scenario, &mut world.wire);

    let name = |host: usize| world.hosts[host].config.name.clone();
    let parents = overlay.trees[0].iter().enumerate();
    outcome.detail.parents = parents.filter_map(|(host, &parent)| Some((name(host), name(parent?)))).collect();
    let clusters = status.clusters.into_iter().map(|cluster| ClusterShape {
        leader: cluster.leader,
        zone: cluster.zone,
        supernodes: cluster.supernodes,
        members: cluster.members.into_iter().map(|host| host.name).collect(),
    });
    outcome.detail.clusters = clusters.collect();
    outcome.detail.timeline = world.checks.timeline;
    Outcome {
        hosts: world.hosts.len(),
        seed: world.scenario.seed,
        clusters: outcome.detail.clusters.len(),
        simulated_s: seconds(world.now),
        longest_failover_ms: world.failovers.longest as f64 / 1e3,
        bandwidth_mbps: sample.bandwidth_mbps,
        central_bandwidth_mbps: central.and_then(|sample| sample.bandwidth_mbps),
        max_stress: sample.max_stress,
        mean_delay_ms: sample.mean_delay_ms,
        depth: sample.depth,
        elections: world.checks.elections,
        versions_published: world.journal.published(),
        versions_acknowledged: world.journal.acknowledged(),
        events: world.events,
        violations: world.checks.violations,
        warnings: world.checks.warnings.into_iter().collect(),
        trace_hash: format!("{:016x}", world.hash),
        ..outcome
    }
}
