//! What a mesh is planned on: hosts or clusters, the ways between them, and what is known of the links underneath.

use std::collections::{BTreeMap, BTreeSet};

use treecast_proto::mix;
use treecast_underlay::infer::{Link, LinkKey};

use crate::{
    plan::order::quantile,
    topology::{Endpoint, Topology},
    tuning::ENOUGH_WAYS,
};

/// What sort of thing a link is, which decides what is assumed of it until it is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Between two routers.
    Router,
    /// Stands for the unknown middle of a way that nobody has traced.
    Untraced,
    /// Out of a host, or out of all the hosts of a cluster.
    Uplink,
    /// Stands for all the links out of a site, or into it, where routers are silent. They may well be several.
    Border,
    /// Into a host.
    Downlink,
}

#[derive(Clone, Debug)]
pub struct GraphLink {
    pub kind: Kind,
    /// The widest probe over it.
    pub probed_mbps: Option<f64>,
    /// For a border: whether the probes over it seem to have filled its one link.
    pub is_filled: bool,
    /// A configured limit.
    pub cap_mbps: Option<f64>,
    /// The most edges of one tree that may cross it.
    pub max_copies: Option<u32>,
    /// Copies of the file that the level below puts on it.
    pub own_copies: u32,
    /// What the level above plans to put on it, and what is reserved for live streams.
    pub transit_mbps: f64,
    /// What the other level and live streams are putting on it now.
    pub background_mbps: f64,
}

/// A possible edge.
#[derive(Clone, Debug)]
pub struct Way {
    pub from: usize,
    pub to: usize,
    pub delay_ms: f64,
    pub routers: u32,
    pub links: Vec<LinkKey>,
}

/// Nodes are numbered by their place in `ids`.
pub struct Graph<'a, Id> {
    pub ids: Vec<Id>,
    pub root: usize,
    /// Whether each node may be a parent.
    pub relays: Vec<bool>,
    pub ways: BTreeMap<(usize, usize), Way>,
    pub links: BTreeMap<LinkKey, GraphLink>,
    topology: &'a Topology,
}

impl<'a, Id: Endpoint> Graph<'a, Id> {
    pub fn new(topology: &'a Topology, ids: Vec<Id>, root: usize, relays: Vec<bool>) -> Self {
        Self { ids, root, relays, ways: BTreeMap::new(), links: BTreeMap::new(), topology }
    }

    /// Each identifier's node.
    pub fn index(&self) -> BTreeMap<Id, usize> {
        self.ids.iter().copied().zip(0..).collect()
    }

    /// These edges by node, without those that have an end outside the graph.
    pub fn nodes_of(&self, edges: impl Iterator<Item = (Id, Id)>) -> BTreeSet<(usize, usize)> {
        let index = self.index();
        edges.filter_map(|(parent, child)| Some((*index.get(&parent)?, *index.get(&child)?))).collect()
    }

    /// Orders equally good edges, differently for each node and the same each time.
    pub fn tie_break(&self, from: usize, to: usize) -> u64 {
        mix(self.ids[from].key(), self.ids[to].key())
    }

    /// A link of the topology, added on first use. One that the topology lacks is taken for part of an untraced way.
    pub fn link(&mut self, key: LinkKey) -> &mut GraphLink {
        self.links.entry(key).or_insert_with(|| GraphLink {
            kind: self.topology.link(key).map_or(Kind::Untraced, kind_of),
            probed_mbps: self.topology.mbps(key),
            is_filled: false,
            cap_mbps: None,
            max_copies: None,
            own_copies: 0,
            transit_mbps: 0.0,
            background_mbps: 0.0,
        })
    }

    /// A node's own link out.
    pub fn uplink(&mut self, node: usize) -> &mut GraphLink {
        let link = self.link(self.uplink_key(node));
        link.kind = Kind::Uplink;
        link
    }

    /// A node's own link in.
    pub fn downlink(&mut self, node: usize) -> &mut GraphLink {
        let link = self.link(self.downlink_key(node));
        link.kind = Kind::Downlink;
        link
    }

    pub fn uplink_key(&self, node: usize) -> LinkKey {
        self.ids[node].uplink()
    }

    pub fn downlink_key(&self, node: usize) -> LinkKey {
        self.ids[node].downlink()
    }

