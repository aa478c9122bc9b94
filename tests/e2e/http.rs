//! The HTTP port: health, metrics, status and the dashboard.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    harness::{Group, wait_for, wait_until},
    udp::Encoder,
};

/// A name that would break out of HTML, of a metric's label and of a line in a terminal.
pub const HOSTILE: &str = "a\"\\}<img src=x onerror=alert(1)>\u{202e}";

/// `IP:PORT` from the first URL in a text.
fn address_in(text: &str) -> Option<String> {
    Some(text.split_once("http://")?.1.split_once('/')?.0.into())
}

pub fn http_address(group: &Group, host: &str) -> String {
    wait_for("the HTTP port", || address_in(&group.node(host).log()))
}

fn request(address: &str, line: &str, host: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "{line} HTTP/1.1\r\nHost: {host}\r\n\r\n").unwrap();
    let response = io::read_to_string(stream).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn get(address: &str, path: &str) -> (u16, String) {
    request(address, &format!("GET {path}"), address)
}

#[test]
fn a_node_is_alive_at_once_and_ready_when_it_has_joined() {
    let mut group = Group::of(&["a0"]);
    group.kill("a0");
    let seed = group.address("a0").to_owned();
    group.write("node.toml", "http = 0");
    group.add("a1", &["--config", "node.toml", "--join", &seed]);
    let address = http_address(&group, "a1");
    assert!(address.starts_with("127.0.0.1:"));
    assert_eq!((get(&address, "/healthz").0, get(&address, "/readyz").0), (200, 503));
    assert_eq!(get(&address, "/status.json").0, 503);
    assert!(get(&address, "/metrics").1.contains("\ntreecast_ready 0"));
    group.start("a0");
    wait_until("the node to be ready", || get(&address, "/readyz").0 == 200);
    group.settle();
    wait_until("the same status as the command's", || {
        serde_json::from_str::<Value>(&get(&address, "/status.json").1).is_ok_and(|json| json == group.status("a1"))
    });
}

#[test]
fn the_port_only_reads_and_answers_to_no_other_name() {
    let mut group = Group::new();
    group.add("a0", &["--http", "0"]);
    let address = http_address(&group, "a0");
    for (host, code) in [("LocalHost:1", 200), ("[::1]:1", 200), ("a.invalid", 403), ("127.0.0.1.invalid:1", 403)] {
        assert_eq!(request(&address, "GET /healthz", host).0, code, "{host}");
    }
    assert_eq!(request(&address, "POST /", &address).0, 405);
    assert_eq!(request(&address, "HEAD /dashboard.css", &address), (200, String::new()));
    wait_until("a path that is no page", || get(&address, "/../key").0 == 404);
}

#[test]
fn a_taken_or_malformed_port_is_named() {
    let (group, taken) = (Group::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    let environment = [("TREECAST_KEY_FILE", "key"), ("TREECAST_HTTP", &port)];
    let node = ["node", "--tethered", "--listen", "127.0.0.1:0"];
    group.spawn_with(&environment, &node).fails(1, &format!("cannot serve HTTP on 127.0.0.1:{port}"));
    assert_eq!(group.spawn(&["node", "--http", "web"]).end().0, Some(2));
}

#[test]
fn a_stream_shows_in_metrics_and_on_the_page_with_its_names_as_text() {
    let mut group = Group::new();
    group.add("a0", &["--max-upload", "50"]);
    group.add(HOSTILE, &["--http", "0"]);
    let (address, encoder) = (http_address(&group, HOSTILE), Encoder::new());
    let _receiver = group.run(HOSTILE, &["recv", HOSTILE, "--out", "out"]);
    let _sender = group.run("a0", &["send", HOSTILE, &encoder.url, "--rate", "1"]);
    let label = "a\\\"\\\\}<img src=x onerror=alert(1)>\u{202e}";
    for series in ["received_bytes_total".into(), format!("stream_bytes_per_second{{stream=\"{label}\",tree=\"1\"}}")] {
        wait_until(&series, || {
            let (metrics, start) = (get(&address, "/metrics").1, format!("treecast_{series} "));
            metrics
                .lines()
                .any(|line| line.strip_prefix(&start).is_some_and(|value| value.parse().unwrap_or(0.0) > 0.0))
        });
    }
    let page =
        wait_for("the plan's capacity", || Some(get(&address, "/").1).filter(|page| page.contains("has room for")));
    assert!(page.contains("measured") && !page.contains("Bottleneck") && !page.contains("\"narrow\""), "{page}");
    let terminal = String::from_utf8(group.run("a0", &["status"]).succeeds()).unwrap();
    assert!(page.contains("&lt;img src=x") && !page.contains("<img") && !page.contains("//"), "{page}");
    assert!(terminal.contains("alert(1)>\\u{202e}") && !(terminal + &page).contains('\u{202e}'));
}

#[test]
fn the_demo_serves_the_dashboard_until_it_is_interrupted() {
    let group = Group::new();
    let mut demo = group.spawn(&["demo", "--hosts", "6", "--http", "0"]);
    let mut lines = BufReader::new(demo.child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = lines.find(|line| line.contains("live stream")).and_then(|line| address_in(&line)).unwrap();
    wait_until("the live stream's tree", || get(&address, "/").1.contains("to 4 hosts: live"));
    demo.write(b"\n");
    let killed = lines.find(|line| !line.starts_with("Enter")).unwrap();
    let leader = killed.strip_prefix("Killed ").and_then(|rest| rest.split_once(',')).expect(&killed).0;
    wait_until("the takeover", || get(&address, "/").1.contains(&format!("took over from {leader}")));
    demo.signal(Signal::SIGINT);
    demo.succeeds();
}
