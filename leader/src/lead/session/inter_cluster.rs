//! The inter-cluster planner, in the source's cluster or at the head of a site: it gathers the cluster reports, and
//! gives each cluster its assignment.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::Rng;
use treecast_underlay::infer::coordinates;

use super::{
    assignments,
    hierarchy::Level,
    replan::{Brief, News, Replanner},
};
use crate::{
    lead::{
        context::{Context, Outbox},
        directory::Directory,
    },
    model::{
        ClusterAssignment, ClusterId, ClusterReport, Edge, LinkCopies, Mbps, Outgoing, Peer, SessionId, Stream, Summary,
    },
    plan::{ClusterMeshJob, ClusterNode, ClusterTreeJob, Depth, InterClusterPlan, Job, JobId, Work},
    tuning::{
        CLUSTER_MESH_PAUSE, CLUSTER_TREE_PAUSE, FIRST_PLAN_PATIENCE, LATE_ONE_IN, MANY_CLUSTERS, MEASUREMENT_NOISE,
        PLAN_COST, REPORT_PATIENCE, RETURN_PATIENCE, SEARCH_AFTER_ONE_IN,
    },
};

pub struct InterClusterPlanner {
    level: Level,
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
    /// Whether the plan is of trees. Those inside the clusters of a site make way for each other, through the
    /// assignments.
    shares_sites: bool,
    /// Some cluster's tree has moved to other links since the assignments were made.
    has_new_copies: bool,
    last_serial: u64,
}

