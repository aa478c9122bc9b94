//! The default planner: bisect on the width, then spend what is left on delay or traffic.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use crate::bound::{self, Room, between};
use crate::forest::{Forest, Tolls};
use crate::model::{Model, NONE, just_above, reaches};
use crate::search::{Search, typical_delay};
use crate::{Goal, Options, PlanError, Problem, Roster, Spare, paper};

/// Moving hosts must give this much more bandwidth. A guess: above the noise of a throughput probe.
const REAL_GAIN: f64 = 1.15;
/// Or it must bring the cost down to this share, and save each host `REAL_SAVING_MS` on average.
const REAL_SAVING: f64 = 0.75;
const REAL_SAVING_MS: f64 = 1.0;

/// A unit of work is about one look at a link, or a few nanoseconds.
const WORK_PER_HOST: f64 = 5e4;

/// Gives the trees and a proven bound on their width.
pub(crate) fn solve(model: &Model, problem: &Problem, options: &Options) -> Result<(Vec<u32>, f64), PlanError> {
    let mut solver = Solver::new(model, options);

    if options.previous.iter().flatten().all(Option::is_none) {
        let widest = solver.widen(model.quickest.repeat(model.trees));
        let target = solver.target(model.width(&widest));
        return Ok((solver.polish(widest, target), solver.bound));
    }
    let mut roster = Roster::new(problem, options)?;
    roster.join_all()?;
    Ok((solver.replan(model.arcs_of(roster.feeds())), solver.bound))
}

/// The widest trees that can be found, with no regard to their delay.
pub(crate) fn widest(model: &Model, options: &Options) -> Vec<u32> {
    Solver::new(model, options).widen(model.quickest.repeat(model.trees))
}

struct Solver<'a> {
    model: &'a Model,
    options: &'a Options,
    rate: Option<f64>,
    tolls: Tolls,
    unit: f64,
    rng: Pcg64Mcg,
    /// The work that polishing may do. Each attempt at a width gets a part as large.
    budget: u64,
    /// The work that went into failed attempts and proofs, which polishing partly makes up for.
    lost: u64,
    /// How many more prices may be tried for proofs.
    rounds: u64,
    bound: f64,
}

impl<'a> Solver<'a> {
    fn new(model: &'a Model, options: &'a Options) -> Self {
        let unit = typical_delay(model);
        let hosts = model.hosts as f64;
        let tolls = Tolls {
            crossing: if options.spare == Spare::Traffic { unit * hosts } else { 0.0 },
            overlap: if model.trees > 1 { 2.0 * unit * hosts } else { 0.0 },
            ..Tolls::default()
        };
        // A small group has few trees to choose from, and a large one must still be planned in seconds.
        let share = (hosts / 16.0).min(1.0).min((2048.0 / hosts).sqrt());
        let budget = (WORK_PER_HOST * hosts * share * model.trees as f64 * options.effort) as u64;
        let (rng, bound) = (Pcg64Mcg::seed_from_u64(options.seed), bound::cheap(model));
        let rate = match options.goal {
            Goal::Rate(rate) if model.in_mbps => Some(rate),
            _ => None,
        };
        let rounds = (budget / 2 / model.size()).max(24);
        Self { model, options, rate, tolls, unit, rng, budget, lost: 0, rounds, bound }
    }

    fn search<'b>(&'b mut self, room: &'b Room) -> Search<'b> {
        Search { model: self.model, room, tolls: &self.tolls, unit: self.unit, rng: &mut self.rng }
    }

    /// The work for one attempt at a width: however low the effort, enough for a few passes.
    fn attempt(&self) -> u64 {
        (self.budget / 16).max(6 * self.model.size() * self.model.trees as u64).max(30_000)
    }

    /// The width to hold while polishing, given the most that was found.
    fn target(&self, width: f64) -> f64 {
        match self.rate {
            Some(rate) => rate.min(width),
            None if self.model.in_mbps => width * (1.0 - self.options.slack),
            None => width,
        }
    }

    /// The widest trees that can be found from `start`, or the first that carry the rate. Tightens the bound on the way.
    fn widen(&mut self, start: Vec<u32>) -> Vec<u32> {
        let model = self.model;
        let (mut low, mut best) = (model.width(&start), start);
        let enough = self.rate.unwrap_or(f64::INFINITY);
        let thorough = self.options.effort >= 1.0;
        let mut high = self.bound;
        let mut target = high.min(enough);
        let mut failures = 0;
        // Trees that nearly fitted a higher target are a better start than those that fit a lower one.
        let mut start = best.clone();
        while !reaches(low, enough) && !reaches(low, high) {
            match self.reach(&mut start, target, self.attempt(), self.rounds / 4) {
                true => (low, best) = (model.width(&start), start.clone()),
                false if target <= 0.0 || failures == 12 => break,
                false => (high, failures) = (model.step_below(target), failures + 1),
            }
            target = if low < 0.0 { 0.0 } else { between(low, high).min(enough) };
        }
        let open = |low: f64, bound: f64| !reaches(low, enough) && !reaches(low, bound);
        if thorough && model.trees == 1 && open(low, self.bound) {
            let theirs = paper::solve(model, (4 * self.budget).max(1 << 24));
            if model.width(&theirs) > low {
                (low, best) = (model.width(&theirs), theirs);
            }
        }
        // What a short attempt missed and no proof rules out gets a long one.
        let mut chances = if thorough { 8 } else { 1 };
        while chances > 0 && open(low, self.bound) {
            let target = if low < 0.0 { 0.0 } else { just_above(low) };
            let budget = self.attempt() * if low < 0.99 * self.bound { 6 } else { 2 };
            if !self.reach(&mut start, target, budget, self.rounds) {
                break;
            }
            (low, best, chances) = (model.width(&start), start.clone(), chances - 1);
        }
        best
    }

