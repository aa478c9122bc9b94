//! The tables of mtr: its report, its screen and `--csv`, and WinMTR's.

use super::hop::{Ending, Hop, decimal};
use crate::traces::{
    draft::{Answer, Draft},
    name::{address, bare, name, names, source_name},
};

/// The columns that can stand for a hop's round trip, the best first.
const TIMES: [&str; 4] = ["Best", "Avg", "Avrg", "Last"];
const USUAL_FIGURES: [&str; 7] = ["Loss%", "Snt", "Last", "Avg", "Best", "Wrst", "StDev"];
const OTHER_FIGURES: [&str; 8] = ["Drop", "Rcv", "Gmean", "Jttr", "Javg", "Jmax", "Jint", "Loss"];
/// Where the figures begin in a report without `--report-wide`, which cuts a host's name to fit.
const NARROW_HOST_COLUMNS: usize = 34;

fn time_column(titles: &[impl AsRef<str>]) -> Option<usize> {
    TIMES.iter().find_map(|time| titles.iter().position(|title| title.as_ref().eq_ignore_ascii_case(time)))
}

/// A table ends at the target, or with a silent hop.
fn hop(from: Vec<String>, rtt_ms: f64) -> Hop {
    Hop { answers: Answer::new(from, rtt_ms).into_iter().collect(), ending: Ending::AtTarget, warning: None }
}

/// The columns of a report, or of the screen.
pub struct Report {
    figures: usize,
    time: Option<usize>,
    /// A host's name that reaches this far into its line may have been cut.
    cut_at: Option<usize>,
}

impl Default for Report {
    fn default() -> Self {
        Self { figures: USUAL_FIGURES.len(), time: time_column(&USUAL_FIGURES), cut_at: None }
    }
}

impl Report {
    /// The columns, and the host that made the trace if the line names it.
    pub fn of_header(line: &str, words: &[&str]) -> Option<(Self, Option<String>)> {
        let is_title = |word: &&&str| USUAL_FIGURES.contains(word) || OTHER_FIGURES.contains(word);
        let (before, titles) = words.split_at(words.len() - words.iter().rev().take_while(is_title).count());
        let source = match before {
            ["HOST:", host] => source_name(host),
            [] | ["HOST:" | "Host"] => None,
            _ => return None,
        };
        let figures_at = line.rfind(titles.first()?)?;
        let indent = line.len() - line.trim_start().len();
        let cut_at = (figures_at - indent == NARROW_HOST_COLUMNS).then(|| figures_at - 1);
        Some((Self { figures: titles.len(), time: time_column(titles), cut_at }, source))
    }

    /// `words` are those after the distance.
    pub fn row(&self, line: &str, words: &[&str]) -> Option<Hop> {
        // What stands before the host, such as its AS, may be ??? too.
        if words.last() == Some(&"???") || words.join(" ").ends_with("(waiting for reply)") {
            return Some(hop(Vec::new(), 0.0));
        }
        let (host, figures) = words.split_at(words.len().checked_sub(self.figures)?);
        let figures: Vec<_> = figures.iter().map(|word| decimal(word.trim_end_matches('%'))).collect::<Option<_>>()?;
        let rtt_ms = figures[self.time?];
        let last = *host.last()?;
        let has_address = last.starts_with('(') && host.len() > 1;
        let host = host[host.len() - 1 - usize::from(has_address)..].join(" ");
        let from = names(&host);
        let ends_at = line.rfind(last).map(|start| start + last.len());
        if self.cut_at.is_some()
            && ends_at >= self.cut_at
            && !has_address
            && !address(last).is_some_and(|a| a.is_ipv4())
        {
            // Half a name still tells one router from most others, but half an address is another's address.
            let from = if last.contains(':') { Vec::new() } else { from };
            let warning = format!("{last:?} fills its column and may be cut short; give mtr --report-wide");
            return Some(Hop { warning: Some(warning), ..hop(from, rtt_ms) });
        }
        (!from.is_empty() || last == "???").then(|| hop(from, rtt_ms))
    }
}

