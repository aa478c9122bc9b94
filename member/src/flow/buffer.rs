//! The recent chunks of one lane.
//!
//! ```text
//!  base        next          head
//!   ▼           ▼             ▼
//!   ■ ■ ■ □ ■ ■ □ □ ■ ■ □ ■ ■        ■ held    □ missing: given up before `next`, a gap from there on
//! ```

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use treecast_proto::{Chunk, id::Seq};

use crate::{
    tuning::{BUFFER_BYTES, BUFFER_SLOTS, BUFFER_SPAN, MAX_GAPS_FETCHED, REPAIR_SPAN},
    uplink::wire_bytes,
};

/// Far beyond any real stream, and far below where sums overflow.
pub const MAX_SEQ: Seq = Seq(1 << 62);

pub struct Buffer {
    /// False until a joiner knows where it starts. It is empty until then, and its sequence numbers are zero.
    is_positioned: bool,
    /// The first slot's.
    base: Seq,
    /// Every chunk before this has arrived or been given up.
    next: Seq,
    /// One past the stream's last chunk, once that is known.
    end: Option<Seq>,
    slots: VecDeque<Option<Held>>,
    bytes: usize,
    max_bytes: usize,
}

#[derive(Clone)]
pub struct Held {
    pub chunk: Arc<Chunk>,
    pub arrived: Duration,
}

/// How far a buffer has got.
#[derive(Clone, Copy)]
pub struct Position {
    /// The first chunk that is still hoped for.
    pub next: Seq,
    /// One past the newest.
    pub head: Seq,
}

fn each(range: Range<Seq>) -> impl DoubleEndedIterator<Item = Seq> {
    (range.start.0..range.end.0).map(Seq)
}

impl Buffer {
    /// One of a stream's `lanes`, which share the limit on memory.
    pub fn new(lanes: u32) -> Self {
        Self {
            is_positioned: false,
            base: Seq(0),
            next: Seq(0),
            end: None,
            slots: VecDeque::new(),
            bytes: 0,
            max_bytes: BUFFER_BYTES / lanes as usize,
        }
    }

    /// Starts afresh at `seq`.
    pub fn start_at(&mut self, seq: Seq) {
        assert!(seq <= MAX_SEQ, "a peer's sequence number is checked first");
        self.is_positioned = true;
        self.base = seq;
        self.next = seq;
        self.bytes = 0;
        self.slots.clear();
    }

    pub fn is_positioned(&self) -> bool {
        self.is_positioned
    }

    pub fn position(&self) -> Option<Position> {
        self.is_positioned.then(|| Position { next: self.next, head: self.head() })
    }

    pub fn next(&self) -> Seq {
        self.next
    }

