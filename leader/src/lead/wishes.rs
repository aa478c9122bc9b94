//! Which probes would teach the most. `survey` decides when they run.

use std::collections::BTreeSet;

use treecast_proto::{ClusterId, Contact, HostId, Record, Route, Summary, mix, mix_bytes};
use treecast_underlay::infer::{
    Atlas, Link, LinkKey,
    coordinates::{Point, embed},
    max_delta,
};

use super::directory::Directory;
use crate::{
    locality::{is_flat, likelihood},
    state::{State, contact},
};

/// Routes change and links are upgraded, so a measurement this old is made again.
const STALE_MS: u64 = 600_000;
/// A host's own link is timed again with a faster partner if it looks narrower than this share of the best.
const LAGGING: f64 = 0.8;
/// A short transfer cannot tell links apart above this.
const FAST_MBPS: f64 = 500.0;
/// Max-Delta learns from each trace, so a host makes only a few before the choice is made again.
const TRACES_PER_STEP: usize = 3;
/// Up to this many clusters, all pairs are traced and each is timed three times, in case two transfers met.
const FEW_CLUSTERS: usize = 12;

pub type Pair = (HostId, HostId);

/// The paper's limit on the traces that a host makes in one round.
pub fn trace_budget(hosts: usize) -> usize {
    (2.0 * (hosts.max(2) as f64).log2()).ceil() as usize
}

/// What stands for a host's links where routers are silent.
pub fn site(record: &Record) -> u64 {
    mix_bytes(0, record.zone.as_bytes())
}

pub fn atlas(state: &State) -> Atlas {
    let (mut atlas, site) = (Atlas::default(), |host| state.members.get(&host).map_or(0, site));
    state.routes.values().for_each(|route| atlas.add_hosts(route, (site(route.from), site(route.to))));
    atlas
}

fn indexed(state: &State) -> impl Iterator<Item = (usize, usize, &treecast_proto::Trace)> {
    let ids: Vec<_> = state.members.keys().copied().collect();
    state.routes.values().filter_map(move |route| {
        Some((ids.binary_search(&route.from).ok()?, ids.binary_search(&route.to).ok()?, route.trace.as_ref()?))
    })
}

/// Every member's coordinates, in the order of `state.members`.
pub fn embed_members(state: &State) -> Vec<Point> {
    let rtts: Vec<_> = indexed(state).map(|(from, to, trace)| (from, to, trace.rtt_us as f32 / 1e3)).collect();
    embed(state.members.len(), &rtts)
}

fn needs_trace(route: Option<&Route>, now_ms: u64) -> bool {
    route.is_none_or(|route| route.trace.is_none() || now_ms.saturating_sub(route.traced_ms) > STALE_MS)
}

fn needs_gauge(route: &Route, times: u32, now_ms: u64) -> bool {
    route.gauges < times || route.starved_ms > 0 || now_ms.saturating_sub(route.gauged_ms) > STALE_MS
}

/// Traces between members: the edges that carry data, then stale routes, then those that Max-Delta picks.
pub fn traces(state: &State, now_ms: u64, allowed: impl Fn(Pair) -> bool) -> Vec<Pair> {
    let ids: Vec<_> = state.members.keys().copied().collect();
    let allowed = |pair: Pair| state.contact(pair.1).is_some_and(|to| to.dialable()) && allowed(pair);
    let edges = state.plans.values().flat_map(|plan| &plan.lanes).flat_map(|lane| &lane.hosts);
    let known = edges.map(|edge| (edge.parent, edge.child)).chain(state.routes.keys().copied());
    let due: BTreeSet<_> = known.filter(|pair| needs_trace(state.routes.get(pair), now_ms)).collect();
    let mut pairs: Vec<_> =
        due.into_iter().filter(|&pair| ids.binary_search(&pair.0).is_ok() && allowed(pair)).collect();

    let budget = trace_budget(ids.len()).min(ids.len().saturating_sub(1));
    let made = |&host: &HostId| state.routes.range((host, 0)..=(host, u64::MAX)).count();
    let mut quotas: Vec<_> = ids.iter().map(|host| budget.saturating_sub(made(host)).min(TRACES_PER_STEP)).collect();
    let has_target = |from: HostId| {
        ids.iter().any(|&to| to != from && !state.routes.contains_key(&(from, to)) && allowed((from, to)))
    };
    quotas
        .iter_mut()
        .zip(&ids)
        .filter(|(quota, from)| **quota > 0 && !has_target(**from))
        .for_each(|(quota, _)| *quota = 0);
    if quotas.iter().any(|&quota| quota > 0) {
        let traces: Vec<_> = indexed(state).collect();
        let picks = max_delta(&embed_members(state), &traces, &quotas, |from, to| allowed((ids[from], ids[to])));
        pairs.extend(picks.into_iter().map(|(from, to)| (ids[from], ids[to])));
    }
    pairs
}

/// The relays whose way out of the cluster is not known. Behind a single router, all have the same.
pub fn ways_out(state: &State, now_ms: u64) -> Vec<HostId> {
    let relays = state.members.iter().filter(|(_, record)| record.relay).map(|(&host, _)| host);
    let due: Vec<_> = relays.filter(|host| needs_trace(state.ways_out.get(host), now_ms)).collect();
    if due.is_empty() || is_flat(state.routes.values()) { Vec::new() } else { due }
}

