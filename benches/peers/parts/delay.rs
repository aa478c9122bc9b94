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
/// The relays of each chain. A hop is the second less the first, in which the clients at their ends cancel out. The
/// relays of the longest may fill the machine's cores, and so wait for each other.
const RELAYS: [usize; 3] = [1, 2, 5];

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
        let added = |[one, two, _]: [Vec<f64>; 3]| median(two) - median(one);
        median(rounds.iter().map(|round| added(round[system].clone())))
    });
    let row = |name: &str, [ours, nats]: [f64; 2], target: &str| {
        format!("{name} | {ours:.0} | {nats:.0} | {:.2} | {target}", ours / nats)
    };
    let mut rows = vec![row("Added by one hop, median", hop, &format!("ratio {}", at_most(hop[0] / hop[1], 1.25)))];
    for (chain, name) in [(0, "one relay"), (2, "five relays")] {
        let tail = pooled(chain, 0.99);
        let target = if chain == 0 { at_most(tail[0], 5000.0) } else { "none".into() };
        rows.push(row(&format!("End to end through {name}, median"), pooled(chain, 0.5), "none"));
        rows.push(row(&format!("End to end through {name}, 99th percentile"), tail, &target));
    }
    table("Delay at 10 Mbit/s, µs | treecast | nats-server | treecast / NATS | Target", rows);
}
