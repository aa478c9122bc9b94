//! A file at this host: its swarm, and the local receivers that wait for it.

use std::time::Duration;

use treecast_proto::{Announcement, FlowState, SessionId, message::Body};
use treecast_swarm::{Action, Edge, Event, Swarm};

use crate::{
    api::{FlowVitals, Output, ReceiverId},
    io::Io,
};

pub struct File {
    /// The driver serves them from the spool. The member only keeps count.
    pub receivers: Vec<ReceiverId>,
    session: SessionId,
    swarm: Swarm,
}

impl File {
    pub fn new(io: &Io, announcement: &Announcement, is_source: bool) -> Self {
        let max_children = if io.config.relay || is_source { io.config.max_children as usize } else { 0 };
        let swarm = Swarm::new(io.now, io.me(), announcement, max_children);
        Self { receivers: Vec::new(), session: announcement.session, swarm }
    }

    pub fn swarm(&self) -> &Swarm {
        &self.swarm
    }

    /// Gives the swarm one input, and carries out all that follows from it.
    pub fn drive(&mut self, io: &mut Io, input: impl FnOnce(&mut Swarm, Duration)) {
        let duplicates = self.swarm.duplicates();
        input(&mut self.swarm, io.now);
        io.counters.duplicate_chunks += self.swarm.duplicates() - duplicates;
        while let Some(action) = self.swarm.poll_action() {
            match action {
                Action::Ask { to, interest } => io.send(to, Body::Interest(interest)),
                Action::Tell { to, have } => io.send(to, Body::Have(have)),
                Action::StorePage(page) => io.emit(Output::StorePage(page)),
            }
        }
        while self.swarm.has_uploads() && io.may_upload() {
            let (to, upload) = self.swarm.poll_upload().expect("it has one");
            io.upload_file(to, self.session, upload);
        }
        if let Some(deadline) = self.swarm.poll_deadline() {
            io.wake(deadline);
        }
    }

    pub fn on_event(&mut self, io: &mut Io, event: Event) {
        if let Event::ChunksStored { chunks, .. } = &event {
            let lengths = chunks.iter().filter_map(|&chunk| self.swarm.chunk_length(chunk));
            io.counters.received_bytes += lengths.map(u64::from).sum::<u64>();
        }
        self.drive(io, |swarm, now| swarm.on_event(now, event));
    }

    pub fn tick(&mut self, io: &mut Io, wanted: bool) {
        // Children have other parents or backups, and lose only what they had asked for.
        let dismiss = io.now >= io.last_call;
        self.drive(io, |swarm, now| {
            if dismiss {
                swarm.dismiss_children();
            }
            swarm.set_wanted(wanted);
            swarm.handle_deadline(now);
        });
    }

    /// One for each edge into the host, or a single one with no parent.
    pub fn states(&self) -> Vec<FlowState> {
        let unfed =
            FlowState { session: self.session, lag_blocks: self.swarm.missing_chunks().into(), ..FlowState::default() };
        let state = |(edge, lane): (Edge, u32)| FlowState {
            lane,
            parent: edge.parent,
            mbps: edge.mbps as f32,
            busy_mbps: edge.busy_mbps as f32,
            saturated: edge.saturated,
            ..unfed
        };
        let states: Vec<_> = self.swarm.edges().into_iter().zip(0..).map(state).collect();
        if states.is_empty() { vec![unfed] } else { states }
    }

    pub fn vitals(&self, stream: &str) -> Vec<FlowVitals> {
        let mut vitals: Vec<_> = self.states().iter().map(|state| FlowVitals::of(stream, state)).collect();
        for (vitals, edge) in vitals.iter_mut().zip(self.swarm.edges()) {
            vitals.received_bytes = edge.bytes;
        }
        vitals[0].children = self.swarm.children();
        vitals
    }
}
