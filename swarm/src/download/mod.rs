//! A host as a child: keeping its parents, and keeping each one's window full.
//!
//! The plan names the parents. Each is asked for more as soon as it has sent what it was asked for, unless it says
//! that its uplink is needed for another child. The plan also names backups, which the host takes on by itself when it
//! starves.

mod meter;
mod pages;
mod parent;
mod pick;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use pages::Pages;
use parent::{Parent, Role, Subscription};
use pick::Picker;
use treecast_proto::{
    FileParent, Have, Interest,
    file_parent::Use,
    id::{HostId, Mbps, SessionId},
};

use crate::{
    api::{Action, Edge},
    chunks::{ChunkIndex, ChunkSet},
    holdings::Holdings,
    manifest::Page,
    peer::Peer,
    tuning::{
        BACKOFF, BACKUP_LEASE, CORRUPT_BACKOFF, MAX_IN_FLIGHT_BYTES, MAX_PARENTS, MIN_CHUNK_BYTES, REFILL_SHARE,
        RETIREMENT, SPILL_BACKLOG, STARVED_AFTER,
    },
};

/// A parent as the plan lists it.
#[derive(Clone, Copy, PartialEq)]
struct Listed {
    peer: Peer,
    usage: Use,
    distance: u32,
    far: bool,
    planned_rate: Option<Mbps>,
}

impl Listed {
    /// `None` for a host that cannot be dialled.
    fn from_wire(parent: &FileParent) -> Option<Self> {
        Some(Self {
            peer: Peer::from_wire(parent.contact?).filter(|peer| peer.is_dialable())?,
            usage: parent.r#use(),
            distance: parent.distance,
            far: parent.far,
            planned_rate: Mbps::from_wire(parent.planned_mbps),
        })
    }
}

pub struct Download {
    session: SessionId,
    /// The leader's last word.
    plan: Vec<Listed>,
    /// Nearest first. Empty while the host fetches nothing.
    parents: Vec<Parent>,
    /// The chunks that are expected from some parent.
    requested: ChunkSet,
    /// The chunks that were asked for since the host's own children last heard of any.
    newly_requested: Vec<ChunkIndex>,
    shuffle_seed: u64,
    pages: Pages,
    /// When the host counts as starving, unless something new comes first. `None` while it fetches nothing.
    starving_at: Option<Duration>,
    /// When it last did.
    starved_at: Option<Duration>,
}

impl Download {
    pub fn new(session: SessionId, shuffle_seed: u64) -> Self {
        Self {
            session,
            plan: Vec::new(),
            parents: Vec::new(),
            requested: ChunkSet::default(),
            newly_requested: Vec::new(),
            shuffle_seed,
            pages: Pages::default(),
            starving_at: None,
            starved_at: None,
        }
    }

    /// Takes a plan, and says whether it is new. It has its effect at the next tick.
    pub fn assign(&mut self, plan: &[FileParent]) -> bool {
        let plan: Vec<_> = plan.iter().filter_map(Listed::from_wire).take(MAX_PARENTS).collect();
        let is_new = !plan.is_empty() && plan != self.plan;
        if is_new {
            self.starving_at = self.starving_at.filter(|_| !self.plan.is_empty());
            self.plan = plan;
        }
        is_new
    }

    pub fn take_newly_requested(&mut self) -> Vec<ChunkIndex> {
        std::mem::take(&mut self.newly_requested)
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        let has_served = |parent: &&Parent| parent.is_in_use() || parent.meter.total_bytes > 0 && parent.is_active();
        self.parents.iter().filter(has_served).map(|parent| Edge {
            parent: parent.peer.id,
            rate: Mbps(parent.meter.report.mbps),
            busy_rate: Mbps(parent.meter.report.busy_mbps),
            saturated: parent.meter.report.saturated,
            bytes: parent.meter.total_bytes,
        })
    }

    pub fn on_have(
        &mut self,
        now: Duration,
        from: HostId,
        have: &Have,
        holdings: &Holdings,
        actions: &mut VecDeque<Action>,
    ) {
        let Some(index) = self.find(from).filter(|&index| self.parents[index].is_in_epoch(have.epoch)) else { return };
        if have.refused {
            return self.back_off(now, from, BACKOFF);
        }
        let released = self.parents[index].on_have(now, have);
        self.release(released);
        self.ask(now, index, holdings, actions);
    }

    pub fn on_page(&mut self, now: Duration, page: Arc<Page>, holdings: &Holdings, actions: &mut VecDeque<Action>) {
        actions.extend(self.pages.on_page(now, page, holdings).into_iter().map(Action::StorePage));
    }

    /// The host has something that it did not have before.
    pub fn on_progress(&mut self, now: Duration) {
        self.starving_at = self.starving_at.map(|_| now + STARVED_AFTER);
    }

