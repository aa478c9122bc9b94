//! The host's place in the group: looking for a cluster, belonging to one, and looking again when it is lost.

mod errands;
mod keeper;
mod seat;
mod walk;

use std::time::Duration;

use bytes::Bytes;
use errands::Errands;
use keeper::Keeper;
use seat::Seat;
use treecast_leader::Planned;
use treecast_proto::{
    Contact, Dismiss, Home, HostId, Place, RaftMessage, Record, Redirect, Trace, View, message::Body,
};
use walk::{Founding, Walk};

use crate::{Vitals, io::Io, stream::Streams};

pub struct Membership {
    pub errands: Errands,
    phase: Phase,
    record: Record,
    keeper: Keeper,
    fatal: Option<String>,
}

enum Phase {
    Seeking(Box<Walk>),
    Seated(Seat),
    /// It is shutting down, and belongs nowhere.
    Left,
}

impl Membership {
    pub fn new(io: &mut Io, stored: &[(u64, Bytes)]) -> Self {
        let config = &io.config;
        let record = Record {
            contact: Some(config.contact),
            name: config.name.clone(),
            zone: config.zone.clone(),
            relay: config.relay && config.contact.dialable(),
            max_children: config.max_children,
            upload_mbps: config.upload_mbps.unwrap_or(0.0),
            started_ms: io.now.as_millis() as u64,
            // From the clock, so that it differs from the revision that an earlier run left with the leader.
            revision: io.now.as_micros() as u64 + 1,
            gauges: config.probe_budget > 0,
            ..Record::default()
        };
        let keeper = Keeper::restore(io, stored);
        let mut membership = Self { errands: Errands::new(io), phase: Phase::Left, record, keeper, fatal: None };
        let home = &membership.keeper.home;
        if home.cluster == 0 {
            membership.seek(io, None);
        } else {
            membership.record.raft_id = home.raft_id;
            membership.phase = Phase::Seated(Seat::new(io, home.cluster, None));
        }
        membership
    }

    /// Gives up the present cluster, if any, with the Raft identity that went with it.
    fn seek(&mut self, io: &mut Io, join: Option<Contact>) {
        self.keeper.abandon(io);
        self.record.raft_id = io.draw_id();
        self.record.revision += 1;
        self.phase = if io.leaving {
            Phase::Left
        } else {
            let known = self.keeper.home.others.clone();
            let may_found_alone = io.config.founder || self.keeper.was_member;
            Phase::Seeking(Box::new(Walk::new(io, known, may_found_alone, self.record.revision, join)))
        };
    }

    fn found(&mut self, io: &mut Io, founding: Founding) {
        tracing::info!(cluster = format!("{:016x}", founding.cluster), "founding a cluster");
        self.phase = Phase::Seated(Seat::new(io, founding.cluster, Some(io.config.contact)));
        self.keeper.found(io, founding, self.record.clone());
    }

    /// Runs one step of the walk, if one is under way.
    fn walk(&mut self, io: &mut Io, step: impl FnOnce(&mut Walk, &mut Io, &Record) -> Option<Founding>) {
        if let Phase::Seeking(walk) = &mut self.phase
            && let Some(founding) = step(walk, io, &self.record)
        {
            self.found(io, founding);
        }
    }

    fn leader(&self, now: Duration) -> Option<Contact> {
        if let Phase::Seated(seat) = &self.phase { seat.leader(now) } else { None }
    }

