//! What an operator relies on: config files, clean stops, who leads, and the signs of a broken group.

use std::{fs, net::TcpListener};

use nix::sys::signal::Signal;

use crate::{
    harness::{Group, names, wait_until},
    http::{get, http_address},
};

#[track_caller]
fn wait_for_metrics(group: &Group, host: &str, values: &[(&str, u32)]) {
    let address = http_address(group, host);
    wait_until(&format!("{values:?} at {host}"), || {
        let metrics = get(&address, "/metrics").1;
        values.iter().all(|(name, value)| metrics.contains(&format!("\ntreecast_{name} {value}.0\n")))
    });
}

#[test]
fn a_tilde_is_the_home_folder_and_one_seed_needs_no_brackets() {
    let group = Group::of(&["a0"]);
    let home = group.path("home");
    fs::create_dir(&home).unwrap();
    fs::copy(group.path("key"), home.join("key")).unwrap();
    let paths = "key-file = '~/key'\ndata-dir = '~/data'\nsubscribe = 'model=~/model'";
    group.write("node.toml", format!("{paths}\njoin = '{}'", group.address("a0")));
    let arguments = ["node", "--tethered", "--listen", "127.0.0.1:0", "--config", "node.toml"];
    let environment = [("HOME", home.to_str().unwrap())];
    let node = group.spawn_with(&environment, &arguments);
    group.run("a0", &["publish", "model", "node.toml"]).succeeds();
    wait_until("the subscription's output", || home.join("model").exists());
    assert!(home.join("data/format").exists() && !group.path("~").exists());
    drop(node);

    // Release 0.1 made such a folder, and what it holds is not left behind.
    fs::create_dir_all(group.path("~/data")).unwrap();
    let node = group.spawn_with(&environment, &arguments);
    wait_until("the old folder to be used", || group.path("~/data/format").exists());
    assert!(node.log().contains("warning: ~/data exists"), "{}", node.log());

    group.spawn(&["node", "--data-dir=~other/data"]).fails(2, "cannot expand ~other/data");
}

#[test]
fn a_clean_stop_logs_no_warning_anywhere() {
    let mut group = Group::new();
    let hosts = ["a0", "a1", "a2", "b0"];
    for host in hosts {
        group.add(host, &["--subscribe", &format!("model={host}.out")]);
    }
    group.settle();
    group.run("a0", &["publish", "model", "key"]).succeeds();
    wait_until("every subscriber", || hosts.iter().all(|host| group.node(host).log().contains("received")));
    for host in hosts {
        let mut node = group.take(host);
        node.signal(Signal::SIGTERM);
        node.succeeds();
        // A busy machine's disk is no fault of the stop.
        let is_complaint = |line: &str| !line.contains(" INFO ") && !line.contains("slow to sync");
        assert!(!node.log().lines().any(is_complaint), "{}", node.log());
    }
}

#[test]
fn a_receive_only_host_leads_only_while_no_other_can() {
    let mut group = Group::new();
    for host in ["a0", "a1", "a2"] {
        group.add(host, &["--receive-only"]);
    }
    group.settle();
    group.add("a3", &[]);
    wait_until("the relay to lead three supernodes", || {
        let cluster = group.cluster("a0");
        cluster["leader"] == "a3" && names(&cluster["supernodes"]).len() == 3
    });
    group.kill("a3");
    group.settle();
}

#[test]
fn a_cluster_of_several_racks_has_its_site_for_a_label() {
    let group = Group::of(&["b0"]);
    let start = |zone| {
        group.spawn(&["node", "--tethered", "--listen", "127.0.0.1:0", "--zone", zone, "--join", group.address("b0")])
    };
    let _nodes = ["eu/ams/1", "eu/ams/2"].map(start);
    wait_until("the site's label", || {
        let cluster = &group.status("b0")["clusters"][0];
        names(&cluster["members"]).len() == 2 && cluster["zone"] == "eu/ams"
    });
}

#[test]
fn a_leaders_metrics_show_that_it_has_lost_the_others() {
    let mut group = Group::new();
    group.add("a0", &["--http", "0"]);
    group.add("a1", &[]);
    group.add("b0", &[]);
    group.settle();
    wait_for_metrics(&group, "a0", &[("led_hosts", 2), ("known_clusters", 2)]);
    group.kill("a1");
    group.kill("b0");
    wait_for_metrics(&group, "a0", &[("ready", 1), ("led_hosts", 1), ("known_clusters", 1)]);
}

#[test]
fn the_first_seed_does_not_found_a_group_of_its_own_with_the_wrong_key() {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let mut addresses = listeners.map(|listener| listener.local_addr().unwrap());
    addresses.sort();
    let [first, running, absent] = addresses.map(|address| address.to_string());
    let mut group = Group::new();
    group.add("a0", &["--listen", &running]);
    wait_until("the group", || !group.status("a0").is_null());
    group.write("wrong", group.keygen());
    let flags = ["--listen", &first, "--key-file", "wrong", "--found-if-first", "--join", &first, "--join", &running];
    group.spawn(&[&["node", "--tethered"], &flags[..]].concat()).fails(2, "wrong key");

    // A seed that is down might yet accept the key, so the node waits for it.
    group.add("a1", &[&flags[..], &["--join", &absent, "--http", "0"]].concat());
    wait_for_metrics(&group, "a1", &[("ready", 0), ("wrong_key_peers", 1)]);
    assert!(group.node("a1").log().contains("ERROR wrong key"), "{}", group.node("a1").log());
}

#[test]
fn a_member_that_restarts_with_the_wrong_key_says_so() {
    let mut group = Group::of(&["a0"]);
    fs::copy(group.path("key"), group.path("own")).unwrap();
    group.add("b0", &["--key-file", "own"]);
    group.settle();
    group.kill("b0");
    group.write("own", group.keygen());
    group.start("b0");
    wait_until("the complaint", || group.node("b0").log().contains("wrong key"));
}
