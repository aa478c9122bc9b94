//! How an error becomes an exit status.

use std::process::ExitCode;

use crate::terminal::plain;

/// The names that serde gives to what it wanted from a file, and a user's words for them.
const JARGON: [(&str, &str); 7] = [
    ("f64", "a number"),
    ("i64", "a whole number"),
    ("u32", "a whole number, zero or more"),
    ("u64", "a whole number, zero or more"),
    ("usize", "a whole number, zero or more"),
    ("a sequence", "a list in [brackets]"),
    ("a boolean", "true or false"),
];

/// The user's input is at fault. An error that is or wraps this exits 2; any other exits 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Prints the error, if any, and gives the status.
pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let message = JARGON.iter().fold(format!("{error:#}"), |message, (rust, words)| {
        message.replace(&format!("expected {rust}"), &format!("expected {words}"))
    });
    eprintln!("error: {}", Vec::from_iter(message.lines().map(plain)).join("\n"));
    let bad_input = error.is::<BadInput>() || error.chain().any(|cause| cause.is::<BadInput>());
    ExitCode::from(if bad_input { 2 } else { 1 })
}
