//! One message, `Route`, stands for every kind of route and for news of one.

use treecast_proto as pb;

use super::mbps_or_zero;
use crate::model::{
    Bandwidth, ClusterId, ClusterRoute, ExitRoute, HostId, HostRoute, Mbps, Measurement, Measurements, RouteUpdate,
    Starvation, Traced,
};

/// Whichever kind of route a message holds.
pub enum AnyRoute {
    Host(HostRoute),
    Cluster(ClusterRoute),
    Exit(ExitRoute),
}

impl AnyRoute {
    pub fn from_wire(route: pb::Route) -> Option<Self> {
        let from = HostId::from_wire(route.from)?;
        let to = HostId::from_wire(route.to)?;
        let bandwidth = |rate| Bandwidth { rate, probes: route.gauges, at_ms: route.gauged_ms };
        let starvation = Starvation { rate: Mbps(route.starved_mbps), at_ms: route.starved_ms };
        let measured = Measurements {
            traced: route.trace.map(|trace| Traced { trace: without_slack(trace), at_ms: route.traced_ms }),
            bandwidth: Mbps::from_wire(route.mbps).map(bandwidth),
            starvation: (route.starved_ms > 0).then_some(starvation),
        };
        match (ClusterId::from_wire(route.to_cluster), route.way_out) {
            (None, false) => Some(Self::Host(HostRoute { from, to, measured })),
            (Some(cluster), false) => Some(Self::Cluster(ClusterRoute { from, to, cluster, measured })),
            (Some(cluster), true) => Some(Self::Exit(ExitRoute { from, to, cluster, traced: measured.traced? })),
            (None, true) => None,
        }
    }
}

impl HostRoute {
    pub fn to_wire(&self) -> pb::Route {
        route(self.from, self.to, None, &self.measured)
    }
}

impl ClusterRoute {
    pub fn from_wire(route: pb::Route) -> Option<Self> {
        match AnyRoute::from_wire(route)? {
            AnyRoute::Cluster(route) => Some(route),
            AnyRoute::Host(_) | AnyRoute::Exit(_) => None,
        }
    }

    pub fn to_wire(&self) -> pb::Route {
        route(self.from, self.to, Some(self.cluster), &self.measured)
    }
}

impl ExitRoute {
    pub fn to_wire(&self) -> pb::Route {
        let measured = Measurements { traced: Some(self.traced.clone()), ..Measurements::default() };
        pb::Route { way_out: true, ..route(self.from, self.to, Some(self.cluster), &measured) }
    }
}

/// News is written as a route of which nothing else is known.
impl RouteUpdate {
    pub fn from_wire(route: pb::Route) -> Option<Self> {
        Some(match AnyRoute::from_wire(route)? {
            AnyRoute::Host(HostRoute { from, to, measured }) => Self::Host { from, to, news: only_fact(measured)? },
            AnyRoute::Cluster(ClusterRoute { from, to, cluster, measured }) => {
                Self::Cluster { from, to, cluster, news: only_fact(measured)? }
            }
            AnyRoute::Exit(route) => Self::Exit(route),
        })
    }

    pub fn to_wire(&self) -> pb::Route {
        let alone = |news: &Measurement| {
            let mut measured = Measurements::default();
            measured.record(news.clone(), true);
            measured
        };
        match self {
            Self::Host { from, to, news } => route(*from, *to, None, &alone(news)),
            Self::Cluster { from, to, cluster, news } => route(*from, *to, Some(*cluster), &alone(news)),
            Self::Exit(route) => route.to_wire(),
        }
    }
}

fn only_fact(measured: Measurements) -> Option<Measurement> {
    let trace = measured.traced.map(Measurement::Trace);
    let bandwidth = measured.bandwidth.map(|Bandwidth { rate, at_ms, .. }| Measurement::Bandwidth { rate, at_ms });
    let starvation = measured.starvation.map(Measurement::Starvation);
    trace.or(bandwidth).or(starvation)
}

fn route(from: HostId, to: HostId, cluster: Option<ClusterId>, measured: &Measurements) -> pb::Route {
    pb::Route {
        from: from.to_wire(),
        to: to.to_wire(),
        to_cluster: ClusterId::or_zero(cluster),
        way_out: false,
        trace: measured.trace().cloned(),
        traced_ms: measured.traced.as_ref().map_or(0, |traced| traced.at_ms),
        mbps: mbps_or_zero(measured.rate()),
        gauges: measured.probes(),
        gauged_ms: measured.bandwidth.map_or(0, |bandwidth| bandwidth.at_ms),
        starved_mbps: measured.starvation.map_or(0.0, |starvation| starvation.rate.0),
        starved_ms: measured.starvation.map_or(0, |starvation| starvation.at_ms),
    }
}

/// Decoding leaves room for up to twice the routers, and traces are most of a replica's memory.
fn without_slack(trace: pb::Trace) -> pb::Trace {
    pb::Trace { routers: trace.routers.to_vec(), ..trace }
}
