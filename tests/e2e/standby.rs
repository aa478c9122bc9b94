//! A second sender of a live stream, which takes over when the first dies.

use std::{
    net::UdpSocket,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use nix::sys::signal::Signal;

use crate::{
    harness::{Group, Process, wait_until},
    udp::{Player, free_address},
};

/// A `send` whose input is its host's name, a hundred times a second.
struct Source {
    process: Process,
    _feed: Arc<()>,
}

impl Source {
    fn start(group: &Group, host: &'static str, flags: &[&str]) -> Self {
        let address = free_address();
        let process = group.run(host, &[&["send", "tv", &format!("udp://{address}")], flags].concat());
        let feed = Arc::new(());
        let is_wanted: Weak<()> = Arc::downgrade(&feed);
        thread::spawn(move || {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            while is_wanted.strong_count() > 0 {
                socket.send_to(host.as_bytes(), &address).unwrap();
                thread::sleep(Duration::from_millis(10));
            }
        });
        Self { process, _feed: feed }
    }

    fn wait_until_standing_by_for(&self, host: &str) {
        let is_standing_by = || {
            self.process.log().lines().last().is_some_and(|line| line.contains("standing by") && line.contains(host))
        };
        wait_until("the standby to watch the sender", is_standing_by);
    }
}

/// The senders that a player has heard, in turn, once it has heard `last` for a while.
fn senders_until(player: &Player, last: &str) -> Vec<String> {
    wait_until("the player to hear the sender", || {
        let datagrams = player.datagrams();
        datagrams.iter().rev().take_while(|datagram| *datagram == last.as_bytes()).count() >= 50
    });
    let mut senders: Vec<_> = player.datagrams().into_iter().map(|name| String::from_utf8(name).unwrap()).collect();
    senders.dedup();
    senders
}

fn watch(group: &Group, host: &str) -> (Player, Process) {
    let player = Player::new();
    let receiver = group.run(host, &["recv", "tv", "--out", &player.url]);
    (player, receiver)
}

#[test]
fn a_standby_takes_over_from_a_killed_sender_and_is_not_heard_before() {
    let group = Group::of(&["a0", "a1", "b0"]);
    let (player, _receiver) = watch(&group, "a1");
    let first = Source::start(&group, "a0", &[]);
    assert_eq!(senders_until(&player, "a0"), ["a0"]);
    let standby = Source::start(&group, "b0", &["--standby"]);
    standby.wait_until_standing_by_for("a0");

    drop(first);
    assert_eq!(senders_until(&player, "b0"), ["a0", "b0"]);
}

#[test]
fn of_two_standbys_only_one_is_heard() {
    let group = Group::of(&["a0", "a1", "b0", "c0"]);
    let (player, _receiver) = watch(&group, "a1");
    let first = Source::start(&group, "a0", &[]);
    senders_until(&player, "a0");
    let standbys = ["b0", "c0"].map(|host| Source::start(&group, host, &["--standby"]));
    standbys.iter().for_each(|standby| standby.wait_until_standing_by_for("a0"));
    wait_until("the first standby's tree to reach the viewer and the second standby", || {
        let status = group.status("a1");
        let mut streams = status["streams"].as_array().into_iter().flatten();
        let standby = streams.find(|stream| stream["name"] == "tv (standby)");
        standby.and_then(|standby| standby["trees"][0]["parents"].as_object()).is_some_and(|parents| parents.len() == 2)
    });

    drop(first);
    wait_until("a standby to be heard", || player.datagrams().last().is_some_and(|last| last != b"a0"));
    let heard = String::from_utf8(player.datagrams().pop().unwrap()).unwrap();
    standbys[usize::from(heard == "b0")].wait_until_standing_by_for(&heard);
    assert_eq!(senders_until(&player, &heard), ["a0", &heard]);
}

#[test]
fn a_sender_whose_host_froze_stands_by_once_it_thaws_and_can_take_over_again() {
    let mut group = Group::of(&["a0", "b0", "c0"]);
    let (player, _receiver) = watch(&group, "c0");
    let first = Source::start(&group, "a0", &["--standby"]);
    senders_until(&player, "a0");
    let second = Source::start(&group, "b0", &["--standby"]);
    second.wait_until_standing_by_for("a0");

    group.node("a0").signal(Signal::SIGSTOP);
    senders_until(&player, "b0");
    group.node("a0").signal(Signal::SIGCONT);
    first.wait_until_standing_by_for("b0");

    group.kill("b0");
    assert_eq!(senders_until(&player, "a0"), ["a0", "b0", "a0"]);
}
