//! Formats with one record on each line: BRITE, GT-ITM `.alt`, Repetita, and Rocketfuel's latencies and maps.

use std::collections::{BTreeMap, BTreeSet};

use super::bundle::Edge;
use super::draft::{Draft, Router};
use super::{Loaded, amount, links, on_line};
use crate::NetworkError;
use crate::network::refuse;

/// The words of each line that is neither blank nor a comment, with its number.
fn records(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    // BRITE's C++ generator leaves zero bytes in its header.
    let gap = |char: char| char.is_whitespace() || char == '\0';
    let words =
        text.lines().map(move |line| line.split(gap).filter(|word| !word.is_empty()).take(32).collect::<Vec<_>>());
    (1..).zip(words).filter(|(_, words)| words.first().is_some_and(|word| !word.starts_with('#')))
}

fn edge(line: usize, ends: [&str; 2], delay: Option<&str>, mbps: Option<&str>) -> Result<Edge, NetworkError> {
    let number = |what, text: Option<&str>| text.map(|text| amount(what, text)).transpose().map_err(on_line(line));
    Ok(Edge {
        line,
        ends: ends.map(str::to_owned),
        delay_ms: number("the delay", delay)?,
        mbps: number("the bandwidth", mbps)?,
        ..Edge::default()
    })
}

/// Catches a file that was cut short.
fn check_count(what: &str, stated: Option<usize>, found: usize) -> Result<(), NetworkError> {
    match stated {
        Some(stated) if found < stated => refuse!("the header states {stated} {what}, but the file ends after {found}"),
        _ => Ok(()),
    }
}

pub(super) fn read_brite(text: &str) -> Result<Loaded, NetworkError> {
    let (mut draft, mut section, mut stated) = (Draft::default(), "", Vec::new());
    for (line, words) in records(text) {
        match (section, &words[..]) {
            (_, [first, ..]) if first.starts_with("Topology:") => {
                stated = words
                    .join(" ")
                    .split(|char: char| !char.is_ascii_digit())
                    .filter_map(|word| word.parse().ok())
                    .collect();
            }
            (_, [first, ..]) if first.starts_with("Nodes:") => section = "nodes",
            (_, [first, ..]) if first.starts_with("Edges:") => section = "edges",
            ("nodes", [id, ..]) => draft.routers.push(Router {
                line,
                id: (*id).into(),
                label: Some(format!("r{id}")),
                ..Router::default()
            }),
            ("edges", [_, from, to, _, delay, mbps, ..]) => {
                // BRITE writes -1 for the delay of a link between autonomous systems, which has none.
                let delay = Some(*delay).filter(|delay| delay.parse() != Ok(-1.0));
                draft.edges.push(edge(line, [from, to], delay, Some(mbps))?);
            }
            ("edges", _) => refuse!("line {line}: an edge needs an id, two nodes, a length, a delay and a bandwidth"),
            _ => {}
        }
    }
    check_count("nodes", stated.first().copied(), draft.routers.len())?;
    check_count("edges", stated.get(1).copied(), draft.edges.len())?;
    draft.finish()
}

pub(super) fn read_alt(text: &str) -> Result<Loaded, NetworkError> {
    let (mut draft, mut section, mut stated) = (Draft::default(), "", [None; 2]);
    for (line, words) in records(text) {
        match (section, &words[..]) {
            (_, [name @ ("GRAPH" | "VERTICES" | "EDGES"), ..]) => section = name,
            ("GRAPH", [nodes, edges, ..]) => stated = [nodes, edges].map(|count| count.parse::<usize>().ok()),
            ("VERTICES", [id, name, ..]) => {
                let (label, transit) = (Some((*name).into()), name.starts_with("T:"));
                draft.routers.push(Router { line, id: (*id).into(), label, place: None, transit });
            }
            ("EDGES", [from, to, length, ..]) => draft.edges.push(edge(line, [from, to], Some(length), None)?),
            _ => refuse!("line {line}: this line of {section} has too few fields"),
        }
    }
    check_count("nodes", stated[0], draft.routers.len())?;
    // The header counts each edge in both directions.
    check_count("edges", stated[1].map(|count| count / 2), draft.edges.len())?;
    let mut loaded = draft.finish()?;
    loaded.assumptions.insert(0, "An edge's length is taken as its delay in ms.".into());
    Ok(loaded)
}

pub(super) fn is_repetita(text: &str) -> bool {
    records(text).next().is_some_and(|(_, words)| matches!(words[..], ["NODES"] | ["NODES", _]))
}

