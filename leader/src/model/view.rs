//! All that a leader tells one member.

use std::sync::Arc;

use treecast_proto::{
    Contact, Place,
    id::{ClusterId, Mbps, SessionId, Term},
};

use super::{peer::Peer, stream::Stream};

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    /// Rises within a term. The member's heartbeats repeat it, which shows that the view arrived.
    pub serial: u64,
    /// That of the member's record which the cluster holds.
    pub revision: u64,
    pub common: Arc<ClusterView>,
    pub own: HostStreams,
}

/// The part that is the same for all members.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterView {
    pub cluster: ClusterId,
    pub term: Term,
    pub supernodes: Vec<Peer>,
    /// With the place, what the survivors need to form a cluster again.
    pub heirs: Vec<Peer>,
    pub place: Place,
    /// A few hosts of other clusters.
    pub others: Vec<Contact>,
    /// All that the group has.
    pub streams: Vec<Stream>,
}

/// One member's part in the streams.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostStreams {
    pub assignments: Vec<HostAssignment>,
    pub expected_clusters: Vec<ExpectedClusters>,
}

/// For a source: the clusters whose receiver reports it should wait for.
#[derive(Clone, Debug, PartialEq)]
pub struct ExpectedClusters {
    pub session: SessionId,
    pub clusters: Vec<ClusterId>,
}

/// Where a host gets one stream from.
#[derive(Clone, Debug, PartialEq)]
pub enum HostAssignment {
    Live(LiveAssignment),
    File(FileAssignment),
}

#[derive(Clone, Debug, PartialEq)]
pub struct LiveAssignment {
    pub session: SessionId,
    pub lanes: Vec<LaneAssignment>,
    /// What the plan expects each lane to be able to carry.
    pub lane_rate: Option<Mbps>,
    /// How many children, over all lanes, its uplink carries. Past that it turns away all but those planned for it.
    pub child_limit: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LaneAssignment {
    /// The planned parent, then backups.
    pub parents: Vec<Peer>,
    /// Hosts to fetch gaps from.
    pub neighbours: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileAssignment {
    pub session: SessionId,
    pub parents: Vec<FileParent>,
    pub uplink: Option<Mbps>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileParent {
    pub peer: Peer,
    pub usage: ParentUse,
    /// Grows with the routers on the way. A chunk comes from the nearest parent that has it.
    pub distance: u32,
    pub in_other_cluster: bool,
    /// What the plan puts on this edge, if anything, and if any bandwidth is known.
    pub planned: Option<Mbps>,
}

/// When a child fetches from a parent. The more often, the lower in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ParentUse {
    Planned,
    /// While the parent is well ahead of the child.
    Relief,
    /// Only when the planned parents have nothing to give.
    Backup,
}
