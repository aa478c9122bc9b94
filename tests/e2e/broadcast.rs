//! UDP as broadcast tools use it, a steady delay, and SRT at both ends.

use std::{
    net::UdpSocket,
    process::{Child, Command, Stdio},
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    harness::{Group, noise, wait_until},
    udp::{Encoder, Player, free_address},
};

fn free_port() -> String {
    free_address().rsplit(':').next().unwrap().into()
}

#[test]
fn an_output_sends_plain_bytes_in_packets_of_the_size_that_it_names() {
    let group = Group::of(&["a0"]);
    let player = Player::new();
    group.write("file", noise(1000));
    group.run("a0", &["send", "s", "file"]).succeeds();
    group.run("a0", &["recv", "s", "--out", &format!("{}?pkt_size=376&ttl=4", player.url)]).succeeds();
    wait_until("the packets", || player.datagrams().concat() == noise(1000));
    assert_eq!(Vec::from_iter(player.datagrams().iter().map(Vec::len)), [376, 376, 248]);
}

/// The group's datagrams leave by loopback with a TTL of zero, so they reach no network.
#[test]
fn a_multicast_group_is_joined_and_sent_to_on_the_named_interface_and_only_its_source_is_taken() {
    let group = Group::of(&["a0"]);
    let multicast = format!("232.1.2.3:{}", free_port());
    let player = Player::new();
    let _last = group.run("a0", &["recv", "second", "--out", &player.url]);
    let _joiner = group.run("a0", &["send", "second", &format!("udp://127.0.0.1@{multicast}?interface=lo")]);
    let _bridge = group.run("a0", &["recv", "first", "--out", &format!("udp://{multicast}?localaddr=127.0.0.1&ttl=0")]);
    let encoder = Encoder::new();
    let _first = group.run("a0", &["send", "first", &encoder.url]);
    encoder.reaches([&player]);

    let stranger = socket2::Socket::from(UdpSocket::bind("127.0.0.2:0").unwrap());
    stranger.set_multicast_if_v4(&[127, 0, 0, 1].into()).unwrap();
    stranger.set_multicast_ttl_v4(0).unwrap();
    UdpSocket::from(stranger).send_to(b"from another source", &multicast).unwrap();
    encoder.reaches([&player]);
    assert_eq!(player.breaks(), []);

    group.run("a0", &["send", "s", &format!("udp://@{multicast}?interface=absent0")]).fails(2, "no interface absent0");
}

#[test]
fn datagrams_that_the_kernel_drops_are_reported() {
    let group = Group::of(&["a0"]);
    let address = free_address();
    let player = Player::new();
    let _receiver = group.run("a0", &["recv", "s", "--out", &player.url]);
    let sender = group.run("a0", &["send", "s", &format!("udp://@{address}?buffer_size=10000")]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    wait_until("the stream to flow", || socket.send_to(b"hello", &address).is_ok() && !player.datagrams().is_empty());

    sender.signal(Signal::SIGSTOP);
    (0..400).for_each(|_| _ = socket.send_to(&[0; 1316], &address).unwrap());
    sender.signal(Signal::SIGCONT);
    wait_until("the warning", || sender.log().contains("the kernel dropped datagrams"));
}

#[test]
fn blocks_that_miss_the_latency_are_dropped_and_counted() {
    let group = Group::of(&["a0", "a1"]);
    let player = Player::new();
    let mut receiver = group.run("a1", &["recv", "s", "--out", &player.url, "--latency", "100ms", "--json"]);
    let encoder = Encoder::new();
    let _sender = group.run("a0", &["send", "s", &encoder.url]);
    let witness = Player::new();
    let _witness = group.run("a0", &["recv", "s", "--out", &witness.url]);
    encoder.reaches([&player]);

    // The witness gets 300 ms of the stream meanwhile.
    group.node("a1").signal(Signal::SIGSTOP);
    encoder.reaches([&witness]);
    group.node("a1").signal(Signal::SIGCONT);
    encoder.reaches([&player]);
    receiver.signal(Signal::SIGINT);
    let summary: Value = serde_json::from_slice(&receiver.succeeds()).unwrap();
    assert!(summary["late_blocks"].as_u64() >= Some(1) && summary["skipped_blocks"] == 0, "{summary}");
    assert!(!player.breaks().is_empty());
}

/// `srt-live-transmit`, which is killed when this is dropped.
struct Srt(Child);

impl Srt {
    fn start(from: &str, to: &str) -> Self {
        Self(Command::new("srt-live-transmit").args(["-q", from, to]).stdin(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Srt {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs srt-tools"]
fn srt_goes_in_and_comes_out() {
    let group = Group::of(&["a0", "b0"]);
    let [ingest, egress] = [free_port(), free_port()];
    let [into_send, out_of_recv] = [free_address(), free_address()].map(|address| format!("udp://{address}"));
    let listener = |port| format!("srt://127.0.0.1:{port}?mode=listener");
    let (encoder, player) = (Encoder::new(), Player::new());

    let _gateways = [Srt::start(&listener(&ingest), &into_send), Srt::start(&out_of_recv, &listener(&egress))];
    let _sender = group.run("a0", &["send", "tv", &into_send]);
    let _receiver = group.run("b0", &["recv", "tv", "--out", &out_of_recv]);
    let _contributor = Srt::start(&encoder.url, &format!("srt://127.0.0.1:{ingest}"));
    let _viewer = Srt::start(&format!("srt://127.0.0.1:{egress}"), &player.url);

    encoder.reaches([&player]);
    let breaks_at_start = player.breaks();
    encoder.reaches([&player]);
    assert_eq!(player.breaks(), breaks_at_start);
}
