//! One lane of a live stream at this host: what it holds, where that comes from, and who pulls it.
//!
//! ```text
//! parent ──▶ upstream ──▶ buffer ──▶ children ──▶ each child
//!                          ▲   └───▶ local receivers, through `stream::reader`
//! recovery neighbours ──▶ repair
//! ```
//!
//! A [`Flow`] only connects these parts, and gives each the little that it needs.

pub mod buffer;
mod children;
pub mod meter;
mod repair;
mod upstream;

use std::{sync::Arc, time::Duration};

use buffer::{Buffer, MAX_SEQ};
use children::{Children, OwnStatus};
use repair::{GapRepair, RepairAllowance, TailLoss};
use treecast_proto::{
    Chunk,
    id::{HostId, Seq},
    mix,
};
use treecast_swarm::Peer;
use upstream::{Followed, Upstream};

use crate::{
    api::Counters,
    lifecycle::Lifecycle,
    outbox::Outbox,
    random::Random,
    time::Alarm,
    tuning::{BACKOFF, CORRUPT_BACKOFF},
    uplink::{Uplink, wire_bytes},
    wire::{Fetch, FlowReport, Keepalive, LaneAssignment, LaneId, Pull, Refusal, Starvation},
};

/// What the member lends its streams for one call. They hand it down as far as a flow or a file, and no further.
pub struct Context<'a> {
    pub now: Duration,
    pub lifecycle: Lifecycle,
    pub random: &'a mut Random,
    pub outbox: &'a mut Outbox,
    pub uplink: &'a mut Uplink,
    /// When the streams next need a tick.
    pub alarm: &'a mut Alarm,
    pub counters: &'a mut Counters,
    pub reports: &'a mut Reports,
}

/// What the leader should hear at once. The member passes it to the control plane.
#[derive(Default)]
pub struct Reports {
    /// What the host sends, receives or waits for may have changed.
    pub record_changed: bool,
    pub parent_changed: bool,
    pub starvations: Vec<Starvation>,
}

pub struct Flow {
    lane: LaneId,
    me: HostId,
    is_source: bool,
    buffer: Buffer,
    upstream: Upstream,
    children: Children,
    gap_repair: GapRepair,
    tail_loss: TailLoss,
    repair_allowance: RepairAllowance,
    /// When the last new chunk came.
    progressed: Duration,
    /// A lane that is whole has let its parent go, but still reports where it came from.
    last_parent: Option<HostId>,
}

/// Sums up what children must hear of at once if it changes: the path from the source, and having a position.
#[derive(PartialEq)]
struct Footing {
    path_hash: u64,
    is_positioned: bool,
}

