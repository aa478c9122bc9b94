//! A supernode: the Raft group, the cluster's state, its tree and the tree between clusters.
//!
//! Internal to treecast: this API may change in any release.
//!
//! [`Supernode`] is a state machine that a member drives. `replica` keeps the cluster's `state` through Raft on
//! every supernode. On the one that is elected, `lead` does the rest, and hands `plan` its long work as [`Job`]s.

mod lead;
mod locality;
mod plan;
mod replica;
mod state;
mod supernode;

use std::{ops::Range, time::Duration};

use bytes::Bytes;
pub use locality::{is_near, nearness};
pub use plan::{Job, Planned, lane_rate};
pub use replica::KEYS;
pub use supernode::{Hints, Output, Setup, Supernode, TICK};

/// How a leader runs its cluster. Give every host of a group the same values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Policy {
    /// A larger cluster splits.
    pub max_cluster_size: usize,
    /// Hosts with no zone share a cluster within this round trip.
    pub cluster_rtt: Duration,
    /// Data crosses between clusters through the leaders, and not through the best placed hosts.
    pub leaders_relay: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self { max_cluster_size: 64, cluster_rtt: Duration::from_millis(20), leaders_relay: false }
    }
}

/// One atomic change to the host's durable key-value store, applied in field order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Write {
    /// Comes back once the change is on disk.
    pub number: u64,
    /// Ranges of keys to delete.
    pub deletes: Vec<Range<u64>>,
    /// Keys to set.
    pub puts: Vec<(u64, Bytes)>,
}
