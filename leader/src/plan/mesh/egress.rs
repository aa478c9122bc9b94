//! Choosing the hosts that send to each cluster downstream.

use std::collections::BTreeMap;

use crate::{
    model::{ClusterEdge, ClusterId, HostId},
    tuning::{MAX_EGRESSES, ROOT_MARGIN},
};

/// A host that may send to other clusters.
pub struct Candidate {
    pub id: HostId,
    /// What is left of its uplink, and of its cap on children.
    pub spare_mbps: f64,
    pub places: u32,
    pub is_root: bool,
    /// Its routes to other clusters are the ones that were traced.
    pub is_gateway: bool,
    /// What it has been given to send to other clusters.
    pub sent_mbps: f64,
}

/// Gives each cluster downstream its egresses, the heaviest first, and books what they send on the candidates.
pub fn choose(
    candidates: &mut [Candidate],
    downstream: &[ClusterEdge],
    previous: &BTreeMap<ClusterId, Vec<HostId>>,
) -> BTreeMap<ClusterId, Vec<HostId>> {
    let mut downstream = downstream.to_vec();
    downstream.sort_by(|a, b| b.mbps.total_cmp(&a.mbps));
    let choose_for = |edge: ClusterEdge| {
        let before = previous.get(&edge.cluster).map_or(&[][..], Vec::as_slice);
        (edge.cluster, choose_for_one(candidates, edge.mbps.into(), before))
    };
    downstream.into_iter().map(choose_for).collect()
}

fn choose_for_one(candidates: &mut [Candidate], mbps: f64, before: &[HostId]) -> Vec<HostId> {
    let mut chosen = Vec::new();
    let mut left_mbps = mbps;
    while chosen.is_empty() || left_mbps > 0.0 && chosen.len() < MAX_EGRESSES {
        let merit = |host: &&mut Candidate| {
            let fits = host.spare_mbps >= left_mbps;
            let stays = fits && before.contains(&host.id);
            let saves_a_hop = host.is_root && host.spare_mbps >= left_mbps * ROOT_MARGIN;
            let is_traced = fits && host.is_gateway;
            (host.places > 0, stays, saves_a_hop, is_traced, (host.spare_mbps * 10.0) as i64)
        };
        let unused = candidates.iter_mut().filter(|host| !chosen.contains(&host.id));
        let Some(host) = unused.max_by_key(merit) else { break };
        let share_mbps = left_mbps.min(host.spare_mbps).max(0.0);
        left_mbps -= share_mbps;
        host.spare_mbps -= share_mbps;
        host.sent_mbps += share_mbps;
        host.places = host.places.saturating_sub(1);
        chosen.push(host.id);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    fn egresses(spare_mbps: [f64; 3], mbps: f32) -> Vec<HostId> {
        let candidate = |(spare_mbps, id)| Candidate {
            id: host(id),
            spare_mbps,
            places: 8,
            is_root: id == 1,
            is_gateway: false,
            sent_mbps: 0.0,
        };
        let mut candidates: Vec<_> = spare_mbps.into_iter().zip(1..).map(candidate).collect();
        let edge = ClusterEdge { cluster: cluster(9), mbps, routers: 1, spare: false };
        choose(&mut candidates, &[edge], &BTreeMap::new()).remove(&edge.cluster).unwrap()
    }

    #[test]
    fn the_root_sends_if_it_has_room_and_thin_uplinks_share_the_work() {
        assert_eq!(egresses([50.0, 90.0, 90.0], 20.0), [1].map(host));
        assert_eq!(egresses([5.0, 90.0, 30.0], 20.0), [2].map(host));
        assert_eq!(egresses([5.0, 12.0, 9.0], 20.0), [2, 3].map(host));
    }
}
