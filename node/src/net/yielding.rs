//! Keeping files out of the way of live streams.
//!
//! TCP fills a link's queue until packets are lost, and shares what is left equally. A live stream on that link then
//! waits in the queue, loses packets, and gets less than its rate. So while the group has a live stream, each socket
//! that sends files is held to a window that keeps its round trip near the least, as LEDBAT does. Files then take only
//! what live data leaves, on every link of their way and whichever host sends that data.
//!
//! A program cannot set the kernel's window, so the window is applied as a cap on the pacing rate.

use std::time::Duration;

use socket2::Socket;
use tokio::{sync::watch, time::Instant};

use super::tcp_info::TcpInfo;
use crate::tuning::{
    FIRST_YIELD_WINDOW_BYTES, MIN_YIELD_BYTES_PER_SECOND, YIELD_CUT, YIELD_GROWTH, YIELD_HARD_CUT, YIELD_PERIOD,
    YIELD_QUEUE, YIELD_STEP_BYTES,
};

/// The data in a full packet on Ethernet.
const PACKET_BYTES: f64 = 1448.0;
/// The share of its smoothed round trip that the kernel keeps at each acknowledgement.
const KERNEL_RTT_MEMORY: f64 = 7.0 / 8.0;

/// Holds a socket back whenever `live_runs` says so. It never returns.
pub async fn run(socket: Socket, mut live_runs: watch::Receiver<bool>) {
    while live_runs.wait_for(|&runs| runs).await.is_ok() {
        tokio::select! {
            () = hold_back(&socket) => {}
            _ = async { live_runs.wait_for(|&runs| !runs).await.is_ok() } => {}
        }
        cap_rate(&socket, None);
    }
    std::future::pending().await
}

async fn hold_back(socket: &Socket) {
    let Some(mut before) = TcpInfo::read(socket) else { return std::future::pending().await };
    let mut window = Window::default();
    let mut sampled = Instant::now();
    loop {
        cap_rate(socket, Some(window.rate(before.rtt)));
        tokio::time::sleep(YIELD_PERIOD).await;
        let Some(info) = TcpInfo::read(socket) else { continue };
        let span = std::mem::replace(&mut sampled, Instant::now()).elapsed();
        let acked_bytes = (info.acked_bytes - before.acked_bytes) as f64;
        window.adjust(Sample { span, acked_bytes, rtt: info.rtt, least_rtt: info.least_rtt });
        before = info;
    }
}

/// What a connection did in one period.
#[derive(Clone, Copy)]
struct Sample {
    span: Duration,
    acked_bytes: f64,
    rtt: Duration,
    least_rtt: Duration,
}

/// The bytes that a connection may send in one round trip.
struct Window {
    bytes: f64,
    /// The part of the smoothed round trip that is spent waiting for a second packet to acknowledge.
    ack_delay: Duration,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: FIRST_YIELD_WINDOW_BYTES, ack_delay: Duration::ZERO }
    }
}

impl Window {
    /// In bytes a second.
    fn rate(&self, rtt: Duration) -> f64 {
        self.bytes / seconds(rtt)
    }

    fn adjust(&mut self, sample: Sample) {
        // With no acknowledgement, the round trip is old news.
        if sample.acked_bytes == 0.0 {
            return;
        }
        self.note_ack_delay(sample);
        let queue = sample.rtt.saturating_sub(sample.least_rtt + self.ack_delay);
        // From 1 with no queue, through 0 at the target, to -1 at twice the target.
        let room = (1.0 - queue.div_duration_f64(YIELD_QUEUE)).max(-1.0);
        // A change shows only a round trip later, so no more than one step is taken in that time.
        let steps = (sample.span.as_secs_f64() / seconds(sample.rtt)).min(1.0);
        let is_in_use = sample.acked_bytes >= self.rate(sample.rtt) * sample.span.as_secs_f64() / 2.0;
        if room < 0.0 {
            self.bytes *= 1.0 + (YIELD_CUT * room + YIELD_HARD_CUT * room.powi(3)) * steps;
        } else if is_in_use {
            self.bytes += (YIELD_STEP_BYTES * room + YIELD_GROWTH * self.bytes * room.powi(3)) * steps;
        }
        self.bytes = self.bytes.max(MIN_YIELD_BYTES_PER_SECOND * seconds(sample.rtt));
    }

