//! Inference: from traces and timed transfers between hosts to links and their bandwidths.

mod atlas;
pub mod coordinates;
mod delta;
mod link;

pub use atlas::{Atlas, Way};
pub use delta::max_delta;
pub use link::{Link, LinkKey, links_between};
