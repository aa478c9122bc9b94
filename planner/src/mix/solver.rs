//! The search for a mix, from start to end: raise the rate, then spare traffic at that rate.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::options::{Mix, MixOptions, WeightedTree};
use super::packing::{Blend, Packing, is_dense, sample_ins};
use super::stripes::Stripes;
use super::weights::{Aim, Pool};
use super::{bound, thrift};
use crate::arborescence::cheapest;
use crate::model::Model;
use crate::plan::PlanError;
use crate::problem::{Options, Problem};
use crate::tree::Tree;
use crate::{best, tuning};

/// The weighted mix of trees that carries the most, and a proven bound on what any mix carries.
///
/// It carries at least as much as the best tree that it starts from. Each tree keeps to every
/// [`Link::max_copies`](crate::Link::max_copies) by itself; if no start does, none goes further past a cap than the
/// start. Each [`Link::reserved`](crate::Link::reserved) copy is taken to carry the mix's whole rate.
pub fn mix(problem: &Problem, options: &MixOptions) -> Result<Mix, PlanError> {
    let one_tree = Options { seed: options.seed, effort: options.effort, slack: options.slack, ..Options::default() };
    let model = Model::new(problem, &one_tree)?;
    options.check(problem)?;
    let given: Vec<Vec<u32>> =
        options.start.iter().map(|tree| model.arcs_of(std::slice::from_ref(&tree.paths))).collect();
    let start = choose_start(problem, &model, &given, one_tree);
    let start_mbps = rate_alone(problem, &model, &start);
    if start_mbps.is_infinite() {
        return Ok(describe(problem, &model, vec![(start, start_mbps)], f64::INFINITY));
    }
    if start_mbps == 0.0 {
        let bound_mbps = bound_with_no_start(problem, &model);
        return Ok(describe(problem, &model, vec![(start, 0.0)], bound_mbps));
    }

    let packing = Packing::new(problem, &model, &start, start_mbps);
    let mut solver = Solver::new(&packing, options, start, &given);
    solver.raise_rate();
    let blend = solver.spare_traffic();
    let trees = blend.trees.into_iter().map(|(column, weight)| (column.feeds, weight * start_mbps)).collect();
    Ok(describe(problem, &model, trees, solver.bound * start_mbps))
}

/// The widest of the given trees, or the maximum-bandwidth tree if none of them keeps to the caps and carries anything.
fn choose_start(problem: &Problem, model: &Model, given: &[Vec<u32>], options: Options) -> Vec<u32> {
    let is_unlimited = |&link: &u32| problem.links[link as usize].mbps.is_none();
    let delay_if_unlimited =
        |arc: u32| model.links(arc).iter().all(is_unlimited).then(|| model.arcs[arc as usize].delay);
    let unlimited = cheapest(model, delay_if_unlimited);
    let usable = given.iter().chain(&unlimited).filter(|feeds| model.width(feeds) > 0.0);
    let rate = |feeds: &[u32]| rate_alone(problem, model, feeds);
    match usable.max_by(|a, b| rate(a).total_cmp(&rate(b))) {
        Some(widest) => widest.clone(),
        None => widest_tree(problem, model, options),
    }
}

/// The maximum-bandwidth tree. Where hosts have very many paths it is sought among a sample of them.
fn widest_tree(problem: &Problem, model: &Model, options: Options) -> Vec<u32> {
    let options = Options { effort: options.effort.min(tuning::MIX_START_EFFORT), ..options };
    if !is_dense(model) {
        return best::widest(model, &options);
    }
    let rng = &mut Pcg64Mcg::seed_from_u64(options.seed);
    let sampled_arcs = (0..model.hosts).flat_map(|host| sample_ins(model, host, rng));
    let sample = model.restricted(problem, sampled_arcs);
    let widest = best::widest(&sample, &options);
    model.arcs_of(&sample.paths_of(&widest))
}

/// What a tree carries by itself, whatever the caps on copies.
fn rate_alone(problem: &Problem, model: &Model, feeds: &[u32]) -> f64 {
    let in_use = problem.links.iter().zip(model.loads(feeds)).filter(|(_, copies)| *copies > 0);
    let shares = in_use.filter_map(|(link, copies)| Some(link.mbps? / (f64::from(copies) + f64::from(link.reserved))));
    shares.fold(f64::INFINITY, f64::min)
}

