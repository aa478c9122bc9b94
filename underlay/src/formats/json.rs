//! treecast's own format.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::de::{self, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Loaded, excerpt, links};
use crate::network::{check_amount, refuse};
use crate::{Link, Network, NetworkError};

#[derive(Deserialize, Serialize)]
#[serde(expecting = "an object with \"hosts\" and \"links\"")]
struct File {
    duplex: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<Name>,
    #[serde(default)]
    hosts: Vec<Name>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    host_settings: BTreeMap<String, Settings>,
    links: Vec<Entry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    paths: Option<Vec<Vec<Name>>>,
    #[serde(flatten, skip_serializing)]
    unknown: BTreeMap<String, IgnoredAny>,
}

#[derive(Deserialize, Serialize)]
#[serde(expecting = "a link with \"a\", \"b\" and \"delay_ms\"")]
struct Entry {
    a: Name,
    b: Name,
    delay_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mbps: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mbps_back: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    loss: Option<f64>,
    #[serde(flatten, skip_serializing)]
    unknown: BTreeMap<String, IgnoredAny>,
}

/// A misspelt cap must not be dropped in silence, so unknown fields are refused here.
#[derive(Default, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields, expecting = "a host's settings")]
struct Settings {
    #[serde(skip_serializing_if = "Option::is_none")]
    zone: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_children: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    upload_mbps: Option<f64>,
    #[serde(default, skip_serializing)]
    receive_only: bool,
}

