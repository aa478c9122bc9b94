//! The congestion control of a socket that sends live data.
//!
//! BBR nearly stops for 200 ms in every ten seconds, and slows down when files put a queue in its way. A live stream
//! shows both as lateness. So on all but the longest paths it starts with CUBIC, and takes BBR only if it loses too many
//! packets for that.

use socket2::Socket;
use tokio::time::Instant;

use super::{congestion::Congestion, tcp_info::TcpInfo};
use crate::tuning::{LIVE_LONG_PATH, LIVE_LOSS_PERIOD, LIVE_WINDOW_HEADROOM, LONG_PATH, MIN_LIVE_LOSSES};

/// Returns once the choice is final, which may be never.
async fn choose(socket: &Socket) -> Option<()> {
    let mut before = TcpInfo::read(socket)?;
    Congestion::choose(socket, LIVE_LONG_PATH);
    if !(LONG_PATH..LIVE_LONG_PATH).contains(&before.least_rtt) {
        return None;
    }
    loop {
        let began = Instant::now();
        tokio::time::sleep(LIVE_LOSS_PERIOD).await;
        let info = TcpInfo::read(socket)?;
        let round_trips = began.elapsed().div_duration_f64(info.least_rtt);
        let window_packets = f64::from(info.sent_packets.wrapping_sub(before.sent_packets)) / round_trips;
        if is_too_lossy(window_packets, info.resent_packets, info.sent_packets) {
            Congestion::choose(socket, LONG_PATH);
            return None;
        }
        before = info;
    }
}

/// Looks after a socket for as long as it is polled. It never returns.
pub async fn run(socket: Socket) {
    choose(&socket).await;
    std::future::pending().await
}

/// Whether a loss-based sender would lack room for this many packets in a round trip. Its mean window is 1.22 over the
/// root of the share that is lost: Mathis et al., "The macroscopic behavior of the TCP congestion avoidance algorithm".
fn is_too_lossy(window_packets: f64, resent_packets: u32, sent_packets: u32) -> bool {
    let loss = f64::from(resent_packets) / f64::from(sent_packets);
    resent_packets >= MIN_LIVE_LOSSES && 1.22 / loss.sqrt() < LIVE_WINDOW_HEADROOM * window_packets
}

#[cfg(test)]
mod tests {
    use super::*;

    /// On a path of 40 ms, with packets of 1,448 bytes.
    fn window_packets(mbps: f64) -> f64 {
        mbps * 125_000.0 * 0.04 / 1448.0
    }

    #[test]
    fn a_stream_takes_bbr_only_where_loss_would_hold_its_rate_back() {
        assert!(!is_too_lossy(window_packets(2.0), 10, 10_000));
        assert!(is_too_lossy(window_packets(2.0), 200, 10_000));
        assert!(is_too_lossy(window_packets(20.0), 10, 10_000));
    }

    #[test]
    fn one_early_loss_says_nothing() {
        assert!(!is_too_lossy(window_packets(2.0), 1, 10));
    }
}
