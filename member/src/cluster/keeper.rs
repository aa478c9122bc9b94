//! What the host keeps on disk: the way back to its cluster and, when it is promoted, its supernode.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use prost::Message;
use rand::Rng;
use treecast_leader::{self as leader, Hints, KEYS, Setup, Supernode, TICK, Write};
use treecast_proto::{Announcement, Contact, Home, Record};

use super::walk::Founding;
use crate::{Output, io::Io};

const HOME: u64 = 0;
const MAX_KNOWN: usize = 16;

#[derive(Default)]
pub struct Keeper {
    pub home: Home,
    /// Whether the host has ever been in the group.
    pub was_member: bool,
    hints: Hints,
    supernode: Option<Box<Supernode>>,
    next_tick: Duration,
    writes: u64,
    /// The supernode's writes under way: the host's number for each, and its own.
    pending: VecDeque<(u64, u64)>,
}

impl Keeper {
    pub fn restore(io: &mut Io, stored: &[(u64, Bytes)]) -> Self {
        let home = stored.iter().find(|(key, _)| *key == HOME).and_then(|(_, bytes)| Home::decode(bytes.clone()).ok());
        let mut keeper = Self { was_member: home.is_some(), home: home.unwrap_or_default(), ..Self::default() };
        keeper.hints.others = keeper.home.others.clone();
        if keeper.home.cluster != 0 && stored.iter().any(|(key, _)| KEYS.contains(key)) {
            match Supernode::restore(keeper.setup(io), stored) {
                Some(supernode) => keeper.hold(io, supernode),
                None => {
                    tracing::warn!("the stored Raft log is damaged; joining afresh");
                    keeper.abandon(io);
                }
            }
        }
        keeper
    }

    fn setup(&self, io: &mut Io) -> Setup {
        let (me, policy) = (io.config.contact, io.config.policy.clone());
        Setup { me, cluster: self.home.cluster, raft_id: self.home.raft_id, policy, seed: io.rng.random() }
    }

    fn write(&mut self, io: &mut Io, write: Write) {
        self.writes += 1;
        io.emit(Output::Persist(Write { number: self.writes, ..write }));
    }

    fn write_home(&mut self, io: &mut Io, forget_replica: bool) {
        let deletes = forget_replica.then_some(KEYS).into_iter().collect();
        self.write(io, Write { deletes, puts: vec![(HOME, self.home.encode_to_vec().into())], ..Write::default() });
    }

    /// Forgets the cluster and the replica in one write, so that neither can come back without the other.
    pub fn abandon(&mut self, io: &mut Io) {
        if self.home.cluster == 0 {
            return;
        }
        let Home { supernodes, others, .. } = std::mem::take(&mut self.home);
        for host in supernodes.into_iter().chain(others).chain(self.hints.lost.drain(..)) {
            if host.id != io.me() && !self.home.others.contains(&host) && self.home.others.len() < MAX_KNOWN {
                self.home.others.push(host);
            }
        }
        self.supernode = None;
        self.pending.clear();
        self.write_home(io, true);
    }

    pub fn settle_in(&mut self, io: &mut Io, home: Home) {
        if home != self.home {
            let moved = self.home.cluster == 0;
            let before = std::mem::replace(&mut self.home, home);
            if moved {
                self.hints.lost = before.others;
            }
            self.was_member = true;
            self.hints.others = self.home.others.clone();
            self.share_hints();
            self.write_home(io, moved);
        }
    }

    pub fn found(&mut self, io: &mut Io, Founding { cluster, place, others }: Founding, record: Record) {
        self.settle_in(io, Home { cluster, raft_id: record.raft_id, supernodes: vec![io.config.contact], others });
        let supernode = Supernode::found(self.setup(io), record, place);
        self.hold(io, supernode);
    }

    /// The leader's first Raft message makes a host a learner.
    pub fn promote(&mut self, io: &mut Io) {
        if self.supernode.is_none()
            && let Some(supernode) = Supernode::restore(self.setup(io), &[])
        {
            self.hold(io, supernode);
        }
    }

    fn hold(&mut self, io: &mut Io, supernode: Supernode) {
        (self.supernode, self.next_tick) = (Some(Box::new(supernode)), io.now + TICK);
        self.share_hints();
        self.drive(io, |_, _| {});
    }

    pub fn seeds(&self) -> &[Contact] {
        &self.hints.seeds
    }

    pub fn set_seeds(&mut self, seeds: Vec<Contact>) {
        self.hints.seeds = seeds;
        self.share_hints();
    }

    pub fn remember_streams(&mut self, announcements: &[Announcement]) {
        if self.hints.announcements != announcements {
            self.hints.announcements = announcements.iter().filter(|known| known.check().is_ok()).cloned().collect();
            self.share_hints();
        }
    }

    fn share_hints(&mut self) {
        if let Some(supernode) = &mut self.supernode {
            supernode.hints = self.hints.clone();
        }
    }

    /// Runs one step of the supernode, if the host holds one, and does what it asks.
    pub fn drive(&mut self, io: &mut Io, step: impl FnOnce(&mut Supernode, Duration)) {
        let Some(mut supernode) = self.supernode.take() else { return };
        step(&mut supernode, io.now);
        while let Some(output) = supernode.poll_output() {
            match output {
                leader::Output::Send { to, body } => io.send(to, body),
                leader::Output::Plan(job) => io.emit(Output::Plan(job)),
                leader::Output::Persist(write) => {
                    self.pending.push_back((self.writes + 1, write.number));
                    self.write(io, write);
                }
            }
        }
        self.supernode = Some(supernode);
    }

    pub fn on_persisted(&mut self, io: &mut Io, number: u64) {
        let done = std::iter::from_fn(|| self.pending.pop_front_if(|(write, _)| *write <= number)).last();
        if let Some((_, number)) = done {
            self.drive(io, |supernode, now| supernode.persisted(now, number));
        }
    }

    pub fn deadline(&self) -> Duration {
        if self.supernode.is_some() { self.next_tick } else { Duration::MAX }
    }

    pub fn tick(&mut self, io: &mut Io) {
        if self.deadline() <= io.now {
            // Ticks that a stall swallowed are not made up, or they would all fire at once and start an election.
            self.next_tick = (self.next_tick + TICK).max(io.now + TICK / 2);
            self.drive(io, Supernode::tick);
        }
    }

    pub fn leads(&self) -> bool {
        self.term().is_some()
    }

    /// The term in which it leads, if it does.
    pub fn term(&self) -> Option<u64> {
        self.supernode.as_ref()?.leads()
    }

    pub fn applied(&self) -> Option<(u64, u64)> {
        self.supernode.as_ref().map(|supernode| supernode.applied())
    }
}
