//! A timer for work that comes round again and again.

use std::time::Duration;

/// It is due at first.
#[derive(Default)]
pub struct Periodic {
    next: Duration,
}

impl Periodic {
    /// Whether the work is due. If so, it is next due after `period`.
    pub fn fire(&mut self, now: Duration, period: Duration) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.next = now + period;
        }
        is_due
    }
}
