//! One stream in one cluster. Each review takes these steps:
//!
//! | Step | Module |
//! |---|---|
//! | Find the members that take part | `participants` |
//! | In the source's cluster, plan the edges between clusters | `inter_cluster` |
//! | Report to the source's leader, and to the source | `reports` |
//! | Plan the edges in the cluster, within the assignment that `upstream` holds | `trees` or `mesh` |
//! | Tell the clusters downstream where to pull from | `downstream` |
//!
//! Whether a plan is due is decided in `replan`, for all three kinds. `sharing` says what other live streams take.

mod downstream;
mod inter_cluster;
mod mesh;
mod pacing;
mod participants;
mod repeater;
mod replan;
mod reports;
mod sharing;
mod trees;
mod upstream;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use downstream::Downstream;
use inter_cluster::InterClusterPlanner;
use mesh::MeshPlanning;
pub use pacing::stated_downlink;
use participants::Participants;
use rand::Rng;
use reports::{Pace, Reports};
pub use sharing::Sharing;
use trees::TreePlanning;
use upstream::Upstream;

use super::{
    context::{Context, Outbox},
    directory::Directory,
    roster::Roster,
};
use crate::{
    model::{
        ClusterAssignment, ClusterId, ClusterReport, Command, EgressList, ExpectedClusters, HostAssignment, HostId,
        LanePlan, Outgoing, Peer, Starved, Stream, Summary, Throughput,
    },
    plan::{Found, LiveLoad, Planned},
    state::Revisions,
    tuning::EGRESS_PATIENCE,
};

pub struct Session {
    stream: Stream,
    /// When this leader first heard of it, and when the directory last listed it.
    began: Duration,
    pub last_announced: Duration,
    /// `None` until the directory names it.
    source_cluster: Option<ClusterId>,
    runs_here: bool,
    /// Only in the source's cluster.
    inter_cluster: Option<InterClusterPlanner>,
    reports: Reports,
    upstream: Upstream,
    planning: Planning,
    downstream: Downstream,
    /// What the members are shown.
    assignments: BTreeMap<HostId, HostAssignment>,
    expected_clusters: Option<ExpectedClusters>,
    /// For trees: the revisions of the plans and of the members that the assignments were read from.
    read_at: Option<Revisions>,
}

/// How the stream travels inside the cluster.
enum Planning {
    Trees(Box<TreePlanning>),
    Mesh(Box<MeshPlanning>),
}

impl Planning {
    fn new(stream: &Stream) -> Self {
        if stream.uses_mesh() {
            Self::Mesh(Box::new(MeshPlanning::new()))
        } else {
            Self::Trees(Box::new(TreePlanning::new()))
        }
    }
}

/// What a session's review reads of the rest of the leader.
pub struct Surroundings<'a> {
    pub directory: &'a Directory,
    pub roster: &'a Roster,
    pub weak_hosts: &'a BTreeSet<HostId>,
    pub sharing: &'a Sharing,
    /// Whether no later session has its name.
    pub is_newest: bool,
}

