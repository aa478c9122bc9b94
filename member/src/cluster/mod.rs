//! The control plane: looking for a cluster, belonging to one, and looking again when it is lost.
//!
//! ```text
//!           a view admits it, or it founds a cluster
//! Walking ───────────────────────────────────────────▶ Member
//!    │    ◀───────────────────────────────────────────   │
//!    │      dismissed, or no leader for too long         │
//!    └──▶ Left, if it is shutting down; Expelled, if a ◀─┘
//!         leader tells it to stop
//! ```

mod membership;
mod probes;
mod status;
mod storage;
mod supernode;
mod walk;

use std::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use membership::Membership;
use probes::Probes;
use rand::Rng;
use status::StatusRequests;
use storage::Storage;
use supernode::{Knowledge, SupernodeRole};
use treecast_leader::{Planned, Policy, Setup, SummaryPool, Supernode, is_same_site};
use treecast_proto::{
    Place, Trace,
    id::{HostId, Mbps},
    message::Body,
};
use treecast_swarm::Peer;
use walk::{Founding, Joiner, Lead, Line, Walk};

use crate::{
    api::{Config, Neighbours, Vitals},
    outbox::Outbox,
    random::{Random, draw_cluster_id, draw_id},
    time::NEVER,
    wire::{
        Affiliation, ClusterMessage, Dismissal, FlowReport, HeartbeatReply, Home, LeaderRequest, Participation, RaftId,
        Record, Redirect, Starvation, StatusRequest, Verdict, View, encode_peers,
    },
};

/// What the member lends the control plane for one call.
pub struct Context<'a> {
    pub now: Duration,
    pub random: &'a mut Random,
    pub outbox: &'a mut Outbox,
}

pub struct ControlPlane {
    me: Peer,
    zone: String,
    policy: Policy,
    summaries: SummaryPool,
    /// Whether the host may found the group if no seed answers.
    is_founder: bool,
    phase: Phase,
    record: Record,
    storage: Storage,
    knowledge: Knowledge,
    /// While the host is promoted, which only a member is.
    role: Option<SupernodeRole>,
    probes: Probes,
    status_requests: StatusRequests,
}

enum Phase {
    Walking(Box<Walk>),
    Member(Membership),
    /// It is shutting down, and belongs nowhere.
    Left,
    /// It must stop for this reason, as when an older host holds its name.
    Expelled(String),
}

impl ControlPlane {
    pub fn new(cx: &mut Context, me: Peer, config: &Config, stored: &[(u64, Bytes)], summaries: SummaryPool) -> Self {
        let storage = Storage::restore(me.id, stored);
        let mut control = Self {
            me,
            zone: config.zone.clone(),
            policy: config.policy.clone(),
            summaries,
            is_founder: config.founder,
            phase: Phase::Left,
            record: Record::new(cx.now, config),
            knowledge: Knowledge { others: storage.home().others.clone(), ..Knowledge::default() },
            storage,
            role: None,
            probes: Probes::new(config.probe_budget),
            status_requests: StatusRequests::new(),
        };
        match control.storage.home().affiliation {
            Some(affiliation) => control.rejoin(cx, affiliation, stored),
            None => control.leave_cluster(cx, control.way_back().map_or(Lead::None, Lead::Survivors)),
        }
        control
    }

    /// The line of the cluster that the host last left, unless it has since been given the zone of another site.
    fn way_back(&self) -> Option<Line> {
        let line = Line::of(self.storage.home(), self.me.id)?;
        is_same_site(&self.zone, &line.place.zone).then(|| line.for_return())
    }

    // The transitions.

    /// After a restart the host takes up its old place, as a supernode if it was one.
    fn rejoin(&mut self, cx: &mut Context, affiliation: Affiliation, stored: &[(u64, Bytes)]) {
        if storage::holds_replica(stored) {
            let Some(supernode) = Supernode::restore(self.supernode_setup(affiliation, cx.random), stored) else {
                tracing::warn!("the stored Raft log is damaged; joining afresh");
                return self.leave_cluster(cx, Lead::None);
            };
            self.become_supernode(cx, supernode);
        }
        self.record.raft_id = affiliation.raft_id;
        self.phase = Phase::Member(Membership::new(cx.now, affiliation.cluster, None));
    }

