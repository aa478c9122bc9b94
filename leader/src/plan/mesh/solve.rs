//! From a graph and its links' capacities to a mesh.
//!
//! 1. The planner finds the best mix of trees, leaving out nodes so slow that they would set everyone's pace.
//! 2. The edges in use are kept, unless that mix is clearly faster.
//! 3. Each slow node is hung as a leaf where there is the most room.
//! 4. `extras` adds edges for the case that the estimates are wrong.

use std::collections::{BTreeMap, BTreeSet};

use treecast_planner::{self as planner, Mix, MixOptions, Problem};
use treecast_proto::mix;
use treecast_underlay::infer::LinkKey;

use super::graph::{Graph, Way};
use crate::{
    plan::order::quantile,
    topology::Endpoint,
    tuning::{
        FINGERPRINT_STEP, LEAST_SHARE_LEFT, MAX_MIX_TREES, MIX_EFFORT, MIX_SLACK, MIX_TOLERANCE, NARROW_DOWNLINK,
        NARROW_WAY, SLOW_NODE_SHARE, WORTH_MIXING, WORTH_MOVING,
    },
};

/// The planner needs some limit on the rate, and no mix comes near this one.
const NO_LIMIT_MBPS: f64 = 1e6;

/// An edge that may carry the file, between hosts or between clusters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MeshEdge<Id> {
    pub parent: Id,
    pub child: Id,
    /// What the mix puts on it. Zero for an edge that is only there in case it helps, or leads to a slow node.
    pub mbps: f64,
    pub routers: u32,
}

pub struct Task<'a, Id> {
    pub graph: &'a Graph<'a, Id>,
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
    /// The slow nodes that their own downlink holds back.
    pub narrow: BTreeSet<usize>,
    /// Edges that are used only while their parent is well ahead.
    pub spares: BTreeSet<(usize, usize)>,
    pub trees: usize,
    pub mbps: f64,
    pub link_mbps: BTreeMap<LinkKey, f64>,
    pub bottleneck: Option<LinkKey>,
}

