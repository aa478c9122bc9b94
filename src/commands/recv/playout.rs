//! `--latency`: holding a live stream's blocks back, so that each is written a steady time after it was sent.
//!
//! The two hosts' clocks need not agree. The block that has come quickest shows the least delay of the way, and every
//! block is due that and the latency after its stamp.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use treecast::Block;

/// The least delay is that of the last one or two such periods, so it follows a longer way and a drifting clock.
const MEMORY: Duration = Duration::from_secs(10);
/// A node keeps no more of a live stream, so a longer latency could not save a block.
pub const MAX_LATENCY: Duration = Duration::from_secs(10);

pub struct Playout {
    latency: Duration,
    origin: Instant,
    /// Of the present run of the sender; `None` before its first block.
    delays: Option<Delays>,
    /// In the order in which they came, each with the time when it is due.
    queue: VecDeque<(Instant, Block)>,
}

/// A block's arrival on this host's clock, less its stamp on the sender's, in microseconds.
type Delay = i128;

struct Delays {
    least_before: Delay,
    least_lately: Delay,
    period_began: Instant,
}

impl Delays {
    fn least(&self) -> Delay {
        self.least_before.min(self.least_lately)
    }

    fn add(&mut self, now: Instant, delay: Delay) {
        if now >= self.period_began + MEMORY {
            *self = Self { least_before: self.least_lately, least_lately: delay, period_began: now };
        }
        self.least_lately = self.least_lately.min(delay);
    }
}

fn micros(count: Delay) -> Duration {
    Duration::from_micros(count.clamp(0, u64::MAX.into()) as u64)
}

impl Playout {
    pub fn new(latency: Duration, now: Instant) -> Self {
        Self { latency, origin: now, delays: None, queue: VecDeque::new() }
    }

    /// The blocks that follow have the stamps of another sender.
    pub fn restart(&mut self) {
        self.delays = None;
    }

    /// Queues a block, and says whether it is in time. One that is not is dropped, unless it ends the stream.
    pub fn push(&mut self, now: Instant, block: Block) -> bool {
        let delay = (now - self.origin).as_micros() as Delay - Delay::from(block.stamp_us);
        let delays = self.delays.get_or_insert(Delays { least_before: delay, least_lately: delay, period_began: now });
        let least_until_now = delays.least();
        delays.add(now, delay);
        // The blocks before it were held up on the way, as those are that a late joiner starts with.
        let gained = micros(least_until_now - delays.least());
        if !gained.is_zero() {
            self.queue.iter_mut().for_each(|(due, _)| *due = due.checked_sub(gained).unwrap_or(now));
        }
        let wait = self.latency.checked_sub(micros(delay - delays.least()));
        if wait.is_some() || block.last {
            self.queue.push_back((now + wait.unwrap_or_default(), block));
        }
        wait.is_some()
    }

    /// Waits until the next block is due. Nothing is lost if the wait is given up.
    pub async fn next(&mut self) -> Block {
        let Some(&(due, _)) = self.queue.front() else { return std::future::pending().await };
        tokio::time::sleep_until(due.into()).await;
        self.queue.pop_front().expect("it was there before the wait").1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each block is due, in milliseconds, for blocks that are given as (stamp, arrival).
    fn due_ms(blocks: &[(u64, u64)]) -> Vec<u64> {
        let began = Instant::now();
        let mut playout = Playout::new(Duration::from_millis(200), began);
        for &(stamp_ms, arrival_ms) in blocks {
            playout.push(
                began + Duration::from_millis(arrival_ms),
                Block { stamp_us: stamp_ms * 1000, ..Block::default() },
            );
        }
        playout.queue.iter().map(|(due, _)| (*due - began).as_millis() as u64).collect()
    }

    #[test]
    fn jitter_within_the_latency_is_taken_out() {
        assert_eq!(due_ms(&[(0, 30), (10, 190), (20, 191), (200, 230)]), [230, 240, 250, 430]);
    }

    #[test]
    fn a_block_that_misses_its_time_is_dropped() {
        assert_eq!(due_ms(&[(0, 30), (10, 241), (20, 242)]), [230, 250]);
    }

    #[test]
    fn a_late_joiners_backlog_does_not_add_to_the_delay() {
        assert_eq!(due_ms(&[(5000, 1000), (5400, 1001), (5800, 1002)]), [402, 802, 1202]);
    }

    #[test]
    fn a_way_that_has_become_longer_is_followed() {
        let dues = due_ms(&[(0, 0), (10_000, 10_500), (20_000, 20_500), (20_010, 20_510)]);
        assert_eq!(dues, [200, 20_700, 20_710]);
    }
}
