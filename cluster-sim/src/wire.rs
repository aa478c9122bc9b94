//! The network: routes, links that share a limited bandwidth, and connections that keep their order.
//!
//! Each link keeps a backlog, which a packet joins on all the links of its route at once. A connection has one chunk
//! in those backlogs at a time, so connections take turns on a full link much as TCP flows do.

use std::{collections::VecDeque, sync::Arc};

use prost::Message;
use rand::Rng;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use treecast_proto::Chunk;
use treecast_underlay::{Hop, Network, Routes};

use crate::{
    files::Parcel,
    tcp::{Congestion, Window},
    time::Micros,
    tuning::{
        EFFICIENCY, FILE_FIELD_BYTES, FIRST_MESSAGE_TRIPS, FRAMING_BYTES, KEPT_PATHS, PATH_IDLE, RETRANSMIT,
        ROUTER_QUEUE, SEGMENT_BYTES, STACK_DELAY, UNLIMITED_MBPS,
    },
};

pub struct Wire<'a> {
    pub network: &'a Network,
    /// By channel.
    pub links: Vec<Link>,
    /// Control messages take no room on the links.
    pub is_control_free: bool,
    pub routes: Routes,
    paths: FxHashMap<(u32, u32), Path>,
    /// Pairs whose path was dropped to save memory. All that it held was that their control connection is made.
    connected: FxHashSet<(u32, u32)>,
    /// With this many paths, the idle ones are dropped.
    crowded_at: usize,
    loss: f64,
}

#[derive(Clone, Default)]
pub struct Link {
    pub mbps: f64,
    pub busy_until: Micros,
    /// When its backlog was last empty.
    pub busy_since: Micros,
    /// The same for control messages alone, which cannot overtake each other.
    control_until: Micros,
    /// Bandwidth probes under way.
    pub transfers: u32,
    /// Those of them for which it is the narrowest link, so that they fill it.
    pub filling_transfers: u32,
}

/// Two hosts have a connection for control messages, and one for data.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Control,
    Live,
    File,
}

/// What a data connection carries.
pub enum Cargo {
    Live(Arc<Chunk>),
    File(Box<Parcel>),
}

impl Cargo {
    pub fn class(&self) -> Class {
        match self {
            Self::Live(_) => Class::Live,
            Self::File(_) => Class::File,
        }
    }

    pub fn data_bytes(&self) -> usize {
        match self {
            Self::Live(chunk) => chunk.data.len(),
            Self::File(parcel) => parcel.upload.bytes(),
        }
    }

    pub fn encoded_bytes(&self) -> usize {
        match self {
            Self::Live(chunk) => chunk.encoded_len(),
            Self::File(parcel) => parcel.upload.bytes() + FILE_FIELD_BYTES,
        }
    }
}

/// One direction between two hosts.
pub struct Path {
    pub hops: Box<[Hop]>,
    pub delay: Micros,
    /// The share of its packets that are lost.
    loss: f64,
    window: Window,
    /// When the last control message arrives, and the last data; `None` before that connection is made.
    last_arrivals: [Option<Micros>; 2],
    /// Chunks that wait for the one before them, and their bytes.
    pub queue: VecDeque<Cargo>,
    pub queued_bytes: usize,
    pub free_at: Micros,
}

impl<'a> Wire<'a> {
    pub fn new(network: &'a Network, scale: f64, loss: f64) -> Self {
        let mut links = vec![Link::default(); 2 * network.links().len()];
        for hop in (0..network.links().len()).flat_map(|link| [Hop::new(link, true), Hop::new(link, false)]) {
            links[network.channel(hop)].mbps = network.mbps(hop).map_or(UNLIMITED_MBPS, |mbps| mbps.max(1e-3) * scale);
        }
        Self {
            network,
            links,
            is_control_free: false,
            routes: Routes::new(network),
            paths: FxHashMap::default(),
            connected: FxHashSet::default(),
            crowded_at: KEPT_PATHS,
            loss,
        }
    }

    /// Whether every host has a route from the source.
    pub fn is_connected(&self) -> bool {
        self.routes.delays_ms(self.network.source()).iter().all(|delay| delay.is_finite())
    }

    /// Searches the routes from every host now, on all the pool's threads.
    pub fn prepare_routes(&self) {
        let hosts = self.network.hosts().len();
        (0..hosts).into_par_iter().for_each(|host| drop(self.routes.quickest(host, (host + 1) % hosts)));
    }

    pub fn path(&mut self, from: usize, to: usize) -> &mut Path {
        self.path_and_links(from, to).0
    }

    fn path_and_links(&mut self, from: usize, to: usize) -> (&mut Path, &mut [Link]) {
        let pair = (from as u32, to as u32);
        let path = self.paths.entry(pair).or_insert_with(|| {
            let hops = self.routes.route(from, to).or_else(|| self.routes.quickest(from, to)).unwrap_or_default();
            let delay = (self.network.delay_ms(&hops) * 1e3) as Micros + STACK_DELAY;
            let kept = |hop: &Hop| (1.0 - self.loss) * (1.0 - self.network.loss(hop.link()));
            Path {
                loss: 1.0 - hops.iter().map(kept).product::<f64>(),
                window: Window::default(),
                hops: hops.into(),
                delay,
                last_arrivals: [self.connected.contains(&pair).then_some(0), None],
                queue: VecDeque::new(),
                queued_bytes: 0,
                free_at: 0,
            }
        });
        (path, &mut self.links)
    }

