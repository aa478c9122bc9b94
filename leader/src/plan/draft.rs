//! A planner's problem in the making, over the links of an atlas.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use treecast_planner::{self as planner, Goal, Options, Plan, PlanError, Problem, Spare};
use treecast_proto::mix;
use treecast_underlay::infer::{Atlas, Link, LinkKey};

/// Measurements differ by this much from one try to the next, so a tree that is wider by less is no better.
pub const NOISE: f64 = 0.1;
/// A place with fewer traced ways in or out than this is also offered untraced ones.
pub const ENOUGH_WAYS: usize = 3;
/// The penalty on a path for each link that it shares with one that starved, since any of those may be the narrow one.
const SUSPECT_PENALTY: f64 = 20.0;

/// The deepest that a tree of least stress may be.
const MAX_CHAIN: usize = 6;
/// The penalty on a path that cannot carry a live stream at all.
const LAST_RESORT_PENALTY: f64 = 10_000.0;

pub struct Draft<'a> {
    pub problem: Problem,
    atlas: &'a Atlas,
    keys: Vec<LinkKey>,
    index: BTreeMap<LinkKey, usize>,
    /// Given to links that were never timed: the lower quartile of the others.
    cautious_mbps: Option<f64>,
    starved: BTreeMap<(u64, u64), f64>,
    suspects: BTreeSet<LinkKey>,
}

/// The value that a share of the others lie below.
pub fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * share) as usize).copied()
}

