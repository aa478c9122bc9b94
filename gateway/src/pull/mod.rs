//! Answering a request for an origin's content, from the group's cache where that is allowed.
//!
//! 1. The origin describes the content to this client, with its credentials. No content travels for that.
//! 2. The `description` says what `sharing` it allows, and so gives the key of an object in the cache.
//! 3. The cache gets that object from the group, or through a `download`.
//! 4. A `delivery` passes it to the client, and turns to the origin if the cache fails.

mod delivery;
mod description;
mod digest;
mod download;
mod puller;
mod sharing;

pub use description::end_to_end;
pub use digest::Digest;
pub use puller::{Naming, Puller};
