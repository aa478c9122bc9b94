//! Which blocks of a live stream one receiver has missed, and which of those it could have had.

use std::ops::Range;

use crate::{
    time::{Micros, NEVER},
    tuning::{DRAIN, JOIN_GRACE},
};

#[derive(Default)]
pub struct Account {
    /// For each description, the block after the last that came. Blocks are numbered over all sessions.
    heads: Vec<u64>,
    skipped: Vec<Range<u64>>,
    /// When the stream could not reach the host.
    outages: Vec<Range<Micros>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub owed: u64,
    pub missed: u64,
}

impl Tally {
    pub fn delivered_fraction(self) -> f64 {
        if self.owed == 0 { 1.0 } else { (self.owed - self.missed) as f64 / self.owed as f64 }
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.owed += other.owed;
        self.missed += other.missed;
    }
}

impl Account {
    pub fn new(tracks: usize) -> Self {
        Self { heads: vec![0; tracks], ..Self::default() }
    }

    pub fn on_block(&mut self, track: usize, block: u64) {
        let head = std::mem::replace(&mut self.heads[track], block + 1);
        if block > head {
            self.skipped.push(head..block);
        }
    }

    pub fn set_reachable(&mut self, now: Micros, is_reachable: bool) {
        match self.outages.last_mut().filter(|outage| outage.end == NEVER) {
            Some(outage) if is_reachable => outage.end = now,
            None if !is_reachable => self.outages.push(now..NEVER),
            _ => {}
        }
    }

    /// Of the blocks from `first` on. An outage also excuses those that were on their way, and the time to come back.
    pub fn tally(&self, first: u64, published_at: &[Micros]) -> Tally {
        let is_owed = |block: &u64| {
            let at = published_at[*block as usize];
            !self.outages.iter().any(|outage| outage.start <= at + DRAIN && at.saturating_sub(JOIN_GRACE) < outage.end)
        };
        let end = published_at.len() as u64;
        let count = |blocks: Range<u64>| (blocks.start.max(first)..blocks.end.min(end)).filter(is_owed).count() as u64;
        let missing = self.skipped.iter().cloned().chain(self.heads.iter().map(|&head| head..end));
        Tally { owed: count(first..end) * self.heads.len() as u64, missed: missing.map(count).sum() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::SECOND;

    #[test]
    fn gaps_and_a_missing_end_count_unless_the_host_was_out_of_reach() {
        let published_at: Vec<_> = (0..40).map(|block| block * SECOND).collect();
        let mut account = Account::new(1);
        (0..10).chain(20..38).for_each(|block| account.on_block(0, block));
        assert_eq!(account.tally(0, &published_at), Tally { owed: 40, missed: 12 });

        account.set_reachable(11 * SECOND, false);
        account.set_reachable(13 * SECOND, true);
        assert_eq!(account.tally(0, &published_at), Tally { owed: 30, missed: 4 });
    }
}
