//! Trees of equal weight that take turns to move away from each other's links.
//!
//! A link's penalty is a high power of its load, so the fullest links count for nearly all of the total. Each tree in
//! turn is rebuilt to add the least penalty to that of the others. Prices alone would send a whole tree through the one
//! cheapest sender, and a large group would need as many trees as hosts; here each tree is well spread by itself.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::packing::{Blend, Packing, Parents, edges, sample_ins};
use crate::model::NONE;
use crate::tuning;

pub(super) struct Stripes<'a> {
    packing: &'a Packing<'a>,
    trees: Vec<Vec<u32>>,
    links: Vec<LinkState>,
    /// For each link, what one more edge of the tree in hand would add to the penalty.
    marginal: Vec<f64>,
    /// The cost of a unit of traffic, beside the penalties.
    traffic_price: f64,
    /// The arcs that this sweep may use: for each host, and as a flag for each arc.
    candidates: Vec<Vec<u32>>,
    is_candidate: Vec<bool>,
    rng: Pcg64Mcg,
}

#[derive(Clone, Copy)]
struct LinkState {
    /// The edges of all trees on it, and the reserved copies.
    copies: f64,
    /// The edges of the tree in hand.
    own_copies: i32,
    /// The share of its capacity that a copy takes, scaled so that the fullest link was at 1 when the sweep began.
    step: f64,
    /// Scales its penalty. It sinks while the link stays emptier than the fullest (multiplicative weights).
    weight: f64,
}

impl LinkState {
    fn fullness(&self) -> f64 {
        self.copies * self.step
    }

    /// What one more copy adds to the penalty.
    fn marginal(&self) -> f64 {
        if self.step == 0.0 {
            return 0.0;
        }
        let rise = penalty(self.fullness() + self.step) - penalty(self.fullness());
        self.weight * rise / self.step
    }
}

/// The 32nd power, continued by its tangent from 1.5 on so that costs keep their precision.
fn penalty(fullness: f64) -> f64 {
    let knee = 1.5;
    let beyond = (fullness / knee - 1.0).max(0.0);
    squared(fullness.min(knee), 5) * (1.0 + 32.0 * beyond)
}

/// Squares a value so many times. Unlike `powf`, this gives the same bits on every machine.
fn squared(value: f64, times: u32) -> f64 {
    (0..times).fold(value, |power, _| power * power)
}

impl<'a> Stripes<'a> {
    /// One stripe, on `start`.
    pub fn new(packing: &'a Packing<'a>, start: Vec<u32>, seed: u64) -> Self {
        let link_count = packing.capacities.len();
        Self {
            packing,
            trees: vec![start],
            links: vec![LinkState { copies: 0.0, own_copies: 0, step: 0.0, weight: 1.0 }; link_count],
            marginal: vec![0.0; link_count],
            traffic_price: 0.0,
            candidates: vec![Vec::new(); packing.model.hosts],
            is_candidate: vec![false; packing.model.arcs.len()],
            rng: Pcg64Mcg::seed_from_u64(seed),
        }
    }

    /// Doubles the stripes, up to `most`. Each new one starts as a copy of an old one.
    pub fn split(&mut self, most: usize) {
        let added = self.trees.len().min(most - self.trees.len());
        self.trees.extend_from_within(..added);
    }

    /// The stripes, at the most that they carry together.
    pub fn blend(&self, ceiling: f64) -> Blend {
        let mut trees = Vec::new();
        for (index, feeds) in self.trees.iter().enumerate() {
            if !self.trees[..index].contains(feeds) {
                let twins = self.trees.iter().filter(|other| *other == feeds).count();
                trees.extend(self.packing.column(feeds).map(|column| (column, twins as f64)));
            }
        }
        Blend::fitted(self.packing, trees, ceiling)
    }

    /// Whether the last sweep could use an arc.
    pub fn is_candidate(&self, arc: u32) -> bool {
        self.is_candidate[arc as usize]
    }

    /// For each link, the slope of its penalty.
    pub fn prices(&self) -> Vec<f64> {
        let slope = |link: &LinkState| match link.fullness() {
            0.0 => 0.0,
            fullness => link.weight * penalty(fullness) / fullness,
        };
        self.links.iter().map(slope).collect()
    }

