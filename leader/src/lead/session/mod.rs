//! One stream in one cluster. Each review takes these steps:
//!
//! | Step | Module |
//! |---|---|
//! | Find the members that take part | `participants` |
//! | In the source's cluster or at the head of a site, plan the edges between clusters | `inter_cluster` |
//! | Choose the planner to report to | `hierarchy` |
//! | Report to that planner, and to the source | `reports` |
//! | Plan the edges in the cluster, within the assignment that `upstream` holds | `trees` or `mesh` |
//! | Tell the clusters downstream where to pull from | `downstream` |
//!
//! Whether a plan is due is decided in `replan`, for all three kinds. `sharing` says what other live streams take.

mod assignments;
mod downstream;
mod hierarchy;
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
use hierarchy::{Hierarchy, Level};
use inter_cluster::{InterClusterPlanner, inherited_trees};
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
        ClusterAssignment, ClusterCapacity, ClusterId, ClusterReport, Command, EgressList, ExpectedClusters,
        HostAssignment, HostId, LanePlan, Outgoing, Peer, Starved, Stream, Summary, Throughput,
    },
    plan::{Found, LiveLoad, Planned},
    state::Revisions,
    tuning::{EGRESS_PATIENCE, FIRST_PLAN_PATIENCE},
};

pub struct Session {
    stream: Stream,
    /// When this leader first heard of it, and when the directory last listed it.
    began: Duration,
    pub last_announced: Duration,
    hierarchy: Hierarchy,
    runs_here: bool,
    /// Whether it can feed the other clusters of its site.
    may_head_site: bool,
    /// While its first report waits for those of its site.
    awaits_site_until: Option<Duration>,
    /// Only in the source's cluster, and at the head of a site.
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
            hierarchy: Hierarchy::new(now),
            runs_here: false,
            may_head_site: false,
            awaits_site_until: None,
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
        let has_waited = self.awaits_site_until.take_if(|until| now >= *until).is_some();
        self.reports.take_turn(now) || has_waited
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

    /// Takes what each cluster that announces the stream says of it.
    pub fn on_announced(&mut self, cx: &Context, announcements: &[(ClusterId, &Stream)]) {
        self.hierarchy.on_announced(cx, announcements.iter().map(|&(cluster, _)| cluster));
        let of_source = announcements.iter().find(|&&(cluster, _)| Some(cluster) == self.hierarchy.source());
        let &(_, stream) = of_source.expect("the source's cluster is one that announces the stream");
        // Plans and assignments are built on the lanes and the format, which change when a file's source is upgraded.
        let format = |stream: &Stream| (stream.lanes(), stream.is_live(), stream.uses_mesh());
        if format(stream) != format(&self.stream) {
            *self = Self { hierarchy: self.hierarchy.clone(), ..Self::new(cx.now, stream.clone()) };
        }
        self.stream = stream.clone();
        self.last_announced = cx.now;
    }

    pub fn on_cluster_report(
        &mut self,
        cx: &Context,
        from: Peer,
        report: ClusterReport,
        directory: &Directory,
        out: &mut Outbox,
    ) -> bool {
        if self.hierarchy.source() != Some(cx.cluster) && !report.is_for_head {
            // Its sender's directory is behind, or this one is.
            return false;
        }
        if self.inter_cluster.is_none() && report.wanted && self.may_head_site {
            self.inter_cluster = Some(InterClusterPlanner::new(cx, &self.stream, Level::Site, directory));
        }
        let Some(planner) = &mut self.inter_cluster else {
            out.send(from, self.refusal(cx));
            return false;
        };
        planner.on_report(from, report, out)
    }

    fn refusal(&self, cx: &Context) -> Outgoing {
        Outgoing::ClusterAssignment(ClusterAssignment::refusal(self.stream.session, cx.cluster, cx.term))
    }

    /// Takes an assignment only from the planner that it reports to.
    pub fn on_cluster_assignment(
        &mut self,
        cx: &Context,
        from: Peer,
        assignment: ClusterAssignment,
        out: &mut Outbox,
    ) -> bool {
        if assignment.is_refusal() {
            return self.hierarchy.pass_over(assignment.planner);
        }
        if self.hierarchy.has_left(assignment.planner) {
            out.send(from, self.withdrawal(cx));
            return false;
        }
        if self.upstream.assignment().is_none() {
            self.hierarchy.on_answer(cx, assignment.planner);
        }
        let is_from_planner = Some(assignment.planner) == self.hierarchy.planner();
        let fits = assignment.lanes.len() == self.stream.lanes() as usize;
        is_from_planner && fits && self.upstream.on_assignment(assignment)
    }

    /// For a planner that the cluster no longer reports to.
    fn withdrawal(&self, cx: &Context) -> Outgoing {
        let report = ClusterReport::unwanted(self.stream.session, cx.cluster);
        Outgoing::ClusterReport(ClusterReport { is_for_head: true, ..report })
    }

