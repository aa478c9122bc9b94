//! The host's role as a supernode: it holds a [`Supernode`] while it is promoted, and is that one's driver.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use treecast_leader::{self as leader, Hints, Supernode, TICK};
use treecast_proto::id::Term;
use treecast_swarm::Peer;

use super::storage::Storage;
use crate::{
    api::Output,
    outbox::Outbox,
    wire::{Announced, encode_peers, seed_contact},
};

/// What the host knows of the rest of the group. If it is elected, it starts from this.
#[derive(Default)]
pub struct Knowledge {
    pub seeds: Vec<SocketAddr>,
    /// Leaders of other clusters.
    pub others: Vec<Peer>,
    /// Hosts that it knew before it lost its last cluster.
    pub lost: Vec<Peer>,
    /// The sessions in the last view.
    pub announcements: Vec<Announced>,
}

pub struct SupernodeRole {
    supernode: Box<Supernode>,
    next_tick: Duration,
    /// Oldest first.
    unconfirmed_writes: VecDeque<WriteNumbers>,
}

/// The supernode numbers its own writes, and the host all that go to its store.
struct WriteNumbers {
    host: u64,
    supernode: u64,
}

/// How far a replica has got.
pub struct Applied {
    pub index: u64,
    /// A hash of every command up to that entry.
    pub digest: u64,
}

impl SupernodeRole {
    pub fn new(
        now: Duration,
        supernode: Supernode,
        knowledge: &Knowledge,
        storage: &mut Storage,
        outbox: &mut Outbox,
    ) -> Self {
        let mut role =
            Self { supernode: Box::new(supernode), next_tick: now + TICK, unconfirmed_writes: VecDeque::new() };
        role.share(knowledge);
        role.carry_out(storage, outbox);
        role
    }

    pub fn share(&mut self, knowledge: &Knowledge) {
        self.supernode.hints = Hints {
            others: encode_peers(&knowledge.others),
            lost: encode_peers(&knowledge.lost),
            seeds: knowledge.seeds.iter().copied().map(seed_contact).collect(),
            announcements: knowledge.announcements.iter().map(Announced::to_wire).collect(),
        };
    }

    /// Gives the supernode one input, and does what it asks.
    pub fn drive(&mut self, storage: &mut Storage, outbox: &mut Outbox, input: impl FnOnce(&mut Supernode)) {
        input(&mut self.supernode);
        self.carry_out(storage, outbox);
    }

    fn carry_out(&mut self, storage: &mut Storage, outbox: &mut Outbox) {
        while let Some(output) = self.supernode.poll_output() {
            match output {
                leader::Output::Send { to, body } => outbox.send_encoded(to, body),
                leader::Output::Plan(job) => outbox.emit(Output::Plan(job)),
                leader::Output::Persist(write) => {
                    let supernode = write.number;
                    let host = storage.write(write, outbox);
                    self.unconfirmed_writes.push_back(WriteNumbers { host, supernode });
                }
            }
        }
    }

    /// Every write of the host's up to `number` is on disk.
    pub fn on_persisted(&mut self, now: Duration, number: u64, storage: &mut Storage, outbox: &mut Outbox) {
        let mut confirmed = None;
        while let Some(write) = self.unconfirmed_writes.pop_front_if(|write| write.host <= number) {
            confirmed = Some(write.supernode);
        }
        if let Some(confirmed) = confirmed {
            self.drive(storage, outbox, |supernode| supernode.persisted(now, confirmed));
        }
    }

    pub fn deadline(&self) -> Duration {
        self.next_tick
    }

    pub fn tick(&mut self, now: Duration, storage: &mut Storage, outbox: &mut Outbox) {
        if self.next_tick <= now {
            // Ticks that a pause swallowed are not made up, or they would all fire at once and start an election.
            self.next_tick = (self.next_tick + TICK).max(now + TICK / 2);
            self.drive(storage, outbox, |supernode| supernode.tick(now));
        }
    }

    /// The term in which it leads, if it does.
    pub fn leading_term(&self) -> Option<Term> {
        self.supernode.leads().map(Term)
    }

    /// The term in which it is about to lead, if it waits only for the voters' disks.
    pub fn coming_term(&self) -> Option<Term> {
        self.supernode.will_lead().map(Term)
    }

    pub fn cluster_hosts(&self) -> usize {
        self.supernode.cluster_hosts()
    }

    pub fn known_clusters(&self) -> Option<usize> {
        self.supernode.known_clusters()
    }

    pub fn applied(&self) -> Applied {
        let (index, digest) = self.supernode.applied();
        Applied { index, digest }
    }
}
