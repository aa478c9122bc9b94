//! The host's own senders and receivers: starting them, matching receivers to sessions, and ending them.

use std::{sync::Arc, time::Duration};

use treecast_proto::{Announcement, Chunk, SessionId, Want};

use super::{
    Streams,
    session::{Carrier, Session},
    source::{LINGER, Source},
};
use crate::{Output, ReceiverId, Resume, io::Io};

const SOURCE_LOST: &str = "the source left the group before the end";

/// A receiver with no session yet.
pub struct Waiter {
    id: ReceiverId,
    name: String,
    since: Duration,
    next: bool,
    resume: Option<Resume>,
    /// The session that it passes over; `None` until the host knows which there are.
    skip: Option<SessionId>,
}

impl Waiter {
    fn new(io: &Io, id: ReceiverId, name: String) -> Self {
        Self { id, name, since: io.now, next: false, resume: None, skip: None }
    }

    pub fn want(&self) -> Want {
        Want { name: self.name.clone(), skip: self.skip.unwrap_or(0) }
    }
}

impl Streams {
    /// The newest session of a name, whether it is this host's or another's.
    fn newest(&self, name: &str) -> Option<&Announcement> {
        let own =
            self.sessions.values().filter(|session| session.source.is_some()).map(|session| &session.announcement);
        // Of equals the last counts, and the host knows its own sessions best.
        let newest = self.announced.iter().flatten().chain(own).filter(|known| known.name == name);
        newest.max_by_key(|known| known.age_order()).filter(|known| !known.aborted)
    }

    pub fn restore(&mut self, io: &mut Io, mut announcement: Announcement) {
        if announcement.check().is_err() || !announcement.is_chunked() {
            return io.emit(Output::Discard(announcement.session));
        }
        let mut source = None;
        if announcement.source.is_none_or(|source| source.id == io.me()) {
            (announcement.source, announcement.source_name) = (Some(io.config.contact), io.config.name.clone());
            source.insert(Source::new(io, &announcement)).unattended = Some(io.now);
        }
        self.sessions.insert(announcement.session, Session::new(io, announcement, source));
        io.record_changed = true;
        io.wake(io.now);
    }

    pub fn announce(&mut self, io: &mut Io, mut announcement: Announcement) {
        let id = announcement.session;
        io.wake(io.now);
        if let Some(session) = self.sessions.get_mut(&id) {
            match &mut session.source {
                Some(source) if !session.announcement.aborted => {
                    (source.unattended, source.expires, source.news) = (None, None, true);
                    (session.announcement.finished, io.record_changed) = (false, true);
                }
                _ => io.emit(Output::Refused {
                    session: id,
                    reason: "the stream was given up while its sender was away".into(),
                }),
            }
            return;
        }
        let last = self.newest(&announcement.name).cloned();
        if let Err(reason) = self.may_send(io, &announcement, last.as_ref()) {
            return io.emit(Output::Refused { session: id, reason });
        }
        for session in self.sessions.values_mut().filter(|session| session.announcement.name == announcement.name) {
            let ended = session.has_ended();
            if let Some(source) = &mut session.source {
                source.close(io, &mut session.announcement, ended);
                source.expires = Some(io.now + LINGER);
            }
        }
        // Later than the last one of this name, whatever the two clocks say.
        let after = last.map_or(0, |last| last.started_ms.saturating_add(1));
        announcement.started_ms = after.max(io.now.as_millis() as u64);
        (announcement.source, announcement.source_name) = (Some(io.config.contact), io.config.name.clone());
        let source = Source::new(io, &announcement);
        self.sessions.insert(id, Session::new(io, announcement, Some(source)));
        io.record_changed = true;
        self.match_receivers(io);
    }

    fn may_send(&self, io: &Io, announcement: &Announcement, last: Option<&Announcement>) -> Result<(), String> {
        announcement.check()?;
        if !io.config.contact.dialable() {
            return Err("a node that only dials out cannot be a source; send through another with --node".into());
        }
        let attended = |last: &Announcement| {
            self.sessions
                .get(&last.session)
                .and_then(|held| held.source.as_ref())
                .is_none_or(|own| own.unattended.is_none())
        };
        match last.filter(|last| !last.finished && attended(last)) {
            Some(last) => Err(format!("{} is already sending the stream {:?}", last.source_name, last.name)),
            None => Ok(()),
        }
    }

    pub fn publish(&mut self, io: &mut Io, chunk: Arc<Chunk>) {
        let Some(session) = self.sessions.get_mut(&chunk.session) else { return };
        let Some(source) = &mut session.source else { return };
        source.count(if chunk.lane < session.announcement.data_lanes() { chunk.data.len() } else { 0 });
        if let Some(live) = session.live() {
            live.on_chunk(io, None, chunk);
        }
    }

    pub fn withdraw(&mut self, io: &mut Io, id: SessionId) {
        // A sender that is cut off by a shutdown comes back after the restart.
        let Some(session) = self.sessions.get_mut(&id).filter(|_| !io.leaving) else { return };
        let ended = session.has_ended();
        if let Some(source) = &mut session.source {
            source.close(io, &mut session.announcement, ended);
            if session.announcement.aborted {
                session.give_up(io, "the sender stopped before the end");
                // At once, or a restart would find the spool and offer the stream again.
                io.emit(Output::Discard(id));
            }
        }
    }

