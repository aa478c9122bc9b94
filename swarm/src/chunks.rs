//! The numbers of a file's chunks, and sets of them.

use std::{fmt, ops::Range};

use fixedbitset::{Block, FixedBitSet};

use crate::tuning::MAX_CHUNKS;

const WORD_BITS: u32 = Block::BITS;

/// A chunk's place in its file, from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkIndex(pub u32);

impl fmt::Display for ChunkIndex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A set of chunks. It ignores numbers that no file can have.
#[derive(Clone, Debug, Default)]
pub struct ChunkSet {
    bits: FixedBitSet,
    /// Every chunk below this is in the set, and this one is not.
    prefix: u32,
}

impl ChunkSet {
    /// Whether the chunk is in the set.
    pub fn contains(&self, chunk: ChunkIndex) -> bool {
        self.bits.contains(chunk.0 as usize)
    }

    /// Says whether the chunk is new to the set.
    pub fn insert(&mut self, chunk: ChunkIndex) -> bool {
        if chunk.0 >= MAX_CHUNKS || self.contains(chunk) {
            return false;
        }
        self.bits.grow_and_insert(chunk.0 as usize);
        self.extend_prefix();
        true
    }

    /// Inserts every chunk below `end`.
    pub fn insert_below(&mut self, end: u32) {
        let end = end.min(MAX_CHUNKS);
        if end > self.prefix {
            self.bits.grow(end as usize);
            self.bits.insert_range(self.prefix as usize..end as usize);
            self.prefix = end;
            self.extend_prefix();
        }
    }

    /// Says whether the chunk was in the set.
    pub fn remove(&mut self, chunk: ChunkIndex) -> bool {
        let present = self.contains(chunk);
        if present {
            self.bits.remove(chunk.0 as usize);
            self.prefix = self.prefix.min(chunk.0);
        }
        present
    }

    /// How many chunks in a row it holds from the file's start.
    pub fn prefix(&self) -> u32 {
        self.prefix
    }

    /// The chunks beyond the prefix, in order.
    pub(crate) fn beyond_prefix(&self) -> impl Iterator<Item = ChunkIndex> {
        select(self.prefix..self.bits.len() as u32, |word| self.word(word))
    }

    /// One machine word of the set, for [`select`].
    pub(crate) fn word(&self, number: usize) -> Block {
        self.bits.as_slice().get(number).copied().unwrap_or(0)
    }

    fn extend_prefix(&mut self) {
        while self.contains(ChunkIndex(self.prefix)) {
            self.prefix += 1;
        }
    }
}

/// The chunks in `range` whose bits `word` sets, in order. It lets sets be combined with no copy of any.
pub(crate) fn select(range: Range<u32>, word: impl Fn(usize) -> Block) -> impl Iterator<Item = ChunkIndex> {
    let words = range.start / WORD_BITS..range.end.div_ceil(WORD_BITS);
    let set_bits = words.flat_map(move |number| {
        let mut bits = word(number as usize);
        std::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some(number * WORD_BITS + lowest)
        })
    });
    set_bits.filter(move |index| range.contains(index)).map(ChunkIndex)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prefix_follows_insertions_and_removals() {
        let mut set = ChunkSet::default();
        for index in [70, 3, 200] {
            set.insert(ChunkIndex(index));
        }
        set.insert_below(70);
        assert_eq!(set.prefix(), 71);
        set.remove(ChunkIndex(68));
        assert_eq!(set.prefix(), 68);
        assert_eq!(Vec::from_iter(set.beyond_prefix()), [69, 70, 200].map(ChunkIndex));
    }

    #[test]
    fn a_number_that_no_file_has_takes_no_memory() {
        let mut set = ChunkSet::default();
        assert!(!set.insert(ChunkIndex(u32::MAX)));
        assert!(set.bits.is_empty());
    }
}
