//! Pings, traces and timed transfers: all that a member ever learns of the network.

use rand::Rng;
use treecast_member::{Depth, Input};
use treecast_proto::{Contact, Hop, Ip, Trace, id::Mbps, mix};

use crate::{
    Micros, SECOND,
    wire::EFFICIENCY,
    world::{Event, World},
};

/// The prefix of routers' addresses, from the range for private networks.
const ROUTERS: u64 = 0xfd00 << 48;
/// A timed transfer is off by up to this share.
const NOISE: f64 = 0.03;

pub struct Gauge {
    id: u64,
    /// With its life.
    pub host: (usize, u32),
    channels: Vec<usize>,
    mbps: f64,
    bytes: u64,
}

impl World<'_> {
    /// The host that answers at a contact, and the round trip to it.
    fn round_trip(&mut self, from: usize, to: Contact) -> Option<(usize, Micros)> {
        let target = crate::host::number(to);
        let (here, there) = (&self.hosts[from], self.hosts.get(target)?);
        let answers =
            there.is_running() && there.config.contact.port == to.port && here.reaches(there) && there.reaches(here);
        answers.then(|| (target, 2 * self.wire.path(from, target).delay))
    }

    pub fn probe(&mut self, from: usize, id: u64, to: Contact, depth: Depth) {
        let Some((target, rtt)) = self.round_trip(from, to) else {
            return self.later(self.now + SECOND, from, Input::Probed { id, trace: None });
        };
        let (network, seed, silent) = (self.wire.network, self.scenario.seed, self.scenario.network.silent_routers.0);
        let hops = &self.wire.path(from, target).hops;
        let mut delay_ms = 0.0;
        let router = |hop: &treecast_underlay::Hop| {
            delay_ms += network.delay_ms(&[*hop]);
            let answers =
                depth != Depth::Ping && (mix(seed, network.ends(*hop).1 as u64) % 1000) as f64 >= silent * 1e3;
            // As on a real router, the address belongs to the link by which the packet came in.
            let address = Ip { high: ROUTERS, low: 2 * hop.link() as u64 + u64::from(hop.is_back()) };
            if answers { Hop { address: Some(address), rtt_us: (delay_ms * 2e3) as u32 } } else { Hop::default() }
        };
        let routers: Vec<_> = hops[..hops.len().saturating_sub(1)].iter().map(router).collect();
        let waited = match depth {
            Depth::Patient if routers.iter().any(|hop| hop.address.is_none()) => 3 * SECOND,
            _ => 0,
        };
        // The daemon pings four more times, a tenth of a second apart, where a queue could pass for distance.
        let waited = waited + if (1_000..100_000).contains(&rtt) { 4 * (rtt + 100_000) } else { 0 };
        let trace = Trace { rtt_us: rtt as u32, routers, counted: true };
        self.later(self.now + 4 * rtt + waited, from, Input::Probed { id, trace: Some(trace) });
    }

    /// What is left for one transfer on the narrowest of these links.
    fn share(&self, channels: &[usize]) -> f64 {
        let links = channels.iter().map(|&channel| &self.wire.links[channel]);
        let shares =
            links.map(|link| link.mbps / f64::from(link.gauges + u32::from(link.busy_until > self.now + 10_000)));
        shares.fold(f64::INFINITY, f64::min) * EFFICIENCY
    }

    pub fn begin_gauge(&mut self, host: usize, id: u64, from: Contact, max_bytes: u64) {
        let Some((sender, rtt)) = self.round_trip(host, from) else {
            return self.later(self.now + 3 * SECOND, host, Input::BandwidthProbed { id, rate: None, bytes: 0 });
        };
        let channels: Vec<_> = self.wire.channels(sender, host).collect();
        channels.iter().for_each(|&channel| self.wire.links[channel].gauges += 1);
        let mbps = self.share(&channels);
        // The first 64 KB are not timed.
        let takes = (200_000.max(10 * rtt) as f64 + 512e3 / mbps).min(max_bytes as f64 * 8.0 / mbps).min(4e6);
        let gauge =
            Gauge { id, host: (host, self.hosts[host].life), channels, mbps, bytes: (takes * mbps / 8.0) as u64 };
        self.schedule(self.now + 3 * rtt + takes as Micros, Event::GaugeEnds(Box::new(gauge)));
    }

    pub fn end_gauge(&mut self, gauge: Gauge) {
        let Gauge { id, host: (host, life), channels, mbps, bytes } = gauge;
        let mbps = (mbps + self.share(&channels)) / 2.0 * (1.0 + self.rng.random_range(-NOISE..NOISE));
        channels.iter().for_each(|&channel| self.wire.links[channel].gauges -= 1);
        self.schedule(
            self.now,
            Event::Turn(host, life, Input::BandwidthProbed { id, rate: Some(Mbps(mbps)), bytes }.into()),
        );
    }
}
