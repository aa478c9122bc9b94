//! When a host audits which versions' keepers, and what a leader does for a version that has none left.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{
    Contact,
    catalog_message::{AuditReply, Body, Has, Nominees, WhoHas},
};

use crate::{
    api::Durability,
    extent::Extent,
    keeping::Keeping,
    ledger::Ledger,
    outbox::Outbox,
    roster::Roster,
    tuning::{
        AUDIT_PERIOD, FIND_PERIOD, LEADER_AUDIT_PERIOD, LEADER_KEEPER_SILENCE, PENDING_AUDIT_PERIOD, PENDING_HASTE,
    },
    version::{ContentId, Keepers, Life, Version, VersionId},
};

#[derive(Default)]
pub struct Audits {
    pub extent: Extent,
    keeping: Keeping,
    /// The versions that this host keeps and that are not durable yet, and when it first heard of each.
    pending: BTreeMap<VersionId, Duration>,
    pending_due: Duration,
    kept_due: Duration,
    leader_due: Duration,
}

/// Who the host is in its cluster.
pub struct Schedule<'a> {
    pub leader: Contact,
    /// If it leads.
    pub roster: Option<&'a Roster>,
}

impl Audits {
    pub fn deadline(&self) -> Duration {
        if self.pending.is_empty() { self.kept_due } else { self.kept_due.min(self.pending_due) }
    }

    pub fn durability(&self, id: VersionId) -> Option<&Durability> {
        self.keeping.durability(id)
    }

    /// A publisher may be waiting for any of these names.
    pub fn on_changed(&mut self, now: Duration, names: &BTreeSet<String>, ledger: &Ledger, me: &Contact) {
        for version in names.iter().flat_map(|name| ledger.history(name)) {
            if version.life == Life::Pending && version.keepers.includes(me) {
                self.pending.entry(version.id()).or_insert(now);
                self.pending_due = now;
            }
        }
    }

    pub fn on_reply(&mut self, now: Duration, from: Contact, reply: AuditReply) {
        self.keeping.on_reply(now, from, reply);
    }

    pub fn on_nominees(&mut self, now: Duration, nominees: &Nominees) {
        self.keeping.on_nominees(now, nominees);
        self.pending_due = now;
    }

    pub fn tick(
        &mut self,
        now: Duration,
        Schedule { leader, roster }: Schedule,
        ledger: &mut Ledger,
        out: &mut Outbox,
    ) {
        let me = out.me();
        if now >= self.kept_due {
            let kept: Vec<_> = ledger.published().filter(|version| version.keepers.includes(&me)).cloned().collect();
            // A steward that is short of keepers has asked for nominees, which last only so long.
            let has_asked = self.review(now, &kept, leader, ledger, out);
            self.kept_due = now + if has_asked { FIND_PERIOD } else { AUDIT_PERIOD };
            match roster {
                Some(roster) => self.audit_as_leader(now, roster, ledger, out),
                None => self.keeping.retain(now, kept.iter()),
            }
        }
        if now >= self.pending_due {
            self.pending.retain(|&id, _| ledger.version(id).is_some_and(|version| version.life == Life::Pending));
            let pending: Vec<_> = self.pending.keys().filter_map(|&id| ledger.version(id)).cloned().collect();
            self.review(now, &pending, leader, ledger, out);
            let is_in_haste = self.pending.values().any(|&since| now < since + PENDING_HASTE);
            self.pending_due = now + if is_in_haste { PENDING_AUDIT_PERIOD } else { FIND_PERIOD / 2 };
        }
    }

    /// Acts on the last answers about these versions, and asks again. It says whether it had to ask for nominees.
    fn review(
        &mut self,
        now: Duration,
        versions: &[Version],
        leader: Contact,
        ledger: &mut Ledger,
        out: &mut Outbox,
    ) -> bool {
        for version in versions {
            if let Some(reviewed) = self.keeping.review(now, version, &out.me(), &self.extent) {
                ledger.merge(reviewed);
            }
        }
        self.keeping.audit(now, versions.iter(), out);
        self.keeping.ask_for_nominees(leader, out)
    }

    fn audit_as_leader(&mut self, now: Duration, roster: &Roster, ledger: &Ledger, out: &mut Outbox) {
        if now < self.leader_due {
            return;
        }
        self.leader_due = now + LEADER_AUDIT_PERIOD;
        self.keeping.retain(now, ledger.published());
        self.keeping.audit(now, ledger.published(), out);
        for version in ledger.published().filter(|version| version.has_content() && self.is_abandoned(now, version)) {
            let question = WhoHas { content: version.record.content.0, ..WhoHas::default() };
            roster.members(now).for_each(|member| out.send(member, Body::WhoHas(question)));
        }
    }

    fn is_abandoned(&self, now: Duration, version: &Version) -> bool {
        version.keepers.hosts.iter().all(|keeper| self.keeping.is_silent(now, keeper, LEADER_KEEPER_SILENCE))
    }

    /// A holder of a version that has no keeper left becomes its keeper, and so its steward.
    pub fn on_has(&self, now: Duration, answer: &Has, ledger: &mut Ledger) {
        let Some(holder) = answer.holder.filter(|holder| holder.id != 0) else { return };
        let versions = ledger.versions_of(ContentId(answer.content));
        let abandoned = |version: &&Version| version.is_published() && self.is_abandoned(now, version);
        for version in Vec::from_iter(versions.filter(abandoned).cloned()) {
            let keepers = Keepers { epoch: version.keepers.epoch.saturating_add(1), hosts: vec![holder] };
            ledger.merge(Version { keepers, ..version });
        }
    }
}
