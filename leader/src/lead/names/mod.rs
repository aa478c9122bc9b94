//! Keeping names unique across clusters. Of two living hosts with one name, the one that has run longer keeps it.
//!
//! A newcomer is admitted first. If the `registry` then finds its name in another cluster, its *claim* is shown to that
//! cluster's leader. Leaders of release 0.1 register no names, so they are shown every newcomer's.
//!
//! Each host counts its own uptime, so no two clocks are compared. A claim ages on its way, so two leaders could judge a
//! close case differently and dismiss both hosts. Therefore only one judges: that of the host with the lower identifier.

mod registry;

use std::{collections::BTreeMap, time::Duration};

use registry::{Registrar, Registrations};

use super::{
    context::{Context, Outbox},
    directory::Directory,
    periodic::Periodic,
};
use crate::{
    model::{Command, Contest, Dismissal, HostId, Member, NameClaim, Outgoing, Peer, Registration},
    tuning::{EVICT_AFTER, MAX_NAME_DISPUTES, NAME_CLAIM_COST, NAME_CLAIM_PERIOD},
};

pub struct Names {
    registrar: Registrar,
    registrations: Registrations,
    /// Each waits for its member's next heartbeat, since a dead host must not cost a living one the name.
    contests: Vec<Contest>,
    /// The hosts whose first heartbeat as a member makes a claim, and when each last asked to join.
    newcomers: BTreeMap<HostId, Duration>,
    /// Claims that the leaders of release 0.1 have yet to hear.
    unsent: Vec<DatedClaim>,
    /// The newest first.
    disputes: Vec<Dispute>,
    send_timer: Periodic,
}

struct DatedClaim {
    claim: NameClaim,
    heard: Duration,
}

impl DatedClaim {
    fn as_of(&self, cx: &Context) -> NameClaim {
        self.claim.aged_by(cx.since(self.heard))
    }
}

/// A host elsewhere claims a member's name. The member's next heartbeat shows that it is alive, and settles it.
struct Dispute {
    holder: HostId,
    rival: DatedClaim,
    rivals_leader: Peer,
}

enum Ruling {
    HolderKeepsIt,
    RivalKeepsIt,
    /// The rival's leader is the judge, and is shown the holder's claim.
    Referred,
    /// A host of release 0.1 is involved, under whose rule only a newcomer that started later is dismissed.
    Dropped,
}

impl Names {
    /// A founder is admitted by nobody, so a leader claims its own name.
    pub fn new(cx: &Context) -> Self {
        let newcomers = BTreeMap::from([(cx.me.id, cx.now)]);
        Self {
            registrar: Registrar::default(),
            registrations: Registrations::default(),
            contests: Vec::new(),
            newcomers,
            unsent: Vec::new(),
            disputes: Vec::new(),
            send_timer: Periodic::default(),
        }
    }

    pub fn on_newcomer(&mut self, now: Duration, host: HostId) {
        self.newcomers.insert(host, now);
    }

    pub fn on_registered(&mut self, now: Duration, from: Peer, names: &[Registration], out: &mut Outbox) {
        self.registrar.on_registered(now, from, names, out);
    }

    pub fn on_contested(&mut self, contests: Vec<Contest>) {
        self.contests.splice(..0, contests);
        self.contests.truncate(MAX_NAME_DISPUTES);
    }

    pub fn on_claimed(&mut self, cx: &Context, from: Peer, claims: &[NameClaim]) {
        for holder in cx.state.members.values() {
            let name_hash = holder.name_hash();
            for &claim in claims.iter().filter(|claim| claim.name_hash == name_hash && claim.host != holder.id()) {
                self.disputes.retain(|old| old.holder != holder.id() || old.rival.claim.host != claim.host);
                self.disputes.truncate(MAX_NAME_DISPUTES);
                let rival = DatedClaim { claim, heard: cx.now };
                self.disputes.insert(0, Dispute { holder: holder.id(), rival, rivals_leader: from });
            }
        }
    }

    pub fn on_heartbeat(&mut self, cx: &Context, host: HostId, uptime: Option<Duration>, out: &mut Outbox) {
        let Some(member) = cx.state.members.get(&host) else { return };
        if self.newcomers.remove(&host).is_some() {
            self.unsent.push(DatedClaim { claim: member.name_claim(uptime), heard: cx.now });
        }
        for contest in self.contests.extract_if(.., |contest| contest.name.host == host) {
            out.send(contest.rivals_leader, Outgoing::NamesClaimed(vec![member.name_claim(uptime)]));
        }
        for dispute in self.disputes.extract_if(.., |dispute| dispute.holder == host) {
            let held = member.name_claim(uptime);
            let rival = dispute.rival.as_of(cx);
            match rule(held, rival) {
                Ruling::HolderKeepsIt => out.send(dispute.rivals_leader, Outgoing::NamesTaken(vec![rival])),
                Ruling::RivalKeepsIt => dismiss(cx, member, out),
                Ruling::Referred => out.send(dispute.rivals_leader, Outgoing::NamesClaimed(vec![held])),
                Ruling::Dropped => {}
            }
        }
    }

