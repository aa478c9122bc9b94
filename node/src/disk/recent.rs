//! The latest reads from the spools. Children that lag behind together then share one read, and its memory.

use std::{collections::VecDeque, sync::Arc};

use treecast_proto::{Chunk, SessionId};

/// The member reads half a megabyte at a time, or one chunk if that is larger.
const MAX_READS: usize = 16;

/// Each read is a run of one lane's chunks.
#[derive(Default)]
pub struct Recent(VecDeque<Vec<Arc<Chunk>>>);

impl Recent {
    /// The rest of a read that holds this chunk.
    pub fn find(&self, session: SessionId, lane: u32, seq: u64) -> Option<Vec<Arc<Chunk>>> {
        self.0.iter().find_map(|run| {
            let start = run.iter().position(|chunk| (chunk.session, chunk.lane, chunk.seq) == (session, lane, seq))?;
            Some(run[start..].to_vec())
        })
    }

    pub fn note(&mut self, run: &[Arc<Chunk>]) {
        self.0.truncate(MAX_READS - 1);
        self.0.push_front(run.to_vec());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_found_from_any_of_its_chunks_until_newer_ones_push_it_out() {
        let run = |lane| [4, 5, 6].map(|seq| Arc::new(Chunk { session: 1, lane, seq, ..Chunk::default() }));
        let mut recent = Recent::default();
        recent.note(&run(0));
        assert_eq!(recent.find(1, 0, 5).unwrap(), run(0)[1..]);
        assert_eq!([recent.find(1, 0, 7), recent.find(1, 1, 5), recent.find(2, 0, 5)], [None, None, None]);
        (0..MAX_READS).for_each(|_| recent.note(&run(1)));
        assert_eq!(recent.find(1, 0, 5), None);
    }
}
