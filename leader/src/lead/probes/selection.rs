//! Probe selection: which probes would teach the most. The scheduler decides when they run.

use std::collections::{BTreeMap, BTreeSet};

use treecast_proto::{Ip, mix};
use treecast_underlay::infer::{LinkKey, coordinates::distance, max_delta};

use crate::{
    lead::directory::Directory,
    locality::Remoteness,
    model::{ClusterId, HostId, HostRoute, Member, Peer, Summary},
    state::State,
    topology::{Endpoint, Topology, embed_members, is_flat, member_traces},
    tuning::{
        BETTER_GATEWAY, ENOUGH_WAYS, FAST_MBPS, FEW_CLUSTERS, LAGGING_SHARE, MAX_PROBE_PARTNERS, NEIGHBOUR_TRACES,
        TRACES_PER_STEP, WAYS_IN_PER_STEP,
    },
};

/// The sender and the receiver.
pub type Pair = (HostId, HostId);

pub struct BandwidthProbe {
    pub from: HostId,
    pub to: HostId,
    pub links: Vec<LinkKey>,
}

/// The paper's limit on the traces that a host makes in one round.
pub fn trace_budget(hosts: usize) -> usize {
    (2.0 * (hosts.max(2) as f64).log2()).ceil() as usize
}

/// Traces between members: the edges that carry data and the stale routes, then those that Max-Delta picks.
pub fn host_traces(state: &State, now_ms: u64, is_allowed: impl Fn(Pair) -> bool) -> Vec<Pair> {
    let is_allowed = |(from, to): Pair| state.peer(to).is_some_and(|to| to.is_dialable()) && is_allowed((from, to));
    let lanes = state.plans.values().flat_map(|plan| &plan.lanes);
    let in_use = lanes.flat_map(|lane| &lane.hosts).filter_map(|edge| Some((edge.parent?, edge.child)));
    let needs_trace = |pair: &Pair| state.host_routes.get(pair).is_none_or(|route| route.measured.needs_trace(now_ms));
    let due: BTreeSet<_> = in_use.chain(state.host_routes.keys().copied()).filter(needs_trace).collect();
    let mut pairs: Vec<_> =
        due.into_iter().filter(|&(from, to)| state.is_member(from) && is_allowed((from, to))).collect();
    pairs.extend(exploring_traces(state, is_allowed));
    pairs
}

/// Traces of new routes, for the hosts that have fewer than the paper's budget.
///
/// Max-Delta seeks unknown links, and so passes over neighbours. But those make the best edges, and without them each
/// host of a remote corner needs its own copy from afar. So a host's last few traces go to the nearest.
fn exploring_traces(state: &State, is_allowed: impl Fn(Pair) -> bool) -> Vec<Pair> {
    let hosts: Vec<_> = state.members.keys().copied().collect();
    let budget = trace_budget(hosts.len()).min(hosts.len().saturating_sub(1));
    let is_target = |from: usize, to: usize| {
        let pair = (hosts[from], hosts[to]);
        from != to && !state.host_routes.contains_key(&pair) && is_allowed(pair)
    };
    let traces_left = |from: usize| {
        let left = budget.saturating_sub(state.routes_from(hosts[from]).count());
        if left > 0 && (0..hosts.len()).any(|to| is_target(from, to)) { left } else { 0 }
    };
    let left: Vec<_> = (0..hosts.len()).map(traces_left).collect();
    if left.iter().all(|&left| left == 0) {
        return Vec::new();
    }
    // Where every pair is traced, the order does not matter.
    let for_neighbours = if budget + 1 < hosts.len() { NEIGHBOUR_TRACES } else { 0 };
    let points = embed_members(state);
    let quotas: Vec<_> = left.iter().map(|left| left.saturating_sub(for_neighbours).min(TRACES_PER_STEP)).collect();
    let may_trace = |from: usize, to: usize| is_allowed((hosts[from], hosts[to]));
    let mut picks = max_delta(&points, &member_traces(state), &quotas, may_trace);
    for from in (0..hosts.len()).filter(|&from| (1..=for_neighbours).contains(&left[from])) {
        let mut targets: Vec<_> = (0..hosts.len()).filter(|&to| is_target(from, to)).collect();
        targets.sort_by(|&a, &b| distance(&points[from], &points[a]).total_cmp(&distance(&points[from], &points[b])));
        picks.extend(targets.into_iter().take(left[from]).map(|to| (from, to)));
    }
    picks.into_iter().map(|(from, to)| (hosts[from], hosts[to])).collect()
}

