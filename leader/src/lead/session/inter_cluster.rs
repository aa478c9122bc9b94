//! The inter-cluster planner, in the source's cluster: it gathers the cluster reports, and gives each cluster its
//! assignment.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::Rng;
use treecast_underlay::infer::coordinates;

use super::{
    replan::{Brief, News, Replanner},
    reports::cluster_report_rounds,
};
use crate::{
    lead::{
        context::{Context, Outbox},
        directory::Directory,
    },
    model::{ClusterAssignment, ClusterEdge, ClusterId, ClusterReport, Edge, Mbps, Outgoing, Peer, SessionId, Stream},
    plan::{ClusterMeshJob, ClusterNode, ClusterTreeJob, Depth, InterClusterPlan, Job, JobId, Work},
    tuning::{
        CLUSTER_MESH_PAUSE, CLUSTER_TREE_PAUSE, FIRST_PLAN_PATIENCE, MEASUREMENT_NOISE, PLAN_COST,
        PROMPT_PLAN_CLUSTERS, REPORT_PATIENCE, RETURN_PATIENCE, SEARCH_AFTER_ONE_IN,
    },
};

pub struct InterClusterPlanner {
    began: Duration,
    /// Whether every cluster has reported, or has had its time.
    has_heard_all: bool,
    reports: BTreeMap<ClusterId, ClusterReport>,
    news: News,
    replanner: Replanner<ClustersBrief>,
    /// No plan starts before this.
    rests_until: Duration,
    plan: InterClusterPlan,
    assignments: BTreeMap<ClusterId, ClusterAssignment>,
    last_serial: u64,
}

#[derive(Clone, PartialEq)]
struct ClustersBrief {
    /// Those that want the stream, without the source's.
    others: BTreeSet<ClusterId>,
    lane_rate: Option<Mbps>,
}

impl Brief for ClustersBrief {
    fn changed_nodes(&self, last: &Self) -> Option<usize> {
        (self.lane_rate == last.lane_rate).then(|| self.others.symmetric_difference(&last.others).count())
    }

    fn max_changed_nodes(&self) -> usize {
        (self.others.len() + 1) / SEARCH_AFTER_ONE_IN
    }
}

impl InterClusterPlanner {
    /// It carries on from the trees that the last leader committed, if any.
    pub fn new(cx: &Context, stream: &Stream) -> Self {
        let inherited = cx.state.plans.get(&stream.session).into_iter().flat_map(|plan| &plan.lanes);
        Self {
            began: cx.now,
            has_heard_all: false,
            reports: BTreeMap::new(),
            news: News::None,
            replanner: Replanner::new(if stream.uses_mesh() { CLUSTER_MESH_PAUSE } else { CLUSTER_TREE_PAUSE }),
            rests_until: cx.now,
            plan: InterClusterPlan::of_trees(inherited.map(|lane| lane.inter_cluster.clone()).collect()),
            assignments: BTreeMap::new(),
            last_serial: 0,
        }
    }

    pub fn plan(&self) -> &InterClusterPlan {
        &self.plan
    }

    /// Says whether the report calls for a review now.
    pub fn on_report(&mut self, from: Peer, report: ClusterReport, out: &mut Outbox) -> bool {
        if report.wanted
            && let Some(assignment) = self.assignments.get(&report.cluster)
        {
            out.send(from, Outgoing::ClusterAssignment(assignment.clone()));
        }
        let comparable = self.reports.get(&report.cluster).filter(|old| old.wanted == report.wanted);
        let came_or_went = comparable.is_none();
        if let Some(old) = comparable {
            self.news = self.news.max(news_in(old, &report));
        }
        self.reports.insert(report.cluster, report);
        came_or_went || self.news == News::Urgent
    }

    /// The clusters whose receivers the source should wait for, once that is known.
    pub fn expected_clusters(&self, cx: &Context, directory: &Directory) -> Option<Vec<ClusterId>> {
        (self.has_heard_all && self.reports.contains_key(&cx.cluster)).then(|| self.wanting(directory).collect())
    }

    fn wanting(&self, directory: &Directory) -> impl Iterator<Item = ClusterId> {
        let wanting = self.reports.values().filter(|report| report.wanted && directory.contains(report.cluster));
        wanting.map(|report| report.cluster)
    }

