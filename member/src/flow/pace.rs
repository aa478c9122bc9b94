//! Pacing a file's children.
//!
//! Near children would take all of a parent's uplink, and TCP gives a flow that has a second bottleneck less than
//! its share of the first. That flow is the one that the whole group waits for. So while some child runs at about the
//! planned rate, the others are held to a little more. A child far below it is limited elsewhere and holds nobody,
//! and if all are far above it the plan was too modest.

use std::{ops::Range, time::Duration};

use crate::io::Io;

const PERIOD: Duration = Duration::from_secs(1);
/// A child within these multiples of the planned rate is taken to be at the plan's bottleneck.
const AT_BOTTLENECK: Range<f64> = 0.5..1.5;
const MARGIN: f64 = 1.12;
/// A child may make up for this much lost time, as after a retransmission or on a busy processor.
const BURST: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Pace {
    bytes_per_second: Option<f64>,
    began: Duration,
}

impl Pace {
    /// `sent` holds each child's bytes in this period, which are reset, and whether more data is waiting for it.
    pub fn adjust<'a>(&mut self, now: Duration, planned_mbps: f64, sent: impl Iterator<Item = (&'a mut usize, bool)>) {
        let (elapsed, planned) = (now.saturating_sub(self.began), planned_mbps * 125_000.0);
        if self.began.is_zero() {
            // Until there are rates to go by, the plan is believed.
            (self.bytes_per_second, self.began) =
                if planned > 0.0 { (Some(planned * MARGIN), now) } else { Default::default() };
        } else if elapsed >= PERIOD {
            let rates = sent.map(|(bytes, waiting)| (std::mem::take(bytes) as f64 / elapsed.as_secs_f64(), waiting));
            let held = rates.filter(|&(rate, waiting)| waiting && AT_BOTTLENECK.contains(&(rate / planned)));
            self.bytes_per_second = held.map(|(rate, _)| rate.max(planned) * MARGIN).reduce(f64::min);
            self.began = now;
        }
    }

    /// Whether a child may be sent `bytes` now. If not, a tick comes when it may.
    pub fn admit(&self, io: &mut Io, (sent, next): &mut (usize, Duration), bytes: usize) -> bool {
        if let Some(rate) = self.bytes_per_second {
            if io.now < *next {
                io.wake(*next);
                return false;
            }
            *next = io.now.saturating_sub(BURST).max(*next) + Duration::from_secs_f64((bytes as f64 / rate).min(1.0));
        }
        *sent += bytes;
        true
    }
}
