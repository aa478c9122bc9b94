//! A file on links with delay and loss, when a host fails or is slow.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;

use crate::{
    lab::{CONTINENTS, Lab, OFFICES, PATIENCE, Transfer, wait_for},
    support::trees,
};

/// A relay is taken to be at work once it has sent this much, which is far more than its heartbeats.
const RELAYED_BYTES: u64 = 300_000;

/// Waits until a host other than the source is shown as a parent and is sending. Of several, it gives the one with the
/// most children in all trees.
fn working_relay(lab: &Lab, uploaded_before: &BTreeMap<String, u64>) -> String {
    let source = &lab.hosts[0];
    wait_for("a host to relay", 100, || {
        let mut children = BTreeMap::<String, usize>::new();
        for parent in trees(&lab.status(source)).into_iter().flat_map(BTreeMap::into_values) {
            *children.entry(parent).or_default() += 1;
        }
        children.remove(source);
        children.retain(|host, _| lab.net.uploaded_bytes(host) - uploaded_before[host] >= RELAYED_BYTES);
        let (relay, _) = children.into_iter().max_by_key(|(_, count)| *count)?;
        Some(relay)
    })
}

/// Sends a file, signals a relay's node in the middle of it, and waits until all other hosts have the file.
fn deliver_past_a_failed_relay(lab: &Lab, signal: Signal) -> (Transfer, String) {
    let uploaded_before = lab.hosts.iter().map(|host| (host.clone(), lab.net.uploaded_bytes(host))).collect();
    let (mut transfer, input) = Transfer::of_pipe(lab, "file", 4);
    // The end is held back, so no host can have the whole file before the fault.
    let (start, end) = transfer.bytes.split_at(3_000_000);
    input.send(start.to_vec()).unwrap();
    let relay = working_relay(lab, &uploaded_before);
    lab.signal(&relay, signal);
    input.send(end.to_vec()).unwrap();
    drop(input);

    let others: Vec<_> = lab.hosts[1..].iter().filter(|host| **host != relay).cloned().collect();
    transfer.wait_for(&others, PATIENCE);
    (transfer, relay)
}

#[test]
#[ignore = "needs root"]
fn a_file_arrives_whole_although_a_relay_is_killed() {
    let lab = Lab::join(CONTINENTS, &["--probe-budget", "0"]);
    deliver_past_a_failed_relay(&lab, Signal::SIGKILL);
}

#[test]
#[ignore = "needs root"]
fn a_file_arrives_whole_although_a_relay_is_frozen_and_reaches_it_once_it_thaws() {
    let lab = Lab::join(CONTINENTS, &["--probe-budget", "0"]);
    let (mut transfer, relay) = deliver_past_a_failed_relay(&lab, Signal::SIGSTOP);
    lab.signal(&relay, Signal::SIGCONT);
    transfer.wait_for(&[relay], PATIENCE);
}

#[test]
#[ignore = "needs root"]
fn fast_hosts_finish_before_a_slow_host_has_half_of_the_file() {
    let lab = Lab::join(OFFICES, &[]);
    let slow = &lab.net.slow_hosts;
    let fast: Vec<_> = lab.hosts[1..].iter().filter(|host| !slow.contains(host)).cloned().collect();
    let downloaded_before: Vec<_> = slow.iter().map(|host| lab.net.downloaded_bytes(host)).collect();
    let mut transfer = Transfer::of_file(&lab, "file", 8, &[]);

    transfer.wait_for(&fast, PATIENCE);
    // A host has no more of the file than has crossed its link, in whatever order that came.
    for (host, before) in slow.iter().zip(downloaded_before) {
        let downloaded = lab.net.downloaded_bytes(host) - before;
        let half = transfer.bytes.len() as u64 / 2;
        assert!(downloaded < half, "{host} had {downloaded} bytes when the fast hosts finished");
    }
    transfer.wait_for(slow, PATIENCE);
}
