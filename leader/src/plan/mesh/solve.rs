//! From a graph and its links' capacities to a mesh.
//!
//! 1. The planner finds the best mix of trees, leaving out nodes so slow that they would set everyone's pace.
//! 2. The edges in use are kept, unless that mix is clearly faster.
//! 3. Each slow node is hung as a leaf where there is the most room.
//! 4. Where uplinks are the limit, nodes behind one router get more edges to each other, which cost no copies.

use std::collections::{BTreeMap, BTreeSet};

use treecast_planner::{self as planner, Mix, MixOptions, Problem};
use treecast_proto::mix;
use treecast_underlay::infer::LinkKey;

use super::graph::{Graph, Way};
use crate::plan::draft::quantile;

/// Moving costs new connections and their slow start, and estimates are off by about this much.
const WORTH_MOVING: f64 = 1.12;
/// The share of the rate that a mix may give up for fewer edges and fewer copies between routers.
const SLACK: f64 = 0.04;
/// More trees seldom add a percent, and each adds connections.
const MAX_TREES: usize = 12;
/// A node is slow if its widest way is below this share of the upper quartile of all nodes'.
const SLOW_SHARE: f64 = 0.34;
/// Slow nodes are left out of the mix only if the others then get this many times the rate.
const WORTH_LEAVING_OUT: f64 = 2.0;
/// The level above may leave a link no less than this share, as TCP would not let it take all.
const LEAST_SHARE_LEFT: f64 = 0.25;
/// Uplinks are the limit if the mix uses this share of their sum.
const TIGHT_SHARE: f64 = 0.4;
/// How many parents each node then gets, where it has neighbours behind its router.
const PARENTS_WHEN_TIGHT: usize = 4;
/// The same while no uplink has been measured, so that one slow host does not hold up a chain below it.
const PARENTS_WHEN_BLIND: usize = 3;
/// Capacities that differ by less than this factor count as the same in a fingerprint.
const FINGERPRINT_STEP: f64 = 1.15;

/// An edge that may carry the file, between hosts or between clusters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MeshEdge {
    pub parent: u64,
    pub child: u64,
    /// What the mix puts on it. Zero for an edge that is only there in case it helps.
    pub mbps: f64,
    pub routers: u32,
}

pub struct Task<'a> {
    pub graph: &'a Graph<'a>,
    pub capacities: BTreeMap<LinkKey, f64>,
    /// The edges in use, by node.
    pub previous: BTreeSet<(usize, usize)>,
    /// `None` for as many as are of use.
    pub max_trees: Option<u32>,
    /// More than this is of no use, so the trees may as well be shallow.
    pub enough_mbps: Option<f64>,
    /// Whether any uplink has been measured.
    pub uplinks_known: bool,
}

#[derive(Default)]
pub struct Mesh {
    /// The rate on each edge, by node.
    pub edges: BTreeMap<(usize, usize), f64>,
    /// The heaviest tree, with the slow nodes hung on it.
    pub parents: Vec<Option<usize>>,
    pub slow: BTreeSet<usize>,
    pub mbps: f64,
    pub link_mbps: BTreeMap<LinkKey, f64>,
    pub bottleneck: Option<LinkKey>,
}

