//! Recovery and striping on shaped links. As root: `cargo bench --bench lab [-- NAME...]`.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod lab;
#[path = "../support/mod.rs"]
mod support;

use std::{
    thread,
    time::{Duration, Instant},
};

use lab::{DETOUR, Family, Lab, Live, TRIANGLE, TWO_SITES, wait_for};
use nix::sys::signal::Signal;
use treecast_cluster_sim::Scenario;

type Benchmark = (&'static str, fn() -> String);

fn main() {
    let benchmarks: [Benchmark; 6] = [
        ("narrow", narrow),
        ("kill", || parity(Signal::SIGKILL)),
        ("freeze", || parity(Signal::SIGSTOP)),
        ("stripe", stripe),
        ("takeover", takeover),
        ("simulator", simulator),
    ];
    let (flags, names): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag and perhaps without root.
    if !flags.iter().any(|flag| flag == "--bench") {
        return;
    }
    if let Some(unknown) = names.iter().find(|name| benchmarks.iter().all(|known| known.0 != *name)) {
        eprintln!("error: {unknown} is not one of {}", benchmarks.map(|known| known.0).join(", "));
        std::process::exit(2);
    }
    for (name, run) in benchmarks {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("{name:9} {}", run());
        }
    }
}

fn narrow() -> String {
    let lab = Lab::start(TRIANGLE, Family::V4, &[]);
    lab.surveyed();
    let live = Live::start(&lab, 3.0, &[]);
    lab.cut_the_tree();
    format!("back at full rate after {:.1} s (target 10)", live.full_rate_after(Instant::now()).as_secs_f64())
}

fn parity(signal: Signal) -> String {
    const WATCH: Duration = Duration::from_secs(6);
    let lab = Lab::start(TWO_SITES, Family::V4, &[]);
    lab.surveyed();
    let mut live = Live::start(&lab, 2.0, &["--trees", "4", "--parity", "1"]);
    let watch = |live: &Live| {
        let began = Instant::now();
        thread::sleep(WATCH);
        live.longest_pause(began).as_millis()
    };
    let calm = watch(&live);
    let trees: Vec<_> = (0..4).map(|tree| lab.parents(tree)).collect();
    let parents: Vec<_> = trees.iter().flat_map(|tree| tree.values().cloned()).collect();
    let children = |host: &&String| parents.iter().filter(|parent| parent == host).count();
    let relay = lab.hosts[1..].iter().max_by_key(children).filter(|host| children(host) > 0).expect("a host relays");
    live.arrivals.remove(relay);
    lab.signal(relay, signal);
    let (pause, relayed) = (watch(&live), trees.iter().filter(|tree| tree.values().any(|host| host == relay)).count());
    format!(
        "longest pause {pause} ms (target 100), and {calm} ms before the fault; {relay} relayed {relayed} of 4 trees"
    )
}

fn stripe() -> String {
    let lab = Lab::start(TRIANGLE, Family::V4, &[]);
    lab.surveyed();
    // Every tree crosses one of the triangle's sides, which are equal.
    let best = lab.net.network.links().iter().filter_map(|link| link.mbps).fold(f64::INFINITY, f64::min);
    let mbps = lab.send_file("file", 24, &["--trees", "2"]);
    format!("{mbps:.1} Mbit/s, {:.2} times the best single tree's {best} (target 1.3)", mbps / best)
}

fn takeover() -> String {
    let lab = Lab::start(TWO_SITES, Family::V4, &[]);
    lab.surveyed();
    let leader = wait_for("three supernodes", 300, || {
        let cluster = lab.status(&lab.hosts[0])["clusters"][1].clone();
        cluster["leader"].as_str().filter(|_| cluster["supernodes"][2].is_string()).map(str::to_owned)
    });
    // A node logs this once it has committed an entry in its own term.
    let site = || lab.hosts.iter().filter(|host| host[..1] == leader[..1]);
    let takeovers = || site().map(|host| lab.log(host).matches("leads=true").count()).sum::<usize>();
    let (before, began) = (takeovers(), Instant::now());
    lab.signal(&leader, Signal::SIGKILL);
    wait_for("a successor", 5, || (takeovers() > before).then_some(()));
    format!("first commit after {:.2} s (target 2)", began.elapsed().as_secs_f64())
}

fn simulator() -> String {
    const MEGABYTES: usize = 24;
    let compare = |(name, file): (&str, &str)| {
        let lab = Lab::start(file, Family::V4, &[]);
        lab.surveyed();
        let real = MEGABYTES as f64 * 8.0 / lab.send_file("file", MEGABYTES, &[]);
        let scenario = Scenario::parse(&format!("stream.megabytes = {MEGABYTES}"), &[]).unwrap();
        let outcome = treecast_cluster_sim::run(&scenario, &lab.net.network, 1, &mut |_, _| {}).unwrap();
        let simulated = outcome.delivery_s.expect("the file arrives");
        format!("{name} {simulated:.1} s, {:.2} of the real {real:.1} s", simulated / real)
    };
    format!("{} (target 0.85 to 1.15)", [("detour", DETOUR), ("two sites", TWO_SITES)].map(compare).join("; "))
}
