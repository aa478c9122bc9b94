//! Routes through real treecast nodes on loopback. `treecast send` feeds them, and the library's clients receive.

use std::{
    io::{self, Write},
    net::UdpSocket,
};

use tokio::runtime::Runtime;
use treecast::{Client, Event, Keys, Receiver};

use crate::{
    harness::{Group, wait_until},
    route::{Outlet, PATIENCE, Payload, Route},
    usage::Cpu,
};

/// A name's first letter is its zone.
pub const SOURCE: &str = "a-source";
/// It has one child, and leaves all other relaying to others.
pub const SOURCE_FLAGS: [&str; 3] = ["--receive-only", "--max-children", "1"];
const STREAM: &str = "s";
/// More than a node holds for a receiver that does not read.
const FILL_MEGABYTES: f64 = 8.0;

fn hosts(role: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("a-{role}{number}")).collect()
}

fn start(relays: &[String], relay_children: usize, leaves: &[String]) -> Group {
    let mut group = Group::new();
    group.add(SOURCE, &SOURCE_FLAGS);
    relays.iter().for_each(|relay| group.add(relay, &["--max-children", &relay_children.to_string()]));
    leaves.iter().for_each(|leaf| group.add(leaf, &["--receive-only"]));
    group.settle();
    group
}

/// A source, a relay that has no receiver of its own, and the relay's children.
pub fn star(payload: Payload, fan_out: usize) -> Route {
    let (relay, leaves) = (hosts("relay", 1), hosts("leaf", fan_out));
    let group = start(&relay, fan_out, &leaves);
    let cpu = Cpu::of_process(group.node(&relay[0]).child.id());
    Route { cpu: Some(cpu), ..route(group, payload, &leaves, 1) }
}

/// A source, relays in a row, and one receiver.
pub fn chain(length: usize) -> Route {
    let (relays, leaf) = (hosts("relay", length), hosts("leaf", 1));
    let group = start(&relays, 1, &leaf);
    // Only a host that wants a stream is planned into a chain. These receivers never read, and once their windows are
    // full they cost nothing.
    let anchors: Vec<_> = relays.iter().map(|relay| Subscriber::start(&group, relay)).collect();
    let mut route = route(group, Payload::Datagrams, &leaf, length);
    route.pour(FILL_MEGABYTES, None);
    Route { _held: Box::new((anchors, route._held)), ..route }
}

/// Starts a stream, and waits until each leaf is behind this many relays.
pub fn route(group: Group, payload: Payload, leaves: &[String], relays: usize) -> Route {
    let outlets = leaves.iter().map(|leaf| Box::new(Subscriber::start(&group, leaf)) as _).collect();
    let (sender, inlet, window): (_, Box<dyn Write>, _) = match payload {
        Payload::File(_) => {
            let mut sender = group.run(SOURCE, &["send", STREAM, "-"]);
            let pipe = sender.child.stdin.take().unwrap();
            // A file needs no window from outside: a host that is ahead of its children serves them from its spool.
            (sender, Box::new(pipe), usize::MAX / 2)
        }
        Payload::Datagrams => {
            let bind = || UdpSocket::bind("127.0.0.1:0").unwrap();
            let (socket, free) = (bind(), bind().local_addr().unwrap());
            socket.connect(free).unwrap();
            (group.run(SOURCE, &["send", STREAM, &format!("udp://{free}")]), Box::new(Udp(socket)), payload.window())
        }
    };
    wait_until("the tree to take its shape", || {
        let parents = group.parents(SOURCE, 0, leaves.len() + relays);
        let depth = |leaf| std::iter::successors(parents.get(leaf), |&host| parents.get(host)).take(relays + 2).count();
        leaves.iter().all(|leaf| depth(leaf) == relays + 1)
    });
    Route { inlet, outlets, payload, window, cpu: None, _held: Box::new((sender, group)) }
}

struct Udp(UdpSocket);

impl Write for Udp {
    fn write(&mut self, datagram: &[u8]) -> io::Result<usize> {
        self.0.send(datagram)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Subscriber {
    receiver: Receiver,
    runtime: Runtime,
    datagrams: bool,
}

impl Subscriber {
    fn start(group: &Group, host: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let client = Client::new(group.address(host), Keys::from_file(group.path("key")).unwrap());
        Self { receiver: runtime.block_on(client.receive(STREAM, false)).unwrap(), runtime, datagrams: false }
    }
}

impl Outlet for Subscriber {
    fn read(&mut self, take: &mut dyn FnMut(&[u8])) {
        let event = self.runtime.block_on(async { tokio::time::timeout(PATIENCE, self.receiver.next()).await });
        match event.expect("the stream has stopped").unwrap() {
            Event::Begin(announcement) => self.datagrams = announcement.datagrams,
            Event::Block(block) if self.datagrams => {
                let mut rest = &block.data[..];
                while let Some((length, tail)) = rest.split_first_chunk() {
                    let datagram;
                    (datagram, rest) = tail.split_at(u16::from_be_bytes(*length).into());
                    take(datagram);
                }
            }
            Event::Block(block) => take(&block.data),
            other => panic!("the stream is not whole: {other:?}"),
        }
    }
}
