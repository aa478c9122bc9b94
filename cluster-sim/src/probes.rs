//! Pings, traces and timed transfers: all that a member ever learns of the network.

use rand::Rng;
use treecast_member::{Depth, Input};
use treecast_proto::{Hop, Ip, Trace, id::Mbps, mix};

use crate::{
    scenario::Scenario,
    time::Micros,
    tuning::{
        BUSY_BACKLOG, DOUBTFUL_RTT, EFFICIENCY, EXTRA_PINGS, HOST_JITTER, MAX_TRANSFER, MIN_TIMED, PATH_JITTER,
        PING_GAP, PROBE_NOISE, SILENT_ROUTER_WAIT, STANDING_QUEUE, UNTIMED_BITS,
    },
    wire::{Link, Wire},
};

/// The prefix of routers' addresses, from the range for private networks.
const ROUTERS: u64 = 0xfd00 << 48;

/// The trace of a host that answers, and how long it takes to make.
pub fn trace(
    now: Micros,
    wire: &mut Wire,
    scenario: &Scenario,
    (from, to): (usize, usize),
    depth: Depth,
    rng: &mut impl Rng,
) -> (Trace, Micros) {
    let network = wire.network;
    let Ping { rtt, mut takes } = ping(now, wire, from, to, rng);
    let hops = wire.path(from, to).hops.clone();
    let is_silent = |router: usize| {
        let draw = mix(scenario.seed, router as u64) % 1000;
        (draw as f64) < scenario.network.silent_routers.0 * 1e3
    };
    let mut routers = Vec::new();
    let mut delay_ms = 0.0;
    let mut queues = 0;
    for &hop in &hops[..hops.len().saturating_sub(1)] {
        delay_ms += network.delay_ms(&[hop]);
        queues += [hop, hop.reversed()].map(|hop| wire.links[network.channel(hop)].queue(now)).iter().sum::<Micros>();
        // As on a real router, the address belongs to the link by which the packet came in.
        let address = Ip { high: ROUTERS, low: 2 * hop.link() as u64 + u64::from(hop.is_back()) };
        let answers = depth != Depth::Ping && !is_silent(network.ends(hop).1);
        let answer =
            Hop { address: Some(address), rtt_us: (jittered((delay_ms * 2e3) as Micros, rng) + queues) as u32 };
        routers.push(if answers { answer } else { Hop::default() });
    }
    if depth == Depth::Patient && routers.iter().any(|hop| hop.address.is_none()) {
        takes += SILENT_ROUTER_WAIT;
    }
    (Trace { rtt_us: rtt as u32, routers, counted: true }, takes)
}

struct Ping {
    /// The least of its echoes.
    rtt: Micros,
    takes: Micros,
}

/// A doubtful round trip is measured again over a longer time, which gets past every queue but a standing one.
fn ping(now: Micros, wire: &mut Wire, from: usize, to: usize, rng: &mut impl Rng) -> Ping {
    let bare = jittered(2 * wire.path(from, to).delay, rng);
    let mut channels: Vec<_> = wire.channels(from, to).collect();
    channels.extend(wire.channels(to, from));
    let links = channels.iter().map(|&channel| &wire.links[channel]);
    let queued = bare + links.clone().map(|link| link.queue(now)).sum::<Micros>();
    if !DOUBTFUL_RTT.contains(&queued) {
        return Ping { rtt: queued, takes: 4 * queued };
    }
    let standing = links.filter(|link| link.busy_until > now && link.busy_since + STANDING_QUEUE <= now);
    let rtt = bare + standing.map(|link| link.queue(now)).sum::<Micros>();
    Ping { rtt, takes: 4 * queued + EXTRA_PINGS * (rtt + PING_GAP) }
}

fn jittered(rtt: Micros, rng: &mut impl Rng) -> Micros {
    rtt + rng.random_range(0..=HOST_JITTER + (rtt as f64 * PATH_JITTER) as Micros)
}

/// A bandwidth probe under way.
pub struct Transfer {
    id: u64,
    pub ends: Micros,
    channels: Vec<usize>,
    /// Only there does it build a queue.
    narrowest: Option<usize>,
    /// Its share when it began.
    first_mbps: f64,
    bytes: u64,
}

impl Transfer {
    /// `host` downloads from `sender`.
    pub fn begin(now: Micros, wire: &mut Wire, id: u64, host: usize, sender: usize, max_bytes: u64) -> Self {
        let rtt = 2 * wire.path(host, sender).delay;
        let channels: Vec<_> = wire.channels(sender, host).collect();
        channels.iter().for_each(|&channel| wire.links[channel].transfers += 1);
        let mbps = share(now, &wire.links, &channels);
        let room = |&channel: &usize| share(now, &wire.links, &[channel]);
        let narrowest = channels.iter().copied().min_by(|a, b| room(a).total_cmp(&room(b)));
        narrowest.iter().for_each(|&channel| wire.links[channel].filling_transfers += 1);
        let wanted = MIN_TIMED.max(10 * rtt) as f64 + UNTIMED_BITS / mbps;
        let takes = wanted.min(max_bytes as f64 * 8.0 / mbps).min(MAX_TRANSFER as f64);
        let bytes = (takes * mbps / 8.0) as u64;
        Self { id, ends: now + 3 * rtt + takes as Micros, channels, narrowest, first_mbps: mbps, bytes }
    }

    /// Gives what the member is told.
    pub fn end(self, links: &mut [Link], rng: &mut impl Rng) -> Input {
        let mean_mbps = (self.first_mbps + share(self.ends, links, &self.channels)) / 2.0;
        let rate = Mbps(mean_mbps * (1.0 + rng.random_range(-PROBE_NOISE..PROBE_NOISE)));
        self.channels.iter().for_each(|&channel| links[channel].transfers -= 1);
        self.narrowest.iter().for_each(|&channel| links[channel].filling_transfers -= 1);
        Input::BandwidthProbed { id: self.id, rate: Some(rate), bytes: self.bytes }
    }
}

/// What is left for one transfer on the narrowest of these links.
fn share(now: Micros, links: &[Link], channels: &[usize]) -> f64 {
    let share_of = |link: &Link| {
        let streams = u32::from(link.busy_until > now + BUSY_BACKLOG);
        link.mbps / f64::from(link.transfers + streams)
    };
    channels.iter().map(|&channel| share_of(&links[channel])).fold(f64::INFINITY, f64::min) * EFFICIENCY
}
