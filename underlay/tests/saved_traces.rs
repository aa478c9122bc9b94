//! The oddities of saved traces, none of which may become a router, a host or a delay.

use treecast_underlay::{Network, Routes, infer, traces};

fn read(text: &str) -> traces::Traces {
    traces::read(text.as_bytes()).unwrap()
}

fn routers(trace: &traces::Saved) -> Vec<&str> {
    trace.routers.iter().map(|router| router.as_ref().map_or("*", |(name, _)| name.as_str())).collect()
}

/// A numeric traceroute, whose hops are a millisecond apart and end at its target.
fn through(hops: &[&str]) -> String {
    let lines = (1..).zip(hops).map(|(distance, hop)| format!(" {distance}  {hop}  {distance}.0 ms\n"));
    format!("traceroute to {}, 30 hops max\n{}", hops[hops.len() - 1], lines.collect::<String>())
}

fn network(files: &[(&str, &str)]) -> Network {
    let traces: Vec<_> = files.iter().map(|&(host, text)| (host.to_owned(), read(text).traces.remove(0))).collect();
    infer::from_traces(&traces).unwrap()
}

fn way(network: &Network, from: &str, to: &str) -> Vec<String> {
    let route = Routes::new(network).route(network.host(from).unwrap(), network.host(to).unwrap()).unwrap();
    route.iter().map(|&hop| network.name(network.ends(hop).1).to_owned()).collect()
}

fn shared(network: &Network, one: (&str, &str), other: (&str, &str)) -> Vec<String> {
    let others = way(network, other.0, other.1);
    let is_shared = |node: &String| others.contains(node) && !node.starts_with("before ");
    way(network, one.0, one.1).into_iter().filter(is_shared).collect()
}

#[test]
fn a_tracelb_gives_the_route_that_most_probes_took() {
    let trace = read(include_str!("traces/tracelb.json")).traces.remove(0);
    assert_eq!((routers(&trace), trace.rtt_ms), (vec!["192.0.2.1", "*", "198.51.100.1"], Some(11.0)));
}

#[test]
fn what_is_not_understood_inside_a_trace_is_named_and_left_out() {
    let text = "traceroute to 203.0.113.9\n 1  192.0.2.1  1 ms Exp 2 ms\nlink to 192.0.2.77 is down\n \
                2  198.51.100.1  1.2.3 ms\n 3  203.0.113.9  9 ms\n";
    let found = read(text);
    assert_eq!((found.traces.len(), routers(&found.traces[0])), (1, vec!["192.0.2.1", "*"]));
    assert_eq!(found.traces[0].rtt_ms, Some(9.0));
    for named in ["line 2: \"Exp\"", "line 3: \"link to", "line 4: \"2  198.51.100.1"] {
        assert!(found.warnings.iter().any(|warning| warning.starts_with(named)), "{named} in {:?}", found.warnings);
    }
}

#[test]
fn an_unfinished_trace_makes_no_host_of_a_router() {
    let report = "HOST: a   Loss%   Snt   Last   Avg  Best  Wrst StDev\n 1. 192.0.2.1 0.0% 5 1.0 1.0 1.0 1.0 0.0\n";
    let unfinished = [
        " 1?: [LOCALHOST] pmtu 1500\n 1:  192.0.2.1  1.0ms\n",
        " 1  192.0.2.1  1.0 ms\n 2 ^C\n",
        " 1  192.0.2.1  1.0 ms !H\n",
        "Tracing the route to b.example\n 1  192.0.2.1 1 msec\n",
        &format!("{report} 2. (waiting for reply)\n"),
        &format!("{report} 2. ???\n"),
        &format!("{report} 2. 198.51.100.1 0.0% 5\n"),
    ];
    for text in unfinished {
        let trace = read(text).traces.remove(0);
        assert_eq!((routers(&trace), trace.rtt_ms), (vec!["192.0.2.1"], None), "{text}");
    }
    assert!(read(" 1  192.0.2.1  1.0 ms\n").warnings[0].contains("no header"));
}

#[test]
fn what_mtr_has_cut_is_no_address() {
    let found = read(
        "HOST: a.example                   Loss%   Snt   Last   Avg  Best  Wrst StDev
  1.|-- 2001:db8:1234:5678:9abc:d  0.0%     5    1.0   1.0   1.0   1.0   0.0
  2.|-- one.core.example (198.51.  0.0%     5    2.0   2.0   2.0   2.0   0.0
        198.51.100.2
  3.|-- far.b.example (203.0.113.  0.0%     5    3.0   3.0   3.0   3.0   0.0",
    );
    assert_eq!(
        (routers(&found.traces[0]), &found.traces[0].target[..]),
        (vec!["*", "one.core.example"], &["far.b.example".to_owned()][..])
    );
    assert!(matches!(&found.warnings[..], [only] if only.contains("--report-wide")), "{:?}", found.warnings);
}

#[test]
fn a_router_that_answers_twice_has_its_whole_delay() {
    let text = "traceroute to 203.0.113.9\n1 192.0.2.1 40 ms\n2 192.0.2.1 40 ms\n3 203.0.113.9 42 ms\n";
    assert_eq!(network(&[("a", text)]).links().iter().map(|link| link.delay_ms).sum::<f64>(), 21.0);
}

#[test]
fn one_slow_trace_does_not_move_a_links_delay() {
    let texts = [10, 10, 3000].map(|rtt_ms| format!("traceroute to 203.0.113.9\n1 203.0.113.9 {rtt_ms} ms\n"));
    let network = network(&texts.each_ref().map(|text| ("a", text.as_str())));
    assert_eq!(network.links().iter().map(|link| link.delay_ms).sum::<f64>(), 5.0);
}

#[test]
fn letter_case_makes_no_second_host_or_router() {
    let [there, back] = [through(&["Core.Example", "b.example"]), through(&["core.EXAMPLE", "A.EXAMPLE"])];
    let network = network(&[("a.example", &there), ("B.Example", &back)]);
    assert_eq!(network.hosts().len(), 2);
    assert_eq!(shared(&network, ("a.example", "B.Example"), ("B.Example", "a.example")), ["core.example"]);
}

#[test]
fn a_private_router_is_shared_within_a_site_and_not_between_sites() {
    for gateway in ["192.168.1.1", "_gateway", "fe80::1"] {
        let from = |provider: &str| through(&[gateway, "10.0.0.1", provider, "203.0.113.9"]);
        let [west, east] = [from("192.0.2.1"), from("198.51.100.1")];
        let network = network(&[("w1", &west), ("w2", &west), ("e", &east)]);
        assert_eq!(shared(&network, ("w1", "203.0.113.9"), ("e", "203.0.113.9")), ["203.0.113.9"]);
        assert_eq!(shared(&network, ("w1", "203.0.113.9"), ("w2", "203.0.113.9")).len(), 4);
    }
}

#[test]
fn a_private_network_keeps_its_shared_routers() {
    let from = |tunnel: &str| through(&["192.168.1.1", tunnel, "10.9.0.1", "10.9.0.9"]);
    let network = network(&[("a", &from("10.8.0.1")), ("b", &from("10.8.0.2"))]);
    assert_eq!(shared(&network, ("a", "10.9.0.9"), ("b", "10.9.0.9")), ["10.9.0.1", "10.9.0.9"]);
}
