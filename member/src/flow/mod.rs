//! One lane of a live stream at this host: what it holds, where that comes from, and who pulls it.

pub mod buffer;
mod children;
mod meter;
mod upstream;

use std::{sync::Arc, time::Duration};

use buffer::Buffer;
pub use children::refuse;
use children::{Children, Standing};
use treecast_proto::{
    Announcement, Beat, Chunk, Contact, Fetch, FlowState, HostId, LaneAssignment, Pull, Starved, message::Body,
};
use upstream::Upstream;

use crate::io::{Budget, Io, weight};

/// How long a recovery neighbour gets before the next is asked, beside the round trip.
const FETCH_PATIENCE: Duration = Duration::from_millis(60);
/// What a lane spends on other hosts' repairs in a second.
const REPAIR_BYTES: f64 = 2e6;
/// Data that the parent says it sent, and that has not come after this long, was lost with a connection.
const LIVE_LOSS: Duration = Duration::from_millis(500);
/// The longest that is added to that wait while nothing new comes.
const MAX_LOSS_WAIT: Duration = Duration::from_secs(5);
/// A host that sent bad data is passed over this many times as long as one that failed.
const CORRUPT_SHUN: u32 = 30;

pub struct Flow {
    pub buffer: Buffer,
    pub children: Children,
    /// When the last new chunk came.
    pub progressed: Duration,
    upstream: Upstream,
    is_source: bool,
    /// The host's own identity, as the whole path when it needs nobody upstream.
    own_path: [HostId; 1],
    last_parent: Option<HostId>,
    neighbours: Vec<Contact>,
    /// How many hosts have been asked for the present gap, and when the next is.
    repair: (usize, Duration),
    repair_budget: Budget,
    /// When the parent last owed nothing, or delivered something.
    flowed: Duration,
}

impl Flow {
    pub fn new(io: &Io, announcement: &Announcement, lane: u32, is_source: bool) -> Self {
        let mut buffer = Buffer::new(announcement.session, lane, announcement.lanes);
        buffer.positioned |= is_source;
        Self {
            buffer,
            children: Children::default(),
            progressed: io.now,
            upstream: Upstream::new(io.now),
            is_source,
            own_path: [io.me()],
            last_parent: None,
            neighbours: Vec::new(),
            repair: (0, io.now),
            repair_budget: Budget::new(REPAIR_BYTES, Duration::from_secs(1)),
            flowed: io.now,
        }
    }

    fn is_root(&self) -> bool {
        self.is_source || self.buffer.is_whole()
    }

    /// Runs something on the children, with what they are told about this host.
    fn with_children(&mut self, action: impl FnOnce(&mut Children, &Buffer, Standing)) {
        let path = if self.is_root() { &self.own_path[..] } else { &self.upstream.path };
        let standing = Standing { path, source_head: self.upstream.source_head.max(self.buffer.head()) };
        action(&mut self.children, &self.buffer, standing);
    }

    /// Runs something that may change the way from the source, and tells the children at once if it did.
    fn with_upstream(&mut self, io: &mut Io, action: impl FnOnce(&mut Upstream, &mut Io, &mut Buffer)) {
        let summary = |flow: &Self| {
            (flow.upstream.path.iter().fold(0, |sum, &host| treecast_proto::mix(sum, host)), flow.buffer.positioned)
        };
        let before = summary(self);
        action(&mut self.upstream, io, &mut self.buffer);
        self.last_parent = self.upstream.parent.as_ref().map(|parent| parent.contact.id).or(self.last_parent);
        if summary(self) != before {
            self.with_children(|children, buffer, standing| children.beat_all(io, buffer, standing));
            self.pump(io);
        }
    }

    pub fn assign(&mut self, io: &mut Io, lane: &LaneAssignment) {
        self.upstream.assign(io, &self.buffer, &lane.parents);
        self.neighbours = lane.neighbours.iter().take(4).copied().collect();
    }

    /// Makes a live lane that has no position yet start no later than what came after `since`.
    pub fn reach_back(&mut self, since: Duration) {
        self.upstream.waiting_since = self.upstream.waiting_since.min(since);
    }

    pub fn pump(&mut self, io: &mut Io) {
        self.children.pump(io, &self.buffer);
    }

    pub fn on_pull(&mut self, io: &mut Io, from: Contact, pull: Pull) {
        self.reach_back(io.now.saturating_sub(Duration::from_millis(pull.back_ms.into())));
        self.with_children(|children, buffer, standing| children.on_pull(io, from, pull, buffer, standing));
        self.pump(io);
    }

    pub fn on_beat(&mut self, io: &mut Io, from: HostId, beat: Beat) {
        if beat.refused {
            io.wake(io.now);
        }
        self.with_upstream(io, |upstream, io, buffer| upstream.on_beat(io, buffer, from, beat));
    }

    /// `from` is absent for the source's own chunks.
    pub fn on_chunk(&mut self, io: &mut Io, from: Option<HostId>, chunk: Arc<Chunk>) {
        let (bytes, positioned, had_gap) = (weight(&chunk), self.buffer.positioned, self.has_gap());
        let new = self.buffer.insert(io.now, chunk);
        if new {
            self.progressed = io.now;
            if !positioned {
                self.with_children(|children, buffer, standing| children.beat_all(io, buffer, standing));
            }
            self.pump(io);
        }
        match from {
            None => {
                self.upstream.meter.count(io.now, bytes, Duration::ZERO);
            }
            Some(from) => {
                let pulled = self.upstream.on_data(io, &self.buffer, from, bytes);
                self.flowed = io.now;
                io.counters.duplicate_chunks += u64::from(!new);
                io.counters.repaired_chunks += u64::from(new && had_gap && !pulled);
                if self.has_gap() && !had_gap {
                    self.repair = (0, io.now);
                    self.repair_gaps(io);
                }
            }
        }
    }

