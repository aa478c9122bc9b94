//! The best weighted mix of trees. By Edmonds' theorem, no way of sending a file is faster.
//!
//! The search keeps a pool of trees. `stripes` adds trees that spread their load well together, `weights` solves a
//! linear programme for what each should carry, and `bound` turns link prices into proofs. `thrift` then spares
//! traffic and edges. `solver` runs these in turn, and `packing` holds the terms that they share.

mod bound;
mod options;
mod packing;
mod solver;
mod stripes;
mod thrift;
mod weights;

pub use options::{Mix, MixOptions, WeightedTree};
pub use solver::mix;
