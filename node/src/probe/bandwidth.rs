//! Bandwidth, from a short download on a connection of its own.

use std::time::{Duration, Instant};

use socket2::SockRef;
use treecast_proto::{Contact, EchoRequest, GaugeRequest, peer_client::PeerClient};

use crate::{
    net::{
        Purpose,
        dial::{self, Dialer},
        tcp_info::TcpInfo,
    },
    tuning::{LEAST_TIMED_SPAN, PROBE_TIME_LIMIT, SAMPLE_EVERY, TIMED_ROUND_TRIPS, WARM_UP_BYTES},
};

/// The rate from a host to this one, if it could be found, and the bytes that it took.
pub async fn measure(dialer: &Dialer, from: Contact, max_bytes: u64) -> (Option<f64>, u64) {
    let mut meter = Meter::default();
    if from.dialable() {
        // A download that fails or runs out of time still tells what got through.
        let _ = tokio::time::timeout(PROBE_TIME_LIMIT, download(dialer, from, max_bytes, &mut meter)).await;
    }
    (meter.mbps(), meter.bytes)
}

async fn download(dialer: &Dialer, from: Contact, max_bytes: u64, meter: &mut Meter) -> Option<()> {
    let address = from.address();
    let (channel, socket) =
        dial::connect_with(&dialer.keys, dialer.source_for(address), address, Purpose::Probe, |stream| {
            // Closing then resets the connection, so that the sender drops what it has queued.
            let socket = SockRef::from(stream);
            socket.set_linger(Some(Duration::ZERO))?;
            socket.try_clone()
        })
        .await
        .ok()?;
    let mut client = PeerClient::new(channel);
    let began = Instant::now();
    client.echo(EchoRequest {}).await.ok()?;
    let wire = TcpInfo::read(&socket);
    meter.rtt = wire.map_or(began.elapsed(), |wire| wire.least_rtt);
    let mut filler = client.gauge(GaugeRequest { max_bytes }).await.ok()?.into_inner();
    let mut read = 0;
    while !meter.has_enough() {
        let mut ended = false;
        if let Ok(message) = tokio::time::timeout(SAMPLE_EVERY, filler.message()).await {
            match message.ok()? {
                Some(filler) => read += filler.data.len() as u64,
                None => ended = true,
            }
        }
        let arrived = wire.zip(TcpInfo::read(&socket)).map_or(read, |(before, now)| now.bytes_since(&before));
        meter.note(began.elapsed(), arrived);
        if ended {
            break;
        }
    }
    Some(())
}

/// The times at which the count of arrived bytes rose. Timing from rise to rise is exact even for lumpy arrivals.
#[derive(Default)]
struct Meter {
    rtt: Duration,
    bytes: u64,
    rises: Vec<(Duration, u64)>,
}

impl Meter {
    fn note(&mut self, at: Duration, bytes: u64) {
        if bytes > self.bytes {
            self.bytes = bytes;
            if bytes >= WARM_UP_BYTES {
                self.rises.push((at, bytes));
            }
        }
    }

    fn has_enough(&self) -> bool {
        matches!(self.rises[..], [(first, _), .., (last, _)] if last - first >= LEAST_TIMED_SPAN.max(self.rtt * TIMED_ROUND_TRIPS))
    }

    fn mbps(&self) -> Option<f64> {
        let &(end, total) = self.rises.last()?;
        let since = |&(start, bytes): &(Duration, u64)| {
            (end > start).then(|| (total - bytes) as f64 * 8e-6 / (end - start).as_secs_f64())
        };
        // A download that was over at the first look is timed from its request.
        let whole = since(&self.rises[0]).or_else(|| since(&(Duration::ZERO, 0)))?;
        // On a long path slow start fills most of the span, and only the last round trips show the rate.
        let tail = (self.rtt * 3).max(LEAST_TIMED_SPAN * 3 / 4);
        let late = self.rises.iter().rev().find(|&&(at, _)| end - at >= tail).and_then(since);
        Some(late.filter(|_| self.rtt * TIMED_ROUND_TRIPS * 4 > LEAST_TIMED_SPAN).map_or(whole, |late| late.max(whole)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn metered(rtt_ms: u64, arrived_by_ms: impl Fn(u64) -> u64) -> f64 {
        let mut meter = Meter { rtt: Duration::from_millis(rtt_ms), ..Meter::default() };
        for ms in 1.. {
            meter.note(Duration::from_millis(ms), arrived_by_ms(ms));
            if meter.has_enough() {
                break;
            }
        }
        meter.mbps().unwrap()
    }

    #[test]
    fn a_burst_and_lumps_do_not_count() {
        let mbps = metered(0, |ms| 32_000 + ms / 80 * 30_000);
        assert!((mbps - 3.0).abs() < 0.01, "{mbps}");
    }

    #[test]
    fn slow_start_does_not_count() {
        let per_round_trip = |round: u64| (14_000 << round).min(625_000);
        let mbps = metered(50, |ms| (0..ms / 50).map(per_round_trip).sum());
        assert!((mbps - 100.0).abs() < 0.01, "{mbps}");
    }
}
