//! Measuring what arrives: the window that keeps the path full, the rate, and whether the host is starving.

use std::time::Duration;

use treecast_proto::id::{Mbps, Seq};

use crate::{
    time::Since,
    tuning::{
        BACKLOG_GROWTH_DIVISOR, BEHIND_WINDOW_GAIN, BEHIND_WINDOW_SPAN, MAX_WINDOW_BYTES, MAX_WINDOW_SAMPLE,
        METER_PERIOD, MIN_THIN_WINDOW_BYTES, MIN_WINDOW_BYTES, MIN_WINDOW_SAMPLE, NEAR_RTT, NEAR_WINDOW_BYTES,
        STARVING_BACKLOG_BLOCKS, STARVING_PERIODS, THIN_WINDOW_SPAN, WINDOW_DECAY_DIVISOR, WINDOW_ROUND_TRIPS,
        WINDOW_SLACK,
    },
};

/// Bytes counted from some moment on.
#[derive(Clone, Copy)]
pub struct Sample {
    pub began: Duration,
    pub bytes: usize,
}

impl Sample {
    pub fn new(now: Duration) -> Self {
        Self { began: now, bytes: 0 }
    }

    pub fn rate(self, now: Duration) -> Mbps {
        Mbps(self.bytes as f64 * 8e-6 / now.since(self.began).as_secs_f64())
    }
}

/// One past the newest chunk, here, at the parent and at the source.
#[derive(Clone, Copy, Default)]
pub struct Heads {
    pub own: Seq,
    /// `None` while there is no parent.
    pub parent: Option<Seq>,
    pub source: Seq,
}

impl Heads {
    fn backlog(self) -> u64 {
        self.parent.map_or(0, |parent| parent.since(self.own))
    }
}

pub struct Meter {
    window_bytes: usize,
    /// Since the window was last sized.
    window_sample: Sample,
    /// Over the last period.
    rate: Mbps,
    period: Sample,
    /// As this period began.
    heads: Heads,
    /// The host's own head as the last period began.
    earlier_head: Seq,
    /// Whether it was behind its parent as this period began, and also a period before.
    is_behind: bool,
    watch: Watch,
}

enum Watch {
    /// This many periods in a row have fallen short.
    Counting(u32),
    /// Starvation has just been reported. One period is passed over, so that the leaders have time to act.
    Reported,
    /// This period began under another parent, and is passed over too.
    Moved,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self {
            window_bytes: MIN_WINDOW_BYTES,
            window_sample: Sample::new(now),
            rate: Mbps::default(),
            period: Sample::new(now),
            heads: Heads::default(),
            earlier_head: Seq(0),
            is_behind: false,
            watch: Watch::Counting(0),
        }
    }

    pub fn window_bytes(&self) -> usize {
        self.window_bytes
    }

    pub fn rate(&self) -> Mbps {
        self.rate
    }

    /// The host's head as it stood one to two periods ago.
    pub fn earlier_head(&self) -> Seq {
        self.earlier_head
    }

    /// A new parent is not blamed for what the last one failed to bring.
    pub fn on_new_parent(&mut self) {
        self.watch = Watch::Moved;
    }

    pub fn count(&mut self, now: Duration, bytes: usize, rtt: Duration) {
        self.period.bytes += bytes;
        self.window_sample.bytes += bytes;
        let elapsed = now.since(self.window_sample.began);
        if elapsed < rtt.clamp(MIN_WINDOW_SAMPLE, MAX_WINDOW_SAMPLE) {
            return;
        }
        let span_to_cover = rtt.mul_f64(WINDOW_ROUND_TRIPS) + WINDOW_SLACK;
        let wanted = (self.window_sample.bytes as f64 * span_to_cover.div_duration_f64(elapsed)) as usize;
        let decayed = self.window_bytes / WINDOW_DECAY_DIVISOR * (WINDOW_DECAY_DIVISOR - 1);
        let mut limit = if rtt < NEAR_RTT { NEAR_WINDOW_BYTES } else { MAX_WINDOW_BYTES };
        if self.is_behind {
            // The path is the limit, so bursts say nothing. What queues at the parent is sent twice if the host moves.
            limit =
                limit.min((self.rate.bytes_per_second() * span_to_cover.as_secs_f64() * BEHIND_WINDOW_GAIN) as usize);
        }
        self.window_bytes = wanted.max(decayed).min(limit).max(self.least_window_bytes());
        self.window_sample = Sample::new(now);
    }

    fn least_window_bytes(&self) -> usize {
        if self.rate.0 == 0.0 {
            return MIN_WINDOW_BYTES;
        }
        let span = if self.is_behind { BEHIND_WINDOW_SPAN } else { THIN_WINDOW_SPAN };
        let bytes = self.rate.bytes_per_second() * span.as_secs_f64();
        (bytes as usize).clamp(MIN_THIN_WINDOW_BYTES, MIN_WINDOW_BYTES)
    }

    /// Closes a period if one is due, and says whether the host has been starving for long enough to report it.
    pub fn poll_starving(&mut self, now: Duration, heads: Heads) -> bool {
        if now.since(self.period.began) < METER_PERIOD {
            return false;
        }
        let fell_short = falls_short(self.heads, heads);
        self.is_behind = self.heads.backlog().min(heads.backlog()) >= STARVING_BACKLOG_BLOCKS;
        self.rate = self.period.rate(now);
        self.earlier_head = self.heads.own;
        self.period = Sample::new(now);
        self.heads = heads;
        self.watch = match self.watch {
            Watch::Counting(periods) if fell_short && periods + 1 >= STARVING_PERIODS => Watch::Reported,
            Watch::Counting(periods) if fell_short => Watch::Counting(periods + 1),
            Watch::Counting(_) | Watch::Reported | Watch::Moved => Watch::Counting(0),
        };
        matches!(self.watch, Watch::Reported)
    }
}

