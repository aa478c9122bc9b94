//! A plan in the network's own names. Serialised, it is the output of `plan --json`.

use std::collections::BTreeMap;

use serde::Serialize;
use treecast_planner::{Capacity, Goal, Options, Overlay, Plan, PlanError, bounds};
use treecast_underlay::{Hop, Network};

use super::Method;
use super::table::number;

#[derive(Serialize)]
pub struct Report {
    pub algorithm: String,
    pub objective: &'static str,
    pub source: String,
    pub hosts: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_mbps: Option<f64>,
    pub bandwidth_mbps: Option<f64>,
    /// On any single tree.
    pub bound_mbps: Option<f64>,
    /// On as many trees as were planned, if that is more than one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub striped_bound_mbps: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound_stress: Option<u32>,
    pub max_stress: u32,
    pub mean_stress: f64,
    pub mean_delay_ms: f64,
    pub mean_rdp: f64,
    pub depth: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved: Option<usize>,
    pub bottlenecks: Vec<Load>,
    /// What the rate would overload, and the caps that the plan passes. Empty when the plan is sound.
    pub overloaded: Vec<Load>,
    pub assumptions: Vec<String>,
    trees: Vec<Tree>,
    #[serde(skip)]
    pub plan: Plan,
}

#[derive(Serialize)]
struct Tree {
    parents: BTreeMap<String, String>,
}

/// A capacity, and the copies on it.
#[derive(Serialize)]
pub struct Load {
    #[serde(flatten)]
    limit: Limit,
    copies: u32,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Limit {
    Link {
        a: String,
        b: String,
        mbps: Option<f64>,
        #[serde(skip)]
        duplex: bool,
    },
    Upload {
        host: String,
        mbps: Option<f64>,
    },
    Children {
        host: String,
        max_children: Option<u32>,
    },
}

impl std::fmt::Display for Load {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let copies = format!("{} {}", self.copies, if self.copies == 1 { "copy" } else { "copies" });
        let on = |mbps: &Option<f64>| mbps.map_or(String::new(), |mbps| format!(" on {} Mbit/s", number(mbps)));
        match &self.limit {
            Limit::Link { a, b, mbps, duplex } => {
                write!(out, "{a} {} {b}: {copies}{}", if *duplex { "->" } else { "--" }, on(mbps))
            }
            Limit::Upload { host, mbps } => write!(out, "upload of {host}: {copies}{}", on(mbps)),
            Limit::Children { host, max_children } => {
                write!(out, "children of {host}: {copies}, capped at {}", max_children.unwrap_or(0))
            }
        }
    }
}

impl Load {
    pub fn new(overlay: &Overlay, plan: &Plan, index: usize) -> Self {
        let (network, link) = (overlay.network, &overlay.problem.links[index]);
        let limit = match overlay.capacities[index] {
            Capacity::Link(hop) => {
                let (a, b) = network.ends(if network.duplex { hop } else { Hop::new(hop.link(), false) });
                Limit::Link {
                    a: network.name(a).into(),
                    b: network.name(b).into(),
                    mbps: link.mbps,
                    duplex: network.duplex,
                }
            }
            Capacity::Upload(host) => Limit::Upload { host: network.host_name(host).into(), mbps: link.mbps },
            Capacity::Children(host) => {
                Limit::Children { host: network.host_name(host).into(), max_children: link.max_copies }
            }
        };
        Self { limit, copies: plan.copies[index] }
    }
}

