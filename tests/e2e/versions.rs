//! Published versions: their order, how they last, and what a rollout shows.

use std::{
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
    },
    process::Command,
};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use treecast::{Client, HostState, Keys, PublishOptions, ReceiveOptions};

use crate::{
    harness::{Group, names, noise, wait_for, wait_until},
    http::{get, http_address},
};

/// Notes each run in the file `hooks`, as `NAME VERSION CONTENT`.
const HOOK: &str = r#"echo "$TREECAST_STREAM $TREECAST_VERSION $(cat "$TREECAST_PATH")" >> hooks"#;

pub fn json_of(group: &Group, host: &str, arguments: &[&str]) -> Value {
    serde_json::from_slice(&group.run(host, &[arguments, &["--json"]].concat()).succeeds()).unwrap()
}

pub fn publish(group: &Group, host: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Value {
    group.write("input", content);
    json_of(group, host, &[&["publish", "app", "input"], flags].concat())
}

/// The name `app` as a host lists it; null while that host cannot.
pub fn rollout(group: &Group, host: &str) -> Value {
    let listing: Value =
        serde_json::from_slice(&group.run(host, &["versions", "app", "--json"]).end().1).unwrap_or_default();
    listing["names"][0].clone()
}

fn numbers(rollout: &Value) -> Vec<u64> {
    rollout["versions"].as_array().into_iter().flatten().map(|version| version["version"].as_u64().unwrap()).collect()
}

fn same_folders(group: &Group, first: &str, second: &str) -> bool {
    let arguments = ["-r", "--no-dereference", first, second];
    Command::new("diff").args(arguments).current_dir(group.path(".")).status().unwrap().success()
}

#[test]
fn a_folder_arrives_whole_by_publish_and_by_send_and_replaces_the_last() {
    let mut group = Group::of(&["a0", "b0"]);
    group.add("a1", &["--subscribe", "app=installed"]);
    fs::create_dir_all(group.path("app/bin/empty")).unwrap();
    group.write("app/bin/run", "#!/bin/sh\n");
    fs::set_permissions(group.path("app/bin/run"), fs::Permissions::from_mode(0o755)).unwrap();
    group.write("app/weights", noise(500_000));
    fs::write(group.path("app").join(std::ffi::OsStr::from_bytes(b"caf\xe9")), "latin").unwrap();
    symlink("weights", group.path("app/latest")).unwrap();

    let published = json_of(&group, "a0", &["publish", "app", "app", "--wait", "1"]);
    assert_eq!((&published["version"], &published["folder"]), (&json!(1), &json!(true)));
    assert!(same_folders(&group, "app", "installed"));
    assert_ne!(fs::metadata(group.path("installed/bin/run")).unwrap().permissions().mode() & 0o100, 0);

    fs::remove_dir_all(group.path("app/bin")).unwrap();
    let sent = json_of(&group, "b0", &["send", "app", "app", "--wait", "1"]);
    assert!(same_folders(&group, "app", "installed"));
    let received = json_of(&group, "a0", &["recv", "app", "--out", "copy"]);
    assert_eq!((&received["hash"], &received["size"], &received["version"]), (&sent["hash"], &sent["size"], &json!(2)));
    group.run("a0", &["recv", "app@1"]).fails(2, "is a folder");
}

#[test]
fn a_version_outlives_its_publishers_cluster_and_a_stop_of_every_host() {
    let mut group = Group::of(&["a0", "a1", "a2", "b0", "b1"]);
    let file = noise(1_000_000);
    let published = publish(&group, "a0", &file, &[]);
    assert_eq!((&published["hash"], &published["state"]), (&json!(blake3::hash(&file).to_string()), &json!("durable")));

    group.alive().iter().for_each(|host| group.kill(host));
    group.start("b0");
    group.start("b1");
    assert!(group.run("b1", &["recv", "app"]).succeeds() == file);
}

#[test]
fn the_group_replaces_a_keeper_that_has_left() {
    let mut group = Group::of(&["a0", "a1", "a2", "a3"]);
    publish(&group, "a0", noise(100_000), &[]);
    let keepers = |group: &Group| names(&rollout(group, "a1")["versions"][0]["keepers"]);
    assert!(keepers(&group).len() == 3 && keepers(&group).contains(&"a0".into()));

    group.kill("a0");
    let holds = |host: &str| fs::read_dir(group.path(&format!("{host}.data/held"))).unwrap().count() == 1;
    wait_until("three other hosts to hold it", || ["a1", "a2", "a3"].into_iter().all(holds));
}

#[test]
fn a_rollback_is_a_new_version_and_the_hook_runs_once_for_each() {
    let mut group = Group::new();
    group.add("a0", &["--keep-versions", "2"]);
    group.add("a1", &["--subscribe", "app=installed", "--on-receive", HOOK]);
    group.settle();
    publish(&group, "a0", "old", &["--wait", "1"]);
    publish(&group, "a0", "new", &["--wait", "1"]);
    assert_eq!(json_of(&group, "a0", &["rollback", "app", "1", "--wait", "1"])["rollback_of"], 1);

    assert_eq!(numbers(&rollout(&group, "a0")), [2, 3]);
    assert_eq!(group.run("a0", &["recv", "app@2"]).succeeds(), b"new");
    group.run("a0", &["recv", "app@1"]).fails(1, "has no version 1; those from 2 to 3 are kept");

    group.kill("a1");
    group.start("a1");
    let hosts = || rollout(&group, "a0")["hosts"].as_array().cloned().unwrap_or_default();
    wait_until("the subscriber to report", || {
        hosts().iter().any(|host| host["host"] == "a1" && host["state"] == "current")
    });
    publish(&group, "a0", "last", &["--wait", "1"]);
    assert_eq!(fs::read_to_string(group.path("hooks")).unwrap(), "app 1 old\napp 2 new\napp 3 old\napp 4 last\n");
}

#[test]
fn a_failed_hook_shows_with_its_reason() {
    let mut group = Group::new();
    group.add("a0", &["--http", "0"]);
    group.add("a1", &["--subscribe", "app=installed", "--on-receive", "echo '<no room>' >&2; exit 3"]);
    group.settle();
    group.write("input", "content");
    let shown = group.run("a0", &["publish", "app", "input", "--wait", "1"]).fails(1, "in place on only 0 of 1 hosts");
    assert!(shown.contains("the hook failed (exit status: 3): <no room>"), "{shown}");

    let host = &rollout(&group, "a0")["hosts"][0];
    assert_eq!((&host["state"], &host["version"]), (&json!("failed"), &json!(1)));
    let (_, page) = get(&http_address(&group, "a0"), "/");
    assert!(page.contains("app@1") && page.contains("&lt;no room&gt;"), "{page}");
}

#[test]
fn two_publishers_at_once_both_keep_their_version_and_all_end_on_one() {
    let mut group = Group::of(&["a0", "b0"]);
    group.add("a1", &["--subscribe", "app=a1.out"]);
    group.add("b1", &["--subscribe", "app=b1.out"]);
    group.settle();
    let hosts = ["a0", "b0"];
    hosts.iter().for_each(|host| group.write(host, host));
    hosts
        .map(|host| group.run(host, &["publish", "app", host]))
        .iter_mut()
        .for_each(|publisher| drop(publisher.succeeds()));

    wait_until("both versions to be known", || hosts.iter().all(|host| numbers(&rollout(&group, host)) == [1, 2]));
    let [first, second] = ["app@1", "app@2"].map(|name| group.run("a0", &["recv", name]).succeeds());
    assert_ne!(first, second);
    wait_until("both subscribers to have the later", || {
        group.holds("a1.out", &second) && group.holds("b1.out", &second)
    });
}

#[test]
fn a_subscriber_keeps_the_newer_file_when_its_sender_stops() {
    let mut group = Group::of(&["a0", "a1"]);
    group.add("a2", &["--subscribe", "app=installed", "--on-receive", HOOK, "--source-patience", "1s"]);
    group.add("a3", &[]);
    group.settle();
    for (host, content) in [("a0", "old"), ("a3", "new")] {
        group.write("input", content);
        group.run(host, &["send", "app", "input", "--wait", "1"]).succeeds();
    }
    let mut sender = group.take("a3");
    sender.signal(Signal::SIGTERM);
    sender.succeeds();
    wait_until("both streams to be gone", || group.status("a0")["streams"] == json!([]));

    // The subscriber now feeds a late receiver.
    assert_eq!(group.run("a1", &["recv", "app"]).succeeds(), b"new");
    assert_eq!(fs::read_to_string(group.path("hooks")).unwrap(), "app 1 old\napp 2 new\n");
    group.run("a1", &["recv", "app", "--timeout", "1s"]).fails(1, "timed out after 1s");
    assert_eq!(group.run("a1", &["recv", "app", "--again"]).succeeds(), b"new");
}

#[test]
fn a_subscriber_that_names_a_key_installs_nothing_else() {
    let mut group = Group::of(&["a0"]);
    for file in ["trusted.key", "other.key"] {
        group.write(file, group.spawn(&["keygen", "--publisher"]).succeeds());
    }
    let text = fs::read_to_string(group.path("trusted.key")).unwrap();
    let public = text.lines().next().unwrap().rsplit(' ').next().unwrap();
    group.add("a1", &["--subscribe", "app=installed", "--on-receive", HOOK, "--trust", public]);
    group.settle();

    assert_eq!(publish(&group, "a0", "first", &["--sign", "trusted.key", "--wait", "1"])["signed_by"], public);
    publish(&group, "a0", "unsigned", &[]);
    publish(&group, "a0", "forged", &["--sign", "other.key"]);
    group.run("a0", &["send", "app", "input"]).succeeds();
    group.run("a0", &["rollback", "app", "3", "--sign", "trusted.key"]).fails(1, "did not sign version 3");
    group.run("a0", &["recv", "app@3", "--trust", public]).fails(1, "not signed by a trusted key");
    assert_eq!(group.run("a0", &["recv", "app", "--trust", public]).succeeds(), b"first");

    publish(&group, "a0", "second", &["--sign", "trusted.key", "--wait", "1"]);
    assert_eq!(fs::read_to_string(group.path("hooks")).unwrap(), "app 1 first\napp 5 second\n");
}

#[test]
fn a_deleted_name_gives_its_room_back_and_goes_on_counting() {
    let group = Group::of(&["a0", "a1"]);
    publish(&group, "a0", noise(300_000), &[]);
    group.run("a1", &["delete", "app"]).succeeds();
    let is_empty = |host: &str| fs::read_dir(group.path(&format!("{host}.data/held"))).unwrap().count() == 0;
    wait_until("the content to be deleted", || is_empty("a0") && is_empty("a1"));
    group.run("a0", &["versions", "app"]).fails(1, "has no version");
    group.run("a0", &["delete", "app"]).fails(1, "has no version");
    assert_eq!(publish(&group, "a0", "again", &[])["version"], 2);
}

#[test]
fn a_name_with_an_at_sign_is_still_a_stream_of_its_own() {
    let group = Group::of(&["a0", "a1"]);
    publish(&group, "a0", "published", &[]);
    group.write("input", "sent");
    group.run("a0", &["send", "app@1", "input"]).succeeds();
    assert_eq!(group.run("a0", &["recv", "app@1"]).succeeds(), b"sent");
}

#[test]
fn the_library_publishes_saves_and_reports() {
    let group = Group::of(&["a0", "a1"]);
    let keys = Keys::from_file(group.path("key")).unwrap();
    let [publisher, client] = ["a0", "a1"].map(|host| Client::new(group.address(host), keys.clone()));
    group.write("input", "content");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let version = runtime.block_on(async {
        let version = publisher.publish("app", group.path("input"), &PublishOptions::default()).await.unwrap();
        let mut receiver = client.receive_with("app", ReceiveOptions::default()).await.unwrap();
        receiver.save(group.path("saved"), false, |_| ()).await.unwrap();
        let received = receiver.received().unwrap();
        receiver.finish(Ok(())).await;
        assert_eq!(received.checksum, version.checksum);

        let mut report = treecast::Report::default();
        report.name = received.name.clone();
        report.installed = report.installed.after(&received);
        client.report(&report).await.unwrap();
        version
    });
    assert!(group.holds("saved", b"content"));
    let host =
        wait_for("the report", || runtime.block_on(publisher.versions(Some("app"))).ok()?.names.pop()?.hosts.pop());
    assert_eq!((host.version, host.state), (Some(version.number), HostState::Current));
}
