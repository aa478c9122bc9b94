//! The recent chunks of one lane.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use treecast_proto::{Chunk, SessionId};

use crate::io::weight;

/// A live stream is kept this long: for repair, and for a late joiner to find a keyframe. It bounds the delay too.
const LIVE_SPAN: Duration = Duration::from_secs(10);
const LIVE_BYTES: usize = 32 << 20;
/// A gap in a live stream is given up this long after later data arrived.
const REPAIR_SPAN: Duration = Duration::from_millis(1500);
const MAX_SLOTS: u64 = 1 << 17;
/// Far beyond any real stream, and far below where sums overflow.
pub const MAX_SEQ: u64 = 1 << 62;

pub struct Buffer {
    pub session: SessionId,
    pub lane: u32,
    /// False until a live joiner knows where it starts.
    pub positioned: bool,
    /// The first chunk in memory.
    pub base: u64,
    /// Every chunk before this has arrived or been given up.
    pub next: u64,
    /// One past the last chunk, once that is known.
    pub end: Option<u64>,
    pub bytes: usize,
    /// How many lanes share the memory limits.
    share: usize,
    slots: VecDeque<Option<(Arc<Chunk>, Duration)>>,
}

impl Buffer {
    pub fn new(session: SessionId, lane: u32, lanes: u32) -> Self {
        let share = lanes as usize;
        Self { session, lane, positioned: false, base: 0, next: 0, end: None, bytes: 0, share, slots: VecDeque::new() }
    }

    /// Starts afresh at `seq`.
    pub fn position(&mut self, seq: u64) {
        self.positioned = true;
        self.base = seq;
        self.next = seq;
        self.bytes = 0;
        self.slots.clear();
    }

    /// One past the newest chunk.
    pub fn head(&self) -> u64 {
        self.base + self.slots.len() as u64
    }

    pub fn is_whole(&self) -> bool {
        self.end.is_some_and(|end| self.next >= end)
    }

    /// The chunk and when it arrived.
    pub fn get(&self, seq: u64) -> Option<&(Arc<Chunk>, Duration)> {
        self.slots.get(usize::try_from(seq.checked_sub(self.base)?).ok()?)?.as_ref()
    }

    /// Says whether the chunk was new.
    pub fn insert(&mut self, now: Duration, chunk: Arc<Chunk>) -> bool {
        let seq = chunk.seq;
        let far = seq.saturating_sub(self.base) >= MAX_SLOTS;
        if seq >= MAX_SEQ {
            return false;
        }
        if !self.positioned || far && seq - self.head().min(seq) > MAX_SLOTS / 2 {
            self.position(seq);
        }
        if seq < self.next || self.get(seq).is_some() {
            return false;
        }
        let index = (seq - self.base) as usize;
        if index >= self.slots.len() {
            self.slots.resize(index + 1, None);
        }
        self.bytes += weight(&chunk);
        self.end = self.end.or(chunk.last.then_some(seq + 1));
        self.slots[index] = Some((chunk, now));
        self.close_up();
        true
    }

    fn close_up(&mut self) {
        while self.get(self.next).is_some() {
            self.next += 1;
        }
    }

    /// The first few runs of missing chunks.
    pub fn gaps(&self) -> Vec<Range<u64>> {
        let mut gaps: Vec<Range<u64>> = Vec::new();
        for seq in (self.next..self.head()).filter(|&seq| self.get(seq).is_none()) {
            if let Some(gap) = gaps.last_mut().filter(|gap| gap.end == seq) {
                gap.end += 1;
            } else if gaps.len() < 8 {
                gaps.push(seq..seq + 1);
            } else {
                break;
            }
        }
        gaps
    }

    /// Gives up the gaps that are past repair, and says whether there were any.
    pub fn give_up_gaps(&mut self, now: Duration) -> bool {
        let before = self.next;
        while let Some((later, at)) = (self.next..self.head()).find_map(|seq| Some((seq, self.get(seq)?.1)))
            && now >= at + REPAIR_SPAN
        {
            self.next = later;
            self.close_up();
        }
        self.next != before
    }

    /// Drops the oldest chunks beyond the limits.
    pub fn trim(&mut self, now: Duration) {
        while let Some(front) = self.slots.front() {
            let crowded = self.bytes > LIVE_BYTES / self.share || self.slots.len() as u64 > MAX_SLOTS / 2;
            let old = front.as_ref().map_or(self.base < self.next, |(_, at)| now >= *at + LIVE_SPAN);
            if !(crowded || old) {
                break;
            }
            self.bytes -= self.slots.pop_front().flatten().map_or(0, |(chunk, _)| weight(&chunk));
            self.base += 1;
            self.next = self.next.max(self.base);
            self.close_up();
        }
    }

    /// Where a live receiver starts that has waited `back`: at what arrived since, or at the last entry before that.
    pub fn start(&self, now: Duration, back: Duration) -> u64 {
        let recent = |seq: &u64| self.get(*seq).is_none_or(|(_, at)| *at + back >= now);
        let first = (self.base..self.head()).rev().take_while(recent).last().unwrap_or(self.head());
        let is_entry = |seq: &u64| self.get(*seq).is_some_and(|(chunk, _)| chunk.entry);
        let later = || (first..self.head()).find(is_entry).filter(|_| first > 0);
        (self.base..=first).rev().find(is_entry).or_else(later).unwrap_or(first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn live(chunks: &[(u64, bool)]) -> Buffer {
        let mut buffer = Buffer::new(1, 0, 1);
        for &(seq, entry) in chunks {
            buffer.insert(at(seq), Arc::new(Chunk { seq, entry, ..Chunk::default() }));
        }
        buffer
    }

    #[test]
    fn a_gap_is_filled_once_or_given_up_in_time() {
        let mut buffer = live(&[(0, false), (2, false), (5, false)]);
        assert_eq!(buffer.gaps(), [1..2, 3..5]);
        let one = Arc::new(Chunk { seq: 1, ..Chunk::default() });
        assert!(buffer.insert(at(5), one.clone()) && !buffer.insert(at(5), one));
        assert!(!buffer.give_up_gaps(at(6)) && buffer.next == 3);
        assert!(buffer.give_up_gaps(at(7)) && buffer.next == 6);
    }

    #[test]
    fn a_late_joiner_starts_at_an_entry_and_an_early_one_at_the_beginning() {
        let buffer = live(&[(0, false), (1, true), (2, false), (3, true), (4, false)]);
        assert_eq!([0, 3, 9].map(|back| buffer.start(at(5), at(back))), [3, 1, 0]);
        assert_eq!(live(&[(0, false), (1, false)]).start(at(5), at(0)), 2);
    }
}
