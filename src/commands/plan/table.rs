//! Plans for a person to read.

use std::fmt::{self, Display, Formatter};

use treecast_planner::{Overlay, Tree};

use super::load::Load;
use super::number::number;
use super::report::Report;
use crate::terminal::plain;

/// How many links, and how many hosts of a tree, are listed. JSON has them all.
const MAX_LINKS: usize = 8;
const MAX_HOSTS: usize = 64;
/// How many trees of a mix have their hosts listed.
const MAX_MIX_TREES: usize = 4;

/// Aligned columns: the first `left` to the left, the others to the right.
fn columns(out: &mut Formatter<'_>, rows: &[Vec<String>], left: usize) -> fmt::Result {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    for row in rows {
        let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
            if column < left { format!("{cell:width$}") } else { format!("{cell:>width$}") }
        };
        writeln!(out, "{}", row.iter().zip(&widths).enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

fn list(out: &mut Formatter<'_>, title: &str, items: impl Iterator<Item = impl Display>) -> fmt::Result {
    let mut items = items.map(|item| plain(&item.to_string())).enumerate();
    items.try_for_each(|(index, item)| writeln!(out, "{:13}{item}", if index == 0 { title } else { "" }))
}

fn loads(out: &mut Formatter<'_>, title: &str, loads: &[Load]) -> fmt::Result {
    let more = (loads.len() > MAX_LINKS).then(|| format!("and {} more", loads.len() - MAX_LINKS));
    list(out, title, loads.iter().take(MAX_LINKS).map(Load::to_string).chain(more))
}

/// One plan.
pub struct Summary<'a>(pub &'a Overlay<'a>, pub &'a Report);

impl Display for Summary<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Self(overlay, report) = self;
        figures(out, report)?;
        list(out, "Hosts moved", report.moved.iter())?;
        loads(out, "Bottlenecks", &report.bottlenecks)?;
        loads(out, "In the way", &report.overloaded)?;
        list(out, "Assumed", report.assumptions.iter())?;
        if report.is_mix() {
            writeln!(out)?;
            weights(out, overlay, report)?;
        }
        let count = report.trees.len();
        let listed = if report.is_mix() { MAX_MIX_TREES } else { count };
        for (index, named) in report.trees.iter().enumerate().take(listed) {
            if count > 1 {
                write!(out, "\nTree {}", index + 1)?;
            }
            writeln!(out)?;
            hosts(out, overlay, &named.tree)?;
        }
        if count > listed {
            writeln!(out, "\nand {} lighter trees; --json, --dot and --svg have them all", count - listed)?;
        }
        Ok(())
    }
}

/// The lines on the goal, the bandwidth, the stress and the delay.
fn figures(out: &mut Formatter<'_>, report: &Report) -> fmt::Result {
    let goal = match report.rate_mbps {
        Some(rate) => format!("the least delay at {} Mbit/s", number(rate)),
        None => report.objective.into(),
    };
    let source = plain(&report.source);
    writeln!(out, "Plan         {} hosts from {source}, by {}, for {goal}", report.hosts, report.algorithm)?;
    if let Some(mbps) = report.bandwidth_mbps {
        let is_proven = !report.bandwidth_assumed;
        let bound = match report.own_bound_mbps() {
            Some(bound) if bound <= mbps * (1.0 + 1e-9) && is_proven => ", which is proven to be the most".into(),
            Some(bound) if bound <= mbps * (1.0 + 1e-9) => ", which is the most".into(),
            Some(bound) => {
                let kind = if is_proven { "proven bound" } else { "bound" };
                format!(", {:.0}% of the {kind} of {}", (100.0 * mbps / bound).floor(), number(bound))
            }
            None => String::new(),
        };
        let scope = if report.mix_bound_mbps.is_some() { " for any mix of trees" } else { "" };
        let condition = if is_proven { "" } else { ", if the assumed bandwidths are right" };
        writeln!(out, "Bandwidth    {} Mbit/s{bound}{scope}{condition}", number(mbps))?;
    }
    let count = report.trees.len();
    if let Some(bound) = report.bound_mbps.filter(|_| count > 1) {
        let title = if report.is_mix() { "Trees" } else { "Stripes" };
        writeln!(out, "{title:13}{count}; a single tree carries at most {} Mbit/s", number(bound))?;
    }
    let bound = report.bound_stress.map_or(String::new(), |bound| format!(" (no plan has less than {bound})"));
    writeln!(out, "Stress       max {}{bound}, mean {:.2}", report.max_stress, report.mean_stress)?;
    let delay = number(report.mean_delay_ms);
    writeln!(out, "Delay        mean {delay} ms, mean RDP {:.2}, depth {}", report.mean_rdp, report.depth)
}

