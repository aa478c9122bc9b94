//! The terms in which trees are packed into links, and the meter that bounds the work of doing so.

use std::cell::Cell;

use rand::Rng;
use rand_pcg::Pcg64Mcg;

use crate::arborescence::cheapest;
use crate::model::{Model, NONE};
use crate::problem::Problem;
use crate::tuning;

/// A problem as seen by the search for a mix.
///
/// Rates are multiples of the start tree's rate, so that they lie near 1 whatever the network.
pub(super) struct Packing<'a> {
    pub model: &'a Model,
    /// For each link. Infinite where the link sets no limit, or no open arc crosses it.
    pub capacities: Vec<f64>,
    /// For each link, the copies of the whole mix that others put on it.
    pub reserved: Vec<f64>,
    /// For each link, the most edges that one tree may put on it.
    pub caps: Vec<i32>,
    /// For each arc, whether a tree may use it.
    pub open: Vec<bool>,
    /// For each arc, its link crossings, plus less than one that grows with its delay and penalty.
    pub traffic: Vec<f64>,
    work: Cell<u64>,
}

/// A tree as a column of the linear programme.
#[derive(Clone)]
pub(super) struct Column {
    /// The arc into each host.
    pub feeds: Vec<u32>,
    /// For each link, the tree's edges on it and the reserved copies.
    pub copies: Vec<f64>,
    /// The sum of its arcs' traffic.
    pub traffic: f64,
}

/// Trees with a weight each, which together fit the capacities.
#[derive(Clone)]
pub(super) struct Blend {
    pub trees: Vec<(Column, f64)>,
}

impl<'a> Packing<'a> {
    /// `start` is a tree that carries `unit_mbps`. Where it passes a cap, other trees may go as far.
    pub fn new(problem: &Problem, model: &'a Model, start: &[u32], unit_mbps: f64) -> Self {
        let start_loads = model.loads(start);
        let mut capacities = Vec::new();
        let mut reserved = Vec::new();
        let mut caps = Vec::new();
        let mut closed = Vec::new();
        for (link, &start_load) in problem.links.iter().zip(&start_loads) {
            let capacity = link.mbps.map_or(f64::INFINITY, |mbps| mbps / unit_mbps);
            let cap = link.limit(1).max(start_load);
            // Reserved copies that fill a link which the start avoids would hold the mix below the start's rate.
            let is_closed = start_load == 0 && (cap == 0 || capacity <= f64::from(link.reserved));
            capacities.push(if is_closed { f64::INFINITY } else { capacity });
            reserved.push(f64::from(link.reserved));
            caps.push(cap);
            closed.push(is_closed);
        }
        let arcs = 0..model.arcs.len() as u32;
        let is_open = |arc: u32| model.links(arc).iter().all(|&link| !closed[link as usize]);
        let longest = model.arcs.iter().map(|arc| arc.delay).fold(f64::MIN_POSITIVE, f64::max);
        let traffic = |arc: u32| {
            let relative_delay = model.arcs[arc as usize].delay / longest;
            model.links(arc).len() as f64 + tuning::MIX_DELAY_WEIGHT * relative_delay
        };
        Self {
            model,
            capacities,
            reserved,
            caps,
            open: arcs.clone().map(is_open).collect(),
            traffic: arcs.map(traffic).collect(),
            work: Cell::new(0),
        }
    }

    /// The work done so far.
    pub fn work(&self) -> u64 {
        self.work.get()
    }

    /// Counts work. A unit is about one look at a link.
    pub fn charge(&self, work: usize) {
        self.work.set(self.work.get().saturating_add(work as u64));
    }

    /// The links that have a finite capacity.
    pub fn limited_links(&self) -> impl Iterator<Item = usize> {
        (0..self.capacities.len()).filter(|&link| self.capacities[link].is_finite())
    }

    /// The sum of the prices of an arc's links.
    pub fn price(&self, arc: u32, prices: &[f64]) -> f64 {
        self.model.links(arc).iter().map(|&link| prices[link as usize]).sum()
    }

    /// The tree of least cost over the open arcs that have one.
    pub fn cheapest_tree(&self, cost: impl Fn(u32) -> Option<f64>) -> Option<Vec<u32>> {
        let mut priced = 0;
        let tree = cheapest(self.model, |arc| {
            let cost = if self.open[arc as usize] { cost(arc) } else { None };
            priced += usize::from(cost.is_some());
            cost
        });
        self.charge(self.model.arcs.len() + tuning::MIX_WORK_PER_ARC * priced);
        tree
    }

