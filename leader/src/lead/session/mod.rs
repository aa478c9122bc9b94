//! One stream in one cluster: who takes part, what the source's leader is offered, and the cluster's own trees.

mod file;
mod parts;
mod publish;

use std::{collections::BTreeMap, time::Duration};

use file::{FilePlan, Upstream};
use rand::Rng;
use treecast_proto::{
    Announcement, Assignment, Census, ClusterId, ClusterPlan, Contact, Feed, HostId, Offer, Role, Route, Starved, View,
    command, offer::Starvation,
};

use super::{Context, directory::Directory, roster::Roster, shape::twins, steering::Steering};
use crate::{
    Job, Output,
    plan::{EdgeReport, Host, HostMesh, STARVED_FOR_MS, TreeJob, Work, lane_rate},
};

/// New measurements alone re-plan at most this often.
const REPLAN_AFTER: Duration = Duration::from_secs(2);
/// A cluster upstream that has named no egress by now counts as starving this one.
const FEED_PATIENCE: Duration = Duration::from_secs(3);
const MAX_FEEDS: usize = 256;

pub struct Session {
    pub announcement: Announcement,
    /// When the directory last listed it.
    pub seen: Duration,
    /// When this leader first heard of it.
    began: Duration,
    /// In the source's cluster.
    pub steering: Option<Steering>,
    /// The source's cluster; zero until the directory names it.
    home: ClusterId,
    running_here: bool,
    role: Option<Role>,
    feeds: BTreeMap<(u32, ClusterId), Feed>,
    /// A cluster upstream that has named no egress, and since when.
    unfed: Option<(ClusterId, Duration)>,
    starved: BTreeMap<ClusterId, (f64, Duration)>,
    /// For a file. The three fields after it are for a live stream.
    file: FilePlan,
    planning: Planning,
    /// The latest plan, which becomes the members' once it is committed.
    draft: Option<ClusterPlan>,
    proposed: Option<ClusterPlan>,
    sent: publish::Sent,
    assignments: BTreeMap<HostId, Assignment>,
    census: Option<Census>,
}

#[derive(Default)]
struct Planning {
    /// The job under way.
    job: Option<u64>,
    /// What the last job was given, without the measurements, and their revision.
    brief: Option<(TreeJob, u64)>,
    started: Duration,
    /// Joins and leaves since the last full plan.
    changes: usize,
}

impl Session {
    pub fn new(now: Duration, announcement: Announcement, home: ClusterId) -> Self {
        Self {
            announcement,
            seen: now,
            began: now,
            steering: None,
            home,
            running_here: false,
            role: None,
            feeds: BTreeMap::new(),
            unfed: None,
            starved: BTreeMap::new(),
            file: FilePlan::default(),
            planning: Planning::default(),
            draft: None,
            proposed: None,
            sent: publish::Sent::default(),
            assignments: BTreeMap::new(),
            census: None,
        }
    }

    pub fn refresh(&mut self, cx: &Context, announcement: &Announcement, home: ClusterId) {
        // Plans and assignments are built on the lanes and the format, which change when a file's source is upgraded.
        let shape = |known: &Announcement| (known.lanes, known.live, known.is_chunked());
        if shape(announcement) != shape(&self.announcement) {
            *self = Self::new(cx.now, announcement.clone(), home);
        } else if *announcement != self.announcement {
            self.announcement = announcement.clone();
        }
        (self.seen, self.home) = (cx.now, home);
    }

    pub fn is_running_here(&self) -> bool {
        self.running_here
    }

    pub fn downstream(&self) -> impl Iterator<Item = ClusterId> {
        self.role.iter().flat_map(Role::downstream_edges).map(|edge| edge.id)
    }

    fn source(&self) -> Contact {
        self.announcement.source.unwrap_or_default()
    }

    /// The rate and the bottleneck of a file's plan, which the replicated state does not hold.
    pub fn file_figures(&self) -> Option<ClusterPlan> {
        let mut plan = ClusterPlan { session: self.announcement.session, ..self.file.figures() };
        self.steering.iter().for_each(|steering| steering.record(&mut plan));
        (self.announcement.is_chunked() && plan.mbps > 0.0).then_some(plan)
    }

    pub fn fill(&self, host: HostId, view: &mut View) {
        view.assignments.extend(self.assignments.get(&host).cloned());
        view.censuses.extend(self.census.iter().filter(|_| host == self.source().id).cloned());
    }

    /// Refuses a role from any cluster but the source's, or from a deposed leader of it.
    pub fn on_role(&mut self, role: Role) -> bool {
        let is_newer =
            |held: &Role| held.cluster != role.cluster || (held.term, held.serial) < (role.term, role.serial);
        let fits = role.lanes.len() == self.announcement.lanes as usize && (0.0..1e9).contains(&role.mbps);
        let rates = role.upstream.iter().chain(&role.downstream).chain(&role.transit).map(|traffic| traffic.mbps);
        let fits = fits && rates.into_iter().all(|mbps| (0.0..1e9).contains(&mbps));
        let accepted = role.cluster == self.home && fits && self.role.as_ref().is_none_or(is_newer);
        if accepted {
            self.role = Some(role);
        }
        accepted
    }

