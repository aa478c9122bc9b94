//! The content that this host holds and serves, and what it may delete.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{
    Contact,
    catalog_message::{Body, Served},
};

use crate::{
    api::{Output, Stream},
    ledger::Ledger,
    outbox::Outbox,
    tuning::{LEASE, ORPHAN_LIFE, REFUSAL_LIFE},
    version::{ContentId, Version},
};

#[derive(Default)]
pub struct Holdings {
    whole: BTreeSet<ContentId>,
    /// Its sound chunks are kept, so that only the others are fetched again.
    damaged: BTreeSet<ContentId>,
    /// Content that no version names, and when it is deleted if that stays so.
    orphans: BTreeMap<ContentId, Duration>,
    refusals: BTreeMap<ContentId, Refusal>,
    leases: BTreeMap<ContentId, Lease>,
}

struct Refusal {
    reason: String,
    until: Duration,
}

/// A stream that is served for as long as leaders ask for it.
#[derive(Default)]
struct Lease {
    until: Duration,
    unanswered: Vec<Contact>,
}

impl Holdings {
    pub fn has(&self, content: ContentId) -> bool {
        self.whole.contains(&content)
    }

    pub fn refusal(&self, content: ContentId) -> Option<&str> {
        self.refusals.get(&content).map(|refusal| refusal.reason.as_str())
    }

    pub fn on_held(&mut self, now: Duration, content: ContentId, ledger: &Ledger) {
        self.whole.insert(content);
        self.damaged.remove(&content);
        self.refusals.remove(&content);
        self.note_if_orphan(now, content, ledger);
    }

    pub fn on_damaged(&mut self, now: Duration, content: ContentId, ledger: &Ledger) {
        self.whole.remove(&content);
        self.damaged.insert(content);
        self.note_if_orphan(now, content, ledger);
    }

    fn note_if_orphan(&mut self, now: Duration, content: ContentId, ledger: &Ledger) {
        if ledger.versions_of(content).next().is_none() {
            self.orphans.insert(content, now + ORPHAN_LIFE);
        }
    }

    pub fn on_refused(&mut self, now: Duration, content: ContentId, reason: String) {
        self.whole.remove(&content);
        self.refusals.insert(content, Refusal { reason, until: now + REFUSAL_LIFE });
    }

    /// The content has lost its last version.
    pub fn release(&mut self, content: ContentId, out: &mut Outbox) {
        let was_whole = self.whole.remove(&content);
        let was_damaged = self.damaged.remove(&content);
        if was_whole || was_damaged {
            out.emit(Output::Delete(content));
        }
    }

    pub fn on_serve(&mut self, now: Duration, from: Contact, content: ContentId, out: &mut Outbox) {
        if !self.has(content) {
            return out.send(from, Body::Serving(Served { content: content.0, ..Served::default() }));
        }
        let lease = self.leases.entry(content).or_default();
        lease.until = now + LEASE;
        if !lease.unanswered.contains(&from) {
            lease.unanswered.push(from);
        }
        out.emit(Output::Serve(content));
    }

    pub fn on_serving(&mut self, content: ContentId, stream: &Stream, out: &mut Outbox) {
        let Some(lease) = self.leases.get_mut(&content) else { return };
        for leader in lease.unanswered.drain(..) {
            out.send(leader, Body::Serving(served(content, Some(stream))));
        }
    }

    pub fn tick(&mut self, now: Duration, ledger: &Ledger, out: &mut Outbox) {
        self.refusals.retain(|_, refusal| now < refusal.until);
        for (content, _) in self.leases.extract_if(.., |_, lease| now >= lease.until) {
            out.emit(Output::StopServing(content));
        }
        self.orphans.retain(|&content, _| ledger.versions_of(content).next().is_none());
        let overdue: Vec<_> = self.orphans.extract_if(.., |_, until| now >= *until).collect();
        overdue.into_iter().for_each(|(content, _)| self.release(content, out));
    }

    pub fn is_serving(&self) -> bool {
        !self.leases.is_empty()
    }

    /// What to delete next, if new content of the name `replacing` does not fit.
    pub fn least_needed(&self, me: &Contact, replacing: &str, ledger: &Ledger) -> Option<ContentId> {
        let rank = |&content: &ContentId| {
            let needs = ledger
                .versions_of(content)
                .map(|version| (need(version, me, replacing, ledger), version.record.position));
            needs.max().filter(|&(need, _)| need < Need::Latest).map(|rank| (rank, content))
        };
        self.whole.iter().chain(&self.damaged).filter_map(rank).min().map(|(_, content)| content)
    }

    /// Takes content off the list, so that the driver can delete it.
    pub fn evict(&mut self, now: Duration, content: ContentId, reason: String) {
        self.damaged.remove(&content);
        self.on_refused(now, content, reason);
    }
}

/// How much a host needs its copy of a version, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    ReplacedCopy,
    ReplacedKept,
    /// Of a `send` whose source has it too.
    SpareCopy,
    /// The new content is about to replace it.
    BeingReplaced,
    Latest,
}

fn need(version: &Version, me: &Contact, replacing: &str, ledger: &Ledger) -> Need {
    let name = &version.record.name;
    let is_latest = ledger.history(name).last().is_some_and(|latest| latest.id() == version.id());
    let is_keeper = version.keepers.includes(me);
    match (is_latest, is_keeper) {
        (false, false) => Need::ReplacedCopy,
        (false, true) => Need::ReplacedKept,
        (true, false) if !version.is_published() => Need::SpareCopy,
        (true, _) if name == replacing => Need::BeingReplaced,
        (true, _) => Need::Latest,
    }
}

/// The message that names a stream of the content, or says that there is none.
pub fn served(content: ContentId, stream: Option<&Stream>) -> Served {
    match stream {
        Some(stream) => Served { content: content.0, session: stream.session.to_wire(), stream: stream.name.clone() },
        None => Served { content: content.0, ..Served::default() },
    }
}
