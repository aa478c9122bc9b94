//! Choosing and keeping a lane's parent, with no help from the leader.
//!
//! ```text
//!         ask_next            adopt              ask_next: the plan names another parent
//! Idle ────────────▶ Joining ───────▶ Attached ───────────────────────────────────────▶ Switching
//!   ▲                                  │  ▲  ▲                                            │   │
//!   │                      lose_parent │  │  └────────── adopt: the successor is ready ───┘   │
//! detach,                              ▼  │ adopt                                             │
//! from any state                      Orphaned ◀──────────────── lose_parent ─────────────────┘
//! ```
//!
//! **When a parent falls silent**, [`Upstream::tick`] notices after [`PARENT_SILENCE`], and the host is orphaned. It
//! asks the next of the parents that its leader assigned, and one more after each [`HEDGE`], without giving up on any.
//! The first whose keepalive shows that it is *fed*, that is, has a path from the source, is adopted and the rest are
//! let go. The silent parent stays a candidate, as it may only have been slow. A backup that is full names its
//! children, which are asked last.
//!
//! **When the plan moves a host**, it asks its new parent with a closed window, and adopts it once it is fed and has
//! caught up, or once the old one starves it. The old one sends on until the new one's first chunk is there.
//!
//! Each keepalive carries the path from the source, so a host never adopts one that is below it.

mod link;
mod state;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use link::Context;
use link::{Link, PullTerms, Window};
use state::{LostParent, Parent, State};
use treecast_proto::id::{HostId, Mbps, Seq};
use treecast_swarm::Peer;

use super::{
    meter::{Heads, Meter},
    repair::ParentInfo,
};
use crate::{
    outbox::Outbox,
    time::Since,
    tuning::{
        ACKS_PER_WINDOW, BACKOFF, CUT_OFF_PATIENCE, CUT_OFF_PATIENCE_PER_HOP, FIRST_HEDGE, HEDGE, MAX_ASSIGNED_PARENTS,
        MAX_OPEN_CANDIDATES, MAX_PATH_HOSTS, MAX_PATIENT_HOPS, MAX_REFERRALS, MOVE_OVERLAP, PARENT_DOUBT,
        PARENT_SILENCE, PULL_INTERVAL, REPORT_ORPHANED_AFTER, REPORT_ORPHANED_AFTER_PLAN, REPORT_ORPHANED_AGAIN,
    },
    wire::{Fetch, Keepalive, LaneId, Refusal, Starvation},
};

pub struct Upstream {
    me: HostId,
    lane: LaneId,
    state: State,
    former_parent: Option<FormerParent>,
    /// From the leader: the planned parent, then the backups.
    assigned: Vec<Peer>,
    /// The children of hosts that had no room for this orphan, the latest last. They are asked after the assigned ones.
    referrals: Vec<Peer>,
    backoffs: Vec<Backoff>,
    /// When a host with no parent may ask one more candidate.
    next_ask: Duration,
    /// The length of the last path from the source; `None` if the host was never fed.
    depth: Option<usize>,
    /// One past the source's newest chunk, as far as parents have said.
    source_head: Seq,
    /// When the earliest local receiver or child began to wait.
    waiting_since: Duration,
    meter: Meter,
}

/// The parent before a planned move. It sends on while the new one connects.
struct FormerParent {
    link: Link,
    until: Duration,
}

/// A host that is passed over for a while.
struct Backoff {
    host: HostId,
    until: Duration,
}

/// Which parent a keepalive has left the host with.
#[derive(Debug, PartialEq)]
pub enum Followed {
    Same,
    First,
    Other,
}

impl Upstream {
    pub fn new(now: Duration, me: HostId, lane: LaneId) -> Self {
        Self {
            me,
            lane,
            state: State::Idle,
            former_parent: None,
            assigned: Vec::new(),
            referrals: Vec::new(),
            backoffs: Vec::new(),
            next_ask: now,
            depth: None,
            source_head: Seq(0),
            waiting_since: now,
            meter: Meter::new(now),
        }
    }

