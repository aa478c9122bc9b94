//! One node's own metrics. A scrape asks no other host.

use std::{collections::BTreeMap, fmt};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, text},
    metrics::MetricType::{Counter, Gauge},
    registry::Registry,
};
use treecast::{FlowVitals, Node, Vitals};

/// Prometheus's own format, which unlike OpenMetrics every collector and promtool read.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn encode(node: &Node) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("treecast"), String::new());
    registry.register_collector(Box::new(Scrape {
        name: node.name().into(),
        ready: node.is_ready(),
        vitals: node.vitals(),
    }));
    text::encode_registry(&mut text, &registry).expect("a string takes any write");
    text
}

#[derive(Debug)]
struct Scrape {
    name: String,
    ready: bool,
    vitals: Vitals,
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let Self { name, ready, vitals } = self;
        let cluster = vitals.cluster.map(|id| format!("{id:016x}")).unwrap_or_default();
        let labels = [("name", label(name)), ("cluster_id", cluster), ("version", env!("CARGO_PKG_VERSION").into())];
        let mut info = out.encode_descriptor("node_info", "The node's name, cluster and version.", None, Gauge)?;
        info.encode_family(&labels)?.encode_gauge(&1)?;

        let totals = &vitals.counters;
        for (name, kind, value, help) in [
            ("ready", Gauge, u64::from(*ready), "Whether the node is in a cluster whose leader it hears."),
            ("supernode", Gauge, vitals.supernode.into(), "Whether the node holds a Raft replica."),
            ("leader", Gauge, vitals.leading.into(), "Whether the node leads its cluster."),
            ("term", Gauge, vitals.term, "The cluster's Raft term, which rises at each election."),
            ("received_bytes_total", Counter, totals.received_bytes, "Stream data from other hosts."),
            ("sent_bytes_total", Counter, totals.sent_bytes, "Stream data to other hosts."),
            ("probe_bytes_total", Counter, totals.probe_bytes, "Data downloaded for bandwidth probes."),
            ("duplicate_chunks_total", Counter, totals.duplicate_chunks, "Chunks that were already here."),
            ("corrupt_chunks_total", Counter, totals.corrupt_chunks, "Chunks that failed verification."),
            ("repaired_chunks_total", Counter, totals.repaired_chunks, "Chunks from a neighbour that filled a gap."),
            ("skipped_blocks_total", Counter, totals.skipped_blocks, "Live blocks that local receivers missed."),
            ("parent_changes_total", Counter, totals.parent_changes, "Moves from one parent to another."),
        ] {
            // This writes the name as it is. The encoder for counters would add OpenMetrics' suffix to it.
            out.encode_descriptor(name, help, None, kind)?.encode_gauge(&(value as f64))?;
        }

        // A finished run of a stream may be kept beside the next, and a series must appear only once.
        let mut trees = BTreeMap::<_, Vec<_>>::new();
        for flow in &vitals.flows {
            trees.entry((&flow.stream, flow.lane + 1)).or_default().push(flow);
        }
        let mut gauge = |name, help, value: fn(&FlowVitals) -> f64| {
            let mut family = out.encode_descriptor(name, help, None, Gauge)?;
            trees.iter().try_for_each(|((stream, tree), flows)| {
                let labels = [("stream", label(stream)), ("tree", tree.to_string())];
                family.encode_family(&labels)?.encode_gauge(&flows.iter().copied().map(value).sum::<f64>())
            })
        };
        gauge("stream_bytes_per_second", "The recent incoming rate.", |flow| (flow.mbps * 125_000.0).round())?;
        gauge("stream_lag_blocks", "How far the node is behind the source.", |flow| flow.lag_blocks as f64)?;
        gauge("stream_children", "Hosts that the node feeds.", |flow| flow.children as f64)?;
        gauge("stream_buffered_bytes", "Stream data held in memory.", |flow| flow.buffered_bytes as f64)
    }
}

/// The crate writes a label's value as it is given.
fn label(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}
