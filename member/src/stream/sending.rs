//! The host's own senders: starting a session, feeding it and giving it up.

use std::sync::Arc;

use treecast_proto::{Announcement, Chunk, id::SessionId};

use super::{SENDER_STOPPED, Streams, session::Session, source::Source};
use crate::{api::Output, flow::Context, wire::Announced};

impl Streams {
    /// Takes up a file from an earlier run's spool. If it is the host's own, it waits for its sender to come back.
    pub fn restore(&mut self, cx: &mut Context, announcement: Announcement) {
        let Some(mut announcement) = Announced::new(announcement) else { return };
        if announcement.check().is_err() || !announcement.is_chunked() {
            return cx.outbox.emit(Output::Discard(announcement.id()));
        }
        let mut source = None;
        if !announcement.is_from_another_host(self.settings.me.id) {
            announcement.set_source(self.settings.me, &self.settings.name);
            source = Some(Source::unattended(cx.now, &self.settings, &announcement));
        }
        self.sessions.insert(announcement.id(), Session::new(cx.now, &self.settings, announcement, source));
        cx.reports.record_changed = true;
        cx.alarm.wake_by(cx.now);
    }

    /// `dead` is a session of the same name that only seems to be running.
    pub fn announce(&mut self, cx: &mut Context, announcement: Announcement, dead: Option<SessionId>) {
        let Some(announcement) = Announced::new(announcement) else { return };
        let id = announcement.id();
        cx.alarm.wake_by(cx.now);
        let started = self.sessions.get_mut(&id).filter(|session| session.announcement().stands_by_for().is_none());
        let result = match started {
            Some(session) => session.resume_source(cx),
            None => self.begin_sending(cx, announcement, dead),
        };
        if let Err(reason) = result {
            cx.outbox.emit(Output::Refused { session: id, reason });
        }
    }

    fn begin_sending(
        &mut self,
        cx: &mut Context,
        mut announcement: Announced,
        dead: Option<SessionId>,
    ) -> Result<(), String> {
        announcement.check()?;
        if !self.settings.me.is_dialable() {
            return Err("a node that only dials out cannot be a source; send through another with --node".into());
        }
        let last = self.newest(&announcement.name);
        if let Some(last) = last.filter(|last| self.is_being_sent(last) && Some(last.id()) != dead) {
            return Err(format!("{} is already sending the stream {:?}", last.source_name, last.name));
        }
        // Later than the last one of this name, whatever the two clocks say.
        let earliest_ms = last.map_or(0, |last| last.started_ms.saturating_add(1));
        announcement.started_ms = earliest_ms.max(cx.now.as_millis() as u64);
        announcement.set_source(self.settings.me, &self.settings.name);

        for session in self.sessions.values_mut().filter(|session| session.announcement().name == announcement.name) {
            session.retire_source(cx);
        }
        if let Some(standby) = self.sessions.get_mut(&announcement.id()) {
            standby.take_over(cx.now, announcement.started_ms);
            self.reconcile_takeovers(cx);
        } else {
            let source = Source::new(cx.now, &self.settings, &announcement);
            self.sessions.insert(announcement.id(), Session::new(cx.now, &self.settings, announcement, Some(source)));
        }
        cx.reports.record_changed = true;
        self.match_receivers(cx);
        Ok(())
    }

    fn is_being_sent(&self, announcement: &Announced) -> bool {
        let lacks_sender = self.sessions.get(&announcement.id()).is_some_and(Session::is_unattended);
        !announcement.finished && !lacks_sender
    }

    pub fn publish(&mut self, cx: &mut Context, chunk: Arc<Chunk>) {
        if let Some(session) = SessionId::from_wire(chunk.session).and_then(|id| self.sessions.get_mut(&id)) {
            session.publish(cx, chunk);
        }
    }

    pub fn release(&mut self, cx: &mut Context, id: SessionId) {
        if let Some(source) = self.sessions.get_mut(&id).and_then(Session::source) {
            source.release(cx.now);
        }
    }

    pub fn withdraw(&mut self, cx: &mut Context, id: SessionId) {
        if cx.lifecycle.is_leaving() {
            // A sender that is cut off by a shutdown comes back after the restart.
            return;
        }
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.is_own()) else { return };
        session.close_source(cx);
        if session.announcement().aborted {
            session.give_up(cx, SENDER_STOPPED);
            // At once, or a restart would find the spool and offer the stream again.
            cx.outbox.emit(Output::Discard(id));
        }
    }
}
