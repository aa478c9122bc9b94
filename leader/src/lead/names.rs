//! Keeping names unique across clusters. A newcomer is admitted first; its name is then shown to every other leader,
//! and it is dismissed if an older host that is still alive holds it.

use super::{
    context::{Context, Outbox},
    directory::Directory,
    periodic::Periodic,
};
use crate::{
    model::{Command, Dismissal, HostId, Member, NameClaim, Outgoing, Peer},
    tuning::{MAX_NAME_DISPUTES, NAME_CLAIM_COST, NAME_CLAIM_PERIOD},
};

#[derive(Default)]
pub struct Names {
    /// Claims that the other leaders have yet to hear.
    unsent: Vec<NameClaim>,
    /// The newest first.
    disputes: Vec<Dispute>,
    /// A founder is admitted by nobody, so it claims its own name.
    has_claimed_own: bool,
    send_timer: Periodic,
}

/// A host elsewhere claims a member's name. The member's next heartbeat shows that it is alive, and settles it.
struct Dispute {
    holder: HostId,
    claim: NameClaim,
    claimants_leader: Peer,
}

impl Names {
    pub fn claim(&mut self, claim: NameClaim) {
        self.unsent.push(claim);
    }

    pub fn on_claimed(&mut self, cx: &Context, from: Peer, claims: &[NameClaim]) {
        for held in cx.state.members.values().map(Member::name_claim) {
            let rivals = claims.iter().filter(|claim| claim.name_hash == held.name_hash && claim.host != held.host);
            for &claim in rivals.filter(|claim| held.started_ms < claim.started_ms) {
                self.disputes.truncate(MAX_NAME_DISPUTES);
                self.disputes.insert(0, Dispute { holder: held.host, claim, claimants_leader: from });
            }
        }
    }

    pub fn on_alive(&mut self, host: HostId, out: &mut Outbox) {
        for dispute in self.disputes.extract_if(.., |dispute| dispute.holder == host) {
            out.send(dispute.claimants_leader, Outgoing::NamesTaken(vec![dispute.claim]));
        }
    }

    pub fn tick(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) {
        let period = NAME_CLAIM_PERIOD + NAME_CLAIM_COST * directory.len() as u32;
        if !directory.is_complete(cx) || !self.send_timer.fire(cx.now, period) {
            return;
        }
        if !self.has_claimed_own {
            self.has_claimed_own = true;
            self.unsent.extend(cx.state.members.get(&cx.me.id).map(Member::name_claim));
        }
        if !self.unsent.is_empty() {
            out.broadcast(directory.leaders(), Outgoing::NamesClaimed(std::mem::take(&mut self.unsent)));
        }
    }
}

/// Dismisses the members that have lost these claims.
pub fn on_taken(cx: &Context, claims: &[NameClaim], out: &mut Outbox) {
    for member in cx.state.members.values() {
        let held = member.name_claim();
        if claims.iter().any(|claim| claim.name_hash == held.name_hash && claim.host == held.host) {
            out.send(member.peer, cx.dismissal(Dismissal::NameTaken(member.name.clone())));
            out.propose(Command::Evict(member.id()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn a_younger_claim_is_contested_once_the_holder_shows_that_it_is_alive() {
        let world = World::of(2);
        let mut names = Names::default();
        let mut out = Outbox::default();
        let younger = Member { name: member(2).name, ..member(30) }.name_claim();
        let older = NameClaim { started_ms: 0, ..younger };
        names.on_claimed(&world.cx(), peer(20), &[younger, older]);
        names.on_alive(host(1), &mut out);
        assert!(out.effects.is_empty());
        names.on_alive(host(2), &mut out);
        assert_eq!(sent(out), [(20, Outgoing::NamesTaken(vec![younger]))]);
    }

    #[test]
    fn a_member_that_loses_its_claim_is_evicted() {
        let mut out = Outbox::default();
        on_taken(&World::of(2).cx(), &[member(2).name_claim()], &mut out);
        assert_eq!(out.commands, [Command::Evict(host(2))]);
    }
}
