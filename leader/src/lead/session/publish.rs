//! What a cluster tells others about a stream: its offer, its tally, its feeds and its members' assignments.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{Assignment, ClusterId, Contact, Feed, HostId, Offer, Outcome, Tally, message::Body};
use treecast_underlay::infer::Link;

use super::{FEED_PATIENCE, Session, file::lone_uplink_mbps};
use crate::{
    lead::{
        Context,
        directory::{Directory, leader},
        wishes,
    },
    locality::inner_links,
    plan::{EdgeReport, Host, Order, lane_rate},
    state::Revisions,
};

/// Anything may be lost, so what has not changed is still said again after this long.
const REPEAT_AFTER: Duration = Duration::from_secs(4);
/// An offer is large, and is answered, so it is repeated soon only while it has had no answer.
const OFFER_REPEAT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
/// Measurements trickle in, and go out together.
const MEASURED_OFFER_AFTER: Duration = Duration::from_secs(2);
/// What a file's edges carry is measured once a second.
const FILE_OFFER_AFTER: Duration = Duration::from_millis(900);
/// All of them go to one leader, so they are spaced by this for each cluster.
const OFFER_COST: Duration = Duration::from_millis(100);
/// A cluster feeds no more clusters than this in one tree, so that its loss is quick to repair.
const MAX_DOWNSTREAM: u32 = 8;

/// During a repair an uplink may be filled until each copy has only this share of the bandwidth planned for it.
const REPAIR_SHARE: f64 = 0.8;

/// A message as it was last sent, to whom, and when.
struct Said<T> {
    what: T,
    to: (Contact, u64),
    when: Duration,
}

impl<T: PartialEq + Clone> Said<T> {
    /// Records `what` and says so, if it is due. `to` holds the term, since a re-elected leader has forgotten.
    fn due(said: &mut Option<Self>, cx: &Context, what: &T, to: (Contact, u64), repeat: Duration) -> bool {
        let due = said.as_ref().is_none_or(|said| said.what != *what || said.to != to || cx.since(said.when) >= repeat);
        if due {
            *said = Some(Self { what: what.clone(), to, when: cx.now });
        }
        due
    }
}

/// What a cluster downstream should be told, and what it was last told.
type Feeding = (Feed, Option<Said<Feed>>);

#[derive(Default)]
pub struct Sent {
    /// Without its measurements.
    offer: Option<Said<Offer>>,
    offered: Revisions,
    tally: Option<Said<Vec<Outcome>>>,
    feeds: BTreeMap<(u32, ClusterId), Feeding>,
    /// What the assignments and feeds were worked out from.
    assigned: Option<(u64, u64)>,
}

impl Session {
    pub(super) fn offer(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        mut offer: Offer,
        hosts: &[Host],
        reports: &[EdgeReport],
    ) {
        let Some(home) = directory.get(self.home) else { return };
        let source = self.source().id;
        let relays = || hosts.iter().filter(|host| host.relay || host.id == source);
        let room: u64 = relays().map(|host| u64::from(host.max_children)).sum();
        let (lanes, own) = (u64::from(self.announcement.lanes), hosts.len().saturating_sub(1) as u64);
        offer.cluster = cx.cluster;
        offer.spare_children = room.saturating_sub(own * lanes).min(u64::from(MAX_DOWNSTREAM) * lanes) as u32;

        let revisions = Revisions { members: 0, plans: 0, ..cx.state.revisions };
        let answered = self.role.as_ref().is_some_and(|role| (role.cluster, role.term) == (home.cluster, home.term));
        let repeat = match offer.wanted {
            true if !answered => OFFER_REPEAT.0,
            true if self.running_here && self.announcement.is_chunked() => {
                FILE_OFFER_AFTER.max(OFFER_COST * directory.len() as u32)
            }
            true if self.running_here && revisions != self.sent.offered => {
                MEASURED_OFFER_AFTER.max(OFFER_COST * directory.len() as u32)
            }
            _ => OFFER_REPEAT.1,
        };
        if !Said::due(&mut self.sent.offer, cx, &offer, (leader(home), home.term), repeat) {
            return;
        }
        self.sent.offered = revisions;
        if offer.wanted {
            let atlas = wishes::atlas(cx.state);
            let upload = |host: &Host| {
                let (measured, cap) =
                    (atlas.mbps(Link::Up(host.id).key()), (host.upload_mbps > 0.0).then_some(host.upload_mbps));
                let alone = lone_uplink_mbps(cx.state).filter(|_| self.announcement.is_chunked());
                measured.or(alone).into_iter().chain(cap).reduce(f64::min)
            };
            let border = relays().filter(|host| !cx.policy.leaders_relay || host.id == cx.me.id);
            offer.own_children = if cx.policy.leaders_relay { 0 } else { (own * lanes) as u32 };
            offer.upload_mbps = border.map(upload).sum::<Option<f64>>().unwrap_or(0.0).round();
            offer.routes =
                cx.state.trunks.values().filter(|route| directory.get(route.to_cluster).is_some()).cloned().collect();
            offer.inner = inner_links(cx.state.routes.values());
            if self.announcement.is_chunked() {
                self.upstream().iter().for_each(|upstream| self.file.measure(cx, &mut offer, upstream, reports));
            }
        }
        cx.send(leader(home), Body::Offer(offer));
    }

