//! One self-contained HTML page about a run: no script, and no request to anywhere.

use std::collections::BTreeMap;

use treecast_cluster_sim::{ClusterShape, Detail, Outcome, Sample};
use treecast_underlay::svg::{Axis, COLOURS, Chart, Series, escape};

use super::{Run, summary};

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;max-width:1180px;margin:2em auto;padding:0 1em}\
    th{text-align:left;padding-right:2em;font-weight:600}h2{margin-top:1.6em;border-bottom:1px solid #d5dbe3}\
    .plots{display:grid;grid-template-columns:repeat(auto-fit,minmax(440px,1fr))}svg{max-width:100%;height:auto}\
    .wide{overflow-x:auto}.wide svg{max-width:none}.bad{color:#b3261e}summary{cursor:pointer}ul{margin:0;padding-left:1.3em;list-style:none;border-left:1px solid #d5dbe3}\
    .clusters{columns:270px}.clusters>details{break-inside:avoid}small{color:#5b6675}";
const WIDTH: f64 = 1140.0;
/// The kinds of moment on the timeline, each with its row's label.
const ROWS: [(&str, &str); 5] =
    [("stream", "Stream"), ("fault", "Faults"), ("heal", "Healings"), ("election", "Elections"), ("pause", "Pauses")];
/// In the tree of clusters: the height of a row, and the width of a character of a label, in pixels.
const ROW_PIXELS: f64 = 26.0;
const CHARACTER_PIXELS: f64 = 6.8;
/// Deeper nesting than this stops being readable, and browsers limit it.
const MAX_INDENT: usize = 64;

pub fn page(scenario: &str, runs: &[Run]) -> String {
    let title = escape(&format!("treecast sim {scenario}"));
    let mut page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title><style>{STYLE}</style><h1>{title}</h1>"
    );
    if runs.len() > 1 {
        let table = escape(&summary::text(runs));
        page += &format!(
            "<h2>The sweep</h2>{}<details><summary>Every run</summary><pre>{table}</pre></details>",
            sweep(runs)
        );
        page += "<h2>Its last run</h2>";
    }
    let Some(Run { outcome, .. }) = runs.last() else { return page };
    let class = |label| if label == "Invariants" && !outcome.violations.is_empty() { " class=bad" } else { "" };
    let rows = summary::figures(outcome)
        .into_iter()
        .map(|(label, value)| format!("<tr{}><th>{label}<td>{}", class(label), escape(&value)));
    let detail = &outcome.detail;
    page += &format!("<table>{}</table><h2>Timeline</h2>{}", rows.collect::<String>(), timeline(outcome));
    page += &format!("<h2>Over time</h2>{}", plots(&detail.samples));
    page + &format!(
        "<h2>The tree of clusters</h2>{}<h2>Clusters and their trees</h2>{}",
        spine(detail),
        clusters(detail)
    )
}

fn chart(title: &str, x: Axis, series: Vec<Series>) -> String {
    Chart { title: title.into(), x, y: Axis { label: title.into(), log: false }, series }.to_string()
}

fn plots(samples: &[Sample]) -> String {
    type Measure = fn(&Sample) -> Option<f64>;
    let measures: [(&str, Measure); 4] = [
        ("Tree bandwidth, Mbit/s", |sample| sample.bandwidth_mbps),
        ("Maximum link stress", |sample| (sample.depth > 0).then_some(sample.max_stress.into())),
        ("Mean delay, ms", |sample| (sample.depth > 0).then_some(sample.mean_delay_ms)),
        ("Control bytes/s per host", |sample| Some(sample.control_bytes_per_host_s)),
    ];
    let plots = measures.map(|(title, measure)| {
        let points = samples.iter().filter_map(|sample| Some((sample.at_s, measure(sample)?))).collect();
        chart(
            title,
            Axis { label: "Simulated seconds".into(), log: false },
            vec![Series { name: "this run".into(), points }],
        )
    });
    format!("<div class=plots>{}</div>", plots.concat())
}

/// Means over the seeds by size or, with one size, each seed. Each combination of settings has its own curve.
fn sweep(runs: &[Run]) -> String {
    type Measure = fn(&Run) -> Option<f64>;
    let by_size = runs.iter().any(|run| run.outcome.hosts != runs[0].outcome.hosts);
    let measures: [(&str, Measure); 8] = [
        ("Delivered, %", |run| Some(100.0 * run.outcome.delivered_fraction)),
        ("Longest failover, ms", |run| Some(run.outcome.longest_failover_ms)),
        ("Control bytes/s per host", |run| Some(run.outcome.control_bytes_per_host_s)),
        ("Busiest leader, bytes/s", |run| Some(run.outcome.busiest_leader_bytes_s)),
        ("Bandwidth over the optimum", |run| Some(run.outcome.bandwidth_mbps? / run.outcome.optimal_bandwidth_mbps?)),
        ("Mean delay, ms", |run| Some(run.outcome.mean_delay_ms)),
        ("Longest pause, ms", |run| Some(run.outcome.longest_pause_ms)),
        ("Real seconds per run", |run| Some(run.wall_s)),
    ];
    let plots = measures.map(|(title, measure)| {
        let mut curves: BTreeMap<String, BTreeMap<u64, Vec<f64>>> = BTreeMap::new();
        for run in runs {
            curves
                .entry(summary::settings(run))
                .or_default()
                .entry(if by_size { run.outcome.hosts as u64 } else { run.outcome.seed })
                .or_default()
                .extend(measure(run));
        }
        let mean = |(x, values): (u64, Vec<f64>)| (x as f64, values.iter().sum::<f64>() / values.len() as f64);
        let series = curves.into_iter().map(|(name, sizes)| Series {
            name: if name.is_empty() { "all runs".into() } else { name },
            points: sizes.into_iter().map(mean).collect(),
        });
        chart(title, Axis { label: if by_size { "Hosts" } else { "Seed" }.into(), log: by_size }, series.collect())
    });
    let broken = runs.iter().filter(|run| !run.outcome.violations.is_empty()).count();
    let class = if broken > 0 { " class=bad" } else { "" };
    format!(
        "<p{class}>{broken} of {} runs broke an invariant, or missed an expectation.<div class=plots>{}</div>",
        runs.len(),
        plots.concat()
    )
}

fn timeline(outcome: &Outcome) -> String {
    let x = |at_s: f64| 90.0 + (WIDTH - 110.0) * at_s / outcome.simulated_s;
    let mut svg = format!("<svg viewBox='0 0 {WIDTH} 160' width={WIDTH} font-size=13>");
    for (row, (kind, label)) in ROWS.iter().enumerate() {
        let y = 8 + 26 * row;
        svg += &format!("<text y={}>{label}</text><path d='M90 {}H{}' stroke='#d5dbe3'/>", y + 14, y + 9, WIDTH - 20.0);
        // Moments that fall on one pixel become one mark.
        let mut marks: BTreeMap<u32, (&str, usize)> = BTreeMap::new();
        for moment in outcome.detail.timeline.iter().filter(|moment| moment.kind == *kind) {
            marks.entry(x(moment.at_s) as u32).or_insert((&moment.text, 0)).1 += 1;
        }
        for (x, (text, count)) in marks {
            let more = if count > 1 { format!(", and {} more", count - 1) } else { String::new() };
            svg += &format!(
                "<rect x={x} y={y} width=3 height=18 fill='{}'><title>{}{more}</title></rect>",
                COLOURS[row],
                escape(text)
            );
        }
    }
    let step = 10usize.pow((outcome.simulated_s / 2.0).max(1.0).log10() as u32);
    for at in (0..=outcome.simulated_s as usize).step_by(step) {
        svg += &format!("<text x={:.0} y=152 text-anchor=middle fill='#5b6675'>{at} s</text>", x(at as f64));
    }
    let faults = outcome.detail.timeline.iter().filter(|moment| ["fault", "heal"].contains(&moment.kind));
    let list: String = faults.map(|moment| format!("<li>{:.1} s: {}", moment.at_s, escape(&moment.text))).collect();
    svg + "</svg>"
        + &if list.is_empty() {
            list
        } else {
            format!("<details><summary>The faults in words</summary><ul>{list}</ul></details>")
        }
}

/// Clusters as labelled discs, each in the column of its distance from the source's, joined where data crosses.
fn spine(detail: &Detail) -> String {
    let members =
        detail.clusters.iter().enumerate().flat_map(|(index, c)| c.members.iter().map(move |host| (host, index)));
    let home: BTreeMap<_, _> = members.collect();
    let crossings = detail.parents.iter().filter_map(|(host, parent)| Some((*home.get(host)?, *home.get(parent)?)));
    let upstream: BTreeMap<_, _> = crossings.filter(|(own, other)| own != other).collect();
    let mut placed = BTreeMap::new();
    let mut open: Vec<_> = (0..detail.clusters.len()).filter(|c| !upstream.contains_key(c)).map(|c| (c, 0)).collect();
    let mut leaves = 0;
    while let Some((cluster, depth)) = open.pop() {
        placed.insert(cluster, (depth, leaves));
        let before = open.len();
        open.extend(upstream.iter().filter(|(_, parent)| **parent == cluster).map(|(&child, _)| (child, depth + 1)));
        leaves += usize::from(open.len() == before);
    }
    let labels = Vec::from_iter(detail.clusters.iter().map(label));
    let longest = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
    let column_pixels = 30.0 + CHARACTER_PIXELS * longest as f64;
    let columns = 1 + placed.values().map(|place| place.0).max().unwrap_or(0);
    let at = |cluster| {
        let &(depth, row) = placed.get(cluster)?;
        Some((14.0 + column_pixels * f64::from(depth), 20.0 + ROW_PIXELS * row as f64))
    };
    let (width, height) = (14.0 + column_pixels * f64::from(columns), 10.0 + ROW_PIXELS * leaves as f64);
    let mut svg = format!("<div class=wide><svg width={width:.0} height={height:.0} font-size=12>");
    for ((x, y), (from_x, from_y)) in upstream.iter().filter_map(|(own, parent)| at(own).zip(at(parent))) {
        svg += &format!("<path d='M{from_x:.0} {from_y:.0}V{y:.0}H{x:.0}' fill=none stroke='#9aa5b4'/>");
    }
    for (&index, (x, y)) in placed.keys().filter_map(|index| Some((index, at(index)?))) {
        let cluster = &detail.clusters[index];
        let radius = (2.0 + (cluster.members.len() as f64).sqrt()).min(10.0);
        let (title, label) = (escape(&heading(cluster)), escape(&labels[index]));
        svg +=
            &format!("<circle cx={x:.0} cy={y:.0} r={radius:.1} fill='{}'><title>{title}</title></circle>", COLOURS[0]);
        // Above the line that leads on to the first child.
        svg += &format!("<text x={:.0} y={:.0}>{label}</text>", x + radius + 3.0, y - 4.0);
    }
    svg + "</svg></div><p><small>Each disc is a cluster, with its zone or else its leader, and its number of hosts. \
           Data flows from left to right.</small>"
}

fn label(cluster: &ClusterShape) -> String {
    let place = if cluster.zone.is_empty() { &cluster.leader } else { &cluster.zone };
    format!("{place} ×{}", cluster.members.len())
}

fn heading(cluster: &ClusterShape) -> String {
    let zone = if cluster.zone.is_empty() { String::new() } else { format!(" in {}", cluster.zone) };
    format!("{}{zone}, led by {}", crate::terminal::count(cluster.members.len(), "host"), cluster.leader)
}

fn clusters(detail: &Detail) -> String {
    let parents: BTreeMap<_, _> = detail.parents.iter().map(|(host, parent)| (host, parent)).collect();
    let sections = detail.clusters.iter().map(|cluster| {
        let open = if detail.clusters.len() <= 16 { " open" } else { "" };
        format!(
            "<details{open}><summary>{}</summary>{}</details>",
            escape(&heading(cluster)),
            branch(cluster, &parents, None, 0)
        )
    });
    format!("<div class=clusters>{}</div>", sections.collect::<String>())
}

/// The members whose parent is `under`; with `None`, those that no member feeds.
fn branch(
    cluster: &ClusterShape,
    parents: &BTreeMap<&String, &String>,
    under: Option<&String>,
    depth: usize,
) -> String {
    let local_parent = |host| parents.get(host).copied().filter(|parent| cluster.members.contains(parent));
    let items = cluster.members.iter().filter(|host| depth < MAX_INDENT && local_parent(*host) == under).map(|host| {
        let role = if *host == cluster.leader {
            " leader"
        } else if cluster.supernodes.contains(host) {
            " supernode"
        } else {
            ""
        };
        let from = parents
            .get(host)
            .filter(|_| under.is_none())
            .map_or_else(String::new, |parent| format!(" from {}", escape(parent)));
        format!("<li>{}<small>{role}{from}</small>{}", escape(host), branch(cluster, parents, Some(host), depth + 1))
    });
    Some(items.collect::<String>())
        .filter(|items| !items.is_empty())
        .map_or_else(String::new, |items| format!("<ul>{items}</ul>"))
}
