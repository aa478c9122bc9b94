//! What a host and a leader say to each other, other than views, and what the host stores of its cluster.

use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use treecast_proto::{
    self as proto, Place, Trace,
    id::{ClusterId, HostId, Mbps, Term},
    message::Body,
};
use treecast_swarm::Peer;

use super::{
    decode_peers, encode_peers,
    lane::FlowReport,
    record::{RaftId, Record},
    view::{Succession, ViewVersion},
};

/// A leader's answer to [`Locate`](treecast_leader::Locate).
#[derive(Default)]
pub struct Candidates {
    /// Likeliest first.
    pub clusters: Vec<Candidate>,
    /// In the whole group. Zero in the answer to a joiner's first word.
    pub cluster_count: usize,
    /// The joiner's network coordinates, from the round trips that it gave.
    pub point: Vec<f32>,
}

/// A cluster that may be near.
pub struct Candidate {
    pub cluster: ClusterId,
    pub leader: Option<Peer>,
    pub place: Place,
}

impl Candidates {
    /// If this answers a joiner's first word: the leader that is to guide it. A busy one names another.
    pub fn guide(&self, sender: Peer) -> Option<Peer> {
        let stand_in = self.clusters.first().and_then(|candidate| candidate.leader);
        (self.cluster_count == 0).then(|| stand_in.unwrap_or(sender))
    }

    pub(super) fn decode(candidates: proto::Candidates) -> Self {
        let decode_summary = |summary: proto::Summary| {
            Some(Candidate {
                cluster: ClusterId::from_wire(summary.cluster)?,
                leader: summary.leader.and_then(Peer::from_wire),
                place: summary.place.unwrap_or_default(),
            })
        };
        Self {
            clusters: candidates.clusters.into_iter().filter_map(decode_summary).collect(),
            cluster_count: candidates.cluster_count as usize,
            point: candidates.point,
        }
    }
}

/// "I do not lead; this host does."
#[derive(Clone, Copy)]
pub struct Redirect {
    pub cluster: ClusterId,
    pub leader: Peer,
}

impl Redirect {
    pub(super) fn decode(redirect: proto::Redirect) -> Option<Self> {
        Some(Self { cluster: ClusterId::from_wire(redirect.cluster)?, leader: Peer::from_wire(redirect.leader?)? })
    }
}

impl From<Redirect> for Body {
    fn from(redirect: Redirect) -> Self {
        Self::Redirect(proto::Redirect { cluster: redirect.cluster.to_wire(), leader: Some(redirect.leader.to_wire()) })
    }
}

/// A member's sign of life, and a joiner's request.
#[derive(Clone, Copy, Default)]
pub struct Heartbeat<'a> {
    /// `None` from a joiner, which takes whichever cluster the receiver leads.
    pub cluster: Option<ClusterId>,
    /// Sent until the leader has this revision.
    pub record: Option<&'a Record>,
    /// That of the view which the member holds.
    pub version: ViewVersion,
    pub flows: &'a [FlowReport],
    /// It settles a contested name.
    pub uptime: Option<Duration>,
}

impl From<Heartbeat<'_>> for Body {
    fn from(heartbeat: Heartbeat) -> Self {
        Self::Heartbeat(proto::Heartbeat {
            cluster: ClusterId::or_zero(heartbeat.cluster),
            record: heartbeat.record.map(|record| Box::new(record.encode())),
            term: heartbeat.version.term.0,
            serial: heartbeat.version.serial,
            flows: heartbeat.flows.iter().map(|flow| flow.encode()).collect(),
            carries_chunks: true,
            uptime_ms: heartbeat.uptime.map(|uptime| uptime.as_millis() as u64),
        })
    }
}

/// The answer to a heartbeat when there is no new view: from the leader, or from the supernode that is being elected.
#[derive(Clone, Copy)]
pub struct HeartbeatReply {
    pub cluster: ClusterId,
    pub term: Term,
}

impl HeartbeatReply {
    pub(super) fn decode(pulse: proto::Pulse) -> Option<Self> {
        Some(Self { cluster: ClusterId::from_wire(pulse.cluster)?, term: Term(pulse.term) })
    }
}

impl From<HeartbeatReply> for Body {
    fn from(reply: HeartbeatReply) -> Self {
        Self::Pulse(proto::Pulse { cluster: reply.cluster.to_wire(), term: reply.term.0 })
    }
}

/// The host is not a member, or is one no longer.
pub struct Dismissal {
    /// `None` from a host that knows no leader itself.
    pub cluster: Option<ClusterId>,
    pub term: Term,
    pub verdict: Verdict,
}

/// What a dismissed host is to do.
pub enum Verdict {
    /// Look for a cluster.
    Walk,
    /// Join this leader. If that is the host itself, it founds a cluster at this place.
    Join { leader: Peer, place: Box<Place> },
    /// Stop, for this reason.
    Stop(String),
}

