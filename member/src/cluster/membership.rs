//! Belonging to a cluster: heartbeats to its leader, and the newest view from it.
//!
//! The longer the leader is silent, the less the host relies on it. First it asks every supernode who leads, then it
//! stops naming that leader to others, and at last it gives the cluster up. It does so sooner if too few supernodes
//! answer for an election to be possible.

use std::{collections::BTreeSet, time::Duration};

use treecast_proto::id::{ClusterId, HostId, Term};
use treecast_swarm::Peer;

use crate::{
    outbox::Outbox,
    time::Since,
    tuning::{
        CLUSTER_LOST_AFTER, FAST_HEARTBEAT, FORGET_LEADER_AFTER, HEARTBEAT, LINE_SILENCE, MAJORITY_LOST_AFTER,
        MAX_LINE_HOSTS, SUSPECT_LEADER_AFTER,
    },
    wire::{FlowReport, Heartbeat, HeartbeatReply, Home, Record, Redirect, View, ViewVersion},
};

pub struct Membership {
    cluster: ClusterId,
    /// `None` after a restart, until one answers.
    last_leader: Option<Peer>,
    /// When it last spoke, or when the membership began.
    heard: Duration,
    /// That of the newest view.
    version: ViewVersion,
    /// That of the host's record which the cluster holds; `None` until a view has said.
    accepted_revision: Option<u64>,
    next_heartbeat: Duration,
    /// While the leader is suspected.
    roll_call: Option<RollCall>,
}

/// What asking the line of succession has shown, since the leader fell silent.
struct RollCall {
    began: Duration,
    /// The supernodes that have answered.
    present: BTreeSet<HostId>,
    /// Whether a host in the line is in another cluster, which may be this one's successor, or is looking for that.
    has_successor: bool,
}

