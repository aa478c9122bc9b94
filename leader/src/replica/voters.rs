//! Which members are supernodes: keeping the Raft group at its size, one change at a time.

use crate::{
    model::{HostId, Member},
    state::State,
    tuning::{LARGE_CLUSTER_SIZE, LARGE_CLUSTER_VOTERS, SMALL_CLUSTER_VOTERS},
};

/// The Raft group as its leader sees it. The numbers are Raft identities.
pub struct Group<'a> {
    pub state: &'a State,
    pub leader: u64,
    pub voters: &'a [u64],
    pub learners: &'a [u64],
    /// Whether the leader's own disk is, so that it can apply no change.
    pub is_disk_hung: bool,
    pub is_suspect: &'a dyn Fn(HostId) -> bool,
    pub is_caught_up: &'a dyn Fn(u64) -> bool,
}

#[derive(Debug, PartialEq)]
pub enum Change {
    Remove(u64),
    /// From learner to voter.
    Promote(u64),
    /// Makes this voter the leader.
    HandOver(u64),
    AddLearner(u64),
}

impl Group<'_> {
    /// The most urgent change that the group needs, if any.
    pub fn next_change(&self) -> Option<Change> {
        if self.is_disk_hung {
            return self.successor().map(Change::HandOver);
        }
        let is_leaving = self.state.holder_of(self.leader).is_some_and(|leader| leader.leaving);
        let caught_up_learner = || self.learners.iter().copied().find(|&id| (self.is_caught_up)(id));
        (self.lost_supernode().map(Change::Remove))
            .or_else(|| caught_up_learner().map(Change::Promote))
            .or_else(|| self.successor().filter(|_| is_leaving).map(Change::HandOver))
            .or_else(|| self.recruit().map(Change::AddLearner))
    }

    /// A voter that was evicted or is leaving, or else a learner that is no longer fit.
    fn lost_supernode(&self) -> Option<u64> {
        let voter = self.followers().find(|&id| self.state.holder_of(id).is_none_or(|member| member.leaving));
        voter.or_else(|| self.learners.iter().copied().find(|&id| !self.has_fit_holder(id)))
    }

    /// The voter to hand over to.
    fn successor(&self) -> Option<u64> {
        self.followers().find(|&id| self.has_fit_holder(id) && (self.is_caught_up)(id))
    }

    /// The next learner, if voters are short: from another rack if possible, and then the host that is up longest.
    fn recruit(&self) -> Option<u64> {
        let is_large = self.state.members.len() >= LARGE_CLUSTER_SIZE;
        let wanted_voters = if is_large { LARGE_CLUSTER_VOTERS } else { SMALL_CLUSTER_VOTERS };
        if !self.learners.is_empty() || self.voters.len() >= wanted_voters {
            return None;
        }
        let voters_in = |zone: &str| {
            let voters = self.voters.iter().filter_map(|&id| self.state.holder_of(id));
            voters.filter(|voter| voter.zone == zone).count()
        };
        let candidates =
            self.state.members.values().filter(|member| self.is_fit(member) && !self.voters.contains(&member.raft_id));
        candidates.min_by_key(|member| (voters_in(&member.zone), member.started_ms)).map(|member| member.raft_id)
    }

    fn followers(&self) -> impl Iterator<Item = u64> {
        self.voters.iter().copied().filter(|&id| id != self.leader)
    }

    fn has_fit_holder(&self, id: u64) -> bool {
        self.state.holder_of(id).is_some_and(|member| self.is_fit(member))
    }

    fn is_fit(&self, member: &Member) -> bool {
        !member.leaving && !(self.is_suspect)(member.id()) && member.peer.is_dialable()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{host, member, state_of},
        model::Command,
    };

    /// Host 1 leads, and all are alive and caught up.
    fn group<'a>(state: &'a State, voters: &'a [u64], learners: &'a [u64]) -> Group<'a> {
        Group {
            state,
            leader: 1,
            voters,
            learners,
            is_disk_hung: false,
            is_suspect: &|_| false,
            is_caught_up: &|_| true,
        }
    }

    #[test]
    fn a_member_in_another_rack_becomes_a_learner_and_votes_once_it_has_caught_up() {
        let mut state = state_of(4);
        state.apply(Command::Admit(Member { zone: "eu/ams/2".into(), ..member(4) }));
        assert_eq!(group(&state, &[1], &[]).next_change(), Some(Change::AddLearner(4)));
        assert_eq!(Group { is_caught_up: &|_| false, ..group(&state, &[1], &[4]) }.next_change(), None);
        assert_eq!(group(&state, &[1], &[4]).next_change(), Some(Change::Promote(4)));
        assert_eq!(group(&state, &[1, 2, 4], &[]).next_change(), None);
    }

    #[test]
    fn a_suspect_keeps_its_vote_until_it_is_evicted() {
        let mut state = state_of(4);
        assert_eq!(Group { is_suspect: &|id| id == host(2), ..group(&state, &[1, 2, 3], &[]) }.next_change(), None);
        state.apply(Command::Evict(host(2)));
        assert_eq!(group(&state, &[1, 2, 3], &[]).next_change(), Some(Change::Remove(2)));
    }

    #[test]
    fn a_leader_that_is_leaving_hands_over() {
        let mut state = state_of(3);
        state.apply(Command::Admit(Member { leaving: true, ..member(1) }));
        assert_eq!(group(&state, &[1, 2, 3], &[]).next_change(), Some(Change::HandOver(2)));
    }
}
