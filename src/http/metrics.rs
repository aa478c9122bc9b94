//! One node's own metrics. A scrape asks no other host.

use std::{collections::BTreeMap, fmt};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, text},
    metrics::MetricType::{Counter, Gauge},
    registry::Registry,
};
use treecast::{FlowVitals, Node, Vitals};
use treecast_gateway::Totals;

/// Prometheus's own format, which unlike OpenMetrics every collector and promtool read.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn encode(node: &Node, gateway: Totals) -> String {
    let wrong_key_peers = node.wrong_key_peers();
    Scrape { name: node.name().into(), ready: node.is_ready(), wrong_key_peers, vitals: node.vitals(), gateway }
        .into_text()
}

#[derive(Debug)]
struct Scrape {
    name: String,
    ready: bool,
    wrong_key_peers: usize,
    vitals: Vitals,
    gateway: Totals,
}

impl Scrape {
    fn into_text(self) -> String {
        let (mut registry, mut text) = (Registry::with_prefix("treecast"), String::new());
        registry.register_collector(Box::new(self));
        text::encode_registry(&mut text, &registry).expect("a string takes any write");
        text
    }
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let Self { name, ready, wrong_key_peers, vitals, gateway } = self;
        let cluster = vitals.cluster.map(|id| format!("{id:016x}")).unwrap_or_default();
        let labels = [("name", label(name)), ("cluster_id", cluster), ("version", env!("CARGO_PKG_VERSION").into())];
        let mut info = out.encode_descriptor("node_info", "The node's name, cluster and version.", None, Gauge)?;
        info.encode_family(&labels)?.encode_gauge(&1)?;

        let totals = &vitals.counters;
        for (name, kind, value, help) in [
            ("ready", Gauge, u64::from(*ready), "Whether the node is in a cluster whose leader it hears."),
            ("supernode", Gauge, vitals.supernode.into(), "Whether the node holds a Raft replica."),
            ("leader", Gauge, vitals.leading.into(), "Whether the node leads its cluster."),
            ("led_hosts", Gauge, vitals.led_hosts as u64, "The hosts of the cluster that the node leads, or 0."),
            ("known_clusters", Gauge, vitals.known_clusters as u64, "The clusters that it knows of as a leader, or 0."),
            ("wrong_key_peers", Gauge, *wrong_key_peers as u64, "Nodes lately dialled that have another group key."),
            ("term", Gauge, vitals.term, "The cluster's Raft term, which rises at each election."),
            ("received_bytes_total", Counter, totals.received_bytes, "Stream data from other hosts."),
            ("sent_bytes_total", Counter, totals.sent_bytes, "Stream data to other hosts."),
            ("probe_bytes_total", Counter, totals.probe_bytes, "Data downloaded for bandwidth probes."),
            ("duplicate_chunks_total", Counter, totals.duplicate_chunks, "Chunks that were already here."),
            ("corrupt_chunks_total", Counter, totals.corrupt_chunks, "Chunks that failed verification."),
            ("repaired_chunks_total", Counter, totals.repaired_chunks, "Chunks from a neighbour that filled a gap."),
            ("skipped_blocks_total", Counter, totals.skipped_blocks, "Live blocks that local receivers missed."),
            ("parent_changes_total", Counter, totals.parent_changes, "Moves from one parent to another."),
            ("gateway_fetched_bytes_total", Counter, gateway.fetched, "Data that the gateway read from origins."),
        ] {
            // This writes the name as it is. The encoder for counters would add OpenMetrics' suffix to it.
            out.encode_descriptor(name, help, None, kind)?.encode_gauge(&(value as f64))?;
        }

        encode_served(&mut out, gateway)?;
        encode_trees(&mut out, &vitals.flows)?;
        encode_parents(&mut out, &vitals.flows)
    }
}

fn encode_served(out: &mut DescriptorEncoder, gateway: &Totals) -> fmt::Result {
    let help = "Data that the gateway gave to its clients, by where it came from.";
    let mut family = out.encode_descriptor("gateway_served_bytes_total", help, None, Counter)?;
    let sources = [("origin", gateway.from_origin), ("peers", gateway.from_peers), ("store", gateway.from_store)];
    sources
        .into_iter()
        .try_for_each(|(source, bytes)| family.encode_family(&[("source", source)])?.encode_gauge(&(bytes as f64)))
}

