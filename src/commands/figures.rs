//! `treecast figures`: Figures 3 and 4 of the paper, as CSV and plots.

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Context;
use clap::builder::RangedU64ValueParser;
use treecast_planner::{Algorithm, Figures, Goal, Options, Overlay, PlanError, Problem, Spare};
use treecast_underlay::svg::{Axis, Chart, Series};
use treecast_underlay::{Routes, TransitStub};

use super::plan::{Method, save};
use crate::{parallel, terminal::print};

/// The baselines, and by how many percent the paper found its maximum and mean stress to lie below each one's.
const PUBLISHED: [(Method, f64, f64); 3] =
    [(Method::Narada, 66.3, 35.1), (Method::Tag, 61.9, 26.5), (Method::Overcast, 53.9, 21.1)];
const OURS: [(Method, Algorithm); 2] = [(Method::Paper, Algorithm::Paper), (Method::Best, Algorithm::Best)];
/// In Figure 4: `best` when it may plan again after the joins, as leaders do.
const REPLANNED: &str = "best-replanned";

type Measure = fn(&Figures) -> f64;
const BANDWIDTH: Measure = |figures| figures.bandwidth_mbps.unwrap_or(f64::NAN);
const MAX_STRESS: Measure = |figures| f64::from(figures.max_stress);
const MEAN_STRESS: Measure = |figures| figures.mean_stress;
const RDP: Measure = |figures| figures.mean_rdp;
const PANELS: [(u8, char, &str, Measure); 5] = [
    (3, 'a', "Maximum link stress", MAX_STRESS),
    (3, 'b', "Mean link stress", MEAN_STRESS),
    (4, 'a', "Tree bandwidth, in streams", BANDWIDTH),
    (4, 'b', "Mean link stress", MEAN_STRESS),
    (4, 'c', "Mean RDP", RDP),
];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the CSV and SVG files
    #[arg(long, value_name = "DIR", default_value = "figures")]
    out: PathBuf,
    /// How many topologies of 5,000 routers to average over
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = RangedU64ValueParser::<u64>::new().range(1..=1000))]
    topologies: u64,
    /// The largest group; sizes double from 16
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = RangedU64ValueParser::<usize>::new().range(16..=2048))]
    max_hosts: usize,
    /// The seed of the first topology
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

/// One tree's figures.
struct Row {
    figure: u8,
    hosts: usize,
    seed: u64,
    algorithm: String,
    figures: Figures,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    std::fs::create_dir_all(&args.out).with_context(|| format!("cannot create {}", args.out.display()))?;
    let sizes: Vec<usize> = (4..=args.max_hosts.ilog2()).map(|power| 1 << power).collect();
    let seeds = (0..args.topologies).map(|index| args.seed.wrapping_add(index));
    let groups: Vec<(usize, u64)> = seeds.flat_map(|seed| sizes.iter().map(move |&hosts| (hosts, seed))).collect();
    let rows = measure_all(&groups)?;

    for figure in [3, 4] {
        let mut csv = String::from("hosts,seed,algorithm,bandwidth_streams,max_stress,mean_stress,mean_rdp,depth\n");
        for Row { hosts, seed, algorithm, figures, .. } in rows.iter().filter(|row| row.figure == figure) {
            let Figures { max_stress, mean_stress, mean_rdp, depth, .. } = figures;
            writeln!(
                csv,
                "{hosts},{seed},{algorithm},{:.4},{max_stress},{mean_stress:.4},{mean_rdp:.4},{depth}",
                BANDWIDTH(figures)
            )?;
        }
        save(&args.out.join(format!("figure{figure}.csv")), &csv)?;
    }
    let curve = |figure: u8, algorithm: &str, measure: Measure| -> Vec<(f64, f64)> {
        let mean = |&hosts: &usize| {
            let rows =
                rows.iter().filter(|row| (row.figure, row.hosts) == (figure, hosts) && row.algorithm == algorithm);
            (hosts as f64, rows.map(|row| measure(&row.figures)).sum::<f64>() / args.topologies as f64)
        };
        sizes.iter().map(mean).collect()
    };
    let names = |figure: u8| {
        let methods = OURS.map(|(method, _)| method).into_iter().chain(PUBLISHED.map(|(method, ..)| method));
        methods.map(Method::name).chain((figure == 4).then(|| REPLANNED.into()))
    };
    for (figure, panel, label, measure) in PANELS {
        let chart = Chart {
            title: format!("Figure {figure}({panel}): {label}"),
            x: Axis { label: "Hosts".into(), log: true },
            y: Axis { label: label.into(), log: false },
            series: names(figure).map(|name| Series { points: curve(figure, &name, measure), name }).collect(),
        };
        save(&args.out.join(format!("figure{figure}{panel}.svg")), &chart.to_string())?;
    }

