//! Every stream at this host, and the routing of inputs to them.
//!
//! ```text
//! Streams ─▶ Session ─┬▶ Live ─▶ a Flow for each lane, a Reader for each local receiver
//!                     ├▶ File ─▶ a Swarm
//!                     └▶ Source, if this host sends it
//! ```
//!
//! `sending`, `standby` and `receiving` hold what [`Streams`] does for the host's own clients.

mod delivered;
mod early;
mod file;
mod live;
mod reader;
mod receiving;
mod sending;
mod session;
mod settings;
mod source;
mod standby;
pub mod stripe;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use delivered::Delivered;
use early::EarlyPulls;
use receiving::Waiter;
use session::Session;
use settings::Settings;
use treecast_proto::{
    Chunk,
    id::{HostId, SessionId},
};
use treecast_swarm::{Event, Peer};

use crate::{
    api::{Config, FlowVitals, Output},
    flow::{Context, Flow},
    time::{Alarm, Since},
    tuning::{EARLY_TICK, IDLE_TICK, TICK},
    wire::{
        Announced, Fetch, FlowReport, LaneId, Participation, Progress, Pull, SessionRecord, StreamMessage, StreamView,
    },
};

const SOURCE_LOST: &str = "the source left the group before the end";
const SENDER_STOPPED: &str = "the sender stopped before the end";

pub struct Streams {
    settings: Settings,
    sessions: BTreeMap<SessionId, Session>,
    /// The group's sessions, as the leader last listed them; `None` until it has.
    listed: Option<Vec<Announced>>,
    waiters: Vec<Waiter>,
    delivered: Delivered,
    early_pulls: EarlyPulls,
    ticks: usize,
    last_tick: Duration,
}

impl Streams {
    pub fn new(me: Peer, config: &Config) -> Self {
        Self {
            settings: Settings::new(me, config),
            sessions: BTreeMap::new(),
            listed: None,
            waiters: Vec::new(),
            delivered: Delivered::default(),
            early_pulls: EarlyPulls::default(),
            ticks: 0,
            last_tick: Duration::ZERO,
        }
    }

    // A session's beginning and end.

    /// The session of another host's announcement, begun if need be.
    fn open(&mut self, cx: &mut Context, announcement: &Announced) -> &mut Session {
        self.sessions.entry(announcement.id()).or_insert_with(|| {
            let mut session = Session::new(cx.now, &self.settings, announcement.clone(), None);
            if announcement.is_chunked() {
                cx.outbox.emit(Output::OpenSpool(announcement.to_wire()));
            } else if !announcement.live {
                let source = &announcement.source_name;
                session.give_up(cx, &format!("the node on {source} is too old to send files to this one; upgrade it"));
            }
            let early_pulls = self.early_pulls.take(cx.now, announcement.id());
            if let Some(live) = session.live() {
                for early in early_pulls {
                    live.on_pull(cx, early.from, early.pull);
                }
            }
            cx.alarm.wake_by(cx.now);
            session
        })
    }

    fn end(&mut self, cx: &mut Context, id: SessionId) {
        self.detach_receivers(cx, id);
        let Some(mut session) = self.sessions.remove(&id) else { return };
        session.fail_receivers(cx, SOURCE_LOST);
        session.close(cx);
        assert_eq!(session.child_count(), 0, "no child waits for a session that has ended");
        if let Some(listed) = self.listed.as_mut().filter(|_| session.is_own()) {
            listed.retain(|known| known.id() != id);
        }
        cx.outbox.emit(Output::Discard(id));
        cx.reports.record_changed = true;
    }

    /// The newest session of a name, whether it is this host's or another's. There is none if that was aborted.
    pub fn newest(&self, name: &str) -> Option<&Announced> {
        let own = self.sessions.values().filter(|session| session.is_own()).map(Session::announcement);
        // Of equals the last counts, and the host knows its own sessions best.
        let named = self.listed.iter().flatten().chain(own).filter(|known| known.name == name);
        named.max_by_key(|known| known.age_order()).filter(|known| !known.aborted)
    }

    /// Whether a session's source is in the group. Until the leader has said, a session from before a restart counts.
    pub fn knows(&self, id: SessionId) -> bool {
        let session = self.sessions.get(&id);
        match &self.listed {
            Some(listed) if !session.is_some_and(Session::is_own) => listed.iter().any(|known| known.id() == id),
            _ => session.is_some(),
        }
    }

    pub fn knows_live_stream(&self) -> bool {
        let held = self.sessions.values().map(Session::announcement);
        self.listed.iter().flatten().chain(held).any(|known| known.live && !known.finished)
    }

