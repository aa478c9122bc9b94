//! The network: routes, links that share a limited bandwidth, and connections that keep their order.
//!
//! Each link keeps a backlog, which a packet joins on all the links of its route at once. A connection has one chunk
//! in those backlogs at a time, so connections take turns on a full link much as TCP flows do.

use std::{collections::VecDeque, sync::Arc};

use prost::Message;
use rand::Rng;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use treecast_proto::Chunk;
use treecast_underlay::{Hop, Network, Routes};

use crate::{Micros, files::Parcel};

/// The share of a link that is left for data after Ethernet, IP and TCP headers.
pub const EFFICIENCY: f64 = 0.955;
/// TLS, HTTP/2 and gRPC around one message, and the headers of its last packet.
const FRAMING_BYTES: usize = 100;
/// The session and the number beside a file's chunk, and the further TLS records that it takes.
const FILE_FIELD_BYTES: usize = 64;
/// A router's queue is this long. Past it TCP backs off, so a small message waits no longer behind bulk data.
const QUEUE: Micros = 50_000;
/// A lost packet costs a round trip and this.
const RETRANSMIT: Micros = 200_000;
/// A link whose bandwidth the network does not give.
const UNLIMITED_MBPS: f64 = 10_000.0;

pub struct Wire<'a> {
    pub network: &'a Network,
    /// By channel.
    pub links: Vec<Link>,
    /// Control messages take no room on the links.
    pub unlimited: bool,
    routes: Routes,
    paths: FxHashMap<(u32, u32), Path>,
    loss: f64,
}

#[derive(Clone, Default)]
pub struct Link {
    pub mbps: f64,
    pub busy_until: Micros,
    /// The same for control messages alone, which cannot overtake each other.
    control_until: Micros,
    /// Bandwidth probes under way.
    pub gauges: u32,
}

/// What a data connection carries.
pub enum Cargo {
    Live(Arc<Chunk>),
    File(Box<Parcel>),
}

impl Cargo {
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
    /// When the last control message and the last chunk arrive. Zero before the connection is made.
    arrivals: [Micros; 2],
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
        Self { network, links, unlimited: false, routes: Routes::new(network), paths: FxHashMap::default(), loss }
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
        let path = self.paths.entry((from as u32, to as u32)).or_insert_with(|| {
            let hops = self.routes.route(from, to).or_else(|| self.routes.quickest(from, to)).unwrap_or_default();
            let delay = (self.network.delay_ms(&hops) * 1e3) as Micros + 20;
            Path { hops: hops.into(), delay, arrivals: [0; 2], queue: VecDeque::new(), queued_bytes: 0, free_at: 0 }
        });
        (path, &mut self.links)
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
        (from, to): (usize, usize),
        bytes: usize,
        is_data: bool,
        rng: &mut impl Rng,
    ) -> Micros {
        let (network, loss) = (self.network, self.loss);
        let bytes = if self.unlimited && !is_data { 0 } else { bytes };
        let (path, links) = self.path_and_links(from, to);
        let bits = (bytes + FRAMING_BYTES) as f64 * 8.0 / EFFICIENCY;
        let mut clear = now;
        for &hop in &path.hops {
            let link = &mut links[network.channel(hop)];
            let (start, takes) = (link.busy_until.max(now), (bits / link.mbps) as Micros);
            link.busy_until = start + takes;
            if !is_data {
                link.control_until = link.control_until.max(now) + takes;
            }
            clear =
                clear.max(if is_data { start + takes } else { link.control_until.max(start.min(now + QUEUE) + takes) });
        }
        let last = &mut path.arrivals[usize::from(is_data)];
        // TCP and TLS each take a round trip first.
        let mut arrival = clear + if *last == 0 { 5 } else { 1 } * path.delay;
        if loss > 0.0 && rng.random_bool(1.0 - (1.0 - loss).powi(path.hops.len() as i32)) {
            arrival += RETRANSMIT + 2 * path.delay;
        }
        *last = arrival.max(*last);
        if is_data {
            path.free_at = clear;
        }
        *last
    }
}
