//! The probes that the leader asks of this host. The driver makes them.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{Trace, id::Mbps};
use treecast_swarm::Peer;

use crate::{
    api::{Depth, Output},
    budget::Budget,
    outbox::Outbox,
    random::{Random, draw_id},
    tuning::{BANDWIDTH_PROBE_BYTES, MAX_PROBES, PROBE_BUDGET_SPAN},
    wire::{ProbeKind, ProbeOutcome, ProbeRequest, ProbeResult},
};

pub struct Probes {
    /// By the number that the driver was given. Leaders choose their own, which may collide.
    under_way: BTreeMap<u64, Requester>,
    /// For bandwidth probes, as is the next.
    budget: Budget,
    max_bytes: u64,
}

struct Requester {
    leader: Peer,
    request_id: u64,
}

impl Probes {
    pub fn new(budget_bytes: u64) -> Self {
        Self {
            under_way: BTreeMap::new(),
            budget: Budget::new(budget_bytes as f64, PROBE_BUDGET_SPAN),
            max_bytes: BANDWIDTH_PROBE_BYTES.min(budget_bytes),
        }
    }

    /// Starts the probe, or declines it at once so that the leader need not wait.
    pub fn on_request(
        &mut self,
        now: Duration,
        leader: Peer,
        request: ProbeRequest,
        random: &mut Random,
        outbox: &mut Outbox,
    ) {
        let target = request.target.filter(|target| target.is_dialable() && self.can_afford(now, request.kind));
        let Some(target) = target else {
            return outbox.send(leader, ProbeResult { id: request.id, outcome: ProbeOutcome::Nothing });
        };
        let id = draw_id(random);
        self.under_way.insert(id, Requester { leader, request_id: request.id });
        outbox.emit(match request.kind {
            ProbeKind::Trace => Output::Probe { id, to: target.to_wire(), depth: Depth::Patient },
            ProbeKind::Bandwidth => Output::ProbeBandwidth { id, from: target.to_wire(), max_bytes: self.max_bytes },
        });
    }

    fn can_afford(&self, now: Duration, kind: ProbeKind) -> bool {
        let has_bytes = match kind {
            ProbeKind::Trace => true,
            ProbeKind::Bandwidth => self.max_bytes > 0 && self.budget.has_room(now),
        };
        has_bytes && self.under_way.len() < MAX_PROBES
    }

    pub fn is_under_way(&self, id: u64) -> bool {
        self.under_way.contains_key(&id)
    }

    pub fn on_traced(&mut self, id: u64, trace: Option<Trace>, outbox: &mut Outbox) {
        self.answer(id, trace.map_or(ProbeOutcome::Nothing, ProbeOutcome::Trace), outbox);
    }

    pub fn on_bandwidth_probed(&mut self, now: Duration, id: u64, rate: Option<Mbps>, bytes: u64, outbox: &mut Outbox) {
        self.budget.spend(now, bytes);
        self.answer(id, rate.map_or(ProbeOutcome::Nothing, ProbeOutcome::Bandwidth), outbox);
    }

    fn answer(&mut self, id: u64, outcome: ProbeOutcome, outbox: &mut Outbox) {
        if let Some(requester) = self.under_way.remove(&id) {
            outbox.send(requester.leader, ProbeResult { id: requester.request_id, outcome });
        }
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::message::Body;

    use super::*;
    use crate::testing::{ME, START, drain, peer, random, sent};

    const LEADER: Peer = peer(2);
    const REQUEST: ProbeRequest = ProbeRequest { id: 77, kind: ProbeKind::Bandwidth, target: Some(peer(3)) };

    #[test]
    fn a_bandwidth_probe_is_answered_and_the_next_is_declined_once_the_budget_is_spent() {
        let mut outbox = Outbox::new(ME.id);
        let mut probes = Probes::new(1000);
        probes.on_request(START, LEADER, REQUEST, &mut random(), &mut outbox);
        let [Output::ProbeBandwidth { id, max_bytes: 1000, .. }] = drain(&mut outbox)[..] else { panic!("no probe") };

        probes.on_bandwidth_probed(START, id, Some(Mbps(5.0)), 1200, &mut outbox);
        probes.on_request(START, LEADER, REQUEST, &mut random(), &mut outbox);
        let result = |outcome| (LEADER, Body::from(ProbeResult { id: REQUEST.id, outcome }));
        assert_eq!(sent(&mut outbox), [result(ProbeOutcome::Bandwidth(Mbps(5.0))), result(ProbeOutcome::Nothing)]);
    }
}
