//! Time as a member sees it: a [`Duration`] since the Unix epoch, which the driver passes in.

use std::time::Duration;

/// The deadline of a timer that is not set.
pub const NEVER: Duration = Duration::MAX;

pub trait Since {
    /// How much later this is than `then`; zero if it is not.
    fn since(self, then: Duration) -> Duration;
}

impl Since for Duration {
    fn since(self, then: Duration) -> Duration {
        self.saturating_sub(then)
    }
}

/// The earliest of the times at which somebody has asked for a tick.
pub struct Alarm(Duration);

impl Alarm {
    pub const UNSET: Self = Self(NEVER);

    /// Asks for a tick no later than this.
    pub fn wake_by(&mut self, at: Duration) {
        self.0 = self.0.min(at);
    }

    pub fn deadline(&self) -> Duration {
        self.0
    }
}