    /// Gives up the present cluster, if any, and looks for another under a new Raft identity.
    fn leave_cluster(&mut self, cx: &mut Context, lead: Lead) {
        self.forget_cluster(cx.outbox);
        self.record.raft_id = RaftId(draw_id(cx.random));
        self.record.revision += 1;
        if self.record.leaving {
            self.phase = Phase::Left;
            return;
        }
        let joiner = Joiner {
            me: self.me,
            zone: self.zone.clone(),
            policy: self.policy.clone(),
            known: self.storage.home().others.clone(),
            first_revision: self.record.revision,
        };
        self.phase = Phase::Walking(Box::new(Walk::new(cx.now, joiner, lead, cx.random)));
    }

    fn found_cluster(&mut self, cx: &mut Context, founding: Founding) {
        tracing::info!(cluster = %founding.cluster, "founding a cluster");
        self.phase = Phase::Member(Membership::new(cx.now, founding.cluster, Some(self.me)));
        let affiliation = Affiliation { cluster: founding.cluster, raft_id: self.record.raft_id };
        let home = Home {
            affiliation: Some(affiliation),
            supernodes: vec![self.me],
            others: founding.others,
            succession: None,
        };
        self.update_home(home, cx.outbox);
        let setup = self.supernode_setup(affiliation, cx.random);
        self.become_supernode(cx, Supernode::found(setup, self.record.encode(), founding.place));
    }

    fn expel(&mut self, reason: String, outbox: &mut Outbox) {
        self.forget_cluster(outbox);
        self.phase = Phase::Expelled(reason);
    }

    fn become_supernode(&mut self, cx: &mut Context, supernode: Supernode) {
        assert!(self.role.is_none(), "a host holds one replica at most");
        assert!(self.storage.home().affiliation.is_some(), "a Raft identity is stored before its log");
        self.role = Some(SupernodeRole::new(cx.now, supernode, &self.knowledge, &mut self.storage, cx.outbox));
    }

    fn supernode_setup(&self, affiliation: Affiliation, random: &mut Random) -> Setup {
        Setup {
            me: self.me.to_wire(),
            cluster: affiliation.cluster.to_wire(),
            raft_id: affiliation.raft_id.0,
            policy: self.policy.clone(),
            seed: random.random(),
            summaries: self.summaries.clone(),
        }
    }

    // What is stored, and what a supernode is told.

    fn forget_cluster(&mut self, outbox: &mut Outbox) {
        self.role = None;
        if self.storage.home().affiliation.is_some() {
            let lost = std::mem::take(&mut self.knowledge.lost);
            self.storage.abandon_cluster(&lost, outbox);
        }
    }

    fn update_home(&mut self, home: Home, outbox: &mut Outbox) {
        let before = self.storage.home();
        if home == *before {
            return;
        }
        if before.affiliation.is_none() {
            // They may be on the far side of a partition, which heals if this cluster's leader keeps trying them.
            self.knowledge.lost = before.others.clone();
        } else {
            assert_eq!(home.affiliation, before.affiliation, "a cluster is forgotten before another is joined");
        }
        self.knowledge.others = home.others.clone();
        self.share_knowledge();
        self.storage.set_home(home, outbox);
    }

    fn share_knowledge(&mut self) {
        if let Some(role) = &mut self.role {
            role.share(&self.knowledge);
        }
    }

    // Messages.

    pub fn on_message(&mut self, cx: &mut Context, from: Peer, message: ClusterMessage) {
        match message {
            ClusterMessage::Candidates(candidates) => {
                self.step_walk(cx, |walk, cx| walk.on_candidates(cx, from, candidates));
            }
            ClusterMessage::Redirect(redirect) => self.on_redirect(cx, from, redirect),
            ClusterMessage::Dismissal(dismissal) => self.on_dismissal(cx, from, dismissal),
            ClusterMessage::HeartbeatReply(reply) => match &mut self.phase {
                Phase::Member(membership) => membership.on_heartbeat_reply(cx.now, from, reply),
                Phase::Walking(walk) => walk.on_admission_pending(cx.now, from),
                Phase::Left | Phase::Expelled(_) => {}
            },
            ClusterMessage::ProbeRequest(request) => {
                if self.leader(cx.now) == Some(from) {
                    self.probes.on_request(cx.now, from, request, cx.random, cx.outbox);
                }
            }
            ClusterMessage::Status { id, status } => self.status_requests.on_reply(id, *status, cx.outbox),
            ClusterMessage::StatusUnderWay { id } => self.status_requests.on_under_way(id, from),
            ClusterMessage::Raft { to, body } => self.on_raft(cx, from, to, body),
            ClusterMessage::ForLeader { body, .. } if self.leads() => self.pass_to_supernode(cx, from, body),
            ClusterMessage::ForLeader { kind, .. } => {
                if let (LeaderRequest::Join, Phase::Member(membership)) = (&kind, &mut self.phase) {
                    membership.on_join_request(from.id, self.storage.home());
                }
                self.point_to_leader(cx, from, kind);
            }
        }
    }

