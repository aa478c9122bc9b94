//! A node that starts on what a release left on its disk.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Command,
};

use serde_json::Value;

use crate::harness::{Group, Process, names, wait_for};

/// The README beside it says what it holds.
const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/data-dir-0.1.0/node.tar.gz");
const HOST: &str = "archive";
const STREAMS: [&str; 3] = ["empty", "one-tree", "parity"];

/// The present binary, with the release's key, settings and data directory.
struct Upgraded {
    _node: Process,
    address: String,
    group: Group,
}

impl Upgraded {
    fn start() -> Self {
        let group = Group::new();
        let unpacked = Command::new("tar").args(["-xzf", ARCHIVE]).current_dir(group.path("")).status().unwrap();
        assert!(unpacked.success());
        let mut node = group.spawn_with(&[], &["node", "--config", "node.toml", "--tethered"]);
        let line = BufReader::new(node.child.stdout.take().unwrap()).lines().next();
        let address = line.unwrap_or_else(|| panic!("the node did not start: {}", node.log())).unwrap();
        Self { _node: node, address, group }
    }

    /// The group's status, once its cluster has a leader and it lists the kept streams.
    fn status(&self) -> Value {
        wait_for("a leader and the kept streams", || {
            let (_, output) = self.group.spawn(&["status", "--json", "--node", &self.address]).end();
            let status: Value = serde_json::from_slice(&output).ok()?;
            let has_leader = status["clusters"][0]["leader"].is_string();
            let has_streams = status["streams"].as_array()?.len() == STREAMS.len();
            (has_leader && has_streams).then_some(status)
        })
    }

    #[track_caller]
    fn assert_kept_files_arrive_at(&self, node: &str) {
        for stream in STREAMS {
            let sent = fs::read(self.group.path("sent").join(stream)).unwrap();
            let received = self.group.spawn(&["recv", stream, "--node", node]).succeeds();
            assert!(received == sent, "wrong bytes in {stream}");
        }
    }
}

#[test]
fn a_node_comes_back_from_a_released_data_directory_as_the_same_host() {
    let upgraded = Upgraded::start();
    let before: Value = serde_json::from_slice(&fs::read(upgraded.group.path("status.json")).unwrap()).unwrap();
    let after = upgraded.status();

    // A new host would have founded a new cluster, or would be listed beside the old one.
    let cluster = &after["clusters"][0];
    assert_eq!(cluster["id"], before["clusters"][0]["id"]);
    assert_eq!(cluster["leader"], HOST);
    assert_eq!(names(&cluster["members"]), [HOST]);
    // Only the holder of the old signing key is the source of the old streams.
    for stream in after["streams"].as_array().unwrap() {
        assert_eq!(stream["source"], HOST);
    }
}

#[test]
fn files_that_a_release_kept_are_received_on_their_own_node() {
    let upgraded = Upgraded::start();
    upgraded.assert_kept_files_arrive_at(&upgraded.address);
}

#[test]
fn files_that_a_release_kept_are_received_on_a_new_node() {
    let mut upgraded = Upgraded::start();
    upgraded.group.add("a1", &["--join", &upgraded.address]);
    upgraded.assert_kept_files_arrive_at(upgraded.group.address("a1"));
}
