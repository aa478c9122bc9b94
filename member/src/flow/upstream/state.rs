//! The states of a lane's way from the source, and what each one holds.

use std::{slice, time::Duration};

use treecast_proto::id::HostId;

use super::link::Link;

#[derive(Debug, Default)]
pub enum State {
    /// The host needs nobody upstream: it is the source, it has the whole stream, or nobody wants the lane.
    #[default]
    Idle,
    /// It is looking for a parent, and has not lost one.
    Joining { candidates: Vec<Link> },
    /// It has a parent.
    Attached { parent: Parent },
    /// It has a parent, and the plan names another, which it has asked with a closed window.
    Switching { parent: Parent, successor: Link },
    /// It has lost its parent, and is looking for another.
    Orphaned { candidates: Vec<Link>, lost: LostParent },
}

#[derive(Debug)]
pub struct Parent {
    pub link: Link,
    /// From the source down to this host. It is empty while the parent is itself cut off from the source.
    pub path: Vec<HostId>,
    /// When the parent last had a path.
    pub last_fed: Duration,
    /// The start of the last silence in which a backup was asked for a chunk.
    pub doubted_since: Option<Duration>,
    /// The host has fallen behind it while the plan named another.
    pub has_starved: bool,
    /// Received since the last pull.
    pub unacknowledged_bytes: usize,
}

impl Parent {
    pub fn is_doubted(&self) -> bool {
        self.doubted_since == Some(self.link.last_heard)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct LostParent {
    pub host: HostId,
    pub rtt: Duration,
    /// When to tell the leader, if there is still no other.
    pub report_at: Duration,
}

impl State {
    pub fn parent(&self) -> Option<&Parent> {
        match self {
            Self::Attached { parent } | Self::Switching { parent, .. } => Some(parent),
            Self::Idle | Self::Joining { .. } | Self::Orphaned { .. } => None,
        }
    }

    pub fn parent_mut(&mut self) -> Option<&mut Parent> {
        match self {
            Self::Attached { parent } | Self::Switching { parent, .. } => Some(parent),
            Self::Idle | Self::Joining { .. } | Self::Orphaned { .. } => None,
        }
    }

    /// The hosts that have been asked to become the parent.
    pub fn candidates(&self) -> &[Link] {
        match self {
            Self::Joining { candidates } | Self::Orphaned { candidates, .. } => candidates,
            Self::Switching { successor, .. } => slice::from_ref(successor),
            Self::Idle | Self::Attached { .. } => &[],
        }
    }

    pub fn candidates_mut(&mut self) -> &mut [Link] {
        match self {
            Self::Joining { candidates } | Self::Orphaned { candidates, .. } => candidates,
            Self::Switching { successor, .. } => slice::from_mut(successor),
            Self::Idle | Self::Attached { .. } => &mut [],
        }
    }

    pub fn lost_parent(&self) -> Option<LostParent> {
        if let Self::Orphaned { lost, .. } = self { Some(*lost) } else { None }
    }

    pub fn is_parent(&self, host: HostId) -> bool {
        self.parent().is_some_and(|parent| parent.link.peer.id == host)
    }

    /// The parent's link, then the candidates'.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.parent().map(|parent| &parent.link).into_iter().chain(self.candidates())
    }

    pub fn has_link_to(&self, host: HostId) -> bool {
        self.links().any(|link| link.peer.id == host)
    }

    pub fn link_mut(&mut self, host: HostId) -> Option<&mut Link> {
        if self.is_parent(host) {
            self.parent_mut().map(|parent| &mut parent.link)
        } else {
            self.candidates_mut().iter_mut().find(|link| link.peer.id == host)
        }
    }

    /// `Idle` becomes `Joining`, and `Attached` becomes `Switching`.
    pub fn add_candidate(&mut self, link: Link) {
        assert!(!self.has_link_to(link.peer.id), "a host has one link at most");
        *self = match std::mem::take(self) {
            Self::Idle => Self::Joining { candidates: vec![link] },
            Self::Joining { mut candidates } => {
                candidates.push(link);
                Self::Joining { candidates }
            }
            Self::Orphaned { mut candidates, lost } => {
                candidates.push(link);
                Self::Orphaned { candidates, lost }
            }
            Self::Attached { parent } => Self::Switching { parent, successor: link },
            Self::Switching { .. } => unreachable!("a host with a parent asks only the one that is planned"),
        };
    }

    /// `Attached` becomes `Idle`.
    pub fn take_parent(&mut self) -> Option<Parent> {
        match std::mem::take(self) {
            Self::Attached { parent } => Some(parent),
            unchanged => {
                *self = unchanged;
                None
            }
        }
    }

    /// Takes out the candidates that `goes` picks. `Switching` becomes `Attached` if that is its successor.
    pub fn take_candidates(&mut self, goes: impl Fn(&Link) -> bool) -> Vec<Link> {
        if let Self::Joining { candidates } | Self::Orphaned { candidates, .. } = self {
            return candidates.extract_if(.., |link| goes(link)).collect();
        }
        match std::mem::take(self) {
            Self::Switching { parent, successor } if goes(&successor) => {
                *self = Self::Attached { parent };
                vec![successor]
            }
            unchanged => {
                *self = unchanged;
                Vec::new()
            }
        }
    }
}