    pub fn on_message(&mut self, io: &mut Io, from: Contact, body: Body) {
        match body {
            Body::Candidates(candidates) => self.walk(io, |walk, io, _| walk.on_candidates(io, from, candidates)),
            Body::Dismiss(dismiss) => self.on_dismiss(io, from, dismiss),
            Body::Order(order) if self.leader(io.now) == Some(from) => self.errands.on_order(io, from, order),
            Body::StatusReply(reply) => self.errands.on_status_reply(io, reply),
            Body::Pulse(pulse) => {
                if let Phase::Seated(seat) = &mut self.phase {
                    seat.on_pulse(io, from, pulse);
                }
            }
            // Only the identity of this very membership may be promoted, or a forgotten vote could be cast again.
            Body::Raft(RaftMessage { cluster, to, .. })
                if cluster == 0 || (cluster, to) != (self.keeper.home.cluster, self.record.raft_id) => {}
            Body::Raft(_) => {
                self.keeper.promote(io);
                self.keeper.drive(io, |supernode, now| supernode.handle_message(now, from, body));
            }
            _ if self.keeper.leads() => {
                self.keeper.drive(io, |supernode, now| supernode.handle_message(now, from, body))
            }
            Body::Redirect(redirect) => match &mut self.phase {
                Phase::Seeking(walk) => walk.on_redirect(io, from, redirect, &self.record),
                Phase::Seated(seat) => seat.on_redirect(io, redirect),
                Phase::Left => {}
            },
            Body::Heartbeat(_) if !matches!(self.phase, Phase::Seated(_)) => {
                io.send(from, Body::Dismiss(Dismiss::default()))
            }
            Body::Heartbeat(_) | Body::Locate(_) | Body::Gossip(_) => {
                if let Some(leader) = self.leader(io.now).filter(|leader| leader.id != io.me()) {
                    io.send(from, Body::Redirect(Redirect { cluster: self.keeper.home.cluster, leader: Some(leader) }));
                }
            }
            _ => {}
        }
    }

    /// Says whether the view is the newest, and from this host's cluster.
    pub fn on_view(&mut self, io: &mut Io, from: Contact, view: &View) -> bool {
        if let Phase::Seeking(walk) = &self.phase
            && view.cluster != 0
            && (walk.first_revision..=self.record.revision).contains(&view.revision)
        {
            tracing::info!(cluster = format!("{:016x}", view.cluster), "joined a cluster");
            self.phase = Phase::Seated(Seat::new(io, view.cluster, Some(from)));
        }
        let Phase::Seated(seat) = &mut self.phase else { return false };
        let accepted = seat.on_view(io, from, view);
        if accepted {
            let (supernodes, others) = (view.supernodes.clone(), view.others.clone());
            self.keeper.settle_in(io, Home { cluster: view.cluster, raft_id: self.record.raft_id, supernodes, others });
            self.keeper.remember_streams(&view.announcements);
        }
        accepted
    }

    fn on_dismiss(&mut self, io: &mut Io, from: Contact, dismiss: Dismiss) {
        let applies = match &self.phase {
            Phase::Seeking(walk) => walk.is_joining(from),
            Phase::Seated(seat) => seat.obeys(dismiss.cluster, dismiss.term),
            Phase::Left => false,
        };
        if !applies {
            return;
        }
        if !dismiss.fatal.is_empty() {
            self.keeper.abandon(io);
            self.fatal = Some(dismiss.fatal);
        } else if matches!(self.phase, Phase::Seeking(_)) {
            self.walk(io, |walk, io, record| walk.on_turned_away(io, record));
        } else if dismiss.join.is_some_and(|join| join.id == io.me()) && !io.leaving {
            self.seek(io, None);
            let place = Place { zone: io.config.zone.clone(), ..*dismiss.place.unwrap_or_default() };
            let founding = Founding { cluster: io.draw_id(), place, others: vec![from] };
            self.found(io, founding);
        } else {
            self.seek(io, dismiss.join);
        }
    }

    pub fn on_seeds(&mut self, io: &mut Io, mut seeds: Vec<Contact>) {
        seeds.retain(|seed| seed.address() != io.config.contact.address());
        self.keeper.set_seeds(seeds);
    }

    pub fn on_probed(&mut self, io: &mut Io, id: u64, trace: Option<Trace>) {
        if self.errands.awaits(id) {
            self.errands.on_probed(io, id, trace);
        } else {
            self.walk(io, |walk, io, record| walk.on_probed(io, id, trace, record));
        }
    }

