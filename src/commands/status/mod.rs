//! `treecast status`

mod edges;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
};

pub use edges::Edges;
use edges::IDLE_MBPS;
use serde_json::{Value, json};
use treecast::{ClusterStatus, EdgeStatus, GroupStatus, HostStatus, StreamStatus, TreeStatus};
use treecast_underlay::{formats, infer};

use crate::{
    access::{self, Access},
    terminal::{self, count, plain},
};

/// Past this indentation an only child stays under its parent, so that a long chain fits the screen.
const DEEP: usize = 24;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the network that the group has discovered, as a file that `plan` reads
    #[arg(long, conflicts_with = "json")]
    network: bool,
    #[command(flatten)]
    access: Access,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.access.client()?;
    let status = access::block_on(async { Ok(client.status(args.network).await?) })?;
    if args.network {
        for cluster in &status.unreachable {
            eprintln!("warning: cluster {} did not answer, so its hosts are left out", plain(cluster));
        }
        return Ok(terminal::print(&formats::to_json(&infer::from_group(&status)?))?);
    }
    Ok(terminal::print(&if args.json { format!("{:#}\n", to_json(&status)) } else { draw(&status) })?)
}

/// The status in the form that scripts rely on.
pub fn to_json(status: &GroupStatus) -> Value {
    let host = |host: &HostStatus| {
        let address = host.contact.filter(|contact| contact.dialable()).map(|contact| contact.address());
        let id = host.contact.map(|contact| format!("{:016x}", contact.id));
        json!({"id": id, "name": host.name, "address": address, "zone": host.zone, "relay": host.relay, "suspect": host.suspect})
    };
    let cluster = |cluster: &ClusterStatus| {
        json!({
            "id": cluster.id,
            "leader": cluster.leader,
            "term": cluster.term,
            "zone": cluster.zone,
            "supernodes": cluster.supernodes,
            "members": Value::from_iter(cluster.members.iter().map(|host| host.name.as_str())),
            "hosts": Value::from_iter(cluster.members.iter().map(host)),
        })
    };
    let tree = |tree: &TreeStatus| {
        let by_host = |value: fn(&EdgeStatus) -> Value| {
            Value::from_iter(tree.edges.iter().map(|edge| (edge.host.as_str(), value(edge))))
        };
        json!({
            "parents": by_host(|edge| edge.parent.as_str().into()),
            "mbps": by_host(|edge| edge.mbps.into()),
            "lag_blocks": by_host(|edge| edge.lag_blocks.into()),
        })
    };
    let edge = |edge: &edges::Edge| json!({"host": edge.host, "parent": edge.parent, "mbps": edge.mbps});
    let stream = |stream: &StreamStatus| {
        json!({
            "name": stream.name,
            "source": stream.source,
            "live": stream.live,
            "finished": stream.finished,
            "rate_mbps": (stream.rate_mbps > 0.0).then_some(stream.rate_mbps),
            "planned_mbps": (stream.planned_mbps > 0.0).then_some(stream.planned_mbps),
            "bottleneck": (!stream.bottleneck.is_empty()).then_some(&stream.bottleneck),
            "trees": Value::from_iter(stream.trees.iter().map(tree)),
            "edges": Value::from_iter(Edges::of(stream).iter().map(edge)),
        })
    };
    json!({
        "clusters": Value::from_iter(status.clusters.iter().map(cluster)),
        "streams": Value::from_iter(status.streams.iter().map(stream)),
        "unreachable": status.unreachable,
    })
}

fn draw(status: &GroupStatus) -> String {
    let hosts = status.clusters.iter().map(|cluster| cluster.members.len()).sum();
    let (clusters, streams) = (count(status.clusters.len(), "cluster"), count(status.streams.len(), "stream"));
    let mut parts = vec![format!("{} in {clusters}, {streams}\n", count(hosts, "host"))];
    parts.extend(status.clusters.iter().map(draw_cluster));
    parts.extend(status.unreachable.iter().map(|id| format!("cluster {} did not answer\n", plain(id))));
    parts.extend(status.streams.iter().map(draw_stream));
    parts.join("\n")
}

