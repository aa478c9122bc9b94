//! A live stream in one cluster: keeping its trees planned, and reading each host's part from the committed plan.
//!
//! A plan is first a *draft*. It is then proposed, with the hosts upstream filled in, and members get it only once it
//! is committed. So a successor carries on from exactly what the members have.

use std::{collections::BTreeMap, sync::Arc};

use rand::Rng;

use super::{
    Surroundings,
    downstream::EgressLists,
    participants::Participants,
    replan::{Brief, News, Replanner},
    upstream::Upstream,
};
use crate::{
    lead::context::{Context, Outbox},
    model::{
        ClusterAssignment, ClusterPlan, Command, EgressList, HostAssignment, HostId, LaneAssignment, LinkCopies,
        LiveAssignment, Mbps, SessionId, Stream, Throughput,
    },
    plan::{
        Backups, Depth, HostTreeBrief, HostTreeJob, HostTrees, InterClusterPlan, Job, JobId, LiveLoad, Standing, Work,
    },
    tuning::{HOST_TREE_PAUSE, REPAIR_SHARE, SEARCH_AFTER_ONE_IN, UNMEASURED_SPARE_CHILDREN},
};

pub struct TreePlanning {
    replanner: Replanner<HostTreeBrief>,
    /// The revision of the routes that the last search saw.
    searched_routes: u64,
    /// The other live streams, as it saw them.
    searched_streams: Vec<Arc<LiveLoad>>,
    draft: Option<ClusterPlan>,
    /// What that puts on links that other clusters of the site use too.
    own_copies: Vec<LinkCopies>,
    proposed: Option<ClusterPlan>,
}

impl Brief for HostTreeBrief {
    fn changed_nodes(&self, last: &Self) -> Option<usize> {
        let is_same_task = self.lane_rate == last.lane_rate
            && self.downstream == last.downstream
            && self.reserved == last.reserved
            && self.co_located == last.co_located;
        let only_in = |a: &Self, b: &Self| a.hosts.iter().filter(|host| !b.hosts.contains(host)).count();
        // With several trees, each host's own lane depends on who else is there.
        (is_same_task && self.lanes() == 1).then(|| only_in(self, last) + only_in(last, self))
    }

    fn max_changed_nodes(&self) -> usize {
        1 + self.hosts.len() / SEARCH_AFTER_ONE_IN
    }
}

