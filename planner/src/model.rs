//! A problem laid out for searching: flat arrays, and bandwidth targets turned into whole copies per link.
//!
//! Trees are stored as one list of arcs, at `tree * hosts + host`, with [`NONE`] at each source.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use crate::check::check;
use crate::plan::PlanError;
use crate::problem::{Options, Problem};

pub(crate) const NONE: u32 = u32::MAX;

/// A path that a tree could use.
#[derive(Clone, Copy)]
pub(crate) struct Arc {
    pub from: u32,
    pub to: u32,
    /// The path's delay and its penalty.
    pub delay: f64,
    /// The quickest arc in the other direction, or [`NONE`].
    pub reverse: u32,
    path: u32,
    first_link: u32,
    end_link: u32,
}

pub(crate) struct Model {
    pub hosts: usize,
    pub source: usize,
    pub trees: usize,
    pub in_mbps: bool,
    /// By receiver, then by delay.
    pub arcs: Vec<Arc>,
    /// Each link's width, times the number of trees.
    widths: Vec<f64>,
    limits: Vec<i32>,
    reserved: Vec<f64>,
    crossings: Vec<u32>,
    first_in: Vec<usize>,
    first_out: Vec<usize>,
    outs: Vec<u32>,
    /// The tree of least delay, whatever the capacities.
    pub quickest: Vec<u32>,
}

/// Sorts `items` by a key below `keys`, keeping their order otherwise, and gives where each key starts.
pub(crate) fn group(keys: usize, items: impl Iterator<Item = (usize, u32)> + Clone) -> (Vec<usize>, Vec<u32>) {
    let mut starts = vec![0; keys + 1];
    items.clone().for_each(|(key, _)| starts[key + 1] += 1);
    (0..keys).for_each(|key| starts[key + 1] += starts[key]);
    let mut next = starts.clone();
    let mut sorted = vec![0; starts[keys]];
    for (key, item) in items {
        sorted[next[key]] = item;
        next[key] += 1;
    }
    (starts, sorted)
}

impl Model {
    pub fn new(problem: &Problem, options: &Options) -> Result<Self, PlanError> {
        check(problem, options)?;
        let is_useful = |&index: &u32| {
            let path = &problem.paths[index as usize];
            path.to != problem.source && path.to != path.from
        };
        let useful: Vec<u32> = (0..problem.paths.len() as u32).filter(is_useful).collect();
        let model = Self::over(problem, &useful, options.trees, problem.in_mbps(options.goal));
        match (0..model.hosts).find(|&host| host != model.source && model.quickest[host] == NONE) {
            Some(host) => Err(PlanError::Unreachable { host }),
            None => Ok(model),
        }
    }

    /// The same model with only these arcs, which must span the hosts.
    pub fn restricted(&self, problem: &Problem, arcs: impl Iterator<Item = u32>) -> Self {
        let mut paths: Vec<u32> = arcs.map(|arc| self.arcs[arc as usize].path).collect();
        paths.sort_unstable();
        paths.dedup();
        Self::over(problem, &paths, self.trees, self.in_mbps)
    }

    /// Lays out the problem's paths that have these indices.
    fn over(problem: &Problem, indices: &[u32], trees: usize, in_mbps: bool) -> Self {
        let path_at = |index: u32| &problem.paths[index as usize];
        let (first_in, mut order) = group(problem.hosts, indices.iter().map(|&index| (path_at(index).to, index)));
        for range in first_in.windows(2) {
            order[range[0]..range[1]].sort_by(|&a, &b| path_at(a).cost().total_cmp(&path_at(b).cost()));
        }
        let mut crossings = Vec::new();
        let mut arcs = Vec::with_capacity(order.len());
        for index in order {
            let path = path_at(index);
            let first_link = crossings.len() as u32;
            crossings.extend(path.links.iter().map(|&link| link as u32));
            arcs.push(Arc {
                from: path.from as u32,
                to: path.to as u32,
                // Adding zero turns a negative zero into one that orders correctly by its bits.
                delay: path.cost() + 0.0,
                reverse: NONE,
                path: index,
                first_link,
                end_link: crossings.len() as u32,
            });
        }
        let senders = arcs.iter().zip(0..).map(|(arc, index)| (arc.from as usize, index));
        let (first_out, outs) = group(problem.hosts, senders);
        let mut model = Self {
            hosts: problem.hosts,
            source: problem.source,
            trees,
            in_mbps,
            arcs,
            widths: problem.links.iter().map(|link| link.width(in_mbps) * trees as f64).collect(),
            limits: problem.links.iter().map(|link| link.limit(trees)).collect(),
            reserved: problem.links.iter().map(|link| f64::from(link.reserved)).collect(),
            crossings,
            first_in,
            first_out,
            outs,
            quickest: Vec::new(),
        };
        model.pair_reverses();
        model.quickest = model.grow(|at, arc| at + model.arcs[arc as usize].delay);
        model
    }