    // From the leader.

    pub fn on_view(&mut self, cx: &mut Context, mut view: StreamView) {
        // One of this host's own that it does not hold is left over from before a restart.
        let me = self.settings.me.id;
        view.announcements.retain(|known| known.is_from_another_host(me) || self.sessions.contains_key(&known.id()));
        for announcement in view.announcements.iter().filter(|known| !known.aborted) {
            // A source that was upgraded offers its kept files again, in the present format.
            let is_outdated = |held: &Session| !held.is_own() && !held.announcement().is_chunked();
            if announcement.is_chunked() && self.sessions.get(&announcement.id()).is_some_and(is_outdated) {
                self.end(cx, announcement.id());
            }
            if view.assignment(announcement.id()).is_some() {
                self.open(cx, announcement);
            }
        }
        let awaited_standbys = self.awaited_standbys();
        self.listed = Some(view.announcements.clone());
        self.reconcile_takeovers(cx);
        cx.reports.record_changed |= self.awaited_standbys() != awaited_standbys;
        self.match_receivers(cx);
        for (&id, session) in &mut self.sessions {
            session.assign(cx, view.assignment(id));
            if let Some(source) = session.source() {
                source.expect_clusters(view.expected_clusters(id));
                continue;
            }
            let listing = view.announcement(id);
            session.on_listing(cx.now, listing);
            if listing.is_some_and(|listing| listing.aborted) {
                session.fail_receivers(cx, SENDER_STOPPED);
            }
        }
        if !self.sessions.is_empty() {
            cx.alarm.wake_by(cx.now);
        }
    }

    // From other hosts.

    pub fn on_message(&mut self, cx: &mut Context, from: Peer, message: StreamMessage) {
        match message {
            StreamMessage::Pull(pull) => self.on_pull(cx, from, pull),
            StreamMessage::Fetch(fetch) => self.on_fetch(cx, from, fetch),
            StreamMessage::Keepalive(keepalive) => {
                if let Some(flow) = self.flow(keepalive.lane) {
                    flow.on_keepalive(cx, from.id, keepalive);
                }
            }
            StreamMessage::Refusal(refusal) => {
                if let Some(flow) = self.flow(refusal.lane) {
                    flow.on_refusal(cx, from.id, refusal);
                }
            }
            StreamMessage::Leave(leave) => {
                if let Some(flow) = self.flow(leave.lane) {
                    flow.on_leave(from.id);
                }
            }
            StreamMessage::Interest(id, interest) => {
                // A child that has heard of the file before this host has asks again.
                if let Some(file) = self.sessions.get_mut(&id).and_then(Session::file) {
                    file.drive(cx, |swarm, now| swarm.on_interest(now, from, &interest));
                }
            }
            StreamMessage::Have(id, have) => {
                if let Some(file) = self.sessions.get_mut(&id).and_then(Session::file) {
                    file.drive(cx, |swarm, now| swarm.on_have(now, from.id, &have));
                }
            }
            StreamMessage::ReceiverReport(report) => {
                if let Some(source) = self.sessions.get_mut(&report.session).and_then(Session::source) {
                    source.on_report(cx.now, report);
                }
            }
        }
    }

    fn flow(&mut self, lane: LaneId) -> Option<&mut Flow> {
        self.sessions.get_mut(&lane.session)?.live()?.flow(lane.index)
    }

    fn on_pull(&mut self, cx: &mut Context, from: Peer, pull: Pull) {
        match self.sessions.get_mut(&pull.lane.session).map(Session::live) {
            Some(Some(live)) => live.on_pull(cx, from, pull),
            // Only a host of release 0.1 pulls a file.
            Some(None) => cx.outbox.send(from, pull.refusal()),
            None => self.early_pulls.hold(cx.now, from, pull),
        }
    }

    fn on_fetch(&mut self, cx: &mut Context, from: Peer, fetch: Fetch) {
        if let Some(live) = self.sessions.get_mut(&fetch.lane.session).and_then(Session::live) {
            live.on_fetch(cx, from, fetch);
        }
    }

