//! A file in one cluster: keeping its mesh planned, and telling members and other clusters their parts in it.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{
    Announcement, Assignment, ClusterId, ClusterPlan, Contact, Feed, FileParent, HostId, Offer, Role, Traffic,
    file_parent::Use,
};

use crate::{
    lead::{Context, roster::Roster},
    plan::{EdgeReport, Host, HostMesh, HostMeshBrief, HostMeshJob},
    state::State,
};

/// While the file moves, what its edges carry is looked at this often.
const REPLAN_EVERY: Duration = Duration::from_secs(2);
/// Added to the distance of a parent in another cluster, so that any parent in this one is nearer.
const OUTSIDE_DISTANCE: u32 = 100;
/// A way over more routers than this may share a link with edges that nobody here knows of. So the other hosts of the
/// cluster upstream give relief, on ways of their own.
const DIRECT_ROUTERS: u32 = 3;
/// Backups inside the cluster, before those outside it.
const LOCAL_BACKUPS: usize = 2;
/// Hosts that a cluster downstream may fall back on, beside its egresses.
const FEED_BACKUPS: usize = 2;
/// Two probes agree if the slower reaches this share of the faster.
const PROBES_AGREE: f64 = 0.85;

/// The plan is soft state: members keep their parents through an election, and the new leader plans afresh.
#[derive(Default)]
pub struct FilePlan {
    mesh: Option<HostMesh>,
    /// The job under way.
    job: Option<u64>,
    /// What the last job was asked to do, and when.
    brief: Option<(HostMeshBrief, Duration)>,
}

/// What the clusters upstream offer.
pub struct Upstream<'a> {
    pub role: &'a Role,
    pub feeds: &'a BTreeMap<(u32, ClusterId), Feed>,
}

