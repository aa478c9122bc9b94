//! Saved traces, as text or JSON. The format is told from the content.
//!
//! A line or a word that is not understood never becomes a router, a host or a delay. Inside a trace it is named in a
//! warning. Between traces it is taken for a banner.

mod draft;
mod json;
mod name;
mod text;
mod warnings;

use draft::Draft;
use warnings::Warnings;

use crate::{NetworkError, formats::MAX_FILE_BYTES, network::refuse};

/// One trace.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved {
    /// The host that made it, if the file says.
    pub source: Option<String>,
    /// The target's name, then its address, as far as the file gives them.
    pub target: Vec<String>,
    /// Each router's address or name, and its least round trip in milliseconds. `None` is a silent one.
    pub routers: Vec<Option<(String, f64)>>,
    /// The round trip to the target. `None` if it was never reached.
    pub rtt_ms: Option<f64>,
}

/// The traces of one file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Traces {
    /// In the file's order.
    pub traces: Vec<Saved>,
    /// What was skipped.
    pub warnings: Vec<String>,
}

/// Reads every trace in a file.
pub fn read(bytes: &[u8]) -> Result<Traces, NetworkError> {
    if bytes.len() > MAX_FILE_BYTES {
        refuse!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20);
    }
    // A Windows console writes its messages in a legacy code page. What matters in a trace is ASCII in all of them.
    let content = match crate::text::decode(bytes) {
        Ok(content) => content,
        Err(error) if error.encoding == "UTF-8" => {
            String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace('\r', "\n")
        }
        Err(error) => refuse!("{error}"),
    };
    if content.trim().is_empty() {
        refuse!("the file is empty");
    }
    let mut warnings = Warnings::default();
    let (mut drafts, other_lines) = json::read(&content, &mut warnings);
    drafts.extend(text::read(&without_colours(&other_lines), &mut warnings));
    let traces: Vec<_> = drafts.into_iter().filter(|draft| !draft.hops.is_empty()).map(Draft::finish).collect();
    let warnings = warnings.finish();
    if traces.is_empty() {
        let cause = warnings.first().map(|warning| format!(" ({warning})")).unwrap_or_default();
        refuse!(
            "the file holds no trace{cause}: expected the output of traceroute, tracepath, tracert, mtr, WinMTR, \
             RIPE Atlas or scamper"
        );
    }
    Ok(Traces { traces, warnings })
}

/// A capture of a terminal keeps its escape sequences and padding.
fn without_colours(content: &str) -> String {
    let mut pieces = content.split("\x1b[");
    let first = pieces.next();
    let rest = pieces.map(|piece| piece.split_once(|c: char| c.is_ascii_alphabetic()).map_or("", |(_, text)| text));
    first.into_iter().chain(rest).collect::<String>().replace('\0', "")
}