    /// The job to start now, if any.
    pub fn next_job(
        &mut self,
        cx: &Context,
        stream: &Stream,
        directory: &Directory,
        rng: &mut impl Rng,
    ) -> Option<Job> {
        let is_out_of_patience = self.waited(cx, directory) >= REPORT_PATIENCE;
        let have_all_reported = || directory.iter().all(|summary| self.reports.contains_key(&summary.cluster));
        self.has_heard_all |= is_out_of_patience || directory.is_complete(cx) && have_all_reported();
        if !self.has_heard_enough(cx, directory) || self.replanner.is_busy() || cx.now < self.rests_until {
            return None;
        }
        if is_out_of_patience {
            self.reports.retain(|&cluster, _| directory.contains(cluster));
        }
        let others = self.wanting(directory).filter(|&cluster| cluster != cx.cluster).collect();
        let brief = ClustersBrief { others, lane_rate: stream.lane_rate() };
        let depth = self.replanner.decide(cx.now, &brief, self.news)?;
        if depth == Depth::Search {
            self.news = News::None;
        }

        let node = |cluster: &ClusterId| {
            let summary = directory.get(*cluster).expect("only live clusters are planned for");
            ClusterNode { report: self.reports[cluster].clone(), point: coordinates::from_wire(&summary.place.point) }
        };
        let clusters = [&cx.cluster].into_iter().chain(&brief.others).map(node).collect();
        let work = if stream.uses_mesh() {
            Work::ClusterMesh(ClusterMeshJob {
                now: cx.now,
                clusters,
                max_trees: stream.max_trees(),
                previous: self.plan.clone(),
            })
        } else {
            Work::ClusterTrees(ClusterTreeJob {
                clusters,
                lanes: stream.lanes() as usize,
                lane_rate: brief.lane_rate,
                previous: self.plan.lanes.clone(),
                depth,
            })
        };
        let id = JobId(rng.random());
        self.replanner.start(cx.now, id, brief, depth);
        Some(Job { id, session: stream.session, work })
    }

    /// How long the last cluster has had, since its turn to report.
    fn waited(&self, cx: &Context, directory: &Directory) -> Duration {
        cx.since(self.began).saturating_sub(cluster_report_rounds(cx, directory.own(), directory.len()).news)
    }

    fn has_heard_enough(&self, cx: &Context, directory: &Directory) -> bool {
        if !self.reports.contains_key(&cx.cluster) {
            return false;
        }
        let waited = self.waited(cx, directory);
        let Some(inherited) = self.plan.lanes.first().filter(|_| !self.replanner.has_planned()) else {
            return self.has_heard_all || waited >= FIRST_PLAN_PATIENCE;
        };
        // A successor leaves the tree that it inherited alone until it knows who is still there.
        let is_back = |edge: &Edge<ClusterId>| self.reports.contains_key(&edge.child) && directory.contains(edge.child);
        let patience = REPORT_PATIENCE + RETURN_PATIENCE * inherited.len() as u32;
        self.has_heard_all && inherited.iter().all(is_back) || waited >= patience
    }

    /// Sends the assignments that the new plan changes.
    pub fn on_planned(
        &mut self,
        cx: &Context,
        job: JobId,
        session: SessionId,
        mut plan: InterClusterPlan,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if !self.replanner.finish(job) {
            return;
        }
        self.rests_until = cx.now + PLAN_COST * directory.len().saturating_sub(PROMPT_PLAN_CLUSTERS) as u32;
        // A change within the noise would only make every cluster plan again.
        if let (Some(new), Some(old)) = (&mut plan.throughput, &self.plan.throughput)
            && (new.rate.0 - old.rate.0).abs() < MEASUREMENT_NOISE * old.rate.0
        {
            new.rate = old.rate;
        }
        // From the clock, so that it also rises when a source comes back to this leader.
        self.last_serial = cx.now_ms().max(self.last_serial + 1);
        let mut assignments = assignments(cx, session, &plan);
        for (&cluster, assignment) in &mut assignments {
            let held = self.assignments.get(&cluster);
            assignment.serial = held.map_or(0, |held| held.serial);
            if held != Some(assignment) {
                assignment.serial = self.last_serial;
                if let Some(summary) = directory.get(cluster) {
                    out.send(summary.leader, Outgoing::ClusterAssignment(assignment.clone()));
                }
            }
        }
        self.assignments = assignments;
        self.plan = plan;
    }
}

