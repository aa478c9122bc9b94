//! Networks whose right answer is known, from the paper and from practice.

use treecast_planner::{
    Algorithm, Baseline, Capacity, Goal, Options, Overlay, Path, Plan, PlanError, Problem, Roster, Spare, attach, plan,
};
use treecast_underlay::{Link, Network, Routes, TransitStub};

/// Links are `(a, b, delay in ms, Mbit/s)`.
fn network(duplex: bool, hosts: &[&str], links: &[(&str, &str, f64, f64)]) -> Network {
    let mut network = Network::new(duplex);
    for host in hosts {
        network.add_host(host).unwrap();
    }
    for &(a, b, delay_ms, mbps) in links {
        network.connect(a, b, delay_ms, Some(mbps)).unwrap();
    }
    network
}

/// Hosts on one switch, with these uplinks and wide downlinks.
fn switch(uplinks: &[f64]) -> Network {
    let mut network = Network::new(true);
    for (index, &mbps) in uplinks.iter().enumerate() {
        network.add_host(&format!("h{index}")).unwrap();
        let (a, b) = (network.hosts()[index].node, network.add_node("switch").unwrap());
        network.add_link(Link { a, b, delay_ms: 1.0, mbps: Some(mbps), mbps_back: Some(1000.0) }).unwrap();
    }
    network
}

fn problem(network: &Network) -> Problem {
    Overlay::new(network, &Routes::new(network)).problem
}

fn aiming(goal: Goal) -> Options {
    Options { goal, ..Options::default() }
}

fn from(plan: &Plan) -> Options {
    Options { previous: plan.trees.iter().map(|tree| tree.parents.clone()).collect(), ..Options::default() }
}

fn transit_stub(hosts: usize, seed: u64) -> Network {
    let shape =
        TransitStub { hosts, transit_routers: 3, stubs_per_router: 2, stub_routers: 6, ..TransitStub::default() };
    shape.generate(seed).unwrap()
}

#[test]
fn the_worked_example_of_definition_2_has_its_stresses() {
    let twice = [("A", "1"), ("2", "B"), ("3", "4")];
    let once = [("1", "2"), ("1", "3"), ("2", "3"), ("4", "5"), ("5", "C"), ("4", "D")];
    let links: Vec<_> = twice.iter().chain(&once).map(|&(a, b)| (a, b, 1.0, 1.0)).collect();
    let network = network(false, &["A", "B", "C", "D"], &links);
    let routes = Routes::new(&network);
    let overlay = Overlay::new(&network, &routes);
    let tree = attach(
        &overlay.problem,
        &Options { previous: vec![vec![None, Some(0), Some(0), Some(1)]], ..Options::default() },
    )
    .unwrap();
    assert_eq!(tree.copies.len(), 9);
    for (capacity, &copies) in overlay.capacities.iter().zip(&tree.copies) {
        let Capacity::Link(hop) = capacity else { panic!("there are no caps") };
        assert_eq!(copies, if hop.link() < twice.len() { 2 } else { 1 }, "{:?}", links[hop.link()]);
    }
    let figures = overlay.figures(&tree);
    assert_eq!((figures.max_stress, figures.mean_stress, figures.depth), (2, 12.0 / 9.0, 2));
}

/// The reduction of Appendix I: each vertex gets a host of its own, and each edge becomes a path.
fn reduction(vertices: usize, edges: &[(usize, usize)]) -> Problem {
    let mut network = Network::new(false);
    for vertex in 0..vertices {
        network.add_host(&format!("u{vertex}")).unwrap();
        network.connect(&format!("u{vertex}"), &format!("v{vertex}"), 1.0, None).unwrap();
    }
    for (a, b) in edges {
        network.connect(&format!("v{a}"), &format!("v{b}"), 1.0, None).unwrap();
        let route = [format!("u{a}"), format!("v{a}"), format!("v{b}"), format!("u{b}")];
        network.add_path(&route.map(|name| network.node(&name).unwrap())).unwrap();
    }
    problem(&network)
}

