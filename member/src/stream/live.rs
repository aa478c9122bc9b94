//! A live stream at this host: its lanes, and the local receivers that read them.

use std::{sync::Arc, time::Duration};

use treecast_proto::{Announcement, Assignment, Chunk, Contact, HostId, Pull};

use super::reader::Reader;
use crate::{
    api::{FlowVitals, ReceiverId},
    flow::{Flow, buffer::MAX_SEQ, refuse},
    io::Io,
};

pub struct Live {
    pub flows: Vec<Flow>,
    pub readers: Vec<Reader>,
    /// How many children the host's uplink carries, if that is known to matter.
    room: Option<u32>,
    may_relay: bool,
}

impl Live {
    pub fn new(io: &Io, announcement: &Announcement, is_source: bool) -> Self {
        let flows = (0..announcement.lanes).map(|lane| Flow::new(io, announcement, lane, is_source)).collect();
        Self { flows, readers: Vec::new(), room: None, may_relay: io.config.relay || is_source }
    }

    pub fn has_ended(&self) -> bool {
        self.flows.iter().all(|flow| flow.buffer.is_whole())
    }

    pub fn children(&self) -> usize {
        self.flows.iter().map(|flow| flow.children.len()).sum()
    }

    pub fn may_relay(&self) -> bool {
        self.may_relay
    }

    pub fn progressed(&self) -> Duration {
        self.flows.iter().map(|flow| flow.progressed).max().unwrap_or_default()
    }

    pub fn assign(&mut self, io: &mut Io, assignment: &Assignment) {
        self.room = assignment.room;
        self.flows.iter_mut().zip(&assignment.lanes).for_each(|(flow, lane)| flow.assign(io, lane));
    }

    /// `since` is when the receiver began to wait, and `resume` the first block that it lacks.
    pub fn add_receiver(&mut self, id: ReceiverId, announcement: &Announcement, since: Duration, resume: Option<u64>) {
        for flow in &mut self.flows {
            flow.reach_back(since);
            if let Some(seq) = resume.filter(|_| !flow.buffer.positioned && !announcement.descriptions) {
                flow.buffer.position(seq.min(MAX_SEQ));
            }
        }
        self.readers.push(Reader::new(id, announcement, since, resume));
    }

    pub fn on_pull(&mut self, io: &mut Io, from: Contact, pull: Pull) {
        let Some(flow) = self.flows.get(pull.lane as usize).filter(|_| self.may_relay) else {
            return refuse(io, from, &pull);
        };
        let mut welcome = flow.children.contains(from.id) || !io.leaving && self.has_room(io, &pull);
        if !welcome && !io.leaving && !pull.backup {
            // A guest may be waiting for this very host to be fed before it moves under it, so the plan comes first.
            welcome = self.evict_guest(io);
        }
        if welcome {
            self.flows[pull.lane as usize].on_pull(io, from, pull);
        } else {
            refuse(io, from, &pull);
        }
    }

    fn has_room(&self, io: &Io, pull: &Pull) -> bool {
        let freed = usize::from(self.flows.iter().any(|flow| flow.children.contains(pull.replaces)));
        let fits = self.room.filter(|_| pull.backup).is_none_or(|room| self.children() < room as usize + freed);
        fits && self.children() < io.config.max_children as usize
    }

    /// Sends away one child that the plan has elsewhere, and says whether there was one.
    fn evict_guest(&mut self, io: &mut Io) -> bool {
        self.flows.iter_mut().any(|flow| flow.children.make_room(io, &flow.buffer))
    }

    pub fn on_chunk(&mut self, io: &mut Io, from: Option<HostId>, chunk: Arc<Chunk>) {
        let lane = chunk.lane as usize;
        if let Some(flow) = self.flows.get_mut(lane) {
            flow.on_chunk(io, from, chunk);
            self.deliver(io);
            self.flows[lane].buffer.trim(io.now);
        }
    }

    pub fn deliver(&mut self, io: &mut Io) {
        self.readers.iter_mut().for_each(|reader| reader.pump(io, &self.flows));
    }

    pub fn tick(&mut self, io: &mut Io, wanted: bool) {
        self.flows.iter_mut().for_each(|flow| flow.tick(io, wanted));
        self.deliver(io);
        self.flows.iter_mut().for_each(|flow| flow.buffer.trim(io.now));
    }

    pub fn vitals(&self, stream: &str) -> Vec<FlowVitals> {
        let vitals = |flow: &Flow| FlowVitals {
            children: flow.children.len(),
            buffered_bytes: flow.buffer.bytes,
            ..FlowVitals::of(stream, &flow.state())
        };
        self.flows.iter().map(vitals).collect()
    }
}
