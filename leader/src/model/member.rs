//! What a cluster knows of its members.

use std::time::Duration;

use treecast_proto::{
    id::{HostId, Mbps, SessionId},
    mix_bytes,
};

use super::{peer::Peer, stream::Stream};

/// A member's record: all that it tells its cluster about itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub peer: Peer,
    pub name: String,
    pub zone: String,
    /// Whether it may be a parent.
    pub relay: bool,
    pub max_children: u32,
    pub upload_cap: Option<Mbps>,
    /// When its process started, by its own clock.
    pub started_ms: u64,
    /// Its identity as a supernode, drawn anew at each join so that none outlives its log.
    pub raft_id: u64,
    /// Differs after each change of the record.
    pub revision: u64,
    pub leaving: bool,
    /// Whether it makes and serves bandwidth probes.
    pub probes_bandwidth: bool,
    pub wants: Vec<Want>,
    pub streams: Vec<HostStream>,
    /// The streams that it sends.
    pub sources: Vec<Stream>,
}

impl Member {
    pub fn id(&self) -> HostId {
        self.peer.id
    }

    /// Whether it may be a parent, and children can reach it.
    pub fn can_relay(&self) -> bool {
        self.relay && self.peer.is_dialable()
    }

    pub fn name_hash(&self) -> u64 {
        mix_bytes(0, self.name.as_bytes())
    }

    pub fn name_claim(&self, uptime: Option<Duration>) -> NameClaim {
        NameClaim { name_hash: self.name_hash(), host: self.id(), started_ms: self.started_ms, uptime }
    }

    /// What stands for its links where routers are silent.
    pub fn site(&self) -> u64 {
        mix_bytes(0, self.zone.as_bytes())
    }
}

/// A host's claim to a name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NameClaim {
    pub name_hash: u64,
    pub host: HostId,
    pub started_ms: u64,
    /// How long the host has run. Release 0.1 does not say.
    pub uptime: Option<Duration>,
}

/// A host has a name. Its leader tells the name's registrar so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Registration {
    pub name_hash: u64,
    pub host: HostId,
}

/// A registrar's answer: a host under this other leader has registered the name too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contest {
    pub name: Registration,
    pub rivals_leader: Peer,
}

impl NameClaim {
    /// The same claim, some time later.
    pub fn aged_by(self, span: Duration) -> Self {
        Self { uptime: self.uptime.map(|uptime| uptime.saturating_add(span)), ..self }
    }
}

/// A receiver that waits for a stream of some name.
#[derive(Clone, Debug, PartialEq)]
pub struct Want {
    pub name: String,
    /// A session that it will not take.
    pub skip: Option<SessionId>,
}

/// A session that a host carries.
#[derive(Clone, Debug, PartialEq)]
pub struct HostStream {
    pub session: SessionId,
    /// `None` if the host only relays.
    pub receivers: Option<ReceiverState>,
    pub reason: String,
    /// It cannot keep the data, so it must not be planned for.
    pub storage_failed: bool,
}

/// How a host's receivers are doing with one session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReceiverState {
    Receiving,
    Done,
    Failed,
}
