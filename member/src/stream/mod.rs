//! Every stream at this host, and the routing of inputs to them.

mod file;
mod live;
mod local;
mod reader;
mod session;
mod source;
pub mod stripe;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use local::Waiter;
use session::{Carrier, Session};
use treecast_proto::{
    Announcement, Beat, Chunk, Contact, Fetch, FlowState, Have, HostId, Interest, Leave, Pull, Record, SessionId,
    Tally, View,
};
use treecast_swarm::Event;

use crate::{
    FlowVitals, Output,
    flow::{Flow, refuse},
    io::Io,
};

/// The period of the streams' timers while all is well. Anything more urgent asks for its own tick.
const TICK: Duration = Duration::from_millis(110);
/// A chunk that comes this shortly before a tick brings it forward, which saves a wake-up and the beats that it sends.
const EARLY_TICK: Duration = Duration::from_millis(30);
const MAX_EARLY_PULLS: usize = 64;

#[derive(Default)]
pub struct Streams {
    sessions: BTreeMap<SessionId, Session>,
    /// As the leader last listed them; `None` until it has.
    announced: Option<Vec<Announcement>>,
    waiters: Vec<Waiter>,
    /// Pulls from children that got the plan before this host did, and when.
    early: VecDeque<(Contact, Pull, Duration)>,
    ticks: usize,
    ticked: Duration,
}

impl Streams {
    fn flow(&mut self, session: SessionId, lane: u32) -> Option<&mut Flow> {
        self.sessions.get_mut(&session)?.live()?.flows.get_mut(lane as usize)
    }

    /// The session of another host's announcement, begun if need be.
    fn open(&mut self, io: &mut Io, announcement: &Announcement) -> &mut Session {
        self.sessions.entry(announcement.session).or_insert_with(|| {
            let mut session = Session::new(io, announcement.clone(), None);
            if announcement.is_chunked() {
                io.emit(Output::OpenSpool(announcement.clone()));
            } else if !announcement.live {
                let source = &announcement.source_name;
                session.give_up(io, &format!("the node on {source} is too old to send files to this one; upgrade it"));
            }
            for (from, pull, at) in std::mem::take(&mut self.early) {
                if pull.session != announcement.session {
                    self.early.push_back((from, pull, at));
                } else if let Some(live) = session.live().filter(|_| io.since(at) < Duration::from_secs(1)) {
                    live.on_pull(io, from, pull);
                }
            }
            io.wake(io.now);
            session
        })
    }

    pub fn on_view(&mut self, io: &mut Io, mut view: View) {
        // One of this host's own that it does not hold is left over from before a restart.
        let is_stale = |known: &Announcement| {
            known.source.is_none_or(|source| source.id == io.me()) && !self.sessions.contains_key(&known.session)
        };
        view.announcements.retain(|known| known.check().is_ok() && !is_stale(known));
        for announcement in view.announcements.iter().filter(|known| !known.aborted) {
            // A source that was upgraded offers its kept files again, in the present format.
            let is_outdated = |held: &Session| held.source.is_none() && !held.announcement.is_chunked();
            if announcement.is_chunked() && self.sessions.get(&announcement.session).is_some_and(is_outdated) {
                self.end(io, announcement.session);
            }
            if view.assignments.iter().any(|assignment| assignment.session == announcement.session) {
                self.open(io, announcement);
            }
        }
        let listed = view.announcements.clone();
        self.announced = Some(view.announcements);
        self.match_receivers(io);
        for (&id, session) in &mut self.sessions {
            session.assign(io, view.assignments.iter().find(|assignment| assignment.session == id));
            if let Some(source) = &mut session.source {
                source.census =
                    view.censuses.iter().find(|census| census.session == id).map(|census| census.clusters.clone());
                continue;
            }

            let Some(announcement) = listed.iter().find(|known| known.session == id) else {
                session.missing.get_or_insert(io.now);
                continue;
            };
            (session.missing, session.announcement.finished) = (None, announcement.finished);
            if announcement.aborted {
                session.fail_receivers(io, "the sender stopped before the end");
            }
        }
        if !self.sessions.is_empty() {
            io.wake(io.now);
        }
    }

    pub fn on_pull(&mut self, io: &mut Io, from: Contact, pull: Pull) {
        if let Some(session) = self.sessions.get_mut(&pull.session) {
            return match session.live() {
                Some(live) => live.on_pull(io, from, pull),
                // Only a host of release 0.1 pulls a file.
                None => refuse(io, from, &pull),
            };
        }
        self.early.retain(|(host, held, _)| (host.id, held.session, held.lane) != (from.id, pull.session, pull.lane));
        self.early.truncate(MAX_EARLY_PULLS - 1);
        self.early.push_front((from, pull, io.now));
    }

    pub fn on_beat(&mut self, io: &mut Io, from: HostId, beat: Beat) {
        if let Some(flow) = self.flow(beat.session, beat.lane) {
            flow.on_beat(io, from, beat);
        }
    }

    pub fn on_leave(&mut self, from: HostId, leave: Leave) {
        if let Some(flow) = self.flow(leave.session, leave.lane) {
            flow.children.remove(from);
        }
    }

    pub fn on_fetch(&mut self, io: &mut Io, from: Contact, fetch: Fetch) {
        let live = self.sessions.get_mut(&fetch.session).and_then(Session::live).filter(|live| live.may_relay());
        if let Some(flow) = live.and_then(|live| live.flows.get_mut(fetch.lane as usize)) {
            flow.on_fetch(io, from, fetch);
        }
    }

