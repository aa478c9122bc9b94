//! Each mistake gets one clear line and the right exit code.

use std::net::TcpListener;

use crate::harness::Group;

const NODE: [&str; 4] = ["node", "--tethered", "--listen", "127.0.0.1:0"];

fn node<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    [&NODE, flags].concat()
}

/// One text in the forms that editors save.
fn encodings(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}\r\n\r\n", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    [format!("{text}\n\n").into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), windows.into()]
}

#[test]
fn a_wrong_key_is_refused_for_clients_and_joiners() {
    let group = Group::of(&["a0"]);
    let (stranger, key) = (group.keygen(), std::fs::read_to_string(group.path("key")).unwrap());
    // The second file trusts the node, but presents a key that the node does not know.
    for keys in [stranger.clone(), stranger + &key] {
        group.write("wrong", keys);
        group.run("a0", &["status", "--key-file", "wrong"]).fails(2, "wrong key");
        group.run("a0", &["recv", "s", "--key-file", "wrong"]).fails(2, "wrong key");
        group.spawn(&node(&["--key-file", "wrong", "--join", group.address("a0")])).fails(2, "wrong key");
    }
    assert!(!group.node("a0").log().contains(key.trim()));
}

#[test]
fn a_missing_or_malformed_key_is_named() {
    let group = Group::new();
    group.spawn_with(&[], &NODE).fails(2, "no group key");
    group.spawn(&node(&["--key-file", "absent"])).fails(2, "cannot read the key file absent");
    group.write("short", &group.keygen()[..40]);
    group.spawn(&node(&["--key-file", "short"])).fails(2, "line 1");
}

#[test]
fn a_port_a_data_directory_and_a_name_have_one_holder() {
    let group = Group::of(&["a0"]);
    group.spawn(&["node", "--listen", group.address("a0")]).fails(1, "already in use");
    group.spawn(&node(&["--data-dir", "a0.data"])).fails(1, "another node holds it");
    group.spawn(&node(&["--name", "a0", "--zone", "test/a", "--join", group.address("a0")])).fails(1, "a0");
    group.settle();
}

#[test]
fn a_bad_input_or_output_is_found_before_anything_is_sent() {
    let group = Group::new();
    let fails =
        |arguments: &[&str], words| group.spawn(&[arguments, &["--node", "127.0.0.1:1"]].concat()).fails(2, words);
    fails(&["send", "s", "absent"], "cannot read absent");
    fails(&["send", "s", ".", "--live"], "cannot be live");
    fails(&["publish", "s@1", "key"], "would pass for a version");
    fails(&["publish", "s", "absent"], "cannot read absent");
    fails(&["publish", "s", "/dev/null"], "neither a regular file nor a folder");
    fails(&["publish", "s", "key", "--sign", "key"], "not a publisher's key");
    fails(&["recv", "s", "--json"], "--out");
    fails(&["send", "", "key"], "bad stream name");
    fails(&["send", "s", "key", "--parity", "1"], "--trees 2");
    fails(&["send", "s", "key", "key"], "--live");
    fails(&["recv", "s", "--out", "absent/out"], "cannot write absent/out");
    fails(&["recv", "s", "--out", "."], "is a directory");
}

#[test]
fn an_unreachable_node_is_named() {
    let group = Group::new();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let clients = [&["status"][..], &["recv", "s"], &["send", "s", "key"]];
    for mut client in clients.map(|client| group.spawn(&[client, &["--node", &address]].concat())) {
        client.fails(1, &format!("cannot reach the node at {address}"));
        assert_eq!(client.log().lines().count(), 1);
    }
}

#[test]
fn key_and_config_files_read_the_same_in_every_encoding() {
    let mut group = Group::new();
    let key = std::fs::read_to_string(group.path("key")).unwrap();
    for (index, config) in encodings("# a comment\nreceive-only = true\nkeep = \"1h\"\n").iter().enumerate() {
        let (host, key_file) = (format!("a{index}"), format!("key{index}"));
        group.write(&key_file, &encodings(&key)[index]);
        group.write("node.toml", config);
        group.add(&host, &["--config", "node.toml", "--key-file", &key_file]);
    }
    group.settle();
    let cluster = group.cluster("a0");
    assert!(cluster["hosts"].as_array().unwrap().iter().all(|host| host["relay"] == false), "{cluster}");
}

#[test]
fn a_misspelt_setting_is_named_with_its_line() {
    let group = Group::new();
    for config in encodings("name = \"a\"\n\nmax-uplaod = 5\n") {
        group.write("node.toml", config);
        group.spawn(&node(&["--config", "node.toml"])).fails(2, "node.toml, line 3: unknown field `max-uplaod`");
    }
}

#[test]
fn a_bad_value_is_explained_in_plain_words() {
    let group = Group::new();
    for (setting, words) in [
        ("keep = 'soon'", "expected a time"),
        ("max-upload = 'fast'", "expected a positive rate"),
        ("max-children = 'few'", "expected a whole number"),
        ("http = true", "expected PORT or IP:PORT"),
        ("join = 7400", "expected a string in quotes, or a list"),
        ("subscribe = ['model']", "expected STREAM=OUTPUT"),
        ("subscribe = [{ stream = 'a', uot = 'b' }]", "unknown field `uot`"),
    ] {
        group.write("node.toml", format!("\n{setting}"));
        let mut node = group.spawn(&node(&["--config", "node.toml"]));
        node.fails(2, words);
        assert!(node.log().contains("node.toml, line 2: "), "{}", node.log());
    }
}

#[test]
fn a_closed_output_is_named() {
    let group = Group::of(&["a0"]);
    let mut receiver = group.run("a0", &["recv", "s"]);
    receiver.child.stdout = None;
    let _sender = group.run("a0", &["send", "s", "key"]);
    receiver.fails(1, "cannot write standard output");
}

#[test]
fn an_endless_file_is_refused_at_a_stated_size() {
    let group = Group::new();
    group.spawn(&node(&["--config", "/dev/zero"])).fails(2, "larger than the limit of 16 MiB");
    group.spawn(&["sim", "/dev/zero"]).fails(2, "larger than the limit of 16 MiB");
    group.spawn(&node(&["--key-file", "/dev/zero"])).fails(2, "larger than the limit of 64 KiB");
    group.spawn(&["publish", "s", "key", "--sign", "/dev/zero"]).fails(2, "larger than the limit of 64 KiB");
}
