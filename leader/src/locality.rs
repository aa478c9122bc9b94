//! What "near" means: when two hosts belong in one cluster, and which clusters are likeliest to be near.

use std::time::Duration;

use treecast_proto::{Hop, Ip, mix, mix_bytes};
use treecast_underlay::infer::{
    Link,
    coordinates::{distance, from_wire},
    links_into,
};

use crate::{
    Policy,
    model::{ClusterId, Place, Trace},
    tuning::{
        CAMPUS_CLUSTERS, CAMPUS_RTT, LAST_MILE_FACTOR, LONG_HAUL_SHARE, MANY_CLUSTERS, MAX_TRACE_ROUTERS,
        REGIONAL_EXITS,
    },
};

/// A zone's region and site count, and its rack does not.
const SITE_PARTS: usize = 2;

/// Whether two hosts in these places, with this trace between them, belong together in a group of `clusters`.
pub fn is_near(policy: &Policy, (here, there): (&Place, &Place), trace: &Trace, clusters: usize) -> bool {
    let zones = (here.zone.as_str(), there.zone.as_str());
    if are_both_known(zones) {
        return is_same_site(zones.0, zones.1);
    }
    if is_across_campus(trace) && clusters < CAMPUS_CLUSTERS {
        return false;
    }
    if (here.on_backbone || there.on_backbone) && is_across_backbone(trace) && clusters < MANY_CLUSTERS {
        return false;
    }
    if trace.counted && trace.routers.len() == 1 {
        // The delay is that of their own lines, and every route out is the same for both.
        return rtt(trace) <= policy.cluster_rtt.mul_f64(LAST_MILE_FACTOR);
    }
    // The ends of a long-haul link have different routes to everywhere else, which one gateway would hide.
    let links = trace.routers.len().saturating_sub(1);
    let has_long_haul = links > 0 && rtt(trace) > policy.cluster_rtt.mul_f64(LONG_HAUL_SHARE * links as f64);
    rtt(trace) <= policy.cluster_rtt && !has_long_haul
}

/// Whether two zones name one site, or both name none.
pub fn is_same_site(a: &str, b: &str) -> bool {
    site(a).eq(site(b))
}

/// Whether a member plainly belongs in another cluster than its leader's, as when a queue passed for distance while
/// it joined. The margin on the number of clusters keeps a host from being sent back and forth.
pub(crate) fn is_misplaced(zones: (&str, &str), on_backbone: bool, trace: &Trace, clusters: usize) -> bool {
    let by_campus = is_across_campus(trace) && clusters < CAMPUS_CLUSTERS / 2;
    let by_backbone = on_backbone && is_across_backbone(trace) && clusters < MANY_CLUSTERS / 2;
    !are_both_known(zones) && (by_campus || by_backbone)
}

/// Whether a trace leaves the site, by the delay between its first router and its last. The hosts' own lines, and the
/// queues on them, say nothing of that.
pub(crate) fn is_far(policy: &Policy, trace: &Trace) -> bool {
    let rtt_us_at = |router: Option<&Hop>| router.filter(|hop| hop.rtt_us > 0).map(|hop| hop.rtt_us);
    let at_first_us = rtt_us_at(trace.routers.first()).unwrap_or(0);
    let at_last_us = rtt_us_at(trace.routers.last()).unwrap_or(trace.rtt_us).min(trace.rtt_us);
    let between_routers = Duration::from_micros(at_last_us.saturating_sub(at_first_us).into());
    rtt(trace) > policy.cluster_rtt && between_routers > policy.cluster_rtt / 2
}

/// Two far clusters, if the ways to them from a cluster's gateway part at a router that has members behind it.
///
/// A site has one way out, and nobody else's traffic crosses it. On a backbone, the edges of other clusters cross the
/// links between a cluster's routers, and no leader sees all of them. So there each router has a cluster of its own.
pub(crate) fn ways_that_part_here<'a>(
    to_far_clusters: &[(ClusterId, &Trace)],
    mut to_members: impl Iterator<Item = &'a Trace>,
) -> Option<[ClusterId; 2]> {
    let routers_at = |hop: usize| {
        to_far_clusters.iter().filter_map(move |&(cluster, trace)| Some((cluster, trace.routers.get(hop)?.address?)))
    };
    let parted_at = |hop: usize| {
        let (one, other) = routers_at(hop).zip(routers_at(hop).skip(1)).find(|((_, a), (_, b))| a != b)?;
        Some((hop, [one.0, other.0]))
    };
    let (first_apart, clusters) = (1..MAX_TRACE_ROUTERS).find_map(parted_at)?;
    if first_apart == 1 {
        return Some(clusters);
    }
    let (_, fork) = routers_at(first_apart - 1).next()?;
    to_members.any(|trace| trace.routers.last().is_some_and(|last| last.address == Some(fork))).then_some(clusters)
}

/// The routers on a host's way out, to compare with other hosts'. Each site's 192.168.1.1 becomes a different address.
pub fn exits(trace: &Trace) -> impl Iterator<Item = Ip> {
    links_into(trace).into_iter().flatten().filter_map(|link| match link {
        Link::Into(ip) => Some(ip),
        Link::Within(ip, _) => Some(Ip { high: link.key(), ..ip }),
        _ => None,
    })
}