/// Whether a line under a row names another router of the same hop. The row's figures are not that one's.
pub fn is_other_router(words: &[&str]) -> bool {
    let is_decoration = |word: &&str| word.starts_with("AS") || word.chars().all(|letter| "|`-".contains(letter));
    match words.iter().copied().skip_while(is_decoration).collect::<Vec<_>>()[..] {
        [host] => name(host).is_some(),
        [host, address] => name(host).is_some() && address.starts_with('('),
        _ => false,
    }
}

/// The line of mtr's screen that has the host, and in later versions its target: `a (192.0.2.9) -> b (203.0.113.9)`.
pub fn ends_on_screen(line: &str) -> Draft {
    let (source, target) = line.split_once("->").unwrap_or((line, ""));
    let source = source.split_whitespace().next().and_then(source_name);
    let target = target.split_whitespace().take(2).enumerate();
    let target = target.filter(|(position, word)| *position == 0 || word.starts_with('('));
    Draft { source, target: target.filter_map(|(_, word)| name(bare(word))).collect(), ..Draft::default() }
}

/// The titles of `mtr --csv`, which prints them only for its first target.
pub struct Csv(Vec<String>);

impl Default for Csv {
    fn default() -> Self {
        let titles = "Mtr_Version,Start_Time,Status,Host,Hop,Ip,Loss%,Snt,,Last,Avg,Best,Wrst,StDev";
        Self(cells(titles).into_iter().map(str::to_owned).collect())
    }
}

impl Csv {
    pub fn of_header(line: &str) -> Option<Self> {
        line.to_ascii_lowercase()
            .contains("mtr_version")
            .then(|| Self(cells(line).into_iter().map(str::to_owned).collect()))
    }

    pub fn is_row(line: &str) -> bool {
        line.contains("MTR.") && cells(line).len() > USUAL_FIGURES.len()
    }

    /// The target, the distance and the hop.
    pub fn row(&self, line: &str) -> Option<(Vec<String>, u8, Hop)> {
        let cells = cells(line);
        if cells.len() != self.0.len() {
            return None;
        }
        let titled =
            |title: &'static str| self.0.iter().zip(&cells).filter(move |(own, _)| own.eq_ignore_ascii_case(title));
        let cell = |title| titled(title).next().map(|(_, cell)| *cell);
        // Some versions call the hop's column Host, as they do the target's.
        let from = cell("Ip").or_else(|| titled("Host").nth(1).map(|(_, cell)| *cell))?;
        let rtt_ms = decimal(cells[time_column(&self.0)?])?;
        Some((names(cell("Host")?), cell("Hop")?.parse().ok()?, hop(names(from), rtt_ms)))
    }
}

/// Older versions of mtr put semicolons between them, as spreadsheets may.
fn cells(line: &str) -> Vec<&str> {
    let separator = [';', '\t'].into_iter().find(|&mark| line.contains(mark)).unwrap_or(',');
    let mut cells: Vec<_> = line.split(separator).map(|cell| cell.trim().trim_matches('"')).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// WinMTR's table. Its rows have no distance, and its first cell holds the host and the loss.
#[derive(Clone, Copy)]
pub struct WinMtr {
    time: usize,
}

impl WinMtr {
    pub fn of_header(line: &str) -> Option<Self> {
        let titles: Vec<_> = line.trim().strip_prefix('|')?.split('|').map(str::trim).collect();
        time_column(&titles).map(|time| Self { time })
    }

    /// Whether the line only draws the table.
    pub fn is_rule(line: &str) -> bool {
        line.trim().starts_with('|') && line.trim().chars().all(|letter| "|-_".contains(letter))
    }

    pub fn row(self, line: &str) -> Option<Hop> {
        let cells: Vec<_> = line.trim().strip_prefix('|')?.split('|').map(str::trim).collect();
        let (host, loss_percent) = cells[0].rsplit_once(" -")?;
        let rtt_ms = decimal(cells.get(self.time)?)?;
        // A message, in any language, stands in the place of a host that never answered.
        let is_host = match host.split_whitespace().collect::<Vec<_>>()[..] {
            [_] => true,
            [_, address] => address.starts_with(['(', '[']),
            _ => false,
        };
        let has_answered = is_host && decimal(loss_percent.trim())? < 100.0;
        Some(hop(if has_answered { names(host) } else { Vec::new() }, rtt_ms))
    }
}
