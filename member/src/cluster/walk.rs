//! A joiner's walk toward its nearest cluster, in the manner of mOverlay.
//!
//! Any member names its leader, which becomes the guide. The guide ranks the clusters by zone, by shared route and by
//! the joiner's coordinates, and the joiner pings the first few. Each round of pings sharpens the coordinates. The walk
//! ends at a near cluster, or by founding one once the best ranked have all been tried.

use std::{collections::BTreeMap, time::Duration};

use treecast_leader::{is_near, nearness};
use treecast_proto::{
    Candidates, ClusterId, Contact, Heartbeat, Locate, Place, Record, Redirect, Summary, Trace, locate::Tried,
    message::Body,
};

use crate::{Depth, Output, io::Io};

const RETRY: Duration = Duration::from_millis(300);
const ASK_AT_ONCE: usize = 4;
/// A host that may found a cluster unguided does so when nobody has answered for this long.
const ALONE_AFTER: Duration = Duration::from_millis(1500);
const GUIDE_PATIENCE: Duration = Duration::from_secs(3);
/// Long enough for a leader to see whether the holder of a contested name is alive.
const JOIN_PATIENCE: Duration = Duration::from_millis(3500);
/// A host that is about to found the cluster turns joiners away until it has.
const FOUNDING_TAKES: Duration = Duration::from_millis(700);
const MAX_STEPS: u32 = 8;
const MAX_PINGS: usize = 16;
const MAX_EXITS: usize = 8;

/// The walk found no near cluster.
pub struct Founding {
    pub cluster: ClusterId,
    pub place: Place,
    pub others: Vec<Contact>,
}

pub struct Walk {
    pub deadline: Duration,
    /// A view of an older record is from a cluster that the host has left.
    pub first_revision: u64,
    stage: Stage,
    since: Duration,
    known: Vec<Contact>,
    asked: usize,
    may_found_alone: bool,
    guide: Option<Contact>,
    cluster: ClusterId,
    place: Place,
    clusters: usize,
    tried: Vec<Tried>,
    /// Leaders that answered a ping, and whether they are near.
    answers: Vec<(Contact, Trace, bool)>,
    steps: u32,
}

enum Stage {
    Asking,
    Tracing(u64),
    Locating,
    Pinging(BTreeMap<u64, Summary>),
    Joining(Contact),
}

impl Walk {
    /// `join` is a leader that the host was sent to, which it tries first.
    pub fn new(
        io: &mut Io,
        known: Vec<Contact>,
        may_found_alone: bool,
        first_revision: u64,
        join: Option<Contact>,
    ) -> Self {
        Self {
            deadline: io.now,
            first_revision,
            stage: join.map_or(Stage::Asking, Stage::Joining),
            since: io.now,
            known,
            asked: io.draw_id() as u16 as usize,
            may_found_alone,
            guide: None,
            cluster: io.draw_id(),
            place: Place { zone: io.config.zone.clone(), ..Place::default() },
            clusters: 1,
            tried: Vec::new(),
            answers: Vec::new(),
            steps: 0,
        }
    }

    fn enter(&mut self, io: &Io, stage: Stage) {
        (self.stage, self.since, self.deadline) = (stage, io.now, io.now + RETRY);
    }

    fn start_over(&mut self, io: &mut Io) {
        *self = Self::new(io, std::mem::take(&mut self.known), self.may_found_alone, self.first_revision, None);
        self.deadline = io.now + RETRY;
    }

    pub fn forgive(&mut self, stall: Duration) {
        self.since += stall;
    }

    pub fn is_joining(&self, leader: Contact) -> bool {
        matches!(self.stage, Stage::Joining(target) if target.id == leader.id)
    }

    pub fn tick(&mut self, io: &mut Io, record: &Record, seeds: &[Contact]) -> Option<Founding> {
        self.deadline = io.now + RETRY;
        let waited = io.since(self.since);
        match self.stage {
            Stage::Asking => {
                let hosts: Vec<_> = seeds.iter().chain(&self.known).copied().collect();
                self.may_found_alone |= io.config.founder;
                if self.may_found_alone && io.config.contact.dialable() && (hosts.is_empty() || waited >= ALONE_AFTER) {
                    return Some(self.founding());
                }
                for _ in 0..hosts.len().min(if waited < RETRY { 1 } else { ASK_AT_ONCE }) {
                    io.send(hosts[self.asked % hosts.len()], Body::Locate(Locate::default()));
                    self.asked += 1;
                }
                // A seed that is not up yet may take a long time.
                self.deadline = io.now + (waited / 8).clamp(RETRY, Duration::from_secs(2));
            }
            Stage::Locating if waited >= GUIDE_PATIENCE => self.start_over(io),
            Stage::Locating if waited >= 3 * RETRY => {
                self.deadline = io.now + 3 * RETRY;
                self.locate(io);
            }
            Stage::Joining(_) if waited >= JOIN_PATIENCE => return self.choose(io, record),
            Stage::Joining(leader) => join(io, leader, record),
            Stage::Locating | Stage::Tracing(_) | Stage::Pinging(_) => {}
        }
        None
    }

    fn locate(&self, io: &mut Io) {
        let locate = Locate {
            zone: self.place.zone.clone(),
            exits: self.place.exits.clone(),
            tried: self.tried.clone(),
            founding: self.cluster,
            steps: self.steps,
        };
        self.guide.into_iter().for_each(|guide| io.send(guide, Body::Locate(locate.clone())));
    }

