//! Edges beyond those of the mix, for the case that the estimates are wrong.
//!
//! *Free* edges are no longer than a node's shortest in the mix, so they cost no more copies between routers. They are
//! added where uplinks are the limit, and used like any other.
//! *Spare* edges cross links that seem to have room, and a node uses one only while its parent is well ahead.

use std::collections::BTreeSet;

use treecast_underlay::infer::LinkKey;

use super::{
    graph::Way,
    solve::{Mesh, Task},
};
use crate::{
    topology::Endpoint,
    tuning::{PARENTS_WHEN_BLIND, PARENTS_WHEN_TIGHT, SPARE_PARENTS, SPARE_SHARE, TIGHT_SHARE},
};

/// Adds both kinds, unless the sender has asked for a number of trees.
pub fn add_extras(task: &Task<impl Endpoint>, mesh: &mut Mesh) {
    if task.max_trees.is_none() {
        add_free_edges(task, mesh);
        add_spare_edges(task, mesh);
    }
}

/// Makes these edges spare ones, whether their links seem to have room or not.
pub fn add_spares(task: &Task<impl Endpoint>, mesh: &mut Mesh, edges: &BTreeSet<(usize, usize)>) {
    if task.max_trees.is_some() {
        return;
    }
    for &(from, to) in edges {
        let spare_children = mesh.spares.iter().filter(|&&(parent, _)| parent == from).count();
        let has_place = mesh.children(from) + spare_children < task.max_children(from);
        if has_place && !mesh.edges.contains_key(&(from, to)) {
            mesh.spares.extend([(from, to)]);
        }
    }
}

/// One spare edge more from the root, although its uplink seems full. Only that can show the uplink to be wider.
pub fn try_root_uplink(task: &Task<impl Endpoint>, mesh: &mut Mesh) {
    let graph = task.graph;
    let has_spare = mesh.spares.iter().any(|&(from, _)| from == graph.root);
    let has_all_trees = task.max_trees.is_some_and(|most| mesh.trees >= most as usize);
    if has_all_trees || has_spare || mesh.children(graph.root) >= task.max_children(graph.root) {
        return;
    }
    let is_open = |way: &&Way| {
        let mut beyond_the_uplink = way.links.iter().filter(|&&key| key != graph.uplink_key(graph.root));
        let is_unused = !mesh.edges.contains_key(&(way.from, way.to)) && !mesh.slow.contains(&way.to);
        way.from == graph.root && is_unused && beyond_the_uplink.all(|&key| has_room(task, mesh, key))
    };
    let shortest = graph.ways.values().filter(is_open).min_by_key(|way| way.routers);
    mesh.spares.extend(shortest.map(|way| (way.from, way.to)));
}

/// Whether a link could take a spare edge.
fn has_room(task: &Task<impl Endpoint>, mesh: &Mesh, key: LinkKey) -> bool {
    let own_mbps = f64::from(task.graph.links[&key].own_copies) * mesh.mbps;
    let load_mbps = mesh.link_mbps.get(&key).copied().unwrap_or(0.0) + own_mbps;
    task.room(key) - load_mbps >= mesh.mbps * SPARE_SHARE
}

/// An uplink is full only while some child wants what its host has, so a mix alone leaves uplinks idle whenever
/// their estimates are off.
fn add_free_edges(task: &Task<impl Endpoint>, mesh: &mut Mesh) {
    let graph = task.graph;
    let uplink =
        |node: usize| graph.links.contains_key(&graph.uplink_key(node)).then(|| task.room(graph.uplink_key(node)));
    let fast: Vec<_> = (0..graph.ids.len()).filter(|node| !mesh.slow.contains(node)).collect();
    let supply: f64 = fast.iter().filter_map(|&node| uplink(node)).sum();
    let own_copies: u32 = graph.links.values().map(|link| link.own_copies).sum();
    let demand = mesh.mbps * (fast.len() as f64 - 1.0 + f64::from(own_copies));
    let wanted = match task.uplinks_known {
        false => PARENTS_WHEN_BLIND,
        // In a single tree, each uplink is known to carry all that is asked of it.
        true if mesh.trees > 1 && demand >= supply * TIGHT_SHARE => PARENTS_WHEN_TIGHT,
        true => return,
    };
    let mut children: Vec<_> = (0..graph.ids.len()).map(|node| mesh.children(node)).collect();
    let mut parents = vec![0; graph.ids.len()];
    mesh.edges.keys().for_each(|&(_, to)| parents[to] += 1);
    let mut free_routers = vec![u32::MAX; graph.ids.len()];
    for (from, to) in mesh.edges.keys().copied() {
        let routers = if task.uplinks_known { graph.ways[&(from, to)].routers } else { 1 };
        free_routers[to] = free_routers[to].min(routers.max(1));
    }
    for round in 1..wanted {
        for &to in fast.iter().filter(|&&to| to != graph.root && parents[to] <= round) {
            // The root's uplink is kept for chunks that nobody else has.
            let is_free = |from: &usize| {
                let is_near = graph.ways.get(&(*from, to)).is_some_and(|way| way.routers <= free_routers[to]);
                let has_place = children[*from] < task.max_children(*from);
                is_near && has_place && *from != graph.root && !mesh.edges.contains_key(&(*from, to))
            };
            let merit = |from: &usize| {
                let share_mbps = uplink(*from).unwrap_or(0.0) / (children[*from] + 1) as f64;
                (task.previous.contains(&(*from, to)), share_mbps.to_bits(), graph.tie_break(*from, to))
            };
            if let Some(from) = fast.iter().copied().filter(is_free).max_by_key(merit) {
                mesh.edges.insert((from, to), 0.0);
                children[from] += 1;
            }
        }
    }
}

/// A node's spare edges have as little in common as can be, with each other and with its edges in the mix.
///
/// A node that seems to have a narrow downlink gets them too. If the narrow link is really further up, only another way
/// in can show that.
fn add_spare_edges(task: &Task<impl Endpoint>, mesh: &mut Mesh) {
    let graph = task.graph;
    let mut ways_in = vec![Vec::new(); graph.ids.len()];
    graph.ways.values().for_each(|way| ways_in[way.to].push(way));
    let mut children: Vec<_> = (0..graph.ids.len()).map(|node| mesh.children(node)).collect();
    let mut spares = Vec::new();
    for (to, ways) in ways_in.into_iter().enumerate().filter(|(to, _)| *to != graph.root) {
        let (mut chosen, mut others): (Vec<_>, Vec<_>) =
            ways.into_iter().partition(|way| mesh.edges.contains_key(&(way.from, to)));
        // A neighbour behind the same router has nothing new for a node that is already fed by one.
        let is_fed_from_afar = chosen.iter().any(|way| way.routers > 1);
        let is_open = |way: &Way| {
            way.links.iter().filter(|&&key| key != graph.downlink_key(to)).all(|&key| has_room(task, mesh, key))
        };
        others.retain(|way| (way.routers > 1 || is_fed_from_afar) && !mesh.slow.contains(&way.from) && is_open(way));
        for _ in 0..SPARE_PARENTS {
            let cost = |way: &Way| {
                let shared = chosen.iter().flat_map(|other| &other.links).filter(|key| way.links.contains(key)).count();
                (shared, way.routers, graph.tie_break(way.from, to))
            };
            others.retain(|way| children[way.from] < task.max_children(way.from));
            let Some(best) = (0..others.len()).min_by_key(|&position| cost(others[position])) else { break };
            let way = others.swap_remove(best);
            children[way.from] += 1;
            spares.push((way.from, to));
            chosen.push(way);
        }
    }
    mesh.spares.extend(spares);
}
