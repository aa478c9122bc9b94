//! What has been measured of the ways between hosts.
//!
//! Times are in Unix milliseconds, as they outlive the leader that took them.

use std::time::Duration;

use treecast_proto::{
    Hop, Trace,
    id::{ClusterId, HostId, Mbps},
};

use crate::tuning::{BANDWIDTH_PROBE_SPAN, MEASUREMENT_LIFE, STARVATION_LIFE};

/// The route between two members of the cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct HostRoute {
    pub from: HostId,
    pub to: HostId,
    pub measured: Measurements,
}

/// The route to another cluster, from this one's gateway to that one's.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterRoute {
    pub from: HostId,
    pub to: HostId,
    pub cluster: ClusterId,
    pub measured: Measurements,
}

/// A trace to a far cluster, made only to see how `from` leaves its own.
#[derive(Clone, Debug, PartialEq)]
pub struct ExitRoute {
    pub from: HostId,
    pub to: HostId,
    pub cluster: ClusterId,
    pub traced: Traced,
}

/// News of one route, for the replicated state.
#[derive(Clone, Debug, PartialEq)]
pub enum RouteUpdate {
    Host { from: HostId, to: HostId, news: Measurement },
    Cluster { from: HostId, to: HostId, cluster: ClusterId, news: Measurement },
    Exit(ExitRoute),
}

/// One new fact about a route.
#[derive(Clone, Debug, PartialEq)]
pub enum Measurement {
    Trace(Traced),
    Bandwidth { rate: Mbps, at_ms: u64 },
    Starvation(Starvation),
}

/// All that is known of one route.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Measurements {
    pub traced: Option<Traced>,
    pub bandwidth: Option<Bandwidth>,
    pub starvation: Option<Starvation>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Traced {
    pub trace: Trace,
    pub at_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bandwidth {
    /// The best of the recent probes.
    pub rate: Mbps,
    /// How many those were. None were if the route has changed since, and the rate is then only the best guess.
    pub probes: u32,
    pub at_ms: u64,
}

/// A live stream fell behind on the route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Starvation {
    /// What it got, which may be nothing.
    pub rate: Mbps,
    pub at_ms: u64,
}

fn age(at_ms: u64, now_ms: u64) -> Duration {
    Duration::from_millis(now_ms.saturating_sub(at_ms))
}

impl Traced {
    pub fn is_stale(&self, now_ms: u64) -> bool {
        age(self.at_ms, now_ms) > MEASUREMENT_LIFE
    }
}

impl Measurements {
    pub fn trace(&self) -> Option<&Trace> {
        self.traced.as_ref().map(|traced| &traced.trace)
    }

    pub fn rate(&self) -> Option<Mbps> {
        self.bandwidth.map(|bandwidth| bandwidth.rate)
    }

    /// How many recent bandwidth probes it has had.
    pub fn probes(&self) -> u32 {
        self.bandwidth.map_or(0, |bandwidth| bandwidth.probes)
    }

    /// What a stream got when it starved here, while that still counts.
    pub fn starved_rate(&self, now_ms: u64) -> Option<Mbps> {
        let recent = self.starvation.filter(|starvation| age(starvation.at_ms, now_ms) < STARVATION_LIFE);
        recent.map(|starvation| starvation.rate)
    }

    pub fn needs_trace(&self, now_ms: u64) -> bool {
        self.traced.as_ref().is_none_or(|traced| traced.is_stale(now_ms))
    }

    pub fn needs_bandwidth_probe(&self, wanted_probes: u32, now_ms: u64) -> bool {
        let is_stale = self.bandwidth.is_none_or(|bandwidth| age(bandwidth.at_ms, now_ms) > MEASUREMENT_LIFE);
        self.probes() < wanted_probes || self.starvation.is_some() || is_stale
    }

