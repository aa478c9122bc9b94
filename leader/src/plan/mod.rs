//! A leader's long work: turning measurements into a problem for the planner crate, and its answer into edges.
//!
//! | | Between clusters | Inside a cluster |
//! |---|---|---|
//! | A live stream | `cluster_trees` | `host_trees`, and `backups` for each host's other parents |
//! | A file | `mesh::clusters` | `mesh::hosts` |
//!
//! The planner crate knows only links, paths and penalties. A rule about who should send to whom belongs here: as a
//! path left out, a cap on a link, or a penalty from `tuning`.

mod backups;
mod builder;
mod cluster_trees;
mod host;
mod host_trees;
mod inter_cluster;
mod live_load;
mod mesh;
mod order;

pub use backups::{Backups, Standing};
pub use builder::{Depth, copy_rate};
pub use cluster_trees::ClusterTreeJob;
pub use host::Host;
pub use host_trees::{HostTreeBrief, HostTreeJob, HostTrees};
pub use inter_cluster::{ClusterNode, InterClusterPlan};
pub use live_load::LiveLoad;
pub use mesh::{ClusterMeshJob, HostMesh, HostMeshBrief, HostMeshJob};

use crate::model::SessionId;

/// Planning work, to be run away from the event loop.
#[derive(Debug)]
pub struct Job {
    pub(crate) id: JobId,
    pub(crate) session: SessionId,
    pub(crate) work: Work,
}

/// Drawn at random, so that no leader takes the result of an earlier one's job for its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct JobId(pub u64);

#[derive(Debug)]
pub enum Work {
    ClusterTrees(ClusterTreeJob),
    HostTrees(HostTreeJob),
    ClusterMesh(ClusterMeshJob),
    HostMesh(Box<HostMeshJob>),
}

/// What a [`Job`] found.
#[derive(Debug)]
pub struct Planned {
    pub(crate) id: JobId,
    pub(crate) session: SessionId,
    pub(crate) result: Found,
}

#[derive(Debug)]
pub enum Found {
    InterCluster(Box<InterClusterPlan>),
    HostTrees(HostTrees),
    HostMesh(Box<HostMesh>),
}

impl Job {
    /// Plans. The result depends on the job alone.
    pub fn run(self) -> Planned {
        let result = match self.work {
            Work::ClusterTrees(job) => Found::InterCluster(Box::new(job.run())),
            Work::HostTrees(job) => Found::HostTrees(job.run()),
            Work::ClusterMesh(job) => Found::InterCluster(Box::new(job.run())),
            Work::HostMesh(job) => Found::HostMesh(Box::new(job.run())),
        };
        Planned { id: self.id, session: self.session, result }
    }
}
