//! A host as a parent: telling its children what it holds, and sending what they ask for.
//!
//! Children that all asked for the earliest chunks would all get the same ones, and have nothing to give each other.
//! So a parent also deals out *hints*: each chunk that it has not yet sent is hinted to one near child and to one far
//! child. A child prefers those, so a source sends each chunk once before it sends any twice.

mod surplus;

use std::{collections::VecDeque, time::Duration};

use surplus::{Surplus, Usage};
use treecast_proto::{
    Have, Interest,
    id::{HostId, SessionId},
};

use crate::{
    api::{Action, Upload},
    chunks::{ChunkIndex, ChunkSet},
    holdings::Holdings,
    peer::Peer,
    tuning::{FORGET_CHILD_AFTER, MAX_HINTS, MAX_NEWS_GAP, MAX_QUEUED_UPLOADS, MIN_NEWS_GAP},
};

pub struct Children {
    session: SessionId,
    /// The child that was last sent something is at the back.
    list: VecDeque<Child>,
    /// How many children the host may have. With none, it refuses all.
    limit: usize,
    near_hints: Hints,
    far_hints: Hints,
    surplus: Surplus,
}

struct Child {
    peer: Peer,
    epoch: u32,
    far: bool,
    spare: bool,
    heard: Duration,
    queue: VecDeque<Upload>,
    /// When it last asked for chunks, and the usual time between two such requests.
    asked: Duration,
    asking_gap: Duration,
    hints_until: u32,
    planned_mbps: f64,
    held: u32,
    /// Whether it has said in this period that it would take more, and the bytes that it has asked for.
    hungry: bool,
    period_bytes: u64,
    /// What it may take beyond its plan.
    surplus_mbps: Option<f32>,
    /// What this host has asked its own parents for since the child's last news. It rides on other news.
    coming: Vec<ChunkIndex>,
    told: Told,
}

/// What a child has been told in its epoch.
#[derive(Default)]
struct Told {
    messages: u32,
    pages: u32,
    /// A position in the holdings' arrivals.
    arrivals: usize,
    hints: u32,
    surplus_mbps: Option<f32>,
    at: Duration,
}

/// Deals chunks in the order in which they came, each once.
#[derive(Default)]
struct Hints {
    /// A position in the holdings' arrivals.
    next: usize,
    sent: ChunkSet,
}

impl Hints {
    fn deal(&mut self, holdings: &Holdings) -> Option<ChunkIndex> {
        loop {
            let chunk = *holdings.arrivals().get(self.next)?;
            self.next += 1;
            if !self.sent.contains(chunk) && holdings.chunks().contains(chunk) {
                return Some(chunk);
            }
        }
    }

    fn may_have_more(&self, holdings: &Holdings) -> bool {
        self.next < holdings.arrivals().len()
    }
}

impl Children {
    pub fn new(session: SessionId, limit: usize) -> Self {
        Self {
            session,
            list: VecDeque::new(),
            limit,
            near_hints: Hints::default(),
            far_hints: Hints::default(),
            surplus: Surplus::default(),
        }
    }

    pub fn set_uplink(&mut self, mbps: Option<f64>) {
        self.surplus.uplink_mbps = mbps;
    }

    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn remove(&mut self, host: HostId) {
        self.list.retain(|child| child.peer.id != host);
    }

    /// Sends every child away, and refuses all from now on.
    pub fn close(&mut self, actions: &mut VecDeque<Action>) {
        self.limit = 0;
        for child in self.list.drain(..) {
            actions.push_back(refusal(self.session, child.peer, child.epoch));
        }
    }

    /// Makes each child's next news its first, which replaces all that it has heard.
    pub fn retell(&mut self) {
        for child in &mut self.list {
            child.told = Told { hints: child.told.hints, ..Told::default() };
            child.queue.clear();
        }
    }

    /// This host has asked its own parents for these chunks.
    pub fn expect(&mut self, chunks: &[ChunkIndex]) {
        self.list.iter_mut().for_each(|child| child.coming.extend(chunks));
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.list.iter_mut().for_each(|child| child.heard += pause);
    }

