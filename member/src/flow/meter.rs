//! Measuring what arrives: the rate, the window that keeps the path full, and whether the host is starving.

use std::time::Duration;

use super::children::MAX_WINDOW;

/// Acknowledgements cross links that other data has filled, and this rides out the loss of a few.
const MIN_WINDOW: usize = 2 << 20;
/// On a short path a larger window only fills queues and memory.
const NEAR_WINDOW: usize = 4 << 20;
const NEAR: Duration = Duration::from_millis(10);
/// What queues on the way, and the acknowledgement's own trip, may add to the round trip.
const QUEUEING: Duration = Duration::from_millis(100);
const PERIOD: Duration = Duration::from_secs(1);
/// Fewer blocks than this may simply be on their way.
const BACKLOG_BLOCKS: u64 = 16;

pub struct Meter {
    pub mbps: f64,
    pub window: usize,
    /// The head as it stood one to two periods ago.
    pub earlier_head: u64,
    /// Bytes since the window was last sized, and when that was.
    burst: (usize, Duration),
    period: Period,
    /// Periods in a row that fell short.
    strikes: i32,
}

#[derive(Clone, Copy, Default)]
struct Period {
    began: Duration,
    bytes: usize,
    head: u64,
    parent_head: u64,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        let period = Period { began: now, ..Period::default() };
        Self { mbps: 0.0, window: MIN_WINDOW, earlier_head: 0, burst: (0, now), period, strikes: 0 }
    }

    pub fn count(&mut self, now: Duration, bytes: usize, rtt: Duration) {
        self.period.bytes += bytes;
        self.burst.0 += bytes;
        let elapsed = now.saturating_sub(self.burst.1);
        if elapsed >= rtt.clamp(Duration::from_millis(20), Duration::from_millis(200)) {
            // More than the path holds, so that a window which is itself the limit grows each round trip.
            let wanted = self.burst.0 as f64 * (rtt.mul_f64(2.5) + QUEUEING).div_duration_f64(elapsed);
            let cap = if rtt < NEAR { NEAR_WINDOW } else { MAX_WINDOW };
            self.window = (wanted as usize).max(self.window / 8 * 7).clamp(MIN_WINDOW, cap);
            self.burst = (0, now);
        }
    }

    /// Closes a period if one is due, and says whether the host has been starving for long enough to complain.
    pub fn is_starving(&mut self, now: Duration, head: u64, parent_head: u64) -> bool {
        let (last, elapsed) = (self.period, now.saturating_sub(self.period.began));
        if elapsed < PERIOD {
            return false;
        }
        self.period = Period { began: now, bytes: 0, head, parent_head };
        (self.mbps, self.earlier_head) = (last.bytes as f64 * 8e-6 / elapsed.as_secs_f64(), last.head);
        let (behind, was_behind) = (parent_head.saturating_sub(head), last.parent_head.saturating_sub(last.head));
        // Either the backlog grows quickly, or it is over a second long and does not shrink.
        let got = head.saturating_sub(last.head);
        let short = behind >= BACKLOG_BLOCKS && (behind > was_behind + got / 8 || behind > got && behind >= was_behind);
        self.strikes = if short { self.strikes + 1 } else { (self.strikes + 1).min(0) };
        let starving = self.strikes >= 2;
        if starving {
            // Time for the leaders to act before the next complaint.
            self.strikes = -1;
        }
        starving
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second in which a live host first complains, if it starts `behind` a parent that makes 100 blocks in each.
    fn complains(behind: u64, gets: u64) -> Option<u64> {
        let mut meter = Meter::new(Duration::ZERO);
        (1..60).find(|&at| meter.is_starving(Duration::from_secs(at), at * gets, behind + at * 100))
    }

    #[test]
    fn a_slight_shortfall_is_reported_once_it_has_cost_a_second() {
        assert_eq!(complains(0, 95), Some(21));
        assert_eq!(complains(0, 50), Some(2));
        assert_eq!((complains(30, 100), complains(300, 105)), (None, None));
    }
}