impl Report {
    pub fn new(
        overlay: &Overlay,
        options: &Options,
        method: Method,
        plan: Plan,
        assumptions: Vec<String>,
    ) -> Result<Self, PlanError> {
        let (network, problem, figures) = (overlay.network, &overlay.problem, overlay.figures(&plan));
        let rate_mbps = if let Goal::Rate(rate) = options.goal { Some(rate) } else { None };
        let in_mbps = options.goal != Goal::Stress && problem.links.iter().any(|link| link.mbps.is_some());
        let bound = |trees| match plan.bound_mbps.filter(|_| trees == options.trees) {
            Some(bound) => Ok(Some(bound)),
            None => bounds(problem, Goal::Bandwidth, trees).map(|(mbps, _)| mbps),
        };
        let bound_stress = match plan.bound_stress {
            None if !in_mbps => bounds(problem, Goal::Stress, options.trees)?.1,
            known => known,
        };
        let loads = |links: &[usize]| links.iter().map(|&link| Load::new(overlay, &plan, link)).collect();
        let name = |host: usize| network.host_name(host).to_owned();
        let tree = |tree: &treecast_planner::Tree| Tree {
            parents: tree
                .parents
                .iter()
                .enumerate()
                .filter_map(|(host, parent)| Some((name(host), name((*parent)?))))
                .collect(),
        };
        Ok(Self {
            algorithm: method.name(),
            objective: match rate_mbps {
                Some(_) => "rate",
                None if in_mbps => "bandwidth",
                None => "stress",
            },
            source: name(problem.source),
            hosts: problem.hosts,
            rate_mbps,
            bandwidth_mbps: figures.bandwidth_mbps,
            bound_mbps: bound(1)?,
            striped_bound_mbps: if options.trees > 1 { bound(options.trees)? } else { None },
            bound_stress,
            max_stress: figures.max_stress,
            mean_stress: figures.mean_stress,
            mean_delay_ms: figures.mean_delay_ms,
            mean_rdp: figures.mean_rdp,
            depth: figures.depth,
            moved: (!options.previous.is_empty()).then_some(plan.moved),
            bottlenecks: loads(&plan.bottlenecks),
            overloaded: loads(&plan.links_over(problem, rate_mbps.unwrap_or(0.0))),
            assumptions,
            trees: plan.trees.iter().map(tree).collect(),
            plan,
        })
    }

    /// A bound proven on a sample of the paths says nothing of the others. This one holds for any paths: each
    /// receiver gets a copy over one of its links, and the source sends one.
    pub fn widen_bounds_to_all_pairs(&mut self, network: &Network) {
        let mut widest = vec![0.0f64; network.hosts().len()];
        for hop in (0..network.links().len()).flat_map(|link| [false, true].map(|back| Hop::new(link, back))) {
            let (from, to) = network.ends(hop);
            let sender = network.host_at(from).filter(|&host| host == network.source());
            for host in network.host_at(to).filter(|&host| host != network.source()).into_iter().chain(sender) {
                widest[host] = widest[host].max(network.mbps(hop).unwrap_or(f64::INFINITY));
            }
        }
        self.bound_mbps = widest.into_iter().reduce(f64::min).filter(|mbps| mbps.is_finite());
        self.striped_bound_mbps = None;
        self.bound_stress = self.bound_stress.map(|_| 1);
    }

    /// The bound on as many trees as were planned.
    pub fn own_bound_mbps(&self) -> Option<f64> {
        if self.trees.len() > 1 { self.striped_bound_mbps } else { self.bound_mbps }
    }

    /// Why this plan is not what was asked for, if it is not.
    pub fn shortfall(&self) -> Option<String> {
        let first = self.overloaded.first()?;
        let more = match self.overloaded.len() - 1 {
            0 => String::new(),
            more => format!("; and {more} more"),
        };
        let passes_a_cap = self.overloaded.iter().any(|load| matches!(load.limit, Limit::Children { .. }));
        let Some((rate, best)) = self.rate_mbps.zip(self.bandwidth_mbps).filter(|_| !passes_a_cap) else {
            return Some(format!("found no tree within the caps on children. In the way: {first}{more}"));
        };
        let proven = self.own_bound_mbps().is_some_and(|bound| bound < rate);
        let verdict = if proven { "no tree can carry" } else { "found no tree that carries" };
        Some(format!(
            "{verdict} {} Mbit/s; the best rate is {} Mbit/s. In the way: {first}{more}",
            number(rate),
            number(best)
        ))
    }
}