/// Whether too little came in a period that began and ended with these heads.
fn falls_short(before: Heads, after: Heads) -> bool {
    let arrived = after.own.since(before.own);
    let backlog = after.backlog();
    let grows_quickly = backlog > before.backlog().saturating_add(arrived / BACKLOG_GROWTH_DIVISOR);
    let stays_over_a_period_long = backlog > arrived && backlog >= before.backlog();
    // A parent that is catching up itself may gain on this host, over an edge that carries more than the stream.
    let published = after.source.since(before.source);
    let gains_on_the_source = arrived > published.saturating_add(published / BACKLOG_GROWTH_DIVISOR);
    backlog >= STARVING_BACKLOG_BLOCKS && !gains_on_the_source && (grows_quickly || stays_over_a_period_long)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    /// The second in which a host first reports, if it starts `behind` a parent that makes 100 blocks in each.
    fn first_report(behind: u64, gets: u64) -> Option<u64> {
        let mut meter = Meter::new(Duration::ZERO);
        (1..60).find(|&second| {
            let source = Seq(behind + second * 100);
            let heads = Heads { own: Seq(second * gets), parent: Some(source), source };
            meter.poll_starving(Duration::from_secs(second), heads)
        })
    }

    #[test]
    fn a_slight_shortfall_is_reported_once_it_has_cost_a_second() {
        assert_eq!(first_report(0, 95), Some(21));
        assert_eq!(first_report(0, 50), Some(2));
        assert_eq!(first_report(30, 100), None);
        assert_eq!(first_report(300, 105), None);
    }

    #[test]
    fn a_host_that_gains_on_the_source_is_not_starving_under_a_parent_that_gains_faster() {
        let mut meter = Meter::new(Duration::ZERO);
        for second in 1..8 {
            let heads =
                Heads { own: Seq(second * 130), parent: Some(Seq(second * 200)), source: Seq(900 + second * 100) };
            assert!(!meter.poll_starving(Duration::from_secs(second), heads));
        }
    }

    #[test]
    fn the_window_grows_to_what_a_long_path_holds_but_stays_small_on_a_short_one() {
        let window_after_a_burst = |rtt| {
            let mut meter = Meter::new(Duration::ZERO);
            meter.count(ms(100), 8 << 20, rtt);
            meter.window_bytes()
        };
        assert_eq!(window_after_a_burst(ms(100)), MAX_WINDOW_BYTES);
        assert_eq!(window_after_a_burst(ms(1)), NEAR_WINDOW_BYTES);
    }

    #[test]
    fn a_slow_lane_has_only_a_few_seconds_of_itself_in_flight() {
        let window_bytes = |block_bytes| {
            let mut meter = Meter::new(Duration::ZERO);
            for now in (1..50).map(|blocks| Duration::from_millis(100 * blocks)) {
                meter.count(now, block_bytes, NEAR_RTT);
                meter.poll_starving(now, Heads::default());
            }
            meter.window_bytes()
        };
        assert_eq!([12_500, 250_000].map(window_bytes), [MIN_THIN_WINDOW_BYTES, MIN_WINDOW_BYTES]);
    }

    #[test]
    fn a_new_parent_gets_whole_periods_of_its_own_before_it_is_reported() {
        let mut meter = Meter::new(Duration::ZERO);
        let reported = (1..60).find(|&second| {
            if second == 2 {
                meter.on_new_parent();
            }
            let source = Seq(second * 100);
            meter.poll_starving(
                Duration::from_secs(second),
                Heads { own: Seq(second * 50), parent: Some(source), source },
            )
        });
        assert_eq!((first_report(0, 50), reported), (Some(2), Some(4)));
    }

    #[test]
    fn a_host_that_stays_behind_takes_no_burst_for_a_wide_path() {
        let window_after_a_burst = |backlog| {
            let mut meter = Meter::new(Duration::ZERO);
            for second in (1..=3).map(Duration::from_secs) {
                meter.count(second, 500_000, NEAR_RTT);
                meter.poll_starving(second, Heads { own: Seq(0), parent: Some(Seq(backlog)), source: Seq(backlog) });
            }
            meter.count(ms(3100), 2 << 20, NEAR_RTT);
            meter.window_bytes()
        };
        assert!(window_after_a_burst(0) > MIN_WINDOW_BYTES);
        assert_eq!(window_after_a_burst(50), MIN_THIN_WINDOW_BYTES);
    }
}
