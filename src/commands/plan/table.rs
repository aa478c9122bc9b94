//! Plans for a person to read.

use std::fmt::{self, Display, Formatter};

use treecast_planner::{Overlay, Tree};

use super::report::{Load, Report};
use crate::terminal::plain;

/// How many links, and how many hosts of a tree, are listed. JSON has them all.
const MAX_LINKS: usize = 8;
const MAX_HOSTS: usize = 64;

/// A number to four significant digits, or whole if it has more.
pub fn number(value: f64) -> String {
    let decimals = (3.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// The hosts of a tree with each before its children, the source first.
pub fn depth_first(tree: &Tree, source: usize) -> Vec<usize> {
    let mut children = vec![Vec::new(); tree.parents.len()];
    for (host, parent) in tree.parents.iter().enumerate().rev() {
        parent.iter().for_each(|&parent| children[parent].push(host));
    }
    let (mut order, mut todo) = (Vec::new(), vec![source]);
    while let Some(host) = todo.pop() {
        order.push(host);
        todo.extend(&children[host]);
    }
    order
}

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
        let trees = &report.plan.trees;
        let goal = report
            .rate_mbps
            .map_or(report.objective.into(), |rate| format!("the least delay at {} Mbit/s", number(rate)));
        writeln!(
            out,
            "Plan         {} hosts from {}, by {}, for {goal}",
            report.hosts,
            plain(&report.source),
            report.algorithm
        )?;
        if let Some(mbps) = report.bandwidth_mbps {
            let bound = match report.own_bound_mbps() {
                Some(bound) if bound <= mbps * (1.0 + 1e-9) => ", which is proven to be the most".into(),
                Some(bound) => {
                    format!(", {:.0}% of the proven bound of {}", (100.0 * mbps / bound).floor(), number(bound))
                }
                None => String::new(),
            };
            writeln!(out, "Bandwidth    {} Mbit/s{bound}", number(mbps))?;
        }
        if let Some(bound) = report.bound_mbps.filter(|_| trees.len() > 1) {
            writeln!(out, "Stripes      {}; a single tree carries at most {} Mbit/s", trees.len(), number(bound))?;
        }
        let bound = report.bound_stress.map_or(String::new(), |bound| format!(" (no plan has less than {bound})"));
        writeln!(out, "Stress       max {}{bound}, mean {:.2}", report.max_stress, report.mean_stress)?;
        writeln!(
            out,
            "Delay        mean {} ms, mean RDP {:.2}, depth {}",
            number(report.mean_delay_ms),
            report.mean_rdp,
            report.depth
        )?;
        list(out, "Hosts moved", report.moved.iter())?;
        loads(out, "Bottlenecks", &report.bottlenecks)?;
        loads(out, "In the way", &report.overloaded)?;
        list(out, "Assumed", report.assumptions.iter())?;
        for (index, tree) in trees.iter().enumerate() {
            if trees.len() > 1 {
                write!(out, "\nTree {}", index + 1)?;
            }
            writeln!(out)?;
            let (delays, depths) = (tree.delays_ms(&overlay.problem), tree.depths());
            let name = |host: usize| plain(overlay.network.host_name(host));
            let row = |&host: &usize| {
                let parent = tree.parents[host].map_or("-".into(), name);
                vec![name(host), parent, depths[host].to_string(), format!("{:.1}", delays[host])]
            };
            let mut rows = vec![["HOST", "PARENT", "DEPTH", "DELAY MS"].map(String::from).to_vec()];
            rows.extend(depth_first(tree, overlay.problem.source).iter().take(MAX_HOSTS).map(row));
            columns(out, &rows, 2)?;
            if report.hosts > MAX_HOSTS {
                writeln!(out, "and {} more hosts; --json, --dot and --svg have them all", report.hosts - MAX_HOSTS)?;
            }
        }
        Ok(())
    }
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
        let bandwidth = best.bound_mbps.map(|bound| format!("no tree carries more than {} Mbit/s", number(bound)));
        let stress = best.bound_stress.map(|bound| format!("no tree has a stress below {bound}"));
        list(out, "Proven", bandwidth.into_iter().chain(stress))?;
        list(out, "Assumed", best.assumptions.iter())
    }
}
