//! A file over one edge with a long round trip.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::{
    group::{self, SOURCE, SOURCE_FLAGS},
    harness::Group,
    report::{at_least, median, table},
    route::Payload,
};

const ONE_WAY: Duration = Duration::from_millis(50);
const MEGABYTES: f64 = 400.0;
const ROUNDS: usize = 3;

pub fn run() {
    let mbps = median((0..ROUNDS).map(|_| {
        let (mut group, leaf) = (Group::new(), ["a-leaf".to_owned()]);
        let seed = add_behind_proxy(&mut group, SOURCE, &SOURCE_FLAGS);
        add_behind_proxy(&mut group, &leaf[0], &["--join", &seed]);
        group.settle();
        let mut route = group::route(group, Payload::FILE, &leaf, 0);
        let poured = route.pour(MEGABYTES, None);
        let one_block = route.pour(0.1, None).seconds;
        assert!(one_block >= ONE_WAY.as_secs_f64(), "the data went round the proxy");
        poured.gigabytes * 8e3 / poured.seconds
    }));
    let row = format!("A file of {MEGABYTES} MB, from a standing start | {mbps:.0} | {}", at_least(mbps, 500.0));
    table("One edge with a round trip of 100 ms | Mbit/s | Target", [row]);
}

/// Starts a node that others know only by the address of a delaying proxy, and gives that address.
fn add_behind_proxy(group: &mut Group, name: &str, flags: &[&str]) -> String {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = proxy.local_addr().unwrap().to_string();
    group.add(name, &[flags, &["--advertise", &address]].concat());
    let node = group.address(name).to_owned();
    thread::spawn(move || {
        for near in proxy.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&node) else { return };
            delay(near.try_clone().unwrap(), far.try_clone().unwrap());
            delay(far, near);
        }
    });
    address
}

/// It holds any amount, so only the nodes' own windows limit what is in flight.
fn delay(mut from: TcpStream, mut to: TcpStream) {
    let (queue, pieces) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && queue.send((Instant::now() + ONE_WAY, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        to.set_nodelay(true)?;
        for (due, piece) in pieces {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&piece)?;
        }
        to.shutdown(Shutdown::Both)
    });
}
