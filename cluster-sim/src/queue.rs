//! The events to come, in order of time and then of insertion.
//!
//! Only the present slot of time is kept sorted. One heap of them all would miss the processor's cache at every level.

use std::{cmp::Reverse, collections::BinaryHeap};

use rustc_hash::FxHashMap;

use crate::{time::Micros, tuning::SLOT};

struct Entry<T> {
    at: Micros,
    /// Its number in order of insertion.
    order: u64,
    /// Until it is popped.
    event: Option<T>,
}

pub struct Queue<T> {
    slot: u64,
    /// The present slot's events: first those that it began with, sorted, and then those added since.
    present: Vec<Entry<T>>,
    /// The indices of the former that are still due, and of the latter.
    sorted: std::ops::Range<usize>,
    added: BinaryHeap<Reverse<(Micros, usize)>>,
    later: FxHashMap<u64, Vec<Entry<T>>>,
    inserted: u64,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            slot: 0,
            present: Vec::new(),
            sorted: 0..0,
            added: BinaryHeap::new(),
            later: Default::default(),
            inserted: 0,
        }
    }
}

impl<T> Queue<T> {
    pub fn push(&mut self, at: Micros, event: T) {
        self.inserted += 1;
        let entry = Entry { at, order: self.inserted, event: Some(event) };
        if at / SLOT <= self.slot {
            self.added.push(Reverse((at, self.present.len())));
            self.present.push(entry);
        } else {
            self.later.entry(at / SLOT).or_default().push(entry);
        }
    }

    /// The present slot's next event, unless it comes after `end`, with its time and its number in order of insertion.
    pub fn pop(&mut self, end: Micros) -> Option<(Micros, u64, T)> {
        let sorted = self.sorted.clone().next().map(|index| (self.present[index].at, index));
        let added = self.added.peek().map(|next| next.0);
        let (_, index) = sorted.into_iter().chain(added).min().filter(|&(at, _)| at <= end)?;
        if self.sorted.contains(&index) {
            self.sorted.start += 1;
        } else {
            self.added.pop();
        }
        let Entry { at, order, event } = &mut self.present[index];
        Some((*at, *order, event.take()?))
    }

    /// Goes on to the next slot once all has been popped up to `end`, unless that slot begins after it.
    pub fn advance(&mut self, end: Micros) -> bool {
        if self.slot >= end / SLOT {
            return false;
        }
        self.slot += 1;
        self.present = self.later.remove(&self.slot).unwrap_or_default();
        self.present.sort_by_key(|entry| entry.at);
        self.sorted = 0..self.present.len();
        true
    }

    /// What is left of the present slot, in no order.
    pub fn present(&self) -> impl Iterator<Item = &T> {
        self.present.iter().filter_map(|entry| entry.event.as_ref())
    }

    pub fn next_len(&self) -> usize {
        self.later.get(&(self.slot + 1)).map_or(0, Vec::len)
    }

    /// The next slot's events so far, in order.
    pub fn next(&mut self) -> impl Iterator<Item = (Micros, &mut T)> {
        let entries = self.later.get_mut(&(self.slot + 1)).map_or(&mut [][..], Vec::as_mut_slice);
        entries.sort_by_key(|entry| entry.at);
        entries.iter_mut().filter_map(|Entry { at, event, .. }| Some((*at, event.as_mut()?)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_map() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let mut queue = Queue::default();
        let mut model = BTreeMap::new();
        let mut now = 0;
        for order in 1..5000 {
            let at = now + [0, 40, 5000][rng.random_range(0..3)] * rng.random_range(0..4);
            queue.push(at, order);
            model.insert((at, order), ());
            let end = now + rng.random_range(0..300);
            let expected = model.first_entry().filter(|first| first.key().0 <= end).map(|first| first.remove_entry().0);
            let mut popped = queue.pop(end);
            while popped.is_none() && queue.advance(end) {
                popped = queue.pop(end);
            }
            assert_eq!(popped, expected.map(|(at, order)| (at, order, order)));
            now = expected.map_or(end, |(at, _)| at);
        }
    }
}