    pub fn on_chunks(
        &mut self,
        now: Duration,
        from: HostId,
        chunks: &[ChunkIndex],
        holdings: &Holdings,
        actions: &mut VecDeque<Action>,
    ) {
        chunks.iter().for_each(|&chunk| _ = self.requested.remove(chunk));
        let Some(index) = self.find(from) else { return };
        for &chunk in chunks {
            let bytes = holdings.manifest.length(chunk).unwrap_or(0);
            self.parents[index].on_delivery(now, chunk, bytes as usize);
        }
        self.ask(now, index, holdings, actions);
    }

    pub fn on_link_down(&mut self, now: Duration, host: HostId) {
        self.back_off(now, host, BACKOFF);
    }

    pub fn on_corrupt(&mut self, now: Duration, host: HostId) {
        self.back_off(now, host, CORRUPT_BACKOFF);
    }

    fn back_off(&mut self, now: Duration, host: HostId, span: Duration) {
        let Some(index) = self.find(host) else { return };
        let parent = &mut self.parents[index];
        let until = match parent.subscription {
            Subscription::BackedOff { until } => until.max(now + span),
            _ => now + span,
        };
        let was_active = parent.is_active();
        let released = parent.restart(Subscription::BackedOff { until });
        self.release(released);
        self.pages.on_parent_lost(host);
        if was_active && !self.parents.iter().any(Parent::is_active) {
            self.starving_at = Some(now);
        }
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.starving_at = self.starving_at.map(|at| at + pause);
        self.parents.iter_mut().for_each(|parent| parent.discount_pause(pause));
    }

    /// Lets go of every parent. The plan is kept, in case the host needs it again.
    pub fn stop(&mut self, actions: &mut VecDeque<Action>) {
        self.starving_at = None;
        self.drop_parents(|_| true, actions);
    }

    pub fn tick(&mut self, now: Duration, holdings: &Holdings, actions: &mut VecDeque<Action>) {
        self.follow_plan(now);
        for index in 0..self.parents.len() {
            let released = self.parents[index].tick(now);
            self.release(released);
        }
        self.call_backups(now, holdings);
        self.drop_parents(|parent| parent.is_leaving(now) && parent.requests().is_empty(), actions);
        self.parents.sort_by_key(|parent| parent.distance);
        for index in 0..self.parents.len() {
            let distance = self.parents[index].distance;
            let nearer_backlog = self.picker(holdings).backlog(|other| other.distance < distance);
            self.parents[index].takes_spill = nearer_backlog > SPILL_BACKLOG;
            if self.parents[index].role == Role::Relief {
                let is_starving = self.starved_at.is_some_and(|at| now < at + BACKUP_LEASE);
                self.parents[index].is_far_ahead =
                    is_starving || self.picker(holdings).is_far_ahead(&self.parents[index]);
            }
        }
        self.ask_all(now, holdings, actions);
    }

    /// Takes on the planned parents, and retires those that the plan no longer has.
    fn follow_plan(&mut self, now: Duration) {
        let role = |listed: &Listed| match listed.usage {
            Use::Planned => Some(Role::Planned),
            Use::Relief => Some(Role::Relief),
            Use::Backup => None,
        };
        let standing: Vec<_> = self.plan.iter().filter_map(|listed| Some((*listed, role(listed)?))).collect();
        for parent in self.parents.iter_mut().filter(|parent| matches!(parent.role, Role::Planned | Role::Relief)) {
            if !standing.iter().any(|(listed, _)| listed.peer == parent.peer) {
                parent.planned_mbps = 0.0;
                parent.role = Role::Retiring { until: if parent.is_in_use() { now + RETIREMENT } else { now } };
            }
        }
        // A host that is listed twice gets the role that is listed first.
        standing.iter().rev().for_each(|(listed, role)| self.take_on(now, listed, *role));
    }

    /// A starving host takes on one more backup at a time, and keeps them while a planned parent is out of reach.
    fn call_backups(&mut self, now: Duration, holdings: &Holdings) {
        let lease = Role::Backup { until: now + BACKUP_LEASE };
        let is_missing = |parent: &Parent| parent.role == Role::Planned && !parent.is_sound();
        let has_plan = self.parents.iter().any(|parent| parent.role == Role::Planned);
        let lacks_parent = !has_plan || self.parents.iter().any(is_missing);
        // At the start, connections have to be made and the hosts above have to be fed.
        let starving_at = self.starving_at.get_or_insert(now + 2 * STARVED_AFTER);
        if !lacks_parent && holdings.missing() == 0 {
            // The source itself has nothing more yet.
            *starving_at = (now + STARVED_AFTER).max(*starving_at);
        }
        let starving = now >= *starving_at;
        if starving || lacks_parent {
            let backups = self.parents.iter_mut().filter(|parent| matches!(parent.role, Role::Backup { .. }));
            backups.for_each(|backup| backup.role = lease);
        }
        if !starving {
            return;
        }
        *starving_at = now + STARVED_AFTER;
        self.starved_at = Some(now);
        let is_unused = |listed: &&Listed| !self.parents.iter().any(|parent| listed.peer == parent.peer);
        match self.plan.iter().find(is_unused).copied() {
            Some(backup) => self.take_on(now, &backup, lease),
            None => self.clear_backoffs(now),
        }
    }

