//! A list of links as a spreadsheet saves it.

use std::collections::BTreeMap;

use super::fields::{Field, plain};
use super::{Loaded, amount, excerpt, links, on_line};
use crate::network::refuse;
use crate::{Link, Network, NetworkError};

/// How far down the header is looked for, below titles and notes.
const MAX_TITLE_LINES: usize = 50;

pub(super) struct Header {
    line: usize,
    offset: usize,
    delimiter: u8,
    width: usize,
    /// Where each of [`Field::ALL`] is.
    columns: [Option<usize>; 6],
    ignored: Vec<String>,
    repeated: Option<String>,
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// A cell without padding, and without the quotes that padding hides from the CSV parser.
fn cell(text: &str) -> &str {
    let text = text.trim_matches(|char: char| char.is_whitespace() || char == '\u{feff}' || char == '\u{200b}');
    text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text)
}

fn column_of(title: &str) -> Option<usize> {
    let name = plain(title);
    Field::ALL.iter().position(|field| field.names().contains(&name.as_str()))
}

pub(super) fn find_header(text: &str) -> Option<Header> {
    let mut offset = 0;
    for (line, content) in (1..=MAX_TITLE_LINES).zip(text.split_inclusive('\n')) {
        for delimiter in *b",;\t|" {
            let Some(Ok(titles)) = reader(content, delimiter).into_records().next() else { continue };
            let offset = offset + content.len();
            let mut header = Header {
                line,
                offset,
                delimiter,
                width: titles.len(),
                columns: [None; 6],
                ignored: Vec::new(),
                repeated: None,
            };
            for (index, title) in titles.iter().map(cell).enumerate().filter(|(_, title)| !title.is_empty()) {
                match column_of(title) {
                    Some(column) if header.columns[column].is_some() => header.repeated = Some(excerpt(title)),
                    Some(column) => header.columns[column] = Some(index),
                    None => header.ignored.push(format!("{:?}", excerpt(title))),
                }
            }
            // A row of data may well join nodes called a and b, but it holds a number too.
            let is_data = titles.iter().any(|title| cell(title).parse::<f64>().is_ok());
            if header.columns[0].is_some() && header.columns[1].is_some() && !is_data {
                return Some(header);
            }
        }
        offset += content.len();
    }
    None
}

/// Which mark separates decimals in this file.
#[derive(Clone, Copy, PartialEq)]
enum Decimal {
    Point,
    Comma,
    /// No number in the file settles it.
    Unknown,
}

/// Whether a lone mark could group thousands, as in `1,500`.
fn is_ambiguous(text: &str) -> bool {
    text.split_once([',', '.']).is_some_and(|(whole, rest)| {
        let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && digits(whole) && rest.len() == 3 && digits(rest)
    })
}

fn decimal_of<'a>(numbers: impl Iterator<Item = &'a str>) -> Decimal {
    let mut marks = numbers.filter(|text| !is_ambiguous(text)).filter_map(|text| {
        let last = text.chars().rfind(|char| ",.".contains(*char))?;
        // A mark that repeats groups thousands.
        Some(if (last == ',') == (text.matches(last).count() == 1) { Decimal::Comma } else { Decimal::Point })
    });
    marks.next().unwrap_or(Decimal::Unknown)
}

fn number(what: &str, text: &str, decimal: Decimal, delimiter: u8) -> Result<Option<f64>, NetworkError> {
    if ["", "-", "n/a", "na", "#n/a", "null", "none"].iter().any(|blank| text.eq_ignore_ascii_case(blank)) {
        return Ok(None);
    }
    // Semicolons suggest a locale where a point groups thousands.
    if decimal == Decimal::Unknown && is_ambiguous(text) && (text.contains(',') || delimiter == b';') {
        let (whole, rest) = text.split_at(text.len() - 4);
        refuse!("{what} {text:?} is ambiguous; write {whole}{0} or {whole}.{0}0", &rest[1..]);
    }
    let (point, group) = if decimal == Decimal::Comma { (',', '.') } else { ('.', ',') };
    let (whole, fraction) = text.split_once(point).map_or((text, None), |(whole, fraction)| (whole, Some(fraction)));
    let groups: Vec<&str> = whole.split([group, ' ', '\u{a0}', '\u{202f}', '\'']).collect();
    if groups[1..].iter().any(|group| group.len() != 3) || groups.len() > 1 && groups[0].starts_with('0') {
        refuse!("{what} is {:?}, which is not a number with {point:?} as its decimal mark", excerpt(text));
    }
    let plain =
        groups.concat().replace('\u{2212}', "-") + &fraction.map_or(String::new(), |fraction| format!(".{fraction}"));
    amount(what, if plain.parse::<f64>().is_ok() { &plain } else { text }).map(Some)
}

