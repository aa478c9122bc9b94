//! What real fleets need: NAT, caps, key rotation, faulty relays, names and standing subscriptions.

use std::{
    fs::{self, File},
    io,
    net::{Shutdown, TcpListener, TcpStream, UdpSocket},
    os::unix::fs::FileExt,
    thread,
    time::Instant,
};

use crate::{
    harness::{Group, names, noise, wait_until},
    udp::Broadcast,
};

#[test]
fn hosts_that_only_dial_out_receive_and_are_never_parents_or_supernodes() {
    let mut group = Group::new();
    for host in ["a0", "a1", "a2", "b0", "b1", "b2", "b3"] {
        group.add(host, &[]);
    }
    group.settle();
    let (hidden, seed) = (["a8", "a9", "b9"], group.address("a0").to_owned());
    hidden.iter().for_each(|host| group.add(host, &["--dial-out-only", "--join", &seed]));
    group.settle();
    let (hosts, file) = (&group.alive()[1..], noise(1_000_000));
    let receivers = group.receive("s", hosts);
    let mut sender = group.run("a0", &["send", "s", "-", "--wait", "9"]);
    sender.write(&file);
    let parents = group.parents("a0", 0, 9).into_values();
    let supernodes = ["a8", "b9"].map(|host| names(&group.cluster(host)["supernodes"])).concat();
    assert!(parents.chain(supernodes).all(|host| !hidden.contains(&host.as_str())));
    sender.close_input();
    group.received(receivers, hosts, &file);
    sender.succeeds();
}

#[test]
fn an_upload_cap_is_never_passed_by_more_than_five_percent() {
    let mut group = Group::new();
    group.add("a0", &["--max-upload", "16"]);
    group.add("a1", &["--receive-only"]);
    group.add("a2", &["--receive-only"]);
    group.settle();
    let (hosts, file) = (["a1", "a2"], noise(3_000_000));
    let receivers = group.receive("s", &hosts);
    let mut sender = group.run("a0", &["send", "s", "-", "--wait", "2"]);
    sender.write(&file[..1]);
    group.wait_for_outputs(2, 1);
    // A busy machine can only make this slower, so the bound holds on any.
    let began = Instant::now();
    sender.write(&file[1..]);
    sender.close_input();
    group.received(receivers, &hosts, &file);
    let mbps = 2.0 * file.len() as f64 * 8e-6 / began.elapsed().as_secs_f64();
    assert!(mbps <= 16.0 * 1.05, "{mbps} Mbit/s");
}

#[test]
fn a_capped_host_sends_at_its_cap_within_five_percent() {
    let mut group = Group::new();
    group.add("a0", &["--max-upload", "8000k"]);
    group.add("a1", &["--receive-only"]);
    group.add("a2", &["--receive-only"]);
    group.settle();
    // More than the cap lets through before the test gives up.
    group.write("file", noise(32_000_000));
    let _running = (group.receive("s", &["a1", "a2"]), group.run("a0", &["send", "s", "file", "--wait", "2"]));
    group.wait_for_outputs(2, 1);
    // A busy machine may spoil any one span, so this waits for one that it does not.
    let mut samples = Vec::<(Instant, u64)>::new();
    wait_until("five seconds at the cap", || {
        let (now, bytes) = (Instant::now(), group.partial_outputs().iter().sum());
        samples.push((now, bytes));
        let start = samples.iter().rfind(|(then, _)| (now - *then).as_secs() >= 5);
        let mbps = start.map(|(then, before)| (bytes - before) as f64 * 8e-6 / (now - *then).as_secs_f64());
        mbps.is_some_and(|mbps| (mbps / 8.0 - 1.0).abs() <= 0.05)
    });
}

#[test]
fn a_key_rotates_under_a_live_stream() {
    let group = Group::of(&["a0", "a1", "b0"]);
    let (old, new) = (fs::read_to_string(group.path("key")).unwrap(), group.keygen());
    let broadcast = Broadcast::start(&group, "a0", &["a1", "b0"], &[]);
    for (keys, step) in [old.clone() + &new, new.clone() + &old, new].iter().zip(1..) {
        group.write("key", keys);
        for host in group.alive() {
            wait_until("the key file to be read", || {
                group.node(&host).log().matches("key file changed").count() == step
            });
        }
    }
    broadcast.is_whole();
    group.write("old", old);
    group.run("b0", &["status", "--key-file", "old"]).fails(2, "wrong key");
    group.settle();
}

#[test]
fn relays_whose_disks_corrupt_data_harm_no_receiver() {
    let mut group = Group::new();
    group.add("a0", &["--max-children", "1"]);
    group.add("a1", &[]);
    group.add("a2", &[]);
    group.add("a3", &["--receive-only"]);
    group.settle();
    // Large enough that its start has left the relays' memory.
    let (relays, file) = (["a1", "a2"], noise(40_000_000));
    let receivers = group.receive("s", &relays);
    let mut sender = group.run("a0", &["send", "s", "-", "--wait", "2"]);
    sender.write(&file);
    group.wait_for_outputs(2, file.len());
    // The same chunk on both, so that the late receiver cannot get round it.
    let marker = &file[100_000..100_008];
    for relay in relays {
        let pack = group.path(&format!("{relay}.data/chunks/0.pack"));
        let offset = fs::read(&pack).unwrap().windows(marker.len()).position(|bytes| bytes == marker).unwrap();
        File::options().write(true).open(pack).unwrap().write_all_at(b"rot", offset as u64).unwrap();
    }
    let late = group.receive("s", &["a3"]);
    group.wait_for_outputs(3, file.len());
    sender.close_input();
    group.received(late, &["a3"], &file);
    group.received(receivers, &relays, &file);
    assert!(relays.iter().any(|relay| group.node(relay).log().contains("a stored chunk is damaged")));
    assert!(!group.node("a3").log().contains("fails verification"), "a relay passed the damage on");
}

