//! One parent: the subscription to it, what it holds, and what has been asked of it.

use std::{collections::VecDeque, time::Duration};

use treecast_proto::{Have, Interest};

use super::meter::{Load, Meter};
use crate::{
    chunks::{ChunkIndex, ChunkSet},
    peer::Peer,
    tuning::{
        AVERAGE_CHUNK_BYTES, KEEPALIVE, LOST_AFTER, MAX_HINTS, OVERDUE_FACTOR, OVERDUE_SLACK, PACE_BURST, SILENCE,
        SUBSCRIBE_AGAIN,
    },
};

/// Why a host is a parent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// An edge of the plan.
    Planned,
    /// Stands in while the planned parents have nothing to give.
    Backup { until: Duration },
    /// Helps while it is well ahead of the host.
    Relief,
    /// An edge of the last plan, used a little longer.
    Retiring { until: Duration },
}

/// The subscription to a parent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subscription {
    /// Asked for, and not answered yet.
    Requested { again_at: Duration },
    /// The parent's news is coming in.
    Active { heard: Duration, next_serial: u32, ping_at: Duration },
    /// The parent refused, or its connection broke.
    BackedOff { until: Duration },
}

/// A chunk that was asked for and has not come.
pub struct Request {
    pub chunk: ChunkIndex,
    pub bytes: usize,
    pub asked: Duration,
    /// When it is due. From `overdue_at` on, other parents may be asked for it.
    pub expected: Duration,
    overdue_at: Duration,
    /// It is overdue, and was handed back.
    released: bool,
    /// A chunk that was asked for later has come.
    overtaken: bool,
}

pub struct Parent {
    pub peer: Peer,
    pub role: Role,
    pub distance: u32,
    pub far: bool,
    /// What the plan puts on this edge; zero if nothing is known.
    pub planned_mbps: f64,
    pub subscription: Subscription,
    pub holds: ChunkSet,
    /// What it has asked its own parents for.
    pub expects: ChunkSet,
    pub pages: u32,
    /// The parent's hints that are still of use.
    pub hints: Vec<ChunkIndex>,
    /// Nearer parents are so far behind that this one may be asked for chunks that they hold.
    pub takes_spill: bool,
    /// It holds so much that the host lacks that it may be used for relief.
    pub is_far_ahead: bool,
    pub meter: Meter,
    epoch: u32,
    hints_received: u32,
    requests: VecDeque<Request>,
    requested_bytes: usize,
    last_delivery: Duration,
    /// What the parent allows beyond the planned rate, and when all that was asked for would have come at their sum.
    surplus_mbps: Option<f64>,
    paced_until: Duration,
}

