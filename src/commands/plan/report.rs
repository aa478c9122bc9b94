//! A plan in the network's own names. Serialised, it is the output of `plan --json`.

use std::collections::BTreeMap;

use serde::Serialize;
use treecast_planner::{Figures, Goal, Mix, Options, Overlay, Plan, PlanError, Tree, bounds};
use treecast_underlay::{Hop, Network};

use super::load::Load;
use super::method::Method;
use super::number::number;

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
    /// On any mix of trees, if a mix was planned and anything limits it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mix_bound_mbps: Option<f64>,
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
    /// The file lacks some links' bandwidths, so the bounds hold only for what was assumed.
    pub bandwidth_assumed: bool,
    pub trees: Vec<NamedTree>,
}

#[derive(Serialize)]
pub struct NamedTree {
    /// In a mix, this tree's share of the data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share: Option<f64>,
    /// In a mix that has a bandwidth, what this tree carries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbps: Option<f64>,
    parents: BTreeMap<String, String>,
    #[serde(skip)]
    pub tree: Tree,
}

impl NamedTree {
    fn new(network: &Network, tree: &Tree) -> Self {
        let name = |host: usize| network.host_name(host).to_owned();
        let edges = tree.parents.iter().enumerate().filter_map(|(host, parent)| Some((name(host), name((*parent)?))));
        Self { share: None, mbps: None, parents: edges.collect(), tree: tree.clone() }
    }

    /// In a mix, the tree's weight in words.
    pub fn weight(&self) -> Option<String> {
        let percent = number(100.0 * self.share?);
        Some(match self.mbps {
            Some(mbps) => format!("{} Mbit/s, {percent}% of the data", number(mbps)),
            None => format!("{percent}% of the data"),
        })
    }
}

impl Report {
    /// The figures alone: no trees, bounds or loads.
    fn of_figures(overlay: &Overlay, method: Method, figures: Figures) -> Self {
        Self {
            algorithm: method.name(),
            objective: if overlay.problem.has_bandwidths() { "bandwidth" } else { "stress" },
            source: overlay.network.host_name(overlay.problem.source).to_owned(),
            hosts: overlay.problem.hosts,
            rate_mbps: None,
            bandwidth_mbps: figures.bandwidth_mbps,
            bound_mbps: None,
            striped_bound_mbps: None,
            mix_bound_mbps: None,
            bound_stress: None,
            max_stress: figures.max_stress,
            mean_stress: figures.mean_stress,
            mean_delay_ms: figures.mean_delay_ms,
            mean_rdp: figures.mean_rdp,
            depth: figures.depth,
            moved: None,
            bottlenecks: Vec::new(),
            overloaded: Vec::new(),
            assumptions: Vec::new(),
            bandwidth_assumed: false,
            trees: Vec::new(),
        }
    }

    pub fn of_plan(overlay: &Overlay, options: &Options, method: Method, plan: &Plan) -> Result<Self, PlanError> {
        let problem = &overlay.problem;
        let rate_mbps = if let Goal::Rate(rate) = options.goal { Some(rate) } else { None };
        let in_mbps = options.goal != Goal::Stress && problem.has_bandwidths();
        let bound = |trees| match plan.bound_mbps.filter(|_| trees == options.trees) {
            Some(bound) => Ok(Some(bound)),
            None => bounds(problem, Goal::Bandwidth, trees).map(|(mbps, _)| mbps),
        };
        let bound_stress = match plan.bound_stress {
            None if !in_mbps => bounds(problem, Goal::Stress, options.trees)?.1,
            known => known,
        };
        let loads = |links: &[usize]| links.iter().map(|&link| Load::new(overlay, link, plan.copies[link])).collect();
        Ok(Self {
            objective: match rate_mbps {
                Some(_) => "rate",
                None if in_mbps => "bandwidth",
                None => "stress",
            },
            rate_mbps,
            bound_mbps: bound(1)?,
            striped_bound_mbps: if options.trees > 1 { bound(options.trees)? } else { None },
            bound_stress,
            moved: (!options.previous.is_empty()).then_some(plan.moved),
            bottlenecks: loads(&plan.bottlenecks),
            overloaded: loads(&plan.links_over(problem, rate_mbps.unwrap_or(0.0))),
            trees: plan.trees.iter().map(|tree| NamedTree::new(overlay.network, tree)).collect(),
            ..Self::of_figures(overlay, method, overlay.figures(plan))
        })
    }