    pub fn on_chunk(&mut self, io: &mut Io, from: HostId, chunk: Arc<Chunk>) {
        let Some(session) = self.sessions.get_mut(&chunk.session).filter(|session| session.source.is_none()) else {
            return;
        };
        let Carrier::Live(live) = &mut session.carrier else { return };
        if chunk.signer != session.announcement.signer {
            return self.on_corrupt(io, from);
        }
        io.counters.received_bytes += chunk.data.len() as u64;
        live.on_chunk(io, Some(from), chunk);
        if io.since(self.ticked) + EARLY_TICK >= TICK && io.now < io.deadline {
            self.tick(io);
        }
    }

    pub fn on_interest(&mut self, io: &mut Io, from: Contact, interest: &Interest) {
        // A child that has heard of the file before this host has asks again.
        if let Some(file) = self.sessions.get_mut(&interest.session).and_then(Session::file) {
            file.drive(io, |swarm, now| swarm.on_interest(now, from, interest));
        }
    }

    pub fn on_have(&mut self, io: &mut Io, from: HostId, have: &Have) {
        if let Some(file) = self.sessions.get_mut(&have.session).and_then(Session::file) {
            file.drive(io, |swarm, now| swarm.on_have(now, from, have));
        }
    }

    pub fn on_file_event(&mut self, io: &mut Io, id: SessionId, event: Event) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.failure.is_none()) else { return };
        if let (Event::ChunkLost(chunk), Some(_)) = (&event, &session.source) {
            // Any other host fetches the chunk again, but a source has no parent.
            let reason = format!("the spool on {} failed: chunk {chunk} is damaged", io.config.name);
            self.on_spool_failed(io, id, &reason);
            return io.emit(Output::Discard(id));
        }
        if let Some(file) = session.file() {
            file.on_event(io, event);
        }
    }

    pub fn on_corrupt(&mut self, io: &mut Io, from: HostId) {
        io.counters.corrupt_chunks += 1;
        self.sessions.values_mut().for_each(|session| session.on_peer_failed(io, from, true));
    }

    pub fn on_link_down(&mut self, io: &mut Io, peer: HostId) {
        self.sessions.values_mut().for_each(|session| session.on_peer_failed(io, peer, false));
    }

    pub fn on_bulk_down(&mut self, io: &mut Io, parent: HostId) {
        for file in self.sessions.values_mut().filter_map(Session::file) {
            file.drive(io, |swarm, now| swarm.on_parent_down(now, parent));
        }
    }

    pub fn on_tally(&mut self, io: &mut Io, tally: Tally) {
        if let Some(source) = self.sessions.get_mut(&tally.session).and_then(|session| session.source.as_mut()) {
            source.on_tally(io, tally);
        }
    }

    pub fn on_spool_failed(&mut self, io: &mut Io, id: SessionId, reason: &str) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.failure.is_none()) else { return };
        tracing::warn!(stream = session.announcement.name, reason, "the spool failed");
        session.give_up(io, reason);
        if let Some(source) = &mut session.source {
            source.abort(io, &mut session.announcement);
            io.emit(Output::Refused { session: id, reason: reason.into() });
        }
    }

    pub fn forgive(&mut self, io: &mut Io, stall: Duration) {
        self.sessions.values_mut().for_each(|session| session.forgive(io, stall));
    }

    pub fn tick(&mut self, io: &mut Io) {
        (self.ticked, io.deadline) = (io.now, Duration::MAX);
        // Each session in turn is the first to draw on an upload cap.
        self.ticks += 1;
        let first = self.sessions.keys().nth(self.ticks % self.sessions.len().max(1)).copied().unwrap_or(0);
        let mut over = Vec::new();
        for range in [first..=u64::MAX, 0..=first] {
            let skip = (*range.start() != first).then_some(first);
            for (&id, session) in self.sessions.range_mut(range).filter(|(id, _)| Some(**id) != skip) {
                if !session.tick(io) {
                    over.push(id);
                }
            }
        }
        for id in over {
            self.end(io, id);
        }
        self.expire_waiters(io);
        let active = self.sessions.values().any(|s| s.children() > 0 || !s.announcement.finished || !s.has_ended());
        if active || !self.sessions.is_empty() || !self.waiters.is_empty() {
            io.wake(io.now + if active { TICK } else { 10 * TICK });
        }
    }

    /// Whether no other host depends on this one.
    pub fn is_idle(&self) -> bool {
        self.sessions.values().all(|session| session.children() == 0)
    }

    pub fn describe(&self, record: &mut Record) {
        record.wants = self.waiters.iter().map(Waiter::want).collect();
        record.wants.sort_by(|a, b| (&a.name, a.skip).cmp(&(&b.name, b.skip)));
        record.wants.dedup();
        record.parts = self.sessions.values().filter_map(Session::part).collect();
        let own = self.sessions.values().filter(|session| session.source.is_some());
        record.sources = own.map(|session| session.announcement.clone()).collect();
    }

    pub fn flow_states(&self) -> Vec<FlowState> {
        self.sessions.values().flat_map(Session::flow_states).collect()
    }

    pub fn vitals(&self) -> Vec<FlowVitals> {
        self.sessions.values().flat_map(Session::vitals).collect()
    }
}
