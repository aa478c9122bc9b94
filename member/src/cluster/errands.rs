//! Requests that pass through the host: the leader's probes going to the driver, and status going the other way.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{Contact, Finding, Order, StatusAsk, StatusReply, Trace, message::Body, order::Kind};

use crate::{
    Depth, Output,
    io::{Budget, Io},
};

const BUDGET_SPAN: Duration = Duration::from_secs(600);
/// Enough to time 100 Mbit/s for a fifth of a second.
const GAUGE_BYTES: u64 = 2_500_000;
const MAX_ORDERS: usize = 16;
const STATUS_RETRY: Duration = Duration::from_millis(250);
const STATUS_PATIENCE: Duration = Duration::from_millis(4500);

pub struct Errands {
    pub deadline: Duration,
    /// The leader and the order behind each probe.
    orders: BTreeMap<u64, (Contact, u64)>,
    budget: Budget,
    asks: BTreeMap<u64, (StatusAsk, Duration)>,
}

impl Errands {
    pub fn new(io: &Io) -> Self {
        let budget = Budget::new(io.config.probe_budget as f64, BUDGET_SPAN);
        Self { deadline: Duration::MAX, orders: BTreeMap::new(), budget, asks: BTreeMap::new() }
    }

    pub fn on_order(&mut self, io: &mut Io, leader: Contact, order: Order) {
        let max_bytes = GAUGE_BYTES.min(io.config.probe_budget);
        let affordable = order.kind() != Kind::Gauge || max_bytes > 0 && self.budget.wait(io.now).is_zero();
        let Some(peer) = order.peer.filter(|peer| peer.dialable() && affordable && self.orders.len() < MAX_ORDERS)
        else {
            return io.send(leader, Body::Finding(Finding { id: order.id, ..Finding::default() }));
        };
        let id = io.draw_id();
        self.orders.insert(id, (leader, order.id));
        io.emit(match order.kind() {
            Kind::Trace => Output::Probe { id, to: peer, depth: Depth::Patient },
            Kind::Gauge => Output::Gauge { id, from: peer, max_bytes },
        });
    }

    pub fn awaits(&self, id: u64) -> bool {
        self.orders.contains_key(&id)
    }

    pub fn on_probed(&mut self, io: &mut Io, id: u64, trace: Option<Trace>) {
        self.answer(io, id, Finding { trace, ..Finding::default() });
    }

    pub fn on_gauged(&mut self, io: &mut Io, id: u64, mbps: Option<f64>, bytes: u64) {
        self.budget.spend(io.now, bytes as f64);
        io.counters.probe_bytes += bytes;
        self.answer(io, id, Finding { mbps: mbps.unwrap_or(0.0), ..Finding::default() });
    }

    fn answer(&mut self, io: &mut Io, probe: u64, finding: Finding) {
        if let Some((leader, id)) = self.orders.remove(&probe) {
            io.send(leader, Body::Finding(Finding { id, ..finding }));
        }
    }

    pub fn ask_status(&mut self, io: &mut Io, id: u64, routes: bool, leader: Option<Contact>) {
        self.asks.insert(id, (StatusAsk { id, routes }, io.now));
        self.deadline = io.now;
        self.tick(io, leader);
    }

    pub fn on_status_reply(&mut self, io: &mut Io, reply: StatusReply) {
        if self.asks.remove(&reply.id).is_some() {
            io.emit(Output::Status { id: reply.id, status: Ok(*reply.status.unwrap_or_default()) });
        }
    }

    pub fn tick(&mut self, io: &mut Io, leader: Option<Contact>) {
        if self.deadline > io.now {
            return;
        }
        self.asks.retain(|&id, &mut (ask, since)| {
            let waiting = io.since(since) < STATUS_PATIENCE;
            if !waiting {
                let reason = "the node has no leader: it has not joined the group yet, or is cut off from it";
                io.emit(Output::Status { id, status: Err(reason.into()) });
            } else if let Some(leader) = leader {
                io.send(leader, Body::StatusAsk(ask));
            }
            waiting
        });
        self.deadline = if self.asks.is_empty() { Duration::MAX } else { io.now + STATUS_RETRY };
    }
}
