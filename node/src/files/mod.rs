//! Files on disk: the `store` holds every chunk once, by its hash, and a `spool` holds each file's manifest.
//! `spools` lists the files that are in transit, and `held` keeps the manifests of versions.
//!
//! All of this runs on the node's data threads, under locks of its own. The member hears only the results.

mod cache;
mod format1;
mod held;
mod output;
mod pack;
mod spool;
mod spools;
mod store;

pub use held::HeldFolder;
pub use output::Output;
pub use spool::{Lending, Spool};
pub use spools::{Command, Restored, Spools};
pub use store::ChunkStore;
