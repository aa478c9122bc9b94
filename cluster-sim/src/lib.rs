//! Thousands of real members on a virtual clock and network.
//!
//! Internal to treecast: this API may change in any release.
//!
//! The simulator holds no protocol logic. `world` plays the part of the daemon for each member, `wire` that of the
//! network, `faults` breaks things, `checks` watches the invariants, and `score` measures the result.

mod ahead;
mod checks;
mod faults;
mod files;
mod host;
#[cfg(test)]
mod mutation;
mod outcome;
mod probes;
mod queue;
mod run;
pub mod scenario;
mod score;
mod turn;
mod wire;
mod world;

pub use outcome::{ClusterShape, Detail, Moment, Outcome, Sample};
pub use run::run;
pub use scenario::Scenario;

/// Microseconds since the run began.
type Micros = u64;
const SECOND: Micros = 1_000_000;

fn micros(seconds: f64) -> Micros {
    (seconds * 1e6).round() as Micros
}

fn seconds(time: Micros) -> f64 {
    time as f64 / 1e6
}
