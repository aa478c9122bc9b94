//! Max-Delta: trace where the known graph and the coordinates disagree most, since a link is missing there.

use std::{cmp::Reverse, collections::BinaryHeap};

use rustc_hash::FxHashMap;
use treecast_proto::Trace;

use super::coordinates::{Point, distance};

/// Picks up to `quotas[host]` new targets for each host. `traces` are `(from, to, trace)`, by index into `points`.
pub fn max_delta(
    points: &[Point],
    traces: &[(usize, usize, &Trace)],
    quotas: &[usize],
    allowed: impl Fn(usize, usize) -> bool,
) -> Vec<(usize, usize)> {
    let hosts = points.len();
    let graph = graph(hosts, traces);
    let mut traced = vec![false; hosts * hosts];
    let mut incoming = vec![0u32; hosts];
    for &(from, to, _) in traces {
        traced[from * hosts + to] = true;
        incoming[to] += 1;
    }
    let mut picks = Vec::new();
    for from in (0..hosts).filter(|&from| quotas[from] > 0) {
        let known_us = distances(&graph, from);
        let mut targets: Vec<_> =
            (0..hosts).filter(|&to| to != from && !traced[from * hosts + to] && allowed(from, to)).collect();
        // Whole milliseconds, so that noise does not outweigh spreading the traces over all targets.
        let delta_ms = |to: usize| (known_us[to] as f32 / 1e3 - distance(&points[from], &points[to])) as i64;
        targets.sort_by_cached_key(|&to| (Reverse(delta_ms(to)), incoming[to], (to + hosts - from) % hosts));
        for &to in targets.iter().take(quotas[from]) {
            incoming[to] += 1;
            picks.push((from, to));
        }
    }
    picks
}

/// Hosts, then router addresses, joined by the round trip that each hop added.
fn graph(hosts: usize, traces: &[(usize, usize, &Trace)]) -> Vec<Vec<(usize, u32)>> {
    let (mut routers, mut edges, mut stops) = (FxHashMap::default(), FxHashMap::default(), Vec::new());
    for &(from, to, trace) in traces {
        for hop in &trace.routers {
            let next = hosts + routers.len();
            stops.extend(hop.address.map(|ip| (*routers.entry((ip.high, ip.low)).or_insert(next), hop.rtt_us)));
        }
        let mut last = (from, 0);
        for (node, rtt_us) in stops.drain(..).chain([(to, trace.rtt_us)]) {
            let step = rtt_us.saturating_sub(last.1);
            edges.entry((last.0, node)).and_modify(|least: &mut u32| *least = step.min(*least)).or_insert(step);
            last = (node, rtt_us.max(last.1));
        }
    }
    let mut graph = vec![Vec::new(); hosts + routers.len()];
    for ((a, b), step) in edges {
        graph[a].push((b, step));
        graph[b].push((a, step));
    }
    graph
}

fn distances(graph: &[Vec<(usize, u32)>], from: usize) -> Vec<u32> {
    let mut best = vec![u32::MAX; graph.len()];
    best[from] = 0;
    let mut queue = BinaryHeap::from([Reverse((0, from))]);
    while let Some(Reverse((so_far, node))) = queue.pop() {
        if so_far > best[node] {
            continue;
        }
        for &(next, step) in &graph[node] {
            if so_far.saturating_add(step) < best[next] {
                best[next] = so_far + step;
                queue.push(Reverse((best[next], next)));
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::{super::link::tests::trace, *};

    #[test]
    fn the_pair_that_is_nearer_than_the_graph_says_is_traced_first() {
        // The graph is a chain 0-1-2-3 of 4 ms steps, and the coordinates put host 3 beside host 0.
        let traces = [trace(&[1, 2, 3]), trace(&[4, 5, 6]), trace(&[7, 8, 9])];
        let known: Vec<_> = traces.iter().enumerate().map(|(i, trace)| (i, i + 1, trace)).collect();
        let points = [0.0, 4.0, 8.0, 1.0].map(|x| [x, 0.0, 0.0, 0.0, 0.0]);
        assert_eq!(max_delta(&points, &known, &[1, 0, 0, 0], |_, _| true), [(0, 3)]);
        assert_eq!(max_delta(&points, &known, &[1, 0, 0, 0], |_, to| to != 3), [(0, 2)]);
    }
}