/// Where to trace ways out to: the farthest cluster, which is the least likely to share the site.
pub fn far_gateway(state: &State, directory: &Directory) -> Option<(ClusterId, Contact)> {
    let gateway = |route: &Route| Some((route.to_cluster, directory.get(route.to_cluster)?.gateway?));
    let known = state.trunks.values().filter_map(|route| Some((route.trace.as_ref()?.rtt_us, gateway(route)?)));
    known.max_by_key(|&(rtt_us, _)| rtt_us).map(|(_, gateway)| gateway)
}

/// Transfers between members, each with the links that it takes: enough to cover every link, and then to clear
/// the hosts that only looked slow because their partner was.
pub fn gauges(state: &State, atlas: &Atlas, now_ms: u64, allowed: impl Fn(Pair) -> bool) -> Vec<(Pair, Vec<LinkKey>)> {
    let willing = |host: HostId| state.members.get(&host).is_some_and(|record| record.gauges);
    let usable = |route: &&Route| willing(route.from) && willing(route.to) && allowed((route.from, route.to));
    let with_links = |route: &Route| Some(((route.from, route.to), &atlas.way(route.from, route.to)?.links));
    let mut covered = BTreeSet::new();
    let mut wishes = Vec::new();
    // In an order that differs from host to host, so that the transfers spread out and can run side by side.
    let mut routes: Vec<_> = state.routes.values().filter(usable).collect();
    routes.sort_by_cached_key(|route| mix(route.from, route.to));
    for route in &routes {
        let Some((pair, links)) = with_links(route) else { continue };
        let unknown = links.iter().any(|link| atlas.mbps(*link).is_none() && !covered.contains(link));
        if unknown || route.mbps > 0.0 && needs_gauge(route, 1, now_ms) {
            covered.extend(links.iter().copied());
            wishes.push((pair, links.clone()));
        }
    }
    if !wishes.is_empty() {
        return wishes;
    }
    let width = |link: Link| atlas.mbps(link.key()).unwrap_or(0.0);
    type Side = (fn(&Route) -> HostId, fn(HostId) -> Link);
    let (sender, receiver): (Side, Side) = ((|route| route.from, Link::Up), (|route| route.to, Link::Down));
    for ((own, own_link), (partner, partner_link)) in [(sender, receiver), (receiver, sender)] {
        let mut by_host = routes.clone();
        by_host.sort_by_key(|route| own(route));
        let best = state.members.keys().map(|&host| width(own_link(host))).fold(0.0, f64::max);
        for &host in state.members.keys().filter(|&&host| width(own_link(host)) < FAST_MBPS.min(best * LAGGING)) {
            let its = || {
                by_host[by_host.partition_point(|route| own(route) < host)..]
                    .iter()
                    .take_while(|route| own(route) == host)
            };
            let partner_width = |route: &&&Route| width(partner_link(partner(route))) as u64;
            let fresh = its().filter(|route| route.gauges == 0).max_by_key(partner_width);
            if its().filter(|route| route.gauges > 0).count() < 3 {
                wishes.extend(fresh.and_then(|route| with_links(route)).map(|(pair, links)| (pair, links.clone())));
            }
        }
    }
    wishes
}

/// The member with the best links, keeping the present gateway unless another is clearly better.
pub fn gateway(state: &State, atlas: &Atlas, fit: impl Fn(HostId) -> bool) -> Option<HostId> {
    let hosts = state.members.values().filter(|record| contact(record).dialable() && fit(contact(record).id));
    let merit = |record: &&Record| {
        let host = contact(record).id;
        let width = |link: Link| atlas.mbps(link.key()).unwrap_or(0.0).min(FAST_MBPS);
        let mbps = width(Link::Up(host)).min(width(Link::Down(host)));
        let present = host == state.gateway;
        (!record.leaving, record.gauges, (mbps * if present { 1.5 } else { 1.0 }) as u64, present)
    };
    hosts.max_by_key(merit).map(|record| contact(record).id)
}

/// The clusters to keep a route to: those that this one feeds, the likeliest neighbours, and a few at random.
pub fn neighbours(state: &State, directory: &Directory, fed: impl Iterator<Item = ClusterId>) -> Vec<ClusterId> {
    let mut others: Vec<&Summary> = directory.iter().collect();
    if directory.len() > FEW_CLUSTERS {
        let budget = trace_budget(directory.len()).min(others.len());
        others.sort_by_cached_key(|summary| summary.place.as_ref().map(|there| likelihood(&state.place, there)));
        others[budget * 2 / 3..].sort_by_key(|summary| mix(directory.own().cluster, summary.cluster));
        others.truncate(budget);
    }
    let mut clusters: Vec<_> = fed.collect();
    clusters.retain(|&cluster| others.iter().all(|summary| summary.cluster != cluster));
    clusters.extend(others.iter().map(|summary| summary.cluster));
    clusters
}

/// Whether the route to a cluster must be traced, between the present gateways.
pub fn trunk_needs_trace(route: Option<&Route>, gateways: Pair, now_ms: u64) -> bool {
    needs_trace(route.filter(|route| (route.from, route.to) == gateways), now_ms)
}

pub fn trunk_needs_gauge(route: &Route, clusters: usize, now_ms: u64) -> bool {
    needs_gauge(route, if clusters <= FEW_CLUSTERS { 3 } else { 1 }, now_ms)
}
