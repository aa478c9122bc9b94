//! What a cluster's traces say about the ways that nobody traced.
//!
//! Two hosts with at most one router between them are behind the same router. So one trace between two routers stands
//! for every pair of their hosts.

use std::collections::{BTreeMap, BTreeSet};

use treecast_underlay::infer::{Link, LinkKey, links_into};

use crate::{
    model::{HostId, HostRoute},
    topology::{Endpoint, Topology, is_flat},
    tuning::{CLEARLY_WIDER, LOCAL_DELAY_MS},
};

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
    crossings: BTreeMap<(Group, Group), Crossing>,
}

/// The hosts behind one router.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    All,
    Around(HostId),
}

impl Routers {
    pub fn new(topology: &Topology, routes: &[HostRoute]) -> Self {
        let mut routers = Self { groups: BTreeMap::new(), crossings: BTreeMap::new() };
        let traced = || {
            routes
                .iter()
                .filter_map(|route| Some((route, route.measured.trace()?, topology.way(route.from, route.to)?)))
        };
        if !is_flat(routes) {
            routers.groups = routes.iter().flat_map(|route| [route.from, route.to]).map(|host| (host, host)).collect();
            for (route, ..) in traced().filter(|(_, trace, _)| trace.counted && trace.routers.len() <= 1) {
                routers.join(route.from, route.to);
            }
        }
        let silent_links = |crossing: &Crossing| {
            crossing.links.iter().filter(|&&key| topology.link(key).and_then(Link::router).is_none()).count()
        };
        for (route, trace, way) in traced() {
            // The link into the first router is the sender's own uplink.
            let first_hop = links_into(trace).first().copied().flatten().map(Link::key);
            let own_links = [Some(route.from.uplink()), first_hop, Some(route.to.downlink())];
            let links = way.links.iter().copied().filter(|&key| !own_links.contains(&Some(key))).collect();
            let crossing = Crossing { delay_ms: way.delay_ms, routers: trace.routers.len() as u32, links };
            let ends = (routers.group_of(route.from), routers.group_of(route.to));
            if routers.crossings.get(&ends).is_none_or(|held| silent_links(&crossing) < silent_links(held)) {
                routers.crossings.insert(ends, crossing);
            }
        }
        routers
    }

    fn join(&mut self, a: HostId, b: HostId) {
        let kept = self.groups[&a].min(self.groups[&b]);
        let merged = self.groups[&a].max(self.groups[&b]);
        self.groups.values_mut().filter(|group| **group == merged).for_each(|group| *group = kept);
    }

    fn group_of(&self, host: HostId) -> Group {
        if self.groups.is_empty() { Group::All } else { Group::Around(self.groups.get(&host).copied().unwrap_or(host)) }
    }

    /// The way from one host to another, if any trace shows it.
    pub fn between(&self, from: HostId, to: HostId) -> Option<Crossing> {
        let pair = (self.group_of(from), self.group_of(to));
        let local = || Crossing { delay_ms: LOCAL_DELAY_MS, routers: 1, links: Vec::new() };
        self.crossings.get(&pair).cloned().or_else(|| (pair.0 == pair.1).then(local))
    }
}

/// The hosts whose downlink has held back a probe. Behind thin uplinks, most probes say nothing about the receiver.
pub fn filled_downlinks(topology: &Topology, routes: &[HostRoute]) -> BTreeSet<HostId> {
    let is_filled = |route: &&HostRoute| {
        let Some(rate) = route.measured.rate() else { return false };
        let downlink = route.to.downlink();
        let is_wider = |key: &LinkKey| topology.mbps(*key).is_some_and(|mbps| mbps > rate.0 * CLEARLY_WIDER);
        let links = topology.way(route.from, route.to).map_or(&[][..], |way| &way.links);
        !is_wider(&downlink) && links.iter().all(|key| *key == downlink || is_wider(key))
    };
    routes.iter().filter(is_filled).map(|route| route.to).collect()
}

#[cfg(test)]
mod tests {
    use treecast_proto::Ip;

    use super::*;
    use crate::fixtures::*;

    #[test]
    fn one_trace_between_two_routers_stands_for_all_their_hosts() {
        let routes = [host_route(1, 2, &[11], 0.0), host_route(4, 3, &[14], 0.0), host_route(1, 3, &[11, 99], 0.0)];
        let routers = Routers::new(&Topology::of_hosts(&routes, |_| None), &routes);
        assert_eq!(routers.between(host(2), host(4)).unwrap().links, [Link::Into(Ip { high: 0, low: 99 }).key()]);
        assert_eq!(routers.between(host(3), host(4)).unwrap().routers, 1);
        assert_eq!(routers.between(host(4), host(2)), None);
    }

    #[test]
    fn a_downlink_counts_as_measured_only_if_a_faster_sender_has_filled_it() {
        let routes = [host_route(1, 2, &[11], 20.0), host_route(1, 3, &[11], 2.0), host_route(5, 4, &[15], 4.0)];
        assert_eq!(filled_downlinks(&Topology::of_hosts(&routes, |_| None), &routes), BTreeSet::from([host(3)]));
    }
}
