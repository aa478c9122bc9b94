//! Every message that a leader takes or sends.

use std::time::Duration;

use treecast_proto::{
    ClusterStatus, GroupStatus, Ip, Place, Trace,
    id::{ClusterId, HostId, Mbps, SessionId, Term},
};

use super::{
    directory::Gossip,
    inter_cluster::{ClusterAssignment, ClusterReport, EgressList},
    member::{Contest, Member, NameClaim, ReceiverState, Registration},
    peer::Peer,
    plan::Throughput,
    stream::EdgeReport,
    view::View,
};

/// A message to a leader, which has passed the checks at the edge.
#[derive(Debug)]
pub enum Incoming {
    // From joiners and members.
    WhoLeads,
    Locate(Locate),
    Heartbeat(Heartbeat),
    Starved(Starved),
    ProbeResult(ProbeResult),
    StatusRequest {
        query: StatusQuery,
        /// The asker can be told to wait. One of release 0.1 cannot.
        is_patient: bool,
    },
    // From other clusters.
    Gossip(Gossip),
    /// The sender does not lead its cluster; this host does.
    Redirect {
        cluster: ClusterId,
        leader: Peer,
    },
    MergeRequest(MergeTerms),
    MergeConsent,
    NamesRegistered(Vec<Registration>),
    NamesContested(Vec<Contest>),
    NamesClaimed(Vec<NameClaim>),
    NamesTaken(Vec<NameClaim>),
    RemoteProbeRequest(RemoteProbeRequest),
    ClusterReport(ClusterReport),
    ClusterAssignment(ClusterAssignment),
    EgressList(EgressList),
    StatusReportRequest(StatusQuery),
    StatusReport(StatusReport),
}

/// A message from a leader.
#[derive(Clone, Debug, PartialEq)]
pub enum Outgoing {
    // To joiners and members.
    Candidates(Candidates),
    View(View),
    /// The answer to a heartbeat when there is no new view.
    HeartbeatReply {
        cluster: ClusterId,
        term: Term,
    },
    Dismiss {
        cluster: ClusterId,
        term: Term,
        why: Dismissal,
    },
    ProbeRequest {
        id: u64,
        kind: ProbeKind,
        peer: Option<Peer>,
    },
    /// A cluster's receivers, for the source.
    ReceiverReport {
        session: SessionId,
        cluster: ClusterId,
        outcomes: Vec<ReceiverOutcome>,
    },
    Status {
        id: u64,
        status: Box<GroupStatus>,
    },
    /// The group is large, so the asker has to wait for it.
    StatusUnderWay {
        id: u64,
    },
    // To other leaders.
    Gossip(Gossip),
    /// "May my members join you?"
    MergeRequest(MergeTerms),
    MergeConsent(MergeTerms),
    /// To their registrar.
    NamesRegistered(Vec<Registration>),
    /// Its answer, for those that other hosts have too.
    NamesContested(Vec<Contest>),
    /// Names that hosts here have, and that may be taken in the recipient's cluster.
    NamesClaimed(Vec<NameClaim>),
    /// The claims that an older host here contests.
    NamesTaken(Vec<NameClaim>),
    RemoteProbeRequest(RemoteProbeRequest),
    RemoteProbeResult(ProbeResult),
    ClusterReport(ClusterReport),
    /// The same in far fewer bytes, which a leader of release 0.1 cannot read.
    PackedClusterReport(ClusterReport),
    ClusterAssignment(ClusterAssignment),
    /// To the leader upstream: one of its members starves this cluster.
    Starved(Starved),
    EgressList(EgressList),
    StatusReportRequest(StatusQuery),
    StatusReport(StatusReport),
}

/// One step of a joiner's walk toward its nearest cluster. An empty one only asks who leads.
#[derive(Debug, Default)]
pub struct Locate {
    /// The joiner's own, or empty.
    pub zone: String,
    /// The first routers on its way out.
    pub exits: Vec<Ip>,
    /// The clusters that it has pinged.
    pub tried: Vec<Tried>,
    /// The cluster that it founds if it is given no more candidates.
    pub would_found: Option<ClusterId>,
    /// How many lists of candidates it has been through.
    pub steps: u32,
}

/// A cluster that a joiner has pinged.
#[derive(Clone, Copy, Debug)]
pub struct Tried {
    /// Which one.
    pub cluster: ClusterId,
    /// `None` if it did not answer.
    pub rtt: Option<Duration>,
}

/// The answer to a [`Locate`]. One that counts no clusters in the group answers a joiner's first word: the guide is
/// the leader that it lists, or else its sender.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Candidates {
    /// Clusters not tried yet that may be near, likeliest first.
    pub clusters: Vec<Candidate>,
    pub clusters_in_group: u32,
    /// The joiner's coordinates, from the round trips that it gave.
    pub point: Vec<f32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub cluster: ClusterId,
    pub leader: Peer,
    pub zone: String,
    pub on_backbone: bool,
}

/// A member's sign of life, and a joiner's request.
#[derive(Debug, Default)]
pub struct Heartbeat {
    /// `None` from a joiner, which takes whichever cluster the receiver leads.
    pub cluster: Option<ClusterId>,
    /// The sender's own, sent until the cluster holds that revision.
    pub record: Option<Box<Member>>,
    /// The term and serial of the view that it holds.
    pub view_term: Term,
    pub view_serial: u64,
    pub edges: Vec<EdgeReport>,
    /// A host of release 0.1 does not.
    pub carries_chunks: bool,
    /// How long its process has run. A host of release 0.1 does not say.
    pub uptime: Option<Duration>,
}

/// Why a host is not a member, or is one no longer.
#[derive(Clone, Debug, PartialEq)]
pub enum Dismissal {
    /// It may look for a cluster again.
    NotAMember,
    /// Its cluster merges into the one that this host leads.
    Merge(Peer),
    /// It goes with one half of its cluster, which `founder` founds anew.
    Split { founder: Peer, place: Box<Place> },
    /// Another host holds this name, so it must stop.
    NameTaken(String),
}

/// A member's parent has data, and it does not get through fast enough.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Starved {
    pub session: SessionId,
    pub lane: u32,
    pub parent: HostId,
    /// What does get through, which may be nothing.
    pub rate: Mbps,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProbeKind {
    /// Trace the route to the peer.
    Trace,
    /// Download from the peer, and time it.
    Bandwidth,
}

/// Asks a leader to have its gateway time a download from `sender`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RemoteProbeRequest {
    pub id: u64,
    pub sender: Option<Peer>,
}

/// It holds neither a trace nor a rate if the probe failed or was declined.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProbeResult {
    pub id: u64,
    pub trace: Option<Trace>,
    pub rate: Option<Mbps>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReceiverOutcome {
    /// Its name.
    pub host: String,
    pub state: ReceiverState,
    pub reason: String,
}

/// One side of a merger.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MergeTerms {
    pub cluster: ClusterId,
    pub size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatusQuery {
    pub id: u64,
    pub with_routes: bool,
}

/// One cluster's share of the group's status.
#[derive(Clone, Debug, PartialEq)]
pub struct StatusReport {
    pub id: u64,
    pub cluster: ClusterId,
    /// As the client API shows it.
    pub status: Box<ClusterStatus>,
    pub edges: Vec<EdgeReport>,
    pub plans: Vec<(SessionId, Option<Throughput>)>,
}
