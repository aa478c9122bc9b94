//! The state machine that a promoted member holds.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use treecast_proto::{Record, message::Body};

use crate::{
    Hints, Policy, SummaryPool,
    lead::{Context, Effect, Leader, Outbox},
    model::{ClusterId, Contact, HostId, Incoming, Member, Peer, Place, Term},
    output::Output,
    plan::Planned,
    replica::Replica,
    state::State,
};

/// Who a supernode is. Like all of the interface, it names hosts and clusters as the wire does.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Its host, which must have an identity.
    pub me: Contact,
    /// Its cluster.
    pub cluster: u64,
    /// Its identity in the Raft group.
    pub raft_id: u64,
    /// How it leads.
    pub policy: Policy,
    /// Decides all that it draws at random.
    pub seed: u64,
    /// Where it keeps the other clusters' summaries while it leads.
    pub summaries: SummaryPool,
}

/// A replica of the cluster's state, and the cluster's leader while it is elected.
pub struct Supernode {
    /// Kept up to date by the host.
    pub hints: Hints,
    identity: Identity,
    replica: Replica,
    leader: Option<Box<Leader>>,
    rng: Pcg64Mcg,
    outputs: VecDeque<Output>,
}

/// What never changes about a supernode.
struct Identity {
    me: Peer,
    cluster: ClusterId,
    policy: Policy,
    summaries: SummaryPool,
}

impl Identity {
    fn new(setup: &Setup) -> Option<Self> {
        Some(Self {
            me: Peer::new(setup.me)?,
            cluster: ClusterId::from_wire(setup.cluster)?,
            policy: setup.policy.clone(),
            summaries: setup.summaries.clone(),
        })
    }

    fn context<'a>(&'a self, now: Duration, term: Term, replica: &'a Replica, hints: &'a Hints) -> Context<'a> {
        let Self { me, cluster, ref policy, .. } = *self;
        Context { now, me, cluster, term, policy, state: replica.state(), voters: replica.voters(), hints }
    }
}

impl Supernode {
    /// The only member of a new cluster. `record` is its host's own.
    pub fn found(setup: Setup, record: Record, place: Place) -> Self {
        let identity = Identity::new(&setup).expect("a founder has an identity, and has drawn one for its cluster");
        let founder = Member::from_wire(record).filter(|founder| founder.id() == identity.me.id);
        let state = State::founded_by(founder.expect("a founder brings its own record"), place);
        let mut outputs = VecDeque::new();
        let replica = Replica::found(identity.cluster, setup.raft_id, &state, &mut outputs);
        Self::new(identity, setup.seed, replica, outputs)
    }

    /// From the host's store, or a new learner if that holds no replica. `None` if the store is damaged.
    pub fn restore(setup: Setup, stored: &[(u64, Bytes)]) -> Option<Self> {
        let identity = Identity::new(&setup)?;
        let replica = Replica::restore(identity.cluster, setup.raft_id, stored)?;
        Some(Self::new(identity, setup.seed, replica, VecDeque::new()))
    }

    fn new(identity: Identity, seed: u64, mut replica: Replica, mut outputs: VecDeque<Output>) -> Self {
        replica.advance(&mut outputs);
        Self { hints: Hints::default(), identity, replica, leader: None, rng: Pcg64Mcg::seed_from_u64(seed), outputs }
    }

    /// Takes a Raft message or, if it leads, any message meant for a leader.
    pub fn handle_message(&mut self, now: Duration, from: Contact, body: Body) {
        let Some(from) = Peer::new(from) else { return };
        if let Body::Raft(raft) = body {
            self.replica.on_message(from, &raft.message);
        } else if let Some(message) = Incoming::from_wire(from.id, body) {
            self.lead(now, |leader, cx, rng, out| leader.on_message(cx, from, message, rng, out));
        }
        self.settle(now);
    }