fn draw_cluster(cluster: &ClusterStatus) -> String {
    let zone = if cluster.zone.is_empty() { String::new() } else { format!(" in {}", plain(&cluster.zone)) };
    let mut text = format!("cluster {}{zone}, term {}\n", plain(&cluster.id), cluster.term);
    let mut members: Vec<_> = cluster.members.iter().collect();
    members.sort_by_key(|host| (host.name != cluster.leader, !cluster.supernodes.contains(&host.name), &host.name));
    let width = members.iter().map(|host| plain(&host.name).chars().count()).max().unwrap_or(0);
    for (index, host) in members.iter().enumerate() {
        let branch = if index + 1 == members.len() { "└─" } else { "├─" };
        let _ = writeln!(text, "{branch} {:width$}  {}", plain(&host.name), host_notes(cluster, host).join("  "));
    }
    text
}

/// A host's address and roles.
pub fn host_notes(cluster: &ClusterStatus, host: &HostStatus) -> Vec<String> {
    let address = host.contact.filter(|contact| contact.dialable()).map(|contact| contact.address().to_string());
    let notes = [
        (true, address.as_deref().unwrap_or("dials out only")),
        (host.name == cluster.leader, "leader"),
        (host.name != cluster.leader && cluster.supernodes.contains(&host.name), "supernode"),
        (!host.relay, "receive only"),
        (host.suspect, "silent"),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect()
}

/// A stream's kind, the rate that its source states, and what its plan could carry.
pub fn stream_notes(stream: &StreamStatus) -> Vec<String> {
    let notes = [
        (true, if stream.live { "live" } else { "file" }.to_string()),
        (stream.finished, "all sent".into()),
        (stream.rate_mbps > 0.0, format!("announced as {:.1} Mbit/s", stream.rate_mbps)),
        (stream.planned_mbps > 0.0, format!("room for {:.1} Mbit/s", stream.planned_mbps)),
    ];
    notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
}

/// A stream's line, and its trees. A file has one, and each host's other parents stand beside it.
pub fn draw_stream(stream: &StreamStatus) -> String {
    let mut notes = stream_notes(stream);
    notes.extend((!stream.bottleneck.is_empty()).then(|| format!("limited by {}", plain(&stream.bottleneck))));
    let mut text = format!("stream {}: {}\n", plain(&stream.name), notes.join(", "));
    let trees = if stream.live { &stream.trees[..] } else { &stream.trees[..stream.trees.len().min(1)] };
    let edges = Edges::of(stream);
    for (tree, number) in trees.iter().zip(1..) {
        let label = if trees.len() > 1 { format!("source, tree {number}") } else { "source".into() };
        let _ = writeln!(text, "{}  {label}", plain(&stream.source));
        draw_tree(&mut text, &stream.source, tree, |edge| {
            if stream.live { live_notes(edge) } else { file_notes(edge, &edges) }
        });
    }
    text
}

fn rate_note(edge: &EdgeStatus) -> Option<String> {
    (edge.mbps >= IDLE_MBPS).then(|| format!("{:.1} Mbit/s", edge.mbps))
}

fn live_notes(edge: &EdgeStatus) -> Vec<String> {
    let lag = (edge.lag_blocks > 0).then(|| format!("{} behind", count(edge.lag_blocks as usize, "block")));
    rate_note(edge).into_iter().chain(lag).collect()
}

fn file_notes(edge: &EdgeStatus, edges: &Edges) -> Vec<String> {
    let others = edges.beside(&edge.host, &edge.parent);
    let others = Vec::from_iter(others.map(|other| format!("{:.1} Mbit/s from {}", other.mbps, plain(other.parent))));
    let others = (!others.is_empty()).then(|| format!("+ {}", others.join(", ")));
    let lag = (edge.lag_blocks > 0).then(|| format!("{} to fetch", count(edge.lag_blocks as usize, "chunk")));
    rate_note(edge).into_iter().chain(others).chain(lag).collect()
}

fn draw_tree(text: &mut String, source: &str, tree: &TreeStatus, notes: impl Fn(&EdgeStatus) -> Vec<String>) {
    let mut children = BTreeMap::<&str, BTreeMap<&str, &EdgeStatus>>::new();
    for edge in &tree.edges {
        children.entry(&edge.parent).or_default().insert(&edge.host, edge);
    }
    // Each entry is a line to print, the host on it, and the indentation of its children.
    let mut stack = vec![(String::new(), source, String::new())];
    let mut chained = false;
    while let Some((line, host, indent)) = stack.pop() {
        text.push_str(&line);
        let below = children.remove(host).unwrap_or_default();
        for (index, edge) in below.values().rev().enumerate() {
            let (branch, deeper) = match index {
                0 if below.len() == 1 && indent.chars().count() >= DEEP => {
                    chained = true;
                    ("↓ ", "")
                }
                0 => ("└─ ", "   "),
                _ => ("├─ ", "│  "),
            };
            let notes = String::from_iter(notes(edge).iter().flat_map(|note| ["  ", note]));
            stack.push((
                format!("{indent}{branch}{}{notes}\n", plain(&edge.host)),
                &edge.host,
                indent.clone() + deeper,
            ));
        }
    }
    if chained {
        text.push_str("↓ marks the only child of the host on the line above\n");
    }
    // Clusters report at slightly different moments, so in a repair a host may hang from one that is gone.
    let adrift: BTreeSet<_> = children.values().flat_map(BTreeMap::keys).map(|host| plain(host)).collect();
    if !adrift.is_empty() {
        let _ = writeln!(text, "moving to a new parent: {}", Vec::from_iter(adrift).join(", "));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two trees that share the edge into `c`, while `a` and `b` trade.
    fn two_trees(live: bool) -> StreamStatus {
        let edge = |(parent, host, mbps): (&str, &str, f64)| EdgeStatus {
            host: host.into(),
            parent: parent.into(),
            mbps,
            lag_blocks: u64::from(host == "c"),
        };
        let trees =
            [[("s", "a", 6.0), ("a", "b", 6.0), ("a", "c", 5.0)], [("s", "b", 4.0), ("b", "a", 4.0), ("a", "c", 5.0)]];
        let trees = trees.map(|tree| TreeStatus { edges: tree.map(edge).into() }).into();
        StreamStatus { name: "x".into(), source: "s".into(), live, trees, ..Default::default() }
    }

    #[test]
    fn a_file_is_one_tree_with_the_other_parents_beside_it() {
        let lines = [
            "stream x: file",
            "s  source",
            "└─ a  6.0 Mbit/s  + 4.0 Mbit/s from b",
            "   ├─ b  6.0 Mbit/s  + 4.0 Mbit/s from s",
            "   └─ c  5.0 Mbit/s  1 chunk to fetch",
        ];
        assert_eq!(Vec::from_iter(draw_stream(&two_trees(false)).lines()), lines);
        assert!(draw_stream(&two_trees(true)).contains("s  source, tree 2"));
    }

    #[test]
    fn json_lists_each_edge_once_and_adds_up_only_the_trees_of_a_live_stream() {
        for (live, mbps) in [(false, 5.0), (true, 10.0)] {
            let json = to_json(&GroupStatus { streams: vec![two_trees(live)], ..Default::default() });
            let [edges, trees] = ["edges", "trees"].map(|key| json["streams"][0][key].as_array().unwrap());
            assert_eq!((edges.len(), trees.len()), (5, 2));
            assert_eq!(edges[4], json!({"host": "c", "parent": "a", "mbps": mbps}));
        }
    }

    #[test]
    fn a_tree_is_drawn_with_its_names_as_text_and_its_strays_named() {
        let edge =
            |host: &str, parent: &str| EdgeStatus { host: host.into(), parent: parent.into(), ..Default::default() };
        let edges = vec![edge("c", "s"), edge("a", "s"), edge("b\x1b", "a"), edge("x", "y"), edge("y", "x")];
        let mut text = String::new();
        draw_tree(&mut text, "s", &TreeStatus { edges }, live_notes);
        assert_eq!(text, "├─ a\n│  └─ b\\u{1b}\n└─ c\nmoving to a new parent: x, y\n");
    }

    #[test]
    fn a_long_chain_stays_narrow_and_its_mark_is_explained() {
        let edge = |n: u32| EdgeStatus { host: (n + 1).to_string(), parent: n.to_string(), ..Default::default() };
        let mut text = String::new();
        draw_tree(&mut text, "0", &TreeStatus { edges: (0..99).map(edge).collect() }, live_notes);
        assert!(text.contains(&format!("\n{:DEEP$}↓ 99\n↓ marks the only child", "")), "{text}");
    }
}