    pub fn parent(&self) -> Option<ParentInfo> {
        let link = &self.state.parent()?.link;
        Some(ParentInfo { peer: link.peer, rtt: link.rtt(), sent: link.sent })
    }

    /// From the source down to this host; empty while it is cut off.
    pub fn path(&self) -> &[HostId] {
        self.state.parent().map_or(&[], |parent| &parent.path)
    }

    pub fn source_head(&self) -> Seq {
        self.source_head
    }

    pub fn rate(&self) -> Mbps {
        self.meter.rate()
    }

    // Inputs.

    /// Takes the leader's list. An empty one leaves the last in force.
    pub fn assign(&mut self, now: Duration, parents: &[Peer], outbox: &mut Outbox) {
        let usable = parents.iter().filter(|peer| peer.id != self.me && peer.is_dialable());
        let assigned: Vec<_> = usable.take(MAX_ASSIGNED_PARENTS).copied().collect();
        if assigned.is_empty() || assigned == self.assigned {
            return;
        }
        if assigned.first() != self.assigned.first() {
            self.next_ask = now;
            if let State::Orphaned { lost, .. } = &mut self.state {
                lost.report_at = now + REPORT_ORPHANED_AFTER_PLAN;
            }
        }
        let still_wanted = if self.state.parent().is_some() { &assigned[..1] } else { &assigned[..] };
        for link in self.state.take_candidates(|link| !still_wanted.contains(&link.peer)) {
            link.leave(self.lane, outbox);
        }
        self.assigned = assigned;
    }

    /// Makes a lane that has no position yet start no later than what came after `since`.
    pub fn reach_back(&mut self, since: Duration) {
        self.waiting_since = self.waiting_since.min(since);
    }

    /// Takes note of a keepalive, and says whether its sender feeds this host or is fit to. If so, call [`Self::follow`].
    pub fn on_keepalive(&mut self, now: Duration, from: HostId, keepalive: &Keepalive) -> bool {
        let Some(link) = self.state.link_mut(from).filter(|link| link.matches(from, keepalive.epoch)) else {
            return false;
        };
        let is_first_answer = !link.has_answered();
        link.on_keepalive(now, keepalive);

        let is_below_me = keepalive.path.contains(&self.me);
        let is_fed = !is_below_me && (1..MAX_PATH_HOSTS).contains(&keepalive.path.len());
        if is_first_answer && !is_fed && !is_below_me {
            // It is alive, and repairing itself. Going on to hosts further up would only crowd them.
            self.next_ask = self.next_ask.max(now + CUT_OFF_PATIENCE);
        }
        match self.state.parent_mut() {
            Some(parent) if parent.link.peer.id == from => {
                if !is_fed {
                    parent.path.clear();
                }
                is_fed
            }
            Some(parent) => {
                let has_caught_up = keepalive.head >= self.meter.earlier_head();
                // The successor may be behind for want of the very link that this host crowds, and so never catch up.
                is_fed && (has_caught_up || parent.has_starved)
            }
            None => is_fed,
        }
    }

    /// Takes the path in a keepalive that [`Self::on_keepalive`] has approved, and its sender as the parent.
    pub fn follow(&mut self, cx: &mut Context, from: HostId, keepalive: Keepalive) -> Followed {
        let mut followed = Followed::Same;
        if !self.state.is_parent(from) {
            followed = if self.depth.is_none() { Followed::First } else { Followed::Other };
            self.adopt(cx, from);
        }
        let mut path = keepalive.path;
        assert!(!path.is_empty() && !path.contains(&self.me), "a parent is fed, and not through this host");
        path.push(self.me);
        self.depth = Some(path.len());
        self.source_head = self.source_head.max(keepalive.source_head);
        let parent = self.state.parent_mut().expect("it was the parent, or has just been adopted");
        parent.path = path;
        parent.last_fed = cx.now;
        followed
    }

