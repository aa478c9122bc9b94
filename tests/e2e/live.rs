//! Live streams as they really are.

use std::{io::Read, net::UdpSocket};

use nix::sys::signal::Signal;

use crate::{
    harness::{Group, noise, wait_for, wait_until},
    udp::{Broadcast, Encoder, Player, free_address},
};

#[test]
fn datagrams_of_every_size_keep_their_bytes_and_boundaries() {
    let group = Group::of(&["a0", "b0", "c0"]);
    for trees in ["1", "3"] {
        let (players, address) = ([Player::new(), Player::new()], free_address());
        let _receivers =
            [("b0", 0), ("c0", 1)].map(|(host, i)| group.run(host, &["recv", trees, "--out", &players[i].url]));
        let _sender = group.run("a0", &["send", trees, &format!("udp://{address}"), "--trees", trees]);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&socket).set_send_buffer_size(1 << 17).unwrap();
        wait_until("the stream to flow", || {
            socket.send_to(b"hello", &address).unwrap();
            players.iter().all(|player| !player.datagrams().is_empty())
        });
        let datagrams = [1, 2, 187, 188, 1316, 1472, 9000, 65_506, 65_507, 3].map(noise);
        for datagram in &datagrams {
            socket.send_to(datagram, &address).unwrap();
            wait_until("a datagram", || players.iter().all(|player| player.datagrams().last() == Some(datagram)));
        }
        for player in &players {
            assert!(player.datagrams().into_iter().skip_while(|datagram| datagram == b"hello").eq(datagrams.clone()));
        }
    }
}

#[test]
fn a_live_pipe_is_passed_on_as_it_comes_and_ends_with_its_input() {
    let group = Group::of(&["a0", "a1"]);
    let mut receiver = group.run("a1", &["recv", "s"]);
    let mut sender = group.run("a0", &["send", "s", "-", "--live", "--wait", "1"]);
    sender.write(b"first");
    let mut first = [0; 5];
    receiver.child.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    assert_eq!(&first, b"first");
    sender.write(b"second");
    sender.close_input();
    assert_eq!(receiver.succeeds(), b"second");
    sender.succeeds();
}

#[test]
fn receivers_carry_on_when_the_sender_or_its_node_restarts() {
    let mut group = Group::of(&["a0", "a1", "a2", "a3"]);
    let mut broadcast = Broadcast::start(&group, "a3", &["a1", "a2"], &[]);
    broadcast.sender.signal(Signal::SIGINT);
    broadcast.sender.succeeds();
    broadcast.sender = group.run("a3", &["send", "live", &broadcast.encoder.url]);
    broadcast.flows();
    group.kill("a3");
    group.start("a3");
    broadcast.flows();
    for (_, player, receiver) in &mut broadcast.viewers {
        assert!(player.breaks().iter().all(|(before, after)| before < after), "{:?}", player.breaks());
        receiver.signal(Signal::SIGTERM);
        receiver.succeeds();
    }
}

#[test]
fn a_description_plays_on_when_the_other_stops() {
    let group = Group::of(&["a0", "a1", "b0"]);
    let (players, [first, second]) = ([Player::new(), Player::new()], [Encoder::new(), Encoder::new()]);
    let _receiver = group.run("b0", &["recv", "s", "--out", &players[0].url, "--out", &players[1].url]);
    let _sender = group.run("a0", &["send", "s", &first.url, &second.url]);
    first.reaches([&players[0]]);
    second.reaches([&players[1]]);
    drop(first);
    second.reaches([&players[1]]);
    assert_eq!(players.map(|player| player.breaks()), [[], []]);
}

#[test]
fn a_stream_with_parity_is_whole_after_a_relay_freezes() {
    let mut group = Group::new();
    group.add("a0", &["--max-children", "4"]);
    let hosts = ["a1", "a2", "a3", "a4", "a5"];
    hosts.iter().for_each(|host| group.add(host, &[]));
    group.settle();
    let mut broadcast = Broadcast::start(&group, "a0", &hosts, &["--trees", "4", "--parity", "1"]);
    let relay = group.parents("a0", 0, hosts.len()).into_values().find(|parent| parent != "a0").unwrap();
    let frozen = group.take(&relay);
    frozen.signal(Signal::SIGSTOP);
    broadcast.viewers.retain(|(host, ..)| *host != relay);
    broadcast.is_whole();
}

#[test]
fn a_late_joiner_to_mpeg_ts_starts_at_the_tables_and_a_keyframe() {
    let packet = |header: &[u8], payload: &[u8]| [header, payload, &[0xff; 188]].concat()[..188].to_vec();
    // One program, whose PMT is on PID 0x1000 and whose H.264 video is on PID 0x100.
    let pat = packet(b"\x47\x40\x00\x10", b"\x00\x00\xb0\x0d\x00\x01\xc1\x00\x00\x00\x01\xf0\x00\x2a\xb1\x04\xb2");
    let pmt = b"\x00\x02\xb0\x12\x00\x01\xc1\x00\x00\xe1\x00\xf0\x00\x1b\xe1\x00\xf0\x00\x15\xbd\x4d\x56";
    let tables = [pat, packet(b"\x47\x50\x00\x10", pmt)].concat();
    let keyframe = packet(b"\x47\x41\x00\x30\x01\x40", b"the random access flag is set");
    let frame = packet(b"\x47\x41\x00\x10", b"any other frame");

    let group = Group::of(&["a0", "a1", "a2"]);
    let _early = group.receive("tv", &["a1"]);
    let mut sender = group.run("a0", &["send", "tv", "-", "--live", "--wait", "1"]);
    sender.write(&[&tables[..], &frame].concat());
    let mut play_until = |output: &str, bytes: usize| {
        wait_for("the video to flow", || {
            sender.write(&[&frame[..], &keyframe, &frame].concat());
            std::fs::read(group.path(output)).ok().filter(|played| played.len() >= bytes)
        })
    };
    // Two seconds of it, so that the stream's start is in the past.
    assert!(play_until("a1.out", 80 * 3 * 188).starts_with(&[&tables[..], &frame].concat()));
    let _late = group.receive("tv", &["a2"]);
    assert!(play_until("a2.out", 4 * 188).starts_with(&[tables, keyframe.clone(), frame.clone()].concat()));
}
