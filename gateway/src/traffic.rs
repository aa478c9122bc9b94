//! Counting the bytes that pass through the gateway.

use std::sync::{Arc, Mutex};

use treecast_node::backend::Source;

use crate::lock;

/// Bytes of content since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Read from origins, for this host's clients or for other hosts.
    pub fetched: u64,
    /// Given to clients as they came from an origin.
    pub from_origin: u64,
    /// Given to clients as they came from other hosts.
    pub from_peers: u64,
    /// Given to clients from what was here already, or on its way for another client.
    pub from_store: u64,
}

/// A gateway's counters. Clones share them.
#[derive(Clone, Default)]
pub struct Traffic(Arc<Mutex<Totals>>);

impl Traffic {
    /// How they stand.
    pub fn totals(&self) -> Totals {
        *lock(&self.0)
    }

    pub(crate) fn count_fetched(&self, bytes: usize) {
        lock(&self.0).fetched += bytes as u64;
    }

    pub(crate) fn count_served(&self, source: Source, bytes: usize) {
        let mut totals = lock(&self.0);
        let counter = match source {
            Source::Origin => &mut totals.from_origin,
            Source::Peers => &mut totals.from_peers,
            Source::Store => &mut totals.from_store,
        };
        *counter += bytes as u64;
    }
}