/// For a crowded site: more traces to each host whose ways in end on too few links between routers. Every cluster with
/// a host behind that router needs a copy over one of them.
pub fn traces_for_ways_in(state: &State, is_allowed: impl Fn(Pair) -> bool) -> Vec<Pair> {
    let mut last_links: BTreeMap<HostId, Vec<Ip>> = BTreeMap::new();
    for route in state.host_routes.values() {
        let Some([_, .., last]) = route.measured.trace().map(|trace| &trace.routers[..]) else { continue };
        let Some(address) = last.address else { continue };
        let known = last_links.entry(route.to).or_default();
        if !known.contains(&address) {
            known.push(address);
        }
    }
    let is_dialable = |host: HostId| state.peer(host).is_some_and(|peer| peer.is_dialable());
    let mut pairs = Vec::new();
    for (&to, _) in last_links.iter().filter(|&(&to, links)| links.len() < ENOUGH_WAYS && is_dialable(to)) {
        let relays = state.members.values().filter(|member| member.relay && member.id() != to);
        let untraced = relays.map(|from| (from.id(), to)).filter(|pair| !state.host_routes.contains_key(pair));
        pairs.extend(untraced.filter(|&pair| is_allowed(pair)).take(WAYS_IN_PER_STEP));
    }
    pairs
}

/// The relays whose way out of the cluster is not known. Behind a single router, all have the same.
pub fn exit_traces(state: &State, now_ms: u64) -> Vec<HostId> {
    let relays = state.members.values().filter(|member| member.relay).map(Member::id);
    let is_due = |host: &HostId| state.exit_routes.get(host).is_none_or(|route| route.traced.is_stale(now_ms));
    let due: Vec<_> = relays.filter(is_due).collect();
    if due.is_empty() || is_flat(state.host_routes.values()) { Vec::new() } else { due }
}

/// Where to trace exit routes to: the farthest cluster, which is the least likely to share the site.
pub fn far_gateway(state: &State, directory: &Directory) -> Option<(ClusterId, Peer)> {
    let known = state.cluster_routes.values().filter_map(|route| {
        let gateway = directory.get(route.cluster)?.gateway?;
        Some((route.measured.trace()?.rtt_us, route.cluster, gateway))
    });
    known.max_by_key(|&(rtt_us, ..)| rtt_us).map(|(_, cluster, gateway)| (cluster, gateway))
}

/// Bandwidth probes between members: enough to cover every link, and then to clear the hosts that only looked slow
/// because their partner was.
pub fn bandwidth_probes(
    state: &State,
    topology: &Topology,
    now_ms: u64,
    is_allowed: impl Fn(Pair) -> bool,
) -> Vec<BandwidthProbe> {
    let is_willing = |host: HostId| state.members.get(&host).is_some_and(|member| member.probes_bandwidth);
    let is_usable =
        |route: &&HostRoute| is_willing(route.from) && is_willing(route.to) && is_allowed((route.from, route.to));
    let mut routes: Vec<_> = state.host_routes.values().filter(is_usable).collect();
    // In an order that differs from host to host, so that the probes spread out and can run side by side.
    routes.sort_by_cached_key(|route| mix(route.from.to_wire(), route.to.to_wire()));
    let mut probes = covering_probes(&routes, topology, now_ms);
    if probes.is_empty() {
        for end in [End::Sender, End::Receiver] {
            probes.extend(second_opinions(state, &routes, topology, end));
        }
    }
    probes
}

fn probe_of(route: &HostRoute, topology: &Topology) -> Option<BandwidthProbe> {
    Some(BandwidthProbe { from: route.from, to: route.to, links: topology.way(route.from, route.to)?.links.clone() })
}

/// Probes over the links that have no bandwidth, and of the routes whose bandwidth is in doubt.
fn covering_probes(routes: &[&HostRoute], topology: &Topology, now_ms: u64) -> Vec<BandwidthProbe> {
    let mut covered = BTreeSet::new();
    let mut probes = Vec::new();
    for route in routes {
        let Some(probe) = probe_of(route, topology) else { continue };
        let has_unknown_link = probe.links.iter().any(|link| topology.mbps(*link).is_none() && !covered.contains(link));
        let is_in_doubt = route.measured.rate().is_some() && route.measured.needs_bandwidth_probe(1, now_ms);
        if has_unknown_link || is_in_doubt {
            covered.extend(probe.links.iter().copied());
            probes.push(probe);
        }
    }
    probes
}