    pub fn on_egress_list(&mut self, list: EgressList) -> bool {
        self.upstream.on_egress_list(list)
    }

    /// The planner can only choose another cluster upstream. If the egress is at fault, its own leader must know.
    pub fn on_starved_from_outside(&mut self, cx: &Context, starved: Starved, directory: &Directory, out: &mut Outbox) {
        let upstream = self.upstream.on_starved(cx.now, starved, cx.state.plans.get(&starved.session));
        let upstream = upstream.and_then(|cluster| directory.get(cluster));
        if let Some(upstream) = upstream.filter(|upstream| upstream.assists && starved.rate.0 > 0.0) {
            out.send(upstream.leader, Outgoing::Starved(starved));
        }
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

        let report = self.cluster_report(cx, &participants, around);
        self.may_head_site = hierarchy::may_head(cx, &self.stream, &report, self.site_planner().is_some());
        self.choose_planner(cx, report.wanted, around.directory, out);
        self.keep_own_planner(cx, around.directory, out);
        self.report_to_own_site(cx, &report, &participants, around, out);
        let expected_clusters = self.plan_between_clusters(cx, around.directory, rng, out);
        let has_new_expectation = expected_clusters != self.expected_clusters;
        self.expected_clusters = expected_clusters;

        self.report_cluster(cx, report, &participants, around, out);
        let outcomes = std::mem::take(&mut participants.outcomes);
        let is_assigned = self.upstream.assignment().is_some();
        let source_cluster = self.hierarchy.source().and_then(|cluster| around.directory.get(cluster));
        let link_of = source_cluster.unwrap_or(around.directory.own());
        let rounds = reports::receiver_report_rounds(link_of, around.directory.len(), outcomes.len());
        self.reports.report_receivers(cx, &self.stream, outcomes, is_assigned, rounds, out);

        self.plan_inside(cx, participants, around, rng, out);
        let has_new_assignments = self.read_plan(cx, around);
        self.downstream.send_due(cx.now, around.directory, out);
        has_new_assignments || has_new_expectation
    }

    /// Without what probes have shown.
    fn cluster_report(&mut self, cx: &Context, participants: &Participants, around: &Surroundings) -> ClusterReport {
        let starved = self.upstream.starved_edges(cx.now);
        let shared = around.sharing.uplinks_taken(&self.stream, |host| cx.state.is_member(host));
        let mut report = reports::cluster_report(cx, &self.stream, participants, starved, shared);
        if self.hierarchy.has_sites(&self.stream, around.directory) {
            // Among so many clusters, some are always tiny and too new to have been probed.
            let relays = participants.hosts.iter().filter(|host| host.relay).count() as u32;
            report.spare_children = report.spare_children.min((relays + 1) * self.stream.lanes());
        }
        if let Planning::Trees(trees) = &self.planning {
            report.capacity.own_copies = trees.own_copies().to_vec();
        }
        report
    }

    fn choose_planner(&mut self, cx: &Context, is_wanted: bool, directory: &Directory, out: &mut Outbox) {
        let planner = self.hierarchy.planner().and_then(|cluster| directory.get(cluster));
        let is_answered = planner.is_some_and(|planner| self.upstream.is_assigned_by(planner));
        if is_wanted && self.upstream.assignment().is_none() {
            self.hierarchy.doubt_source(cx);
        }
        let may_have_head = is_wanted && self.hierarchy.has_sites(&self.stream, directory);
        let left = self.hierarchy.choose(cx, directory, may_have_head, is_answered);
        if let Some(former) = left.and_then(|cluster| directory.get(cluster)) {
            out.send(former.leader, self.withdrawal(cx));
        }
    }

    /// Starts or ends this leader's planning for others. That for a site also starts with the first report from there.
    fn keep_own_planner(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) {
        let level = if self.hierarchy.source() == Some(cx.cluster) { Level::Group } else { Level::Site };
        let may_plan = level == Level::Group || self.may_head_site;
        let ended = self.inter_cluster.take_if(|planner| planner.level() != level || !may_plan);
        if let Some(ended) = ended.filter(|planner| planner.level() == Level::Site) {
            let clusters = ended.all_wanting(directory).into_iter().filter_map(|cluster| directory.get(cluster));
            out.broadcast(clusters.map(|summary| summary.leader), self.refusal(cx));
        }
        let headed_site = || {
            let is_new_leader = self.upstream.assignment().is_none();
            let has_edges =
                || inherited_trees(cx, &self.stream, level, directory).iter().any(|edges| !edges.is_empty());
            is_new_leader && self.hierarchy.has_sites(&self.stream, directory) && has_edges()
        };
        if self.inter_cluster.is_none() && may_plan && (level == Level::Group || headed_site()) {
            self.inter_cluster = Some(InterClusterPlanner::new(cx, &self.stream, level, directory));
        }
    }

