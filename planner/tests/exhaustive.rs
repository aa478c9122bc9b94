//! Seeded random networks, small enough to try every tree.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use treecast_planner::{Algorithm, Goal, Link, Options, Path, Plan, PlanError, Problem, Spare, attach, plan};

/// Hosts with an access link each, whose paths cross random core links. `plain` is the paper's model: shared links,
/// paths both ways, no caps.
fn random_problem(seed: u64, plain: bool) -> Problem {
    let rng = &mut Pcg64Mcg::seed_from_u64(seed);
    let (hosts, core) = (rng.random_range(2..=7), rng.random_range(1..=6));
    let duplex = !plain && rng.random_bool(0.5);
    let link = |_| Link {
        mbps: (plain || rng.random_bool(0.9)).then(|| f64::from(rng.random_range(1..=12))),
        max_copies: (!plain && rng.random_bool(0.1)).then(|| rng.random_range(1..=3)),
        reserved: u32::from(!plain && rng.random_bool(0.1)),
    };
    let links = (0..2 * (hosts + core)).map(link).collect();
    let mut paths = Vec::new();
    for a in 0..hosts {
        for b in 0..a {
            if b + 1 < a && rng.random_bool(0.3) {
                continue;
            }
            let crossed: Vec<usize> = (hosts..hosts + core).filter(|_| rng.random_bool(0.3)).collect();
            let delay_ms = f64::from(rng.random_range(0..30));
            for (from, to) in [(b, a), (a, b)] {
                let way = |link: usize, back: bool| 2 * link + usize::from(duplex && back);
                let mut links = vec![way(from, false), way(to, true)];
                links.extend(crossed.iter().map(|&link| way(link, from > to)));
                if plain || from < to || rng.random_bool(0.8) {
                    paths.push(Path { from, to, delay_ms, penalty: 0.0, links });
                }
            }
        }
    }
    Problem { hosts, source: 0, links, paths }
}

#[derive(Clone, Copy, Debug)]
struct Score {
    mbps: f64,
    stress: u32,
    delay_ms: f64,
    within_caps: bool,
}

/// `None` unless `feeds` is a spanning tree.
fn score(problem: &Problem, feeds: &[Option<usize>]) -> Option<Score> {
    let mut copies = vec![0; problem.links.len()];
    let mut score = Score { mbps: f64::INFINITY, stress: 0, delay_ms: 0.0, within_caps: true };
    for host in 1..problem.hosts {
        let path = &problem.paths[feeds[host]?];
        (path.to == host).then_some(())?;
        path.links.iter().for_each(|&link| copies[link] += 1);
        let (mut at, mut steps) = (host, 0);
        while at != 0 {
            let path = &problem.paths[feeds[at].filter(|_| steps < problem.hosts)?];
            score.delay_ms += path.delay_ms / (problem.hosts - 1) as f64;
            (at, steps) = (path.from, steps + 1);
        }
    }
    for (link, copies) in problem.links.iter().zip(copies).filter(|(_, copies)| *copies > 0) {
        let load = copies + link.reserved;
        score.mbps = score.mbps.min(link.mbps.map_or(f64::INFINITY, |mbps| mbps / f64::from(load)));
        score.within_caps &= link.max_copies.is_none_or(|most| load <= most);
        if link.mbps.is_some() || link.max_copies.is_none() {
            score.stress = score.stress.max(load);
        }
    }
    Some(score)
}

fn every_tree(problem: &Problem) -> Vec<Score> {
    fn extend(problem: &Problem, feeds: &mut Vec<Option<usize>>, scores: &mut Vec<Score>) {
        let host = feeds.len();
        if host == problem.hosts {
            return scores.extend(score(problem, feeds).filter(|score| score.within_caps));
        }
        for index in (0..problem.paths.len()).filter(|&index| problem.paths[index].to == host) {
            feeds.push(Some(index));
            extend(problem, feeds, scores);
            feeds.pop();
        }
    }
    let mut scores = Vec::new();
    extend(problem, &mut vec![None], &mut scores);
    scores
}

fn checked(problem: &Problem, plan: &Plan) -> Score {
    let score = score(problem, &plan.trees[0].paths).expect("a spanning tree");
    assert_eq!(plan.bandwidth_mbps.unwrap_or(f64::INFINITY), score.mbps);
    assert_eq!(plan.max_stress, score.stress);
    assert!((plan.mean_delay_ms - score.delay_ms).abs() < 1e-9);
    score
}

fn with(goal: Goal, algorithm: Algorithm) -> Options {
    Options { goal, algorithm, ..Options::default() }
}

