//! The trees that carry a stream, and what they are worth on the true network.

use std::collections::BinaryHeap;

use crate::{host::Host, outcome::Sample, time::Micros, wire::Wire};

/// Each host's parent.
pub type Tree = Vec<Option<usize>>;

/// An edge in use, and the share of the stream that its child gets by it.
#[derive(Clone, Copy)]
pub struct Edge {
    pub parent: usize,
    pub child: usize,
    pub share: f64,
}

pub struct Overlay {
    /// One for each lane.
    pub trees: Vec<Tree>,
    /// For a file: all its edges.
    pub mesh: Option<Vec<Edge>>,
}

impl Overlay {
    /// A file's one tree has the busiest edges that make one.
    pub fn of_mesh(mesh: Vec<Edge>, hosts: usize, source: usize) -> Self {
        let mut below = vec![Vec::new(); hosts];
        for edge in &mesh {
            // Positive numbers are ordered as their bits are.
            below[edge.parent].push((edge.share.to_bits(), edge.child, edge.parent));
        }
        let mut tree = vec![None; hosts];
        let mut open = BinaryHeap::from(std::mem::take(&mut below[source]));
        while let Some((_, child, parent)) = open.pop() {
            if tree[child].is_none() && child != source {
                tree[child] = Some(parent);
                open.extend(std::mem::take(&mut below[child]));
            }
        }
        Self { trees: vec![tree], mesh: Some(mesh) }
    }

    /// The bandwidth is that of the mesh if there is one, and all else is of the trees.
    pub fn measure(&self, wire: &mut Wire, hosts: &[Host], data_lanes: u32) -> Sample {
        let mut depth = 0;
        let mut stress = vec![0u32; wire.links.len()];
        let mut total_delay: Micros = 0;
        let mut edges = Vec::new();
        for tree in &self.trees {
            let mut children = children_in(tree);
            let mut open = vec![(wire.network.source(), 0, 0)];
            while let Some((parent, delay, hops)) = open.pop() {
                depth = depth.max(hops);
                for child in std::mem::take(&mut children[parent]) {
                    wire.channels(parent, child).for_each(|channel| stress[channel] += 1);
                    let delay = delay + wire.path(parent, child).delay;
                    total_delay += delay;
                    edges.push(Edge { parent, child, share: 1.0 });
                    open.push((child, delay, hops + 1));
                }
            }
        }
        let lane_mbps = bandwidth(self.mesh.as_ref().unwrap_or(&edges), wire, hosts);
        Sample {
            bandwidth_mbps: lane_mbps.map(|mbps| f64::from(data_lanes) * mbps),
            max_stress: stress.into_iter().max().unwrap_or(0),
            mean_delay_ms: total_delay as f64 / 1e3 / edges.len().max(1) as f64,
            depth,
            ..Sample::default()
        }
    }
}

fn children_in(tree: &Tree) -> Vec<Vec<usize>> {
    let mut children = vec![Vec::new(); tree.len()];
    for (host, parent) in tree.iter().enumerate() {
        if let Some(parent) = *parent {
            children[parent].push(host);
        }
    }
    children
}

/// The rate at which the edges' shares would fill the first link or upload cap.
fn bandwidth(edges: &[Edge], wire: &mut Wire, hosts: &[Host]) -> Option<f64> {
    let mut crossing = vec![0.0; wire.links.len()];
    let mut sent = vec![0.0; hosts.len()];
    for edge in edges {
        wire.channels(edge.parent, edge.child).for_each(|channel| crossing[channel] += edge.share);
        sent[edge.parent] += edge.share;
    }
    let links = crossing.into_iter().zip(&wire.links).map(|(copies, link)| (copies, link.mbps));
    let caps = sent.into_iter().zip(hosts).filter_map(|(copies, host)| Some((copies, host.config.upload_mbps?)));
    let used = links.chain(caps).filter(|&(copies, _)| copies > 0.0);
    used.map(|(copies, mbps)| mbps / copies).reduce(f64::min)
}