impl TreePlanning {
    pub fn new() -> Self {
        Self {
            replanner: Replanner::new(HOST_TREE_PAUSE),
            searched_routes: 0,
            searched_streams: Vec::new(),
            draft: None,
            own_copies: Vec::new(),
            proposed: None,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.replanner.is_busy()
    }

    pub fn own_copies(&self) -> &[LinkCopies] {
        &self.own_copies
    }

    /// The latest plan, which may not be committed yet.
    pub fn in_force<'a>(&'a self, cx: &Context<'a>, session: SessionId) -> Option<&'a ClusterPlan> {
        self.draft.as_ref().or(cx.state.plans.get(&session))
    }

    /// The job to start now, if any.
    pub fn next_job(
        &mut self,
        cx: &Context,
        stream: &Stream,
        assignment: &ClusterAssignment,
        participants: Participants,
        around: &Surroundings,
        rng: &mut impl Rng,
    ) -> Option<Job> {
        let source = participants.source(stream);
        let needs_source = assignment.lanes.iter().any(|lane| lane.upstream.is_none());
        if participants.hosts.is_empty() || needs_source && source.is_none() {
            // The source is silent, or has moved and this assignment is about to be replaced.
            return None;
        }
        if around.sharing.is_planning {
            return None;
        }
        let other_streams: Vec<_> = around.sharing.others(stream).cloned().collect();
        let news = match cx.state.revisions.host_routes {
            _ if other_streams != self.searched_streams => News::Pressing,
            revision if revision == self.searched_routes => News::None,
            _ if participants.is_running => News::Major,
            _ => News::Minor,
        };
        let brief = HostTreeBrief {
            source,
            border: participants.border(cx),
            hosts: participants.hosts,
            downstream: assignment.lanes.iter().map(|lane| lane.downstream.clone()).collect(),
            reserved: assignment.reserved.clone(),
            co_located: around.directory.co_located(cx).map(|other| other.cluster).collect(),
            lane_rate: stream.lane_rate(),
        };
        let depth = self.replanner.decide(cx.now, &brief, news)?;
        if depth == Depth::Search {
            self.searched_routes = cx.state.revisions.host_routes;
            self.searched_streams.clone_from(&other_streams);
        }
        let id = JobId(rng.random());
        self.replanner.start(cx.now, id, brief.clone(), depth);

        let in_force = self.in_force(cx, stream.session);
        let downstream = brief.downstream.iter().flatten();
        let job = HostTreeJob {
            now_ms: cx.now_ms(),
            cluster: cx.cluster,
            host_routes: cx.state.host_routes.values().cloned().collect(),
            exit_routes: cx.state.exit_routes.values().cloned().collect(),
            cluster_routes: downstream.filter_map(|cluster| cx.state.cluster_routes.get(cluster)).cloned().collect(),
            other_streams,
            previous: in_force.map_or_else(Vec::new, |plan| plan.lanes.clone()),
            brief,
            depth,
        };
        Some(Job { id, session: stream.session, work: Work::HostTrees(job) })
    }

    pub fn on_planned(&mut self, job: JobId, session: SessionId, trees: HostTrees) {
        if self.replanner.finish(job) {
            self.own_copies = trees.own_copies;
            self.draft = Some(ClusterPlan { session, lanes: trees.lanes, throughput: trees.throughput });
        }
    }

    /// Proposes the draft, with what lies outside the cluster as that now stands. `inter_cluster` is the plan between
    /// clusters, if this leader makes one.
    pub fn propose(
        &mut self,
        cx: &Context,
        upstream: &mut Upstream,
        inter_cluster: Option<&InterClusterPlan>,
        out: &mut Outbox,
    ) {
        let Some(assignment) = upstream.assignment() else { return };
        let Some(mut plan) = self.draft.clone() else { return };
        // Going by the committed plan, two proposals on their way would each bring the other back for ever.
        let latest = self.proposed.as_ref().or(cx.state.plans.get(&plan.session));
        let mut awaited = None;
        for (index, (lane, links)) in plan.lanes.iter_mut().zip(&assignment.lanes).enumerate() {
            let Some(cluster) = links.upstream else { continue };
            let named = upstream.egress_list(index as u32, cluster).map(|list| &list.hosts);
            let held = || Some(&latest?.lanes.get(index)?.upstream_hosts);
            lane.upstream_hosts = named.or_else(held).cloned().unwrap_or_default();
            if lane.upstream_hosts.is_empty() {
                awaited = Some(cluster);
            }
        }
        let between_clusters = match inter_cluster {
            Some(inter_cluster) => {
                for (lane, edges) in plan.lanes.iter_mut().zip(&inter_cluster.lanes) {
                    lane.inter_cluster = edges.clone();
                }
                inter_cluster.throughput.clone()
            }
            None => assignment.rate.map(|rate| Throughput { rate, bottleneck: String::new() }),
        };
        plan.throughput = Throughput::lower(plan.throughput, between_clusters);
        upstream.await_egress(cx.now, awaited);
        if latest != Some(&plan) {
            out.propose(Command::SetPlan(plan.clone()));
            self.proposed = Some(plan);
        }
    }
}

/// Each host's parents, and the hosts for each cluster downstream, from the committed plan alone.
pub fn read_plan(
    cx: &Context,
    stream: &Stream,
    around: &Surroundings,
) -> (BTreeMap<HostId, HostAssignment>, EgressLists) {
    let Some(plan) = cx.state.plans.get(&stream.session) else { return Default::default() };
    let lane_count = plan.lanes.len();
    let lane_rate = plan.throughput.as_ref().map(|throughput| Mbps(throughput.rate.0 / lane_count as f64));
    // A stream that takes as much as it can get is served well enough by half of the plan.
    let needed_mbps = stream.lane_rate().map(|rate| rate.0).or(lane_rate.map(|rate| rate.0 / 2.0)).unwrap_or(0.0);
    // A live stream that falls behind on a crowded uplink never catches up.
    let child_limit = |host: HostId| match cx.state.upload(host) {
        Some(upload) => ((upload.0 / REPAIR_SHARE - around.sharing.sent_by(host, stream).0) / needed_mbps) as u32,
        None => plan.lanes.iter().map(|lane| lane.children_of(host) + UNMEASURED_SPARE_CHILDREN).sum::<usize>() as u32,
    };
    let standing = |host: HostId| {
        let member = cx.state.members.get(&host)?;
        let is_wide = cx.state.upload(host).is_none_or(|upload| upload.0 >= needed_mbps);
        let can_adopt = member.can_relay() && is_wide && !member.leaving && !around.weak_hosts.contains(&host);
        Some(Standing { peer: member.peer, can_adopt })
    };

    let session = stream.session;
    let mut assignments = BTreeMap::new();
    let mut lists = EgressLists::new();
    for (lane, lane_plan) in (0..).zip(&plan.lanes) {
        let backups = Backups::new(lane_plan, stream.source, standing);
        for (host, assigned) in backups.assignments() {
            let unassigned = || {
                let lanes = vec![LaneAssignment::default(); lane_count];
                LiveAssignment { session, lanes, lane_rate, child_limit: child_limit(host) }
            };
            assignments.entry(host).or_insert_with(unassigned).lanes[lane as usize] = assigned;
        }
        for edge in &lane_plan.egresses {
            let hosts = backups.egress_list(edge.parent);
            lists.insert(
                (lane, edge.child),
                EgressList { session, lane, cluster: cx.cluster, term: cx.term, hosts, egresses: None },
            );
        }
    }
    (assignments.into_iter().map(|(host, live)| (host, HostAssignment::Live(live))).collect(), lists)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{LaneLinks, LanePlan},
    };

    #[test]
    fn an_earlier_proposal_that_commits_does_not_take_back_a_later_one() {
        let plan_with = |upstream_host| {
            let lane = LanePlan { upstream_hosts: vec![peer(upstream_host)], ..LanePlan::default() };
            ClusterPlan { session: SESSION, lanes: vec![lane], throughput: None }
        };
        let mut world = World::of(1);
        world.state.apply(Command::SetPlan(plan_with(20)));
        let mut trees =
            TreePlanning { draft: Some(plan_with(30)), proposed: Some(plan_with(30)), ..TreePlanning::new() };
        // The cluster that is now upstream has yet to name its egress.
        let lanes = vec![LaneLinks { upstream: Some(cluster(4)), downstream: Vec::new() }];
        let mut upstream = Upstream::default();
        upstream.on_assignment(ClusterAssignment { lanes, ..ClusterAssignment::empty(SESSION, cluster(2), TERM, 1) });
        let mut out = Outbox::default();
        trees.propose(&world.cx(), &mut upstream, None, &mut out);
        assert_eq!(out.commands, []);
    }
}
