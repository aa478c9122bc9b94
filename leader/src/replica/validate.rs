//! Checks on a Raft message from outside. raft-rs trusts its peers, and panics on what an honest one never sends.

use raft::{
    INVALID_ID, Raft,
    prelude::{Message, MessageType::*},
};

use super::log::Log;
use crate::{state::State, tuning::MAX_RAFT_COUNT};

pub fn is_sound(raft: &Raft<Log>, message: &Message) -> bool {
    let is_from_a_peer = message.to == raft.id && message.from != INVALID_ID && message.from != raft.id;
    let counts = [message.term, message.index, message.log_term, message.commit, message.commit_term];
    let counts_fit = message.term > 0 && counts.iter().all(|&count| count <= MAX_RAFT_COUNT);
    if !is_from_a_peer || !counts_fit || message.request_snapshot != 0 {
        return false;
    }
    let last_index = raft.raft_log.last_index();
    match message.msg_type {
        MsgAppend => is_sound_append(message),
        MsgHeartbeat => message.commit <= last_index,
        MsgAppendResponse | MsgHeartbeatResponse => {
            let highest_index = message.index.max(message.commit).max(message.reject_hint);
            highest_index <= last_index || message.term != raft.term
        }
        MsgSnapshot => is_sound_snapshot(message),
        MsgRequestVote | MsgRequestPreVote | MsgRequestVoteResponse | MsgRequestPreVoteResponse | MsgTimeoutNow => true,
        _ => false,
    }
}

/// Its entries follow each other, and their terms never fall.
fn is_sound_append(message: &Message) -> bool {
    // raft-rs reads term zero for any index beyond the log, and would take that for a match.
    if message.log_term == 0 && message.index != 0 {
        return false;
    }
    let mut least_term = message.log_term.max(1);
    for (entry, index) in message.entries.iter().zip(message.index + 1..) {
        if entry.index != index || !(least_term..=message.term).contains(&entry.term) {
            return false;
        }
        least_term = entry.term;
    }
    true
}

fn is_sound_snapshot(message: &Message) -> bool {
    let snapshot = message.get_snapshot();
    let meta = snapshot.get_metadata();
    let conf = meta.get_conf_state();
    let mut ids: Vec<_> = conf.voters.iter().chain(&conf.learners).copied().collect();
    ids.sort_unstable();
    let ids_are_sound = !ids.contains(&INVALID_ID) && ids.windows(2).all(|pair| pair[0] != pair[1]);
    // Voters change one at a time, so there is never a joint configuration.
    let is_joint = !conf.voters_outgoing.is_empty() || !conf.learners_next.is_empty() || conf.auto_leave;
    (1..=MAX_RAFT_COUNT).contains(&meta.index)
        && (1..=message.term).contains(&meta.term)
        && !conf.voters.is_empty()
        && ids_are_sound
        && !is_joint
        && State::decode(&snapshot.data).is_some()
}
