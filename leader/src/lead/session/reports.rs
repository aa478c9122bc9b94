//! What a cluster reports about a stream: to its planner, and to the source about its receivers.
//!
//! Many clusters report to the same two hosts. So each reports the more seldom the more clusters there are, as `pacing`
//! says, and what those hosts get in a second does not grow with the group.

use std::time::Duration;

use super::{
    Surroundings,
    pacing::{Paced, Rounds},
    participants::Participants,
    repeater::Recipient,
};
use crate::{
    lead::context::{Context, Outbox},
    model::{
        ClusterCapacity, ClusterReport, Mbps, Outgoing, ReceiverOutcome, SharedUplinks, StarvedEdge, Stream, Summary,
    },
    plan::{Host, copy_rate},
    state::{Revisions, State},
    topology::{Endpoint, Topology, inner_links},
    tuning::{
        FILE_REPORT_AFTER, IDLE_REPORT_AFTER, LARGE_REPORT_BYTES, LEAST_SHARE_LEFT, MAX_TREE_DOWNSTREAM,
        MEASURED_REPORT_AFTER, PROBES_AGREE, REPEAT_AFTER, REPORT_BYTES, REPORTED_MEMBER_BYTES,
        REPORTED_RECEIVER_BYTES, REPORTED_ROUTE_BYTES, ROUNDING_MARGIN, UNANSWERED_REPORT_AFTER, UNPACKED_ROUTE_BYTES,
    },
};

#[derive(Default)]
pub struct Reports {
    /// Without its capacity, which is worked out only when a report goes.
    cluster: Paced<ClusterReport>,
    /// The measurements that the last cluster report was made from.
    reported: Revisions,
    receivers: Paced<Vec<ReceiverOutcome>>,
}

impl Reports {
    /// Whether a cluster report, still without its capacity, is due to the leader of `planner`.
    pub fn is_cluster_report_due(
        &mut self,
        cx: &Context,
        report: &ClusterReport,
        planner: &Summary,
        pace: Pace,
        rounds: Rounds,
    ) -> bool {
        let measurements = Revisions { members: 0, plans: 0, ..cx.state.revisions };
        let repeat_after = match pace {
            Pace::Unanswered => {
                let first = UNANSWERED_REPORT_AFTER + 2 * rounds.news;
                self.cluster.repeater.backoff(first, rounds.routine.min(IDLE_REPORT_AFTER))
            }
            Pace::MovingFile => FILE_REPORT_AFTER.max(rounds.routine),
            Pace::Running if measurements != self.reported => MEASURED_REPORT_AFTER.max(rounds.routine),
            Pace::Running | Pace::Idle => IDLE_REPORT_AFTER.max(2 * rounds.routine),
        };
        // The source's own leader has no link to cross.
        let round = if planner.cluster == cx.cluster { Duration::ZERO } else { rounds.news };
        let is_due = self.cluster.fire(cx, report, Recipient::leader_of(planner), round, repeat_after);
        if is_due {
            self.reported = measurements;
        }
        is_due
    }

    /// Whether a report that waited for its turn may go now.
    pub fn take_turn(&mut self, now: Duration) -> bool {
        self.cluster.take_turn(now) | self.receivers.take_turn(now)
    }

    /// A cluster that has never had a part in the stream says nothing.
    pub fn report_receivers(
        &mut self,
        cx: &Context,
        stream: &Stream,
        outcomes: Vec<ReceiverOutcome>,
        is_assigned: bool,
        rounds: Rounds,
        out: &mut Outbox,
    ) {
        let is_expected = is_assigned || !outcomes.is_empty() || self.receivers.repeater.has_sent();
        let repeat_after = self.receivers.repeater.backoff(REPEAT_AFTER.max(rounds.routine / 2), rounds.routine);
        if is_expected
            && !stream.is_finished()
            && self.receivers.fire(cx, &outcomes, Recipient::Host(stream.source), rounds.news, repeat_after)
        {
            out.send(
                stream.source,
                Outgoing::ReceiverReport { session: stream.session, cluster: cx.cluster, outcomes },
            );
        }
    }
}

/// `clusters` report to the leader of `planner`.
pub fn cluster_report_rounds(cx: &Context, planner: &Summary, clusters: usize) -> Rounds {
    let is_packed = planner.assists;
    let route_bytes = if is_packed { REPORTED_ROUTE_BYTES } else { UNPACKED_ROUTE_BYTES };
    let routes = cx.state.cluster_routes.len().min(clusters);
    let bytes = REPORT_BYTES + route_bytes * routes + REPORTED_MEMBER_BYTES * cx.state.members.len();
    Rounds::new(planner, clusters, if is_packed { bytes.min(LARGE_REPORT_BYTES) } else { bytes })
}

/// The source's link is taken to be like its leader's.
pub fn receiver_report_rounds(source_cluster: &Summary, clusters: usize, receivers: usize) -> Rounds {
    Rounds::new(source_cluster, clusters, REPORT_BYTES + REPORTED_RECEIVER_BYTES * receivers)
}

/// What decides how soon a cluster report is repeated.
pub enum Pace {
    /// The stream is wanted, and the planner's present leader has sent no assignment.
    Unanswered,
    MovingFile,
    Running,
    Idle,
}

