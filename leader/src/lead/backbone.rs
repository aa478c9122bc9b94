//! Finding out whether the cluster is on a backbone, from its gateway's traces. `locality` says what follows from that.

use std::time::Duration;

use super::{context::Context, directory::Directory, periodic::Periodic};
use crate::{
    locality::is_on_backbone,
    model::{Place, Traced},
    tuning::SPLIT_MERGE_PERIOD,
};

pub struct BackboneWatch {
    /// It stays so when the members that showed it have gone, or they would come back.
    is_on_backbone: bool,
    /// An earlier trace may have been made beside a stream, whose queues make a near cluster look far.
    calm_since_ms: u64,
    timer: Periodic,
}

impl BackboneWatch {
    pub fn new(cx: &Context) -> Self {
        Self { is_on_backbone: false, calm_since_ms: cx.now_ms(), timer: Periodic::default() }
    }

    /// Where the cluster was founded, with what its routes have shown since.
    pub fn place(&self, cx: &Context) -> Place {
        let founded = &cx.state.place;
        Place { on_backbone: founded.on_backbone || self.is_on_backbone, ..founded.clone() }
    }

    pub fn tick(&mut self, cx: &Context, directory: &Directory, stream_runs: bool) {
        // A leader that does not know the whole group may not know of its streams.
        if stream_runs || !directory.is_complete(cx) {
            self.calm_since_ms = cx.now_ms();
        } else if !self.is_on_backbone && self.timer.fire(cx.now, SPLIT_MERGE_PERIOD) {
            self.is_on_backbone = self.finds_backbone(cx, directory);
        }
    }

    fn finds_backbone(&self, cx: &Context, directory: &Directory) -> bool {
        let from_gateway = cx.state.cluster_routes.values().filter(|route| Some(route.from) == cx.state.gateway);
        let to_living = from_gateway.filter(|route| directory.contains(route.cluster));
        let is_surely_far = |traced: &&Traced| {
            let rtt = Duration::from_micros(traced.trace.rtt_us.into());
            traced.at_ms >= self.calm_since_ms && rtt > cx.policy.cluster_rtt
        };
        let far = to_living.filter_map(|route| route.measured.traced.as_ref()).filter(is_surely_far);
        let to_far_clusters: Vec<_> = far.map(|traced| &traced.trace).collect();
        is_on_backbone(&to_far_clusters, cx.state.host_routes.values().filter_map(|route| route.measured.trace()))
    }
}
