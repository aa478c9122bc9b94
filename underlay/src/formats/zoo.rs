//! GraphML and GML, with the attributes of the Internet Topology Zoo.

use std::collections::HashMap;

use super::draft::{Draft, Edge, Router};
use super::{Loaded, MAX_NESTING, amount, excerpt, on_line};
use crate::NetworkError;
use crate::network::refuse;

/// A node's or an edge's attributes, by lower-case name.
type Attributes = HashMap<String, String>;

fn add_node(draft: &mut Draft, line: usize, mut attributes: Attributes) -> Result<(), NetworkError> {
    let degrees = |name: &str, most: f64| match attributes.get(name).map(|text| (text, text.trim().parse::<f64>())) {
        None => Ok(None),
        Some((_, Ok(value))) if value.abs() <= most => Ok(Some(value)),
        Some((text, _)) => refuse!("the {name} is {:?}, which is not a number from -{most} to {most}", excerpt(text)),
    };
    let place = degrees("latitude", 90.0)?.zip(degrees("longitude", 360.0)?);
    let Some(id) = attributes.remove("id") else { refuse!("the node has no id") };
    draft.routers.push(Router { line, id, label: attributes.remove("label"), place, transit: false });
    Ok(())
}

fn add_edge(draft: &mut Draft, line: usize, mut attributes: Attributes) -> Result<(), NetworkError> {
    let number = |name: &str, what| attributes.get(name).map(|text| amount(what, text)).transpose();
    // Raw speeds are in bit/s, so they are scaled before the limit on amounts applies.
    let raw = attributes.get("linkspeedraw").map(|text| match text.trim().parse::<f64>() {
        Ok(bits) if bits >= 0.0 => crate::network::check_amount("the bandwidth", bits / 1e6),
        _ => amount("LinkSpeedRaw", text),
    });
    let (delay_ms, mbps) = (number("delay_ms", "the delay")?, number("mbps", "the bandwidth")?.or(raw.transpose()?));
    let (Some(source), Some(target)) = (attributes.remove("source"), attributes.remove("target")) else {
        refuse!("the edge needs a source and a target")
    };
    draft.edges.push(Edge { line, ends: [source, target], delay_ms, mbps });
    Ok(())
}

/// Turns byte offsets into line numbers.
fn line_finder(text: &str) -> impl Fn(usize) -> usize {
    let breaks: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    move |offset| 1 + breaks.partition_point(|&end| end < offset)
}

pub(super) fn read_graphml(text: &str) -> Result<Loaded, NetworkError> {
    let line_at = line_finder(text);
    if let Some(offset) = too_deep(text) {
        refuse!("line {}: the nesting is deeper than the limit of {MAX_NESTING}", line_at(offset));
    }
    // A declaration may only come first, which blank lines before it would break.
    let skipped = text.len() - text.trim_start().len();
    let document = roxmltree::Document::parse(&text[skipped..]).map_err(|error| {
        let cut_short = matches!(error, roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream);
        let line = if cut_short { line_at(text.len()) } else { line_at(skipped) + error.pos().row as usize - 1 };
        NetworkError(format!("line {line}: the XML is broken: {error}"))
    })?;
    let root = document.root_element();
    if root.tag_name().name() != "graphml" {
        refuse!("the XML is not GraphML: its root is <{}>", excerpt(root.tag_name().name()));
    }
    let keys: Vec<_> = root.children().filter(|key| key.tag_name().name() == "key").collect();
    let names: HashMap<&str, String> = keys
        .iter()
        .filter_map(|key| Some((key.attribute("id")?, key.attribute("attr.name")?.to_lowercase())))
        .collect();
    let defaults = |kind: &str| -> Attributes {
        let keys = keys.iter().filter(|key| key.attribute("for").is_none_or(|scope| scope == kind || scope == "all"));
        let default = |key: &roxmltree::Node| {
            Some((names.get(key.attribute("id")?)?.clone(), key.first_element_child()?.text()?.trim().to_owned()))
        };
        let read = ["latitude", "longitude", "delay_ms", "mbps", "linkspeedraw"];
        keys.filter_map(default).filter(|(name, _)| read.contains(&name.as_str())).collect()
    };
    let (node_defaults, edge_defaults) = (defaults("node"), defaults("edge"));
    let mut draft = Draft::default();
    for element in root.descendants() {
        let (mut attributes, add): (_, fn(&mut Draft, usize, Attributes) -> _) = match element.tag_name().name() {
            "node" => (node_defaults.clone(), add_node),
            "edge" => (edge_defaults.clone(), add_edge),
            _ => continue,
        };
        let data =
            element.children().filter_map(|data| Some((names.get(data.attribute("key")?)?.as_str(), data.text()?)));
        let own = element.attributes().map(|attribute| (attribute.name(), attribute.value()));
        attributes.extend(data.chain(own).map(|(name, value)| (name.to_owned(), value.trim().to_owned())));
        let line = line_at(skipped + element.range().start);
        add(&mut draft, line, attributes).map_err(on_line(line))?;
    }
    draft.finish()
}

