//! Every stream that the leader knows of, and the hosts that have proved too weak to relay.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{
    Announcement, ClusterId, ClusterPlan, Contact, Feed, HostId, Offer, Role, Route, SessionId, Starved, View, command,
};

use super::{Context, directory::Directory, roster::Roster, session::Session};
use crate::{Hints, Planned, plan::Found};

/// An announcement drops out of the directory for a moment when its source changes cluster or restarts.
const MISSING_FOR: Duration = Duration::from_secs(5);
/// How long a starvation counts against the hosts at its ends.
const BLAME_FOR: Duration = Duration::from_secs(60);
const MAX_SESSIONS: usize = 1024;

pub struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    /// Edges that starved, as (parent, child), and when.
    starved: BTreeMap<(HostId, HostId), Duration>,
    /// Counts changes to what members are shown.
    revision: u64,
}

impl Sessions {
    pub fn new(now: Duration, hints: &Hints) -> Self {
        let sessions = hints.announcements.iter().map(|known| (known.session, Session::new(now, known.clone(), 0)));
        Self { sessions: sessions.collect(), starved: BTreeMap::new(), revision: 0 }
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn announcements(&self) -> impl Iterator<Item = &Announcement> {
        self.sessions.values().map(|session| &session.announcement)
    }

    /// Whether any stream is under way in the group.
    pub fn any_running(&self) -> bool {
        self.sessions.values().any(|session| !session.announcement.finished || session.is_running_here())
    }

    /// Whether any is under way in this cluster.
    pub fn runs_here(&self) -> bool {
        self.sessions.values().any(Session::is_running_here)
    }

    /// The clusters that this one feeds.
    pub fn downstream(&self) -> impl Iterator<Item = ClusterId> {
        self.sessions.values().flat_map(Session::downstream)
    }

    /// The rate and the bottleneck of each file's plan.
    pub fn file_figures(&self) -> impl Iterator<Item = ClusterPlan> {
        self.sessions.values().filter_map(Session::file_figures)
    }

    /// Adds a member's own parts to its view.
    pub fn fill(&self, host: HostId, view: &mut View) {
        self.sessions.values().for_each(|session| session.fill(host, view));
    }

    pub fn on_offer(&mut self, cx: &mut Context, from: Contact, offer: Offer) -> bool {
        let steering = self.sessions.get_mut(&offer.session).and_then(|session| session.steering.as_mut());
        steering.is_some_and(|steering| steering.on_offer(cx, from, offer))
    }

    pub fn on_role(&mut self, role: Role) -> bool {
        self.sessions.get_mut(&role.session).is_some_and(|session| session.on_role(role))
    }

    pub fn on_feed(&mut self, feed: Feed) -> bool {
        self.sessions.get_mut(&feed.session).is_some_and(|session| session.on_feed(feed))
    }

    pub fn on_starved(&mut self, cx: &mut Context, child: HostId, starved: Starved) -> bool {
        let Some(session) = self.sessions.get_mut(&starved.session).filter(|_| (0.0..1e7).contains(&starved.mbps))
        else {
            return false;
        };
        tracing::info!(stream = session.announcement.name, mbps = starved.mbps, "a member is starving");
        if self.starved.len() < MAX_SESSIONS {
            self.starved.insert((starved.parent, child), cx.now);
        }
        if cx.state.members.contains_key(&starved.parent) {
            let route = Route { from: starved.parent, to: child, starved_mbps: starved.mbps, ..Route::default() };
            cx.propose(command::Body::Measure(Route { starved_ms: cx.now_ms(), ..route }));
        } else {
            session.on_starved_upstream(cx, &starved);
        }
        true
    }

    pub fn on_planned(&mut self, cx: &mut Context, planned: Planned, directory: &Directory) {
        let Some(session) = self.sessions.get_mut(&planned.session) else { return };
        match (planned.result, &mut session.steering) {
            (Found::Tree(plan), _) => session.on_planned(planned.id, plan),
            (Found::HostMesh(mesh), _) => session.on_mesh_planned(planned.id, *mesh),
            (Found::Spine(spine), Some(steering)) => steering.on_planned(cx, planned.id, spine, directory),
            (Found::Spine(_), None) => {}
        }
    }

    pub fn review(&mut self, cx: &mut Context, directory: &Directory, roster: &Roster) {
        // This cluster last: a source that has just moved here may still be listed in the one that it left.
        for summary in directory.iter().chain([directory.own()]) {
            for announcement in &summary.announcements {
                if let Some(session) = self.sessions.get_mut(&announcement.session) {
                    session.refresh(cx, announcement, summary.cluster);
                } else if self.sessions.len() < MAX_SESSIONS {
                    self.sessions
                        .insert(announcement.session, Session::new(cx.now, announcement.clone(), summary.cluster));
                }
            }
        }
        if !directory.is_synced(cx) {
            // A new leader may simply not have heard of the source's cluster yet.
            self.sessions.values_mut().for_each(|session| session.seen = cx.now);
        }
        let before = self.sessions.len();
        self.sessions.retain(|_, session| cx.since(session.seen) < MISSING_FOR);
        let mut changed = self.sessions.len() != before;
        for &session in cx.state.plans.keys().filter(|session| !self.sessions.contains_key(session)) {
            cx.propose(command::Body::DropPlan(session));
        }

        self.starved.retain(|_, when| cx.since(*when) < BLAME_FOR);
        // One starved edge may be the route's fault. Two at one end are that host's.
        let starved = &self.starved;
        let is_weak = |host: HostId| {
            let count = |end: fn(&(HostId, HostId)) -> HostId| starved.keys().filter(|edge| end(edge) == host).count();
            count(|edge| edge.0) > 1 || count(|edge| edge.1) > 1
        };
        let mut newest: BTreeMap<String, (u64, SessionId)> = BTreeMap::new();
        for announcement in self.announcements().filter(|announcement| !announcement.aborted) {
            let order = newest.entry(announcement.name.clone()).or_default();
            *order = announcement.age_order().max(*order);
        }
        for session in self.sessions.values_mut() {
            let is_newest = newest.get(&session.announcement.name) == Some(&session.announcement.age_order());
            changed |= session.review(cx, directory, roster, is_newest, &is_weak);
        }
        self.revision += u64::from(changed);
    }
}
