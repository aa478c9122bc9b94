//! The time and the link copies that it takes to bring a file to every host of the lab's networks without delay.

use std::{thread, time::Instant};

use crate::{
    copy,
    lab::{DETOUR, Family, Lab, Net, TRIANGLE, TWO_SITES},
    nats,
    report::{median, table},
    route::Route,
    torrent,
};

const MEGABYTES: usize = 12;
const NETWORKS: [(&str, &str); 3] = [("triangle", TRIANGLE), ("detour", DETOUR), ("two-sites", TWO_SITES)];
/// A delivery is repeated this often, unless those so far have taken this many seconds.
const ROUNDS: (usize, u64) = (3, 20);

/// Gives the seconds, and the bytes between routers as a multiple of the file.
type System = fn(&str) -> [f64; 2];

const SYSTEMS: [(&str, System); 5] = [
    ("treecast", |network| treecast(network, &[])),
    ("treecast `--trees 2`", |network| treecast(network, &["--trees", "2"])),
    ("Unicast", |network| by_route(network, copy::unicast)),
    ("NATS leaf nodes", |network| by_route(network, nats::sites)),
    ("libtorrent", |network| {
        let net = Net::build(network, Family::V4);
        repeat(&net, |_| torrent::deliver(&net, MEGABYTES).into_values().fold(0.0, f64::max))
    }),
];

pub fn run() {
    // The links are the limit and not the processor, so the systems run at once, each on networks of its own.
    let results = thread::scope(|scope| {
        let threads = SYSTEMS.map(|(_, system)| scope.spawn(move || NETWORKS.map(|(_, network)| system(network))));
        threads.map(|thread| thread.join().unwrap())
    });
    let rows = NETWORKS.iter().enumerate().flat_map(|(index, (network, _))| {
        SYSTEMS.iter().zip(results).map(move |((system, _), result)| {
            let [seconds, copies] = result[index];
            format!("`{network}` | {system} | {seconds:.1} | {:.2} | {copies:.2}", seconds / results[0][index][0])
        })
    });
    table(&format!("{MEGABYTES} MB on | System | Seconds | Against treecast | Link copies"), rows);
}

fn treecast(network: &str, flags: &[&str]) -> [f64; 2] {
    let lab = Lab::start(network, Family::V4, &[]);
    lab.surveyed();
    repeat(&lab.net, |round| MEGABYTES as f64 * 8.0 / lab.send_file(&format!("file{round}"), MEGABYTES, flags))
}

fn by_route(network: &str, system: fn(&Net) -> Route) -> [f64; 2] {
    let net = Net::build(network, Family::V4);
    let mut route = system(&net);
    repeat(&net, |_| route.pour(MEGABYTES as f64, None).seconds)
}

fn repeat(net: &Net, mut deliver: impl FnMut(usize) -> f64) -> [f64; 2] {
    let began = Instant::now();
    let rounds = (0..ROUNDS.0).take_while(|_| began.elapsed().as_secs() < ROUNDS.1).map(|round| {
        let before = net.bytes_between_routers();
        [deliver(round), (net.bytes_between_routers() - before) as f64 * 1e-6 / MEGABYTES as f64]
    });
    let rounds: Vec<_> = rounds.collect();
    [0, 1].map(|figure| median(rounds.iter().map(|round| round[figure])))
}
