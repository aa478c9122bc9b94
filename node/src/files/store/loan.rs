//! Chunks that lie in a file of someone else's, until the store has taken its own copy.
//!
//! The file's owner may change it at any time, and a restart forgets it. Either way the chunks are lost as damaged ones
//! are, and are fetched again.

use std::{fs::File, io, os::unix::fs::MetadataExt, sync::Arc};

use bytes::Bytes;
use rustix::fs::{OFlags, fcntl_getfl};
use treecast_swarm::ChunkHash;

use super::{ChunkStore, Place};
use crate::{
    files::pack::{Extent, Pack},
    lock,
    tuning::REPAID_CHUNKS,
};

/// A file that the store may serve chunks from.
#[derive(Clone)]
pub struct Loan {
    number: u32,
    pack: Arc<Pack>,
}

impl ChunkStore {
    /// `None` for a file that cannot be read, or is on another disk: that may be slow, and is no rival for this one.
    pub fn borrow(&self, file: &File) -> Option<Loan> {
        let is_readable = fcntl_getfl(file).ok()? & OFlags::RWMODE == OFlags::RDWR;
        if !is_readable || file.metadata().ok()?.dev() != self.folder.metadata().ok()?.dev() {
            return None;
        }
        let pack = Arc::new(Pack::borrowed(file.try_clone().ok()?));
        Some(Loan { number: lock(&self.writing).take_number(), pack })
    }

    /// Notes that checked chunks lie at these offsets of a borrowed file.
    pub fn put_borrowed(&self, loan: &Loan, chunks: &[(ChunkHash, Bytes)], offsets: &[u64]) -> io::Result<()> {
        let writing = lock(&self.writing);
        self.check_limit(self.missing_bytes(chunks))?;
        let mut index = lock(&self.index);
        index.packs.entry(loan.number).or_insert_with(|| (loan.pack.clone(), 0));
        for ((hash, data), &offset) in chunks.iter().zip(offsets) {
            if index.place(hash).is_none() {
                index.put(*hash, Place { pack: loan.number, extent: Extent { offset, length: data.len() as u32 } });
            }
        }
        drop(index);
        drop(writing);
        self.cache(chunks);
        Ok(())
    }

    /// Copies what the store still needs of a borrowed file, and lets go of that.
    pub fn repay(&self, loan: &Loan) -> io::Result<()> {
        self.repay_pack(loan.number)
    }

    pub(super) fn repay_all(&self) -> io::Result<()> {
        let packs = lock(&self.index).packs.clone();
        let mut borrowed = packs.iter().filter(|(_, (pack, _))| pack.is_borrowed());
        borrowed.try_for_each(|(&number, _)| self.repay_pack(number))
    }

    fn repay_pack(&self, number: u32) -> io::Result<()> {
        let _repaying = lock(&self.repaying);
        let is_owed = |hash: &ChunkHash| lock(&self.index).place(hash).is_some_and(|place| place.pack == number);
        for batch in self.chunks_in(number).chunks(REPAID_CHUNKS) {
            let sound: Vec<_> =
                batch.iter().filter_map(|(_, hash)| Some((*hash, self.read_from_disk(hash)?))).collect();
            let mut writing = lock(&self.writing);
            // Some may have been deleted meanwhile.
            let owed: Vec<_> = sound.iter().filter(|(hash, _)| is_owed(hash)).collect();
            self.write(&mut writing, &owed)?;
        }
        self.delete(&mut lock(&self.writing), Vec::new());
        Ok(())
    }

    /// The offset and the name of each chunk in a pack, in order.
    fn chunks_in(&self, number: u32) -> Vec<(u64, ChunkHash)> {
        let index = lock(&self.index);
        if !index.packs.contains_key(&number) {
            return Vec::new();
        }
        let places = index.slots.iter().filter_map(|(hash, slot)| Some((*hash, slot.place?)));
        let in_pack = places.filter(|(_, place)| place.pack == number);
        let mut chunks: Vec<_> = in_pack.map(|(hash, place)| (place.extent.offset, hash)).collect();
        drop(index);
        chunks.sort_unstable();
        chunks
    }
}