impl<'a> Draft<'a> {
    /// `starved` holds what streams lately got on the ways where they fell behind.
    pub fn new(atlas: &'a Atlas, hosts: usize, source: usize, starved: BTreeMap<(u64, u64), f64>) -> Self {
        let ways = starved.keys().filter_map(|&(from, to)| atlas.way(from, to));
        Self {
            problem: Problem { hosts, source, links: Vec::new(), paths: Vec::new() },
            atlas,
            keys: Vec::new(),
            index: BTreeMap::new(),
            cautious_mbps: quantile(atlas.links().filter_map(|(_, mbps)| mbps), 0.25),
            suspects: ways.flat_map(|way| way.links.iter().copied()).collect(),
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
            let mbps = self.atlas.mbps(key).or(self.cautious_mbps);
            self.problem.links.push(planner::Link { mbps, ..planner::Link::default() });
            self.keys.push(key);
            self.keys.len() - 1
        })
    }

    /// Adds a path from index `from` to index `to`, which the atlas knows as `ends`.
    pub fn path(&mut self, (from, to): (usize, usize), ends: (u64, u64), delay_ms: f64, keys: &[LinkKey]) {
        let mut links = Vec::with_capacity(keys.len() + 1);
        let mut penalty = 0.0;
        for &key in keys {
            let link = self.index_of(key);
            if !links.contains(&link) {
                links.push(link);
                penalty += if self.suspects.contains(&key) { SUSPECT_PENALTY } else { 0.0 };
            }
        }
        if let Some(&mbps) = self.starved.get(&ends) {
            let key = mix(mix(8, ends.0), ends.1);
            self.link(key).mbps = Some(mbps.max(1e-3));
            links.push(self.index_of(key));
        }
        self.problem.paths.push(planner::Path { from, to, delay_ms, penalty, links });
    }

    /// Stands for the upload and fan-out caps of a host or a cluster.
    pub fn cap_link(sender: u64) -> LinkKey {
        mix(9, sender)
    }

    /// Stands for the links of an untraced way that nothing is known about.
    pub fn unknown_link(ends: (u64, u64), number: u64) -> LinkKey {
        mix(mix(mix(7, number), ends.0), ends.1)
    }

    /// The least delay at `rate`, else the most bandwidth; with no bandwidths known, the least stress.
    pub fn goal(&self, rate: Option<f64>) -> Goal {
        match rate {
            _ if self.cautious_mbps.is_none() && self.starved.is_empty() => Goal::Stress,
            Some(rate) => Goal::Rate(rate),
            None => Goal::Bandwidth,
        }
    }

    /// The least stress often means one long chain. A large one gets a copy more on each link, and so can branch.
    pub fn solve(&mut self, options: Options, search: bool) -> Option<Plan> {
        let plan = self.solve_as_asked(options.clone(), search)?;
        let depth = |tree: &planner::Tree| {
            let hosts = 0..tree.parents.len();
            hosts.map(|host| std::iter::successors(tree.parents[host], |&above| tree.parents[above]).count()).max()
        };
        if options.goal != Goal::Stress || plan.trees.iter().filter_map(depth).all(|depth| depth <= MAX_CHAIN) {
            return Some(plan);
        }
        let copies = plan.bound_stress.unwrap_or(1).max(plan.max_stress - 1) + options.trees as u32;
        // A cap on a host's children is no link of the network, so its copies are not stress.
        for cap in self.problem.links.iter_mut().filter(|link| link.max_copies.is_some()) {
            cap.mbps = None;
        }
        let options = Options { goal: Goal::StressAtMost(copies), spare: Spare::Delay, ..options };
        Some(Plan { bandwidth_mbps: None, ..self.solve_as_asked(options, true)? })
    }

    /// Only attaches joiners and orphans, unless told to search or unless that falls short. A tree that is too
    /// narrow is better than none, and so is one that breaks a cap, which its hosts then enforce.
    fn solve_as_asked(&mut self, mut options: Options, search: bool) -> Option<Plan> {
        if let Goal::Rate(rate) = options.goal {
            self.tolerate_narrow_links(rate / options.trees as f64, &mut options.previous);
        }
        let options = &options;
        let rate = if let Goal::Rate(rate) = options.goal { rate } else { 0.0 };
        let fits = |plan: &Plan| plan.links_over(&self.problem, rate).is_empty();
        if !search && let Some(plan) = planner::attach(&self.problem, options).ok().filter(fits) {
            return Some(plan);
        }
        match planner::plan(&self.problem, options) {
            Ok(plan) => Some(plan),
            Err(PlanError::RateTooHigh { best, .. }) => Some(*best),
            Err(PlanError::CapsTooTight { best, .. }) => Some(*best),
            Err(_) => None,
        }
    }

    /// One host that no path can serve would put the rate out of reach, and the planner would then crowd every link
    /// down to that host's level. So each link is let carry one copy, and paths over narrow ones become a last resort.
    fn tolerate_narrow_links(&mut self, rate: f64, previous: &mut [Vec<Option<usize>>]) {
        let Problem { links, paths, .. } = &mut self.problem;
        for path in paths {
            let narrowest = path.links.iter().filter_map(|&link| links[link].mbps).fold(rate, f64::min);
            if narrowest < rate {
                path.penalty += LAST_RESORT_PENALTY * (1.1 - narrowest / rate);
                previous
                    .iter_mut()
                    .for_each(|parents| parents[path.to] = parents[path.to].filter(|&from| from != path.from));
            }
        }
        links.iter_mut().for_each(|link| link.mbps = link.mbps.map(|mbps| mbps.max(rate * 1.001)));
    }

    /// The links under one path of the problem.
    pub fn keys(&self, path: usize) -> impl Iterator<Item = LinkKey> {
        self.problem.paths[path].links.iter().map(|&link| self.keys[link])
    }

    /// The link that limits a plan, in words. `names` are by index in the problem.
    pub fn bottleneck(&self, plan: &Plan, names: &[&str]) -> String {
        let link = plan.bottlenecks.first().filter(|_| plan.bandwidth_mbps.is_some());
        let mut paths = plan.trees.iter().flat_map(|tree| tree.paths.iter().flatten()).map(|&i| &self.problem.paths[i]);
        let Some((&link, path)) = link.and_then(|link| Some((link, paths.find(|path| path.links.contains(link))?)))
        else {
            return String::new();
        };
        let (from, to) = (names[path.from], names[path.to]);
        match self.atlas.link(self.keys[link]) {
            Some(Link::Up(_)) => format!("the link out of {from}"),
            Some(Link::Down(_)) => format!("the link into {to}"),
            Some(Link::Into(router)) => format!("the link into router {}, from {from} to {to}", IpAddr::from(router)),
            None if self.problem.links[link].max_copies.is_some() => format!("the cap on the link out of {from}"),
            _ => format!("the route from {from} to {to}"),
        }
    }
}

/// The hosts of a tree with parents before their children, shallowest first, without the root.
pub fn breadth_first(parents: &[Option<usize>], root: usize) -> Vec<(usize, usize)> {
    let mut children = vec![Vec::new(); parents.len()];
    for (child, parent) in parents.iter().enumerate() {
        if let Some(parent) = parent {
            children[*parent].push(child);
        }
    }
    let mut edges: Vec<_> = children[root].iter().map(|&child| (child, root)).collect();
    let mut next = 0;
    while let Some(&(parent, _)) = edges.get(next) {
        edges.extend(children[parent].iter().map(|&child| (child, parent)));
        next += 1;
    }
    edges
}
