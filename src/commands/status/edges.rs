//! A stream's edges, each once, whichever of its trees they are in.

use std::collections::BTreeMap;

use treecast::StreamStatus;

/// A slower edge is shown to people as carrying nothing.
pub const IDLE_MBPS: f64 = 0.05;

/// The data that one host gets from one parent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edge<'a> {
    pub host: &'a str,
    pub parent: &'a str,
    pub mbps: f64,
}

/// The edges into each host, the fastest first.
pub struct Edges<'a>(BTreeMap<&'a str, Vec<Edge<'a>>>);

impl<'a> Edges<'a> {
    /// Each tree of a live stream adds to an edge's rate, while each tree of a file repeats the whole of it.
    pub fn of(stream: &'a StreamStatus) -> Self {
        let mut by_host = BTreeMap::<&str, Vec<Edge>>::new();
        for edge in stream.trees.iter().flat_map(|tree| &tree.edges) {
            let known = by_host.entry(&edge.host).or_default();
            match known.iter_mut().find(|known| known.parent == edge.parent) {
                Some(known) if stream.live => known.mbps += edge.mbps,
                Some(_) => {}
                None => known.push(Edge { host: &edge.host, parent: &edge.parent, mbps: edge.mbps }),
            }
        }
        by_host.values_mut().for_each(|edges| edges.sort_by(|a, b| b.mbps.total_cmp(&a.mbps)));
        Self(by_host)
    }

    /// All of them, in the order of their hosts' names.
    pub fn iter(&self) -> impl Iterator<Item = &Edge<'a>> {
        self.0.values().flatten()
    }

    pub fn feeding(&self, host: &str) -> &[Edge<'a>] {
        self.0.get(host).map_or(&[], Vec::as_slice)
    }

    /// What a host gets from all its parents.
    pub fn inflow_mbps(&self, host: &str) -> f64 {
        self.feeding(host).iter().map(|edge| edge.mbps).sum()
    }

    /// The edges that carry something into a host from any parent but this one.
    pub fn beside(&self, host: &str, parent: &str) -> impl Iterator<Item = &Edge<'a>> {
        self.feeding(host).iter().filter(move |edge| edge.parent != parent && edge.mbps >= IDLE_MBPS)
    }
}
