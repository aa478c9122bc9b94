//! A live stream's plan for one cluster, as Raft replicates it.

use treecast_proto::id::{ClusterId, HostId, Mbps, SessionId};

use super::peer::Peer;

/// A parent sending to a child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edge<Parent, Child = Parent> {
    pub parent: Parent,
    pub child: Child,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClusterPlan {
    pub session: SessionId,
    pub lanes: Vec<LanePlan>,
    /// Over all lanes; `None` if no bandwidth is known.
    pub throughput: Option<Throughput>,
}

/// One tree. In each list of edges, parents come before their children.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LanePlan {
    /// An ingress has no parent here, as it pulls from `upstream_hosts`.
    pub hosts: Vec<Edge<Option<HostId>, HostId>>,
    /// The egress for each cluster downstream.
    pub egresses: Vec<Edge<HostId, ClusterId>>,
    /// The egress of the cluster upstream, then its backups.
    pub upstream_hosts: Vec<Peer>,
    /// In the source's cluster: the inter-cluster tree, from which a successor carries on.
    pub inter_cluster: Vec<Edge<ClusterId>>,
}

impl LanePlan {
    /// How many hosts and clusters a host sends to.
    pub fn children_of(&self, host: HostId) -> usize {
        let hosts = self.hosts.iter().filter(|edge| edge.parent == Some(host));
        let clusters = self.egresses.iter().filter(|edge| edge.parent == host);
        hosts.count() + clusters.count()
    }
}

/// What a plan expects to carry.
#[derive(Clone, Debug, PartialEq)]
pub struct Throughput {
    pub rate: Mbps,
    /// The link that limits it, in words. Empty if that is for another leader to say.
    pub bottleneck: String,
}

impl Throughput {
    /// `None` unless `mbps` is a rate.
    pub fn new(mbps: f64, bottleneck: String) -> Option<Self> {
        Some(Self { rate: Mbps::from_wire(mbps)?, bottleneck })
    }

    /// The lower of those that are known, and `first` if they are equal.
    pub fn lower(first: Option<Self>, second: Option<Self>) -> Option<Self> {
        match (first, second) {
            (Some(first), Some(second)) if second.rate < first.rate => Some(second),
            (first, second) => first.or(second),
        }
    }
}
