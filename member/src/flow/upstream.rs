//! Choosing and keeping a parent, with no help from the leader.
//!
//! A host with no parent courts its backups one after another without giving up on any, and takes the first that is
//! itself fed. A host that is planned to move courts its new parent with a closed window, and lets go of the old one
//! only when the new one is fed and has caught up. Each beat carries the path from the source, so a host never takes
//! a parent that is below it.

use std::time::Duration;

use rand::Rng;
use treecast_proto::{Beat, Contact, HostId, Leave, Pull, message::Body};

use super::{buffer::Buffer, meter::Meter};
use crate::io::Io;

/// Two beats of a live parent, and time for TCP to resend one. Round trips come on top.
const LIVE_SILENCE: Duration = Duration::from_millis(350);
/// A parent that is cut off gets this long to repair itself. Deeper hosts wait longer, so the highest moves first.
const UNFED_PATIENCE: (Duration, Duration) = (Duration::from_millis(700), Duration::from_millis(100));
/// How long to wait on one backup before courting the next as well.
const HEDGE: Duration = Duration::from_millis(120);
/// At the start of a stream the planned parent is about to be fed, and going round it would spoil the plan.
const FIRST_HEDGE: Duration = Duration::from_secs(2);
const PULL: Duration = Duration::from_millis(480);
const SHUN: Duration = Duration::from_secs(2);
const STRANDED: Duration = Duration::from_secs(1);
const FIRST_WINDOW: usize = 32 << 10;
const MAX_RTT: Duration = Duration::from_millis(400);
const MAX_PATH: usize = 4096;

pub struct Upstream {
    /// The planned parent, then the backups.
    pub candidates: Vec<Contact>,
    pub parent: Option<Link>,
    /// From the source down to this host; empty while it is cut off.
    pub path: Vec<HostId>,
    pub source_head: u64,
    /// When the earliest local receiver or child began to wait.
    pub waiting_since: Duration,
    pub meter: Meter,
    suitors: Vec<Link>,
    shunned: Vec<(HostId, Duration)>,
    next_hedge: Duration,
    /// The length of the last path; zero if the host was never fed.
    depth: u32,
    /// While it has no parent, the one that it had.
    lost: Option<Lost>,
    unacked_bytes: usize,
}

#[derive(Clone, Copy)]
struct Lost {
    host: HostId,
    rtt: Duration,
    complain_at: Duration,
}

pub struct Link {
    pub contact: Contact,
    pub rtt: Duration,
    /// One past the last chunk that it says it has sent, and one past its newest.
    pub sent: u64,
    pub head: u64,
    token: u32,
    /// Limits the window after each fresh start, so that starting again and again cannot pile up copies on a full link.
    earned: usize,
    open: bool,
    answered: bool,
    pulled: Duration,
    heard: Duration,
    fed: Duration,
}

impl Upstream {
    pub fn new(now: Duration) -> Self {
        Self {
            candidates: Vec::new(),
            parent: None,
            path: Vec::new(),
            source_head: 0,
            waiting_since: now,
            meter: Meter::new(now),
            suitors: Vec::new(),
            shunned: Vec::new(),
            next_hedge: now,
            depth: 0,
            lost: None,
            unacked_bytes: 0,
        }
    }

    fn links(&mut self) -> impl Iterator<Item = &mut Link> {
        self.parent.iter_mut().chain(&mut self.suitors)
    }

    pub fn forgive(&mut self, stall: Duration) {
        self.links().for_each(|link| (link.heard, link.fed) = (link.heard + stall, link.fed + stall));
    }

    pub fn assign(&mut self, io: &mut Io, buffer: &Buffer, candidates: &[Contact]) {
        let candidates: Vec<_> =
            candidates.iter().filter(|host| host.id != io.me() && host.dialable()).take(16).copied().collect();
        if candidates.is_empty() || candidates == self.candidates {
            return;
        }
        if candidates.first() != self.candidates.first() {
            self.next_hedge = io.now;
            self.lost.iter_mut().for_each(|lost| lost.complain_at = io.now + 2 * STRANDED);
        }
        let wanted = if self.parent.is_some() { &candidates[..1] } else { &candidates[..] };
        self.suitors.extract_if(.., |link| !wanted.contains(&link.contact)).for_each(|link| leave(io, buffer, &link));
        self.candidates = candidates;
    }

    /// Lets go of every host upstream.
    pub fn rest(&mut self, io: &mut Io, buffer: &Buffer) {
        self.lost = None;
        self.parent.take().into_iter().chain(self.suitors.drain(..)).for_each(|link| leave(io, buffer, &link));
    }

