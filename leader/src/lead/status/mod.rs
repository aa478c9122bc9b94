//! The status of the whole group, gathered from every leader on request so that no host has to keep it.
//!
//! It is built in the client API's own types, as nothing here reads it again.

mod trees;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::Rng;
use treecast_proto::{ClusterStatus, EdgeStatus, GroupStatus, HostStatus, StreamStatus, TreeStatus};
use trees::{covering_trees, lane_tree};

use super::{
    context::{Context, Outbox},
    directory::Directory,
    roster::Roster,
    sessions::Sessions,
};
use crate::{
    model::{ClusterId, EdgeReport, HostId, Outgoing, Peer, StatusQuery, StatusReport, Stream},
    tuning::{MAX_STATUS_QUERIES, STATUS_PATIENCE},
};

/// Those under way, by the identifier that the reports will carry.
#[derive(Default)]
pub struct StatusQueries(BTreeMap<u64, Gathering>);

struct Gathering {
    asker: Peer,
    query: StatusQuery,
    deadline: Duration,
    awaited: BTreeSet<ClusterId>,
    reports: Vec<StatusReport>,
}

impl StatusQueries {
    /// Says whether it has begun to gather for the request.
    pub fn on_request(
        &mut self,
        cx: &Context,
        asker: Peer,
        query: StatusQuery,
        directory: &Directory,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) -> bool {
        let is_repeat = self.0.values().any(|gathering| gathering.asker == asker && gathering.query == query);
        if is_repeat || self.0.len() >= MAX_STATUS_QUERIES || !directory.is_complete(cx) {
            // The asker tries again.
            return false;
        }
        let id = rng.random();
        let awaited = directory.iter().map(|summary| summary.cluster).chain([cx.cluster]).collect();
        self.0.insert(id, Gathering { asker, query, deadline: cx.now + STATUS_PATIENCE, awaited, reports: Vec::new() });
        out.broadcast(directory.leaders().chain([cx.me]), Outgoing::StatusReportRequest(StatusQuery { id, ..query }));
        true
    }

    pub fn on_report(&mut self, cx: &Context, report: StatusReport, sessions: &Sessions, out: &mut Outbox) {
        let Some(gathering) = self.0.get_mut(&report.id) else { return };
        let was_awaited = gathering.awaited.remove(&report.cluster);
        if was_awaited {
            gathering.reports.push(report);
            // In a large group the reports queue on this host's link.
            gathering.deadline = gathering.deadline.max(cx.now + STATUS_PATIENCE / 4);
            self.answer_finished(cx, sessions, out);
        }
    }

    /// Answers the queries that have all their reports, or have run out of time.
    pub fn answer_finished(&mut self, cx: &Context, sessions: &Sessions, out: &mut Outbox) {
        for (_, gathering) in
            self.0.extract_if(.., |_, gathering| gathering.awaited.is_empty() || cx.now >= gathering.deadline)
        {
            let mut status = assemble(gathering.reports, sessions);
            status.unreachable = gathering.awaited.iter().map(ClusterId::to_string).collect();
            out.send(gathering.asker, Outgoing::Status { id: gathering.query.id, status: Box::new(status) });
        }
    }
}

/// This cluster's share.
pub fn report(cx: &Context, query: StatusQuery, roster: &Roster, sessions: &Sessions) -> StatusReport {
    let state = cx.state;
    let name = |host: Peer| state.members.get(&host.id).map(|member| member.name.clone());
    let members = state.members.values().map(|member| HostStatus {
        name: member.name.clone(),
        contact: Some(member.peer.into()),
        zone: member.zone.clone(),
        relay: member.relay,
        suspect: roster.is_suspect(member.id()),
    });
    let mut status = ClusterStatus {
        id: cx.cluster.to_string(),
        leader: name(cx.me).unwrap_or_default(),
        term: cx.term.0,
        supernodes: cx.supernodes().into_iter().filter_map(name).collect(),
        members: members.collect(),
        zone: shared_zone(state.members.values().map(|member| member.zone.as_str()))
            .unwrap_or_else(|| state.place.zone.clone()),
        routes: if query.with_routes { state.routes_to_wire() } else { Vec::new() },
    };
    status.supernodes.sort();
    status.members.sort_by(|a, b| a.name.cmp(&b.name));
    let alive = state.members.keys().filter(|&&host| !roster.is_suspect(host));
    let trees = state.plans.values().map(|plan| (plan.session, plan.throughput.clone()));
    let meshes = sessions.mesh_throughputs().map(|(session, throughput)| (session, Some(throughput)));
    StatusReport {
        id: query.id,
        cluster: cx.cluster,
        status: Box::new(status),
        edges: alive.flat_map(|&host| roster.edges_into(host)).copied().collect(),
        plans: trees.chain(meshes).collect(),
    }
}

