//! A file in one cluster: keeping its mesh planned, and reading each host's part from that.
//!
//! The mesh is soft state: members keep their parents through an election, and the new leader plans afresh.

use std::{collections::BTreeMap, num::NonZeroU32};

use rand::Rng;

use super::{
    Surroundings,
    downstream::EgressLists,
    participants::Participants,
    replan::{Brief, News, Replanner},
    upstream::Upstream,
};
use crate::{
    lead::context::Context,
    model::{
        ClusterAssignment, ClusterCapacity, EdgeReport, EgressList, FileAssignment, FileParent, HostAssignment, HostId,
        Inflow, Mbps, ParentUse, Peer, SessionId, Stream, Throughput,
    },
    plan::{Host, HostMesh, HostMeshBrief, HostMeshJob, Job, JobId, Work},
    state::State,
    tuning::{DIRECT_ROUTERS, EGRESS_BACKUPS, HOST_MESH_PAUSE, MESH_BACKUPS, OUTSIDE_DISTANCE},
};

pub struct MeshPlanning {
    replanner: Replanner<HostMeshBrief>,
    mesh: Option<HostMesh>,
}

/// A mesh is always planned in full. The job itself keeps the edges in use where it can.
impl Brief for HostMeshBrief {
    fn changed_nodes(&self, _: &Self) -> Option<usize> {
        None
    }

    fn max_changed_nodes(&self) -> usize {
        0
    }
}

impl MeshPlanning {
    pub fn new() -> Self {
        Self { replanner: Replanner::new(HOST_MESH_PAUSE), mesh: None }
    }

    /// The job to start now, if any.
    pub fn next_job(
        &mut self,
        cx: &Context,
        stream: &Stream,
        assignment: &ClusterAssignment,
        participants: Participants,
        around: &Surroundings,
        rng: &mut impl Rng,
    ) -> Option<Job> {
        let source = participants.source(stream);
        if participants.hosts.is_empty() || assignment.edges_in.is_empty() && source.is_none() {
            // The source is silent, or has moved and this assignment is about to be replaced.
            return None;
        }
        let id = JobId(rng.random());
        // While the file moves, every heartbeat brings news of its edges.
        let news = if participants.is_running { News::Major } else { News::None };
        let brief = HostMeshBrief {
            source,
            border: participants.border(cx),
            live_rates: participants.hosts.iter().map(|host| (host.id, around.sharing.reserved_at(host.id))).collect(),
            hosts: participants.hosts,
            downstream: assignment.edges_out.clone(),
            transit: assignment.transit.clone(),
            outer_mbps: assignment.rate.map(|rate| rate.0),
            max_trees: stream.max_trees(),
        };
        let depth = self.replanner.decide(cx.now, &brief, news)?;
        self.replanner.start(cx.now, id, brief.clone(), depth);
        let job = HostMeshJob {
            now: cx.now,
            gateway: cx.state.gateway,
            routes: cx.state.host_routes.values().cloned().collect(),
            reports: edge_reports(stream.session, &brief.hosts, around),
            previous: self.mesh.clone().unwrap_or_default(),
            brief,
        };
        Some(Job { id, session: stream.session, work: Work::HostMesh(Box::new(job)) })
    }

    pub fn on_planned(&mut self, job: JobId, mesh: HostMesh) {
        if self.replanner.finish(job) {
            self.mesh = Some(mesh);
        }
    }

    /// Inside the cluster, if that is what limits the file.
    pub fn throughput(&self) -> Option<Throughput> {
        self.mesh.as_ref()?.throughput.clone()
    }

    /// Adds what the file's edges carry to a cluster report.
    pub fn add_traffic(
        &self,
        cx: &Context,
        capacity: &mut ClusterCapacity,
        upstream: &Upstream,
        reports: &[EdgeReport],
    ) {
        let mut own_mbps = 0.0;
        let mut inflows = BTreeMap::new();
        for report in reports {
            let Some(parent) = report.parent else { continue };
            if cx.state.is_member(parent) {
                own_mbps += report.mbps;
            } else if let Some(cluster) = upstream.cluster_of(parent) {
                let nothing = Inflow { upstream: cluster, mbps: 0.0, busy_mbps: 0.0, saturated: true };
                let inflow = inflows.entry(cluster).or_insert(nothing);
                inflow.mbps += report.mbps;
                inflow.busy_mbps = inflow.busy_mbps.max(report.busy_mbps);
                inflow.saturated &= report.saturated;
            }
        }
        capacity.own_traffic = Mbps::from_wire(own_mbps);
        capacity.inflows = inflows.into_values().collect();
        if let Some(mesh) = &self.mesh {
            capacity.download = mesh.download_mbps.map(Mbps);
            capacity.own_copies = mesh.own_copies.clone();
        }
    }

