//! Saved traces and a group's routes, as networks.

use std::net::IpAddr;

use treecast_proto::{ClusterStatus, Contact, GroupStatus, Hop, HostStatus, Route, Trace};
use treecast_underlay::{Network, Routes, formats, infer, traces};

/// One route, as each program saves it.
const SAMPLES: [&str; 14] = [
    include_str!("traces/linux.txt"),
    include_str!("traces/bsd.txt"),
    include_str!("traces/tracert.txt"),
    include_str!("traces/mtr.txt"),
    include_str!("traces/mtr.json"),
    include_str!("traces/atlas.jsonl"),
    include_str!("traces/scamper.jsonl"),
    include_str!("traces/tracepath.txt"),
    include_str!("traces/cisco.txt"),
    include_str!("traces/juniper.txt"),
    include_str!("traces/linux-annotated.txt"),
    include_str!("traces/mtr-screen.txt"),
    include_str!("traces/mtr.csv"),
    include_str!("traces/winmtr.txt"),
];

fn read(text: &str) -> Vec<traces::Saved> {
    traces::read(text.as_bytes()).unwrap().traces
}

fn reread(network: &Network) -> Network {
    formats::read(formats::to_json(network).as_bytes()).unwrap().network
}

fn route(network: &Network, from: &str, to: &str) -> Vec<treecast_underlay::Hop> {
    Routes::new(network).route(network.host(from).unwrap(), network.host(to).unwrap()).unwrap()
}

#[test]
fn every_format_gives_the_same_route_however_it_was_saved() {
    let routers = [Some(("192.0.2.1".into(), 1.0)), None, Some(("198.51.100.1".into(), 5.0))];
    for sample in SAMPLES {
        let wide = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
        let saved = [
            (1, sample.as_bytes().to_vec()),
            (1, wide.encode_utf16().flat_map(u16::to_le_bytes).collect()),
            (1, sample.chars().map(|letter| letter as u8).collect()),
            (1, sample.replace(" ms", " мс").into_bytes()),
            (1, sample.replace(" ms", " \x1b[1;32mms\x1b[0m\0").into_bytes()),
            (3, format!("[ops@a ~]$ ./check\n{sample}\n").repeat(3).into_bytes()),
        ];
        for (count, bytes) in saved {
            let found = traces::read(&bytes).unwrap();
            assert_eq!((found.traces.len(), found.warnings.len()), (count, 0), "{sample} {:?}", found.warnings);
            for trace in found.traces {
                assert_eq!((&trace.routers[..], trace.rtt_ms), (&routers[..], Some(11.0)), "{sample}");
                assert_eq!(trace.target.last().unwrap(), "203.0.113.9");
            }
        }
    }
}

#[test]
fn what_is_no_trace_is_refused_and_a_cut_record_is_named() {
    for text in ["", "a,b\n1,2\n", "{\"hosts\": []}", "1 apple\n2 pears\n", "64 bytes from 192.0.2.1: time=1.2 ms"] {
        assert!(traces::read(text.as_bytes()).is_err(), "{text}");
    }
    let cut = traces::read(format!("{}{{\"type\":", SAMPLES[6]).as_bytes()).unwrap();
    assert_eq!((cut.traces.len(), cut.warnings), (1, vec!["line 3: the JSON is cut short or broken".into()]));
}

#[test]
fn a_trace_that_falls_short_adds_links_but_no_host() {
    let short =
        "traceroute6 to 2001:db8::9 (2001:db8::9)\n 1  2001:db8::1  2.0 ms\n 2  2001:db8::2  6.0 ms !H\n 3  * *";
    let traces = [SAMPLES[0], short].map(|text| ("a".to_owned(), read(text).remove(0)));
    let network = reread(&infer::from_traces(&traces).unwrap());
    assert_eq!(network.hosts().len(), 2);
    assert_eq!(network.delay_ms(&route(&network, "a", "203.0.113.9")), 5.5);
    let hop = network.hop(network.node("2001:db8::1").unwrap(), network.node("2001:db8::2").unwrap());
    assert_eq!(network.delay_ms(&[hop.unwrap()]), 2.0);
}

