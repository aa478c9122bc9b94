//! `treecast sim`: one simulated run, or a sweep over sizes, seeds and settings.

mod report;
mod summary;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::bail;
use indicatif::{ProgressBar, ProgressStyle};
use treecast_cluster_sim::{Outcome, Scenario, scenario::BUILT_IN};
use treecast_underlay::{Network, formats, text};

use super::plan::{read_input, save};
use crate::{
    allocator, bounded,
    exit::BadInput,
    parallel,
    terminal::{plain, print},
};

const MAX_RUNS: usize = 100_000;
/// The network's part of a run is on one thread, which more than these cannot keep busier.
const MAX_THREADS_EACH: usize = 4;
/// Each run's share of the progress bar.
const STEPS: u64 = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file, or steady, file, flash, failover, churn, partition, majority, slow-disk, thin, mixed, versions or chaos
    scenario: String,
    /// How many hosts; several sizes make a sweep
    #[arg(long, value_name = "N,…", value_delimiter = ',')]
    hosts: Vec<String>,
    /// Decides everything in a run
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..1 << 62))]
    seed: Option<u64>,
    /// Sweep over this many seeds, from the first
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=MAX_RUNS as u64))]
    seeds: u64,
    /// Replace a key of the scenario, as in stream.trees=4; several values make a sweep
    #[arg(long, value_name = "KEY=VALUE,…")]
    set: Vec<String>,
    /// Run on this network file, in any format that `plan` reads
    #[arg(long, value_name = "FILE")]
    network: Option<PathBuf>,
    /// Print JSON, one line for each run
    #[arg(long)]
    json: bool,
    /// Write a row for each run
    #[arg(long, value_name = "FILE.csv")]
    csv: Option<PathBuf>,
    /// Write a self-contained page about the run, or about the sweep and its last run
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How many threads, which the runs share [default: all cores]
    #[arg(long, value_name = "N")]
    jobs: Option<std::num::NonZeroUsize>,
    /// Print the scenario's text, to start one of your own from
    #[arg(long, conflicts_with_all = ["hosts", "seed", "set", "network"])]
    print: bool,
}

/// Keys of a scenario, each with the text of its value.
type Settings = Vec<(String, String)>;

struct Run {
    /// Only those given with `--set`.
    settings: Settings,
    assumptions: Vec<String>,
    outcome: Outcome,
    wall_s: f64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let bad = |cause: String| BadInput(format!("{}: {cause}", args.scenario));
    let text = match BUILT_IN.iter().find(|(name, _)| *name == args.scenario) {
        Some((_, text)) => text.to_string(),
        None if !Path::new(&args.scenario).exists() => {
            bail!(bad(format!("no such file, and not one of {}", BUILT_IN.map(|(name, _)| name).join(", "))))
        }
        None => {
            let bytes = bounded::read_small_file(Path::new(&args.scenario)).map_err(|error| bad(error.to_string()))?;
            text::decode(&bytes).map_err(|error| bad(error.to_string()))?
        }
    };
    if args.print {
        return Ok(print(&text)?);
    }
    let mut jobs = Vec::new();
    for settings in combinations(&args)? {
        let pairs: Vec<_> = settings.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        let scenario = Scenario::parse(&text, &pairs).map_err(bad)?;
        let first = args.seed.unwrap_or(scenario.seed);
        let settings: Settings = settings.into_iter().filter(|(key, _)| key != "hosts").collect();
        jobs.extend((first..first + args.seeds).map(|seed| (Scenario { seed, ..scenario.clone() }, settings.clone())));
    }
    // A sweep may take hours, so a file that cannot be written is found out first.
    for file in args.csv.iter().chain(&args.report).filter(|file| !file.exists()) {
        save(file, "")?;
    }
    allocator::favour_large_heaps();
    let runs = simulate(&args, &jobs)?;
    runs.iter().take(1).flat_map(|run| &run.assumptions).for_each(|text| eprintln!("Assumed: {}", plain(text)));
    let warnings: BTreeSet<_> = runs.iter().flat_map(|run| &run.outcome.warnings).collect();
    warnings.iter().for_each(|text| eprintln!("warning: {text}"));

    if args.json {
        let lines = runs.iter().map(|run| serde_json::to_string(&run.outcome).map(|line| line + "\n"));
        print(&lines.collect::<Result<String, _>>()?)?;
    } else {
        print(&summary::text(&runs))?;
    }
    if let Some(file) = &args.csv {
        save(file, &summary::csv(&runs)?)?;
    }
    if let Some(file) = &args.report {
        save(file, &report::page(&args.scenario, &runs))?;
    }
    let broken: Vec<_> = runs.iter().filter(|run| !run.outcome.violations.is_empty()).collect();
    for run in broken.iter().take(20) {
        eprintln!("{}\n  replay: {}", run.outcome.violations[0], replay(&args, run));
    }
    if !broken.is_empty() {
        bail!("{} of {} runs broke an invariant, or missed an expectation", broken.len(), runs.len());
    }
    Ok(())
}

