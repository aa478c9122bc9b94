//! Hosts, routers, the links between them, and the overlay path set.

use std::collections::{BTreeMap, HashMap};

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

/// The most hosts in a network.
pub const MAX_HOSTS: usize = 100_000;
const MAX_NODES: usize = 1_000_000;
const MAX_LINKS: usize = 5_000_000;
const MAX_NAME_BYTES: usize = 1_000;
/// Far above any real delay or bandwidth, and far below where sums overflow.
const MAX_AMOUNT: f64 = 1e12;

/// What is wrong with a network, in words for its author.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NetworkError(pub String);

impl NetworkError {
    /// Puts the place in front of the cause.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::NetworkError(format!($($message)*))) };
}
pub(crate) use refuse;

/// A physical link between two nodes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    /// One end, as a node.
    pub a: usize,
    /// The other end.
    pub b: usize,
    /// One way, in either direction.
    pub delay_ms: f64,
    /// From `a` to `b`. `None` is unknown, and limits nothing.
    pub mbps: Option<f64>,
    /// From `b` to `a`. `None` is the same as `mbps`. Unused when links are shared.
    pub mbps_back: Option<f64>,
}

/// A link in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop(pub(crate) u32);

impl Hop {
    /// The hop over link number `link`, from `b` to `a` if `back`.
    pub fn new(link: usize, back: bool) -> Self {
        Self(2 * link as u32 + u32::from(back))
    }

    /// The index into [`Network::links`].
    pub fn link(self) -> usize {
        self.0 as usize / 2
    }

    /// Whether it runs from `b` to `a`.
    pub fn is_back(self) -> bool {
        self.0 % 2 == 1
    }

    /// The same link the other way.
    pub fn reversed(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// A node that takes part in trees, and carries no transit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Host {
    /// Its number among the nodes.
    pub node: usize,
    /// Its site, as `REGION/SITE` or any other label.
    pub zone: Option<String>,
    /// The most children that it may feed. Zero makes it receive-only.
    pub max_children: Option<u32>,
    /// The most that it may send, in total.
    pub upload_mbps: Option<f64>,
}

/// An underlay. Nodes and hosts are each numbered from 0 in the order they were added.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    /// Whether each direction of a link has its own capacity and stress.
    pub duplex: bool,
    source: usize,
    names: Vec<String>,
    numbers: HashMap<String, usize>,
    hosts: Vec<Host>,
    host_of: Vec<Option<usize>>,
    links: Vec<Link>,
    link_of: HashMap<(usize, usize), usize>,
    /// By link, for those that lose packets.
    losses: BTreeMap<usize, f64>,
    paths: Option<BTreeMap<(usize, usize), Vec<Hop>>>,
}

pub(crate) fn check_amount(what: &str, value: f64) -> Result<f64, NetworkError> {
    match value {
        _ if !value.is_finite() => refuse!("{what} is {value}, which is not a finite number"),
        ..0.0 => refuse!("{what} is {value}, which is negative"),
        _ if value > MAX_AMOUNT => refuse!("{what} is {value:e}, which is over the limit of {MAX_AMOUNT:e}"),
        _ => Ok(value + 0.0),
    }
}

impl Network {
    /// An empty network.
    pub fn new(duplex: bool) -> Self {
        Self { duplex, ..Self::default() }
    }