    /// Says whether the view is the newest, and from this host's cluster.
    pub fn on_view(&mut self, cx: &mut Context, from: Peer, view: &View) -> bool {
        if let Phase::Walking(walk) = &self.phase
            && walk.is_admitted_by(view.revision, &self.record)
        {
            tracing::info!(cluster = %view.cluster, "joined a cluster");
            self.phase = Phase::Member(Membership::new(cx.now, view.cluster, Some(from)));
        }
        let Phase::Member(membership) = &mut self.phase else { return false };
        if !membership.on_view(cx.now, from, view) {
            return false;
        }
        let home = Home {
            affiliation: Some(Affiliation { cluster: view.cluster, raft_id: self.record.raft_id }),
            supernodes: view.supernodes.clone(),
            others: view.others.clone(),
            succession: view.succession.clone(),
        };
        self.update_home(home, cx.outbox);
        if self.knowledge.announcements != view.streams.announcements {
            self.knowledge.announcements = view.streams.announcements.clone();
            self.share_knowledge();
        }
        true
    }

    fn on_redirect(&mut self, cx: &mut Context, from: Peer, redirect: Redirect) {
        if self.leads() {
            self.pass_to_supernode(cx, from, redirect.into());
        } else if let Phase::Member(membership) = &mut self.phase {
            membership.on_other_answer(from.id, Some(redirect.cluster), self.storage.home());
            membership.on_redirect(redirect, cx.outbox);
        } else {
            self.step_walk(cx, |walk, cx| {
                walk.on_redirect(cx, from, redirect.leader);
                None
            });
        }
    }

    fn on_dismissal(&mut self, cx: &mut Context, from: Peer, dismissal: Dismissal) {
        let applies = match &mut self.phase {
            Phase::Walking(walk) => walk.is_joining(from.id),
            Phase::Member(membership) => {
                membership.on_other_answer(from.id, dismissal.cluster, self.storage.home());
                dismissal.cluster.is_some_and(|cluster| membership.is_current(cluster, dismissal.term))
            }
            Phase::Left | Phase::Expelled(_) => false,
        };
        if !applies {
            return;
        }
        match dismissal.verdict {
            Verdict::Stop(reason) => self.expel(reason, cx.outbox),
            _ if matches!(self.phase, Phase::Walking(_)) => {
                self.step_walk(cx, |walk, cx| walk.on_turned_away(cx, from))
            }
            Verdict::Join { leader, place } if leader.id == self.me.id && !self.record.leaving => {
                // The cluster is splitting, and this host leads the half that goes.
                self.leave_cluster(cx, Lead::None);
                let place = Place { zone: self.zone.clone(), ..*place };
                let founding = Founding { cluster: draw_cluster_id(cx.random), place, others: vec![from] };
                self.found_cluster(cx, founding);
            }
            Verdict::Join { leader, .. } => self.leave_cluster(cx, Lead::Leader(leader)),
            Verdict::Walk => self.leave_cluster(cx, Lead::None),
        }
    }

    /// The leader's first Raft message promotes the host, which starts as a learner.
    fn on_raft(&mut self, cx: &mut Context, from: Peer, to: Affiliation, body: Body) {
        // Only the identity of this very membership may be promoted, or a forgotten vote could be cast again.
        if self.storage.home().affiliation != Some(to) {
            return;
        }
        if self.role.is_none()
            && let Some(learner) = Supernode::restore(self.supernode_setup(to, cx.random), &[])
        {
            self.become_supernode(cx, learner);
        }
        self.pass_to_supernode(cx, from, body);
    }