impl Membership {
    pub fn new(now: Duration, cluster: ClusterId, leader: Option<Peer>) -> Self {
        Self {
            cluster,
            last_leader: leader,
            heard: now,
            version: ViewVersion::default(),
            accepted_revision: None,
            next_heartbeat: now,
            roll_call: None,
        }
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// The leader, if it has been heard lately.
    pub fn leader(&self, now: Duration) -> Option<Peer> {
        self.last_leader.filter(|_| now < self.heard + FORGET_LEADER_AFTER)
    }

    pub fn term(&self) -> Term {
        self.version.term
    }

    pub fn deadline(&self) -> Duration {
        self.next_heartbeat
    }

    /// Whether a message with this stamp comes from the cluster's present leader, and not from a deposed one.
    pub fn is_current(&self, cluster: ClusterId, term: Term) -> bool {
        cluster == self.cluster && term >= self.term()
    }

    /// Says whether the view is from this cluster, and no older than the last.
    pub fn on_view(&mut self, now: Duration, from: Peer, view: &View) -> bool {
        if view.cluster != self.cluster || view.version < self.version {
            return false;
        }
        if view.version.term > self.term() {
            // A new leader waits to hear who is alive.
            self.next_heartbeat = now;
        }
        self.hear_leader(now, from);
        self.version = view.version;
        self.accepted_revision = Some(view.revision);
        true
    }

    pub fn on_heartbeat_reply(&mut self, now: Duration, from: Peer, reply: HeartbeatReply) {
        if self.is_current(reply.cluster, reply.term) {
            self.hear_leader(now, from);
        }
    }

    fn hear_leader(&mut self, now: Duration, leader: Peer) {
        self.last_leader = Some(leader);
        self.heard = now;
        self.roll_call = None;
    }

    /// A host that does not lead this cluster has answered a heartbeat. `cluster` is its own, if it knows a leader.
    pub fn on_other_answer(&mut self, from: HostId, cluster: Option<ClusterId>, home: &Home) {
        let Some(roll_call) = &mut self.roll_call else { return };
        if cluster.is_some_and(|cluster| cluster != self.cluster) {
            roll_call.has_successor |= home.line().any(|host| host.id == from);
            roll_call.present.remove(&from);
        } else if home.supernodes.iter().any(|host| host.id == from) {
            roll_call.present.insert(from);
        }
    }

    /// A host in the line that asks to be admitted has given the cluster up, and may wait for this one to found the next.
    pub fn on_join_request(&mut self, from: HostId, home: &Home) {
        if let Some(roll_call) = &mut self.roll_call {
            roll_call.has_successor |= home.line().any(|host| host.id == from);
        }
    }

    /// A redirect is only hearsay. The named host's own answer, a view or a dismissal, is what counts.
    pub fn on_redirect(&self, redirect: Redirect, outbox: &mut Outbox) {
        if redirect.cluster == self.cluster && Some(redirect.leader) != self.last_leader {
            outbox.send(redirect.leader, Heartbeat { cluster: Some(self.cluster), ..Heartbeat::default() });
        }
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.heard += pause;
        if let Some(roll_call) = &mut self.roll_call {
            roll_call.began += pause;
        }
    }

    /// Whether it is time to give the cluster up.
    pub fn is_lost(&self, now: Duration, home: &Home) -> bool {
        let silence = now.since(self.heard);
        // With no line of succession the leader is of release 0.1, whose supernodes answer no roll call.
        let roll_call = self.roll_call.as_ref().filter(|_| home.succession.is_some());
        let lacks_majority =
            |call: &&RollCall| now.since(call.began) >= LINE_SILENCE && 2 * call.present.len() <= home.supernodes.len();
        let Some(roll_call) = roll_call.filter(lacks_majority) else { return silence >= CLUSTER_LOST_AFTER };
        // A host that has just started waits longer, as the supernodes may be starting too.
        let patience = if self.last_leader.is_some() { MAJORITY_LOST_AFTER } else { CLUSTER_LOST_AFTER };
        roll_call.has_successor || silence >= patience
    }

    pub fn send_heartbeat(
        &mut self,
        now: Duration,
        record: &Record,
        flows: &[FlowReport],
        home: &Home,
        outbox: &mut Outbox,
    ) {
        let record_is_news = self.accepted_revision != Some(record.revision);
        let suspects_leader = self.last_leader.is_none() || now.since(self.heard) >= SUSPECT_LEADER_AFTER;
        self.next_heartbeat = now + if suspects_leader || record_is_news { FAST_HEARTBEAT } else { HEARTBEAT };
        let heartbeat = Heartbeat {
            cluster: Some(self.cluster),
            record: record_is_news.then_some(record),
            version: self.version,
            flows,
            uptime: Some(record.uptime(now)),
        };
        if suspects_leader {
            self.roll_call.get_or_insert(RollCall { began: now, present: BTreeSet::new(), has_successor: false });
            // The heirs matter only to a host that was away while they might have founded another cluster.
            let asked = if self.last_leader.is_some() { home.supernodes.len() } else { MAX_LINE_HOSTS };
            for host in home.line().take(asked).filter(|&host| Some(host) != self.last_leader) {
                outbox.send(host, heartbeat);
            }
        }
        if let Some(leader) = self.last_leader {
            outbox.send(leader, heartbeat);
        }
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::message::Body;

    use super::*;
    use crate::{
        testing::{CLUSTER, ME, START, config, peer, sent},
        wire::{StreamView, Succession},
    };

    const LEADER: Peer = peer(2);
    const FOLLOWER: Peer = peer(3);

    fn view(term: u64, revision: u64) -> View {
        View {
            cluster: CLUSTER,
            version: ViewVersion { term: Term(term), serial: 1 },
            revision,
            supernodes: Vec::new(),
            others: Vec::new(),
            succession: None,
            streams: StreamView::default(),
        }
    }

    const HEIR: Peer = peer(5);

    fn home(supernodes: &[Peer]) -> Home {
        let succession = Succession { heirs: vec![HEIR], place: Default::default() };
        Home { supernodes: supernodes.to_vec(), succession: Some(succession), ..Home::default() }
    }

    /// Who is sent a heartbeat, and whether it holds the record.
    fn heartbeats(membership: &mut Membership, now: Duration, record: &Record) -> Vec<(Peer, bool)> {
        let mut outbox = Outbox::new(ME.id);
        membership.send_heartbeat(now, record, &[], &home(&[LEADER, FOLLOWER]), &mut outbox);
        let has_record = |body| matches!(body, Body::Heartbeat(heartbeat) if heartbeat.record.is_some());
        sent(&mut outbox).into_iter().map(|(to, body)| (to, has_record(body))).collect()
    }

    #[test]
    fn the_record_is_sent_until_a_view_shows_that_the_cluster_holds_it() {
        let record = Record::new(START, &config());
        let mut membership = Membership::new(START, CLUSTER, Some(LEADER));
        assert_eq!(heartbeats(&mut membership, START, &record), [(LEADER, true)]);
        assert_eq!(membership.deadline(), START + FAST_HEARTBEAT);

        membership.on_view(START, LEADER, &view(1, record.revision));
        assert_eq!(heartbeats(&mut membership, START, &record), [(LEADER, false)]);
        assert_eq!(membership.deadline(), START + HEARTBEAT);
    }

    #[test]
    fn a_silent_leader_is_suspected_then_forgotten_and_then_the_cluster_is_given_up() {
        let record = Record::new(START, &config());
        let mut membership = Membership::new(START, CLUSTER, Some(LEADER));
        let asked = heartbeats(&mut membership, START + SUSPECT_LEADER_AFTER, &record);
        assert_eq!(asked, [(FOLLOWER, true), (LEADER, true)]);
        assert_eq!(membership.leader(START + FORGET_LEADER_AFTER), None);

        let home = home(&[LEADER, FOLLOWER, peer(4)]);
        membership.on_other_answer(FOLLOWER.id, None, &home);
        assert!(!membership.is_lost(START + SUSPECT_LEADER_AFTER + LINE_SILENCE, &home));
        assert!(membership.is_lost(START + MAJORITY_LOST_AFTER, &home));

        membership.on_other_answer(peer(4).id, None, &home);
        assert!(!membership.is_lost(START + MAJORITY_LOST_AFTER, &home), "a majority may yet elect a leader");
        assert!(membership.is_lost(START + CLUSTER_LOST_AFTER, &home));
    }

    #[test]
    fn a_restarted_host_gives_its_cluster_up_soon_only_if_an_heir_has_moved_on() {
        let home = home(&[LEADER, FOLLOWER]);
        let mut membership = Membership::new(START, CLUSTER, None);
        let asked = heartbeats(&mut membership, START, &Record::new(START, &config()));
        assert_eq!(asked, [(LEADER, true), (FOLLOWER, true), (HEIR, true)]);
        assert!(!membership.is_lost(START + MAJORITY_LOST_AFTER, &home));
        membership.on_other_answer(HEIR.id, ClusterId::from_wire(CLUSTER.to_wire() + 1), &home);
        assert!(membership.is_lost(START + LINE_SILENCE, &home));
    }

    #[test]
    fn a_deposed_leader_is_not_followed() {
        let mut membership = Membership::new(START, CLUSTER, Some(LEADER));
        assert!(membership.on_view(START, FOLLOWER, &view(2, 0)));
        assert!(!membership.on_view(START, LEADER, &view(1, 0)));
        membership.on_heartbeat_reply(START, LEADER, HeartbeatReply { cluster: CLUSTER, term: Term(1) });
        assert_eq!(membership.leader(START), Some(FOLLOWER));
    }

    #[test]
    fn the_hosts_own_pause_is_not_the_leaders_silence() {
        let mut membership = Membership::new(START, CLUSTER, Some(LEADER));
        membership.discount_pause(2 * CLUSTER_LOST_AFTER);
        assert_eq!(membership.leader(START + 2 * CLUSTER_LOST_AFTER), Some(LEADER));
    }

    #[test]
    fn a_supernode_that_restarts_with_no_majority_does_not_keep_its_heirs_waiting() {
        let mut membership = Membership::new(START, CLUSTER, None);
        heartbeats(&mut membership, START, &Record::new(START, &config()));
        let home = home(&[LEADER, FOLLOWER, ME]);
        membership.on_join_request(peer(9).id, &home);
        assert!(!membership.is_lost(START + LINE_SILENCE, &home), "a stranger knows nothing of the cluster");

        membership.on_join_request(HEIR.id, &home);
        assert!(membership.is_lost(START + LINE_SILENCE, &home));
    }
}
