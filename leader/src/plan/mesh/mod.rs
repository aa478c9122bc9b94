//! A file's *mesh*: the edges that may carry it. They are those of a mix of trees, between clusters and in each.
//!
//! An edge carries what it drains, so a mesh works even when it was planned from routes alone. What the edges then
//! carry corrects the `estimates` of the links, and the mesh is planned again when that promises a real gain.

mod clusters;
mod egress;
mod estimates;
mod extras;
mod graph;
mod hosts;
mod lags;
mod routers;
mod solve;
#[cfg(test)]
mod tests;

pub use clusters::ClusterMeshJob;
pub use estimates::Estimates;
pub use hosts::{HostMesh, HostMeshBrief, HostMeshJob};
pub use lags::Lags;
pub use solve::MeshEdge;
