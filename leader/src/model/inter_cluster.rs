//! What leaders tell each other about one stream.
//!
//! Each leader sends its planner a [`ClusterReport`], and gets a [`ClusterAssignment`] back. It then plans its own
//! cluster, and sends an [`EgressList`] to each cluster downstream.

use std::num::NonZeroU32;

use treecast_proto::id::{ClusterId, Mbps, SessionId, Term};
use treecast_underlay::infer::LinkKey;

use super::{peer::Peer, route::ClusterRoute};

/// What a cluster needs of a stream, and what it can do for others.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterReport {
    pub session: SessionId,
    pub cluster: ClusterId,
    /// Whether any of its hosts takes part.
    pub wanted: bool,
    /// How many more children its hosts may have.
    pub spare_children: u32,
    pub starved: Vec<StarvedEdge>,
    pub shared: SharedUplinks,
    /// It goes to the head of a site, and not to the source's cluster.
    pub is_for_head: bool,
    /// From the head of a site: the other clusters that want the stream, and that it plans for.
    pub summed: Vec<ClusterId>,
    /// Empty unless the stream is wanted.
    pub capacity: ClusterCapacity,
}

impl ClusterReport {
    /// From a cluster that wants nothing of this planner.
    pub fn unwanted(session: SessionId, cluster: ClusterId) -> Self {
        Self {
            session,
            cluster,
            wanted: false,
            spare_children: 0,
            starved: Vec::new(),
            shared: SharedUplinks::default(),
            is_for_head: false,
            summed: Vec::new(),
            capacity: ClusterCapacity::default(),
        }
    }
}

/// What other live streams take of a cluster's uplinks, with their headroom. A file's report leaves it empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SharedUplinks {
    pub total: Option<Mbps>,
    /// The part of it that goes to each other cluster.
    pub outflows: Vec<(ClusterId, Mbps)>,
}

/// The stream lately fell behind on its way from a cluster upstream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StarvedEdge {
    pub upstream: ClusterId,
    /// What it got, which may be nothing.
    pub rate: Mbps,
}

/// The measured part of a report.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClusterCapacity {
    /// The sum of its relays' uplinks, if all are known.
    pub upload: Option<Mbps>,
    /// The copies that those uplinks carry inside the cluster.
    pub own_children: u32,
    /// Only their traces and rates count. Once packed, they have lost their hosts and times.
    pub routes: Vec<ClusterRoute>,
    /// The links between its own routers.
    pub inner_links: Vec<LinkKey>,
    /// For a file: what now comes from each cluster upstream.
    pub inflows: Vec<Inflow>,
    /// For a file: the downlink that takes that in.
    pub download: Option<Mbps>,
    /// For a file: what its hosts now send to each other.
    pub own_traffic: Option<Mbps>,
    /// The copies that its own edges put on its inner links. For a live stream, only if its site has other clusters.
    pub own_copies: Vec<LinkCopies>,
}

/// What a file's edges from one cluster carry together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Inflow {
    pub upstream: ClusterId,
    pub mbps: f32,
    /// The rate while chunks were on their way.
    pub busy_mbps: f32,
    /// Whether the children would have taken more.
    pub saturated: bool,
}

/// Copies of a stream on one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkCopies {
    pub link: LinkKey,
    pub copies: u32,
}

/// What a file's plan puts on one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkTraffic {
    pub link: LinkKey,
    pub mbps: f32,
}

/// A cluster's place in the inter-cluster plan.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterAssignment {
    pub session: SessionId,
    /// The source's cluster, or the head of a site. With `term` and `serial`, it orders assignments.
    pub planner: ClusterId,
    pub term: Term,
    pub serial: u64,
    /// A file's one lane is the heaviest tree of its mix.
    pub lanes: Vec<LaneLinks>,
    /// What other clusters' edges put on its inner links.
    pub reserved: Vec<LinkCopies>,
    /// The rate between clusters, if it is known.
    pub rate: Option<Mbps>,
    /// Every edge into the cluster, and out of it. In an assignment that is being sent, only a file has them.
    pub edges_in: Vec<ClusterEdge>,
    pub edges_out: Vec<ClusterEdge>,
    /// For a file, in place of `reserved`.
    pub transit: Vec<LinkTraffic>,
}

impl ClusterAssignment {
    /// With no edges and no serial.
    pub fn empty(session: SessionId, planner: ClusterId, term: Term, lanes: usize) -> Self {
        Self {
            session,
            planner,
            term,
            serial: 0,
            lanes: vec![LaneLinks::default(); lanes],
            reserved: Vec::new(),
            rate: None,
            edges_in: Vec::new(),
            edges_out: Vec::new(),
            transit: Vec::new(),
        }
    }

    /// The answer of a leader that will not head its site.
    pub fn refusal(session: SessionId, planner: ClusterId, term: Term) -> Self {
        Self::empty(session, planner, term, 0)
    }

    pub fn is_refusal(&self) -> bool {
        self.lanes.is_empty()
    }

    /// Adds a head's own part in the trees of its site.
    pub fn extend(&mut self, in_site: &Self) {
        for (lane, more) in self.lanes.iter_mut().zip(&in_site.lanes) {
            let new: Vec<_> = more.downstream.iter().filter(|cluster| !lane.downstream.contains(cluster)).collect();
            lane.downstream.extend(new);
        }
        in_site.reserved.iter().for_each(|&more| self.reserve(more));
    }

    pub fn reserve(&mut self, more: LinkCopies) {
        match self.reserved.iter_mut().find(|held| held.link == more.link) {
            Some(held) => held.copies = held.copies.saturating_add(more.copies),
            None => self.reserved.push(more),
        }
    }
}

/// A cluster's neighbours in one inter-cluster tree.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LaneLinks {
    /// `None` for the planner's own cluster.
    pub upstream: Option<ClusterId>,
    pub downstream: Vec<ClusterId>,
}

/// An edge of a file's inter-cluster mesh, seen from one of its ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClusterEdge {
    /// The other end.
    pub cluster: ClusterId,
    /// What the plan puts on it.
    pub mbps: f32,
    pub routers: u32,
    /// It is used only while its parent is well ahead.
    pub spare: bool,
}

/// The hosts that a cluster downstream should pull from.
#[derive(Clone, Debug, PartialEq)]
pub struct EgressList {
    pub session: SessionId,
    pub lane: u32,
    /// The cluster that the hosts are in.
    pub cluster: ClusterId,
    pub term: Term,
    /// The egresses, then their backups.
    pub hosts: Vec<Peer>,
    /// For a file: how many of them are egresses. Otherwise one is.
    pub egresses: Option<NonZeroU32>,
}
