//! Finding out whether the cluster is on a backbone, from its gateway's traces. `locality` says what follows from that.
//!
//! Two ways to far clusters that part at one of the cluster's own routers are the sign of it. But a queue makes a
//! cluster of the same site look far, so those two are traced again until they have shown it [`BACKBONE_LOOKS`] times
//! in a row.

use super::{context::Context, directory::Directory, periodic::Periodic};
use crate::{
    locality::{is_far, rtt, ways_that_part_here},
    model::{ClusterId, ClusterRoute, Place, Trace},
    tuning::{BACKBONE_LOOKS, SPLIT_MERGE_PERIOD},
};

pub struct BackboneWatch {
    finding: Finding,
    /// An earlier trace may have been made beside a stream, whose queues stand for as long as it runs.
    calm_since_ms: u64,
    timer: Periodic,
}

#[derive(Clone, Copy)]
enum Finding {
    NoSign,
    /// The ways to these clusters have shown it so many times, and are to be traced again.
    Suspected {
        witnesses: [ClusterId; 2],
        looks: u32,
        since_ms: u64,
    },
    /// It stays so when the members that showed it have gone, or they would come back.
    OnBackbone,
}

impl BackboneWatch {
    pub fn new(cx: &Context) -> Self {
        Self { finding: Finding::NoSign, calm_since_ms: cx.now_ms(), timer: Periodic::default() }
    }

    /// Where the cluster was founded, with what its routes have shown since.
    pub fn place(&self, cx: &Context) -> Place {
        let founded = &cx.state.place;
        Place { on_backbone: founded.on_backbone || matches!(self.finding, Finding::OnBackbone), ..founded.clone() }
    }

    /// Those that it waits for a new trace of.
    pub fn routes_in_doubt<'a>(&self, cx: &Context<'a>) -> impl Iterator<Item = &'a ClusterRoute> {
        let state = cx.state;
        let suspicion = match self.finding {
            Finding::Suspected { witnesses, since_ms, .. } => Some(witnesses.map(|cluster| (cluster, since_ms))),
            Finding::NoSign | Finding::OnBackbone => None,
        };
        suspicion.into_iter().flatten().filter_map(move |(cluster, since_ms)| {
            let route = state.cluster_routes.get(&cluster).filter(|route| Some(route.from) == state.gateway)?;
            traced_since(route, since_ms).is_none().then_some(route)
        })
    }

    pub fn tick(&mut self, cx: &Context, directory: &Directory, stream_runs: bool) {
        if matches!(self.finding, Finding::OnBackbone) {
            return;
        }
        // A leader that does not know the whole group may not know of its streams.
        if stream_runs || !directory.is_complete(cx) {
            self.calm_since_ms = cx.now_ms();
            self.finding = Finding::NoSign;
        } else if self.timer.fire(cx.now, SPLIT_MERGE_PERIOD) {
            self.finding = self.look(cx, directory);
        }
    }

    fn look(&self, cx: &Context, directory: &Directory) -> Finding {
        if has_neighbour_on_backbone(cx, directory) {
            return Finding::OnBackbone;
        }
        if self.routes_in_doubt(cx).any(|route| directory.contains(route.cluster)) {
            return self.finding;
        }
        let from_gateway = cx.state.cluster_routes.values().filter(|route| Some(route.from) == cx.state.gateway);
        let mut routes: Vec<_> = from_gateway.filter(|route| directory.contains(route.cluster)).collect();
        let mut earlier_looks = 0;
        if let Finding::Suspected { witnesses, looks, .. } = self.finding {
            routes.retain(|route| witnesses.contains(&route.cluster));
            earlier_looks = looks;
        }
        let calm =
            routes.into_iter().filter_map(|route| Some((route.cluster, traced_since(route, self.calm_since_ms)?)));
        let to_far_clusters: Vec<_> = calm.filter(|(_, trace)| is_far(cx.policy, trace)).collect();
        let to_members = cx.state.host_routes.values().filter_map(|route| route.measured.trace());
        match ways_that_part_here(&to_far_clusters, to_members) {
            None => Finding::NoSign,
            Some(_) if earlier_looks + 1 >= BACKBONE_LOOKS => Finding::OnBackbone,
            Some(witnesses) => Finding::Suspected { witnesses, looks: earlier_looks + 1, since_ms: cx.now_ms() },
        }
    }
}

/// A joiner takes that as the sign too, but this cluster may have been founded before its neighbour knew.
fn has_neighbour_on_backbone(cx: &Context, directory: &Directory) -> bool {
    let is_neighbour = |trace: &Trace| rtt(trace) <= cx.policy.cluster_rtt;
    let mut neighbours =
        cx.state.cluster_routes.values().filter(|route| route.measured.trace().is_some_and(is_neighbour));
    neighbours.any(|route| directory.get(route.cluster).is_some_and(|other| other.place.on_backbone))
}

fn traced_since(route: &ClusterRoute, since_ms: u64) -> Option<&Trace> {
    route.measured.traced.as_ref().filter(|traced| traced.at_ms >= since_ms).map(|traced| &traced.trace)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{Command, Measurement, RouteUpdate, Summary, Traced},
    };

    /// Whether a cluster is found to be on a backbone. Its ways to clusters 2 and 3 part at its gateway's router, and
    /// the traces to 3 take these round trips, one after the other.
    fn is_found(rtts_ms: &[u32]) -> bool {
        let mut world = World::of(1);
        world.state.apply(Command::SetGateway(host(1)));
        let mut directory = directory_of(&[2, 3]);
        directory.mark_complete();
        let mut watch = BackboneWatch::new(&world.cx());
        for &rtt_ms in rtts_ms {
            world.now += SPLIT_MERGE_PERIOD;
            for (number, rtt_ms) in [(2, 60), (3, rtt_ms)] {
                let trace = Trace { rtt_us: 1000 * rtt_ms, ..trace(&[1, number]) };
                let news = Measurement::Trace(Traced { trace, at_ms: world.cx().now_ms() });
                let update =
                    RouteUpdate::Cluster { from: host(1), to: host(10 * number), cluster: cluster(number), news };
                world.state.apply(Command::Measure(update));
            }
            world.now += SPLIT_MERGE_PERIOD;
            watch.tick(&world.cx(), &directory, false);
        }
        watch.place(&world.cx()).on_backbone
    }

    #[test]
    fn a_cluster_that_looks_far_only_now_and_then_makes_no_backbone() {
        assert!(is_found(&[60, 60, 60]));
        assert!(!is_found(&[60]));
        assert!(!is_found(&[110, 110, 8, 110]));
    }

    #[test]
    fn a_cluster_is_on_the_backbone_that_a_near_one_has_found() {
        let is_found = |rtt_us| {
            let mut world = World::of(1);
            let news = Measurement::Trace(Traced { trace: Trace { rtt_us, ..trace(&[1, 2]) }, at_ms: 0 });
            let update = RouteUpdate::Cluster { from: host(1), to: host(20), cluster: cluster(2), news };
            world.state.apply(Command::Measure(update));
            let mut directory = directory_of(&[]);
            directory.record(START, &Summary { place: Place { on_backbone: true, ..Place::default() }, ..summary(2) });
            directory.mark_complete();
            let mut watch = BackboneWatch::new(&world.cx());
            watch.tick(&world.cx(), &directory, false);
            watch.place(&world.cx()).on_backbone
        };
        assert_eq!([8_000, 60_000].map(is_found), [true, false]);
    }
}
