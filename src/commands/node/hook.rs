//! The command of `--on-receive`.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    path::PathBuf,
    process::{ChildStderr, Command, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

/// How long after the command's end its last words are waited for. A daemon that it started keeps the pipe open.
const LAST_WORDS_WAIT: Duration = Duration::from_millis(200);
const MAX_LINE_BYTES: u64 = 4096;

/// What the command is told, in its environment and never in its text.
pub struct Delivery {
    pub stream: String,
    /// Unknown only for a file that was sent while the group ran an older release.
    pub version: Option<u64>,
    pub path: PathBuf,
}

/// Runs the command to its end, with its output in the node's. An error says how it failed.
pub fn run(command: &str, delivery: Delivery) -> Result<(), String> {
    let cannot_run = |error: io::Error| format!("the hook cannot be run: {error}");
    let mut child = Command::new("sh")
        .args(["-c", command])
        .env("TREECAST_STREAM", delivery.stream)
        .env("TREECAST_VERSION", delivery.version.map(|number| number.to_string()).unwrap_or_default())
        .env("TREECAST_PATH", delivery.path)
        .stdin(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(cannot_run)?;
    let errors = child.stderr.take().expect("it is piped");
    let (last_words, heard) = mpsc::channel();
    thread::Builder::new().spawn(move || last_words.send(pass_on(errors))).map_err(cannot_run)?;
    let status = child.wait().map_err(cannot_run)?;
    if status.success() {
        return Ok(());
    }
    match heard.recv_timeout(LAST_WORDS_WAIT).ok().filter(|line| !line.is_empty()) {
        Some(line) => Err(format!("the hook failed ({status}): {line}")),
        None => Err(format!("the hook failed ({status})")),
    }
}

/// Copies the command's errors to the node's, and gives the last line that says anything.
fn pass_on(errors: ChildStderr) -> String {
    let mut errors = BufReader::new(errors);
    let mut last = String::new();
    let mut line = Vec::new();
    while errors.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
        let _ = io::stderr().write_all(&line);
        if !line.trim_ascii().is_empty() {
            last = String::from_utf8_lossy(line.trim_ascii()).into();
        }
        line.clear();
    }
    last
}
