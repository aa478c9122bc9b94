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
    tuning::{
        BLIND_COPIES, LAST_RESORT_PENALTY, MAX_CHAIN, MAX_REPORTED_CHILDREN, MIN_MEASURED_MBPS, OVERLOAD_ROUNDS,
        REAL_RELIEF, ROUNDING_MARGIN, SUSPECT_PENALTY, TELLING_SHARE, THIN_SHARE,
    },
};

/// How much of a plan is made anew.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Depth {
    /// Only joiners and orphans get a parent, unless that falls short.
    Attach,
    Search,
}

/// The bandwidth to plan for each copy of a lane. Where most links would carry only one, the tree would be nearly a
/// chain, and each hop adds a block's time on a thin link. So some of the headroom is given up there.
pub fn copy_rate(lane_rate: Mbps, topology: &Topology) -> Mbps {
    let is_thin = quantile(topology.bandwidths(), 0.5).is_some_and(|usual_mbps| usual_mbps < 2.0 * lane_rate.0);
    if is_thin { Mbps(lane_rate.0 * THIN_SHARE) } else { lane_rate }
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
    /// Given to them if there are no others.
    assumed_mbps: Option<f64>,
    starved: BTreeMap<(Node, Node), Mbps>,
    /// The links of the ways that starved.
    suspects: BTreeSet<LinkKey>,
    /// On a path, for each of those that it crosses.
    pub suspect_penalty: f64,
    /// Whether other live streams use some of the links.
    is_shared: bool,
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
            is_shared: false,
            assumed_mbps: None,
            index: BTreeMap::new(),
            cautious_mbps: quantile(topology.bandwidths(), 0.25),
            suspects: starved_ways.flat_map(|way| way.links.iter().copied()).collect(),
            suspect_penalty: SUSPECT_PENALTY,
            starved,
        }
    }

    /// With no link probed, one starved way would otherwise be the only limit, and the tree would become a star. With
    /// only a few, one slow probe would stand for all links, and it would become a chain.
    pub fn assume_unprobed_links(&mut self, lane_rate: Option<Mbps>) {
        assert!(self.keys.is_empty(), "a link gets its bandwidth as it is added");
        let Some(branching_mbps) = lane_rate.map(|rate| rate.0 * BLIND_COPIES) else { return };
        self.assumed_mbps = (!self.starved.is_empty()).then_some(branching_mbps);
        if self.topology.probed_share() < TELLING_SHARE {
            self.cautious_mbps = self.cautious_mbps.map(|mbps| mbps.max(branching_mbps));
        }
    }

    /// The problem's link for a key, added on first use.
    pub fn link(&mut self, key: LinkKey) -> &mut planner::Link {
        let index = self.index_of(key);
        &mut self.problem.links[index]
    }

    fn index_of(&mut self, key: LinkKey) -> usize {
        *self.index.entry(key).or_insert_with(|| {
            let mbps = self.topology.mbps(key).or(self.cautious_mbps).or(self.assumed_mbps);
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
                penalty += if self.suspects.contains(&key) { self.suspect_penalty } else { 0.0 };
            }
        }
        if let Some(&rate) = self.starved.get(&(self.nodes[from], self.nodes[to])) {
            let key = self.nodes[from].starved_link_to(self.nodes[to]);
            self.link(key).mbps = Some(rate.0.max(MIN_MEASURED_MBPS));
            links.push(self.index_of(key));
        }
        self.problem.paths.push(planner::Path { from, to, delay_ms, penalty, links });
    }

    /// Sets aside what other live streams take of the paths' links. It counts as copies of this one's `lane_rate` as far
    /// as it can, so that on a link which is too narrow for all, each stream loses the same share of its headroom.
    pub fn leave_room_for(&mut self, taken: BTreeMap<LinkKey, Mbps>, lane_rate: Mbps, lanes: u32) {
        for (key, rate) in taken {
            let Some(&index) = self.index.get(&key) else { continue };
            self.is_shared = true;
            let link = &mut self.problem.links[index];
            let copies = ((rate.0 * ROUNDING_MARGIN / lane_rate.0) as u32).min(MAX_REPORTED_CHILDREN);
            let remainder_mbps = (rate.0 - f64::from(copies) * lane_rate.0).max(0.0);
            link.mbps = link.mbps.map(|mbps| (mbps - remainder_mbps).max(MIN_MEASURED_MBPS));
            link.reserved = link.reserved.saturating_add(copies);
            // A cap on children holds for each stream by itself.
            link.max_copies = link.max_copies.map(|most| most.saturating_add(copies.div_ceil(lanes)));
        }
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
        if self.is_shared && !options.previous.is_empty() {
            let relieved = self.relieve(&plan, &options);
            if relieved.is_some() {
                return relieved;
            }
        }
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

    /// A fresh plan, if it clearly overloads the links less. The planner moves hosts only to widen the narrowest link
    /// by much, which one of several streams can seldom do alone.
    fn relieve(&mut self, plan: &Plan, options: &Options) -> Option<Plan> {
        let Goal::Rate(mbps) = options.goal else { return None };
        let lane_mbps = mbps / options.trees as f64;
        let overload = self.overload(plan, lane_mbps);
        if overload == 0.0 {
            return None;
        }
        let fresh = self.solve_as_asked(Options { previous: Vec::new(), ..options.clone() }, Depth::Search)?;
        (self.overload(&fresh, lane_mbps) < REAL_RELIEF * overload).then_some(fresh)
    }

    /// What a plan adds to the links' excess loads. Each is squared, so that two small ones beat a large one.
    fn overload(&self, plan: &Plan, lane_mbps: f64) -> f64 {
        let mut copies = vec![0; self.problem.links.len()];
        for &link in self.paths_of(plan).flat_map(|path| &path.links) {
            copies[link] += 1;
        }
        let added = |(link, copies): (&planner::Link, u32)| {
            let mbps = link.mbps?;
            let excess = |copies: u32| (f64::from(copies) * lane_mbps / mbps - 1.0).max(0.0).powi(2);
            Some(excess(link.reserved.saturating_add(copies)) - excess(link.reserved))
        };
        self.problem.links.iter().zip(copies).filter_map(added).sum()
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
            Err(PlanError::RateTooHigh { best, .. }) if !self.is_shared => {
                Some(self.confine_overload(*best, &options, needed_mbps))
            }
            Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => Some(*best),
            Err(_) => None,
        }
    }

    /// The widest plan may crowd every link down to the level of its narrowest. So those that must be overloaded are
    /// taken as they are, a few at a time, and the rest is planned for the full rate. The figures stay the widest's.
    fn confine_overload(&self, widest: Plan, options: &Options, mbps: f64) -> Plan {
        let lane_mbps = mbps / options.trees as f64;
        let mut problem = self.problem.clone();
        let mut plan = widest.clone();
        for _ in 0..OVERLOAD_ROUNDS {
            for &index in &plan.bottlenecks {
                let link = &mut problem.links[index];
                let copies = f64::from(plan.copies[index]) + f64::from(link.reserved);
                link.mbps = Some(copies * lane_mbps * ROUNDING_MARGIN);
            }
            match planner::plan(&problem, options) {
                Ok(fitting) => {
                    plan = fitting;
                    break;
                }
                Err(PlanError::RateTooHigh { best, .. }) => plan = *best,
                Err(_) => break,
            }
        }
        Plan { bandwidth_mbps: widest.bandwidth_mbps, bottlenecks: widest.bottlenecks, ..plan }
    }

    /// One host that no path can serve would put the rate out of reach, and the planner would then crowd every link
    /// down to that host's level. So each link is let carry one copy beside those reserved, and paths over narrow ones
    /// become a last resort.
    fn tolerate_narrow_links(&mut self, lane_mbps: f64, previous: &mut [Vec<Option<usize>>]) {
        /// Even a path that is only just too narrow gets a tenth of the penalty.
        const FULL_PENALTY_SHARE: f64 = 1.1;
        // Among other live streams, `relieve` weighs what is reserved.
        let copies_with_one = |link: &planner::Link| if self.is_shared { 1.0 } else { f64::from(link.reserved) + 1.0 };
        let share_of_one = |link: &planner::Link| Some(link.mbps? / copies_with_one(link));
        let Problem { links, paths, .. } = &mut self.problem;
        for path in paths {
            let shares = path.links.iter().filter_map(|&link| share_of_one(&links[link]));
            let narrowest_mbps = shares.fold(lane_mbps, f64::min);
            if narrowest_mbps < lane_mbps {
                path.penalty += LAST_RESORT_PENALTY * (FULL_PENALTY_SHARE - narrowest_mbps / lane_mbps);
                for parents in previous.iter_mut() {
                    parents[path.to].take_if(|parent| *parent == path.from);
                }
            }
        }
        for link in links {
            let needed_mbps = lane_mbps * copies_with_one(link) * ROUNDING_MARGIN;
            link.mbps = link.mbps.map(|mbps| mbps.max(needed_mbps));
        }
    }

    /// Each copy that a plan puts on a link, with the two nodes that it passes between.
    pub fn copies(&self, plan: &Plan) -> impl Iterator<Item = (LinkKey, [usize; 2])> {
        self.paths_of(plan).flat_map(|path| path.links.iter().map(|&link| (self.keys[link], [path.from, path.to])))
    }

    fn paths_of(&self, plan: &Plan) -> impl Iterator<Item = &planner::Path> {
        plan.trees.iter().flat_map(|tree| tree.paths.iter().flatten()).map(|&path| &self.problem.paths[path])
    }

    /// What a plan carries, if any bandwidth is known. `name` names a node.
    pub fn throughput(&self, plan: &Plan, name: impl Fn(usize) -> String) -> Option<Throughput> {
        let narrowest_mbps = plan.bottlenecks.first().and_then(|&link| self.problem.links[link].mbps);
        if self.assumed_mbps.is_some() && narrowest_mbps == self.assumed_mbps {
            return None;
        }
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