    /// `None` if the tree passes a cap or uses an arc that is not open.
    pub fn column(&self, feeds: &[u32]) -> Option<Column> {
        let loads = self.model.loads(feeds);
        self.charge(2 * loads.len() + 8 * feeds.len());
        let within_caps = loads.iter().zip(&self.caps).all(|(load, cap)| load <= cap);
        if !within_caps || edges(feeds).any(|arc| !self.open[arc as usize]) {
            return None;
        }
        Some(Column {
            feeds: feeds.to_vec(),
            copies: loads.iter().zip(&self.reserved).map(|(&load, reserved)| f64::from(load) + reserved).collect(),
            traffic: edges(feeds).map(|arc| self.traffic[arc as usize]).sum(),
        })
    }
}

/// The arcs of a tree.
pub(super) fn edges(feeds: &[u32]) -> impl Iterator<Item = u32> {
    feeds.iter().copied().filter(|&arc| arc != NONE)
}

/// Whether hosts have so many paths that a pass over them all must be rare.
pub(super) fn is_dense(model: &Model) -> bool {
    model.arcs.len() > tuning::MIX_DENSE_ARCS_PER_HOST * model.hosts
}

/// All the arcs into a host that has few. Otherwise the quickest and some at random, and always its arc in the
/// quickest tree, so that the samples span the hosts. An arc may be listed twice.
pub(super) fn sample_ins(model: &Model, host: usize, rng: &mut Pcg64Mcg) -> Vec<u32> {
    let ins = model.ins(host);
    if ins.len() <= 3 * tuning::MIX_CANDIDATES {
        return ins.map(|arc| arc as u32).collect();
    }
    let quickest = ins.clone().take(tuning::MIX_CANDIDATES);
    let random = (0..tuning::MIX_CANDIDATES).map(|_| rng.random_range(ins.clone()));
    quickest.chain(random).map(|arc| arc as u32).chain([model.quickest[host]]).collect()
}

/// Each host's parent in a tree, or [`NONE`]. A climb through this list is far quicker than one through the arcs,
/// which lie scattered in memory.
pub(super) struct Parents<'a> {
    packing: &'a Packing<'a>,
    parents: Vec<u32>,
}

impl<'a> Parents<'a> {
    pub fn new(packing: &'a Packing<'a>, feeds: &[u32]) -> Self {
        let mut tree = Self { packing, parents: vec![NONE; feeds.len()] };
        edges(feeds).for_each(|arc| tree.feed(arc));
        tree
    }

    /// Makes the arc's sender the parent of its receiver.
    pub fn feed(&mut self, arc: u32) {
        let arc = &self.packing.model.arcs[arc as usize];
        self.parents[arc.to as usize] = arc.from;
    }

    /// Whether the arc's sender is a descendant of its receiver.
    pub fn would_close_cycle(&self, arc: u32) -> bool {
        let arc = &self.packing.model.arcs[arc as usize];
        let mut host = arc.from;
        let mut steps = 0;
        while host != arc.to && host != NONE {
            host = self.parents[host as usize];
            steps += 1;
        }
        self.packing.charge(2 * steps);
        host == arc.to
    }
}

impl Blend {
    /// Scales the weights until the fullest link is just full, or the rate is `ceiling`.
    pub fn fitted(packing: &Packing, trees: Vec<(Column, f64)>, ceiling: f64) -> Self {
        let mut blend = Self { trees };
        let loads = blend.loads(packing);
        let headroom = packing.limited_links().map(|link| packing.capacities[link] / loads[link]);
        let scale = headroom.fold(ceiling / blend.rate(), f64::min);
        for (_, weight) in &mut blend.trees {
            *weight *= scale;
        }
        blend
    }

    pub fn rate(&self) -> f64 {
        self.trees.iter().map(|(_, weight)| weight).sum()
    }

    /// The load on each link, reserved copies included.
    pub fn loads(&self, packing: &Packing) -> Vec<f64> {
        let mut loads = vec![0.0; packing.capacities.len()];
        for (column, weight) in &self.trees {
            for (load, copies) in loads.iter_mut().zip(&column.copies) {
                *load += weight * copies;
            }
        }
        packing.charge(loads.len() * self.trees.len());
        loads
    }

    /// The traffic for each unit of rate.
    pub fn traffic(&self) -> f64 {
        let total: f64 = self.trees.iter().map(|(column, weight)| weight * column.traffic).sum();
        total / self.rate()
    }

    /// The arcs that any tree uses, each once.
    pub fn distinct_edges(&self) -> Vec<u32> {
        let mut arcs: Vec<u32> = self.trees.iter().flat_map(|(column, _)| edges(&column.feeds)).collect();
        arcs.sort_unstable();
        arcs.dedup();
        arcs
    }
}
