//! `treecast plan`: the best trees for a network file, offline.

mod args;
mod draw;
mod input;
mod load;
mod method;
mod number;
mod paths;
mod report;
mod table;

use std::path::Path;

use anyhow::{Context, bail};
use clap::ValueEnum;
use treecast_planner::{Goal, MixOptions, Options, Overlay, Plan, PlanError, Spare};
use treecast_underlay::{
    Network, Routes,
    formats::{self, Loaded},
};

use self::args::{Objective, Trees};
use self::paths::Paths;
use self::report::Report;
use crate::{exit::BadInput, terminal};

pub use args::Args;
pub use input::read as read_input;
pub use method::Method;

/// The default effort is this over the number of hosts, so that a small network still gets a second or so.
const AMPLE_HOSTS: f64 = 2048.0;
/// The most effort that a mix gets by default. It stops once near its bound, and past this it gains next to nothing.
const MAX_MIX_EFFORT: f64 = 4.0;
/// The same with very many paths, where work is slower: all pairs of 1,000 hosts must take under 5 s on a busy machine.
const MAX_LARGE_MIX_EFFORT: f64 = 1.3;
/// With up to this many paths a mix starts from the tree that `plan` would print. With more, that tree takes seconds.
const MAX_PATHS_FULL_START: usize = 100_000;

pub fn run(args: Args) -> anyhow::Result<()> {
    args.check()?;
    let spinner = terminal::spinner("reading the network");
    let Loaded { network, mut assumptions, assumes_bandwidth, .. } = input::network(&args)?;
    let options = options(&args, &network)?;
    let routes = Routes::new(&network);
    spinner.set_message("finding routes");
    let paths = paths::choose(&network, &routes, args.seed);
    let Paths { overlay, sampled } = paths.map_err(|cause| BadInput(format!("{}: {cause}", args.network.display())))?;
    assumptions.extend(sampled.clone());
    if !overlay.problem.has_bandwidths() && args.objective != Some(Objective::Stress) {
        if args.rate.is_some() {
            bail!(BadInput(format!("{}: --rate needs bandwidths, and no path has any", args.network.display())));
        }
        assumptions.push(match args.trees {
            Trees::Equal(_) => "With no bandwidths, the objective is stress.".into(),
            Trees::Best => "With no bandwidths, the mix is the best for links that are all equally wide.".into(),
        });
    }
    if let Some(file) = &args.save_network {
        save(file, &formats::to_json(&network))?;
    }

    let methods = if args.compare { Method::value_variants() } else { std::slice::from_ref(&args.algorithm) };
    let mut reports = Vec::new();
    for &method in methods {
        spinner.set_message(format!("planning over {} paths, by {}", overlay.problem.paths.len(), method.name()));
        let report = match args.trees {
            Trees::Equal(_) => plan_stripes(&overlay, &options, method),
            Trees::Best => plan_mix(&overlay, &options, &args),
        };
        let mut report = report.map_err(|error| explain(error, &overlay, &args.network))?;
        report.assumptions.clone_from(&assumptions);
        report.bandwidth_assumed = assumes_bandwidth;
        if sampled.is_some() {
            report.widen_bounds_to_all_pairs(&network);
        }
        reports.push(report);
    }
    spinner.finish_and_clear();
    show(&args, &overlay, &reports)
}

fn options(args: &Args, network: &Network) -> Result<Options, BadInput> {
    let default_effort = (AMPLE_HOSTS / network.hosts().len() as f64).floor().clamp(1.0, 16.0);
    Ok(Options {
        goal: match (args.rate, args.objective) {
            (Some(rate), _) => Goal::Rate(rate),
            (None, Some(Objective::Stress)) => Goal::Stress,
            (None, _) => Goal::Bandwidth,
        },
        spare: if args.spare_traffic { Spare::Traffic } else { Spare::Delay },
        trees: match args.trees {
            Trees::Equal(count) => count,
            Trees::Best => 1,
        },
        seed: args.seed,
        effort: args.effort.unwrap_or(default_effort),
        previous: match &args.previous {
            Some(file) => input::previous(file, network)?,
            None => Vec::new(),
        },
        ..Options::default()
    })
}

fn plan_stripes(overlay: &Overlay, options: &Options, method: Method) -> Result<Report, PlanError> {
    let plan = even_if_short(method.plan(overlay, options))?;
    Report::of_plan(overlay, options, method, &plan)
}

/// `one_tree` are the options for the single tree that the mix starts from.
fn plan_mix(overlay: &Overlay, one_tree: &Options, args: &Args) -> Result<Report, PlanError> {
    let problem = &overlay.problem;
    let is_large = problem.paths.len() > MAX_PATHS_FULL_START;
    let most_effort = if is_large { MAX_LARGE_MIX_EFFORT } else { MAX_MIX_EFFORT };
    let effort = args.effort.unwrap_or(one_tree.effort.min(most_effort));
    let mut options = MixOptions { seed: args.seed, effort, ..MixOptions::default() };
    let mut single_bound_mbps = None;
    if !is_large {
        let single = even_if_short(Method::Best.plan(overlay, one_tree))?;
        options.start = single.trees;
        single_bound_mbps = single.bound_mbps;
    }
    let mix = if problem.has_bandwidths() {
        treecast_planner::mix(problem, &options)?
    } else {
        treecast_planner::mix(&problem.with_equal_links(), &options)?
    };
    Ok(Report::of_mix(overlay, &mix, single_bound_mbps))
}

/// A plan that falls short is still shown; its report says how.
fn even_if_short(result: Result<Plan, PlanError>) -> Result<Plan, PlanError> {
    match result {
        Err(PlanError::RateTooHigh { best, .. } | PlanError::CapsTooTight { best, .. }) => Ok(*best),
        other => other,
    }
}

/// Why there is no plan, in the network's own names.
fn explain(error: PlanError, overlay: &Overlay, file: &Path) -> BadInput {
    let PlanError::Unreachable { host } = error else { return BadInput(format!("{}: {error}", file.display())) };
    let network = overlay.network;
    let why = match overlay.routes.quickest(network.source(), host) {
        _ if network.hosts()[network.source()].max_children == Some(0) => "the source may have no children",
        None if network.paths().is_none() => "no chain of links and sending hosts leads to it",
        _ => "no chain of paths through sending hosts leads to it",
    };
    let name = network.host_name(host);
    let source = network.host_name(network.source());
    let file = file.display();
    BadInput(format!("{file}: hosts[{host}]: host {name:?} is unreachable from the source {source:?}: {why}"))
}

/// Prints the reports and draws the first, which also decides the exit status.
fn show(args: &Args, overlay: &Overlay, reports: &[Report]) -> anyhow::Result<()> {
    let report = &reports[0];
    if let Some(file) = &args.dot {
        save(file, &draw::Dot(overlay, report).to_string())?;
    }
    if let Some(file) = &args.svg {
        save(file, &draw::Svg(overlay, report).to_string())?;
    }
    terminal::print(&match (args.json, args.compare) {
        (true, true) => serde_json::to_string_pretty(&serde_json::json!({ "plans": reports }))? + "\n",
        (true, false) => serde_json::to_string_pretty(report)? + "\n",
        (false, true) => table::Comparison(reports).to_string(),
        (false, false) => table::Summary(overlay, report).to_string(),
    })?;
    match report.shortfall() {
        Some(shortfall) => bail!(shortfall),
        None => Ok(()),
    }
}

pub fn save(file: &Path, content: &str) -> anyhow::Result<()> {
    std::fs::write(file, content).with_context(|| format!("cannot write {}", file.display()))
}
