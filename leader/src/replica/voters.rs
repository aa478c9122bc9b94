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
    /// Like a hand-over, but the leader is able to go on: it is receive-only, and this voter is not.
    Yield(u64),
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
            .or_else(|| self.better_leader().map(Change::Yield))
            .or_else(|| self.displaced_voter().map(Change::Remove))
    }

    /// A voter that was evicted or is leaving, or else a learner that is no longer fit.
    fn lost_supernode(&self) -> Option<u64> {
        let voter = self.followers().find(|&id| self.state.holder_of(id).is_none_or(|member| member.leaving));
        voter.or_else(|| self.learners.iter().copied().find(|&id| !self.has_fit_holder(id)))
    }

    /// The voter to hand over to: one that relays, if there is any.
    fn successor(&self) -> Option<u64> {
        let able = self.followers().filter(|&id| self.has_fit_holder(id) && (self.is_caught_up)(id));
        able.min_by_key(|&id| !self.state.relays(id))
    }

    /// A voter that relays, if the leader is receive-only.
    fn better_leader(&self) -> Option<u64> {
        self.successor().filter(|&id| self.state.relays(id) && !self.state.relays(self.leader))
    }

    /// A receive-only voter, once a relay has been added to a full group.
    fn displaced_voter(&self) -> Option<u64> {
        let has_one_too_many = self.voters.len() == self.wanted_voters() + 1 && self.state.relays(self.leader);
        self.followers().find(|&id| has_one_too_many && !self.state.relays(id))
    }

    fn wanted_voters(&self) -> usize {
        if self.state.members.len() >= LARGE_CLUSTER_SIZE { LARGE_CLUSTER_VOTERS } else { SMALL_CLUSTER_VOTERS }
    }

    /// The next learner, if voters are short or none of them relays: a relay if possible, then one from another rack,
    /// and then the host that is up longest.
    fn recruit(&self) -> Option<u64> {
        let is_short = self.voters.len() < self.wanted_voters();
        let lacks_relay = !self.voters.iter().any(|&id| self.state.relays(id));
        if !self.learners.is_empty() || !(is_short || lacks_relay) {
            return None;
        }
        let voters_in = |zone: &str| {
            let voters = self.voters.iter().filter_map(|&id| self.state.holder_of(id));
            voters.filter(|voter| voter.zone == zone).count()
        };
        let candidates =
            self.state.members.values().filter(|member| self.is_fit(member) && !self.voters.contains(&member.raft_id));
        let best = candidates.min_by_key(|member| (!member.relay, voters_in(&member.zone), member.started_ms));
        best.filter(|member| is_short || member.relay).map(|member| member.raft_id)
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

    #[test]
    fn a_receive_only_host_leads_only_until_a_relay_can() {
        let mut state = state_of(4);
        for number in 1..=4 {
            state.apply(Command::Admit(Member { relay: false, ..member(number) }));
        }
        assert_eq!(group(&state, &[1, 2, 3], &[]).next_change(), None);

        state.apply(Command::Admit(member(4)));
        assert_eq!(group(&state, &[1], &[]).next_change(), Some(Change::AddLearner(4)));
        assert_eq!(group(&state, &[1, 2, 3], &[]).next_change(), Some(Change::AddLearner(4)));
        assert_eq!(group(&state, &[1, 2, 3, 4], &[]).next_change(), Some(Change::Yield(4)));
        assert_eq!(Group { leader: 4, ..group(&state, &[1, 2, 3, 4], &[]) }.next_change(), Some(Change::Remove(1)));
        assert_eq!(Group { leader: 4, ..group(&state, &[2, 3, 4], &[]) }.next_change(), None);
    }
}