impl<Id: Endpoint> Task<'_, Id> {
    /// Equal for two tasks that would have about the same answer.
    pub fn fingerprint(&self) -> u64 {
        let ids = self.graph.ids.iter().fold(0, |sum, id| mix(sum, id.key()));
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
        let has_narrow_downlink = |node: usize| {
            let downlink = self.capacities.get(&self.graph.downlink_key(node));
            node != self.graph.root && downlink.is_some_and(|&mbps| mbps < usual * NARROW_DOWNLINK.share)
        };
        mesh = self.leave_out(mesh, &widths, has_narrow_downlink, NARROW_DOWNLINK.gain);
        mesh = self.leave_out(mesh, &widths, |node| widths[node] < usual * NARROW_WAY.share, NARROW_WAY.gain);
        if let Some(kept) = self.mix_on_previous_edges(&mesh.slow).filter(|kept| kept.mbps * WORTH_MOVING > mesh.mbps) {
            mesh = kept;
        }
        mesh.narrow = mesh.slow.iter().copied().filter(|&node| has_narrow_downlink(node)).collect();
        self.hang_slow_nodes(&mut mesh, &widths);
        tracing::debug!(mbps = mesh.mbps, edges = ?mesh.edges, slow = ?mesh.slow, "planned a mesh");
        Some(mesh)
    }

    /// The mix without some more nodes, if that is `gain` times as fast.
    fn leave_out(&self, mesh: Mesh, widths: &[f64], is_slow: impl Fn(usize) -> bool, gain: f64) -> Mesh {
        let slow: BTreeSet<_> = (0..widths.len()).filter(|node| is_slow(*node) || mesh.slow.contains(node)).collect();
        let holds_back = slow.difference(&mesh.slow).any(|&node| widths[node] < mesh.mbps * gain);
        let faster = holds_back.then(|| self.mix_without(slow, |_| true)).flatten();
        faster.filter(|faster| faster.mbps > mesh.mbps * gain).unwrap_or(mesh)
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
        let is_usable = |way: &&Way| {
            allowed(way) && way.to != self.graph.root && !slow.contains(&way.from) && !slow.contains(&way.to)
        };
        let ways: Vec<_> = self.graph.ways.values().filter(is_usable).collect();
        let keys: BTreeSet<_> = ways.iter().flat_map(|way| way.links.iter().copied()).collect();
        let keys = Vec::from_iter(keys);
        let problem = self.problem(&nodes, &ways, &keys);
        let mix_of = |max_trees: usize| {
            let options = MixOptions {
                tolerance: MIX_TOLERANCE,
                max_trees,
                effort: MIX_EFFORT,
                slack: MIX_SLACK,
                ..MixOptions::default()
            };
            planner::mix(&problem, &options).ok()
        };
        let mut mix = mix_of(self.max_trees.map_or(MAX_MIX_TREES, |trees| trees as usize))?;
        if mix.trees.len() > 1 {
            mix = mix_of(1).filter(|single| single.mbps * WORTH_MIXING >= mix.mbps).unwrap_or(mix);
        }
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
        problem
            .links
            .push(planner::Link { mbps: Some(self.enough_mbps.unwrap_or(NO_LIMIT_MBPS)), ..planner::Link::default() });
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
        let mut mesh = Mesh {
            parents: vec![None; self.graph.ids.len()],
            trees: mix.trees.len(),
            mbps: mix.mbps,
            ..Mesh::default()
        };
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
    pub fn room(&self, key: LinkKey) -> f64 {
        let capacity = self.capacities[&key];
        (capacity - self.graph.links[&key].transit_mbps).max(capacity * LEAST_SHARE_LEFT)
    }

    fn width(&self, way: &Way) -> f64 {
        way.links.iter().map(|&key| self.room(key)).fold(f64::INFINITY, f64::min)
    }

    pub fn max_children(&self, node: usize) -> usize {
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
            mesh.edges.insert((way.from, way.to), 0.0);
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
            let is_wide = self.width(way).min(widths[way.from]) >= widths[to] * SLOW_NODE_SHARE;
            let fits = least_spare >= widths[to];
            let stays = fits && self.previous.contains(&(way.from, to));
            // A link between routers may well be wider than any probe could show, but a relay's uplink is not.
            let fits_uplink = spare(&self.graph.uplink_key(way.from)) >= widths[to];
            (has_place, is_wide, stays, fits, fits_uplink, std::cmp::Reverse(way.routers), (least_spare * 10.0) as i64)
        };
        let ways = (0..self.graph.ids.len()).filter_map(|from| self.graph.ways.get(&(from, to)));
        ways.filter(|way| is_fed(way.from)).max_by_key(|way| merit(way))
    }
}

impl Mesh {
    pub fn children(&self, parent: usize) -> usize {
        self.edges.range((parent, 0)..(parent + 1, 0)).count()
    }

    /// The edges, by identifier.
    pub fn named_edges<Id: Endpoint>(&self, graph: &Graph<Id>) -> Vec<MeshEdge<Id>> {
        self.edges.iter().map(|(&edge, &mbps)| named(graph, edge, mbps)).collect()
    }

    /// The spare edges, by identifier.
    pub fn named_spares<Id: Endpoint>(&self, graph: &Graph<Id>) -> Vec<MeshEdge<Id>> {
        self.spares.iter().map(|&edge| named(graph, edge, 0.0)).collect()
    }

    /// The link that limits the mix, in words. `names` are by node.
    pub fn describe_bottleneck(&self, graph: &Graph<impl Endpoint>, names: &[String]) -> String {
        let Some(key) = self.bottleneck else { return String::new() };
        let way = self.edges.keys().map(|edge| &graph.ways[edge]).find(|way| way.links.contains(&key));
        way.map_or_else(String::new, |way| graph.describe(key, way, names))
    }
}

/// The rate on each edge, by parent and child.
pub fn planned_rates<Id: Endpoint>(edges: &[MeshEdge<Id>]) -> BTreeMap<(Id, Id), f64> {
    edges.iter().map(|edge| ((edge.parent, edge.child), edge.mbps)).collect()
}

fn named<Id: Endpoint>(graph: &Graph<Id>, (from, to): (usize, usize), mbps: f64) -> MeshEdge<Id> {
    MeshEdge { parent: graph.ids[from], child: graph.ids[to], mbps, routers: graph.ways[&(from, to)].routers }
}
