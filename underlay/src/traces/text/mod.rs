//! Traces as text: which lines are hops, and where one trace ends and the next begins.

mod header;
mod hop;
mod mtr;
mod probes;

use hop::{Ending, Hop};
use mtr::{Csv, Report, WinMtr};

use super::{draft::Draft, warnings::Warnings};

pub fn read(content: &str, warnings: &mut Warnings) -> Vec<Draft> {
    let mut reader = Reader::default();
    for (number, text) in (1..).zip(content.lines()) {
        reader.read(Line { number, text }, warnings);
    }
    reader.close(warnings);
    reader.drafts
}

#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    text: &'a str,
}

#[derive(Default)]
struct Reader<'a> {
    drafts: Vec<Draft>,
    open: Option<Open>,
    /// The lines since the last hop or header. They are banners, unless the trace goes on after them.
    strays: Vec<Line<'a>>,
    report: Report,
    csv: Csv,
    /// While the lines are those of such a table.
    winmtr: Option<WinMtr>,
}

/// The trace that is being read.
struct Open {
    draft: Draft,
    /// What its last hop says, and where that stands.
    ending: Ending,
    last_line: usize,
}

impl<'a> Reader<'a> {
    fn read(&mut self, line: Line<'a>, warnings: &mut Warnings) {
        let words: Vec<_> = line.text.split_whitespace().collect();
        if words.is_empty() || self.read_table(line, warnings) {
            return;
        }
        if let Some((report, source)) = Report::of_header(line.text, &words) {
            self.report = report;
            let draft = self.ends_on_screen().unwrap_or(Draft { source, ..Draft::default() });
            self.begin(draft, warnings);
        } else if let Some(draft) = header::announced(&words) {
            self.begin(draft, warnings);
        } else if words[0].ends_with("?:") && words.get(1) == Some(&"[LOCALHOST]") {
            // tracepath's first line. It has no header.
            self.begin(Draft::default(), warnings);
        } else if !self.read_numbered(line, &words, warnings) && !self.read_continuation(line, &words, warnings) {
            self.strays.push(line);
        }
    }

    /// Says whether the line belongs to `mtr --csv` or to WinMTR.
    fn read_table(&mut self, line: Line, warnings: &mut Warnings) -> bool {
        self.winmtr.take_if(|_| !line.text.trim_start().starts_with('|'));
        if let Some(csv) = Csv::of_header(line.text) {
            self.csv = csv;
            self.close(warnings);
        } else if Csv::is_row(line.text) {
            match self.csv.row(line.text) {
                Some((target, distance, hop)) => {
                    if !self.goes_on_to(distance) || self.open.as_ref().is_some_and(|open| open.draft.target != target)
                    {
                        self.begin(Draft { target, ..Draft::default() }, warnings);
                    }
                    self.add(line, distance, hop, warnings);
                }
                None => warnings.not_understood(line.number, line.text),
            }
        } else if let Some(table) = WinMtr::of_header(line.text) {
            self.winmtr = Some(table);
            self.begin(Draft::default(), warnings);
        } else if let Some(table) = self.winmtr.filter(|_| !WinMtr::is_rule(line.text)) {
            let distance = self.last_distance().unwrap_or(0).saturating_add(1);
            match table.row(line.text) {
                Some(hop) => self.add(line, distance, hop, warnings),
                None if line.text.contains("statistics") => self.winmtr = None,
                None => self.add_unread(line, distance, warnings),
            }
        } else {
            return WinMtr::is_rule(line.text);
        }
        true
    }

