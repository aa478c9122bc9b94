//! What comes out of the planner.

use crate::problem::{Options, Problem};
use crate::tree::Tree;
use crate::width::reaches;

/// Trees and their figures.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// One for each stripe.
    pub trees: Vec<Tree>,
    /// In total over the stripes. `None` if no link in use has a bandwidth.
    pub bandwidth_mbps: Option<f64>,
    /// No plan with this many trees has more bandwidth. `None` if nothing limits it, or the goal is stress.
    pub bound_mbps: Option<f64>,
    /// When the goal is stress, no plan with this many trees has a lower `max_stress`.
    pub bound_stress: Option<u32>,
    /// The links that set the bandwidth or, when the goal is stress, the most stressed ones.
    pub bottlenecks: Vec<usize>,
    /// For each link, the tree edges that cross it. Reserved copies are left out.
    pub copies: Vec<u32>,
    /// The most copies on a link in use, reserved ones included.
    pub max_stress: u32,
    /// From the source, over receivers and trees.
    pub mean_delay_ms: f64,
    /// How many parents differ from those in [`Options::previous`]. Joiners and orphans do not count.
    pub moved: usize,
}

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PlanError {
    /// An index or a number is out of range.
    #[error("{0}")]
    Invalid(String),
    /// No chain of paths leads from the source to a host.
    #[error("no chain of paths leads from the source to host {host}")]
    Unreachable {
        /// The first such host.
        host: usize,
    },
    /// No tree was found that carries the rate. None exists if the rate is above `best.bound_mbps`.
    #[error("found no tree that carries {rate_mbps} Mbit/s")]
    RateTooHigh {
        /// The widest plan found.
        best: Box<Plan>,
        /// What was asked for.
        rate_mbps: f64,
        /// The links that the rate would overload in `best`.
        links: Vec<usize>,
    },
    /// No tree was found within every [`Link::max_copies`](crate::Link::max_copies).
    #[error("found no tree within the fan-out caps")]
    CapsTooTight {
        /// A plan that spans the hosts but passes some caps.
        best: Box<Plan>,
        /// The caps that it passes.
        links: Vec<usize>,
    },
}

impl Plan {
    /// Works out the figures of trees given as the path that feeds each host. `bound` is on their width.
    pub(crate) fn describe(
        problem: &Problem,
        options: &Options,
        feeds: &[Vec<Option<usize>>],
        bound: Option<f64>,
    ) -> Self {
        let trees: Vec<Tree> = feeds.iter().map(|paths| Tree::from_paths(problem, paths.clone())).collect();
        let mut copies = vec![0u32; problem.links.len()];
        let mut edges = 0;
        for &path in feeds.iter().flatten().flatten() {
            problem.paths[path].links.iter().for_each(|&link| copies[link] += 1);
            edges += 1;
        }
        let used = || (0..copies.len()).filter(|&link| copies[link] > 0);
        let load = |link: usize| copies[link].saturating_add(problem.links[link].reserved);
        let share =
            |link: usize, in_mbps| problem.links[link].width(in_mbps) * trees.len() as f64 / f64::from(load(link));
        let least_share = |in_mbps| used().map(|link| share(link, in_mbps)).fold(f64::INFINITY, f64::min);

        let in_mbps = problem.in_mbps(options.goal);
        let narrowest = least_share(in_mbps);
        let is_bottleneck = |&link: &usize| narrowest.is_finite() && reaches(narrowest, share(link, in_mbps));
        let (bound_mbps, bound_stress) = bound.map_or((None, None), |width| problem.split_bound(options, width));
        let total_delay_ms: f64 = trees.iter().flat_map(|tree| tree.delays_ms(problem)).sum();
        Self {
            bandwidth_mbps: Some(least_share(true)).filter(|mbps| mbps.is_finite()),
            bound_mbps,
            bound_stress,
            bottlenecks: used().filter(is_bottleneck).collect(),
            max_stress: used().filter(|&link| problem.links[link].has_stress()).map(load).max().unwrap_or(0),
            mean_delay_ms: total_delay_ms / f64::from(edges.max(1)),
            moved: options.previous.iter().zip(&trees).map(|(before, tree)| moved(before, tree)).sum(),
            copies,
            trees,
        }
    }

    pub(crate) fn within_caps(self, problem: &Problem) -> Result<Self, PlanError> {
        let links = self.links_over(problem, 0.0);
        if links.is_empty() { Ok(self) } else { Err(PlanError::CapsTooTight { best: Box::new(self), links }) }
    }

    /// The links that pass their cap, or cannot carry their copies at `rate_mbps`.
    pub fn links_over(&self, problem: &Problem, rate_mbps: f64) -> Vec<usize> {
        let is_over = |&index: &usize| {
            let link = &problem.links[index];
            let copies = f64::from(self.copies[index]);
            let share = link.width(true) * self.trees.len() as f64 / (copies + f64::from(link.reserved));
            let passes_cap = copies > f64::from(link.limit(self.trees.len()));
            copies > 0.0 && (passes_cap || !reaches(share, rate_mbps))
        };
        (0..self.copies.len()).filter(is_over).collect()
    }
}

/// How many hosts had a parent `before`, and have another in `tree`.
fn moved(before: &[Option<usize>], tree: &Tree) -> usize {
    let pairs = before.iter().zip(&tree.parents);
    pairs.filter(|(before, now)| before.is_some() && now.is_some() && before != now).count()
}