#[derive(Clone, Copy)]
enum End {
    Sender,
    Receiver,
}

impl End {
    fn opposite(self) -> Self {
        match self {
            Self::Sender => Self::Receiver,
            Self::Receiver => Self::Sender,
        }
    }

    fn host(self, route: &HostRoute) -> HostId {
        match self {
            Self::Sender => route.from,
            Self::Receiver => route.to,
        }
    }

    /// The bandwidth of the link that a host uses at this end, or zero.
    fn mbps(self, host: HostId, topology: &Topology) -> f64 {
        let link = match self {
            Self::Sender => host.uplink(),
            Self::Receiver => host.downlink(),
        };
        topology.mbps(link).unwrap_or(0.0)
    }
}

/// For each host that looks slow at this end of a route, a probe with the fastest partner that it has not had.
fn second_opinions(state: &State, routes: &[&HostRoute], topology: &Topology, end: End) -> Vec<BandwidthProbe> {
    let best_mbps = state.members.keys().map(|&host| end.mbps(host, topology)).fold(0.0, f64::max);
    let slow_mbps = FAST_MBPS.min(best_mbps * LAGGING_SHARE);
    let mut by_slow_host: BTreeMap<HostId, Vec<&HostRoute>> = BTreeMap::new();
    for route in routes.iter().filter(|route| end.mbps(end.host(route), topology) < slow_mbps) {
        by_slow_host.entry(end.host(route)).or_default().push(route);
    }
    let far_end = end.opposite();
    let next_probe = |routes: Vec<&HostRoute>| {
        let (probed, unprobed): (Vec<_>, Vec<_>) = routes.into_iter().partition(|route| route.measured.probes() > 0);
        let fastest = unprobed.into_iter().max_by_key(|route| far_end.mbps(far_end.host(route), topology) as u64)?;
        probe_of(fastest, topology).filter(|_| probed.len() < MAX_PROBE_PARTNERS)
    };
    by_slow_host.into_values().filter_map(next_probe).collect()
}

/// The member with the best links, keeping the present gateway unless another is clearly better.
pub fn gateway(state: &State, topology: &Topology, is_fit: impl Fn(HostId) -> bool) -> Option<HostId> {
    let merit = |member: &&Member| {
        let host = member.id();
        let mbps = End::Sender.mbps(host, topology).min(End::Receiver.mbps(host, topology)).min(FAST_MBPS);
        let is_present = state.gateway == Some(host);
        let weighted_mbps = if is_present { mbps * BETTER_GATEWAY } else { mbps };
        (!member.leaving, member.probes_bandwidth, weighted_mbps as u64, is_present)
    };
    let candidates = state.members.values().filter(|member| member.peer.is_dialable() && is_fit(member.id()));
    candidates.max_by_key(merit).map(Member::id)
}

/// The clusters to keep a route to: those downstream, the likeliest neighbours, and a few at random.
pub fn target_clusters(
    state: &State,
    directory: &Directory,
    downstream: impl Iterator<Item = ClusterId>,
) -> Vec<ClusterId> {
    let mut others: Vec<&Summary> = directory.iter().collect();
    if directory.len() > FEW_CLUSTERS {
        let budget = trace_budget(directory.len()).min(others.len());
        let nearest = budget * 2 / 3;
        others.sort_by_cached_key(|other| Remoteness::between(&state.place, &other.place));
        others[nearest..].sort_by_key(|other| mix(directory.own().cluster.to_wire(), other.cluster.to_wire()));
        others.truncate(budget);
    }
    let others: Vec<_> = others.iter().map(|other| other.cluster).collect();
    let mut clusters: Vec<_> = downstream.filter(|cluster| !others.contains(cluster)).collect();
    clusters.extend(others);
    clusters
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn a_host_whose_ways_in_all_end_on_one_link_is_traced_from_the_others_too() {
        let traces_with = |last_routers: [u64; 3]| {
            let mut state = state_of(5);
            for (from, last) in (2..).zip(last_routers) {
                state.host_routes.insert((host(from), host(1)), host_route(from, 1, &[from, last], 0.0));
            }
            traces_for_ways_in(&state, |_| true)
        };
        assert_eq!(traces_with([70, 70, 70]), [(host(5), host(1))]);
        assert_eq!(traces_with([70, 71, 72]), []);
    }
}
