//! What truly became of each version, which no host knows, and the checks that follow from that.

use std::collections::{BTreeMap, BTreeSet};

use treecast_catalog::{COPIES, ContentId, Ledger, Life, Position, Record, VersionId, successors};
use treecast_proto::id::HostId;

use super::Stored;

#[derive(Default)]
pub struct Journal(BTreeMap<VersionId, Entry>);

struct Entry {
    record: Record,
    /// The versions of the name that its publisher's host had.
    predecessors: BTreeSet<VersionId>,
    /// Every host that has had its content. One that loses its disk has another identity afterwards.
    holders: BTreeSet<HostId>,
    /// The holders at the moment when `publish` returned; `None` if it never did.
    acknowledged_by: Option<BTreeSet<HostId>>,
}

/// A host that runs at the end.
pub struct Survivor<'a> {
    pub id: HostId,
    pub name: &'a str,
    pub cluster: Option<u64>,
    pub may_keep: bool,
    pub subscribes: bool,
    pub ledger: &'a Ledger,
    pub stored: &'a Stored,
}

impl Survivor<'_> {
    fn holds(&self, record: &Record) -> bool {
        self.stored.contents.contains(&record.content)
    }
}

/// A version's content has the same number as the version.
pub fn content_of(id: VersionId) -> ContentId {
    ContentId(id.0)
}

impl Journal {
    pub fn published(&self) -> usize {
        self.0.len()
    }

    pub fn acknowledged(&self) -> usize {
        self.0.values().filter(|entry| entry.acknowledged_by.is_some()).count()
    }

    pub fn on_published(&mut self, record: Record, predecessors: BTreeSet<VersionId>) {
        let entry = Entry { record, predecessors, holders: BTreeSet::new(), acknowledged_by: None };
        self.0.insert(entry.record.position.id, entry);
    }

    pub fn on_held(&mut self, content: ContentId, host: HostId) {
        if let Some(entry) = self.0.get_mut(&VersionId(content.0)) {
            entry.holders.insert(host);
        }
    }

    /// `keepers` is how many hosts that could keep the version its publisher has long been able to reach.
    pub fn on_acknowledged(&mut self, id: VersionId, keepers: usize) -> Result<(), String> {
        let entry = self.0.get_mut(&id).expect("it was published");
        entry.acknowledged_by = Some(entry.holders.clone());
        let copies = entry.holders.len();
        if copies < COPIES.min(keepers) {
            return Err(format!("{} is acknowledged with only {copies} of {COPIES} copies", describe(&entry.record)));
        }
        Ok(())
    }

    /// Whether a subscriber goes back, in the order of positions or in that in which the publishers acted.
    pub fn is_step_back(&self, from: Position, to: Position) -> bool {
        to <= from || self.0.get(&from.id).is_some_and(|entry| entry.predecessors.contains(&to.id))
    }

    /// The first thing that is wrong with a group which has had time to mend.
    pub fn check(&self, survivors: &[Survivor]) -> Result<(), String> {
        let Some(first) = survivors.first() else { return Ok(()) };
        if let Some(other) = survivors.iter().find(|host| host.ledger.digest() != first.ledger.digest()) {
            return Err(format!("{} and {} list different versions", first.name, other.name));
        }
        self.0.values().try_for_each(|entry| entry.check_kept(first.ledger, survivors))?;
        first.ledger.names().try_for_each(|name| check_subscribers(name, first.ledger, survivors))
    }
}

impl Entry {
    fn check_kept(&self, ledger: &Ledger, survivors: &[Survivor]) -> Result<(), String> {
        let Some(first_holders) = &self.acknowledged_by else { return Ok(()) };
        let record = &self.record;
        let has_survivor = |holders: &BTreeSet<HostId>| survivors.iter().any(|host| holders.contains(&host.id));
        if ledger.version(record.position.id).is_none() {
            let later = successors(ledger.history(&record.name), record.position);
            let is_replaced = later.filter(|version| version.life == Life::Durable).count() >= record.retain as usize;
            let is_excused = is_replaced || !has_survivor(first_holders);
            return if is_excused { Ok(()) } else { Err(format!("{} is lost from the list", describe(record))) };
        }
        if !has_survivor(&self.holders) {
            return Ok(());
        }
        let holders = survivors.iter().filter(|host| host.holds(record));
        let keepers = survivors.iter().filter(|host| host.may_keep);
        let copies = holders.clone().count();
        if copies < COPIES.min(keepers.clone().count()) {
            return Err(format!("{} is left with {copies} of {COPIES} copies", describe(record)));
        }
        if spans_clusters(keepers) && !spans_clusters(holders) {
            return Err(format!("{} is left in one cluster", describe(record)));
        }
        Ok(())
    }
}

/// Each has the latest version that is durable or can be had. One that is durable and gone holds them all up.
fn check_subscribers(name: &str, ledger: &Ledger, survivors: &[Survivor]) -> Result<(), String> {
    let can_be_had = |record: &Record| survivors.iter().any(|host| host.holds(record));
    let mut versions = ledger.history(name).iter().rev();
    let latest = versions.find(|version| version.life == Life::Durable || can_be_had(&version.record));
    let Some(latest) = latest.map(|version| &version.record).filter(|record| can_be_had(record)) else { return Ok(()) };
    let lacks_it = |host: &&Survivor| host.subscribes && host.stored.installed.get(name) != Some(&latest.position);
    match survivors.iter().find(lacks_it) {
        Some(host) => Err(format!("{} has not installed {}", host.name, describe(latest))),
        None => Ok(()),
    }
}

fn spans_clusters<'a>(hosts: impl Iterator<Item = &'a Survivor<'a>>) -> bool {
    hosts.filter_map(|host| host.cluster).collect::<BTreeSet<_>>().len() > 1
}

pub fn describe(record: &Record) -> String {
    format!("version {} of {} from {}", content_of(record.position.id), record.name, record.publisher)
}
