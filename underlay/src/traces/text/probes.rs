//! A hop as traceroute, tracepath, tracert and routers print it: who answered each probe, and how soon.
//!
//! Lines are known by their shape and not their words, which may be translated.

use super::hop::{Ending, Hop, decimal};
use crate::traces::{
    draft::Answer,
    name::{address, bare, name, names},
};

/// A unit in another script has no more letters than this, even if a code page has garbled it.
const MAX_UNIT_CHARS: usize = 4;

#[derive(Debug, PartialEq)]
enum Token<'a> {
    Time(f64),
    /// A probe got no answer.
    Lost,
    /// The answer was an error, such as `!H`.
    Refusal,
    /// tracepath's word for the target.
    Reached,
    /// An address in brackets, which belongs to the name before it.
    Address(&'a str),
    Word(&'a str),
}

/// `None` if the words after the distance are no hop.
pub fn read(words: &[&str]) -> Option<Hop> {
    let tokens = tokens(words);
    let is_probe = |token: &&Token| matches!(token, Token::Time(_) | Token::Lost);
    let (probes, after) = tokens.split_at(tokens.iter().take_while(is_probe).count());
    let has_later_time = after.iter().any(|token| matches!(token, Token::Time(_)));
    let mut hop =
        if !probes.is_empty() && !has_later_time { times_first(probes, after)? } else { names_first(&tokens)? };
    if tokens.contains(&Token::Reached) {
        hop.ending = Ending::AtTarget;
    } else if tokens.contains(&Token::Refusal) {
        hop.ending = Ending::Short;
    }
    Some(hop)
}

/// tracert's order. A message in any language may follow the router, or stand in its place.
fn times_first(probes: &[Token], after: &[Token]) -> Option<Hop> {
    let from = match *after {
        [Token::Word(host), Token::Address(address), ..] => names(&format!("{host} {address}")),
        [Token::Word(host), ..] if address(host).is_some() => names(host),
        [Token::Word(host)] => names(host),
        _ => Vec::new(),
    };
    let times = probes.iter().filter_map(|probe| if let Token::Time(rtt_ms) = *probe { Some(rtt_ms) } else { None });
    let answers: Option<_> = times.map(|rtt_ms| Answer::new(from.clone(), rtt_ms)).collect();
    Some(Hop { answers: answers?, ..Hop::default() })
}

/// Each router comes before its times.
fn names_first(tokens: &[Token]) -> Option<Hop> {
    let mut answers = Vec::new();
    let mut unknown = Vec::new();
    let mut from = Vec::new();
    // The words since the last time.
    let mut words = Vec::new();
    for token in tokens {
        match *token {
            Token::Word(word) | Token::Address(word) => words.push(word),
            Token::Time(rtt_ms) => {
                if !words.is_empty() {
                    from = take_router(&mut words, from.is_empty()).unwrap_or(from);
                    unknown.append(&mut words);
                }
                answers.extend(Answer::new(from.clone(), rtt_ms));
            }
            Token::Lost | Token::Refusal | Token::Reached => {}
        }
    }
    unknown.append(&mut words);
    if answers.is_empty() {
        return None;
    }
    let warning = unknown.first().map(|word| format!("{word:?} is not understood, and is left out"));
    Some(Hop { answers, warning, ..Hop::default() })
}

/// Takes a router's names out of the words before a time. A name with no address counts only if it stands alone, and one
/// with no dot either only if it is the line's first.
fn take_router(words: &mut Vec<&str>, is_first: bool) -> Option<Vec<String>> {
    let Some(position) = words.iter().rposition(|word| address(bare(word)).is_some()) else {
        let [word] = words[..] else { return None };
        let name = name(word).filter(|name| is_first || name.contains('.'))?;
        words.clear();
        return Some(vec![name]);
    };
    let is_bracketed = words[position].starts_with(['(', '[']);
    let first = if is_bracketed { position.saturating_sub(1) } else { position };
    Some(words.drain(first..=position).filter_map(|word| name(bare(word))).collect())
}

/// Remarks that say nothing of the route are dropped.
fn tokens<'a>(mut words: &[&'a str]) -> Vec<Token<'a>> {
    let mut tokens = Vec::new();
    while !words.is_empty() {
        let (token, length) = first_token(words);
        tokens.extend(token);
        words = &words[length..];
    }
    tokens
}

/// With the number of words that it takes.
fn first_token<'a>(words: &[&'a str]) -> (Option<Token<'a>>, usize) {
    let word = words[0];
    if let Some((rtt_ms, length)) = time(words) {
        return (Some(Token::Time(rtt_ms)), length);
    }
    match *words {
        ["no", "reply", ..] | ["send", "failed", ..] => (Some(Token::Lost), 2),
        ["asymm" | "pmtu", _, ..] => (None, 2),
        // BSD's -v names the host that the answer went to.
        [_, "bytes", "to", _, ..] => (None, 4),
        ["reached", ..] => (Some(Token::Reached), 1),
        // A lone ! marks an answer whose TTL had nearly run out.
        ["!" | "^C", ..] => (None, 1),
        _ if word.trim_end_matches("^C").bytes().all(|byte| byte == b'*' || byte == b'?') => (Some(Token::Lost), 1),
        _ if word.starts_with('!') => (Some(Token::Refusal), 1),
        _ if word.starts_with(['(', '[']) && word.ends_with([')', ']']) && address(bare(word)).is_some() => {
            (Some(Token::Address(word)), 1)
        }
        // The path's MTU, and the length of the way back.
        _ if word.starts_with("F=") || word.starts_with("'-") => (None, 1),
        _ => remark_length(words).map_or((Some(Token::Word(word)), 1), |length| (None, length)),
    }
}

/// `12 ms`, `0.4ms`, `3 msec` or `<1 ms`, with the number of words that it takes.
fn time(words: &[&str]) -> Option<(f64, usize)> {
    let below = words[0].strip_prefix('<');
    let word = below.unwrap_or(words[0]);
    let (number, glued_unit) = word.split_at(word.find(char::is_alphabetic).unwrap_or(word.len()));
    let (unit, length) = if glued_unit.is_empty() { (*words.get(1)?, 2) } else { (glued_unit, 1) };
    let is_english = ["ms", "msec"].iter().any(|known| unit.trim_end_matches("^C").eq_ignore_ascii_case(known));
    let is_translated = !unit.is_ascii() && unit.chars().count() <= MAX_UNIT_CHARS;
    let rtt_ms = decimal(number).filter(|_| is_english || is_translated)?;
    Some((if below.is_some() { rtt_ms / 2.0 } else { rtt_ms }, length))
}

/// How many words a remark in brackets takes, as an AS number or an MPLS label does.
fn remark_length(words: &[&str]) -> Option<usize> {
    let brackets = [('[', ']'), ('(', ')'), ('<', '>'), ('{', '}')];
    let (_, closing) = brackets.into_iter().find(|&(opening, _)| words[0].starts_with(opening))?;
    words.iter().position(|word| word.contains(closing)).map(|last| last + 1)
}

/// Whether a line under a hop only tells of its MPLS labels, or sums up the trace.
pub fn is_remark(words: &[&str]) -> bool {
    let is_summary = matches!(words, ["MPLS" | "Resume:", ..] | ["Too", "many", "hops:", ..]);
    is_summary || tokens(words).is_empty()
}
