//! What the group does for its gateways, and what they do without it.

use std::fs;

use nix::sys::signal::Signal;

use super::{
    add,
    client::Gateway,
    origin::{Origin, Response},
    start,
};
use crate::{
    harness::{Group, noise},
    http,
};

const SIZE: usize = 4_000_000;
const PATH: &str = "/origin/o/file";

/// What a host has served from origins, from peers and from its store, and what it has fetched.
fn counters(group: &Group, host: &str) -> [usize; 4] {
    let metrics = http::get(&http::http_address(group, host), "/metrics").1;
    let served = ["origin", "peers", "store"].map(|source| format!("served_bytes_total{{source=\"{source}\"}} "));
    [&served[0], &served[1], &served[2], "fetched_bytes_total "].map(|series| {
        let value = metrics.lines().find_map(|line| line.strip_prefix("treecast_gateway_")?.strip_prefix(series));
        value.unwrap().parse::<f64>().unwrap() as usize
    })
}

#[test]
fn hosts_that_ask_at_once_share_one_fetch_and_get_bytes_while_it_runs() {
    let data = noise(SIZE);
    let origin = Origin::of_file(&data);
    let (group, gateways) = start(["a0", "a1", "b0", "b1"], &origin);
    origin.hold_at(SIZE / 2);
    let mut replies = gateways.each_ref().map(|gateway| gateway.send("GET", PATH, &[])).map(|sent| sent.reply());
    replies.iter_mut().for_each(|reply| _ = reply.read_to(SIZE / 4).unwrap());
    origin.release();
    replies.into_iter().for_each(|reply| reply.is(200, &data));
    assert_eq!(origin.sent_bytes(), SIZE);

    gateways.iter().for_each(|gateway| gateway.ask("GET", PATH, &["Range: bytes=10-19"]).is(206, &data[10..20]));
    let mut counted = ["a0", "a1", "b0", "b1"].map(|host| counters(&group, host));
    counted.sort();
    assert_eq!(counted, [[0, SIZE, 10, 0], [0, SIZE, 10, 0], [0, SIZE, 10, 0], [SIZE, 0, 10, SIZE]]);
    assert!(http::get(&http::http_address(&group, "a0"), "/").1.contains("<dt>Served from the store</dt><dd>10 B"));
}

#[test]
fn a_late_host_gets_a_file_of_any_size_from_one_that_has_it() {
    let origin = Origin::start(|request| Response::file(request, &noise(request.path[1..].parse().unwrap())));
    let (_group, gateways) = start(["a0", "a1", "a2"], &origin);
    for size in [0, 1, 65_536, 131_073, SIZE] {
        gateways.iter().for_each(|gateway| gateway.get(&format!("/origin/o/{size}")).is(200, noise(size)));
        assert_eq!(origin.count("GET", &format!("/{size}")), 1, "{size}");
    }
}

#[test]
fn another_host_resumes_by_range_when_the_fetcher_dies_or_freezes() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let data = noise(SIZE);
        let origin = Origin::of_file(&data);
        let (group, [first, second, third, fetcher]) = start(["a0", "a1", "a2", "a3"], &origin);
        origin.hold_at(SIZE / 2);
        let _fetching = fetcher.get(PATH);
        let mut replies = [first, second, third].map(|gateway| gateway.get(PATH));
        replies.iter_mut().for_each(|reply| _ = reply.read_to(SIZE * 2 / 5).unwrap());
        group.node("a3").signal(signal);
        origin.hold_at(0);
        crate::harness::wait_until("a second fetch", || origin.count("GET", "/file") > 1);
        origin.release();
        replies.into_iter().for_each(|reply| reply.is(200, &data));
        let fetches: Vec<_> = origin.requests().into_iter().filter(|request| request.method == "GET").collect();
        let [_, resumed] = &fetches[..] else { panic!("{signal}: {fetches:?}") };
        let (from, _) = resumed.header("range")["bytes=".len()..].split_once('-').unwrap();
        assert!(from.parse::<usize>().unwrap() >= SIZE * 2 / 5, "{resumed:?}");
    }
}

#[test]
fn a_host_with_no_group_and_no_room_still_serves() {
    let data = noise(SIZE);
    let served = data.clone();
    let origin = Origin::start(move |request| match &*request.path {
        "/file" => Response::file(request, &served),
        _ => Response::new(200, &served).chunked(),
    });
    let mut group = Group::of(&["a0"]);
    let seed = group.address("a0").to_owned();
    group.kill("a0");
    let gateway = add(&mut group, "a1", &origin, &["--join", &seed, "--spool-limit", "3MB"]);
    gateway.get(PATH).is(200, &data);
    gateway.get("/origin/o/unknown-length").is(200, &data);
}

#[test]
fn the_least_recently_used_makes_room_and_the_rest_outlasts_a_restart() {
    let size = |path: &str| 1_000_000 + path.len();
    let origin = Origin::start(move |request| Response::file(request, &noise(size(&request.path))));
    let mut group = Group::new();
    let gateway = add(&mut group, "a0", &origin, &["--spool-limit", "3500kB"]);
    let get = |gateway: &Gateway, path| gateway.get(&format!("/origin/o{path}")).is(200, noise(size(path)));
    ["/a", "/bb", "/ccc", "/a", "/dddd", "/a"].into_iter().for_each(|path| get(&gateway, path));
    group.node("a0").signal(Signal::SIGTERM);
    group.take("a0").succeeds();
    group.start("a0");
    let gateway = Gateway::of(group.node("a0"));
    ["/a", "/ccc", "/bb"].into_iter().for_each(|path| get(&gateway, path));
    assert_eq!(["/a", "/bb", "/ccc"].map(|path| origin.count("GET", path)), [1, 2, 1]);
}

#[test]
fn damage_in_the_store_is_made_good_from_the_origin() {
    let data = noise(SIZE);
    let origin = Origin::of_file(&data);
    let (group, [gateway]) = start(["a0"], &origin);
    gateway.get(PATH).is(200, &data);
    let mut pack = fs::read(group.path("a0.data/chunks/0.pack")).unwrap();
    pack[SIZE / 2] ^= 1;
    fs::write(group.path("a0.data/chunks/0.pack"), pack).unwrap();
    gateway.get(PATH).is(200, &data);
    gateway.get(PATH).is(200, &data);
    let sent = origin.sent_bytes();
    gateway.get(PATH).is(200, &data);
    assert_eq!(origin.sent_bytes(), sent);
}

#[test]
fn a_range_far_ahead_of_the_fetch_does_not_wait_for_it() {
    let data = noise(SIZE);
    let origin = Origin::of_file(&data);
    let (_group, [gateway]) = start(["a0"], &origin);
    origin.hold_at(SIZE / 4);
    gateway.ask("GET", PATH, &["Range: bytes=-1000"]).is(206, &data[SIZE - 1000..]);
    origin.release();
}
