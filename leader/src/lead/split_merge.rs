//! Keeping the cluster at a good size: it splits when too large, and merges into a near one when small.

use std::time::Duration;

use rand::{Rng, seq::IteratorRandom};
use treecast_underlay::infer::coordinates::distance;

use super::{
    context::{Context, Outbox},
    directory::Directory,
    periodic::Periodic,
    roster::Roster,
};
use crate::{
    locality::is_misplaced,
    model::{Command, Dismissal, Member, MergeTerms, Outgoing, Peer, Place, Summary},
    topology::embed_members,
    tuning::{MOVE_TAKES, SMALL_CLUSTER_VOTERS, SPLIT_MERGE_PERIOD},
};

#[derive(Default)]
pub struct SplitMerge {
    /// The leader last asked for a merger.
    asked: Option<Peer>,
    /// Until then the members of the last split or merger are on their way, so the cluster's size says little.
    moving_until: Duration,
    round_timer: Periodic,
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Verdict {
    CarryOn,
    /// The cluster ends, and every member is told this.
    Dissolve(Dismissal),
}

impl SplitMerge {
    pub fn on_merge_request(&mut self, cx: &Context, from: Peer, theirs: MergeTerms, out: &mut Outbox) {
        let own = own_terms(cx);
        // Of two clusters that ask each other, only one may consent.
        let is_smaller = (theirs.size, theirs.cluster) < (own.size, own.cluster);
        if is_smaller && may_merge(cx, theirs.size) {
            self.moving_until = cx.now + MOVE_TAKES;
            out.send(from, Outgoing::MergeConsent(own));
        }
    }

    pub fn on_merge_consent(&self, cx: &Context, from: Peer) -> Verdict {
        if cx.now < self.moving_until || self.asked != Some(from) {
            return Verdict::CarryOn;
        }
        tracing::info!("merging into a neighbouring cluster");
        Verdict::Dissolve(Dismissal::Merge(from))
    }

    pub fn tick(
        &mut self,
        cx: &Context,
        directory: &Directory,
        roster: &Roster,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) -> Verdict {
        let could_lead = |member: &Member| !member.leaving && member.peer.is_dialable();
        if !cx.state.members.values().any(could_lead) {
            return Verdict::Dissolve(Dismissal::NotAMember);
        }
        if cx.now < self.moving_until || !self.round_timer.fire(cx.now, SPLIT_MERGE_PERIOD) {
            return Verdict::CarryOn;
        }
        if cx.state.members.len() > cx.policy.max_cluster_size {
            self.moving_until = cx.now + MOVE_TAKES;
            split(cx, out);
        } else {
            if directory.is_complete(cx) {
                dismiss_misplaced(cx, directory, roster, out);
            }
            self.ask_to_merge(cx, directory, rng, out);
        }
        Verdict::CarryOn
    }

