//! A [`Network`] as a [`Problem`], and a plan's figures in the network's terms.

use std::collections::BTreeSet;

use treecast_underlay::{Hop, Network, Routes};

use crate::mix::Mix;
use crate::plan::Plan;
use crate::problem::{Link, Path, Problem};
use crate::tree::Tree;

/// What a link of the problem stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    /// One direction of a duplex link, or a whole shared link.
    Link(Hop),
    /// A host's cap on its upload.
    Upload(usize),
    /// A host's cap on its children.
    Children(usize),
}

/// A network with its path set worked out.
#[derive(Clone, Debug)]
pub struct Overlay<'a> {
    /// The underlay.
    pub network: &'a Network,
    /// Its routes.
    pub routes: &'a Routes,
    /// The problem, with the network's host numbers. Its paths are in order of sender, then receiver.
    pub problem: Problem,
    /// What each of the problem's links is. Links that no path crosses are left out.
    pub capacities: Vec<Capacity>,
    first_out: Vec<usize>,
}

/// How good a plan is. Stress counts tree edges, over the links in use; delays are means over receivers and trees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figures {
    /// In total over the stripes.
    pub bandwidth_mbps: Option<f64>,
    /// The most copies on one link.
    pub max_stress: u32,
    /// The mean copies on a link.
    pub mean_stress: f64,
    /// The mean delay from the source.
    pub mean_delay_ms: f64,
    /// The mean of a host's delay over that of its quickest route from the source.
    pub mean_rdp: f64,
    /// The most tree edges between the source and a host.
    pub depth: usize,
}

impl<'a> Overlay<'a> {
    /// Takes the network's path set or, if it lists none, every pair of hosts: mind the square.
    pub fn new(network: &'a Network, routes: &'a Routes) -> Self {
        let hosts = network.hosts().len();
        match network.paths() {
            Some(paths) => Self::between(network, routes, paths.keys().copied()),
            None => Self::build(network, routes, (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)))),
        }
    }

    /// Takes only these pairs of hosts, each in both directions.
    pub fn between(network: &'a Network, routes: &'a Routes, pairs: impl Iterator<Item = (usize, usize)>) -> Self {
        let pairs: BTreeSet<_> = pairs.flat_map(|(a, b)| [(a, b), (b, a)]).collect();
        Self::build(network, routes, pairs.into_iter())
    }

    fn build(network: &'a Network, routes: &'a Routes, pairs: impl Iterator<Item = (usize, usize)>) -> Self {
        let hosts = network.hosts();
        let mut links = Vec::new();
        let mut capacities = Vec::new();
        let mut paths = Vec::new();
        let channels = 2 * network.links().len();
        let mut numbers = vec![None; channels + 2 * hosts.len()];
        let mut number = |slot: usize, capacity, mbps, max_copies| {
            *numbers[slot].get_or_insert_with(|| {
                links.push(Link { mbps, max_copies, reserved: 0 });
                capacities.push(capacity);
                links.len() - 1
            })
        };
        for (from, to) in pairs.filter(|&(from, to)| from != to && hosts[from].max_children != Some(0)) {
            let Some(route) = routes.route(from, to) else { continue };
            let host = &hosts[from];
            // Each host has two slots after the channels: its upload and its children.
            let own = channels + 2 * from;
            let mut links: Vec<usize> = route
                .iter()
                .map(|&hop| number(network.channel(hop), Capacity::Link(hop), network.mbps(hop), None))
                .collect();
            links.extend(host.upload_mbps.map(|mbps| number(own, Capacity::Upload(from), Some(mbps), None)));
            links.extend(host.max_children.map(|most| number(own + 1, Capacity::Children(from), None, Some(most))));
            paths.push(Path { from, to, delay_ms: network.delay_ms(&route), penalty: 0.0, links });
        }
        let first_out = (0..=hosts.len()).map(|host| paths.partition_point(|path| path.from < host)).collect();
        let problem = Problem { hosts: hosts.len(), source: network.source(), links, paths };
        Self { network, routes, problem, capacities, first_out }
    }

    /// The indices of the paths from a host.
    pub fn paths_from(&self, host: usize) -> std::ops::Range<usize> {
        self.first_out[host]..self.first_out[host + 1]
    }

    /// The index of the path from one host to another.
    pub fn path(&self, from: usize, to: usize) -> Option<usize> {
        let found = self.problem.paths[self.paths_from(from)].binary_search_by_key(&to, |path| path.to);
        found.ok().map(|index| self.first_out[from] + index)
    }

    /// Scores a plan for this problem.
    pub fn figures(&self, plan: &Plan) -> Figures {
        let trees: Vec<(&Tree, f64)> = plan.trees.iter().map(|tree| (tree, 1.0)).collect();
        Figures { bandwidth_mbps: plan.bandwidth_mbps, mean_delay_ms: plan.mean_delay_ms, ..self.score(&trees) }
    }

    /// Scores a mix for this problem. In the means of delay, each tree counts by its share of the data.
    pub fn mix_figures(&self, mix: &Mix) -> Figures {
        let trees: Vec<(&Tree, f64)> = mix.trees.iter().map(|weighted| &weighted.tree).zip(mix.shares()).collect();
        Figures { bandwidth_mbps: Some(mix.mbps).filter(|mbps| mbps.is_finite()), ..self.score(&trees) }
    }

    /// All the figures but the bandwidth, for trees with a weight each.
    fn score(&self, trees: &[(&Tree, f64)]) -> Figures {
        let direct = self.routes.delays_ms(self.problem.source);
        let mut copies = vec![0; self.capacities.len()];
        let mut delay = Mean::default();
        let mut rdp = Mean::default();
        for &(tree, weight) in trees {
            for (total, more) in copies.iter_mut().zip(tree.copies(&self.problem)) {
                *total += more;
            }
            for (host, delay_ms) in tree.delays_ms(&self.problem).into_iter().enumerate() {
                if tree.parents[host].is_some() {
                    delay.add(delay_ms, weight);
                }
                // The ratio means nothing for the source, or a host with a direct delay of zero or no direct route.
                if direct[host].is_normal() {
                    rdp.add(delay_ms / direct[host], weight);
                }
            }
        }
        let mut stress = Mean::default();
        let mut max_stress = 0;
        for (&copies, capacity) in copies.iter().zip(&self.capacities) {
            if copies > 0 && matches!(capacity, Capacity::Link(_)) {
                stress.add(f64::from(copies), 1.0);
                max_stress = max_stress.max(copies);
            }
        }
        Figures {
            bandwidth_mbps: None,
            max_stress,
            mean_stress: stress.value().unwrap_or(0.0),
            mean_delay_ms: delay.value().unwrap_or(0.0),
            mean_rdp: rdp.value().unwrap_or(1.0),
            depth: trees.iter().flat_map(|(tree, _)| tree.depths()).max().unwrap_or(0),
        }
    }
}

/// A weighted mean in the making.
#[derive(Default)]
struct Mean {
    sum: f64,
    weight: f64,
}

impl Mean {
    fn add(&mut self, value: f64, weight: f64) {
        self.sum += value * weight;
        self.weight += weight;
    }

    fn value(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}
