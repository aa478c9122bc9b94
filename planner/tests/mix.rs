//! Mixes of trees: networks whose optimum is known, and seeded random ones.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use treecast_planner::{Link, Mix, MixOptions, Options, Path, PlanError, Problem, Tree, mix, plan};

fn link(mbps: f64) -> Link {
    Link { mbps: Some(mbps), ..Link::default() }
}

fn path(from: usize, to: usize, links: Vec<usize>) -> Path {
    Path { from, to, delay_ms: 1.0, penalty: 0.0, links }
}

/// Hosts that all reach each other, limited by nothing but their uplinks.
fn uplinks(mbps: &[f64]) -> Problem {
    let hosts = mbps.len();
    let pairs = (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)));
    let paths = pairs.filter(|(from, to)| from != to).map(|(from, to)| path(from, to, vec![from])).collect();
    Problem { hosts, source: 0, links: mbps.iter().copied().map(link).collect(), paths }
}

/// A link of its own under each edge.
fn graph(hosts: usize, edges: &[(usize, usize, f64)]) -> Problem {
    let links = edges.iter().map(|&(_, _, mbps)| link(mbps)).collect();
    let paths = edges.iter().enumerate().map(|(index, &(from, to, _))| path(from, to, vec![index])).collect();
    Problem { hosts, source: 0, links, paths }
}

fn exact() -> MixOptions {
    MixOptions { tolerance: 0.0, ..MixOptions::default() }
}

fn assert_near(value: f64, expected: f64) {
    assert!((value - expected).abs() <= 1e-5 * expected, "{value} is not {expected}");
}

fn copies(problem: &Problem, tree: &Tree) -> Vec<u32> {
    let mut copies = vec![0; problem.links.len()];
    for &link in tree.paths.iter().flatten().flat_map(|&path| &problem.paths[path].links) {
        copies[link] += 1;
    }
    copies
}

/// Plans a mix, and checks it against the problem without the planner's help.
fn checked(problem: &Problem, options: &MixOptions) -> Mix {
    let found = mix(problem, options).unwrap();
    assert!((1..=options.max_trees).contains(&found.trees.len()));
    assert!(found.trees.is_sorted_by(|a, b| a.mbps >= b.mbps));
    assert_near(found.trees.iter().map(|tree| tree.mbps).sum(), found.mbps);
    assert!(found.bound_mbps >= found.mbps);
    let mut loads = vec![0.0; problem.links.len()];
    for weighted in &found.trees {
        let tree = &weighted.tree;
        for host in 1..problem.hosts {
            let feed = &problem.paths[tree.paths[host].unwrap()];
            assert_eq!((Some(feed.from), feed.to), (tree.parents[host], host));
            let ancestors = std::iter::successors(Some(host), |&below| tree.parents[below]);
            assert_eq!(ancestors.take(problem.hosts).last(), Some(0));
        }
        for (load, copies) in loads.iter_mut().zip(copies(problem, tree)) {
            *load += weighted.mbps * f64::from(copies);
        }
    }
    for (index, link) in problem.links.iter().enumerate().filter(|(index, _)| loads[*index] > 0.0) {
        assert_near(found.link_mbps[index], loads[index]);
        let total = loads[index] + f64::from(link.reserved) * found.mbps;
        assert!(link.mbps.is_none_or(|mbps| total <= mbps * (1.0 + 1e-9)), "link {index} is overloaded");
    }
    found
}

#[test]
fn a_triangle_carries_twice_what_one_tree_does() {
    let found = checked(&graph(3, &[(0, 1, 10.0), (0, 2, 10.0), (1, 2, 10.0), (2, 1, 10.0)]), &exact());
    assert_near(found.mbps, 20.0);
    assert_near(found.bound_mbps, 20.0);
    assert_eq!((found.trees.len(), found.bottlenecks), (2, vec![0, 1, 2, 3]));
}