#[test]
fn a_standing_subscription_takes_each_new_file() {
    let mut group = Group::new();
    group.write("node.toml", "log-format = \"json\"\n[[subscribe]]\nstream = \"model\"\nout = \"model.bin\"\n");
    group.add("a0", &[]);
    group.add("a1", &["--config", "node.toml"]);
    group.write("short.toml", "subscribe = ['model=copy.bin']");
    group.add("a2", &["--config", "short.toml"]);
    for size in [300_000, 10] {
        group.write("file", noise(size));
        group.run("a0", &["send", "model", "file", "--wait", "2"]).succeeds();
        assert!(group.holds("model.bin", &noise(size)) && group.holds("copy.bin", &noise(size)));
    }
    let log = group.node("a1").log();
    assert!(log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()), "{log}");
}

#[test]
fn nodes_with_one_list_of_seeds_form_one_group_in_any_order() {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let mut ports = listeners.map(|listener| listener.local_addr().unwrap().port());
    ports.sort();
    let seeds = ports.map(|port| format!("localhost:{port}")).join(",");
    let mut group = Group::new();
    for (host, port) in ["a0", "a1", "a2"].into_iter().zip(ports).rev() {
        group.add(host, &["--listen", &format!("127.0.0.1:{port}"), "--join", &seeds, "--found-if-first"]);
    }
    group.settle();
    assert_eq!(group.alive().iter().filter(|host| group.node(host).log().contains("founder=true")).count(), 1);
}

#[test]
fn the_next_seed_founds_the_group_if_the_first_is_down_and_two_groups_become_one() {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let mut addresses = listeners.map(|listener| listener.local_addr().unwrap());
    addresses.sort();
    let addresses = addresses.map(|address| address.to_string());
    let mut group = Group::new();
    for (host, address) in ["a1", "a2"].into_iter().zip(&addresses[1..]) {
        group.add(host, &["--listen", address, "--join", &addresses.join(","), "--found-if-first"]);
    }
    group.settle();
    assert!(group.node("a1").log().contains("turn to found"));

    // The first comes up unaware of the others and founds a second group, which they find through their seeds.
    group.add("a0", &["--listen", &addresses[0], "--join", &addresses[0]]);
    group.settle();
    assert!(group.node("a0").log().contains("founder=true"));
}

/// Passes each TCP connection on, as a load balancer or a port mapping does. No UDP gets through.
fn forward(front: TcpListener, back: String) {
    let pipe = |mut from: TcpStream, mut to: TcpStream| {
        thread::spawn(move || (io::copy(&mut from, &mut to).ok(), to.shutdown(Shutdown::Both).ok()));
    };
    thread::spawn(move || {
        for outer in front.incoming().flatten() {
            let Ok(inner) = TcpStream::connect(&back) else { continue };
            pipe(outer.try_clone().unwrap(), inner.try_clone().unwrap());
            pipe(inner, outer);
        }
    });
}

#[test]
fn a_host_is_reached_at_its_advertised_address_and_pinged_by_grpc_where_udp_is_blocked() {
    let (mut group, front) = (Group::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = front.local_addr().unwrap();
    let (name, _swallows_udp) = (format!("localhost:{}", address.port()), UdpSocket::bind(address));
    group.add("a0", &["--advertise", &name]);
    forward(front, group.address("a0").into());
    group.add("a1", &["--join", &name, "--log-level", "debug"]);
    group.settle();
    assert_eq!(group.cluster("a1")["hosts"][0]["address"], address.to_string());
    let log = group.node("a1").log();
    let is_ping = |line: &str| line.contains(&format!("to={address}")) && line.contains("counted: false");
    assert!(log.lines().any(is_ping), "{log}");
    let receivers = group.receive("s", &["a1"]);
    group.run("a0", &["send", "s", "key", "--wait", "1"]).succeeds();
    group.received(receivers, &["a1"], &fs::read(group.path("key")).unwrap());
}

#[test]
fn a_sound_group_logs_nothing_while_it_streams() {
    let group = Group::of(&["a0", "a1", "a2"]);
    let logs = || Vec::from_iter(group.alive().iter().map(|host| group.node(host).log()));
    // A machine that stands still is not sound, so this waits for a stretch in which it does not.
    let broadcast = Broadcast::start(&group, "a0", &["a1", "a2"], &[]);
    wait_until("five quiet seconds", || {
        let (before, began) = (logs(), Instant::now());
        while began.elapsed().as_secs() < 5 {
            broadcast.flows();
        }
        logs() == before
    });
}

#[test]
fn a_group_runs_over_ipv6() {
    if TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("this machine has no IPv6 loopback");
    }
    let mut group = Group::new();
    group.add("a0", &["--listen", "[::1]:0"]);
    group.add("a1", &["--listen", "[::1]:0"]);
    let receivers = group.receive("s", &["a1"]);
    group.run("a0", &["send", "s", "key", "--wait", "1"]).succeeds();
    group.received(receivers, &["a1"], &fs::read(group.path("key")).unwrap());
}