    /// For each cluster downstream: its egresses, then their backups.
    pub fn egress_lists(&self, cx: &Context, session: SessionId) -> EgressLists {
        let Some(mesh) = &self.mesh else { return EgressLists::new() };
        let list = |egresses: &[HostId]| {
            let mut hosts: Vec<_> = egresses.iter().filter_map(|&host| cx.state.peer(host)).collect();
            let count = NonZeroU32::new(hosts.len() as u32);
            let backups = mesh.standbys.iter().filter(|host| !egresses.contains(host)).take(EGRESS_BACKUPS);
            hosts.extend(backups.filter_map(|&host| cx.state.peer(host)));
            EgressList { session, lane: 0, cluster: cx.cluster, term: cx.term, hosts, egresses: count }
        };
        mesh.egresses.iter().map(|(&cluster, egresses)| ((0, cluster), list(egresses))).collect()
    }

    /// Each host's parents. `last_resort` is the source, once hosts may fall back on it.
    pub fn assignments(
        &self,
        cx: &Context,
        session: SessionId,
        upstream: &Upstream,
        last_resort: Option<Peer>,
    ) -> BTreeMap<HostId, HostAssignment> {
        let (Some(mesh), Some(assignment)) = (&self.mesh, upstream.assignment()) else { return BTreeMap::new() };
        let assign = |(host, mut parents): (HostId, Vec<FileParent>)| {
            let source = last_resort.filter(|&source| source.id != host && !is_among(source, &parents));
            parents.extend(source.map(|source| outside(source, ParentUse::Backup, OUTSIDE_DISTANCE)));
            let uplink = mesh.uplinks_mbps.get(&host).copied().and_then(narrowed);
            (host, HostAssignment::File(FileAssignment { session, parents, uplink }))
        };
        parent_lists(cx.state, mesh, &outside_parents(assignment, upstream)).into_iter().map(assign).collect()
    }
}

/// What the members say of the file's edges into them.
///
/// Beside a live stream an edge holds itself back, most of all while it is new. Taken for a narrow link, that would
/// bring a slower plan with more new edges, and so on.
pub fn edge_reports(session: SessionId, hosts: &[Host], around: &Surroundings) -> Vec<EdgeReport> {
    let is_yielding = !around.sharing.loads.is_empty();
    let reports = hosts.iter().flat_map(|host| around.roster.edges_into(host.id));
    let of_the_file = reports.filter(|report| report.session == session);
    of_the_file.map(|report| EdgeReport { saturated: report.saturated && !is_yielding, ..*report }).collect()
}

/// A list for every host that the mesh knows of, if only an empty one.
fn parent_lists(state: &State, mesh: &HostMesh, outside_parents: &[FileParent]) -> BTreeMap<HostId, Vec<FileParent>> {
    let mut lists: BTreeMap<HostId, Vec<FileParent>> = BTreeMap::new();
    for edge in &mesh.edges {
        let planned = narrowed(edge.mbps).filter(|_| mesh.has_rates);
        let parent = state
            .peer(edge.parent)
            .map(|peer| FileParent { planned, ..inside(peer, ParentUse::Planned, edge.routers) });
        lists.entry(edge.child).or_default().extend(parent);
    }
    let backup_use = |host: HostId| if mesh.relieved.contains(&host) { ParentUse::Relief } else { ParentUse::Backup };
    let mut outside_in_turn = outside_parents.iter().cycle();
    for (&host, parents) in &mut lists {
        parents.extend(local_backups(state, mesh, host, parents));
        if mesh.stranded.contains(&host) {
            let as_relief = |&beyond: &FileParent| FileParent { usage: ParentUse::Relief, planned: None, ..beyond };
            parents.extend(outside_parents.iter().filter(|beyond| beyond.usage != ParentUse::Backup).map(as_relief));
            continue;
        }
        parents.extend(outside_in_turn.next().map(|&beyond| FileParent {
            usage: backup_use(host),
            planned: None,
            ..beyond
        }));
    }
    for &ingress in &mesh.ingresses {
        let for_ingress = |parent: &FileParent| FileParent { usage: parent.usage.min(backup_use(ingress)), ..*parent };
        lists.insert(ingress, outside_parents.iter().map(for_ingress).collect());
    }
    for edge in &mesh.spare_edges {
        let parent = state.peer(edge.parent).map(|peer| inside(peer, ParentUse::Relief, edge.routers));
        lists.entry(edge.child).or_default().extend(parent);
    }
    for &host in mesh.uplinks_mbps.keys() {
        lists.entry(host).or_default();
    }
    lists
}