    pub fn tick(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) {
        self.newcomers.retain(|_, asked| cx.since(*asked) < EVICT_AFTER);
        self.disputes.retain(|dispute| cx.since(dispute.rival.heard) < EVICT_AFTER);
        self.contests.retain(|contest| cx.state.is_member(contest.name.host));
        self.registrations.tick(cx, directory, out);
        let period = NAME_CLAIM_PERIOD + NAME_CLAIM_COST * directory.len() as u32;
        if !directory.is_complete(cx) || !self.send_timer.fire(cx.now, period) {
            return;
        }
        // One that has gone meanwhile must not cost its successor the name.
        self.unsent.retain(|unsent| cx.state.is_member(unsent.claim.host));
        if !self.unsent.is_empty() {
            let claims = self.unsent.drain(..).map(|unsent| unsent.as_of(cx)).collect();
            let unassisting = directory.iter().filter(|summary| !summary.assists);
            out.broadcast(unassisting.map(|summary| summary.leader), Outgoing::NamesClaimed(claims));
        }
    }
}

fn rule(held: NameClaim, rival: NameClaim) -> Ruling {
    match held.uptime.zip(rival.uptime) {
        Some(_) if rival.host < held.host => Ruling::Referred,
        Some((holders, rivals)) if holders >= rivals => Ruling::HolderKeepsIt,
        Some(_) => Ruling::RivalKeepsIt,
        None if held.started_ms < rival.started_ms => Ruling::HolderKeepsIt,
        None => Ruling::Dropped,
    }
}

/// Dismisses the members that have lost these claims.
pub fn on_taken(cx: &Context, claims: &[NameClaim], out: &mut Outbox) {
    for member in cx.state.members.values() {
        if claims.iter().any(|claim| claim.host == member.id() && claim.name_hash == member.name_hash()) {
            dismiss(cx, member, out);
        }
    }
}

fn dismiss(cx: &Context, member: &Member, out: &mut Outbox) {
    out.send(member.peer, cx.dismissal(Dismissal::NameTaken(member.name.clone())));
    out.propose(Command::Evict(member.id()));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Summary};

    const MINUTE: Duration = Duration::from_secs(60);

    /// A claim to host 2's name.
    fn claim(number: u64, started_ms: u64, uptime: Option<Duration>) -> NameClaim {
        Member { name: member(2).name, started_ms, ..member(number) }.name_claim(uptime)
    }

    /// What follows when another leader shows this claim, and host 2, which has run for a minute, proves to be alive.
    fn contest(rival: NameClaim) -> Outbox {
        let world = World::of(2);
        let mut names = Names::new(&world.cx());
        let mut out = Outbox::default();
        names.on_claimed(&world.cx(), peer(20), &[rival]);
        names.on_heartbeat(&world.cx(), host(1), Some(MINUTE), &mut out);
        assert!(out.effects.is_empty());
        names.on_heartbeat(&world.cx(), host(2), Some(MINUTE), &mut out);
        out
    }

    #[test]
    fn the_host_that_has_run_longer_keeps_its_name_whatever_the_clocks_say() {
        let younger_with_a_slow_clock = claim(30, 0, Some(MINUTE / 2));
        let refusal = Outgoing::NamesTaken(vec![younger_with_a_slow_clock]);
        assert_eq!(sent(contest(younger_with_a_slow_clock)), [(20, refusal)]);
        let older_with_a_fast_clock = claim(30, u64::MAX, Some(2 * MINUTE));
        assert_eq!(contest(older_with_a_fast_clock).commands, [Command::Evict(host(2))]);
    }

    #[test]
    fn only_the_leader_of_the_lower_identifier_judges() {
        let referral = Outgoing::NamesClaimed(vec![member(2).name_claim(Some(MINUTE))]);
        assert_eq!(sent(contest(claim(1, 0, Some(MINUTE)))), [(20, referral)]);
    }

    #[test]
    fn a_claim_of_the_first_release_is_judged_by_its_rule() {
        assert_eq!(recipients(contest(claim(30, 30, None))), [20]);
        assert_eq!(sent(contest(claim(30, 0, None))), []);
    }

    #[test]
    fn a_contested_name_is_claimed_once_its_holder_proves_to_be_alive() {
        let world = World::of(2);
        let mut names = Names::new(&world.cx());
        let mut out = Outbox::default();
        let name = Registration { name_hash: member(2).name_hash(), host: host(2) };
        names.on_contested(vec![Contest { name, rivals_leader: peer(20) }]);
        names.on_heartbeat(&world.cx(), host(1), Some(MINUTE), &mut out);
        assert!(out.effects.is_empty());
        names.on_heartbeat(&world.cx(), host(2), Some(MINUTE), &mut out);
        assert_eq!(sent(out), [(20, Outgoing::NamesClaimed(vec![member(2).name_claim(Some(MINUTE))]))]);
    }

    #[test]
    fn only_a_leader_of_the_first_release_is_shown_a_newcomers_claim_which_ages_while_it_waits() {
        let mut world = World::of(2);
        let mut names = Names::new(&world.cx());
        let mut out = Outbox::default();
        let mut directory = directory_of(&[3]);
        directory.record(START, &Summary { assists: false, ..summary(2) });
        names.on_newcomer(world.now, host(2));
        names.on_heartbeat(&world.cx(), host(2), Some(MINUTE), &mut out);
        world.now += MINUTE;
        names.tick(&world.cx(), &directory, &mut out);
        let mut claims = sent(out);
        claims.retain(|(_, message)| matches!(message, Outgoing::NamesClaimed(_)));
        assert_eq!(claims, [(20, Outgoing::NamesClaimed(vec![member(2).name_claim(Some(2 * MINUTE))]))]);
    }

    #[test]
    fn a_member_that_loses_its_claim_is_evicted() {
        let mut out = Outbox::default();
        on_taken(&World::of(2).cx(), &[member(2).name_claim(None)], &mut out);
        assert_eq!(out.commands, [Command::Evict(host(2))]);
    }
}