    /// Says whether the line starts with a hop's distance.
    fn read_numbered(&mut self, line: Line, words: &[&str], warnings: &mut Warnings) -> bool {
        let (digits, mark) = words[0].split_at(words[0].find(|c: char| !c.is_ascii_digit()).unwrap_or(words[0].len()));
        let Ok(distance) = digits.parse::<u8>() else { return false };
        let rest = &words[1..];
        let hop = match mark {
            "" => probes::read(rest),
            ":" | "?:" => probes::read(rest).map(of_tracepath),
            "." | ".|--" | ".`|--" | ".`--" => self.report.row(line.text, rest).or_else(|| probes::read(rest)),
            _ => return false,
        };
        let is_next = self.open.is_some() && Some(distance) == self.last_distance().unwrap_or(0).checked_add(1);
        match hop {
            // Some tools list the host itself first.
            _ if distance == 0 => return self.open.is_some() && self.last_distance().is_none(),
            Some(hop) => self.add(line, distance, hop, warnings),
            // The tool was stopped while it waited for this hop.
            None if is_next && probes::is_remark(rest) => self.add(line, distance, Hop::default(), warnings),
            None if is_next => self.add_unread(line, distance, warnings),
            None => return false,
        }
        true
    }

    /// Says whether the line is indented under a hop's. Most tools put a hop's further routers and its labels there.
    fn read_continuation(&mut self, line: Line, words: &[&str], warnings: &mut Warnings) -> bool {
        let is_under_hop = self.strays.is_empty() && line.text.starts_with(char::is_whitespace);
        let Some(distance) = self.last_distance().filter(|_| is_under_hop) else { return false };
        match probes::read(words) {
            Some(hop) => self.add(line, distance, hop, warnings),
            None => return probes::is_remark(words) || mtr::is_other_router(words),
        }
        true
    }

    fn last_distance(&self) -> Option<u8> {
        self.open.as_ref()?.draft.last_distance()
    }

    /// Whether a hop can belong to the open trace. Some tools give each of a hop's answers a line.
    fn goes_on_to(&self, distance: u8) -> bool {
        let follows = |last: u8| distance > last || distance == last && self.strays.is_empty();
        self.open.is_some() && self.last_distance().is_none_or(follows)
    }

    fn add(&mut self, line: Line, distance: u8, hop: Hop, warnings: &mut Warnings) {
        if !self.goes_on_to(distance) {
            let words = |stray: &Line<'a>| stray.text.split_whitespace().collect::<Vec<_>>();
            let guessed = self.strays.iter().rev().find_map(|stray| header::guessed(&words(stray)));
            self.begin(guessed.unwrap_or_default(), warnings);
        }
        let open = self.open.as_mut().expect("a trace has begun");
        for stray in self.strays.drain(..).filter(|_| !open.draft.hops.is_empty()) {
            warnings.not_understood(stray.number, stray.text);
        }
        open.draft.add(distance, hop.answers);
        open.ending = hop.ending;
        open.last_line = line.number;
        hop.warning.into_iter().for_each(|warning| warnings.add(line.number, warning));
    }

    /// A hop that cannot be read still counts, so that the one before it is not taken for the target.
    fn add_unread(&mut self, line: Line, distance: u8, warnings: &mut Warnings) {
        warnings.not_understood(line.number, line.text);
        self.add(line, distance, Hop::default(), warnings);
    }

    /// On mtr's screen, the hosts stand on the line above its list of keys.
    fn ends_on_screen(&self) -> Option<Draft> {
        let above_keys = self.strays.windows(2).rfind(|pair| pair[1].text.trim_start().starts_with("Keys:"))?;
        Some(mtr::ends_on_screen(above_keys[0].text))
    }

    fn begin(&mut self, draft: Draft, warnings: &mut Warnings) {
        self.close(warnings);
        self.open = Some(Open { draft, ending: Ending::Short, last_line: 0 });
    }

    fn close(&mut self, warnings: &mut Warnings) {
        self.strays.clear();
        let Some(Open { mut draft, ending, last_line }) = self.open.take() else { return };
        let has_answered = draft.hops.values().next_back().is_some_and(|answers| !answers.is_empty());
        let is_guess = ending == Ending::Unstated && draft.target.is_empty() && has_answered;
        if is_guess {
            warnings.add(last_line, "no header names the trace's target, so this last hop is taken for it");
        }
        draft.ends_at_target = is_guess || ending == Ending::AtTarget;
        self.drafts.push(draft);
    }
}

/// tracepath says so when it has reached its target.
fn of_tracepath(hop: Hop) -> Hop {
    Hop { ending: if hop.ending == Ending::AtTarget { Ending::AtTarget } else { Ending::Short }, ..hop }
}
