//! Deaths, restarts and stalls in the middle of a stream.

use std::fs;

use nix::sys::signal::Signal;

use crate::{
    harness::{Group, Process, names, noise, wait_for, wait_until},
    udp::Broadcast,
};

const HALF: usize = 1_000_000;

/// A transfer that stands at its middle until it is told to go on.
struct Transfer {
    hosts: Vec<String>,
    receivers: Vec<Process>,
    sender: Process,
}

impl Transfer {
    fn start(group: &Group, source: &str, hosts: &[impl AsRef<str>]) -> Self {
        let receivers = group.receive("s", hosts);
        let mut sender = group.run(source, &["send", "s", "-", "--wait", &hosts.len().to_string()]);
        sender.write(&noise(2 * HALF)[..HALF]);
        group.wait_for_outputs(hosts.len(), HALF);
        Self { hosts: hosts.iter().map(|host| host.as_ref().into()).collect(), receivers, sender }
    }

    #[track_caller]
    fn completes(mut self, group: &Group) {
        self.sender.write(&noise(2 * HALF)[HALF..]);
        self.sender.close_input();
        group.received(self.receivers, &self.hosts, &noise(2 * HALF));
        self.sender.succeeds();
    }
}

fn leader(group: &Group, host: &str) -> String {
    group.cluster(host)["leader"].as_str().unwrap().into()
}

#[test]
fn a_supernode_takes_over_from_a_killed_leader() {
    let mut group = Group::of(&["a0", "b0", "b1", "b2", "b3", "c0"]);
    let (before, victim) = (group.cluster("b0"), leader(&group, "b0"));
    let hosts: Vec<_> = group.alive().into_iter().filter(|host| host != "a0" && *host != victim).collect();
    let transfer = Transfer::start(&group, "a0", &hosts);
    group.kill(&victim);
    let after = wait_for("a new leader", || Some(group.cluster(&hosts[0])).filter(|now| now["leader"] != *victim));
    assert_eq!(after["id"], before["id"]);
    assert!(names(&before["supernodes"]).iter().any(|host| after["leader"] == **host));
    assert!(hosts[..3].iter().all(|host| names(&after["members"]).contains(host)), "{after}");
    transfer.completes(&group);
    group.settle();
}

#[test]
fn a_cluster_that_loses_its_majority_forms_again_while_data_flows() {
    let mut group = Group::of(&["a0", "b0", "b1", "b2", "b3"]);
    let first = leader(&group, "b0");
    let second = names(&group.cluster("b0")["supernodes"]).into_iter().find(|host| *host != first).unwrap();
    let hosts: Vec<_> = ["b0", "b1", "b2", "b3"].into_iter().filter(|host| *host != first && *host != second).collect();
    let broadcast = Broadcast::start(&group, "a0", &hosts, &[]);
    group.kill(&first);
    group.kill(&second);
    group.settle();
    broadcast.is_whole();
}

#[test]
fn both_ends_resume_after_their_nodes_are_killed() {
    let mut group = Group::of(&["a0", "a1", "a2", "a3"]);
    let transfer = Transfer::start(&group, "a3", &["a1", "a2"]);
    for host in ["a2", "a3"] {
        group.kill(host);
        group.start(host);
    }
    transfer.completes(&group);
}

#[test]
fn a_sender_hands_its_file_over_again_after_its_node_is_killed() {
    let mut group = Group::of(&["a0", "a1", "a2"]);
    let file = noise(60_000_000);
    group.write("file", &file);
    let receivers = group.receive("s", &["a1"]);
    let mut sender = group.run("a2", &["send", "s", "file", "--wait", "1", "--json"]);
    group.wait_for_outputs(1, 1);
    group.kill("a2");
    group.start("a2");
    group.received(receivers, &["a1"], &file);
    let report = String::from_utf8(sender.succeeds()).unwrap();
    assert!(report.contains(blake3::hash(&file).to_hex().as_str()), "{report}");
}

#[test]
fn a_node_with_a_damaged_store_comes_back_as_a_new_host() {
    let mut group = Group::of(&["a0", "a1", "a2"]);
    group.kill("a1");
    fs::write(group.path("a1.data/store.redb"), noise(100_000)).unwrap();
    group.start("a1");
    Transfer::start(&group, "a0", &["a1", "a2"]).completes(&group);
    assert!(group.node("a1").log().contains("new identity"));
}

