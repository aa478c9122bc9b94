//! Building a planner's problem over the links of a topology, and solving it for a live stream.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use treecast_planner::{self as planner, Goal, Options, Plan, PlanError, Problem, Spare};
use treecast_underlay::infer::{Link, LinkKey};

use super::order::quantile;
use crate::{
    model::{Mbps, Throughput},
    topology::{Endpoint, Topology},
    tuning::{LAST_RESORT_PENALTY, MAX_CHAIN, MIN_MEASURED_MBPS, SUSPECT_PENALTY},
};

/// How much of a plan is made anew.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Depth {
    /// Only joiners and orphans get a parent, unless that falls short.
    Attach,
    Search,
}

/// What a path costs, beside the room that it takes on its links.
pub struct Cost {
    pub delay_ms: f64,
    /// How much the leader would rather avoid it.
    pub penalty: f64,
}

/// `Node` is what the problem's hosts stand for. They are numbered by their place in `nodes`.
pub struct ProblemBuilder<'a, Node> {
    problem: Problem,
    nodes: &'a [Node],
    topology: &'a Topology,
    /// The key of each of the problem's links, and the reverse.
    keys: Vec<LinkKey>,
    index: BTreeMap<LinkKey, usize>,
    /// Given to links that were never probed: the lower quartile of the others.
    cautious_mbps: Option<f64>,
    starved: BTreeMap<(Node, Node), Mbps>,
    /// The links of the ways that starved.
    suspects: BTreeSet<LinkKey>,
}

impl<'a, Node: Endpoint> ProblemBuilder<'a, Node> {
    /// `starved` holds what streams lately got on the ways where they fell behind.
    pub fn new(topology: &'a Topology, nodes: &'a [Node], root: usize, starved: BTreeMap<(Node, Node), Mbps>) -> Self {
        let starved_ways = starved.keys().filter_map(|&(from, to)| topology.way(from, to));
        Self {
            problem: Problem { hosts: nodes.len(), source: root, links: Vec::new(), paths: Vec::new() },
            nodes,
            topology,
            keys: Vec::new(),
            index: BTreeMap::new(),
            cautious_mbps: quantile(topology.bandwidths(), 0.25),
            suspects: starved_ways.flat_map(|way| way.links.iter().copied()).collect(),
            starved,
        }
    }

    /// The problem's link for a key, added on first use.
    pub fn link(&mut self, key: LinkKey) -> &mut planner::Link {
        let index = self.index_of(key);
        &mut self.problem.links[index]
    }

    fn index_of(&mut self, key: LinkKey) -> usize {
        *self.index.entry(key).or_insert_with(|| {
            let mbps = self.topology.mbps(key).or(self.cautious_mbps);
            self.problem.links.push(planner::Link { mbps, ..planner::Link::default() });
            self.keys.push(key);
            self.keys.len() - 1
        })
    }

    /// Lets a tree use an edge, over the links with these keys.
    pub fn add_path(&mut self, from: usize, to: usize, cost: Cost, keys: &[LinkKey]) {
        let Cost { delay_ms, mut penalty } = cost;
        let mut links = Vec::with_capacity(keys.len() + 1);
        for &key in keys {
            let link = self.index_of(key);
            if !links.contains(&link) {
                links.push(link);
                penalty += if self.suspects.contains(&key) { SUSPECT_PENALTY } else { 0.0 };
            }
        }
        if let Some(&rate) = self.starved.get(&(self.nodes[from], self.nodes[to])) {
            let key = self.nodes[from].starved_link_to(self.nodes[to]);
            self.link(key).mbps = Some(rate.0.max(MIN_MEASURED_MBPS));
            links.push(self.index_of(key));
        }
        self.problem.paths.push(planner::Path { from, to, delay_ms, penalty, links });
    }

    /// The least delay at `rate`, else the most bandwidth; with no bandwidths known, the least stress.
    pub fn goal(&self, rate: Option<Mbps>) -> Goal {
        match rate {
            _ if self.cautious_mbps.is_none() && self.starved.is_empty() => Goal::Stress,
            Some(rate) => Goal::Rate(rate.0),
            None => Goal::Bandwidth,
        }
    }

