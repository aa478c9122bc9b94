//! The subcommands. Each has an `Args` and a `run`.

pub mod completions;
pub mod credentials;
pub mod demo;
pub mod figures;
pub mod infer;
pub mod keygen;
pub mod man;
pub mod node;
pub mod plan;
pub mod publish;
pub mod recv;
pub mod send;
pub mod sim;
pub mod status;
pub mod versions;
