//! Tracing a route again in case a queue passed for distance, which would keep two clusters of one site apart.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    lead::{context::Context, directory::Directory},
    model::{ClusterId, ClusterRoute},
    tuning::{SECOND_LOOK_AFTER, SECOND_LOOK_CLUSTERS, SECOND_LOOKS},
};

/// The clusters that were last traced while a stream ran.
#[derive(Default)]
pub struct SecondLooks(BTreeMap<ClusterId, Doubt>);

struct Doubt {
    traced: Duration,
    /// In a row, all of them beside a stream.
    traces: u32,
}

impl SecondLooks {
    pub fn on_traced(&mut self, now: Duration, cluster: ClusterId, directory: &Directory, stream_runs: bool) {
        self.0.retain(|&other, _| directory.contains(other));
        let traces = self.0.remove(&cluster).map_or(1, |doubt| doubt.traces.saturating_add(1));
        if stream_runs {
            self.0.insert(cluster, Doubt { traced: now, traces });
        }
    }

    /// Only a cluster that looks far, and is among those with the fewest routers on the way, is worth another trace.
    pub fn is_due(&self, cx: &Context, cluster: ClusterId, directory: &Directory) -> bool {
        let has_waited =
            |doubt: &Doubt| doubt.traces <= SECOND_LOOKS && cx.since(doubt.traced) >= SECOND_LOOK_AFTER * doubt.traces;
        if !self.0.get(&cluster).is_some_and(has_waited) {
            return false;
        }
        let near: Vec<_> = directory.co_located(cx).map(|summary| summary.cluster).collect();
        let looks_far = |route: &&ClusterRoute| directory.contains(route.cluster) && !near.contains(&route.cluster);
        let with_routers = |route: &ClusterRoute| Some((route.measured.trace()?.routers.len(), route.cluster));
        let mut far: Vec<_> = cx.state.cluster_routes.values().filter(looks_far).filter_map(with_routers).collect();
        far.sort_unstable();
        far.iter().take(SECOND_LOOK_CLUSTERS).any(|&(_, likely)| likely == cluster)
    }
}
