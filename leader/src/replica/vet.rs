//! Checks on a Raft message from outside. raft-rs trusts its peers, and panics on what an honest one never sends.

use prost::Message as _;
use raft::{
    Raft,
    prelude::{Message, MessageType::*},
};
use treecast_proto::ClusterState;

use super::log::Log;

/// Far above any real term or index, and far below where adding to one overflows.
const MAX_COUNT: u64 = 1 << 56;

pub fn is_sound(raft: &Raft<Log>, message: &Message) -> bool {
    let log = &raft.raft_log;
    let counts = [message.term, message.index, message.log_term, message.commit, message.commit_term];
    if message.to != raft.id
        || [0, raft.id].contains(&message.from)
        || message.term == 0
        || counts.iter().any(|&count| count > MAX_COUNT)
        || message.request_snapshot != 0
    {
        return false;
    }
    match message.msg_type {
        MsgAppend => {
            let mut last = (message.index, message.log_term);
            // raft-rs reads term zero for any index beyond the log, and would take that for a match.
            (message.log_term > 0 || message.index == 0)
                && message.entries.iter().all(|entry| {
                    let follows = entry.index == last.0 + 1 && (last.1.max(1)..=message.term).contains(&entry.term);
                    last = (entry.index, entry.term);
                    follows
                })
        }
        MsgHeartbeat => message.commit <= log.last_index(),
        MsgAppendResponse | MsgHeartbeatResponse => {
            message.index.max(message.commit) <= log.last_index() && message.reject_hint <= log.last_index()
                || message.term != raft.term
        }
        MsgSnapshot => {
            let (snapshot, meta) = (message.get_snapshot(), message.get_snapshot().get_metadata());
            let conf = meta.get_conf_state();
            let mut ids: Vec<_> = conf.voters.iter().chain(&conf.learners).chain([&0]).collect();
            ids.sort();
            (1..=MAX_COUNT).contains(&meta.index)
                && (1..=message.term).contains(&meta.term)
                && !conf.voters.is_empty()
                && ids.windows(2).all(|pair| pair[0] != pair[1])
                && conf.voters_outgoing.is_empty()
                && conf.learners_next.is_empty()
                && !conf.auto_leave
                && ClusterState::decode(&snapshot.data[..]).is_ok()
        }
        MsgRequestVote | MsgRequestPreVote | MsgRequestVoteResponse | MsgRequestPreVoteResponse | MsgTimeoutNow => true,
        _ => false,
    }
}