fn encode_trees(out: &mut DescriptorEncoder, flows: &[FlowVitals]) -> fmt::Result {
    // A finished run of a stream may be kept beside the next, and a series must appear only once.
    let mut trees = BTreeMap::<_, Vec<_>>::new();
    for flow in one_for_each_tree(flows) {
        trees.entry((flow.stream.clone(), flow.lane + 1)).or_default().push(flow);
    }
    let mut gauge = |name, help, value: fn(&FlowVitals) -> f64| {
        let mut family = out.encode_descriptor(name, help, None, Gauge)?;
        trees.iter().try_for_each(|((stream, tree), flows)| {
            let labels = [("stream", label(stream)), ("tree", tree.to_string())];
            family.encode_family(&labels)?.encode_gauge(&flows.iter().map(value).sum::<f64>())
        })
    };
    gauge("stream_bytes_per_second", "The recent incoming rate.", bytes_per_second)?;
    gauge("stream_lag_blocks", "How far the node is behind the source.", |flow| flow.lag_blocks as f64)?;
    gauge("stream_children", "Hosts that the node feeds.", |flow| flow.children as f64)?;
    gauge("stream_buffered_bytes", "Stream data held in memory.", |flow| flow.buffered_bytes as f64)
}

fn encode_parents(out: &mut DescriptorEncoder, flows: &[FlowVitals]) -> fmt::Result {
    let mut rates = BTreeMap::<_, f64>::new();
    for (flow, parent) in flows.iter().filter_map(|flow| Some((flow, flow.parent?))) {
        *rates.entry((&flow.stream, parent)).or_default() += bytes_per_second(flow);
    }
    let help = "The recent incoming rate from one parent.";
    let mut family = out.encode_descriptor("stream_parent_bytes_per_second", help, None, Gauge)?;
    rates.iter().try_for_each(|((stream, parent), rate)| {
        let labels = [("stream", label(stream)), ("parent_id", format!("{parent:016x}"))];
        family.encode_family(&labels)?.encode_gauge(rate)
    })
}

/// Joins each file's edges into its first, which already has the lag and the children of the whole file.
fn one_for_each_tree(flows: &[FlowVitals]) -> Vec<FlowVitals> {
    let mut trees = Vec::new();
    for run in flows.chunk_by(|a, b| a.session == b.session) {
        if is_file(run) {
            let mut whole = run[0].clone();
            whole.mbps = run.iter().map(|edge| edge.mbps).sum();
            trees.push(whole);
        } else {
            trees.extend_from_slice(run);
        }
    }
    trees
}

/// Only a file counts the bytes of each edge. Before its first, it shows by lacking data while it buffers none.
fn is_file(run: &[FlowVitals]) -> bool {
    run.iter().any(|flow| flow.received_bytes > 0)
        || run.iter().all(|flow| flow.lag_blocks > 0 && flow.buffered_bytes == 0)
}

fn bytes_per_second(flow: &FlowVitals) -> f64 {
    (flow.mbps * 125_000.0).round()
}

/// The crate writes a label's value as it is given.
fn label(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The series of a stream that comes from two parents at 8 and 16 Mbit/s, and lags by 7.
    fn series(received_bytes: u64, buffered_bytes: usize) -> Vec<String> {
        let mut vitals = Vitals::default();
        for (lane, parent, mbps) in [(0, 0xa, 16.0), (1, 0xb, 8.0)] {
            let mut flow = FlowVitals::default();
            (flow.stream, flow.lane, flow.parent, flow.mbps, flow.lag_blocks) =
                ("s".into(), lane, Some(parent), mbps, 7);
            (flow.received_bytes, flow.buffered_bytes) = (received_bytes, buffered_bytes);
            vitals.flows.push(flow);
        }
        let text = Scrape { name: "n".into(), ready: true, wrong_key_peers: 0, vitals, gateway: Totals::default() }
            .into_text();
        text.lines().filter_map(|line| Some(line.strip_prefix("treecast_stream_")?.into())).collect()
    }

    #[test]
    fn a_file_is_one_tree_with_a_rate_for_each_parent() {
        let expected = [
            r#"bytes_per_second{stream="s",tree="1"} 3000000.0"#,
            r#"lag_blocks{stream="s",tree="1"} 7.0"#,
            r#"children{stream="s",tree="1"} 0.0"#,
            r#"buffered_bytes{stream="s",tree="1"} 0.0"#,
            r#"parent_bytes_per_second{stream="s",parent_id="000000000000000a"} 2000000.0"#,
            r#"parent_bytes_per_second{stream="s",parent_id="000000000000000b"} 1000000.0"#,
        ];
        assert_eq!(series(1, 0), expected);
        assert_eq!(series(0, 0), expected);
    }

    #[test]
    fn a_live_stream_keeps_its_trees_apart() {
        assert!(series(0, 1).contains(&r#"bytes_per_second{stream="s",tree="2"} 1000000.0"#.into()));
    }
}
