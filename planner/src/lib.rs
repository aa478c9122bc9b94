//! Network in, trees out.
//!
//! The planner does no I/O, reads no clock and bounds its search by work done, so equal inputs give equal plans.
//!
//! | Files | Job |
//! |---|---|
//! | `problem`, `check`; `plan`, `tree` | The input and its rules; the output |
//! | `overlay` | A network as a problem |
//! | `model`, `width`, `room` | A problem laid out for searching, and what a target bandwidth allows on each link |
//! | `best`, `search`, `forest` | One tree or equal stripes: the bisection, its local searches, and their one move |
//! | `bound`, `arborescence` | Proofs that a target is out of reach |
//! | `join` | Attaching one host with no search |
//! | `mix` | The best weighted mix of trees, for files |
//! | `paper`, `baselines` | Other algorithms, for comparison |
//! | `tuning` | Every tuned value, with its reason |
//!
//! An *arc* is a path that a tree could use, and a host's *feed* is the arc into it.
//!
//! Internal to treecast: this API may change in any release.

mod arborescence;
mod baselines;
mod best;
mod bound;
mod check;
mod forest;
mod join;
mod mix;
mod model;
mod overlay;
mod paper;
mod plan;
mod problem;
mod room;
mod search;
mod tree;
mod tuning;
mod width;

pub use baselines::Baseline;
pub use join::Roster;
pub use mix::{Mix, MixOptions, WeightedTree, mix};
pub use overlay::{Capacity, Figures, Overlay};
pub use plan::{Plan, PlanError};
pub use problem::{Algorithm, Goal, Link, MAX_TREES, Options, Path, Problem, Spare};
pub use tree::Tree;

/// Plans `options.trees` trees that span every host.
///
/// With `options.previous`, [`Algorithm::Best`] moves few hosts, and none unless that gives 15% more bandwidth,
/// newly carries the rate, mends a broken cap, or saves a quarter of what `options.spare` names.
pub fn plan(problem: &Problem, options: &Options) -> Result<Plan, PlanError> {
    let model = model::Model::new(problem, options)?;
    let (arcs, bound) = match options.algorithm {
        Algorithm::Best => best::solve(&model, problem, options)?,
        Algorithm::Paper => (paper::solve(&model, u64::MAX), bound::cheap(&model)),
    };
    let plan = Plan::describe(problem, options, &model.paths_of(&arcs), Some(bound));
    let plan = plan.within_caps(problem)?;
    match (options.goal, plan.bandwidth_mbps) {
        (Goal::Rate(rate_mbps), Some(mbps)) if !width::reaches(mbps, rate_mbps) => {
            let links = plan.links_over(problem, rate_mbps);
            Err(PlanError::RateTooHigh { best: Box::new(plan), rate_mbps, links })
        }
        _ => Ok(plan),
    }
}

/// Keeps every edge of `options.previous` that still has a path, and gives each joiner or orphan (with its subtree)
/// its one best attachment, as in Section V-A of the paper.
///
/// There is no search, so the plan may miss the rate or pass a cap where [`plan()`] would not. Its bound is only that
/// no host gets more than its widest path.
pub fn attach(problem: &Problem, options: &Options) -> Result<Plan, PlanError> {
    let mut roster = Roster::new(problem, options)?;
    roster.join_all()?;
    Ok(roster.plan())
}

/// [`Plan::bound_mbps`] and [`Plan::bound_stress`] for any `trees` trees, from counting alone.
pub fn bounds(problem: &Problem, goal: Goal, trees: usize) -> Result<(Option<f64>, Option<u32>), PlanError> {
    let options = Options { goal, trees, ..Options::default() };
    let bound = bound::cheap(&model::Model::new(problem, &options)?);
    Ok(problem.split_bound(&options, bound))
}
