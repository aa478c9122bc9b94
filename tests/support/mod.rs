//! What the end-to-end tests, the lab and the benchmarks all need.

use std::{
    collections::BTreeMap,
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

/// Repeats a check, with a pause of `every` between tries, until it finds something.
#[track_caller]
pub fn wait_within<T>(patience: Duration, every: Duration, what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < patience, "gave up waiting for {what}");
        thread::sleep(every);
    }
}

/// The same bytes each time, with no pattern.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&length.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// A list of hosts in the output of `status --json`.
pub fn names(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().map(|name| name.as_str().unwrap().to_owned()).collect()
}

/// The trees of the first stream in the output of `status --json`. Each gives its hosts' parents.
pub fn trees(status: &Value) -> Vec<BTreeMap<String, String>> {
    let trees = status["streams"][0]["trees"].as_array().into_iter().flatten();
    trees.map(|tree| serde_json::from_value(tree["parents"].clone()).unwrap_or_default()).collect()
}