    fn site_planner(&self) -> Option<&InterClusterPlanner> {
        self.inter_cluster.as_ref().filter(|planner| planner.level() == Level::Site)
    }

    /// A head is the root of its site's trees. What it has to spare changes seldom, and matters only at the start.
    fn report_to_own_site(
        &mut self,
        cx: &Context,
        report: &ClusterReport,
        participants: &Participants,
        around: &Surroundings,
        out: &mut Outbox,
    ) {
        let Some(planner) = self.inter_cluster.as_mut().filter(|planner| planner.level() == Level::Site) else {
            return;
        };
        if planner.assignment_of(cx.cluster).is_none() {
            let capacity = reports::probed_capacity(cx, &self.stream, &participants.hosts, around);
            planner.on_report(cx.me, ClusterReport { capacity, starved: Vec::new(), ..report.clone() }, out);
        }
        planner.on_own_copies(cx.cluster, &report.capacity.own_copies);
    }

    fn plan_between_clusters(
        &mut self,
        cx: &Context,
        directory: &Directory,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) -> Option<ExpectedClusters> {
        let planner = self.inter_cluster.as_mut()?;
        let last_turn = self.hierarchy.last_turn(cx, &self.stream, directory);
        if let Some(job) = planner.next_job(cx, &self.stream, directory, last_turn, rng) {
            out.plan(job);
        }
        planner.assign_if_due(cx, self.stream.session, directory, out);
        if planner.level() == Level::Site {
            return None;
        }
        let clusters = planner.expected_clusters(cx, directory)?;
        Some(ExpectedClusters { session: self.stream.session, clusters })
    }

    /// Whether other clusters may be about to report here, which this one's first report should sum.
    fn awaits_site(&self, cx: &Context, directory: &Directory) -> bool {
        let is_early = cx.since(self.began) < FIRST_PLAN_PATIENCE;
        let is_head = self.may_head_site && self.hierarchy.is_head(cx, &self.stream, directory);
        is_early && is_head && !self.site_planner().is_some_and(InterClusterPlanner::has_heard_all)
    }

    fn report_cluster(
        &mut self,
        cx: &Context,
        mut report: ClusterReport,
        participants: &Participants,
        around: &Surroundings,
        out: &mut Outbox,
    ) {
        let directory = around.directory;
        let Some(planner) = self.hierarchy.planner().and_then(|cluster| directory.get(cluster)) else { return };
        self.awaits_site_until = self.awaits_site(cx, directory).then_some(self.began + FIRST_PLAN_PATIENCE);
        if self.awaits_site_until.is_some() {
            return;
        }
        report.is_for_head = Some(planner.cluster) != self.hierarchy.source();
        report.summed = self.site_planner().map_or_else(Vec::new, |site| site.all_wanting(directory));
        report.summed.retain(|&cluster| cluster != cx.cluster);
        if self.hierarchy.is_head(cx, &self.stream, directory) && self.site_planner().is_some() {
            report.capacity.own_copies.clear();
        }
        let reporting = match report.is_for_head {
            true => directory.co_located(cx).count(),
            false => self.hierarchy.reporting_to_source(cx, &self.stream, directory),
        };
        let rounds = reports::cluster_report_rounds(cx, planner, reporting);
        let pace = self.report_pace(report.wanted, planner);
        if !self.reports.is_cluster_report_due(cx, &report, planner, pace, rounds) {
            return;
        }
        if report.wanted {
            let probed = reports::probed_capacity(cx, &self.stream, &participants.hosts, around);
            report.capacity = ClusterCapacity { own_copies: report.capacity.own_copies, ..probed };
            if let Planning::Mesh(mesh) = &self.planning
                && self.upstream.assignment().is_some()
            {
                let edges = mesh::edge_reports(self.stream.session, &participants.hosts, around);
                mesh.add_traffic(cx, &mut report.capacity, &self.upstream, &edges);
            }
        }
        let message = match planner.assists {
            true => Outgoing::PackedClusterReport(report),
            false => Outgoing::ClusterReport(report),
        };
        out.send(planner.leader, message);
    }

    fn report_pace(&self, is_wanted: bool, planner: &Summary) -> Pace {
        if is_wanted && !self.upstream.is_assigned_by(planner) {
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
        let Some(assignment) = &self.whole_assignment(cx) else { return };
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

    /// A head's is whole once it has planned its site too.
    fn whole_assignment(&self, cx: &Context) -> Option<ClusterAssignment> {
        let mut assignment = self.upstream.assignment()?.clone();
        if let Some(site) = self.site_planner() {
            assignment.extend(site.assignment_of(cx.cluster)?);
        }
        Some(assignment)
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
