//! The default planner: bisect on the width, then spend what is left on delay or traffic.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use crate::forest::{Forest, Tolls};
use crate::join::Roster;
use crate::model::{Model, NONE};
use crate::plan::PlanError;
use crate::problem::{Options, Problem, Spare};
use crate::room::Room;
use crate::search::{Search, typical_delay};
use crate::width::{between, just_above, reaches};
use crate::{bound, paper, tuning};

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
    /// The width that meets the goal, if wider is not always better.
    enough: Option<f64>,
    tolls: Tolls,
    /// The delay of a typical edge.
    unit: f64,
    rng: Pcg64Mcg,
    /// The work that polishing may do. Each attempt at a width gets a part as large.
    budget: u64,
    /// The work that went into failed attempts and proofs, which polishing partly makes up for.
    lost: u64,
    /// How many more prices may be tried for proofs.
    rounds: u64,
    /// No plan is wider.
    bound: f64,
}

impl<'a> Solver<'a> {
    fn new(model: &'a Model, options: &'a Options) -> Self {
        let unit = typical_delay(model);
        let hosts = model.hosts as f64;
        let tolls = Tolls {
            crossing: if options.spare == Spare::Traffic { unit * hosts } else { 0.0 },
            overlap: if model.trees > 1 { tuning::OVERLAP_TOLL * unit * hosts } else { 0.0 },
            ..Tolls::default()
        };
        let share = (hosts / tuning::FEW_HOSTS).min(1.0).min((tuning::MANY_HOSTS / hosts).sqrt());
        let budget = (tuning::WORK_PER_HOST * hosts * share * model.trees as f64 * options.effort) as u64;
        Self {
            model,
            options,
            enough: options.enough_width(model.in_mbps),
            tolls,
            unit,
            rng: Pcg64Mcg::seed_from_u64(options.seed),
            budget,
            lost: 0,
            rounds: (budget / 2 / model.size()).max(tuning::LEAST_PROOF_ROUNDS),
            bound: bound::cheap(model),
        }
    }

    fn search<'b>(&'b mut self, room: &'b Room) -> Search<'b> {
        Search { model: self.model, room, tolls: &self.tolls, unit: self.unit, rng: &mut self.rng }
    }

    /// The work for one attempt at a width: however low the effort, enough for a few passes.
    fn attempt(&self) -> u64 {
        let few_passes = tuning::LEAST_ATTEMPT_PASSES * self.model.size() * self.model.trees as u64;
        (self.budget / tuning::ATTEMPTS_PER_BUDGET).max(few_passes).max(tuning::LEAST_ATTEMPT_WORK)
    }

    /// The width to hold while polishing, given the most that was found.
    fn target(&self, width: f64) -> f64 {
        match self.enough {
            Some(enough) => enough.min(width),
            None if self.model.in_mbps => width * (1.0 - self.options.slack),
            None => width,
        }
    }

    /// The widest trees that can be found from `start`, or the first that carry the rate. Tightens the bound on the way.
    fn widen(&mut self, start: Vec<u32>) -> Vec<u32> {
        let model = self.model;
        let mut low = model.width(&start);
        let mut best = start;
        let enough = self.enough.unwrap_or(f64::INFINITY);
        let thorough = self.options.effort >= 1.0;
        let mut high = self.bound;
        let mut target = high.min(enough);
        let mut failures = 0;
        // Trees that nearly fitted a higher target are a better start than those that fit a lower one.
        let mut start = best.clone();
        while !reaches(low, enough) && !reaches(low, high) {
            if self.reach(&mut start, target, self.attempt(), self.rounds / 4) {
                low = model.width(&start);
                best.clone_from(&start);
            } else if target <= 0.0 || failures == tuning::MAX_FAILED_ATTEMPTS {
                break;
            } else {
                high = model.step_below(target);
                failures += 1;
            }
            target = if low < 0.0 { 0.0 } else { between(low, high).min(enough) };
        }
        let open = |low: f64, bound: f64| !reaches(low, enough) && !reaches(low, bound);
        if thorough && model.trees == 1 && open(low, self.bound) {
            let theirs = paper::solve(model, (4 * self.budget).max(tuning::LEAST_PAPER_WORK));
            if model.width(&theirs) > low {
                low = model.width(&theirs);
                best = theirs;
            }
        }
        // What a short attempt missed and no proof rules out gets a long one.
        let mut chances = if thorough { tuning::LONG_ATTEMPTS } else { 1 };
        while chances > 0 && open(low, self.bound) {
            let target = if low < 0.0 { 0.0 } else { just_above(low) };
            let is_far = low < tuning::NEAR_BOUND * self.bound;
            let length = if is_far { tuning::LONG_ATTEMPT_FAR } else { tuning::LONG_ATTEMPT_NEAR };
            if !self.reach(&mut start, target, length * self.attempt(), self.rounds) {
                break;
            }
            low = model.width(&start);
            best.clone_from(&start);
            chances -= 1;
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
            let refuted = self.options.effort >= 1.0 && bound::refuted_by_prices(model, &room, &stuck, &mut left);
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
            *room = tight;
            *feeds = fitted;
        }
    }

    fn polish(&mut self, mut feeds: Vec<u32>, target: f64) -> Vec<u32> {
        let model = self.model;
        let Some(mut room) = (target >= 0.0).then(|| Room::at(model, target)).flatten() else { return feeds };
        if let Some(rate) = self.enough.filter(|&rate| !reaches(target, rate)) {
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
        let model = self.model;
        let enough = self.enough;
        let width = model.width(&present);
        let cost = self.cost(&present);
        let parent = |node: usize| self.options.previous.get(node / model.hosts)?.get(node % model.hosts).copied()?;
        let kept = |(node, &arc): (usize, &u32)| {
            let from = model.arcs.get(arc as usize).map_or(NONE, |arc| arc.from);
            if parent(node) == Some(from as usize) { from } else { NONE }
        };
        self.tolls.previous = present.iter().enumerate().map(kept).collect();
        self.tolls.moving = tuning::MOVING_TOLL * cost / present.len() as f64;

        let worthwhile = if width < 0.0 { 0.0 } else { just_above(width * tuning::REAL_GAIN / (1.0 + 2e-9)) };
        let needed = enough.map_or(worthwhile, |enough| enough.min(worthwhile));
        let content = enough.map_or(width.is_infinite(), |enough| reaches(width, enough));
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
        let polished = self.polish(present.clone(), enough.map_or(width, |enough| enough.min(width)));
        let stays = |(&arc, &parent): (&u32, &u32)| parent == NONE || model.arcs[arc as usize].from == parent;
        let moves_nobody = polished.iter().zip(&self.tolls.previous).all(stays);
        self.tolls.moving = 0.0;
        let real = (cost * tuning::REAL_SAVING).min(cost - tuning::REAL_SAVING_MS * present.len() as f64);
        if moves_nobody || self.cost(&polished) <= real { polished } else { present }
    }
}
