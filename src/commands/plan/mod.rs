//! `treecast plan`: the best trees for a network file, offline.

mod draw;
mod input;
mod report;
mod table;

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use treecast_planner::{Algorithm, Baseline, Goal, MAX_TREES, Options, Overlay, Plan, PlanError, Spare};
use treecast_underlay::{MAX_HOSTS, Routes, formats};

use self::report::Report;
use crate::{exit::BadInput, units::parse_rate};

/// All pairs of more hosts than this take too much memory to plan over.
const MAX_HOSTS_ALL_PAIRS: usize = 1024;
/// The default effort is this over the number of hosts, so that a small network still gets a second or so.
const AMPLE_HOSTS: f64 = 2048.0;

pub use input::read as read_input;

#[derive(clap::Args)]
pub struct Args {
    /// JSON, GraphML, GML, BRITE, GT-ITM .alt, Rocketfuel or CSV; `-` for standard input; or `transit-stub` to
    /// generate the paper's topology
    network: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// What to optimise [default: bandwidth if the file gives any, else stress]
    #[arg(long, value_enum)]
    objective: Option<Objective>,
    /// Find the least delay that carries this rate: Mbit/s, or with k, M or G
    #[arg(long, value_name = "MBPS", value_parser = parse_rate, allow_negative_numbers = true)]
    rate: Option<f64>,
    /// The host at the root [default: the file's source, else its first host]
    #[arg(long, value_name = "HOST")]
    source: Option<String>,
    /// Plan this many trees together, each carrying an equal stripe
    #[arg(long, value_name = "M", default_value_t = 1, value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_TREES as u64))]
    trees: usize,
    /// How to build the tree
    #[arg(long, value_enum, default_value_t = Method::Best)]
    algorithm: Method,
    /// Run every algorithm and set the figures side by side
    #[arg(long, conflicts_with_all = ["algorithm", "trees", "previous", "dot", "svg"])]
    compare: bool,
    /// Place this many hosts on a topology that has only routers
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(2..=MAX_HOSTS as u64))]
    hosts: Option<usize>,
    /// Decides the placement of hosts, the generated topology and the search
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The most children of any host that has no cap of its own
    #[arg(long, value_name = "N")]
    max_children: Option<u32>,
    /// Once the objective is met, spare link crossings before delay
    #[arg(long)]
    spare_traffic: bool,
    /// Start from the trees in this output of `plan --json`, and move few hosts
    #[arg(long, value_name = "FILE")]
    previous: Option<PathBuf>,
    /// Scales the search; 1 is about a millisecond for each host [default: 1, and more on small networks]
    #[arg(long, value_name = "X", value_parser = input::parse_effort)]
    effort: Option<f64>,
    /// Also write the trees for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Also draw the trees, with their bottlenecks marked
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Also write the network as JSON, with its hosts placed and its gaps filled
    #[arg(long, value_name = "FILE")]
    save_network: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Objective {
    /// The most bandwidth, then the least delay
    Bandwidth,
    /// The fewest copies on the busiest link, then the least delay
    Stress,
}

/// A way to build a tree.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Method {
    /// treecast's own search
    Best,
    /// Algorithm 1 or 2 of the paper
    Paper,
    /// Shortest paths on a mesh tuned for delay
    Narada,
    /// Each host as far down as bandwidth allows
    Overcast,
    /// Each host under the one whose route overlaps its own the most
    Tag,
    /// One relay for each site
    Zones,
    /// Unicast from the source
    Star,
}