    pub(super) fn tally(&mut self, cx: &mut Context, outcomes: Vec<Outcome>) {
        let (source, session) = (self.source(), self.announcement.session);
        let relevant = self.sent.tally.is_some() || !outcomes.is_empty() || self.role.is_some();
        if relevant
            && !self.announcement.finished
            && Said::due(&mut self.sent.tally, cx, &outcomes, (source, 0), REPEAT_AFTER)
        {
            cx.send(source, Body::Tally(Tally { session, cluster: cx.cluster, outcomes }));
        }
    }

    /// A live stream's part is worked out from the committed plan alone. Says whether the assignments changed.
    pub(super) fn publish(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        is_weak: &dyn Fn(HostId) -> bool,
    ) -> bool {
        let revisions = (cx.state.revisions.plans, cx.state.revisions.members);
        let changed = match self.announcement.is_chunked() {
            false => self.sent.assigned.replace(revisions) != Some(revisions) && self.assign(cx, is_weak),
            true => self.assign_file(cx),
        };
        for (&(_, cluster), (feed, said)) in &mut self.sent.feeds {
            let Some(summary) = directory.get(cluster) else { continue };
            if Said::due(said, cx, feed, (leader(summary), summary.term), REPEAT_AFTER) {
                cx.send(leader(summary), Body::Feed(feed.clone()));
            }
        }
        changed
    }

    /// The entry for a feed, which remembers what was last said in its place.
    fn feeding(&mut self, cx: &Context, key: (u32, ClusterId), hosts: Vec<Contact>, egresses: u32) -> Feeding {
        let (session, lane) = (self.announcement.session, key.0);
        let said = self.sent.feeds.remove(&key).and_then(|(_, said)| said);
        (Feed { session, lane, cluster: cx.cluster, term: cx.term, hosts, egresses }, said)
    }

    fn assign_file(&mut self, cx: &Context) -> bool {
        let mut feeds = BTreeMap::new();
        for (cluster, hosts, egresses) in Vec::from_iter(self.file.feeds(cx)) {
            feeds.insert((0, cluster), self.feeding(cx, (0, cluster), hosts, egresses));
        }
        self.sent.feeds = feeds;
        // Until the clusters upstream have had time to name their egresses, falling back on the source would swamp it.
        let has_waited = !self.feeds.is_empty() || cx.since(self.began) >= FEED_PATIENCE;
        let last_resort = has_waited.then(|| self.source());
        let assign = |upstream| self.file.assignments(cx, self.announcement.session, &upstream, last_resort);
        let assignments = self.upstream().map(assign).unwrap_or_default();
        std::mem::replace(&mut self.assignments, assignments) != self.assignments
    }

    fn assign(&mut self, cx: &Context, is_weak: &dyn Fn(HostId) -> bool) -> bool {
        let (session, source) = (self.announcement.session, self.source());
        let mut assignments: BTreeMap<HostId, Assignment> = BTreeMap::new();
        let mut feeds = BTreeMap::new();
        if let Some(plan) = cx.state.plans.get(&session) {
            let lane_mbps = plan.mbps / plan.lanes.len() as f64;
            let needed = lane_rate(&self.announcement).unwrap_or(lane_mbps / 2.0);
            // A live stream that falls behind on a crowded uplink never catches up.
            let room = |host: HostId| {
                let planned = plan
                    .lanes
                    .iter()
                    .flat_map(|lane| lane.hosts.iter().chain(&lane.exits))
                    .filter(|edge| edge.parent == host);
                let fits = cx.state.upload_mbps(host).map(|mbps| (mbps / (needed * REPAIR_SHARE)) as u32);
                fits.unwrap_or_else(|| (planned.count() + 2 * plan.lanes.len()) as u32)
            };
            let describe = |host: HostId| {
                let (record, contact) = (cx.state.members.get(&host)?, cx.state.contact(host)?);
                let wide = cx.state.upload_mbps(host).is_none_or(|mbps| mbps >= needed);
                Some((contact, record.relay && contact.dialable() && wide && !record.leaving && !is_weak(host)))
            };
            for (index, lane) in plan.lanes.iter().enumerate() {
                let order = Order::new(lane, source, describe);
                for (host, assigned) in order.assignments() {
                    let blank = || Assignment {
                        session,
                        lanes: vec![Default::default(); plan.lanes.len()],
                        lane_mbps,
                        room: Some(room(host)),
                        ..Assignment::default()
                    };
                    assignments.entry(host).or_insert_with(blank).lanes[index] = assigned;
                }
                for exit in &lane.exits {
                    let key = (index as u32, exit.child);
                    feeds.insert(key, self.feeding(cx, key, order.feed(exit.parent), 0));
                }
            }
        }
        self.sent.feeds = feeds;
        std::mem::replace(&mut self.assignments, assignments) != self.assignments
    }
}