    /// Adds a way over the two nodes' own links and `between`, unless no tree could use it.
    pub fn add_way(&mut self, from: usize, to: usize, delay_ms: f64, routers: u32, between: &[LinkKey]) {
        if from == to || !self.relays[from] {
            return;
        }
        self.uplink(from);
        self.downlink(to);
        let mut links = vec![self.uplink_key(from), self.downlink_key(to)];
        for &key in between {
            if !links.contains(&key) {
                self.link(key);
                links.push(key);
            }
        }
        self.ways.insert((from, to), Way { from, to, delay_ms, routers, links });
    }

    /// Adds the untraced ways that are needed, and those that are `in_use`. `apart_ms` guesses a way's delay.
    pub fn add_untraced_ways(&mut self, in_use: &BTreeSet<(usize, usize)>, apart_ms: impl Fn(usize, usize) -> f64) {
        let mut untraced = self.missing_ways(|from, to| (apart_ms(from, to) * 1e3) as u64);
        untraced.extend(in_use.iter().filter(|edge| !self.ways.contains_key(edge)));
        let longest = quantile(self.ways.values().map(|way| way.routers.into()), 0.9);
        let routers = longest.map_or(2, |routers| routers as u32 + 1);
        untraced
            .into_iter()
            .for_each(|(from, to)| self.add_untraced_way(from, to, apart_ms(from, to).max(1.0), routers));
    }

    /// Adds a way that nobody has traced. It gets the links that all its neighbours take, and one of its own for each
    /// router that it is guessed to cross, so that it never looks shorter than a traced way.
    fn add_untraced_way(&mut self, from: usize, to: usize, delay_ms: f64, routers: u32) {
        let mut links = self.topology.likely_links(self.ids[from], self.ids[to]);
        links.extend((1..routers).map(|number| self.ids[from].unknown_link_to(self.ids[to], number.into())));
        self.add_way(from, to, delay_ms, routers, &links);
    }

    /// The untraced ways that are needed for every node to have a choice of parents, and a chain of ways from the
    /// root. `apart` says how far one node is from another.
    fn missing_ways(&self, apart: impl Fn(usize, usize) -> u64) -> BTreeSet<(usize, usize)> {
        let nodes = self.ids.len();
        let relays = || (0..nodes).filter(|&node| self.relays[node]);
        let mut ways_in = vec![0; nodes];
        self.ways.keys().for_each(|&(_, to)| ways_in[to] += 1);
        let mut missing = BTreeSet::new();
        for to in (0..nodes).filter(|&to| to != self.root && ways_in[to] < ENOUGH_WAYS) {
            let mut senders: Vec<_> =
                relays().filter(|&from| from != to && !self.ways.contains_key(&(from, to))).collect();
            senders.sort_by_cached_key(|&from| apart(from, to));
            missing.extend(senders.into_iter().take(ENOUGH_WAYS - ways_in[to]).map(|from| (from, to)));
        }

        let mut children = vec![Vec::new(); nodes];
        self.ways.keys().chain(&missing).for_each(|&(from, to)| children[from].push(to));
        let mut reached = vec![false; nodes];
        let mut open = vec![self.root];
        loop {
            while let Some(node) = open.pop() {
                if !reached[node] {
                    reached[node] = true;
                    open.extend(&children[node]);
                }
            }
            let Some(to) = reached.iter().position(|&reached| !reached) else { return missing };
            let from = relays().filter(|&from| reached[from]).min_by_key(|&from| apart(from, to));
            missing.insert((from.unwrap_or(self.root), to));
            open.push(to);
        }
    }

    /// A link on a way, in words. `names` are by node.
    pub fn describe(&self, key: LinkKey, way: &Way, names: &[String]) -> String {
        let from = &names[way.from];
        let to = &names[way.to];
        let link = &self.links[&key];
        match (link.kind, self.topology.link(key).and_then(Link::router)) {
            (Kind::Uplink, _) if link.cap_mbps.is_some() => format!("the cap on the link out of {from}"),
            (Kind::Uplink, _) => format!("the link out of {from}"),
            (Kind::Downlink, _) => format!("the link into {to}"),
            (_, Some(router)) => format!("the link into router {router}, from {from} to {to}"),
            _ => format!("the route from {from} to {to}"),
        }
    }
}

fn kind_of(link: Link) -> Kind {
    match link {
        Link::Up(_) => Kind::Uplink,
        Link::Down(_) => Kind::Downlink,
        Link::Into(_) | Link::Within(..) | Link::Silent(_) => Kind::Router,
        Link::Exit(_) | Link::Entry(_) => Kind::Border,
    }
}
