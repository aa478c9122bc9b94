//! The planner's speed and memory, each as a share of its target: `cargo bench -p treecast-planner`.
//!
//! Network files named after `--` are timed too. Times leave out reading the network and finding its routes.

use std::error::Error;
use std::time::Instant;

use treecast_planner::{MixOptions, Options, Overlay, Plan, Problem, Roster, attach, mix, plan};
use treecast_underlay::{Routes, TransitStub, formats};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Milliseconds of this thread's CPU time where Linux tells it, so that a busy machine skews little. Else of the clock.
fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let cpu_ms = || {
        // The counter is only brought up to date when the thread passes through the scheduler.
        std::thread::yield_now();
        let stat = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
        stat.split(' ').next()?.parse::<f64>().ok().filter(|&ns| ns > 0.0).map(|ns| ns / 1e6)
    };
    let (cpu, clock) = (cpu_ms(), Instant::now());
    let result = work();
    let wall_ms = clock.elapsed().as_secs_f64() * 1e3;
    (result, cpu_ms().zip(cpu).map_or(wall_ms, |(end, start)| (end - start).min(wall_ms)))
}

fn show(case: &str, value: f64, unit: &str, target: Option<f64>, remark: &str) {
    let share = target.map_or(String::new(), |target| format!("{:.2} of {target} {unit}", value / target));
    println!("{case:44}{value:10.3} {unit}  {share:18}{remark}");
}

fn time_plan(case: &str, problem: &Problem, options: &Options, target_ms: Option<f64>) -> Outcome<Plan> {
    let (plan, ms) = timed(|| plan(problem, options));
    let plan = plan?;
    let reached = plan.bandwidth_mbps.zip(plan.bound_mbps).map_or(f64::NAN, |(mbps, bound)| mbps / bound);
    show(case, ms, "ms", target_ms, &format!("{reached:.3} of its bound, mean delay {:.0} ms", plan.mean_delay_ms));
    Ok(plan)
}

fn time_mix(case: &str, problem: &Problem, options: &MixOptions, target_ms: Option<f64>) -> Outcome<()> {
    let (found, ms) = timed(|| mix(problem, options));
    let found = found?;
    let remark = format!("{:.3} of its bound, with {} trees", found.mbps / found.bound_mbps, found.trees.len());
    show(case, ms, "ms", target_ms, &remark);
    Ok(())
}

/// Mixes at a leader's effort, and a thorough one.
fn time_mixes() -> Outcome<()> {
    let quick = MixOptions { effort: 0.2, tolerance: 0.03, ..MixOptions::default() };
    let duplex = |hosts| TransitStub { hosts, duplex: true, access_mbps: 100.0..=100.0, ..TransitStub::default() };
    time_mix("mix, 16 hosts, all pairs, effort 0.2", &generated(&duplex(16), true)?, &quick, Some(10.0))?;
    time_mix("mix, 64 hosts, all pairs, effort 0.2", &generated(&duplex(64), true)?, &quick, Some(50.0))?;
    time_mix("mix, 4,000 hosts, sparse, effort 0.2", &generated(&duplex(4000), false)?, &quick, Some(1e3))?;
    let thorough = MixOptions { effort: 2.0, ..MixOptions::default() };
    time_mix("mix, 1,000 hosts, all pairs, effort 2", &generated(&duplex(1000), true)?, &thorough, Some(5e3))
}

fn generated(shape: &TransitStub, all_pairs: bool) -> Outcome<Problem> {
    let network = shape.generate(1)?;
    let routes = Routes::new(&network);
    Ok(match all_pairs {
        true => Overlay::new(&network, &routes).problem,
        false => Overlay::between(&network, &routes, routes.sample_paths(shape.hosts, 1).into_keys()).problem,
    })
}

/// The last host joins again: once in a roster that is kept, and once through `attach`, which builds one first.
fn time_join(problem: &Problem, planned: &Plan) -> Outcome<()> {
    let (mut parents, last) = (planned.trees[0].parents.clone(), problem.hosts - 1);
    parents[last] = None;
    let options = Options { previous: vec![parents], ..Options::default() };
    let mut roster = Roster::new(problem, &options)?;
    let (joined, ms) = timed(|| roster.join(last));
    assert!(joined, "the host has a path from the tree");
    show("  one join", ms, "ms", Some(1.0), "");
    let (attached, ms) = timed(|| attach(problem, &options));
    attached?;
    show("  one join, from scratch", ms, "ms", None, "");
    Ok(())
}

fn main() -> Outcome<()> {
    let afresh = Options::default();
    let paper = |hosts| TransitStub { hosts, ..TransitStub::default() };
    let fast_access = |hosts| TransitStub { access_mbps: 100.0..=100.0, ..paper(hosts) };
    for hosts in [4, 16, 64] {
        let problem = generated(&TransitStub { duplex: true, ..paper(hosts) }, true)?;
        time_plan(
            &format!("{hosts} hosts, duplex, all pairs, effort 0.1"),
            &problem,
            &Options { effort: 0.1, ..afresh.clone() },
            None,
        )?;
    }
    let cases = [
        ("64 hosts, all pairs", paper(64), true, 50.0),
        ("64 hosts, duplex, all pairs", TransitStub { duplex: true, ..paper(64) }, true, 50.0),
        ("64 hosts, fast access, all pairs", fast_access(64), true, 50.0),
        ("1,024 hosts, fast access, 2 log2 N paths", fast_access(1024), false, 1e3),
        ("10,000 hosts, 2 log2 N paths", paper(10_000), false, 15e3),
        ("10,000 hosts, fast access, 2 log2 N paths", fast_access(10_000), false, 15e3),
    ];
    for (case, shape, all_pairs, target_ms) in cases {
        let problem = generated(&shape, all_pairs)?;
        time_join(&problem, &time_plan(case, &problem, &afresh, Some(target_ms))?)?;
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    if let Some(kib) = peak {
        show("peak memory, routes included", kib * 1024.0 / 1e6, "MB", Some(1e3), "");
    }
    time_mixes()?;
    for file in std::env::args().skip(1).filter(|argument| !argument.starts_with("--")) {
        let network = formats::read(&std::fs::read(&file)?)?.with_hosts(None, 0)?.network;
        let case = file.rsplit('/').next().unwrap_or(&file);
        let problem = Overlay::new(&network, &Routes::new(&network)).problem;
        time_plan(case, &problem, &afresh, None)?;
        time_mix("  its mix", &problem, &MixOptions::default(), None)?;
    }
    Ok(())
}