impl Task<'_> {
    /// Equal for two tasks that would have about the same answer.
    pub fn fingerprint(&self) -> u64 {
        let ids = self.graph.ids.iter().fold(0, |sum, &id| mix(sum, id));
        let ways = self.graph.ways.keys().fold(ids, |sum, &(from, to)| mix(mix(sum, from as u64), to as u64));
        self.graph.links.iter().fold(ways, |sum, (key, link)| {
            let step = self.capacities[key].log(FINGERPRINT_STEP).round() as i64;
            let copies = mix(link.own_copies.into(), link.max_copies.map_or(0, u64::from));
            mix(mix(sum, step as u64), copies)
        })
    }

    pub fn solve(&self) -> Option<Mesh> {
        let mut mesh = self.mix_without(BTreeSet::new(), |_| true)?;
        let widths = self.widths();
        let usual = quantile(widths.iter().copied().filter(|mbps| mbps.is_finite()), 0.75).unwrap_or(0.0);
        let slow: BTreeSet<_> = (0..widths.len()).filter(|&node| widths[node] < usual * SLOW_SHARE).collect();
        if slow.iter().any(|&node| widths[node] < mesh.mbps * WORTH_LEAVING_OUT) {
            let faster = self.mix_without(slow, |_| true).filter(|faster| faster.mbps > mesh.mbps * WORTH_LEAVING_OUT);
            mesh = faster.unwrap_or(mesh);
        }
        if let Some(kept) = self.mix_on_previous_edges(&mesh.slow).filter(|kept| kept.mbps * WORTH_MOVING > mesh.mbps) {
            mesh = kept;
        }
        self.hang_slow_nodes(&mut mesh, &widths);
        if self.max_trees.is_none() {
            self.add_free_edges(&mut mesh);
        }
        Some(mesh)
    }

    /// The best mix over the edges in use. Nodes that those do not reach may take any parent.
    fn mix_on_previous_edges(&self, slow: &BTreeSet<usize>) -> Option<Mesh> {
        let mut reached = BTreeSet::from([self.graph.root]);
        let mut open = vec![self.graph.root];
        while let Some(parent) = open.pop() {
            for edge in self.previous.range((parent, 0)..(parent + 1, 0)) {
                if self.graph.ways.contains_key(edge) && !slow.contains(&edge.1) && reached.insert(edge.1) {
                    open.push(edge.1);
                }
            }
        }
        let is_kept = |way: &Way| self.previous.contains(&(way.from, way.to)) || !reached.contains(&way.to);
        (reached.len() > 1).then(|| self.mix_without(slow.clone(), is_kept))?
    }

    fn mix_without(&self, slow: BTreeSet<usize>, allowed: impl Fn(&Way) -> bool) -> Option<Mesh> {
        let nodes: Vec<_> = (0..self.graph.ids.len()).filter(|node| !slow.contains(node)).collect();
        let is_usable = |way: &&Way| allowed(way) && !slow.contains(&way.from) && !slow.contains(&way.to);
        let ways: Vec<_> = self.graph.ways.values().filter(is_usable).collect();
        let keys: BTreeSet<_> = ways.iter().flat_map(|way| way.links.iter().copied()).collect();
        let keys = Vec::from_iter(keys);
        let options = MixOptions {
            tolerance: 0.03,
            max_trees: self.max_trees.map_or(MAX_TREES, |trees| trees as usize),
            effort: 0.25,
            slack: SLACK,
            ..MixOptions::default()
        };
        let mix = planner::mix(&self.problem(&nodes, &ways, &keys), &options).ok()?;
        Some(Mesh { slow, ..self.read(&mix, &ways, &keys) })
    }

    /// The planner's source is an extra node, last of all, whose one path to the root carries what is enough.
    fn problem(&self, nodes: &[usize], ways: &[&Way], keys: &[LinkKey]) -> Problem {
        let host = |node: usize| nodes.partition_point(|&other| other < node);
        let link = |key: &LinkKey| {
            let link = &self.graph.links[key];
            let max_copies = link.max_copies.map(|copies| copies + link.own_copies);
            planner::Link { mbps: Some(self.room(*key)), max_copies, reserved: link.own_copies }
        };
        let path = |way: &&Way| {
            let links = way.links.iter().map(|key| keys.partition_point(|other| other < key)).collect();
            planner::Path { from: host(way.from), to: host(way.to), delay_ms: way.delay_ms, penalty: 0.0, links }
        };
        let mut problem = Problem {
            hosts: nodes.len() + 1,
            source: nodes.len(),
            links: keys.iter().map(link).collect(),
            paths: ways.iter().map(path).collect(),
        };
        problem.links.push(planner::Link { mbps: Some(self.enough_mbps.unwrap_or(1e6)), ..planner::Link::default() });
        let to = host(self.graph.root);
        problem.paths.push(planner::Path {
            from: nodes.len(),
            to,
            links: vec![keys.len()],
            ..planner::Path::default()
        });
        problem
    }

    fn read(&self, mix: &Mix, ways: &[&Way], keys: &[LinkKey]) -> Mesh {
        let mut mesh = Mesh { parents: vec![None; self.graph.ids.len()], mbps: mix.mbps, ..Mesh::default() };
        let mut children = vec![0; self.graph.ids.len()];
        for (rank, weighted) in mix.trees.iter().enumerate() {
            for way in weighted.tree.paths.iter().flatten().filter_map(|&path| ways.get(path)) {
                let is_new = !mesh.edges.contains_key(&(way.from, way.to));
                if rank == 0 {
                    mesh.parents[way.to] = Some(way.from);
                } else if is_new && children[way.from] >= self.max_children(way.from) {
                    // Each tree keeps to a cap on children, and all of them together may not.
                    continue;
                }
                children[way.from] += usize::from(is_new);
                *mesh.edges.entry((way.from, way.to)).or_default() += weighted.mbps;
            }
        }
        mesh.link_mbps = keys.iter().copied().zip(mix.link_mbps.iter().copied()).collect();
        let is_enough = mix.bottlenecks.contains(&keys.len());
        mesh.bottleneck = mix.bottlenecks.first().filter(|_| !is_enough).map(|&link| keys[link]);
        mesh
    }

    /// What is left of a link for this level.
    fn room(&self, key: LinkKey) -> f64 {
        let capacity = self.capacities[&key];
        (capacity - self.graph.links[&key].transit_mbps).max(capacity * LEAST_SHARE_LEFT)
    }

    fn width(&self, way: &Way) -> f64 {
        way.links.iter().map(|&key| self.room(key)).fold(f64::INFINITY, f64::min)
    }

    fn max_children(&self, node: usize) -> usize {
        let uplink = self.graph.links.get(&self.graph.uplink_key(node));
        uplink.and_then(|link| link.max_copies).map_or(usize::MAX, |copies| copies as usize)
    }

    /// For each node, the width of the widest chain of ways from the root.
    fn widths(&self) -> Vec<f64> {
        let mut widths = vec![0.0; self.graph.ids.len()];
        widths[self.graph.root] = f64::INFINITY;
        // Floats that are not negative order as their bits do.
        let mut open = BTreeSet::from([(f64::INFINITY.to_bits(), self.graph.root)]);
        while let Some((_, from)) = open.pop_last() {
            for (_, way) in self.graph.ways.range((from, 0)..(from + 1, 0)) {
                let width = self.width(way).min(widths[from]);
                if width > widths[way.to] {
                    widths[way.to] = width;
                    open.insert((width.to_bits(), way.to));
                }
            }
        }
        widths
    }

    fn hang_slow_nodes(&self, mesh: &mut Mesh, widths: &[f64]) {
        let mut waiting = Vec::from_iter(mesh.slow.iter().copied());
        waiting.sort_by(|&a, &b| widths[b].total_cmp(&widths[a]));
        // One that only other slow nodes reach has to wait for those.
        while let Some((position, way)) = waiting
            .iter()
            .enumerate()
            .find_map(|(position, &node)| Some((position, self.roomiest_way(mesh, node, widths)?)))
        {
            waiting.remove(position);
            let mbps = widths[way.to];
            mesh.parents[way.to] = Some(way.from);
            mesh.edges.insert((way.from, way.to), mbps);
            way.links.iter().for_each(|&key| *mesh.link_mbps.entry(key).or_default() += mbps);
        }
    }

    /// The way into a slow node that gives it what it can take, and takes the least from the others.
    fn roomiest_way(&self, mesh: &Mesh, to: usize, widths: &[f64]) -> Option<&Way> {
        let is_fed = |from: usize| from == self.graph.root || mesh.parents[from].is_some();
        let merit = |way: &Way| {
            let spare = |key: &LinkKey| self.room(*key) - mesh.link_mbps.get(key).copied().unwrap_or(0.0);
            let shared = way.links.iter().filter(|&&key| key != self.graph.downlink_key(to));
            let least_spare = shared.map(spare).fold(f64::INFINITY, f64::min);
            let has_place = mesh.children(way.from) < self.max_children(way.from);
            let is_wide = self.width(way).min(widths[way.from]) >= widths[to] * 0.8;
            let fits = least_spare >= widths[to];
            let stays = fits && self.previous.contains(&(way.from, to));
            (has_place, is_wide, stays, fits, std::cmp::Reverse(way.routers), (least_spare * 10.0) as i64)
        };
        let ways = (0..self.graph.ids.len()).filter_map(|from| self.graph.ways.get(&(from, to)));
        ways.filter(|way| is_fed(way.from)).max_by_key(|way| merit(way))
    }

    /// An uplink is full only while some child wants what its host has, so a mix alone leaves uplinks idle whenever
    /// their estimates are off.
    fn add_free_edges(&self, mesh: &mut Mesh) {
        let graph = self.graph;
        let uplink =
            |node: usize| graph.links.contains_key(&graph.uplink_key(node)).then(|| self.room(graph.uplink_key(node)));
        let fast: Vec<_> = (0..graph.ids.len()).filter(|node| !mesh.slow.contains(node)).collect();
        let supply: f64 = fast.iter().filter_map(|&node| uplink(node)).sum();
        let own_copies: u32 = graph.links.values().map(|link| link.own_copies).sum();
        let demand = mesh.mbps * (fast.len() as f64 - 1.0 + f64::from(own_copies));
        let wanted = match self.uplinks_known {
            false => PARENTS_WHEN_BLIND,
            true if demand >= supply * TIGHT_SHARE => PARENTS_WHEN_TIGHT,
            true => return,
        };
        let mut children: Vec<_> = (0..graph.ids.len()).map(|node| mesh.children(node)).collect();
        let mut parents = vec![0; graph.ids.len()];
        mesh.edges.keys().for_each(|&(_, to)| parents[to] += 1);
        for round in 1..wanted {
            for &to in fast.iter().filter(|&&to| parents[to] <= round) {
                // The root's uplink is kept for chunks that nobody else has.
                let is_free = |from: &usize| {
                    let is_local = graph.ways.get(&(*from, to)).is_some_and(|way| way.routers <= 1);
                    let has_place = children[*from] < self.max_children(*from);
                    is_local && has_place && *from != graph.root && !mesh.edges.contains_key(&(*from, to))
                };
                let merit = |from: &usize| {
                    let share_mbps = uplink(*from).unwrap_or(0.0) / (children[*from] + 1) as f64;
                    (self.previous.contains(&(*from, to)), share_mbps.to_bits(), mix(graph.ids[*from], graph.ids[to]))
                };
                if let Some(from) = fast.iter().copied().filter(is_free).max_by_key(merit) {
                    mesh.edges.insert((from, to), 0.0);
                    children[from] += 1;
                }
            }
        }
    }
}

impl Mesh {
    fn children(&self, parent: usize) -> usize {
        self.edges.range((parent, 0)..(parent + 1, 0)).count()
    }

    /// The edges, by identifier.
    pub fn named_edges(&self, graph: &Graph) -> Vec<MeshEdge> {
        let edge = |(&(from, to), &mbps): (&(usize, usize), &f64)| MeshEdge {
            parent: graph.ids[from],
            child: graph.ids[to],
            mbps,
            routers: graph.ways[&(from, to)].routers,
        };
        self.edges.iter().map(edge).collect()
    }

    /// The link that limits the mix, in words. `names` are by node.
    pub fn describe_bottleneck(&self, graph: &Graph, names: &[&str]) -> String {
        let Some(key) = self.bottleneck else { return String::new() };
        let way = self.edges.keys().map(|edge| &graph.ways[edge]).find(|way| way.links.contains(&key));
        way.map_or_else(String::new, |way| graph.describe(key, way, names))
    }
}
