//! A joiner's walk toward its nearest cluster, in the manner of mOverlay.
//!
//! Any member names its leader, which becomes the guide. The guide ranks the clusters by zone, by shared route and by
//! the joiner's coordinates, and the joiner pings the first few. Each round of pings sharpens the coordinates. The walk
//! ends at a near cluster, or by founding one once the best ranked have all been tried.
//!
//! ```text
//!                                  ┌── none is near ──┐
//!                                  ▼                  │
//! Asking ──▶ Tracing ──────────▶ Locating ───────▶ Pinging ──▶ Joining ──▶ a view admits the host
//!   │                              │  ▲                           │
//!   │ nobody answers               │  └─ turned away, or silence ─┘
//!   ▼                              ▼ no candidate is left
//! found a cluster             found a cluster
//! ```
//!
//! The survivors of a lost cluster first try to stay together, as `line` describes, and walk only if that fails.

mod line;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

pub use line::Line;
use treecast_leader::{Policy, exits, is_near, nearness};
use treecast_proto::{
    Place, Trace,
    id::{ClusterId, HostId},
};
use treecast_swarm::Peer;

use crate::{
    api::{Depth, Output},
    outbox::Outbox,
    random::{Random, draw_cluster_id, draw_id},
    time::Since,
    tuning::{
        ASK_AT_ONCE, FOUND_ALONE_AFTER, FOUNDER_NEIGHBOURS, FOUNDING_TAKES, GUIDE_PATIENCE, JOIN_PATIENCE,
        LINE_SILENCE, LOCATE_RETRY, MAX_ASK_INTERVAL, MAX_EXITS, MAX_JOIN_WAIT, MAX_PINGS, MAX_REGROUP_WAIT,
        MAX_WALK_STEPS, WALK_RETRY,
    },
    wire::{Candidate, Candidates, Heartbeat, Locate, Record, Tried},
};

/// What a step of the walk needs.
pub struct Context<'a> {
    pub now: Duration,
    /// What the host asks to be admitted with.
    pub record: &'a Record,
    pub random: &'a mut Random,
    pub outbox: &'a mut Outbox,
}

/// Who walks. None of it changes on the way.
#[derive(Clone)]
pub struct Joiner {
    pub me: Peer,
    pub zone: String,
    pub policy: Policy,
    /// Members that the host remembers, to ask beside its seeds.
    pub known: Vec<Peer>,
    /// That of its record when it set out. A view of an older one is from a cluster that it has left.
    pub first_revision: u64,
}

/// The walk found no near cluster.
pub struct Founding {
    pub cluster: ClusterId,
    pub place: Place,
    /// Leaders to ask for the directory.
    pub others: Vec<Peer>,
}

pub struct Walk {
    joiner: Joiner,
    stage: Stage,
    stage_began: Duration,
    /// When the hosts that the stage waits for last gave a reason to go on waiting, or else when it began.
    encouraged: Duration,
    deadline: Duration,
    /// Counts round the seeds and the known hosts, from a random start.
    next_to_ask: usize,
    /// The leader that ranks clusters for this host.
    guide: Option<Peer>,
    /// The cluster that the host founds, if it comes to that, and its place as far as that is known.
    own_cluster: ClusterId,
    place: Place,
    /// In the whole group, which bears on what counts as near.
    cluster_count: usize,
    tried: Vec<Tried>,
    /// Leaders that answered a ping, and have not been asked to admit the host yet.
    reachable: Vec<Reachable>,
    steps: u32,
}

/// Whom a walk tries first.
pub enum Lead {
    /// The seeds and the known hosts.
    None,
    /// A leader that the host was told to join.
    Leader(Peer),
    /// The other survivors of the cluster that it has lost, or left.
    Survivors(Line),
}

enum Stage {
    /// Asking the lost cluster's line of succession to admit the host.
    Regrouping(Line),
    /// Asking seeds and known hosts who leads.
    Asking,
    /// Tracing the way to the guide, which shows the routers through which this host leaves its site.
    Tracing { probe: u64 },
    /// Waiting for the guide's candidates.
    Locating,
    /// Waiting for the pings of those, by probe.
    Pinging(BTreeMap<u64, Candidate>),
    /// Waiting for a leader's view.
    Joining { leader: Peer },
}

