//! Keeping the Raft group at its size, one change at a time.

use raft::prelude::ConfChangeType::{AddLearnerNode, AddNode, RemoveNode};
use treecast_proto::{HostId, Record};

use crate::{replica::Replica, state::contact};

/// A cluster of this size gets five supernodes, and a smaller one three.
const LARGE: usize = 16;

/// Makes the next change that the group needs, if any.
pub fn review(replica: &mut Replica, is_suspect: impl Fn(HostId) -> bool) {
    let (conf, members) = (replica.conf(), &replica.state.members);
    let holder = |id: u64| members.values().find(|record| record.raft_id == id);
    let fit = |record: &Record| !record.leaving && !is_suspect(contact(record).id) && contact(record).dialable();
    let peers = || conf.voters.iter().copied().filter(|&id| id != replica.id());

    let gone = peers().find(|&id| holder(id).is_none_or(|record| record.leaving));
    let failed = || conf.learners.iter().copied().find(|&id| !holder(id).is_some_and(fit));
    if let Some(id) = gone.or_else(failed) {
        return replica.reconfigure(RemoveNode, id);
    }
    if let Some(&id) = conf.learners.iter().find(|&&id| replica.is_caught_up(id)) {
        return replica.reconfigure(AddNode, id);
    }
    if holder(replica.id()).is_some_and(|record| record.leaving)
        && let Some(id) = peers().find(|&id| holder(id).is_some_and(fit) && replica.is_caught_up(id))
    {
        return replica.hand_over(id);
    }
    let size = if members.len() >= LARGE { 5 } else { 3 };
    if conf.learners.is_empty() && conf.voters.len() < size {
        // Another rack first, then the host that has been up longest.
        let in_zone = |zone: &str| conf.voters.iter().filter_map(|&id| holder(id)).filter(|r| r.zone == zone).count();
        let others = members.values().filter(|record| fit(record) && !conf.voters.contains(&record.raft_id));
        if let Some(record) = others.min_by_key(|record| (in_zone(&record.zone), record.started_ms)) {
            replica.reconfigure(AddLearnerNode, record.raft_id);
        }
    }
}