impl Session {
    pub fn new(now: Duration, stream: Stream) -> Self {
        Self {
            began: now,
            last_announced: now,
            source_cluster: None,
            runs_here: false,
            inter_cluster: None,
            reports: Reports::default(),
            upstream: Upstream::default(),
            planning: Planning::new(&stream),
            downstream: Downstream::default(),
            assignments: BTreeMap::new(),
            expected_clusters: None,
            read_at: None,
            stream,
        }
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub fn runs_here(&self) -> bool {
        self.runs_here
    }

    pub fn downstream_clusters(&self) -> impl Iterator<Item = ClusterId> {
        self.upstream.assignment().into_iter().flat_map(|assignment| &assignment.edges_out).map(|edge| edge.cluster)
    }

    /// What a live stream puts on the cluster's links, while it runs.
    pub fn live_load(&self, cx: &Context) -> Option<LiveLoad> {
        let Planning::Trees(trees) = &self.planning else { return None };
        let flows = self.stream.is_live() && !self.stream.is_finished() && !self.stream.is_standby();
        let lane_rate = self.stream.lane_rate().filter(|_| flows)?;
        let plan = trees.in_force(cx, self.stream.session)?;
        let edges_here = |lane: &LanePlan| LanePlan {
            hosts: lane.hosts.clone(),
            egresses: lane.egresses.clone(),
            ..LanePlan::default()
        };
        Some(LiveLoad {
            stream: self.stream.clone(),
            lane_rate,
            lanes: plan.lanes.iter().map(edges_here).collect(),
            transit: self.upstream.assignment().map_or_else(Vec::new, |assignment| assignment.reserved.clone()),
        })
    }

    pub fn is_planning_trees(&self) -> bool {
        matches!(&self.planning, Planning::Trees(trees) if trees.is_busy())
    }

    /// Whether a report that waited for its turn may go now.
    pub fn take_turn_to_report(&mut self, now: Duration) -> bool {
        self.reports.take_turn(now)
    }

    /// What a file's mesh is planned to carry. That of trees is in the replicated state.
    pub fn mesh_throughput(&self) -> Option<Throughput> {
        let Planning::Mesh(mesh) = &self.planning else { return None };
        let between_clusters = self.inter_cluster.as_ref().and_then(|planner| planner.plan().throughput.clone());
        Throughput::lower(mesh.throughput(), between_clusters)
    }

    pub fn assignment_of(&self, host: HostId) -> Option<&HostAssignment> {
        self.assignments.get(&host)
    }

    /// `None` unless the host is the source.
    pub fn expected_by(&self, host: HostId) -> Option<&ExpectedClusters> {
        self.expected_clusters.as_ref().filter(|_| host == self.stream.source.id)
    }

    pub fn on_announced(&mut self, now: Duration, stream: &Stream, source_cluster: ClusterId) {
        // Plans and assignments are built on the lanes and the format, which change when a file's source is upgraded.
        let format = |stream: &Stream| (stream.lanes(), stream.is_live(), stream.uses_mesh());
        if format(stream) != format(&self.stream) {
            *self = Self::new(now, stream.clone());
        }
        self.stream = stream.clone();
        self.last_announced = now;
        self.source_cluster = Some(source_cluster);
    }

    pub fn on_cluster_report(&mut self, from: Peer, report: ClusterReport, out: &mut Outbox) -> bool {
        self.inter_cluster.as_mut().is_some_and(|planner| planner.on_report(from, report, out))
    }

    /// Refuses an assignment from any cluster but the source's.
    pub fn on_cluster_assignment(&mut self, assignment: ClusterAssignment) -> bool {
        let fits =
            Some(assignment.planner) == self.source_cluster && assignment.lanes.len() == self.stream.lanes() as usize;
        fits && self.upstream.on_assignment(assignment)
    }

    pub fn on_egress_list(&mut self, list: EgressList) -> bool {
        self.upstream.on_egress_list(list)
    }

    pub fn on_starved_from_outside(&mut self, cx: &Context, starved: Starved) {
        self.upstream.on_starved(cx.now, starved, cx.state.plans.get(&starved.session));
    }

    pub fn on_planned(&mut self, cx: &Context, planned: Planned, directory: &Directory, out: &mut Outbox) {
        let Planned { id, session, result } = planned;
        match (result, &mut self.planning, &mut self.inter_cluster) {
            (Found::HostTrees(found), Planning::Trees(trees), _) => trees.on_planned(id, session, found),
            (Found::HostMesh(found), Planning::Mesh(mesh), _) => mesh.on_planned(id, *found),
            (Found::InterCluster(found), _, Some(planner)) => {
                planner.on_planned(cx, id, session, *found, directory, out)
            }
            // The stream's format has changed, or its source has moved, while the job ran.
            _ => {}
        }
    }

    /// Does whatever is due, and says whether any member's view changed.
    pub fn review(&mut self, cx: &Context, around: &Surroundings, rng: &mut impl Rng, out: &mut Outbox) -> bool {
        let mut participants =
            Participants::gather(cx, &self.stream, around.is_newest, around.roster, around.weak_hosts);
        self.runs_here = participants.is_running;

        let expected_clusters = self.plan_between_clusters(cx, around.directory, rng, out);
        let has_new_expectation = expected_clusters != self.expected_clusters;
        self.expected_clusters = expected_clusters;

        self.report_cluster(cx, &participants, around, out);
        let outcomes = std::mem::take(&mut participants.outcomes);
        let is_assigned = self.upstream.assignment().is_some();
        let source_cluster = self.source_cluster.and_then(|cluster| around.directory.get(cluster));
        let link_of = source_cluster.unwrap_or(around.directory.own());
        let rounds = reports::receiver_report_rounds(link_of, around.directory.len(), outcomes.len());
        self.reports.report_receivers(cx, &self.stream, outcomes, is_assigned, rounds, out);

        self.plan_inside(cx, participants, around, rng, out);
        let has_new_assignments = self.read_plan(cx, around);
        self.downstream.send_due(cx.now, around.directory, out);
        has_new_assignments || has_new_expectation
    }

    fn plan_between_clusters(
        &mut self,
        cx: &Context,
        directory: &Directory,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) -> Option<ExpectedClusters> {
        if self.source_cluster != Some(cx.cluster) {
            self.inter_cluster = None;
            return None;
        }
        let planner = self.inter_cluster.get_or_insert_with(|| InterClusterPlanner::new(cx, &self.stream));
        if let Some(job) = planner.next_job(cx, &self.stream, directory, rng) {
            out.plan(job);
        }
        Some(ExpectedClusters { session: self.stream.session, clusters: planner.expected_clusters(cx, directory)? })
    }

    fn report_cluster(&mut self, cx: &Context, participants: &Participants, around: &Surroundings, out: &mut Outbox) {
        let starved = self.upstream.starved_edges(cx.now);
        let Some(source_cluster) = self.source_cluster.and_then(|cluster| around.directory.get(cluster)) else {
            return;
        };
        let shared = around.sharing.uplinks_taken(&self.stream, |host| cx.state.is_member(host));
        let mut report = reports::cluster_report(cx, &self.stream, participants, starved, shared);
        let pace = self.report_pace(report.wanted, source_cluster);
        if !self.reports.is_cluster_report_due(cx, &report, source_cluster, pace, around.directory.len()) {
            return;
        }
        if report.wanted {
            report.capacity = reports::probed_capacity(cx, &self.stream, &participants.hosts, around);
            if let Planning::Mesh(mesh) = &self.planning
                && self.upstream.assignment().is_some()
            {
                let edges = mesh::edge_reports(self.stream.session, &participants.hosts, around);
                mesh.add_traffic(cx, &mut report.capacity, &self.upstream, &edges);
            }
        }
        let message = match source_cluster.downlink {
            Some(_) => Outgoing::PackedClusterReport(report),
            None => Outgoing::ClusterReport(report),
        };
        out.send(source_cluster.leader, message);
    }

    fn report_pace(&self, is_wanted: bool, source_cluster: &Summary) -> Pace {
        let is_current = |held: &ClusterAssignment| {
            held.planner == source_cluster.cluster && held.term == source_cluster.version.term
        };
        if is_wanted && !self.upstream.assignment().is_some_and(is_current) {
            Pace::Unanswered
        } else if !is_wanted || !self.runs_here {
            Pace::Idle
        } else if self.stream.uses_mesh() {
            Pace::MovingFile
        } else {
            Pace::Running
        }
    }

    fn plan_inside(
        &mut self,
        cx: &Context,
        participants: Participants,
        around: &Surroundings,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let needs_trees = participants.is_wanted && !self.stream.uses_mesh();
        if !needs_trees && cx.state.plans.contains_key(&self.stream.session) {
            out.propose(Command::DropPlan(self.stream.session));
        }
        if !participants.is_wanted {
            self.upstream.forget_assignment();
            self.planning = Planning::new(&self.stream);
        }
        let Some(assignment) = self.upstream.assignment() else { return };
        let job = match &mut self.planning {
            Planning::Trees(trees) => {
                let job = trees.next_job(cx, &self.stream, assignment, participants, around, rng);
                trees.propose(cx, &mut self.upstream, self.inter_cluster.as_ref().map(InterClusterPlanner::plan), out);
                job
            }
            Planning::Mesh(mesh) => mesh.next_job(cx, &self.stream, assignment, participants, around, rng),
        };
        if let Some(job) = job {
            out.plan(job);
        }
    }

    /// Works out the members' assignments and the egress lists. Says whether the assignments changed.
    fn read_plan(&mut self, cx: &Context, around: &Surroundings) -> bool {
        let (assignments, egress_lists) = match &self.planning {
            Planning::Trees(_) => {
                let revisions = Revisions { host_routes: 0, cluster_routes: 0, ..cx.state.revisions };
                if self.read_at == Some(revisions) {
                    return false;
                }
                self.read_at = Some(revisions);
                trees::read_plan(cx, &self.stream, around)
            }
            Planning::Mesh(mesh) => {
                // Until the clusters upstream have had time to name their egresses, the source would be swamped.
                let has_waited = self.upstream.has_egress_lists() || cx.since(self.began) >= EGRESS_PATIENCE;
                let last_resort = has_waited.then_some(self.stream.source);
                let session = self.stream.session;
                (mesh.assignments(cx, session, &self.upstream, last_resort), mesh.egress_lists(cx, session))
            }
        };
        self.downstream.set(egress_lists);
        let has_changed = assignments != self.assignments;
        self.assignments = assignments;
        has_changed
    }
}
