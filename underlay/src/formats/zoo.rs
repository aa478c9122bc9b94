//! The syntax of GraphML and GML, in which the Internet Topology Zoo and networkx save their graphs.

use std::collections::HashMap;

use super::attributes::{Attributes, add_edge, add_node, has_usable_default};
use super::draft::Draft;
use super::{Loaded, MAX_NESTING, excerpt, on_line};
use crate::NetworkError;
use crate::network::refuse;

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
    let names: HashMap<&str, &str> =
        keys.iter().filter_map(|key| Some((key.attribute("id")?, key.attribute("attr.name")?))).collect();
    let defaults = |kind: &str| {
        let mut defaults = Attributes::default();
        for key in keys.iter().filter(|key| key.attribute("for").is_none_or(|scope| scope == kind || scope == "all")) {
            let name = key.attribute("attr.name").filter(|name| has_usable_default(name));
            if let Some((name, value)) = name.zip(key.first_element_child().and_then(|default| default.text())) {
                defaults.set(name, value);
            }
        }
        defaults
    };
    let attributes_of = |element: roxmltree::Node, defaults: &Attributes| {
        let mut attributes = defaults.clone();
        let data = element.children().filter_map(|data| Some((*names.get(data.attribute("key")?)?, data.text()?)));
        let own = element.attributes().map(|attribute| (attribute.name(), attribute.value()));
        data.chain(own).for_each(|(name, value)| attributes.set(name, value));
        attributes
    };
    let (node_defaults, edge_defaults) = (defaults("node"), defaults("edge"));
    let mut graph = Attributes::default();
    let mut draft = Draft::default();
    for element in root.descendants() {
        let line = line_at(skipped + element.range().start);
        match element.tag_name().name() {
            "graph" => graph = attributes_of(element, &graph),
            "node" => add_node(&mut draft, line, &attributes_of(element, &node_defaults)).map_err(on_line(line))?,
            "edge" => {
                add_edge(&mut draft, line, &attributes_of(element, &edge_defaults), &graph).map_err(on_line(line))?;
            }
            _ => {}
        }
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
                (1, "node") => add_node(&mut draft, line, &attributes).map_err(on_line(line))?,
                (1, "edge") => add_edge(&mut draft, line, &attributes, &open[0].2).map_err(on_line(line))?,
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
            Some("[") => open.push((key.to_lowercase(), line, Attributes::default())),
            Some(value) => {
                if let Some((_, _, attributes)) = open.last_mut() {
                    attributes.set(key, &unescape(value.trim_matches('"')));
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
