//! The dashboard: one page, drawn here in full. Its script only fetches it again.
//!
//! What a viewer has chosen is in the URL. Every list has a limit, so the page stays small in a group of any size.

mod clusters;
mod gateway;
mod health;
mod layout;
mod parents;
mod rates;
mod rollouts;
mod streams;
#[cfg(test)]
mod tests;
mod tree;

use std::{
    collections::HashMap,
    fmt::{self, Display, Formatter},
    time::Duration,
};

use treecast::GroupStatus;
use treecast_gateway::Totals;

use super::watch::Sight;
use crate::terminal::plain;

pub const STYLE: &str = include_str!("dashboard.css");
pub const SCRIPT: &str = include_str!("dashboard.js");
/// How many colours the style sheet has for clusters.
const COLOURS: usize = 8;

pub fn page(node: &str, sight: &Sight, gateway: Option<Totals>, query: &str) -> String {
    let (status, query) = (&sight.status, Vec::from_iter(form_urlencoded::parse(query.as_bytes())));
    let asked = |key: &str| query.iter().find(|(name, _)| name == key).map_or("", |(_, value)| value);
    let clusters = status.clusters.iter().enumerate();
    let homes = clusters.flat_map(|(index, cluster)| cluster.members.iter().map(move |host| (&*host.name, index)));
    let homes: HashMap<_, _> = homes.collect();
    let sought = asked("host");
    let similar = || homes.keys().filter(|name| name.contains(sought.trim())).min_by_key(|name| (name.len(), *name));
    let exact = homes.get_key_value(sought).map(|(name, _)| name);
    let host = exact.or_else(similar).copied().filter(|_| !sought.is_empty());
    let (stream, tree) = (asked("stream"), asked("tree").parse().unwrap_or(1));
    Page { node, sight, gateway, status, homes, sought, choice: Choice { stream, tree, host } }.to_string()
}

/// A name from a user, as text in HTML or in a quoted attribute.
fn text(name: &str) -> String {
    treecast_underlay::svg::escape(&plain(name))
}

/// What the viewer looks at. It displays as a link's target.
#[derive(Clone, Copy)]
struct Choice<'a> {
    /// Empty for the first.
    stream: &'a str,
    /// From 1.
    tree: usize,
    host: Option<&'a str>,
}

impl Display for Choice<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs((!self.stream.is_empty()).then_some(("stream", self.stream)));
        query.extend_pairs((self.tree != 1).then(|| ("tree", self.tree.to_string())));
        query.extend_pairs(self.host.map(|host| ("host", host)));
        write!(out, "?{}", text(&query.finish()))
    }
}

struct Page<'a> {
    node: &'a str,
    sight: &'a Sight,
    /// This node's, if it has one.
    gateway: Option<Totals>,
    status: &'a GroupStatus,
    /// Each host's cluster, as an index.
    homes: HashMap<&'a str, usize>,
    /// What the viewer typed to find a host.
    sought: &'a str,
    choice: Choice<'a>,
}

impl Display for Page<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (node, sought) = (text(self.node), text(self.sought));
        let (stream, tree) = (text(self.choice.stream), self.choice.tree);
        write!(
            out,
            r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>treecast · {node}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="dashboard.css">
<script src="dashboard.js" defer></script><noscript><meta http-equiv="refresh" content="5"></noscript></head>
<body><header><h1><a href=".">treecast</a></h1><span class="quiet">seen from {node}</span>
<span id="offline" role="alert">This node does not answer. Still trying…</span>
<form><input type="hidden" name="stream" value="{stream}"><input type="hidden" name="tree" value="{tree}">
<input type="search" name="host" value="{sought}" placeholder="Find a host" aria-label="Find a host"></form>
<a href="status.json">JSON</a><a href="metrics">Metrics</a></header><main>"#
        )?;
        if let Some(failure) = &self.sight.failure {
            write!(out, r#"<p class="notice">This may be out of date: {}</p>"#, text(failure))?;
        }
        if self.choice.host.is_none() && !sought.is_empty() {
            write!(out, r#"<p class="notice">No host has “{sought}” in its name.</p>"#)?;
        }
        self.totals(out)?;
        self.takeovers(out)?;
        self.streams(out)?;
        self.rollouts(out)?;
        self.gateway(out)?;
        self.clusters(out)?;
        writeln!(out, "</main></body></html>")
    }
}

impl Page<'_> {
    fn totals(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let GroupStatus { clusters, streams, unreachable } = self.status;
        let silent = clusters.iter().flat_map(|cluster| &cluster.members).filter(|host| host.suspect).count();
        write!(out, r#"<dl class="totals">"#)?;
        for (what, number, is_trouble) in [
            ("Hosts", self.homes.len(), false),
            ("Clusters", clusters.len(), false),
            ("Streams", streams.len(), false),
            ("Silent hosts", silent, true),
            ("Silent clusters", unreachable.len(), true),
        ] {
            let class = if is_trouble && number > 0 { "bad" } else { "" };
            write!(out, r#"<div class="{class}"><dt>{what}</dt><dd>{number}</dd></div>"#)?;
        }
        write!(out, "</dl>")
    }

    fn takeovers(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, r#"<ul id="takeovers">"#)?;
        for takeover in &self.sight.takeovers {
            let ago = humantime::format_duration(Duration::from_secs(takeover.seen.elapsed().as_secs()));
            let (to, from, term) = (self.host_link(&takeover.to), text(&takeover.from), takeover.term);
            let zone = if takeover.zone.is_empty() { String::new() } else { format!(" in {}", text(&takeover.zone)) };
            write!(
                out,
                r#"<li>{to} took over from {from}{zone} <span class="quiet">· term {term}, seen {ago} ago</span>"#
            )?;
        }
        write!(out, "</ul>")
    }

    fn link_to<'b>(&'b self, host: &'b str) -> Choice<'b> {
        Choice { host: Some(host), ..self.choice }
    }

    fn host_link(&self, host: &str) -> String {
        format!(r#"<a href="{}">{}</a>"#, self.link_to(host), text(host))
    }

    /// The class that gives a host its cluster's colour.
    fn colour(&self, host: &str) -> String {
        self.homes.get(host).map(|cluster| format!("c{}", cluster % COLOURS)).unwrap_or_default()
    }
}
