//! How an error becomes an exit status.

use std::process::ExitCode;

/// The user's input is at fault. An error that is or wraps this exits 2; any other exits 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Prints the error, if any, and gives the status.
pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    let bad_input = error.is::<BadInput>() || error.chain().any(|cause| cause.is::<BadInput>());
    ExitCode::from(if bad_input { 2 } else { 1 })
}
