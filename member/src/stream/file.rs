//! A file at this host: its swarm, and the local receivers that wait for it.

use std::time::Duration;

use treecast_proto::{
    id::{Mbps, SessionId},
    message::Body,
};
use treecast_swarm::{Action, Edge, Event, Swarm};

use super::settings::Settings;
use crate::{
    api::{FlowVitals, Output, ReceiverId},
    flow::Context,
    wire::{Announced, FlowReport, LaneId},
};

pub struct File {
    /// The driver serves them from the spool. The member only keeps count.
    pub receivers: Vec<ReceiverId>,
    session: SessionId,
    swarm: Swarm,
}

impl File {
    pub fn new(now: Duration, settings: &Settings, announcement: &Announced, is_source: bool) -> Self {
        let max_children = if settings.relay || is_source { settings.max_children } else { 0 };
        let swarm = Swarm::new(now, settings.me.id, announcement.id(), announcement.key(), max_children);
        Self { receivers: Vec::new(), session: announcement.id(), swarm }
    }

    pub fn swarm(&self) -> &Swarm {
        &self.swarm
    }

    /// Gives the swarm one input, and carries out all that follows from it.
    pub fn drive(&mut self, cx: &mut Context, input: impl FnOnce(&mut Swarm, Duration)) {
        let duplicates = self.swarm.duplicates();
        input(&mut self.swarm, cx.now);
        cx.counters.duplicate_chunks += self.swarm.duplicates() - duplicates;
        while let Some(action) = self.swarm.poll_action() {
            match action {
                Action::Ask { to, interest } => cx.outbox.send(to, Body::Interest(interest)),
                Action::Tell { to, have } => cx.outbox.send(to, Body::Have(have)),
                Action::StorePage(page) => cx.outbox.emit(Output::StorePage(page)),
            }
        }
        while self.swarm.has_uploads() && cx.uplink.poll_ready(cx.now, cx.alarm) {
            let (to, upload) = self.swarm.poll_upload().expect("it has one");
            cx.uplink.send_file(cx.now, to, self.session, upload, cx.outbox);
        }
        if let Some(deadline) = self.swarm.poll_deadline() {
            cx.alarm.wake_by(deadline);
        }
    }

    pub fn on_event(&mut self, cx: &mut Context, event: Event) {
        if let Event::ChunksStored { chunks, .. } = &event {
            let lengths = chunks.iter().filter_map(|&chunk| self.swarm.chunk_length(chunk));
            cx.counters.received_bytes += lengths.map(u64::from).sum::<u64>();
        }
        self.drive(cx, |swarm, now| swarm.on_event(now, event));
    }

    pub fn tick(&mut self, cx: &mut Context, is_wanted: bool) {
        // Children have other parents or backups, and lose only what they had asked for.
        let must_dismiss_children = cx.lifecycle.must_dismiss_children(cx.now);
        self.drive(cx, |swarm, now| {
            if must_dismiss_children {
                swarm.dismiss_children();
            }
            swarm.set_wanted(is_wanted);
            swarm.handle_deadline(now);
        });
    }

    /// One for each edge into the host, or a single one with no parent.
    pub fn reports(&self) -> Vec<FlowReport> {
        let unfed = FlowReport {
            lane: LaneId { session: self.session, index: 0 },
            parent: None,
            rate: Mbps(0.0),
            lag_blocks: self.swarm.missing_chunks().into(),
            busy_rate: None,
            saturated: false,
        };
        let report = |(edge, index): (Edge, u32)| FlowReport {
            lane: LaneId { index, ..unfed.lane },
            parent: Some(edge.parent),
            rate: edge.rate,
            busy_rate: Some(edge.busy_rate),
            saturated: edge.saturated,
            ..unfed
        };
        let reports: Vec<_> = self.swarm.edges().into_iter().zip(0..).map(report).collect();
        if reports.is_empty() { vec![unfed] } else { reports }
    }

    pub fn vitals(&self, stream: &str) -> Vec<FlowVitals> {
        let mut vitals: Vec<_> = self.reports().into_iter().map(|report| report.to_vitals(stream)).collect();
        for (vitals, edge) in vitals.iter_mut().zip(self.swarm.edges()) {
            vitals.received_bytes = edge.bytes;
        }
        vitals[0].children = self.swarm.children();
        vitals[0].listed_chunks = self.swarm.listed_chunks().into();
        vitals
    }
}
