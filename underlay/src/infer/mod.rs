//! Inference: from traces and timed transfers between hosts to links and their bandwidths.

mod atlas;
pub mod coordinates;
mod delta;
mod group;
mod link;
mod map;
mod saved;
mod scope;

pub use atlas::{Atlas, Way};
pub use delta::max_delta;
pub use group::from_group;
pub use link::{Link, LinkKey, links_between, links_into};
pub use saved::from_traces;
