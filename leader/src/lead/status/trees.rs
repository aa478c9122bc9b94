//! The trees that a status shows, from the edges that members report.
//!
//! Each is grown down from the source, which leaves out what is cut off. So it is a tree even during a repair.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use treecast_proto::MAX_LANES;

use crate::{
    model::{EdgeReport, HostId},
    tuning::{MAX_FORCED_EDGES, NOTABLE_SHARE},
};

/// One lane of a live stream.
pub fn lane_tree(source: HostId, edges: &[EdgeReport], lane: u32) -> Vec<EdgeReport> {
    let own: Vec<_> = edges.iter().copied().filter(|edge| edge.lane == lane).collect();
    grow(source, &own, |_| false, |_| true).into_iter().map(|index| own[index]).collect()
}

/// Trees that together show a file's edges: the fastest first, and then those that the trees so far leave out.
pub fn covering_trees(source: HostId, edges: &[EdgeReport]) -> Vec<Vec<EdgeReport>> {
    let mut inflows: BTreeMap<HostId, f32> = BTreeMap::new();
    edges.iter().for_each(|edge| *inflows.entry(edge.child).or_default() += edge.mbps);
    let is_notable = |edge: &EdgeReport| edge.mbps > inflows[&edge.child] * NOTABLE_SHARE;
    let mut unshown: Vec<_> = edges.iter().map(is_notable).collect();
    let mut tree = grow(source, edges, |index| unshown[index], |_| true);
    let host_count = tree.len();
    let mut attempts_left = MAX_FORCED_EDGES;
    let mut trees = Vec::new();
    loop {
        tree.iter().for_each(|&index| unshown[index] = false);
        trees.push(tree.into_iter().map(|index| edges[index]).collect());
        if trees.len() == MAX_LANES as usize {
            return trees;
        }
        tree = grow(source, edges, |index| unshown[index], |_| true);
        // An edge that leads back toward the source is passed over, since its child is placed before its parent. So it
        // is forced: its child gets no other parent.
        while tree.len() < host_count || !tree.iter().any(|&index| unshown[index]) {
            let Some(forced) = unshown.iter().position(|&is_unshown| is_unshown).filter(|_| attempts_left > 0) else {
                return trees;
            };
            attempts_left -= 1;
            let is_allowed = |index: usize| index == forced || edges[index].child != edges[forced].child;
            tree = grow(source, edges, |index| unshown[index], is_allowed);
            // If that fails, the parent gets the file only through the child, or not at all. No tree has such an edge.
            unshown[forced] = tree.contains(&forced);
        }
    }
}

/// The edges of a tree, by index. It takes preferred edges first, then fast ones, then those that a host lists first.
fn grow(
    source: HostId,
    edges: &[EdgeReport],
    is_preferred: impl Fn(usize) -> bool,
    is_allowed: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let mut below: BTreeMap<HostId, Vec<usize>> = BTreeMap::new();
    for (index, edge) in edges.iter().enumerate().filter(|&(index, _)| is_allowed(index)) {
        if let Some(parent) = edge.parent {
            below.entry(parent).or_default().push(index);
        }
    }
    let rank = |index: usize| {
        let edge = &edges[index];
        (is_preferred(index), (edge.mbps * 1e3) as u64, std::cmp::Reverse(edge.lane), index)
    };
    let mut open = BinaryHeap::from_iter(below.remove(&source).unwrap_or_default().into_iter().map(rank));
    let mut placed = BTreeSet::new();
    let mut tree = Vec::new();
    while let Some((.., index)) = open.pop() {
        let child = edges[index].child;
        if placed.insert(child) {
            tree.push(index);
            open.extend(below.remove(&child).unwrap_or_default().into_iter().map(rank));
        }
    }
    tree
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    fn edge(parent: u64, child: u64, mbps: f32) -> EdgeReport {
        edge_report(host(parent), host(child), mbps)
    }

    #[test]
    fn two_hosts_that_trade_halves_show_as_two_trees_and_a_loop_that_is_cut_off_does_not_show() {
        let edges =
            [edge(1, 2, 6.0), edge(1, 3, 4.0), edge(2, 3, 6.0), edge(3, 2, 4.0), edge(8, 9, 1.0), edge(9, 8, 1.0)];
        assert_eq!(covering_trees(host(1), &edges), [[edges[0], edges[2]], [edges[1], edges[3]]]);
    }

    #[test]
    fn an_edge_that_leads_back_toward_the_source_gets_a_tree_of_its_own() {
        let edges = [edge(1, 2, 9.0), edge(1, 3, 5.0), edge(3, 4, 8.0), edge(4, 2, 3.0)];
        assert_eq!(covering_trees(host(1), &edges), [[edges[0], edges[1], edges[2]], [edges[1], edges[2], edges[3]]]);
    }

    #[test]
    fn an_edge_that_no_tree_can_have_hides_no_other() {
        let edges = [edge(1, 2, 9.0), edge(2, 5, 9.0), edge(5, 2, 2.0), edge(1, 3, 5.0), edge(3, 2, 3.0)];
        assert_eq!(covering_trees(host(1), &edges), [[edges[0], edges[1], edges[3]], [edges[3], edges[4], edges[1]]]);
    }
}
