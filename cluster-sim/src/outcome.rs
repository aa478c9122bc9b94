//! What a run found.

use serde::Serialize;

/// The figures of one run. `docs/simulator.md` defines each.
#[derive(Clone, Debug, Default, Serialize)]
#[allow(missing_docs, reason = "the manual is the reference for these fields")]
pub struct Outcome {
    pub hosts: usize,
    pub seed: u64,
    pub clusters: usize,
    pub sites: usize,
    pub simulated_s: f64,
    pub delivered_fraction: f64,
    pub reachable_delivered_fraction: f64,
    pub longest_pause_ms: f64,
    pub longest_failover_ms: f64,
    pub delivery_s: Option<f64>,
    pub bandwidth_mbps: Option<f64>,
    pub optimal_bandwidth_mbps: Option<f64>,
    pub central_bandwidth_mbps: Option<f64>,
    pub max_stress: u32,
    pub mean_delay_ms: f64,
    pub depth: usize,
    pub control_bytes_per_host_s: f64,
    pub busiest_leader_bytes_s: f64,
    pub busiest_leader_messages_s: f64,
    pub probe_bytes_per_host: f64,
    pub elections: usize,
    pub parent_changes: u64,
    pub repaired_chunks: u64,
    pub failed_receivers: usize,
    pub extra_streams: Vec<StreamOutcome>,
    pub versions_published: usize,
    pub versions_acknowledged: usize,
    pub events: u64,
    pub violations: Vec<String>,
    pub warnings: Vec<String>,
    pub trace_hash: String,
    #[serde(skip)]
    pub detail: Detail,
}

/// The figures of one live stream or file.
#[derive(Clone, Debug, Default, Serialize)]
#[allow(missing_docs, reason = "as in `Outcome`")]
pub struct StreamOutcome {
    pub name: String,
    pub live: bool,
    pub delivered_fraction: f64,
    pub reachable_delivered_fraction: f64,
    pub longest_pause_ms: f64,
    pub delivery_s: Option<f64>,
    pub failed_receivers: usize,
}

/// What a report draws.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    /// Faults, elections and pauses, in order.
    pub timeline: Vec<Moment>,
    /// One for each second.
    pub samples: Vec<Sample>,
    /// As they were at the end.
    pub clusters: Vec<ClusterShape>,
    /// The first lane's final tree, as host and parent.
    pub parents: Vec<(String, String)>,
}

/// Something that happened.
#[derive(Clone, Debug)]
pub struct Moment {
    /// When.
    pub at_s: f64,
    /// `stream`, `fault`, `heal`, `election` or `pause`.
    pub kind: &'static str,
    /// In words.
    pub text: String,
}

/// The group at one moment. The tree's figures are those of the hosts that the source reaches.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "as in `Outcome`")]
pub struct Sample {
    pub at_s: f64,
    pub bandwidth_mbps: Option<f64>,
    pub max_stress: u32,
    pub mean_delay_ms: f64,
    pub depth: usize,
    pub control_bytes_per_host_s: f64,
}

/// One cluster.
#[derive(Clone, Debug)]
pub struct ClusterShape {
    /// Its leader's name.
    pub leader: String,
    /// Its supernodes' names, the leader's among them.
    pub supernodes: Vec<String>,
    /// All its members' names.
    pub members: Vec<String>,
    /// What its members' zones share; empty if they have none.
    pub zone: String,
}
