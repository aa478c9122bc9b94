//! Routes, and the generator that they run on.

use treecast_underlay::{Hop, Network, Routes, TransitStub};

fn network(hosts: &[&str], links: &[(&str, &str, f64)]) -> Network {
    let mut network = Network::new(true);
    for host in hosts {
        network.add_host(host).unwrap();
    }
    for &(a, b, delay_ms) in links {
        network.connect(a, b, delay_ms, None).unwrap();
    }
    network
}

fn entered(network: &Network, route: Option<Vec<Hop>>) -> Option<String> {
    Some(route?.iter().map(|&hop| network.name(network.ends(hop).1)).collect())
}

#[test]
fn a_route_never_passes_through_a_host() {
    let network = network(
        &["a", "b", "m", "z"],
        &[("a", "1", 1.0), ("1", "m", 1.0), ("m", "2", 1.0), ("1", "2", 9.0), ("2", "b", 1.0)],
    );
    let routes = Routes::new(&network);
    assert_eq!(entered(&network, routes.route(0, 1)).as_deref(), Some("12b"));
    assert_eq!(entered(&network, routes.route(2, 1)).as_deref(), Some("2b"));
    assert_eq!((routes.route(0, 3), routes.delays_ms(0)), (None, vec![0.0, 11.0, 2.0, f64::INFINITY]));
}

#[test]
fn a_tie_goes_to_the_first_name_and_a_listed_path_serves_in_reverse() {
    let links = [("a", "y", 1.0), ("y", "b", 1.0), ("a", "x", 1.0), ("x", "b", 1.0), ("c", "x", 1.0)];
    let mut network = network(&["a", "b", "c"], &links);
    assert_eq!(entered(&network, Routes::new(&network).route(0, 1)).as_deref(), Some("xb"));
    network.add_path(&["a", "y", "b"].map(|name| network.node(name).unwrap())).unwrap();
    let routes = Routes::new(&network);
    assert_eq!((entered(&network, routes.route(1, 0)).as_deref(), routes.route(0, 2)), (Some("ya"), None));
}

#[test]
fn the_default_transit_stub_has_the_papers_settings() {
    let network = TransitStub::default().generate(1).unwrap();
    assert_eq!((network.node_count() - network.hosts().len(), network.parts().len()), (5000, 1));
    assert!((29_000..32_000).contains(&network.links().len()), "{} links", network.links().len());
    for link in network.links() {
        let backbone = [link.a, link.b].iter().any(|&node| network.name(node).starts_with('t'));
        assert!(if backbone { 8.0..=8.0 } else { 2.0..=4.0 }.contains(&link.mbps.unwrap()));
    }
    assert!(
        network == TransitStub::default().generate(1).unwrap()
            && network != TransitStub::default().generate(2).unwrap()
    );

    let routes = Routes::new(&network);
    let paths = routes.sample_paths(32, 0);
    for host in 0..64 {
        let own: Vec<_> = paths.iter().filter(|((from, _), _)| *from == host).collect();
        assert!(own.len() == 12 || host < 32 && own.len() < 12);
        for (&(_, to), route) in own {
            assert!(to < host.max(32) && (network.delay_ms(route) - routes.delays_ms(host)[to]).abs() < 1e-9);
        }
    }
}
