//! How a stream fares, in words: its rates, whether it fits its trees, who is late, and how far a file has got.

use std::{
    cmp::Reverse,
    fmt::{self, Formatter},
};

use treecast::{EdgeStatus, StreamStatus, TreeStatus};

use super::{Page, rates, text};
use crate::{
    commands::status::Edges,
    http::history::{StreamHistory, measured_mbps},
    terminal::count,
};

const MAX_LAGGARDS: usize = 5;
/// A few blocks are always on their way, so less lag than this is not shown as trouble. Nor is any lag of a file,
/// whose source lists chunks as fast as it can read them.
pub const LATE_BLOCKS: u64 = 16;
/// A measured rate that is this share of another counts as reaching it.
const NEARLY: f64 = 0.9;

/// Whether a live stream needs more than its trees carry. Every plan has a narrowest link, which alone is no trouble.
/// Nor is a sender that announces more than it sends, or a plan that the network beats.
pub fn is_choked(stream: &StreamStatus) -> bool {
    let is_announced_too_fast = stream.live && stream.planned_mbps > 0.0 && stream.planned_mbps < stream.rate_mbps;
    if !is_announced_too_fast {
        return false;
    }
    let edges = Edges::of(stream);
    let held_back_mbps = NEARLY * stream.planned_mbps..NEARLY * stream.rate_mbps;
    let shows_it =
        |edge: &EdgeStatus| edge.lag_blocks >= LATE_BLOCKS || held_back_mbps.contains(&edges.inflow_mbps(&edge.host));
    stream.trees.iter().flat_map(|tree| &tree.edges).any(shows_it)
}

impl Page<'_> {
    /// `tree` is the one in the picture.
    pub(super) fn health(&self, out: &mut Formatter<'_>, stream: &StreamStatus, tree: &TreeStatus) -> fmt::Result {
        let (source, reach) = (self.host_link(&stream.source), count(tree.edges.len(), "host"));
        let kind = if stream.live { "live" } else { "file" };
        write!(out, "<p><b>{}</b> from {source} to {reach}: {kind}", text(&stream.name))?;
        if let Some(mbps) = measured_mbps(stream) {
            write!(out, ", <b>{}</b> measured at the median host", rates::rate(mbps))?;
        }
        if stream.rate_mbps > 0.0 {
            write!(out, r#" <span class="quiet">· announced as {}</span>"#, rates::rate(stream.rate_mbps))?;
        }
        write!(out, "</p>")?;
        capacity(out, stream)?;
        let history = self.sight.history.of(&stream.name);
        if stream.live {
            self.laggards(out, tree)?;
        } else if let Some(history) = history {
            self.progress(out, tree, history)?;
        }
        history.map_or(Ok(()), |history| rates::chart(out, history))
    }

    fn laggards(&self, out: &mut Formatter<'_>, tree: &TreeStatus) -> fmt::Result {
        let mut late = Vec::from_iter(tree.edges.iter().filter(|edge| edge.lag_blocks >= LATE_BLOCKS));
        if late.is_empty() {
            return Ok(());
        }
        late.sort_by_key(|edge| Reverse(edge.lag_blocks));
        let name = |edge: &&EdgeStatus| format!("{} ({} blocks)", self.host_link(&edge.host), edge.lag_blocks);
        let worst = Vec::from_iter(late.iter().take(MAX_LAGGARDS).map(name)).join(", ");
        write!(out, r#"<p><span class="late">{} behind</span>, furthest {worst}</p>"#, count(late.len(), "host"))
    }

    fn progress(&self, out: &mut Formatter<'_>, tree: &TreeStatus, history: &StreamHistory) -> fmt::Result {
        let Some(last) = tree.edges.iter().max_by_key(|edge| edge.lag_blocks) else { return Ok(()) };
        let hosts = tree.edges.len() as u64;
        let chunks = history.listed_chunks.unwrap_or(0).max(history.largest_backlog).max(last.lag_blocks).max(1);
        let missing: u64 = tree.edges.iter().map(|edge| edge.lag_blocks).fold(0, u64::saturating_add);
        let percent = (100.0 * (1.0 - missing as f64 / hosts as f64 / chunks as f64)).floor();
        // Without the file's own count, the hosts may have fetched more before this node first looked.
        let floor = if history.listed_chunks.is_none() && missing > 0 { "at least " } else { "" };
        write!(out, r#"<p><progress max="100" value="{percent}"></progress> {floor}{percent}% delivered"#)?;
        if missing > 0 {
            let busy = count(tree.edges.iter().filter(|edge| edge.lag_blocks > 0).count(), "host");
            let (host, left) = (self.host_link(&last.host), count(last.lag_blocks as usize, "chunk"));
            write!(out, r#" <span class="quiet">· {busy} still fetching, and {host} has most to go, {left}</span>"#)?;
        }
        write!(out, "</p>")
    }
}

fn capacity(out: &mut Formatter<'_>, stream: &StreamStatus) -> fmt::Result {
    if stream.bottleneck.is_empty() {
        return Ok(());
    }
    let (link, room) = (text(&stream.bottleneck), rates::rate(stream.planned_mbps));
    if is_choked(stream) {
        write!(out, r#"<p><span class="bottleneck">Bottleneck: {link}. The plan carries only {room}.</span></p>"#)
    } else {
        write!(out, r#"<p class="quiet">The plan has room for {room}, as set by {link}.</p>"#)
    }
}
