//! Finding two hosts with one name, at a cost to each leader that does not grow with the group.
//!
//! A name's *registrar* is the leader of the cluster that follows its hash on the ring of identifiers. Each leader
//! registers its members' names there, and again whenever that is another leader. A registrar decides nothing. It only
//! tells one leader of the other, so an entry that is out of date does no harm.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    lead::{
        context::{Context, Outbox},
        directory::Directory,
        periodic::Periodic,
    },
    model::{ClusterId, Contest, HostId, Outgoing, Peer, Registration, Summary, Term},
    tuning::{MAX_NAME_RIVALS, MAX_REGISTERED_NAMES, REGISTRATION_LIFE, REGISTRATION_PERIOD},
};

/// This leader as a registrar.
#[derive(Default)]
pub struct Registrar {
    /// By the name's hash.
    holders: BTreeMap<u64, Vec<Holder>>,
    expiry_timer: Periodic,
}

struct Holder {
    host: HostId,
    leader: Peer,
    registered: Duration,
}

impl Registrar {
    pub fn on_registered(&mut self, now: Duration, leader: Peer, registrations: &[Registration], out: &mut Outbox) {
        if self.expiry_timer.fire(now, REGISTRATION_LIFE / 2) {
            self.holders.retain(|_, holders| holders.iter().any(|holder| now < holder.registered + REGISTRATION_LIFE));
        }
        let mut contests = Vec::new();
        for &name in registrations {
            if self.holders.len() >= MAX_REGISTERED_NAMES && !self.holders.contains_key(&name.name_hash) {
                continue;
            }
            let holders = self.holders.entry(name.name_hash).or_default();
            holders.retain(|holder| holder.host != name.host && now < holder.registered + REGISTRATION_LIFE);
            holders.truncate(MAX_NAME_RIVALS);
            contests.extend(holders.iter().map(|rival| Contest { name, rivals_leader: rival.leader }));
            holders.insert(0, Holder { host: name.host, leader, registered: now });
        }
        if !contests.is_empty() {
            out.send(leader, Outgoing::NamesContested(contests));
        }
    }
}

/// Where this cluster's own names are registered.
#[derive(Default)]
pub struct Registrations {
    /// A registrar's entries last only for its term.
    registrars: BTreeMap<Registration, (ClusterId, Term)>,
    /// The revisions of the members and of the directory that those were worked out from.
    reviewed: Option<(u64, u64)>,
    review_timer: Periodic,
    renewal_timer: Periodic,
}

impl Registrations {
    pub fn tick(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) {
        if !directory.is_complete(cx) || !self.review_timer.fire(cx.now, REGISTRATION_PERIOD) {
            return;
        }
        let revisions = Some((cx.state.revisions.members, directory.revision()));
        let has_changed = std::mem::replace(&mut self.reviewed, revisions) != revisions;
        let is_renewal = self.renewal_timer.fire(cx.now, REGISTRATION_LIFE / 3);
        if !has_changed && !is_renewal {
            return;
        }
        let mut before = std::mem::take(&mut self.registrars);
        if is_renewal {
            before.clear();
        }
        let mut due: BTreeMap<ClusterId, (Peer, Vec<Registration>)> = BTreeMap::new();
        for member in cx.state.members.values() {
            let name = Registration { name_hash: member.name_hash(), host: member.id() };
            let registrar = registrar_of(name.name_hash, directory);
            let office = (registrar.cluster, registrar.version.term);
            self.registrars.insert(name, office);
            if before.get(&name) != Some(&office) {
                due.entry(registrar.cluster).or_insert((registrar.leader, Vec::new())).1.push(name);
            }
        }
        for (registrar, names) in due.into_values() {
            out.send(registrar, Outgoing::NamesRegistered(names));
        }
    }
}

fn registrar_of(name_hash: u64, directory: &Directory) -> &Summary {
    let along_the_ring = |summary: &Summary| summary.cluster.to_wire().wrapping_sub(name_hash);
    let own = directory.own();
    let next_other = directory.ring_from(name_hash).find(|summary| summary.assists);
    next_other.filter(|other| along_the_ring(other) < along_the_ring(own)).unwrap_or(own)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Version};

    #[test]
    fn a_registrar_tells_of_another_host_with_the_name_but_not_of_one_that_has_moved() {
        let mut registrar = Registrar::default();
        let mut register = |leader, number| {
            let mut out = Outbox::default();
            registrar.on_registered(
                START,
                peer(leader),
                &[Registration { name_hash: 7, host: host(number) }],
                &mut out,
            );
            sent(out)
        };
        assert_eq!(register(20, 1), []);
        assert_eq!(register(30, 1), []);
        let contest = Contest { name: Registration { name_hash: 7, host: host(2) }, rivals_leader: peer(30) };
        assert_eq!(register(40, 2), [(40, Outgoing::NamesContested(vec![contest]))]);
    }

    #[test]
    fn a_name_is_registered_with_one_leader_and_again_only_when_that_changes() {
        let mut world = World::of(1);
        let successor = member(1).name_hash() + 1;
        let registrar = Summary { cluster: cluster(successor), ..summary(2) };
        let mut directory = directory_of(&[3, 4]);
        directory.record(START, &registrar);
        directory.mark_complete();
        let mut registrations = Registrations::default();
        let mut review = |directory: &Directory| {
            let mut out = Outbox::default();
            world.now += REGISTRATION_PERIOD;
            registrations.tick(&world.cx(), directory, &mut out);
            recipients(out)
        };
        assert_eq!(review(&directory), [20]);
        assert_eq!(review(&directory), [0; 0]);
        let version = Version { term: Term(TERM.0 + 1), ..registrar.version };
        directory.record(START, &Summary { version, leader: peer(21), ..registrar });
        assert_eq!(review(&directory), [21]);
    }
}
