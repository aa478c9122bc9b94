//! One host that this one pulls a lane from, or asks to: its parent, or a candidate for that.

use std::time::Duration;

use rand::Rng;
use treecast_proto::id::{HostId, Seq};
use treecast_swarm::Peer;

use crate::{
    flow::buffer::Position,
    outbox::Outbox,
    random::Random,
    time::Since,
    tuning::{MAX_REACH_BACK, MAX_RTT, PULL_INTERVAL, SLOW_START_BYTES, SLOW_START_GROWTH},
    wire::{Keepalive, LaneId, Leave, Pull},
};

/// What it takes to send a pull.
pub struct Context<'a> {
    pub now: Duration,
    /// That of the lane's buffer; `None` while it has none.
    pub position: Option<Position>,
    pub random: &'a mut Random,
    pub outbox: &'a mut Outbox,
}

/// What a pull says, whoever it goes to.
#[derive(Clone, Copy)]
pub struct PullTerms {
    pub lane: LaneId,
    pub planned_parent: Option<Peer>,
    pub lost_parent: Option<HostId>,
    /// When the earliest local receiver or child began to wait.
    pub waiting_since: Duration,
    /// The window that keeps the path full.
    pub path_window_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    /// The host is to send keepalives, but no data.
    Closed,
    /// The limit grows with what arrives, from each restart on.
    Open { slow_start_bytes: usize },
}

impl Window {
    pub const FRESH: Self = Self::Open { slow_start_bytes: SLOW_START_BYTES };
}

#[derive(Debug)]
pub struct Link {
    pub peer: Peer,
    /// When it last sent a keepalive or data, or else when it was first asked.
    pub last_heard: Duration,
    /// One past the last chunk that it says is on its way.
    pub sent: Seq,
    /// One past its newest chunk.
    pub head: Seq,
    epoch: u32,
    window: Window,
    /// `None` until it has answered.
    rtt: Option<Duration>,
    last_pull: Duration,
    /// The chunk that the last pull named.
    asked_from: Option<Seq>,
}

impl Link {
    /// Sends the first pull.
    pub fn open(cx: &mut Context, peer: Peer, window: Window, terms: PullTerms) -> Self {
        let mut link = Self {
            peer,
            last_heard: cx.now,
            sent: Seq(0),
            head: Seq(0),
            epoch: 0,
            window,
            rtt: None,
            last_pull: cx.now,
            asked_from: None,
        };
        link.restart(cx, terms);
        link
    }

    pub fn has_answered(&self) -> bool {
        self.rtt.is_some()
    }

    pub fn rtt(&self) -> Duration {
        self.rtt.unwrap_or_default()
    }

    /// Whether a message with this sender and epoch answers this link's present pulls.
    pub fn matches(&self, from: HostId, epoch: u32) -> bool {
        self.peer.id == from && self.epoch == epoch
    }

    pub fn window_bytes(&self, terms: PullTerms) -> usize {
        match self.window {
            Window::Closed => 0,
            Window::Open { slow_start_bytes } => slow_start_bytes.min(terms.path_window_bytes),
        }
    }

    pub fn on_keepalive(&mut self, now: Duration, keepalive: &Keepalive) {
        self.rtt.get_or_insert(now.since(self.last_pull).min(MAX_RTT));
        self.last_heard = now;
        self.sent = keepalive.sent;
        self.head = keepalive.head;
    }

    pub fn on_data(&mut self, now: Duration, bytes: usize) {
        self.last_heard = now;
        if let Window::Open { slow_start_bytes } = &mut self.window {
            *slow_start_bytes = slow_start_bytes.saturating_add(SLOW_START_GROWTH * bytes);
        }
    }

    pub fn is_pull_due(&self, now: Duration) -> bool {
        now.since(self.last_pull) >= PULL_INTERVAL
    }

    /// Whether the chunk that its first window was spent on has come from elsewhere, as from the parent before it.
    /// Unless it hears of that, the next chunk waits a round trip for the duplicate to be acknowledged.
    pub fn is_overtaken(&self, cx: &Context) -> bool {
        let has_moved_on = cx.position.zip(self.asked_from).is_some_and(|(position, asked)| position.next > asked);
        self.window == Window::FRESH && has_moved_on
    }

    /// Acknowledges what has come.
    pub fn pull(&mut self, cx: &mut Context, terms: PullTerms) {
        // Data that came past a gap must open the window all the same. But a host that has not answered may have
        // missed the first pull, and then starts from this one.
        let next = cx.position.map(|position| if self.has_answered() { position.head } else { position.next });
        self.send_pull(cx, next, terms);
    }

    /// Has the host start again from the first missing chunk, in a new epoch.
    pub fn restart(&mut self, cx: &mut Context, terms: PullTerms) {
        self.epoch = cx.random.random();
        self.sent = Seq(0);
        if self.window != Window::Closed {
            self.window = Window::FRESH;
        }
        let next = cx.position.map(|position| position.next);
        self.send_pull(cx, next, terms);
    }

    /// Asks for data, whether the window was open or not.
    pub fn pull_as_parent(&mut self, cx: &mut Context, terms: PullTerms) {
        if self.window == Window::Closed {
            self.window = Window::FRESH;
            self.restart(cx, terms);
        } else {
            self.pull(cx, terms);
        }
    }

    fn send_pull(&mut self, cx: &mut Context, next: Option<Seq>, terms: PullTerms) {
        let waited = match next {
            Some(_) => Duration::ZERO,
            None => cx.now.since(terms.waiting_since).min(MAX_REACH_BACK),
        };
        let pull = Pull {
            lane: terms.lane,
            epoch: self.epoch,
            next,
            waited,
            window_bytes: self.window_bytes(terms),
            is_backup: terms.planned_parent != Some(self.peer),
            replaces: terms.lost_parent,
        };
        self.last_pull = cx.now;
        self.asked_from = next;
        cx.outbox.send(self.peer, pull);
    }

    pub fn leave(&self, lane: LaneId, outbox: &mut Outbox) {
        outbox.send(self.peer, Leave { lane });
    }
}