    pub fn on_refusal(&mut self, now: Duration, from: HostId, refusal: &Refusal, outbox: &mut Outbox) {
        if !self.state.links().any(|link| link.matches(from, refusal.epoch)) {
            return;
        }
        self.back_off(now, from, BACKOFF, outbox);
        for &host in refusal.referrals.iter().take(MAX_REFERRALS) {
            if host.id != self.me && host.is_dialable() && !self.referrals.contains(&host) {
                self.referrals.push(host);
            }
        }
        self.referrals.drain(..self.referrals.len().saturating_sub(MAX_REFERRALS));
    }

    /// Drops a host that failed, refused or sent bad data, and passes it over for `span`.
    pub fn back_off(&mut self, now: Duration, host: HostId, span: Duration, outbox: &mut Outbox) {
        let dropped = if self.state.is_parent(host) {
            Some(self.lose_parent(now, outbox))
        } else {
            self.state.take_candidates(|link| link.peer.id == host).pop()
        };
        let Some(link) = dropped else { return };
        link.leave(self.lane, outbox);
        self.backoffs.push(Backoff { host, until: now + span });
        let pause = if self.depth.is_none() { HEDGE } else { Duration::ZERO };
        self.next_ask = self.next_ask.min(now + pause);
    }

    /// Says whether the data was pulled, and so is no repair.
    pub fn on_data(&mut self, cx: &mut Context, from: HostId, bytes: usize) -> bool {
        if !self.state.is_parent(from) {
            let is_former_parent = self.former_parent.as_ref().is_some_and(|former| former.link.peer.id == from);
            return is_former_parent || self.state.has_link_to(from);
        }
        self.release_former_parent(cx.outbox);
        let rtt = self.parent().map_or(Duration::ZERO, |parent| parent.rtt);
        self.meter.count(cx.now, bytes, rtt);
        let terms = self.pull_terms();
        let parent = self.state.parent_mut().expect("the data is the parent's");
        parent.link.on_data(cx.now, bytes);
        parent.unacknowledged_bytes += bytes;
        if parent.unacknowledged_bytes >= parent.link.window_bytes(terms) / ACKS_PER_WINDOW {
            parent.link.pull(cx, terms);
            parent.unacknowledged_bytes = 0;
        }
        true
    }

    /// At the source, the lane's rate is that of the local sender.
    pub fn on_local_data(&mut self, now: Duration, bytes: usize) {
        self.meter.count(now, bytes, Duration::ZERO);
    }

    /// Has the parent start again from the first missing chunk.
    pub fn restart_parent(&mut self, cx: &mut Context) {
        let terms = self.pull_terms();
        if let Some(parent) = self.state.parent_mut() {
            parent.link.restart(cx, terms);
            parent.unacknowledged_bytes = 0;
        }
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        if let Some(parent) = self.state.parent_mut() {
            parent.link.last_heard += pause;
            parent.last_fed += pause;
        }
        for link in self.state.candidates_mut() {
            link.last_heard += pause;
        }
    }

    // Timers.

    /// Runs the timers of a host that wants the lane. It gives the time of the next that cannot wait for a regular tick.
    pub fn tick(&mut self, cx: &mut Context) -> Option<Duration> {
        self.backoffs.retain(|backoff| cx.now < backoff.until);
        if self.former_parent.as_ref().is_some_and(|former| cx.now >= former.until) {
            self.release_former_parent(cx.outbox);
        }
        if self.has_parent_failed(cx.now) {
            self.give_up_on_parent(cx.now, cx.outbox);
        }
        self.fetch_if_in_doubt(cx);
        if let Some(peer) = self.next_to_ask(cx.now) {
            self.ask_next(cx, peer);
        }
        self.repeat_pulls(cx);
        match self.state.parent() {
            Some(parent) if !parent.is_doubted() => Some(parent.link.last_heard + PARENT_DOUBT),
            Some(parent) => Some(parent.link.last_heard + silence_limit(parent)),
            None => (self.next_ask > cx.now).then_some(self.next_ask),
        }
    }

