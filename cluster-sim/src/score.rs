//! Reading a run's figures from the world.

use crate::{
    central::CentralPlanner,
    host::number_of,
    outcome::{ClusterShape, Outcome, Sample},
    time::{Micros, seconds},
    trees::{Edge, Overlay},
    world::World,
};

/// What carries the data now. Each host's vitals are checked on the way.
fn observe(world: &mut World) -> Overlay {
    let stream = &world.sender.announcement;
    let hosts = world.hosts.len();
    let mut trees = vec![vec![None; hosts]; stream.lanes as usize];
    let mut mesh = Vec::new();
    for (child, host) in world.hosts.iter().enumerate().filter(|(_, host)| host.is_running()) {
        let Some(vitals) = host.vitals(world.now) else { continue };
        world.checks.on_buffers(world.now, &host.config, &vitals);
        if let Some(cluster) = vitals.cluster {
            world.checks.on_cluster_alive(world.now, cluster);
        }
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
    let sample = overlay.measure(&mut world.wire, &world.hosts, world.sender.announcement.data_lanes());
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

/// What the surviving receivers got.
pub fn delivery(world: &mut World, outcome: &mut Outcome) {
    let sender = &world.sender;
    let mut got = 0;
    let mut owed = 0;
    let mut last_done = 0;
    let mut all_have_ended = true;
    for host in world.hosts.iter().filter(|host| host.is_running()) {
        let counters = host.vitals(world.now).unwrap_or_default().counters;
        outcome.parent_changes += counters.parent_changes;
        outcome.repaired_chunks += counters.repaired_chunks;
        outcome.probe_bytes_per_host += counters.probe_bytes as f64 / world.hosts.len() as f64;
        let Some(receiver) = &host.receiver else { continue };
        let first_owed = if sender.announcement.live { receiver.owed_from } else { 0 };
        got += receiver.got;
        owed += sender.blocks.saturating_sub(first_owed) * sender.tracks() as u64;
        outcome.longest_pause_ms = outcome.longest_pause_ms.max(receiver.longest_pause as f64 / 1e3);
        outcome.failed_receivers += usize::from(receiver.failed);
        last_done = last_done.max(receiver.done_at.unwrap_or(0));
        all_have_ended &= receiver.has_ended();
    }
    if owed == 0 && world.journal.published() == 0 {
        world.checks.warnings.insert("no receiver was left to be owed anything".into());
    } else if !world.hosts[world.source].is_running() {
        world.checks.warnings.insert("the source stayed down, and only what it sent before is owed".into());
    }
    outcome.delivered_fraction = if owed == 0 { 1.0 } else { got as f64 / owed as f64 };
    let took = sender.began.filter(|_| all_have_ended).and_then(|began| last_done.checked_sub(began));
    outcome.delivery_s = took.map(seconds);
}

/// The final trees and clusters, and what the checks found.
pub fn finish(mut world: World, mut outcome: Outcome) -> Outcome {
    let overlay = observe(&mut world);
    let sample = measure(&mut world, &overlay);
    let status = world.status.take().unwrap_or_default();
    let central = CentralPlanner::plan(&world.hosts, world.source, &status, &world.sender.announcement, &overlay.trees);
    let central = central.map(|trees| measure(&mut world, &Overlay { trees, mesh: None }));

    let name = |host: usize| world.hosts[host].config.name.clone();
    let parents = overlay.trees[0].iter().enumerate();
    outcome.detail.parents = parents.filter_map(|(host, &parent)| Some((name(host), name(parent?)))).collect();
    let clusters = status.clusters.into_iter().map(|cluster| ClusterShape {
        leader: cluster.leader,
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
        longest_failover_ms: world.checks.longest_failover as f64 / 1e3,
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
