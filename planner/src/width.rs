//! Comparing widths, which are floating-point numbers that rounding must not tell apart.
//!
//! A plan's width is the least, over its links, of capacity over copies. With capacities in Mbit/s it is the plan's
//! bandwidth. With every capacity taken as 1 it is the inverse of the plan's stress, so one search serves both goals.

/// Whether `width` is at least `target`, but for rounding.
pub(crate) fn reaches(width: f64, target: f64) -> bool {
    width >= target * (1.0 - 1e-11)
}

/// The least target that `width` does not reach.
pub(crate) fn just_above(width: f64) -> f64 {
    (width * (1.0 + 1e-9)).max(1e-300)
}

/// The next target of a bisection: above `low`, and no more than `high`.
pub(crate) fn between(low: f64, high: f64) -> f64 {
    let geometric_mean = low.max(high / 4.0).sqrt() * high.sqrt();
    geometric_mean.max(just_above(low)).min(high)
}