    pub fn on_chunk(&mut self, cx: &mut Context, from: HostId, chunk: Arc<Chunk>) {
        let Some(id) = SessionId::from_wire(chunk.session) else { return };
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.is_own()) else { return };
        let is_from_the_source = chunk.signer == session.announcement().signer;
        let Some(live) = session.live() else { return };
        if !is_from_the_source {
            return self.on_corrupt(cx, from);
        }
        cx.counters.received_bytes += chunk.data.len() as u64;
        live.on_chunk(cx, from, chunk);
        if session.announcement().stands_by_for().is_some() {
            self.on_standby_heard(cx, id);
        }
        let tick_is_near = cx.now.since(self.last_tick) + EARLY_TICK >= TICK;
        if tick_is_near && cx.now < cx.alarm.deadline() {
            self.tick(cx);
        }
    }

    // From the driver.

    pub fn on_file_event(&mut self, cx: &mut Context, id: SessionId, event: Event) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.has_failed()) else { return };
        if let Event::ChunkLost(chunk) = event
            && session.is_own()
        {
            // Any other host fetches the chunk again, but a source has no parent.
            let reason = format!("the spool on {} failed: chunk {chunk} is damaged", self.settings.name);
            self.on_spool_failed(cx, id, &reason);
            cx.outbox.emit(Output::Discard(id));
        } else if let Some(file) = session.file() {
            file.on_event(cx, event);
        }
    }

    pub fn on_spool_failed(&mut self, cx: &mut Context, id: SessionId, reason: &str) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.has_failed()) else { return };
        tracing::warn!(stream = session.announcement().name, reason, "the spool failed");
        session.give_up(cx, reason);
        if session.is_own() {
            session.abort_source(cx);
            cx.outbox.emit(Output::Refused { session: id, reason: reason.into() });
        }
    }

    pub fn on_corrupt(&mut self, cx: &mut Context, from: HostId) {
        cx.counters.corrupt_chunks += 1;
        for session in self.sessions.values_mut() {
            session.on_corrupt(cx, from);
        }
    }

    pub fn on_link_down(&mut self, cx: &mut Context, peer: HostId) {
        for session in self.sessions.values_mut() {
            session.on_link_down(cx, peer);
        }
    }

    pub fn on_bulk_down(&mut self, cx: &mut Context, parent: HostId) {
        for file in self.sessions.values_mut().filter_map(Session::file) {
            file.drive(cx, |swarm, now| swarm.on_parent_down(now, parent));
        }
    }

    // Timers.

    pub fn discount_pause(&mut self, cx: &mut Context, pause: Duration) {
        for session in self.sessions.values_mut() {
            session.discount_pause(cx, pause);
        }
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.last_tick = cx.now;
        self.ticks += 1;
        *cx.alarm = Alarm::UNSET;
        for id in self.tick_sessions(cx) {
            self.end(cx, id);
        }
        self.expire_waiters(cx);
        if self.sessions.values().any(Session::is_active) {
            cx.alarm.wake_by(cx.now + TICK);
        } else if !self.sessions.is_empty() || !self.waiters.is_empty() {
            cx.alarm.wake_by(cx.now + IDLE_TICK);
        }
    }

    /// Gives the sessions that are over. Each in turn goes first, and so is the first to draw on an upload cap.
    fn tick_sessions(&mut self, cx: &mut Context) -> Vec<SessionId> {
        let first = self.ticks % self.sessions.len().max(1);
        let mut over = Vec::new();
        let mut tick = |(&id, session): (&SessionId, &mut Session)| {
            session.tick(cx);
            if session.is_over(cx.now, self.settings.source_patience) {
                over.push(id);
            }
        };
        self.sessions.iter_mut().skip(first).for_each(&mut tick);
        self.sessions.iter_mut().take(first).for_each(&mut tick);
        over
    }

    // How it stands.

    /// Whether another host depends on this one.
    pub fn has_children(&self) -> bool {
        self.sessions.values().any(|session| session.child_count() > 0)
    }

    pub fn participation(&self) -> Participation {
        let mut wants: Vec<_> = self.waiters.iter().map(Waiter::want).collect();
        wants.sort();
        wants.dedup();
        let own = self.sessions.values().filter(|session| session.is_own());
        let standby_record = |session| SessionRecord { session, progress: Progress::Receiving, storage_failed: false };
        let mut sessions: Vec<_> = self.sessions.values().filter_map(Session::record).collect();
        sessions.extend(self.awaited_standbys().into_iter().map(standby_record));
        Participation { wants, sessions, sources: own.map(|session| session.announcement().to_wire()).collect() }
    }

    pub fn flow_reports(&self) -> Vec<FlowReport> {
        self.sessions.values().flat_map(Session::flow_reports).collect()
    }

    pub fn vitals(&self) -> Vec<FlowVitals> {
        self.sessions.values().flat_map(Session::vitals).collect()
    }
}
