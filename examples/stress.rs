//! What the mean stress in the paper's Figure 3 depends on. docs/paper.md reads the result.
//!
//! `cargo run --release --example stress`

use std::collections::BTreeMap;

use treecast_planner::{Algorithm, Baseline, Figures, Goal, Options, Overlay};
use treecast_proto::mix;
use treecast_underlay::{Network, Routes, TransitStub};

const SIZES: [usize; 7] = [16, 32, 64, 128, 256, 512, 1024];
const TOPOLOGIES: u64 = 3;
/// Each baseline, and the name of each of its settings.
const BASELINES: [(Baseline, &[&str]); 3] = [
    (Baseline::Narada, &["degree 3", "degree 4", "degree 5", "degree 6"]),
    (Baseline::Tag, &["0 hops ignored", "1 hop ignored", "2 hops ignored"]),
    (Baseline::Overcast, &["5% tolerance", "10% tolerance", "20% tolerance"]),
];
const PAPER: &str = "paper";

/// Means over the topologies, at each size.
#[derive(Default)]
struct Curves {
    mean: [f64; SIZES.len()],
    max: [f64; SIZES.len()],
}

fn main() -> anyhow::Result<()> {
    let mut rows = BTreeMap::<String, Curves>::new();
    for (column, hosts) in SIZES.into_iter().enumerate() {
        eprintln!("{hosts} hosts");
        for seed in 0..TOPOLOGIES {
            for (name, figures) in measure(hosts, seed)? {
                let curves = rows.entry(name).or_default();
                curves.mean[column] += figures.mean_stress / TOPOLOGIES as f64;
                curves.max[column] += f64::from(figures.max_stress) / TOPOLOGIES as f64;
            }
        }
    }
    print_table("Mean stress", &rows, |curves| curves.mean);
    print_table("Maximum stress", &rows, |curves| curves.max);
    Ok(())
}

fn print_table(title: &str, rows: &BTreeMap<String, Curves>, curve: fn(&Curves) -> [f64; SIZES.len()]) {
    println!("{title:30}{}  paper's gain", SIZES.map(|hosts| format!("{hosts:8}")).concat());
    let ours = curve(&rows[PAPER]);
    for (name, curves) in rows {
        let theirs = curve(curves);
        let gains = ours.iter().zip(theirs).map(|(ours, theirs)| 100.0 * (1.0 - ours / theirs));
        let gain = gains.sum::<f64>() / SIZES.len() as f64;
        println!("{name:30}{}{gain:13.1}%", theirs.map(|stress| format!("{stress:8.2}")).concat());
    }
    println!();
}

/// Algorithm 1 as `treecast figures` runs it and with one thing changed, and each baseline at each setting.
fn measure(hosts: usize, seed: u64) -> anyhow::Result<Vec<(String, Figures)>> {
    let options = Options { goal: Goal::Stress, algorithm: Algorithm::Paper, seed, ..Options::default() };
    let paper = |network: &Network, routes: &Routes, pairs: &[(usize, usize)]| -> anyhow::Result<Figures> {
        let overlay = Overlay::between(network, routes, pairs.iter().copied());
        Ok(overlay.figures(&treecast_planner::plan(&overlay.problem, &options)?))
    };
    let network = TransitStub { hosts, ..TransitStub::default() }.generate(seed)?;
    let routes = Routes::new(&network);
    let traced = Vec::from_iter(routes.sample_paths(hosts, seed).into_keys());
    let duplex = TransitStub { hosts, duplex: true, ..TransitStub::default() }.generate(seed)?;
    let mut rows = vec![
        (PAPER.into(), paper(&network, &routes, &traced)?),
        ("paper, random paths".into(), paper(&network, &routes, &random_pairs(hosts, seed))?),
        ("paper, each direction apart".into(), paper(&duplex, &Routes::new(&duplex), &traced)?),
    ];
    let all_pairs = Overlay::new(&network, &routes);
    for (baseline, settings) in BASELINES {
        let plans = baseline.plan_each_setting(&all_pairs, &options)?;
        anyhow::ensure!(plans.len() == settings.len(), "the settings of {baseline:?} have changed");
        for (setting, plan) in settings.iter().zip(&plans) {
            rows.push((format!("{baseline:?}, {setting}"), all_pairs.figures(plan)));
        }
    }
    Ok(rows)
}

/// The paper's budget of traces for each host, all to random targets.
fn random_pairs(hosts: usize, seed: u64) -> Vec<(usize, usize)> {
    let mut pairs = Vec::new();
    for from in 0..hosts {
        let mut targets = Vec::from_iter((0..hosts).filter(|&to| to != from));
        targets.sort_by_cached_key(|&to| mix(mix(seed, from as u64), to as u64));
        pairs.extend(targets.into_iter().take(2 * hosts.ilog2() as usize).map(|to| (from, to)));
    }
    pairs
}