struct Reachable {
    leader: Peer,
    trace: Trace,
    is_near: bool,
}

impl Walk {
    pub fn new(now: Duration, joiner: Joiner, lead: Lead, random: &mut Random) -> Self {
        let next_to_ask = usize::from(draw_id(random) as u16);
        let own_cluster = draw_cluster_id(random);
        let stage = match lead {
            Lead::None => Stage::Asking,
            Lead::Leader(leader) => Stage::Joining { leader },
            Lead::Survivors(line) => Stage::Regrouping(line),
        };
        Self {
            stage,
            stage_began: now,
            encouraged: now,
            deadline: now,
            next_to_ask,
            guide: None,
            own_cluster,
            place: Place { zone: joiner.zone.clone(), ..Place::default() },
            cluster_count: 1,
            tried: Vec::new(),
            reachable: Vec::new(),
            steps: 0,
            joiner,
        }
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Whether a view of the record with this revision answers this walk.
    pub fn is_admitted_by(&self, revision: u64, record: &Record) -> bool {
        (self.joiner.first_revision..=record.revision).contains(&revision)
    }

    /// Whether it has asked this host to admit it, and waits for the answer.
    pub fn is_joining(&self, host: HostId) -> bool {
        match &self.stage {
            Stage::Joining { leader } => leader.id == host,
            Stage::Regrouping(line) => line.contains(host),
            Stage::Asking | Stage::Tracing { .. } | Stage::Locating | Stage::Pinging(_) => false,
        }
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.stage_began += pause;
        self.encouraged += pause;
    }

    /// `may_found_alone`: the host may start a cluster although nobody answers, as the group's first host does.
    pub fn tick(&mut self, cx: &mut Context, seeds: &[SocketAddr], may_found_alone: bool) -> Option<Founding> {
        self.deadline = cx.now + WALK_RETRY;
        let waited = cx.now.since(self.stage_began);
        let silence = cx.now.since(self.encouraged);
        match self.stage {
            Stage::Regrouping(ref line) if silence >= LINE_SILENCE && line.has_turn => {
                let place = line.place.clone();
                return Some(Founding { cluster: self.own_cluster, place, others: line.others.clone() });
            }
            Stage::Regrouping(_) if silence >= LINE_SILENCE || waited >= MAX_REGROUP_WAIT => self.start_over(cx),
            Stage::Regrouping(ref line) => line.hosts.iter().for_each(|&host| send_join(cx, host)),
            Stage::Asking => {
                let knows_nobody = seeds.is_empty() && self.joiner.known.is_empty();
                let is_alone = knows_nobody || waited >= FOUND_ALONE_AFTER;
                if is_alone && may_found_alone && self.joiner.me.is_dialable() {
                    return Some(self.founding());
                }
                self.ask_who_leads(cx, seeds, waited);
            }
            Stage::Locating if waited >= GUIDE_PATIENCE => self.start_over(cx),
            Stage::Locating if waited >= LOCATE_RETRY => {
                self.deadline = cx.now + LOCATE_RETRY;
                self.send_locate(cx.outbox);
            }
            Stage::Joining { .. } if silence >= JOIN_PATIENCE || waited >= MAX_JOIN_WAIT => {
                return self.join_or_walk_on(cx);
            }
            Stage::Joining { leader } => send_join(cx, leader),
            // The driver answers every probe.
            Stage::Locating | Stage::Tracing { .. } | Stage::Pinging(_) => {}
        }
        None
    }

    fn ask_who_leads(&mut self, cx: &mut Context, seeds: &[SocketAddr], waited: Duration) {
        let hosts = seeds.len() + self.joiner.known.len();
        let at_once = if waited < WALK_RETRY { 1 } else { ASK_AT_ONCE };
        for _ in 0..hosts.min(at_once) {
            let index = self.next_to_ask % hosts;
            match seeds.get(index) {
                Some(&seed) => cx.outbox.send_to_seed(seed, Locate::default()),
                None => cx.outbox.send(self.joiner.known[index - seeds.len()], Locate::default()),
            }
            self.next_to_ask += 1;
        }
        self.deadline = cx.now + waited.clamp(WALK_RETRY, MAX_ASK_INTERVAL);
    }

    /// `from` does not lead, and says that `leader` does.
    pub fn on_redirect(&mut self, cx: &mut Context, from: Peer, leader: Peer) {
        if leader.id == self.joiner.me.id {
            return;
        }
        match self.stage {
            Stage::Asking => {
                // Two stale followers that name each other would otherwise bounce the request for ever.
                let was_named_as_leader = self.guide == Some(from);
                self.guide = Some(leader);
                if !was_named_as_leader {
                    cx.outbox.send(leader, Locate::default());
                }
            }
            Stage::Locating if self.guide == Some(from) => self.guide = Some(leader),
            // The leader may be about to stop, so the line is asked until one takes the host in.
            Stage::Regrouping(ref mut line) if line.contains(from.id) => {
                self.encouraged = cx.now;
                if line.add_leader(leader) {
                    send_join(cx, leader);
                }
            }
            Stage::Joining { .. } if self.is_joining(from.id) => {
                self.stage = Stage::Joining { leader };
                if cx.now.since(self.stage_began) < WALK_RETRY {
                    send_join(cx, leader);
                }
            }
            _ => {}
        }
    }

    pub fn on_candidates(&mut self, cx: &mut Context, from: Peer, candidates: Candidates) -> Option<Founding> {
        match (&self.stage, candidates.guide(from)) {
            (Stage::Asking, Some(guide)) => self.begin_tracing(cx, guide),
            (Stage::Locating, None) if self.guide == Some(from) => {
                self.place.point = candidates.point;
                self.cluster_count = candidates.cluster_count;
                if candidates.clusters.is_empty() {
                    return self.end_with_none_near(cx);
                }
                self.begin_pinging(cx, from, candidates.clusters);
            }
            // A late answer to a request of another stage.
            _ => {}
        }
        None
    }

    pub fn on_probed(&mut self, cx: &mut Context, id: u64, trace: Option<Trace>) -> Option<Founding> {
        match &mut self.stage {
            Stage::Tracing { probe } if *probe == id => {
                self.place.exits = exits(&trace.unwrap_or_default()).take(MAX_EXITS).collect();
                self.begin_locating(cx);
                None
            }
            Stage::Pinging(pings) => {
                let candidate = pings.remove(&id)?;
                let was_last = pings.is_empty();
                let is_near = self.note_ping(candidate, trace);
                // The nearest answers first, so a near one need not wait for the far or the dead.
                if is_near || was_last { self.join_or_walk_on(cx) } else { None }
            }
            _ => None,
        }
    }

    /// Says whether the cluster is near.
    fn note_ping(&mut self, candidate: Candidate, trace: Option<Trace>) -> bool {
        let rtt = trace.as_ref().map(|trace| Duration::from_micros(trace.rtt_us.into()));
        self.tried.push(Tried { cluster: candidate.cluster, rtt });
        let leader = candidate.leader.filter(|leader| leader.id != self.joiner.me.id);
        let (Some(leader), Some(trace)) = (leader, trace) else { return false };
        // The neighbour of a cluster on a backbone is on it too.
        let is_neighbour = rtt.is_some_and(|rtt| rtt <= self.joiner.policy.cluster_rtt);
        self.place.on_backbone |= candidate.place.on_backbone && is_neighbour;
        let is_near = is_near(&self.joiner.policy, (&self.place, &candidate.place), &trace, self.cluster_count);
        self.reachable.push(Reachable { leader, trace, is_near });
        is_near
    }

    /// `from` will admit the host once its cluster's disks have stored that.
    pub fn on_admission_pending(&mut self, now: Duration, from: Peer) {
        match self.stage {
            Stage::Regrouping(_) if self.is_joining(from.id) => self.enter(now, Stage::Joining { leader: from }),
            Stage::Joining { .. } if self.is_joining(from.id) => self.encouraged = now,
            _ => {}
        }
    }

    /// A host that it asked to admit it has refused.
    pub fn on_turned_away(&mut self, cx: &mut Context, from: Peer) -> Option<Founding> {
        if let Stage::Regrouping(line) = &self.stage {
            if line.comes_first(from.id) {
                self.encouraged = cx.now;
            }
            return None;
        }
        let may_still_be_founding = cx.now.since(self.stage_began) < FOUNDING_TAKES;
        if may_still_be_founding { None } else { self.join_or_walk_on(cx) }
    }

    // The transitions.

    fn enter(&mut self, now: Duration, stage: Stage) {
        self.stage = stage;
        self.stage_began = now;
        self.encouraged = now;
        self.deadline = now + WALK_RETRY;
    }

    fn start_over(&mut self, cx: &mut Context) {
        *self = Self::new(cx.now, self.joiner.clone(), Lead::None, cx.random);
        self.deadline = cx.now + WALK_RETRY;
    }

    fn begin_tracing(&mut self, cx: &mut Context, guide: Peer) {
        let probe = draw_id(cx.random);
        cx.outbox.emit(Output::Probe { id: probe, to: guide.to_wire(), depth: Depth::Quick });
        self.guide = Some(guide);
        self.enter(cx.now, Stage::Tracing { probe });
    }

    fn begin_locating(&mut self, cx: &mut Context) {
        self.enter(cx.now, Stage::Locating);
        self.send_locate(cx.outbox);
    }

    fn send_locate(&self, outbox: &mut Outbox) {
        let locate = Locate {
            zone: self.place.zone.clone(),
            exits: self.place.exits.clone(),
            tried: self.tried.clone(),
            would_found: Some(self.own_cluster),
            steps: self.steps,
        };
        outbox.send(self.guide.expect("a host locates only once it has a guide"), locate);
    }

    /// A list with nothing new is a late copy of an earlier one, and changes nothing.
    fn begin_pinging(&mut self, cx: &mut Context, guide: Peer, candidates: Vec<Candidate>) {
        let is_untried = |candidate: &Candidate| self.tried.iter().all(|tried| tried.cluster != candidate.cluster);
        let mut pings = BTreeMap::new();
        for candidate in candidates.into_iter().filter(is_untried).take(MAX_PINGS) {
            let id = draw_id(cx.random);
            let target = candidate.leader.unwrap_or(guide);
            cx.outbox.emit(Output::Probe { id, to: target.to_wire(), depth: Depth::Ping });
            pings.insert(id, candidate);
        }
        if !pings.is_empty() {
            self.enter(cx.now, Stage::Pinging(pings));
        }
    }

    /// Joins the nearest of the near clusters that have not refused, or else asks the guide for more.
    fn join_or_walk_on(&mut self, cx: &mut Context) -> Option<Founding> {
        if let Some(leader) = self.take_nearest(|reachable| reachable.is_near) {
            self.enter(cx.now, Stage::Joining { leader });
            send_join(cx, leader);
        } else if self.guide.is_none() {
            self.start_over(cx);
        } else if self.steps < MAX_WALK_STEPS {
            self.steps += 1;
            self.begin_locating(cx);
        } else {
            return self.end_with_none_near(cx);
        }
        None
    }

    /// The host founds a cluster. One that nobody can dial cannot lead, so it joins the least far.
    fn end_with_none_near(&mut self, cx: &mut Context) -> Option<Founding> {
        if self.joiner.me.is_dialable() {
            return Some(self.founding());
        }
        match self.take_nearest(|_| true) {
            Some(leader) => {
                self.enter(cx.now, Stage::Joining { leader });
                self.deadline = cx.now;
            }
            None => self.start_over(cx),
        }
        None
    }

    fn take_nearest(&mut self, qualifies: impl Fn(&Reachable) -> bool) -> Option<Peer> {
        let qualified = self.reachable.iter().enumerate().filter(|(_, reachable)| qualifies(reachable));
        let (index, _) = qualified.min_by_key(|(_, reachable)| nearness(&reachable.trace))?;
        Some(self.reachable.remove(index).leader)
    }

    fn founding(&self) -> Founding {
        // A crowd has one guide but different neighbours, so those are asked first for the directory.
        let neighbours = self.reachable.iter().rev().take(FOUNDER_NEIGHBOURS).map(|reachable| reachable.leader);
        let others = neighbours.chain(self.guide).collect();
        Founding { cluster: self.own_cluster, place: self.place.clone(), others }
    }
}

fn send_join(cx: &mut Context, leader: Peer) {
    cx.outbox.send(leader, Heartbeat { record: Some(cx.record), ..Heartbeat::default() });
}
