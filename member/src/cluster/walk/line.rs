//! The line of succession: which survivor of a lost cluster founds the next one.
//!
//! Every member holds the same line, the supernodes and then the heirs, and asks them all to admit it. A host in the
//! line that hears from nobody before it is the first that lives. So a site forms one cluster again, with no guide.

use treecast_proto::{Place, id::HostId};
use treecast_swarm::Peer;

use crate::{tuning::MAX_LINE_HOSTS, wire::Home};

pub struct Line {
    /// Without this host.
    pub hosts: Vec<Peer>,
    /// How many of them come before it. `None` if it is not in the line.
    turn: Option<usize>,
    /// The lost cluster's, which the next one takes over.
    pub place: Place,
    /// Hosts of other clusters, to ask for the directory.
    pub others: Vec<Peer>,
}

impl Line {
    /// `None` unless a view has named the heirs.
    pub fn of(home: &Home, me: HostId) -> Option<Self> {
        let succession = home.succession.as_ref()?;
        let mut hosts: Vec<_> = home.line().take(MAX_LINE_HOSTS).collect();
        let turn = hosts.iter().position(|host| host.id == me);
        hosts.retain(|host| host.id != me);
        Some(Self { hosts, turn, place: succession.place.clone(), others: home.others.clone() })
    }

    pub fn has_turn(&self) -> bool {
        self.turn.is_some()
    }

    pub fn contains(&self, host: HostId) -> bool {
        self.hosts.iter().any(|listed| listed.id == host)
    }

    /// Whether a host's turn comes before this one's.
    pub fn comes_first(&self, host: HostId) -> bool {
        self.hosts.iter().take(self.turn.unwrap_or(usize::MAX)).any(|listed| listed.id == host)
    }
}
