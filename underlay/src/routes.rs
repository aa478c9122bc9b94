//! Routes between hosts: by least delay, never through a host.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::OnceLock;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{Hop, Network};

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
struct Edge {
    /// A place, as all nodes are here.
    to: u32,
    hop: Hop,
    delay_ms: f64,
}

/// Where a host's routes start and end.
#[derive(Clone, Copy, Debug)]
struct Access {
    /// The host's only router or, if it has other links, the host itself.
    place: u32,
    /// From the host to that router.
    hop: Option<Hop>,
    delay_ms: f64,
    search: usize,
}

/// The routes of one network. It borrows nothing, and a search is done when first needed and then kept: hosts on one
/// router share it, and it takes 4 bytes for each router.
///
/// Of equally quick routes, the one found first wins, where nodes at equal delay are visited in order of name.
#[derive(Clone, Debug)]
pub struct Routes {
    /// By place. Places are the nodes in order of name, less the hosts that have one router and no other link.
    edges: Vec<Vec<Edge>>,
    is_host: Vec<bool>,
    /// By hop: the place that it leaves, and its delay.
    origins: Vec<(u32, f64)>,
    access: Vec<Access>,
    /// The hop into each place.
    searches: Vec<OnceLock<Box<[u32]>>>,
    listed: Option<BTreeMap<(usize, usize), Vec<Hop>>>,
}

impl Routes {
    /// Prepares to route over `network` as it is now.
    pub fn new(network: &Network) -> Self {
        let hops = || (0..2 * network.links().len() as u32).map(Hop);
        let mut leaving = vec![Vec::new(); network.node_count()];
        hops().for_each(|hop| leaving[network.ends(hop).0].push(hop));
        let uplink = |node: usize| match leaving[node][..] {
            [hop] if network.host_at(node).is_some() && network.host_at(network.ends(hop).1).is_none() => Some(hop),
            _ => None,
        };
        let mut nodes: Vec<usize> = (0..network.node_count()).filter(|&node| uplink(node).is_none()).collect();
        nodes.sort_by_key(|&node| network.name(node));
        let mut places = vec![NONE; network.node_count()];
        nodes.iter().zip(0..).for_each(|(&node, place)| places[node] = place);

        let edge = |&hop: &Hop| Edge { to: places[network.ends(hop).1], hop, delay_ms: network.delay_ms(&[hop]) };
        let edges = nodes.iter().map(|&node| leaving[node].iter().map(edge).filter(|edge| edge.to != NONE).collect());
        // The delay of the first link is part of the key because it decides how sums round, and so how ties fall.
        let mut keys = BTreeMap::new();
        let access = network.hosts().iter().map(|host| {
            let hop = uplink(host.node);
            let (place, delay_ms) =
                hop.as_ref().map(edge).map_or((places[host.node], 0.0), |edge| (edge.to, edge.delay_ms + 0.0));
            let next = keys.len();
            Access { place, hop, delay_ms, search: *keys.entry((place, delay_ms.to_bits())).or_insert(next) }
        });
        Self {
            edges: edges.collect(),
            is_host: nodes.iter().map(|&node| network.host_at(node).is_some()).collect(),
            origins: hops().map(|hop| (places[network.ends(hop).0], network.delay_ms(&[hop]))).collect(),
            access: access.collect(),
            searches: vec![OnceLock::new(); keys.len()],
            listed: network.paths().cloned(),
        }
    }

    /// The route that a tree's edge takes from one host to another. `None` if the path set has none.
    pub fn route(&self, from: usize, to: usize) -> Option<Vec<Hop>> {
        let Some(listed) = &self.listed else { return self.quickest(from, to) };
        let reversed = || Some(listed.get(&(to, from))?.iter().rev().map(|hop| hop.reversed()).collect());
        listed.get(&(from, to)).cloned().or_else(reversed)
    }