    /// A receiver acknowledges every second packet, so a slow pace lengthens the round trip by the gap between two.
    /// Taken for a queue, that would slow the pace further. It is smoothed as the kernel smooths the round trip.
    fn note_ack_delay(&mut self, sample: Sample) {
        let gap = Duration::from_secs_f64(PACKET_BYTES / self.rate(sample.rtt));
        let acks = (sample.acked_bytes / (2.0 * PACKET_BYTES)).ceil();
        let kept = KERNEL_RTT_MEMORY.powf(acks);
        self.ack_delay = self.ack_delay.mul_f64(kept) + gap.mul_f64(1.0 - kept);
    }
}

/// A round trip far below the target says nothing of a queue, and would make the rate jump about.
fn seconds(rtt: Duration) -> f64 {
    rtt.max(YIELD_QUEUE / 3).as_secs_f64()
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no safe wrapper sets SO_MAX_PACING_RATE")]
fn cap_rate(socket: &Socket, bytes_per_second: Option<f64>) {
    use std::os::fd::AsRawFd;

    use nix::libc;
    let rate = bytes_per_second.map_or(u32::MAX, |rate| rate as u32);
    // SAFETY: the descriptor is open, and the kernel reads only the four bytes of `rate`.
    unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, (&raw const rate).cast(), 4);
    }
}

#[cfg(not(target_os = "linux"))]
fn cap_rate(_: &Socket, _: Option<f64>) {}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK_BYTES_PER_SECOND: f64 = 1e6;
    const LEAST_RTT: Duration = Duration::from_millis(30);

    /// Runs four connections over one link that also carries live data, and gives their rate and the longest queue
    /// in the last ten of twenty seconds.
    fn share_link(live_bytes_per_second: f64) -> (f64, Duration) {
        let mut windows: Vec<_> = (0..4).map(|_| (Window::default(), LEAST_RTT)).collect();
        let span = YIELD_PERIOD;
        let periods = Duration::from_secs(10).div_duration_f64(span) as usize;
        let mut queued_bytes = 0.0;
        let mut sent_bytes = 0.0;
        let mut longest = Duration::ZERO;
        for period in 0..2 * periods {
            let queue = Duration::from_secs_f64(queued_bytes / LINK_BYTES_PER_SECOND);
            let mut file_bytes = 0.0;
            for (window, smoothed) in &mut windows {
                let rtt = *smoothed;
                let acked_bytes = window.rate(rtt) * span.as_secs_f64();
                let ack_delay = Duration::from_secs_f64(PACKET_BYTES * span.as_secs_f64() / acked_bytes);
                *smoothed = (*smoothed * 3 + LEAST_RTT + queue + ack_delay) / 4;
                window.adjust(Sample { span, acked_bytes, rtt, least_rtt: LEAST_RTT });
                file_bytes += acked_bytes;
            }
            let spare_bytes = (LINK_BYTES_PER_SECOND - live_bytes_per_second) * span.as_secs_f64();
            queued_bytes = (queued_bytes + file_bytes - spare_bytes).max(0.0);
            if period >= periods {
                sent_bytes += file_bytes;
                longest = longest.max(queue);
            }
        }
        (sent_bytes / 10.0, longest)
    }

    #[test]
    fn files_take_what_live_data_leaves_and_keep_the_queue_short() {
        for live in [0.0, 0.5 * LINK_BYTES_PER_SECOND] {
            let (rate, longest_queue) = share_link(live);
            let left = LINK_BYTES_PER_SECOND - live;
            assert!((0.9 * left..1.02 * left).contains(&rate), "{rate} of {left}");
            assert!(longest_queue < 2 * YIELD_QUEUE, "{longest_queue:?}");
        }
    }

    /// At a packet every 30 ms, a connection learns of a queue so late that its rate swings.
    #[test]
    fn on_a_link_that_live_data_nearly_fills_the_swings_stay_bounded() {
        let (rate, longest_queue) = share_link(0.8 * LINK_BYTES_PER_SECOND);
        assert!(rate > 0.85 * 0.2 * LINK_BYTES_PER_SECOND, "{rate}");
        assert!(longest_queue < 4 * YIELD_QUEUE, "{longest_queue:?}");
    }
}