/// Something that places have in common only if they are in one region.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Landmark(u64);

/// A place's site, and the first routers on its way out. The nearest come first.
pub(crate) fn landmarks(place: &Place) -> impl Iterator<Item = Landmark> {
    let site =
        (!place.zone.is_empty()).then(|| site(&place.zone).fold(0, |hash, part| mix_bytes(hash, part.as_bytes())));
    let routers = place.exits.iter().take(REGIONAL_EXITS).map(|router| mix(mix(0, router.high), router.low));
    site.into_iter().chain(routers).map(Landmark)
}

/// Orders traces, nearest first.
pub fn nearness(trace: &Trace) -> (u32, usize) {
    (trace.rtt_us / CAMPUS_RTT.as_micros() as u32, trace.routers.len())
}

/// How far apart two places are likely to be, before anything is sent between them. The fields count in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Remoteness {
    /// How many of region and site are not known to be the same.
    zone: usize,
    /// How many routers out their ways meet.
    route: usize,
    coordinates: u32,
}

impl Remoteness {
    pub fn between(here: &Place, there: &Place) -> Self {
        let parts = site(&here.zone).zip(site(&there.zone));
        let shared_parts = parts.take_while(|(a, b)| a == b && !a.is_empty()).count();
        Self {
            zone: SITE_PARTS - shared_parts,
            route: here.exits.iter().position(|router| there.exits.contains(router)).unwrap_or(usize::MAX),
            coordinates: distance(&from_wire(&here.point), &from_wire(&there.point)) as u32,
        }
    }

    pub fn is_less_by_zone_or_route(self, other: Self) -> bool {
        (self.zone, self.route) < (other.zone, other.route)
    }
}

fn are_both_known(zones: (&str, &str)) -> bool {
    !zones.0.is_empty() && !zones.1.is_empty()
}

fn is_across_campus(trace: &Trace) -> bool {
    rtt(trace) < CAMPUS_RTT && trace.routers.len() > 1
}

fn is_across_backbone(trace: &Trace) -> bool {
    rtt(trace) >= CAMPUS_RTT && trace.routers.len() > 1
}

pub(crate) fn rtt(trace: &Trace) -> Duration {
    Duration::from_micros(trace.rtt_us.into())
}

fn site(zone: &str) -> impl Iterator<Item = &str> {
    zone.split('/').take(SITE_PARTS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{cluster, trace};

    fn near(zones: (&str, &str), rtt_us: u32, routers: usize, clusters: usize) -> bool {
        let trace = Trace { rtt_us, routers: vec![Hop::default(); routers], counted: true };
        let place = |zone: &str| Place { zone: zone.into(), ..Place::default() };
        is_near(&Policy::default(), (&place(zones.0), &place(zones.1)), &trace, clusters)
    }

    #[test]
    fn on_a_backbone_each_router_has_its_cluster_until_there_are_too_many() {
        let backbone = Place { on_backbone: true, ..Place::default() };
        let near = |routers: &[u64], clusters| {
            let trace = Trace { rtt_us: 6_000, ..trace(routers) };
            is_near(&Policy::default(), (&Place::default(), &backbone), &trace, clusters)
        };
        assert_eq!([near(&[1], 5), near(&[1, 2], 5), near(&[1, 2], MANY_CLUSTERS)], [true, false, true]);
    }

    #[test]
    fn a_cluster_is_on_a_backbone_if_its_ways_out_part_at_one_of_its_own_routers() {
        let is_on_backbone = |ways_out: &[&Trace], to_members: std::slice::Iter<Trace>| {
            ways_that_part_here(&Vec::from_iter((2..).map(cluster).zip(ways_out.iter().copied())), to_members).is_some()
        };
        let ways_out = [&trace(&[1, 2, 3, 4]), &trace(&[1, 2, 3, 5])];
        assert!(!is_on_backbone(&ways_out, [trace(&[1, 2])].iter()));
        assert!(is_on_backbone(&ways_out, [trace(&[1, 2, 3])].iter()));
        assert!(is_on_backbone(&[&trace(&[1, 2]), &trace(&[1, 3])], [].iter()));
        assert!(!is_on_backbone(&ways_out[..1], [trace(&[1, 2, 3])].iter()));
    }

    #[test]
    fn a_queue_on_a_hosts_own_line_makes_no_cluster_far() {
        let is_far = |at_first_ms: u32, at_last_ms: u32| {
            let routers = [at_first_ms, at_last_ms].map(|ms| Hop { rtt_us: 1000 * ms, ..Hop::default() }).into();
            is_far(&Policy::default(), &Trace { rtt_us: 110_000, routers, counted: true })
        };
        assert_eq!([is_far(2, 8), is_far(102, 108), is_far(2, 108)], [false, false, true]);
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
    fn homes_behind_one_router_stay_together_though_their_lines_are_slow() {
        assert!(near(("", ""), 24_000, 1, 5));
        assert!(!near(("", ""), 24_000, 4, 5));
    }

    #[test]
    fn one_long_link_parts_hosts_that_many_short_ones_do_not() {
        assert!(!near(("", ""), 16_000, 2, 5));
        assert!(near(("", ""), 16_000, 4, 5) && near(("", ""), 16_000, 1, 5));
    }
}
