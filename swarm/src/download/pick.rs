//! Choosing which chunks to ask a parent for.
//!
//! 1. A chunk comes from the nearest parent that holds it, unless the nearer ones are far behind.
//! 2. Of the rest, those that the fewest parents hold or expect come first, which leaves the other edges something to
//!    carry.
//! 3. Among equals, the parent's hints come first, and then the earliest, in an order that each host shuffles a
//!    little.
//! 4. At the end of the file, a fast parent with nothing to do is also asked for what a slow one still owes.

use std::{ops::Range, time::Duration};

use treecast_proto::mix;

use super::parent::Parent;
use crate::{
    chunks::{ChunkIndex, ChunkSet, select},
    holdings::Holdings,
    tuning::{
        AVERAGE_CHUNK_BYTES, ENDGAME_GAIN, HORIZON, MAX_HORIZON_CHUNKS, MAX_SHUFFLE_CHUNKS, MIN_HORIZON_CHUNKS,
        MIN_RELIEF_LEAD_CHUNKS, MIN_SHUFFLE_CHUNKS, RELIEF_LEAD, SHUFFLE,
    },
};

/// What a choice is made from.
pub struct Picker<'a> {
    pub holdings: &'a Holdings,
    /// The chunks that are expected from some parent.
    pub requested: &'a ChunkSet,
    pub parents: &'a [Parent],
    /// Differs from host to host.
    pub shuffle_seed: u64,
}

impl Picker<'_> {
    /// Up to `count` chunks to ask `parent` for, best first.
    pub fn pick(&self, parent: &Parent, count: usize) -> Vec<ChunkIndex> {
        let is_nearer = |other: &&Parent| other.distance < parent.distance && !parent.takes_spill;
        let nearer: Vec<_> = self.sound_parents().filter(is_nearer).collect();
        let eligible = |word| {
            let held_nearer = nearer.iter().fold(0, |bits, other| bits | other.holds.word(word));
            parent.holds.word(word) & self.needed(word) & !held_nearer
        };
        let horizon = self.horizon();
        let is_eligible =
            |chunk: &ChunkIndex| horizon.contains(&chunk.0) && select(chunk.0..chunk.0 + 1, eligible).next().is_some();
        let hinted = parent.hints.iter().copied().filter(is_eligible).map(|chunk| (chunk, Hinted::Yes));
        let shuffle = self.chunks_in(SHUFFLE).clamp(MIN_SHUFFLE_CHUNKS, MAX_SHUFFLE_CHUNKS);
        let earliest = select(horizon.clone(), eligible).take(count.max(shuffle as usize));
        let rank = |(chunk, hinted): (ChunkIndex, Hinted)| {
            let place = chunk.0 + (mix(self.shuffle_seed, chunk.0.into()) % u64::from(shuffle)) as u32;
            (self.holders(chunk), hinted, place, chunk)
        };
        let mut ranked: Vec<_> = hinted.chain(earliest.map(|chunk| (chunk, Hinted::No))).map(rank).collect();
        // A hinted chunk may stand twice, and a few may be overdue at this very parent.
        let enough = 2 * count + parent.requests().len().min(count);
        if enough < ranked.len() {
            ranked.select_nth_unstable(enough);
            ranked.truncate(enough);
        }
        ranked.sort_unstable();

        let mut picked = Vec::new();
        for (.., chunk) in ranked {
            if picked.len() < count && !picked.contains(&chunk) && !is_asked_of(parent, chunk) {
                picked.push(chunk);
            }
        }
        picked
    }

    /// The chunk that `parent` could bring much sooner than the one other parent that was asked for it.
    pub fn pick_again(&self, now: Duration, parent: &Parent) -> Option<ChunkIndex> {
        let in_flight: usize = self.parents.iter().map(|other| other.requests().len()).sum();
        let is_endgame = self.holdings.manifest.is_complete() && self.holdings.missing() as usize <= in_flight;
        if !is_endgame {
            return None;
        }
        let own_time = parent.meter.time_to_get(parent.requested_bytes() + AVERAGE_CHUNK_BYTES).mul_f64(ENDGAME_GAIN);
        let requests = self.parents.iter().flat_map(|other| other.requests());
        let slow = requests.filter(|request| {
            // One that is late already may take as long again.
            let late = now > request.expected;
            let left = if late { now - request.asked } else { request.expected - now };
            left > own_time && parent.holds.contains(request.chunk) && !self.holdings.chunks().contains(request.chunk)
        });
        let asked_once = slow.filter(|request| {
            let asked = self.parents.iter().filter(|other| is_asked_of(other, request.chunk));
            asked.count() == 1 && !is_asked_of(parent, request.chunk)
        });
        asked_once.max_by_key(|request| request.expected).map(|request| request.chunk)
    }

    /// How long some of the parents would take to send what they hold and this host has not asked for.
    pub fn backlog(&self, counts: impl Fn(&Parent) -> bool) -> Duration {
        let parents: Vec<_> = self.sound_parents().filter(|parent| counts(parent)).collect();
        if parents.is_empty() {
            return Duration::ZERO;
        }
        let waiting = |word| self.needed(word) & parents.iter().fold(0, |bits, parent| bits | parent.holds.word(word));
        let bytes = select(self.horizon(), waiting).count() * AVERAGE_CHUNK_BYTES;
        let rate: f64 = parents.iter().map(|parent| parent.meter.bytes_per_second()).sum();
        Duration::from_secs_f64(bytes as f64 / rate)
    }

    /// Whether a parent holds much that this host has neither got nor asked for.
    pub fn is_far_ahead(&self, parent: &Parent) -> bool {
        let mbps: f64 = self.parents.iter().map(|parent| parent.meter.report.mbps).sum();
        let lead = (mbps * 125e3 * RELIEF_LEAD.as_secs_f64()) as usize / AVERAGE_CHUNK_BYTES;
        let mut lacking = select(self.horizon(), |word| parent.holds.word(word) & self.needed(word));
        lacking.nth(lead.max(MIN_RELIEF_LEAD_CHUNKS)).is_some()
    }

    /// The chunks that may be asked for now.
    fn horizon(&self) -> Range<u32> {
        let start = self.holdings.chunks().prefix();
        let end = start + self.chunks_in(HORIZON).clamp(MIN_HORIZON_CHUNKS, MAX_HORIZON_CHUNKS);
        start..end.min(self.holdings.manifest.chunks())
    }

    /// How many chunks all parents together could send in this time.
    fn chunks_in(&self, span: Duration) -> u32 {
        let rate: f64 = self.sound_parents().map(|parent| parent.meter.bytes_per_second()).sum();
        (rate * span.as_secs_f64() / AVERAGE_CHUNK_BYTES as f64) as u32
    }

    fn needed(&self, word: usize) -> usize {
        !(self.holdings.chunks().word(word) | self.requested.word(word))
    }

    fn holders(&self, chunk: ChunkIndex) -> usize {
        self.parents.iter().filter(|parent| parent.holds.contains(chunk) || parent.expects.contains(chunk)).count()
    }

    fn sound_parents(&self) -> impl Iterator<Item = &Parent> {
        self.parents.iter().filter(|parent| parent.is_sound())
    }
}

/// Sorts hinted chunks first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hinted {
    Yes,
    No,
}

fn is_asked_of(parent: &Parent, chunk: ChunkIndex) -> bool {
    parent.requests().iter().any(|request| request.chunk == chunk)
}
