//! A live stream at this host: its lanes, which children it takes, and the local receivers that read it.

use std::{sync::Arc, time::Duration};

use treecast_proto::{
    Chunk,
    id::{HostId, Seq},
};
use treecast_swarm::Peer;

use super::{
    reader::{Reader, Step},
    settings::Settings,
};
use crate::{
    api::{FlowVitals, Output, ReceiverId},
    flow::{Context, Flow},
    outbox::Outbox,
    tuning::MAX_REFERRALS,
    wire::{Announced, Assignment, Fetch, FlowReport, LaneId, Pull, Refusal},
};

pub struct Live {
    flows: Vec<Flow>,
    readers: Vec<Reader>,
    may_relay: bool,
    /// Over all lanes.
    max_children: usize,
    /// How many children the host's uplink carries, if that is known to matter.
    uplink_room: Option<usize>,
}

/// The answer to a pull.
enum Admission {
    Admit,
    /// Only in the place of a child that the plan has elsewhere.
    AdmitByEviction,
    Refuse,
}

impl Live {
    pub fn new(now: Duration, settings: &Settings, announcement: &Announced, is_source: bool) -> Self {
        let flow = |index| {
            let lane = LaneId { session: announcement.id(), index };
            Flow::new(now, settings.me.id, lane, announcement.lanes, is_source)
        };
        Self {
            flows: (0..announcement.lanes).map(flow).collect(),
            readers: Vec::new(),
            may_relay: settings.relay || is_source,
            max_children: settings.max_children,
            uplink_room: None,
        }
    }

    pub fn flow(&mut self, lane: u32) -> Option<&mut Flow> {
        self.flows.get_mut(lane as usize)
    }

    pub fn flows(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.flows.iter_mut()
    }

