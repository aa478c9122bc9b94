//! What goes into the search for a mix and what comes out.

use crate::check::{check_tree_count, require};
use crate::plan::PlanError;
use crate::problem::{MAX_TREES, Problem};
use crate::tree::Tree;

/// How to search for a mix.
#[derive(Clone, Debug, PartialEq)]
pub struct MixOptions {
    /// The search stops once the rate is within this share of the proven bound.
    pub tolerance: f64,
    /// The most trees in the mix, from 1 to [`MAX_TREES`].
    pub max_trees: usize,
    /// Scales the work budget.
    pub effort: f64,
    /// The share of the best rate found that may be given up for less traffic and fewer distinct edges. The rate
    /// never falls below that of the best tree at the start.
    pub slack: f64,
    /// Decides every random choice.
    pub seed: u64,
    /// Trees to start from, each spanning the hosts by this problem's paths. Empty: the maximum-bandwidth tree.
    pub start: Vec<Tree>,
}

impl Default for MixOptions {
    fn default() -> Self {
        Self { tolerance: 0.01, max_trees: MAX_TREES, effort: 1.0, slack: 0.0, seed: 0, start: Vec::new() }
    }
}

/// A tree and its part of a mix.
#[derive(Clone, Debug, PartialEq)]
pub struct WeightedTree {
    /// The tree.
    pub tree: Tree,
    /// What each of its edges carries.
    pub mbps: f64,
}

/// Trees that share the links, each carrying its own part of the data.
///
/// If nothing limits the rate there is one tree, and the rate, the bound and the loads on its links are infinite.
#[derive(Clone, Debug, PartialEq)]
pub struct Mix {
    /// Heaviest first. Never empty.
    pub trees: Vec<WeightedTree>,
    /// What every host receives: the sum of the trees' weights.
    pub mbps: f64,
    /// No mix of any number of trees carries more.
    pub bound_mbps: f64,
    /// The links that the mix uses and that are the fullest, in ascending order.
    pub bottlenecks: Vec<usize>,
    /// The load that the trees put on each link. Reserved copies are left out.
    pub link_mbps: Vec<f64>,
}

impl Mix {
    /// Each tree's share of the data. The shares sum to 1, even at a rate that is zero or infinite.
    pub fn shares(&self) -> Vec<f64> {
        match self.trees.len() {
            1 => vec![1.0],
            _ => self.trees.iter().map(|tree| tree.mbps / self.mbps).collect(),
        }
    }
}

impl MixOptions {
    /// Checks what [`Options`](crate::Options) has no field for.
    pub(crate) fn check(&self, problem: &Problem) -> Result<(), PlanError> {
        require((0.0..1.0).contains(&self.tolerance), "the tolerance must be at least 0 and below 1")?;
        check_tree_count(self.max_trees)?;
        match self.start.iter().position(|tree| !spans(problem, tree)) {
            Some(index) => {
                Err(PlanError::Invalid(format!("start tree {index} does not span the hosts by their paths")))
            }
            None => Ok(()),
        }
    }
}

/// Whether the tree's paths lead from the source to every host.
fn spans(problem: &Problem, tree: &Tree) -> bool {
    if tree.paths.len() != problem.hosts || tree.paths[problem.source].is_some() {
        return false;
    }
    let mut children = vec![Vec::new(); problem.hosts];
    for (host, path) in tree.paths.iter().enumerate() {
        let path = path.and_then(|index| problem.paths.get(index));
        if let Some(path) = path.filter(|path| path.to == host) {
            children[path.from].push(host);
        }
    }
    let mut todo = vec![problem.source];
    let mut reached = 0;
    while let Some(host) = todo.pop() {
        reached += 1;
        todo.extend(&children[host]);
    }
    reached == problem.hosts
}