impl Parent {
    pub fn new(now: Duration, peer: Peer, role: Role) -> Self {
        Self {
            peer,
            role,
            distance: 0,
            far: false,
            subscription: Subscription::Requested { again_at: now },
            holds: ChunkSet::default(),
            expects: ChunkSet::default(),
            planned_mbps: 0.0,
            surplus_mbps: None,
            paced_until: now,
            pages: 0,
            hints: Vec::new(),
            takes_spill: false,
            is_far_ahead: false,
            meter: Meter::new(now),
            // From the clock, so that it differs from any that this host has used before.
            epoch: now.as_micros() as u32,
            hints_received: 0,
            requests: VecDeque::new(),
            requested_bytes: 0,
            last_delivery: now,
        }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.subscription, Subscription::Active { .. })
    }

    /// Whether it may be asked for anything.
    pub fn is_in_use(&self) -> bool {
        self.is_active() && !self.is_idle_relief()
    }

    fn is_idle_relief(&self) -> bool {
        self.role == Role::Relief && !self.is_far_ahead
    }

    /// Whether it can be counted on for what it holds.
    pub fn is_sound(&self) -> bool {
        self.is_in_use() && self.requests.front().is_none_or(|oldest| !oldest.released)
    }

    /// Whether its role has run out, so that it is only waited for.
    pub fn is_leaving(&self, now: Duration) -> bool {
        match self.role {
            Role::Planned | Role::Relief => false,
            Role::Backup { until } | Role::Retiring { until } => now >= until,
        }
    }

    pub fn requests(&self) -> &VecDeque<Request> {
        &self.requests
    }

    pub fn requested_bytes(&self) -> usize {
        self.requested_bytes
    }

    /// How many more bytes may be asked of it.
    pub fn room(&self) -> usize {
        self.meter.window().saturating_sub(self.requested_bytes)
    }

    /// Whether the parent's limit keeps the host from asking for more just now.
    pub fn is_paced(&self, now: Duration) -> bool {
        self.surplus_mbps.is_some() && self.paced_until > now
    }

    pub fn request(&mut self, now: Duration, chunk: ChunkIndex, bytes: usize) {
        if self.requests.is_empty() {
            self.last_delivery = now;
        }
        self.requested_bytes += bytes;
        if let Some(surplus_mbps) = self.surplus_mbps {
            let seconds = bytes as f64 * 8e-6 / (self.planned_mbps + surplus_mbps);
            let start = self.paced_until.max(now.saturating_sub(PACE_BURST));
            self.paced_until = start + Duration::from_secs_f64(seconds.min(KEEPALIVE.as_secs_f64()));
        }
        let takes = self.meter.time_to_get(self.requested_bytes);
        let overdue_at = now + takes.mul_f64(OVERDUE_FACTOR) + OVERDUE_SLACK;
        let expected = now + takes;
        self.requests.push_back(Request {
            chunk,
            bytes,
            asked: now,
            expected,
            overdue_at,
            released: false,
            overtaken: false,
        });
    }

    /// Tells the meter what the edge is doing. `wants_more`: the host would ask for more, were there room.
    pub fn note_load(&mut self, now: Duration, wants_more: bool) {
        let load = match wants_more {
            _ if self.requests.is_empty() => Load::Idle,
            true => Load::Full,
            false => Load::Busy,
        };
        self.meter.set_load(now, load);
    }

    pub fn on_delivery(&mut self, now: Duration, chunk: ChunkIndex, bytes: usize) {
        self.meter.on_delivery(now, bytes);
        self.last_delivery = now;
        if let Subscription::Active { heard, .. } = &mut self.subscription {
            *heard = now;
        }
        let Some(position) = self.requests.iter().position(|request| request.chunk == chunk) else { return };
        self.requests.range_mut(..position).for_each(|earlier| earlier.overtaken = true);
        self.requests.remove(position);
        self.requested_bytes -= bytes;
    }

    /// Takes in news of this subscription. It gives the chunks that will not come after all.
    pub fn on_have(&mut self, now: Duration, have: &Have) -> Vec<ChunkIndex> {
        let mut released = Vec::new();
        let ping_at = match self.subscription {
            Subscription::BackedOff { .. } => return released,
            // The first answer had to wait for the connection, so the round trip is timed again at once.
            _ if have.serial == 0 => {
                released = self.forget();
                now
            }
            Subscription::Active { next_serial, ping_at, .. } if have.serial == next_serial => ping_at,
            Subscription::Active { .. } | Subscription::Requested { .. } => {
                return self.restart(Subscription::Requested { again_at: now });
            }
        };
        self.subscription = Subscription::Active { heard: now, next_serial: have.serial.wrapping_add(1), ping_at };
        if let Some(rtt) = have.pong_us.and_then(|sent| now.checked_sub(Duration::from_micros(sent))) {
            self.meter.on_round_trip(rtt);
        }
        self.pages = have.pages;
        self.surplus_mbps = have.surplus_mbps.map(|mbps| f64::from(mbps).max(0.0));
        self.holds.insert_below(have.prefix);
        have.chunks.iter().for_each(|&chunk| _ = self.holds.insert(ChunkIndex(chunk)));
        have.coming.iter().for_each(|&chunk| _ = self.expects.insert(ChunkIndex(chunk)));
        self.hints_received = self.hints_received.saturating_add(have.hints.len() as u32);
        self.hints.extend(have.hints.iter().copied().map(ChunkIndex));
        self.hints.truncate(4 * MAX_HINTS);
        released
    }

    pub fn is_in_epoch(&self, epoch: u32) -> bool {
        self.epoch == epoch
    }

    /// Ends the epoch, and gives the chunks that will not come.
    pub fn restart(&mut self, subscription: Subscription) -> Vec<ChunkIndex> {
        self.subscription = subscription;
        self.epoch = self.epoch.wrapping_add(1);
        self.hints_received = 0;
        self.forget()
    }

    fn forget(&mut self) -> Vec<ChunkIndex> {
        self.holds = ChunkSet::default();
        self.expects = ChunkSet::default();
        self.pages = 0;
        self.hints.clear();
        self.requested_bytes = 0;
        self.requests.drain(..).filter(|request| !request.released).map(|request| request.chunk).collect()
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        if let Subscription::Active { heard, .. } = &mut self.subscription {
            *heard += pause;
        }
        self.last_delivery += pause;
        self.requests.iter_mut().for_each(|request| request.overdue_at += pause);
    }

    /// Runs the timers, and gives the chunks that other parents may now be asked for.
    pub fn tick(&mut self, now: Duration) -> Vec<ChunkIndex> {
        self.meter.tick(now);
        match self.subscription {
            Subscription::BackedOff { until } if now >= until => {
                self.restart(Subscription::Requested { again_at: now })
            }
            Subscription::Active { heard, .. } if now >= heard + SILENCE => {
                self.restart(Subscription::Requested { again_at: now })
            }
            _ => self.release_overdue(now),
        }
    }

    /// An overdue chunk keeps its place in the window until it is known to be lost, so that asking again and again
    /// cannot pile up copies on a link that is only slow.
    fn release_overdue(&mut self, now: Duration) -> Vec<ChunkIndex> {
        let mut released = Vec::new();
        for request in self.requests.iter_mut().filter(|request| !request.released && now >= request.overdue_at) {
            request.released = true;
            released.push(request.chunk);
        }
        let stalled = now >= self.last_delivery + LOST_AFTER;
        self.requests.retain(|request| !(request.released && (request.overtaken || stalled)));
        self.requested_bytes = self.requests.iter().map(|request| request.bytes).sum();
        released
    }

    /// The message that asks for these pages and chunks; `None` if there are none, and no sign of life is due either.
    pub fn interest(&mut self, now: Duration, pages: Vec<u32>, chunks: Vec<u32>) -> Option<Interest> {
        let ping = match &mut self.subscription {
            Subscription::Requested { again_at } if now >= *again_at => {
                *again_at = now + SUBSCRIBE_AGAIN;
                true
            }
            Subscription::Active { ping_at, .. } if now >= *ping_at => {
                *ping_at = now + KEEPALIVE;
                true
            }
            _ => false,
        };
        if !ping && pages.is_empty() && chunks.is_empty() {
            return None;
        }
        // Enough to fill the window twice, so that the next hints are here before these are used up.
        let hints_wanted =
            if self.is_idle_relief() { 0 } else { 2 * self.meter.window().div_ceil(AVERAGE_CHUNK_BYTES) };
        let more_hints = hints_wanted.saturating_sub(self.hints.len()) as u32;
        Some(Interest {
            epoch: self.epoch,
            pages,
            chunks,
            hints_until: self.hints_received.saturating_add(more_hints),
            far: self.far,
            spare: self.role != Role::Planned,
            planned_mbps: self.planned_mbps as f32,
            hungry: self.meter.load() == Load::Full,
            ping_us: ping.then_some(now.as_micros() as u64),
            ..Interest::default()
        })
    }

    /// The message that ends the subscription.
    pub fn farewell(&self) -> Interest {
        Interest { epoch: self.epoch, leave: true, ..Interest::default() }
    }
}
