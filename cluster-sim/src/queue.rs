//! The events to come, in order of time and then of insertion.
//!
//! Only the present millisecond is kept sorted. One heap of them all would miss the processor's cache at every level.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use crate::Micros;

/// A slot spans two to this many microseconds.
const SLOT_BITS: u32 = 10;

pub struct Queue<T> {
    slot: u64,
    /// The present slot's events by order of insertion, and the index of each that is still due.
    present: Vec<(Micros, u64, Option<T>)>,
    due: BinaryHeap<Reverse<(Micros, u32)>>,
    later: BTreeMap<u64, Vec<(Micros, u64, Option<T>)>>,
    inserted: u64,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { slot: 0, present: Vec::new(), due: BinaryHeap::new(), later: BTreeMap::new(), inserted: 0 }
    }
}

impl<T> Queue<T> {
    pub fn push(&mut self, at: Micros, event: T) {
        self.inserted += 1;
        let entry = (at, self.inserted, Some(event));
        if at >> SLOT_BITS <= self.slot {
            self.due.push(Reverse((at, self.present.len() as u32)));
            self.present.push(entry);
        } else {
            self.later.entry(at >> SLOT_BITS).or_default().push(entry);
        }
    }

    /// The next event, unless it comes after `end`, with its time and its number in order of insertion.
    pub fn pop(&mut self, end: Micros) -> Option<(Micros, u64, T)> {
        if self.due.is_empty() {
            (self.slot, self.present) = self.later.pop_first()?;
            self.due.extend(self.present.iter().zip(0..).map(|(entry, index)| Reverse((entry.0, index))));
        }
        self.due.peek().filter(|next| next.0.0 <= end)?;
        let (at, order, event) = &mut self.present[self.due.pop()?.0.1 as usize];
        Some((*at, *order, event.take()?))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_map() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let (mut queue, mut model, mut now) = (Queue::default(), BTreeMap::new(), 0);
        for order in 1..5000 {
            let at = now + [0, 40, 5000][rng.random_range(0..3)] * rng.random_range(0..4);
            queue.push(at, order);
            model.insert((at, order), ());
            let end = now + rng.random_range(0..300);
            let expected = model.first_entry().filter(|first| first.key().0 <= end).map(|first| first.remove_entry().0);
            assert_eq!(queue.pop(end), expected.map(|(at, order)| (at, order, order)));
            now = expected.map_or(end, |(at, _)| at);
        }
    }
}