pub(super) fn read(text: &str, header: Header) -> Result<Loaded, NetworkError> {
    if let Some(title) = &header.repeated {
        refuse!("line {}: the column {title:?} repeats an earlier one", header.line);
    }
    let body = &text[header.offset..];
    let mut rows = Vec::new();
    let (mut line, mut counted) = (header.line + 1, 0);
    for record in reader(body, header.delimiter).into_records() {
        let record = record.map_err(|error| NetworkError(error.to_string()))?;
        // The parser puts a record's start before the blank lines that it skips.
        let start =
            body.len() - body[record.position().map_or(0, |at| at.byte() as usize)..].trim_start_matches('\n').len();
        line += body[counted..start].matches('\n').count();
        counted = start;
        let cells =
            header.columns.map(|column| column.and_then(|column| record.get(column)).map_or("", cell).to_owned());
        let is_header = cells
            .iter()
            .enumerate()
            .all(|(index, text)| header.columns[index].is_none() || column_of(text) == Some(index));
        let is_comment = record.get(0).is_some_and(|first| first.starts_with("# "));
        if cells.iter().all(String::is_empty)
            || is_comment
            || is_header && header.columns[2..].iter().any(Option::is_some)
        {
            continue;
        }
        if record.iter().skip(header.width).any(|extra| !cell(extra).is_empty()) {
            refuse!("line {line}: the row has more cells than the header; put quotes around any value with a comma");
        }
        rows.push((line, cells));
    }
    let decimal = decimal_of(rows.iter().flat_map(|(_, cells)| &cells[2..]).map(String::as_str));
    let mut table = Table { network: Network::new(true), rows: BTreeMap::new(), parallel: 0, loops: 0 };
    for (line, [a, b, delay, mbps, back, loss]) in &rows {
        let number = |what, text| number(what, text, decimal, header.delimiter).map_err(on_line(*line));
        let row = Row {
            delay_ms: number("the delay", delay)?,
            mbps: number("the bandwidth", mbps)?,
            back: number("the bandwidth", back)?,
            loss_percent: number("the loss", loss)?,
        };
        table.add(a, b, row).map_err(on_line(*line))?;
    }
    let mut loaded = table.finish()?;
    if !header.ignored.is_empty() {
        loaded.assumptions.push(format!(
            "Unknown columns are ignored: {}.",
            header.ignored[..header.ignored.len().min(8)].join(", ")
        ));
    }
    Ok(loaded)
}

#[derive(Clone, Copy)]
struct Row {
    delay_ms: Option<f64>,
    mbps: Option<f64>,
    back: Option<f64>,
    loss_percent: Option<f64>,
}

struct Table {
    network: Network,
    /// By the nodes at `a` and `b`.
    rows: BTreeMap<(usize, usize), Row>,
    parallel: usize,
    loops: usize,
}

impl Table {
    fn add(&mut self, a: &str, b: &str, mut row: Row) -> Result<(), NetworkError> {
        if a.is_empty() || b.is_empty() {
            refuse!("a link needs a name at both ends");
        }
        let ends = (self.network.add_node(a)?, self.network.add_node(b)?);
        if a == b {
            self.loops += 1;
            return Ok(());
        }
        if let Some(old) = self.rows.get(&ends) {
            let sum = |a: Option<f64>, b: Option<f64>| Some(a? + b?);
            let delay_ms = old.delay_ms.into_iter().chain(row.delay_ms).reduce(f64::min);
            row = Row {
                delay_ms,
                mbps: sum(old.mbps, row.mbps),
                back: sum(old.back.or(old.mbps), row.back.or(row.mbps)),
                loss_percent: old.loss_percent.or(row.loss_percent),
            };
            self.parallel += 1;
        }
        self.rows.insert(ends, row);
        Ok(())
    }

    fn finish(mut self) -> Result<Loaded, NetworkError> {
        if self.rows.is_empty() {
            refuse!("the file has no links");
        }
        let (mut paired, mut no_delay) = (0, 0);
        for (&(a, b), row) in &self.rows {
            let reverse = self.rows.get(&(b, a));
            if reverse.is_some() && a > b {
                paired += 1;
                continue;
            }
            let delays = row.delay_ms.into_iter().chain(reverse.and_then(|reverse| reverse.delay_ms));
            let delay_ms = delays.reduce(|there, back| (there + back) / 2.0);
            no_delay += usize::from(delay_ms.is_none());
            let mbps_back = reverse.and_then(|reverse| reverse.mbps).or(row.back);
            let link = Link { a, b, delay_ms: delay_ms.unwrap_or(1.0), mbps: row.mbps, mbps_back };
            let number = self.network.add_link(link)?;
            let loss_percent = row.loss_percent.or(reverse.and_then(|reverse| reverse.loss_percent));
            self.network.set_loss(number, loss_percent.unwrap_or(0.0) / 100.0)?;
        }
        let counted = [
            (no_delay, "No delay: 1 ms is assumed"),
            (
                self.network.links().iter().filter(|link| link.mbps.is_none()).count(),
                "No bandwidth: the link limits nothing",
            ),
            (paired, "Rows in opposite directions are the two directions of one link, with their mean delay"),
            (self.parallel, "Parallel links are merged, with the least delay and the sum of the bandwidths"),
            (self.loops, "A link from a node to itself is ignored"),
        ];
        let notes =
            counted.iter().filter(|(count, _)| *count > 0).map(|(count, note)| format!("{note} ({}).", links(*count)));
        Ok(Loaded { leaves_are_hosts: true, ..Loaded::new(self.network, notes.collect()) })
    }
}