    fn ask_to_merge(&mut self, cx: &Context, directory: &Directory, rng: &mut impl Rng, out: &mut Outbox) {
        let might_consent = |other: &&Summary| {
            // Summaries round sizes up to a power of two.
            let most_members = other.size as usize;
            let least_members = most_members / 2 + 1;
            most_members >= cx.state.members.len() && may_merge(cx, least_members)
        };
        let leaders: Vec<_> = directory.co_located(cx).filter(might_consent).map(|other| other.leader).collect();
        self.asked = leaders.into_iter().choose(rng);
        if let Some(leader) = self.asked {
            out.send(leader, Outgoing::MergeRequest(own_terms(cx)));
        }
    }
}

fn own_terms(cx: &Context) -> MergeTerms {
    MergeTerms { cluster: cx.cluster, size: cx.state.members.len() }
}

/// The result must be well short of splitting again, unless one side is too small to survive a failure.
fn may_merge(cx: &Context, other_size: usize) -> bool {
    let own_size = cx.state.members.len();
    let cap = cx.policy.max_cluster_size;
    let is_fragile = own_size.min(other_size) < SMALL_CLUSTER_VOTERS;
    own_size + other_size <= if is_fragile { cap } else { cap * 3 / 4 }
}

/// Sends misplaced members back on their walks. Voters go one at a time, so that the Raft group keeps its majority.
fn dismiss_misplaced(cx: &Context, directory: &Directory, roster: &Roster, out: &mut Outbox) {
    let must_go = |member: &&Member| {
        // A host of release 0.1 knows no backbones, and would come back.
        let is_current = roster.carries_chunks(member.id()) == Some(true);
        let on_backbone = directory.own().place.on_backbone && is_current;
        let zones = (cx.state.place.zone.as_str(), member.zone.as_str());
        let both_ways = [(cx.me.id, member.id()), (member.id(), cx.me.id)];
        let mut traces = both_ways.iter().filter_map(|ends| cx.state.host_routes.get(ends)?.measured.trace());
        member.peer.is_dialable() && traces.any(|trace| is_misplaced(zones, on_backbone, trace, directory.len()))
    };
    let misplaced = cx.state.members.values().filter(must_go);
    let (voters, others): (Vec<_>, Vec<_>) = misplaced.partition(|member| cx.is_voter(member));
    for member in others {
        out.send(member.peer, cx.dismissal(Dismissal::NotAMember));
        out.propose(Command::Evict(member.id()));
    }
    // A voter hears of it at its next heartbeat, by when it has helped to take its own vote out.
    let has_last_gone = cx.supernodes().len() == cx.voters.len();
    if let Some(voter) = voters.first().filter(|_| has_last_gone) {
        out.propose(Command::Evict(voter.id()));
    }
}

/// Sends away the half around the member that is farthest from this one. The supernodes stay.
fn split(cx: &Context, out: &mut Outbox) {
    let members: Vec<&Member> = cx.state.members.values().collect();
    let points = embed_members(cx.state);
    let Some(leader) = members.iter().position(|member| member.id() == cx.me.id) else { return };
    let apart = |a: usize, b: usize| (members[a].zone != members[b].zone, distance(&points[a], &points[b]) as u32);
    let mut movers: Vec<_> = (0..members.len()).filter(|&i| !cx.is_voter(members[i])).collect();
    let founders = movers.iter().copied().filter(|&i| members[i].peer.is_dialable() && !members[i].leaving);
    let Some(founder) = founders.max_by_key(|&i| apart(leader, i)) else { return };
    movers.sort_by_key(|&i| (i != founder, apart(founder, i), &members[i].zone));
    movers.truncate(members.len() / 2);

    tracing::info!(hosts = movers.len(), "splitting the cluster");
    let place = Box::new(Place { zone: members[founder].zone.clone(), ..cx.state.place.clone() });
    let dismissal = cx.dismissal(Dismissal::Split { founder: members[founder].peer, place });
    for mover in movers.into_iter().map(|i| members[i]) {
        out.send(mover.peer, dismissal.clone());
        out.propose(Command::Evict(mover.id()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{Measurement, RouteUpdate, Traced},
    };

    #[test]
    fn a_cluster_over_its_cap_sends_the_other_rack_away() {
        let mut world = World::of(4);
        world.policy.max_cluster_size = 3;
        for number in [2, 4] {
            world.state.apply(Command::Admit(Member { zone: "eu/ams/2".into(), ..member(number) }));
        }
        let mut out = Outbox::default();
        assert_eq!(
            SplitMerge::default().tick(
                &world.cx(),
                &directory_of(&[]),
                &Roster::new(&world.cx()),
                &mut rng(),
                &mut out
            ),
            Verdict::CarryOn
        );
        assert_eq!(out.commands, [Command::Evict(host(4)), Command::Evict(host(2))]);
    }

    #[test]
    fn a_small_cluster_merges_into_the_near_one_that_it_asked_and_no_other() {
        let mut world = World::of(1);
        let news = Measurement::Trace(Traced { trace: trace(&[5]), at_ms: 1 });
        world.state.apply(Command::Measure(RouteUpdate::Cluster {
            from: host(1),
            to: host(20),
            cluster: cluster(2),
            news,
        }));
        let mut small = SplitMerge::default();
        let mut out = Outbox::default();
        assert_eq!(
            small.tick(&world.cx(), &directory_of(&[2, 3]), &Roster::new(&world.cx()), &mut rng(), &mut out),
            Verdict::CarryOn
        );
        assert_eq!(recipients(out), [20]);
        assert_eq!(small.on_merge_consent(&world.cx(), peer(30)), Verdict::CarryOn);
        assert_eq!(small.on_merge_consent(&world.cx(), peer(20)), Verdict::Dissolve(Dismissal::Merge(peer(20))));
    }
}
