//! The Raft log in memory, and the writes that keep its copy on disk.

use std::ops::Range;

use bytes::Bytes;
use protobuf::Message;
use raft::{
    Error, GetEntriesContext, RaftState, Storage, StorageError,
    prelude::{Entry, HardState, Snapshot, SnapshotMetadata},
};

use crate::output::Write;

/// The keys of the host's store that belong to its replica.
pub const KEYS: Range<u64> = HARD_STATE..u64::MAX;
const HARD_STATE: u64 = 16;
const SNAPSHOT: u64 = 17;
/// An entry's key is this plus its index.
const ENTRIES: u64 = 32;

#[derive(Default)]
pub struct Log {
    hard_state: HardState,
    snapshot: Snapshot,
    /// Those after the snapshot.
    entries: Vec<Entry>,
}

fn encode(message: &impl Message) -> Bytes {
    message.write_to_bytes().expect("a Raft message has no required fields").into()
}

/// A copy whose data lies in its encoding, so that the log and a store in memory hold that data once.
fn share_with_encoding<M: Message>(message: &M) -> (M, Bytes) {
    let encoded = encode(message);
    (M::parse_from_carllerche_bytes(&encoded).expect("it has just been encoded"), encoded)
}

impl Log {
    /// `None` unless the store holds a whole, consistent log.
    pub fn restore(stored: &[(u64, Bytes)]) -> Option<Self> {
        let mut log = Self::default();
        for (key, value) in stored {
            match *key {
                HARD_STATE => log.hard_state = HardState::parse_from_bytes(value).ok()?,
                SNAPSHOT => log.snapshot = Snapshot::parse_from_bytes(value).ok()?,
                ENTRIES.. => {
                    let entry = Entry::parse_from_bytes(value).ok().filter(|entry| entry.index == log.last() + 1)?;
                    log.entries.push(entry);
                }
                _ => {}
            }
        }
        (log.base()..=log.last()).contains(&log.hard_state.commit).then_some(log)
    }

    /// The index of the snapshot.
    pub fn base(&self) -> u64 {
        self.snapshot.get_metadata().index
    }

    fn last(&self) -> u64 {
        self.base() + self.entries.len() as u64
    }

    pub fn snapshot_data(&self) -> &[u8] {
        &self.snapshot.data
    }

    pub fn set_hard_state(&mut self, hard_state: HardState) {
        self.hard_state = hard_state;
    }

    pub fn write_hard_state(&self, write: &mut Write) {
        write.puts.push((HARD_STATE, encode(&self.hard_state)));
    }

    pub fn append(&mut self, entries: Vec<Entry>, write: &mut Write) {
        let Some(first) = entries.first().map(|entry| entry.index) else { return };
        assert!(self.base() < first && first <= self.last() + 1, "raft-rs appends after the snapshot, with no gap");
        if first <= self.last() {
            self.entries.truncate((first - self.base() - 1) as usize);
            write.deletes.push(ENTRIES + first..u64::MAX);
        }
        for entry in entries {
            let (entry, encoded) = share_with_encoding(&entry);
            write.puts.push((ENTRIES + entry.index, encoded));
            self.entries.push(entry);
        }
    }

    /// Replaces the whole log by a leader's snapshot.
    pub fn install(&mut self, snapshot: Snapshot, write: &mut Write) {
        self.entries.clear();
        write.deletes.push(ENTRIES..u64::MAX);
        self.compact(snapshot, write);
    }

    /// Replaces the entries that `snapshot` covers.
    pub fn compact(&mut self, snapshot: Snapshot, write: &mut Write) {
        let SnapshotMetadata { index, term, .. } = *snapshot.get_metadata();
        self.entries.retain(|entry| entry.index > index);
        self.hard_state.commit = self.hard_state.commit.max(index);
        self.hard_state.term = self.hard_state.term.max(term);
        let covered = ENTRIES..ENTRIES + index + 1;
        write.puts.retain(|(key, _)| !covered.contains(key));
        write.deletes.push(covered);
        let (snapshot, encoded) = share_with_encoding(&snapshot);
        write.puts.push((SNAPSHOT, encoded));
        self.snapshot = snapshot;
    }
}

impl Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard_state.clone(), self.snapshot.get_metadata().get_conf_state().clone()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let start = low.checked_sub(self.base() + 1).ok_or(Error::Store(StorageError::Compacted))?;
        let wanted = self.entries.get(start as usize..(start + high - low) as usize);
        let mut entries = wanted.ok_or(Error::Store(StorageError::Unavailable))?.to_vec();
        raft::util::limit_size(&mut entries, max_size.into());
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.checked_sub(self.base()) {
            None => Err(Error::Store(StorageError::Compacted)),
            Some(0) => Ok(self.snapshot.get_metadata().term),
            Some(offset) => {
                self.entries.get(offset as usize - 1).map(|e| e.term).ok_or(Error::Store(StorageError::Unavailable))
            }
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base() + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    fn snapshot(&self, request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        if request_index > self.base() {
            return Err(Error::Store(StorageError::SnapshotTemporarilyUnavailable));
        }
        Ok(self.snapshot.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn entries(indices: std::ops::RangeInclusive<u64>, term: u64) -> Vec<Entry> {
        indices.map(|index| Entry { index, term, ..Entry::default() }).collect()
    }

    /// Makes one change to the log, and applies its write as the host's store would.
    fn change(log: &mut Log, disk: &mut BTreeMap<u64, Bytes>, step: impl FnOnce(&mut Log, &mut Write)) {
        let mut write = Write::default();
        step(log, &mut write);
        log.write_hard_state(&mut write);
        disk.retain(|key, _| !write.deletes.iter().any(|range| range.contains(key)));
        disk.extend(write.puts);
    }

    #[test]
    fn a_log_that_was_overwritten_and_compacted_comes_back_from_disk_unless_it_has_a_gap() {
        let mut log = Log::default();
        let mut disk = BTreeMap::new();
        let mut snapshot = Snapshot::default();
        snapshot.mut_metadata().index = 2;
        change(&mut log, &mut disk, |log, write| log.append(entries(1..=6, 1), write));
        change(&mut log, &mut disk, |log, write| log.append(entries(4..=5, 2), write));
        change(&mut log, &mut disk, |log, write| log.compact(snapshot, write));

        let restored = Log::restore(&Vec::from_iter(disk.clone())).unwrap();
        assert_eq!(restored.entries, [entries(3..=3, 1), entries(4..=5, 2)].concat());
        disk.remove(&(ENTRIES + 4));
        assert!(Log::restore(&Vec::from_iter(disk)).is_none());
    }
}