#[test]
fn in_the_reduction_of_appendix_1_the_least_stress_is_the_least_degree() {
    let star: Vec<_> = (1..6).map(|leaf| (0, leaf)).collect();
    let wheel: Vec<_> = (1..9).flat_map(|rim| [(0, rim), (rim, rim % 8 + 1)]).collect();
    let petersen: Vec<_> = (0..5).flat_map(|i| [(i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5)]).collect();
    // Two hubs share the eight edges of any spanning tree.
    let two_by_seven: Vec<_> = (2..9).flat_map(|leaf| [(0, leaf), (1, leaf)]).collect();
    for (vertices, edges, least_degree) in [(6, star, 5), (9, wheel, 2), (10, petersen, 2), (9, two_by_seven, 4)] {
        let problem = reduction(vertices, &edges);
        for (algorithm, allowed) in [(Algorithm::Best, least_degree), (Algorithm::Paper, least_degree + 1)] {
            let plan = plan(&problem, &Options { algorithm, ..Options::default() }).unwrap();
            let parents = &plan.trees[0].parents;
            let degree = |host| parents.iter().filter(|&&parent| parent == Some(host)).count() + usize::from(host != 0);
            assert_eq!((0..vertices).map(degree).max(), Some(plan.max_stress as usize));
            assert!(
                plan.max_stress <= allowed && plan.bound_stress <= Some(least_degree),
                "{algorithm:?} on {edges:?}"
            );
        }
        assert_eq!(plan(&problem, &Options::default()).unwrap().bound_stress, Some(least_degree));
    }
}

#[test]
fn best_is_never_worse_than_the_paper_or_a_baseline() {
    for seed in 0..4 {
        let network = transit_stub(24, seed);
        let routes = Routes::new(&network);
        let overlay = Overlay::new(&network, &routes);
        for goal in [Goal::Bandwidth, Goal::Stress] {
            let best = plan(&overlay.problem, &aiming(goal)).unwrap();
            let baselines = [Baseline::Narada, Baseline::Overcast, Baseline::Tag, Baseline::Zones, Baseline::Star];
            let others = baselines.map(|baseline| baseline.plan(&overlay, &aiming(goal)));
            let paper = plan(&overlay.problem, &Options { algorithm: Algorithm::Paper, ..aiming(goal) });
            for other in others.into_iter().chain([paper]).map(Result::unwrap) {
                assert_eq!(other.trees[0].depths().iter().filter(|&&depth| depth > 0).count(), 23);
                match goal {
                    Goal::Stress => assert!(best.max_stress <= other.max_stress, "seed {seed}"),
                    _ => assert!(best.bandwidth_mbps >= other.bandwidth_mbps, "seed {seed}"),
                }
            }
        }
    }
}

#[test]
fn a_baseline_takes_the_best_of_its_settings() {
    let shape = TransitStub { hosts: 24, transit_domains: 2, transit_routers: 2, ..TransitStub::default() };
    let network = shape.generate(1).unwrap();
    let routes = Routes::new(&network);
    let (overlay, options) = (Overlay::new(&network, &routes), aiming(Goal::Stress));
    for baseline in [Baseline::Narada, Baseline::Overcast, Baseline::Tag] {
        let plans = baseline.plan_each_setting(&overlay, &options).unwrap();
        let least = plans.iter().map(|plan| plan.max_stress).min();
        assert!(plans.len() >= 3 && least == Some(baseline.plan(&overlay, &options).unwrap().max_stress));
    }
}

#[test]
fn each_baseline_builds_the_shape_that_it_is_known_for() {
    let access = [("s", "r0"), ("a", "r1"), ("b", "r1"), ("c", "r2"), ("d", "r2")].map(|(a, b)| (a, b, 1.0, 100.0));
    let links = [&access[..], &[("r0", "r1", 100.0, 10.0), ("r1", "r2", 100.0, 10.0)]].concat();
    let network = network(true, &["s", "a", "b", "c", "d"], &links);
    let routes = Routes::new(&network);
    let overlay = Overlay::new(&network, &routes);
    let parents = |baseline: Baseline| {
        baseline.plan(&overlay, &Options::default()).unwrap().trees[0]
            .parents
            .iter()
            .flatten()
            .copied()
            .collect::<Vec<_>>()
    };
    assert_eq!(parents(Baseline::Star), [0, 0, 0, 0]);
    assert_eq!(parents(Baseline::Zones), [0, 1, 0, 3]);
    assert_eq!(parents(Baseline::Overcast), [0, 1, 2, 3]);
    assert_eq!(parents(Baseline::Tag), [0, 1, 2, 3]);
    let narada = Baseline::Narada
        .plan(&Overlay::new(&switch(&[10.0; 30]), &Routes::new(&switch(&[10.0; 30]))), &Options::default());
    assert!(narada.unwrap().max_stress <= 6);
}