/// Backups come before a host in one order, so that they do not depend on it.
fn local_backups(state: &State, mesh: &HostMesh, host: HostId, parents: &[FileParent]) -> Vec<FileParent> {
    let earlier = mesh.standbys.split(|&standby| standby == host).next().unwrap_or_default();
    let unused =
        earlier.iter().rev().filter_map(|&standby| state.peer(standby)).filter(|&peer| !is_among(peer, parents));
    let distance = parents.iter().map(|parent| parent.distance).max().unwrap_or(0) + 1;
    unused.take(MESH_BACKUPS).map(|backup| inside(backup, ParentUse::Backup, distance)).collect()
}

/// The egresses of planned edges, the heaviest first, then those that give relief, and then the backups.
fn outside_parents(assignment: &ClusterAssignment, upstream: &Upstream) -> Vec<FileParent> {
    let mut edges = assignment.edges_in.clone();
    edges.sort_by(|a, b| b.mbps.total_cmp(&a.mbps));
    let mut parents = Vec::new();
    for edge in edges {
        let Some(list) = upstream.egress_list(0, edge.cluster) else { continue };
        let egresses = list.egresses.map_or(1, NonZeroU32::get);
        for (position, &host) in (0..).zip(&list.hosts) {
            let usage = match position < egresses {
                true if edge.spare => ParentUse::Relief,
                true => ParentUse::Planned,
                false if !edge.spare && edge.routers > DIRECT_ROUTERS => ParentUse::Relief,
                false => ParentUse::Backup,
            };
            let planned = Mbps::from_wire(edge.mbps / egresses as f32).filter(|_| usage == ParentUse::Planned);
            parents.push(FileParent { planned, ..outside(host, usage, edge.routers) });
        }
    }
    parents.sort_by_key(|parent| parent.usage);
    parents
}

/// A rate as exactly as a view carries it, so that a finer change sends no new view.
fn narrowed(mbps: f64) -> Option<Mbps> {
    Mbps::from_wire(mbps as f32)
}

fn is_among(peer: Peer, parents: &[FileParent]) -> bool {
    parents.iter().any(|parent| parent.peer == peer)
}

fn inside(peer: Peer, usage: ParentUse, distance: u32) -> FileParent {
    FileParent { peer, usage, distance, in_other_cluster: false, planned: None }
}

fn outside(peer: Peer, usage: ParentUse, routers: u32) -> FileParent {
    FileParent { in_other_cluster: true, ..inside(peer, usage, OUTSIDE_DISTANCE.saturating_add(routers)) }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, sync::Arc};

    use super::*;
    use crate::{
        fixtures::*,
        lead::{context::Outbox, roster::Roster, session::Sharing},
        model::Heartbeat,
        plan::LiveLoad,
    };

    #[test]
    fn an_edge_that_yields_to_a_live_stream_is_no_sign_of_a_narrow_link() {
        let world = World::of(2);
        let edge = EdgeReport { saturated: true, ..edge_report(host(1), host(2), 1.0) };
        let heartbeat = Heartbeat { cluster: Some(HERE), edges: vec![edge], ..Heartbeat::default() };
        let mut roster = Roster::new(&world.cx());
        roster.on_heartbeat(&world.cx(), peer(2), heartbeat, &mut Outbox::default());
        let is_saturated = |loads| {
            let around = Surroundings {
                directory: &directory_of(&[]),
                roster: &roster,
                weak_hosts: &BTreeSet::new(),
                sharing: &Sharing { loads, is_planning: false },
                is_newest: true,
            };
            edge_reports(edge.session, &[planned_host(2)], &around)[0].saturated
        };
        let live = LiveLoad { stream: live_stream(20), lane_rate: Mbps(3.0), lanes: Vec::new(), transit: Vec::new() };
        assert!(is_saturated(Vec::new()));
        assert!(!is_saturated(vec![Arc::new(live)]));
    }
}
