//! What a file's reader has passed over.

/// More would bury the rest of the output.
const MAX_WARNINGS: usize = 20;
/// Enough of a line to find it by.
const EXCERPT_CHARS: usize = 60;

#[derive(Default)]
pub struct Warnings {
    shown: Vec<String>,
    count: usize,
}

impl Warnings {
    pub fn add(&mut self, line: usize, text: impl std::fmt::Display) {
        self.count += 1;
        if self.shown.len() < MAX_WARNINGS {
            self.shown.push(format!("line {line}: {text}"));
        }
    }

    pub fn not_understood(&mut self, line: usize, text: &str) {
        let excerpt: String = text.trim().chars().take(EXCERPT_CHARS).collect();
        self.add(line, format_args!("{excerpt:?} is not understood, and is left out"));
    }

    pub fn finish(mut self) -> Vec<String> {
        let more = self.count - self.shown.len();
        self.shown.extend((more > 0).then(|| format!("and {more} more warnings")));
        self.shown
    }
}