    /// Due every [`TICK`](crate::TICK).
    pub fn tick(&mut self, now: Duration) {
        self.replica.tick(&mut self.rng);
        self.lead(now, Leader::tick);
        if let Some(leader) = &self.leader {
            self.replica.review_voters(|host| leader.is_suspect(host));
        }
        self.settle(now);
    }

    /// Every [`Write`](crate::Write) up to this number is on disk.
    pub fn persisted(&mut self, now: Duration, number: u64) {
        self.replica.on_persisted(number, &mut self.outputs);
        self.settle(now);
    }

    /// A [`Job`](crate::Job) is done.
    pub fn planned(&mut self, now: Duration, planned: Planned) {
        self.lead(now, |leader, cx, _, out| leader.on_planned(cx, planned, out));
        self.settle(now);
    }

    /// A connection to a host broke.
    pub fn link_down(&mut self, now: Duration, host: u64) {
        if let Some(leader) = &mut self.leader
            && let Some(host) = HostId::from_wire(host)
        {
            leader.on_link_down(host);
        }
        self.settle(now);
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Its term, if it is elected and has committed in that term.
    pub fn leads(&self) -> Option<u64> {
        self.leader.as_ref().map(|leader| leader.term().0)
    }

    /// How many members its cluster has.
    pub fn cluster_hosts(&self) -> usize {
        self.replica.state().members.len()
    }

    /// If it leads: how many clusters the group has, as far as it knows.
    pub fn known_clusters(&self) -> Option<usize> {
        self.leader.as_ref().map(|leader| leader.known_clusters())
    }

    /// The term in which it is about to lead, if it waits only for the voters' disks.
    pub fn will_lead(&self) -> Option<u64> {
        self.replica.coming_term().map(|term| term.0)
    }

    /// The index of the last entry applied, and a hash of all up to it.
    pub fn applied(&self) -> (u64, u64) {
        (self.replica.applied_index(), self.replica.state().digest)
    }

    /// Lets Raft and the leader answer each other until neither has more to say.
    fn settle(&mut self, now: Duration) {
        loop {
            self.replica.advance(&mut self.outputs);
            self.follow_election(now);
            let has_proposed = self.lead(now, Leader::settle);
            if !has_proposed {
                return;
            }
        }
    }

    /// Starts a leader for each term that Raft gives this supernode, and drops it when that term ends.
    fn follow_election(&mut self, now: Duration) {
        let term = self.replica.leading_term();
        if term == self.leader.as_ref().map(|leader| leader.term()) {
            return;
        }
        tracing::info!(cluster = %self.identity.cluster, leads = term.is_some(), "leadership");
        let context = |term| self.identity.context(now, term, &self.replica, &self.hints);
        self.leader = term.map(|term| Box::new(Leader::new(&context(term), self.identity.summaries.clone())));
    }

    /// Runs one step of the leader, if there is one, and says whether it proposed anything.
    fn lead(&mut self, now: Duration, step: impl FnOnce(&mut Leader, &Context, &mut Pcg64Mcg, &mut Outbox)) -> bool {
        let Some(leader) = &mut self.leader else { return false };
        let cx = self.identity.context(now, leader.term(), &self.replica, &self.hints);
        let mut out = Outbox::default();
        step(leader, &cx, &mut self.rng, &mut out);
        for effect in out.effects {
            self.emit(effect);
        }
        let has_proposed = !out.commands.is_empty();
        if has_proposed {
            self.replica.propose(&out.commands);
        }
        has_proposed
    }

    fn emit(&mut self, effect: Effect) {
        match effect {
            Effect::Send { to, message } => self.outputs.push_back(Output::Send { to, body: message.into_wire() }),
            Effect::Broadcast { to, message } => {
                let body = message.into_wire();
                self.outputs.extend(to.into_iter().map(|to| Output::Send { to: to.into(), body: body.clone() }));
            }
            Effect::Plan(job) => self.outputs.push_back(Output::Plan(job)),
        }
    }
}

#[cfg(test)]
mod tests;
