//! One run from start to end, with the parts of `send` and `recv`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rand::Rng;
use treecast_member::{Config, Input, Output, split};
use treecast_proto::{Announcement, Chunk, MAX_BLOCK_BYTES, id::SessionId, mix};
use treecast_underlay::Network;

use crate::{
    Micros, Outcome, SECOND, Scenario,
    checks::disunity,
    files::{self, Spool},
    host::{self, Host, Receiver},
    micros,
    scenario::Stream,
    wire::Wire,
    world::{Event, RECEIVER, World},
};

pub const STREAM: &str = "sim";
/// A receiver tells its member of this much at once, which is well within its credit.
const ACKNOWLEDGED_BYTES: usize = 1 << 20;
/// Each block's bytes start at another offset of one pattern, so a block in the wrong place shows.
const OFFSETS: u64 = 4093;
/// A live stream's last blocks get this long to arrive.
const DRAIN: Micros = 3 * SECOND;
/// A host that has been healthy this long must be a member, and receiving.
const CONVERGES_IN: Micros = 20 * SECOND;
/// A gap this much longer than a block goes on the timeline.
const NOTABLE_PAUSE: Micros = 250_000;

pub struct Sender {
    pub announcement: Announcement,
    /// Blocks published, over all sessions.
    pub blocks: u64,
    pub began: Option<Micros>,
    pub finished: bool,
    period: Micros,
    block_bytes: usize,
    /// The next block of the present session.
    seq: u64,
    stopped: bool,
    pattern: Bytes,
}

pub fn announcement(stream: &Stream) -> Announcement {
    let live = stream.megabytes.is_none();
    Announcement {
        name: STREAM.into(),
        signer: vec![1; 32].into(),
        live,
        rate_mbps: if live { stream.rate_mbps.0 } else { 0.0 },
        lanes: stream.trees.map_or(1, |trees| trees.0 as u32),
        parity: stream.parity.0 as u32,
        descriptions: stream.descriptions,
        size: stream.megabytes.map(|megabytes| (megabytes.0 * 1e6) as u64),
        ..Announcement::default()
    }
}

impl Sender {
    pub fn new(stream: &Stream) -> Self {
        let mut announcement = announcement(stream);
        let tracks = if stream.descriptions { announcement.lanes as usize } else { 1 };
        let block_bytes = (stream.rate_mbps.0 * stream.block_ms.0 * 125.0) as usize / tracks;
        if !announcement.live {
            announcement.mark_chunked(stream.trees.map(|trees| trees.0 as u32));
        }
        let pattern = (0..block_bytes.min(MAX_BLOCK_BYTES) as u64 + OFFSETS).map(|at| mix(at, 0) as u8).collect();
        let period = micros(stream.block_ms.0 / 1e3);
        Self {
            announcement,
            blocks: 0,
            began: None,
            finished: false,
            period,
            block_bytes,
            seq: 0,
            stopped: false,
            pattern,
        }
    }

    /// How many blocks a live stream makes in a span; none for a file, all of which is owed to everyone.
    pub fn blocks_in(&self, span: Micros) -> u64 {
        if self.announcement.live { span / self.period } else { 0 }
    }

    pub fn tracks(&self) -> usize {
        if self.announcement.descriptions { self.announcement.lanes as usize } else { 1 }
    }

    fn data(&self, seq: u64) -> Bytes {
        let start = (seq % OFFSETS) as usize;
        self.pattern.slice(start..start + self.block_bytes.min(MAX_BLOCK_BYTES))
    }

    /// The chunks of the next live block.
    fn next(&mut self) -> Vec<Arc<Chunk>> {
        let Announcement { session, ref signer, .. } = self.announcement;
        let (seq, signature) = (self.seq, self.pattern.slice(..64));
        // The stamp carries the block's number over all sessions, for the accounts.
        let block = Chunk {
            session,
            seq,
            data: self.data(seq),
            stamp_us: self.blocks,
            signer: signer.clone(),
            signature,
            ..Chunk::default()
        };
        (self.seq, self.blocks) = (seq + 1, self.blocks + 1);
        let tracks =
            (0..self.tracks() as u32).flat_map(|lane| split(&self.announcement, Chunk { lane, ..block.clone() }));
        tracks.map(Arc::new).collect()
    }
}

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
        while world.now < until && !world.is_file_delivered() {
            let bytes = world.control_bytes;
            world.run_until(until.min(world.now + SECOND));
            samples.push(world.sample(world.control_bytes - bytes));
            progress(world.now / SECOND, end / SECOND);
        }
    };
    advance(&mut world, begin);
    world.begin_stream();
    // The first third of the stream is left out of the load, as trees are still being built.
    advance(&mut world, begin + (end - begin) / 3);
    let settled = if world.is_file_delivered() { begin } else { world.reset_load() };
    advance(&mut world, end);
    let mut outcome = world.score_load(settled);
    world.sender.stopped = true;
    world.run_until(world.now + DRAIN);
    world.score_streams(&mut outcome);
    world.demand_convergence();
    // Every route of a large group is many megabytes, and only the simulator wants them.
    world.wire.unlimited = true;
    world.ask_status(true);
    outcome.detail.samples = samples;
    Ok(world.finish(outcome))
}