impl Upstream<'_> {
    /// Each edge into the cluster whose egresses are named, the heaviest first.
    fn edges(&self) -> Vec<(Traffic, &Feed)> {
        let mut edges = self.role.upstream_edges();
        edges.sort_by(|a, b| b.mbps.total_cmp(&a.mbps));
        edges.into_iter().filter_map(|edge| Some((edge, self.feeds.get(&(0, edge.id))?))).collect()
    }

    /// The egresses of planned edges, then those of spare edges, and then the other hosts as backups.
    fn parents(&self) -> Vec<FileParent> {
        let mut parents = Vec::new();
        for (edge, feed) in self.edges() {
            for (position, &host) in feed.hosts.iter().enumerate() {
                let egresses = feed.egresses.max(1);
                parents.push(match position < egresses as usize {
                    true if edge.spare => outside(host, Use::Relief, edge.routers),
                    true => FileParent {
                        planned_mbps: edge.mbps / egresses as f32,
                        ..outside(host, Use::Planned, edge.routers)
                    },
                    false if !edge.spare && edge.routers > DIRECT_ROUTERS => outside(host, Use::Relief, edge.routers),
                    false => outside(host, Use::Backup, edge.routers),
                });
            }
        }
        parents.sort_by_key(|parent| (parent.r#use() != Use::Planned, parent.r#use() != Use::Relief));
        parents
    }

    fn cluster_of(&self, host: HostId) -> Option<ClusterId> {
        let names_host = |feed: &&Feed| feed.hosts.iter().any(|contact| contact.id == host);
        self.feeds.values().find(names_host).map(|feed| feed.cluster)
    }
}

impl FilePlan {
    /// The job to start now, if any. It is known by `id` from then on.
    pub fn next_job(
        &mut self,
        cx: &Context,
        id: u64,
        brief: HostMeshBrief,
        reports: Vec<EdgeReport>,
        running: bool,
    ) -> Option<HostMeshJob> {
        let is_due =
            |(last, when): &(HostMeshBrief, Duration)| *last != brief || running && cx.since(*when) >= REPLAN_EVERY;
        if self.job.is_some() || !self.brief.as_ref().is_none_or(is_due) {
            return None;
        }
        self.job = Some(id);
        self.brief = Some((brief.clone(), cx.now));
        Some(HostMeshJob {
            now: cx.now,
            brief,
            gateway: cx.state.gateway,
            routes: cx.state.routes.values().cloned().collect(),
            reports,
            previous: self.mesh.clone().unwrap_or_default(),
        })
    }

    pub fn on_planned(&mut self, id: u64, mesh: HostMesh) {
        if self.job.take_if(|job| *job == id).is_some() {
            self.mesh = Some(mesh);
        }
    }

    /// The rate and the bottleneck inside the cluster, if it has one.
    pub fn figures(&self) -> ClusterPlan {
        let figures = |mesh: &HostMesh| ClusterPlan {
            mbps: mesh.mbps,
            bottleneck: mesh.bottleneck.clone(),
            ..ClusterPlan::default()
        };
        self.mesh.as_ref().map(figures).unwrap_or_default()
    }

    /// Adds what the file's edges carry to the cluster's offer.
    pub fn measure(&self, cx: &Context, offer: &mut Offer, upstream: &Upstream, reports: &[EdgeReport]) {
        let mut inflows: BTreeMap<ClusterId, Traffic> = BTreeMap::new();
        for EdgeReport { state, .. } in reports {
            if cx.state.members.contains_key(&state.parent) {
                offer.own_mbps += state.mbps;
            } else if let Some(id) = upstream.cluster_of(state.parent) {
                let inflow = inflows.entry(id).or_insert(Traffic { id, saturated: true, ..Traffic::default() });
                inflow.mbps += state.mbps;
                inflow.busy_mbps = inflow.busy_mbps.max(state.busy_mbps);
                inflow.saturated &= state.saturated;
            }
        }
        offer.inflows = inflows.into_values().collect();
        offer.download_mbps = self.mesh.as_ref().and_then(|mesh| mesh.download_mbps).unwrap_or(0.0);
        offer.own_copies = self.mesh.as_ref().map_or_else(Vec::new, |mesh| mesh.own_copies.clone());
    }

    /// For each cluster downstream: its egresses, then their backups, and the number of the former.
    pub fn feeds(&self, cx: &Context) -> impl Iterator<Item = (ClusterId, Vec<Contact>, u32)> {
        let egresses = self.mesh.iter().flat_map(|mesh| mesh.egresses.iter().map(move |egresses| (mesh, egresses)));
        egresses.map(|(mesh, (&cluster, egresses))| {
            let mut hosts: Vec<_> = egresses.iter().filter_map(|&host| cx.state.contact(host)).collect();
            let count = hosts.len() as u32;
            let backups = mesh.standbys.iter().filter(|host| !egresses.contains(host)).take(FEED_BACKUPS);
            hosts.extend(backups.filter_map(|&host| cx.state.contact(host)));
            (cluster, hosts, count)
        })
    }

    /// Each host's parents. `last_resort` is the source, once hosts may fall back on it.
    pub fn assignments(
        &self,
        cx: &Context,
        session: u64,
        upstream: &Upstream,
        last_resort: Option<Contact>,
    ) -> BTreeMap<HostId, Assignment> {
        let Some(mesh) = &self.mesh else { return BTreeMap::new() };
        let outside_parents = upstream.parents();
        let mut lists: BTreeMap<HostId, Vec<FileParent>> = BTreeMap::new();
        for edge in &mesh.edges {
            let parent = cx.state.contact(edge.parent).map(|parent| inside(parent, Use::Planned, edge.routers));
            let planned_mbps = if mesh.has_rates { edge.mbps as f32 } else { 0.0 };
            lists.entry(edge.child).or_default().extend(parent.map(|parent| FileParent { planned_mbps, ..parent }));
        }
        for (turn, (host, parents)) in lists.iter_mut().enumerate() {
            // Backups come before a host in one order, so that they do not depend on it.
            let earlier = mesh.standbys.iter().take_while(|standby| *standby != host);
            let earlier: Vec<_> = earlier.filter_map(|&standby| cx.state.contact(standby)).collect();
            let distance = parents.iter().map(|parent| parent.distance).max().unwrap_or(0) + 1;
            let unused =
                earlier.iter().rev().filter(|&&backup| parents.iter().all(|parent| parent.contact != Some(backup)));
            let backups: Vec<_> =
                unused.take(LOCAL_BACKUPS).map(|&backup| inside(backup, Use::Backup, distance)).collect();
            parents.extend(backups);
            if let Some(&beyond) = outside_parents.get(turn % outside_parents.len().max(1)) {
                let r#use = if mesh.relieved.contains(host) { Use::Relief } else { Use::Backup };
                parents.push(FileParent { r#use: r#use.into(), planned_mbps: 0.0, ..beyond });
            }
        }
        for &ingress in &mesh.ingresses {
            let mut parents = outside_parents.clone();
            let backups = parents.iter_mut().filter(|parent| parent.r#use() == Use::Backup);
            backups.filter(|_| mesh.relieved.contains(&ingress)).for_each(|backup| backup.set_use(Use::Relief));
            lists.insert(ingress, parents);
        }
        for edge in &mesh.spare_edges {
            let parent = cx.state.contact(edge.parent).map(|parent| inside(parent, Use::Relief, edge.routers));
            lists.entry(edge.child).or_default().extend(parent);
        }
        mesh.uplinks_mbps.keys().for_each(|&host| _ = lists.entry(host).or_default());
        let assignment = |host: HostId, mut parents: Vec<FileParent>| {
            let uplink_mbps = mesh.uplinks_mbps.get(&host).map_or(0.0, |&mbps| mbps as f32);
            let source = last_resort
                .filter(|&source| source.id != host && parents.iter().all(|parent| parent.contact != Some(source)));
            parents.extend(source.map(|source| outside(source, Use::Backup, OUTSIDE_DISTANCE)));
            Assignment { session, parents, uplink_mbps, ..Assignment::default() }
        };
        lists.into_iter().map(|(host, parents)| (host, assignment(host, parents))).collect()
    }
}

/// What a plan is asked to do, given the cluster's role.
pub fn brief(cx: &Context, announcement: &Announcement, role: &Role, hosts: Vec<Host>) -> HostMeshBrief {
    let member = |id: HostId| hosts.iter().any(|host| host.id == id).then_some(id);
    HostMeshBrief {
        source: announcement.source.and_then(|source| member(source.id)),
        border: member(cx.me.id).filter(|_| cx.policy.leaders_relay),
        downstream: role.downstream_edges(),
        transit: role.transit.clone(),
        outer_mbps: (role.mbps > 0.0).then_some(role.mbps),
        max_trees: announcement.max_trees(),
        hosts,
    }
}

/// What the members say of the file's edges into them.
pub fn reports(session: u64, hosts: &[Host], roster: &Roster) -> Vec<EdgeReport> {
    let states =
        hosts.iter().flat_map(|host| roster.flows(host.id).iter().map(|&state| EdgeReport { child: host.id, state }));
    states.filter(|report| report.state.session == session && (0.0..1e7).contains(&report.state.mbps)).collect()
}

fn inside(contact: Contact, r#use: Use, distance: u32) -> FileParent {
    FileParent { contact: Some(contact), r#use: r#use.into(), distance, ..FileParent::default() }
}

fn outside(contact: Contact, r#use: Use, routers: u32) -> FileParent {
    FileParent { far: true, ..inside(contact, r#use, OUTSIDE_DISTANCE.saturating_add(routers)) }
}

/// The uplink of a host that is alone in its cluster, and so is timed only against others. Its probes show that link
/// if the two fastest agree.
pub fn lone_uplink_mbps(state: &State) -> Option<f64> {
    let mut rates: Vec<_> = state.trunks.values().map(|route| route.mbps).filter(|&mbps| mbps > 0.0).collect();
    rates.sort_by(|a, b| b.total_cmp(a));
    let (&fastest, &next) = (rates.first()?, rates.get(1)?);
    (state.members.len() == 1 && next >= fastest * PROBES_AGREE).then_some(fastest)
}