/// A bound for when the best tree found carries nothing: no host gets more than all the paths into it can bring.
fn bound_with_no_start(problem: &Problem, model: &Model) -> f64 {
    let path_mbps = |arc: u32| {
        let limits = model.links(arc).iter().filter_map(|&link| problem.links[link as usize].mbps);
        limits.fold(f64::INFINITY, f64::min)
    };
    if cheapest(model, |arc| (path_mbps(arc) > 0.0).then_some(0.0)).is_none() {
        return 0.0;
    }
    let receivers = (0..model.hosts).filter(|&host| host != model.source);
    let inflows = receivers.map(|host| model.ins(host).map(|arc| path_mbps(arc as u32)).sum::<f64>());
    inflows.fold(f64::INFINITY, f64::min)
}

/// Works out the figures of trees with their rates in Mbit/s.
fn describe(problem: &Problem, model: &Model, mut weighted: Vec<(Vec<u32>, f64)>, bound_mbps: f64) -> Mix {
    weighted.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut link_mbps = vec![0.0; problem.links.len()];
    let mut in_use = vec![false; problem.links.len()];
    let mut trees = Vec::new();
    for (feeds, mbps) in weighted {
        let tree = Tree::from_paths(problem, model.paths_of(&feeds).concat());
        for &link in tree.paths.iter().flatten().flat_map(|&path| &problem.paths[path].links) {
            link_mbps[link] += mbps;
            in_use[link] = true;
        }
        trees.push(WeightedTree { tree, mbps });
    }
    let mbps: f64 = trees.iter().map(|tree| tree.mbps).sum();
    let fullness = |index: usize| {
        let link = &problem.links[index];
        let capacity = link.mbps.filter(|_| in_use[index])?;
        let load = link_mbps[index] + f64::from(link.reserved) * mbps;
        Some(if capacity > 0.0 { load / capacity } else { 1.0 })
    };
    let links = 0..problem.links.len();
    let nearly_fullest = links.clone().filter_map(fullness).fold(0.0, f64::max) * (1.0 - tuning::MIX_FULL_MARGIN);
    let bottlenecks = links.filter(|&link| fullness(link).is_some_and(|full| full >= nearly_fullest)).collect();
    // Rounding can leave a tight bound a hair below the rate.
    debug_assert!(bound_mbps >= mbps * (1.0 - 1e-6), "a mix of {mbps} passes the bound of {bound_mbps}");
    Mix { trees, mbps, bound_mbps: bound_mbps.max(mbps), bottlenecks, link_mbps }
}

struct Solver<'a> {
    packing: &'a Packing<'a>,
    options: &'a MixOptions,
    stripes: Stripes<'a>,
    pool: Pool,
    best: Blend,
    bound: f64,
    /// The work for raising the rate.
    budget: u64,
}

impl<'a> Solver<'a> {
    fn new(packing: &'a Packing<'a>, options: &'a MixOptions, start: Vec<u32>, given: &[Vec<u32>]) -> Self {
        let mut pool = Pool::new();
        for column in given.iter().filter_map(|feeds| packing.column(feeds)) {
            pool.add(column);
        }
        let stripes = Stripes::new(packing, start, options.seed);
        let hosts = packing.model.hosts as f64;
        let share = (tuning::MIX_FULL_BUDGET_HOSTS / hosts).sqrt().min(1.0);
        let budget = (tuning::MIX_WORK_PER_HOST * hosts * share * options.effort) as u64;
        let bound = bound::from_counting(packing);
        Self { packing, options, best: stripes.blend(1.0), stripes, pool, bound, budget }
    }

    fn ceiling(&self) -> f64 {
        self.bound.min(tuning::MIX_MAX_GAIN)
    }

    fn is_done(&self) -> bool {
        let is_close = self.best.rate() >= self.ceiling() * (1.0 - self.options.tolerance.max(tuning::MIX_FULL_MARGIN));
        is_close || self.packing.work() >= self.budget
    }

    /// Each round doubles the stripes, so a mix has many trees only if few will not do.
    fn raise_rate(&mut self) {
        let mut idle_rounds = 0;
        while !self.is_done() && idle_rounds < tuning::MIX_IDLE_ROUNDS {
            let gap_before = self.best.rate() / self.bound;
            let work_before = self.packing.work();
            self.stripes.split(self.options.max_trees);
            self.sweep_stripes();
            let stripes_work = self.packing.work() - work_before;
            self.generate_columns(self.packing.work() + stripes_work);
            self.prove_from_stripes();
            let gained = self.best.rate() / self.bound > gap_before * (1.0 + tuning::MIX_FULL_MARGIN);
            idle_rounds = if gained { 0 } else { idle_rounds + 1 };
        }
    }

    fn sweep_stripes(&mut self) {
        self.pool.prune(&self.best);
        for _ in 0..tuning::MIX_SWEEPS {
            if self.is_done() {
                break;
            }
            self.stripes.sweep(tuning::MIX_TRAFFIC_SHARE, self.budget);
            self.offer(self.stripes.blend(self.ceiling()));
        }
        for (column, _) in self.stripes.blend(1.0).trees.into_iter().chain(self.best.trees.clone()) {
            self.pool.add(column);
        }
    }