    pub fn assign(&mut self, cx: &mut Context, assignment: &Assignment) {
        self.uplink_room = assignment.room;
        for (flow, lane) in self.flows.iter_mut().zip(&assignment.lanes) {
            flow.assign(cx, lane);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, is_wanted: bool) {
        self.flows().for_each(|flow| flow.tick(cx, is_wanted));
        self.deliver(cx);
        self.flows().for_each(|flow| flow.trim(cx.now));
    }

    // Data.

    pub fn publish(&mut self, cx: &mut Context, chunk: Arc<Chunk>) {
        self.take_chunk(cx, chunk.lane, |flow, cx| flow.publish(cx, chunk));
    }

    pub fn on_chunk(&mut self, cx: &mut Context, from: HostId, chunk: Arc<Chunk>) {
        self.take_chunk(cx, chunk.lane, |flow, cx| flow.on_chunk(cx, from, chunk));
    }

    fn take_chunk(&mut self, cx: &mut Context, lane: u32, store: impl FnOnce(&mut Flow, &mut Context)) {
        let Some(flow) = self.flow(lane) else { return };
        store(flow, cx);
        self.deliver(cx);
        self.flows[lane as usize].trim(cx.now);
    }

    pub fn on_fetch(&mut self, cx: &mut Context, from: Peer, fetch: Fetch) {
        if self.may_relay
            && let Some(flow) = self.flow(fetch.lane.index)
        {
            flow.on_fetch(cx, from, fetch);
        }
    }

    // Children.

    pub fn on_pull(&mut self, cx: &mut Context, from: Peer, pull: Pull) {
        let is_admitted = match self.admission(cx.now, from.id, &pull, cx.lifecycle.is_leaving()) {
            Admission::Admit => true,
            Admission::AdmitByEviction => self.evict_unplanned_child(cx.outbox),
            Admission::Refuse => false,
        };
        if is_admitted {
            self.flows[pull.lane.index as usize].on_pull(cx, from, pull);
            assert!(self.child_count() <= self.max_children, "the cap on children holds whatever the plan says");
        } else {
            let flow = self.flows.get(pull.lane.index as usize).filter(|_| !cx.lifecycle.is_leaving());
            let children = flow.into_iter().flat_map(|flow| flow.pulling_children(cx.now));
            let referrals = children.filter(|child| child.is_dialable()).take(MAX_REFERRALS).collect();
            cx.outbox.send(from, Refusal { referrals, ..pull.refusal() });
        }
    }

    fn admission(&self, now: Duration, from: HostId, pull: &Pull, is_leaving: bool) -> Admission {
        let Some(flow) = self.flows.get(pull.lane.index as usize).filter(|_| self.may_relay) else {
            return Admission::Refuse;
        };
        if flow.has_child(from) {
            Admission::Admit
        } else if is_leaving {
            Admission::Refuse
        } else if self.has_room_for(now, pull) {
            Admission::Admit
        } else if pull.is_backup {
            Admission::Refuse
        } else {
            // An unplanned child may be waiting for this very host to be fed before it moves under it.
            Admission::AdmitByEviction
        }
    }

    fn has_room_for(&self, now: Duration, pull: &Pull) -> bool {
        let pulling = || self.flows.iter().flat_map(|flow| flow.pulling_children(now));
        // The child that the newcomer has lost is dead, and its share of the uplink is free.
        let replaces_a_child = pulling().any(|child| Some(child.id) == pull.replaces);
        let load = pulling().count() - usize::from(replaces_a_child);
        let uplink_is_full = self.uplink_room.is_some_and(|room| load >= room);
        self.child_count() < self.max_children && !(pull.is_backup && uplink_is_full)
    }

    /// Says whether there was one.
    fn evict_unplanned_child(&mut self, outbox: &mut Outbox) -> bool {
        for flow in &mut self.flows {
            if flow.evict_unplanned_child(outbox) {
                return true;
            }
        }
        false
    }

    // Local receivers.

    /// `since` is when the receiver began to wait, and `resume` the first block that it lacks.
    pub fn add_receiver(
        &mut self,
        cx: &mut Context,
        id: ReceiverId,
        announcement: &Announced,
        since: Duration,
        resume: Option<Seq>,
    ) {
        // Each description has its own numbers, so one number says nothing of where they are.
        let resume = resume.filter(|_| !announcement.descriptions);
        self.flows().for_each(|flow| flow.add_receiver(since, resume));
        self.readers.push(Reader::new(id, announcement, since, resume));
        self.deliver(cx);
    }

    pub fn remove_receiver(&mut self, id: ReceiverId) -> Option<Reader> {
        let index = self.readers.iter().position(|reader| reader.id() == id)?;
        Some(self.readers.remove(index))
    }

    /// Takes out those that have not had the last block.
    pub fn take_unfinished_receivers(&mut self) -> Vec<ReceiverId> {
        self.readers.extract_if(.., |reader| !reader.has_ended()).map(|reader| reader.id()).collect()
    }

    /// It may be another session's receiver.
    pub fn on_consumed(&mut self, cx: &mut Context, id: ReceiverId, bytes: usize) {
        if let Some(reader) = self.readers.iter_mut().find(|reader| reader.id() == id) {
            reader.on_consumed(bytes);
            serve(cx, reader, &self.flows);
        }
    }

    fn deliver(&mut self, cx: &mut Context) {
        for reader in &mut self.readers {
            serve(cx, reader, &self.flows);
        }
    }

    // How it stands.

    pub fn has_receivers(&self) -> bool {
        !self.readers.is_empty()
    }

    pub fn has_ended(&self) -> bool {
        self.flows.iter().all(|flow| flow.buffer().is_whole())
    }

    pub fn child_count(&self) -> usize {
        self.flows.iter().map(Flow::child_count).sum()
    }

    pub fn progressed(&self) -> Duration {
        self.flows.iter().map(Flow::progressed).max().unwrap_or_default()
    }

    pub fn reports(&self) -> Vec<FlowReport> {
        self.flows.iter().map(Flow::report).collect()
    }

    pub fn vitals(&self, stream: &str) -> Vec<FlowVitals> {
        let vitals = |flow: &Flow| FlowVitals {
            children: flow.child_count(),
            buffered_bytes: flow.buffer().bytes(),
            ..flow.report().to_vitals(stream)
        };
        self.flows.iter().map(vitals).collect()
    }
}

/// Hands a receiver all that it can have now.
fn serve(cx: &mut Context, reader: &mut Reader, flows: &[Flow]) {
    let receiver = reader.id();
    reader.read(cx.now, flows, |step| match step {
        Step::Block(chunk) => cx.outbox.emit(Output::Deliver { receiver, chunk }),
        Step::Lost { blocks } => {
            cx.counters.skipped_blocks = cx.counters.skipped_blocks.saturating_add(blocks);
            cx.outbox.emit(Output::Skipped { receiver, blocks });
        }
        Step::Wait { until } => cx.alarm.wake_by(until),
    });
}
