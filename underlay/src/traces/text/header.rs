//! The line before a trace that names its target.

use crate::traces::{
    draft::Draft,
    name::{address, bare, name},
};

/// A line that says in English that a trace follows, as in `traceroute to b.example (203.0.113.9), 30 hops max`.
pub fn announced(words: &[&str]) -> Option<Draft> {
    let opening = words.first()?.to_ascii_lowercase();
    let is_message = opening.ends_with(':');
    if is_message || !opening.contains("trac") {
        return None;
    }

    let target = &words[1 + words.iter().position(|word| word.eq_ignore_ascii_case("to"))?..];
    // Some routers put no space before the bracket.
    let target = target.iter().flat_map(|word| word.split('(')).filter(|part| !part.is_empty());
    let mut target = target.map(|word| bare(word.trim_end_matches("...")));
    let first = name(target.next()?)?;
    let second = target.next().and_then(address).map(|address| address.to_string());
    let mut target: Vec<_> = [first].into_iter().chain(second).collect();
    target.dedup();
    Some(Draft { target, ..Draft::default() })
}

/// In any other language, the first address on a line and the name before it.
pub fn guessed(words: &[&str]) -> Option<Draft> {
    let at = words.iter().position(|word| address(bare(word)).is_some())?;
    let named = at.checked_sub(1).filter(|_| words[at].starts_with(['(', '[']));
    let target = named.into_iter().chain([at]).filter_map(|index| name(bare(words[index]))).collect();
    Some(Draft { target, ..Draft::default() })
}
