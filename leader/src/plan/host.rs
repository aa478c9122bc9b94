//! A member, as a plan sees it.

use crate::{
    model::{HostId, HostRoute, Mbps},
    topology::Topology,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub id: HostId,
    pub name: String,
    /// Stands for its links where routers are silent.
    pub site: u64,
    pub relay: bool,
    /// Streams have starved at it or below it.
    pub weak: bool,
    /// It has other work, and its failure should cost an election or a repair but not both.
    pub leads: bool,
    pub max_children: u32,
    pub upload_cap: Option<Mbps>,
}

/// The links under these routes, for a plan among these hosts.
pub fn topology_among(hosts: &[Host], routes: &[HostRoute]) -> Topology {
    Topology::of_hosts(routes, |id| hosts.iter().find(|host| host.id == id).map(|host| host.site))
}
