//! The JSON records of mtr, scamper and RIPE Atlas.

use std::collections::HashMap;

use serde_json::Value;

use crate::traces::{
    draft::{Answer, Draft},
    name::{names, source_name},
};

/// Why a record that is a trace is left out.
type Problem = &'static str;

const NO_DISTANCE: Problem = "a hop has no distance from 1 to 255, so its trace is left out";

/// `None` for a value that is no trace.
pub fn read(record: &Value) -> Option<Result<Draft, Problem>> {
    let draft = if record["hubs"].is_array() {
        mtr(&record["mtr"], &record["hubs"])
    } else if record["type"] == "trace" {
        scamper(record)
    } else if record["type"] == "tracelb" {
        Ok(scamper_balanced(record))
    } else if record["type"] == "traceroute" || list(&record["result"]).iter().any(|hop| !hop["hop"].is_null()) {
        Ok(atlas(record))
    } else if list(&record["hops"]).iter().any(|hop| !hop["best"].is_null()) {
        mtr(record, &record["hops"])
    } else if record["hops"].is_array() {
        Err("a record has hops of a form that is not understood, and is left out")
    } else {
        return None;
    };
    let with_hops = |draft: Draft| if draft.hops.is_empty() { Err("a trace has no hop") } else { Ok(draft) };
    Some(draft.and_then(with_hops))
}

/// Some builds of mtr name the fields in lower case, and give the address apart.
fn mtr(header: &Value, hops: &Value) -> Result<Draft, Problem> {
    let mut draft = Draft { ends_at_target: true, ..between(header) };
    for hop in list(hops) {
        let distance = first(hop, &["count", "hop"], distance).ok_or(NO_DISTANCE)?;
        let host = first(hop, &["ipaddr", "host"], Value::as_str).unwrap_or_default();
        let rtt_ms = first(hop, &["Best", "best", "Avg", "Last"], number);
        draft.add(distance, rtt_ms.and_then(|rtt_ms| Answer::new(names(host), rtt_ms)));
    }
    Ok(draft)
}

fn scamper(record: &Value) -> Result<Draft, Problem> {
    let mut draft = between(record);
    draft.add(1, None);
    for hop in list(&record["hops"]) {
        draft.add(distance(&hop["probe_ttl"]).ok_or(NO_DISTANCE)?, answer(&hop["addr"], &hop["rtt"]));
    }
    Ok(draft)
}

/// A `tracelb` is a graph of all the routes. At each fork this takes the way that most probes took.
fn scamper_balanced(record: &Value) -> Draft {
    let mut draft = between(record);
    let nodes = list(&record["nodes"]);
    let Some(mut node) = nodes.first() else { return draft };
    let mut unvisited: HashMap<_, _> = nodes[1..].iter().map(|node| (node["addr"].as_str(), node)).collect();
    let mut last = distance(&record["firsthop"]).unwrap_or(1);
    // No time is recorded for the first router, so its delay counts toward the next link.
    draft.add(last, answer(&node["addr"], &Value::from(0)));
    loop {
        let mut reached = None;
        for ways in list(&node["links"]) {
            let Some(way) = list(ways).iter().rev().max_by_key(|way| list(&way["probes"]).len()) else { continue };
            last = distance(&way["probes"][0]["ttl"]).unwrap_or(last.saturating_add(1));
            let replies = list(&way["probes"]).iter().flat_map(|probe| list(&probe["replies"]));
            draft.add(last, replies.filter_map(|reply| answer(&way["addr"], &reply["rtt"])));
            reached = way["addr"].as_str();
        }
        match unvisited.remove(&reached) {
            Some(next) => node = next,
            None => return draft,
        }
    }
}

fn atlas(record: &Value) -> Draft {
    // Many probes have the same private address, so the public one names a probe better.
    let source = first(record, &["from", "src_addr"], |value| source_name(value.as_str()?));
    let target = [&record["dst_name"], &record["dst_addr"]].into_iter().flat_map(names_in).collect();
    let mut draft = Draft { source, target, ..Draft::default() };
    // An entry with no distance holds only the probe's own error.
    for (distance, hop) in list(&record["result"]).iter().filter_map(|hop| Some((distance(&hop["hop"])?, hop))) {
        draft.add(distance, list(&hop["result"]).iter().filter_map(|reply| answer(&reply["from"], &reply["rtt"])));
    }
    draft
}

fn between(record: &Value) -> Draft {
    Draft { source: record["src"].as_str().and_then(source_name), target: names_in(&record["dst"]), ..Draft::default() }
}

fn answer(from: &Value, rtt_ms: &Value) -> Option<Answer> {
    Answer::new(names_in(from), number(rtt_ms)?)
}

fn names_in(value: &Value) -> Vec<String> {
    names(value.as_str().unwrap_or_default())
}

/// The first of these fields that can be read.
fn first<'a, T>(record: &'a Value, fields: &[&str], read: impl Fn(&'a Value) -> Option<T>) -> Option<T> {
    fields.iter().find_map(|field| read(&record[field]))
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Older versions of mtr quote their numbers.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

fn distance(value: &Value) -> Option<u8> {
    number(value).filter(|distance| (1.0..=255.0).contains(distance)).map(|distance| distance as u8)
}