    /// Drops a host that failed, refused or sent bad data, and passes it over for a while.
    pub fn shun(&mut self, io: &mut Io, buffer: &Buffer, host: HostId, factor: u32) {
        let parent = self.parent.take_if(|link| link.contact.id == host);
        if let Some(parent) = &parent {
            self.orphaned(io, buffer, parent);
        }
        let suitor = self.suitors.extract_if(.., |link| link.contact.id == host).next();
        if let Some(link) = parent.or(suitor) {
            leave(io, buffer, &link);
            self.shunned.push((host, io.now + SHUN * factor));
            self.next_hedge = self.next_hedge.min(io.now + if self.depth == 0 { HEDGE } else { Duration::ZERO });
        }
    }

    /// Gives every shunned host another chance. One that once sent bad data may be the only one with room.
    pub fn pardon(&mut self) {
        self.shunned.clear();
    }

    /// The planned parent, when it is time to tell the leader that neither it nor any backup feeds this host.
    pub fn stranded(&mut self, now: Duration) -> Option<HostId> {
        let planned = self.candidates.first()?.id;
        // One that answers is only cut off itself, which is for the hosts above to mend.
        let answers =
            self.suitors.iter().any(|link| link.contact.id == planned && link.answered && now < link.heard + PULL);
        let lost = self.lost.as_mut().filter(|lost| !answers && now >= lost.complain_at)?;
        lost.complain_at = now + 3 * STRANDED;
        Some(planned)
    }

    fn orphaned(&mut self, io: &mut Io, buffer: &Buffer, parent: &Link) {
        self.lost = Some(Lost { host: parent.contact.id, rtt: parent.rtt, complain_at: io.now + STRANDED });
        self.path.clear();
        self.next_hedge = io.now;
        // A planned parent that was being courted with a closed window is needed now.
        self.suitors.drain(..).for_each(|link| leave(io, buffer, &link));
    }

    fn pull(&self, io: &mut Io, buffer: &Buffer, link: &mut Link, fresh: bool) {
        if fresh {
            (link.token, link.sent, link.earned) = (io.rng.random(), 0, FIRST_WINDOW);
        }
        // Live data that came past a gap must open the window all the same.
        let next = if !fresh && link.answered { buffer.head() } else { buffer.next };
        let pull = Pull {
            backup: self.candidates.first() != Some(&link.contact),
            replaces: self.lost.map_or(0, |lost| lost.host),
            session: buffer.session,
            lane: buffer.lane,
            token: link.token,
            next: buffer.positioned.then_some(next),
            back_ms: if buffer.positioned { 0 } else { io.since(self.waiting_since).as_millis().min(60_000) as u32 },
            window: if link.open { self.meter.window.min(link.earned) as u32 } else { 0 },
        };
        link.pulled = io.now;
        io.send(link.contact, Body::Pull(pull));
    }

    /// Acknowledges what has come; with `fresh`, has the parent start again from the first missing chunk.
    pub fn pull_parent(&mut self, io: &mut Io, buffer: &Buffer, fresh: bool) {
        if let Some(mut parent) = self.parent.take() {
            self.pull(io, buffer, &mut parent, fresh);
            self.parent = Some(parent);
            self.unacked_bytes = 0;
        }
    }

    /// Says whether the host is one that this one pulls from.
    pub fn on_data(&mut self, io: &mut Io, buffer: &Buffer, from: HostId, bytes: usize) -> bool {
        let Some(parent) = self.parent.as_mut().filter(|parent| parent.contact.id == from) else {
            return self.suitors.iter().any(|link| link.contact.id == from);
        };
        parent.heard = io.now;
        self.meter.count(io.now, bytes, parent.rtt);
        self.unacked_bytes += bytes;
        parent.earned = parent.earned.saturating_add(2 * bytes);
        if self.unacked_bytes >= self.meter.window.min(parent.earned) / 6 {
            self.pull_parent(io, buffer, false);
        }
        true
    }