    /// Rebuilds each tree once, or until the meter reads `work_limit`. Traffic counts for `traffic_share` as much as
    /// the links' prices do.
    pub fn sweep(&mut self, traffic_share: f64, work_limit: u64) {
        self.count_copies();
        self.price_traffic(traffic_share);
        self.choose_candidates();
        for link in 0..self.links.len() {
            self.reprice(link);
        }
        for index in 0..self.trees.len() {
            if self.packing.work() >= work_limit {
                break;
            }
            let old = std::mem::take(&mut self.trees[index]);
            self.trees[index] = self.rebuild(old);
        }
        self.update_weights();
    }

    fn count_copies(&mut self) {
        let packing = self.packing;
        let loads = packing.model.loads(&self.trees.concat());
        let mut fullest = f64::MIN_POSITIVE;
        for (index, link) in self.links.iter_mut().enumerate() {
            link.copies = f64::from(loads[index]) + packing.reserved[index] * self.trees.len() as f64;
            fullest = fullest.max(link.copies / packing.capacities[index]);
        }
        for (link, capacity) in self.links.iter_mut().zip(&packing.capacities) {
            link.step = 1.0 / (capacity * fullest);
        }
        packing.charge(16 * self.links.len());
    }

    fn price_traffic(&mut self, share: f64) {
        // A link on which one copy is a long step would otherwise count for more than all the rest.
        let steepest = 32.0;
        let spent_on_links: f64 = self.links.iter().map(|link| link.marginal().min(steepest) * link.copies).sum();
        let arcs = self.trees.iter().flat_map(|feeds| edges(feeds));
        let traffic: f64 = arcs.map(|arc| self.packing.traffic[arc as usize]).sum();
        self.traffic_price = share * spent_on_links / traffic.max(1.0);
    }

    /// The mean fullness of the links, each counted by its penalty.
    fn level(&self) -> f64 {
        let mut total = f64::MIN_POSITIVE;
        let mut weighted = f64::MIN_POSITIVE;
        for link in self.links.iter().filter(|link| link.step > 0.0) {
            let worth = link.weight * penalty(link.fullness()) / link.step;
            total += worth;
            weighted += worth * link.fullness();
        }
        weighted / total
    }

    fn update_weights(&mut self) {
        let level = self.level();
        for link in &mut self.links {
            // A link that is under the level but has no room for another copy is as full as it can be.
            let nearest = level.clamp(link.fullness(), link.fullness() + link.step);
            link.weight *= squared(nearest / level, 3);
        }
        let heaviest = self.links.iter().map(|link| link.weight).fold(f64::MIN_POSITIVE, f64::max);
        for link in &mut self.links {
            link.weight = (link.weight / heaviest).max(tuning::MIX_LEAST_LINK_WEIGHT);
        }
    }

    /// The arcs in use, and a fresh sample of the others.
    fn choose_candidates(&mut self) {
        let packing = self.packing;
        self.is_candidate.fill(false);
        for (host, candidates) in self.candidates.iter_mut().enumerate() {
            *candidates = sample_ins(packing.model, host, &mut self.rng);
            candidates.extend(self.trees.iter().map(|feeds| feeds[host]).filter(|&arc| arc != NONE));
            candidates.sort_unstable();
            candidates.dedup();
            candidates.retain(|&arc| packing.open[arc as usize]);
            for &arc in candidates.iter() {
                self.is_candidate[arc as usize] = true;
            }
            packing.charge(8 * candidates.len());
        }
    }

    /// Spreads a tree. Now and then it is set against a fresh one, which can differ in its trunk.
    fn rebuild(&mut self, mut feeds: Vec<u32>) -> Vec<u32> {
        self.own(&feeds, 1);
        self.spread(&mut feeds);
        let chance = tuning::MIX_FRESH_TREES / self.trees.len() as f64;
        if self.rng.random_bool(chance.min(1.0)) {
            let cost = self.lift(&feeds);
            feeds = self.fresh_tree_under(cost).unwrap_or(feeds);
            self.lay(&feeds);
        }
        self.own(&feeds, -1);
        feeds
    }

