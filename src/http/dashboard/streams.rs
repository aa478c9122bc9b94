//! The list of streams, and the picture of the chosen one's tree. For a file, that is the tree of its fastest edges.

use std::fmt::{self, Formatter};

use treecast::{EdgeStatus, StreamStatus};

use super::{
    Choice, Page, clusters,
    health::{LATE_BLOCKS, is_choked},
    layout::{self, Place},
    rates, text,
    tree::{Fold, Tree},
};
use crate::{commands::status::Edges, terminal::plain};

const MAX_STREAMS: usize = 64;
const MAX_ANCESTORS: usize = 6;
/// A box, and the distance from one to the next, in pixels.
const BOX: (f64, f64) = (168.0, 40.0);
const PITCH: (f64, f64) = (204.0, 54.0);
const MAX_TITLE_CHARACTERS: usize = 19;

impl Page<'_> {
    pub(super) fn streams(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut streams = Vec::from_iter(&self.status.streams);
        streams.sort_by_key(|stream| stream.finished);
        write!(out, "<section><h2>Streams</h2>")?;
        let Some(chosen) = streams.iter().find(|stream| stream.name == self.choice.stream).or(streams.first()) else {
            return write!(out, r#"<p class="quiet">Nothing is being sent.</p></section>"#);
        };
        write!(out, r#"<div class="panel"><nav>"#)?;
        for stream in streams.iter().take(MAX_STREAMS) {
            let link = Choice { stream: &stream.name, tree: 1, host: None };
            let sparkline = self.sight.history.of(&stream.name).map(rates::sparkline).unwrap_or_default();
            tab(out, link, &(text(&stream.name) + &sparkline), stream.name == chosen.name)?;
        }
        if streams.len() > MAX_STREAMS {
            write!(out, "and {} more, which ?stream=NAME shows", streams.len() - MAX_STREAMS)?;
        }
        write!(out, "</nav>")?;
        self.stream(out, chosen)?;
        write!(out, "</div></section>")
    }

    fn stream(&self, out: &mut Formatter<'_>, stream: &StreamStatus) -> fmt::Result {
        let number = if stream.live { self.choice.tree.min(stream.trees.len()).max(1) } else { 1 };
        let Some(status) = stream.trees.get(number - 1) else { return Ok(()) };
        let tree = Tree::new(&stream.source, status, &self.homes);
        self.health(out, stream, status)?;
        if stream.live && stream.trees.len() > 1 {
            write!(out, "<nav>")?;
            for tree in 1..=stream.trees.len() {
                tab(out, Choice { tree, ..self.choice }, &format!("Tree {tree}"), tree == number)?;
            }
            write!(out, "</nav>")?;
        }
        let folds = tree.fold(self.choice.host);
        if folds.len() < tree.0.len() {
            self.way_back(out, &tree, folds[0].hosts[0])?;
        }
        if stream.live {
            return self.picture(out, stream, None, &tree, &folds);
        }
        let edges = Edges::of(stream);
        self.picture(out, stream, Some(&edges), &tree, &folds)?;
        self.parents(out, status, &edges)
    }

    fn way_back(&self, out: &mut Formatter<'_>, tree: &Tree, top: usize) -> fmt::Result {
        if self.choice.host.is_none() {
            return write!(out, r#"<p class="quiet">Click a box to open it. +N counts the hosts below one.</p>"#);
        }
        write!(out, r#"<p class="quiet"><a href="{}">Whole tree</a>"#, Choice { host: None, ..self.choice })?;
        let above = Vec::from_iter(tree.ancestors(top));
        if above.len() > MAX_ANCESTORS {
            write!(out, " › {} more", above.len() - MAX_ANCESTORS)?;
        }
        above.iter().take(MAX_ANCESTORS).rev().try_for_each(|host| write!(out, " › {}", self.host_link(host)))?;
        write!(out, " › {}</p>", text(tree.0[top].name))
    }

    /// `file` holds all the edges of a stream that is one.
    fn picture(
        &self,
        out: &mut Formatter<'_>,
        stream: &StreamStatus,
        file: Option<&Edges>,
        tree: &Tree,
        folds: &[Fold],
    ) -> fmt::Result {
        let corner = |place: &Place| (2.0 + place.column as f64 * PITCH.0, 2.0 + place.row * PITCH.1);
        let corners = Vec::from_iter(layout::arrange(folds).iter().map(corner));
        let (right, bottom) = corners.iter().fold((0.0, 0.0), |most, (x, y)| (x.max(most.0), y.max(most.1)));
        // The count of hidden hosts stands to the right of a box.
        write!(out, r#"<div class="tree"><svg width="{}" height="{}">"#, right + BOX.0 + 44.0, bottom + BOX.1 + 2.0)?;
        let is_choked = is_choked(stream);
        let mut paths = Vec::new();
        for (fold, &(x, y)) in folds.iter().zip(&corners) {
            for &child in &fold.children {
                let edge = tree.0[folds[child].hosts[0]].above;
                let narrow = is_choked && edge.is_some_and(|(_, edge)| crosses(edge, &stream.bottleneck));
                let (from, to) = ((x + BOX.0, y + BOX.1 / 2.0), (corners[child].0, corners[child].1 + BOX.1 / 2.0));
                let path = match from.0.midpoint(to.0) {
                    bend if to.0 > x => format!("M{} {}H{bend}V{}H{}", from.0, from.1, to.1, to.0),
                    _ => format!("M{} {}v{}H{}V{}", x + BOX.0 / 2.0, from.1, PITCH.1 / 2.0, to.0 + BOX.0 / 2.0, to.1),
                };
                paths.push((if narrow { "narrow" } else { "" }, path));
            }
        }
        // Siblings share a trunk, and the bottleneck goes on top.
        paths.sort();
        paths.iter().try_for_each(|(class, path)| write!(out, r#"<path class="{class}" d="{path}"/>"#))?;
        folds.iter().zip(corners).try_for_each(|(fold, corner)| self.draw_box(out, file, tree, fold, corner))?;
        write!(out, "</svg></div>")
    }

    fn draw_box(
        &self,
        out: &mut Formatter<'_>,
        file: Option<&Edges>,
        tree: &Tree,
        fold: &Fold,
        (x, y): (f64, f64),
    ) -> fmt::Result {
        let top = &tree.0[fold.hosts[0]];
        let cluster = self.homes.get(top.name).map(|&index| &self.status.clusters[index]);
        let edges = || fold.hosts.iter().filter_map(|&host| tree.0[host].above).map(|(_, edge)| edge);
        let lag = edges().map(|edge| edge.lag_blocks).max().unwrap_or(0);
        let inflow = |edge: &EdgeStatus| file.map_or(edge.mbps, |all| all.inflow_mbps(&edge.host));
        let slowest = edges().map(inflow).reduce(f64::min);
        let rate = slowest.map_or("source".into(), rates::rate);
        let (title, mark) = match (cluster, fold.hosts.len()) {
            (Some(cluster), hosts @ 2..) => (clusters::place(cluster), format!("×{hosts}")),
            (Some(cluster), _) if cluster.leader == top.name => (top.name, "★".into()),
            _ => (top.name, String::new()),
        };
        let behind = match (lag, file) {
            (0, _) => String::new(),
            (_, None) => format!(" · {lag} behind"),
            (_, Some(_)) => format!(" · {lag} to go"),
        };
        let late = if file.is_none() && lag >= LATE_BLOCKS { "late" } else { "" };
        let chosen = if fold.hosts.len() == 1 && self.choice.host == Some(top.name) { "chosen" } else { "" };
        let hidden = if fold.hidden > 0 { format!("+{}", fold.hidden) } else { String::new() };
        let (link, colour, (width, height)) = (self.link_to(top.name), self.colour(top.name), BOX);
        let (short, title) = (text(&shorten(title, MAX_TITLE_CHARACTERS - mark.chars().count())), text(title));
        write!(
            out,
            r#"<a href="{link}" class="{colour} {late} {chosen}" transform="translate({x} {y})"><title>{title}</title>
<rect width="{width}" height="{height}" rx="6"/><circle cx="13" cy="13" r="4"/><text x="23" y="17">{short}
<tspan>{mark}</tspan></text><text class="detail" x="9" y="33">{rate}{behind}</text>
<text class="detail" x="{}" y="24">{hidden}</text></a>"#,
            width + 4.0
        )
    }
}

fn tab(out: &mut Formatter<'_>, link: Choice, markup: &str, chosen: bool) -> fmt::Result {
    write!(out, r#"<a href="{link}" aria-current="{chosen}">{markup}</a>"#)
}

/// Whether a leader's words for the bottleneck name this edge.
fn crosses(EdgeStatus { host, parent, .. }: &EdgeStatus, bottleneck: &str) -> bool {
    let endings = [format!("link out of {parent}"), format!("link into {host}"), format!("from {parent} to {host}")];
    endings.iter().any(|ending| bottleneck.ends_with(ending))
}

/// Keeps both ends, since names in a fleet often differ only at one.
fn shorten(name: &str, most: usize) -> String {
    let characters = Vec::from_iter(plain(name).chars());
    if characters.len() <= most {
        return String::from_iter(characters);
    }
    let (head, tail) = (&characters[..most / 2], &characters[characters.len() - (most - 1) / 2..]);
    head.iter().chain(&['…']).chain(tail).collect()
}