/// A node's name, which scripts often write as a number.
#[derive(Serialize)]
struct Name(String);

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Name;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a name")
            }

            fn visit_str<E>(self, name: &str) -> Result<Name, E> {
                Ok(Name(name.to_owned()))
            }

            fn visit_u64<E>(self, name: u64) -> Result<Name, E> {
                Ok(Name(name.to_string()))
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

pub(super) fn read(text: &str) -> Result<Loaded, NetworkError> {
    let file: File = serde_json::from_str(text).map_err(|error| explain(text, &error))?;
    let mut network = Network::new(file.duplex.unwrap_or(true));
    for (index, name) in file.hosts.iter().enumerate() {
        network.add_host(&name.0).map_err(|error| error.at(format_args!("hosts[{index}]")))?;
    }
    if let Some(source) = &file.source {
        network.set_source(&source.0).map_err(|error| error.at("source"))?;
    }
    for (name, settings) in &file.host_settings {
        apply(&mut network, name, settings)
            .map_err(|error| error.at(format_args!("host_settings[{:?}]", excerpt(name))))?;
    }
    let mut loops = 0;
    for (index, entry) in file.links.iter().enumerate() {
        let mut add = || {
            let (a, b) = (network.add_node(&entry.a.0)?, network.add_node(&entry.b.0)?);
            let link =
                Link { a, b, delay_ms: entry.delay_ms.unwrap_or(1.0), mbps: entry.mbps, mbps_back: entry.mbps_back };
            loops += usize::from(a == b);
            if a == b {
                return Ok(());
            }
            let number = network.add_link(link)?;
            network.set_loss(number, entry.loss.unwrap_or(0.0))
        };
        add().map_err(|error| {
            error.at(format_args!("links[{index}] ({} to {})", excerpt(&entry.a.0), excerpt(&entry.b.0)))
        })?;
    }
    network.set_paths(file.paths.as_ref().map(|_| BTreeMap::new()));
    for (index, path) in file.paths.iter().flatten().enumerate() {
        let node = |name: &Name| {
            network
                .node(&name.0)
                .ok_or_else(|| NetworkError(format!("{:?} is no host and is on no link", excerpt(&name.0))))
        };
        let nodes: Result<Vec<usize>, _> = path.iter().map(node).collect();
        nodes.and_then(|nodes| network.add_path(&nodes)).map_err(|error| error.at(format_args!("paths[{index}]")))?;
    }
    let assumptions = assumptions(&file, &network, loops);
    Ok(Loaded::new(network, assumptions))
}

fn explain(text: &str, error: &serde_json::Error) -> NetworkError {
    let (line, column) = (error.line(), error.column());
    let message = error.to_string();
    let mut cause = message.strip_suffix(&format!(" at line {line} column {column}")).unwrap_or(&message).to_owned();
    let rest = text.lines().nth(line.saturating_sub(1)).and_then(|line| line.get(column.saturating_sub(1)..));
    if rest.is_some_and(|rest| rest.starts_with("NaN") || rest.starts_with("Infinity")) {
        cause = "the value is not a finite number".into();
    } else if cause.starts_with("recursion limit") {
        cause = format!("the nesting is deeper than the limit of {}", super::MAX_NESTING);
    }
    NetworkError(format!("line {line}, column {column}: {}", cause.chars().take(200).collect::<String>()))
}

fn apply(network: &mut Network, name: &str, settings: &Settings) -> Result<(), NetworkError> {
    let Some(host) = network.host(name) else { refuse!("there is no such host") };
    let host = network.host_mut(host);
    host.zone.clone_from(&settings.zone);
    host.max_children = if settings.receive_only { Some(0) } else { settings.max_children };
    host.upload_mbps = settings.upload_mbps.map(|mbps| check_amount("upload_mbps", mbps)).transpose()?;
    Ok(())
}

fn assumptions(file: &File, network: &Network, loops: usize) -> Vec<String> {
    let count = |test: fn(&Entry) -> bool| file.links.iter().filter(|entry| test(entry)).count();
    let unknown_rates = if count(|entry| entry.mbps.is_some()) > 0 { count(|entry| entry.mbps.is_none()) } else { 0 };
    let one_way =
        if network.duplex { 0 } else { count(|entry| entry.mbps_back.is_some_and(|back| Some(back) != entry.mbps)) };
    let counted = [
        (count(|entry| entry.delay_ms.is_none()), "No delay_ms: 1 ms is assumed"),
        (unknown_rates, "No mbps: the link limits nothing"),
        (one_way, "Links are shared, so mbps_back is ignored"),
        (loops, "A link from a node to itself is ignored"),
        (file.links.len() - loops - network.links().len(), "Of links between the same two nodes, the last one counts"),
    ];
    let counted = counted.into_iter().filter(|(count, _)| *count > 0);
    let mut notes: Vec<String> = counted.map(|(count, note)| format!("{note} ({}).", links(count))).collect();
    let unknown: BTreeSet<&String> =
        file.unknown.keys().chain(file.links.iter().flat_map(|entry| entry.unknown.keys())).collect();
    if !unknown.is_empty() {
        let names: Vec<String> = unknown.iter().take(8).map(|name| format!("{:?}", excerpt(name))).collect();
        notes.push(format!("Unknown fields are ignored: {}.", names.join(", ")));
    }
    notes
}

/// Writes a network so that [`read`](super::read) gives it back, with one link or path on each line.
pub fn to_json(network: &Network) -> String {
    let name = |node: usize| Name(network.name(node).to_owned());
    let settings = network.hosts().iter().map(|host| {
        let (zone, max_children, upload_mbps) = (host.zone.clone(), host.max_children, host.upload_mbps);
        (name(host.node).0, Settings { zone, max_children, upload_mbps, receive_only: false })
    });
    let entry = |(number, link): (usize, &Link)| Entry {
        a: name(link.a),
        b: name(link.b),
        delay_ms: Some(link.delay_ms),
        mbps: link.mbps,
        mbps_back: link.mbps_back.filter(|_| network.duplex),
        loss: Some(network.loss(number)).filter(|&share| share > 0.0),
        unknown: BTreeMap::new(),
    };
    let paths = network.paths().map(|paths| {
        let nodes = paths.iter().map(|(&(from, _), hops)| {
            let rest = hops.iter().map(|&hop| network.ends(hop).1);
            std::iter::once(network.hosts()[from].node).chain(rest).map(name).collect()
        });
        nodes.collect()
    });
    let file = File {
        duplex: Some(network.duplex),
        source: network.hosts().get(network.source()).map(|host| name(host.node)),
        hosts: network.hosts().iter().map(|host| name(host.node)).collect(),
        host_settings: settings.filter(|(_, settings)| *settings != Settings::default()).collect(),
        links: network.links().iter().enumerate().map(entry).collect(),
        paths,
        unknown: BTreeMap::new(),
    };
    let mut bytes = Vec::new();
    let mut serializer = serde_json::Serializer::with_formatter(&mut bytes, Rows { depth: 0 });
    file.serialize(&mut serializer).expect("names and numbers always serialise into memory");
    String::from_utf8_lossy(&bytes).into_owned() + "\n"
}

/// Starts a line for each field of the file and each item in those fields.
struct Rows {
    depth: usize,
}

impl Rows {
    fn separate<W: ?Sized + std::io::Write>(&self, out: &mut W, first: bool) -> std::io::Result<()> {
        let comma = if first { "" } else { "," };
        if self.depth <= 2 { write!(out, "{comma}\n{:1$}", "", self.depth) } else { out.write_all(comma.as_bytes()) }
    }
}

impl serde_json::ser::Formatter for Rows {
    fn begin_array_value<W: ?Sized + std::io::Write>(&mut self, out: &mut W, first: bool) -> std::io::Result<()> {
        self.depth += 1;
        self.separate(out, first)
    }

    fn end_array_value<W: ?Sized + std::io::Write>(&mut self, _: &mut W) -> std::io::Result<()> {
        self.depth -= 1;
        Ok(())
    }

    fn begin_object_key<W: ?Sized + std::io::Write>(&mut self, out: &mut W, first: bool) -> std::io::Result<()> {
        self.begin_array_value(out, first)
    }

    fn end_object_value<W: ?Sized + std::io::Write>(&mut self, out: &mut W) -> std::io::Result<()> {
        self.end_array_value(out)
    }
}
