//! The catalog of versions: their order, who keeps their content, and where to fetch it.
//!
//! Internal to treecast: this API may change in any release.
//!
//! Every host runs one [`Catalog`] beside its member, and holds all of the [`Ledger`]: each name's [`Version`]s. Any two
//! ledgers merge to the same result in either order, so no host has to agree with another first.
//!
//! - `gossip` spreads changes between members and their leader, and between the leaders of neighbouring clusters.
//! - `audits` and `keeping` see that enough hosts, the version's *keepers*, hold its content.
//! - `wants` and `search` find the nearest holder for a host that lacks the content. That holder serves it as an
//!   ordinary file, so hosts that want it at the same time share one mesh.
//!
//! A catalog does no I/O, reads no clock and never sees content. Its driver stores and moves that.

mod api;
mod audits;
mod catalog;
mod extent;
mod gossip;
mod history;
mod holdings;
mod keeping;
mod ledger;
mod outbox;
mod placement;
mod roster;
mod search;
mod tuning;
mod version;
mod wants;

pub use api::{Config, Durability, Input, Neighbours, Output, Stream};
pub use catalog::Catalog;
pub use history::successors;
pub use ledger::Ledger;
pub use tuning::{COPIES, MAX_RETAIN};
pub use version::{ContentId, Keepers, Kind, Life, Position, Record, Signature, Version, VersionId};