    /// One past the newest chunk.
    pub fn head(&self) -> Seq {
        self.base.plus(self.slots.len() as u64)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_gap(&self) -> bool {
        self.next < self.head()
    }

    /// Whether it has come to the stream's end, with nothing left to wait for.
    pub fn is_whole(&self) -> bool {
        self.end.is_some_and(|end| self.next >= end)
    }

    pub fn get(&self, seq: Seq) -> Option<&Held> {
        let index = usize::try_from(seq.0.checked_sub(self.base.0)?).ok()?;
        self.slots.get(index)?.as_ref()
    }

    /// The chunks that it holds in a range, which may be of any size.
    pub fn held_in(&self, range: Range<Seq>) -> impl Iterator<Item = &Held> {
        let within = range.start.max(self.base)..range.end.min(self.head());
        each(within).filter_map(|seq| self.get(seq))
    }

    /// The first chunk from `seq` on that it holds, or may still get.
    pub fn first_hoped_for(&self, seq: Seq) -> Seq {
        let first_held = self.held_in(seq..self.next).next();
        first_held.map_or(seq.max(self.next), |held| Seq(held.chunk.seq))
    }

    /// Says whether the chunk was new.
    pub fn insert(&mut self, now: Duration, chunk: Arc<Chunk>) -> bool {
        let seq = Seq(chunk.seq);
        if seq >= MAX_SEQ {
            return false;
        }
        let is_out_of_reach = seq.since(self.base) >= 2 * BUFFER_SLOTS && seq.since(self.head()) > BUFFER_SLOTS;
        if !self.is_positioned || is_out_of_reach {
            self.start_at(seq);
        }
        if seq < self.next || self.get(seq).is_some() {
            return false;
        }
        let index = seq.since(self.base) as usize;
        if index >= self.slots.len() {
            self.slots.resize(index + 1, None);
        }
        self.bytes += wire_bytes(&chunk);
        if chunk.last {
            self.end.get_or_insert(seq.next());
        }
        self.slots[index] = Some(Held { chunk, arrived: now });
        self.advance_next();
        true
    }

    fn advance_next(&mut self) {
        while self.get(self.next).is_some() {
            self.next = self.next.next();
        }
        assert!(self.base <= self.next && self.next <= self.head());
    }

    /// The first few runs of missing chunks.
    pub fn gaps(&self) -> Vec<Range<Seq>> {
        let mut gaps: Vec<Range<Seq>> = Vec::new();
        for seq in each(self.next..self.head()).filter(|&seq| self.get(seq).is_none()) {
            if let Some(gap) = gaps.last_mut().filter(|gap| gap.end == seq) {
                gap.end = seq.next();
            } else if gaps.len() < MAX_GAPS_FETCHED {
                gaps.push(seq..seq.next());
            } else {
                break;
            }
        }
        gaps
    }

    /// Gives up the gaps that are past repair.
    pub fn give_up_gaps(&mut self, now: Duration) {
        while let Some(after_gap) = self.end_of_expired_gap(now) {
            self.next = after_gap;
            self.advance_next();
        }
    }

    fn end_of_expired_gap(&self, now: Duration) -> Option<Seq> {
        let after_gap = self.held_in(self.next..self.head()).next()?;
        (now >= after_gap.arrived + REPAIR_SPAN).then_some(Seq(after_gap.chunk.seq))
    }

    /// Drops the oldest chunks beyond the limits.
    pub fn trim(&mut self, now: Duration) {
        while let Some(oldest) = self.slots.front() {
            let is_over_limit = self.bytes > self.max_bytes || self.slots.len() as u64 > BUFFER_SLOTS;
            let has_expired = match oldest {
                Some(held) => now >= held.arrived + BUFFER_SPAN,
                None => self.base < self.next,
            };
            if !is_over_limit && !has_expired {
                return;
            }
            if let Some(held) = self.slots.pop_front().flatten() {
                self.bytes -= wire_bytes(&held.chunk);
            }
            self.base = self.base.next();
            self.next = self.next.max(self.base);
            self.advance_next();
        }
        assert_eq!(self.bytes, 0, "an empty buffer counts no bytes");
    }

    /// Where a receiver starts that has waited this long: at what has arrived since, or at the last entry before that.
    /// An entry is a block at which a decoder can start, such as a keyframe.
    pub fn start_for(&self, now: Duration, waited: Duration) -> Seq {
        let came_in_the_wait = |seq: &Seq| self.get(*seq).is_none_or(|held| held.arrived + waited >= now);
        let is_entry = |seq: &Seq| self.get(*seq).is_some_and(|held| held.chunk.entry);
        let first = each(self.base..self.head()).rev().take_while(came_in_the_wait).last().unwrap_or(self.head());
        if let Some(earlier_entry) = each(self.base..first.next()).rev().find(is_entry) {
            return earlier_entry;
        }
        if first == Seq(0) {
            // The stream's own beginning is as good as an entry.
            return first;
        }
        each(first..self.head()).find(is_entry).unwrap_or(first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::chunk;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    /// Each chunk arrives in the second that is its number.
    fn holding(chunks: &[u64], entries: &[u64]) -> Buffer {
        let mut buffer = Buffer::new(1);
        for &seq in chunks {
            buffer.insert(at(seq), Arc::new(Chunk { seq, entry: entries.contains(&seq), ..Chunk::default() }));
        }
        buffer
    }

    #[test]
    fn a_gap_is_filled_once_or_given_up_in_time() {
        let mut buffer = holding(&[0, 2, 5], &[]);
        assert_eq!(buffer.gaps(), [Seq(1)..Seq(2), Seq(3)..Seq(5)]);
        assert!(buffer.insert(at(5), chunk(1, 0)));
        assert!(!buffer.insert(at(5), chunk(1, 0)));

        buffer.give_up_gaps(at(6));
        assert_eq!(buffer.next(), Seq(3));
        buffer.give_up_gaps(at(7));
        assert_eq!(buffer.next(), Seq(6));
    }

    #[test]
    fn a_late_joiner_starts_at_an_entry_and_an_early_one_at_the_beginning() {
        let buffer = holding(&[0, 1, 2, 3, 4], &[1, 3]);
        assert_eq!([0, 3, 9].map(|waited| buffer.start_for(at(5), at(waited))), [3, 1, 0].map(Seq));
        assert_eq!(holding(&[0, 1], &[]).start_for(at(5), at(0)), Seq(2));
    }

    #[test]
    fn old_chunks_are_dropped_and_a_wild_sequence_number_takes_no_memory() {
        let mut buffer = holding(&[0, 1], &[]);
        buffer.trim(BUFFER_SPAN);
        assert!(buffer.get(Seq(0)).is_none() && buffer.get(Seq(1)).is_some());

        assert!(!buffer.insert(BUFFER_SPAN, chunk(u64::MAX, 0)));
        assert!(buffer.insert(BUFFER_SPAN, chunk(1 << 40, 0)));
        assert_eq!(buffer.slots.len(), 1);
    }
}