    pub fn on_feed(&mut self, mut feed: Feed) -> bool {
        feed.hosts.truncate(8);
        if self.feeds.len() >= MAX_FEEDS {
            self.feeds.clear();
        }
        let key = (feed.lane, feed.cluster);
        let accepted = self.feeds.get(&key).is_none_or(|held| held.term <= feed.term && *held != feed);
        if accepted {
            self.feeds.insert(key, feed);
        }
        accepted
    }

    pub fn on_starved_upstream(&mut self, cx: &Context, starved: &Starved) {
        let Some(lane) = self.role.as_ref().and_then(|role| role.lanes.get(starved.lane as usize)) else { return };
        // A new leader hears no feed from a cluster that died with the old one, and has only what that one committed.
        let committed = cx.state.plans.get(&starved.session).and_then(|plan| plan.lanes.get(starved.lane as usize));
        let inherited = committed.filter(|_| self.feeds.is_empty()).map(|lane| &lane.feeds);
        let hosts = self.feeds.get(&(starved.lane, lane.upstream)).map(|feed| &feed.hosts).or(inherited);
        // A report from just before a move says nothing about the new route.
        if hosts.is_some_and(|hosts| hosts.iter().take(3).any(|host| host.id == starved.parent)) {
            self.starved.insert(lane.upstream, (starved.mbps, cx.now));
        }
    }

    pub fn on_planned(&mut self, id: u64, plan: ClusterPlan) {
        if self.planning.job.take_if(|job| *job == id).is_some() {
            self.draft = Some(ClusterPlan { session: self.announcement.session, ..plan });
        }
    }

    pub fn on_mesh_planned(&mut self, id: u64, mesh: HostMesh) {
        self.file.on_planned(id, mesh);
    }

    /// Does whatever is due, and says whether any member's view changed.
    pub fn review(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        roster: &Roster,
        is_newest: bool,
        is_weak: &dyn Fn(HostId) -> bool,
    ) -> bool {
        let parts = parts::gather(cx, &self.announcement, is_newest, roster, is_weak);
        self.running_here = parts.running;
        self.starved.retain(|_, (_, when)| cx.since(*when) < Duration::from_millis(STARVED_FOR_MS));
        let census = self.census.take();
        if self.home == cx.cluster {
            let steering = self.steering.get_or_insert_with(|| Steering::new(cx, &self.announcement));
            steering.review(cx, &self.announcement, directory);
            self.census = steering.census(cx, directory);
        } else {
            self.steering = None;
        }
        let starved = self.starved.iter().map(|(&upstream, &(mbps, _))| Starvation { upstream, mbps }).collect();
        let offer = Offer { session: self.announcement.session, wanted: parts.wanted, starved, ..Offer::default() };
        let reports = file::reports(self.announcement.session, &parts.hosts, roster);
        self.offer(cx, directory, offer, &parts.hosts, &reports);
        self.tally(cx, parts.outcomes);
        if !parts.wanted {
            (self.role, self.file, self.planning, self.draft, self.proposed) = Default::default();
        } else if !self.announcement.is_chunked() {
            // A file from a source of release 0.1 travels on trees, as a live stream does.
            self.plan(cx, parts.hosts, twins(cx, directory).count());
            self.propose(cx);
        } else {
            self.plan_file(cx, parts.hosts, reports);
        }
        let has_trees = parts.wanted && !self.announcement.is_chunked();
        if !has_trees && cx.state.plans.contains_key(&self.announcement.session) {
            cx.propose(command::Body::DropPlan(self.announcement.session));
        }
        self.publish(cx, directory, is_weak) || census != self.census
    }

    /// Starts a job if a file's mesh is due to be planned.
    fn plan_file(&mut self, cx: &mut Context, hosts: Vec<Host>, reports: Vec<EdgeReport>) {
        let Some(role) = self.role.as_ref().filter(|_| !hosts.is_empty()) else { return };
        let brief = file::brief(cx, &self.announcement, role, hosts);
        if brief.source.is_none() && role.upstream_edges().is_empty() {
            // The source is silent, or has moved and this role is about to be replaced.
            return;
        }
        let id = cx.rng.random();
        if let Some(job) = self.file.next_job(cx, id, brief, reports, self.running_here) {
            let job = Job { id, session: self.announcement.session, work: Work::HostMesh(Box::new(job)) };
            cx.outputs.push_back(Output::Plan(Box::new(job)));
        }
    }

