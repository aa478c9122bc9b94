//! A leader's long work: turning measurements into a problem for the planner, and its answer into edges.

mod backups;
mod draft;
mod mesh;
mod spine;
mod tree;

pub use backups::Order;
pub use mesh::{ClusterMeshJob, EdgeReport, HostMesh, HostMeshBrief, HostMeshJob};
pub use spine::{Spine, SpineJob, Stop};
pub use tree::{Host, TreeJob};
use treecast_proto::{Announcement, ClusterPlan, SessionId};

/// A live stream is planned for this multiple of its rate, to leave room for bursts and repair.
const HEADROOM: f64 = 1.5;
/// What a live stream is taken to need until its source has measured it.
const UNKNOWN_RATE_MBPS: f64 = 1.0;
/// How long a route counts as narrow after a stream starved on it.
pub const STARVED_FOR_MS: u64 = 120_000;

/// Planning work, to be run away from the event loop.
#[derive(Debug)]
pub struct Job {
    pub(crate) id: u64,
    pub(crate) session: SessionId,
    pub(crate) work: Work,
}

#[derive(Debug)]
pub enum Work {
    Spine(SpineJob),
    Tree(TreeJob),
    ClusterMesh(ClusterMeshJob),
    HostMesh(Box<HostMeshJob>),
}

/// What a [`Job`] found.
#[derive(Debug)]
pub struct Planned {
    pub(crate) id: u64,
    pub(crate) session: SessionId,
    pub(crate) result: Found,
}

#[derive(Debug)]
pub enum Found {
    Spine(Spine),
    Tree(ClusterPlan),
    HostMesh(Box<HostMesh>),
}

impl Job {
    /// Plans. The result depends on the job alone.
    pub fn run(self) -> Planned {
        let result = match self.work {
            Work::Spine(job) => Found::Spine(job.run()),
            Work::Tree(job) => Found::Tree(job.run()),
            Work::ClusterMesh(job) => Found::Spine(job.run()),
            Work::HostMesh(job) => Found::HostMesh(Box::new(job.run())),
        };
        Planned { id: self.id, session: self.session, result }
    }
}

/// What each lane must be able to carry; `None` for as much as possible.
pub fn lane_rate(announcement: &Announcement) -> Option<f64> {
    let given = (announcement.rate_mbps > 0.0).then_some(announcement.rate_mbps);
    let rate = given.or(announcement.live.then_some(UNKNOWN_RATE_MBPS))?;
    Some(rate * HEADROOM / f64::from(announcement.data_lanes()))
}
