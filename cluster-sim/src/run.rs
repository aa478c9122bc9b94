//! One run from start to end: the group forms, the stream flows through the faults, and the result is judged.

use treecast_underlay::Network;

use crate::{
    checks::disunity,
    expectations,
    host::Host,
    outcome::{Outcome, Sample},
    receiver::Receiver,
    scenario::Scenario,
    score,
    sender::Sender,
    time::{Micros, SECOND, micros},
    tuning::{
        CONVERGES_IN, DRAIN, LEAST_RECENT_SHARE, MAX_CENTRAL_HOSTS, UNITY_LOOK_GAP, UNITY_LOOKS, VERSIONS_MEND_IN,
    },
    world::World,
};

/// Runs a scenario on a network, with the same outcome on any number of threads.
///
/// `progress` is told each simulated second, and how many there will about be.
pub fn run(
    scenario: &Scenario,
    network: &Network,
    threads: usize,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Outcome, String> {
    let mut world = World::populate(scenario, network, threads)?;
    let begin = micros(scenario.group.join_s.0 + scenario.group.settle_s.0);
    let end = begin + micros(scenario.stream.seconds.0);
    let mut samples = Vec::new();
    let mut advance = |world: &mut World, until: Micros| {
        while world.now < until && !world.is_all_delivered() {
            let bytes_before = world.control_bytes;
            world.run_until(until.min(world.now + SECOND));
            world.note_reach();
            let control_bytes_per_host_s = (world.control_bytes - bytes_before) as f64 / world.hosts.len() as f64;
            samples.push(Sample { control_bytes_per_host_s, ..score::sample(world) });
            progress(world.now / SECOND, end / SECOND);
        }
    };
    advance(&mut world, begin);
    world.begin_stream();
    // The first third of the stream is left out of the load, as trees are still being built.
    advance(&mut world, begin + (end - begin) / 3);
    let settled = if world.is_all_delivered() { begin } else { world.reset_load() };
    advance(&mut world, end);
    let mut outcome = Outcome::default();
    score::load(&world, settled, &mut outcome);
    world.senders.iter_mut().for_each(|sender| sender.stopped = true);
    let stopped = world.now;
    world.run_until(world.now + DRAIN);
    let streams = score::delivery(&mut world, stopped, &mut outcome);
    demand_convergence(&mut world);
    demand_sound_versions(&mut world);
    // Every route of a large group is many megabytes, and only the simulator wants them.
    world.wire.is_control_free = true;
    world.ask_status(world.hosts.len() <= MAX_CENTRAL_HOSTS);
    outcome.detail.samples = samples;
    let mut outcome = score::finish(world, outcome);
    outcome.violations.extend(expectations::unmet(scenario, &outcome, &streams));
    outcome.warnings.extend(expectations::unchecked(scenario, &outcome, &streams));
    Ok(outcome)
}

/// Once the network is whole, every host that has had time is in one cluster, and has the newest block.
pub fn demand_convergence(world: &mut World) {
    let now = world.now;
    let is_whole = world.faults.on_the_network == 0 && world.hosts[world.source].is_running();
    let is_settled = |host: &&Host| is_whole && host.is_running() && host.healthy_since + CONVERGES_IN <= now;
    let settled = world.hosts.iter().filter(is_settled);
    let names: Vec<_> = settled.clone().map(|host| host.config.name.clone()).collect();

    let is_calm = world.faults.last_change.is_none_or(|at| at + CONVERGES_IN / 2 <= now);
    let owed = settled.filter(|host| is_calm && !host.disk.is_full);
    let running = world.hosts.iter().filter(|host| host.is_running());
    let behind = first_complaint(owed, |receiver| lack(now, receiver, &world.senders[receiver.stream]));
    let starving = first_complaint(running, |receiver| recent_lack(receiver, &world.senders[receiver.stream]));
    behind.into_iter().chain(starving).for_each(|text| world.checks.violate(now, text));
    demand_unity(world, &names);
}

fn first_complaint<'a>(
    mut hosts: impl Iterator<Item = &'a Host>,
    complaint: impl Fn(&Receiver) -> Option<String>,
) -> Option<String> {
    hosts.find_map(|host| Some(format!("{} {}", host.config.name, host.receivers.iter().find_map(&complaint)?)))
}

fn lack(now: Micros, receiver: &Receiver, sender: &Sender) -> Option<String> {
    let stream = &sender.announcement;
    if !stream.live {
        return receiver.done_at.is_none().then(|| "lacks part of the file when `stream.seconds` is over".into());
    }
    let is_in_session = receiver.session.is_some_and(|session| session.to_wire() == stream.session);
    let is_behind = !is_in_session || receiver.last_delivery.is_none_or(|at| at + 2 * DRAIN < now);
    is_behind.then(|| "is not receiving".into())
}

/// Whether it has missed much of a live stream's end, while that could reach it.
fn recent_lack(receiver: &Receiver, sender: &Sender) -> Option<String> {
    let recent = sender.blocks.min(CONVERGES_IN / sender.period);
    let tally = receiver.account.tally(receiver.owed_from.max(sender.blocks - recent), &sender.published_at);
    let blocks = recent * sender.tracks() as u64;
    let is_starving = tally.missed as f64 > (1.0 - LEAST_RECENT_SHARE) * blocks as f64;
    is_starving.then(|| format!("has missed {} of the last {blocks} blocks", tally.missed))
}

/// Once the network is whole, all hosts come to list the same versions, keep them and install the latest.
pub fn demand_sound_versions(world: &mut World) {
    if world.journal.published() == 0 {
        return;
    }
    if world.faults.on_the_network > 0 {
        world.checks.warnings.insert("the network stayed broken, so versions were not checked at the end".into());
        return;
    }
    let limit = world.now + VERSIONS_MEND_IN;
    while let Err(text) = world.check_versions() {
        if world.now >= limit {
            return world.checks.violate(world.now, text);
        }
        world.run_until(world.now + SECOND);
    }
}

fn demand_unity(world: &mut World, settled: &[String]) {
    for look in 1..=UNITY_LOOKS {
        world.ask_status(false);
        match disunity(world.status.get_or_insert_default(), settled.iter().map(String::as_str)) {
            None => return,
            Some(text) if look == UNITY_LOOKS => world.checks.violate(world.now, text),
            Some(_) => world.run_until(world.now + UNITY_LOOK_GAP),
        }
    }
}
