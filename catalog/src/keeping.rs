//! Seeing that enough hosts hold each published version.
//!
//! A version's keepers audit each other. The first in the list that holds the content is its *steward*: it replaces
//! keepers that are silent or have no room, and declares the version durable. Both are changes to the ledger, and a
//! host that finds itself listed there fetches the content. Leaders audit too, rarely, for when every keeper is gone.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{
    Contact,
    catalog_message::{AskNominees, Audit, AuditReply, Body, Nominees},
    id::{ClusterId, HostId},
};

use crate::{
    api::Durability,
    extent::Extent,
    outbox::Outbox,
    placement::{self, Candidate, spans_clusters},
    tuning::{COPIES, KEEPER_SILENCE, MAX_KEEPERS, NOMINEES_LIFE, PENDING_KEEPER_SILENCE, REFUSAL_LIFE},
    version::{Keepers, Life, Version, VersionId},
};

#[derive(Default)]
pub struct Keeping {
    audited: BTreeMap<HostId, Audited>,
    /// For each version, the hosts that had no room for it, and why.
    refusals: BTreeMap<(VersionId, HostId), Refusal>,
    nominees: Option<NomineeList>,
    lacks_nominees: bool,
    /// How each version stands that this host is the steward of.
    durability: BTreeMap<VersionId, Durability>,
}

/// What a keeper last answered.
struct Audited {
    /// Since when it has been asked with no answer.
    unanswered: Option<Duration>,
    cluster: Option<ClusterId>,
    held: BTreeSet<VersionId>,
}

struct Refusal {
    reason: String,
    until: Duration,
}

struct NomineeList {
    hosts: Vec<Candidate>,
    until: Duration,
}

