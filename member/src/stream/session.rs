//! One session at this host: its lanes, its local receivers, and how long it is kept.

use std::{sync::Arc, time::Duration};

use treecast_proto::{Announcement, Assignment, Chunk, Contact, HostId, Part, Pull, outcome::State};

use super::{reader::Reader, source::Source};
use crate::{
    Output,
    flow::{Flow, refuse},
    io::Io,
};

pub struct Session {
    pub announcement: Announcement,
    pub flows: Vec<Flow>,
    pub readers: Vec<Reader>,
    pub source: Option<Source>,
    /// Whether the plan has a place for this host.
    pub assigned: bool,
    /// How many children its uplink carries, if that is known to matter.
    room: Option<u32>,
    /// Since when the leader has not listed the session.
    pub missing: Option<Duration>,
    /// How the last local receiver ended.
    pub result: Option<Result<(), String>>,
    /// The spool has failed.
    pub lame: bool,
}

impl Session {
    pub fn new(io: &Io, announcement: Announcement, source: Option<Source>) -> Self {
        let flows = (0..announcement.lanes).map(|lane| Flow::new(io, &announcement, lane, source.is_some())).collect();
        Self {
            announcement,
            flows,
            readers: Vec::new(),
            source,
            assigned: false,
            room: None,
            missing: None,
            result: None,
            lame: false,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.flows.iter().all(|flow| flow.buffer.is_whole())
    }

    pub fn children(&self) -> usize {
        self.flows.iter().map(|flow| flow.children.len()).sum()
    }

    pub fn assign(&mut self, io: &mut Io, assignment: Option<&Assignment>) {
        // With no assignment the lanes keep their last parents: the cluster may only be between plans.
        self.assigned = assignment.is_some();
        if let Some(assignment) = assignment {
            self.room = assignment.room;
            self.flows
                .iter_mut()
                .zip(&assignment.lanes)
                .for_each(|(flow, lane)| flow.assign(io, lane, assignment.lane_mbps));
        }
    }

    pub fn on_pull(&mut self, io: &mut Io, from: Contact, pull: Pull) {
        let willing = (io.config.relay || self.source.is_some()) && !self.lame;
        let freed = usize::from(self.flows.iter().any(|flow| flow.children.contains(pull.replaces)));
        let fits = self.room.filter(|_| pull.backup).is_none_or(|room| self.children() < room as usize + freed);
        let known = self.flows.get(pull.lane as usize).is_some_and(|flow| flow.children.contains(from.id));
        // A guest may be waiting for this very host to be fed before it moves under it, so the plan comes first.
        let room = known
            || !io.leaving
                && (fits && self.children() < io.config.max_children as usize
                    || !pull.backup && self.flows.iter_mut().any(|flow| flow.children.make_room(io, &flow.buffer)));
        match self.flows.get_mut(pull.lane as usize) {
            Some(flow) if willing && room => flow.on_pull(io, from, pull),
            _ => refuse(io, from, &pull),
        }
    }

    pub fn on_chunk(&mut self, io: &mut Io, from: Option<HostId>, chunk: Arc<Chunk>) {
        let lane = chunk.lane as usize;
        if let Some(flow) = self.flows.get_mut(lane).filter(|_| !self.lame) {
            flow.on_chunk(io, from, chunk);
            self.deliver(io);
            self.flows[lane].buffer.trim(io.now);
        }
    }

    pub fn deliver(&mut self, io: &mut Io) {
        self.readers.iter_mut().for_each(|reader| reader.pump(io, &self.flows));
    }

    /// Ends every local receiver that has not had all its data.
    pub fn fail(&mut self, io: &mut Io, reason: &str) {
        for reader in self.readers.extract_if(.., |reader| !reader.has_ended()) {
            io.emit(Output::Failed { receiver: reader.id, reason: reason.into() });
            (self.result, io.record_changed) = (Some(Err(reason.into())), true);
        }
    }

    pub fn part(&self) -> Option<Part> {
        let (state, reason) = match &self.result {
            _ if !self.readers.is_empty() => (State::Receiving, ""),
            Some(Ok(())) => (State::Done, ""),
            Some(Err(reason)) => (State::Failed, reason.as_str()),
            None => self.lame.then_some((State::Relaying, ""))?,
        };
        Some(Part { session: self.announcement.session, state: state.into(), reason: reason.into(), lame: self.lame })
    }

    /// Says whether the session is still of use.
    pub fn tick(&mut self, io: &mut Io) -> bool {
        let wanted = !self.lame && (self.assigned || !self.readers.is_empty());
        self.flows.iter_mut().for_each(|flow| flow.tick(io, wanted));
        self.deliver(io);
        self.flows.iter_mut().for_each(|flow| flow.buffer.trim(io.now));
        let (ended, busy) = (self.has_ended(), self.children() > 0 || !self.readers.is_empty());
        if let Some(source) = &mut self.source {
            source.tick(io, &mut self.announcement, ended);
            let serving = busy && ended && !self.announcement.live;
            return serving || source.expires.is_none_or(|expires| io.now < expires);
        }
        if self.announcement.live && !wanted && !busy && self.result.is_none() {
            return false;
        }
        // Data that still comes in shows that the source, or a host with all of it, is there after all.
        let quiet_since = self.flows.iter().map(|flow| flow.progressed).chain(self.missing).max().unwrap_or(io.now);
        self.missing.is_none() || io.since(quiet_since) < io.config.source_patience || ended && busy
    }
}