#[test]
fn best_finds_the_optimum_and_never_bounds_below_it() {
    let (mut cases, mut slower, mut loose) = (0, 0, 0);
    for seed in 0..400 {
        let problem = random_problem(seed, false);
        let trees = every_tree(&problem);
        let result = plan(&problem, &Options::default());
        let Some(most) = trees.iter().map(|tree| tree.mbps).reduce(f64::max) else {
            assert!(matches!(result, Err(PlanError::CapsTooTight { .. })), "seed {seed}");
            continue;
        };
        let quickest =
            |rate| trees.iter().filter(|tree| tree.mbps >= rate).map(|tree| tree.delay_ms).fold(f64::MAX, f64::min);
        let widest = result.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let found = checked(&problem, &widest);
        assert!(found.within_caps && found.mbps == most, "seed {seed}: {found:?} against {most}");
        let bound = widest.bound_mbps.unwrap_or(f64::INFINITY);
        assert!(bound >= most, "seed {seed}: bound {bound} against {most}");

        let lightest = checked(&problem, &plan(&problem, &with(Goal::Stress, Algorithm::Best)).unwrap());
        assert_eq!(Some(lightest.stress), trees.iter().map(|tree| tree.stress).min(), "seed {seed}");

        if most.is_finite() {
            let at_rate = checked(&problem, &plan(&problem, &with(Goal::Rate(most / 2.0), Algorithm::Best)).unwrap());
            assert!(at_rate.mbps >= most / 2.0, "seed {seed}");
            slower += usize::from(at_rate.delay_ms > quickest(most / 2.0) + 1e-9);
            let refusal = plan(&problem, &with(Goal::Rate(most * 1.01), Algorithm::Best));
            let Err(PlanError::RateTooHigh { best, links, .. }) = refusal else { panic!("seed {seed}: {refusal:?}") };
            assert!(best.bandwidth_mbps == Some(most) && !links.is_empty(), "seed {seed}");
        }
        cases += 1;
        slower += usize::from(found.delay_ms > quickest(most) + 1e-9);
        loose += usize::from(bound > most * 1.05);
    }
    assert!(cases > 300 && slower * 50 <= cases && loose * 10 <= cases, "{slower} slower and {loose} loose of {cases}");
}

#[test]
fn algorithm_1_meets_theorem_2() {
    for seed in 0..400 {
        let problem = random_problem(seed, true);
        let least = every_tree(&problem).iter().map(|tree| tree.stress).min().unwrap();
        let theirs = plan(&problem, &with(Goal::Stress, Algorithm::Paper)).unwrap();
        let k = checked(&problem, &theirs).stress;
        let heavy = |link: &&usize| theirs.copies[**link] + 1 >= k;
        let x =
            theirs.trees[0].paths.iter().flatten().map(|&path| problem.paths[path].links.iter().filter(heavy).count());
        // The theorem's fraction |B| / (|S| + |B|) is below 1, and the other terms are whole.
        assert!(k <= x.max().unwrap() as u32 * least, "seed {seed}: stress {k} against {least}");
    }
}

#[test]
fn algorithm_2_gives_a_tree_under_a_true_bound() {
    for seed in 0..200 {
        let problem = random_problem(seed, true);
        let most = every_tree(&problem).iter().map(|tree| tree.mbps).fold(0.0, f64::max);
        let theirs = plan(&problem, &with(Goal::Bandwidth, Algorithm::Paper)).unwrap();
        assert!(checked(&problem, &theirs).mbps <= most && theirs.bound_mbps >= Some(most), "seed {seed}");
    }
}

#[test]
fn any_previous_trees_and_options_give_spanning_trees_and_repeat() {
    for seed in 0..400 {
        let problem = random_problem(seed, false);
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let trees = rng.random_range(1..=3);
        // Cycles, unknown hosts and lists of the wrong length included.
        let previous = (0..rng.random_range(0..=4))
            .map(|_| {
                (0..rng.random_range(0..9)).map(|_| rng.random_bool(0.8).then(|| rng.random_range(0..8))).collect()
            })
            .collect();
        let spare = if seed % 2 == 0 { Spare::Delay } else { Spare::Traffic };
        let options =
            Options { trees, previous, spare, seed, effort: (seed % 3) as f64 / 2.0, slack: 0.1, ..Options::default() };
        let planned = plan(&problem, &options);
        assert_eq!(planned, plan(&problem, &options), "seed {seed}");
        for result in [planned, attach(&problem, &options)] {
            let plan = match result {
                Err(PlanError::CapsTooTight { best, .. }) => *best,
                other => other.unwrap(),
            };
            assert_eq!(plan.trees.len(), trees);
            assert!(plan.trees.iter().all(|tree| score(&problem, &tree.paths).is_some()), "seed {seed}");
            let within = plan.copies.iter().zip(&problem.links).all(|(&copies, link)| {
                copies == 0 || link.max_copies.is_none_or(|most| copies + link.reserved <= most * trees as u32)
            });
            assert!(!within || plan.bound_mbps.is_none() || plan.bandwidth_mbps <= plan.bound_mbps, "seed {seed}");
        }
    }
}