    pub fn on_interest(
        &mut self,
        now: Duration,
        from: Peer,
        interest: &Interest,
        holdings: &Holdings,
        actions: &mut VecDeque<Action>,
    ) {
        let is_sender = |child: &Child| child.peer.id == from.id;
        if interest.leave {
            return self.list.retain(|child| !is_sender(child) || child.epoch != interest.epoch);
        }
        self.list.retain(|child| !is_sender(child) || child.epoch == interest.epoch);
        if !self.list.iter().any(is_sender) {
            if !interest.spare {
                self.make_room(actions);
            }
            if self.list.len() >= self.limit {
                return actions.push_back(refusal(self.session, from, interest.epoch));
            }
            self.list.push_back(Child::new(now, from, interest.epoch));
        }
        assert!(self.list.len() <= self.limit, "the cap on children holds whatever the plan says");
        let child = self.list.iter_mut().find(|child| is_sender(child)).expect("it was just found or added");
        let hints = if interest.far { &mut self.far_hints } else { &mut self.near_hints };
        child.on_interest(now, interest, holdings, hints);
        if interest.ping_us.is_some() || child.told.messages == 0 {
            let have = Have { pong_us: interest.ping_us, ..child.news(now, self.session, holdings, hints) };
            actions.push_back(Action::Tell { to: from, have });
        }
        self.share_uplink(now);
    }

    fn share_uplink(&mut self, now: Duration) {
        let Some(period) = self.surplus.end_period(now) else { return };
        let usage = |child: &mut Child| Usage {
            planned_mbps: child.planned_mbps,
            mbps: std::mem::take(&mut child.period_bytes) as f64 * 8e-6 / period.as_secs_f64(),
            held: child.held,
            hungry: std::mem::take(&mut child.hungry),
        };
        let surpluses = self.surplus.adjust(&Vec::from_iter(self.list.iter_mut().map(usage)));
        for (child, surplus_mbps) in self.list.iter_mut().zip(surpluses) {
            child.surplus_mbps = surplus_mbps.map(|mbps| mbps as f32);
        }
    }

    /// A child of the plan comes before one that only stands in.
    fn make_room(&mut self, actions: &mut VecDeque<Action>) {
        if self.list.len() >= self.limit
            && let Some(position) = self.list.iter().position(|child| child.spare)
            && let Some(child) = self.list.remove(position)
        {
            actions.push_back(refusal(self.session, child.peer, child.epoch));
        }
    }

    /// The next thing to send, to each child in turn.
    pub fn poll_upload(&mut self) -> Option<(Peer, Upload)> {
        let position = self.list.iter().position(|child| !child.queue.is_empty())?;
        self.list.rotate_left(position + 1);
        let child = self.list.back_mut()?;
        Some((child.peer, child.queue.pop_front()?))
    }

    pub fn has_uploads(&self) -> bool {
        self.list.iter().any(|child| !child.queue.is_empty())
    }

    /// Sends the news that is due, and forgets children that have gone silent.
    pub fn tell_news(&mut self, now: Duration, holdings: &Holdings, actions: &mut VecDeque<Action>) {
        self.list.retain(|child| now < child.heard + FORGET_CHILD_AFTER);
        for child in &mut self.list {
            let hints = if child.far { &mut self.far_hints } else { &mut self.near_hints };
            if child.news_due(holdings, hints).is_some_and(|due| due <= now) {
                let have = child.news(now, self.session, holdings, hints);
                actions.push_back(Action::Tell { to: child.peer, have });
            }
        }
    }

    /// When [`Self::tell_news`] next has something to do.
    pub fn deadline(&self, holdings: &Holdings) -> Option<Duration> {
        let due = |child: &Child| {
            let hints = if child.far { &self.far_hints } else { &self.near_hints };
            let forgotten = child.heard + FORGET_CHILD_AFTER;
            child.news_due(holdings, hints).map_or(forgotten, |due| due.min(forgotten))
        };
        self.list.iter().map(due).min()
    }
}

