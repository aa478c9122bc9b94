//! How the simulator and the control plane grow with the group: `cargo bench --bench scale [-- HOSTS...]`.

#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "peers/report.rs"]
mod report;

use std::{process::Command, time::Instant};

use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use report::{at_least, at_most, table};
use serde_json::Value;

const SIZES: [usize; 5] = [100, 300, 1000, 3000, 10_000];

struct Run {
    hosts: usize,
    seconds: f64,
    /// In all threads.
    processor_seconds: f64,
    gigabytes: f64,
    outcome: Value,
}

/// Of all runs so far.
fn processor_seconds() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
}

impl Run {
    /// Memory is the peak of all runs so far, so they must come in order of size.
    fn of(hosts: usize) -> Self {
        let (mut command, began, spent) =
            (Command::new(env!("CARGO_BIN_EXE_treecast")), Instant::now(), processor_seconds());
        let output = command.args(["sim", "steady", "--json", "--hosts", &hosts.to_string()]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let gigabytes = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() as f64 * 1024e-9;
        let outcome = serde_json::from_slice(&output.stdout).unwrap();
        Self {
            hosts,
            seconds: began.elapsed().as_secs_f64(),
            processor_seconds: processor_seconds() - spent,
            gigabytes,
            outcome,
        }
    }

    fn figure(&self, field: &str) -> f64 {
        self.outcome[field].as_f64().unwrap()
    }

    fn row(&self) -> String {
        let fields = ["clusters", "depth", "mean_delay_ms", "control_bytes_per_host_s", "busiest_leader_messages_s"];
        let figures = fields.map(|field| format!("{:.0}", self.figure(field))).join(" | ");
        let (Self { hosts, seconds, processor_seconds, gigabytes, .. }, leader) =
            (self, self.figure("busiest_leader_bytes_s") / 1e3);
        format!("{hosts} | {figures} | {leader:.0} | {seconds:.1} | {processor_seconds:.1} | {gigabytes:.2}")
    }
}

fn main() {
    let (flags, sizes): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return;
    }
    let Ok(mut sizes) = sizes.iter().map(|size| size.parse()).collect::<Result<Vec<usize>, _>>() else {
        eprintln!("error: each argument is a number of hosts");
        std::process::exit(2);
    };
    sizes.sort_unstable();
    let runs: Vec<_> = if sizes.is_empty() { &SIZES[..] } else { &sizes }.iter().copied().map(Run::of).collect();
    table(
        "Hosts | Clusters | Depth | Mean delay, ms | Control, B/s a host | Busiest leader, messages/s | Busiest leader, kB/s | Real time, s | CPU, s | Memory, GB",
        runs.iter().map(Run::row),
    );

    let of = |hosts| runs.iter().find(|run| run.hosts == hosts);
    let Some((small, large)) = of(1000).zip(of(10_000)) else { return };
    let control = |run: &Run| run.figure("control_bytes_per_host_s");
    let delivered = large.figure("delivered_fraction");
    let limits = [
        ("Seconds", large.seconds, 120.0),
        ("Gigabytes", large.gigabytes, 4.0),
        ("Time, over that at 1,000", large.seconds / small.seconds, 15.0),
        ("CPU time, over that at 1,000", large.processor_seconds / small.processor_seconds, 15.0),
        ("Memory, over that at 1,000", large.gigabytes / small.gigabytes, 15.0),
        ("Control bytes a host, over those at 1,000", control(large) / control(small), 1.5),
    ];
    let limits = limits.map(|(name, value, limit)| format!("{name} | {value:.2} | {}", at_most(value, limit)));
    let whole = format!("Share delivered | {delivered} | {}", at_least(delivered, 1.0));
    table("At 10,000 hosts | Result | Target", [whole].into_iter().chain(limits));
}
