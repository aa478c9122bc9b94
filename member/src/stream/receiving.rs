//! The host's own receivers: which session each one gets, and when it waits for another.

use std::time::Duration;

use treecast_proto::id::SessionId;

use super::{SOURCE_LOST, Streams, session::Session};
use crate::{
    api::{Output, ReceiverId, Resume},
    flow::Context,
    tuning::LINGER,
    wire::{Announced, Want},
};

/// A receiver with no session yet.
pub struct Waiter {
    id: ReceiverId,
    name: String,
    since: Duration,
    resume: Option<Resume>,
    skip: Skip,
    /// The newest session of its name, if that is older than one which the host has delivered.
    outdated: Option<SessionId>,
}

/// The session that a waiter passes over, because it was over before the waiter came.
#[derive(Clone, Copy, PartialEq)]
enum Skip {
    /// The host does not know yet which sessions there are.
    Undecided {
        /// A finished file is passed over too, although it could still be fetched.
        wants_next: bool,
    },
    Nothing,
    Session(SessionId),
}

impl Waiter {
    fn new(id: ReceiverId, name: String, since: Duration, skip: Skip) -> Self {
        Self { id, name, since, resume: None, skip, outdated: None }
    }

    pub fn waits_for(&self, name: &str) -> bool {
        self.name == name
    }

    pub fn want(&self) -> Want {
        let skip = if let Skip::Session(id) = self.skip { Some(id) } else { None };
        Want { name: self.name.clone(), skip: self.outdated.or(skip) }
    }
}

impl Streams {
    pub fn subscribe(&mut self, cx: &mut Context, id: ReceiverId, name: String, next: bool, resume: Option<Resume>) {
        self.waiters.push(Waiter { resume, ..Waiter::new(id, name, cx.now, Skip::Undecided { wants_next: next }) });
        cx.reports.record_changed = true;
        cx.alarm.wake_by(cx.now);
        self.match_receivers(cx);
    }

    pub fn on_consumed(&mut self, cx: &mut Context, id: ReceiverId, bytes: usize) {
        for live in self.sessions.values_mut().filter_map(Session::live) {
            live.on_consumed(cx, id, bytes);
        }
    }

    pub fn unsubscribe(&mut self, cx: &mut Context, id: ReceiverId, result: &Result<(), String>) {
        if cx.lifecycle.is_leaving() && result.is_err() {
            // It comes back after the restart, and the source should wait for it.
            return;
        }
        self.remove_receiver(cx, id, Some(result));
    }

    pub fn forget_receiver(&mut self, cx: &mut Context, id: ReceiverId) {
        self.remove_receiver(cx, id, None);
    }

    fn remove_receiver(&mut self, cx: &mut Context, id: ReceiverId, verdict: Option<&Result<(), String>>) {
        self.waiters.retain(|waiter| waiter.id != id);
        for session in self.sessions.values_mut() {
            session.remove_receiver(id, verdict);
        }
        cx.reports.record_changed = true;
    }

    /// Gives waiting receivers their sessions, and moves live ones on when their source has started again.
    pub(super) fn match_receivers(&mut self, cx: &mut Context) {
        for id in self.replaced_live_sessions() {
            self.detach_receivers(cx, id);
        }
        for mut waiter in std::mem::take(&mut self.waiters) {
            if let Some(skip) = self.decide_skip(&waiter) {
                waiter.skip = skip;
                cx.reports.record_changed = true;
            }
            // The leader must hear of it too, or it would plan for a receiver that never starts.
            let outdated = self.newest(&waiter.name).filter(|newest| self.delivered.has_newer_than(newest));
            let outdated = outdated.map(Announced::id);
            cx.reports.record_changed |= outdated != waiter.outdated;
            waiter.outdated = outdated;
            match self.choose(&waiter).cloned() {
                Some(announcement) => self.attach(cx, &waiter, &announcement),
                None => self.waiters.push(waiter),
            }
        }
    }

    fn replaced_live_sessions(&self) -> Vec<SessionId> {
        let watched = self.sessions.values().filter(|session| session.announcement().live && session.has_receivers());
        let is_replaced =
            |old: &&Announced| self.newest(&old.name).is_some_and(|new| new.age_order() > old.age_order());
        watched.map(Session::announcement).filter(is_replaced).map(Announced::id).collect()
    }

    /// `None` if it is decided already, or cannot be yet.
    fn decide_skip(&self, waiter: &Waiter) -> Option<Skip> {
        let Skip::Undecided { wants_next } = waiter.skip else { return None };
        if waiter.resume.is_some() {
            return None;
        }
        let Some(newest) = self.newest(&waiter.name) else { return self.listed.as_ref().map(|_| Skip::Nothing) };
        let was_received = self.sessions.get(&newest.id()).is_some_and(Session::was_received);
        let is_over =
            if wants_next { newest.finished || was_received } else { newest.finished && (newest.live || was_received) };
        Some(if is_over { Skip::Session(newest.id()) } else { Skip::Nothing })
    }

    fn choose(&self, waiter: &Waiter) -> Option<&Announced> {
        let newest = self.newest(&waiter.name).filter(|newest| Some(newest.id()) != waiter.outdated);
        let Some(resume) = waiter.resume else {
            return newest.filter(|newest| waiter.skip != Skip::Session(newest.id()));
        };
        let held = self.sessions.get(&resume.session).map(Session::announcement);
        let same = held.or_else(|| self.listed.iter().flatten().find(|known| known.id() == resume.session));
        newest.filter(|newest| newest.live).or(same.filter(|same| !same.aborted))
    }

    fn attach(&mut self, cx: &mut Context, waiter: &Waiter, announcement: &Announced) {
        let id = announcement.id();
        // Whatever kept the host from carrying the session, such as a full disk, may have passed.
        if self.sessions.get(&id).is_some_and(|held| held.has_failed() && !held.is_own()) {
            self.end(cx, id);
        }
        let resume = waiter.resume.filter(|resume| resume.session == id).map(|resume| resume.seq);
        self.delivered.note(announcement);
        self.open(cx, announcement).add_receiver(cx, waiter.id, waiter.since, resume);
        cx.reports.record_changed = true;
    }

    /// Makes a live session's receivers wait for the next one.
    pub(super) fn detach_receivers(&mut self, cx: &mut Context, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(live) = session.live() else { return };
        let receivers = live.take_unfinished_receivers();
        let announcement = session.announcement();
        let skip = if announcement.finished { Skip::Session(id) } else { Skip::Nothing };
        // They want the next session from its first block, which is older than the news of it: by a moment, or by
        // as long as the group has had no leaders.
        let since = cx.now.saturating_sub(LINGER).min(session.progressed());
        for receiver in receivers {
            self.waiters.push(Waiter::new(receiver, announcement.name.clone(), since, skip));
            cx.reports.record_changed = true;
        }
    }

    /// A receiver that wants to resume a file which nobody knows any more has lost its source.
    pub(super) fn expire_waiters(&mut self, cx: &mut Context) {
        let limit = cx.now.saturating_sub(self.settings.source_patience);
        let has_expired =
            |waiter: &mut Waiter| waiter.resume.is_some_and(|resume| !resume.live) && waiter.since < limit;
        for waiter in self.waiters.extract_if(.., has_expired) {
            cx.outbox.emit(Output::Failed { receiver: waiter.id, reason: SOURCE_LOST.into() });
            cx.reports.record_changed = true;
        }
    }
}
