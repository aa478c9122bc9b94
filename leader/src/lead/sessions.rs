//! Every session that the leader knows of, and the hosts that have proved too weak to relay.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::Rng;

use super::{
    context::{Context, Outbox},
    directory::Directory,
    roster::Roster,
    session::{Session, Sharing, Surroundings},
};
use crate::{
    model::{
        ClusterAssignment, ClusterId, ClusterReport, Command, EgressList, HostId, HostStreams, Measurement, Peer,
        RouteUpdate, SessionId, Starvation, Starved, Stream, Throughput,
    },
    plan::Planned,
    tuning::{BLAME_FOR, MAX_SESSIONS, MAX_STARVED_EDGES, MISSING_FOR},
};

pub struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    blame: Blame,
    revision: u64,
}

impl Sessions {
    pub fn new(cx: &Context) -> Self {
        let streams = cx.hints.announcements.iter().cloned().filter_map(Stream::new);
        let sessions = streams.map(|stream| (stream.session, Session::new(cx.now, stream))).collect();
        Self { sessions, blame: Blame::default(), revision: 0 }
    }

    /// Counts changes to what members are shown.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.sessions.values().map(Session::stream)
    }

    /// Whether any stream is under way in the group.
    pub fn any_runs(&self) -> bool {
        self.sessions.values().any(|session| !session.stream().is_finished() || session.runs_here())
    }

    /// Whether a file is under way in the group. Unlike a live stream, it fills the queues on its way.
    pub fn any_file_moves(&self) -> bool {
        let mut files = self.sessions.values().filter(|session| !session.stream().is_live());
        files.any(|session| !session.stream().is_finished() || session.runs_here())
    }

    /// Whether any is under way in this cluster.
    pub fn any_runs_here(&self) -> bool {
        self.sessions.values().any(Session::runs_here)
    }

    /// Whether a report that waited for its turn may go now.
    pub fn take_turn_to_report(&mut self, now: Duration) -> bool {
        let mut has_turn = false;
        for session in self.sessions.values_mut() {
            has_turn |= session.take_turn_to_report(now);
        }
        has_turn
    }

    /// The clusters that this one sends to.
    pub fn downstream_clusters(&self) -> impl Iterator<Item = ClusterId> {
        self.sessions.values().flat_map(Session::downstream_clusters)
    }

    /// What each file's mesh is planned to carry, where that is known.
    pub fn mesh_throughputs(&self) -> impl Iterator<Item = (SessionId, Throughput)> {
        self.sessions.iter().filter_map(|(&id, session)| Some((id, session.mesh_throughput()?)))
    }

    /// A member's own part of its view.
    pub fn streams_of(&self, host: HostId) -> HostStreams {
        let sessions = || self.sessions.values();
        HostStreams {
            assignments: sessions().filter_map(|session| session.assignment_of(host)).cloned().collect(),
            expected_clusters: sessions().filter_map(|session| session.expected_by(host)).cloned().collect(),
        }
    }

    // Each of the next four says whether its message calls for a review.

    pub fn on_cluster_report(
        &mut self,
        cx: &Context,
        from: Peer,
        report: ClusterReport,
        directory: &Directory,
        out: &mut Outbox,
    ) -> bool {
        let session = self.sessions.get_mut(&report.session);
        session.is_some_and(|session| session.on_cluster_report(cx, from, report, directory, out))
    }

    pub fn on_cluster_assignment(
        &mut self,
        cx: &Context,
        from: Peer,
        assignment: ClusterAssignment,
        out: &mut Outbox,
    ) -> bool {
        let session = self.sessions.get_mut(&assignment.session);
        session.is_some_and(|session| session.on_cluster_assignment(cx, from, assignment, out))
    }

    pub fn on_egress_list(&mut self, list: EgressList) -> bool {
        self.sessions.get_mut(&list.session).is_some_and(|session| session.on_egress_list(list))
    }

    /// `child` is a member, or else the leader of a cluster downstream, which speaks for its ingress.
    pub fn on_starved(
        &mut self,
        cx: &Context,
        child: HostId,
        starved: Starved,
        directory: &Directory,
        out: &mut Outbox,
    ) -> bool {
        let is_crowded = |uplink| self.sharing(cx).crowds(starved.parent, uplink);
        let is_explained = starved.rate.0 > 0.0 && cx.state.upload(starved.parent).is_some_and(is_crowded);
        let Some(session) = self.sessions.get_mut(&starved.session) else { return false };
        if !cx.state.is_member(child) {
            let is_egress_to_blame = cx.state.is_member(starved.parent) && !is_explained;
            if is_egress_to_blame {
                self.blame.record(cx.now, starved.parent, child);
            }
            return is_egress_to_blame;
        }
        tracing::info!(stream = session.stream().name(), mbps = starved.rate.0, "a member is starving");
        if is_explained {
            // Planning around this parent would only crowd the others more.
            return false;
        }
        self.blame.record(cx.now, starved.parent, child);
        if cx.state.is_member(starved.parent) {
            let news = Measurement::Starvation(Starvation { rate: starved.rate, at_ms: cx.now_ms() });
            out.propose(Command::Measure(RouteUpdate::Host { from: starved.parent, to: child, news }));
        } else {
            session.on_starved_from_outside(cx, starved, directory, out);
        }
        true
    }

    pub fn on_planned(&mut self, cx: &Context, planned: Planned, directory: &Directory, out: &mut Outbox) {
        if let Some(session) = self.sessions.get_mut(&planned.session) {
            session.on_planned(cx, planned, directory, out);
        }
    }

    pub fn review(
        &mut self,
        cx: &Context,
        directory: &Directory,
        roster: &Roster,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        self.take_announcements(cx, directory);
        let mut has_changed = self.drop_missing(cx, directory, out);
        let weak_hosts = self.blame.weak_hosts(cx.now);
        let newest = self.newest_of_each_name();
        let mut sharing = self.sharing(cx);
        for (id, session) in &mut self.sessions {
            let around = Surroundings {
                directory,
                roster,
                weak_hosts: &weak_hosts,
                sharing: &sharing,
                is_newest: newest.contains(id),
            };
            has_changed |= session.review(cx, &around, rng, out);
            sharing.is_planning |= session.is_planning_trees();
        }
        self.revision += u64::from(has_changed);
    }

    fn sharing(&self, cx: &Context) -> Sharing {
        Sharing {
            loads: self.sessions.values().filter_map(|session| session.live_load(cx)).map(Arc::new).collect(),
            is_planning: self.sessions.values().any(Session::is_planning_trees),
        }
    }

    fn take_announcements(&mut self, cx: &Context, directory: &Directory) {
        let mut announced: BTreeMap<SessionId, Vec<(ClusterId, &Stream)>> = BTreeMap::new();
        for summary in directory.iter().chain([directory.own()]) {
            for stream in &summary.streams {
                announced.entry(stream.session).or_default().push((summary.cluster, stream));
            }
        }
        for (id, announcements) in announced {
            if self.sessions.len() < MAX_SESSIONS || self.sessions.contains_key(&id) {
                let (_, stream) = announcements[0];
                let session = self.sessions.entry(id).or_insert_with(|| Session::new(cx.now, stream.clone()));
                session.on_announced(cx, &announcements);
            }
        }
    }

    /// Forgets the sessions that no cluster announces any more, and says whether there were any.
    fn drop_missing(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) -> bool {
        if !directory.is_complete(cx) {
            // A new leader may simply not have heard of the source's cluster yet.
            self.sessions.values_mut().for_each(|session| session.last_announced = cx.now);
        }
        let count_before = self.sessions.len();
        self.sessions.retain(|_, session| cx.since(session.last_announced) < MISSING_FOR);
        for &session in cx.state.plans.keys().filter(|session| !self.sessions.contains_key(session)) {
            out.propose(Command::DropPlan(session));
        }
        self.sessions.len() != count_before
    }

    fn newest_of_each_name(&self) -> BTreeSet<SessionId> {
        self.newest_streams().into_iter().map(|stream| stream.session).collect()
    }

    /// For each name, in order, the newest stream that was not aborted.
    pub fn newest_streams(&self) -> Vec<&Stream> {
        let mut streams: Vec<_> = self.streams().filter(|stream| !stream.is_aborted()).collect();
        streams.sort_by_key(|stream| (stream.name(), std::cmp::Reverse(stream.recency())));
        streams.dedup_by_key(|stream| stream.name());
        streams
    }
}

