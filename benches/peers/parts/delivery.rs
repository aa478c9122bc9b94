//! A file to every host of a lab with delay, loss and uneven hosts, against the most that the lab's links allow.

use std::{
    collections::BTreeMap,
    io::Write,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use crate::{
    copy,
    lab::{BINARY, CONTINENTS, Family, HOMES, Lab, Net, OFFICES, Transfer, without_slow_hosts},
    nats,
    report::{median, table},
    route::Route,
    torrent,
};

/// How long a group has to measure its links, once all its hosts have joined.
const SETTLING: Duration = Duration::from_secs(15);
/// Several times what the slowest host's link needs for a file.
const PATIENCE: Duration = Duration::from_secs(400);

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    network: &'static str,
    megabytes: usize,
}

const CASES: [Case; 3] = [
    Case { name: "continents", network: CONTINENTS, megabytes: 24 },
    Case { name: "homes", network: HOMES, megabytes: 16 },
    Case { name: "offices", network: OFFICES, megabytes: 16 },
];

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Treecast,
    Libtorrent,
    Nats,
    Unicast,
}

impl System {
    const ALL: [Self; 4] = [Self::Treecast, Self::Libtorrent, Self::Nats, Self::Unicast];

    fn name(self) -> &'static str {
        match self {
            Self::Treecast => "treecast",
            Self::Libtorrent => "libtorrent",
            Self::Nats => "nats",
            Self::Unicast => "unicast",
        }
    }
}

/// What to run.
pub struct Selection {
    cases: Vec<Case>,
    pub systems: Vec<System>,
    rounds: usize,
}

impl Selection {
    /// Reads names of labs, names of systems and a number of rounds, between commas. With no lab named it takes all
    /// labs, and likewise for systems.
    pub fn parse(list: &str) -> Result<Self, String> {
        let mut selection = Self { cases: Vec::new(), systems: Vec::new(), rounds: 1 };
        for word in list.split_terminator(',') {
            if let Some(case) = CASES.into_iter().find(|case| case.name == word) {
                selection.cases.push(case);
            } else if let Some(system) = System::ALL.into_iter().find(|system| system.name() == word) {
                selection.systems.push(system);
            } else if let Ok(rounds @ 1..) = word.parse() {
                selection.rounds = rounds;
            } else {
                let labs = CASES.map(|case| case.name).join(", ");
                let systems = System::ALL.map(System::name).join(", ");
                return Err(format!("{word} is not a lab ({labs}), a system ({systems}) or a number of rounds"));
            }
        }
        if selection.cases.is_empty() {
            selection.cases = CASES.into();
        }
        if selection.systems.is_empty() {
            selection.systems = System::ALL.into();
        }
        Ok(selection)
    }
}

/// One delivery.
struct Outcome {
    /// Until the last host that is not slow had the file.
    seconds: f64,
    /// Until the last slow host had it, on a lab that has some.
    slow_seconds: Option<f64>,
    /// The bytes between routers until every host had it, as a multiple of the file.
    copies: f64,
}

/// The deliveries run one at a time, because a delay line that waits for a core adds delay of its own.
pub fn run(selection: &Selection) {
    let mut rows = Vec::new();
    for &case in &selection.cases {
        let limit_mbps = limit_mbps(case.network);
        for &system in &selection.systems {
            let outcomes: Vec<_> = (0..selection.rounds).map(|_| deliver(case, system)).collect();
            rows.push(row(case, limit_mbps, system, &outcomes));
        }
    }
    table("Lab | MB | Limit, Mbit/s | System | Seconds | Of the limit | Link copies | Slow hosts, seconds", rows);
}

fn row(case: Case, limit_mbps: f64, system: System, outcomes: &[Outcome]) -> String {
    let Case { name, megabytes, .. } = case;
    let seconds = median(outcomes.iter().map(|outcome| outcome.seconds));
    let share = megabytes as f64 * 8.0 / seconds / limit_mbps;
    let copies = median(outcomes.iter().map(|outcome| outcome.copies));
    let slow_seconds: Option<Vec<f64>> = outcomes.iter().map(|outcome| outcome.slow_seconds).collect();
    let slow = slow_seconds.map_or("none".into(), |seconds| format!("{:.1}", median(seconds)));
    let system = system.name();
    format!("`{name}` | {megabytes} | {limit_mbps:.1} | {system} | {seconds:.1} | {share:.2} | {copies:.2} | {slow}")
}

/// The rate of the best mix of trees to the hosts that are not slow.
fn limit_mbps(network: &str) -> f64 {
    let mut command = Command::new(BINARY);
    command.args(["plan", "-", "--trees", "best", "--json"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut planner = command.stderr(Stdio::piped()).spawn().unwrap();
    let written = planner.stdin.take().unwrap().write_all(without_slow_hosts(network).as_bytes());
    let output = planner.wait_with_output().unwrap();
    assert!(output.status.success(), "treecast plan failed: {}", String::from_utf8_lossy(&output.stderr));
    written.unwrap();
    let plan: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    plan["bandwidth_mbps"].as_f64().expect("the plan has a bandwidth")
}

/// Builds the lab anew, so that no delivery gains from what an earlier one learnt.
fn deliver(case: Case, system: System) -> Outcome {
    let outcome = match system {
        System::Treecast => by_treecast(case),
        System::Libtorrent => by_libtorrent(case),
        System::Nats => by_route(case, nats::sites),
        System::Unicast => by_route(case, copy::unicast),
    };
    eprintln!("{} on {}: {:.1} s, {:.2} copies", system.name(), case.name, outcome.seconds, outcome.copies);
    outcome
}

fn by_treecast(case: Case) -> Outcome {
    let lab = Lab::join(case.network, &[]);
    thread::sleep(SETTLING);
    measure(case, &lab.net, || Transfer::of_file(&lab, "file", case.megabytes, &[]).wait_for(&lab.hosts[1..], PATIENCE))
}

fn by_libtorrent(case: Case) -> Outcome {
    let net = Net::build(case.network, Family::V4);
    measure(case, &net, || torrent::deliver(&net, case.megabytes))
}

fn by_route(case: Case, connect: fn(&Net) -> Route) -> Outcome {
    let net = Net::build(case.network, Family::V4);
    let mut route = connect(&net);
    measure(case, &net, || {
        let poured = route.pour(case.megabytes as f64, None);
        net.hosts().into_iter().skip(1).zip(poured.outlet_seconds).collect()
    })
}

/// `deliver` gives the seconds that each receiving host took.
fn measure(case: Case, net: &Net, deliver: impl FnOnce() -> BTreeMap<String, f64>) -> Outcome {
    let bytes_before = net.bytes_between_routers();
    let mut finished = deliver();
    let bytes = net.bytes_between_routers() - bytes_before;
    let slow_seconds = net.slow_hosts.iter().filter_map(|host| finished.remove(host)).reduce(f64::max);
    let seconds = finished.into_values().fold(0.0, f64::max);
    Outcome { seconds, slow_seconds, copies: bytes as f64 / (case.megabytes as f64 * 1e6) }
}