    /// A parent that once sent bad data may be the only one left.
    fn clear_backoffs(&mut self, now: Duration) {
        for parent in &mut self.parents {
            if let Subscription::BackedOff { until } = &mut parent.subscription {
                *until = now;
            }
        }
    }

    fn take_on(&mut self, now: Duration, listed: &Listed, role: Role) {
        let index = self.find(listed.peer.id).unwrap_or_else(|| {
            self.parents.push(Parent::new(now, listed.peer, role));
            self.parents.len() - 1
        });
        let parent = &mut self.parents[index];
        parent.peer = listed.peer;
        parent.role = role;
        parent.distance = listed.distance;
        parent.far = listed.far;
        parent.planned_mbps = listed.planned_rate.unwrap_or_default().0;
    }

    fn drop_parents(&mut self, goes: impl Fn(&Parent) -> bool, actions: &mut VecDeque<Action>) {
        for parent in self.parents.extract_if(.., |parent| goes(parent)) {
            parent.requests().iter().for_each(|request| _ = self.requested.remove(request.chunk));
            self.pages.on_parent_lost(parent.peer.id);
            let interest = Interest { session: self.session.to_wire(), ..parent.farewell() };
            actions.push_back(Action::Ask { to: parent.peer, interest });
        }
    }

    pub fn ask_all(&mut self, now: Duration, holdings: &Holdings, actions: &mut VecDeque<Action>) {
        (0..self.parents.len()).for_each(|index| self.ask(now, index, holdings, actions));
    }

    /// Asks one parent for what its window has room for, or only for a sign of life.
    fn ask(&mut self, now: Duration, index: usize, holdings: &Holdings, actions: &mut VecDeque<Action>) {
        let parent = &self.parents[index];
        let mut pages = Vec::new();
        let mut chunks = Vec::new();
        if parent.is_in_use() && !parent.is_leaving(now) {
            pages = self.pages.pick(now, parent, holdings);
            chunks = self.fill_window(now, index, holdings);
        } else {
            self.parents[index].note_load(now, false);
        }
        let parent = &mut self.parents[index];
        if let Some(interest) = parent.interest(now, pages, chunks) {
            actions.push_back(Action::Ask {
                to: parent.peer,
                interest: Interest { session: self.session.to_wire(), held: holdings.count(), ..interest },
            });
        }
    }

    fn fill_window(&mut self, now: Duration, index: usize, holdings: &Holdings) -> Vec<u32> {
        let parent = &self.parents[index];
        let in_flight: usize = self.parents.iter().map(Parent::requested_bytes).sum();
        let room = parent.room().min(MAX_IN_FLIGHT_BYTES.saturating_sub(in_flight));
        if room <= parent.meter.window() / REFILL_SHARE && !parent.requests().is_empty() {
            return Vec::new();
        } else if parent.is_paced(now) {
            self.parents[index].note_load(now, false);
            return Vec::new();
        }
        let picker = self.picker(holdings);
        let mut picked = picker.pick(parent, room / MIN_CHUNK_BYTES + 2);
        if picked.is_empty() {
            picked.extend(picker.pick_again(now, parent));
        }

        let parent = &mut self.parents[index];
        let limit = parent.requested_bytes() + room;
        let mut asked = Vec::new();
        for &chunk in &picked {
            if parent.requested_bytes() < limit && !parent.is_paced(now) {
                let bytes = holdings.manifest.length(chunk).expect("only listed chunks are picked");
                parent.request(now, chunk, bytes as usize);
                self.requested.insert(chunk);
                self.newly_requested.push(chunk);
                asked.push(chunk.0);
            }
        }
        parent.note_load(now, asked.len() < picked.len() && !parent.is_paced(now));
        parent.hints.retain(|&hint| !self.requested.contains(hint) && !holdings.chunks().contains(hint));
        asked
    }

    fn release(&mut self, chunks: Vec<ChunkIndex>) {
        chunks.into_iter().for_each(|chunk| _ = self.requested.remove(chunk));
    }

    fn picker<'a>(&'a self, holdings: &'a Holdings) -> Picker<'a> {
        Picker { holdings, requested: &self.requested, parents: &self.parents, shuffle_seed: self.shuffle_seed }
    }

    fn find(&self, host: HostId) -> Option<usize> {
        self.parents.iter().position(|parent| parent.peer.id == host)
    }
}
