//! What one live stream's trees put on a cluster's links, as the plan of another sees it.

use std::collections::BTreeMap;

use treecast_underlay::infer::LinkKey;

use crate::{
    model::{HostId, LanePlan, LinkCopies, Mbps, Stream},
    topology::{Border, Endpoint, Topology},
};

#[derive(Debug, PartialEq)]
pub struct LiveLoad {
    pub stream: Stream,
    /// What each copy takes, with its headroom.
    pub lane_rate: Mbps,
    pub lanes: Vec<LanePlan>,
    /// What other clusters' edges put on this one's inner links.
    pub transit: Vec<LinkCopies>,
}

impl LiveLoad {
    /// What it takes of one host's uplink.
    pub fn sent_by(&self, host: HostId) -> Mbps {
        let copies: usize = self.lanes.iter().map(|lane| lane.children_of(host)).sum();
        Mbps(copies as f64 * self.lane_rate.0)
    }

    /// `exits` has each host's way out of the cluster, where that is known.
    pub fn copies(&self, inside: &Topology, exits: &BTreeMap<HostId, Vec<LinkKey>>) -> BTreeMap<LinkKey, u32> {
        let mut copies: BTreeMap<_, _> = self.transit.iter().map(|transit| (transit.link, transit.copies)).collect();
        let mut count = |mut links: Vec<LinkKey>| {
            links.sort_unstable();
            links.dedup();
            for link in links {
                let count = copies.entry(link).or_default();
                *count = count.saturating_add(1);
            }
        };
        for lane in &self.lanes {
            for edge in &lane.hosts {
                let mut links = vec![edge.child.downlink()];
                if let Some(parent) = edge.parent {
                    let traced = inside.way(parent, edge.child).map(|way| way.links.clone());
                    links.extend(traced.unwrap_or_else(|| inside.likely_links(parent, edge.child)));
                    links.extend([parent.cap_link(), parent.uplink()]);
                }
                count(links);
            }
            for egress in lane.egresses.iter().map(|edge| edge.parent) {
                let mut links = inside.likely_links(egress, Border);
                links.extend([egress.cap_link(), egress.uplink()]);
                links.extend(exits.get(&egress).into_iter().flatten());
                count(links);
            }
        }
        copies
    }
}
