//! Running the probes: traces within each host's budget, and timed transfers that do not spoil each other.
//!
//! Transfers inside the cluster run side by side only over separate links. One between clusters has both to itself.
//! None starts while a stream is on the links that it would use.

use std::{collections::BTreeMap, time::Duration};

use rand::{Rng, seq::IndexedRandom};
use treecast_proto::{Borrow, ClusterId, Contact, Finding, HostId, Order, Route, command, message::Body, order::Kind};
use treecast_underlay::infer::LinkKey;

use super::{
    Context, Every,
    directory::{Directory, leader},
    roster::Roster,
    sessions::Sessions,
    wishes::{self, Pair},
};
use crate::state::Revisions;

/// Drivers answer within five seconds.
const ANSWER_WITHIN: Duration = Duration::from_secs(6);
/// A result is in the replicated state by now, so the wish for it is gone.
const COMMIT_TAKES: Duration = Duration::from_millis(500);
const MAX_REST: Duration = Duration::from_secs(60);
/// The span of the budget for traces.
const ROUND: Duration = Duration::from_secs(10);
/// Routers limit their replies to each host, so more traces at once would only leave more hops silent.
const TRACES_PER_HOST: usize = 3;
/// More transfers at once would measure the hosts' processors on a small machine.
const GAUGES_AT_ONCE: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Probe {
    Trace(Pair),
    /// A trace that only shows how a member leaves the cluster.
    WayOut(Pair),
    Gauge(Pair),
}

impl Probe {
    fn ends(self) -> Pair {
        let (Self::Trace(ends) | Self::WayOut(ends) | Self::Gauge(ends)) = self;
        ends
    }

    fn is_gauge(self) -> bool {
        matches!(self, Self::Gauge(_))
    }
}

struct Pending {
    probe: Probe,
    /// Zero inside the cluster.
    cluster: ClusterId,
    links: Vec<LinkKey>,
    /// The leader and the request that this is run for.
    borrower: Option<(Contact, u64)>,
    since: Duration,
}

#[derive(Default)]
pub struct Survey {
    pending: BTreeMap<u64, Pending>,
    /// When each probe may be tried again, and how often in a row it has fallen short.
    resting: BTreeMap<Probe, (Duration, u32)>,
    /// Traces made in this round.
    spent: BTreeMap<HostId, usize>,
    gauges: Vec<(Pair, Vec<LinkKey>)>,
    neighbours: Vec<ClusterId>,
    /// Results that wait for the next tick, to share one Raft entry.
    results: Vec<Route>,
    surveyed: bool,
    /// The state that the last choice saw, if it found nothing to do.
    idle: Option<(Revisions, bool)>,
    /// What `neighbours` was chosen from.
    ranked: (u64, u64),
    hosts_elsewhere: usize,
    trunks: Every,
    ways_out: Every,
    round: Every,
    choice: Every,
    ranking: Every,
}

impl Survey {
    pub fn is_surveyed(&self) -> bool {
        self.surveyed
    }

    fn may_start(&self, cx: &Context, probe: Probe) -> bool {
        self.resting.get(&probe).is_none_or(|&(until, _)| cx.now >= until)
            && self.pending.values().all(|pending| pending.probe != probe)
    }

    fn gauging(&self) -> impl Iterator<Item = &Pending> {
        self.pending.values().filter(|pending| pending.probe.is_gauge())
    }

    fn begin(&mut self, cx: &mut Context, probe: Probe, cluster: ClusterId) -> (u64, &mut Pending) {
        let id = cx.rng.random();
        let pending = Pending { probe, cluster, links: Vec::new(), borrower: None, since: cx.now };
        (id, self.pending.entry(id).or_insert(pending))
    }

    fn order(cx: &mut Context, host: HostId, id: u64, kind: Kind, peer: Option<Contact>) {
        if let Some(host) = cx.state.contact(host) {
            cx.send(host, Body::Order(Order { id, kind: kind.into(), peer }));
        }
    }

    fn trace(&mut self, cx: &mut Context, probe: Probe, to: Contact, cluster: ClusterId, budget: usize) {
        let (from, _) = probe.ends();
        let busy = self.pending.values().filter(|other| !other.probe.is_gauge() && other.probe.ends().0 == from);
        let spent = self.spent.entry(from).or_default();
        if *spent < budget && busy.count() < TRACES_PER_HOST {
            *spent += 1;
            let (id, _) = self.begin(cx, probe, cluster);
            Self::order(cx, from, id, Kind::Trace, Some(to));
        }
    }

    pub fn on_borrow(&mut self, cx: &mut Context, from: Contact, borrow: Borrow, sessions: &Sessions) {
        let (Some(sender), true) = (borrow.sender, self.gauging().next().is_none() && !sessions.any_running()) else {
            return cx.send(from, Body::Finding(Finding { id: borrow.id, ..Finding::default() }));
        };
        let (id, pending) = self.begin(cx, Probe::Gauge((sender.id, cx.state.gateway)), cx.cluster);
        pending.borrower = Some((from, borrow.id));
        Self::order(cx, cx.state.gateway, id, Kind::Gauge, Some(sender));
    }

