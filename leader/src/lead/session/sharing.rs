//! Live streams that share a cluster: each is planned on what the others leave.
//!
//! Inside the cluster one leader plans them all, one at a time, and each makes way for any other. Between clusters each
//! has its own planner, and two that both made way could swap places for ever. So there the newer yields to the older.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    model::{ClusterId, HostId, Mbps, SharedUplinks, Stream},
    plan::LiveLoad,
};

/// The live streams that are planned in the cluster.
#[derive(Default)]
pub struct Sharing {
    pub loads: Vec<Arc<LiveLoad>>,
    /// One is being planned, so its load is about to change.
    pub is_planning: bool,
}

impl Sharing {
    /// For a live stream, those that its trees must leave room for.
    pub fn others(&self, stream: &Stream) -> impl Iterator<Item = &Arc<LiveLoad>> {
        self.loads.iter().filter(|load| stream.is_live() && !load.stream.is_same_stream_as(stream))
    }

    /// What the others take of one host's uplink.
    pub fn sent_by(&self, host: HostId, stream: &Stream) -> Mbps {
        Mbps(self.others(stream).map(|load| load.sent_by(host).0).sum())
    }

    /// What they all take of one host's uplink. A file's edges are planned on the rest.
    pub fn reserved_at(&self, host: HostId) -> Mbps {
        Mbps(self.loads.iter().map(|load| load.sent_by(host).0).sum())
    }

    /// Whether several streams together have less than their headroom on an uplink, and so may fall behind for a while.
    pub fn crowds(&self, host: HostId, uplink: Mbps) -> bool {
        self.loads.len() > 1 && self.reserved_at(host).0 > uplink.0
    }

    /// What the stream's planner must leave to the others. A newer one keeps only what no plan could spare it: the
    /// copies inside the cluster, and one out of its source's.
    pub fn uplinks_taken(&self, stream: &Stream, is_member: impl Fn(HostId) -> bool) -> SharedUplinks {
        let mut total_mbps = 0.0;
        let mut outflows: BTreeMap<ClusterId, Mbps> = BTreeMap::new();
        for load in self.others(stream) {
            let is_older = load.stream.recency() < stream.recency();
            for lane in &load.lanes {
                let inside = lane.hosts.iter().filter(|edge| edge.parent.is_some()).count();
                let most_outward = if is_older { usize::MAX } else { usize::from(is_member(load.stream.source.id)) };
                total_mbps += (inside + lane.egresses.len().min(most_outward)) as f64 * load.lane_rate.0;
                for edge in lane.egresses.iter().filter(|_| is_older) {
                    outflows.entry(edge.child).or_default().0 += load.lane_rate.0;
                }
            }
        }
        SharedUplinks { total: Mbps::from_wire(total_mbps), outflows: outflows.into_iter().collect() }
    }
}
