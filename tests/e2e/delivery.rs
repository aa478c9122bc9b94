//! Complete streams, with nothing going wrong.

use crate::harness::{Group, names, noise};

#[test]
fn a_file_an_empty_file_and_a_pipe_cross_three_zones_at_once() {
    let group = Group::of(&["a0", "a1", "b0", "b1", "c0", "c1"]);
    let (hosts, file, piped) = (["a0", "a1", "b0", "b1", "c1"], noise(3_000_001), noise(700_000));
    group.write("file", &file);
    group.write("empty", "");
    let receivers = group.receive("file", &hosts);
    let mut empty = group.run("c0", &["recv", "empty", "--out", "empty.out"]);
    let mut pipe = group.run("a1", &["recv", "pipe"]);
    let mut senders = [
        group.run("a0", &["send", "file", "file", "--wait", "5"]),
        group.run("b0", &["send", "empty", "empty", "--wait", "1"]),
        group.run("c1", &["send", "pipe", "-", "--wait", "1"]),
    ];
    senders[2].write(&piped);
    senders[2].close_input();

    assert!(pipe.succeeds() == piped);
    empty.succeeds();
    assert!(group.holds("empty.out", b""));
    group.received(receivers, &hosts, &file);
    let reports = senders.map(|mut sender| String::from_utf8(sender.succeeds()).unwrap());
    assert_eq!(reports, ["a0  ok\na1  ok\nb0  ok\nb1  ok\nc1  ok\n", "c0  ok\n", "a1  ok\n"]);

    let mut members = names(&group.cluster("b1")["members"]);
    members.sort();
    assert_eq!(members, ["b0", "b1"]);
    let drawn = String::from_utf8(group.run("c0", &["status"]).succeeds()).unwrap();
    assert!(drawn.starts_with("6 hosts in 3 clusters"), "{drawn}");
}

#[test]
fn a_late_receiver_gets_a_finished_file_unless_it_asks_for_the_next() {
    let group = Group::of(&["a0", "a1", "a2"]);
    group.write("first", noise(200_000));
    group.write("second", "second");
    let mut sender = group.run("a0", &["send", "s", "first"]);
    sender.succeeds();
    assert!(sender.log().contains("no receiver"));
    assert!(group.run("a1", &["recv", "s"]).succeeds() == noise(200_000));

    let mut next = group.run("a1", &["recv", "s", "--next"]);
    let mut witness = group.run("a2", &["recv", "s"]);
    assert!(witness.succeeds() == noise(200_000));
    group.run("a0", &["send", "s", "second", "--wait", "1"]).succeeds();
    assert_eq!(next.succeeds(), b"second");
}

#[test]
fn stripes_with_parity_make_the_same_file() {
    let group = Group::of(&["a0", "a1", "a2", "b0"]);
    let (hosts, file) = (["a1", "a2", "b0"], noise(2_000_003));
    group.write("file", &file);
    let receivers = group.receive("s", &hosts);
    group.run("a0", &["send", "s", "file", "--trees", "4", "--parity", "1", "--wait", "3"]).succeeds();
    group.received(receivers, &hosts, &file);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_larger_than_its_memory_goes_through_a_relay() {
    const MEGABYTES: usize = 200;
    let mut group = Group::new();
    group.add("a0", &["--max-children", "1"]);
    group.add("a1", &[]);
    group.add("a2", &["--receive-only"]);
    group.settle();
    let receivers = ["a1", "a2"].map(|host| group.run(host, &["recv", "s", "--out", "/dev/null"]));
    let (mut sender, megabyte) = (group.run("a0", &["send", "s", "-", "--wait", "2"]), noise(1_000_000));
    (0..MEGABYTES).for_each(|_| sender.write(&megabyte));
    assert_eq!(group.parents("a0", 0, 2)["a2"], "a1");
    sender.close_input();
    sender.succeeds();
    receivers.into_iter().for_each(|mut receiver| drop(receiver.succeeds()));
    for host in group.alive() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", group.node(&host).child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        let kilobytes: usize = peak.trim().trim_end_matches(" kB").parse().unwrap();
        assert!(kilobytes < MEGABYTES * 1000 / 2, "{host} took {peak}");
    }
}

#[test]
fn the_demo_survives_its_own_sabotage() {
    let group = Group::new();
    group.write("file", noise(2_000_000));
    let shown = String::from_utf8(group.spawn(&["demo", "file", "--hosts", "9"]).succeeds()).unwrap();
    let checksum = blake3::hash(&noise(2_000_000));
    assert_eq!(shown.matches(&format!("{checksum}  ok")).count(), 7, "{shown}");
    assert!(shown.contains("3 clusters") && shown.contains("took over"), "{shown}");
    assert!(shown.contains("to 8 receivers") && shown.contains("It was relaying the file to"), "{shown}");
}
