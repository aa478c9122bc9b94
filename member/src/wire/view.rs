//! A view: all that a leader tells one member.

use std::ops::{Deref, DerefMut};

use treecast_proto::{
    self as proto, Announcement, Place,
    id::{ClusterId, HostId, SessionId, Term},
};
use treecast_swarm::Peer;

use super::{decode_peers, encode_peers};

pub struct View {
    pub cluster: ClusterId,
    pub version: ViewVersion,
    /// That of the host's record which the cluster holds.
    pub revision: u64,
    pub supernodes: Vec<Peer>,
    /// A few hosts of other clusters.
    pub others: Vec<Peer>,
    /// A leader of release 0.1 gives none.
    pub succession: Option<Succession>,
    pub streams: StreamView,
}

/// What a cluster's survivors need to form another, if it loses its majority.
#[derive(Clone, Debug, PartialEq)]
pub struct Succession {
    /// The ordinary members that are next in line to found it, after the supernodes.
    pub heirs: Vec<Peer>,
    pub place: Place,
}

impl Succession {
    pub(super) fn decode(succession: proto::Succession) -> Self {
        Self { heirs: decode_peers(&succession.heirs), place: succession.place.unwrap_or_default() }
    }

    pub(super) fn encode(&self) -> proto::Succession {
        proto::Succession { heirs: encode_peers(&self.heirs), place: Some(self.place.clone()) }
    }
}

/// Orders the views of one cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ViewVersion {
    pub term: Term,
    pub serial: u64,
}

/// The part of a view that the streams follow.
#[derive(Default)]
pub struct StreamView {
    /// Every session in the group.
    pub announcements: Vec<Announced>,
    /// The host's place in those that it takes part in.
    pub assignments: Vec<Assignment>,
    /// For each session that the host sends: the clusters that have receivers, in order.
    expected_clusters: Vec<(SessionId, Vec<ClusterId>)>,
}

impl View {
    pub(super) fn decode(view: proto::View) -> Option<Self> {
        let decode_census = |census: proto::Census| {
            let clusters = census.clusters.into_iter().filter_map(ClusterId::from_wire).collect();
            Some((SessionId::from_wire(census.session)?, clusters))
        };
        let valid = view.announcements.into_iter().filter(|announcement| announcement.check().is_ok());
        let streams = StreamView {
            announcements: valid.filter_map(Announced::new).collect(),
            assignments: view.assignments.into_iter().filter_map(Assignment::decode).collect(),
            expected_clusters: view.censuses.into_iter().filter_map(decode_census).collect(),
        };
        Some(Self {
            cluster: ClusterId::from_wire(view.cluster)?,
            version: ViewVersion { term: Term(view.term), serial: view.serial },
            revision: view.revision,
            supernodes: decode_peers(&view.supernodes),
            others: decode_peers(&view.others),
            succession: view.succession.map(Succession::decode),
            streams,
        })
    }
}

impl StreamView {
    pub fn announcement(&self, session: SessionId) -> Option<&Announced> {
        self.announcements.iter().find(|announced| announced.id() == session)
    }

    pub fn assignment(&self, session: SessionId) -> Option<&Assignment> {
        self.assignments.iter().find(|assignment| assignment.session == session)
    }

    pub fn expected_clusters(&self, session: SessionId) -> Option<&[ClusterId]> {
        let (_, clusters) = self.expected_clusters.iter().find(|(id, _)| *id == session)?;
        Some(clusters)
    }
}

/// An announcement that names a session. Its fields stay the message's, since clients are handed it as it is.
#[derive(Clone, Debug, PartialEq)]
pub struct Announced {
    id: SessionId,
    announcement: Announcement,
}

impl Announced {
    pub fn new(announcement: Announcement) -> Option<Self> {
        Some(Self { id: SessionId::from_wire(announcement.session)?, announcement })
    }

    pub fn id(&self) -> SessionId {
        self.id
    }

    /// Whether it names a source, and that is not `me`.
    pub fn is_from_another_host(&self, me: HostId) -> bool {
        self.announcement.source.is_some_and(|source| source.id != me.to_wire())
    }

    pub fn set_source(&mut self, source: Peer, name: &str) {
        self.announcement.source = Some(source.to_wire());
        self.announcement.source_name = name.into();
    }

    pub fn to_wire(&self) -> Announcement {
        self.announcement.clone()
    }
}

impl Deref for Announced {
    type Target = Announcement;

    fn deref(&self) -> &Announcement {
        &self.announcement
    }
}

impl DerefMut for Announced {
    fn deref_mut(&mut self) -> &mut Announcement {
        &mut self.announcement
    }
}

/// The host's place in one session's plan.
pub struct Assignment {
    pub session: SessionId,
    pub lanes: Vec<LaneAssignment>,
    /// How many children, over all lanes, the host's uplink carries, if that is known to matter.
    pub room: Option<usize>,
    /// A file's swarm reads the message itself.
    pub for_swarm: proto::Assignment,
}

pub struct LaneAssignment {
    /// The planned parent, then the backups.
    pub parents: Vec<Peer>,
    /// Hosts to fetch gaps from.
    pub recovery_neighbours: Vec<Peer>,
}

impl Assignment {
    fn decode(assignment: proto::Assignment) -> Option<Self> {
        let decode_lane = |lane: &proto::LaneAssignment| LaneAssignment {
            parents: decode_peers(&lane.parents),
            recovery_neighbours: decode_peers(&lane.neighbours),
        };
        Some(Self {
            session: SessionId::from_wire(assignment.session)?,
            lanes: assignment.lanes.iter().map(decode_lane).collect(),
            room: assignment.room.map(|room| room as usize),
            for_swarm: assignment,
        })
    }
}
