//! Measured routes, merged into one picture of links.
//!
//! The underlay crate's [`Atlas`] does the work on bare numbers. This gives it hosts and clusters.

use std::collections::BTreeMap;

use treecast_proto::{Route, mix};
use treecast_underlay::infer::{
    Atlas, Link, LinkKey, Way,
    coordinates::{Point, embed},
    links_into,
};

use crate::{
    model::{ClusterId, ClusterRoute, ExitRoute, HostId, HostRoute, Measurements, Member, Trace},
    state::State,
};

/// What a way can start or end at.
pub trait Endpoint: Copy + Ord {
    /// The number that names it, and its links, to every leader.
    fn key(self) -> u64;

    /// Its own link out.
    fn uplink(self) -> LinkKey {
        Link::Up(self.key()).key()
    }

    /// Its own link in.
    fn downlink(self) -> LinkKey {
        Link::Down(self.key()).key()
    }

    // The next three are no links of the network. Each kind has its own salt, so that their keys differ.

    /// Stands for its caps on upload and on children.
    fn cap_link(self) -> LinkKey {
        mix(9, self.key())
    }

    /// Stands for whichever link held a stream back on the way there.
    fn starved_link_to(self, to: Self) -> LinkKey {
        mix(mix(8, self.key()), to.key())
    }

    /// Stands for one of the links of an untraced way that nothing is known about.
    fn unknown_link_to(self, to: Self, number: u64) -> LinkKey {
        mix(mix(mix(7, number), self.key()), to.key())
    }
}

impl Endpoint for HostId {
    fn key(self) -> u64 {
        self.to_wire()
    }
}

impl Endpoint for ClusterId {
    fn key(self) -> u64 {
        self.to_wire()
    }
}

/// The cluster's border: the far end of a way that enters or leaves it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Border;

impl Endpoint for Border {
    /// No host or cluster has this number.
    fn key(self) -> u64 {
        0
    }
}

#[derive(Default)]
pub struct Topology(Atlas);

impl Topology {
    /// The ways between all of a cluster's members.
    pub fn of_cluster(state: &State) -> Self {
        Self::of_hosts(state.host_routes.values(), |host| state.members.get(&host).map(Member::site))
    }