    let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
    let mut text = String::from("Figure 3: stress below each baseline's, as a mean over group sizes\n");
    writeln!(text, "{:25}{:>10}{:>10}{:>10}", "", "PUBLISHED", "paper", "best")?;
    for (label, measure, is_max) in [("maximum", MAX_STRESS, true), ("mean", MEAN_STRESS, false)] {
        for (baseline, max, average) in PUBLISHED {
            let below = |(method, _): (Method, _)| {
                let pairs = curve(3, &method.name(), measure).into_iter().zip(curve(3, &baseline.name(), measure));
                mean(pairs.map(|(ours, theirs)| 100.0 * (1.0 - ours.1 / theirs.1)).collect())
            };
            let ([paper, best], published) = (OURS.map(below), if is_max { max } else { average });
            writeln!(
                text,
                "{:25}{published:9.1}%{paper:9.1}%{best:9.1}%",
                format!("{label}, below {}", baseline.name())
            )?;
        }
    }
    writeln!(text, "\nFigure 4: half the hosts join late; means over group sizes")?;
    writeln!(text, "{:25}{:>10}{:>13}{:>7}", "", "STREAMS", "MEAN STRESS", "RDP")?;
    for name in names(4) {
        let overall = |measure| mean(curve(4, &name, measure).into_iter().map(|(_, value)| value).collect());
        let [streams, stress, rdp] = [BANDWIDTH, MEAN_STRESS, RDP].map(overall);
        writeln!(text, "{name:25}{streams:10.2}{stress:13.2}{rdp:7.2}")?;
    }
    writeln!(text, "\nCSV files and plots are in {}", args.out.display())?;
    Ok(print(&text)?)
}

/// Measures the groups on all cores. The order of the rows does not depend on how many there are.
fn measure_all(groups: &[(usize, u64)]) -> anyhow::Result<Vec<Row>> {
    let done = AtomicUsize::new(0);
    // Each thread holds all pairs of a group, which is some 300 MB at 1,024 hosts.
    let measured = parallel::map(groups, parallel::cores().min(4), |&(hosts, seed)| {
        let rows = measure(hosts, seed);
        eprintln!("{}/{}: {hosts} hosts on topology {seed}", done.fetch_add(1, Ordering::Relaxed) + 1, groups.len());
        rows
    });
    let mut rows = Vec::new();
    for group in measured {
        rows.extend(group?);
    }
    rows.sort_by_key(|row| (row.hosts, row.seed));
    Ok(rows)
}

fn measure(hosts: usize, seed: u64) -> anyhow::Result<Vec<Row>> {
    let network = TransitStub { hosts, ..TransitStub::default() }.generate(seed)?;
    let routes = Routes::new(&network);
    // As in the paper, the baselines may use any pair of hosts, and ours only the paths that were traced.
    let all_pairs = Overlay::new(&network, &routes);
    let mut rows = Vec::new();
    for (figure, goal, founders) in [(3, Goal::Stress, hosts), (4, Goal::Bandwidth, hosts / 2)] {
        let mut record = |algorithm: String, figures| rows.push(Row { figure, hosts, seed, algorithm, figures });
        let traced = Overlay::between(&network, &routes, routes.sample_paths(founders, seed).into_keys());
        for (method, algorithm) in OURS {
            // Figure 3 is about stress alone, so delay comes last there.
            let spare = if figure == 3 && method == Method::Best { Spare::Traffic } else { Spare::Delay };
            let options = Options { goal, algorithm, spare, seed, ..Options::default() };
            let options = Options { previous: vec![found(&traced.problem, founders, &options)?], ..options };
            let joined = treecast_planner::attach(&traced.problem, &options)?;
            record(method.name(), traced.figures(&joined));
            if figure == 4 && method == Method::Best {
                let options = Options { previous: vec![joined.trees[0].parents.clone()], ..options };
                record(REPLANNED.into(), traced.figures(&treecast_planner::plan(&traced.problem, &options)?));
            }
        }
        for (method, ..) in PUBLISHED {
            record(
                method.name(),
                all_pairs.figures(&method.plan(&all_pairs, &Options { goal, seed, ..Options::default() })?),
            );
        }
    }
    Ok(rows)
}

/// The parents in a tree of the first `founders` hosts.
fn found(problem: &Problem, founders: usize, options: &Options) -> Result<Vec<Option<usize>>, PlanError> {
    let paths = problem.paths.iter().filter(|path| path.from.max(path.to) < founders).cloned().collect();
    let problem = Problem { hosts: founders, source: problem.source, links: problem.links.clone(), paths };
    Ok(treecast_planner::plan(&problem, options)?.trees.remove(0).parents)
}
