//! A receiver's output file, which stands in for the store while a file comes fast.
//!
//! A host that receives a file also keeps it, for its children and for late receivers. On one disk that is every byte
//! written twice, which halves the speed once the network is no longer the limit. So chunks then go to the output alone,
//! the store serves them from there, and it takes its own copy when the receiver has ended.

use std::{fs::File, io, os::unix::fs::FileExt, sync::Mutex, time::Instant};

use treecast_swarm::{ChunkIndex, ChunkSet};

use crate::{
    lock,
    tuning::{FAST_BYTES, FAST_PERIOD},
};

/// Both the receiver's own thread and the threads that take in chunks write to it.
pub struct Output {
    file: File,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    written: ChunkSet,
    bytes: u64,
}

impl Output {
    pub fn new(file: File) -> Self {
        Self { file, progress: Mutex::default() }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn has(&self, chunk: ChunkIndex) -> bool {
        lock(&self.progress).written.contains(chunk)
    }

    /// Writes a chunk, unless that has been done.
    pub fn write(&self, chunk: ChunkIndex, offset: u64, data: &[u8]) -> io::Result<()> {
        if self.has(chunk) {
            return Ok(());
        }
        self.file.write_all_at(data, offset)?;
        let mut progress = lock(&self.progress);
        if progress.written.insert(chunk) {
            progress.bytes += data.len() as u64;
        }
        Ok(())
    }

    /// How many chunks in a row it has from the file's start.
    pub fn prefix(&self) -> u32 {
        lock(&self.progress).written.prefix()
    }

    pub fn bytes(&self) -> u64 {
        lock(&self.progress).bytes
    }
}

/// Tells whether a file is coming fast.
pub struct Speed {
    period_began: Instant,
    bytes: u64,
    was_fast: bool,
}

impl Speed {
    pub fn new(now: Instant) -> Self {
        Self { period_began: now, bytes: 0, was_fast: false }
    }

    /// Counts bytes that have just come.
    pub fn is_fast_after(&mut self, now: Instant, bytes: u64) -> bool {
        if now >= self.period_began + FAST_PERIOD {
            *self = Self { was_fast: self.bytes >= FAST_BYTES, ..Self::new(now) };
        }
        self.bytes += bytes;
        self.was_fast || self.bytes >= FAST_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_fast_until_a_period_after_it_has_slowed() {
        let start = Instant::now();
        let mut speed = Speed::new(start);
        let arrivals = [(0, 1), (0, FAST_BYTES), (1, 1), (2, 1)];
        let is_fast = arrivals.map(|(period, bytes)| speed.is_fast_after(start + FAST_PERIOD * period, bytes));
        assert_eq!(is_fast, [false, true, true, false]);
    }
}