impl<'a> World<'a> {
    pub fn populate(scenario: &'a Scenario, network: &'a Network, threads: usize) -> Result<Self, String> {
        let (settings, group) = (&scenario.network, &scenario.group);
        let wire = Wire::new(network, settings.bandwidth_scale.map_or(1.0, |scale| scale.0), settings.loss.0);
        if network.hosts().len() < 2 || !wire.is_connected() {
            return Err("the network needs two hosts or more, each with a route from the source".into());
        }
        let mut world = Self::new(scenario, wire, threads);
        for (number, place) in network.hosts().iter().enumerate() {
            let (rng, is_source) = (&mut world.rng, number == world.source);
            let port = if !is_source && rng.random_bool(group.dial_out_share.0) { 0 } else { 7400 };
            let contact = host::contact(host::identity(rng.random(), number), number, port);
            let mut config = Config::new(contact, network.host_name(number).into());
            config.zone = place.zone.clone().filter(|_| settings.zones).unwrap_or_default();
            (config.founder, config.relay) = (is_source, place.max_children != Some(0));
            config.max_children = place.max_children.unwrap_or(config.max_children);
            config.upload_mbps = place.upload_mbps.or(group.upload_mbps.map(|mbps| mbps.0));
            config.probe_budget *= u64::from(group.probes);
            config.policy.max_cluster_size = group.max_cluster_size.0;
            config.policy.cluster_rtt = Duration::from_secs_f64(group.cluster_rtt_ms.0 / 1e3);
            config.policy.leaders_relay = group.leaders_relay;
            let mut host = Host::new(config, group.clock_drift.0 * rng.random_range(-1.0..=1.0));
            host.receiver = (!is_source && rng.random_bool(group.receiver_share.0)).then(Receiver::default);
            let at = if is_source { 0 } else { rng.random_range(0..=micros(group.join_s.0)) };
            world.hosts.push(host);
            world.schedule(at, Event::Start(number));
        }
        Ok(world)
    }

    /// The sender has ended, and so have the receivers that came too late for it to wait for them.
    fn is_file_delivered(&self) -> bool {
        let running = self.hosts.iter().filter(|host| host.is_running());
        let mut receivers = running.filter_map(|host| host.receiver.as_ref());
        self.sender.finished && receivers.all(|receiver| receiver.done_at.is_some() || receiver.failed)
    }

    pub fn begin_stream(&mut self) {
        self.checks.note(self.now, "stream", "the stream starts".into());
        self.sender.began = Some(self.now);
        self.sender.announcement.session = self.rng.random();
        self.reset_load();
        self.plan_faults();
        self.resume_sending();
        let Some(size) = self.sender.announcement.size else { return self.schedule(self.now, Event::Publish) };
        let manifest = files::manifest(&self.sender.announcement, size);
        self.sender.blocks = manifest.chunks().into();
        let mut spool = Spool { manifest, ..Spool::new(self.sender.announcement.clone()) };
        spool.held.insert_below(spool.manifest.chunks());
        let pages: Vec<_> = spool.restore().skip(1).collect();
        self.hosts[self.source].spools.insert(files::session_of(&self.sender.announcement), spool);
        pages.into_iter().for_each(|input| self.input(self.source, input));
    }

    /// After a restart a file goes on from its spool, and a live stream as a new session.
    pub fn resume_sending(&mut self) {
        if self.sender.began.is_some() {
            if self.sender.announcement.live {
                (self.sender.announcement.session, self.sender.seq) = (self.rng.random(), 0);
            }
            self.input(self.source, Input::Announce(self.sender.announcement.clone()));
        }
    }

    pub fn publish(&mut self) {
        if !self.sender.stopped {
            self.schedule(self.now + self.sender.period, Event::Publish);
            if self.hosts[self.source].is_running() {
                self.sender.next().into_iter().for_each(|chunk| self.input(self.source, Input::Publish(chunk)));
            }
        }
    }

    pub fn on_client_output(&mut self, number: usize, output: Output) {
        let (now, host) = (self.now, &mut self.hosts[number]);
        match (output, &mut host.receiver) {
            (Output::Progress { finished, .. }, _) => self.sender.finished |= finished,
            (Output::Refused { reason, .. }, _) => {
                self.checks.violate(now, format!("the sender was refused: {reason}"))
            }
            (Output::Begin { announcement, .. }, Some(receiver))
                if receiver.session != Some(files::session_of(&announcement)) =>
            {
                receiver.session = Some(files::session_of(&announcement));
                receiver.next = vec![(!announcement.live).then_some(0); self.sender.tracks()];
            }
            (Output::Begin { .. }, Some(receiver)) => receiver.untold = 0,
            (Output::Failed { .. }, Some(receiver)) => receiver.failed = true,
            (Output::Deliver { chunk, .. }, Some(_)) => self.on_block(number, &chunk),
            _ => {}
        }
        self.read_file(number);
    }

