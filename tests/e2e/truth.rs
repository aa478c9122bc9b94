//! Success is reported truly, and what a user already had is not harmed.

use std::{fs, io::Read, os::unix::fs::symlink};

use crate::{
    harness::{Group, noise, wait_until},
    versions::publish,
};

#[test]
fn a_file_that_changes_while_it_is_sent_fails_at_both_ends() {
    let group = Group::of(&["a0", "a1"]);
    group.write("file", noise(12_000_000));
    let mut receivers = group.receive("s", &["a1"]);
    let mut sender = group.run("a0", &["send", "s", "file", "--wait", "1", "--rate", "16"]);
    group.wait_for_outputs(1, 1);
    fs::write(group.path("file"), "cut short").unwrap();
    sender.fails(1, "it changed while it was read");
    receivers[0].fails(1, "the sender stopped before the end");
    assert!(!group.path("a1.out").exists());
}

#[test]
fn one_receivers_failure_is_not_hidden_by_another_on_its_host() {
    let group = Group::of(&["a0", "a1"]);
    let receivers = group.receive("s", &["a1"]);
    let mut sender = group.run("a0", &["send", "s", "-", "--wait", "1"]);
    sender.write(&noise(1_000_000));
    group.wait_for_outputs(1, 1);
    let mut failing = group.run("a1", &["recv", "s"]);
    failing.child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    failing.fails(1, "cannot write standard output");
    sender.close_input();
    group.received(receivers, &["a1"], &noise(1_000_000));
    assert!(sender.fails(1, "1 of 1 receiver failed").contains("cannot write standard output"));
}

#[test]
fn a_reader_that_pauses_over_many_small_blocks_gets_them_all() {
    const BLOCKS: usize = 30_000;
    let group = Group::of(&["a0"]);
    let client = treecast::Client::new(group.address("a0"), treecast::Keys::from_file(group.path("key")).unwrap());
    let mut paused = group.run("a0", &["recv", "log"]);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let mut witness = group.run("a0", &["recv", "log", "--out", "witness"]);
    let sender = runtime.block_on(async {
        let mut sender = client.send("log", treecast::SendOptions::default()).await.unwrap();
        sender.wait_for_receivers(1).await.unwrap();
        for line in 0..BLOCKS {
            sender.write(format!("{line:39}\n")).await.unwrap();
            if line % 4 == 0 {
                tokio::task::yield_now().await;
            }
        }
        sender.close().await.unwrap();
        sender
    });
    witness.succeeds();
    assert_eq!(paused.succeeds().len(), BLOCKS * 40);
    let outcomes = runtime.block_on(sender.finished()).unwrap();
    assert_eq!(outcomes[0].state(), treecast::OutcomeState::Done);
    assert_eq!(paused.log().matches("lost the connection").count(), 0);
}

#[test]
fn a_recording_goes_on_after_a_restart() {
    let mut group = Group::of(&["a0"]);
    group.write("recording", "earlier\n");
    group.add("a1", &["--subscribe", "tv=recording"]);
    let mut sender = group.run("a0", &["send", "tv", "-", "--live", "--wait", "1"]);
    sender.write(b"later\n");
    wait_until("the line to be added", || group.holds("recording", b"earlier\nlater\n"));
}

#[test]
fn a_link_stays_a_link_and_a_foreign_folder_is_spared() {
    let group = Group::of(&["a0"]);
    publish(&group, "a0", "payload", &[]);
    fs::create_dir(group.path("store")).unwrap();
    symlink("store/model", group.path("link")).unwrap();
    group.run("a0", &["recv", "app", "--out", "link"]).succeeds();
    assert!(group.path("link").is_symlink() && group.holds("store/model", b"payload"));

    fs::create_dir(group.path("folder")).unwrap();
    group.write("folder/new", "new");
    group.run("a0", &["publish", "folder", "folder"]).succeeds();
    group.run("a0", &["recv", "folder", "--out", "store"]).fails(2, "--replace-folder");
    assert!(group.holds("store/model", b"payload"));
    group.run("a0", &["recv", "folder", "--out", "store", "--replace-folder"]).succeeds();
    assert!(group.holds("store/new", b"new") && !group.path("store/model").exists());
}

#[test]
fn a_file_on_standard_input_is_sent_from_its_position_and_left_at_its_end() {
    use std::io::{Seek, SeekFrom};

    let group = Group::of(&["a0", "a1"]);
    let bytes = noise(300_000);
    group.write("file", &bytes);
    let mut input = fs::File::open(group.path("file")).unwrap();
    input.seek(SeekFrom::Start(1000)).unwrap();
    let receivers = group.receive("s", &["a1"]);
    let mut send = std::process::Command::new(env!("CARGO_BIN_EXE_treecast"));
    send.args(["send", "s", "-", "--wait", "1", "--timeout", "60s", "--node", group.address("a0")]);
    send.env_clear().env("TREECAST_KEY_FILE", group.path("key")).stdin(input.try_clone().unwrap());
    assert!(send.output().unwrap().status.success());
    group.received(receivers, &["a1"], &bytes[1000..]);
    assert_eq!(input.stream_position().unwrap(), bytes.len() as u64);
}