/// A row for each tree of a mix.
fn weights(out: &mut Formatter<'_>, overlay: &Overlay, report: &Report) -> fmt::Result {
    let mut rows = vec![["TREE", "MBIT/S", "SHARE", "DEPTH", "DELAY MS"].map(String::from).to_vec()];
    for (index, named) in report.trees.iter().enumerate() {
        let total_delay_ms: f64 = named.tree.delays_ms(&overlay.problem).iter().sum();
        rows.push(vec![
            (index + 1).to_string(),
            named.mbps.map_or("-".into(), number),
            named.share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share)),
            named.tree.depths().into_iter().max().unwrap_or(0).to_string(),
            format!("{:.1}", total_delay_ms / (report.hosts - 1) as f64),
        ]);
    }
    columns(out, &rows, 1)
}

/// A row for each host of a tree.
fn hosts(out: &mut Formatter<'_>, overlay: &Overlay, tree: &Tree) -> fmt::Result {
    let problem = &overlay.problem;
    let delays = tree.delays_ms(problem);
    let depths = tree.depths();
    let name = |host: usize| plain(overlay.network.host_name(host));
    let mut rows = vec![["HOST", "PARENT", "DEPTH", "DELAY MS"].map(String::from).to_vec()];
    for host in tree.depth_first(problem.source).into_iter().take(MAX_HOSTS) {
        let parent = tree.parents[host].map_or("-".into(), name);
        rows.push(vec![name(host), parent, depths[host].to_string(), format!("{:.1}", delays[host])]);
    }
    columns(out, &rows, 2)?;
    if problem.hosts > MAX_HOSTS {
        writeln!(out, "and {} more hosts; --json, --dot and --svg have them all", problem.hosts - MAX_HOSTS)?;
    }
    Ok(())
}

/// Every algorithm's plan, the default's first.
pub struct Comparison<'a>(pub &'a [Report]);

impl Display for Comparison<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let row = |report: &Report| {
            vec![
                report.algorithm.clone() + if report.overloaded.is_empty() { "" } else { " *" },
                report.bandwidth_mbps.map_or("-".into(), number),
                report.max_stress.to_string(),
                format!("{:.2}", report.mean_stress),
                format!("{:.1}", report.mean_delay_ms),
                format!("{:.2}", report.mean_rdp),
                report.depth.to_string(),
            ]
        };
        let mut rows = vec![
            ["ALGORITHM", "MBIT/S", "MAX STRESS", "MEAN STRESS", "DELAY MS", "RDP", "DEPTH"].map(String::from).to_vec(),
        ];
        rows.extend(self.0.iter().map(row));
        columns(out, &rows, 1)?;
        if self.0.iter().any(|report| !report.overloaded.is_empty()) {
            writeln!(out, "* misses the rate or passes a cap")?;
        }
        writeln!(out)?;
        let best = &self.0[0];
        let proven_mbps = best.bound_mbps.filter(|_| !best.bandwidth_assumed);
        let bandwidth = proven_mbps.map(|bound| format!("no tree carries more than {} Mbit/s", number(bound)));
        let stress = best.bound_stress.map(|bound| format!("no tree has a stress below {bound}"));
        list(out, "Proven", bandwidth.into_iter().chain(stress))?;
        list(out, "Assumed", best.assumptions.iter())
    }
}
