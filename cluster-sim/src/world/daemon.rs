//! The daemon's part for every member: starting it, carrying out its outputs and bringing back the results.

use rand::Rng;
use treecast_member::{Depth, Input, Member, Output};
use treecast_proto::{Contact, id::SessionId};
use treecast_swarm::{Event as FileEvent, Upload};

use super::World;
use crate::{
    event::Event,
    files::{Parcel, Spool, session_of},
    host,
    probes::{self, Transfer},
    tuning::{DISK_WRITE, PING_TIMEOUT, PLANNING, TRANSFER_TIMEOUT},
    turn::Cause,
    wire::Cargo,
};

impl World<'_> {
    /// Starts a process on the host, from whatever is on its disk.
    pub fn start(&mut self, number: usize) {
        // A founder that stays in the seed list would be the only way in, so joiners also know two other hosts.
        let count = self.hosts.len();
        let seeds = [self.source, self.rng.random_range(0..count), self.rng.random_range(0..count)];
        let seeds = seeds.map(|seed| self.hosts[seed].config.contact);
        let random_seed = self.rng.random();
        let host = &mut self.hosts[number];
        if host.member.is_some() {
            return;
        }
        let stored = host.store.iter().map(|(&key, value)| (key, value.clone())).collect();
        let summaries = self.summaries.clone();
        let member = Member::sharing(summaries, host.config.clone(), random_seed, stored, host.clock(self.now));
        host.member = Some(Box::new(member));
        host.life += 1;
        host.healthy_since = self.now;

        let mut inputs = Vec::new();
        if !host.config.founder {
            inputs.push(Input::Seeds(seeds.iter().filter(|seed| seed.dialable()).map(Contact::address).collect()));
        }
        inputs.extend(host.spools.values().flat_map(Spool::restore));
        for receiver in host.receivers.iter_mut().filter(|receiver| !receiver.has_ended()) {
            receiver.start_waiting(self.now);
            inputs.push(receiver.subscription(&self.senders[receiver.stream].announcement));
        }
        inputs.into_iter().for_each(|input| self.input(number, input));
        self.start_catalog(number);
        self.turn(number, Cause::Deadline);
        for stream in 0..self.senders.len() {
            if self.senders[stream].host == number && self.senders[stream].began.is_some() {
                self.announce(stream);
            }
        }
    }

    pub fn on_output(&mut self, number: usize, output: Output) {
        let now = self.now;
        let host = &mut self.hosts[number];
        match output {
            Output::Send { to, message } => self.send(number, to, message),
            Output::Chunk { to, chunk } => self.queue_cargo(number, to, Cargo::Live(chunk)),
            Output::Upload { to, session, upload } => self.upload(number, to, session, upload),
            Output::Persist(write) => {
                let done = Input::Persisted(write.number);
                host.unsynced.push_back(write);
                let synced = host.disk.write(now);
                self.input_at(synced, number, done);
            }
            Output::Plan(job) => self.input_at(now + PLANNING, number, Input::Planned(job.run())),
            Output::Probe { id, to, depth } => self.probe(number, id, to, depth),
            Output::ProbeBandwidth { id, from, max_bytes } => self.probe_bandwidth(number, id, from, max_bytes),
            Output::OpenSpool(announcement) => {
                host.spools.insert(session_of(&announcement), Spool::new(announcement));
            }
            Output::StorePage(page) => self.write_spool(number, page.session(), |spool| spool.add_page(page)),
            Output::Discard(session) => {
                host.spools.remove(&session);
            }
            Output::Status { status, .. } => self.status = Some(status.unwrap_or_default()),
            Output::Stopped(result) => {
                if let Err(reason) = result {
                    self.checks.violate(now, format!("{} stopped: {reason}", host.config.name));
                }
                host.sync(u64::MAX);
                host.kill();
            }
            for_client => self.on_client_output(number, for_client),
        }
    }

    // Probes.

    /// The host at a contact, if packets get there and back.
    fn answering_host(&self, from: usize, to: Contact) -> Option<usize> {
        let here = &self.hosts[from];
        let there = self.hosts.get(host::number(to))?;
        let listens = there.is_running() && there.config.contact.port == to.port;
        (listens && here.talks_with(there)).then_some(host::number(to))
    }

    fn probe(&mut self, host: usize, id: u64, to: Contact, depth: Depth) {
        let Some(target) = self.answering_host(host, to) else {
            return self.input_at(self.now + PING_TIMEOUT, host, Input::Probed { id, trace: None });
        };
        let (trace, takes) =
            probes::trace(self.now, &mut self.wire, self.scenario, (host, target), depth, &mut self.rng);
        self.input_at(self.now + takes, host, Input::Probed { id, trace: Some(trace) });
    }

    fn probe_bandwidth(&mut self, host: usize, id: u64, from: Contact, max_bytes: u64) {
        let Some(sender) = self.answering_host(host, from) else {
            return self.input_at(
                self.now + TRANSFER_TIMEOUT,
                host,
                Input::BandwidthProbed { id, rate: None, bytes: 0 },
            );
        };
        let transfer = Box::new(Transfer::begin(self.now, &mut self.wire, id, host, sender, max_bytes));
        self.schedule(transfer.ends, Event::TransferEnds { host, life: self.hosts[host].life, transfer });
    }

    // Files.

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

    pub(super) fn on_parcel(&mut self, number: usize, Parcel { from, session, upload }: Parcel) {
        match upload {
            Upload::Page(page) => {
                self.input(number, Input::File { session, event: FileEvent::PageArrived { from, page } });
            }
            Upload::Chunk { index, .. } => self.write_spool(number, session, |spool| spool.add_chunk(from, index)),
        }
    }

    /// Changes a spool, and tells the member once the write is done.
    fn write_spool(&mut self, number: usize, session: SessionId, write: impl FnOnce(&mut Spool) -> Option<Input>) {
        let host = &mut self.hosts[number];
        let result = match host.spools.get_mut(&session) {
            Some(_) if host.disk.is_full => {
                host.spools.remove(&session);
                Some(Input::SpoolFailed { session, reason: "the disk is full".into() })
            }
            spool => spool.and_then(write),
        };
        if let Some(input) = result {
            self.input_at(self.now + DISK_WRITE, number, input);
        }
        self.read_files(number);
    }
}