    /// Takes one new fact in. `same_ends` is false if it was measured between other hosts than the earlier ones.
    pub fn record(&mut self, news: Measurement, same_ends: bool) {
        match news {
            Measurement::Trace(traced) => self.record_trace(traced, same_ends),
            Measurement::Bandwidth { rate, at_ms } => self.record_bandwidth(rate, at_ms),
            Measurement::Starvation(starvation) => self.starvation = Some(starvation),
        }
    }

    fn record_trace(&mut self, mut new: Traced, same_ends: bool) {
        let same_route = self.trace().filter(|old| same_ends && may_be_one_route(old, &new.trace));
        if let Some(old) = same_route {
            // A router that is silent now was only limiting its rate.
            for (hop, old_hop) in new.trace.routers.iter_mut().zip(&old.routers) {
                if hop.address.is_none() {
                    *hop = *old_hop;
                }
            }
        } else if let Some(bandwidth) = &mut self.bandwidth {
            bandwidth.probes = 0;
        }
        self.traced = Some(new);
    }

    fn record_bandwidth(&mut self, rate: Mbps, at_ms: u64) {
        let has_starved = self.starvation.take().is_some();
        let still_counts =
            |old: &Bandwidth| old.probes > 0 && !has_starved && age(old.at_ms, at_ms) < BANDWIDTH_PROBE_SPAN;
        self.bandwidth = Some(match self.bandwidth.filter(still_counts) {
            Some(old) => Bandwidth { rate: Mbps(old.rate.0.max(rate.0)), probes: old.probes.saturating_add(1), at_ms },
            None => Bandwidth { rate, probes: 1, at_ms },
        });
    }
}

/// Whether two traces are equally long, and agree wherever both got an answer.
fn may_be_one_route(old: &Trace, new: &Trace) -> bool {
    let agree = |(old, new): (&Hop, &Hop)| old.address.zip(new.address).is_none_or(|(old, new)| old == new);
    old.routers.len() == new.routers.len() && old.routers.iter().zip(&new.routers).all(agree)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::trace;

    fn probe(route: &mut Measurements, mbps: f64, at_ms: u64) {
        route.record(Measurement::Bandwidth { rate: Mbps(mbps), at_ms }, true);
    }

    fn retrace(route: &mut Measurements, routers: &[u64]) {
        route.record(Measurement::Trace(Traced { trace: trace(routers), at_ms: 0 }), true);
    }

    #[test]
    fn the_best_recent_probe_counts_and_old_ones_age_out() {
        let mut route = Measurements::default();
        probe(&mut route, 20.0, 1_000);
        probe(&mut route, 11.0, 2_000);
        assert_eq!((route.rate(), route.probes()), (Some(Mbps(20.0)), 2));
        probe(&mut route, 5.0, 900_000);
        assert_eq!((route.rate(), route.probes()), (Some(Mbps(5.0)), 1));
    }

    #[test]
    fn a_rate_limited_router_is_remembered_and_a_changed_route_is_probed_again() {
        let mut route = Measurements::default();
        retrace(&mut route, &[1, 2]);
        probe(&mut route, 20.0, 1_000);
        retrace(&mut route, &[1, 0]);
        assert_eq!((route.trace(), route.probes()), (Some(&trace(&[1, 2])), 1));
        retrace(&mut route, &[0, 3]);
        assert_eq!((route.trace(), route.probes()), (Some(&trace(&[0, 3])), 0));
    }

    #[test]
    fn a_starvation_calls_for_a_probe_that_replaces_the_earlier_ones() {
        let mut route = Measurements::default();
        probe(&mut route, 20.0, 1_000);
        route.record(Measurement::Starvation(Starvation { rate: Mbps(1.0), at_ms: 2_000 }), true);
        assert!(route.needs_bandwidth_probe(1, 2_000));
        probe(&mut route, 3.0, 3_000);
        assert_eq!((route.rate(), route.starved_rate(3_000)), (Some(Mbps(3.0)), None));
    }
}
