//! The attributes of nodes and edges in GML and GraphML: the names that a table takes, and the Topology Zoo's.

use std::collections::HashMap;

use super::bundle::Edge;
use super::draft::{Draft, Router};
use super::fields::{Field, plain};
use super::{amount, excerpt};
use crate::NetworkError;
use crate::network::{check_amount, refuse};

/// By name, whatever its letter case and punctuation.
#[derive(Clone, Default)]
pub(super) struct Attributes(HashMap<String, String>);

impl Attributes {
    pub fn set(&mut self, name: &str, value: &str) {
        self.0.insert(plain(name), value.trim().to_owned());
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The name that it has here, and its value.
    fn field(&self, field: Field) -> Option<(&'static str, &str)> {
        field.names().iter().find_map(|&name| Some((name, self.get(name).filter(|text| !text.is_empty())?)))
    }
}

/// Whether the default of an attribute is of use. Each is copied to every node or edge, and a label's would name all alike.
pub(super) fn has_usable_default(name: &str) -> bool {
    let name = plain(name);
    let is_zoos = ["latitude", "longitude", "linkspeedraw", "linkspeed", "linkspeedunits"].contains(&name.as_str());
    let amounts = [Field::Delay, Field::Bandwidth, Field::BandwidthBack, Field::LossPercent];
    is_zoos || amounts.iter().any(|field| field.names().contains(&name.as_str()))
}

pub(super) fn add_node(draft: &mut Draft, line: usize, node: &Attributes) -> Result<(), NetworkError> {
    let degrees = |name: &str, most: f64| match node.get(name).map(|text| (text, text.parse::<f64>())) {
        None => Ok(None),
        Some((_, Ok(value))) if value.abs() <= most => Ok(Some(value)),
        Some((text, _)) => refuse!("the {name} is {:?}, which is not a number from -{most} to {most}", excerpt(text)),
    };
    let place = degrees("latitude", 90.0)?.zip(degrees("longitude", 360.0)?);
    let Some(id) = node.get("id") else { refuse!("the node has no id") };
    let label = node.get("label").map(str::to_owned);
    draft.routers.push(Router { line, id: id.into(), label, place, transit: false });
    Ok(())
}

pub(super) fn add_edge(
    draft: &mut Draft,
    line: usize,
    edge: &Attributes,
    graph: &Attributes,
) -> Result<(), NetworkError> {
    let (Some(source), Some(target)) = (edge.get("source"), edge.get("target")) else {
        refuse!("the edge needs a source and a target")
    };
    let mut values = Values { edge, unread: &mut draft.unread, line };
    let delay_unit = graph.get("delayunit").unwrap_or("ms");
    let bandwidth_unit = graph.get("capacityunit").unwrap_or("Mbps");
    let delay_ms = values.field(Field::Delay, "the delay", delay_unit, ms_per)?;
    let mbps = match values.field(Field::Bandwidth, "the bandwidth", bandwidth_unit, mbps_per)? {
        Some(mbps) if edge.get("mbps").is_some() => Some(mbps),
        other => values.zoo_speed()?.or(other),
    };
    let mbps_back = values.field(Field::BandwidthBack, "the bandwidth", bandwidth_unit, mbps_per)?;
    let loss_percent = values.field(Field::LossPercent, "the loss", "%", |unit| (unit == "%").then_some(1.0))?;
    let direction = edge.get("directed").or(graph.get("directed")).or(graph.get("edgedefault"));
    let directed = direction.is_some_and(|word| ["1", "true", "directed"].contains(&word));
    let ends = [source, target].map(str::to_owned);
    draft.edges.push(Edge { line, ends, delay_ms, mbps, mbps_back, loss_percent, directed });
    Ok(())
}

/// Reads an edge's amounts. A common name may mean something else in a file, so a value that makes no sense under one
/// is noted, and not refused.
struct Values<'a> {
    edge: &'a Attributes,
    unread: &'a mut Vec<String>,
    line: usize,
}

impl Values<'_> {
    /// `unit` applies if neither the value nor its name has one, and `scale` knows the units.
    fn field(
        &mut self,
        field: Field,
        what: &str,
        unit: &str,
        scale: fn(&str) -> Option<f64>,
    ) -> Result<Option<f64>, NetworkError> {
        let Some((name, text)) = self.edge.field(field) else { return Ok(None) };
        let has_own_unit = name.contains("mb") || name.ends_with("ms");
        match scaled(text, if has_own_unit { Some(1.0) } else { scale(unit) }, scale) {
            Some(value) if value >= 0.0 || has_own_unit => check_amount(what, value).map(Some),
            None if has_own_unit => amount(what, text).map(Some),
            _ => Ok(self.pass_over(name, text)),
        }
    }

    fn zoo_speed(&mut self) -> Result<Option<f64>, NetworkError> {
        if let Some(text) = self.edge.get("linkspeedraw") {
            // Raw speeds are in bit/s, so they are scaled before the limit on amounts applies.
            return match text.parse::<f64>() {
                Ok(bits) if bits >= 0.0 => check_amount("the bandwidth", bits / 1e6).map(Some),
                _ => amount("LinkSpeedRaw", text).map(Some),
            };
        }
        let Some(text) = self.edge.get("linkspeed") else { return Ok(None) };
        let unit = self.edge.get("linkspeedunits").and_then(mbps_per);
        let mbps = scaled(text, unit, mbps_per).and_then(|mbps| check_amount("", mbps).ok());
        Ok(mbps.or_else(|| self.pass_over("LinkSpeed", text)))
    }

    fn pass_over(&mut self, name: &str, text: &str) -> Option<f64> {
        self.unread.push(format!("{name} {:?} on line {}", excerpt(text), self.line));
        None
    }
}

/// A number times its own unit, or else times `usual`.
fn scaled(text: &str, usual: Option<f64>, scale: fn(&str) -> Option<f64>) -> Option<f64> {
    let number = text.trim_end_matches(|letter: char| !letter.is_ascii_digit() && letter != '.');
    let unit = text[number.len()..].trim();
    let factor = if unit.is_empty() { usual? } else { scale(unit)? };
    Some(number.parse::<f64>().ok()? * factor)
}

fn ms_per(unit: &str) -> Option<f64> {
    match unit.to_lowercase().as_str() {
        "ns" => Some(1e-6),
        "us" | "µs" => Some(1e-3),
        "ms" | "msec" => Some(1.0),
        "s" | "sec" => Some(1e3),
        _ => None,
    }
}

/// `G`, `Gbps`, `Gb/s` or `Gbit/s`. A capital B may mean bytes, so it is not taken.
fn mbps_per(unit: &str) -> Option<f64> {
    let prefix = ["bps", "b/s", "bit/s", "bit"].iter().find_map(|bits| unit.strip_suffix(bits)).unwrap_or(unit);
    match prefix.to_ascii_lowercase().as_str() {
        "" if !unit.is_empty() => Some(1e-6),
        "k" => Some(1e-3),
        "m" => Some(1.0),
        "g" => Some(1e3),
        "t" => Some(1e6),
        _ => None,
    }
}