    /// The least stress often means one long chain. A large one gets a copy more on each link, and so can branch.
    pub fn solve(&mut self, options: Options, depth: Depth) -> Option<Plan> {
        let depth = if options.previous.is_empty() { Depth::Search } else { depth };
        let plan = self.solve_as_asked(options.clone(), depth)?;
        if options.goal != Goal::Stress || plan.trees.iter().all(|tree| height(tree) <= MAX_CHAIN) {
            return Some(plan);
        }
        let copies = plan.bound_stress.unwrap_or(1).max(plan.max_stress - 1) + options.trees as u32;
        // A cap on a host's children is no link of the network, so its copies are not stress.
        for cap in self.problem.links.iter_mut().filter(|link| link.max_copies.is_some()) {
            cap.mbps = None;
        }
        let options = Options { goal: Goal::StressAtMost(copies), spare: Spare::Delay, ..options };
        Some(Plan { bandwidth_mbps: None, ..self.solve_as_asked(options, Depth::Search)? })
    }

    /// A tree that is too narrow is better than none, and so is one that breaks a cap, which its hosts then enforce.
    fn solve_as_asked(&mut self, mut options: Options, depth: Depth) -> Option<Plan> {
        let mut needed_mbps = 0.0;
        if let Goal::Rate(mbps) = options.goal {
            needed_mbps = mbps;
            self.tolerate_narrow_links(mbps / options.trees as f64, &mut options.previous);
        }
        let fits = |plan: &Plan| plan.links_over(&self.problem, needed_mbps).is_empty();
        if depth == Depth::Attach
            && let Some(plan) = planner::attach(&self.problem, &options).ok().filter(fits)
        {
            return Some(plan);
        }
        match planner::plan(&self.problem, &options) {
            Ok(plan) => Some(plan),
            Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => Some(*best),
            Err(_) => None,
        }
    }

    /// One host that no path can serve would put the rate out of reach, and the planner would then crowd every link
    /// down to that host's level. So each link is let carry one copy, and paths over narrow ones become a last resort.
    fn tolerate_narrow_links(&mut self, lane_mbps: f64, previous: &mut [Vec<Option<usize>>]) {
        /// Even a path that is only just too narrow gets a tenth of the penalty.
        const FULL_PENALTY_SHARE: f64 = 1.1;
        /// Keeps rounding from costing a link its one copy.
        const ROUNDING_MARGIN: f64 = 1.001;
        let Problem { links, paths, .. } = &mut self.problem;
        for path in paths {
            let narrowest_mbps = path.links.iter().filter_map(|&link| links[link].mbps).fold(lane_mbps, f64::min);
            if narrowest_mbps < lane_mbps {
                path.penalty += LAST_RESORT_PENALTY * (FULL_PENALTY_SHARE - narrowest_mbps / lane_mbps);
                for parents in previous.iter_mut() {
                    parents[path.to].take_if(|parent| *parent == path.from);
                }
            }
        }
        for link in links {
            link.mbps = link.mbps.map(|mbps| mbps.max(lane_mbps * ROUNDING_MARGIN));
        }
    }

    /// Each copy that a plan puts on a link, with the node that sends it.
    pub fn copies(&self, plan: &Plan) -> impl Iterator<Item = (LinkKey, usize)> {
        self.paths_of(plan).flat_map(|path| path.links.iter().map(|&link| (self.keys[link], path.from)))
    }

    fn paths_of(&self, plan: &Plan) -> impl Iterator<Item = &planner::Path> {
        plan.trees.iter().flat_map(|tree| tree.paths.iter().flatten()).map(|&path| &self.problem.paths[path])
    }

    /// What a plan carries, if any bandwidth is known. `name` names a node.
    pub fn throughput(&self, plan: &Plan, name: impl Fn(usize) -> String) -> Option<Throughput> {
        Throughput::new(plan.bandwidth_mbps?, self.bottleneck(plan, name).unwrap_or_default())
    }

    fn bottleneck(&self, plan: &Plan, name: impl Fn(usize) -> String) -> Option<String> {
        let link = *plan.bottlenecks.first()?;
        let path = self.paths_of(plan).find(|path| path.links.contains(&link))?;
        let from = name(path.from);
        let to = name(path.to);
        Some(match self.topology.link(self.keys[link]) {
            Some(Link::Up(_)) => format!("the link out of {from}"),
            Some(Link::Down(_)) => format!("the link into {to}"),
            Some(Link::Into(router) | Link::Within(router, _)) => {
                format!("the link into router {}, from {from} to {to}", IpAddr::from(router))
            }
            None if self.problem.links[link].max_copies.is_some() => format!("the cap on the link out of {from}"),
            _ => format!("the route from {from} to {to}"),
        })
    }
}

/// The most edges between the root and any host.
fn height(tree: &planner::Tree) -> usize {
    let ancestors = |host: usize| std::iter::successors(tree.parents[host], |&above| tree.parents[above]).count();
    (0..tree.parents.len()).map(ancestors).max().unwrap_or(0)
}