#[test]
fn a_rate_that_one_link_cannot_carry_still_holds_on_the_others() {
    let mut network = switch(&[10.0; 12]);
    network.add_host("slow").unwrap();
    network.connect("slow", "switch", 1.0, Some(1.0)).unwrap();
    let problem = problem(&network);
    let Err(PlanError::RateTooHigh { best, links, .. }) = plan(&problem, &aiming(Goal::Rate(5.0))) else { panic!() };
    assert_eq!((best.bandwidth_mbps, links.len(), best.max_stress), (Some(1.0), 1, 2));
}

#[test]
fn a_rate_buys_a_shallower_tree_than_the_most_bandwidth() {
    let problem = problem(&switch(&[10.0; 15]));
    let widest = plan(&problem, &Options::default()).unwrap();
    assert_eq!((widest.bandwidth_mbps, widest.bound_mbps, widest.mean_delay_ms), (Some(10.0), Some(10.0), 15.0));
    let binary = plan(&problem, &aiming(Goal::Rate(5.0))).unwrap();
    assert_eq!(binary.trees[0].depths().iter().sum::<usize>(), 2 + 4 * 2 + 8 * 3);
    let slack = plan(&problem, &Options { slack: 0.5, ..Options::default() }).unwrap();
    assert_eq!(slack.mean_delay_ms, binary.mean_delay_ms);
}

#[test]
fn caps_and_receive_only_hosts_are_kept_to() {
    let mut network = switch(&[100.0; 6]);
    network.host_mut(0).max_children = Some(1);
    network.host_mut(1).upload_mbps = Some(40.0);
    (2..6).for_each(|host| network.host_mut(host).max_children = Some(0));
    let planned = plan(&problem(&network), &Options::default()).unwrap();
    assert_eq!(planned.trees[0].parents, [None, Some(0), Some(1), Some(1), Some(1), Some(1)]);
    assert_eq!(planned.bandwidth_mbps, Some(10.0));

    network.host_mut(1).max_children = Some(3);
    assert!(matches!(plan(&problem(&network), &Options::default()), Err(PlanError::CapsTooTight { .. })));
    network.host_mut(0).max_children = Some(0);
    assert_eq!(plan(&problem(&network), &Options::default()), Err(PlanError::Unreachable { host: 1 }));
}

#[test]
fn sparing_traffic_crosses_a_long_route_once() {
    let core = [("r0", "r1"), ("r1", "r2"), ("s", "r0"), ("a", "r2"), ("b", "r2"), ("c", "r2")]
        .map(|(a, b)| (a, b, 1.0, 100.0));
    let problem = problem(&network(true, &["s", "a", "b", "c"], &core));
    let crossings =
        |spare| plan(&problem, &Options { spare, ..aiming(Goal::Rate(1.0)) }).unwrap().copies.iter().sum::<u32>();
    assert_eq!((crossings(Spare::Delay), crossings(Spare::Traffic)), (12, 8));
}

#[test]
fn replanning_moves_nobody_unless_the_gain_is_real() {
    let mut problem = problem(&transit_stub(40, 1));
    let first = plan(&problem, &Options::default()).unwrap();
    for (index, link) in problem.links.iter_mut().enumerate() {
        link.mbps = link.mbps.map(|mbps| mbps * (0.96 + 0.02 * (index % 5) as f64));
    }
    let again = plan(&problem, &Options { seed: 7, ..from(&first) }).unwrap();
    assert_eq!((again.moved, again.trees), (0, first.trees));
}

#[test]
fn replanning_around_a_starved_relay_moves_few_hosts() {
    let mut uplinks = [30.0; 40];
    let first = plan(&problem(&switch(&uplinks)), &aiming(Goal::Rate(10.0))).unwrap();
    let relay = first.trees[0].parents.iter().position(|&parent| parent == Some(0)).unwrap();
    uplinks[relay] = 1.0;
    let again = plan(&problem(&switch(&uplinks)), &Options { goal: Goal::Rate(10.0), ..from(&first) }).unwrap();
    assert!(again.bandwidth_mbps >= Some(10.0) && (3..=8).contains(&again.moved), "moved {}", again.moved);
}