    /// A file's receiver reads on in its host's spool, as far as the chunks are there in order.
    pub fn read_file(&mut self, number: usize) {
        let (now, Host { receiver, spools, .. }) = (self.now, &mut self.hosts[number]);
        let Some(receiver) = receiver.as_mut().filter(|receiver| receiver.done_at.is_none() && !receiver.failed) else {
            return;
        };
        let Some(spool) = receiver.session.and_then(|session| spools.get(&session)) else { return };
        let readable = u64::from(spool.held.prefix());
        if readable > receiver.got {
            receiver.got = readable;
            receiver.next = vec![Some(readable)];
            receiver.note_delivery(now);
        }
        if spool.manifest.is_complete() && readable == u64::from(spool.manifest.chunks()) {
            receiver.done_at = Some(now);
            self.later(now, number, Input::Unsubscribe { receiver: RECEIVER, result: Ok(()) });
        }
    }

    fn on_block(&mut self, number: usize, chunk: &Chunk) {
        let (now, sender, Host { receiver: Some(receiver), config, .. }) =
            (self.now, &self.sender, &mut self.hosts[number])
        else {
            return;
        };
        let (name, seq, expected) = (&config.name, chunk.seq, sender.data(chunk.seq));
        let due = receiver.next[chunk.lane as usize].replace(seq + 1);
        if due.is_some_and(|due| seq < due) {
            self.checks.violate(now, format!("{name} got block {seq} twice or out of order"));
        }
        if !std::ptr::eq(&chunk.data[..], &expected[..]) && chunk.data != expected {
            self.checks.violate(now, format!("{name} got wrong bytes in block {seq}"));
        }
        receiver.owed_from = receiver.owed_from.min(chunk.stamp_us);
        receiver.got += 1;
        let pause = receiver.note_delivery(now);
        if pause > sender.period + NOTABLE_PAUSE {
            self.checks.note(now, "pause", format!("{name} waited {} ms", pause / 1000));
        }
        receiver.untold += chunk.data.len();
        if receiver.untold >= ACKNOWLEDGED_BYTES {
            let bytes = std::mem::take(&mut receiver.untold);
            self.later(now, number, Input::Consumed { receiver: RECEIVER, bytes });
        }
    }

    /// Asks the source's host for the group's status.
    pub fn ask_status(&mut self, routes: bool) {
        self.status = None;
        let asker = (0..self.hosts.len())
            .map(|at| (at + self.source) % self.hosts.len())
            .find(|&at| self.hosts[at].is_running());
        asker.into_iter().for_each(|asker| self.input(asker, Input::Status { id: self.now, routes }));
        let limit = self.now + 5 * SECOND;
        while self.status.is_none() && self.now < limit {
            self.run_until(self.now + SECOND / 10);
        }
    }

    /// Once the network is whole, every host that has had time is in one cluster, and has the newest block.
    pub fn demand_convergence(&mut self) {
        let (end, whole) = (self.now, self.faults.open == 0 && self.hosts[self.source].is_running());
        let hosts =
            self.hosts.iter().filter(|host| whole && host.is_running() && host.healthy_since + CONVERGES_IN <= end);
        let Announcement { live, session, .. } = self.sender.announcement;
        let is_behind = |receiver: &Receiver| match live {
            true => {
                SessionId::or_zero(receiver.session) != session
                    || receiver.last_at.is_none_or(|at| at + 2 * DRAIN < end)
            }
            false => receiver.done_at.is_none(),
        };
        let spared = |host: &Host| {
            host.disk_full || self.faults.last_change + CONVERGES_IN / 2 > end && self.faults.last_change > 0
        };
        let starved = hosts.clone().find(|host| host.receiver.as_ref().is_some_and(is_behind) && !spared(host));
        let settled: Vec<_> = hosts.map(|host| host.config.name.clone()).collect();
        if let Some(host) = starved {
            let lack = if live { "is not receiving" } else { "lacks part of the file when `stream.seconds` is over" };
            self.checks.violate(end, format!("{} {lack}", host.config.name));
        }
        // Clusters may be merging just now, so one look is not enough.
        for last in [false, false, false, true] {
            self.ask_status(false);
            match disunity(self.status.get_or_insert_default(), settled.iter().map(String::as_str)) {
                None => return,
                Some(text) if last => self.checks.violate(self.now, text),
                Some(_) => self.run_until(self.now + 3 * SECOND),
            }
        }
    }
}
