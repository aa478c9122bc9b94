//! A network from what the leaders of a running group have measured.

use std::collections::{BTreeMap, BTreeSet};

use treecast_proto::{GroupStatus, Route, mix_bytes};

use super::{Atlas, Link, links_between, map::Map};
use crate::{Network, NetworkError};

/// Up to this many hosts, every pair gets a path. Past it, only the traced pairs and enough others to span the group.
const ALL_PAIRS: usize = 128;

/// The underlay in a status that was asked for with routes.
pub fn from_group(status: &GroupStatus) -> Result<Network, NetworkError> {
    let (mut network, mut map) = (Network::new(true), Map::default());
    // By host id: its number, its cluster and its site.
    let mut places = BTreeMap::new();
    let mut clusters = BTreeMap::<u64, Vec<u64>>::new();
    for (cluster, members) in (1..).zip(status.clusters.iter().map(|cluster| &cluster.members)) {
        for member in members {
            // A host that is moving is in two clusters for a moment.
            let Some(contact) = member.contact.filter(|_| network.host(&member.name).is_none()) else { continue };
            let host = network.add_host(&member.name)?;
            network.host_mut(host).zone = Some(member.zone.clone()).filter(|zone| !zone.is_empty());
            network.host_mut(host).max_children = (!member.relay || !contact.dialable()).then_some(0);
            places.insert(contact.id, (host as u64, cluster, mix_bytes(0, member.zone.as_bytes())));
            clusters.entry(cluster).or_default().push(host as u64);
        }
    }
    let source = status.streams.iter().map(|stream| stream.source.as_str()).find(|name| network.host(name).is_some());
    let relay = network.hosts().iter().position(|host| host.max_children.is_none());
    if let Some(source) = source.or(relay.map(|host| network.host_name(host))).map(str::to_owned) {
        network.set_source(&source)?;
    }

    let (mut inside, mut trunks, mut traced) = (Atlas::default(), BTreeMap::new(), BTreeSet::new());
    for route in status.clusters.iter().flat_map(|cluster| &cluster.routes) {
        let (Some(from), Some(to), Some(trace)) = (places.get(&route.from), places.get(&route.to), &route.trace) else {
            continue;
        };
        if from.0 == to.0 {
            continue;
        }
        let route = Route { from: from.0, to: to.0, ..route.clone() };
        let sites = if from.1 == to.1 { (from.2, to.2) } else { (from.1, to.1) };
        if from.1 == to.1 {
            inside.add_hosts(&route, sites);
        } else {
            trunks.insert(sites, links_between(trace, sites));
        }
        map.add(&route, sites, true);
        traced.insert((from.0, to.0));
    }

    let mut guess = |from: u64, to: u64, middle: &[Link]| {
        if from != to && traced.insert((from, to)) {
            map.guess([&[Link::Up(from)], middle, &[Link::Down(to)]].concat());
        }
    };
    let few = network.hosts().len() <= ALL_PAIRS;
    let hub = |hosts: &[u64]| {
        hosts.iter().copied().find(|&host| network.hosts()[host as usize].max_children.is_none()).unwrap_or(hosts[0])
    };
    for hosts in clusters.values() {
        let hub = hub(hosts);
        for (from, to) in pairs(hosts, hosts).filter(|&(from, to)| few || from == hub || to == hub) {
            let mut middle: Vec<_> = inside.likely_links(from, to).iter().filter_map(|&key| inside.link(key)).collect();
            middle.retain(|link| !matches!(link, Link::Up(_) | Link::Down(_)));
            guess(from, to, &middle);
        }
    }
    for ((from, to), middle) in trunks.iter().filter(|_| few) {
        pairs(&clusters[from], &clusters[to]).for_each(|(from, to)| guess(from, to, middle));
    }
    // A cluster that no trace leads to is joined to the first by links of unknown width.
    let mut reached = BTreeSet::new();
    let first = clusters.keys().next().copied().unwrap_or_default();
    for (&cluster, hosts) in &clusters {
        if cluster != first && !reached.contains(&cluster) {
            guess(hub(&clusters[&first]), hub(hosts), &[Link::Exit(first), Link::Entry(cluster)]);
        }
        let mut todo = vec![cluster];
        while let Some(at) = todo.pop() {
            if reached.insert(at) {
                todo.extend(trunks.range((at, 0)..=(at, u64::MAX)).map(|(ends, _)| ends.1));
            }
        }
    }
    map.draw(&mut network)?;
    Ok(network)
}

fn pairs<'a>(from: &'a [u64], to: &'a [u64]) -> impl Iterator<Item = (u64, u64)> + 'a {
    from.iter().flat_map(move |&from| to.iter().map(move |&to| (from, to)))
}
