//! The hosts, the network and the course of events.
//!
//! This file plays the events. The others play the parts around each member: `daemon` starts it and carries out its
//! outputs, `traffic` moves its messages, `clients` sends and receives, `faults` breaks things and
//! `failovers` times the recovery. `catalogs` and `publishing` are the daemon and the clients of published versions.

mod ahead;
mod catalogs;
mod clients;
mod daemon;
mod failovers;
mod faults;
mod publishing;
mod traffic;

use std::{sync::Arc, time::Duration};

use ahead::Ahead;
use failovers::Failovers;
use faults::Faults;
use rand::{Rng, SeedableRng, seq::IteratorRandom};
use rand_pcg::Pcg64Mcg;
use rayon::{ThreadPool, ThreadPoolBuilder};
use treecast_member::{Config, Input, Output, SummaryPool, Vitals};
use treecast_proto::{GroupStatus, mix};
use treecast_underlay::Network;

use crate::{
    checks::Checks,
    event::{Agenda, Event},
    host::{self, Host},
    receiver::Receiver,
    scenario::Scenario,
    sender::{MAIN, Sender},
    time::{Micros, micros},
    turn::{Cause, Effect},
    versions::journal::Journal,
    wire::Wire,
};

const PORT: u16 = 7400;

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub now: Micros,
    pub hosts: Vec<Host>,
    /// The number of the source's host, which also founds the group.
    pub source: usize,
    pub wire: Wire<'a>,
    pub rng: Pcg64Mcg,
    pub checks: Checks,
    pub faults: Faults,
    pub failovers: Failovers,
    /// By the number of their stream.
    pub senders: Vec<Sender>,
    pub journal: Journal,
    /// The answer to the last request for it.
    pub status: Option<GroupStatus>,
    pub control_bytes: u64,
    pub events: u64,
    /// Of every event's time, and of every message's receiver and size.
    pub hash: u64,
    /// A copy of each message, with its two ends, while a test asks for them.
    #[cfg(test)]
    pub tapped: Option<Vec<(usize, usize, treecast_proto::Message)>>,
    summaries: SummaryPool,
    agenda: Agenda,
    ahead: Ahead,
    /// Empty between turns, and kept for its capacity.
    outputs: Vec<Output>,
    pool: Option<Arc<ThreadPool>>,
}

impl<'a> World<'a> {
    /// Every host of the network, each with its start on the agenda.
    pub fn populate(scenario: &'a Scenario, network: &'a Network, threads: usize) -> Result<Self, String> {
        let scale = scenario.network.bandwidth_scale.map_or(1.0, |scale| scale.0);
        let wire = Wire::new(network, scale, scenario.network.loss.0);
        if network.hosts().len() < 2 || !wire.is_connected() {
            return Err("the network needs two hosts or more, each with a route from the source".into());
        }
        let mut world = Self::new(scenario, wire, threads);
        world.add_senders();
        (0..network.hosts().len()).for_each(|number| world.add_host(number));
        Ok(world)
    }

    fn new(scenario: &'a Scenario, wire: Wire<'a>, threads: usize) -> Self {
        let is_helped = threads > 1 && ahead::is_possible(wire.network);
        // One thread does as well, only more slowly, if no more can be had.
        let pool = is_helped.then(|| ThreadPoolBuilder::new().num_threads(threads).build().ok()).flatten();
        if let Some(pool) = &pool {
            pool.install(|| wire.prepare_routes());
        }
        Self {
            scenario,
            now: 0,
            hosts: Vec::new(),
            source: wire.network.source(),
            summaries: SummaryPool::shared(),
            agenda: Agenda::new(wire.network.hosts().len()),
            ahead: Ahead::new(wire.network.hosts().len()),
            outputs: Vec::new(),
            pool: pool.map(Arc::new),
            wire,
            rng: Pcg64Mcg::seed_from_u64(mix(scenario.seed, 1)),
            checks: Checks::default(),
            faults: Faults::default(),
            failovers: Failovers::default(),
            senders: Vec::new(),
            journal: Journal::default(),
            status: None,
            control_bytes: 0,
            events: 0,
            hash: 0,
            #[cfg(test)]
            tapped: None,
        }
    }

    fn add_senders(&mut self) {
        self.senders.push(Sender::new(MAIN, &self.scenario.stream, self.source));
        let hosts = self.wire.network.hosts();
        for extra in &self.scenario.extra_streams {
            let others = (0..hosts.len()).filter(|&host| host != self.source && hosts[host].max_children != Some(0));
            let host = others.filter(|_| extra.elsewhere).choose(&mut self.rng).unwrap_or(self.source);
            self.senders.push(Sender::new(self.senders.len(), &extra.stream(), host));
        }
    }

    pub fn is_sender(&self, host: usize) -> bool {
        self.senders.iter().any(|sender| sender.host == host)
    }