/// An edge names its nodes by their places in the list.
pub(super) fn read_repetita(text: &str) -> Result<Loaded, NetworkError> {
    let mut draft = Draft::default();
    let mut stated = [None; 2];
    let mut is_in_edges = false;
    for (line, words) in records(text) {
        match words[..] {
            [section @ ("NODES" | "EDGES"), ref count @ ..] if count.len() <= 1 => {
                is_in_edges = section == "EDGES";
                stated[usize::from(is_in_edges)] = count.first().and_then(|count| count.parse().ok());
            }
            ["label", "x", "y"] | ["label", "src", "dest", "weight", "bw", "delay"] => {}
            [_, from, to, _, kbps, delay_us] if is_in_edges => {
                let given = edge(line, [from, to], Some(delay_us), Some(kbps))?;
                let [delay_ms, mbps] = [given.delay_ms, given.mbps].map(|amount| amount.map(|amount| amount / 1e3));
                draft.edges.push(Edge { delay_ms, mbps, directed: true, ..given });
            }
            _ if is_in_edges => {
                refuse!("line {line}: an edge needs a label, two nodes, a weight, a bandwidth and a delay")
            }
            [ref label @ .., _, _] if !label.is_empty() => {
                let id = draft.routers.len().to_string();
                draft.routers.push(Router { line, id, label: Some(label.join(" ")), ..Router::default() });
            }
            _ => refuse!("line {line}: a node needs a label and two coordinates"),
        }
    }
    check_count("nodes", stated[0], draft.routers.len())?;
    check_count("edges", stated[1], draft.edges.len())?;
    let mut loaded = draft.finish()?;
    loaded.assumptions.insert(0, "Bandwidths are taken as kbit/s and delays as µs, as Repetita defines them.".into());
    Ok(loaded)
}

pub(super) fn is_cch(text: &str) -> bool {
    records(text).next().is_some_and(|(_, words)| match words[..] {
        [id, next, ..] => id.parse::<i64>().is_ok() && next.starts_with(['@', '=']),
        _ => false,
    })
}

/// A router's line is `id @place … -> <neighbour> … {-outsider} … =name r0`. An outsider belongs to another provider.
pub(super) fn read_cch(text: &str) -> Result<Loaded, NetworkError> {
    let mut routers = BTreeMap::new();
    let mut edges = BTreeMap::new();
    let mut has_outsiders = false;
    for (line, content) in (1..).zip(text.lines()) {
        let words: Vec<_> = content.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let Some(&id) = words.first() else { continue };
        has_outsiders |= id.starts_with('-') || content.contains('{');
        if id.starts_with('-') {
            continue;
        }
        let is_whole = id.parse::<u64>().is_ok() && words.iter().any(|word| word.starts_with('='));
        let Some(place) = words.get(1).and_then(|word| word.strip_prefix('@')).filter(|_| is_whole) else {
            refuse!("line {line}: expected a router's number, @place, -> with its neighbours, and =name")
        };
        let label = Some(format!("{} #{id}", place.replace('+', " ")));
        routers.insert(id, Router { line, id: id.into(), label, ..Router::default() });
        for neighbour in content.split('<').skip(1).filter_map(|rest| Some(rest.split_once('>')?.0.trim())) {
            edges.entry([id.min(neighbour), id.max(neighbour)]).or_insert(edge(line, [id, neighbour], None, None)?);
        }
    }
    // A map that was cut down to a radius still names the neighbours beyond it.
    let listed = edges.len();
    edges.retain(|ends, _| ends.iter().all(|id| routers.contains_key(id)));
    let unlisted = listed - edges.len();
    let draft =
        Draft { routers: routers.into_values().collect(), edges: edges.into_values().collect(), ..Draft::default() };
    let mut loaded = draft.finish()?;
    loaded.assumptions.extend(has_outsiders.then(|| "Links to other providers are left out.".to_owned()));
    if unlisted > 0 {
        loaded.assumptions.push(format!("A link to a router that the file lacks is left out ({}).", links(unlisted)));
    }
    Ok(loaded)
}

pub(super) fn is_rocketfuel(text: &str) -> bool {
    records(text).next().is_some_and(|(_, words)| words.len() == 3 && words[2].parse::<f64>().is_ok())
}

pub(super) fn read_rocketfuel(text: &str) -> Result<Loaded, NetworkError> {
    let mut edges: BTreeMap<[&str; 2], Edge> = BTreeMap::new();
    let mut uneven = 0;
    for (line, words) in records(text) {
        let [from, to, delay] = words[..] else { refuse!("line {line}: expected two routers and a delay in ms") };
        let new = edge(line, [from, to], Some(delay), None)?;
        let delay_ms = new.delay_ms;
        let kept = edges.entry([from.min(to), from.max(to)]).or_insert(new);
        if kept.delay_ms != delay_ms {
            uneven += 1;
            kept.delay_ms = kept.delay_ms.zip(delay_ms).map(|(there, back)| (there + back) / 2.0);
        }
    }
    let names: BTreeSet<&str> = edges.keys().flatten().copied().collect();
    let routers =
        names.into_iter().map(|id| Router { id: id.into(), label: Some(id.replace('+', " ")), ..Router::default() });
    let mut loaded =
        Draft { routers: routers.collect(), edges: edges.into_values().collect(), ..Draft::default() }.finish()?;
    if uneven > 0 {
        loaded
            .assumptions
            .push(format!("Where the two directions differ in delay, the mean is taken ({}).", links(uneven)));
    }
    Ok(loaded)
}
