//! Sparing traffic and distinct edges in a mix, with no loss of rate.

use std::collections::BTreeMap;

use super::packing::{Blend, Column, Packing, Parents, edges};
use crate::model::NONE;
use crate::tuning;

/// What a mix spends for its rate: its traffic, raised for each edge that it has beyond those of one tree.
pub(super) fn expense(packing: &Packing, blend: &Blend) -> f64 {
    let edges_per_host = blend.distinct_edges().len() as f64 / (packing.model.hosts - 1) as f64;
    blend.traffic() * (1.0 + tuning::MIX_EDGE_EXPENSE * (edges_per_host - 1.0))
}

/// Moves hosts, where the links have room, to parents that cost less traffic or that other trees give them too.
pub(super) fn tidy(packing: &Packing, blend: &Blend, work_limit: u64) -> Blend {
    let mut tidier = Tidier::new(packing, blend);
    let mut trees: Vec<(Vec<u32>, f64)> =
        blend.trees.iter().map(|(column, weight)| (column.feeds.clone(), *weight)).collect();
    let mut moved = true;
    while moved && packing.work() < work_limit {
        moved = false;
        for (feeds, weight) in &mut trees {
            if packing.work() < work_limit {
                moved |= tidier.tidy_tree(feeds, *weight);
            }
        }
    }
    let mut merged: Vec<(Column, f64)> = Vec::new();
    for (feeds, weight) in trees {
        match merged.iter_mut().find(|(column, _)| column.feeds == feeds) {
            Some((_, twin_weight)) => *twin_weight += weight,
            None => merged.extend(packing.column(&feeds).map(|column| (column, weight))),
        }
    }
    Blend::fitted(packing, merged, blend.rate())
}

struct Tidier<'a> {
    packing: &'a Packing<'a>,
    loads: Vec<f64>,
    /// For each host, how many trees use each arc into it.
    users: Vec<BTreeMap<u32, usize>>,
    /// The traffic that one distinct edge is worth.
    edge_cost: f64,
}

impl<'a> Tidier<'a> {
    fn new(packing: &'a Packing<'a>, blend: &Blend) -> Self {
        let model = packing.model;
        let mut users = vec![BTreeMap::new(); model.hosts];
        for arc in blend.trees.iter().flat_map(|(column, _)| edges(&column.feeds)) {
            *users[model.arcs[arc as usize].to as usize].entry(arc).or_default() += 1;
        }
        let traffic_per_host = blend.traffic() * blend.rate() / (model.hosts - 1) as f64;
        Self { packing, loads: blend.loads(packing), users, edge_cost: tuning::MIX_EDGE_EXPENSE * traffic_per_host }
    }

    /// True if any host moved.
    fn tidy_tree(&mut self, feeds: &mut [u32], weight: f64) -> bool {
        let mut copies = self.packing.model.loads(feeds);
        let mut parents = Parents::new(self.packing, feeds);
        let mut moved = false;
        for (host, feed) in feeds.iter_mut().enumerate() {
            let old = *feed;
            if old == NONE {
                continue;
            }
            self.shift(old, weight, -1, &mut copies);
            let best = self.best_feed(&parents, host, old, weight, &copies);
            self.shift(best, weight, 1, &mut copies);
            // A path may cross a link twice, which `best_feed` does not see.
            if best != old && !self.has_room(best, weight, 0, &copies) {
                self.shift(best, weight, -1, &mut copies);
                self.shift(old, weight, 1, &mut copies);
            } else if best != old {
                *feed = best;
                parents.feed(best);
                moved = true;
            }
        }
        moved
    }

    fn best_feed(&self, parents: &Parents, host: usize, old: u32, weight: f64, copies: &[i32]) -> u32 {
        let packing = self.packing;
        let in_use = &self.users[host];
        let cost = |arc: u32| {
            let edge_cost = if in_use.contains_key(&arc) { 0.0 } else { self.edge_cost };
            weight * packing.traffic[arc as usize] + edge_cost
        };
        let quickest = packing.model.ins(host).take(4 * tuning::MIX_CANDIDATES).map(|arc| arc as u32);
        let mut best = old;
        let mut least = cost(best);
        for arc in in_use.keys().copied().chain(quickest) {
            packing.charge(8);
            let is_better = packing.open[arc as usize] && cost(arc) < least;
            if is_better && self.has_room(arc, weight, 1, copies) && !parents.would_close_cycle(arc) {
                best = arc;
                least = cost(arc);
            }
        }
        best
    }

    /// Whether the arc's links hold `more` further edges of a tree that has this weight and these copies.
    fn has_room(&self, arc: u32, weight: f64, more: i32, copies: &[i32]) -> bool {
        self.packing.model.links(arc).iter().all(|&link| {
            let link = link as usize;
            let load = self.loads[link] + weight * f64::from(more);
            load <= self.packing.capacities[link] * (1.0 + 1e-12) && copies[link] + more <= self.packing.caps[link]
        })
    }

    /// Adds an edge of a tree (`1`) or removes one (`-1`).
    fn shift(&mut self, arc: u32, weight: f64, change: i32, copies: &mut [i32]) {
        let model = self.packing.model;
        for &link in model.links(arc) {
            self.loads[link as usize] += weight * f64::from(change);
            copies[link as usize] += change;
        }
        let users = &mut self.users[model.arcs[arc as usize].to as usize];
        let count = users.remove(&arc).unwrap_or(0).saturating_add_signed(change as isize);
        if count > 0 {
            users.insert(arc, count);
        }
    }
}
