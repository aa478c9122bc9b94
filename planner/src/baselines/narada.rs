//! Narada (Chu, Rao, Seshan and Zhang): a mesh that members tune for delay, and the shortest paths on it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::Overlay;
use crate::model::Model;

const ROUNDS: usize = 24;
const PROBES: usize = 12;
/// Gains are summed over a fresh sample of this many members each round, which keeps large groups quick.
const TARGETS: usize = 96;

/// Each host's neighbours, with the delay to each.
struct Mesh(Vec<Vec<(usize, f64)>>);

impl Mesh {
    fn has(&self, a: usize, b: usize) -> bool {
        self.0[a].iter().any(|&(other, _)| other == b)
    }

    fn add(&mut self, a: usize, b: usize, delay: f64) {
        self.0[a].push((b, delay));
        self.0[b].push((a, delay));
    }

    fn remove(&mut self, a: usize, b: usize) {
        self.0[a].retain(|&(other, _)| other != b);
        self.0[b].retain(|&(other, _)| other != a);
    }

    fn distances(&self, start: usize) -> Vec<f64> {
        let mut distances = vec![f64::INFINITY; self.0.len()];
        distances[start] = 0.0;
        let mut queue = BinaryHeap::from([Reverse((0u64, start))]);
        while let Some(Reverse((bits, host))) = queue.pop() {
            for &(other, delay) in &self.0[host] {
                let distance = f64::from_bits(bits) + delay;
                if distance < distances[other] {
                    distances[other] = distance;
                    queue.push(Reverse((distance.to_bits(), other)));
                }
            }
        }
        distances
    }
}

/// Each host's parent, with at most `degree` neighbours in the mesh.
pub(super) fn parents(overlay: &Overlay, model: &Model, degree: usize, seed: u64) -> Vec<usize> {
    let (problem, rng) = (&overlay.problem, &mut Pcg64Mcg::seed_from_u64(seed));
    let probe = |host: usize, rng: &mut Pcg64Mcg| {
        let paths = overlay.paths_from(host);
        let path = (!paths.is_empty()).then(|| &problem.paths[rng.random_range(paths)])?;
        Some((path.to, path.delay_ms + 1e-6))
    };
    let mut mesh = Mesh(vec![Vec::new(); problem.hosts]);
    let mut targets: Vec<usize> = (0..problem.hosts).collect();
    for _ in 0..ROUNDS {
        for host in 0..problem.hosts {
            for (other, delay) in (0..PROBES).filter_map(|_| probe(host, rng)) {
                if mesh.0[host].len() < 3 && mesh.0[other].len() < degree && !mesh.has(host, other) {
                    mesh.add(host, other, delay);
                }
            }
        }
        targets.shuffle(rng);
        let columns: Vec<Vec<f64>> = targets.iter().take(TARGETS).map(|&target| mesh.distances(target)).collect();
        // As with distance vectors, members act on the distances of the last exchange.
        let table: Vec<Vec<f64>> =
            (0..problem.hosts).map(|host| columns.iter().map(|column| column[host]).collect()).collect();
        let mut changed = vec![false; problem.hosts];
        for host in 0..problem.hosts {
            for (other, delay) in (0..PROBES).filter_map(|_| probe(host, rng)) {
                if !changed[host]
                    && !changed[other]
                    && !mesh.has(host, other)
                    && try_link(&mut mesh, &table, (host, other, delay), degree)
                {
                    (changed[host], changed[other]) = (true, true);
                }
            }
        }
    }
    // A path outside the mesh is taken only to mend a partition.
    let repair = 1.0 + model.arcs.iter().map(|arc| arc.delay).fold(0.0, f64::max) * problem.hosts as f64;
    let feeds = model.grow(|at, arc| {
        let arc = &model.arcs[arc as usize];
        at + arc.delay + if mesh.has(arc.from as usize, arc.to as usize) { 0.0 } else { repair }
    });
    feeds.iter().map(|&arc| model.arcs.get(arc as usize).map_or(problem.source, |arc| arc.from as usize)).collect()
}

/// Adds the link if its summed relative gain in delay outweighs the least useful links that must make way for it.
fn try_link(mesh: &mut Mesh, table: &[Vec<f64>], (a, b, delay): (usize, usize, f64), degree: usize) -> bool {
    let relative = |long: f64, short: f64| if short < long { 1.0 - short / long } else { 0.0 };
    let gain = |near: usize, far: usize| {
        table[near].iter().zip(&table[far]).map(|(&now, &onward)| relative(now, delay + onward)).sum::<f64>()
    };
    let mut balance = gain(a, b) + gain(b, a);
    if balance <= 0.0 {
        return false;
    }
    let loss = |host: usize, dropped: usize| {
        let others = || mesh.0[host].iter().filter(|&&(other, _)| other != dropped);
        let detour =
            |target: usize| others().map(|&(other, delay)| delay + table[other][target]).fold(f64::INFINITY, f64::min);
        table[host]
            .iter()
            .enumerate()
            .filter(|(_, now)| **now > 0.0)
            .map(|(target, &now)| relative(detour(target), now))
            .sum::<f64>()
    };
    let mut drops = Vec::new();
    for host in [a, b].into_iter().filter(|&host| mesh.0[host].len() >= degree) {
        let losses = mesh.0[host].iter().map(|&(other, _)| (loss(host, other) + loss(other, host), other));
        let Some((least, other)) = losses.min_by(|a, b| a.0.total_cmp(&b.0)) else { return false };
        balance -= least;
        if balance <= 0.0 {
            return false;
        }
        drops.push((host, other));
    }
    drops.into_iter().for_each(|(host, other)| mesh.remove(host, other));
    mesh.add(a, b, delay);
    true
}