#[test]
fn a_target_that_made_traces_itself_is_one_host_and_a_shared_link_is_one_link() {
    let other = SAMPLES[0].replace("192.0.2.1", "192.0.2.2").replace(" 2  * * *", " 2  192.0.2.3  2.0 ms");
    let traces = [("a", SAMPLES[0]), ("c", &other), ("b.example", "to 192.0.2.9\n1 192.0.2.9 1 ms")];
    let network = infer::from_traces(&traces.map(|(host, text)| (host.to_owned(), read(text).remove(0)))).unwrap();
    let (from_a, from_c) = (route(&network, "a", "b.example"), route(&network, "c", "b.example"));
    assert_eq!(from_a.iter().filter(|hop| from_c.contains(hop)).count(), 2);
}

fn cluster(hosts: &[u8], routes: Vec<Route>) -> ClusterStatus {
    let host = |&id: &u8| HostStatus {
        name: char::from(id).into(),
        contact: Some(Contact::new(id.into(), ([192, 0, 2, id], 7400).into())),
        relay: true,
        ..HostStatus::default()
    };
    ClusterStatus { members: hosts.iter().map(host).collect(), routes, ..ClusterStatus::default() }
}

/// A timed route, whose routers show the ends of the link by which it enters them.
fn measured(nodes: &[u8], mbps: f64) -> Route {
    let hop = |link: &[u8]| Hop { address: Some(IpAddr::from([10, 0, link[0], link[1]]).into()), rtt_us: 0 };
    let routers = nodes[..nodes.len() - 1].windows(2).map(hop).collect();
    let trace = Some(Trace { rtt_us: 1000, routers, counted: true });
    Route { from: nodes[0].into(), to: nodes[nodes.len() - 1].into(), trace, mbps, ..Route::default() }
}

fn export(clusters: Vec<ClusterStatus>) -> Network {
    reread(&infer::from_group(&GroupStatus { clusters, ..GroupStatus::default() }).unwrap())
}

fn widths(network: &Network, from: &str, to: &str) -> Vec<f64> {
    // A host's own link shows twice: out of the host, and into its first router.
    route(network, from, to).iter().filter_map(|&hop| network.mbps(hop)).skip(1).collect()
}

#[test]
fn figure_5_of_the_paper() {
    // The paper's links are symmetric, so each measurement holds both ways.
    let both = |(nodes, mbps): (&str, f64)| {
        [measured(nodes.as_bytes(), mbps), measured(&nodes.bytes().rev().collect::<Vec<_>>(), mbps)]
    };
    let routes = [("A124B", 3.0), ("B423C", 5.0), ("C31A", 2.0)].map(both).concat();
    assert_eq!(widths(&export(vec![cluster(b"ABC", routes[..2].to_vec())]), "A", "B"), [3.0; 4]);
    let network = export(vec![cluster(b"ABC", routes)]);
    assert_eq!(widths(&network, "A", "B"), [3.0, 3.0, 5.0, 5.0]);
    assert_eq!(widths(&network, "B", "C"), [5.0; 4]);
    assert_eq!(widths(&network, "C", "A"), [5.0, 2.0, 3.0]);
}

#[test]
fn an_export_spans_hosts_that_nobody_traced_between() {
    let network = export(vec![
        cluster(b"AB", vec![measured(b"A1B", 90.0), measured(b"B1A", 80.0), measured(b"A12C", 7.0)]),
        cluster(b"CD", vec![measured(b"C2D", 60.0), measured(b"D2C", 50.0), measured(b"C2Z", 1.0)]),
        cluster(b"E", Vec::new()),
    ]);
    let guessed = route(&network, "B", "D");
    assert_eq!(Vec::from_iter(guessed.iter().filter_map(|&hop| network.mbps(hop))), [80.0, 7.0, 60.0]);
    assert!(!route(&network, "A", "E").is_empty());
}