impl Flow {
    /// One of a stream's `lanes`.
    pub fn new(now: Duration, me: HostId, lane: LaneId, lanes: u32, is_source: bool) -> Self {
        let mut buffer = Buffer::new(lanes);
        if is_source {
            buffer.start_at(Seq(0));
        }
        Self {
            lane,
            me,
            is_source,
            buffer,
            upstream: Upstream::new(now, me, lane),
            children: Children::new(lane),
            gap_repair: GapRepair::new(now, lane),
            tail_loss: TailLoss::new(now),
            repair_allowance: RepairAllowance::new(),
            progressed: now,
            last_parent: None,
        }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    pub fn child_count(&self) -> usize {
        self.children.count()
    }

    pub fn pulling_children(&self, now: Duration) -> impl Iterator<Item = Peer> {
        self.children.pulling(now)
    }

    pub fn has_child(&self, host: HostId) -> bool {
        self.children.contains(host)
    }

    pub fn progressed(&self) -> Duration {
        self.progressed
    }

    pub fn report(&self) -> FlowReport {
        let parent = self.upstream.parent().map(|parent| parent.peer.id);
        FlowReport {
            lane: self.lane,
            parent: parent.or(self.last_parent.filter(|_| self.buffer.is_whole())),
            rate: self.upstream.rate(),
            lag_blocks: self.upstream.source_head().since(self.buffer.next()),
            busy_rate: None,
            saturated: false,
        }
    }

    // From the leader, and from local clients.

    pub fn assign(&mut self, cx: &mut Context, assignment: &LaneAssignment) {
        self.upstream.assign(cx.now, &assignment.parents, cx.outbox);
        self.gap_repair.assign(&assignment.recovery_neighbours);
    }

    /// Decides where a lane starts that has no position yet: at `resume`, or else at what came after `since`.
    pub fn add_receiver(&mut self, since: Duration, resume: Option<Seq>) {
        self.upstream.reach_back(since);
        if let Some(seq) = resume.filter(|_| !self.buffer.is_positioned()) {
            self.buffer.start_at(seq.min(MAX_SEQ));
        }
    }

    /// Takes a chunk from the local sender.
    pub fn publish(&mut self, cx: &mut Context, chunk: Arc<Chunk>) {
        assert!(self.is_source, "only a source has a sender");
        self.upstream.on_local_data(cx.now, wire_bytes(&chunk));
        self.store_and_forward(cx, chunk);
    }

    // From hosts upstream.

    pub fn on_chunk(&mut self, cx: &mut Context, from: HostId, chunk: Arc<Chunk>) {
        let bytes = wire_bytes(&chunk);
        let had_gap = self.buffer.has_gap();
        let is_new = self.store_and_forward(cx, chunk);
        let was_pulled = self.upstream.on_data(&mut upstream_context(cx, &self.buffer), from, bytes);
        self.tail_loss.on_data(cx.now);
        if !is_new {
            cx.counters.duplicate_chunks += 1;
        } else if had_gap && !was_pulled {
            cx.counters.repaired_chunks += 1;
        }
        if self.buffer.has_gap() && !had_gap {
            self.gap_repair.on_first_gap(cx.now);
            self.fetch_gaps(cx);
        }
    }

    /// Says whether the chunk was new.
    fn store_and_forward(&mut self, cx: &mut Context, chunk: Arc<Chunk>) -> bool {
        let was_positioned = self.buffer.is_positioned();
        if !self.buffer.insert(cx.now, chunk) {
            return false;
        }
        self.progressed = cx.now;
        if !was_positioned {
            self.send_keepalives(cx);
        }
        self.send_data(cx);
        true
    }

    pub fn on_keepalive(&mut self, cx: &mut Context, from: HostId, keepalive: Keepalive) {
        let before = self.footing();
        if self.upstream.on_keepalive(cx.now, from, &keepalive) {
            if let Some(start) = keepalive.start.filter(|&start| !self.buffer.is_positioned() && start < MAX_SEQ) {
                self.buffer.start_at(start);
            }
            let followed = self.upstream.follow(&mut upstream_context(cx, &self.buffer), from, keepalive);
            self.last_parent = Some(from);
            if followed != Followed::Same {
                cx.reports.parent_changed = true;
            }
            if followed == Followed::Other {
                cx.counters.parent_changes += 1;
            }
        }
        self.tell_children_of_change(cx, before);
    }

    pub fn on_refusal(&mut self, cx: &mut Context, from: HostId, refusal: Refusal) {
        let before = self.footing();
        self.upstream.on_refusal(cx.now, from, &refusal, cx.outbox);
        self.tell_children_of_change(cx, before);
        // The tick asks the next candidate.
        cx.alarm.wake_by(cx.now);
    }

    /// A connection broke. The host may be a parent or a child.
    pub fn on_link_down(&mut self, cx: &mut Context, host: HostId) {
        self.children.remove(host);
        self.back_off(cx, host, BACKOFF);
    }

    pub fn on_corrupt(&mut self, cx: &mut Context, host: HostId) {
        self.back_off(cx, host, CORRUPT_BACKOFF);
    }

    fn back_off(&mut self, cx: &mut Context, host: HostId, span: Duration) {
        let before = self.footing();
        self.upstream.back_off(cx.now, host, span, cx.outbox);
        self.tell_children_of_change(cx, before);
    }

    // From children, and from hosts that repair.

    /// Takes the pull of a child, or of a host that has been found room for.
    pub fn on_pull(&mut self, cx: &mut Context, from: Peer, pull: Pull) {
        self.upstream.reach_back(cx.now.saturating_sub(pull.waited));
        let (children, status) = self.children_and_status();
        children.on_pull(cx.now, from, pull, status, cx.outbox);
        self.send_data(cx);
    }

    pub fn on_leave(&mut self, child: HostId) {
        self.children.remove(child);
    }

    /// Sends away one child that the plan has elsewhere, and says whether there was one.
    pub fn evict_unplanned_child(&mut self, outbox: &mut Outbox) -> bool {
        self.children.evict_unplanned(outbox)
    }

    /// Repairs come from memory alone, within a budget.
    pub fn on_fetch(&mut self, cx: &mut Context, from: Peer, fetch: Fetch) {
        for held in self.buffer.held_in(fetch.gap) {
            if !self.repair_allowance.has_room(cx.now) || !cx.uplink.poll_ready(cx.now, cx.alarm) {
                break;
            }
            self.repair_allowance.spend(cx.now, wire_bytes(&held.chunk), self.upstream.rate());
            cx.uplink.send_live(cx.now, from, held.chunk.clone(), cx.outbox);
        }
    }

    // Timers.

    /// `is_wanted`: a local receiver or the plan needs the lane. Children keep it coming by themselves.
    pub fn tick(&mut self, cx: &mut Context, is_wanted: bool) {
        self.buffer.give_up_gaps(cx.now);
        // No leader can move a source's children, so there is nothing to wait for.
        let source_is_leaving = self.is_source && cx.lifecycle.is_leaving();
        if source_is_leaving || cx.lifecycle.must_dismiss_children(cx.now) {
            self.children.dismiss_all(cx.outbox);
        }
        let is_needed = is_wanted || self.children.count() > 0;
        if is_needed && !self.is_root() {
            self.tick_upstream(cx);
        } else {
            self.upstream.detach(cx.outbox);
        }
        if self.tail_loss.poll(cx.now, self.upstream.parent(), self.buffer.head(), self.progressed) {
            self.upstream.restart_parent(&mut upstream_context(cx, &self.buffer));
        }
        if let Some(starvation) = self.upstream.poll_starvation(cx.now, self.buffer.head()) {
            cx.reports.starvations.push(starvation);
        }
        let (children, status) = self.children_and_status();
        children.tick(cx.now, status, cx.outbox);
        self.send_data(cx);
    }

    fn tick_upstream(&mut self, cx: &mut Context) {
        let before = self.footing();
        if let Some(deadline) = self.upstream.tick(&mut upstream_context(cx, &self.buffer)) {
            cx.alarm.wake_by(deadline);
        }
        self.tell_children_of_change(cx, before);
        if self.buffer.has_gap() {
            self.fetch_gaps(cx);
        }
    }

    /// Drops the chunks that are too old or too many. Local receivers are served first.
    pub fn trim(&mut self, now: Duration) {
        self.buffer.trim(now);
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.upstream.discount_pause(pause);
        self.children.discount_pause(pause);
        self.tail_loss.discount_pause(pause);
    }

    /// Sends the children away, and stops pulling.
    pub fn close(&mut self, outbox: &mut Outbox) {
        self.children.dismiss_all(outbox);
        self.upstream.detach(outbox);
    }

    // Between the parts.

    /// Whether the host needs nobody upstream.
    fn is_root(&self) -> bool {
        self.is_source || self.buffer.is_whole()
    }

    fn children_and_status(&mut self) -> (&mut Children, OwnStatus<'_>) {
        let path = if self.is_root() { std::slice::from_ref(&self.me) } else { self.upstream.path() };
        let source_head = self.upstream.source_head().max(self.buffer.head());
        (&mut self.children, OwnStatus { buffer: &self.buffer, path, source_head })
    }

    fn footing(&self) -> Footing {
        let path_hash = self.upstream.path().iter().fold(0, |hash, host| mix(hash, host.to_wire()));
        Footing { path_hash, is_positioned: self.buffer.is_positioned() }
    }

    /// This is how a whole subtree learns, within its own delay, that it is cut off or fed again.
    fn tell_children_of_change(&mut self, cx: &mut Context, before: Footing) {
        if self.footing() != before {
            self.send_keepalives(cx);
            self.send_data(cx);
        }
    }

    fn send_keepalives(&mut self, cx: &mut Context) {
        let (children, status) = self.children_and_status();
        children.send_keepalives(cx.now, status, cx.outbox);
    }

    fn send_data(&mut self, cx: &mut Context) {
        self.children.send_data(cx.now, &self.buffer, cx.uplink, cx.alarm, cx.outbox);
    }

    fn fetch_gaps(&mut self, cx: &mut Context) {
        let next_attempt = self.gap_repair.fetch(cx.now, &self.buffer, self.upstream.parent(), cx.outbox);
        cx.alarm.wake_by(next_attempt);
    }
}

fn upstream_context<'a>(cx: &'a mut Context, buffer: &Buffer) -> upstream::Context<'a> {
    upstream::Context { now: cx.now, position: buffer.position(), random: cx.random, outbox: cx.outbox }
}
