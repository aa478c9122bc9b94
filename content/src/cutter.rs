//! Cutting a complete stream's bytes into blocks by their content, however they are read.

use std::io::{self, Read};

use bytes::{Bytes, BytesMut};
use treecast_swarm::{MAX_CUT_BYTES, first_cut};

/// Large enough that few bytes are moved from one buffer to the next, and small enough for a processor's cache.
const READ_BYTES: usize = 512 << 10;

/// Holds the bytes that have been read and not yet cut.
#[derive(Default)]
pub struct Cutter(BytesMut);

impl Cutter {
    /// Reads once, and gives the bytes that came. They are empty at the end of the input.
    pub fn read(&mut self, input: &mut impl Read) -> io::Result<&[u8]> {
        let before = self.0.len();
        if self.0.capacity() - before < MAX_CUT_BYTES {
            self.0.reserve(READ_BYTES);
        }
        self.0.resize(self.0.capacity(), 0);
        let read = input.read(&mut self.0[before..]);
        self.0.truncate(before + read.as_ref().map_or(0, |&length| length));
        read.map(|_| &self.0[before..])
    }

    /// The next block whose end no further input could move.
    pub fn next_block(&mut self) -> Option<Bytes> {
        if self.0.len() >= MAX_CUT_BYTES { self.next_block_now() } else { None }
    }

    /// The next block, for when the input has ended or paused.
    pub fn next_block_now(&mut self) -> Option<Bytes> {
        (!self.0.is_empty()).then(|| self.0.split_to(first_cut(&self.0)).freeze())
    }

    /// Reads an input to its end, gives out all its blocks, and says how many bytes they were.
    pub fn cut_all(&mut self, input: &mut impl Read, emit: &mut dyn FnMut(Bytes) -> io::Result<()>) -> io::Result<u64> {
        let mut total = 0;
        loop {
            match self.read(input) {
                Ok([]) => break,
                Ok(bytes) => total += bytes.len() as u64,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            std::iter::from_fn(|| self.next_block()).try_for_each(&mut *emit)?;
        }
        std::iter::from_fn(|| self.next_block_now()).try_for_each(emit)?;
        Ok(total)
    }

    /// Whether every byte that was read has been given out.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