    /// The route of least delay from one host to another, whatever the path set. Empty from a host to itself.
    pub fn quickest(&self, from: usize, to: usize) -> Option<Vec<Hop>> {
        if from == to {
            return Some(Vec::new());
        }
        let (start, end, entries) = (self.access[from], self.access[to], self.search(from));
        let mut route = Vec::with_capacity(16);
        route.extend(end.hop.map(Hop::reversed));
        let mut place = end.place;
        while place != start.place {
            let hop = Some(entries[place as usize]).filter(|&hop| hop != NONE)?;
            route.push(Hop(hop));
            place = self.origins[hop as usize].0;
        }
        route.extend(start.hop);
        route.reverse();
        Some(route)
    }

    /// The least delay from one host to each host. Infinite where there is no route.
    pub fn delays_ms(&self, from: usize) -> Vec<f64> {
        let (start, entries) = (self.access[from], self.search(from));
        let mut known = vec![f64::NAN; entries.len()];
        known[start.place as usize] = start.delay_ms;
        let mut trail = Vec::new();
        let delay = |end: &Access| {
            let mut place = end.place as usize;
            while known[place].is_nan() && entries[place] != NONE {
                trail.push(place);
                place = self.origins[entries[place] as usize].0 as usize;
            }
            let mut delay = if known[place].is_nan() { f64::INFINITY } else { known[place] };
            for place in trail.drain(..).rev() {
                delay += self.origins[entries[place] as usize].1;
                known[place] = delay;
            }
            delay + end.delay_ms
        };
        let mut delays: Vec<f64> = self.access.iter().map(delay).collect();
        delays[from] = 0.0;
        delays
    }

    /// A path set in which each host measures ⌈2 log2 N⌉ others, as in the paper: half its nearest, half at random.
    ///
    /// The first `founders` hosts choose among themselves, and each later host among those before it.
    pub fn sample_paths(&self, founders: usize, seed: u64) -> BTreeMap<(usize, usize), Vec<Hop>> {
        let hosts = self.access.len();
        let each = (2.0 * (hosts as f64).log2()).ceil() as usize;
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let mut paths = BTreeMap::new();
        for host in 0..hosts {
            let delays = self.delays_ms(host);
            let mut others: Vec<usize> = (0..founders.max(host).min(hosts)).filter(|&other| other != host).collect();
            if others.len() > each {
                others.select_nth_unstable_by(each / 2, |&a, &b| delays[a].total_cmp(&delays[b]).then(a.cmp(&b)));
                for index in each / 2..each {
                    let drawn = rng.random_range(index..others.len());
                    others.swap(index, drawn);
                }
            }
            for &other in others.iter().take(each) {
                if let Some(route) = self.quickest(host, other).filter(|_| !paths.contains_key(&(other, host))) {
                    paths.insert((host, other), route);
                }
            }
        }
        paths
    }

    fn search(&self, from: usize) -> &[u32] {
        let start = self.access[from];
        self.searches[start.search].get_or_init(|| {
            let mut entries = vec![NONE; self.edges.len()];
            let mut delays = vec![f64::INFINITY; self.edges.len()];
            delays[start.place as usize] = start.delay_ms;
            // Floats that are not negative order as their bits do.
            let mut queue = BinaryHeap::from([Reverse((start.delay_ms.to_bits(), start.place))]);
            while let Some(Reverse((bits, place))) = queue.pop() {
                let delay = f64::from_bits(bits);
                if delay > delays[place as usize] || self.is_host[place as usize] && place != start.place {
                    continue;
                }
                for edge in &self.edges[place as usize] {
                    let (to, delay) = (edge.to as usize, delay + edge.delay_ms);
                    if delay < delays[to] {
                        (delays[to], entries[to]) = (delay, edge.hop.0);
                        queue.push(Reverse((delay.to_bits(), edge.to)));
                    }
                }
            }
            entries.into()
        })
    }
}
