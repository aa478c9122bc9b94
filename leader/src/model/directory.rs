//! What leaders tell each other about their clusters.

use treecast_proto::{
    Place,
    id::{ClusterId, Mbps, Term},
};

use super::{peer::Peer, stream::Stream};

/// A cluster as other leaders know it. It lists no members, so that churn does not change it.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    pub cluster: ClusterId,
    pub version: Version,
    pub leader: Peer,
    /// The leader included.
    pub supernodes: Vec<Peer>,
    /// The ordinary member that founds the next cluster there, if the supernodes die together.
    pub heir: Option<Peer>,
    pub place: Place,
    /// The host that other clusters probe.
    pub gateway: Option<Peer>,
    /// Its own links are measured, so the gateway is a good one.
    pub measured: bool,
    /// Its leader is a registrar of names, and passes pushes on. That of release 0.1 does neither.
    pub assists: bool,
    /// Its members, rounded up to a power of two.
    pub size: u32,
    /// The streams that start there.
    pub streams: Vec<Stream>,
    /// While there are any: its leader's downlink, by which the others pace their reports. Release 0.1 gives none.
    pub downlink: Option<Mbps>,
}

impl Summary {
    /// The supernodes that do not lead.
    pub fn followers(&self) -> impl Iterator<Item = Peer> {
        self.supernodes.iter().copied().filter(|&host| host != self.leader)
    }

    /// The summary that says that this cluster is gone. It beats this one, and loses to the cluster's next.
    pub fn tombstone(&self) -> Self {
        Self { version: Version { gone: true, ..self.version }, streams: Vec::new(), ..self.clone() }
    }
}

/// Of two summaries of one cluster, the one with the greater version wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub term: Term,
    /// Counts the summaries of that term's leader.
    pub serial: u64,
    pub gone: bool,
}

/// A leader's whole directory, in brief.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Digest {
    /// The leader's own cluster.
    pub cluster: ClusterId,
    /// Equal for directories that hold the same versions.
    pub hash: u64,
    /// The leader holds the whole group, and has left nothing out of the message.
    pub complete: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Gossip {
    /// News, with no answer due.
    Push(Vec<Summary>),
    /// The same, which the receiver is to pass on to these leaders.
    PushFor(Vec<Summary>, Vec<Peer>),
    /// The same, as those get it.
    PassedOn(Vec<Summary>),
    /// Asks for the receiver's digest. Whoever sees that the two differ may pull.
    Ping(Digest),
    Ack(Digest),
    /// Every version that the sender holds.
    Pull(Digest, Vec<(ClusterId, Version)>),
    /// The summaries that are newer than those.
    PullReply(Digest, Vec<Summary>),
}

impl Gossip {
    /// The sender's digest.
    pub fn digest(&self) -> Option<Digest> {
        match self {
            Self::Push(_) | Self::PushFor(..) | Self::PassedOn(_) => None,
            Self::Ping(digest) | Self::Ack(digest) | Self::Pull(digest, _) | Self::PullReply(digest, _) => {
                Some(*digest)
            }
        }
    }
}
