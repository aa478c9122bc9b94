//! A supernode: the Raft group, the cluster's state, its tree and the tree between clusters.
//!
//! Internal to treecast: this API may change in any release.

/// How a leader runs its cluster. Give every host of a group the same values.
#[derive(Clone, Debug)]
pub struct Policy {
    /// A larger cluster splits.
    pub max_cluster_size: usize,
    /// Hosts with no zone share a cluster within this round trip.
    pub cluster_rtt: std::time::Duration,
    /// Data crosses between clusters through the leaders, and not through the best placed hosts.
    pub leaders_relay: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self { max_cluster_size: 64, cluster_rtt: std::time::Duration::from_millis(20), leaders_relay: false }
    }
}

/// One atomic change to the host's durable key-value store, applied in field order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Write {
    /// Comes back once the change is on disk.
    pub number: u64,
    /// Ranges of keys to delete.
    pub deletes: Vec<std::ops::Range<u64>>,
    /// Keys to set.
    pub puts: Vec<(u64, bytes::Bytes)>,
}

/// Planning work, to be run away from the event loop.
#[derive(Debug)]
pub struct Job;

/// What a [`Job`] found.
#[derive(Debug)]
pub struct Planned;

impl Job {
    /// Plans. The result depends on the job alone.
    pub fn run(self) -> Planned {
        Planned
    }
}