#[test]
fn a_rolling_restart_of_every_relay_loses_nothing() {
    let mut group = Group::new();
    group.add("a0", &["--max-children", "1"]);
    for host in ["b0", "b1", "b2"] {
        group.add(host, &[]);
    }
    group.add("b3", &["--receive-only"]);
    group.settle();
    let broadcast = Broadcast::start(&group, "a0", &["b0", "b1", "b2", "b3"], &[]);
    for host in ["b0", "b1", "b2"] {
        let mut node = group.take(host);
        node.signal(Signal::SIGTERM);
        node.succeeds();
        group.start(host);
        group.settle();
        broadcast.flows();
    }
    broadcast.is_whole();
}

#[test]
fn a_stuck_host_holds_up_nobody_and_catches_up() {
    let mut group = Group::of(&["a0", "a1", "a2", "a3"]);
    let (hosts, file) = (["a1", "a2", "a3"], noise(30_000_000));
    let mut receivers = group.receive("s", &hosts);
    let mut sender = group.run("a0", &["send", "s", "-", "--wait", "3"]);
    sender.write(&file[..HALF]);
    group.wait_for_outputs(3, HALF);
    let stuck = group.take("a3");
    stuck.signal(Signal::SIGSTOP);
    receivers[1].signal(Signal::SIGSTOP);
    sender.write(&file[HALF..]);
    sender.close_input();
    receivers[0].succeeds();
    assert!(!group.path("a2.out").exists() && !group.path("a3.out").exists());
    stuck.signal(Signal::SIGCONT);
    receivers[1].signal(Signal::SIGCONT);
    group.received(receivers, &hosts, &file);
}

#[test]
fn a_source_lost_for_good_leaves_no_part_behind() {
    let mut group = Group::new();
    for host in ["a0", "a1", "a2", "a3"] {
        group.add(host, &["--source-patience", "1s"]);
    }
    group.settle();
    group.write("a1.out", "older");
    for lose in [
        |_: &mut Group, sender: &Process| sender.signal(Signal::SIGINT),
        |group: &mut Group, _: &Process| group.kill("a3"),
    ] {
        let mut sender = group.run("a3", &["send", "s", "-"]);
        sender.write(&noise(HALF));
        wait_until("the new stream", || group.status("a1")["streams"][0]["finished"] == false);
        let mut receiver = group.run("a1", &["recv", "s", "--next", "--out", "a1.out"]);
        group.wait_for_outputs(1, HALF);
        lose(&mut group, &sender);
        receiver.fails(1, "");
        assert!(group.holds("a1.out", b"older") && group.partial_outputs().is_empty());
    }
}

#[test]
fn a_full_spool_fails_its_own_receiver_and_no_other() {
    let mut group = Group::new();
    group.add("a0", &[]);
    group.add("a1", &["--spool-limit", "1500kB"]);
    group.add("a2", &[]);
    group.settle();
    let mut transfer = Transfer::start(&group, "a0", &["a2", "a1"]);
    // The input stays open, or the receiver might have it all from memory before the spool is found full.
    transfer.sender.write(&noise(2 * HALF)[HALF..]);
    transfer.receivers.pop().unwrap().fails(1, "spool limit");
    transfer.sender.close_input();
    group.received(transfer.receivers, &["a2"], &noise(2 * HALF));
    let report = transfer.sender.fails(1, "1 of 2 receivers failed");
    assert!(report.contains("a1  failed: ") && report.contains("a2  ok"), "{report}");
    group.run("a1", &["send", "big", "a2.out"]).fails(1, "spool limit");
}

#[test]
fn the_next_receiver_clears_up_after_a_killed_one_and_leaves_a_living_one_alone() {
    let group = Group::of(&["a0", "a1", "a2"]);
    let mut transfer = Transfer::start(&group, "a0", &["a1", "a2"]);
    transfer.receivers[0].signal(Signal::SIGKILL);
    transfer.receivers[0].end();
    assert_eq!(group.partial_outputs().len(), 2);
    let _other = group.receive("other", &["a1"]);
    wait_until("the leftover to go", || group.partial_outputs().len() == 1);
    transfer.sender.write(&noise(2 * HALF)[HALF..]);
    transfer.sender.close_input();
    group.received(transfer.receivers.split_off(1), &["a2"], &noise(2 * HALF));
}

#[test]
fn an_aborted_stream_leaves_no_spool_for_a_restart_to_offer() {
    let mut group = Group::of(&["a0", "a1"]);
    let mut transfer = Transfer::start(&group, "a0", &["a1"]);
    transfer.sender.signal(Signal::SIGINT);
    transfer.receivers[0].fails(1, "the sender stopped");
    group.kill("a0");
    assert_eq!(fs::read_dir(group.path("a0.data/files")).unwrap().count(), 0);
}