    fn pair_reverses(&mut self) {
        let mut towards = vec![NONE; self.hosts];
        for host in 0..self.hosts {
            self.outs(host).iter().rev().for_each(|&arc| towards[self.arcs[arc as usize].to as usize] = arc);
            for arc in self.ins(host) {
                self.arcs[arc].reverse = towards[self.arcs[arc].from as usize];
            }
            self.outs(host).iter().for_each(|&arc| towards[self.arcs[arc as usize].to as usize] = NONE);
        }
    }

    /// Dijkstra's search, where `extend` gives an arc's label from its sender's. Labels must not be negative.
    pub fn grow(&self, extend: impl Fn(f64, u32) -> f64) -> Vec<u32> {
        let mut feeds = vec![NONE; self.hosts];
        let mut labels = vec![f64::INFINITY; self.hosts];
        let mut done = vec![false; self.hosts];
        let mut queue = BinaryHeap::from([Reverse((0u64, self.source))]);
        while let Some(Reverse((bits, host))) = queue.pop() {
            if std::mem::replace(&mut done[host], true) {
                continue;
            }
            for &arc in self.outs(host) {
                let to = self.arcs[arc as usize].to as usize;
                if done[to] {
                    continue;
                }
                let label = extend(f64::from_bits(bits), arc);
                if label < labels[to] || feeds[to] == NONE {
                    labels[to] = label;
                    feeds[to] = arc;
                    queue.push(Reverse((label.to_bits(), to)));
                }
            }
        }
        feeds
    }

    pub fn ins(&self, host: usize) -> Range<usize> {
        self.first_in[host]..self.first_in[host + 1]
    }

    pub fn outs(&self, host: usize) -> &[u32] {
        &self.outs[self.first_out[host]..self.first_out[host + 1]]
    }

    pub fn links(&self, arc: u32) -> &[u32] {
        let arc = &self.arcs[arc as usize];
        &self.crossings[arc.first_link as usize..arc.end_link as usize]
    }

    pub fn link_count(&self) -> usize {
        self.widths.len()
    }

    /// The cost of one pass over every arc, in units of work.
    pub fn size(&self) -> u64 {
        (self.crossings.len() + self.arcs.len() + self.hosts) as u64
    }

    pub fn reserved(&self, link: usize) -> i32 {
        self.reserved[link].min(1e9) as i32
    }

    /// The width of a plan that is limited by `copies` on this link alone. Negative past a hard cap.
    pub fn share(&self, link: usize, copies: i32) -> f64 {
        match copies {
            0 => f64::INFINITY,
            _ if copies > self.limits[link] => -1.0,
            _ => self.widths[link] / (f64::from(copies) + self.reserved[link]),
        }
    }

    /// How many copies each link takes in a plan of width `target`. A target of zero leaves only the hard caps.
    pub fn caps(&self, target: f64) -> Vec<i32> {
        let cap = |link: usize| {
            if target <= 0.0 || self.widths[link].is_infinite() {
                return self.limits[link];
            }
            let fit = (self.widths[link] / target * (1.0 + 1e-12)).floor() - self.reserved[link];
            (fit.max(0.0) as i32).min(self.limits[link])
        };
        (0..self.link_count()).map(cap).collect()
    }

    /// The greatest width below `target` that a plan could have.
    pub fn step_below(&self, target: f64) -> f64 {
        let caps = self.caps(target);
        (0..caps.len()).map(|link| self.share(link, caps[link] + 1)).filter(|&share| share < target).fold(0.0, f64::max)
    }

    pub fn loads(&self, feeds: &[u32]) -> Vec<i32> {
        let mut loads = vec![0; self.link_count()];
        for &arc in feeds.iter().filter(|&&arc| arc != NONE) {
            self.links(arc).iter().for_each(|&link| loads[link as usize] += 1);
        }
        loads
    }

    /// Bandwidth, or the inverse of stress. Negative past a hard cap.
    pub fn width(&self, feeds: &[u32]) -> f64 {
        let loads = self.loads(feeds);
        loads.iter().enumerate().map(|(link, &copies)| self.share(link, copies)).fold(f64::INFINITY, f64::min)
    }

    pub fn paths_of(&self, feeds: &[u32]) -> Vec<Vec<Option<usize>>> {
        let path = |&arc: &u32| (arc != NONE).then(|| self.arcs[arc as usize].path as usize);
        feeds.chunks(self.hosts).map(|tree| tree.iter().map(path).collect()).collect()
    }

    pub fn arcs_of(&self, paths: &[Vec<Option<usize>>]) -> Vec<u32> {
        let arc = |(host, path): (usize, &Option<usize>)| {
            self.ins(host).find(|&arc| Some(self.arcs[arc].path as usize) == *path).map_or(NONE, |arc| arc as u32)
        };
        paths.iter().flat_map(|tree| tree.iter().enumerate().map(arc)).collect()
    }
}