    fn add_host(&mut self, number: usize) {
        let group = &self.scenario.group;
        let place = &self.wire.network.hosts()[number];
        let is_source = number == self.source;
        let only_dials_out = !self.is_sender(number) && self.rng.random_bool(group.dial_out_share.0);
        let id = host::identity(self.rng.random(), number);
        let contact = host::contact(id, number, if only_dials_out { 0 } else { PORT });

        let mut config = Config::new(contact, self.wire.network.host_name(number).into());
        config.zone = place.zone.clone().filter(|_| self.scenario.network.zones).unwrap_or_default();
        config.founder = is_source;
        config.relay = place.max_children != Some(0);
        config.max_children = place.max_children.unwrap_or(config.max_children);
        config.upload_mbps = place.upload_mbps.or(group.upload_mbps.map(|mbps| mbps.0));
        if !group.probes {
            config.probe_budget = 0;
        }
        config.policy.max_cluster_size = group.max_cluster_size.0;
        config.policy.cluster_rtt = Duration::from_secs_f64(group.cluster_rtt_ms.0 / 1e3);
        config.policy.leaders_relay = group.leaders_relay;

        let mut host = Host::new(config, group.clock_drift.0 * self.rng.random_range(-1.0..=1.0));
        for (stream, sender) in self.senders.iter().enumerate() {
            if sender.host != number && self.rng.random_bool(group.receiver_share.0) {
                host.receivers.push(Receiver::new(stream, sender));
            }
        }
        let versions = &self.scenario.versions;
        host.subscribes = versions.rounds.0 > 0 && self.rng.random_bool(versions.subscriber_share.0);
        self.hosts.push(host);
        let start = if is_source { 0 } else { self.rng.random_range(0..=micros(group.join_s.0)) };
        self.schedule(start, Event::Start { host: number });
    }

    // The course of events.

    fn schedule(&mut self, at: Micros, event: Event) {
        self.agenda.queue.push(at.max(self.now), event);
    }

    /// An input for the host's present process.
    fn input_at(&mut self, at: Micros, host: usize, input: Input) {
        self.schedule(at, Event::Turn { host, life: self.hosts[host].life, cause: input.into() });
    }

    pub fn run_until(&mut self, end: Micros) {
        let run = |world: &mut Self, play: fn(&mut Self, Micros)| {
            play(world, end);
            while world.agenda.queue.advance(end) {
                play(world, end);
            }
        };
        match self.pool.clone() {
            Some(pool) => pool.install(|| run(self, Self::play_with_help)),
            None => run(self, Self::play),
        }
        self.now = end;
    }

    /// Plays the present slot, up to `end`.
    fn play(&mut self, end: Micros) {
        while let Some((at, order, event)) = self.agenda.queue.pop(end) {
            assert!(at >= self.now, "time never goes back");
            self.now = at;
            self.events += 1;
            self.hash = mix(mix(self.hash, at), order);
            self.on_event(event);
        }
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Timer { host } => {
                if self.agenda.on_timer(self.now, host) {
                    self.turn(host, Cause::Deadline);
                }
            }
            Event::Turn { host, life, .. } | Event::Arrive { host, life, .. } | Event::Versions { host, life, .. }
                if self.hosts[host].life != life => {}
            Event::Turn { host, cause, .. } => self.turn(host, cause),
            Event::Arrive { host, parcel, .. } => self.on_parcel(host, *parcel),
            Event::Taken { host } => self.replay_turn(host),
            Event::Drain { host, to } => self.drain(host, *to),
            Event::TransferEnds { host, life, transfer } => {
                let cause = transfer.end(&mut self.wire.links, &mut self.rng).into();
                self.schedule(self.now, Event::Turn { host, life, cause });
            }
            Event::Versions { host, step, .. } => self.on_step(host, *step),
            Event::Start { host } => self.start(host),
            Event::Strike(fault) => self.strike(*fault),
            Event::Heal(damage) => self.heal(*damage),
            Event::WatchFailovers => self.watch_failovers(),
            Event::BeginStream { stream } => self.begin_sending(stream),
            Event::Publish { stream, .. } => self.publish(stream),
            Event::PublishVersions => self.publish_versions(),
        }
    }

    // One member's turn.

    pub fn input(&mut self, number: usize, input: Input) {
        self.turn(number, input.into());
    }

    fn turn(&mut self, number: usize, cause: Cause) {
        let host = &mut self.hosts[number];
        if let Some(waiting) = &mut host.frozen {
            // Its timers fire anyway when it thaws.
            if !matches!(cause, Cause::Deadline) {
                waiting.push(cause);
            }
            return;
        }
        let clock = host.clock(self.now);
        let Some(member) = &mut host.member else { return };
        let mut outputs = std::mem::take(&mut self.outputs);
        let effect = cause.apply(member, clock, &mut outputs);
        self.carry_out(number, effect, outputs);
    }

    fn carry_out(&mut self, number: usize, effect: Effect, mut outputs: Vec<Output>) {
        if let Some(write) = effect.persisted {
            self.hosts[number].sync(write);
        }
        outputs.drain(..).for_each(|output| self.on_output(number, output));
        self.outputs = outputs;
        self.agenda.set_alarm(number, self.hosts[number].when(effect.deadline).max(self.now));
        if let Some(vitals) = effect.replica {
            self.checks.on_replica(self.now, &self.hosts[number].config, &vitals);
        }
    }

    /// `None` while the host is down.
    pub fn vitals(&self, host: usize) -> Option<Vitals> {
        self.hosts[host].vitals(self.now)
    }
}
