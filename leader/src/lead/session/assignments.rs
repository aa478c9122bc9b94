//! Cutting a plan between clusters into each cluster's assignment.

use std::collections::BTreeMap;

use treecast_underlay::infer::LinkKey;

use crate::{
    lead::context::Context,
    model::{ClusterAssignment, ClusterEdge, ClusterId, ClusterReport, LinkCopies, SessionId},
    plan::InterClusterPlan,
    tuning::NOTABLE_COPIES,
};

/// Each cluster's share of a plan, still without a serial.
pub fn of_plan(cx: &Context, session: SessionId, plan: &InterClusterPlan) -> BTreeMap<ClusterId, ClusterAssignment> {
    let rate = plan.throughput.as_ref().map(|throughput| throughput.rate);
    let empty =
        || ClusterAssignment { rate, ..ClusterAssignment::empty(session, cx.cluster, cx.term, plan.lanes.len()) };
    let mut assignments = BTreeMap::from([(cx.cluster, empty())]);
    for (lane, edges) in plan.lanes.iter().enumerate() {
        for edge in edges {
            assignments.entry(edge.child).or_insert_with(empty).lanes[lane].upstream = Some(edge.parent);
            assignments.entry(edge.parent).or_insert_with(empty).lanes[lane].downstream.push(edge.child);
        }
    }
    for (edges, spare) in [(&plan.mesh.edges, false), (&plan.mesh.spare_edges, true)] {
        for edge in edges {
            // With no rate for the whole, those of the edges rest on links that were only assumed.
            let mbps = if rate.is_some() { edge.mbps as f32 } else { 0.0 };
            let toward = |cluster| ClusterEdge { cluster, mbps, routers: edge.routers, spare };
            assignments.entry(edge.child).or_insert_with(empty).edges_in.push(toward(edge.parent));
            assignments.entry(edge.parent).or_insert_with(empty).edges_out.push(toward(edge.child));
        }
    }
    for (cluster, assignment) in &mut assignments {
        assignment.reserved = plan.reserved.get(cluster).cloned().unwrap_or_default();
        assignment.transit = plan.mesh.transit.get(cluster).cloned().unwrap_or_default();
    }
    assignments
}

/// The clusters of one site plan apart over the same links. So each leaves room for what those before it have taken:
/// first the planner's own, and then the others by their identifiers. None waits for a later one, so this settles.
pub fn reserve_for_earlier_clusters(
    assignments: &mut BTreeMap<ClusterId, ClusterAssignment>,
    planner: ClusterId,
    reports: &BTreeMap<ClusterId, ClusterReport>,
) {
    let mut taken: BTreeMap<LinkKey, u32> = BTreeMap::new();
    let others = reports.values().filter(|report| report.cluster != planner);
    for report in reports.get(&planner).into_iter().chain(others) {
        let Some(assignment) = assignments.get_mut(&report.cluster) else { continue };
        for &link in &report.capacity.inner_links {
            if let Some(&copies) = taken.get(&link).filter(|&&copies| copies >= NOTABLE_COPIES) {
                assignment.reserve(LinkCopies { link, copies });
            }
        }
        for own in &report.capacity.own_copies {
            let copies = taken.entry(own.link).or_default();
            *copies = copies.saturating_add(own.copies);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn each_cluster_of_a_site_leaves_room_for_the_planners_and_for_those_with_lower_identifiers() {
        const LINK: LinkKey = 77;
        let mut reports = BTreeMap::new();
        let mut assignments = BTreeMap::new();
        for number in 1..=3 {
            let mut report = cluster_report(number);
            report.capacity.inner_links = vec![LINK];
            report.capacity.own_copies = vec![LinkCopies { link: LINK, copies: NOTABLE_COPIES }];
            reports.insert(cluster(number), report);
            assignments.insert(cluster(number), ClusterAssignment::empty(SESSION, cluster(2), TERM, 1));
        }
        reserve_for_earlier_clusters(&mut assignments, cluster(2), &reports);
        let reserved = |assignment: &ClusterAssignment| assignment.reserved.iter().map(|taken| taken.copies).sum();
        let reserved: Vec<u32> = assignments.values().map(reserved).collect();
        assert_eq!(reserved, [NOTABLE_COPIES, 0, 2 * NOTABLE_COPIES]);
    }
}