    /// Changes `feeds` towards the width `target`, and says if they got there. A failure that can be proven within
    /// `rounds` lowers the bound.
    fn reach(&mut self, feeds: &mut Vec<u32>, target: f64, budget: u64, rounds: u64) -> bool {
        let model = self.model;
        if let Some(room) = Room::at(model, target) {
            let stuck = match self.search(&room).fit(feeds, budget) {
                Ok(fitted) => {
                    *feeds = fitted;
                    return true;
                }
                Err(stuck) => stuck,
            };
            let mut left = rounds;
            let refuted = self.options.effort >= 1.0 && room.refuted_by_prices(model, &stuck, &mut left);
            self.rounds -= rounds - left;
            self.lost += budget + (rounds - left) * model.size();
            *feeds = stuck.feeds;
            if !refuted {
                return false;
            }
        }
        self.bound = self.bound.min(model.step_below(target));
        false
    }

    /// When a rate is out of reach, holds to it every link that does not have to carry more. Otherwise one narrow
    /// link would let all the others be crowded down to its level. `feeds` fit `room`, before and after.
    fn confine_overload(&mut self, room: &mut Room, feeds: &mut Vec<u32>, rate: f64) {
        let budget = 2 * self.attempt();
        let mut tight = Room { caps: self.model.caps(rate), usable: room.usable.clone() };
        let nearly = self.search(&tight).fit(feeds, budget).unwrap_or_else(|stuck| stuck.feeds);
        for ((cap, load), &most) in tight.caps.iter_mut().zip(self.model.loads(&nearly)).zip(&room.caps) {
            *cap = load.min(most).max(*cap);
        }
        if let Ok(fitted) = self.search(&tight).fit(&nearly, budget) {
            (*room, *feeds) = (tight, fitted);
        }
    }

    fn polish(&mut self, mut feeds: Vec<u32>, target: f64) -> Vec<u32> {
        let model = self.model;
        let Some(mut room) = (target >= 0.0).then(|| Room::at(model, target)).flatten() else { return feeds };
        if let Some(rate) = self.rate.filter(|&rate| !reaches(target, rate)) {
            self.confine_overload(&mut room, &mut feeds, rate);
        }
        // If the best tree over the usable arcs fits, whatever they share, there is nothing to search for.
        if model.trees == 1 && self.tolls.crossing == 0.0 && self.tolls.previous.is_empty() {
            let delay =
                |arc: u32| if room.usable[arc as usize] { model.arcs[arc as usize].delay } else { f64::INFINITY };
            let quickest = model.grow(|at, arc| at + delay(arc));
            if model.loads(&quickest).iter().zip(&room.caps).all(|(load, cap)| load <= cap) {
                return quickest;
            }
        }
        let budget = self.budget.saturating_sub(self.lost).max(self.budget / 3);
        self.search(&room).polish(&feeds, budget)
    }

    fn cost(&self, feeds: &[u32]) -> f64 {
        let room = Room { caps: self.model.caps(0.0), usable: Vec::new() };
        Forest::new(self.model, &room, &self.tolls, feeds).cost
    }

    /// Improves on the trees in use if the gain is real, at a toll for each host that moves.
    fn replan(&mut self, present: Vec<u32>) -> Vec<u32> {
        let (model, rate) = (self.model, self.rate);
        let (width, cost) = (model.width(&present), self.cost(&present));
        let parent = |node: usize| self.options.previous.get(node / model.hosts)?.get(node % model.hosts).copied()?;
        let kept = |(node, &arc): (usize, &u32)| {
            let from = model.arcs.get(arc as usize).map_or(NONE, |arc| arc.from);
            if parent(node) == Some(from as usize) { from } else { NONE }
        };
        self.tolls.previous = present.iter().enumerate().map(kept).collect();
        self.tolls.moving = 0.5 * cost / present.len() as f64;

        let worthwhile = if width < 0.0 { 0.0 } else { just_above(width * REAL_GAIN / (1.0 + 2e-9)) };
        let needed = rate.map_or(worthwhile, |rate| rate.min(worthwhile));
        let content = rate.map_or(width.is_infinite(), |rate| reaches(width, rate));
        if !content && reaches(self.bound, needed) {
            let widest = self.widen(present.clone());
            let found = model.width(&widest);
            if reaches(found, needed) {
                let target = self.target(found).max(needed).min(found);
                // The way to the widest trees may have moved hosts that this target leaves alone.
                let budget = self.attempt();
                let direct = Room::at(model, target).and_then(|room| self.search(&room).fit(&present, budget).ok());
                let start = direct.filter(|direct| self.cost(direct) < self.cost(&widest)).unwrap_or(widest);
                return self.polish(start, target);
            }
        }
        let polished = self.polish(present.clone(), rate.map_or(width, |rate| rate.min(width)));
        let stays = |(&arc, &parent): (&u32, &u32)| parent == NONE || model.arcs[arc as usize].from == parent;
        let moves_nobody = polished.iter().zip(&self.tolls.previous).all(stays);
        self.tolls.moving = 0.0;
        let real = (cost * REAL_SAVING).min(cost - REAL_SAVING_MS * present.len() as f64);
        if moves_nobody || self.cost(&polished) <= real { polished } else { present }
    }
}
