//! Spreads out the blocks that a repair delivers all at once.

use std::time::{Duration, Instant};

/// A live stream catches up at this multiple of real time.
const CATCH_UP: u32 = 4;
/// A silence of the source, or a skipped part, is not acted out beyond this.
const LONGEST_STEP: Duration = Duration::from_millis(50);
/// Ordinary jitter stays within this, and so is never delayed.
const SLACK: Duration = Duration::from_millis(5);

pub struct Pacer {
    live: bool,
    /// The latest stamp so far, and when its block was due.
    last: Option<(u64, Instant)>,
}

impl Pacer {
    /// A stream that is not live is played at the speed at which it was sent.
    pub fn new(live: bool) -> Self {
        Self { live, last: None }
    }

    /// When to write a block, if not at once.
    pub fn due(&mut self, stamp_us: u64, now: Instant) -> Option<Instant> {
        let (latest, was_due) = self.last.unwrap_or((stamp_us, now));
        let gap = Duration::from_micros(stamp_us.saturating_sub(latest));
        let step = if self.live { (gap / CATCH_UP).min(LONGEST_STEP) } else { gap.min(Duration::from_secs(1)) };
        let due = (was_due + step).max(now);
        self.last = Some((latest.max(stamp_us), due));
        (due > now + SLACK).then(|| due - SLACK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The delay added to each block of a stream with one every 10 ms, which arrive as given.
    fn delays_ms(arrival_ms: impl Fn(u64) -> u64) -> Vec<u64> {
        let (mut pacer, began) = (Pacer::new(true), Instant::now());
        let mut now = began;
        let delay = |block| {
            let arrival = began + Duration::from_millis(arrival_ms(block));
            now = now.max(arrival);
            now = pacer.due(block * 10_000, now).unwrap_or(now);
            (now - arrival).as_millis() as u64
        };
        (0..200).map(delay).collect()
    }

    #[test]
    fn a_steady_stream_with_jitter_is_not_delayed() {
        assert_eq!(delays_ms(|block| block.next_multiple_of(2) * 10), [0; 200]);
    }

    #[test]
    fn a_repair_is_spread_out_and_then_the_delay_is_gone() {
        let delays = delays_ms(|block| if block < 10 { block * 10 } else { (block * 10).max(900) });
        assert_eq!((delays[10], delays[90], delays[130]), (0, 195, 0));
    }
}
