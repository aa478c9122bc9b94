//! A supernode: the Raft group, the cluster's state, its trees and the trees between clusters.
//!
//! Internal to treecast: this API may change in any release.
//!
//! [`Supernode`] is a state machine that a member drives. It does no I/O and reads no clock.
//!
//! | Module | Job |
//! |---|---|
//! | `supernode` | The interface: messages and ticks in, [`Output`]s out |
//! | `lead` | All that the elected supernode does |
//! | `plan` | The leader's long work, which runs away from the event loop as [`Job`]s |
//! | `replica`, `state` | Raft on every supernode, and the state that it replicates |
//! | `topology`, `locality` | Measured routes as links, and what "near" means |
//! | `model` | The types that all of these work with |
//! | `wire` | The edge: protobuf messages are checked and converted here, once |
//! | `tuning` | Every tuned value, with its reason |

#[cfg(test)]
mod fixtures;
mod lead;
mod locality;
mod model;
mod output;
mod plan;
mod replica;
mod state;
mod summary_pool;
mod supernode;
mod topology;
mod tuning;
mod wire;

use std::time::Duration;

pub use locality::{exits, is_near, is_same_site, nearness};
pub use model::{Locate, Tried, lane_rate};
pub use output::{Output, Write};
pub use plan::{Job, Planned};
pub use replica::KEYS;
pub use summary_pool::SummaryPool;
pub use supernode::{Setup, Supernode};
use treecast_proto::{Announcement, Contact};
pub use tuning::TICK;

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
        Self {
            max_cluster_size: tuning::DEFAULT_MAX_CLUSTER_SIZE,
            cluster_rtt: tuning::DEFAULT_CLUSTER_RTT,
            leaders_relay: false,
        }
    }
}

/// What a supernode's host knows of the rest of the group. A new leader starts from this.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// Hosts in other clusters.
    pub others: Vec<Contact>,
    /// Hosts that it knew before it lost its last cluster.
    pub lost: Vec<Contact>,
    /// The host's seeds.
    pub seeds: Vec<Contact>,
    /// The streams that the last leader knew.
    pub announcements: Vec<Announcement>,
}
