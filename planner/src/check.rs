//! The rules that the planner's input must keep to.

use crate::plan::PlanError;
use crate::problem::{Algorithm, Goal, MAX_TREES, Options, Problem};

/// Names the first rule that is broken.
pub(crate) fn check(problem: &Problem, options: &Options) -> Result<(), PlanError> {
    require(problem.source < problem.hosts, "the source must be one of the hosts")?;
    check_tree_count(options.trees)?;
    require(options.trees == 1 || options.algorithm == Algorithm::Best, "the paper's algorithms plan one tree")?;
    require(is_amount(options.effort), "the effort must be finite and not negative")?;
    require((0.0..1.0).contains(&options.slack), "the slack must be at least 0 and below 1")?;
    match options.goal {
        Goal::Rate(rate) => require(is_amount(rate), "the rate must be finite and not negative")?,
        Goal::StressAtMost(copies) => require(copies > 0, "the stress allowed must be at least 1")?,
        Goal::Bandwidth | Goal::Stress => {}
    }
    for link in &problem.links {
        require(link.mbps.is_none_or(is_amount), "a link's bandwidth must be finite and not negative")?;
    }
    for path in &problem.paths {
        require(path.from < problem.hosts && path.to < problem.hosts, "a path's ends must be hosts")?;
        require(is_amount(path.delay_ms), "a path's delay must be finite and not negative")?;
        require(path.penalty >= 0.0 && path.cost().is_finite(), "a path's penalty must be finite and not negative")?;
        require(path.links.iter().all(|&link| link < problem.links.len()), "a path's links must exist")?;
    }
    Ok(())
}

pub(crate) fn check_tree_count(trees: usize) -> Result<(), PlanError> {
    require((1..=MAX_TREES).contains(&trees), &format!("the number of trees must be from 1 to {MAX_TREES}"))
}

pub(crate) fn require(holds: bool, rule: &str) -> Result<(), PlanError> {
    if holds { Ok(()) } else { Err(PlanError::Invalid(rule.into())) }
}

fn is_amount(value: f64) -> bool {
    value.is_finite() && value >= 0.0
}