    /// Answers a host that took this one for a leader.
    fn point_to_leader(&self, cx: &mut Context, asker: Peer, request: LeaderRequest) {
        let membership = if let Phase::Member(membership) = &self.phase { Some(membership) } else { None };
        let cluster = membership.map(Membership::cluster);
        let leader = self.leader(cx.now).filter(|leader| leader.id != self.me.id);
        let coming_term = self.role.as_ref().and_then(SupernodeRole::coming_term);
        match (request, cluster, leader, coming_term) {
            (LeaderRequest::Other, ..) => {}
            // The members must not give the cluster up while slow disks draw its election out.
            (LeaderRequest::Heartbeat | LeaderRequest::Join, Some(cluster), _, Some(term)) => {
                cx.outbox.send(asker, HeartbeatReply { cluster, term });
            }
            (_, Some(cluster), Some(leader), _) => cx.outbox.send(asker, Redirect { cluster, leader }),
            (LeaderRequest::Heartbeat | LeaderRequest::Join, ..) => cx.outbox.send(asker, Dismissal::from_outsider()),
            (LeaderRequest::Search, ..) => {}
        }
    }

    fn pass_to_supernode(&mut self, cx: &mut Context, from: Peer, body: Body) {
        self.step_supernode(cx, |supernode, now| supernode.handle_message(now, from.to_wire(), body));
    }

    /// Runs one step of the supernode, if the host holds one.
    fn step_supernode(&mut self, cx: &mut Context, step: impl FnOnce(&mut Supernode, Duration)) {
        if let Some(role) = &mut self.role {
            role.drive(&mut self.storage, cx.outbox, |supernode| step(supernode, cx.now));
        }
    }

    /// Runs one step of the walk, if one is under way, and founds a cluster if that ends it so.
    fn step_walk(&mut self, cx: &mut Context, step: impl FnOnce(&mut Walk, &mut walk::Context) -> Option<Founding>) {
        let Phase::Walking(walk) = &mut self.phase else { return };
        let mut walk_cx = walk::Context { now: cx.now, record: &self.record, random: cx.random, outbox: cx.outbox };
        if let Some(founding) = step(walk, &mut walk_cx) {
            self.found_cluster(cx, founding);
        }
    }

    // The driver's inputs.

    pub fn set_seeds(&mut self, mut seeds: Vec<SocketAddr>) {
        seeds.retain(|&seed| seed != self.me.address);
        self.knowledge.seeds = seeds;
        self.share_knowledge();
    }

    pub fn allow_founding(&mut self) {
        self.is_founder = true;
    }

    pub fn on_probed(&mut self, cx: &mut Context, id: u64, trace: Option<Trace>) {
        if self.probes.is_under_way(id) {
            self.probes.on_traced(id, trace, cx.outbox);
        } else {
            self.step_walk(cx, |walk, cx| walk.on_probed(cx, id, trace));
        }
    }

    pub fn on_bandwidth_probed(&mut self, cx: &mut Context, id: u64, rate: Option<Mbps>, bytes: u64) {
        self.probes.on_bandwidth_probed(cx.now, id, rate, bytes, cx.outbox);
    }

    pub fn on_link_down(&mut self, cx: &mut Context, peer: HostId) {
        self.step_supernode(cx, |supernode, now| supernode.link_down(now, peer.to_wire()));
    }

    pub fn on_persisted(&mut self, cx: &mut Context, number: u64) {
        if let Some(role) = &mut self.role {
            role.on_persisted(cx.now, number, &mut self.storage, cx.outbox);
        }
    }

    pub fn on_planned(&mut self, cx: &mut Context, planned: Planned) {
        self.step_supernode(cx, |supernode, now| supernode.planned(now, planned));
    }

    pub fn ask_status(&mut self, cx: &mut Context, id: u64, routes: bool) {
        let leader = self.leader(cx.now);
        self.status_requests.ask(cx.now, StatusRequest { id, routes }, leader, cx.outbox);
    }

    // Timers.

    pub fn discount_pause(&mut self, pause: Duration) {
        match &mut self.phase {
            Phase::Walking(walk) => walk.discount_pause(pause),
            Phase::Member(membership) => membership.discount_pause(pause),
            Phase::Left | Phase::Expelled(_) => {}
        }
    }

    pub fn deadline(&self) -> Duration {
        let role_deadline = self.role.as_ref().map_or(NEVER, SupernodeRole::deadline);
        self.phase_deadline().min(role_deadline).min(self.status_requests.deadline())
    }