    fn offer(&mut self, blend: Blend) {
        if blend.rate() > self.best.rate() * (1.0 + tuning::MIX_FULL_MARGIN) {
            self.best = blend;
        }
    }

    fn prove(&mut self, prices: &[f64]) {
        if is_dense(self.packing.model) {
            // More arcs can only weaken a proof, so prices that fail on the sample need no pass over them all.
            let at_best = bound::from_prices(self.packing, prices, |arc| self.stripes.is_candidate(arc));
            let halfway = (self.best.rate() + self.ceiling()) / 2.0;
            if at_best > halfway {
                return;
            }
        }
        self.bound = self.bound.min(bound::from_prices(self.packing, prices, |_| true));
    }

    fn prove_from_stripes(&mut self) {
        let prices = self.stripes.prices();
        for share in tuning::MIX_ROUNDING_SHARES {
            if !self.is_done() {
                self.prove(&bound::rounded(&prices, share));
            }
        }
        if !self.is_done() {
            self.prove(&prices);
        }
    }

    /// Column generation: weigh the pool, price the links, add the tree that is cheapest at those prices, and repeat.
    fn generate_columns(&mut self, work_limit: u64) {
        loop {
            // A ceiling at the bound would take the place of the links' prices.
            let aim = Aim { ceiling: 2.0 * self.ceiling(), traffic_price: 0.0 };
            let Some(blend) = self.pool.weigh(self.packing, aim, self.options.max_trees) else { return };
            self.offer(blend.clone());
            if self.is_done() {
                return;
            }
            let Some(prices) = self.pool.prices(self.packing, aim, &blend) else { return };
            self.prove(&prices);
            if self.is_done() || self.packing.work() >= work_limit {
                return;
            }
            let tie_break = tuning::MIX_FULL_MARGIN / blend.traffic().max(1.0);
            if !self.add_cheapest_tree(&prices, tie_break) {
                return;
            }
        }
    }

    /// False if that tree is known already, or passes a cap.
    fn add_cheapest_tree(&mut self, prices: &[f64], traffic_price: f64) -> bool {
        let packing = self.packing;
        let is_allowed = |arc: u32| !is_dense(packing.model) || self.stripes.is_candidate(arc);
        let cost = |arc: u32| packing.price(arc, prices) + traffic_price * packing.traffic[arc as usize];
        let cheapest = packing.cheapest_tree(|arc| is_allowed(arc).then(|| cost(arc)));
        let column = cheapest.and_then(|feeds| packing.column(&feeds));
        column.is_some_and(|column| self.pool.add(column))
    }

    /// The mix of least expense that can be found at the best rate, less the slack.
    fn spare_traffic(&mut self) -> Blend {
        let packing = self.packing;
        let rate = (self.best.rate() * (1.0 - self.options.slack)).max(1.0);
        let share = (self.budget as f64 * tuning::MIX_THRIFT_BUDGET) as u64;
        let work_limit = packing.work().saturating_add(share);
        let tidy_limit = work_limit.saturating_add(share);
        let fastest = Blend::fitted(packing, self.best.trees.clone(), rate);
        let mut thriftiest = thrift::tidy(packing, &fastest, work_limit);
        let aim = Aim { ceiling: rate, traffic_price: tuning::MIX_TRAFFIC_VALUE / thriftiest.traffic().max(1.0) };

        self.pool.prune(&thriftiest);
        for traffic_share in tuning::MIX_THRIFTY_SHARES {
            if packing.work() < work_limit {
                self.stripes.sweep(traffic_share, work_limit);
                for (column, _) in self.stripes.blend(1.0).trees {
                    self.pool.add(column);
                }
            }
        }
        for _ in 0..tuning::MIX_THRIFT_ROUNDS {
            let Some(blend) = self.pool.weigh(packing, aim, self.options.max_trees) else { break };
            let tidied = thrift::tidy(packing, &blend, tidy_limit);
            let keeps_rate = tidied.rate() >= rate * (1.0 - 1e-9);
            if keeps_rate && thrift::expense(packing, &tidied) < thrift::expense(packing, &thriftiest) {
                thriftiest = tidied.clone();
            }
            if packing.work() >= work_limit {
                break;
            }
            let Some(prices) = self.pool.prices(packing, aim, &blend) else { break };
            self.pool.prune(&blend);
            let mut grew = self.add_cheapest_tree(&prices, aim.traffic_price);
            for (column, _) in tidied.trees {
                grew |= self.pool.add(column);
            }
            if !grew {
                break;
            }
        }
        thriftiest
    }
}