impl Child {
    fn new(now: Duration, peer: Peer, epoch: u32) -> Self {
        Self {
            peer,
            epoch,
            far: false,
            spare: false,
            heard: now,
            queue: VecDeque::new(),
            asked: now,
            asking_gap: Duration::ZERO,
            hints_until: 0,
            planned_mbps: 0.0,
            held: 0,
            hungry: false,
            period_bytes: 0,
            surplus_mbps: None,
            coming: Vec::new(),
            told: Told::default(),
        }
    }

    fn on_interest(&mut self, now: Duration, interest: &Interest, holdings: &Holdings, hints: &mut Hints) {
        self.heard = now;
        self.far = interest.far;
        self.spare = interest.spare;
        self.hints_until = interest.hints_until;
        self.planned_mbps = f64::from(interest.planned_mbps).max(0.0);
        self.hungry |= interest.hungry;
        self.held = interest.held;
        let manifest = &holdings.manifest;
        for page in interest.pages.iter().filter_map(|&number| manifest.pages().get(number as usize)) {
            self.queue.push_back(Upload::Page(page.clone()));
        }
        for index in interest.chunks.iter().copied().map(ChunkIndex) {
            if holdings.chunks().contains(index)
                && let Some(length) = manifest.length(index)
            {
                hints.sent.insert(index);
                self.period_bytes += u64::from(length);
                self.queue.push_back(Upload::Chunk { index, length });
            }
        }
        self.queue.truncate(MAX_QUEUED_UPLOADS);
        if !interest.chunks.is_empty() {
            let gap = now.saturating_sub(self.asked).min(4 * MAX_NEWS_GAP);
            self.asking_gap = (3 * self.asking_gap + gap) / 4;
            self.asked = now;
        }
    }

    /// When the child should next be told something; `None` while there is nothing to tell.
    fn news_due(&self, holdings: &Holdings, hints: &Hints) -> Option<Duration> {
        let has_pages = self.told.pages < holdings.manifest.page_count();
        let has_chunks = self.told.arrivals < holdings.arrivals().len();
        let has_hints = self.told.hints < self.hints_until && hints.may_have_more(holdings);
        let quiet_for = self.told.at.saturating_sub(self.asked);
        let gap = (self.asking_gap.max(quiet_for) / 2).clamp(MIN_NEWS_GAP, MAX_NEWS_GAP);
        let has_limit = self.told.surplus_mbps != self.surplus_mbps;
        (has_pages || has_chunks || has_hints || has_limit || self.told.messages == 0).then_some(self.told.at + gap)
    }

    fn news(&mut self, now: Duration, session: SessionId, holdings: &Holdings, hints: &mut Hints) -> Have {
        let held = holdings.chunks();
        let chunks = if self.told.messages == 0 {
            held.beyond_prefix().map(|chunk| chunk.0).collect()
        } else {
            let arrived = holdings.arrivals()[self.told.arrivals..].iter();
            arrived.filter(|&&chunk| chunk.0 >= held.prefix() && held.contains(chunk)).map(|chunk| chunk.0).collect()
        };
        let wanted = MAX_HINTS.min(self.hints_until.saturating_sub(self.told.hints) as usize);
        let dealt = std::iter::from_fn(|| hints.deal(holdings)).take(wanted);
        let have = Have {
            session: session.to_wire(),
            epoch: self.epoch,
            serial: self.told.messages,
            pages: holdings.manifest.page_count(),
            prefix: held.prefix(),
            chunks,
            hints: dealt.map(|chunk| chunk.0).collect(),
            coming: self.coming.drain(..).filter(|&chunk| !held.contains(chunk)).map(|chunk| chunk.0).collect(),
            surplus_mbps: self.surplus_mbps,
            ..Have::default()
        };
        self.told = Told {
            messages: self.told.messages + 1,
            pages: have.pages,
            arrivals: holdings.arrivals().len(),
            hints: self.told.hints + have.hints.len() as u32,
            surplus_mbps: self.surplus_mbps,
            at: now,
        };
        have
    }
}

fn refusal(session: SessionId, to: Peer, epoch: u32) -> Action {
    Action::Tell { to, have: Have { session: session.to_wire(), epoch, refused: true, ..Have::default() } }
}