#[derive(Clone, PartialEq)]
struct ClustersBrief {
    /// Those that want the stream, without the planner's own.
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
    pub fn new(cx: &Context, stream: &Stream, level: Level, directory: &Directory) -> Self {
        Self {
            level,
            began: cx.now,
            has_heard_all: false,
            reports: BTreeMap::new(),
            news: News::None,
            replanner: Replanner::new(if stream.uses_mesh() { CLUSTER_MESH_PAUSE } else { CLUSTER_TREE_PAUSE }),
            rests_until: cx.now,
            plan: InterClusterPlan::of_trees(inherited_trees(cx, stream, level, directory)),
            assignments: BTreeMap::new(),
            shares_sites: !stream.uses_mesh(),
            has_new_copies: false,
            last_serial: 0,
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn plan(&self) -> &InterClusterPlan {
        &self.plan
    }

    /// `None` until it has planned.
    pub fn assignment_of(&self, cluster: ClusterId) -> Option<&ClusterAssignment> {
        self.assignments.get(&cluster)
    }

    pub fn has_heard_all(&self) -> bool {
        self.has_heard_all
    }

    /// Says whether the report calls for a review now.
    pub fn on_report(&mut self, from: Peer, report: ClusterReport, out: &mut Outbox) -> bool {
        if report.wanted
            && let Some(assignment) = self.assignments.get(&report.cluster)
        {
            out.send(from, Outgoing::ClusterAssignment(assignment.clone()));
        }
        self.on_own_copies(report.cluster, &report.capacity.own_copies);
        let comparable = self.reports.get(&report.cluster).filter(|old| old.wanted == report.wanted);
        let came_or_went = comparable.is_none();
        if let Some(old) = comparable {
            self.news = self.news.max(news_in(old, &report));
        }
        self.reports.insert(report.cluster, report);
        came_or_went || self.has_new_copies || self.news == News::Urgent
    }

    /// Takes what a cluster's trees put on the links of its site. That calls for new assignments, but no new plan.
    pub fn on_own_copies(&mut self, cluster: ClusterId, copies: &[LinkCopies]) {
        let Some(report) = self.reports.get_mut(&cluster).filter(|_| self.shares_sites) else { return };
        if report.capacity.own_copies != copies {
            report.capacity.own_copies = copies.to_vec();
            self.has_new_copies = true;
        }
    }

    /// The clusters whose receivers the source should wait for, once that is known.
    pub fn expected_clusters(&self, cx: &Context, directory: &Directory) -> Option<Vec<ClusterId>> {
        (self.has_heard_all && self.reports.contains_key(&cx.cluster)).then(|| self.all_wanting(directory))
    }

    /// The clusters that it plans for, and those that they do, in order.
    pub fn all_wanting(&self, directory: &Directory) -> Vec<ClusterId> {
        let summed = self.heads(directory).into_keys().filter(|&cluster| directory.contains(cluster));
        let all: BTreeSet<_> = self.wanting(directory).chain(summed).collect();
        all.into_iter().collect()
    }

    /// For each cluster that another has summed, that other.
    fn heads(&self, directory: &Directory) -> BTreeMap<ClusterId, ClusterId> {
        let reports = self.wanting(directory).map(|head| &self.reports[&head]);
        reports.flat_map(|report| report.summed.iter().map(|&cluster| (cluster, report.cluster))).collect()
    }

    fn wanting(&self, directory: &Directory) -> impl Iterator<Item = ClusterId> {
        let wanting = self.reports.values().filter(|report| report.wanted && directory.contains(report.cluster));
        wanting.map(|report| report.cluster)
    }

    /// The job to start now, if any. The last cluster has its turn to report `last_turn` after the start.
    pub fn next_job(
        &mut self,
        cx: &Context,
        stream: &Stream,
        directory: &Directory,
        last_turn: Duration,
        rng: &mut impl Rng,
    ) -> Option<Job> {
        let waited = cx.since(self.began).saturating_sub(last_turn);
        let is_out_of_patience = waited >= REPORT_PATIENCE;
        self.has_heard_all = self.has_heard_all || is_out_of_patience || self.unheard(cx, directory) == Some(0);
        if !self.has_heard_enough(cx, directory, waited) || self.replanner.is_busy() || cx.now < self.rests_until {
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

        let heads = self.heads(directory);
        let node = |&cluster: &ClusterId| self.node(cluster, &heads, directory);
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

    /// A route to a cluster that another has summed stands for one to that other, which is in the same site.
    fn node(&self, cluster: ClusterId, heads: &BTreeMap<ClusterId, ClusterId>, directory: &Directory) -> ClusterNode {
        let summary = directory.get(cluster).expect("only live clusters are planned for");
        let mut report = self.reports[&cluster].clone();
        for route in &mut report.capacity.routes {
            route.cluster = heads.get(&route.cluster).copied().unwrap_or(route.cluster);
        }
        report.capacity.routes.retain(|route| route.cluster != cluster);
        ClusterNode { report, point: coordinates::from_wire(&summary.place.point) }
    }

    /// How many clusters have yet to report, once it knows of all.
    fn unheard(&self, cx: &Context, directory: &Directory) -> Option<usize> {
        let heads = self.heads(directory);
        let is_unheard =
            |other: &&Summary| !self.reports.contains_key(&other.cluster) && !heads.contains_key(&other.cluster);
        let count = match self.level {
            Level::Group => directory.iter().filter(is_unheard).count(),
            Level::Site => {
                directory.co_located(cx).filter(|other| other.cluster > cx.cluster).filter(is_unheard).count()
            }
        };
        directory.is_complete(cx).then_some(count)
    }

    fn has_heard_nearly_all(&self, cx: &Context, directory: &Directory) -> bool {
        let is_large = self.level == Level::Group && directory.len() > MANY_CLUSTERS;
        is_large && self.unheard(cx, directory).is_some_and(|unheard| unheard * LATE_ONE_IN <= directory.len())
    }

    fn has_heard_enough(&self, cx: &Context, directory: &Directory, waited: Duration) -> bool {
        if !self.reports.contains_key(&cx.cluster) {
            return false;
        }
        let Some(inherited) = self.plan.lanes.first().filter(|_| !self.replanner.has_planned()) else {
            return self.has_heard_all || waited >= FIRST_PLAN_PATIENCE || self.has_heard_nearly_all(cx, directory);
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
        self.rests_until = cx.now + PLAN_COST * self.reports.len().saturating_sub(MANY_CLUSTERS) as u32;
        // A change within the noise would only make every cluster plan again.
        if let (Some(new), Some(old)) = (&mut plan.throughput, &self.plan.throughput)
            && (new.rate.0 - old.rate.0).abs() < MEASUREMENT_NOISE * old.rate.0
        {
            new.rate = old.rate;
        }
        self.plan = plan;
        self.assign(cx, session, directory, out);
    }

    /// Sends the assignments that the clusters' own trees have changed.
    pub fn assign_if_due(&mut self, cx: &Context, session: SessionId, directory: &Directory, out: &mut Outbox) {
        if self.has_new_copies && !self.assignments.is_empty() {
            self.assign(cx, session, directory, out);
        }
    }

    fn assign(&mut self, cx: &Context, session: SessionId, directory: &Directory, out: &mut Outbox) {
        self.has_new_copies = false;
        // From the clock, so that it also rises when a source comes back to this leader.
        self.last_serial = cx.now_ms().max(self.last_serial + 1);
        let mut assignments = assignments::of_plan(cx, session, &self.plan);
        if self.shares_sites {
            assignments::reserve_for_earlier_clusters(&mut assignments, cx.cluster, &self.reports);
        }
        for (&cluster, assignment) in &mut assignments {
            let held = self.assignments.get(&cluster);
            assignment.serial = held.map_or(0, |held| held.serial);
            if held != Some(assignment) {
                assignment.serial = self.last_serial;
                let is_read_in_place = self.level == Level::Site && cluster == cx.cluster;
                if let Some(summary) = directory.get(cluster).filter(|_| !is_read_in_place) {
                    out.send(summary.leader, Outgoing::ClusterAssignment(assignment.clone()));
                }
            }
        }
        self.assignments = assignments;
    }
}

/// The trees between clusters that the last leader committed. A cluster that has lost the source keeps only its site's.
pub fn inherited_trees(
    cx: &Context,
    stream: &Stream,
    level: Level,
    directory: &Directory,
) -> Vec<Vec<Edge<ClusterId>>> {
    let lanes = cx.state.plans.get(&stream.session).into_iter().flat_map(|plan| &plan.lanes);
    let mut trees: Vec<_> = lanes.map(|lane| lane.inter_cluster.clone()).collect();
    if level == Level::Site {
        let site: BTreeSet<_> = directory.co_located(cx).map(|other| other.cluster).collect();
        for edges in &mut trees {
            edges.retain(|edge| site.contains(&edge.child));
        }
    }
    trees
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{ClusterPlan, Command, LanePlan},
        plan::{Found, Planned},
    };

    fn planner_of_group(world: &World) -> InterClusterPlanner {
        InterClusterPlanner::new(&world.cx(), &live_stream(1), Level::Group, &directory_of(&[]))
    }

    /// Takes reports, runs the job that is then due, and gives the leaders that get an assignment.
    fn plan(world: &World, planner: &mut InterClusterPlanner, reporting: &[u64]) -> Vec<u64> {
        let directory = directory_of(&[2, 3]);
        for &number in reporting {
            planner.on_report(peer(10 * number), cluster_report(number), &mut Outbox::default());
        }
        let mut out = Outbox::default();
        if let Some(job) = planner.next_job(&world.cx(), &live_stream(1), &directory, Duration::ZERO, &mut rng()) {
            let Planned { id, result: Found::InterCluster(plan), .. } = job.run() else { panic!("another job") };
            planner.on_planned(&world.cx(), id, SESSION, *plan, &directory, &mut out);
        }
        recipients(out)
    }

    #[test]
    fn a_new_stream_waits_only_briefly_for_a_silent_cluster() {
        let mut world = World::of(1);
        let mut planner = planner_of_group(&world);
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
        let mut planner = planner_of_group(&world);
        for number in 4..=1000 {
            planner.on_report(
                peer(10 * number),
                ClusterReport::unwanted(SESSION, cluster(number)),
                &mut Outbox::default(),
            );
        }
        let mut is_planned = |world: &World, reporting| {
            planner.on_report(peer(10 * reporting), cluster_report(reporting), &mut Outbox::default());
            let Some(job) = planner.next_job(&world.cx(), &live_stream(1), &directory, Duration::ZERO, &mut rng())
            else {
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
    fn a_cluster_that_its_head_has_summed_is_expected_by_the_source_and_gets_no_assignment() {
        let world = World::of(1);
        let mut directory = directory_of(&[2, 3]);
        directory.mark_complete();
        let mut planner = planner_of_group(&world);
        planner.on_report(peer(1), cluster_report(1), &mut Outbox::default());
        let summing = ClusterReport { summed: vec![cluster(3)], ..cluster_report(2) };
        planner.on_report(peer(20), summing, &mut Outbox::default());
        let job = planner.next_job(&world.cx(), &live_stream(1), &directory, Duration::ZERO, &mut rng()).unwrap();
        let Planned { id, result: Found::InterCluster(plan), .. } = job.run() else { panic!("another job") };
        let mut out = Outbox::default();
        planner.on_planned(&world.cx(), id, SESSION, *plan, &directory, &mut out);
        assert_eq!(recipients(out), [1, 20]);
        assert_eq!(planner.expected_clusters(&world.cx(), &directory), Some([1, 2, 3].map(cluster).into()));
    }

    #[test]
    fn a_successor_leaves_its_inherited_tree_alone_until_the_clusters_in_it_are_back() {
        let mut world = World::of(1);
        let lane = LanePlan { inter_cluster: vec![Edge { parent: HERE, child: cluster(2) }], ..LanePlan::default() };
        world.state.apply(Command::SetPlan(ClusterPlan { session: SESSION, lanes: vec![lane], throughput: None }));
        let mut planner = planner_of_group(&world);
        world.now += REPORT_PATIENCE;
        assert_eq!(plan(&world, &mut planner, &[1]), [0; 0]);
        assert_eq!(plan(&world, &mut planner, &[2]), [1, 20]);
    }
}