    fn has_gap(&self) -> bool {
        self.buffer.next < self.buffer.head()
    }

    /// Lateral error recovery: the neighbours first, since whatever this host lost, its parent may have lost too.
    fn repair_gaps(&mut self, io: &mut Io) {
        if io.now >= self.repair.1 {
            let parent = self.upstream.parent.as_ref().map(|parent| (parent.contact, parent.rtt));
            let neighbour = self.neighbours.get(self.repair.0 % (self.neighbours.len() + 1)).copied();
            let patience = FETCH_PATIENCE + parent.map_or(Duration::ZERO, |(_, rtt)| rtt);
            if let Some(host) = neighbour.or(parent.map(|(contact, _)| contact)) {
                for gap in self.buffer.gaps() {
                    let (session, lane) = (self.buffer.session, self.buffer.lane);
                    io.send(host, Body::Fetch(Fetch { session, lane, from: gap.start, to: gap.end }));
                }
            }
            self.repair = (self.repair.0 + 1, io.now + patience);
        }
        io.wake(self.repair.1);
    }

    /// Repairs come from memory alone, within a budget.
    pub fn on_fetch(&mut self, io: &mut Io, from: Contact, fetch: Fetch) {
        for seq in fetch.from.max(self.buffer.base)..fetch.to.min(self.buffer.head()) {
            let Some((chunk, _)) = self.buffer.get(seq) else { continue };
            if !self.repair_budget.wait(io.now).is_zero() || !io.may_upload() {
                break;
            }
            self.repair_budget.spend(io.now, weight(chunk) as f64);
            io.upload(from, chunk.clone());
        }
    }

    /// A connection broke, or the host sent bad data.
    pub fn on_peer_failed(&mut self, io: &mut Io, host: HostId, corrupt: bool) {
        if !corrupt {
            self.children.remove(host);
        }
        self.with_upstream(io, |upstream, io, buffer| {
            upstream.shun(io, buffer, host, if corrupt { CORRUPT_SHUN } else { 1 })
        });
    }

    pub fn forgive(&mut self, stall: Duration) {
        self.upstream.forgive(stall);
        self.children.forgive(stall);
        self.flowed += stall;
    }

    /// Stops pulling, and sends the children away.
    pub fn close(&mut self, io: &mut Io) {
        self.children.dismiss_all(io, &self.buffer);
        self.upstream.rest(io, &self.buffer);
        self.upstream.path.clear();
    }

    /// `wanted`: a local receiver or the plan needs the lane. Children keep it alive by themselves.
    pub fn tick(&mut self, io: &mut Io, wanted: bool) {
        self.buffer.give_up_gaps(io.now);
        if io.now >= io.last_call || io.leaving && self.is_source {
            self.children.dismiss_all(io, &self.buffer);
        }
        if self.is_root() || !wanted && self.children.len() == 0 {
            self.upstream.rest(io, &self.buffer);
            self.upstream.path.clear();
        } else {
            self.with_upstream(io, |upstream, io, buffer| upstream.tick(io, buffer));
            if self.has_gap() {
                self.repair_gaps(io);
            }
        }
        self.watch_parent(io);
        self.with_children(|children, buffer, standing| children.tick(io, buffer, standing));
        self.pump(io);
    }

    /// Notices data that was lost with nothing after it, and a way from the parent that is too narrow.
    fn watch_parent(&mut self, io: &mut Io) {
        let head = self.buffer.head();
        let parent = self.upstream.parent.as_ref().map(|link| (link.contact.id, link.head, link.sent, link.rtt));
        let (id, parent_head, sent, rtt) = parent.unwrap_or_default();
        if sent <= head {
            self.flowed = io.now;
        } else if io.since(self.flowed) >= rtt + LIVE_LOSS {
            // The longer nothing new has come, the likelier it is only queued, and the longer the next wait.
            self.flowed = io.now + io.since(self.progressed).min(MAX_LOSS_WAIT);
            self.upstream.pull_parent(io, &self.buffer, true);
        }
        let starving = self.upstream.meter.is_starving(io.now, head, parent_head);
        if starving {
            self.upstream.pardon();
        }
        if let Some(parent) = self.upstream.stranded(io.now).or(starving.then_some(id)) {
            let (session, lane) = (self.buffer.session, self.buffer.lane);
            let mbps = if starving { self.upstream.meter.mbps } else { 0.0 };
            io.complaints.push(Body::Starved(Starved { session, lane, parent, mbps }));
        }
    }

    /// A lane that is whole still names the parent that it came from.
    pub fn state(&self) -> FlowState {
        let parent = self.upstream.parent.as_ref().map(|parent| parent.contact.id);
        FlowState {
            session: self.buffer.session,
            lane: self.buffer.lane,
            parent: parent.or(self.last_parent.filter(|_| self.buffer.is_whole())).unwrap_or(0),
            mbps: self.upstream.meter.mbps as f32,
            lag_blocks: self.upstream.source_head.saturating_sub(self.buffer.next),
            ..FlowState::default()
        }
    }
}