/// The leading parts that all the zones have in common, such as the site of several racks. Hosts with none do not count.
fn shared_zone<'a>(zones: impl Iterator<Item = &'a str>) -> Option<String> {
    let mut zones = zones.filter(|zone| !zone.is_empty());
    let mut shared = Vec::from_iter(zones.next()?.split('/'));
    for zone in zones {
        let equal_parts = shared.iter().zip(zone.split('/')).take_while(|(a, b)| *a == b).count();
        shared.truncate(equal_parts);
    }
    (!shared.is_empty()).then(|| shared.join("/"))
}

fn assemble(reports: Vec<StatusReport>, sessions: &Sessions) -> GroupStatus {
    let members = reports.iter().flat_map(|report| &report.status.members);
    let names = members.filter_map(|host| Some((Peer::new(host.contact?)?.id, host.name.as_str()))).collect();
    // Only the newest, so that a script that looks a stream up by name finds the one that is running.
    let streams = sessions.newest_streams().into_iter().map(|stream| stream_status(stream, &reports, &names)).collect();
    let mut clusters: Vec<_> = reports.into_iter().map(|report| *report.status).collect();
    clusters
        .sort_by_cached_key(|cluster| (cluster.zone.clone(), cluster.members.first().map(|host| host.name.clone())));
    GroupStatus { clusters, streams, unreachable: Vec::new() }
}

fn stream_status(stream: &Stream, reports: &[StatusReport], names: &BTreeMap<HostId, &str>) -> StreamStatus {
    let announcement = stream.announcement();
    let source = stream.source.id;
    let is_shown =
        |edge: &&EdgeReport| edge.session == stream.session && edge.child != source && names.contains_key(&edge.child);
    let edges: Vec<_> = reports.iter().flat_map(|report| &report.edges).filter(is_shown).copied().collect();
    let trees = match stream.is_live() {
        true => (0..stream.lanes()).map(|lane| lane_tree(source, &edges, lane)).collect(),
        false => covering_trees(source, &edges),
    };
    // Only the source can be in a tree while its cluster has not reported.
    let name = |host: HostId| names.get(&host).copied().unwrap_or(&announcement.source_name).to_owned();
    let edge_status = |edge: EdgeReport| {
        Some(EdgeStatus {
            host: name(edge.child),
            parent: name(edge.parent?),
            mbps: edge.mbps.into(),
            lag_blocks: edge.lag_blocks,
        })
    };
    let tree_status = |tree: Vec<EdgeReport>| {
        let mut edges: Vec<_> = tree.into_iter().filter_map(edge_status).collect();
        edges.sort_by(|a, b| a.host.cmp(&b.host));
        TreeStatus { edges }
    };
    let plans = reports.iter().flat_map(|report| &report.plans).filter(|(session, _)| *session == stream.session);
    let explained = plans.filter_map(|(_, throughput)| throughput.as_ref()).filter(|plan| !plan.bottleneck.is_empty());
    let narrowest = explained.min_by(|a, b| a.rate.0.total_cmp(&b.rate.0));
    StreamStatus {
        trees: trees.into_iter().map(tree_status).collect(),
        name: announcement.name,
        source: announcement.source_name,
        live: announcement.live,
        finished: announcement.finished,
        rate_mbps: announcement.rate_mbps,
        planned_mbps: narrowest.map_or(0.0, |plan| plan.rate.0),
        bottleneck: narrowest.map_or_else(String::new, |plan| plan.bottleneck.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::SYNC_PATIENCE};

    #[test]
    fn a_cluster_that_does_not_report_in_time_is_named_as_unreachable() {
        let mut world = World::of(1);
        world.now += SYNC_PATIENCE;
        let sessions = Sessions::new(&world.cx());
        let mut queries = StatusQueries::default();
        let mut out = Outbox::default();
        queries.on_request(
            &world.cx(),
            peer(1),
            StatusQuery { id: 4, with_routes: false },
            &directory_of(&[2]),
            &mut rng(),
            &mut out,
        );
        let [(20, _), (1, Outgoing::StatusReportRequest(query))] = sent(out)[..] else { panic!("not all were asked") };

        let mut out = Outbox::default();
        queries.on_report(
            &world.cx(),
            report(&world.cx(), query, &Roster::new(&world.cx()), &sessions),
            &sessions,
            &mut out,
        );
        assert!(out.effects.is_empty());
        world.now += STATUS_PATIENCE;
        queries.answer_finished(&world.cx(), &sessions, &mut out);
        let [(1, Outgoing::Status { id: 4, status })] = &sent(out)[..] else { panic!("no answer") };
        assert_eq!((status.clusters.len(), &status.unreachable[..]), (1, &[cluster(2).to_string()][..]));
    }

    #[test]
    fn a_cluster_is_labelled_with_what_its_hosts_share() {
        let label = |zones: &[&str]| shared_zone(zones.iter().copied());
        assert_eq!(label(&["eu/ams/1", "", "eu/ams/12"]).as_deref(), Some("eu/ams"));
        assert_eq!(label(&["eu/ams/1", "eu/ams/1"]).as_deref(), Some("eu/ams/1"));
        assert_eq!(label(&[""]), None);
    }
}
