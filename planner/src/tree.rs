//! One tree, and what can be read off it.

use crate::problem::Problem;

/// One tree, by host. The source has `None` in both lists.
#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    /// Each host's parent.
    pub parents: Vec<Option<usize>>,
    /// The index into [`Problem::paths`] of the path that feeds each host.
    pub paths: Vec<Option<usize>>,
}

impl Tree {
    pub(crate) fn from_paths(problem: &Problem, paths: Vec<Option<usize>>) -> Self {
        let parents = paths.iter().map(|path| path.map(|path| problem.paths[path].from)).collect();
        Self { parents, paths }
    }

    /// For each link, the edges of this tree that cross it.
    pub fn copies(&self, problem: &Problem) -> Vec<u32> {
        let mut copies = vec![0; problem.links.len()];
        for &link in self.paths.iter().flatten().flat_map(|&path| &problem.paths[path].links) {
            copies[link] += 1;
        }
        copies
    }

    /// Each host's delay from the source.
    pub fn delays_ms(&self, problem: &Problem) -> Vec<f64> {
        self.sum_down(|host| self.paths[host].map_or(0.0, |path| problem.paths[path].delay_ms))
    }

    /// How many edges lie between the source and each host.
    pub fn depths(&self) -> Vec<usize> {
        self.sum_down(|_| 1)
    }

    /// The hosts with each before its children, the source first.
    pub fn depth_first(&self, source: usize) -> Vec<usize> {
        let mut children = vec![Vec::new(); self.parents.len()];
        for (host, parent) in self.parents.iter().enumerate().rev() {
            if let Some(parent) = *parent {
                children[parent].push(host);
            }
        }
        let mut order = Vec::new();
        let mut todo = vec![source];
        while let Some(host) = todo.pop() {
            order.push(host);
            todo.extend(&children[host]);
        }
        order
    }

    /// For each host, the sum of `edge` over it and its ancestors below the source.
    fn sum_down<T: Copy + Default + std::ops::Add<Output = T>>(&self, edge: impl Fn(usize) -> T) -> Vec<T> {
        let mut sums = vec![None; self.parents.len()];
        let mut trail = Vec::new();
        for mut host in 0..sums.len() {
            while let (None, Some(parent)) = (sums[host], self.parents[host]) {
                trail.push(host);
                host = parent;
            }
            let mut sum = sums[host].unwrap_or_default();
            for host in trail.drain(..).rev() {
                sum = sum + edge(host);
                sums[host] = Some(sum);
            }
        }
        sums.into_iter().map(Option::unwrap_or_default).collect()
    }
}