    fn phase_deadline(&self) -> Duration {
        match &self.phase {
            Phase::Walking(walk) => walk.deadline(),
            Phase::Member(membership) => membership.deadline(),
            Phase::Left | Phase::Expelled(_) => NEVER,
        }
    }

    /// `flows` is called only if a heartbeat is due.
    pub fn tick(&mut self, cx: &mut Context, flows: impl FnOnce() -> Vec<FlowReport>) {
        if let Some(role) = &mut self.role {
            role.tick(cx.now, &mut self.storage, cx.outbox);
        }
        let leader = self.leader(cx.now);
        self.status_requests.tick(cx.now, leader, cx.outbox);
        if self.phase_deadline() > cx.now {
            return;
        }
        match &self.phase {
            Phase::Walking(_) => {
                let seeds = self.knowledge.seeds.clone();
                let may_found_alone = self.is_founder || self.storage.was_ever_member();
                self.step_walk(cx, |walk, cx| walk.tick(cx, &seeds, may_found_alone));
            }
            Phase::Member(membership) if membership.is_lost(cx.now, self.storage.home()) => {
                tracing::warn!("the cluster has had no leader for too long; looking for another");
                let line = Line::of(self.storage.home(), self.me.id);
                self.leave_cluster(cx, line.map_or(Lead::None, Lead::Survivors));
            }
            Phase::Member(_) => self.send_heartbeat(cx, flows),
            Phase::Left | Phase::Expelled(_) => {}
        }
    }

    // What the leader is told.

    /// Says whether that changed the record.
    pub fn update_record(&mut self, leaving: bool, participation: Participation) -> bool {
        if leaving && matches!(self.phase, Phase::Walking(_)) {
            self.phase = Phase::Left;
        }
        let has_changed = leaving != self.record.leaving || participation != self.record.participation;
        if has_changed {
            self.record.leaving = leaving;
            self.record.participation = participation;
            self.record.revision += 1;
        }
        has_changed
    }

    /// `flows` is called only if the host has a cluster.
    pub fn send_heartbeat(&mut self, cx: &mut Context, flows: impl FnOnce() -> Vec<FlowReport>) {
        if let Phase::Member(membership) = &mut self.phase {
            membership.send_heartbeat(cx.now, &self.record, &flows(), self.storage.home(), cx.outbox);
        }
    }

    /// With no leader the report is dropped. A lane that still starves makes another.
    pub fn report_starvation(&self, cx: &mut Context, starvation: Starvation) {
        if let Some(leader) = self.leader(cx.now) {
            cx.outbox.send(leader, starvation);
        }
    }

    // How it stands.

    fn leader(&self, now: Duration) -> Option<Peer> {
        let Phase::Member(membership) = &self.phase else { return None };
        membership.leader(now)
    }

    fn leads(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.leading_term().is_some())
    }

    pub fn has_left(&self) -> bool {
        matches!(self.phase, Phase::Left)
    }

    /// Why the host must stop, if it must.
    pub fn expulsion(&self) -> Option<&str> {
        let Phase::Expelled(reason) = &self.phase else { return None };
        Some(reason)
    }

    pub fn neighbours(&self, now: Duration) -> Option<Neighbours> {
        let Phase::Member(membership) = &self.phase else { return None };
        let home = self.storage.home();
        let supernodes = home.supernodes.iter().filter(|host| host.id != self.me.id);
        Some(Neighbours {
            cluster: membership.cluster(),
            leader: membership.leader(now).map(Peer::to_wire),
            members: [&self.me].into_iter().chain(supernodes).map(|host| host.to_wire()).collect(),
            others: encode_peers(&home.others),
        })
    }

    pub fn vitals(&self, now: Duration) -> Vitals {
        let Phase::Member(membership) = &self.phase else { return Vitals::default() };
        let mut vitals = Vitals {
            cluster: Some(membership.cluster().to_wire()),
            leader: membership.leader(now).map(|leader| leader.id.to_wire()),
            term: membership.term().0,
            ..Vitals::default()
        };
        if let Some(role) = &self.role {
            let applied = role.applied();
            vitals.supernode = true;
            vitals.applied = applied.index;
            vitals.applied_digest = applied.digest;
            if let Some(term) = role.leading_term() {
                vitals.leading = true;
                vitals.led_hosts = role.cluster_hosts();
                vitals.known_clusters = role.known_clusters().unwrap_or(0);
                vitals.term = term.0;
            }
        }
        vitals
    }
}
