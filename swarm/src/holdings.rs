//! What this host has of a file. Both halves of a swarm read it, and only the swarm itself changes it.

use crate::{
    chunks::{ChunkIndex, ChunkSet},
    manifest::Manifest,
};

#[derive(Default)]
pub struct Holdings {
    /// The pages that are on disk.
    pub manifest: Manifest,
    chunks: ChunkSet,
    count: u32,
    /// The chunks in the order in which they came. One that was lost and came again stands twice.
    arrivals: Vec<ChunkIndex>,
}

impl Holdings {
    pub fn chunks(&self) -> &ChunkSet {
        &self.chunks
    }

    pub fn arrivals(&self) -> &[ChunkIndex] {
        &self.arrivals
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    /// How many listed chunks are missing.
    pub fn missing(&self) -> u32 {
        self.manifest.chunks() - self.count
    }

    pub fn is_whole(&self) -> bool {
        self.manifest.is_complete() && self.missing() == 0
    }

    /// Says whether the chunk is listed, and new.
    pub fn insert(&mut self, chunk: ChunkIndex) -> bool {
        let new = chunk.0 < self.manifest.chunks() && self.chunks.insert(chunk);
        if new {
            self.count += 1;
            self.arrivals.push(chunk);
        }
        new
    }

    /// Says whether the chunk was here.
    pub fn remove(&mut self, chunk: ChunkIndex) -> bool {
        let removed = self.chunks.remove(chunk);
        self.count -= u32::from(removed);
        removed
    }
}
