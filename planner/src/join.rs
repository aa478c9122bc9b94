//! Joining and re-joining (Section V-A): one host at a time takes its best path from the tree as it stands.

use std::collections::VecDeque;

use crate::check::check;
use crate::model::group;
use crate::plan::{Plan, PlanError};
use crate::problem::{Goal, Options, Path, Problem, Spare};

/// Trees that hosts join one by one. A join costs time in proportion to the host's own paths and subtree.
#[derive(Clone, Debug)]
pub struct Roster<'a> {
    problem: &'a Problem,
    options: &'a Options,
    in_mbps: bool,
    first_in: Vec<usize>,
    ins: Vec<u32>,
    feeds: Vec<Vec<Option<usize>>>,
    /// Per tree, the kept edges below each host, which come alive when that host does.
    waiting: Vec<Vec<Vec<usize>>>,
    /// Per tree, the delay of each host that the source reaches, penalties included.
    delays: Vec<Vec<Option<f64>>>,
    children: Vec<Vec<u32>>,
    copies: Vec<u32>,
    /// The width of the trees as they stand: a joiner gains nothing from a path that is wider.
    width: f64,
}

impl<'a> Roster<'a> {
    /// Starts from the edges of `options.previous` that still have a path.
    pub fn new(problem: &'a Problem, options: &'a Options) -> Result<Self, PlanError> {
        check(problem, options)?;
        let hosts = problem.hosts;
        let trees = options.trees;
        let (first_in, ins) = group(hosts, problem.paths.iter().zip(0..).map(|(path, index)| (path.to, index)));
        let mut roster = Self {
            problem,
            options,
            in_mbps: problem.in_mbps(options.goal),
            first_in,
            ins,
            feeds: vec![vec![None; hosts]; trees],
            waiting: vec![vec![Vec::new(); hosts]; trees],
            delays: vec![vec![None; hosts]; trees],
            children: vec![vec![0; hosts]; trees],
            copies: vec![0; problem.links.len()],
            width: f64::INFINITY,
        };
        for (tree, parents) in options.previous.iter().enumerate().take(trees) {
            for (host, &parent) in parents.iter().enumerate().take(hosts) {
                let Some(parent) = parent.filter(|&parent| parent != host && host != problem.source) else { continue };
                if let Some(path) = roster.choose(tree, host, |from| (from == parent).then_some(0.0)) {
                    roster.feed(tree, host, path);
                    roster.waiting[tree][parent].push(path);
                }
            }
        }
        (0..trees).for_each(|tree| roster.reach(tree, problem.source, 0.0));
        Ok(roster)
    }

    /// Attaches `host`, with its subtree, in each tree that lacks it. False if some tree has no path to it yet.
    pub fn join(&mut self, host: usize) -> bool {
        (0..self.options.trees).filter(|&tree| !self.join_tree(tree, host)).count() == 0
    }

    /// Attaches every host that is left, in order as far as their paths allow.
    pub fn join_all(&mut self) -> Result<(), PlanError> {
        for tree in 0..self.options.trees {
            let mut left: VecDeque<usize> = (0..self.problem.hosts).collect();
            // A kept edge is given up only when no loose subtree can be attached by its top.
            let mut may_cut = false;
            while let Some(&first) = left.front() {
                let before = left.len();
                left.retain(|&host| {
                    let may_move = may_cut || self.feeds[tree][host].is_none();
                    let loose = self.delays[tree][host].is_none();
                    let joined = loose && may_move && self.join_tree(tree, host);
                    may_cut &= !joined;
                    loose && !joined
                });
                if left.len() == before && may_cut {
                    return Err(PlanError::Unreachable { host: first });
                }
                may_cut = left.len() == before;
            }
        }
        Ok(())
    }

