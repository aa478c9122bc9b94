//! The probe scheduler: traces within each host's budget, and bandwidth probes that do not spoil each other.
//!
//! Bandwidth probes inside the cluster run side by side only over separate links. One between clusters has both to
//! itself. None starts while a stream is on the links that it would use.
//!
//! `selection` says which probes would teach the most, and `in_flight` sends the requests and keeps track of them.
//! `second_looks` says which traces a queue may have spoilt.

mod in_flight;
mod second_looks;
mod selection;

use in_flight::{InFlight, Probe, Scope};
use rand::{Rng, seq::IndexedRandom};
use second_looks::SecondLooks;
use selection::{BandwidthProbe, Pair};

use super::{
    context::{Context, Outbox},
    directory::Directory,
    periodic::Periodic,
    roster::Roster,
    sessions::Sessions,
};
use crate::{
    model::{
        ClusterId, ClusterRoute, Command, ExitRoute, Measurement, Outgoing, Peer, ProbeKind, ProbeResult,
        RemoteProbeRequest, RouteUpdate, Traced,
    },
    state::Revisions,
    topology::Topology,
    tuning::{
        BANDWIDTH_PROBES_AT_ONCE, CLUSTER_PROBE_PERIOD, CLUSTER_SELECTION_COST, CROWDED_SITE, EXIT_TRACE_PERIOD,
        FEW_CLUSTERS, PROBE_SELECTION_PERIOD, PROBES_AMONG_FEW, TRACE_ROUND,
    },
};

#[derive(Default)]
pub struct ProbeScheduler {
    in_flight: InFlight,
    /// Bandwidth probes inside the cluster that wait for their links to be free.
    queued: Vec<BandwidthProbe>,
    /// Results that wait for the next tick, to share one Raft entry.
    results: Vec<RouteUpdate>,
    has_measured_cluster: bool,
    /// What the last selection inside the cluster saw, if it found nothing to do.
    idle_at: Option<Situation>,
    targets: Targets,
    second_looks: SecondLooks,
    round_timer: Periodic,
    selection_timer: Periodic,
    exit_timer: Periodic,
    cluster_timer: Periodic,
}

/// All that the selection inside the cluster depends on, but for time.
#[derive(Clone, Copy, PartialEq)]
struct Situation {
    revisions: Revisions,
    stream_runs_here: bool,
    /// Its site has many other clusters.
    is_crowded: bool,
}

/// The clusters to keep a route to.
#[derive(Default)]
struct Targets {
    clusters: Vec<ClusterId>,
    /// An estimate, from the summaries' rounded sizes.
    hosts_elsewhere: usize,
    /// How many of them have proved to be in this site.
    co_located: usize,
    /// What they were selected from.
    directory_revision: u64,
    sessions_revision: u64,
    timer: Periodic,
}

impl Targets {
    fn update(&mut self, cx: &Context, directory: &Directory, sessions: &Sessions) {
        let is_current =
            self.directory_revision == directory.revision() && self.sessions_revision == sessions.revision();
        let period = PROBE_SELECTION_PERIOD + CLUSTER_SELECTION_COST * directory.len() as u32;
        if is_current || !self.timer.fire(cx.now, period) {
            return;
        }
        self.clusters = selection::target_clusters(cx.state, directory, sessions.downstream_clusters());
        self.hosts_elsewhere = directory.iter().map(|summary| summary.size as usize * 3 / 4).sum();
        self.directory_revision = directory.revision();
        self.sessions_revision = sessions.revision();
    }
}

impl ProbeScheduler {
    /// Whether the cluster's own links have been measured, so that its gateway is a good one.
    pub fn has_measured_cluster(&self) -> bool {
        self.has_measured_cluster
    }

    /// Another leader asks this cluster's gateway to time a download.
    pub fn on_remote_request(
        &mut self,
        cx: &Context,
        leader: Peer,
        request: RemoteProbeRequest,
        sessions: &Sessions,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let is_free = self.in_flight.bandwidth_probes() == 0 && !sessions.any_runs();
        if is_free
            && let Some(sender) = request.sender
            && let Some(gateway) = cx.state.gateway
        {
            let scope = Scope::OnBehalf { leader, request_id: request.id };
            let id = self.in_flight.start_bandwidth_probe(cx.now, (sender.id, gateway), scope, Vec::new(), rng);
            in_flight::request(cx, gateway, id, ProbeKind::Bandwidth, Some(sender), out);
        } else {
            out.send(leader, Outgoing::RemoteProbeResult(ProbeResult { id: request.id, ..ProbeResult::default() }));
        }
    }

