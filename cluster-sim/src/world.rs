//! The course of events, and the daemon's part for every member: carrying out its outputs and bringing back the results.

use std::sync::Arc;

use prost::Message as _;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rayon::{ThreadPool, ThreadPoolBuilder};
use treecast_member::{Input, Member, Output, Resume, Vitals};
use treecast_proto::{
    Contact, GroupStatus, Message,
    id::{HostId, Seq, SessionId},
    mix,
};
use treecast_swarm::{Event as FileEvent, Upload};

use crate::{
    Micros, Scenario,
    ahead::{self, Ahead},
    checks::Checks,
    faults::Faults,
    files::{Parcel, Spool, session_of},
    host::{Host, number},
    queue::Queue,
    run::Sender,
    turn::{Cause, Effect},
    wire::{Cargo, Wire},
};

/// A synchronous write to a solid-state disk.
const DISK: Micros = 2_000;
/// Planning costs the simulation real time but little virtual time; this is a small cluster's.
const PLANNING: Micros = 5_000;
/// The share of its chunks that a host with the `drop` fault loses.
const DROPPED: f64 = 0.1;
/// The one receiver on each host.
pub const RECEIVER: u64 = 1;

pub enum Event {
    Timer(usize),
    /// For one life of a host.
    Turn(usize, u32, Cause),
    /// A timer or a turn that the host's member has already taken, on another thread.
    Taken(usize),
    /// A page or a chunk of a file reaches one life of a host.
    Arrive(usize, u32, Box<Parcel>),
    /// A connection can take its next chunk.
    Drain(usize, Box<Contact>),
    GaugeEnds(Box<crate::probes::Gauge>),
    Start(usize),
    Fault(Box<crate::faults::Step>),
    Publish,
}

impl Event {
    /// The only host whose member it may touch.
    pub fn host(&self, source: usize) -> Option<usize> {
        match *self {
            Self::Timer(host) | Self::Turn(host, ..) | Self::Taken(host) | Self::Drain(host, _) | Self::Start(host) => {
                Some(host)
            }
            Self::Arrive(host, ..) => Some(host),
            Self::GaugeEnds(ref gauge) => Some(gauge.host.0),
            Self::Publish => Some(source),
            Self::Fault(_) => None,
        }
    }
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub now: Micros,
    pub hosts: Vec<Host>,
    pub source: usize,
    pub wire: Wire<'a>,
    pub rng: Pcg64Mcg,
    pub checks: Checks,
    pub faults: Faults,
    pub sender: Sender,
    pub status: Option<GroupStatus>,
    pub control_bytes: u64,
    pub events: u64,
    pub hash: u64,
    /// A copy of each message, with its two ends, while a test asks for them.
    #[cfg(test)]
    pub tapped: Option<Vec<(usize, usize, Message)>>,
    pub queue: Queue<Event>,
    pub alarms: Vec<Alarm>,
    pub ahead: Ahead,
    /// Empty between turns, and kept for its capacity.
    pub outputs: Vec<Output>,
    pool: Option<Arc<ThreadPool>>,
}

