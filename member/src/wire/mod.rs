//! The edge: protobuf messages are checked here and become the crate's own types, and the other way round.
//!
//! Protobuf's names and its zeros for "none" go no further. A message that fails a check is dropped as a whole, like
//! one that was lost, except that a bad entry in a list of independent entries is only left out.
//!
//! Some messages stay as they are, because the member only carries them: signed chunks, traces, what is for the
//! supernode or a swarm, and what the driver hands to clients.

mod cluster;
mod lane;
mod record;
mod view;

use std::net::SocketAddr;

pub use cluster::{
    Affiliation, Candidate, Candidates, Dismissal, Heartbeat, HeartbeatReply, Home, ProbeKind, ProbeOutcome,
    ProbeRequest, ProbeResult, Redirect, StatusRequest, Verdict,
};
pub use lane::{Fetch, FlowReport, Keepalive, LaneId, Leave, Pull, Refusal, Starvation};
#[cfg(test)]
pub use record::ReportedReceiver;
pub use record::{Participation, Progress, RaftId, ReceiverReport, Record, SessionRecord, Want};
pub use treecast_leader::{Locate, Tried};
use treecast_proto::{
    Contact, GroupStatus, Have, Interest,
    id::{ClusterId, SessionId},
    message::Body,
};
use treecast_swarm::Peer;
#[cfg(test)]
pub use view::Succession;
pub use view::{Announced, Assignment, LaneAssignment, StreamView, View, ViewVersion};

/// A message that has passed its checks, by the part of the member that it is for.
pub enum Incoming {
    Stream(StreamMessage),
    Cluster(ClusterMessage),
    /// For both: the control plane decides whether it counts, and the streams then follow it.
    View(Box<View>),
}

pub enum StreamMessage {
    Pull(Pull),
    Keepalive(Keepalive),
    Refusal(Refusal),
    Leave(Leave),
    Fetch(Fetch),
    Interest(SessionId, Interest),
    Have(SessionId, Have),
    ReceiverReport(ReceiverReport),
}

pub enum ClusterMessage {
    Candidates(Candidates),
    Redirect(Redirect),
    Dismissal(Dismissal),
    HeartbeatReply(HeartbeatReply),
    ProbeRequest(ProbeRequest),
    StatusUnderWay {
        id: u64,
    },
    Status {
        id: u64,
        status: Box<GroupStatus>,
    },
    /// For the supernode that has this identity in this cluster.
    Raft {
        to: Affiliation,
        body: Body,
    },
    /// For whichever host leads, which checks it for itself.
    ForLeader {
        kind: LeaderRequest,
        body: Body,
    },
}

/// What a host that does not lead needs to know of a message for a leader.
#[derive(Clone, Copy, PartialEq)]
pub enum LeaderRequest {
    /// The sender takes this host for a supernode of its cluster.
    Heartbeat,
    /// The sender has no cluster, and asks to be admitted.
    Join,
    /// The sender is a joiner or another leader, and is looking for this cluster's leader.
    Search,
    Other,
}

/// `None` for a message that no member may act on.
pub fn decode(body: Body) -> Option<Incoming> {
    use Incoming::{Cluster, Stream};
    let for_leader = |kind, body| Cluster(ClusterMessage::ForLeader { kind, body });
    Some(match body {
        Body::Pull(pull) => Stream(StreamMessage::Pull(Pull::decode(pull)?)),
        Body::Beat(beat) if beat.refused => Stream(StreamMessage::Refusal(Refusal::decode(&beat)?)),
        Body::Beat(beat) => Stream(StreamMessage::Keepalive(Keepalive::decode(beat)?)),
        Body::Leave(leave) => Stream(StreamMessage::Leave(Leave::decode(leave)?)),
        Body::Fetch(fetch) => Stream(StreamMessage::Fetch(Fetch::decode(fetch)?)),
        Body::Interest(interest) => Stream(StreamMessage::Interest(SessionId::from_wire(interest.session)?, interest)),
        Body::Have(have) => Stream(StreamMessage::Have(SessionId::from_wire(have.session)?, have)),
        Body::Tally(tally) => Stream(StreamMessage::ReceiverReport(ReceiverReport::decode(tally)?)),
        Body::View(view) => Incoming::View(Box::new(View::decode(*view)?)),
        Body::Candidates(candidates) => Cluster(ClusterMessage::Candidates(Candidates::decode(candidates))),
        Body::Redirect(redirect) => Cluster(ClusterMessage::Redirect(Redirect::decode(redirect)?)),
        Body::Dismiss(dismiss) => Cluster(ClusterMessage::Dismissal(Dismissal::decode(dismiss))),
        Body::Pulse(pulse) => Cluster(ClusterMessage::HeartbeatReply(HeartbeatReply::decode(pulse)?)),
        Body::Order(order) => Cluster(ClusterMessage::ProbeRequest(ProbeRequest::decode(order))),
        Body::StatusReply(reply) if reply.under_way => Cluster(ClusterMessage::StatusUnderWay { id: reply.id }),
        Body::StatusReply(reply) => {
            Cluster(ClusterMessage::Status { id: reply.id, status: reply.status.unwrap_or_default() })
        }
        Body::Raft(ref raft) => {
            let to = Affiliation { cluster: ClusterId::from_wire(raft.cluster)?, raft_id: RaftId(raft.to) };
            Cluster(ClusterMessage::Raft { to, body })
        }
        Body::Heartbeat(ref heartbeat) if ClusterId::from_wire(heartbeat.cluster).is_none() => {
            for_leader(LeaderRequest::Join, body)
        }
        Body::Heartbeat(_) => for_leader(LeaderRequest::Heartbeat, body),
        Body::Locate(_) | Body::Gossip(_) => for_leader(LeaderRequest::Search, body),
        _ => for_leader(LeaderRequest::Other, body),
    })
}

/// A seed's identity is not known until it answers.
pub fn seed_contact(address: SocketAddr) -> Contact {
    Contact::new(0, address)
}

pub fn encode_peers(peers: &[Peer]) -> Vec<Contact> {
    peers.iter().map(|peer| peer.to_wire()).collect()
}

fn decode_peers(contacts: &[Contact]) -> Vec<Peer> {
    contacts.iter().copied().filter_map(Peer::from_wire).collect()
}

#[cfg(test)]
mod tests {
    use treecast_proto as proto;

    use super::*;
    use crate::testing::{live_announcement, peer};

    #[test]
    fn a_message_that_names_no_session_cluster_or_host_is_dropped() {
        let bad_messages = [
            Body::Pull(proto::Pull::default()),
            Body::Beat(proto::Beat { session: 1, path: vec![5, 0], ..proto::Beat::default() }),
            Body::View(Box::default()),
            Body::Raft(proto::RaftMessage::default()),
            Body::Redirect(proto::Redirect { cluster: 1, leader: Some(Contact::default()) }),
        ];
        for body in bad_messages {
            assert!(decode(body.clone()).is_none(), "{body:?}");
        }
    }

    #[test]
    fn a_bad_entry_costs_a_view_only_that_entry() {
        let no_lanes = proto::Announcement { lanes: 0, ..live_announcement() };
        let view = proto::View {
            cluster: 1,
            supernodes: vec![Contact::default(), peer(2).to_wire()],
            announcements: vec![no_lanes, live_announcement()],
            ..proto::View::default()
        };
        let view = View::decode(view).unwrap();
        assert_eq!(view.supernodes, [peer(2)]);
        assert_eq!(view.streams.announcements.len(), 1);
    }
}
