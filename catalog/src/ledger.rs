//! Every name's history, with the indexes that gossip and the keepers need.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{History, mix_bytes};

use crate::{
    history,
    tuning::{BUCKETS, MAX_HISTORY, MAX_NAMES},
    version::{ContentId, Life, Version, VersionId},
};

/// All versions that a host knows of.
pub struct Ledger {
    histories: BTreeMap<String, Vec<Version>>,
    /// For each bucket of names, the exclusive or of their histories' fingerprints.
    buckets: [u64; BUCKETS],
    /// The highest sequence seen.
    clock: u64,
    names_by_id: BTreeMap<VersionId, String>,
    /// Of the versions that have content.
    by_content: BTreeSet<(ContentId, VersionId)>,
    published: BTreeSet<VersionId>,
    expiries: BTreeSet<(Duration, VersionId)>,
    /// What has changed since it was last taken.
    changed: BTreeSet<String>,
    released: Vec<ContentId>,
}

pub fn bucket_of(name: &str) -> usize {
    (mix_bytes(0, name.as_bytes()) % BUCKETS as u64) as usize
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            histories: BTreeMap::new(),
            buckets: [0; BUCKETS],
            clock: 0,
            names_by_id: BTreeMap::new(),
            by_content: BTreeSet::new(),
            published: BTreeSet::new(),
            expiries: BTreeSet::new(),
            changed: BTreeSet::new(),
            released: Vec::new(),
        }
    }
}

impl Ledger {
    /// The versions of a name, the oldest first.
    pub fn history(&self, name: &str) -> &[Version] {
        self.histories.get(name).map_or(&[], Vec::as_slice)
    }

    /// Every name, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.histories.keys().map(String::as_str)
    }

    /// A version of any name.
    pub fn version(&self, id: VersionId) -> Option<&Version> {
        let name = self.names_by_id.get(&id)?;
        self.history(name).iter().find(|version| version.id() == id)
    }

    /// The versions that have this content.
    pub fn versions_of(&self, content: ContentId) -> impl Iterator<Item = &Version> {
        let range = (content, VersionId(0))..=(content, VersionId(u64::MAX));
        self.by_content.range(range).filter_map(|&(_, id)| self.version(id))
    }

    /// A sequence that puts a new version after all that are known.
    pub fn next_sequence(&self) -> u64 {
        self.clock.saturating_add(1)
    }

    /// Equal at two hosts whose ledgers are.
    pub fn digest(&self) -> u64 {
        self.buckets.iter().fold(0, |digest, bucket| digest ^ bucket)
    }

    /// A name's history as it travels.
    pub fn to_wire(&self, name: &str, now: Duration) -> History {
        let versions = self.history(name).iter().map(|version| version.to_wire(now)).collect();
        History { versions, ..History::default() }
    }

    pub(crate) fn buckets(&self) -> &[u64; BUCKETS] {
        &self.buckets
    }

    pub(crate) fn published(&self) -> impl Iterator<Item = &Version> {
        self.published.iter().filter_map(|&id| self.version(id))
    }

    pub(crate) fn has_room_for(&self, name: &str) -> bool {
        self.histories.len() < MAX_NAMES || self.histories.contains_key(name)
    }

    /// Merges a history that was current at `now`. It gives the name, and whether this ledger now has more of it.
    pub(crate) fn merge_wire(&mut self, wire: History, now: Duration) -> Option<(String, bool)> {
        let entries = wire.versions.into_iter().take(MAX_HISTORY);
        let versions: Vec<_> = entries.map(|entry| Version::from_wire(entry, now)).collect::<Result<_, _>>().ok()?;
        let name = versions.first()?.record.name.clone();
        if versions.iter().any(|version| version.record.name != name) || !self.has_room_for(&name) {
            return None;
        }
        let theirs = history::fingerprint(&versions);
        self.edit(&name, |history| history::merge(history, versions));
        let has_more = history::fingerprint(self.history(&name)) != theirs;
        Some((name, has_more))
    }

    /// Adds a version, or what is new in a changed copy of one.
    pub(crate) fn merge(&mut self, version: Version) {
        let name = version.record.name.clone();
        self.edit(&name, |history| history::merge(history, [version]));
    }

    /// Ends the sends whose time is over, and forgets those that ended long ago.
    pub(crate) fn expire(&mut self, now: Duration) {
        while let Some(&(until, id)) = self.expiries.first().filter(|(until, _)| *until <= now) {
            self.expiries.pop_first();
            let Some(version) = self.version(id) else { continue };
            let name = version.record.name.clone();
            // The latest version of all carries the clock, and the latest of a name carries its count.
            let is_needed = version.record.position.sequence == self.clock || self.history(&name).len() > 1;
            let life = match version.life {
                Life::Sent { .. } => Some(Life::expired_at(until)),
                _ => is_needed.then(|| Life::expired_at(now)),
            };
            self.edit(&name, |history| match life {
                Some(life) => history.iter_mut().filter(|version| version.id() == id).for_each(|v| v.life = life),
                None => history.clear(),
            });
        }
    }

    pub(crate) fn next_expiry(&self) -> Option<Duration> {
        self.expiries.first().map(|&(until, _)| until)
    }

    /// The names that have changed since the last call.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.changed)
    }

    /// The content that has lost its last version since the last call.
    pub(crate) fn take_released(&mut self) -> Vec<ContentId> {
        let mut released = std::mem::take(&mut self.released);
        released.retain(|&content| self.versions_of(content).next().is_none());
        released
    }

    /// The one way in which a history changes, so that the indexes follow.
    fn edit(&mut self, name: &str, change: impl FnOnce(&mut Vec<Version>)) {
        let mut history = self.histories.remove(name).unwrap_or_default();
        let before = history::fingerprint(&history);
        history.iter().for_each(|version| self.unindex(version));
        change(&mut history);
        history.iter().for_each(|version| self.index(version));
        let after = history::fingerprint(&history);
        if after != before {
            self.buckets[bucket_of(name)] ^= before ^ after;
            self.changed.insert(name.into());
        }
        if !history.is_empty() {
            history.shrink_to_fit();
            self.histories.insert(name.into(), history);
        }
    }

    fn index(&mut self, version: &Version) {
        let id = version.id();
        self.clock = self.clock.max(version.record.position.sequence);
        self.names_by_id.insert(id, version.record.name.clone());
        if version.has_content() {
            self.by_content.insert((version.record.content, id));
        }
        match version.life.until() {
            Some(until) => self.expiries.insert((until, id)),
            None => self.published.insert(id),
        };
    }

    fn unindex(&mut self, version: &Version) {
        let id = version.id();
        self.names_by_id.remove(&id);
        if self.by_content.remove(&(version.record.content, id)) {
            self.released.push(version.record.content);
        }
        match version.life.until() {
            Some(until) => self.expiries.remove(&(until, id)),
            None => self.published.remove(&id),
        };
    }
}
