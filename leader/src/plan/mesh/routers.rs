//! What a cluster's traces say about the ways that nobody traced.
//!
//! Two hosts with at most one router between them are behind the same router. So one trace between two routers stands
//! for every pair of their hosts.

use std::collections::{BTreeMap, BTreeSet};

use treecast_proto::{HostId, Route};
use treecast_underlay::infer::{Atlas, Link, LinkKey};

use crate::locality::is_flat;

/// A link that has carried this multiple of a probe's rate is not what held the probe back.
const CLEARLY_WIDER: f64 = 1.3;
/// For a way behind one router that nobody has timed.
const LOCAL_DELAY_MS: f64 = 0.5;

/// A way from one router to another, without the hosts' own links.
#[derive(Clone, Debug, PartialEq)]
pub struct Crossing {
    pub delay_ms: f64,
    pub routers: u32,
    pub links: Vec<LinkKey>,
}

pub struct Routers {
    /// For each host, the least host behind the same router. Empty if all are behind one.
    groups: BTreeMap<HostId, HostId>,
    crossings: BTreeMap<(HostId, HostId), Crossing>,
}

impl Routers {
    pub fn new(atlas: &Atlas, routes: &[Route]) -> Self {
        let mut routers = Self { groups: BTreeMap::new(), crossings: BTreeMap::new() };
        let traced =
            || routes.iter().filter_map(|route| Some((route, route.trace.as_ref()?, atlas.way(route.from, route.to)?)));
        if !is_flat(routes.iter()) {
            routers.groups = routes.iter().flat_map(|route| [route.from, route.to]).map(|host| (host, host)).collect();
            for (route, ..) in traced().filter(|(_, trace, _)| trace.counted && trace.routers.len() <= 1) {
                routers.join(route.from, route.to);
            }
        }
        for (route, trace, way) in traced() {
            // The link into the first router is the sender's own uplink.
            let first_hop = trace.routers.first().and_then(|hop| hop.address).map(Link::Into);
            let own = [Link::Up(route.from), Link::Down(route.to)].into_iter().chain(first_hop).map(Link::key);
            let own: Vec<_> = own.collect();
            let links = way.links.iter().copied().filter(|key| !own.contains(key)).collect();
            let crossing = Crossing { delay_ms: way.delay_ms, routers: trace.routers.len() as u32, links };
            let silent = |crossing: &Crossing| {
                crossing.links.iter().filter(|&&key| !matches!(atlas.link(key), Some(Link::Into(_)))).count()
            };
            let held = routers.crossings.entry(routers.pair(route.from, route.to)).or_insert_with(|| crossing.clone());
            if silent(&crossing) < silent(held) {
                *held = crossing;
            }
        }
        routers
    }

    fn join(&mut self, a: HostId, b: HostId) {
        let (a, b) = self.pair(a, b);
        self.groups.values_mut().filter(|group| **group == a.max(b)).for_each(|group| *group = a.min(b));
    }

    fn pair(&self, from: HostId, to: HostId) -> (HostId, HostId) {
        let group = |host| if self.groups.is_empty() { 0 } else { self.groups.get(&host).copied().unwrap_or(host) };
        (group(from), group(to))
    }

    /// The way from one host to another, if any trace shows it.
    pub fn between(&self, from: HostId, to: HostId) -> Option<Crossing> {
        let pair = self.pair(from, to);
        let local = || Crossing { delay_ms: LOCAL_DELAY_MS, routers: 1, links: Vec::new() };
        self.crossings.get(&pair).cloned().or_else(|| (pair.0 == pair.1).then(local))
    }
}

/// The hosts whose downlink has held back a probe. Behind thin uplinks, most probes say nothing about the receiver.
pub fn filled_downlinks(atlas: &Atlas, routes: &[Route]) -> BTreeSet<HostId> {
    let is_filled = |route: &&Route| {
        let downlink = Link::Down(route.to).key();
        let is_wider = |key: &LinkKey| atlas.mbps(*key).is_some_and(|mbps| mbps > route.mbps * CLEARLY_WIDER);
        let links = atlas.way(route.from, route.to).map_or(&[][..], |way| &way.links);
        route.mbps > 0.0 && !is_wider(&downlink) && links.iter().all(|key| *key == downlink || is_wider(key))
    };
    routes.iter().filter(is_filled).map(|route| route.to).collect()
}

#[cfg(test)]
mod tests {
    use treecast_proto::{Hop, Ip, Trace};

    use super::*;

    fn route(from: HostId, to: HostId, routers: &[u64], mbps: f64) -> Route {
        let routers = routers.iter().map(|&low| Hop { address: Some(Ip { high: 0, low }), rtt_us: 0 }).collect();
        Route { from, to, mbps, trace: Some(Trace { routers, counted: true, rtt_us: 0 }), ..Route::default() }
    }

    fn atlas(routes: &[Route]) -> Atlas {
        let mut atlas = Atlas::default();
        routes.iter().for_each(|route| atlas.add_hosts(route, (0, 0)));
        atlas
    }

    #[test]
    fn one_trace_between_two_routers_stands_for_all_their_hosts() {
        let routes = [route(1, 2, &[11], 0.0), route(4, 3, &[14], 0.0), route(1, 3, &[11, 99], 0.0)];
        let routers = Routers::new(&atlas(&routes), &routes);
        assert_eq!(routers.between(2, 4).unwrap().links, [Link::Into(Ip { high: 0, low: 99 }).key()]);
        assert_eq!(routers.between(3, 4).unwrap().routers, 1);
        assert_eq!(routers.between(4, 2), None);
    }

    #[test]
    fn a_downlink_counts_as_measured_only_if_a_faster_sender_has_filled_it() {
        let routes = [route(1, 2, &[11], 20.0), route(1, 3, &[11], 2.0), route(5, 4, &[15], 4.0)];
        assert_eq!(filled_downlinks(&atlas(&routes), &routes), BTreeSet::from([3]));
    }
}
