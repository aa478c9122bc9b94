//! Finding JSON records in a file: one document, a list, many in a row, or inside another program's wrapper.

mod records;

use serde_json::{Deserializer, Value};

use super::{draft::Draft, warnings::Warnings};

/// Broken records after which a file is given up, since each may cost a pass over the rest.
const MAX_BROKEN: usize = 100;

/// The traces, and the rest of the file with its lines in their places.
pub fn read(content: &str, warnings: &mut Warnings) -> (Vec<Draft>, String) {
    let mut drafts = Vec::new();
    let mut other_lines = String::new();
    let mut rest = content;
    let mut line = 1;
    let mut broken = 0;
    while !rest.is_empty() {
        let mut used = rest.find('\n').map_or(rest.len(), |end| end + 1);
        let is_json = starts_a_record(rest);
        if is_json {
            let mut values = Deserializer::from_str(rest).into_iter::<Value>();
            if let Some(Ok(value)) = values.next() {
                collect(&value, &mut drafts, &mut |problem| warnings.add(line, problem));
                used = values.byte_offset();
            } else {
                warnings.add(line, "the JSON is cut short or broken");
                broken += 1;
            }
        }
        if broken == MAX_BROKEN {
            warnings.add(line, "too much is broken, so the rest of the file is skipped");
            break;
        }
        let (passed, ahead) = rest.split_at(used);
        other_lines.extend(passed.chars().filter(|&letter| !is_json || letter == '\n'));
        line += passed.matches('\n').count();
        rest = ahead;
    }
    (drafts, other_lines)
}

/// A shell's prompt or a timestamp may start with a square bracket too.
fn starts_a_record(text: &str) -> bool {
    let start = text.trim_start_matches([' ', '\t']);
    let inside = start.strip_prefix('[').map_or(start, str::trim_start);
    inside.starts_with('{')
}

/// The parser limits how deep this goes.
fn collect(value: &Value, drafts: &mut Vec<Draft>, warn: &mut dyn FnMut(&str)) {
    match (records::read(value), value) {
        (Some(Ok(draft)), _) => drafts.push(draft),
        (Some(Err(problem)), _) => warn(problem),
        (None, Value::Array(items)) => items.iter().for_each(|item| collect(item, drafts, warn)),
        (None, Value::Object(fields)) => fields.values().for_each(|field| collect(field, drafts, warn)),
        (None, _) => {}
    }
}
