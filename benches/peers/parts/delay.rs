//! The delay that one relay adds to a stream of datagrams.

use crate::{
    group, nats,
    report::{at_most, median, quantile, table},
    route::Payload,
};

const MBPS: f64 = 10.0;
const ROUNDS: usize = 9;
/// A node's memory grows until it holds ten seconds of the stream.
const WARM_UP_ROUNDS: usize = 3;
const ROUND_SECONDS: f64 = 1.0;
/// The relays of the short chain and of the long one. The clients at their ends cancel out.
const RELAYS: [usize; 2] = [1, 5];

pub fn run() {
    let mut routes = [RELAYS.map(group::chain), RELAYS.map(|length| nats::chain(Payload::Datagrams, length, 1))];
    let mut round = || {
        let megabytes = ROUND_SECONDS * MBPS / 8.0;
        routes.each_mut().map(|chains| chains.each_mut().map(|chain| chain.pour(megabytes, Some(MBPS)).delays))
    };
    for _ in 0..WARM_UP_ROUNDS {
        round();
    }
    let rounds = [(); ROUNDS].map(|()| round());
    let both = |figure: &dyn Fn(usize) -> f64| [0, 1].map(figure);
    let pooled = |chain: usize, share| {
        both(&|system| quantile(rounds.iter().flat_map(|round| round[system][chain].iter().copied()), share))
    };
    let hop = both(&|system| {
        let added = |[short, long]: [Vec<f64>; 2]| (median(long) - median(short)) / (RELAYS[1] - RELAYS[0]) as f64;
        median(rounds.iter().map(|round| added(round[system].clone())))
    });
    let row = |name: &str, [ours, nats]: [f64; 2], target: &str| {
        format!("{name} | {ours:.0} | {nats:.0} | {:.2} | {target}", ours / nats)
    };
    let mut rows = vec![row("Added by one hop, median", hop, &format!("ratio {}", at_most(hop[0] / hop[1], 1.5)))];
    for (chain, name) in ["one relay", "five relays"].into_iter().enumerate() {
        let tail = pooled(chain, 0.99);
        let target = if chain == 0 { at_most(tail[0], 5000.0) } else { "none".into() };
        rows.push(row(&format!("End to end through {name}, median"), pooled(chain, 0.5), "none"));
        rows.push(row(&format!("End to end through {name}, 99th percentile"), tail, &target));
    }
    table("Delay at 10 Mbit/s, µs | treecast | nats-server | treecast / NATS | Target", rows);
}