/// Every way of taking one value for each key.
fn combinations(args: &Args) -> Result<Vec<Settings>, BadInput> {
    let mut axes = Vec::new();
    for setting in &args.set {
        let (key, values) =
            setting.split_once('=').ok_or_else(|| BadInput(format!("--set {setting}: expected KEY=VALUE")))?;
        axes.push((key, values.split(',').collect::<Vec<_>>()));
    }
    axes.extend((!args.hosts.is_empty()).then(|| ("hosts", args.hosts.iter().map(String::as_str).collect())));
    let mut all = vec![Settings::new()];
    for (key, values) in axes {
        if all.len() * values.len() * args.seeds as usize > MAX_RUNS {
            return Err(BadInput(format!("a sweep has at most {MAX_RUNS} runs")));
        }
        let extended = |settings: &Settings, value: &str| [&settings[..], &[(key.into(), value.into())]].concat();
        all = all.iter().flat_map(|settings| values.iter().map(|value| extended(settings, value))).collect();
    }
    Ok(all)
}

fn simulate(args: &Args, jobs: &[(Scenario, Settings)]) -> Result<Vec<Run>, BadInput> {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%  {eta}").expect("the template is valid");
    let bar = ProgressBar::new(jobs.len() as u64 * STEPS).with_style(style);
    let threads = args.jobs.map_or_else(parallel::cores, usize::from);
    let threads_each = (threads / jobs.len()).clamp(1, MAX_THREADS_EACH);
    let runs = parallel::map(jobs, threads, |job| {
        let ((scenario, settings), began, mut shown) = (job, Instant::now(), 0);
        let mut progress = |done: u64, of: u64| {
            let steps = (done * STEPS / of.max(1)).clamp(shown, STEPS);
            bar.inc(steps - std::mem::replace(&mut shown, steps));
        };
        let (network, assumptions) = network(args, scenario)?;
        let mut outcome =
            treecast_cluster_sim::run(scenario, &network, threads_each, &mut progress).map_err(BadInput)?;
        progress(1, 1);
        if !jobs.last().is_some_and(|last| std::ptr::eq(last, job)) {
            outcome.detail = Default::default();
        }
        Ok(Run { settings: settings.clone(), assumptions, outcome, wall_s: began.elapsed().as_secs_f64() })
    });
    bar.finish_and_clear();
    runs.into_iter().collect()
}

/// With what was assumed about it.
fn network(args: &Args, scenario: &Scenario) -> Result<(Network, Vec<String>), BadInput> {
    // A scenario's own file lies beside it.
    let beside = |file: &String| Path::new(&args.scenario).with_file_name("").join(file);
    let Some(file) = args.network.clone().or_else(|| scenario.network.file.as_ref().map(beside)) else {
        return Ok((scenario.generate_network().map_err(|error| BadInput(error.to_string()))?, Vec::new()));
    };
    let (bytes, hosts) = (read_input(&file)?, scenario.hosts.map_or(100, |hosts| hosts.0));
    let load = |count| formats::read(&bytes).and_then(|loaded| loaded.with_hosts(count, scenario.seed));
    // A file with hosts of its own keeps them, unless the command line asks for others.
    let own = load(None).ok().filter(|own| args.hosts.is_empty() || own.network.hosts().len() == hosts);
    let loaded = own.map_or_else(|| load(Some(hosts)), Ok);
    let formats::Loaded { network, mut assumptions, .. } =
        loaded.map_err(|error| BadInput(format!("{}: {error}", file.display())))?;
    if network.links().iter().all(|link| link.mbps.is_none()) {
        assumptions.push("The file gives no bandwidths, so each link carries 10 Gbit/s.".into());
    }
    Ok((network, assumptions))
}

/// The command that makes this run again, alone.
fn replay(args: &Args, run: &Run) -> String {
    let mut words = vec![args.scenario.clone(), "--hosts".into(), run.outcome.hosts.to_string()];
    words.extend(["--seed".into(), run.outcome.seed.to_string()]);
    words.extend(args.network.iter().flat_map(|file| ["--network".into(), file.display().to_string()]));
    words.extend(run.settings.iter().flat_map(|(key, value)| ["--set".into(), format!("{key}={value}")]));
    let is_plain = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./=".contains(c));
    let quoted =
        words.into_iter().map(|word| if is_plain(&word) { word } else { format!("'{}'", word.replace('\'', r"'\''")) });
    format!("treecast sim {}", quoted.collect::<Vec<_>>().join(" "))
}