    pub fn subscribe(&mut self, io: &mut Io, id: ReceiverId, name: String, next: bool, resume: Option<Resume>) {
        self.waiters.push(Waiter { next, resume, ..Waiter::new(io, id, name) });
        io.record_changed = true;
        io.wake(io.now);
        self.match_receivers(io);
    }

    /// Gives waiting receivers their sessions, and moves live ones on when their source has started again.
    pub(super) fn match_receivers(&mut self, io: &mut Io) {
        let live = self.sessions.values().filter(|session| session.announcement.live && session.has_receivers());
        let is_replaced =
            |old: &Announcement| self.newest(&old.name).is_some_and(|new| new.age_order() > old.age_order());
        let replaced: Vec<_> =
            live.map(|session| &session.announcement).filter(|old| is_replaced(old)).map(|old| old.session).collect();
        replaced.into_iter().for_each(|id| self.detach(io, id));

        for mut waiter in std::mem::take(&mut self.waiters) {
            let Some(announcement) = self.choose(io, &mut waiter) else {
                self.waiters.push(waiter);
                continue;
            };
            let resume = waiter.resume.filter(|at| at.session == announcement.session).map(|at| at.seq);
            // Whatever kept the host from carrying the session, such as a full disk, may have passed.
            let has_failed = |held: &Session| held.failure.is_some() && held.source.is_none();
            if self.sessions.get(&announcement.session).is_some_and(has_failed) {
                self.end(io, announcement.session);
            }
            self.open(io, &announcement).add_receiver(io, waiter.id, waiter.since, resume);
            io.record_changed = true;
        }
    }

    fn choose(&self, io: &mut Io, waiter: &mut Waiter) -> Option<Announcement> {
        let newest = self.newest(&waiter.name);
        if let Some(Resume { session: id, .. }) = waiter.resume {
            let held = self.sessions.get(&id).map(|session| &session.announcement);
            let same = held.or_else(|| self.announced.iter().flatten().find(|known| known.session == id));
            return newest.filter(|newest| newest.live).or(same.filter(|same| !same.aborted)).cloned();
        }
        if waiter.skip.is_none() && (self.announced.is_some() || newest.is_some()) {
            let had =
                |old: &Announcement| self.sessions.get(&old.session).is_some_and(|held| held.result == Some(Ok(())));
            let is_over = |old: &&Announcement| match waiter.next {
                true => old.finished || had(old),
                false => old.finished && (old.live || had(old)),
            };
            waiter.skip = Some(newest.filter(is_over).map_or(0, |old| old.session));
            io.record_changed = true;
        }
        newest.filter(|newest| Some(newest.session) != waiter.skip).cloned()
    }

    /// Makes a live session's receivers wait for the next one.
    fn detach(&mut self, io: &mut Io, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Carrier::Live(live) = &mut session.carrier else { return };
        for reader in live.readers.extract_if(.., |reader| !reader.has_ended()) {
            let mut waiter = Waiter::new(io, reader.id, session.announcement.name.clone());
            if session.announcement.finished || session.missing.is_none() {
                // It wants the next session from its first block, which is a moment older than the news of it.
                waiter.since = io.now.saturating_sub(LINGER);
            }
            self.waiters.push(Waiter { skip: Some(if session.announcement.finished { id } else { 0 }), ..waiter });
            io.record_changed = true;
        }
    }

    pub(super) fn end(&mut self, io: &mut Io, id: SessionId) {
        self.detach(io, id);
        let Some(mut session) = self.sessions.remove(&id) else { return };
        session.fail_receivers(io, SOURCE_LOST);
        session.close(io);
        if let Some(announced) = self.announced.as_mut().filter(|_| session.source.is_some()) {
            announced.retain(|known| known.session != id);
        }
        io.emit(Output::Discard(id));
        io.record_changed = true;
    }

    /// A receiver that wants to resume a complete stream which nobody knows any more has lost its source.
    pub(super) fn expire_waiters(&mut self, io: &mut Io) {
        let limit = io.now.saturating_sub(io.config.source_patience);
        for waiter in
            self.waiters.extract_if(.., |waiter| waiter.resume.is_some_and(|at| !at.live) && waiter.since < limit)
        {
            io.emit(Output::Failed { receiver: waiter.id, reason: SOURCE_LOST.into() });
            io.record_changed = true;
        }
    }

    pub fn on_consumed(&mut self, io: &mut Io, id: ReceiverId, bytes: usize) {
        for live in self.sessions.values_mut().filter_map(Session::live) {
            if let Some(reader) = live.readers.iter_mut().find(|reader| reader.id == id) {
                reader.on_consumed(bytes);
                return reader.pump(io, &live.flows);
            }
        }
    }

    pub fn unsubscribe(&mut self, io: &mut Io, id: ReceiverId, result: Result<(), String>) {
        if io.leaving && result.is_err() {
            // It comes back after the restart, and the source should wait for it.
            return;
        }
        self.waiters.retain(|waiter| waiter.id != id);
        self.sessions.values_mut().for_each(|session| session.remove_receiver(id, &result));
        io.record_changed = true;
    }
}
