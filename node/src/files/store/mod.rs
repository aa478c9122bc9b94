//! Every chunk that the node holds, once, by its hash.
//!
//! A file *claims* each chunk that its manifest lists, and a chunk is deleted with its last claim. Claims are not
//! stored: the manifests make them again at each start. Whatever is read from disk is checked, so a damaged chunk is
//! forgotten and never served: against a checksum, which is far quicker than its hash, once this run has seen it sound.

mod loan;

use std::{
    collections::{BTreeMap, HashMap, HashSet, hash_map::Entry},
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
pub use loan::Loan;
use tokio::sync::watch;
use treecast_swarm::ChunkHash;

use super::{
    cache::Cache,
    pack::{Extent, Pack, PackWriter},
};
use crate::{
    lock,
    tuning::{PACK_BYTES, RESERVE_BYTES, SPACE_CHECK_BYTES},
};

pub struct ChunkStore {
    folder: PathBuf,
    limit: u64,
    /// Held while chunks are written or deleted. It is taken before `index`.
    writing: Mutex<Writing>,
    /// Never held during I/O.
    index: Mutex<Index>,
    cache: Mutex<Cache>,
    /// Held while packs are flushed, so that nobody takes a flush that is under way for done.
    syncing: Mutex<()>,
    /// Held while a borrowed file is copied. It is taken before `writing`.
    repaying: Mutex<()>,
    damage: watch::Sender<()>,
}

#[derive(Default)]
struct Writing {
    writer: Option<PackWriter>,
    next_number: u32,
    unchecked_bytes: u64,
}

#[derive(Default)]
struct Index {
    slots: HashMap<ChunkHash, Slot>,
    /// Each pack, and how many of its chunks are in use.
    packs: BTreeMap<u32, (Arc<Pack>, usize)>,
    bytes: u64,
}

#[derive(Default)]
struct Slot {
    claims: u32,
    place: Option<Place>,
    /// The CRC-32 of its bytes, once they have been written, or read and found to match its hash.
    checksum: Option<u32>,
}

#[derive(Clone, Copy, PartialEq)]
struct Place {
    pack: u32,
    extent: Extent,
}

impl Writing {
    fn take_number(&mut self) -> u32 {
        let number = self.next_number;
        self.next_number = number.wrapping_add(1);
        number
    }
}

impl Index {
    fn place(&self, hash: &ChunkHash) -> Option<Place> {
        self.slots.get(hash)?.place
    }

    fn put(&mut self, hash: ChunkHash, place: Place) -> &mut Slot {
        let replaced = self.slots.entry(hash).or_default().place.replace(place);
        replaced.into_iter().for_each(|old| self.vacate(old));
        self.packs.get_mut(&place.pack).expect("a pack is listed before its chunks").1 += 1;
        self.bytes += u64::from(place.extent.length);
        self.slots.get_mut(&hash).expect("it has just been given a place")
    }

    fn vacate(&mut self, place: Place) {
        self.packs.get_mut(&place.pack).expect("a pack outlives its chunks").1 -= 1;
        self.bytes -= u64::from(place.extent.length);
    }
}

impl ChunkStore {
    /// Opens what an earlier run left. It may hold `limit` bytes.
    pub fn open(folder: PathBuf, limit: u64) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let mut index = Index::default();
        let mut writing = Writing::default();
        for number in Pack::list(&folder)? {
            let pack = Arc::new(Pack::open(&folder, number)?);
            index.packs.insert(number, (pack.clone(), 0));
            // A chunk that is listed twice was deleted or damaged in its earlier place.
            pack.records()?.into_iter().for_each(|(hash, extent)| _ = index.put(hash, Place { pack: number, extent }));
            writing.next_number = number.wrapping_add(1);
        }
        Ok(Self {
            folder,
            limit,
            writing: Mutex::new(writing),
            index: Mutex::new(index),
            cache: Mutex::default(),
            syncing: Mutex::default(),
            repaying: Mutex::default(),
            damage: watch::Sender::new(()),
        })
    }

    /// Claims chunks, and says of each whether it is here.
    pub fn claim(&self, hashes: impl Iterator<Item = ChunkHash>) -> Vec<bool> {
        let mut index = lock(&self.index);
        let claim = |hash| {
            let slot = index.slots.entry(hash).or_default();
            slot.claims += 1;
            slot.place.is_some()
        };
        hashes.map(claim).collect()
    }

    /// Whether all these chunks are here, as far as is known without reading them.
    pub fn has_all(&self, mut hashes: impl Iterator<Item = ChunkHash>) -> bool {
        let index = lock(&self.index);
        hashes.all(|hash| index.place(&hash).is_some())
    }

    /// Gives up claims, and deletes the chunks that have no other.
    pub fn release(&self, hashes: impl Iterator<Item = ChunkHash>) {
        let mut writing = lock(&self.writing);
        let mut freed = Vec::new();
        for hash in hashes {
            if let Entry::Occupied(mut slot) = lock(&self.index).slots.entry(hash) {
                slot.get_mut().claims -= 1;
                if slot.get().claims == 0 {
                    freed.extend(slot.remove().place);
                }
            }
        }
        self.delete(&mut writing, freed);
    }

    /// Deletes the chunks that no file has claimed.
    pub fn delete_unclaimed(&self) {
        let mut writing = lock(&self.writing);
        let freed =
            lock(&self.index).slots.extract_if(|_, slot| slot.claims == 0).filter_map(|(_, slot)| slot.place).collect();
        self.delete(&mut writing, freed);
    }

    fn delete(&self, writing: &mut Writing, mut freed: Vec<Place>) {
        let mut index = lock(&self.index);
        freed.iter().for_each(|&place| index.vacate(place));
        let emptied: Vec<_> = index.packs.extract_if(.., |_, (_, in_use)| *in_use == 0).collect();
        let packs = index.packs.clone();
        if index.slots.len() < index.slots.capacity() / 4 {
            index.slots.shrink_to_fit();
        }
        drop(index);

        for (number, (pack, _)) in emptied {
            writing.writer.take_if(|writer| writer.number == number);
            pack.delete();
        }
        freed.sort_unstable_by_key(|place| (place.pack, place.extent.offset));
        let adjoins = |a: &Place, b: &Place| a.pack == b.pack && a.extent.range().end == b.extent.range().start;
        for run in freed.chunk_by(adjoins) {
            let range: Range<u64> = run[0].extent.range().start..run[run.len() - 1].extent.range().end;
            packs.get(&run[0].pack).into_iter().for_each(|(pack, _)| pack.free(range.clone()));
        }
    }

    /// Stores the chunks that are not here yet, or only borrowed. The caller has checked them against their hashes.
    pub fn put(&self, chunks: &[(ChunkHash, Bytes)]) -> io::Result<()> {
        let mut writing = lock(&self.writing);
        self.check_limit(self.missing_bytes(chunks))?;
        let mut seen = HashSet::new();
        let index = lock(&self.index);
        let is_new = |hash: &ChunkHash| index.place(hash).is_none_or(|place| index.packs[&place.pack].0.is_borrowed());
        let new: Vec<_> = chunks.iter().filter(|(hash, _)| is_new(hash) && seen.insert(*hash)).collect();
        drop(index);
        self.write(&mut writing, &new)?;
        drop(writing);
        self.cache(chunks);
        Ok(())
    }

    /// How much these chunks would add to the store.
    fn missing_bytes(&self, chunks: &[(ChunkHash, Bytes)]) -> u64 {
        let mut seen = HashSet::new();
        let index = lock(&self.index);
        let missing = chunks.iter().filter(|(hash, _)| index.place(hash).is_none() && seen.insert(*hash));
        missing.map(|(_, data)| data.len() as u64).sum()
    }

    fn cache(&self, chunks: &[(ChunkHash, Bytes)]) {
        let mut cache = lock(&self.cache);
        chunks.iter().for_each(|(hash, data)| cache.insert(*hash, data.clone()));
    }

    fn write(&self, writing: &mut Writing, chunks: &[&(ChunkHash, Bytes)]) -> io::Result<()> {
        if chunks.is_empty() {
            return Ok(());
        }
        let bytes: u64 = chunks.iter().map(|(_, data)| data.len() as u64).sum();
        writing.unchecked_bytes += bytes;
        if writing.unchecked_bytes > SPACE_CHECK_BYTES {
            self.check_space(0)?;
            writing.unchecked_bytes = 0;
        }
        let mut writer = match writing.writer.take().filter(|writer| writer.size() < PACK_BYTES) {
            Some(writer) => writer,
            None => self.start_pack(writing)?,
        };
        let extents = writer.append(chunks)?;
        let checksums: Vec<_> = chunks.iter().map(|(_, data)| crc32fast::hash(data)).collect();
        let mut index = lock(&self.index);
        index.packs[&writer.number].0.mark_written();
        for (((hash, _), extent), checksum) in chunks.iter().zip(extents).zip(checksums) {
            index.put(*hash, Place { pack: writer.number, extent }).checksum = Some(checksum);
        }
        writing.writer = Some(writer);
        Ok(())
    }

    fn start_pack(&self, writing: &mut Writing) -> io::Result<PackWriter> {
        let number = writing.take_number();
        let pack = Arc::new(Pack::open(&self.folder, number)?);
        lock(&self.index).packs.insert(number, (pack.clone(), 0));
        PackWriter::new(&pack, number)
    }

    /// A chunk's bytes; `None` if it is not here, or was damaged and is here no longer.
    pub fn get(&self, hash: &ChunkHash) -> Option<Bytes> {
        if !self.has_all([*hash].into_iter()) {
            return None;
        }
        if let Some(data) = lock(&self.cache).get(hash) {
            return Some(data);
        }
        let data = self.read_from_disk(hash)?;
        lock(&self.cache).insert(*hash, data.clone());
        Some(data)
    }

    /// Like [`Self::get`], but past the cache.
    pub fn read_from_disk(&self, hash: &ChunkHash) -> Option<Bytes> {
        let index = lock(&self.index);
        let place = index.place(hash)?;
        let pack = index.packs[&place.pack].0.clone();
        // A borrowed file's owner could keep a checksum right on purpose.
        let checksum = index.slots[hash].checksum.filter(|_| !pack.is_borrowed());
        drop(index);
        if let Some(data) = pack.read(place.extent).ok().filter(|data| self.is_sound(hash, checksum, data)) {
            return Some(data);
        }
        let mut index = lock(&self.index);
        if index.slots.get_mut(hash).and_then(|slot| slot.place.take_if(|now| *now == place)).is_some() {
            if !pack.is_borrowed() {
                tracing::warn!(pack = place.pack, offset = place.extent.offset, "a stored chunk is damaged");
            }
            index.vacate(place);
            self.damage.send_replace(());
        }
        None
    }

    fn is_sound(&self, hash: &ChunkHash, known_checksum: Option<u32>, data: &[u8]) -> bool {
        let checksum = Some(crc32fast::hash(data));
        if known_checksum.is_some() {
            return checksum == known_checksum;
        }
        let is_sound = ChunkHash::of(data) == *hash;
        if is_sound && let Some(slot) = lock(&self.index).slots.get_mut(hash) {
            slot.checksum = checksum;
        }
        is_sound
    }

    /// Is told whenever a chunk has turned out damaged.
    pub fn damage(&self) -> watch::Receiver<()> {
        self.damage.subscribe()
    }

    /// Makes every chunk that is here outlast a power cut.
    pub fn sync(&self) -> io::Result<()> {
        self.repay_all()?;
        let _syncing = lock(&self.syncing);
        let packs: Vec<_> = lock(&self.index).packs.values().map(|(pack, _)| pack.clone()).collect();
        packs.iter().try_for_each(|pack| pack.sync())?;
        File::open(&self.folder)?.sync_all()
    }

    /// Says why a file of this size could not fit, even with all else deleted. It may share chunks with what is here.
    pub fn check_size(&self, size: u64) -> io::Result<()> {
        let more = size.saturating_sub(lock(&self.index).bytes);
        if more == 0 {
            return Ok(());
        }
        self.check_limit(more)?;
        self.check_space(more)
    }

    fn check_limit(&self, more: u64) -> io::Result<()> {
        if more == 0 || lock(&self.index).bytes.saturating_add(more) <= self.limit {
            return Ok(());
        }
        let reason = format!("the stream would pass the spool limit of {} bytes", self.limit);
        Err(io::Error::new(io::ErrorKind::StorageFull, reason))
    }

    fn check_space(&self, more: u64) -> io::Result<()> {
        let disk = nix::sys::statvfs::statvfs(&self.folder)?;
        let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
        // Some file systems report no size at all.
        if disk.blocks() == 0 || free >= u128::from(more) + u128::from(RESERVE_BYTES) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::StorageFull, format!("the disk has only {free} bytes free")))
    }

    /// Call it once a second.
    pub fn trim_cache(&self) {
        lock(&self.cache).drop_old();
    }
}

#[cfg(test)]
mod tests;