    pub fn on_redirect(&mut self, io: &mut Io, from: Contact, redirect: Redirect, record: &Record) {
        let Some(leader) = redirect.leader.filter(|leader| leader.id != io.me()) else { return };
        match self.stage {
            // Only once from each host that was asked, or two stale followers could bounce this for ever.
            Stage::Asking if self.guide.replace(leader) != Some(from) => {
                io.send(leader, Body::Locate(Locate::default()))
            }
            Stage::Locating if self.guide == Some(from) => self.guide = Some(leader),
            Stage::Joining(target) if target.id == from.id => {
                self.stage = Stage::Joining(leader);
                if io.since(self.since) < RETRY {
                    join(io, leader, record);
                }
            }
            _ => {}
        }
    }

    pub fn on_candidates(&mut self, io: &mut Io, from: Contact, candidates: Candidates) -> Option<Founding> {
        match self.stage {
            Stage::Asking => {
                // The way to the guide shows the routers through which this host leaves its site.
                let id = io.draw_id();
                io.emit(Output::Probe { id, to: from, depth: Depth::Quick });
                self.guide = Some(from);
                self.enter(io, Stage::Tracing(id));
            }
            Stage::Locating if self.guide == Some(from) => {
                (self.place.point, self.clusters) = (candidates.point, candidates.cluster_count as usize);
                let empty = candidates.clusters.is_empty();
                let mut pings = BTreeMap::new();
                let untried = |summary: &Summary| self.tried.iter().all(|tried| tried.cluster != summary.cluster);
                for summary in candidates.clusters.into_iter().filter(untried).take(MAX_PINGS) {
                    let id = io.draw_id();
                    io.emit(Output::Probe { id, to: summary.leader.unwrap_or(from), depth: Depth::Ping });
                    pings.insert(id, summary);
                }
                if empty {
                    return self.give_up(io);
                } else if !pings.is_empty() {
                    self.enter(io, Stage::Pinging(pings));
                }
            }
            _ => {}
        }
        None
    }

    pub fn on_probed(&mut self, io: &mut Io, id: u64, trace: Option<Trace>, record: &Record) -> Option<Founding> {
        match &mut self.stage {
            Stage::Tracing(probe) if *probe == id => {
                self.place.exits =
                    trace.iter().flat_map(|t| &t.routers).filter_map(|hop| hop.address).take(MAX_EXITS).collect();
                self.enter(io, Stage::Locating);
                self.locate(io);
                None
            }
            Stage::Pinging(pings) => {
                let summary = pings.remove(&id)?;
                let rtt_us = trace.as_ref().map_or(0, |trace| trace.rtt_us.max(1));
                self.tried.push(Tried { cluster: summary.cluster, rtt_us });
                let mut near = false;
                if let Some((trace, leader)) = trace.zip(summary.leader).filter(|(_, leader)| leader.id != io.me()) {
                    let zone = summary.place.unwrap_or_default().zone;
                    near = is_near(&io.config.policy, (&io.config.zone, &zone), &trace, self.clusters);
                    self.answers.push((leader, trace, near));
                }
                // The nearest answers first, so a near one need not wait for the far or the dead.
                (near || pings.is_empty()).then(|| self.choose(io, record))?
            }
            _ => None,
        }
    }

    pub fn on_turned_away(&mut self, io: &mut Io, record: &Record) -> Option<Founding> {
        (io.since(self.since) >= FOUNDING_TAKES).then(|| self.choose(io, record))?
    }

    /// Joins the nearest of the near clusters that have not refused, or else walks on.
    fn choose(&mut self, io: &mut Io, record: &Record) -> Option<Founding> {
        if let Some(leader) = self.take_nearest(|near| near) {
            self.enter(io, Stage::Joining(leader));
            join(io, leader, record);
        } else if self.guide.is_none() {
            self.start_over(io);
        } else if self.steps < MAX_STEPS {
            self.steps += 1;
            self.enter(io, Stage::Locating);
            self.locate(io);
        } else {
            return self.give_up(io);
        }
        None
    }

    fn take_nearest(&mut self, keep: impl Fn(bool) -> bool) -> Option<Contact> {
        let fit = (0..self.answers.len()).filter(|&i| keep(self.answers[i].2));
        fit.min_by_key(|&i| nearness(&self.answers[i].1)).map(|i| self.answers.remove(i).0)
    }

    /// No cluster is near. A host that nobody can dial cannot lead one, so it takes the least far.
    fn give_up(&mut self, io: &mut Io) -> Option<Founding> {
        if io.config.contact.dialable() {
            return Some(self.founding());
        }
        match self.take_nearest(|_| true) {
            Some(leader) => {
                self.enter(io, Stage::Joining(leader));
                self.deadline = io.now;
            }
            None => self.start_over(io),
        }
        None
    }

    fn founding(&self) -> Founding {
        // A crowd has one guide but different neighbours, so those are asked first for the directory.
        let others = self.answers.iter().rev().take(2).map(|(leader, ..)| *leader).chain(self.guide).collect();
        Founding { cluster: self.cluster, place: self.place.clone(), others }
    }
}

fn join(io: &mut Io, leader: Contact, record: &Record) {
    let heartbeat = Heartbeat { record: Some(record.clone().into()), carries_chunks: true, ..Heartbeat::default() };
    io.send(leader, Body::Heartbeat(heartbeat));
}