    fn upstream(&self) -> Option<Upstream<'_>> {
        Some(Upstream { role: self.role.as_ref()?, feeds: &self.feeds })
    }

    /// Starts a job if what the last one was given has changed.
    fn plan(&mut self, cx: &mut Context, hosts: Vec<Host>, twins: usize) {
        let Some(role) = self.role.as_ref().filter(|_| self.planning.job.is_none() && !hosts.is_empty()) else {
            return;
        };
        let source = Some(self.source().id).filter(|&source| hosts.iter().any(|host| host.id == source));
        if source.is_none() && role.lanes.iter().any(|lane| lane.upstream == 0) {
            // The source is silent, or has moved and this role is about to be replaced.
            return;
        }
        let brief = TreeJob {
            source,
            border: cx.policy.leaders_relay.then_some(cx.me.id).filter(|&me| hosts.iter().any(|host| host.id == me)),
            hosts,
            downstream: role.lanes.iter().map(|lane| lane.downstream.clone()).collect(),
            reserved: role.reserved.clone(),
            twins,
            lane_mbps: lane_rate(&self.announcement),
            ..TreeJob::default()
        };
        let (planning, measured) = (&mut self.planning, cx.state.revisions.routes);
        let mut search = true;
        if let Some((last, last_measured)) = &planning.brief {
            let remeasured = *last_measured != measured && cx.since(planning.started) >= REPLAN_AFTER;
            if *last == brief && !(remeasured && self.running_here) {
                return;
            }
            let missing = |a: &[Host], b: &[Host]| a.iter().filter(|host| !b.contains(host)).count();
            planning.changes += missing(&last.hosts, &brief.hosts) + missing(&brief.hosts, &last.hosts);
            let same_task = (last.lane_mbps, &last.downstream, &last.reserved, last.twins)
                == (brief.lane_mbps, &brief.downstream, &brief.reserved, twins);
            // Section V-A: single attachments, until a quarter of the cluster has changed.
            // Several trees cannot wait for that, as each host's own lane depends on who else is there.
            search =
                remeasured || !same_task || brief.downstream.len() > 1 || planning.changes > 1 + brief.hosts.len() / 4;
        }
        if search {
            (planning.changes, planning.started) = (0, cx.now);
        }
        let now_ms = cx.now_ms();
        let aged = |route: &Route| match now_ms.saturating_sub(route.starved_ms) {
            ..STARVED_FOR_MS => route.clone(),
            _ => Route { starved_ms: 0, ..route.clone() },
        };
        let present = self.draft.as_ref().or(cx.state.plans.get(&self.announcement.session));
        let job = TreeJob {
            routes: cx.state.routes.values().map(aged).collect(),
            ways_out: cx.state.ways_out.values().cloned().collect(),
            trunks: brief
                .downstream
                .iter()
                .flatten()
                .filter_map(|cluster| cx.state.trunks.get(cluster).cloned())
                .collect(),
            previous: present.map_or_else(Vec::new, |plan| plan.lanes.clone()),
            search,
            ..brief.clone()
        };
        let id = cx.rng.random();
        let measured = planning.brief.as_ref().filter(|_| !search).map_or(measured, |(_, last)| *last);
        (planning.job, planning.brief) = (Some(id), Some((brief, measured)));
        cx.outputs.push_back(Output::Plan(Box::new(Job {
            id,
            session: self.announcement.session,
            work: Work::Tree(job),
        })));
    }

    /// Proposes the draft, with the feeds and the spine as they now stand.
    fn propose(&mut self, cx: &mut Context) {
        let (Some(draft), Some(role)) = (&self.draft, &self.role) else { return };
        let committed = cx.state.plans.get(&draft.session);
        let mut plan = draft.clone();
        let mut unfed = None;
        for (index, (lane, place)) in plan.lanes.iter_mut().zip(&role.lanes).enumerate() {
            let held = committed.and_then(|plan| plan.lanes.get(index)).map(|lane| lane.feeds.clone());
            lane.feeds = match self.feeds.get(&(index as u32, place.upstream)) {
                _ if place.upstream == 0 => Vec::new(),
                Some(feed) => feed.hosts.clone(),
                None => held.unwrap_or_default(),
            };
            if lane.feeds.is_empty() && place.upstream != 0 {
                unfed = Some(place.upstream);
            }
        }
        self.unfed = unfed.map(|upstream| self.unfed.filter(|old| old.0 == upstream).unwrap_or((upstream, cx.now)));
        if let Some((upstream, _)) = self.unfed.filter(|&(_, since)| cx.since(since) >= FEED_PATIENCE) {
            self.starved.entry(upstream).or_insert((0.0, cx.now));
        }
        if let Some(steering) = &self.steering {
            steering.record(&mut plan);
        } else if role.mbps > 0.0 && (plan.mbps == 0.0 || role.mbps < plan.mbps) {
            (plan.mbps, plan.bottleneck) = (role.mbps, String::new());
        }
        if self.proposed.as_ref().or(committed) != Some(&plan) {
            cx.propose(command::Body::Plan(plan.clone()));
            self.proposed = Some(plan);
        }
    }
}