/// A member's deadline, and the time of its timer in the queue.
#[derive(Clone, Copy)]
pub struct Alarm {
    pub due: Micros,
    pub queued: Micros,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario, wire: Wire<'a>, threads: usize) -> Self {
        let helped = threads > 1 && ahead::is_possible(wire.network);
        // One thread does as well, only more slowly, if no more can be had.
        let pool = helped.then(|| ThreadPoolBuilder::new().num_threads(threads).build().ok()).flatten();
        pool.iter().for_each(|pool| pool.install(|| wire.prepare_routes()));
        Self {
            scenario,
            now: 0,
            hosts: Vec::new(),
            source: wire.network.source(),
            alarms: vec![Alarm { due: Micros::MAX, queued: Micros::MAX }; wire.network.hosts().len()],
            ahead: Ahead::new(wire.network.hosts().len()),
            outputs: Vec::new(),
            pool: pool.map(Arc::new),
            wire,
            rng: Pcg64Mcg::seed_from_u64(mix(scenario.seed, 1)),
            checks: Checks::default(),
            faults: Faults::default(),
            sender: Sender::new(&scenario.stream),
            status: None,
            control_bytes: 0,
            events: 0,
            hash: 0,
            #[cfg(test)]
            tapped: None,
            queue: Queue::default(),
        }
    }

    pub fn schedule(&mut self, at: Micros, event: Event) {
        self.queue.push(at.max(self.now), event);
    }

    /// An input for the host's present process.
    pub fn later(&mut self, at: Micros, host: usize, input: Input) {
        self.schedule(at, Event::Turn(host, self.hosts[host].life, input.into()));
    }

    pub fn run_until(&mut self, end: Micros) {
        let run = |world: &mut Self, play: fn(&mut Self, Micros)| {
            play(world, end);
            while world.queue.advance(end) {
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
    pub fn play(&mut self, end: Micros) {
        while let Some((at, order, event)) = self.queue.pop(end) {
            (self.now, self.events, self.hash) = (at, self.events + 1, mix(mix(self.hash, at), order));
            match event {
                Event::Timer(host) if self.alarms[host].queued == at => self.ring(host),
                Event::Turn(host, life, cause) if self.hosts[host].life == life => self.turn(host, cause),
                Event::Arrive(host, life, parcel) if self.hosts[host].life == life => self.on_parcel(host, *parcel),
                Event::Timer(_) | Event::Turn(..) | Event::Arrive(..) => {}
                Event::Taken(host) => self.replay_turn(host),
                Event::Drain(from, to) => self.drain(from, *to),
                Event::GaugeEnds(gauge) => self.end_gauge(*gauge),
                Event::Start(host) => self.start(host),
                Event::Fault(step) => self.on_fault(*step),
                Event::Publish => self.publish(),
            }
        }
    }

    fn set_alarm(&mut self, host: usize, due: Micros) {
        let alarm = &mut self.alarms[host];
        alarm.due = due;
        if due < alarm.queued {
            alarm.queued = due;
            self.schedule(due, Event::Timer(host));
        }
    }

    /// A deadline that has moved on since it was queued is only queued again.
    fn ring(&mut self, host: usize) {
        self.alarms[host].queued = Micros::MAX;
        match self.alarms[host].due {
            due if due <= self.now => self.turn(host, Cause::Deadline),
            due => self.set_alarm(host, due),
        }
    }

    /// Starts a process on the host, from whatever is on its disk.
    pub fn start(&mut self, number: usize) {
        // A founder that stays in the seed list would be the only way in, so joiners also know two other hosts.
        let others =
            [self.source, self.rng.random_range(0..self.hosts.len()), self.rng.random_range(0..self.hosts.len())];
        let seeds = others.map(|seed| self.hosts[seed].config.contact);
        let (now, seed, host) = (self.now, self.rng.random(), &mut self.hosts[number]);
        if host.member.is_some() {
            return;
        }
        let stored = host.store.iter().map(|(&key, value)| (key, value.clone())).collect();
        host.member = Some(Box::new(Member::new(host.config.clone(), seed, stored, host.clock(now))));
        (host.life, host.healthy_since) = (host.life + 1, now);
        host.receiver.iter_mut().for_each(|receiver| receiver.last_at = None);
        let mut inputs = Vec::new();
        if !host.config.founder {
            inputs.push(Input::Seeds(seeds.into_iter().filter(Contact::dialable).map(|seed| seed.address()).collect()));
        }
        inputs.extend(host.spools.values().flat_map(Spool::restore));
        if let Some(receiver) = host.receiver.as_ref().filter(|receiver| receiver.done_at.is_none() && !receiver.failed)
        {
            let (at, live) =
                (receiver.session.zip(receiver.next.first().copied().flatten()), self.sender.announcement.live);
            let resume = at.map(|(session, seq)| Resume { session, seq: Seq(seq), live });
            inputs.push(Input::Subscribe { receiver: RECEIVER, name: crate::run::STREAM.into(), next: false, resume });
        }
        inputs.into_iter().for_each(|input| self.input(number, input));
        self.turn(number, Cause::Deadline);
        if number == self.source {
            self.resume_sending();
        }
    }

    /// Ends the host's process. What it had not synced is lost.
    pub fn halt(&mut self, number: usize, refuses: bool) {
        let host = &mut self.hosts[number];
        (host.member, host.frozen, host.refuses, host.life) = (None, None, refuses, host.life + 1);
        host.unsynced.clear();
    }

    pub fn vitals(&self, host: usize) -> Option<Vitals> {
        Some(self.hosts[host].member.as_ref()?.vitals(self.hosts[host].clock(self.now)))
    }

    pub fn input(&mut self, number: usize, input: Input) {
        self.turn(number, input.into());
    }

    pub fn turn(&mut self, number: usize, cause: Cause) {
        let host = &mut self.hosts[number];
        if let Some(waiting) = &mut host.frozen {
            return waiting.extend(Some(cause).filter(|cause| !matches!(cause, Cause::Deadline)));
        }
        let clock = host.clock(self.now);
        let Some(member) = &mut host.member else { return };
        let mut outputs = std::mem::take(&mut self.outputs);
        let effect = cause.apply(member, clock, &mut outputs);
        self.carry_out(number, effect, outputs);
    }

    pub fn carry_out(&mut self, number: usize, effect: Effect, mut outputs: Vec<Output>) {
        effect.persisted.into_iter().for_each(|write| self.hosts[number].sync(write));
        outputs.drain(..).for_each(|output| self.on_output(number, output));
        self.outputs = outputs;
        self.set_alarm(number, self.hosts[number].when(effect.deadline).max(self.now));
        if let Some(vitals) = effect.replica {
            self.checks.on_replica(self.now, &self.hosts[number].config, &vitals);
        }
    }

    pub fn on_output(&mut self, number: usize, output: Output) {
        let (now, host) = (self.now, &mut self.hosts[number]);
        match output {
            Output::Send { to, message } => self.send(number, to, message),
            Output::Chunk { to, chunk } => self.queue_cargo(number, to, Cargo::Live(chunk)),
            Output::Upload { to, session, upload } => self.upload(number, to, session, upload),
            Output::Persist(write) => {
                let done = Input::Persisted(write.number);
                host.unsynced.push_back(write);
                self.later(now + DISK, number, done);
            }
            Output::Plan(job) => self.later(now + PLANNING, number, Input::Planned(job.run())),
            Output::Probe { id, to, depth } => self.probe(number, id, to, depth),
            Output::ProbeBandwidth { id, from, max_bytes } => self.begin_gauge(number, id, from, max_bytes),
            Output::OpenSpool(announcement) => {
                drop(host.spools.insert(session_of(&announcement), Spool::new(announcement)))
            }
            Output::StorePage(page) => self.write_spool(number, page.session(), |spool| spool.add_page(page)),
            Output::Discard(session) => drop(host.spools.remove(&session)),
            Output::Status { status, .. } => self.status = Some(status.unwrap_or_default()),
            Output::Stopped(result) => {
                if let Err(reason) = result {
                    self.checks.violate(now, format!("{} stopped: {reason}", host.config.name));
                }
                host.sync(u64::MAX);
                self.halt(number, true);
            }
            client => self.on_client_output(number, client),
        }
    }

    fn upload(&mut self, number: usize, to: Contact, session: SessionId, upload: Upload) {
        let host = &self.hosts[number];
        if let Upload::Chunk { index, .. } = upload
            && host.spools.get(&session).is_some_and(|spool| !spool.held.contains(index))
        {
            self.checks.violate(self.now, format!("{} sends chunk {index}, which it does not hold", host.config.name));
        }
        let parcel = Parcel { from: host.id(), session, upload };
        self.queue_cargo(number, to, Cargo::File(Box::new(parcel)));
    }

    fn on_parcel(&mut self, number: usize, Parcel { from, session, upload }: Parcel) {
        match upload {
            Upload::Page(page) => {
                self.input(number, Input::File { session, event: FileEvent::PageArrived { from, page } })
            }
            Upload::Chunk { index, .. } => self.write_spool(number, session, |spool| spool.add_chunk(from, index)),
        }
    }

    /// Changes a spool, and tells the member once the write is done.
    pub fn write_spool(&mut self, number: usize, session: SessionId, write: impl FnOnce(&mut Spool) -> Option<Input>) {
        let host = &mut self.hosts[number];
        let result = match host.spools.get_mut(&session) {
            Some(_) if host.disk_full => {
                host.spools.remove(&session);
                Some(Input::SpoolFailed { session, reason: "the disk is full".into() })
            }
            spool => spool.and_then(write),
        };
        result.into_iter().for_each(|input| self.later(self.now + DISK, number, input));
        self.read_file(number);
    }

    /// The host behind a contact, if a packet from `from` gets there. A closed port answers with a reset.
    pub fn reach(&mut self, from: usize, to: Contact) -> Option<usize> {
        let target = self.hosts.get(number(to)).filter(|target| self.hosts[from].reaches(target))?;
        if target.is_up() && target.config.contact.port == to.port {
            return Some(number(to));
        }
        if target.refuses && target.reaches(&self.hosts[from]) {
            let at = self.now + 2 * self.wire.path(from, number(to)).delay;
            // A seed has no identity yet, so its reset names no host that the member knows.
            let peer = HostId::from_wire(to.id).or(HostId::from_wire(u64::MAX))?;
            self.later(at, from, Input::LinkDown { peer });
        }
        None
    }

    fn send(&mut self, from: usize, to: Contact, message: Message) {
        let bytes = message.encoded_len();
        self.hash = mix(mix(self.hash, to.id), bytes as u64);
        self.control_bytes += bytes as u64;
        let Some(to) = self.reach(from, to) else { return };
        #[cfg(test)]
        self.tapped.iter_mut().for_each(|tapped| tapped.push((from, to, message.clone())));
        for end in [from, to] {
            let load = &mut self.hosts[end].load;
            *load = (load.0 + bytes as u64, load.1 + 1);
        }
        let at = self.wire.transmit(self.now, (from, to), bytes, false, &mut self.rng);
        self.later(at, to, Input::Message { from: self.hosts[from].config.contact, message });
    }

    fn queue_cargo(&mut self, from: usize, to: Contact, cargo: Cargo) {
        let Some(target) = self.reach(from, to) else { return };
        let path = self.wire.path(from, target);
        path.queued_bytes += cargo.data_bytes();
        path.queue.push_back(cargo);
        let (queued_bytes, first, free_at) = (path.queued_bytes, path.queue.len() == 1, path.free_at);
        self.checks.on_queue(self.now, &self.hosts[from].config, queued_bytes);
        match (first, free_at <= self.now) {
            (true, true) => self.drain(from, to),
            (true, false) => self.schedule(free_at, Event::Drain(from, Box::new(to))),
            (false, _) => {}
        }
    }

    fn drain(&mut self, from: usize, to: Contact) {
        let open = self.hosts[from].is_up() && self.reach(from, to).is_some();
        let (target, path) = (number(to), self.wire.path(from, number(to)));
        let Some(cargo) = path.queue.pop_front().filter(|_| open) else {
            return (path.queue, path.queued_bytes) = Default::default();
        };
        path.queued_bytes -= cargo.data_bytes();
        let more = !path.queue.is_empty();
        let at = self.wire.transmit(self.now, (from, target), cargo.encoded_bytes(), true, &mut self.rng);
        if more {
            let free_at = self.wire.path(from, target).free_at;
            self.schedule(free_at, Event::Drain(from, Box::new(to)));
        }
        let sender = &self.hosts[from];
        if sender.corrupts {
            self.later(at, target, Input::Corrupt { from: sender.id() });
        } else if !(sender.drops && self.rng.random_bool(DROPPED)) {
            let life = self.hosts[target].life;
            let event = match cargo {
                Cargo::Live(chunk) => Event::Turn(target, life, Cause::Chunk(sender.id(), chunk)),
                Cargo::File(parcel) => Event::Arrive(target, life, parcel),
            };
            self.schedule(at, event);
        }
    }
}
