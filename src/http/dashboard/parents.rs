//! What the picture of a file leaves out: the hosts that fetch from several parents, and the rate from each.

use std::fmt::{self, Formatter};

use treecast::TreeStatus;

use super::Page;
use crate::{commands::status::Edges, terminal::count};

const MAX_ROWS: usize = 24;

impl Page<'_> {
    /// `drawn` is the tree in the picture. The chosen host comes first.
    pub(super) fn parents(&self, out: &mut Formatter<'_>, drawn: &TreeStatus, edges: &Edges) -> fmt::Result {
        let legend =
            "Lines are the tree of the fastest edges. A box has the rate from all parents, and the chunks to go.";
        write!(out, r#"<p class="quiet">{legend}</p>"#)?;
        let has_others = |host: &str, parent: &str| edges.beside(host, parent).next().is_some();
        let mut rows = Vec::from_iter(drawn.edges.iter().filter(|edge| has_others(&edge.host, &edge.parent)));
        if rows.is_empty() {
            return Ok(());
        }
        rows.sort_by_key(|edge| self.choice.host != Some(&edge.host));
        write!(out, r#"<table class="parents"><tr><th>Host<th>Its parents, in Mbit/s"#)?;
        for row in rows.iter().take(MAX_ROWS) {
            let parents = edges.feeding(&row.host).iter();
            let parents =
                Vec::from_iter(parents.map(|edge| format!("{} {:.1}", self.host_link(edge.parent), edge.mbps)));
            write!(out, "<tr><td>{}<td>{}", self.host_link(&row.host), parents.join(" · "))?;
        }
        write!(out, "</table>")?;
        if rows.len() > MAX_ROWS {
            let more = count(rows.len() - MAX_ROWS, "more host");
            write!(out, r#"<p class="quiet">And {more} with several parents. Find one to see them.</p>"#)?;
        }
        Ok(())
    }
}