    pub fn on_finding(&mut self, cx: &mut Context, finding: Finding, directory: &Directory, sessions: &Sessions) {
        let Some(pending) = self.pending.remove(&finding.id) else { return };
        if let Some((borrower, id)) = pending.borrower {
            cx.send(borrower, Body::Finding(Finding { id, ..finding }));
            return self.gauge_trunk(cx, directory, sessions);
        }
        let ((from, to), way_out) = (pending.probe.ends(), matches!(pending.probe, Probe::WayOut(_)));
        let route = Route { from, to, to_cluster: pending.cluster, way_out, ..Route::default() };
        let result = match (pending.probe, finding.trace) {
            (Probe::Trace(_) | Probe::WayOut(_), Some(trace)) if trace.routers.len() <= 64 => {
                Some(Route { trace: Some(trace), traced_ms: cx.now_ms(), ..route })
            }
            (Probe::Gauge(_), _) if (1e-3..1e7).contains(&finding.mbps) => {
                Some(Route { mbps: finding.mbps, gauges: 1, gauged_ms: cx.now_ms(), ..route })
            }
            _ => None,
        };
        self.rest(cx, &pending, result.is_some());
        self.results.extend(result);
        self.gauge_members(cx, sessions);
    }

    fn rest(&mut self, cx: &Context, pending: &Pending, succeeded: bool) {
        let (until, failures) = self.resting.entry(pending.probe).or_default();
        *failures = if succeeded { 0 } else { *failures + 1 };
        // Another cluster mostly declines because it is busy for a moment.
        let declined = pending.cluster != 0 && pending.probe.is_gauge();
        let rest = match *failures {
            0 => COMMIT_TAKES,
            failures if declined => Duration::from_millis(20).mul_f64(1.25f64.powi(failures.min(40) as i32)),
            failures => Duration::from_secs(2) * failures * failures,
        };
        *until = cx.now + rest.min(MAX_REST);
        self.idle.take_if(|_| pending.cluster == 0);
    }

    pub fn tick(&mut self, cx: &mut Context, directory: &Directory, roster: &Roster, sessions: &Sessions) {
        let settling = !self.results.is_empty();
        self.results.drain(..).for_each(|route| cx.propose(command::Body::Measure(route)));
        let overdue: Vec<_> =
            self.pending.extract_if(.., |_, pending| cx.since(pending.since) > ANSWER_WITHIN).collect();
        overdue.iter().for_each(|(_, pending)| self.rest(cx, pending, false));
        if self.round.due(cx.now, ROUND) {
            self.spent.clear();
            self.resting.retain(|_, &mut (until, _)| cx.now < until + MAX_REST);
            self.idle = None;
        }
        let budget = wishes::trace_budget(cx.state.members.len() + self.hosts_elsewhere);
        let seen = Some((Revisions { trunks: 0, ..cx.state.revisions }, sessions.runs_here()));
        let gateway_fit = cx.state.members.contains_key(&cx.state.gateway) && !roster.is_suspect(cx.state.gateway);
        if !settling && (self.idle != seen || !gateway_fit) && self.choice.due(cx.now, Duration::from_millis(300)) {
            let busy = self.choose(cx, roster, sessions, budget);
            self.idle = seen.filter(|_| !busy);
        }
        self.gauge_members(cx, sessions);
        if self.ways_out.due(cx.now, Duration::from_secs(2)) {
            self.trace_ways_out(cx, directory, budget);
        }
        if self.trunks.due(cx.now, Duration::from_secs(1)) || !sessions.any_running() {
            self.trace_trunks(cx, directory, budget, sessions);
            self.gauge_trunk(cx, directory, sessions);
        }
    }

    fn trace_ways_out(&mut self, cx: &mut Context, directory: &Directory, budget: usize) {
        let Some((cluster, there)) = wishes::far_gateway(cx.state, directory) else { return };
        for host in wishes::ways_out(cx.state, cx.now_ms()) {
            let probe = Probe::WayOut((host, there.id));
            if self.may_start(cx, probe) {
                self.trace(cx, probe, there, cluster, budget);
            }
        }
    }