    /// Every two leaders have a path, and most are seldom used. Dropping one changes no event.
    fn drop_idle_paths(&mut self, now: Micros) {
        self.paths.retain(|&pair, path| {
            let [control, data] = path.last_arrivals;
            let is_in_use =
                data.is_some() || !path.queue.is_empty() || control.is_some_and(|last| last + PATH_IDLE > now);
            if !is_in_use && control.is_some() {
                self.connected.insert(pair);
            }
            is_in_use
        });
        self.crowded_at = KEPT_PATHS.max(self.paths.len() * 3 / 2);
    }

    /// The channels of a route.
    pub fn channels(&mut self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let network = self.network;
        self.path(from, to).hops.iter().map(move |&hop| network.channel(hop))
    }

    /// Puts a message or a chunk on the links, and says when it arrives.
    pub fn transmit(
        &mut self,
        now: Micros,
        from: usize,
        to: usize,
        bytes: usize,
        class: Class,
        rng: &mut impl Rng,
    ) -> Micros {
        if self.paths.len() >= self.crowded_at {
            self.drop_idle_paths(now);
        }
        let network = self.network;
        let bytes = if self.is_control_free && class == Class::Control { 0 } else { bytes };
        let bits = (bytes + FRAMING_BYTES) as f64 * 8.0 / EFFICIENCY;
        let (path, links) = self.path_and_links(from, to);
        let mut clear = now;
        for &hop in &path.hops {
            clear = clear.max(links[network.channel(hop)].carry(now, bits, class));
        }
        let rtt = 2 * path.delay;
        let is_data = class != Class::Control;
        if class == Class::Live {
            path.window.skip_slow_start(now);
        }
        if is_data {
            clear = clear.max(path.window.send(now, bytes, rtt, path.loss, Congestion::of_path(rtt)));
            path.free_at = clear;
        }
        let last_arrival = &mut path.last_arrivals[usize::from(is_data)];
        let trips = if last_arrival.is_none() { FIRST_MESSAGE_TRIPS } else { 1 };
        let arrival = clear + trips * path.delay + resending(bytes, rtt, path.loss, rng);
        // A connection keeps its order.
        *last_arrival.insert(arrival.max(last_arrival.unwrap_or(0)))
    }
}

/// The time that lost packets cost. Later ones show a loss within a round trip, but that of the last takes a timeout.
fn resending(bytes: usize, rtt: Micros, loss: f64, rng: &mut impl Rng) -> Micros {
    let earlier_packets = (bytes as f64 / SEGMENT_BYTES) as i32;
    if loss == 0.0 {
        0
    } else if rng.random_bool(loss) {
        RETRANSMIT + rtt
    } else if rng.random_bool((1.0 - loss).powi(earlier_packets)) {
        0
    } else {
        rtt
    }
}

impl Link {
    /// How long a packet waits at its router now. A timed transfer fills the queue.
    pub fn queue(&self, now: Micros) -> Micros {
        if self.filling_transfers > 0 { ROUTER_QUEUE } else { self.busy_until.saturating_sub(now).min(ROUTER_QUEUE) }
    }

    /// Adds to the backlog, and says when that has crossed the link.
    fn carry(&mut self, now: Micros, bits: f64, class: Class) -> Micros {
        let start = self.busy_until.max(now);
        if start == now {
            self.busy_since = now;
        }
        let takes = (bits / self.mbps) as Micros;
        if class != Class::Control {
            // Each timed transfer that fills the link takes as large a share as the data.
            self.busy_until = start + takes * Micros::from(1 + self.filling_transfers);
            return self.busy_until;
        }
        self.busy_until = start + takes;
        self.control_until = self.control_until.max(now) + takes;
        self.control_until.max(start.min(now + ROUTER_QUEUE) + takes)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn dropping_idle_paths_changes_no_arrival() {
        let mut network = Network::new(true);
        for host in ["a", "b", "c"] {
            network.add_host(host).unwrap();
            network.connect(host, "router", 10.0, Some(10.0)).unwrap();
        }
        let arrivals = |drops: bool| {
            let mut wire = Wire::new(&network, 1.0, 0.0);
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(0);
            let mut arrivals = Vec::new();
            for now in [0, 10 * PATH_IDLE] {
                if drops {
                    wire.drop_idle_paths(now);
                    assert_eq!(wire.paths.len(), usize::from(now > 0), "only the path with data stays");
                }
                arrivals.push(wire.transmit(now, 0, 1, 100, Class::Control, &mut rng));
                arrivals.push(wire.transmit(now, 0, 2, 50_000, Class::File, &mut rng));
            }
            arrivals
        };
        assert_eq!(arrivals(true), arrivals(false));
    }
}
