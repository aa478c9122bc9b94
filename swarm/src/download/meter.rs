//! Measuring one edge: its round trip and rate, which size its window, and the figures that the leader plans from.

use std::time::Duration;

use crate::tuning::{
    FALL_WEIGHT, FIRST_WINDOW_BYTES, LEAST_BUSY_SHARE, MAX_RTT, MAX_WINDOW_BYTES, MIN_SAMPLE, MIN_WINDOW_BYTES,
    NEAR_RTT, NEAR_WINDOW_BYTES, REPORT_PERIOD, RISE_WEIGHT, SATURATED_SHARE, WARM_UP, WINDOW_ROUND_TRIPS,
    WINDOW_SLACK,
};

const MBPS_PER_BYTE_PER_SECOND: f64 = 8e-6;

/// What an edge is doing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// Nothing has been asked for.
    Idle,
    /// Chunks are on their way, and the parent has no more to give.
    Busy,
    /// The window is full.
    Full,
}

/// An edge's figures over the last two periods.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    pub mbps: f64,
    pub busy_mbps: f64,
    pub saturated: bool,
}

pub struct Meter {
    pub report: Report,
    pub total_bytes: u64,
    /// The least seen.
    rtt: Duration,
    /// In bytes a second, over the time when chunks were on their way.
    rate: Option<f64>,
    load: Load,
    /// The time up to which `sample` and `period` are filled in.
    counted: Duration,
    first_delivery: Option<Duration>,
    sample: Span,
    period: Span,
    last_period: Option<Report>,
}

#[derive(Default)]
struct Span {
    bytes: u64,
    elapsed: Duration,
    busy: Duration,
    full: Duration,
}

impl Span {
    fn add(&mut self, time: Duration, load: Load) {
        self.elapsed += time;
        if load != Load::Idle {
            self.busy += time;
        }
        if load == Load::Full {
            self.full += time;
        }
    }

    fn rate_over(&self, time: Duration) -> f64 {
        if time.is_zero() { 0.0 } else { self.bytes as f64 / time.as_secs_f64() }
    }
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self {
            report: Report::default(),
            total_bytes: 0,
            rtt: MAX_RTT,
            rate: None,
            load: Load::Idle,
            counted: now,
            first_delivery: None,
            sample: Span::default(),
            period: Span::default(),
            last_period: None,
        }
    }

    pub fn on_round_trip(&mut self, rtt: Duration) {
        self.rtt = self.rtt.min(rtt);
    }

    pub fn set_load(&mut self, now: Duration, load: Load) {
        self.count_time(now);
        self.load = load;
    }

    pub fn on_delivery(&mut self, now: Duration, bytes: usize) {
        self.count_time(now);
        self.first_delivery.get_or_insert(now);
        self.total_bytes += bytes as u64;
        self.period.bytes += bytes as u64;
        self.sample.bytes += bytes as u64;
        if self.sample.busy >= self.rtt.max(MIN_SAMPLE) {
            let sampled = self.sample.rate_over(self.sample.busy);
            let rate = self.rate.unwrap_or(sampled.max(self.bytes_per_second()));
            let weight = if sampled > rate { RISE_WEIGHT } else { FALL_WEIGHT };
            self.rate = Some(rate + weight * (sampled - rate));
            self.sample = Span::default();
        }
    }

    /// Until it is measured, the rate at which the first window would be the right one.
    pub fn bytes_per_second(&self) -> f64 {
        let guess = || (FIRST_WINDOW_BYTES - MIN_WINDOW_BYTES) as f64 / self.window_time().as_secs_f64();
        self.rate.unwrap_or_else(guess).max(1.0)
    }

    pub fn load(&self) -> Load {
        self.load
    }

    /// How many bytes may be on their way.
    pub fn window(&self) -> usize {
        let limit = if self.rtt < NEAR_RTT { NEAR_WINDOW_BYTES } else { MAX_WINDOW_BYTES };
        let in_the_pipe = self.bytes_per_second() * self.window_time().as_secs_f64();
        MIN_WINDOW_BYTES + (in_the_pipe as usize).min(limit - MIN_WINDOW_BYTES)
    }

    /// How long it should take to get `bytes` that are asked for now.
    pub fn time_to_get(&self, bytes: usize) -> Duration {
        self.rtt + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second())
    }

    /// Closes the period, if it is over.
    pub fn tick(&mut self, now: Duration) {
        self.count_time(now);
        if self.period.elapsed < REPORT_PERIOD {
            return;
        }
        let period = std::mem::take(&mut self.period);
        let mbps = period.rate_over(period.elapsed) * MBPS_PER_BYTE_PER_SECOND;
        let busy_mbps =
            period.rate_over(period.busy.max(period.elapsed.mul_f64(LEAST_BUSY_SHARE))) * MBPS_PER_BYTE_PER_SECOND;
        let is_full = period.full >= period.elapsed.mul_f64(SATURATED_SHARE);
        let is_warm = self.first_delivery.is_some_and(|first| now >= first + WARM_UP);
        let this = Report { mbps, busy_mbps, saturated: is_full && is_warm };
        let last = self.last_period.replace(this).unwrap_or(Report { busy_mbps, ..Report::default() });
        self.report = Report {
            mbps: last.mbps.midpoint(this.mbps),
            busy_mbps: last.busy_mbps.min(this.busy_mbps),
            saturated: last.saturated && this.saturated,
        };
    }

    fn window_time(&self) -> Duration {
        self.rtt.mul_f64(WINDOW_ROUND_TRIPS) + WINDOW_SLACK
    }

    fn count_time(&mut self, now: Duration) {
        let time = now.saturating_sub(self.counted);
        self.sample.add(time, self.load);
        self.period.add(time, self.load);
        self.counted = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three seconds on a path of 100 ms that delivers this much every 10 ms.
    fn after_three_seconds(bytes: usize, load: Load) -> Meter {
        let mut meter = Meter::new(Duration::ZERO);
        meter.on_round_trip(Duration::from_millis(100));
        meter.set_load(Duration::ZERO, load);
        for now in (1..=300).map(|step| Duration::from_millis(10 * step)) {
            meter.on_delivery(now, bytes);
            meter.tick(now);
        }
        meter
    }

    #[test]
    fn the_window_holds_over_two_round_trips_of_data() {
        let window = after_three_seconds(10_000, Load::Full).window();
        // At this rate a byte takes a microsecond.
        let for_round_trips = window - MIN_WINDOW_BYTES - WINDOW_SLACK.as_micros() as usize;
        assert!((200_000..250_000).contains(&for_round_trips), "{window}");
    }

    #[test]
    fn only_an_edge_whose_window_stays_full_is_saturated() {
        let [full, busy] = [Load::Full, Load::Busy].map(|load| after_three_seconds(10_000, load).report);
        assert!(full.saturated && !busy.saturated);
        assert!((full.mbps - 8.0).abs() < 0.01, "{full:?}");
    }
}
