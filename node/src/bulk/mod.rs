//! The connections that carry files between nodes. A child opens them, and its parent sends on them.
//!
//! They run on the node's data threads from the socket to the disk, so TLS, hashing and writing use every core and
//! never hold up the member.

mod downloads;
mod uploads;

pub use downloads::Downloads;
pub use uploads::Uploads;