    pub fn on_beat(&mut self, io: &mut Io, buffer: &mut Buffer, from: HostId, mut beat: Beat) {
        let (me, now) = (io.me(), io.now);
        let Some(link) = self.links().find(|link| link.contact.id == from && link.token == beat.token) else { return };
        if beat.refused {
            return self.shun(io, buffer, from, 1);
        }
        let first = !std::mem::replace(&mut link.answered, true);
        if first {
            link.rtt = now.saturating_sub(link.pulled).min(MAX_RTT);
        }
        (link.heard, link.sent, link.head) = (now, beat.sent, beat.head);
        let fed = !beat.path.is_empty() && beat.path.len() < MAX_PATH && !beat.path.contains(&me);
        let is_parent = self.parent.as_ref().is_some_and(|parent| parent.contact.id == from);
        let caught_up = self.parent.is_none() || beat.head >= self.meter.earlier_head;
        if first && !fed && !beat.path.contains(&me) {
            // It is alive, and repairing itself. Going on to hosts further up would only crowd them.
            self.next_hedge = self.next_hedge.max(now + UNFED_PATIENCE.0);
        }
        if !fed || !(is_parent || caught_up) {
            return if is_parent {
                self.path.clear()
            };
        }
        if let Some(start) = beat.start.filter(|&start| !buffer.positioned && start < super::buffer::MAX_SEQ) {
            buffer.position(start);
        }
        if !is_parent {
            self.adopt(io, buffer, from);
        }
        if let Some(parent) = &mut self.parent {
            parent.fed = now;
        }
        beat.path.push(me);
        (self.depth, self.source_head) = (beat.path.len() as u32, self.source_head.max(beat.source_head));
        self.path = beat.path;
    }

    fn adopt(&mut self, io: &mut Io, buffer: &Buffer, host: HostId) {
        let Some(mut link) = self.suitors.extract_if(.., |link| link.contact.id == host).next() else { return };
        self.rest(io, buffer);
        io.counters.parent_changes += u64::from(self.depth > 0);
        io.moved = true;
        let was_open = std::mem::replace(&mut link.open, true);
        self.parent = Some(link);
        self.pull_parent(io, buffer, !was_open);
    }

    pub fn tick(&mut self, io: &mut Io, buffer: &Buffer) {
        self.shunned.retain(|&(_, until)| io.now < until);
        self.check_parent(io, buffer);
        let courted = |host: &Contact| self.parent.iter().chain(&self.suitors).any(|link| link.contact.id == host.id);
        let shunned = |host: &Contact| self.shunned.iter().any(|&(id, _)| id == host.id);
        let next = if self.parent.is_some() {
            self.candidates.first().filter(|host| !courted(host) && !shunned(host))
        } else if io.now >= self.next_hedge {
            let mut open = self.candidates.iter().filter(|host| !courted(host));
            // A shunned host is still better than none, once the others have had their turn.
            open.clone()
                .find(|host| !shunned(host))
                .or_else(|| open.next().filter(|_| io.now >= self.next_hedge + PULL))
        } else {
            None
        };
        if let Some(&contact) = next {
            // Every open window brings its own copy of the backlog, so only the first suitors get one.
            let (now, zero, open) = (io.now, Duration::ZERO, self.parent.is_none() && self.suitors.len() < 3);
            let mut link = Link {
                contact,
                rtt: zero,
                sent: 0,
                head: 0,
                token: 0,
                earned: 0,
                open,
                answered: false,
                pulled: now,
                heard: now,
                fed: now,
            };
            self.pull(io, buffer, &mut link, true);
            self.suitors.push(link);
            let hedge = HEDGE + self.lost.map_or(zero, |lost| lost.rtt / 2);
            self.next_hedge = io.now + if self.depth == 0 { FIRST_HEDGE } else { hedge };
        }
        if self.parent.is_none() && self.next_hedge > io.now {
            io.wake(self.next_hedge);
        }
        let mut suitors = std::mem::take(&mut self.suitors);
        for link in &mut suitors {
            if io.since(link.pulled) >= PULL {
                self.pull(io, buffer, link, false);
            }
        }
        self.suitors = suitors;
        if self.parent.as_ref().is_some_and(|parent| io.since(parent.pulled) >= PULL) {
            self.pull_parent(io, buffer, false);
        }
    }

    fn check_parent(&mut self, io: &mut Io, buffer: &Buffer) {
        let Some(parent) = &self.parent else { return };
        let silence = LIVE_SILENCE + parent.rtt / 2;
        let patience = silence + UNFED_PATIENCE.0 + UNFED_PATIENCE.1 * self.depth.min(20);
        if io.since(parent.heard) < silence && (!self.path.is_empty() || io.since(parent.fed) < patience) {
            return io.wake(parent.heard + silence);
        }
        tracing::debug!(parent = parent.contact.id, "the parent is silent or cut off");
        self.shunned.push((parent.contact.id, io.now + SHUN));
        let parent = self.parent.take();
        parent.iter().for_each(|parent| self.orphaned(io, buffer, parent));
        // It may only be slow, and is welcome back if it is the first to be fed.
        self.suitors.extend(parent);
    }
}

fn leave(io: &mut Io, buffer: &Buffer, link: &Link) {
    io.send(link.contact, Body::Leave(Leave { session: buffer.session, lane: buffer.lane }));
}
