//! Whether the host runs, is handing over, or has stopped.

use std::time::Duration;

use crate::{
    time::NEVER,
    tuning::{DRAIN_CHILDREN, SHUTDOWN_LIMIT},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifecycle {
    Running,
    /// It was told to shut down. It takes no new children, and gives its leader time to move those that it has.
    Leaving {
        since: Duration,
    },
    Stopped,
}

impl Lifecycle {
    /// Being told twice does not put the end off.
    pub fn begin_leaving(&mut self, now: Duration) {
        if *self == Self::Running {
            *self = Self::Leaving { since: now };
        }
    }

    pub fn is_leaving(self) -> bool {
        matches!(self, Self::Leaving { .. })
    }

    /// Whether it is time to send away the children that the leaders have not moved.
    pub fn must_dismiss_children(self, now: Duration) -> bool {
        matches!(self, Self::Leaving { since } if now >= since + DRAIN_CHILDREN)
    }

    /// When it stops, whatever is left undone.
    pub fn deadline(self) -> Duration {
        match self {
            Self::Leaving { since } => since + SHUTDOWN_LIMIT,
            Self::Running | Self::Stopped => NEVER,
        }
    }
}
