//! What one step of the leader may read, and where it puts what it decides.

use std::time::Duration;

use crate::{
    Hints, Policy,
    model::{ClusterId, Command, Contact, Dismissal, Member, Outgoing, Peer, Term},
    plan::Job,
    state::State,
    tuning::MAX_HEIRS,
};

/// The facts that hold for the length of one step. Nothing can be changed through it.
pub struct Context<'a> {
    /// Since the Unix epoch.
    pub now: Duration,
    pub me: Peer,
    pub cluster: ClusterId,
    pub term: Term,
    pub policy: &'a Policy,
    pub state: &'a State,
    /// Their Raft identities.
    pub voters: &'a [u64],
    pub hints: &'a Hints,
}

impl Context<'_> {
    pub fn now_ms(&self) -> u64 {
        self.now.as_millis() as u64
    }

    pub fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    pub fn is_voter(&self, member: &Member) -> bool {
        self.voters.contains(&member.raft_id)
    }

    /// The voters, the leader among them.
    pub fn supernodes(&self) -> Vec<Peer> {
        self.state.members.values().filter(|member| self.is_voter(member)).map(|member| member.peer).collect()
    }

    /// The ordinary members that are next in line to found a cluster if the supernodes die: those up longest.
    pub fn heirs(&self) -> Vec<Peer> {
        let is_fit = |member: &&Member| !self.is_voter(member) && !member.leaving && member.peer.is_dialable();
        let mut heirs: Vec<_> = self.state.members.values().filter(is_fit).collect();
        heirs.sort_by_key(|member| member.started_ms);
        heirs.into_iter().take(MAX_HEIRS).map(|member| member.peer).collect()
    }

    /// The message that tells a host that it is no member.
    pub fn dismissal(&self, why: Dismissal) -> Outgoing {
        Outgoing::Dismiss { cluster: self.cluster, term: self.term, why }
    }
}

/// What one step has decided.
#[derive(Debug, Default)]
pub struct Outbox {
    /// In order.
    pub effects: Vec<Effect>,
    /// They share one Raft entry, which may be lost.
    pub commands: Vec<Command>,
}

#[derive(Debug)]
pub enum Effect {
    Send { to: Contact, message: Outgoing },
    Broadcast { to: Vec<Peer>, message: Outgoing },
    Plan(Box<Job>),
}

impl Outbox {
    pub fn send(&mut self, to: impl Into<Contact>, message: Outgoing) {
        self.effects.push(Effect::Send { to: to.into(), message });
    }

    pub fn broadcast(&mut self, to: impl Iterator<Item = Peer>, message: Outgoing) {
        self.effects.push(Effect::Broadcast { to: to.collect(), message });
    }

    pub fn plan(&mut self, job: Job) {
        self.effects.push(Effect::Plan(Box::new(job)));
    }

    pub fn propose(&mut self, command: Command) {
        self.commands.push(command);
    }
}