    /// The trees as they stand. A host that has not joined has no parent.
    pub fn plan(&self) -> Plan {
        let alone = |link: &usize| {
            let link = &self.problem.links[*link];
            link.width(true) * self.options.trees as f64 / (f64::from(link.reserved) + 1.0)
        };
        let lower = |bound: f64, host: usize| {
            let width = |path: usize| self.problem.paths[path].links.iter().map(alone).fold(f64::INFINITY, f64::min);
            let below = |widest: f64, path| Some(widest.max(width(path))).filter(|&widest| widest < bound);
            self.paths_into(host).try_fold(0.0, below).unwrap_or(bound)
        };
        let receivers = (0..self.problem.hosts).filter(|&host| host != self.problem.source);
        let bound = self.in_mbps.then(|| receivers.fold(f64::INFINITY, lower));
        let live = |(feeds, delays): (&Vec<Option<usize>>, &Vec<Option<f64>>)| {
            feeds.iter().zip(delays).map(|(feed, delay)| delay.and(*feed)).collect()
        };
        let feeds: Vec<_> = self.feeds.iter().zip(&self.delays).map(live).collect();
        Plan::describe(self.problem, self.options, &feeds, bound)
    }

    pub(crate) fn feeds(&self) -> &[Vec<Option<usize>>] {
        &self.feeds
    }

    fn paths_into(&self, host: usize) -> impl Iterator<Item = usize> {
        self.ins[self.first_in[host]..self.first_in[host + 1]].iter().map(|&path| path as usize)
    }

    fn join_tree(&mut self, tree: usize, host: usize) -> bool {
        if self.delays[tree][host].is_some() {
            return true;
        }
        let Some(index) = self.choose(tree, host, |from| self.delays[tree][from]) else { return false };
        self.feed(tree, host, index);
        let path = &self.problem.paths[index];
        self.reach(tree, host, self.delays[tree][path.from].unwrap_or(0.0) + path.cost());
        true
    }

    /// The best path into `host` from a sender to which `delay_at` gives a delay.
    fn choose(&self, tree: usize, host: usize, delay_at: impl Fn(usize) -> Option<f64>) -> Option<usize> {
        let enough = match self.options.enough_width(self.in_mbps) {
            Some(width) => width,
            None if self.in_mbps && self.options.goal == Goal::Bandwidth => self.width * (1.0 - self.options.slack),
            None => self.width,
        };
        let rank = |index: usize| {
            let path = &self.problem.paths[index];
            let delay = delay_at(path.from)? + path.cost();
            let elsewhere = (0..self.options.trees).filter(|&other| other != tree && path.from != self.problem.source);
            let overlap: u32 = elsewhere.map(|other| self.children[other][path.from]).sum();
            let hops = if self.options.spare == Spare::Traffic { path.links.len() } else { 0 };
            let narrowness = -self.width_with(path).min(enough);
            Some(((narrowness, overlap, hops, delay), index))
        };
        self.paths_into(host)
            .filter_map(rank)
            .reduce(|best, next| if next.0 < best.0 { next } else { best })
            .map(|best| best.1)
    }

    /// The width that one more copy would leave on this path. Negative past a hard cap.
    fn width_with(&self, path: &Path) -> f64 {
        let share = |&index: &usize| {
            let link = &self.problem.links[index];
            let copies = f64::from(self.copies[index]) + 1.0;
            match f64::from(link.limit(self.options.trees)) - copies {
                room if room < 0.0 => room,
                _ => link.width(self.in_mbps) * self.options.trees as f64 / (copies + f64::from(link.reserved)),
            }
        };
        path.links.iter().map(share).fold(f64::INFINITY, f64::min)
    }

    fn feed(&mut self, tree: usize, host: usize, index: usize) {
        if let Some(old) = self.feeds[tree][host].replace(index) {
            let old = &self.problem.paths[old];
            old.links.iter().for_each(|&link| self.copies[link] -= 1);
            self.children[tree][old.from] -= 1;
        }
        let path = &self.problem.paths[index];
        let width = self.width_with(path);
        if width >= 0.0 {
            self.width = self.width.min(width);
        }
        path.links.iter().for_each(|&link| self.copies[link] += 1);
        self.children[tree][path.from] += 1;
    }

    fn reach(&mut self, tree: usize, host: usize, delay: f64) {
        let mut todo = vec![(host, delay)];
        while let Some((host, delay)) = todo.pop() {
            self.delays[tree][host] = Some(delay);
            for index in std::mem::take(&mut self.waiting[tree][host]) {
                let path = &self.problem.paths[index];
                if self.feeds[tree][path.to] == Some(index) {
                    todo.push((path.to, delay + path.cost()));
                }
            }
        }
    }
}