    /// The rates of `mix` are shown only if the network has bandwidths. Its bound holds for a single tree too.
    pub fn of_mix(overlay: &Overlay, mix: &Mix, single_bound_mbps: Option<f64>) -> Self {
        let problem = &overlay.problem;
        let has_bandwidths = problem.has_bandwidths();
        let shown = |mbps: f64| (has_bandwidths && mbps.is_finite()).then_some(mbps);
        let mut trees = Vec::new();
        for (weighted, share) in mix.trees.iter().zip(mix.shares()) {
            let named = NamedTree::new(overlay.network, &weighted.tree);
            trees.push(NamedTree { share: Some(share), mbps: shown(weighted.mbps), ..named });
        }
        let copies: Vec<Vec<u32>> = mix.trees.iter().map(|weighted| weighted.tree.copies(problem)).collect();
        let bottleneck = |&link: &usize| {
            let mut load = Load::new(overlay, link, copies.iter().map(|tree| tree[link]).sum());
            load.load_mbps = shown(mix.link_mbps[link]);
            load
        };
        let passed_cap = |link: usize| {
            let most = copies.iter().map(|tree| tree[link]).max()?;
            (most > problem.links[link].max_copies?).then(|| Load::new(overlay, link, most))
        };
        Self {
            bandwidth_mbps: shown(mix.mbps),
            bound_mbps: shown(mix.bound_mbps.min(single_bound_mbps.unwrap_or(f64::INFINITY))),
            mix_bound_mbps: shown(mix.bound_mbps),
            bottlenecks: mix.bottlenecks.iter().map(bottleneck).collect(),
            overloaded: (0..problem.links.len()).filter_map(passed_cap).collect(),
            trees,
            ..Self::of_figures(overlay, Method::Best, overlay.mix_figures(mix))
        }
    }

    pub fn is_mix(&self) -> bool {
        self.trees.iter().any(|tree| tree.share.is_some())
    }

    /// A bound proven on a sample of the paths says nothing of the others. These hold for any paths: a tree reaches
    /// each receiver over one of its links and leaves the source by one, and a mix uses at most all of them.
    pub fn widen_bounds_to_all_pairs(&mut self, network: &Network) {
        let mut widest = vec![0.0f64; network.hosts().len()];
        let mut total = widest.clone();
        for hop in (0..network.links().len()).flat_map(|link| [false, true].map(|back| Hop::new(link, back))) {
            let (from, to) = network.ends(hop);
            let sender = network.host_at(from).filter(|&host| host == network.source());
            let receiver = network.host_at(to).filter(|&host| host != network.source());
            let mbps = network.mbps(hop).unwrap_or(f64::INFINITY);
            for host in receiver.into_iter().chain(sender) {
                widest[host] = widest[host].max(mbps);
                total[host] += mbps;
            }
        }
        let least = |by_host: Vec<f64>| by_host.into_iter().reduce(f64::min).filter(|mbps| mbps.is_finite());
        self.bound_mbps = least(widest);
        self.mix_bound_mbps = least(total).filter(|_| self.is_mix());
        self.striped_bound_mbps = None;
        self.bound_stress = self.bound_stress.map(|_| 1);
    }

    /// The bound on plans of this one's kind: mixes, as many stripes, or single trees.
    pub fn own_bound_mbps(&self) -> Option<f64> {
        match self.trees.len() {
            _ if self.is_mix() => self.mix_bound_mbps,
            1 => self.bound_mbps,
            _ => self.striped_bound_mbps,
        }
    }

    /// Why this plan is not what was asked for, if it is not.
    pub fn shortfall(&self) -> Option<String> {
        let first = self.overloaded.first()?;
        let more = match self.overloaded.len() - 1 {
            0 => String::new(),
            more => format!("; and {more} more"),
        };
        let passes_a_cap = self.overloaded.iter().any(Load::is_cap_on_children);
        let Some((rate, best)) = self.rate_mbps.zip(self.bandwidth_mbps).filter(|_| !passes_a_cap) else {
            return Some(format!("found no tree within the caps on children. In the way: {first}{more}"));
        };
        let proven = !self.bandwidth_assumed && self.own_bound_mbps().is_some_and(|bound| bound < rate);
        let verdict = if proven { "no tree can carry" } else { "found no tree that carries" };
        Some(format!(
            "{verdict} {} Mbit/s; the best rate is {} Mbit/s. In the way: {first}{more}",
            number(rate),
            number(best)
        ))
    }
}