    /// The ways between members. `site` gives what stands for a host's links where routers are silent.
    pub fn of_hosts<'a>(routes: impl IntoIterator<Item = &'a HostRoute>, site: impl Fn(HostId) -> Option<u64>) -> Self {
        let mut atlas = Atlas::default();
        for HostRoute { from, to, measured } in routes {
            let sites = (site(*from).unwrap_or_default(), site(*to).unwrap_or_default());
            atlas.add_hosts(&Route { from: from.key(), to: to.key(), ..atlas_input(measured) }, sites);
        }
        Self(atlas)
    }

    /// The ways from members to a far cluster's gateway.
    pub fn of_exits(routes: &[ExitRoute]) -> Self {
        let mut atlas = Atlas::default();
        for ExitRoute { from, to, cluster, traced } in routes {
            let route = Route { from: from.key(), to: to.key(), trace: Some(traced.trace.clone()), ..Route::default() };
            atlas.add_hosts(&route, (Border.key(), cluster.key()));
        }
        Self(atlas)
    }

    /// Adds the ways to other clusters, without the links of the hosts that happened to measure them.
    pub fn add_cluster_routes(&mut self, from: impl Endpoint, routes: &[ClusterRoute]) {
        for route in routes {
            self.0.add_clusters(from.key(), &Route { to_cluster: route.cluster.key(), ..atlas_input(&route.measured) });
        }
    }

    /// A way that was traced.
    pub fn way(&self, from: impl Endpoint, to: impl Endpoint) -> Option<&Way> {
        self.0.way(from.key(), to.key())
    }

    /// Every way that was traced.
    pub fn ways(&self) -> impl Iterator<Item = &Way> {
        self.0.ways().map(|(_, way)| way)
    }

    /// The other direction of each link between routers, where two hosts have traced equally long ways to each other.
    pub fn opposite_links(&self) -> BTreeMap<LinkKey, LinkKey> {
        /// A way begins with the sender's uplink and the link into its router, and ends with the receiver's downlink.
        fn between_routers(way: &Way) -> &[LinkKey] {
            way.links.get(2..way.links.len().saturating_sub(1)).unwrap_or_default()
        }
        let mut opposites = BTreeMap::new();
        for ((from, to), way) in self.0.ways() {
            let Some(back) = self.0.way(to, from).filter(|back| back.links.len() == way.links.len()) else { continue };
            opposites.extend(between_routers(way).iter().zip(between_routers(back).iter().rev()));
        }
        opposites
    }

    /// How many traced ways lead there.
    pub fn ways_into(&self, to: impl Endpoint) -> usize {
        self.0.ways_into(to.key())
    }

    /// The links that an untraced way must use too: those on all ways out of `from`, and on all ways into `to`.
    pub fn likely_links(&self, from: impl Endpoint, to: impl Endpoint) -> Vec<LinkKey> {
        self.0.likely_links(from.key(), to.key())
    }

    /// A link's bandwidth, if any way over it was probed.
    pub fn mbps(&self, link: LinkKey) -> Option<f64> {
        self.0.mbps(link)
    }

    /// The bandwidth of every link that has one, in no useful order.
    pub fn bandwidths(&self) -> impl Iterator<Item = f64> {
        self.0.links().filter_map(|(_, mbps)| mbps)
    }

    /// The share of its links that have a bandwidth.
    pub fn probed_share(&self) -> f64 {
        self.bandwidths().count() as f64 / self.0.links().count().max(1) as f64
    }

    /// What a key stands for, if some trace crossed it.
    pub fn link(&self, key: LinkKey) -> Option<Link> {
        self.0.link(key)
    }
}

/// All that an atlas reads of a route, but for its ends.
fn atlas_input(measured: &Measurements) -> Route {
    Route { trace: measured.trace().cloned(), mbps: measured.rate().map_or(0.0, |rate| rate.0), ..Route::default() }
}

fn traces<'a>(routes: impl IntoIterator<Item = &'a HostRoute>) -> impl Iterator<Item = &'a Trace> {
    routes.into_iter().filter_map(|route| route.measured.trace())
}

/// With at most one router between any two hosts, an untraced way holds no surprise.
pub fn is_flat<'a>(routes: impl IntoIterator<Item = &'a HostRoute>) -> bool {
    traces(routes).all(|trace| trace.routers.len() <= 1)
}

/// The links between routers on these routes, each once.
pub fn inner_links<'a>(routes: impl IntoIterator<Item = &'a HostRoute>) -> Vec<LinkKey> {
    let hops = traces(routes).flat_map(|trace| links_into(trace).into_iter().skip(1));
    let mut links: Vec<_> = hops.flatten().map(Link::key).collect();
    links.sort_unstable();
    links.dedup();
    links
}

/// The traces between members, who are numbered by their place in `state.members`.
pub fn member_traces(state: &State) -> Vec<(usize, usize, &Trace)> {
    let hosts: Vec<_> = state.members.keys().copied().collect();
    let number = |host| hosts.binary_search(&host).ok();
    let routes = state.host_routes.values();
    routes.filter_map(|route| Some((number(route.from)?, number(route.to)?, route.measured.trace()?))).collect()
}

/// Every member's coordinates, in the order of `state.members`.
pub fn embed_members(state: &State) -> Vec<Point> {
    let traces = member_traces(state).into_iter();
    let rtts_ms: Vec<_> = traces.map(|(from, to, trace)| (from, to, trace.rtt_us as f32 / 1e3)).collect();
    embed(state.members.len(), &rtts_ms)
}