/// A cluster report without its capacity.
pub fn cluster_report(
    cx: &Context,
    stream: &Stream,
    participants: &Participants,
    starved: Vec<StarvedEdge>,
    shared: SharedUplinks,
) -> ClusterReport {
    let places: u64 = senders(stream, &participants.hosts).map(|host| u64::from(host.max_children)).sum();
    let spare_places = places.saturating_sub(own_children(stream, &participants.hosts).into());
    ClusterReport {
        wanted: participants.is_wanted,
        spare_children: spare_places.min(u64::from(MAX_TREE_DOWNSTREAM * stream.lanes())) as u32,
        starved,
        shared,
        ..ClusterReport::unwanted(stream.session, cx.cluster)
    }
}

/// What probes have shown of the cluster.
pub fn probed_capacity(cx: &Context, stream: &Stream, hosts: &[Host], around: &Surroundings) -> ClusterCapacity {
    let Surroundings { directory, sharing, .. } = around;
    let topology = Topology::of_cluster(cx.state);
    let lone_mbps = lone_uplink_mbps(cx.state);
    let copy_rate = stream.lane_rate().filter(|_| stream.is_live()).map(|rate| copy_rate(rate, &topology));
    let upload_mbps = |host: &Host| {
        let probed_mbps = topology.mbps(host.id.uplink()).or(lone_mbps);
        let mbps = probed_mbps.into_iter().chain(host.upload_cap.map(|cap| cap.0)).reduce(f64::min)?;
        Some(match copy_rate {
            Some(copy_rate) => in_whole_copies(mbps, copy_rate),
            None => (mbps - sharing.reserved_at(host.id).0).max(mbps * LEAST_SHARE_LEFT),
        })
    };
    let possible_egresses = senders(stream, hosts).filter(|host| !cx.policy.leaders_relay || host.leads);
    let total_mbps: Option<f64> = possible_egresses.map(upload_mbps).sum();
    ClusterCapacity {
        upload: total_mbps.and_then(|mbps| Mbps::from_wire(if copy_rate.is_some() { mbps } else { mbps.round() })),
        own_children: if cx.policy.leaders_relay { 0 } else { own_children(stream, hosts) },
        routes: cx.state.cluster_routes.values().filter(|route| directory.contains(route.cluster)).cloned().collect(),
        inner_links: inner_links(cx.state.host_routes.values()),
        ..ClusterCapacity::default()
    }
}

/// What is left of an uplink after its last whole copy is of no use to a tree, unless that is all there is.
fn in_whole_copies(uplink_mbps: f64, copy_rate: Mbps) -> f64 {
    let copies = (uplink_mbps / copy_rate.0).floor();
    if copies < 1.0 { uplink_mbps } else { copies * copy_rate.0 * ROUNDING_MARGIN }
}

fn senders<'a>(stream: &Stream, hosts: &'a [Host]) -> impl Iterator<Item = &'a Host> {
    hosts.iter().filter(|host| host.relay || host.id == stream.source.id)
}

/// The edges inside the cluster, over all lanes.
fn own_children(stream: &Stream, hosts: &[Host]) -> u32 {
    hosts.len().saturating_sub(1) as u32 * stream.lanes()
}

/// The uplink of a host that is alone in its cluster, and so is probed only against others. Its probes show that link
/// if the two fastest agree.
fn lone_uplink_mbps(state: &State) -> Option<f64> {
    let mut rates: Vec<_> = state.cluster_routes.values().filter_map(|route| Some(route.measured.rate()?.0)).collect();
    rates.sort_by(|a, b| b.total_cmp(a));
    let [fastest, next, ..] = rates[..] else { return None };
    (state.members.len() == 1 && next >= fastest * PROBES_AGREE).then_some(fastest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{self, START, World, live_stream, summary},
        model::ReceiverState,
        tuning::REVIEW_PERIOD,
    };

    /// The cluster reports and the receiver reports that a whole group sends in a second, over an hour of no change.
    fn reports_per_second(clusters: usize) -> [f64; 2] {
        const HOUR: Duration = Duration::from_secs(3600);
        let mut world = World::of(40);
        let mut reports = Reports::default();
        let report = fixtures::cluster_report(1);
        let outcome = ReceiverOutcome { host: "h1".into(), state: ReceiverState::Receiving, reason: String::new() };
        let mut cluster_reports = 0;
        let mut out = Outbox::default();
        while world.now < START + HOUR {
            let cx = world.cx();
            let rounds = cluster_report_rounds(&cx, &summary(2), clusters);
            let is_due = reports.is_cluster_report_due(&cx, &report, &summary(2), Pace::Running, rounds);
            cluster_reports += usize::from(is_due);
            let rounds = receiver_report_rounds(&summary(2), clusters, 40);
            reports.report_receivers(&cx, &live_stream(20), vec![outcome.clone(); 40], true, rounds, &mut out);
            world.now += REVIEW_PERIOD;
        }
        [cluster_reports, out.effects.len()].map(|count| (count * clusters) as f64 / HOUR.as_secs_f64())
    }

    #[test]
    fn ten_times_the_clusters_report_no_more_in_all() {
        for (few, many) in reports_per_second(200).into_iter().zip(reports_per_second(2000)) {
            assert!(0.0 < many && many < 1.2 * few, "{few} and {many}");
        }
    }
}