    /// The node of this name, added as a router if it is new.
    pub fn add_node(&mut self, name: &str) -> Result<usize, NetworkError> {
        if let Some(node) = self.node(name) {
            return Ok(node);
        }
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            refuse!("a name must have from 1 to {MAX_NAME_BYTES} bytes");
        }
        if self.names.len() == MAX_NODES {
            refuse!("there are more nodes than the limit of {MAX_NODES}");
        }
        self.numbers.insert(name.to_owned(), self.names.len());
        self.names.push(name.to_owned());
        self.host_of.push(None);
        Ok(self.names.len() - 1)
    }

    /// Makes the node of this name a host, adding it if it is new, and gives its number among the hosts.
    pub fn add_host(&mut self, name: &str) -> Result<usize, NetworkError> {
        let node = self.add_node(name)?;
        if self.host_of[node].is_some() {
            refuse!("host {name:?} is listed twice");
        }
        if self.hosts.len() == MAX_HOSTS {
            refuse!("there are more hosts than the limit of {MAX_HOSTS}");
        }
        self.host_of[node] = Some(self.hosts.len());
        self.hosts.push(Host { node, ..Host::default() });
        Ok(self.hosts.len() - 1)
    }

    /// Adds a link and gives its number. It takes the place of any link that already joins its ends.
    pub fn add_link(&mut self, link: Link) -> Result<usize, NetworkError> {
        check_amount("the delay", link.delay_ms)?;
        for mbps in [link.mbps, link.mbps_back].into_iter().flatten() {
            check_amount("the bandwidth", mbps)?;
        }
        if link.a == link.b || link.a.max(link.b) >= self.names.len() {
            refuse!("a link must join two different nodes");
        }
        if let Some(hop) = self.hop(link.a, link.b) {
            // Routes that are already listed rely on the direction that the link was first given.
            let (a, b, mbps, mbps_back) = (link.b, link.a, link.mbps_back.or(link.mbps), link.mbps);
            self.links[hop.link()] = if hop.is_back() { Link { a, b, mbps, mbps_back, ..link } } else { link };
            return Ok(hop.link());
        }
        if self.links.len() == MAX_LINKS {
            refuse!("there are more links than the limit of {MAX_LINKS}");
        }
        self.link_of.insert((link.a.min(link.b), link.a.max(link.b)), self.links.len());
        self.links.push(link);
        Ok(self.links.len() - 1)
    }

    /// Sets the share of packets that a link loses, in each direction. Only the simulator heeds it.
    pub fn set_loss(&mut self, link: usize, share: f64) -> Result<(), NetworkError> {
        if !(0.0..1.0).contains(&share) {
            refuse!("the loss must be at least 0, and less than all packets");
        }
        self.losses.remove(&link);
        self.losses.extend((share > 0.0).then_some((link, share)));
        Ok(())
    }

    /// The share of packets that a link loses.
    pub fn loss(&self, link: usize) -> f64 {
        self.losses.get(&link).copied().unwrap_or(0.0)
    }

    /// Joins two nodes by name, adding those that are new, with the same bandwidth each way.
    pub fn connect(&mut self, a: &str, b: &str, delay_ms: f64, mbps: Option<f64>) -> Result<usize, NetworkError> {
        let (a, b) = (self.add_node(a)?, self.add_node(b)?);
        self.add_link(Link { a, b, delay_ms, mbps, mbps_back: None })
    }

    /// Lists a path by its nodes, from host to host. It also serves in reverse unless the reverse is listed. Once any
    /// path is listed, trees may use no others.
    pub fn add_path(&mut self, nodes: &[usize]) -> Result<(), NetworkError> {
        let [first, .., last] = *nodes else { refuse!("a path needs at least two nodes") };
        let host = |node: usize| {
            self.host_at(node)
                .ok_or_else(|| NetworkError(format!("{:?} ends the path but is not a host", self.name(node))))
        };
        let ends = (host(first)?, host(last)?);
        if first == last {
            refuse!("the path starts and ends at {:?}", self.name(first));
        }
        let hop = |pair: &[usize]| {
            let missing =
                || NetworkError(format!("no link joins {:?} and {:?}", self.name(pair[0]), self.name(pair[1])));
            self.hop(pair[0], pair[1]).ok_or_else(missing)
        };
        let hops = nodes.windows(2).map(hop).collect::<Result<_, _>>()?;
        self.paths.get_or_insert_default().insert(ends, hops);
        Ok(())
    }

    /// Replaces the path set: routes by their sending and receiving host, or `None` for all pairs.
    pub fn set_paths(&mut self, paths: Option<BTreeMap<(usize, usize), Vec<Hop>>>) {
        self.paths = paths;
    }

    /// Makes the host of this name the source.
    pub fn set_source(&mut self, name: &str) -> Result<(), NetworkError> {
        self.source = self.host(name).ok_or_else(|| NetworkError(format!("the source {name:?} is not a host")))?;
        Ok(())
    }

    /// Attaches `count` new hosts to `routers`, in a seeded order and evenly, by links of 1 ms and no bandwidth limit.
    pub fn place_hosts(&mut self, count: usize, routers: &[usize], seed: u64) -> Result<(), NetworkError> {
        if routers.is_empty() {
            refuse!("there are no routers to place hosts on");
        }
        let mut routers = routers.to_vec();
        routers.shuffle(&mut Pcg64Mcg::seed_from_u64(seed));
        for (index, &router) in routers.iter().cycle().take(count).enumerate() {
            let mut name = format!("h{index}");
            while self.node(&name).is_some() {
                name.push('\'');
            }
            let host = self.add_host(&name)?;
            self.add_link(Link { a: self.hosts[host].node, b: router, delay_ms: 1.0, mbps: None, mbps_back: None })?;
        }
        Ok(())
    }

    /// The source, as a host. The first host unless set.
    pub fn source(&self) -> usize {
        self.source
    }

    /// How many hosts and routers there are.
    pub fn node_count(&self) -> usize {
        self.names.len()
    }

    /// A node's name.
    pub fn name(&self, node: usize) -> &str {
        &self.names[node]
    }

    /// A host's name.
    pub fn host_name(&self, host: usize) -> &str {
        self.name(self.hosts[host].node)
    }

    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<usize> {
        self.numbers.get(name).copied()
    }

    /// The host of this name.
    pub fn host(&self, name: &str) -> Option<usize> {
        self.host_at(self.node(name)?)
    }

    /// The host that a node is. `None` for a router.
    pub fn host_at(&self, node: usize) -> Option<usize> {
        self.host_of[node]
    }

    /// Every host.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// A host, to set its zone and caps.
    pub fn host_mut(&mut self, host: usize) -> &mut Host {
        &mut self.hosts[host]
    }

    /// Every link.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The listed routes by their sending and receiving host. `None` if every pair may be used.
    pub fn paths(&self) -> Option<&BTreeMap<(usize, usize), Vec<Hop>>> {
        self.paths.as_ref()
    }

    /// The hop from one node straight to another.
    pub fn hop(&self, from: usize, to: usize) -> Option<Hop> {
        self.link_of.get(&(from.min(to), from.max(to))).map(|&link| Hop::new(link, self.links[link].a != from))
    }

    /// The nodes that a hop leaves and enters.
    pub fn ends(&self, hop: Hop) -> (usize, usize) {
        let link = &self.links[hop.link()];
        if hop.is_back() { (link.b, link.a) } else { (link.a, link.b) }
    }

    /// A hop's bandwidth.
    pub fn mbps(&self, hop: Hop) -> Option<f64> {
        let link = &self.links[hop.link()];
        link.mbps_back.filter(|_| self.duplex && hop.is_back()).or(link.mbps)
    }

    /// The capacity that a hop draws on, as a number below twice the count of links. The two directions of a shared
    /// link give the same number.
    pub fn channel(&self, hop: Hop) -> usize {
        2 * hop.link() + usize::from(self.duplex && hop.is_back())
    }

    /// The delay along a route.
    pub fn delay_ms(&self, route: &[Hop]) -> f64 {
        route.iter().map(|hop| self.links[hop.link()].delay_ms).sum()
    }

    /// The nodes of each connected part, the largest part first.
    pub fn parts(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.names.len()];
        for link in &self.links {
            neighbours[link.a].push(link.b);
            neighbours[link.b].push(link.a);
        }
        let (mut seen, mut parts) = (vec![false; self.names.len()], Vec::new());
        for start in 0..self.names.len() {
            let (mut todo, mut part) = (vec![start], Vec::new());
            while let Some(node) = todo.pop() {
                if !std::mem::replace(&mut seen[node], true) {
                    part.push(node);
                    todo.extend(&neighbours[node]);
                }
            }
            part.sort_unstable();
            parts.extend((!part.is_empty()).then_some(part));
        }
        parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
        parts
    }
}