fn news_in(old: &ClusterReport, new: &ClusterReport) -> News {
    let can_relay = |report: &ClusterReport| report.spare_children > 0;
    let is_remeasured = old.spare_children != new.spare_children
        || old.capacity.routes != new.capacity.routes
        || old.capacity.inflows != new.capacity.inflows
        || old.capacity.own_copies != new.capacity.own_copies;
    if old.starved != new.starved || can_relay(old) != can_relay(new) {
        News::Urgent
    } else if old.shared != new.shared {
        News::Pressing
    } else if is_remeasured {
        News::Major
    } else {
        News::None
    }
}

/// Each cluster's share of a plan, still without a serial.
fn assignments(cx: &Context, session: SessionId, plan: &InterClusterPlan) -> BTreeMap<ClusterId, ClusterAssignment> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{ClusterPlan, Command, LanePlan},
        plan::{Found, Planned},
    };

    /// Takes reports, runs the job that is then due, and gives the leaders that get an assignment.
    fn plan(world: &World, planner: &mut InterClusterPlanner, reporting: &[u64]) -> Vec<u64> {
        let directory = directory_of(&[2, 3]);
        for &number in reporting {
            planner.on_report(peer(10 * number), cluster_report(number), &mut Outbox::default());
        }
        let mut out = Outbox::default();
        if let Some(job) = planner.next_job(&world.cx(), &live_stream(1), &directory, &mut rng()) {
            let Planned { id, result: Found::InterCluster(plan), .. } = job.run() else { panic!("another job") };
            planner.on_planned(&world.cx(), id, SESSION, *plan, &directory, &mut out);
        }
        recipients(out)
    }

    #[test]
    fn a_new_stream_waits_only_briefly_for_a_silent_cluster() {
        let mut world = World::of(1);
        let mut planner = InterClusterPlanner::new(&world.cx(), &live_stream(1));
        assert_eq!(plan(&world, &mut planner, &[1, 2]), [0; 0]);
        world.now += FIRST_PLAN_PATIENCE;
        assert_eq!(plan(&world, &mut planner, &[]), [1, 20]);
        assert_eq!(planner.expected_clusters(&world.cx(), &directory_of(&[2, 3])), None);
        assert!(plan(&world, &mut planner, &[3]).contains(&30));
    }

    #[test]
    fn in_a_large_group_late_reports_are_gathered_into_one_plan() {
        let mut world = World::of(1);
        let directory = directory_of(&Vec::from_iter(2..=1000));
        let mut planner = InterClusterPlanner::new(&world.cx(), &live_stream(1));
        let mut is_planned = |world: &World, reporting| {
            planner.on_report(peer(10 * reporting), cluster_report(reporting), &mut Outbox::default());
            let Some(job) = planner.next_job(&world.cx(), &live_stream(1), &directory, &mut rng()) else {
                return false;
            };
            let Planned { id, result: Found::InterCluster(plan), .. } = job.run() else { panic!("another job") };
            planner.on_planned(&world.cx(), id, SESSION, *plan, &directory, &mut Outbox::default());
            true
        };
        world.now += 2 * REPORT_PATIENCE;
        assert!(is_planned(&world, 1) && !is_planned(&world, 2));
        world.now += PLAN_COST * 1000;
        assert!(is_planned(&world, 3));
    }

    #[test]
    fn a_successor_leaves_its_inherited_tree_alone_until_the_clusters_in_it_are_back() {
        let mut world = World::of(1);
        let lane = LanePlan { inter_cluster: vec![Edge { parent: HERE, child: cluster(2) }], ..LanePlan::default() };
        world.state.apply(Command::SetPlan(ClusterPlan { session: SESSION, lanes: vec![lane], throughput: None }));
        let mut planner = InterClusterPlanner::new(&world.cx(), &live_stream(1));
        world.now += REPORT_PATIENCE;
        assert_eq!(plan(&world, &mut planner, &[1]), [0; 0]);
        assert_eq!(plan(&world, &mut planner, &[2]), [1, 20]);
    }
}
