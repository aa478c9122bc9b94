//! One supernode's copy of the cluster's state, kept by raft-rs.

mod ballot;
mod disk;
mod log;
mod validate;
mod voters;

use std::collections::{BTreeMap, VecDeque};

use ballot::Ballot;
use bytes::Bytes;
use disk::{Batch, Disk};
pub use log::KEYS;
use log::Log;
use protobuf::Message as _;
use raft::{
    INVALID_ID, RawNode, SnapshotStatus, StateRole, Storage,
    prelude::{ConfChange, ConfChangeType, ConfState, Entry, EntryType, Message, MessageType, Snapshot},
};
use rand::Rng;
use treecast_proto::{RaftMessage, message::Body, mix, mix_bytes};
use voters::{Change, Group};

use crate::{
    model::{ClusterId, Command, HostId, Peer, Term},
    output::{Output, Write},
    state::State,
    tuning::{
        CAUGHT_UP_ENTRIES, COMPACT_AFTER_ENTRIES, ELECTION_TICKS, ELECTION_TURN_TICKS, MAX_ELECTION_TICKS,
        MAX_RAFT_IN_FLIGHT, MAX_RAFT_MESSAGE_BYTES, MAX_RAFT_SENDERS, MAX_UNCOMMITTED_BYTES, RAFT_HEARTBEAT_TICKS,
        YIELD_PAUSE_TICKS,
    },
};

pub struct Replica {
    state: State,
    node: RawNode<Log>,
    cluster: ClusterId,
    conf: ConfState,
    /// The last entry that `state` reflects.
    applied: Position,
    /// How long it now waits for a leader before it stands for election.
    election_ticks: usize,
    /// How long until it may again offer its leadership to a relay.
    yield_pause_ticks: usize,
    /// Where messages came from, by Raft identity. A new learner has no state to look its leader up in.
    senders: BTreeMap<u64, Peer>,
    disk: Disk,
    ballot: Ballot,
}

/// A place in the log.
#[derive(Clone, Copy)]
struct Position {
    index: u64,
    term: Term,
}

impl Replica {
    /// A group of one that already holds `state`.
    pub fn found(cluster: ClusterId, id: u64, state: &State, out: &mut VecDeque<Output>) -> Self {
        let mut log = Log::default();
        let mut write = Write::default();
        let first = Position { index: 1, term: Term(1) };
        log.install(snapshot(state, first, ConfState::from(([id], []))), &mut write);
        log.write_hard_state(&mut write);
        out.push_back(Output::Persist(write));
        Self::start(cluster, id, log).expect("a new log is consistent")
    }

    /// From the store. An empty one makes a learner that waits for a snapshot.
    pub fn restore(cluster: ClusterId, id: u64, stored: &[(u64, Bytes)]) -> Option<Self> {
        Self::start(cluster, id, Log::restore(stored)?)
    }

