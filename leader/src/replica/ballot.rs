//! How long an election is given, beyond the usual timeout. Votes are stored before they are sent, so slow disks make a
//! slow election, and the next one must not cut it short.

use crate::tuning::{DISK_HUNG_TICKS, ELECTION_TICKS, WRITES_IN_AN_ELECTION};

#[derive(Default)]
pub struct Ballot {
    term: u64,
    /// The terms that have begun since the replica last had a leader.
    leaderless_terms: u32,
    /// What the present one has been given.
    granted_ticks: usize,
}

impl Ballot {
    pub fn follow(&mut self, term: u64, has_leader: bool) {
        if has_leader {
            self.leaderless_terms = 0;
        } else if term != self.term {
            self.leaderless_terms += 1;
            self.granted_ticks = 0;
        }
        self.term = term;
    }

    pub fn in_term(term: u64) -> Self {
        Self { term, ..Self::default() }
    }

    /// Whether the election gets one more tick. The voters' disks are taken to be like this host's, on which a write
    /// takes `write_ticks`. As they may be slower, each election that fails doubles the time for the next.
    pub fn grant_tick(&mut self, write_ticks: usize) -> bool {
        let Some(failures) = self.leaderless_terms.checked_sub(1) else { return false };
        let backoff_ticks = ELECTION_TICKS.saturating_mul(2usize.saturating_pow(failures) - 1).min(DISK_HUNG_TICKS);
        let is_granted = self.granted_ticks < WRITES_IN_AN_ELECTION * write_ticks + backoff_ticks;
        self.granted_ticks += usize::from(is_granted);
        is_granted
    }
}
