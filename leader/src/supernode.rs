//! The state machine that a promoted member holds.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use treecast_proto::{Announcement, ClusterId, Contact, HostId, Place, Record, message::Body};

use crate::{
    Job, Planned, Policy, Write,
    lead::{Context, Leader, council},
    replica::Replica,
    state::State,
};

/// How often [`Supernode::tick`] is due.
pub const TICK: Duration = Duration::from_millis(100);

/// Who a supernode is.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Its host.
    pub me: Contact,
    /// Its cluster.
    pub cluster: ClusterId,
    /// Its identity in the Raft group.
    pub raft_id: u64,
    /// How it leads.
    pub policy: Policy,
    /// Decides all that it draws at random.
    pub seed: u64,
}

/// What its host knows of the rest of the group. A new leader starts from this.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// Hosts in other clusters.
    pub others: Vec<Contact>,
    /// Hosts that it knew before it lost its last cluster.
    pub lost: Vec<Contact>,
    /// The host's seeds.
    pub seeds: Vec<Contact>,
    /// The streams that the last leader knew.
    pub announcements: Vec<Announcement>,
}

/// Something for the host to do, in order.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
#[allow(clippy::large_enum_variant, reason = "nearly every output is the large one")]
pub enum Output {
    /// Send, perhaps to the host itself.
    Send { to: Contact, body: Body },
    /// Store, then call [`Supernode::persisted`].
    Persist(Write),
    /// Run, then call [`Supernode::planned`].
    Plan(Box<Job>),
}

/// A replica of the cluster's state, and the cluster's leader while it is elected.
pub struct Supernode {
    /// Kept up to date by the host.
    pub hints: Hints,
    setup: Setup,
    replica: Replica,
    leader: Option<Box<Leader>>,
    rng: Pcg64Mcg,
    outputs: VecDeque<Output>,
}

impl Supernode {
    /// The only member of a new cluster.
    pub fn found(setup: Setup, record: Record, place: Place) -> Self {
        let state = State { place, gateway: setup.me.id, members: [(setup.me.id, record)].into(), ..State::default() };
        let mut outputs = VecDeque::new();
        let replica = Replica::found(setup.cluster, setup.raft_id, &state, &mut outputs);
        Self::new(setup, replica, outputs)
    }

    /// From the host's store, or a new learner if that holds no replica. `None` if the store is damaged.
    pub fn restore(setup: Setup, stored: &[(u64, Bytes)]) -> Option<Self> {
        let replica = Replica::restore(setup.cluster, setup.raft_id, stored)?;
        Some(Self::new(setup, replica, VecDeque::new()))
    }

    fn new(setup: Setup, mut replica: Replica, mut outputs: VecDeque<Output>) -> Self {
        replica.advance(&mut outputs);
        let rng = Pcg64Mcg::seed_from_u64(setup.seed);
        Self { hints: Hints::default(), setup, replica, leader: None, rng, outputs }
    }

    /// Takes a Raft message or, if it leads, any message meant for a leader.
    pub fn handle_message(&mut self, now: Duration, from: Contact, body: Body) {
        if let Body::Raft(message) = body {
            self.replica.step(from, &message.message);
        } else {
            self.lead(now, |leader, context| leader.on_message(context, from, body));
        }
        self.settle(now);
    }

    /// Due every [`TICK`].
    pub fn tick(&mut self, now: Duration) {
        self.replica.tick(&mut self.rng);
        self.lead(now, Leader::tick);
        if let Some(leader) = &self.leader {
            council::review(&mut self.replica, |host| leader.is_suspect(host));
        }
        self.settle(now);
    }

    /// Every [`Write`] up to this number is on disk.
    pub fn persisted(&mut self, now: Duration, number: u64) {
        self.replica.persisted(number, &mut self.outputs);
        self.settle(now);
    }

    /// A [`Job`] is done.
    pub fn planned(&mut self, now: Duration, planned: Planned) {
        self.lead(now, |leader, context| leader.on_planned(context, planned));
        self.settle(now);
    }

    /// A connection to a host broke.
    pub fn link_down(&mut self, now: Duration, host: HostId) {
        self.lead(now, |leader, _| leader.on_link_down(host));
        self.settle(now);
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Its term, if it is elected and has committed in that term.
    pub fn leads(&self) -> Option<u64> {
        self.leader.as_ref().map(|leader| leader.term)
    }

    /// The index of the last entry applied, and a hash of all up to it.
    pub fn applied(&self) -> (u64, u64) {
        (self.replica.applied(), self.replica.state.digest)
    }

    /// Lets Raft and the leader answer each other until neither has more to say.
    fn settle(&mut self, now: Duration) {
        loop {
            self.replica.advance(&mut self.outputs);
            let term = self.replica.leads().then(|| self.replica.term());
            if term != self.leader.as_ref().map(|leader| leader.term) {
                tracing::info!(cluster = format!("{:016x}", self.setup.cluster), leads = term.is_some(), "leadership");
                self.leader = term.map(|term| Box::new(Leader::new(term, now, &self.replica.state, &self.hints)));
            }
            if !self.lead(now, Leader::settle) {
                return;
            }
        }
    }

    /// Runs one step of the leader, if there is one, and says whether it proposed anything.
    fn lead(&mut self, now: Duration, step: impl FnOnce(&mut Leader, &mut Context)) -> bool {
        let Some(leader) = &mut self.leader else { return false };
        let mut context = Context {
            now,
            me: self.setup.me,
            cluster: self.setup.cluster,
            term: leader.term,
            policy: &self.setup.policy,
            state: &self.replica.state,
            conf: self.replica.conf(),
            hints: &self.hints,
            rng: &mut self.rng,
            outputs: &mut self.outputs,
            commands: Vec::new(),
        };
        step(leader, &mut context);
        let commands = context.commands;
        let proposed = !commands.is_empty();
        if proposed {
            self.replica.propose(commands);
        }
        proposed
    }
}