#[test]
fn uneven_uplinks_are_all_filled() {
    let found = checked(&uplinks(&[30.0, 1.0, 2.0, 3.5, 5.0, 8.0, 13.0]), &exact());
    assert_near(found.mbps, 62.5 / 6.0);
    assert_near(found.bound_mbps, 62.5 / 6.0);
}

#[test]
fn a_large_group_comes_close_with_far_fewer_trees_than_hosts() {
    let mut mbps: Vec<f64> = (0..150).map(|host| 2.0 + f64::from(host * 37 % 101) / 4.0).collect();
    mbps[0] = 100.0;
    let found = checked(&uplinks(&mbps), &MixOptions { tolerance: 0.03, ..MixOptions::default() });
    assert!(found.mbps >= 0.97 * mbps.iter().sum::<f64>() / 149.0, "{}", found.mbps);
}

/// Edmonds' theorem: where edges share nothing, the best mix carries the least cut between the source and any host.
#[test]
fn separate_edges_carry_their_least_cut() {
    for seed in 0..60 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let hosts = rng.random_range(2..=7);
        let mut edges = Vec::new();
        for from in 0..hosts {
            for to in (1..hosts).filter(|&to| to != from) {
                if to == from + 1 || rng.random_bool(0.6) {
                    edges.push((from, to, f64::from(rng.random_range(1..=20))));
                }
            }
        }
        let cut = |far_side: u32| {
            let crosses = |&&(from, to, _): &&(usize, usize, f64)| far_side >> from & 1 == 0 && far_side >> to & 1 == 1;
            edges.iter().filter(crosses).map(|edge| edge.2).sum::<f64>()
        };
        let least_cut = (1..1 << (hosts - 1)).map(|set| cut(set << 1)).fold(f64::INFINITY, f64::min);
        let found = checked(&graph(hosts, &edges), &MixOptions::default());
        assert!(found.mbps >= 0.99 * least_cut, "seed {seed}: {} of {least_cut}", found.mbps);
        assert!(found.bound_mbps >= least_cut * (1.0 - 1e-9), "seed {seed}");
    }
}

/// Access links and shared core links, some of them unlimited, dead, capped or partly reserved.
fn random_problem(seed: u64) -> Problem {
    let rng = &mut Pcg64Mcg::seed_from_u64(seed);
    let hosts = rng.random_range(2..=9);
    let link_count = 2 * hosts + rng.random_range(1..=6);
    let random_link = |index: usize| Link {
        mbps: (index < hosts || rng.random_bool(0.8)).then(|| f64::from(rng.random_range(0..=40))),
        max_copies: rng.random_bool(0.1).then(|| rng.random_range(1..=3)),
        reserved: u32::from(rng.random_bool(0.1)),
    };
    let links = (0..link_count).map(random_link).collect();
    let mut paths = Vec::new();
    for from in 0..hosts {
        for to in 0..hosts {
            if to == from + 1 || rng.random_bool(0.7) {
                let core = (2 * hosts..link_count).filter(|_| rng.random_bool(0.3));
                paths.push(path(from, to, core.chain([from, hosts + to]).collect()));
            }
        }
    }
    Problem { hosts, source: 0, links, paths }
}

