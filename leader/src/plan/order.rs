//! Putting values and trees in order.

use crate::model::Edge;

/// The value that a share of the others lie below.
pub fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * share) as usize).copied()
}

/// The edges of a tree, shallowest first.
pub fn breadth_first(parents: &[Option<usize>], root: usize) -> Vec<Edge<usize>> {
    let mut below = vec![Vec::new(); parents.len()];
    for (child, parent) in parents.iter().enumerate() {
        if let Some(parent) = *parent {
            below[parent].push(Edge { parent, child });
        }
    }
    let mut edges = below[root].clone();
    let mut next = 0;
    while let Some(&Edge { child, .. }) = edges.get(next) {
        edges.extend(&below[child]);
        next += 1;
    }
    edges
}
