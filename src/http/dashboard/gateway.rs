//! Where this node's gateway has got its bytes.

use std::fmt::{self, Formatter};

use bytesize::ByteSize;

use super::{Page, text};

impl Page<'_> {
    pub(super) fn gateway(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Some(totals) = self.gateway else { return Ok(()) };
        write!(out, r#"<section id="gateway"><h2>The gateway of {}</h2><dl class="totals">"#, text(self.node))?;
        for (what, bytes) in [
            ("Served from origins", totals.from_origin),
            ("Served from peers", totals.from_peers),
            ("Served from the store", totals.from_store),
            ("Fetched from origins", totals.fetched),
        ] {
            write!(out, "<div><dt>{what}</dt><dd>{}</dd></div>", ByteSize(bytes).display().si())?;
        }
        write!(out, "</dl></section>")
    }
}