    /// Whether the parent has been silent, or cut off from the source, for too long.
    fn has_parent_failed(&self, now: Duration) -> bool {
        let Some(parent) = self.state.parent() else { return false };
        let hops = self.depth.unwrap_or(0).min(MAX_PATIENT_HOPS) as u32;
        let cut_off_limit = silence_limit(parent) + CUT_OFF_PATIENCE + CUT_OFF_PATIENCE_PER_HOP * hops;
        let is_silent = now.since(parent.link.last_heard) >= silence_limit(parent);
        let stays_cut_off = parent.path.is_empty() && now.since(parent.last_fed) >= cut_off_limit;
        is_silent || stays_cut_off
    }

    /// Asks the first backup for the next chunk, so that connecting to it overlaps the rest of the parent's silence.
    fn fetch_if_in_doubt(&mut self, cx: &mut Context) {
        let Some(parent) = self.state.parent_mut() else { return };
        if parent.is_doubted() || cx.now.since(parent.link.last_heard) < PARENT_DOUBT {
            return;
        }
        parent.doubted_since = Some(parent.link.last_heard);
        let backup = self.assigned.iter().find(|peer| peer.id != parent.link.peer.id);
        if let Some((&backup, position)) = backup.zip(cx.position) {
            cx.outbox.send(backup, Fetch { lane: self.lane, gap: position.head..position.head.next() });
        }
    }

    fn give_up_on_parent(&mut self, now: Duration, outbox: &mut Outbox) {
        let link = self.lose_parent(now, outbox);
        tracing::debug!(parent = %link.peer.id, "the parent is silent or cut off");
        self.backoffs.push(Backoff { host: link.peer.id, until: now + BACKOFF });
        // It may only be slow, and is welcome back if it is the first to be fed.
        self.state.add_candidate(link);
    }

    fn next_to_ask(&self, now: Duration) -> Option<Peer> {
        let is_unasked = |peer: &Peer| !self.state.has_link_to(peer.id);
        let is_welcome = |peer: &Peer| self.backoffs.iter().all(|backoff| backoff.host != peer.id);
        match self.state {
            State::Attached { .. } => self.planned_parent().filter(is_unasked).filter(is_welcome),
            State::Switching { .. } => None,
            State::Idle | State::Joining { .. } | State::Orphaned { .. } => {
                if now < self.next_ask {
                    return None;
                }
                let unasked = || self.assigned.iter().chain(&self.referrals).copied().filter(is_unasked);
                // A host that is backed off from is still better than none, once the others have had their turn.
                let last_resort = unasked().next().filter(|_| now >= self.next_ask + PULL_INTERVAL);
                unasked().find(is_welcome).or(last_resort)
            }
        }
    }

    fn repeat_pulls(&mut self, cx: &mut Context) {
        let now = cx.now;
        let terms = self.pull_terms();
        for link in self.state.candidates_mut().iter_mut().filter(|link| link.is_pull_due(now)) {
            link.pull(cx, terms);
        }
        let is_due = |parent: &&mut Parent| parent.link.is_pull_due(now) || parent.link.is_overtaken(cx);
        if let Some(parent) = self.state.parent_mut().filter(is_due) {
            parent.link.pull(cx, terms);
            parent.unacknowledged_bytes = 0;
        }
    }

    /// What the leader should hear, if anything: the parent gives too little, or no assigned parent gives anything.
    pub fn poll_starvation(&mut self, now: Duration, head: Seq) -> Option<Starvation> {
        let parents_head = self.state.parent().map(|parent| parent.link.head);
        let heads = Heads { own: head, parent: parents_head, source: self.source_head };
        if self.meter.poll_starving(now, heads) {
            // A host that once sent bad data may be the only one with room.
            self.backoffs.clear();
            let parent = self.state.parent_mut().expect("only a host with a parent can fall behind it");
            parent.has_starved |= Some(parent.link.peer) != self.assigned.first().copied();
            return Some(Starvation { lane: self.lane, parent: parent.link.peer.id, rate: self.meter.rate() });
        }
        let planned = self.planned_parent()?.id;
        let State::Orphaned { candidates, lost } = &mut self.state else { return None };
        // One that answers is only cut off itself, which is for the hosts above to mend.
        let answers = |link: &Link| link.has_answered() && now < link.last_heard + PULL_INTERVAL;
        if now < lost.report_at || candidates.iter().any(|link| link.peer.id == planned && answers(link)) {
            return None;
        }
        lost.report_at = now + REPORT_ORPHANED_AGAIN;
        Some(Starvation { lane: self.lane, parent: planned, rate: Mbps(0.0) })
    }

