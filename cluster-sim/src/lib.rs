//! Thousands of real members on a virtual clock and network.
//!
//! Internal to treecast: this API may change in any release.
//!
//! The simulator holds no protocol logic. `run` takes a scenario from start to end. `world` holds the hosts and plays
//! the events, in the parts of the daemon, the clients and the faults. `wire` is the network, `checks` watches the
//! invariants, `score` measures the result and `expectations` judges it. The model's values are in `tuning`.

mod account;
mod central;
mod checks;
mod disk;
mod event;
mod expectations;
mod files;
mod host;
#[cfg(test)]
mod mutation;
mod optimum;
mod outcome;
mod probes;
mod queue;
mod receiver;
mod run;
pub mod scenario;
mod score;
mod sender;
#[cfg(test)]
mod stories;
mod tcp;
mod time;
mod trees;
mod tuning;
mod turn;
mod versions;
mod wire;
mod world;

pub use outcome::{ClusterShape, Detail, Moment, Outcome, Sample, StreamOutcome};
pub use run::run;
pub use scenario::Scenario;
