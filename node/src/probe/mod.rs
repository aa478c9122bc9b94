//! Measuring the network without root: round trips, routes and bandwidth.

#[cfg(target_os = "linux")]
#[path = "socket_linux.rs"]
mod socket;
#[cfg(not(target_os = "linux"))]
#[path = "socket_other.rs"]
mod socket;

pub mod bandwidth;
mod echo;
mod route;

use std::time::{Duration, Instant};

pub use echo::answer_echoes;
use tokio::time::timeout;
use treecast_member::Depth;
use treecast_proto::{Contact, EchoRequest, Trace, peer_client::PeerClient};

use crate::{
    net::{Purpose, dial::Dialer},
    tuning::{PINGS, PROBE_TIME_LIMIT},
};

/// Finds the way to a host; `None` if it does not answer.
pub async fn trace(dialer: &Dialer, to: Contact, depth: Depth) -> Option<Trace> {
    if !to.dialable() {
        return None;
    }
    let (address, deadline) = (to.address(), tokio::time::Instant::now() + PROBE_TIME_LIMIT);
    if let Ok(mut prober) = route::Prober::new(&dialer.keys, dialer.source_for(address), address)
        && let Some(mut trace) = prober.ping().await
    {
        // What was found by the deadline stands.
        let _ = tokio::time::timeout_at(deadline, prober.name_routers(&mut trace, depth)).await;
        return Some(trace);
    }
    let rtt = timeout(deadline - tokio::time::Instant::now(), ping_by_grpc(dialer, to)).await.ok()??;
    Some(Trace { rtt_us: micros(rtt), routers: Vec::new(), counted: false })
}

async fn ping_by_grpc(dialer: &Dialer, to: Contact) -> Option<Duration> {
    let address = to.address();
    let channel = dialer.connect(address, Purpose::Probe).await.ok()?;
    let mut client = PeerClient::new(channel);
    let mut least = Duration::MAX;
    for _ in 0..PINGS {
        let began = Instant::now();
        client.echo(EchoRequest {}).await.ok()?;
        least = least.min(began.elapsed());
    }
    Some(least)
}

/// Never zero, which means "unknown" on the wire.
fn micros(time: Duration) -> u32 {
    time.as_micros().clamp(1, u32::MAX.into()) as u32
}

/// What a probe socket can receive.
struct Arrival {
    /// For an error, how much of our packet the router quoted.
    length: usize,
    from: std::net::SocketAddr,
    /// By the kernel's clock where it offers one, so that a busy process does not lengthen a round trip.
    at: std::time::SystemTime,
    kind: Kind,
}

#[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux reports ICMP errors to a UDP socket"))]
enum Kind {
    /// With the TTL that it had left, if known.
    Datagram(Option<u8>),
    /// A router, `from`, dropped our packet when its TTL ran out.
    Expired,
    /// The packet was turned away.
    Rejected,
}
