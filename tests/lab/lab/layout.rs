//! A lab's file: a network in CSV, with two optional columns that only the lab reads.
//!
//! A link with a value under `loss_percent`, even zero, really has its delay and that loss. `slow` is `true` on the
//! link of a host that cannot keep up with the others.

use std::{collections::BTreeMap, time::Duration};

use serde::Deserialize;
use treecast_underlay::{Network, formats};

use super::delay_line::Impairment;

#[derive(Deserialize)]
struct Row {
    a: String,
    b: String,
    delay_ms: f64,
    loss_percent: Option<f64>,
    slow: Option<bool>,
}

pub struct Layout {
    pub network: Network,
    /// By the number of the link. A link that is not here only has its rate.
    pub impairments: BTreeMap<usize, Impairment>,
    pub slow_hosts: Vec<String>,
}

impl Layout {
    /// The row of a host's link names the host first.
    pub fn parse(file: &str) -> Self {
        let loaded = formats::read(file.as_bytes()).unwrap();
        let network = loaded.with_hosts(None, 0).unwrap().network;
        let mut impairments = BTreeMap::new();
        let mut slow_hosts = Vec::new();
        for row in rows(file) {
            if let Some(percent) = row.loss_percent {
                let hop = network.hop(network.node(&row.a).unwrap(), network.node(&row.b).unwrap()).unwrap();
                let delay = Duration::from_secs_f64(row.delay_ms / 1e3);
                impairments.insert(hop.link(), Impairment { delay, loss: percent / 100.0 });
            }
            if row.slow == Some(true) {
                assert!(network.host(&row.a).is_some(), "{} is marked as slow, and is no host", row.a);
                slow_hosts.push(row.a);
            }
        }
        Self { network, impairments, slow_hosts }
    }
}

/// The same file without the slow hosts' links.
pub fn without_slow_hosts(file: &str) -> String {
    let mut lines = file.split_inclusive('\n');
    let mut kept = lines.next().expect("the file has a header").to_owned();
    for (line, row) in lines.zip(rows(file)) {
        if row.slow != Some(true) {
            kept += line;
        }
    }
    kept
}

fn rows(file: &str) -> Vec<Row> {
    let reader = csv::Reader::from_reader(file.as_bytes());
    reader.into_deserialize().map(|row| row.expect("a row of the lab's file")).collect()
}
