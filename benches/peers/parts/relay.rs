//! A relay's processor time for each gigabyte that it forwards, and its peak throughput.

use crate::{
    copy, group, nats,
    report::{at_most, median, table},
    route::{Payload, Poured, Route},
};

const ROUNDS: usize = 3;
/// nats-server's best message sizes for a file, from 4 kB to its limit of 1 MB. It is judged by the better of them.
const NATS_FILES: [Payload; 2] = [Payload::File(32_000), Payload::File(1_000_000)];

struct Case {
    name: &'static str,
    payload: Payload,
    mbps: Option<f64>,
    /// What is sent at fan-out 1 and at 8.
    megabytes: [f64; 2],
    /// At fan-out 8, as a multiple of nats-server's processor time.
    target: f64,
}

const CASES: [Case; 3] = [
    Case { name: "File", payload: Payload::FILE, mbps: None, megabytes: [300.0, 100.0], target: 0.8 },
    Case { name: "Datagrams", payload: Payload::Datagrams, mbps: None, megabytes: [150.0, 75.0], target: 1.0 },
    Case {
        name: "Datagrams at 100 Mbit/s",
        payload: Payload::Datagrams,
        mbps: Some(100.0),
        megabytes: [15.0, 15.0],
        target: 1.0,
    },
];

pub fn run() {
    let (mut costs, mut peaks) = (Vec::new(), Vec::new());
    for case in CASES {
        for (fan_out, megabytes) in [1, 8].into_iter().zip(case.megabytes) {
            let measure = |mut route: Route| {
                // Windows and buffers grow to their size first.
                route.pour(megabytes / 5.0, case.mbps);
                route.pour(megabytes, case.mbps)
            };
            let for_nats = if let Payload::File(_) = case.payload { &NATS_FILES[..] } else { &[case.payload] };
            let rounds = [(); ROUNDS].map(|()| {
                let mut round = vec![measure(group::star(case.payload, fan_out))];
                round.push(measure(copy::relay(case.payload, fan_out)));
                round.extend(for_nats.iter().map(|&payload| measure(nats::chain(payload, 1, fan_out))));
                round
            });
            let medians = |figure: fn(&Poured) -> f64, better: fn(f64, f64) -> f64| {
                let of = |system: usize| median(rounds.iter().map(|round| figure(&round[system])));
                [of(0), (2..rounds[0].len()).map(of).reduce(better).unwrap(), of(1)]
            };
            let row = |[ours, nats, floor]: [f64; 3]| {
                format!("{} | {fan_out} | {ours:.2} | {nats:.2} | {floor:.2} | {:.2}", case.name, ours / nats)
            };
            let cost = medians(|poured| poured.cpu_seconds / poured.gigabytes, f64::min);
            let target = if fan_out == 8 { at_most(cost[0] / cost[1], case.target) } else { "none".into() };
            costs.push(format!("{} | {target}", row(cost)));
            if case.mbps.is_none() {
                peaks.push(row(medians(|poured| poured.gigabytes * 8.0 / poured.seconds, f64::max)));
            }
        }
    }
    let columns = "Fan-out | treecast | nats-server | TLS copy | treecast / NATS";
    table(&format!("Relay's CPU, s/GB | {columns} | Target"), costs);
    table(&format!("Peak forwarded, Gbit/s | {columns}"), peaks);
}
