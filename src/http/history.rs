//! What a series of statuses says about each stream: its rate over time, and how large a file is.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use treecast::{FlowVitals, GroupStatus, StreamStatus};

use crate::commands::status::Edges;

/// How far back the rates go.
pub const SPAN: Duration = Duration::from_secs(300);

#[derive(Clone, Default)]
pub struct History(BTreeMap<String, StreamHistory>);

#[derive(Clone, Default)]
pub struct StreamHistory {
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    /// A file's chunks, if this node holds the file and so knows.
    pub listed_chunks: Option<u64>,
    /// The most chunks that any host has been seen to lack.
    pub largest_backlog: u64,
    source: String,
    finished: bool,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub at: Instant,
    pub mbps: f64,
}

impl History {
    pub fn of(&self, stream: &str) -> Option<&StreamHistory> {
        self.0.get(stream)
    }

    /// `flows` are those of the node called `own_name`.
    pub fn record(&mut self, now: Instant, status: &GroupStatus, own_name: &str, flows: &[FlowVitals]) {
        let mut earlier = std::mem::take(&mut self.0);
        for stream in &status.streams {
            let same_run = earlier.remove(&stream.name).filter(|history| history.is_continued_by(stream));
            let mut history = same_run.unwrap_or_default();
            history.samples.retain(|sample| now - sample.at < SPAN);
            history.samples.extend(measured_mbps(stream).map(|mbps| Sample { at: now, mbps }));
            let backlogs = stream.trees.iter().flat_map(|tree| &tree.edges).map(|edge| edge.lag_blocks);
            history.largest_backlog = backlogs.fold(history.largest_backlog, u64::max);
            history.listed_chunks = listed_chunks(stream, own_name, flows);
            history.source.clone_from(&stream.source);
            history.finished = stream.finished;
            self.0.insert(stream.name.clone(), history);
        }
    }
}

impl StreamHistory {
    fn is_continued_by(&self, stream: &StreamStatus) -> bool {
        self.source == stream.source && (stream.finished || !self.finished)
    }
}

/// What the median host gets, over all its trees and parents. Hosts that have all of a file count only once all do.
pub fn measured_mbps(stream: &StreamStatus) -> Option<f64> {
    let edges = Edges::of(stream);
    let hosts = &stream.trees.first()?.edges;
    let all_count = stream.live || hosts.iter().all(|edge| edge.lag_blocks == 0);
    let counted = hosts.iter().filter(|edge| all_count || edge.lag_blocks > 0);
    let mut rates = Vec::from_iter(counted.map(|edge| edges.inflow_mbps(&edge.host)));
    rates.sort_by(f64::total_cmp);
    rates.get(rates.len() / 2).copied()
}

/// A node may hold an earlier file of the same name, so its count stands only if it takes part in this one, and
/// holds no other.
fn listed_chunks(stream: &StreamStatus, own_name: &str, flows: &[FlowVitals]) -> Option<u64> {
    let receives = stream.trees.first()?.edges.iter().any(|edge| edge.host == own_name);
    let mut runs = flows.iter().filter(|flow| flow.stream == stream.name && flow.listed_chunks > 0);
    let run = runs.next().filter(|_| receives || stream.source == own_name)?;
    runs.next().is_none().then_some(run.listed_chunks)
}