impl Method {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn plan(self, overlay: &Overlay, options: &Options) -> Result<Plan, PlanError> {
        let search = |algorithm| treecast_planner::plan(&overlay.problem, &Options { algorithm, ..options.clone() });
        match self {
            Self::Best => search(Algorithm::Best),
            Self::Paper => search(Algorithm::Paper),
            Self::Narada => Baseline::Narada.plan(overlay, options),
            Self::Overcast => Baseline::Overcast.plan(overlay, options),
            Self::Tag => Baseline::Tag.plan(overlay, options),
            Self::Zones => Baseline::Zones.plan(overlay, options),
            Self::Star => Baseline::Star.plan(overlay, options),
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    check_usage(&args)?;
    let (network, mut assumptions) = input::network(&args)?;
    let hosts = network.hosts().len();
    let options = Options {
        goal: match (args.rate, args.objective) {
            (Some(rate), _) => Goal::Rate(rate),
            (None, Some(Objective::Stress)) => Goal::Stress,
            (None, _) => Goal::Bandwidth,
        },
        spare: if args.spare_traffic { Spare::Traffic } else { Spare::Delay },
        trees: args.trees,
        seed: args.seed,
        effort: args.effort.unwrap_or((AMPLE_HOSTS / hosts as f64).floor().clamp(1.0, 16.0)),
        previous: args.previous.as_deref().map(|file| input::previous(file, &network)).transpose()?.unwrap_or_default(),
        ..Options::default()
    };
    let routes = Routes::new(&network);
    let sampled = network.paths().is_none() && hosts > MAX_HOSTS_ALL_PAIRS;
    let overlay = if sampled {
        assumptions.push(format!(
            "With over {MAX_HOSTS_ALL_PAIRS} hosts and no paths listed, each host gets a path from the source and \
             2 log2 N others, and the bound counts only each host's own links."
        ));
        let direct = (0..hosts).map(|host| (network.source(), host));
        Overlay::between(&network, &routes, routes.sample_paths(hosts, args.seed).into_keys().chain(direct))
    } else {
        Overlay::new(&network, &routes)
    };
    if overlay.problem.links.iter().all(|link| link.mbps.is_none()) && args.objective != Some(Objective::Stress) {
        if args.rate.is_some() {
            bail!(BadInput(format!("{}: --rate needs bandwidths, and no path has any", args.network.display())));
        }
        assumptions.push("With no bandwidths, the objective is stress.".into());
    }
    if let Some(file) = &args.save_network {
        save(file, &formats::to_json(&network))?;
    }

    let methods = if args.compare { Method::value_variants() } else { std::slice::from_ref(&args.algorithm) };
    let mut reports = Vec::new();
    for &method in methods {
        let plan = settle(method.plan(&overlay, &options), &overlay, &args.network)?;
        let mut report = Report::new(&overlay, &options, method, plan, assumptions.clone())?;
        if sampled {
            report.widen_bounds_to_all_pairs(&network);
        }
        reports.push(report);
    }
    let report = &reports[0];
    if let Some(file) = &args.dot {
        save(file, &draw::Dot(&overlay, report).to_string())?;
    }
    if let Some(file) = &args.svg {
        save(file, &draw::Svg(&overlay, report).to_string())?;
    }
    crate::terminal::print(&match (args.json, args.compare) {
        (true, true) => serde_json::to_string_pretty(&serde_json::json!({ "plans": reports }))? + "\n",
        (true, false) => serde_json::to_string_pretty(report)? + "\n",
        (false, true) => table::Comparison(&reports).to_string(),
        (false, false) => table::Summary(&overlay, report).to_string(),
    })?;
    match report.shortfall() {
        Some(shortfall) => bail!(shortfall),
        None => Ok(()),
    }
}

fn check_usage(args: &Args) -> Result<(), BadInput> {
    if args.rate.is_some() && args.objective == Some(Objective::Stress) {
        return Err(BadInput("--rate cannot be used with --objective stress".into()));
    }
    if args.algorithm != Method::Best && (args.trees > 1 || args.previous.is_some()) {
        return Err(BadInput("--trees and --previous need --algorithm best".into()));
    }
    let resolved = |file: &PathBuf| file.canonicalize().ok();
    let inputs: Vec<PathBuf> = args.previous.iter().chain([&args.network]).filter_map(resolved).collect();
    let mut outputs = [&args.dot, &args.svg, &args.save_network].into_iter().flatten();
    match outputs.find(|file| resolved(file).is_some_and(|file| inputs.contains(&file))) {
        Some(file) => Err(BadInput(format!("{}: this is an input, and writing to it would lose it", file.display()))),
        None => Ok(()),
    }
}

/// A plan that falls short is still shown; its report says how.
fn settle(result: Result<Plan, PlanError>, overlay: &Overlay, file: &Path) -> Result<Plan, BadInput> {
    let network = overlay.network;
    let cause = match result {
        Ok(plan) => return Ok(plan),
        Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => return Ok(*best),
        Err(PlanError::Invalid(cause)) => cause,
        Err(PlanError::Unreachable { host }) => {
            let why = match overlay.routes.quickest(network.source(), host) {
                _ if network.hosts()[network.source()].max_children == Some(0) => "the source may have no children",
                None if network.paths().is_none() => "no chain of links and sending hosts leads to it",
                _ => "no chain of paths through sending hosts leads to it",
            };
            let (name, source) = (network.host_name(host), network.host_name(network.source()));
            format!("hosts[{host}]: host {name:?} is unreachable from the source {source:?}: {why}")
        }
    };
    Err(BadInput(format!("{}: {cause}", file.display())))
}

pub fn save(file: &Path, content: &str) -> anyhow::Result<()> {
    std::fs::write(file, content).with_context(|| format!("cannot write {}", file.display()))
}
