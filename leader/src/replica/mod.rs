//! One supernode's copy of the cluster's state, kept by raft-rs.

mod log;
mod vet;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
pub use log::KEYS;
use log::Log;
use prost::Message as _;
use protobuf::Message as _;
use raft::{
    RawNode, SnapshotStatus, StateRole, Storage,
    prelude::{ConfChange, ConfChangeType, ConfState, Entry, EntryType, Message, MessageType, Snapshot},
};
use rand::Rng;
use treecast_proto::{ClusterId, ClusterState, Command, Commands, Contact, RaftMessage, message::Body, mix, mix_bytes};

use crate::{
    Output, Write,
    state::{State, contact},
};

const HEARTBEAT_TICKS: usize = 2;
/// Four lost heartbeats, which is longer than TCP takes over two losses in a row on a saturated link.
const ELECTION_TICKS: usize = 8;
const MAX_ELECTION_TICKS: usize = 24;
/// Each voter's turn to stand: time for it to connect to the others and win, whatever the phases of their ticks.
const TURN_TICKS: usize = 3;
/// The log is compacted after this many entries.
const COMPACT_AFTER: u64 = 256;

pub struct Replica {
    pub state: State,
    node: RawNode<Log>,
    cluster: ClusterId,
    conf: ConfState,
    /// The index and term of the last entry applied.
    applied: (u64, u64),
    election_ticks: usize,
    /// Where messages came from. A new learner has no state to look its leader up in.
    senders: BTreeMap<u64, Contact>,
    /// Batches whose messages wait for the disk, oldest first.
    unpersisted: VecDeque<Batch>,
}

struct Batch {
    number: u64,
    written: bool,
    messages: Vec<Message>,
}

impl Replica {
    /// A group of one that already holds `state`.
    pub fn found(cluster: ClusterId, id: u64, state: &State, out: &mut VecDeque<Output>) -> Self {
        let (mut log, mut write) = (Log::default(), Write::default());
        log.install(snapshot(state, (1, 1), ConfState::from(([id], []))), &mut write);
        log.write_hard_state(&mut write);
        out.push_back(Output::Persist(write));
        Self::start(cluster, id, log).expect("a new log is consistent")
    }

    /// From the store. An empty one makes a learner that waits for a snapshot.
    pub fn restore(cluster: ClusterId, id: u64, stored: &[(u64, Bytes)]) -> Option<Self> {
        Self::start(cluster, id, Log::restore(stored)?)
    }