    // The transitions.

    /// Asks one more host to become the parent.
    fn ask_next(&mut self, cx: &mut Context, peer: Peer) {
        // A pull from now on would be undone by a late farewell.
        self.former_parent.take_if(|former| former.link.peer.id == peer.id);
        let may_send = self.state.candidates().iter().filter(|link| cx.now.since(link.last_heard) < PARENT_SILENCE);
        let wants_data = self.state.parent().is_none() && may_send.count() < MAX_OPEN_CANDIDATES;
        let window = if wants_data { Window::FRESH } else { Window::Closed };
        let link = Link::open(cx, peer, window, self.pull_terms());
        self.state.add_candidate(link);
        let rtt = self.state.lost_parent().map_or(Duration::ZERO, |lost| lost.rtt);
        // Where several are silent, many hosts have died together, and the next is likelier to be dead than far.
        let silent = self.state.candidates().iter().filter(|link| !link.has_answered()).count();
        let allowance = rtt / 2 / silent.max(1) as u32;
        self.next_ask = cx.now + if self.depth.is_none() { FIRST_HEDGE } else { HEDGE + allowance };
    }

    /// To `Attached`: a candidate becomes the parent, and every other candidate is let go.
    fn adopt(&mut self, cx: &mut Context, host: HostId) {
        let mut link = self.state.take_candidates(|link| link.peer.id == host).pop().expect("it was a candidate");
        let old_parent = self.state.take_parent();
        self.detach(cx.outbox);
        self.former_parent = old_parent.map(|old| FormerParent { link: old.link, until: cx.now + MOVE_OVERLAP });
        self.referrals.clear();
        self.meter.on_new_parent();
        link.pull_as_parent(cx, self.pull_terms());
        let parent = Parent {
            link,
            path: Vec::new(),
            last_fed: cx.now,
            doubted_since: None,
            has_starved: false,
            unacknowledged_bytes: 0,
        };
        self.state = State::Attached { parent };
    }

    /// To `Orphaned`, with no candidate yet. It gives the link to the former parent.
    fn lose_parent(&mut self, now: Duration, outbox: &mut Outbox) -> Link {
        // A successor was asked with a closed window. It is needed now, and so is asked afresh.
        for successor in self.state.take_candidates(|_| true) {
            successor.leave(self.lane, outbox);
        }
        let parent = self.state.take_parent().expect("only a host with a parent can lose it");
        let link = parent.link;
        let lost = LostParent { host: link.peer.id, rtt: link.rtt(), report_at: now + REPORT_ORPHANED_AFTER };
        self.state = State::Orphaned { candidates: Vec::new(), lost };
        self.next_ask = now;
        link
    }

    /// To `Idle`: lets go of every host upstream.
    pub fn detach(&mut self, outbox: &mut Outbox) {
        for link in self.state.links() {
            link.leave(self.lane, outbox);
        }
        self.state = State::Idle;
        self.release_former_parent(outbox);
    }

    fn release_former_parent(&mut self, outbox: &mut Outbox) {
        if let Some(former) = self.former_parent.take() {
            former.link.leave(self.lane, outbox);
        }
    }

    fn planned_parent(&self) -> Option<Peer> {
        self.assigned.first().copied()
    }

    fn pull_terms(&self) -> PullTerms {
        PullTerms {
            lane: self.lane,
            planned_parent: self.planned_parent(),
            lost_parent: self.state.lost_parent().map(|lost| lost.host),
            waiting_since: self.waiting_since,
            path_window_bytes: self.meter.window_bytes(),
        }
    }
}

fn silence_limit(parent: &Parent) -> Duration {
    PARENT_SILENCE + parent.link.rtt() / 2
}