    pub fn on_result(
        &mut self,
        cx: &Context,
        result: ProbeResult,
        directory: &Directory,
        sessions: &Sessions,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let Some((probe, scope)) = self.in_flight.finish(result.id) else { return };
        if let Scope::OnBehalf { leader, request_id } = scope {
            out.send(leader, Outgoing::RemoteProbeResult(ProbeResult { id: request_id, ..result }));
            self.probe_cluster_bandwidth(cx, directory, sessions, rng, out);
            return;
        }
        let update = route_update(probe, scope, result, cx.now_ms());
        self.on_ended(cx, probe, scope, update.is_some());
        if let Some(RouteUpdate::Cluster { cluster, news: Measurement::Trace(_), .. }) = update {
            self.second_looks.on_traced(cx.now, cluster, directory, sessions.any_runs());
        }
        self.results.extend(update);
        self.start_queued(cx, sessions, rng, out);
    }

    fn on_ended(&mut self, cx: &Context, probe: Probe, scope: Scope, succeeded: bool) {
        self.in_flight.back_off(cx.now, probe, scope, succeeded);
        if scope == Scope::Inside {
            self.idle_at = None;
        }
    }

    /// Traces these routes to other clusters once more. They are few, and cannot wait for the next round's budget.
    pub fn trace_again<'a>(
        &mut self,
        cx: &Context,
        routes: impl Iterator<Item = &'a ClusterRoute>,
        directory: &Directory,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        for route in routes {
            let Some(far_gateway) = directory.get(route.cluster).and_then(|summary| summary.gateway) else { continue };
            let probe = Probe::Trace((route.from, far_gateway.id));
            if self.in_flight.may_start(cx.now, probe) {
                self.in_flight.extend_trace_budget(route.from);
                self.in_flight.trace(cx, probe, Scope::ToCluster(route.cluster), far_gateway, rng, out);
            }
        }
    }

    pub fn tick(
        &mut self,
        cx: &Context,
        directory: &Directory,
        roster: &Roster,
        sessions: &Sessions,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let awaits_commit = !self.results.is_empty();
        out.commands.extend(self.results.drain(..).map(Command::Measure));
        for (probe, scope) in self.in_flight.take_overdue(cx.now) {
            self.on_ended(cx, probe, scope, false);
        }
        if self.round_timer.fire(cx.now, TRACE_ROUND) {
            self.in_flight.start_round(cx.now);
            self.idle_at = None;
        }
        self.in_flight.set_trace_budget(selection::trace_budget(cx.state.members.len() + self.targets.hosts_elsewhere));

        let revisions = Revisions { cluster_routes: 0, ..cx.state.revisions };
        let is_crowded = self.targets.co_located >= CROWDED_SITE;
        let situation = Situation { revisions, stream_runs_here: sessions.any_runs_here(), is_crowded };
        let has_gateway = cx.state.gateway_peer().is_some_and(|gateway| !roster.is_suspect(gateway.id));
        let may_have_work = self.idle_at != Some(situation) || !has_gateway;
        if may_have_work && !awaits_commit && self.selection_timer.fire(cx.now, PROBE_SELECTION_PERIOD) {
            self.trace_inside(cx, roster, situation.is_crowded, rng, out);
            let is_busy = self.select_bandwidth_probes_and_gateway(cx, roster, situation.stream_runs_here, out);
            self.idle_at = (!is_busy).then_some(situation);
        }
        self.start_queued(cx, sessions, rng, out);

        if self.exit_timer.fire(cx.now, EXIT_TRACE_PERIOD) {
            self.targets.co_located = directory.co_located(cx).count();
            self.trace_exits(cx, directory, rng, out);
        }
        if self.cluster_timer.fire(cx.now, CLUSTER_PROBE_PERIOD) || !sessions.any_runs() {
            self.targets.update(cx, directory, sessions);
            self.trace_clusters(cx, directory, sessions, rng, out);
            self.probe_cluster_bandwidth(cx, directory, sessions, rng, out);
        }
    }

    fn trace_inside(&mut self, cx: &Context, roster: &Roster, is_crowded: bool, rng: &mut impl Rng, out: &mut Outbox) {
        // The next traces are selected from the results of the last.
        if self.in_flight.is_tracing_inside() {
            return;
        }
        let is_allowed = |(from, to): Pair| {
            let may_start =
                self.in_flight.has_trace_budget(from) && self.in_flight.may_start(cx.now, Probe::Trace((from, to)));
            are_alive(roster, (from, to)) && may_start
        };
        let mut pairs = selection::host_traces(cx.state, cx.now_ms(), is_allowed);
        if pairs.is_empty() && is_crowded {
            pairs = selection::traces_for_ways_in(cx.state, is_allowed);
        }
        for (from, to) in pairs {
            if let Some(target) = cx.state.peer(to) {
                self.in_flight.trace(cx, Probe::Trace((from, to)), Scope::Inside, target, rng, out);
            }
        }
    }

    /// Says whether any probe inside the cluster is wanted or under way, or the gateway is changing.
    fn select_bandwidth_probes_and_gateway(
        &mut self,
        cx: &Context,
        roster: &Roster,
        stream_runs: bool,
        out: &mut Outbox,
    ) -> bool {
        if self.in_flight.is_probing_bandwidth_inside() || !self.queued.is_empty() && !stream_runs {
            return true;
        }
        let topology = Topology::of_cluster(cx.state);
        self.queued.clear();
        if !stream_runs {
            let is_allowed =
                |pair| are_alive(roster, pair) && !self.in_flight.is_failing(cx.now, Probe::Bandwidth(pair));
            self.queued = selection::bandwidth_probes(cx.state, &topology, cx.now_ms(), is_allowed);
        }
        let is_busy = !self.queued.is_empty() || self.in_flight.is_tracing_inside();

        let is_fit = |host| !roster.is_suspect(host) && (!cx.policy.leaders_relay || host == cx.me.id);
        let best = selection::gateway(cx.state, &topology, is_fit).unwrap_or(cx.me.id);
        let has_fit_gateway = cx.state.gateway_peer().is_some_and(|gateway| is_fit(gateway.id));
        if cx.state.gateway != Some(best) && (!is_busy || !has_fit_gateway) {
            out.propose(Command::SetGateway(best));
            return true;
        }
        self.has_measured_cluster |=
            !is_busy && cx.state.members.get(&best).is_some_and(|member| member.probes_bandwidth);
        is_busy
    }

    fn start_queued(&mut self, cx: &Context, sessions: &Sessions, rng: &mut impl Rng, out: &mut Outbox) {
        while !sessions.any_runs_here() && self.in_flight.bandwidth_probes() < BANDWIDTH_PROBES_AT_ONCE {
            let Some(next) = self.queued.iter().position(|probe| self.in_flight.are_free(&probe.links)) else { return };
            let BandwidthProbe { from, to, links } = self.queued.remove(next);
            if self.in_flight.may_start(cx.now, Probe::Bandwidth((from, to))) {
                let id = self.in_flight.start_bandwidth_probe(cx.now, (from, to), Scope::Inside, links, rng);
                in_flight::request(cx, to, id, ProbeKind::Bandwidth, cx.state.peer(from), out);
            }
        }
    }

    fn trace_exits(&mut self, cx: &Context, directory: &Directory, rng: &mut impl Rng, out: &mut Outbox) {
        let Some((cluster, far_gateway)) = selection::far_gateway(cx.state, directory) else { return };
        for host in selection::exit_traces(cx.state, cx.now_ms()) {
            let probe = Probe::ExitTrace((host, far_gateway.id));
            if self.in_flight.may_start(cx.now, probe) {
                self.in_flight.trace(cx, probe, Scope::ToCluster(cluster), far_gateway, rng, out);
            }
        }
    }

    fn trace_clusters(
        &mut self,
        cx: &Context,
        directory: &Directory,
        sessions: &Sessions,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let Some(gateway) = cx.state.gateway else { return };
        for &cluster in &self.targets.clusters {
            let Some(far_gateway) = directory.get(cluster).and_then(|summary| summary.gateway) else { continue };
            let route = cx.state.cluster_routes.get(&cluster);
            let current = route.filter(|route| route.from == gateway && route.to == far_gateway.id);
            let probe = Probe::Trace((gateway, far_gateway.id));
            let is_stale = current.is_none_or(|route| route.measured.needs_trace(cx.now_ms()));
            let can_do_better = self.second_looks.is_due(cx, cluster, directory) && !sessions.any_file_moves();
            if (is_stale || can_do_better) && self.in_flight.may_start(cx.now, probe) {
                self.in_flight.trace(cx, probe, Scope::ToCluster(cluster), far_gateway, rng, out);
            }
        }
    }

    /// Asks another leader for a remote probe, on one of the routes that have had the fewest.
    fn probe_cluster_bandwidth(
        &mut self,
        cx: &Context,
        directory: &Directory,
        sessions: &Sessions,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let is_free = self.queued.is_empty() && self.in_flight.bandwidth_probes() == 0 && !sessions.any_runs();
        if !self.has_measured_cluster || !is_free {
            return;
        }
        let wanted_probes = if directory.len() <= FEW_CLUSTERS { PROBES_AMONG_FEW } else { 1 };
        let due = self.targets.clusters.iter().filter_map(|&cluster| {
            let route = cx.state.cluster_routes.get(&cluster)?;
            let summary = directory.get(cluster).filter(|summary| summary.measured)?;
            let joins_gateways = cx.state.gateway == Some(route.from) && summary.gateway?.id == route.to;
            let is_wanted = joins_gateways && route.measured.needs_bandwidth_probe(wanted_probes, cx.now_ms());
            let is_due = is_wanted && self.in_flight.may_start(cx.now, Probe::Bandwidth((route.from, route.to)));
            is_due.then_some((route, summary.leader))
        });
        let mut due: Vec<_> = due.collect();
        let fewest = due.iter().map(|(route, _)| route.measured.probes()).min();
        due.retain(|(route, _)| Some(route.measured.probes()) == fewest);
        if let Some(&(route, leader)) = due.choose(rng) {
            let scope = Scope::ToCluster(route.cluster);
            let id = self.in_flight.start_bandwidth_probe(cx.now, (route.from, route.to), scope, Vec::new(), rng);
            out.send(
                leader,
                Outgoing::RemoteProbeRequest(RemoteProbeRequest { id, sender: cx.state.peer(route.from) }),
            );
        }
    }
}

