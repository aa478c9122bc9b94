//! What "near" means: when two hosts belong in one cluster, and which clusters are likeliest to be near.

use std::time::Duration;

use treecast_proto::{Place, Route, Trace};
use treecast_underlay::infer::{
    Link, LinkKey,
    coordinates::{distance, from_wire},
};

use crate::Policy;

/// Below this a round trip is mostly scheduling noise, and only the route tells sites apart.
const CAMPUS_RTT: Duration = Duration::from_millis(2);
/// Past this many clusters, one per router is too fine: a data centre may route between every two hosts.
const CAMPUS_CLUSTERS: usize = 48;

/// Links between routers that take this share of a cluster's round trip each, by default 14 ms, join cities.
const LONG_HAUL: f64 = 0.7;

/// Whether two hosts with these zones and this trace between them belong together, in a group of `clusters`.
pub fn is_near(policy: &Policy, zones: (&str, &str), trace: &Trace, clusters: usize) -> bool {
    let rtt = Duration::from_micros(trace.rtt_us.into());
    if !zones.0.is_empty() && !zones.1.is_empty() {
        site(zones.0).eq(site(zones.1))
    } else if is_across_campus(trace) && clusters < CAMPUS_CLUSTERS {
        false
    } else {
        // The ends of a long-haul link have different routes to everywhere else, which one gateway would hide.
        let links = trace.routers.len().saturating_sub(1) as f64;
        rtt <= policy.cluster_rtt && (links == 0.0 || rtt <= policy.cluster_rtt.mul_f64(LONG_HAUL * links))
    }
}

/// Whether a member plainly belongs in another cluster than its leader's, as when a queue passed for distance while
/// it joined. The margin on the number of clusters keeps a host from being sent back and forth.
pub(crate) fn is_stray(zones: (&str, &str), trace: &Trace, clusters: usize) -> bool {
    (zones.0.is_empty() || zones.1.is_empty()) && is_across_campus(trace) && clusters < CAMPUS_CLUSTERS / 2
}

fn is_across_campus(trace: &Trace) -> bool {
    Duration::from_micros(trace.rtt_us.into()) < CAMPUS_RTT && trace.routers.len() > 1
}

/// With at most one router between any two hosts, an untraced way holds no surprise.
pub(crate) fn is_flat<'a>(routes: impl Iterator<Item = &'a Route>) -> bool {
    routes.filter_map(|route| route.trace.as_ref()).all(|trace| trace.routers.len() <= 1)
}

/// The links between routers on these routes, each once.
pub(crate) fn inner_links<'a>(routes: impl Iterator<Item = &'a Route>) -> Vec<LinkKey> {
    let hops = routes.filter_map(|route| route.trace.as_ref()).flat_map(|trace| trace.routers.iter().skip(1));
    let mut links: Vec<_> = hops.filter_map(|hop| Some(Link::Into(hop.address?).key())).collect();
    links.sort_unstable();
    links.dedup();
    links
}

/// Orders traces, nearest first.
pub fn nearness(trace: &Trace) -> (u32, usize) {
    (trace.rtt_us / CAMPUS_RTT.as_micros() as u32, trace.routers.len())
}

/// Orders places by how likely they are to be near `here`, before anything is sent to them: by zone, then by how
/// soon their ways out meet, then by coordinates.
pub(crate) fn likelihood(here: &Place, there: &Place) -> (usize, usize, u32) {
    let shared_zone = site(&here.zone).zip(site(&there.zone)).take_while(|(a, b)| a == b && !a.is_empty()).count();
    let meet = here.exits.iter().position(|router| there.exits.contains(router)).unwrap_or(usize::MAX);
    (2 - shared_zone, meet, distance(&from_wire(&here.point), &from_wire(&there.point)) as u32)
}

/// The region and the site, without the rack.
fn site(zone: &str) -> impl Iterator<Item = &str> {
    zone.split('/').take(2)
}

#[cfg(test)]
mod tests {
    use treecast_proto::Hop;

    use super::*;

    fn near(zones: (&str, &str), rtt_us: u32, routers: usize, clusters: usize) -> bool {
        let trace = Trace { rtt_us, routers: vec![Hop::default(); routers], counted: true };
        is_near(&Policy::default(), zones, &trace, clusters)
    }

    #[test]
    fn zones_decide_by_site() {
        assert!(near(("eu/ams/1", "eu/ams/2"), 30_000, 4, 1));
        assert!(!near(("eu/ams", "eu/fra"), 100, 0, 1));
    }

    #[test]
    fn on_a_campus_the_route_decides_and_elsewhere_the_round_trip() {
        assert!(near(("", ""), 100, 1, 5));
        assert!(!near(("", ""), 100, 2, 5));
        assert!(near(("", ""), 100, 2, 500));
        assert!(near(("", "eu/ams"), 8_000, 4, 5));
        assert!(!near(("", ""), 40_000, 1, 5));
    }

    #[test]
    fn one_long_link_parts_hosts_that_many_short_ones_do_not() {
        assert!(!near(("", ""), 16_000, 2, 5));
        assert!(near(("", ""), 16_000, 4, 5) && near(("", ""), 16_000, 1, 5));
    }
}
