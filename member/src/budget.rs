//! A token bucket, for uploads, repairs and probes.

use std::time::Duration;

/// A budget of nothing refills at this rate, which keeps the division finite.
const MIN_BYTES_PER_SECOND: f64 = 1e-3;
/// No single use is paid off for longer, which keeps the sum in range.
const MAX_DEBT_SECONDS: f64 = 1e6;

/// Bytes that refill over a span. It may be overdrawn once, so no single use is too large for it.
pub struct Budget {
    bytes_per_second: f64,
    span: Duration,
    /// When it will be full again.
    full_at: Duration,
}

impl Budget {
    pub fn new(bytes: f64, span: Duration) -> Self {
        let bytes_per_second = (bytes / span.as_secs_f64()).max(MIN_BYTES_PER_SECOND);
        Self { bytes_per_second, span, full_at: Duration::ZERO }
    }

    /// For what is spent from now on.
    pub fn set_rate(&mut self, bytes_per_second: f64) {
        self.bytes_per_second = bytes_per_second.max(MIN_BYTES_PER_SECOND);
    }

    /// How long until something is left.
    pub fn wait(&self, now: Duration) -> Duration {
        self.full_at.saturating_sub(now + self.span)
    }

    pub fn has_room(&self, now: Duration) -> bool {
        self.wait(now).is_zero()
    }

    pub fn spend(&mut self, now: Duration, bytes: u64) {
        let refill_seconds = (bytes as f64 / self.bytes_per_second).min(MAX_DEBT_SECONDS);
        self.full_at = self.full_at.max(now) + Duration::from_secs_f64(refill_seconds);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{START, ms};

    #[test]
    fn it_may_be_overdrawn_once_and_then_has_to_refill() {
        let mut budget = Budget::new(1000.0, ms(1000));
        assert!(budget.has_room(START));
        budget.spend(START, 3000);
        assert_eq!(budget.wait(START), ms(2000));
        assert!(budget.has_room(START + ms(2000)));
    }
}
