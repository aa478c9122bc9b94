//! The types that a supernode works with. `wire` converts them from and to protobuf messages.
//!
//! Four plain values are shared with the wire, because the underlay crate and the drivers take them as they are:
//! [`Trace`], [`Place`], `Ip` and [`Contact`]. A `Contact` is only somewhere to dial, perhaps a seed whose identity is
//! unknown. A host that is known is a [`Peer`].

mod directory;
mod inter_cluster;
mod member;
mod message;
mod peer;
mod plan;
mod route;
mod stream;
mod view;

pub use directory::{Digest, Gossip, Summary, Version};
pub use inter_cluster::{
    ClusterAssignment, ClusterCapacity, ClusterEdge, ClusterReport, EgressList, Inflow, LaneLinks, LinkCopies,
    LinkTraffic, SharedUplinks, StarvedEdge,
};
pub use member::{Contest, HostStream, Member, NameClaim, ReceiverState, Registration, Want};
pub use message::{
    Candidate, Candidates, Dismissal, Heartbeat, Incoming, Locate, MergeTerms, Outgoing, ProbeKind, ProbeResult,
    ReceiverOutcome, RemoteProbeRequest, Starved, StatusQuery, StatusReport, Tried,
};
pub use peer::Peer;
pub use plan::{ClusterPlan, Edge, LanePlan, Throughput};
pub use route::{
    Bandwidth, ClusterRoute, ExitRoute, HostRoute, Measurement, Measurements, RouteUpdate, Starvation, Traced,
};
pub use stream::{EdgeReport, Stream, lane_rate};
pub use treecast_proto::{
    Contact, Place, Trace,
    id::{ClusterId, HostId, Mbps, SessionId, Term},
};
pub use view::{
    ClusterView, ExpectedClusters, FileAssignment, FileParent, HostAssignment, HostStreams, LaneAssignment,
    LiveAssignment, ParentUse, View,
};

/// One change to the replicated state.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Adds a member, or replaces its record.
    Admit(Member),
    Evict(HostId),
    Measure(RouteUpdate),
    SetPlan(ClusterPlan),
    DropPlan(SessionId),
    SetGateway(HostId),
}
