//! The probes under way, each host's budget of traces, and the backoff of probes that have ended.

use std::{collections::BTreeMap, time::Duration};

use rand::Rng;
use treecast_underlay::infer::LinkKey;

use super::selection::Pair;
use crate::{
    lead::context::{Context, Outbox},
    model::{ClusterId, HostId, Outgoing, Peer, ProbeKind},
    tuning::{
        COMMIT_TAKES, DECLINED_BACKOFF, DECLINED_BACKOFF_GROWTH, MAX_PROBE_BACKOFF, PROBE_BACKOFF, PROBE_TIMEOUT,
        TRACES_PER_HOST,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Probe {
    Trace(Pair),
    /// A trace that only shows how a member leaves the cluster.
    ExitTrace(Pair),
    Bandwidth(Pair),
}

impl Probe {
    pub fn ends(self) -> Pair {
        let (Self::Trace(ends) | Self::ExitTrace(ends) | Self::Bandwidth(ends)) = self;
        ends
    }

    fn is_bandwidth(self) -> bool {
        matches!(self, Self::Bandwidth(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// Between two members.
    Inside,
    ToCluster(ClusterId),
    /// A remote probe, whose result goes to the leader that asked for it.
    OnBehalf {
        leader: Peer,
        request_id: u64,
    },
}

#[derive(Default)]
pub struct InFlight {
    /// By the identifier that their result will carry.
    running: BTreeMap<u64, Running>,
    backoffs: BTreeMap<Probe, Backoff>,
    /// The traces that each host may make in a round, and those that it has made in this one.
    trace_budget: usize,
    traces_made: BTreeMap<HostId, usize>,
}

struct Running {
    probe: Probe,
    scope: Scope,
    /// Those that a bandwidth probe inside the cluster fills.
    links: Vec<LinkKey>,
    started: Duration,
}

#[derive(Default)]
struct Backoff {
    until: Duration,
    /// In a row.
    failures: u32,
}

impl InFlight {
    pub fn may_start(&self, now: Duration, probe: Probe) -> bool {
        let has_waited = self.backoffs.get(&probe).is_none_or(|backoff| now >= backoff.until);
        has_waited && self.running.values().all(|running| running.probe != probe)
    }

    /// Whether it is backing off after a failure.
    pub fn is_failing(&self, now: Duration, probe: Probe) -> bool {
        self.backoffs.get(&probe).is_some_and(|backoff| backoff.failures > 0 && now < backoff.until)
    }

    pub fn is_tracing_inside(&self) -> bool {
        self.running.values().any(|running| running.scope == Scope::Inside && !running.probe.is_bandwidth())
    }

    pub fn is_probing_bandwidth_inside(&self) -> bool {
        self.probing_bandwidth().any(|running| running.scope == Scope::Inside)
    }

    pub fn bandwidth_probes(&self) -> usize {
        self.probing_bandwidth().count()
    }

    /// Whether no bandwidth probe can be on these links. One between clusters may be on any.
    pub fn are_free(&self, links: &[LinkKey]) -> bool {
        let is_elsewhere = |running: &Running| running.links.iter().all(|link| !links.contains(link));
        self.probing_bandwidth().all(|running| running.scope == Scope::Inside && is_elsewhere(running))
    }

    fn probing_bandwidth(&self) -> impl Iterator<Item = &Running> {
        self.running.values().filter(|running| running.probe.is_bandwidth())
    }

    pub fn set_trace_budget(&mut self, traces: usize) {
        self.trace_budget = traces;
    }

    pub fn has_trace_budget(&self, host: HostId) -> bool {
        self.traces_made.get(&host).copied().unwrap_or(0) < self.trace_budget
    }

    /// Renews every host's budget, and forgets old failures.
    pub fn start_round(&mut self, now: Duration) {
        self.traces_made.clear();
        self.backoffs.retain(|_, backoff| now < backoff.until + MAX_PROBE_BACKOFF);
    }

    /// Starts a trace, unless its host has no budget left or is making enough already.
    pub fn trace(
        &mut self,
        cx: &Context,
        probe: Probe,
        scope: Scope,
        target: Peer,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) {
        let (host, _) = probe.ends();
        let traces = self.running.values().filter(|running| !running.probe.is_bandwidth());
        let own_traces = traces.filter(|running| running.probe.ends().0 == host).count();
        if self.has_trace_budget(host) && own_traces < TRACES_PER_HOST {
            *self.traces_made.entry(host).or_default() += 1;
            let id = rng.random();
            self.running.insert(id, Running { probe, scope, links: Vec::new(), started: cx.now });
            request(cx, host, id, ProbeKind::Trace, Some(target), out);
        }
    }

    /// Lets a host make one trace more in this round.
    pub fn extend_trace_budget(&mut self, host: HostId) {
        self.traces_made.entry(host).and_modify(|made| *made = made.saturating_sub(1));
    }

    /// Gives the identifier for its request.
    pub fn start_bandwidth_probe(
        &mut self,
        now: Duration,
        ends: Pair,
        scope: Scope,
        links: Vec<LinkKey>,
        rng: &mut impl Rng,
    ) -> u64 {
        assert!(self.are_free(&links), "two bandwidth probes on one link would each measure half of it");
        let id = rng.random();
        self.running.insert(id, Running { probe: Probe::Bandwidth(ends), scope, links, started: now });
        id
    }

    /// `None` if no such probe is under way.
    pub fn finish(&mut self, id: u64) -> Option<(Probe, Scope)> {
        self.running.remove(&id).map(|running| (running.probe, running.scope))
    }

    pub fn take_overdue(&mut self, now: Duration) -> Vec<(Probe, Scope)> {
        let overdue = self.running.extract_if(.., |_, running| now > running.started + PROBE_TIMEOUT);
        overdue.map(|(_, running)| (running.probe, running.scope)).collect()
    }

    /// Keeps a probe that has ended from starting again for a while.
    pub fn back_off(&mut self, now: Duration, probe: Probe, scope: Scope, succeeded: bool) {
        /// Past this many, the backoff is at its longest anyway.
        const MANY_FAILURES: u32 = 40;
        let backoff = self.backoffs.entry(probe).or_default();
        backoff.failures = if succeeded { 0 } else { (backoff.failures + 1).min(MANY_FAILURES) };
        let may_be_declined = scope != Scope::Inside && probe.is_bandwidth();
        let wait = match backoff.failures {
            0 => COMMIT_TAKES,
            failures if may_be_declined => DECLINED_BACKOFF.mul_f64(DECLINED_BACKOFF_GROWTH.powi(failures as i32)),
            failures => PROBE_BACKOFF * failures * failures,
        };
        backoff.until = now + wait.min(MAX_PROBE_BACKOFF);
    }
}

/// Asks a member to make a probe. If it has just been evicted, the probe times out.
pub fn request(cx: &Context, prober: HostId, id: u64, kind: ProbeKind, peer: Option<Peer>, out: &mut Outbox) {
    if let Some(prober) = cx.state.peer(prober) {
        out.send(prober, Outgoing::ProbeRequest { id, kind, peer });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::TRACE_ROUND};

    #[test]
    fn a_probe_that_fails_again_waits_longer_and_a_success_clears_that() {
        let probe = Probe::Trace((host(1), host(2)));
        let mut in_flight = InFlight::default();
        in_flight.back_off(START, probe, Scope::Inside, false);
        assert!(!in_flight.may_start(START, probe) && in_flight.may_start(START + PROBE_BACKOFF, probe));
        in_flight.back_off(START, probe, Scope::Inside, false);
        assert!(!in_flight.may_start(START + PROBE_BACKOFF, probe));
        in_flight.back_off(START, probe, Scope::Inside, true);
        assert!(in_flight.may_start(START + COMMIT_TAKES, probe));
    }

    #[test]
    fn a_host_traces_no_more_than_its_budget_in_a_round() {
        let world = World::of(3);
        let mut in_flight = InFlight::default();
        let mut out = Outbox::default();
        in_flight.set_trace_budget(1);
        for to in [2, 3] {
            in_flight.trace(
                &world.cx(),
                Probe::Trace((host(1), host(to))),
                Scope::Inside,
                peer(to),
                &mut rng(),
                &mut out,
            );
        }
        assert_eq!(recipients(out), [1]);
        in_flight.start_round(START + TRACE_ROUND);
        assert!(in_flight.has_trace_budget(host(1)));
    }
}
