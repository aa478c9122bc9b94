//! Standby sessions: a live stream's next session, planned and connected while the present one still runs.
//!
//! A host that watches a name also takes part in its standby sessions, which carry nothing but keepalives. The first
//! chunk of one says that its sender has taken over, so receivers move without waiting for any leader.

use treecast_proto::{Announcement, id::SessionId};

use super::{Streams, session::Session, source::Source};
use crate::{flow::Context, wire::Announced};

impl Streams {
    /// Begins a local sender's standby session. Announcing that session later makes it the stream's own.
    pub fn stand_by(&mut self, cx: &mut Context, announcement: Announcement) {
        let Some(mut announcement) = Announced::new(announcement) else { return };
        let source = Source::new(cx.now, &self.settings, &announcement);
        if announcement.rate_mbps == 0.0 {
            announcement.rate_mbps = self.newest(&announcement.name).map_or(0.0, |running| running.rate_mbps);
        }
        announcement.set_source(self.settings.me, &self.settings.name);
        announcement.mark_standby();
        // A name with no room for the mark gets its session at the takeover.
        if announcement.check().is_err() {
            return;
        }
        self.sessions.insert(announcement.id(), Session::new(cx.now, &self.settings, announcement, Some(source)));
        cx.reports.record_changed = true;
        cx.alarm.wake_by(cx.now);
    }

    /// How many standbys of a name have their turn before this one.
    pub fn standbys_before(&self, name: &str, id: SessionId) -> usize {
        self.listed_standbys().filter(|other| other.stands_by_for() == Some(name) && other.id() > id).count()
    }

    fn listed_standbys(&self) -> impl Iterator<Item = &Announced> {
        self.listed.iter().flatten().filter(|known| known.stands_by_for().is_some() && !known.finished)
    }

    /// Other hosts' standby sessions in which this host wants a place.
    pub(super) fn awaited_standbys(&self) -> Vec<SessionId> {
        let is_awaited = |standby: &&Announced| {
            standby.is_from_another_host(self.settings.me.id) && self.watches(standby.stream_name())
        };
        self.listed_standbys().filter(is_awaited).map(Announced::id).collect()
    }

    /// A standby watches too, so that it learns at once when another has taken over.
    fn watches(&self, name: &str) -> bool {
        let is_watched = |session: &Session| {
            let announcement = session.announcement();
            let stands_by = session.is_own() && announcement.stands_by_for().is_some() && !announcement.finished;
            announcement.stream_name() == name && (session.has_receivers() || stands_by)
        };
        self.waiters.iter().any(|waiter| waiter.waits_for(name)) || self.sessions.values().any(is_watched)
    }

    /// A standby session has brought data. It counts as the newest of its name, until the leader gives its true place.
    pub(super) fn on_standby_heard(&mut self, cx: &mut Context, id: SessionId) {
        let name = self.sessions[&id].announcement().stream_name();
        let known = self.listed.iter().flatten().chain(self.sessions.values().map(Session::announcement));
        let latest_ms = known.filter(|known| known.name == name).map(|known| known.started_ms).max();
        let started_ms = latest_ms.unwrap_or(0).saturating_add(1);
        self.sessions.get_mut(&id).expect("it was just read").take_over(cx.now, started_ms);
        self.reconcile_takeovers(cx);
        self.match_receivers(cx);
    }

    /// Makes the sessions and the leader's list agree on which standbys have taken over. Either may know it first.
    pub(super) fn reconcile_takeovers(&mut self, cx: &mut Context) {
        for listing in self.listed.iter_mut().flatten().filter(|listing| listing.live) {
            let Some(session) = self.sessions.get_mut(&listing.id()) else { continue };
            if listing.stands_by_for().is_none() {
                if !session.is_own() {
                    session.take_over(cx.now, listing.started_ms);
                }
            } else if session.announcement().stands_by_for().is_none() {
                listing.take_over(session.announcement().started_ms);
            }
        }
    }
}
