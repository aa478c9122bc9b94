//! How TCP's window holds back one connection: it starts small, and with loss it stays small.

use crate::{
    time::Micros,
    tuning::{INITIAL_WINDOW_BYTES, LONG_PATH, RETRANSMIT, SEGMENT_BYTES},
};

/// How a sender takes a lost packet.
#[derive(Clone, Copy, PartialEq)]
pub enum Congestion {
    /// As a sign of a full link.
    Cubic,
    /// As chance.
    Bbr,
}

impl Congestion {
    /// What the daemon asks the kernel for.
    pub fn of_path(rtt: Micros) -> Self {
        if rtt < LONG_PATH { Self::Cubic } else { Self::Bbr }
    }
}

pub struct Window {
    bytes: f64,
    /// When all that has been sent will have been acknowledged, if only the window holds it back.
    acknowledged_at: Micros,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: INITIAL_WINDOW_BYTES, acknowledged_at: 0 }
    }
}

impl Window {
    /// Only loss holds back what is sent now.
    pub fn skip_slow_start(&mut self, now: Micros) {
        self.bytes = f64::INFINITY;
        self.acknowledged_at = self.acknowledged_at.max(now);
    }

    /// When the window lets the last of these bytes go. `loss` is the share of packets that the path loses.
    pub fn send(&mut self, now: Micros, bytes: usize, rtt: Micros, loss: f64, congestion: Congestion) -> Micros {
        let bytes = bytes as f64;
        let mut largest = f64::INFINITY;
        if congestion == Congestion::Cubic {
            if now > self.acknowledged_at + rtt + RETRANSMIT {
                // Linux starts slowly again after an idle timeout.
                self.bytes = INITIAL_WINDOW_BYTES;
            }
            if loss > 0.0 {
                largest = cubic_segments(rtt, loss) * SEGMENT_BYTES;
            }
        }
        // Slow start doubles the window in each round trip.
        let round_trips = (1.0 + bytes / self.bytes).log2().max(bytes / largest);
        self.bytes = (self.bytes + bytes).min(largest);
        self.acknowledged_at = self.acknowledged_at.max(now) + (round_trips * rtt as f64) as Micros;
        self.acknowledged_at.saturating_sub(rtt).max(now)
    }
}

/// CUBIC's mean window, which is never below Reno's: RFC 9438, section 5.1.
fn cubic_segments(rtt: Micros, loss: f64) -> f64 {
    let reno = 1.2 / loss.sqrt();
    let cubic = 1.054 * (rtt as f64 / 1e6 / loss).powf(0.75);
    reno.max(cubic)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{MILLISECOND, seconds};

    /// Of a sender that has `chunks` of 32 kB ready.
    fn mbps(chunks: usize, rtt_ms: u64, loss: f64, congestion: Congestion) -> f64 {
        let mut window = Window::default();
        let rtt = rtt_ms * MILLISECOND;
        let end = (0..chunks).fold(0, |now, _| window.send(now, 32_000, rtt, loss, congestion));
        chunks as f64 * 0.256 / seconds(end + rtt)
    }

    #[test]
    fn a_connection_starts_slowly() {
        assert!(mbps(4, 100, 0.0, Congestion::Bbr) < 4.0 && mbps(400, 100, 0.0, Congestion::Bbr) > 90.0);
    }

    #[test]
    fn under_loss_the_rate_falls_with_the_round_trip_unless_the_sender_has_bbr() {
        let rates = [(10, 0.01), (100, 0.01), (100, 0.0025)].map(|(rtt, loss)| mbps(400, rtt, loss, Congestion::Cubic));
        assert_eq!(rates.map(|mbps| (mbps * 10.0).round()), [139.0, 14.0, 27.0]);
        assert!(mbps(400, 100, 0.01, Congestion::Bbr) > 90.0);
    }
}