    pub fn on_link_down(&mut self, io: &mut Io, peer: HostId) {
        self.keeper.drive(io, |supernode, now| supernode.link_down(now, peer));
    }

    pub fn on_persisted(&mut self, io: &mut Io, number: u64) {
        self.keeper.on_persisted(io, number);
    }

    pub fn on_planned(&mut self, io: &mut Io, planned: Planned) {
        self.keeper.drive(io, |supernode, now| supernode.planned(now, planned));
    }

    pub fn ask_status(&mut self, io: &mut Io, id: u64, routes: bool) {
        let leader = self.leader(io.now);
        self.errands.ask_status(io, id, routes, leader);
    }

    pub fn forgive(&mut self, stall: Duration) {
        match &mut self.phase {
            Phase::Seeking(walk) => walk.forgive(stall),
            Phase::Seated(seat) => seat.forgive(stall),
            Phase::Left => {}
        }
    }

    pub fn deadline(&self) -> Duration {
        let phase = match &self.phase {
            Phase::Seeking(walk) => walk.deadline,
            Phase::Seated(seat) => seat.deadline,
            Phase::Left => Duration::MAX,
        };
        phase.min(self.keeper.deadline()).min(self.errands.deadline)
    }

    pub fn tick(&mut self, io: &mut Io, streams: &Streams) {
        self.keeper.tick(io);
        let leader = self.leader(io.now);
        self.errands.tick(io, leader);
        match &mut self.phase {
            Phase::Seeking(walk) if walk.deadline <= io.now => {
                if let Some(founding) = walk.tick(io, &self.record, self.keeper.seeds()) {
                    self.found(io, founding);
                }
            }
            Phase::Seated(seat) if seat.deadline <= io.now => {
                if seat.is_lost(io, &self.keeper.home.supernodes) {
                    tracing::warn!("the cluster has had no leader for too long; looking for another");
                    self.seek(io, None);
                } else {
                    seat.beat(io, &self.record, &self.keeper.home.supernodes, streams.flow_states());
                }
            }
            _ => {}
        }
    }

    /// Tells the leader at once of whatever the last input changed.
    pub fn report(&mut self, io: &mut Io, streams: &Streams) {
        let mut news = std::mem::take(&mut io.moved);
        if std::mem::take(&mut io.record_changed) {
            let mut record = Record { leaving: io.leaving, ..self.record.clone() };
            streams.describe(&mut record);
            if record != self.record {
                record.revision += 1;
                (self.record, news) = (record, true);
            }
            if io.leaving && matches!(self.phase, Phase::Seeking(_)) {
                self.phase = Phase::Left;
            }
        }
        if let Phase::Seated(seat) = &mut self.phase {
            if news {
                seat.beat(io, &self.record, &self.keeper.home.supernodes, streams.flow_states());
            }
            while let Some((complaint, leader)) = io.complaints.pop().zip(seat.leader(io.now)) {
                io.send(leader, complaint);
            }
        }
        io.complaints.clear();
    }

    pub fn has_left(&self) -> bool {
        matches!(self.phase, Phase::Left)
    }

    pub fn take_fatal(&mut self) -> Option<String> {
        self.fatal.take()
    }

    pub fn vitals(&self, now: Duration) -> Vitals {
        let Phase::Seated(seat) = &self.phase else { return Vitals::default() };
        let (applied, applied_digest) = self.keeper.applied().unwrap_or_default();
        Vitals {
            cluster: Some(seat.cluster),
            leader: seat.leader(now).map(|leader| leader.id),
            term: self.keeper.term().unwrap_or(seat.term()),
            supernode: self.keeper.applied().is_some(),
            leading: self.keeper.leads(),
            applied,
            applied_digest,
            ..Vitals::default()
        }
    }
}
