//! The chunks that were stored or read last. Children that keep up are served from here, and never wait for the disk.

use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

use bytes::Bytes;
use treecast_swarm::ChunkHash;

use crate::tuning::{CACHE_BYTES, MAX_CACHED_AGE, MIN_CACHED_WEIGHT};

#[derive(Default)]
pub struct Cache {
    chunks: HashMap<ChunkHash, Bytes>,
    /// Oldest first.
    order: VecDeque<(ChunkHash, Instant)>,
    bytes: usize,
}

impl Cache {
    pub fn get(&self, hash: &ChunkHash) -> Option<Bytes> {
        self.chunks.get(hash).cloned()
    }

    pub fn insert(&mut self, hash: ChunkHash, data: Bytes) {
        let weight = data.len().max(MIN_CACHED_WEIGHT);
        if self.chunks.insert(hash, data).is_none() {
            self.order.push_back((hash, Instant::now()));
            self.bytes += weight;
        }
        while self.bytes > CACHE_BYTES {
            self.drop_oldest();
        }
    }

    pub fn drop_old(&mut self) {
        while self.order.front().is_some_and(|(_, at)| at.elapsed() > MAX_CACHED_AGE) {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        let oldest = self.order.pop_front().and_then(|(hash, _)| self.chunks.remove(&hash));
        self.bytes -= oldest.map_or(0, |data| data.len().max(MIN_CACHED_WEIGHT));
    }
}