/// Where elements first nest past the limit. The XML parser recurses, so this must be known before it runs.
fn too_deep(text: &str) -> Option<usize> {
    let (mut depth, mut at) = (0usize, 0);
    while let Some(found) = text[at..].find('<') {
        at += found + 1;
        let rest = &text[at..];
        let skips = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>"), ("!", ">")];
        if let Some((_, end)) = skips.iter().find(|(start, _)| rest.starts_with(start)) {
            at += rest.find(end)?;
            continue;
        }
        let mut quote = None;
        let end = rest.find(|char| {
            match quote {
                None if char == '"' || char == '\'' => quote = Some(char),
                Some(open) if open == char => quote = None,
                _ => {}
            }
            quote.is_none() && char == '>'
        })?;
        depth = if rest.starts_with('/') {
            depth.saturating_sub(1)
        } else {
            depth + usize::from(!rest[..end].ends_with('/'))
        };
        if depth > MAX_NESTING {
            return Some(at);
        }
        at += end;
    }
    None
}

/// GML's words, brackets and quoted strings, each with its offset. A string keeps its quotes.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        while rest.starts_with('#') {
            rest = rest[rest.find('\n').unwrap_or(rest.len())..].trim_start();
        }
        let length = match rest.chars().next()? {
            '[' | ']' => 1,
            '"' => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            _ => rest.find(|char: char| char.is_whitespace() || "[]".contains(char)).unwrap_or(rest.len()),
        };
        let (offset, token) = (text.len() - rest.len(), &rest[..length]);
        rest = &rest[length..];
        Some((offset, token))
    })
}

pub(super) fn is_gml(text: &str) -> bool {
    let start: Vec<&str> = tokens(text).take(12).map(|(_, token)| token).collect();
    start.windows(2).any(|pair| pair[0].eq_ignore_ascii_case("graph") && pair[1] == "[")
}

pub(super) fn read_gml(text: &str) -> Result<Loaded, NetworkError> {
    let line_at = line_finder(text);
    let mut draft = Draft::default();
    let mut open: Vec<(String, usize, Attributes)> = Vec::new();
    let mut tokens = tokens(text);
    while let Some((offset, key)) = tokens.next() {
        let line = line_at(offset);
        if key == "]" {
            let Some((kind, line, attributes)) = open.pop() else { refuse!("line {line}: this ] closes nothing") };
            match (open.len(), kind.as_str()) {
                (1, "node") => add_node(&mut draft, line, attributes).map_err(on_line(line))?,
                (1, "edge") => add_edge(&mut draft, line, attributes).map_err(on_line(line))?,
                _ => {}
            }
            continue;
        }
        match tokens.next().map(|(_, value)| value) {
            _ if key.starts_with(['[', '"']) => refuse!("line {line}: expected a key, found {:?}", excerpt(key)),
            None | Some("]") => refuse!("line {line}: {:?} has no value", excerpt(key)),
            Some("[") if open.len() == MAX_NESTING => {
                refuse!("line {line}: the nesting is deeper than the limit of {MAX_NESTING}")
            }
            Some("[") => open.push((key.to_lowercase(), line, Attributes::new())),
            Some(value) => {
                if let Some((_, _, attributes)) = open.last_mut() {
                    attributes.insert(key.to_lowercase(), unescape(value.trim_matches('"')));
                }
            }
        }
    }
    match open.last() {
        Some((kind, line, _)) => refuse!("line {line}: the file ends before this {} is closed", excerpt(kind)),
        None => draft.finish(),
    }
}

/// GML is ASCII, and spells other characters as HTML does.
fn unescape(text: &str) -> String {
    let entity = |name: &str| match name {
        "amp" => Some('&'),
        "lt" => Some('<'),
        "gt" => Some('>'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        _ => char::from_u32(name.strip_prefix('#')?.parse().ok()?),
    };
    let mut pieces = text.split('&');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| match piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest))) {
        Some((char, rest)) => text + char.encode_utf8(&mut [0; 4]) + rest,
        None => text + "&" + piece,
    })
}