impl Keeping {
    /// Asks the keepers of these versions how they stand. Each gets one message.
    pub fn audit<'a>(&mut self, now: Duration, versions: impl Iterator<Item = &'a Version>, out: &mut Outbox) {
        let mut questions: BTreeMap<HostId, (Contact, Audit)> = BTreeMap::new();
        for version in versions {
            for &keeper in &version.keepers.hosts {
                let Some(id) = HostId::from_wire(keeper.id) else { continue };
                questions.entry(id).or_insert((keeper, Audit::default())).1.versions.push(version.id().0);
            }
        }
        for (id, (keeper, audit)) in questions {
            let audited =
                self.audited.entry(id).or_insert(Audited { unanswered: None, cluster: None, held: BTreeSet::new() });
            audited.unanswered.get_or_insert(now);
            out.send(keeper, Body::Audit(audit));
        }
    }

    pub fn on_reply(&mut self, now: Duration, from: Contact, reply: AuditReply) {
        let Some(id) = HostId::from_wire(from.id) else { return };
        let Some(audited) = self.audited.get_mut(&id) else { return };
        audited.unanswered = None;
        audited.cluster = ClusterId::from_wire(reply.cluster);
        audited.held.extend(reply.held.into_iter().map(VersionId));
        for version in reply.lacking.into_iter().map(VersionId) {
            audited.held.remove(&version);
        }
        for refusal in reply.refusals {
            let version = VersionId(refusal.version);
            audited.held.remove(&version);
            self.refusals.insert((version, id), Refusal { reason: refusal.reason, until: now + REFUSAL_LIFE });
        }
    }

    /// Asks the leader, if a review has had to do without. It says whether it did.
    pub fn ask_for_nominees(&mut self, leader: Contact, out: &mut Outbox) -> bool {
        if self.lacks_nominees {
            out.send(leader, Body::AskNominees(AskNominees {}));
        }
        std::mem::take(&mut self.lacks_nominees)
    }

    pub fn on_nominees(&mut self, now: Duration, message: &Nominees) {
        let hosts = message.nominees.iter().filter_map(Candidate::from_wire).collect();
        self.nominees = Some(NomineeList { hosts, until: now + NOMINEES_LIFE });
    }

    /// Forgets all that is not about these versions.
    pub fn retain<'a>(&mut self, now: Duration, versions: impl Iterator<Item = &'a Version>) {
        let mut ids = BTreeSet::new();
        let mut hosts = BTreeSet::new();
        for version in versions {
            ids.insert(version.id());
            hosts.extend(version.keepers.hosts.iter().filter_map(|keeper| HostId::from_wire(keeper.id)));
        }
        self.audited.retain(|host, _| hosts.contains(host));
        self.audited.values_mut().for_each(|audited| audited.held.retain(|id| ids.contains(id)));
        self.refusals.retain(|_, refusal| now < refusal.until);
        self.durability.retain(|id, _| ids.contains(id));
    }

    pub fn durability(&self, id: VersionId) -> Option<&Durability> {
        self.durability.get(&id)
    }

    fn audited(&self, host: &Contact) -> Option<&Audited> {
        self.audited.get(&HostId::from_wire(host.id)?)
    }

    pub fn is_silent(&self, now: Duration, host: &Contact, patience: Duration) -> bool {
        self.audited(host).and_then(|audited| audited.unanswered).is_some_and(|since| now >= since + patience)
    }

    fn holds(&self, host: &Contact, version: &Version) -> bool {
        self.audited(host).is_some_and(|audited| audited.held.contains(&version.id()))
    }

    fn refusal(&self, host: &Contact, version: &Version) -> Option<&str> {
        let refusal = self.refusals.get(&(version.id(), HostId::from_wire(host.id)?))?;
        Some(&refusal.reason)
    }

    /// If this host is the version's steward, gives the version as it should be, if that differs.
    pub fn review(&mut self, now: Duration, version: &Version, me: &Contact, extent: &Extent) -> Option<Version> {
        let patience = if version.life == Life::Pending { PENDING_KEEPER_SILENCE } else { KEEPER_SILENCE };
        let is_able = |host: &&Contact| !self.is_silent(now, host, patience) && self.refusal(host, version).is_none();
        let candidate = |&contact: &Contact| Candidate {
            contact,
            cluster: self.audited(&contact).and_then(|audited| audited.cluster),
            lasting: true,
        };
        let able: Vec<_> = version.keepers.hosts.iter().filter(is_able).map(candidate).collect();
        let holders: Vec<_> = able.iter().filter(|keeper| self.holds(&keeper.contact, version)).copied().collect();
        if holders.first()?.contact.id != me.id {
            return None;
        }
        if holders.len() >= COPIES && spans_clusters(&holders) {
            self.durability.insert(version.id(), Durability { copies: holders.len(), needed: COPIES, obstacle: None });
            return changed(version, Life::Durable, &holders);
        }
        let Some(nominees) = self.nominees.as_ref().filter(|list| now < list.until) else {
            self.lacks_nominees = true;
            return None;
        };

        // A nominee that is listed under an old address is not silent, only elsewhere.
        let has_moved = |host: &Contact| !version.keepers.hosts.contains(host);
        let is_willing = |nominee: &&Candidate| {
            let host = &nominee.contact;
            self.refusal(host, version).is_none() && (has_moved(host) || !self.is_silent(now, host, patience))
        };
        let willing: Vec<_> = nominees.hosts.iter().filter(is_willing).copied().collect();
        let keepers = placement::fill(&version.record.name, able, &willing);
        let refusals: Vec<_> =
            nominees.hosts.iter().filter_map(|nominee| self.refusal(&nominee.contact, version)).collect();

        // A silent nominee counts until its leader drops it, which may bring others in its place.
        let known_hosts = nominees.hosts.len().max(keepers.len() + refusals.len());
        let needed = if extent.may_have_many_hosts(now) { COPIES } else { COPIES.min(known_hosts) };
        let needs_two_clusters =
            extent.may_have_many_clusters(now) || spans_clusters(holders.iter().chain(&nominees.hosts));
        let is_durable = holders.len() >= needed && (spans_clusters(&holders) || !needs_two_clusters);
        let is_stuck = !is_durable && keepers.len() == holders.len() && !refusals.is_empty();
        let obstacle = is_stuck.then(|| refusals.join("; "));
        self.durability.insert(version.id(), Durability { copies: holders.len(), needed, obstacle });

        let life = if is_durable { Life::Durable } else { version.life };
        let reviewed = changed(version, life, &keepers)?;
        // Each new keeper has its own time to answer.
        for host in reviewed.keepers.hosts.iter().filter(|host| has_moved(host)) {
            HostId::from_wire(host.id).and_then(|id| self.audited.remove(&id));
        }
        Some(reviewed)
    }
}

/// The version with this life and these keepers, if it has not both already.
fn changed(version: &Version, life: Life, keepers: &[Candidate]) -> Option<Version> {
    let mut hosts: Vec<_> = keepers.iter().map(|keeper| keeper.contact).collect();
    // A keeper that nobody can replace stays listed, as it may come back.
    for old in &version.keepers.hosts {
        if hosts.len() < COPIES && hosts.iter().all(|host| host.id != old.id) {
            hosts.push(*old);
        }
    }
    assert!(hosts.len() <= MAX_KEEPERS, "other hosts refuse a longer list");
    let has_new_keepers = hosts.iter().any(|host| !version.keepers.hosts.contains(host));
    let keepers = match has_new_keepers {
        true => Keepers { epoch: version.keepers.epoch.saturating_add(1), hosts },
        false => version.keepers.clone(),
    };
    (has_new_keepers || life != version.life).then(|| Version { life, keepers, ..version.clone() })
}
