//! Ways, which are lists of links, drawn as a [`Network`] of nodes.
//!
//! Each link leads to a node that is named after it. A link that is entered from several others starts at a node of
//! its own, `before NAME`, so that all ways over it draw on one capacity, as they do in the leaders' plans.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use treecast_proto::{Route, Trace};

use super::{Atlas, Link, LinkKey, atlas::host_links, links_into};
use crate::{Network, NetworkError};

/// Ways between the hosts of a network, which are known by their numbers in it.
#[derive(Default)]
pub struct Map {
    /// Names for routers, in place of their addresses.
    pub labels: BTreeMap<LinkKey, String>,
    atlas: Atlas,
    /// Each link's one-way delay on each trace, in milliseconds.
    delays: BTreeMap<LinkKey, Vec<f64>>,
    ways: Vec<Vec<Link>>,
}

impl Map {
    /// Adds a route, or only its links if it never reached its end. A later way takes the place of an earlier one.
    pub fn add(&mut self, route: &Route, sites: (u64, u64), reached: bool) {
        let Some(trace) = &route.trace else { return };
        self.atlas.add_hosts(route, sites);
        let mut links = host_links((route.from, route.to), trace, sites);
        links.truncate(links.len() - usize::from(!reached));
        self.time(trace, reached.then_some(Link::Down(route.to)));
        self.ways.push(links);
    }

    /// Adds a way that nobody traced.
    pub fn guess(&mut self, links: Vec<Link>) {
        self.ways.push(links);
    }

    fn time(&mut self, trace: &Trace, last: Option<Link>) {
        let routers = links_into(trace).into_iter().zip(&trace.routers);
        let routers = routers.filter_map(|(link, hop)| Some((link?, hop.rtt_us)));
        // A router that answers on several hops is entered once.
        let mut seen = BTreeSet::new();
        let routers = routers.filter(|(link, _)| seen.insert(link.key()));
        let mut stops: Vec<_> = routers.chain(last.map(|link| (link, trace.rtt_us))).collect();
        // A router that is slow to answer is still no farther than those behind it.
        for index in (1..stops.len()).rev() {
            stops[index - 1].1 = stops[index - 1].1.min(stops[index].1);
        }
        let mut before = 0;
        for (link, rtt_us) in stops {
            self.delays.entry(link.key()).or_default().push(f64::from(rtt_us - before) / 2e3);
            before = rtt_us;
        }
    }

    /// Adds the links and paths to a network that has only its hosts.
    pub fn draw(&self, network: &mut Network) -> Result<(), NetworkError> {
        let mut entrances = BTreeMap::<LinkKey, BTreeSet<LinkKey>>::new();
        for pair in self.ways.iter().flat_map(|way| way.windows(2)) {
            entrances.entry(pair[1].key()).or_default().insert(pair[0].key());
        }
        let delays_ms: BTreeMap<_, _> = self.delays.iter().map(|(&key, delays)| (key, median(delays))).collect();
        let (mut edges, mut paths) = (BTreeMap::new(), Vec::new());
        for way in &self.ways {
            let Some(&Link::Up(from)) = way.first() else { continue };
            let mut nodes = vec![network.hosts()[from as usize].node];
            let mut step = |to: usize, delay_ms: f64, mbps: Option<f64>| {
                edges.insert((nodes[nodes.len() - 1], to), (delay_ms, mbps));
                nodes.push(to);
            };
            for &link in way {
                let (key, name) = (link.key(), self.name(link, network));
                if entrances.get(&key).is_some_and(|entrances| entrances.len() > 1) {
                    step(router(network, format!("before {name}"))?, 0.0, None);
                }
                let end = match link {
                    Link::Down(host) => network.hosts()[host as usize].node,
                    _ => router(network, name)?,
                };
                let delay_ms = delays_ms.get(&key).copied().unwrap_or(0.0);
                step(end, thousandths(delay_ms), self.atlas.mbps(key).map(thousandths));
            }
            paths.extend(matches!(way.last(), Some(Link::Down(_))).then_some(nodes));
        }
        for (&(a, b), &(delay_ms, mbps)) in &edges {
            let back = edges.get(&(b, a));
            if back.is_none() || a < b {
                network.add_link(crate::Link { a, b, delay_ms, mbps, mbps_back: back.and_then(|back| back.1) })?;
            }
        }
        paths.iter().try_for_each(|nodes| network.add_path(nodes))
    }

    fn name(&self, link: Link, network: &Network) -> String {
        match link {
            Link::Up(host) => format!("out of {}", network.host_name(host as usize)),
            Link::Down(host) => network.host_name(host as usize).into(),
            Link::Into(ip) => self.labels.get(&link.key()).cloned().unwrap_or_else(|| IpAddr::from(ip).to_string()),
            Link::Within(ip, beside) => format!("{} beside {}", IpAddr::from(ip), IpAddr::from(beside)),
            Link::Silent(place) => format!("silent {place:016x}"),
            Link::Exit(site) => format!("exit {site:016x}"),
            Link::Entry(site) => format!("entry {site:016x}"),
        }
    }
}

/// A machine may be both the end of one trace and a router on another, but a network's hosts carry no transit.
fn router(network: &mut Network, mut name: String) -> Result<usize, NetworkError> {
    while network.host(&name).is_some() {
        name.push_str(" as a router");
    }
    network.add_node(&name)
}

/// One trace through a full queue would move a mean by more than the link's whole delay.
fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

fn thousandths(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}
