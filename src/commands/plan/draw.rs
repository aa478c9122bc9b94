//! Plans as pictures. An edge that crosses a bottleneck is thick and red.

use std::fmt::{self, Display, Formatter};

use treecast_planner::{Overlay, Tree};
use treecast_underlay::svg::{COLOURS, escape};

use super::number::number;
use super::report::Report;
use crate::terminal::plain;

const RED: &str = COLOURS[1];
const ROW: f64 = 20.0;
const MARGIN: f64 = 20.0;
/// About the width of a character at the font size used.
const CHARACTER: f64 = 7.5;

/// The bottlenecks on the edge into `host`, in words.
fn bottlenecks(overlay: &Overlay, report: &Report, tree: &Tree, host: usize) -> Vec<String> {
    let links = tree.paths[host].iter().flat_map(|&path| &overlay.problem.paths[path].links);
    let positions = links.filter_map(|link| report.bottlenecks.binary_search_by_key(link, |load| load.link).ok());
    positions.map(|position| plain(&report.bottlenecks[position].to_string())).collect()
}

/// The trees for Graphviz.
pub struct Dot<'a>(pub &'a Overlay<'a>, pub &'a Report);

impl Display for Dot<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Self(overlay, report) = self;
        let quoted =
            |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"));
        let name = |host: usize| quoted(&plain(overlay.network.host_name(host)));
        writeln!(
            out,
            "digraph plan {{\n  rankdir=LR;\n  node [shape=box];\n  {} [style=bold];",
            name(overlay.problem.source)
        )?;
        for (index, named) in report.trees.iter().enumerate() {
            let weight = named.weight().map_or(String::new(), |weight| format!(": {weight}"));
            for (host, &parent) in named.tree.parents.iter().enumerate() {
                let Some(parent) = parent else { continue };
                let mut label = bottlenecks(overlay, report, &named.tree, host);
                let style = if label.is_empty() { String::new() } else { format!(", color=\"{RED}\", penwidth=3") };
                label.extend((report.trees.len() > 1).then(|| format!("tree {}{weight}", index + 1)));
                writeln!(out, "  {} -> {} [label={}{style}];", name(parent), name(host), quoted(&label.join("\n")))?;
            }
        }
        writeln!(out, "}}")
    }
}

/// The trees as an outline, one host to a row, which stays legible however deep or wide they are.
pub struct Svg<'a>(pub &'a Overlay<'a>, pub &'a Report);

impl Display for Svg<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Self(overlay, report) = self;
        let bandwidth = report.bandwidth_mbps.map_or(String::new(), |mbps| format!("{} Mbit/s, ", number(mbps)));
        let title = format!(
            "{} hosts: {bandwidth}max stress {}, mean delay {} ms. Red edges cross a bottleneck.",
            report.hosts,
            report.max_stress,
            number(report.mean_delay_ms)
        );
        let span = |text: &str| CHARACTER * text.chars().count() as f64;
        let indent = (800.0 / report.depth.max(1) as f64).clamp(8.0, 28.0);
        let mut body = Vec::new();
        let mut y = MARGIN + ROW / 2.0;
        let mut width = span(&title) + MARGIN;
        for (index, named) in report.trees.iter().enumerate() {
            y += ROW / 2.0;
            if report.trees.len() > 1 {
                y += ROW;
                let weight = named.weight().map_or(String::new(), |weight| format!(": {weight}"));
                body.push(format!(
                    r#"<text x="{MARGIN}" y="{y}" font-weight="bold">Tree {}{weight}</text>"#,
                    index + 1
                ));
            }
            let tree = &named.tree;
            let delays = tree.delays_ms(&overlay.problem);
            let depths = tree.depths();
            let mut places = vec![(0.0, 0.0); report.hosts];
            for host in tree.depth_first(overlay.problem.source) {
                y += ROW;
                let x = (MARGIN + indent * depths[host] as f64).round();
                places[host] = (x, y);
                let narrow = bottlenecks(overlay, report, tree, host).join("; ");
                if let Some((left, top)) = tree.parents[host].map(|parent| places[parent]) {
                    body.push(format!(r##"<path d="M{left} {}V{y}H{x}" fill="none" stroke="#888"/>"##, top + 4.0));
                    body.extend(
                        (!narrow.is_empty())
                            .then(|| format!(r#"<path d="M{left} {y}H{x}" stroke="{RED}" stroke-width="4"/>"#)),
                    );
                }
                let name = overlay.network.host_name(host);
                let delay = format!("{:.1} ms", delays[host]);
                width = width.max(x + 30.0 + span(name) + span(&delay) + span(&narrow));
                body.push(format!(
                    r##"<circle cx="{x}" cy="{y}" r="4" fill="{}"/><text x="{}" y="{}">{}<tspan dx="8" fill="#666">{delay}</tspan><tspan dx="8" fill="{RED}">{}</tspan></text>"##,
                    COLOURS[0],
                    x + 9.0,
                    y + 4.0,
                    escape(name),
                    escape(&narrow)
                ));
            }
        }
        let width = (width + MARGIN).ceil();
        let height = y + MARGIN;
        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(
            out,
            r#"<rect width="100%" height="100%" fill="white"/><text x="{MARGIN}" y="26" font-weight="bold">{title}</text>"#
        )?;
        writeln!(out, "{}\n</svg>", body.join("\n"))
    }
}
