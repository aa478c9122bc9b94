//! Reading a spool by byte offsets.

use std::sync::Arc;

use bytes::Bytes;
use treecast_swarm::{ChunkIndex, Manifest};

use crate::files::{ChunkStore, Spool, Spools};

#[derive(Clone)]
pub struct Disk {
    pub spools: Arc<Spools>,
    pub store: Arc<ChunkStore>,
}

impl Disk {
    /// Whether the byte at `offset` has yet to come. It does not block.
    pub fn awaits(&self, spool: &Spool, offset: u64) -> bool {
        let hash = spool.with_manifest(|manifest| manifest.hash(chunk_at(manifest, offset)?));
        offset >= spool.bytes_in_order() && !hash.is_some_and(|hash| self.store.has_all([hash].into_iter()))
    }

    /// Up to `most` bytes from `offset` on, as far as they are here and sound. It blocks.
    pub fn read(&self, spool: &Spool, offset: u64, most: u64) -> Vec<Bytes> {
        let mut pieces = Vec::new();
        let Some(first) = spool.with_manifest(|manifest| chunk_at(manifest, offset)) else { return pieces };
        let end = offset.saturating_add(most);
        for chunk in (first.0..).map(ChunkIndex) {
            let entry = spool.with_manifest(|manifest| manifest.entry(chunk));
            let Some(entry) = entry.filter(|entry| entry.offset < end) else { break };
            // First past the cache in memory, which is for the chunks that children are about to ask for.
            let stored = self.store.read_from_disk(&entry.listing.hash);
            let Some(mut data) = stored.or_else(|| Some(self.spools.read(spool, chunk)?.1)) else { break };
            data.truncate(usize::try_from(end - entry.offset).unwrap_or(usize::MAX));
            let data = data.slice(offset.saturating_sub(entry.offset) as usize..);
            if !data.is_empty() {
                pieces.push(data);
            }
        }
        pieces
    }
}

/// The chunk that holds a byte, once that is listed.
fn chunk_at(manifest: &Manifest, offset: u64) -> Option<ChunkIndex> {
    if offset >= manifest.bytes() {
        return None;
    }
    let (mut low, mut high) = (0, manifest.chunks());
    while high - low > 1 {
        let middle = low.midpoint(high);
        if manifest.entry(ChunkIndex(middle))?.offset <= offset {
            low = middle;
        } else {
            high = middle;
        }
    }
    Some(ChunkIndex(low))
}