/// When each edge last starved, by its parent and its child.
#[derive(Default)]
struct Blame(BTreeMap<(HostId, HostId), Duration>);

impl Blame {
    fn record(&mut self, now: Duration, parent: HostId, child: HostId) {
        if self.0.len() < MAX_STARVED_EDGES {
            self.0.insert((parent, child), now);
        }
    }

    /// One starved edge may be the route's fault. Two out of one host, or two into it, are that host's.
    fn weak_hosts(&mut self, now: Duration) -> BTreeSet<HostId> {
        self.0.retain(|_, starved| now < *starved + BLAME_FOR);
        let mut parents = BTreeSet::new();
        let mut children = BTreeSet::new();
        let mut weak = BTreeSet::new();
        for &(parent, child) in self.0.keys() {
            if !parents.insert(parent) {
                weak.insert(parent);
            }
            if !children.insert(child) {
                weak.insert(child);
            }
        }
        weak
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::TICK};

    #[test]
    fn a_host_is_weak_for_a_while_after_two_of_its_edges_have_starved() {
        let mut blame = Blame::default();
        blame.record(START, host(1), host(2));
        blame.record(START, host(2), host(3));
        assert_eq!(blame.weak_hosts(START), BTreeSet::new());
        blame.record(START, host(1), host(4));
        assert_eq!(blame.weak_hosts(START), BTreeSet::from([host(1)]));
        assert_eq!(blame.weak_hosts(START + BLAME_FOR), BTreeSet::new());
    }

    #[test]
    fn a_new_leader_keeps_a_stream_for_a_while_though_no_cluster_announces_it() {
        let mut world = World::of(1);
        world.hints.announcements.push(live_stream(20).announcement());
        let mut sessions = Sessions::new(&world.cx());
        let mut streams_after = |wait| {
            world.now += wait;
            sessions.review(
                &world.cx(),
                &directory_of(&[]),
                &Roster::new(&world.cx()),
                &mut rng(),
                &mut Outbox::default(),
            );
            sessions.streams().count()
        };
        assert_eq!([MISSING_FOR - TICK, TICK].map(&mut streams_after), [1, 0]);
    }
}
