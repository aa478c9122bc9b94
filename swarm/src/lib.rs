//! A file's chunks and its manifest: who has what, and what to ask of whom.
//!
//! Internal to treecast: this API may change in any release.
//!
//! A source cuts a file into *chunks* and lists their hashes in a [`Manifest`], which it signs one [`Page`] at a time.
//! Every host runs one [`Swarm`] for the file. As a child, it subscribes to the parents that its leader names, hears
//! what they hold, and asks each for as much as that edge drains (`download`). As a parent, it tells its own children
//! what it holds, and answers them (`upload`).
//!
//! A swarm does no I/O, reads no clock and never sees a chunk's bytes. Its driver moves, verifies and stores those.

mod api;
mod chunks;
mod cut;
mod download;
mod holdings;
mod manifest;
mod peer;
mod swarm;
mod tuning;
mod upload;

pub use api::{Action, Edge, Event, Upload};
pub use chunks::{ChunkIndex, ChunkSet};
pub use cut::{MAX_CUT_BYTES, first_cut};
pub use manifest::{ChunkHash, Entry, Listing, Manifest, Page, PageError, PageWriter};
pub use peer::Peer;
pub use swarm::Swarm;