impl Dismissal {
    pub(super) fn decode(dismiss: proto::Dismiss) -> Self {
        let verdict = if !dismiss.fatal.is_empty() {
            Verdict::Stop(dismiss.fatal)
        } else if let Some(leader) = dismiss.join.and_then(Peer::from_wire) {
            Verdict::Join { leader, place: dismiss.place.unwrap_or_default() }
        } else {
            Verdict::Walk
        };
        Self { cluster: ClusterId::from_wire(dismiss.cluster), term: Term(dismiss.term), verdict }
    }

    /// The answer of a host that knows no leader.
    pub fn from_outsider() -> Body {
        Body::Dismiss(proto::Dismiss::default())
    }
}

/// From the leader: measure the way to a host.
#[derive(Clone, Copy)]
pub struct ProbeRequest {
    pub id: u64,
    pub kind: ProbeKind,
    pub target: Option<Peer>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ProbeKind {
    /// The routers on the way.
    Trace,
    /// A timed download.
    Bandwidth,
}

impl ProbeRequest {
    pub(super) fn decode(order: proto::Order) -> Self {
        let kind = match order.kind() {
            proto::order::Kind::Trace => ProbeKind::Trace,
            proto::order::Kind::Gauge => ProbeKind::Bandwidth,
        };
        Self { id: order.id, kind, target: order.peer.and_then(Peer::from_wire) }
    }
}

/// The answer to a [`ProbeRequest`].
pub struct ProbeResult {
    pub id: u64,
    pub outcome: ProbeOutcome,
}

pub enum ProbeOutcome {
    Trace(Trace),
    Bandwidth(Mbps),
    /// The probe failed, or the host declined to make it.
    Nothing,
}

impl From<ProbeResult> for Body {
    fn from(result: ProbeResult) -> Self {
        let mut finding = proto::Finding { id: result.id, ..proto::Finding::default() };
        match result.outcome {
            ProbeOutcome::Trace(trace) => finding.trace = Some(trace),
            ProbeOutcome::Bandwidth(rate) => finding.mbps = rate.0,
            ProbeOutcome::Nothing => {}
        }
        Self::Finding(finding)
    }
}

/// To the leader: collect the group's status.
#[derive(Clone, Copy)]
pub struct StatusRequest {
    pub id: u64,
    /// With the measured routes.
    pub routes: bool,
}

impl From<StatusRequest> for Body {
    fn from(request: StatusRequest) -> Self {
        Self::StatusAsk(proto::StatusAsk { id: request.id, routes: request.routes, patient: true })
    }
}

/// A cluster, and the Raft identity under which the host joined it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Affiliation {
    pub cluster: ClusterId,
    pub raft_id: RaftId,
}

/// What a host stores to find its way back after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Home {
    /// `None` between clusters.
    pub affiliation: Option<Affiliation>,
    pub supernodes: Vec<Peer>,
    /// Hosts to ask if the cluster is lost.
    pub others: Vec<Peer>,
    /// `None` under a leader of release 0.1, and until the first view.
    pub succession: Option<Succession>,
}

impl Home {
    /// The line of succession: the supernodes, and then the heirs.
    pub fn line(&self) -> impl Iterator<Item = Peer> {
        let heirs = self.succession.iter().flat_map(|succession| &succession.heirs);
        self.supernodes.iter().chain(heirs).copied()
    }

    /// What another host stored, in a data directory that was copied or moved, gives only hosts to ask.
    pub fn decode(bytes: Bytes, me: HostId) -> Option<Self> {
        let home = proto::Home::decode(bytes).ok()?;
        if HostId::from_wire(home.host).is_some_and(|owner| owner != me) {
            let mut others = decode_peers(&home.supernodes);
            others.extend(decode_peers(&home.others));
            return Some(Self { others, ..Self::default() });
        }
        let cluster = ClusterId::from_wire(home.cluster);
        Some(Self {
            affiliation: cluster.map(|cluster| Affiliation { cluster, raft_id: RaftId(home.raft_id) }),
            supernodes: decode_peers(&home.supernodes),
            others: decode_peers(&home.others),
            succession: home.succession.map(Succession::decode),
        })
    }

    pub fn encode(&self, me: HostId) -> Bytes {
        let home = proto::Home {
            cluster: self.affiliation.map_or(0, |affiliation| affiliation.cluster.to_wire()),
            raft_id: self.affiliation.map_or(0, |affiliation| affiliation.raft_id.0),
            supernodes: encode_peers(&self.supernodes),
            others: encode_peers(&self.others),
            succession: self.succession.as_ref().map(Succession::encode),
            host: me.to_wire(),
        };
        home.encode_to_vec().into()
    }
}