#[test]
fn an_orphan_rejoins_with_its_subtree_where_there_is_most_room() {
    let problem = problem(&switch(&[10.0, 1.0, 50.0, 10.0, 10.0]));
    let options = Options { previous: vec![vec![None, Some(2), Some(0), None, Some(3)]], ..Options::default() };
    let mut roster = Roster::new(&problem, &options).unwrap();
    assert_eq!(roster.plan().trees[0].parents[4], None);
    assert!(roster.join(3));
    assert_eq!(roster.plan().trees[0].parents, [None, Some(2), Some(0), Some(2), Some(3)]);
    assert_eq!(attach(&problem, &options), Ok(roster.plan()));
}

#[test]
fn stripes_use_parallel_routes_that_one_tree_cannot() {
    let access = [("s", "r0"), ("a", "r1"), ("b", "r2")].map(|(a, b)| (a, b, 1.0, 1000.0));
    let triangle = [("r0", "r1"), ("r0", "r2"), ("r1", "r2")].map(|(a, b)| (a, b, 5.0, 10.0));
    let problem = problem(&network(true, &["s", "a", "b"], &[access, triangle].concat()));
    assert_eq!(plan(&problem, &Options::default()).unwrap().bound_mbps, Some(10.0));
    let striped = plan(&problem, &Options { trees: 2, ..Options::default() }).unwrap();
    assert_eq!((striped.bandwidth_mbps, striped.bound_mbps), (Some(20.0), Some(20.0)));
}

#[test]
fn with_room_each_host_relays_in_one_tree_at_most() {
    for (hosts, rate, seed) in [(12, 20.0, 0), (24, 60.0, 1), (40, 40.0, 2)] {
        let problem = problem(&switch(&vec![100.0; hosts]));
        let striped = plan(&problem, &Options { trees: 4, seed, effort: 0.3, ..aiming(Goal::Rate(rate)) }).unwrap();
        for host in 1..hosts {
            let relaying = striped.trees.iter().filter(|tree| tree.parents.contains(&Some(host))).count();
            assert!(relaying <= 1, "host {host} of {hosts} relays in {relaying} trees");
        }
    }
}

#[test]
fn a_lone_source_is_a_tree_and_bad_indices_are_errors() {
    let mut problem = problem(&switch(&[10.0]));
    for algorithm in [Algorithm::Best, Algorithm::Paper] {
        assert_eq!(plan(&problem, &Options { algorithm, ..Options::default() }).unwrap().trees[0].parents, [None]);
    }
    problem.source = 1;
    assert!(matches!(plan(&problem, &Options::default()), Err(PlanError::Invalid(_))));
}

/// A source and five receivers, each with an uplink of unknown width and a path of 1 ms to every other.
fn uplinks_only() -> Problem {
    let pairs = (0..6).flat_map(|from| (0..6).map(move |to| (from, to)));
    let paths = pairs.map(|(from, to)| Path { from, to, delay_ms: 1.0, penalty: 0.0, links: vec![from] });
    Problem { hosts: 6, source: 0, links: vec![treecast_planner::Link::default(); 6], paths: paths.collect() }
}

#[test]
fn a_limit_on_stress_gives_the_least_delay_within_it() {
    let within = |copies| plan(&uplinks_only(), &Options { goal: Goal::StressAtMost(copies), ..Options::default() });
    for (copies, mean_delay_ms) in [(1, 3.0), (2, 1.6), (5, 1.0)] {
        let found = within(copies).unwrap();
        assert!(found.max_stress <= copies);
        assert_eq!(found.mean_delay_ms, mean_delay_ms);
    }
    assert!(matches!(within(0), Err(PlanError::Invalid(_))));
}

#[test]
fn a_penalty_turns_the_tree_away_and_is_not_reported_as_delay() {
    let options = Options { goal: Goal::StressAtMost(5), ..Options::default() };
    let mut problem = uplinks_only();
    problem.paths.iter_mut().filter(|path| path.to == 5).for_each(|path| path.penalty = 50.0);
    problem.paths.iter_mut().filter(|path| path.to == 5 && path.from == 3).for_each(|path| path.penalty = 10.0);
    for found in [plan(&problem, &options).unwrap(), attach(&problem, &options).unwrap()] {
        assert_eq!(found.trees[0].parents[5], Some(3));
        assert_eq!(found.mean_delay_ms, 1.2);
    }
    problem.paths[1].penalty = f64::NAN;
    assert!(matches!(plan(&problem, &options), Err(PlanError::Invalid(_))));
}
