//! The line of succession: which survivor of a lost cluster founds the next one.
//!
//! Every member holds the same line, the supernodes and then the heirs, and asks them all to admit it. A host in the
//! line that hears from nobody before it is the first that lives. So a site forms one cluster again, with no guide.
//!
//! A host that starts again after a clean stop asks its last line too, which is much quicker than a walk.

use treecast_proto::{Place, id::HostId};
use treecast_swarm::Peer;

use crate::{tuning::MAX_LINE_HOSTS, wire::Home};

pub struct Line {
    /// Without this host.
    pub hosts: Vec<Peer>,
    /// How many of them it waits for while they answer.
    awaited: usize,
    /// Whether it founds the next cluster if those are silent.
    pub has_turn: bool,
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
        Some(Self {
            awaited: turn.unwrap_or(hosts.len()),
            has_turn: turn.is_some(),
            hosts,
            place: succession.place.clone(),
            others: home.others.clone(),
        })
    }

    /// For a host that left by itself. It has no reason to think that the cluster is lost, so it only asks.
    pub fn for_return(self) -> Self {
        Self { awaited: 0, has_turn: false, ..self }
    }

    /// A host in the line has named this leader. Says whether it is yet to be asked.
    pub fn add_leader(&mut self, leader: Peer) -> bool {
        let is_new = !self.contains(leader.id) && self.hosts.len() <= MAX_LINE_HOSTS;
        self.hosts.extend(is_new.then_some(leader));
        is_new
    }

    pub fn contains(&self, host: HostId) -> bool {
        self.hosts.iter().any(|listed| listed.id == host)
    }

    /// Whether a host's turn comes before this one's.
    pub fn comes_first(&self, host: HostId) -> bool {
        self.hosts.iter().take(self.awaited).any(|listed| listed.id == host)
    }
}
