//! The hosts that pull a lane from this one. Each has a cursor and a window of its own, so a slow one delays nobody.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use treecast_proto::{Beat, Chunk, Contact, HostId, Pull, message::Body};

use super::buffer::{Buffer, MAX_SEQ};
use crate::io::{Io, weight};

/// A live child hears from its parent at every tick unless data has just been sent.
const LIVE_QUIET: Duration = Duration::from_millis(60);
/// Beats also tell how far behind a child is, so they are sent beside data too.
const BEAT: Duration = Duration::from_millis(380);
/// Children pull twice a second.
const FORGET_AFTER: Duration = Duration::from_secs(4);
pub const MAX_WINDOW: usize = 16 << 20;
/// In flight beyond this, data may be slow to arrive, and cannot stand in for a beat.
const BACKLOG_BYTES: usize = 32 << 10;

/// What a parent tells its children about itself.
#[derive(Clone, Copy)]
pub struct Standing<'a> {
    pub path: &'a [HostId],
    pub source_head: u64,
}

#[derive(Default)]
pub struct Children {
    list: Vec<Child>,
}

struct Child {
    contact: Contact,
    token: u32,
    /// The plan gives it another parent.
    backup: bool,
    /// The next chunk to send. Absent while it, or this host, has no position in the stream.
    cursor: Option<u64>,
    start: Option<u64>,
    /// When its receiver began to wait.
    waiting_since: Duration,
    window: usize,
    in_flight: VecDeque<(u64, usize)>,
    flight_bytes: usize,
    heard: Duration,
    beaten: Duration,
    fed: Duration,
}

/// Tells a host to find another parent.
pub fn refuse(io: &mut Io, child: Contact, pull: &Pull) {
    io.send(
        child,
        Body::Beat(Beat {
            session: pull.session,
            lane: pull.lane,
            token: pull.token,
            refused: true,
            ..Beat::default()
        }),
    );
}

impl Children {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn contains(&self, host: HostId) -> bool {
        self.list.iter().any(|child| child.contact.id == host)
    }

    pub fn remove(&mut self, host: HostId) {
        self.list.retain(|child| child.contact.id != host);
    }

    pub fn forgive(&mut self, stall: Duration) {
        self.list.iter_mut().for_each(|child| child.heard += stall);
    }

    pub fn on_pull(&mut self, io: &mut Io, from: Contact, pull: Pull, buffer: &Buffer, standing: Standing) {
        let window = MAX_WINDOW.min(pull.window as usize);
        if let Some(child) = self.list.iter_mut().find(|child| child.contact.id == from.id && child.token == pull.token)
        {
            (child.window, child.heard, child.backup) = (window, io.now, pull.backup);
            if let Some((next, cursor)) = pull.next.zip(child.cursor.as_mut()) {
                while let Some((_, bytes)) = child.in_flight.pop_front_if(|(seq, _)| *seq < next) {
                    child.flight_bytes -= bytes;
                }
                *cursor = next.min(buffer.head()).max(*cursor);
            }
            return;
        }
        self.remove(from.id);
        let mut child = Child {
            contact: from,
            token: pull.token,
            backup: pull.backup,
            cursor: pull.next.map(|next| next.min(MAX_SEQ)),
            start: pull.next,
            waiting_since: io.now.saturating_sub(Duration::from_millis(pull.back_ms.into())),
            window,
            in_flight: VecDeque::new(),
            flight_bytes: 0,
            heard: io.now,
            beaten: io.now,
            fed: io.now,
        };
        child.beat(io, buffer, standing);
        self.list.push(child);
    }

    /// Sends whatever the windows and the upload cap allow, one chunk to each child in turn.
    pub fn pump(&mut self, io: &mut Io, buffer: &Buffer) {
        let mut sent = true;
        while std::mem::take(&mut sent) {
            for index in 0..self.list.len() {
                let Some(chunk) = self.list[index].due(buffer) else { continue };
                if !io.may_upload() {
                    return self.list.rotate_left(index);
                }
                self.list[index].send(io, chunk);
                sent = true;
            }
        }
    }

    pub fn beat_all(&mut self, io: &mut Io, buffer: &Buffer, standing: Standing) {
        self.list.iter_mut().for_each(|child| child.beat(io, buffer, standing));
    }

    /// Sends every child away. Each resumes elsewhere by sequence number, so none loses anything.
    pub fn dismiss_all(&mut self, io: &mut Io, buffer: &Buffer) {
        self.dismiss(io, buffer, |_| true);
    }

    /// Sends away one child that the plan has elsewhere, and says whether there was one.
    pub fn make_room(&mut self, io: &mut Io, buffer: &Buffer) -> bool {
        let guest = self.list.iter().find(|child| child.backup).map(|child| child.contact);
        self.dismiss(io, buffer, |child| Some(child.contact) == guest);
        guest.is_some()
    }

    fn dismiss(&mut self, io: &mut Io, buffer: &Buffer, goes: impl Fn(&Child) -> bool) {
        for child in self.list.extract_if(.., |child| goes(child)) {
            refuse(
                io,
                child.contact,
                &Pull { session: buffer.session, lane: buffer.lane, token: child.token, ..Pull::default() },
            );
        }
    }

    pub fn tick(&mut self, io: &mut Io, buffer: &Buffer, standing: Standing) {
        self.list.retain(|child| io.since(child.heard) < FORGET_AFTER);
        for child in &mut self.list {
            let unheard = io.since(child.fed) >= LIVE_QUIET
                || child.flight_bytes > BACKLOG_BYTES && child.flight_bytes * 3 > child.window;
            if io.since(child.beaten) >= if unheard { LIVE_QUIET } else { BEAT } {
                child.beat(io, buffer, standing);
            }
        }
    }
}

impl Child {
    fn beat(&mut self, io: &mut Io, buffer: &Buffer, standing: Standing) {
        if self.cursor.is_none() && buffer.positioned {
            self.start = Some(buffer.start(io.now, io.since(self.waiting_since)));
            self.cursor = self.start;
        }
        self.beaten = io.now;
        let beat = Beat {
            session: buffer.session,
            lane: buffer.lane,
            token: self.token,
            path: standing.path.to_vec(),
            start: self.start,
            sent: self.in_flight.back().map_or(0, |(seq, _)| seq + 1),
            head: buffer.head(),
            source_head: standing.source_head,
            refused: false,
        };
        io.send(self.contact, Body::Beat(beat));
    }

    fn due(&mut self, buffer: &Buffer) -> Option<Arc<Chunk>> {
        let cursor = self.cursor.as_mut().filter(|_| self.flight_bytes < self.window)?;
        // Data goes on past a gap, which every host below then repairs sideways for itself.
        *cursor = (buffer.base.max(*cursor)..buffer.head()).find(|&seq| buffer.get(seq).is_some())?;
        buffer.get(*cursor).map(|(chunk, _)| chunk.clone())
    }

    fn send(&mut self, io: &mut Io, chunk: Arc<Chunk>) {
        self.cursor = Some(chunk.seq + 1);
        self.in_flight.push_back((chunk.seq, weight(&chunk)));
        self.flight_bytes += weight(&chunk);
        self.fed = io.now;
        io.upload(self.contact, chunk);
    }
}