    /// The cheapest tree at the present prices, once spread, if it keeps to the caps and costs less than `most`.
    fn fresh_tree_under(&mut self, most: f64) -> Option<Vec<u32>> {
        let mut feeds = self.packing.cheapest_tree(|arc| self.is_candidate(arc).then(|| self.cost(arc)))?;
        self.lay(&feeds);
        self.spread(&mut feeds);
        let within_caps = self.links.iter().zip(&self.packing.caps).all(|(link, &cap)| link.own_copies <= cap);
        let cost = self.lift(&feeds);
        (within_caps && cost < most).then_some(feeds)
    }

    /// Moves hosts of the tree in hand, each with its subtree, to the parent that costs least.
    fn spread(&mut self, feeds: &mut [u32]) {
        let mut hosts: Vec<usize> = (0..feeds.len()).filter(|&host| feeds[host] != NONE).collect();
        let mut parents = Parents::new(self.packing, feeds);
        for _ in 0..tuning::MIX_SPREAD_PASSES {
            hosts.shuffle(&mut self.rng);
            let mut moved = false;
            for &host in &hosts {
                let old = feeds[host];
                self.shift(old, -1);
                feeds[host] = self.best_feed(&parents, host, old);
                parents.feed(feeds[host]);
                self.shift(feeds[host], 1);
                moved |= feeds[host] != old;
            }
            if !moved {
                break;
            }
        }
    }

    fn best_feed(&self, parents: &Parents, host: usize, old: u32) -> u32 {
        let mut best = old;
        let mut least = if self.passes_cap(old) { f64::INFINITY } else { self.cost(old) };
        for &arc in self.candidates[host].iter().filter(|&&arc| arc != old) {
            let Some(cost) = self.cost_under(arc, least) else { continue };
            if !self.passes_cap(arc) && !parents.would_close_cycle(arc) {
                best = arc;
                least = cost;
            }
        }
        best
    }

    /// An arc's cost, if that is under `limit`. Most arcs are ruled out by their first few links.
    fn cost_under(&self, arc: u32, limit: f64) -> Option<f64> {
        let mut cost = self.traffic_price * self.packing.traffic[arc as usize];
        let mut looks = tuning::MIX_WORK_PER_CANDIDATE;
        for &link in self.packing.model.links(arc) {
            if cost >= limit {
                break;
            }
            cost += self.marginal[link as usize];
            looks += 1;
        }
        self.packing.charge(looks);
        (cost < limit).then_some(cost)
    }

    fn cost(&self, arc: u32) -> f64 {
        self.packing.price(arc, &self.marginal) + self.traffic_price * self.packing.traffic[arc as usize]
    }

    /// Whether one more edge on `arc` would take the tree in hand past a cap.
    fn passes_cap(&self, arc: u32) -> bool {
        let is_at_cap = |&link: &u32| self.links[link as usize].own_copies >= self.packing.caps[link as usize];
        self.packing.model.links(arc).iter().any(is_at_cap)
    }

    /// Takes in hand a tree that is on the links already (`1`), or lets go of it (`-1`).
    fn own(&mut self, feeds: &[u32], copies: i32) {
        for &link in edges(feeds).flat_map(|arc| self.packing.model.links(arc)) {
            self.links[link as usize].own_copies += copies;
        }
    }

    /// Puts a tree on the links, and takes it in hand.
    fn lay(&mut self, feeds: &[u32]) {
        edges(feeds).for_each(|arc| self.shift(arc, 1));
    }

    /// Takes the tree in hand off the links, and gives what it cost.
    fn lift(&mut self, feeds: &[u32]) -> f64 {
        let mut cost = 0.0;
        for arc in edges(feeds) {
            self.shift(arc, -1);
            cost += self.cost(arc);
        }
        cost
    }

    /// Puts a copy on an arc's links (`1`) or takes one off (`-1`).
    fn shift(&mut self, arc: u32, copies: i32) {
        let links = self.packing.model.links(arc);
        for &link in links {
            let state = &mut self.links[link as usize];
            state.copies += f64::from(copies);
            state.own_copies += copies;
            self.reprice(link as usize);
        }
        self.packing.charge(8 * links.len());
    }

    fn reprice(&mut self, link: usize) {
        self.marginal[link] = self.links[link].marginal();
    }
}