#[test]
fn random_mixes_fit_keep_to_caps_and_beat_their_start() {
    for seed in 0..300 {
        let problem = random_problem(seed);
        let options = MixOptions { seed, effort: 0.2, max_trees: 1 + seed as usize % 12, ..MixOptions::default() };
        assert_eq!(checked(&problem, &options), checked(&problem, &options), "seed {seed}");
        let Ok(single) = plan(&problem, &Options { effort: 0.1, ..Options::default() }) else { continue };
        let found = checked(&problem, &MixOptions { start: single.trees, slack: (seed % 2) as f64 / 10.0, ..options });
        assert!(found.mbps >= single.bandwidth_mbps.unwrap() * (1.0 - 1e-9), "seed {seed}");
        for weighted in &found.trees {
            for (link, copies) in problem.links.iter().zip(copies(&problem, &weighted.tree)) {
                assert!(copies == 0 || link.max_copies.is_none_or(|cap| copies + link.reserved <= cap), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_bound_from_a_short_search_holds_for_a_long_one() {
    for seed in 0..100 {
        let mut problem = random_problem(seed);
        problem.links.iter_mut().for_each(|link| link.reserved = 0);
        let short = checked(&problem, &MixOptions { effort: 0.02, max_trees: 2, ..exact() });
        let long = checked(&problem, &MixOptions::default());
        assert!(short.bound_mbps >= long.mbps * (1.0 - 1e-9), "seed {seed}");
    }
}

#[test]
fn a_cap_on_children_holds_in_every_tree() {
    let mut problem = uplinks(&[40.0, 3.0, 5.0, 7.0, 9.0, 11.0]);
    problem.links.iter_mut().for_each(|link| link.max_copies = Some(2));
    let found = checked(&problem, &MixOptions::default());
    assert!(found.trees.iter().flat_map(|weighted| copies(&problem, &weighted.tree)).all(|copies| copies <= 2));
    // The source gives two of each tree's five edges, and the others' 35 Mbit/s give three.
    assert!(found.mbps >= 0.97 * 35.0 / 3.0, "{}", found.mbps);
}

#[test]
fn at_equal_rates_the_least_traffic_wins() {
    // The source's uplink limits the rate. Hosts 1 and 2 are near each other, and far from the source.
    let paths = vec![path(0, 1, vec![0, 1, 2]), path(0, 2, vec![1, 2, 3, 4]), path(1, 2, vec![3])];
    let problem = Problem { hosts: 3, source: 0, links: [10.0, 99.0, 99.0, 99.0, 99.0].map(link).into(), paths };
    let star = Tree { parents: vec![None, Some(0), Some(0)], paths: vec![None, Some(0), Some(1)] };
    let found = checked(&problem, &MixOptions { start: vec![star], ..exact() });
    assert_eq!(found.trees.len(), 1);
    assert_eq!(found.trees[0].tree.parents, [None, Some(0), Some(1)]);
}

#[test]
fn slack_gives_up_a_costly_detour() {
    let paths = vec![path(0, 1, vec![0]), path(0, 1, vec![1, 2, 3])];
    let problem = Problem { hosts: 2, source: 0, links: [10.0, 0.5, 9.0, 9.0].map(link).into(), paths };
    assert_near(checked(&problem, &exact()).mbps, 10.5);
    let thrifty = checked(&problem, &MixOptions { slack: 0.1, ..exact() });
    assert_near(thrifty.mbps, 10.0);
    assert_eq!(thrifty.trees.len(), 1);
}

#[test]
fn with_no_limit_there_is_one_tree_at_an_infinite_rate() {
    let mut unlimited = uplinks(&[1.0, 1.0, 1.0]);
    unlimited.links[0].mbps = None;
    for problem in [unlimited, uplinks(&[1.0])] {
        let found = mix(&problem, &MixOptions::default()).unwrap();
        assert_eq!((found.trees.len(), found.mbps, found.bound_mbps), (1, f64::INFINITY, f64::INFINITY));
    }
}

#[test]
fn bad_input_is_refused() {
    let problem = uplinks(&[1.0, 1.0, 1.0]);
    let ring = Tree { parents: vec![None, Some(2), Some(1)], paths: vec![None, Some(5), Some(3)] };
    let cases = [
        MixOptions { tolerance: f64::NAN, ..exact() },
        MixOptions { max_trees: 0, ..exact() },
        MixOptions { effort: -1.0, ..exact() },
        MixOptions { slack: 1.0, ..exact() },
        MixOptions { start: vec![ring], ..exact() },
        MixOptions { start: vec![Tree { parents: Vec::new(), paths: vec![None, Some(0), Some(99)] }], ..exact() },
    ];
    for options in cases {
        assert!(matches!(mix(&problem, &options), Err(PlanError::Invalid(_))), "{options:?}");
    }
    assert_eq!(mix(&graph(3, &[(0, 1, 1.0)]), &exact()), Err(PlanError::Unreachable { host: 2 }));
}
