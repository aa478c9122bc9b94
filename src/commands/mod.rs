//! The subcommands. Each has an `Args` and a `run`.

pub mod figures;
pub mod plan;
