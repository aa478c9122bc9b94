//! Narada (Chu, Rao, Seshan and Zhang): a mesh that members tune for delay, and the shortest paths on it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::model::Model;
use crate::overlay::Overlay;
use crate::tuning;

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
    let problem = &overlay.problem;
    let rng = &mut Pcg64Mcg::seed_from_u64(seed);
    let probe = |host: usize, rng: &mut Pcg64Mcg| {
        let paths = overlay.paths_from(host);
        let path = (!paths.is_empty()).then(|| &problem.paths[rng.random_range(paths)])?;
        Some((path.to, path.delay_ms + 1e-6))
    };
    let mut mesh = Mesh(vec![Vec::new(); problem.hosts]);
    let mut targets: Vec<usize> = (0..problem.hosts).collect();
    for _ in 0..tuning::NARADA_ROUNDS {
        for host in 0..problem.hosts {
            for (other, delay) in (0..tuning::NARADA_PROBES).filter_map(|_| probe(host, rng)) {
                if mesh.0[host].len() < 3 && mesh.0[other].len() < degree && !mesh.has(host, other) {
                    mesh.add(host, other, delay);
                }
            }
        }
        targets.shuffle(rng);
        let columns: Vec<Vec<f64>> =
            targets.iter().take(tuning::NARADA_TARGETS).map(|&target| mesh.distances(target)).collect();
        // As with distance vectors, members act on the distances of the last exchange.
        let table: Vec<Vec<f64>> =
            (0..problem.hosts).map(|host| columns.iter().map(|column| column[host]).collect()).collect();
        let weakest: Vec<_> = (0..problem.hosts).map(|host| weakest_link(&mesh, &table, host)).collect();
        let mut changed = vec![false; problem.hosts];
        for host in 0..problem.hosts {
            for (other, delay) in (0..tuning::NARADA_PROBES).filter_map(|_| probe(host, rng)) {
                if !changed[host]
                    && !changed[other]
                    && !mesh.has(host, other)
                    && try_link(&mut mesh, &table, &weakest, (host, other, delay), degree)
                {
                    changed[host] = true;
                    changed[other] = true;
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

/// The share of a delay that a shorter one saves.
fn saving(long: f64, short: f64) -> f64 {
    if short < long { 1.0 - short / long } else { 0.0 }
}

/// What its two ends would lose, in summed relative delay, without a host's least useful link; and its far end.
fn weakest_link(mesh: &Mesh, table: &[Vec<f64>], host: usize) -> Option<(f64, usize)> {
    let loss = |host: usize, dropped: usize| {
        let mut detours = vec![f64::INFINITY; table[host].len()];
        for &(other, delay) in mesh.0[host].iter().filter(|&&(other, _)| other != dropped) {
            detours.iter_mut().zip(&table[other]).for_each(|(detour, onward)| *detour = detour.min(delay + onward));
        }
        detours
            .iter()
            .zip(&table[host])
            .filter(|(_, now)| **now > 0.0)
            .map(|(&detour, &now)| saving(detour, now))
            .sum::<f64>()
    };
    mesh.0[host]
        .iter()
        .map(|&(other, _)| (loss(host, other) + loss(other, host), other))
        .min_by(|a, b| a.0.total_cmp(&b.0))
}

/// Adds the link if its summed relative gain in delay outweighs the least useful links that must make way for it.
fn try_link(
    mesh: &mut Mesh,
    table: &[Vec<f64>],
    weakest: &[Option<(f64, usize)>],
    (a, b, delay): (usize, usize, f64),
    degree: usize,
) -> bool {
    let gain = |near: usize, far: usize| {
        table[near].iter().zip(&table[far]).map(|(&now, &onward)| saving(now, delay + onward)).sum::<f64>()
    };
    let full = [a, b].into_iter().filter(|&host| mesh.0[host].len() >= degree);
    let drops: Vec<_> = full.filter_map(|host| Some((host, weakest[host]?))).collect();
    let pays = gain(a, b) + gain(b, a) > drops.iter().map(|(_, (loss, _))| loss).sum::<f64>();
    if pays {
        drops.into_iter().for_each(|(host, (_, other))| mesh.remove(host, other));
        mesh.add(a, b, delay);
    }
    pays
}