    fn start(cluster: ClusterId, id: u64, log: Log) -> Option<Self> {
        let state = State::from_snapshot(ClusterState::decode(log.snapshot_data()).ok()?);
        let conf = log.initial_state().ok()?.conf_state;
        let applied = (log.base(), log.term(log.base()).ok()?);
        let config = raft::Config {
            id,
            applied: applied.0,
            heartbeat_tick: HEARTBEAT_TICKS,
            election_tick: ELECTION_TICKS,
            max_election_tick: MAX_ELECTION_TICKS,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: 1 << 20,
            max_inflight_msgs: 64,
            max_uncommitted_size: 16 << 20,
            ..raft::Config::default()
        };
        let mut node = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!())).ok()?;
        if conf.voters == [id] {
            node.campaign().ok()?;
        }
        let (senders, unpersisted) = Default::default();
        Some(Self { state, node, cluster, conf, applied, election_ticks: ELECTION_TICKS + 1, senders, unpersisted })
    }

    pub fn tick(&mut self, rng: &mut impl Rng) {
        let raft = &mut self.node.raft;
        if raft.election_elapsed == 0 {
            // Voters stand in turn, so the first election nearly always settles it. raft-rs would draw the
            // timeout itself, from a generator that has no seed.
            let rank = self.conf.voters.iter().filter(|&&voter| voter < raft.id && voter != raft.leader_id).count();
            // Voters that disagree on who the voters are may share a turn, but not twice in a row.
            let jitter = if raft.state == StateRole::Follower { 0 } else { rng.random_range(0..TURN_TICKS) };
            self.election_ticks = (ELECTION_TICKS + 1 + TURN_TICKS * rank + jitter).min(MAX_ELECTION_TICKS - 1);
        }
        raft.set_randomized_election_timeout(self.election_ticks);
        self.node.tick();
    }

    pub fn step(&mut self, from: Contact, bytes: &Bytes) {
        let Ok(message) = Message::parse_from_bytes(bytes) else { return };
        if !vet::is_sound(&self.node.raft, &message) {
            tracing::debug!(host = from.id, "dropped an unsound Raft message");
            return;
        }
        if self.senders.len() > 16 {
            self.senders.clear();
        }
        self.senders.insert(message.from, from);
        // The only errors are for messages from a removed peer.
        let _ = self.node.step(message);
    }

    /// A proposal may be lost, as on any change of leader. Whoever needs its effect proposes it again.
    pub fn propose(&mut self, commands: Vec<Command>) {
        let _ = self.node.propose(Vec::new(), Commands { commands }.encode_to_vec());
    }

    /// Does nothing while another change is under way.
    pub fn reconfigure(&mut self, change_type: ConfChangeType, node_id: u64) {
        if !self.node.raft.has_pending_conf() {
            let change = ConfChange { change_type, node_id, ..ConfChange::default() };
            let _ = self.node.propose_conf_change(Vec::new(), change);
        }
    }

    pub fn hand_over(&mut self, to: u64) {
        self.node.transfer_leader(to);
    }

    pub fn id(&self) -> u64 {
        self.node.raft.id
    }

    pub fn term(&self) -> u64 {
        self.node.raft.term
    }

    pub fn applied(&self) -> u64 {
        self.applied.0
    }

    pub fn conf(&self) -> &ConfState {
        &self.conf
    }

    /// Elected, and holding everything that earlier leaders committed.
    pub fn leads(&self) -> bool {
        self.node.raft.state == StateRole::Leader && self.applied.1 == self.term()
    }

    /// On the leader: whether a peer has every committed entry, or nearly.
    pub fn is_caught_up(&self, id: u64) -> bool {
        let committed = self.node.raft.raft_log.committed;
        self.node.raft.prs().get(id).is_some_and(|peer| peer.matched > 0 && peer.matched + 8 >= committed)
    }

    pub fn persisted(&mut self, number: u64, out: &mut VecDeque<Output>) {
        while let Some(batch) = self.unpersisted.pop_front_if(|batch| batch.number <= number || !batch.written) {
            self.node.on_persist_ready(batch.number);
            self.send(batch.messages, out);
        }
        // A snapshot is applied at once, but raft-rs may hear so only when it is on disk.
        self.node.advance_apply_to(self.applied.0.min(self.node.raft.raft_log.persisted));
    }

    /// Sends, stores and applies all that Raft has ready.
    pub fn advance(&mut self, out: &mut VecDeque<Output>) {
        while self.node.has_ready() {
            let mut ready = self.node.ready();
            let mut write = Write { number: ready.number(), ..Write::default() };
            self.send(ready.take_messages(), out);
            if !ready.snapshot().is_empty() {
                let (snapshot, meta) = (ready.snapshot(), ready.snapshot().get_metadata());
                self.state = State::from_snapshot(ClusterState::decode(&snapshot.data[..]).unwrap_or_default());
                (self.conf, self.applied) = (meta.get_conf_state().clone(), (meta.index, meta.term));
                self.node.mut_store().install(snapshot.clone(), &mut write);
            }
            self.node.mut_store().append(ready.take_entries(), &mut write);
            if let Some(hard_state) = ready.hs() {
                self.node.mut_store().set_hard_state(hard_state.clone());
            }
            let (committed, messages) = (ready.take_committed_entries(), ready.take_persisted_messages());
            let must_sync = ready.must_sync();
            self.node.advance_append_async(ready);
            self.apply(committed, &mut write);
            // A commit index that only rose need not be stored: a restarted replica learns it again.
            let written = must_sync || !write.puts.is_empty();
            self.unpersisted.push_back(Batch { number: write.number, written, messages });
            if written {
                self.node.store().write_hard_state(&mut write);
                out.push_back(Output::Persist(write));
            }
            self.persisted(0, out);
        }
    }

    fn apply(&mut self, entries: Vec<Entry>, write: &mut Write) {
        let mut reconfigured = false;
        for entry in entries {
            self.applied = (entry.index, entry.term);
            self.state.digest = mix_bytes(mix(self.state.digest, entry.term), &entry.data);
            if entry.entry_type == EntryType::EntryNormal {
                let commands = Commands::decode(&entry.data[..]).unwrap_or_default().commands;
                commands.into_iter().for_each(|command| self.state.apply(command));
            } else if let Ok(change) = ConfChange::parse_from_bytes(&entry.data)
                && let Ok(conf) = self.node.apply_conf_change(&change)
            {
                (self.conf, reconfigured) = (conf, true);
                // raft-rs lists them in hash order.
                self.conf.voters.sort();
                self.conf.learners.sort();
            }
        }

        // A new learner takes only a snapshot that lists it.
        if reconfigured || self.applied.0 >= self.node.store().base() + COMPACT_AFTER {
            let snapshot = snapshot(&self.state, self.applied, self.conf.clone());
            self.node.mut_store().compact(snapshot, write);
        }
    }

    fn send(&mut self, mut messages: Vec<Message>, out: &mut VecDeque<Output>) {
        messages.sort_by_key(|message| message.to);
        for message in messages {
            let listed = || self.state.members.values().find(|record| record.raft_id == message.to).map(contact);
            if let Some(to) = self.senders.get(&message.to).copied().or_else(listed)
                && let Ok(bytes) = message.write_to_bytes()
            {
                let body = Body::Raft(RaftMessage { cluster: self.cluster, to: message.to, message: bytes.into() });
                out.push_back(Output::Send { to, body });
            }
            // If it is lost, the peer rejects the next append and gets another.
            if message.msg_type == MessageType::MsgSnapshot {
                self.node.report_snapshot(message.to, SnapshotStatus::Finish);
            }
        }
    }
}

fn snapshot(state: &State, (index, term): (u64, u64), conf: ConfState) -> Snapshot {
    let mut snapshot = Snapshot { data: state.snapshot().encode_to_vec().into(), ..Snapshot::default() };
    let meta = snapshot.mut_metadata();
    (meta.index, meta.term) = (index, term);
    meta.set_conf_state(conf);
    snapshot
}
