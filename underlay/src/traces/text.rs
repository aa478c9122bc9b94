//! traceroute, tracert and mtr's report. Lines are known by their shape and not their words, which may be translated.

use std::net::IpAddr;

use super::{Draft, name};

pub fn read(content: &str) -> Vec<Draft> {
    let mut drafts = Vec::<Draft>::new();
    // What the lines since the last hop said about the next trace.
    let (mut header, mut last) = (None::<Draft>, 0);
    let mut columns = Vec::new();
    for line in content.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let Some((first, rest)) = words.split_first() else { continue };
        let digits = first.trim_end_matches(['.', '|', '`', '-']);
        let distance = digits.parse::<u8>().ok().filter(|&distance| distance > 0);
        let answers = match distance {
            Some(_) if digits != *first => mtr_row(rest, &columns).or_else(|| probes(rest)),
            Some(_) => probes(rest),
            // BSD puts each further router of a hop on a line of its own.
            None if header.is_none() && last > 0 && line.starts_with(char::is_whitespace) => probes(&words),
            None => None,
        };
        if let Some(answers) = answers {
            if header.is_some() || distance.is_some_and(|distance| distance <= last) || drafts.is_empty() {
                drafts.push(header.take().unwrap_or_default());
            }
            last = distance.unwrap_or(last);
            let Some(draft) = drafts.last_mut() else { continue };
            draft.ends_at_target |= draft.target.is_empty();
            draft.answer(last, None, None);
            answers.into_iter().for_each(|(from, rtt_ms)| draft.answer(last, Some(from), Some(rtt_ms)));
        } else if let Some(loss) = words.iter().position(|&word| word == "Loss%") {
            columns = words[loss..].to_vec();
            let source = rest.first().filter(|_| *first == "HOST:" && loss > 1).and_then(|word| name(word));
            header = Some(Draft { source, ..Draft::default() });
        } else if let Some(target) = target(&words).filter(|_| !first.starts_with('|')) {
            header = Some(Draft { target, ..Draft::default() });
        }
    }
    drafts
}

fn bare(word: &str) -> &str {
    word.trim_end_matches(',').trim_matches(['(', ')', '[', ']'])
}

fn is_address(word: &str) -> bool {
    word.split('%').next().is_some_and(|word| word.parse::<IpAddr>().is_ok())
}

/// The first address on a line that is no hop, with the name before it. The last such line before a trace is its header.
fn target(words: &[&str]) -> Option<Vec<String>> {
    let at = words.iter().position(|word| is_address(bare(word)))?;
    let named = at.checked_sub(1).filter(|_| words[at].starts_with(['(', '[']));
    Some(named.into_iter().chain([at]).filter_map(|index| name(bare(words[index]))).collect())
}

fn decimal(word: &str) -> Option<f64> {
    let word = word.trim_start_matches('<');
    word.starts_with(|c: char| c.is_ascii_digit()).then(|| word.replace(',', ".").parse().ok())?
}

/// Who answered on a hop's line, and how soon. `None` if the line is no hop.
fn probes<'a>(words: &[&'a str]) -> Option<Vec<(&'a str, f64)>> {
    let (mut answers, mut from, mut early, mut silent, mut timed) = (Vec::new(), None, Vec::new(), false, false);
    let mut words = words.iter().copied().peekable();
    while let Some(word) = words.next() {
        // The unit is translated too, and a code page may have garbled it.
        let is_unit = |unit: &&str| matches!(*unit, "ms" | "msec") || !unit.is_ascii() && unit.chars().count() <= 3;
        let time = match word.strip_suffix("ms").and_then(decimal) {
            None => decimal(word).filter(|_| words.next_if(is_unit).is_some()),
            glued => glued,
        };
        if let Some(time) = time {
            let time = if word.starts_with('<') { time / 2.0 } else { time };
            timed = true;
            match from {
                Some(from) => answers.push((from, time)),
                None => early.push(time),
            }
        } else if word == "*" {
            silent = true;
        } else if is_address(bare(word)) || word == bare(word) && name(word).is_some() {
            // tracert puts the times first, and may follow the router with a message.
            if early.is_empty() || from.is_none_or(|from| !is_address(from) && is_address(bare(word))) {
                from = Some(bare(word));
            }
        }
    }
    answers.extend(early.into_iter().filter_map(|time| Some((from?, time))));
    (silent || timed && !answers.is_empty()).then_some(answers)
}

fn mtr_row<'a>(words: &[&'a str], columns: &[&str]) -> Option<Vec<(&'a str, f64)>> {
    let (host, figures) = words.split_at(words.iter().position(|word| decimal(word.trim_end_matches('%')).is_some())?);
    let column = ["Best", "Avg", "Last"].iter().find_map(|name| columns.iter().position(|column| column == name));
    let rtt_ms = decimal(figures.get(column.unwrap_or(4))?)?;
    Some(vec![(bare(host.last()?), rtt_ms)])
}
