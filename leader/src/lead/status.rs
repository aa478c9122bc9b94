//! The status of the whole group, gathered from every leader on request so that no host has to keep it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::Rng;
use treecast_proto::{
    Announcement, ClusterId, ClusterPlan, ClusterStatus, Contact, EdgeStatus, GroupStatus, HostId, HostStatus, Report,
    ReportAsk, StatusAsk, StatusReply, StreamStatus, TreeStatus, message::Body, report::Flow,
};

use super::{
    Context,
    directory::Directory,
    roster::Roster,
    sessions::Sessions,
    trees::{FlowEdge, covering_trees, lane_tree},
};

/// Time to open a connection across the world and get an answer.
const PATIENCE: Duration = Duration::from_millis(1200);
const MAX_QUERIES: usize = 32;

#[derive(Default)]
pub struct Queries(BTreeMap<u64, Query>);

struct Query {
    asker: Contact,
    ask: StatusAsk,
    deadline: Duration,
    waiting: BTreeSet<ClusterId>,
    reports: Vec<Report>,
}

impl Queries {
    pub fn on_status_ask(&mut self, cx: &mut Context, asker: Contact, ask: StatusAsk, directory: &Directory) {
        let repeated = self.0.values().any(|query| (query.asker, query.ask) == (asker, ask));
        // The asker tries again.
        if repeated || self.0.len() >= MAX_QUERIES || !directory.is_synced(cx) {
            return;
        }
        let id = cx.rng.random();
        let waiting = directory.iter().map(|summary| summary.cluster).chain([cx.cluster]).collect();
        self.0.insert(id, Query { asker, ask, deadline: cx.now + PATIENCE, waiting, reports: Vec::new() });
        let body = Body::ReportAsk(ReportAsk { id, routes: ask.routes });
        directory.broadcast(cx, &body);
        cx.send(cx.me, body);
    }

    pub fn on_report(&mut self, cx: &mut Context, report: Report, sessions: &Sessions) {
        if let Some(query) = self.0.get_mut(&report.id)
            && query.waiting.remove(&report.cluster)
        {
            query.reports.push(report);
            // In a large group the reports queue on this host's link.
            query.deadline = query.deadline.max(cx.now + PATIENCE / 4);
            self.tick(cx, sessions);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, sessions: &Sessions) {
        let now = cx.now;
        for (_, query) in self.0.extract_if(.., |_, query| query.waiting.is_empty() || now >= query.deadline) {
            let mut status = assemble(query.reports, sessions);
            status.unreachable = query.waiting.iter().map(|cluster| format!("{cluster:016x}")).collect();
            cx.send(query.asker, Body::StatusReply(StatusReply { id: query.ask.id, status: Some(status.into()) }));
        }
    }
}

/// This cluster's share.
pub fn report(cx: &Context, ask: &ReportAsk, roster: &Roster, sessions: &Sessions) -> Report {
    let state = cx.state;
    let name = |host: Contact| state.members.get(&host.id).map(|record| record.name.clone());
    let members = state.members.iter().map(|(&host, record)| HostStatus {
        name: record.name.clone(),
        contact: record.contact,
        zone: record.zone.clone(),
        relay: record.relay,
        suspect: roster.is_suspect(host),
    });
    let mut status = ClusterStatus {
        id: format!("{:016x}", cx.cluster),
        leader: name(cx.me).unwrap_or_default(),
        term: cx.term,
        supernodes: cx.supernodes().into_iter().filter_map(name).collect(),
        members: members.collect(),
        zone: state.place.zone.clone(),
        routes: state.measurements().filter(|_| ask.routes).cloned().collect(),
    };
    status.supernodes.sort();
    status.members.sort_by(|a, b| a.name.cmp(&b.name));
    let alive = state.members.keys().filter(|&&host| !roster.is_suspect(host));
    let flows = alive.flat_map(|&host| roster.flows(host).iter().map(move |&state| Flow { host, state: Some(state) }));
    let figures = |plan: &ClusterPlan| ClusterPlan { lanes: Vec::new(), bottleneck: plan.bottleneck.clone(), ..*plan };
    let plans = state.plans.values().map(figures).chain(sessions.file_figures()).collect();
    Report { id: ask.id, cluster: cx.cluster, status: Some(status.into()), flows: flows.collect(), plans }
}

fn assemble(reports: Vec<Report>, sessions: &Sessions) -> GroupStatus {
    let members = reports.iter().filter_map(|report| report.status.as_ref()).flat_map(|status| &status.members);
    let names: BTreeMap<_, _> = members.filter_map(|host| Some((host.contact?.id, host.name.as_str()))).collect();
    // Newest first, so that a script that looks a stream up by name finds the one that is running.
    let mut announcements: Vec<_> = sessions.announcements().filter(|announcement| !announcement.aborted).collect();
    announcements.sort_by_key(|announcement| (&announcement.name, std::cmp::Reverse(announcement.age_order())));
    announcements.dedup_by_key(|announcement| &announcement.name);
    let streams = announcements.into_iter().map(|announcement| stream(announcement, &reports, &names)).collect();
    let mut clusters: Vec<_> = reports.into_iter().filter_map(|report| Some(*report.status?)).collect();
    clusters
        .sort_by_cached_key(|cluster| (cluster.zone.clone(), cluster.members.first().map(|host| host.name.clone())));
    GroupStatus { clusters, streams, unreachable: Vec::new() }
}

fn stream(announcement: &Announcement, reports: &[Report], names: &BTreeMap<HostId, &str>) -> StreamStatus {
    let source = announcement.source.unwrap_or_default().id;
    let flows = || {
        let flows = reports.iter().flat_map(|report| &report.flows).filter_map(|flow| Some((flow.host, flow.state?)));
        flows.filter(|(_, state)| state.session == announcement.session)
    };
    let edges: Vec<_> = flows().filter(|(host, _)| *host != source && names.contains_key(host)).collect();
    let name =
        |host: HostId| names.get(&host).map_or_else(|| announcement.source_name.clone(), |name| name.to_string());
    let describe = |tree: Vec<FlowEdge>| {
        let edge = |(host, state): FlowEdge| EdgeStatus {
            host: name(host),
            parent: name(state.parent),
            mbps: state.mbps.into(),
            lag_blocks: state.lag_blocks,
        };
        let mut edges: Vec<_> = tree.into_iter().map(edge).collect();
        edges.sort_by(|a, b| a.host.cmp(&b.host));
        TreeStatus { edges }
    };
    let trees = match announcement.live {
        true => (0..announcement.lanes).map(|lane| lane_tree(source, &edges, lane)).collect(),
        false => covering_trees(source, &edges),
    };
    let plans = reports.iter().flat_map(|report| &report.plans);
    let plans = plans.filter(|plan| plan.session == announcement.session && !plan.bottleneck.is_empty());
    let narrowest = plans.min_by(|a, b| a.mbps.total_cmp(&b.mbps));
    StreamStatus {
        name: announcement.name.clone(),
        source: announcement.source_name.clone(),
        live: announcement.live,
        finished: announcement.finished,
        rate_mbps: announcement.rate_mbps,
        planned_mbps: narrowest.map_or(0.0, |plan| plan.mbps),
        bottleneck: narrowest.map_or_else(String::new, |plan| plan.bottleneck.clone()),
        trees: trees.into_iter().map(describe).collect(),
    }
}
