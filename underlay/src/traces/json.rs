//! RIPE Atlas, scamper and mtr as JSON: one document, a list, or many in a row.

use serde_json::{Deserializer, Value};

use super::{Draft, name};

/// Broken records after which a file is given up, since each may cost a pass over the rest.
const MAX_BROKEN: usize = 100;

/// The traces, and a warning for each broken record. Text between records is skipped.
pub fn read(content: &str) -> (Vec<Draft>, Vec<String>) {
    let (mut drafts, mut warnings, mut rest, mut line) = (Vec::new(), Vec::new(), content, 1);
    while !rest.is_empty() {
        let mut used = rest.find('\n').map_or(rest.len(), |end| end + 1);
        let start = rest[..used].trim_start();
        // A shell's prompt or a timestamp may start with a bracket too.
        let is_list =
            start.strip_prefix('[').is_some_and(|tail| tail.trim().is_empty() || tail.trim().starts_with('{'));
        if start.starts_with('{') || is_list {
            let mut values = Deserializer::from_str(rest).into_iter::<Value>();
            while let Some(value) = values.next() {
                match value {
                    Ok(Value::Array(records)) => drafts.extend(records.iter().filter_map(record)),
                    Ok(value) => drafts.extend(record(&value)),
                    Err(_) => {
                        warnings.push(format!("line {line}: the JSON is cut short or broken"));
                        break;
                    }
                }
                let end = values.byte_offset();
                if !rest[end..].trim_start_matches(' ').starts_with('{') {
                    used = end;
                    break;
                }
            }
        }
        if warnings.len() == MAX_BROKEN {
            warnings.push(format!("line {line}: too much is broken, so the rest of the file is skipped"));
            break;
        }
        line += rest[..used].matches('\n').count();
        rest = &rest[used..];
    }
    (drafts, warnings)
}

fn record(record: &Value) -> Option<Draft> {
    let list = |value: &'_ Value| value.as_array().cloned().unwrap_or_default();
    let names = |values: &[&Value]| -> Vec<_> { values.iter().filter_map(|value| name(value.as_str()?)).collect() };
    let mut draft = Draft::default();
    if let Some(hubs) = record["report"]["hubs"].as_array() {
        let header = &record["report"]["mtr"];
        (draft.source, draft.target) = (names(&[&header["src"]]).pop(), names(&[&header["dst"]]));
        draft.ends_at_target = true;
        for hub in hubs {
            let host = hub["host"].as_str().and_then(|host| host.split_whitespace().last());
            let rtt_ms = ["Best", "Avg", "Last"].iter().find_map(|key| number(&hub[key]));
            draft.answer(distance(&hub["count"])?, host.map(|host| host.trim_matches(['(', ')'])), rtt_ms);
        }
    } else if record["type"] == "trace" {
        (draft.source, draft.target) = (names(&[&record["src"]]).pop(), names(&[&record["dst"]]));
        draft.answer(1, None, None);
        for hop in list(&record["hops"]) {
            draft.answer(distance(&hop["probe_ttl"])?, hop["addr"].as_str(), number(&hop["rtt"]));
        }
    } else {
        // Many probes have the same private address, so the public one names a probe better.
        draft.source = names(&[&record["src_addr"], &record["from"]]).pop();
        draft.target = names(&[&record["dst_name"], &record["dst_addr"]]);
        for hop in record["result"].as_array()? {
            let Some(distance) = distance(&hop["hop"]) else { continue };
            for reply in list(&hop["result"]) {
                draft.answer(distance, reply["from"].as_str(), number(&reply["rtt"]));
            }
        }
    }
    (!draft.hops.is_empty()).then_some(draft)
}

/// Older versions of mtr quote their numbers.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

fn distance(value: &Value) -> Option<u8> {
    number(value).filter(|distance| (1.0..=255.0).contains(distance)).map(|distance| distance as u8)
}