    /// Chooses the next probes inside the cluster, and says whether any is wanted or under way.
    fn choose(&mut self, cx: &mut Context, roster: &Roster, sessions: &Sessions, budget: usize) -> bool {
        let alive = |(from, to): Pair| !roster.is_suspect(from) && !roster.is_suspect(to);
        let has_budget = |host| self.spent.get(&host).is_none_or(|&spent| spent < budget);
        let allowed = |pair: Pair| alive(pair) && has_budget(pair.0) && self.may_start(cx, Probe::Trace(pair));
        let inside = |survey: &Self, kind: fn(Pair) -> Probe| {
            let is_kind = |probe: Probe| kind((0, 0)) <= probe && probe <= kind((u64::MAX, u64::MAX));
            survey.pending.values().any(|pending| pending.cluster == 0 && is_kind(pending.probe))
        };
        // The next traces are chosen from the results of the last.
        if !inside(self, Probe::Trace) {
            for (from, to) in wishes::traces(cx.state, cx.now_ms(), allowed) {
                if let Some(to) = cx.state.contact(to) {
                    self.trace(cx, Probe::Trace((from, to.id)), to, 0, budget);
                }
            }
        }
        if inside(self, Probe::Gauge) || !self.gauges.is_empty() && !sessions.runs_here() {
            return true;
        }
        let atlas = wishes::atlas(cx.state);
        self.gauges.clear();
        if !sessions.runs_here() {
            let failing =
                |pair| self.resting.get(&Probe::Gauge(pair)).is_some_and(|&(until, n)| n > 0 && cx.now < until);
            self.gauges = wishes::gauges(cx.state, &atlas, cx.now_ms(), |pair| alive(pair) && !failing(pair));
        }
        let busy = !self.gauges.is_empty() || inside(self, Probe::Trace);
        let fit = |host| !roster.is_suspect(host) && (!cx.policy.leaders_relay || host == cx.me.id);
        let best = wishes::gateway(cx.state, &atlas, fit).unwrap_or(cx.me.id);
        if best != cx.state.gateway
            && (!busy || !cx.state.members.contains_key(&cx.state.gateway) || !fit(cx.state.gateway))
        {
            cx.propose(command::Body::Gateway(best));
            return true;
        }
        self.surveyed |= !busy && cx.state.members.get(&best).is_some_and(|record| record.gauges);
        busy
    }

    fn gauge_members(&mut self, cx: &mut Context, sessions: &Sessions) {
        while !sessions.runs_here() && self.gauging().count() < GAUGES_AT_ONCE {
            let clear = |links: &[LinkKey]| {
                self.gauging().all(|other| other.cluster == 0 && other.links.iter().all(|link| !links.contains(link)))
            };
            let Some(next) = self.gauges.iter().position(|(_, links)| clear(links)) else { return };
            let ((from, to), links) = self.gauges.remove(next);
            if self.may_start(cx, Probe::Gauge((from, to))) {
                let (id, pending) = self.begin(cx, Probe::Gauge((from, to)), 0);
                pending.links = links;
                Self::order(cx, to, id, Kind::Gauge, cx.state.contact(from));
            }
        }
    }

    fn trace_trunks(&mut self, cx: &mut Context, directory: &Directory, budget: usize, sessions: &Sessions) {
        let seen = (directory.revision, sessions.revision());
        let period = Duration::from_millis(300 + 10 * directory.len() as u64);
        if self.ranked != seen && self.ranking.due(cx.now, period) {
            self.neighbours = wishes::neighbours(cx.state, directory, sessions.downstream());
            self.hosts_elsewhere = directory.iter().map(|summary| summary.size as usize * 3 / 4).sum();
            self.ranked = seen;
        }
        for index in 0..self.neighbours.len() {
            let cluster = self.neighbours[index];
            let Some(there) = directory.get(cluster).and_then(|summary| summary.gateway) else { continue };
            let (gateways, route) = ((cx.state.gateway, there.id), cx.state.trunks.get(&cluster));
            if wishes::trunk_needs_trace(route, gateways, cx.now_ms()) && self.may_start(cx, Probe::Trace(gateways)) {
                self.trace(cx, Probe::Trace(gateways), there, cluster, budget);
            }
        }
    }

    fn gauge_trunk(&mut self, cx: &mut Context, directory: &Directory, sessions: &Sessions) {
        if !self.surveyed || !self.gauges.is_empty() || self.gauging().next().is_some() || sessions.any_running() {
            return;
        }
        let due = self.neighbours.iter().filter_map(|cluster| {
            let route = cx.state.trunks.get(cluster).filter(|route| route.from == cx.state.gateway)?;
            let wanted = wishes::trunk_needs_gauge(route, directory.len(), cx.now_ms());
            let summary = directory.get(*cluster).filter(|summary| wanted && summary.surveyed)?;
            let ready = summary.gateway?.id == route.to && self.may_start(cx, Probe::Gauge((route.from, route.to)));
            ready.then_some((route, summary))
        });
        let mut due: Vec<_> = due.collect();
        let fewest = due.iter().map(|(route, _)| route.gauges).min();
        due.retain(|(route, _)| Some(route.gauges) == fewest);
        if let Some((route, summary)) = due.choose(cx.rng) {
            let (id, _) = self.begin(cx, Probe::Gauge((route.from, route.to)), summary.cluster);
            cx.send(leader(summary), Body::Borrow(Borrow { id, sender: cx.state.contact(route.from) }));
        }
    }
}
