//! Which hosts or clusters are falling behind the others, whatever the plan says that they should get.
//!
//! A plan's rate is that of its narrowest part, as far as that is known. Most nodes may well get more, and those that
//! do not would set the time of the whole file.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::tuning::LAGGING_AFTER;

#[derive(Clone, Debug)]
pub struct Lags<Id> {
    /// How much less than the others each node has got, in Mbit. Summed over time, the noise of the rates cancels.
    behind_mbit: BTreeMap<Id, f64>,
    /// A node stays here until it has caught up.
    pub lagging: BTreeSet<Id>,
    measured: Duration,
}

impl<Id> Default for Lags<Id> {
    fn default() -> Self {
        Self { behind_mbit: BTreeMap::new(), lagging: BTreeSet::new(), measured: Duration::ZERO }
    }
}

impl<Id: Copy + Ord> Lags<Id> {
    /// Forgets the nodes that have left.
    pub fn retain(&mut self, nodes: &[Id]) {
        let nodes: BTreeSet<_> = nodes.iter().collect();
        self.behind_mbit.retain(|node, _| nodes.contains(node));
        self.lagging.retain(|node| nodes.contains(node));
    }

    /// `usual_mbps` is what a node that keeps up gets.
    pub fn learn(&mut self, now: Duration, rates_mbps: &BTreeMap<Id, f64>, usual_mbps: Option<f64>) {
        // One reading, however long after the last, makes no node lag by itself.
        let span = now.saturating_sub(self.measured).min(LAGGING_AFTER);
        self.measured = now;
        let Some(usual_mbps) = usual_mbps else { return };
        for (&node, mbps) in rates_mbps {
            let behind_mbit = self.behind_mbit.entry(node).or_default();
            *behind_mbit = (*behind_mbit + (usual_mbps - mbps) * span.as_secs_f64()).max(0.0);
            if *behind_mbit > usual_mbps * LAGGING_AFTER.as_secs_f64() {
                self.lagging.insert(node);
            } else if *behind_mbit == 0.0 {
                self.lagging.remove(&node);
            }
        }
    }
}

/// Sums the rates of the edges into each node. One that gets nothing has the whole file, or has not begun.
pub fn rates_into<Id: Ord>(edges: impl Iterator<Item = (Id, f32)>) -> BTreeMap<Id, f64> {
    let mut rates_mbps = BTreeMap::new();
    for (node, mbps) in edges.filter(|&(_, mbps)| mbps > 0.0) {
        *rates_mbps.entry(node).or_default() += f64::from(mbps);
    }
    rates_mbps
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::START, tuning::HOST_MESH_PAUSE};

    #[test]
    fn a_node_that_keeps_getting_less_lags_and_one_whose_rate_only_swings_does_not() {
        let mut lags = Lags::default();
        for (round, swinging_mbps) in (1..10).zip([6.0, 14.0].into_iter().cycle()) {
            let rates_mbps = rates_into([("swinging", swinging_mbps), ("slow", 3.0), ("slow", 4.0)].into_iter());
            lags.learn(START + HOST_MESH_PAUSE * round, &rates_mbps, Some(10.0));
        }
        assert_eq!(lags.lagging, BTreeSet::from(["slow"]));
        lags.retain(&["swinging"]);
        assert!(lags.lagging.is_empty());
    }
}