    fn start(cluster: ClusterId, id: u64, log: Log) -> Option<Self> {
        let state = State::decode(log.snapshot_data())?;
        let conf = log.initial_state().ok()?.conf_state;
        let applied = Position { index: log.base(), term: Term(log.term(log.base()).ok()?) };
        let config = raft::Config {
            id,
            applied: applied.index,
            heartbeat_tick: RAFT_HEARTBEAT_TICKS,
            election_tick: ELECTION_TICKS,
            max_election_tick: MAX_ELECTION_TICKS,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: MAX_RAFT_MESSAGE_BYTES,
            max_inflight_msgs: MAX_RAFT_IN_FLIGHT,
            max_uncommitted_size: MAX_UNCOMMITTED_BYTES,
            ..raft::Config::default()
        };
        let mut node = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!())).ok()?;
        let ballot = Ballot::in_term(node.raft.term);
        if conf.voters == [id] {
            node.campaign().ok()?;
        }
        Some(Self {
            state,
            node,
            cluster,
            conf,
            applied,
            election_ticks: ELECTION_TICKS + 1,
            yield_pause_ticks: 0,
            senders: BTreeMap::new(),
            disk: Disk::default(),
            ballot,
        })
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Their Raft identities.
    pub fn voters(&self) -> &[u64] {
        &self.conf.voters
    }

    pub fn applied_index(&self) -> u64 {
        self.applied.index
    }

    /// Its term, if it is elected and holds everything that earlier leaders committed.
    pub fn leading_term(&self) -> Option<Term> {
        let term = Term(self.node.raft.term);
        (self.node.raft.state == StateRole::Leader && self.applied.term == term).then_some(term)
    }

    /// Its term, if a majority is alive and only their disks keep it from leading.
    pub fn coming_term(&self) -> Option<Term> {
        let has_majority = matches!(self.node.raft.state, StateRole::Candidate | StateRole::Leader);
        (has_majority && !self.disk.is_hung()).then_some(Term(self.node.raft.term))
    }

    pub fn tick(&mut self, rng: &mut impl Rng) {
        self.disk.tick();
        self.step_down_if_removed();
        self.yield_pause_ticks = self.yield_pause_ticks.saturating_sub(1);
        self.ballot.follow(self.node.raft.term, self.node.raft.leader_id != INVALID_ID);
        if self.node.raft.state != StateRole::Leader && self.waits_for_disks() {
            return;
        }
        if self.node.raft.election_elapsed == 0 {
            self.election_ticks = self.election_timeout(rng);
        }
        // raft-rs would draw the timeout itself, from a generator that has no seed.
        self.node.raft.set_randomized_election_timeout(self.election_ticks);
        self.node.tick();
    }

    /// A new leader may commit its own removal, which the last one proposed. raft-rs would then lead on, and drop every
    /// proposal.
    fn step_down_if_removed(&mut self) {
        let raft = &mut self.node.raft;
        if raft.state == StateRole::Leader && !self.conf.voters.contains(&raft.id) {
            raft.become_follower(raft.term, INVALID_ID);
        }
    }

    /// Time that goes to the disks, its own or the other voters', does not count toward the next election.
    fn waits_for_disks(&mut self) -> bool {
        self.is_storing_snapshot() || self.disk.is_behind() || self.ballot.grant_tick(self.disk.write_ticks())
    }

    /// It must not stand for election meanwhile: raft-rs would read the entries that the snapshot replaced, and panic.
    fn is_storing_snapshot(&self) -> bool {
        self.node.raft.raft_log.applied < self.node.store().base()
    }

    /// Voters stand in turn, so the first election nearly always settles it. Receive-only hosts stand last.
    fn election_timeout(&self, rng: &mut impl Rng) -> usize {
        let raft = &self.node.raft;
        let rank = |voter: u64| (self.state.holder_of(voter).is_some_and(|member| !member.relay), voter);
        let turn =
            self.conf.voters.iter().filter(|&&voter| rank(voter) < rank(raft.id) && voter != raft.leader_id).count();
        // Voters that disagree on who the voters are may share a turn, but not twice in a row.
        let jitter = if raft.state == StateRole::Follower { 0 } else { rng.random_range(0..ELECTION_TURN_TICKS) };
        (ELECTION_TICKS + 1 + ELECTION_TURN_TICKS * turn + jitter).min(MAX_ELECTION_TICKS - 1)
    }

    pub fn on_message(&mut self, from: Peer, bytes: &Bytes) {
        let Ok(message) = Message::parse_from_bytes(bytes) else { return };
        if !validate::is_sound(&self.node.raft, &message) {
            tracing::debug!(host = %from.id, "dropped an unsound Raft message");
            return;
        }
        if message.msg_type == MessageType::MsgTimeoutNow && self.is_storing_snapshot() {
            return;
        }
        if self.senders.len() > MAX_RAFT_SENDERS {
            self.senders.clear();
        }
        self.senders.insert(message.from, from);
        // The only errors are for messages from a removed peer.
        let _ = self.node.step(message);
    }

    /// A proposal may be lost, as on any change of leader. Whoever needs its effect proposes it again.
    pub fn propose(&mut self, commands: &[Command]) {
        let _ = self.node.propose(Vec::new(), Command::encode_all(commands));
    }

    /// On the leader: makes the next change that the group of supernodes needs, if any.
    pub fn review_voters(&mut self, is_suspect: impl Fn(HostId) -> bool) {
        let group = Group {
            state: &self.state,
            leader: self.node.raft.id,
            voters: &self.conf.voters,
            learners: &self.conf.learners,
            is_disk_hung: self.disk.is_hung(),
            is_suspect: &is_suspect,
            is_caught_up: &|id| self.is_caught_up(id),
        };
        match group.next_change() {
            Some(Change::Remove(id)) => self.reconfigure(ConfChangeType::RemoveNode, id),
            Some(Change::Promote(id)) => self.reconfigure(ConfChangeType::AddNode, id),
            Some(Change::AddLearner(id)) => self.reconfigure(ConfChangeType::AddLearnerNode, id),
            Some(Change::HandOver(id)) => self.node.transfer_leader(id),
            Some(Change::Yield(id)) if self.yield_pause_ticks == 0 => {
                self.yield_pause_ticks = YIELD_PAUSE_TICKS;
                self.node.transfer_leader(id);
            }
            Some(Change::Yield(_)) | None => {}
        }
    }

    /// Does nothing while another change is under way.
    fn reconfigure(&mut self, change_type: ConfChangeType, node_id: u64) {
        if !self.node.raft.has_pending_conf() {
            let change = ConfChange { change_type, node_id, ..ConfChange::default() };
            let _ = self.node.propose_conf_change(Vec::new(), change);
        }
    }

    fn is_caught_up(&self, id: u64) -> bool {
        let committed = self.node.raft.raft_log.committed;
        let progress = self.node.raft.prs().get(id);
        progress.is_some_and(|peer| peer.matched > 0 && peer.matched + CAUGHT_UP_ENTRIES >= committed)
    }

    /// Every write up to this number is on disk, so the messages that waited for them may go.
    pub fn on_persisted(&mut self, number: u64, out: &mut VecDeque<Output>) {
        self.disk.on_confirmed();
        self.release_batches(Some(number), out);
    }

    fn release_batches(&mut self, persisted: Option<u64>, out: &mut VecDeque<Output>) {
        while let Some(batch) = self.disk.pop_safe(persisted) {
            self.node.on_persist_ready(batch.number);
            self.send(batch.messages, out);
        }
        // A snapshot is applied at once, but raft-rs may hear so only when it is on disk.
        self.node.advance_apply_to(self.applied.index.min(self.node.raft.raft_log.persisted));
    }

    /// Sends, stores and applies all that Raft has ready.
    pub fn advance(&mut self, out: &mut VecDeque<Output>) {
        while self.node.has_ready() {
            let mut ready = self.node.ready();
            let mut write = Write { number: ready.number(), ..Write::default() };
            self.send(ready.take_messages(), out);
            if !ready.snapshot().is_empty() {
                self.install(ready.snapshot(), &mut write);
            }
            self.node.mut_store().append(ready.take_entries(), &mut write);
            if let Some(hard_state) = ready.hs() {
                self.node.mut_store().set_hard_state(hard_state.clone());
            }
            let committed = ready.take_committed_entries();
            let messages = ready.take_persisted_messages();
            let must_sync = ready.must_sync();
            self.node.advance_append_async(ready);
            self.apply(committed, &mut write);
            // A commit index that only rose need not be stored: a restarted replica learns it again.
            let has_write = must_sync || !write.puts.is_empty();
            let prompt_messages = self.disk.queue(Batch { number: write.number, has_write, messages });
            self.send(prompt_messages, out);
            if has_write {
                self.node.store().write_hard_state(&mut write);
                out.push_back(Output::Persist(write));
            }
            self.release_batches(None, out);
        }
    }

    fn install(&mut self, snapshot: &Snapshot, write: &mut Write) {
        let meta = snapshot.get_metadata();
        self.state = State::decode(&snapshot.data).expect("a snapshot is validated when it arrives");
        self.conf = meta.get_conf_state().clone();
        self.applied = Position { index: meta.index, term: Term(meta.term) };
        self.node.mut_store().install(snapshot.clone(), write);
    }

    fn apply(&mut self, entries: Vec<Entry>, write: &mut Write) {
        let mut reconfigured = false;
        for entry in entries {
            assert_eq!(entry.index, self.applied.index + 1, "each entry is applied once, in order");
            self.applied = Position { index: entry.index, term: Term(entry.term) };
            self.state.digest = mix_bytes(mix(self.state.digest, entry.term), &entry.data);
            if entry.entry_type == EntryType::EntryNormal {
                for command in Command::decode_all(&entry.data) {
                    self.state.apply(command);
                }
            } else if let Ok(change) = ConfChange::parse_from_bytes(&entry.data)
                && let Ok(conf) = self.node.apply_conf_change(&change)
            {
                self.conf = conf;
                // raft-rs lists them in hash order.
                self.conf.voters.sort();
                self.conf.learners.sort();
                reconfigured = true;
            }
        }

        // A new learner takes only a snapshot that lists it.
        if reconfigured || self.applied.index >= self.node.store().base() + COMPACT_AFTER_ENTRIES {
            let snapshot = snapshot(&self.state, self.applied, self.conf.clone());
            self.node.mut_store().compact(snapshot, write);
        }
    }

    fn send(&mut self, mut messages: Vec<Message>, out: &mut VecDeque<Output>) {
        messages.sort_by_key(|message| message.to);
        for message in messages {
            let listed = || self.state.holder_of(message.to).map(|member| member.peer);
            if let Some(to) = self.senders.get(&message.to).copied().or_else(listed)
                && let Ok(bytes) = message.write_to_bytes()
            {
                let wrapped = RaftMessage { cluster: self.cluster.to_wire(), to: message.to, message: bytes.into() };
                out.push_back(Output::Send { to: to.into(), body: Body::Raft(wrapped) });
            }
            // If it is lost, the peer rejects the next append and gets another.
            if message.msg_type == MessageType::MsgSnapshot {
                self.node.report_snapshot(message.to, SnapshotStatus::Finish);
            }
        }
    }
}

fn snapshot(state: &State, position: Position, conf: ConfState) -> Snapshot {
    let mut snapshot = Snapshot { data: state.encode().into(), ..Snapshot::default() };
    let meta = snapshot.mut_metadata();
    meta.index = position.index;
    meta.term = position.term.0;
    meta.set_conf_state(conf);
    snapshot
}
