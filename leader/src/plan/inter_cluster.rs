//! What goes into a plan between clusters, and what comes out.

use std::collections::BTreeMap;

use treecast_underlay::infer::coordinates::{Point, distance};

use super::{
    mesh::{Estimates, Lags, MeshEdge},
    order::breadth_first,
};
use crate::{
    model::{ClusterId, ClusterReport, Edge, LinkCopies, LinkTraffic, Throughput},
    topology::Topology,
};

/// A cluster, as such a plan sees it.
#[derive(Clone, Debug)]
pub struct ClusterNode {
    pub report: ClusterReport,
    pub point: Point,
}

impl ClusterNode {
    pub fn id(&self) -> ClusterId {
        self.report.cluster
    }

    pub fn name(&self) -> String {
        format!("cluster {}", self.id())
    }

    /// The delay one way, as the coordinates have it.
    pub fn delay_ms_to(&self, other: &Self) -> f64 {
        f64::from(distance(&self.point, &other.point)) / 2.0
    }
}

/// The links under all the routes that these clusters report.
pub fn topology_between(clusters: &[ClusterNode]) -> Topology {
    let mut topology = Topology::default();
    for cluster in clusters {
        topology.add_cluster_routes(cluster.id(), &cluster.report.capacity.routes);
    }
    topology
}

/// A tree that is given by each cluster's parent, with the source's cluster first.
pub fn tree_edges(clusters: &[ClusterNode], parents: &[Option<usize>]) -> Vec<Edge<ClusterId>> {
    let named = |edge: Edge<usize>| Edge { parent: clusters[edge.parent].id(), child: clusters[edge.child].id() };
    breadth_first(parents, 0).into_iter().map(named).collect()
}

#[derive(Clone, Debug, Default)]
pub struct InterClusterPlan {
    /// A tree for each lane, with parents before their children. A file's one lane is the heaviest tree of its mix.
    pub lanes: Vec<Vec<Edge<ClusterId>>>,
    pub throughput: Option<Throughput>,
    /// What the trees put on each cluster's inner links, leaving out the cluster's own edges.
    pub reserved: BTreeMap<ClusterId, Vec<LinkCopies>>,
    /// Empty for a live stream.
    pub mesh: ClusterMesh,
}

impl InterClusterPlan {
    pub fn of_trees(lanes: Vec<Vec<Edge<ClusterId>>>) -> Self {
        Self { lanes, ..Self::default() }
    }
}

/// A file's edges between clusters.
#[derive(Clone, Debug, Default)]
pub struct ClusterMesh {
    pub edges: Vec<MeshEdge<ClusterId>>,
    pub spare_edges: Vec<MeshEdge<ClusterId>>,
    /// What the edges put on each cluster's inner links.
    pub transit: BTreeMap<ClusterId, Vec<LinkTraffic>>,
    /// What the transfer has shown of the links.
    pub estimates: Estimates,
    pub lags: Lags<ClusterId>,
    /// A digest of what the mesh was planned from.
    pub fingerprint: Option<u64>,
}