fn are_alive(roster: &Roster, (from, to): Pair) -> bool {
    !roster.is_suspect(from) && !roster.is_suspect(to)
}

/// What a result says of this cluster's routes. `None` if the probe failed.
fn route_update(probe: Probe, scope: Scope, result: ProbeResult, at_ms: u64) -> Option<RouteUpdate> {
    let (from, to) = probe.ends();
    let news = match probe {
        Probe::Trace(_) | Probe::ExitTrace(_) => Measurement::Trace(Traced { trace: result.trace?, at_ms }),
        Probe::Bandwidth(_) => Measurement::Bandwidth { rate: result.rate?, at_ms },
    };
    match (scope, news) {
        (Scope::Inside, news) => Some(RouteUpdate::Host { from, to, news }),
        (Scope::ToCluster(cluster), Measurement::Trace(traced)) if matches!(probe, Probe::ExitTrace(_)) => {
            Some(RouteUpdate::Exit(ExitRoute { from, to, cluster, traced }))
        }
        (Scope::ToCluster(cluster), news) => Some(RouteUpdate::Cluster { from, to, cluster, news }),
        (Scope::OnBehalf { .. }, _) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Mbps, tuning::TICK};

    /// Runs the scheduler for some seconds among hosts that answer at once, and gives the probes that it asked for.
    fn run(world: &mut World, scheduler: &mut ProbeScheduler) -> Vec<ProbeKind> {
        let roster = Roster::new(&world.cx());
        let sessions = Sessions::new(&world.cx());
        let directory = directory_of(&[]);
        let mut rng = rng();
        let mut kinds = Vec::new();
        let mut out = Outbox::default();
        for _ in 0..50 {
            world.now += TICK;
            scheduler.tick(&world.cx(), &directory, &roster, &sessions, &mut rng, &mut out);
            out.commands.drain(..).for_each(|command| world.state.apply(command));
            for (_, message) in sent(std::mem::take(&mut out)) {
                let Outgoing::ProbeRequest { id, kind, .. } = message else { continue };
                let result = ProbeResult { id, trace: Some(trace(&[])), rate: Some(Mbps(50.0)) };
                scheduler.on_result(&world.cx(), result, &directory, &sessions, &mut rng, &mut out);
                kinds.push(kind);
            }
        }
        kinds
    }

    #[test]
    fn a_new_cluster_is_traced_then_probed_and_then_left_alone() {
        let mut world = World::of(2);
        let mut scheduler = ProbeScheduler::default();
        let kinds = run(&mut world, &mut scheduler);
        assert_eq!(kinds, [ProbeKind::Trace, ProbeKind::Trace, ProbeKind::Bandwidth, ProbeKind::Bandwidth]);
        assert!(scheduler.has_measured_cluster());
        assert_eq!(run(&mut world, &mut scheduler), []);
    }

    #[test]
    fn a_second_remote_probe_is_declined_while_the_first_runs() {
        let world = World::of(1);
        let mut scheduler = ProbeScheduler::default();
        let mut out = Outbox::default();
        for leader in [peer(20), peer(30)] {
            let request = RemoteProbeRequest { id: 5, sender: Some(leader) };
            scheduler.on_remote_request(
                &world.cx(),
                leader,
                request,
                &Sessions::new(&world.cx()),
                &mut rng(),
                &mut out,
            );
        }
        let sent = sent(out);
        assert!(
            matches!(sent[..], [(1, Outgoing::ProbeRequest { .. }), (30, Outgoing::RemoteProbeResult(_))]),
            "{sent:?}"
        );
    }
}
