//! Saved traces: traceroute, tracert, mtr, RIPE Atlas and scamper. The format is told from the content.

mod json;
mod text;

use std::{collections::BTreeMap, net::IpAddr};

use crate::{NetworkError, formats::MAX_FILE_BYTES, network::refuse};

/// The longest name in the DNS.
const MAX_NAME_BYTES: usize = 253;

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
    let (mut drafts, warnings) = json::read(&content);
    if drafts.is_empty() {
        drafts = text::read(&without_colours(&content));
    }
    let traces: Vec<_> = drafts.into_iter().filter(|draft| !draft.hops.is_empty()).map(Draft::finish).collect();
    if traces.is_empty() {
        let cause = warnings.first().map(|warning| format!(" ({warning})")).unwrap_or_default();
        refuse!(
            "the file holds no trace{cause}: expected the output of traceroute, tracert, mtr, RIPE Atlas or scamper"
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

/// A trace as its file has it.
#[derive(Default)]
struct Draft {
    source: Option<String>,
    target: Vec<String>,
    /// The answers by distance.
    hops: BTreeMap<u8, Vec<(String, f64)>>,
    /// mtr ends its list at the target, or with a silent hop, but may not call the target what the user did.
    ends_at_target: bool,
}

impl Draft {
    fn answer(&mut self, distance: u8, from: Option<&str>, rtt_ms: Option<f64>) {
        let answers = self.hops.entry(distance).or_default();
        answers.extend(from.and_then(name).zip(rtt_ms.filter(|rtt| (0.0..1e6).contains(rtt))));
    }

    fn finish(mut self) -> Saved {
        let known_by_address = |name: &String| name.parse::<IpAddr>().is_ok();
        if self.ends_at_target
            && let Some((last, _)) = self.hops.values().next_back().and_then(|answers| answers.first())
            && !(known_by_address(last) && self.target.iter().any(known_by_address))
        {
            self.target.insert(if known_by_address(last) { self.target.len() } else { 0 }, last.clone());
        }
        let source = self.source.filter(|source| source != "localhost");
        let mut saved = Saved { source, target: self.target, ..Saved::default() };
        for (&distance, answers) in &self.hops {
            let least = |name: &String| answers.iter().filter(|a| a.0 == *name).map(|a| a.1).reduce(f64::min);
            saved.rtt_ms = saved.target.iter().find_map(least);
            // RIPE Atlas makes a last try at 255, which is no distance.
            if distance < u8::MAX {
                saved.routers.resize(usize::from(distance.saturating_sub(1)), None);
            }
            if saved.rtt_ms.is_some() {
                return saved;
            }
            // Of several routers on a hop, the one that answered most is likeliest to be on the route.
            let mut votes = BTreeMap::<&String, usize>::new();
            answers.iter().for_each(|answer| *votes.entry(&answer.0).or_default() += 1);
            let usual = answers.iter().rev().max_by_key(|answer| votes[&answer.0]).filter(|_| distance < u8::MAX);
            saved.routers.push(usual.and_then(|(name, _)| Some((name.clone(), least(name)?))));
        }
        while saved.routers.last() == Some(&None) {
            saved.routers.pop();
        }
        saved
    }
}

/// An address in its usual spelling, or a host name.
fn name(word: &str) -> Option<String> {
    if let Ok(address) = word.split('%').next()?.parse::<IpAddr>() {
        return Some(address.to_canonical().to_string());
    }
    let fits = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    (word.len() <= MAX_NAME_BYTES && word.chars().all(fits) && word.contains(|c: char| c.is_ascii_alphabetic()))
        .then(|| word.trim_end_matches('.').to_owned())
}
