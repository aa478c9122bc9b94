//! One session at this host: what carries it, how its local receivers fared, and how long it is kept.

use std::{sync::Arc, time::Duration};

use treecast_proto::{
    Chunk,
    id::{HostId, Seq},
};

use super::{file::File, live::Live, settings::Settings, source::Source};
use crate::{
    api::{FlowVitals, Output, ReceiverId},
    flow::Context,
    time::Since,
    tuning::OLD_SENDER_COUNTS_IN,
    wire::{Announced, Assignment, FlowReport, Progress, SessionRecord},
};

pub struct Session {
    announcement: Announced,
    carrier: Carrier,
    /// If this host sends it.
    source: Option<Source>,
    /// Whether the plan has a place for this host.
    is_assigned: bool,
    /// Since when the leader has not listed the session.
    unlisted_since: Option<Duration>,
    /// How the local receivers ended: the first failure among those that were here together, or else the last result.
    result: Option<Result<(), String>>,
    /// Whether the last local receiver to end had all of it.
    was_received: bool,
    /// Why the host cannot carry the session, as when its disk is full.
    failure: Option<String>,
    /// Until when a failed receiver is still listed as receiving.
    counted_until: Option<Duration>,
}

enum Carrier {
    Live(Live),
    File(Box<File>),
}

impl Session {
    pub fn new(now: Duration, settings: &Settings, announcement: Announced, source: Option<Source>) -> Self {
        let carrier = if announcement.live {
            Carrier::Live(Live::new(now, settings, &announcement, source.is_some()))
        } else {
            Carrier::File(Box::new(File::new(now, settings, &announcement, source.is_some())))
        };
        Self {
            announcement,
            carrier,
            source,
            is_assigned: false,
            unlisted_since: None,
            result: None,
            was_received: false,
            failure: None,
            counted_until: None,
        }
    }

    pub fn announcement(&self) -> &Announced {
        &self.announcement
    }

    pub fn live(&mut self) -> Option<&mut Live> {
        if let Carrier::Live(live) = &mut self.carrier { Some(live) } else { None }
    }

    pub fn file(&mut self) -> Option<&mut File> {
        if let Carrier::File(file) = &mut self.carrier { Some(file) } else { None }
    }

    pub fn source(&mut self) -> Option<&mut Source> {
        self.source.as_mut()
    }

    // From the leader.

    pub fn assign(&mut self, cx: &mut Context, assignment: Option<&Assignment>) {
        self.is_assigned = assignment.is_some();
        // With no assignment the host keeps its last parents: the cluster may only be between plans.
        let Some(assignment) = assignment else { return };
        match &mut self.carrier {
            Carrier::Live(live) => live.assign(cx, assignment),
            Carrier::File(file) => file.drive(cx, |swarm, now| swarm.assign(now, &assignment.for_swarm)),
        }
    }

    /// Takes what a view says of another host's session, which may be nothing.
    pub fn on_listing(&mut self, now: Duration, listing: Option<&Announced>) {
        assert!(!self.is_own(), "a source knows its own session best");
        if let Some(listing) = listing {
            self.unlisted_since = None;
            self.announcement.finished = listing.finished;
        } else {
            self.unlisted_since.get_or_insert(now);
        }
    }

    /// Gives a live session its place among those of its name. That ends a standby's wait.
    pub fn take_over(&mut self, now: Duration, started_ms: u64) {
        self.announcement.take_over(started_ms);
        if let Some(source) = &mut self.source {
            source.restart_measuring(now);
        }
    }

    // The local sender. Each of these does nothing to another host's session.

    pub fn publish(&mut self, cx: &mut Context, chunk: Arc<Chunk>) {
        let Some(source) = &mut self.source else { return };
        if chunk.lane < self.announcement.data_lanes() {
            source.count(chunk.data.len());
        }
        if let Some(live) = self.live() {
            live.publish(cx, chunk);
        }
    }

    /// The sender is back, or says why it cannot be.
    pub fn resume_source(&mut self, cx: &mut Context) -> Result<(), String> {
        let Some(source) = self.source.as_mut().filter(|_| !self.announcement.aborted) else {
            return Err("the stream was given up while its sender was away".into());
        };
        source.resume(&mut self.announcement);
        cx.reports.record_changed = true;
        Ok(())
    }

    /// The sender is gone.
    pub fn close_source(&mut self, cx: &mut Context) {
        let has_ended = self.has_ended();
        if let Some(source) = &mut self.source {
            source.close(cx.now, &mut self.announcement, has_ended);
            cx.reports.record_changed = true;
        }
    }

    /// The session is not to be kept any longer than it takes every host to hear that it is over.
    pub fn retire_source(&mut self, cx: &mut Context) {
        self.close_source(cx);
        if let Some(source) = &mut self.source {
            source.linger(cx.now);
        }
    }

    /// The file cannot be served any more, even if it was sent to its end.
    pub fn abort_source(&mut self, cx: &mut Context) {
        if let Some(source) = &mut self.source {
            source.abort(cx.now, &mut self.announcement);
            cx.reports.record_changed = true;
        }
    }

    // Local receivers.

    /// `since` is when the receiver began to wait, and `resume` the first block that it lacks.
    pub fn add_receiver(&mut self, cx: &mut Context, id: ReceiverId, since: Duration, resume: Option<Seq>) {
        if !self.has_receivers() {
            // This is a fresh attempt, and an earlier failure no longer counts.
            self.result.take_if(|result| result.is_err());
        }
        if let Some(reason) = self.failure.clone() {
            self.note_result(Some(Err(reason.clone())));
            let is_from_old_sender = !self.announcement.live && !self.announcement.is_chunked();
            self.counted_until = is_from_old_sender.then_some(cx.now + OLD_SENDER_COUNTS_IN);
            return cx.outbox.emit(Output::Failed { receiver: id, reason });
        }
        cx.outbox.emit(Output::Begin { receiver: id, announcement: self.announcement.to_wire() });
        match &mut self.carrier {
            Carrier::Live(live) => live.add_receiver(cx, id, &self.announcement, since, resume),
            Carrier::File(file) => file.receivers.push(id),
        }
    }

    /// It may be another session's receiver. One with no `verdict` goes on under another number.
    pub fn remove_receiver(&mut self, id: ReceiverId, verdict: Option<&Result<(), String>>) {
        let verdict_counts = match &mut self.carrier {
            Carrier::Live(live) => {
                let Some(reader) = live.remove_receiver(id) else { return };
                // Leaving a live stream is no failure.
                reader.has_ended()
            }
            Carrier::File(file) => {
                let Some(index) = file.receivers.iter().position(|&receiver| receiver == id) else { return };
                file.receivers.remove(index);
                true
            }
        };
        if let Some(verdict) = verdict {
            self.note_result(verdict_counts.then(|| verdict.clone()));
        }
    }

    /// One receiver's success does not hide another's failure.
    fn note_result(&mut self, result: Option<Result<(), String>>) {
        self.was_received = result == Some(Ok(()));
        if !matches!(self.result, Some(Err(_))) {
            self.result = result;
        }
    }

    /// Ends every local receiver that cannot have all its data.
    pub fn fail_receivers(&mut self, cx: &mut Context, reason: &str) {
        let failed = match &mut self.carrier {
            Carrier::Live(live) => live.take_unfinished_receivers(),
            Carrier::File(file) if file.swarm().is_whole() && self.failure.is_none() => Vec::new(),
            Carrier::File(file) => std::mem::take(&mut file.receivers),
        };
        for receiver in failed {
            cx.outbox.emit(Output::Failed { receiver, reason: reason.into() });
            self.note_result(Some(Err(reason.into())));
            cx.reports.record_changed = true;
        }
    }

    // Failures.

    /// The host drops out of the session. Its children move, and nobody else is harmed.
    pub fn give_up(&mut self, cx: &mut Context, reason: &str) {
        self.failure = Some(reason.into());
        cx.reports.record_changed = true;
        self.fail_receivers(cx, reason);
        self.close(cx);
    }

    /// Lets go of parents and children.
    pub fn close(&mut self, cx: &mut Context) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows().for_each(|flow| flow.close(cx.outbox)),
            Carrier::File(file) => file.drive(cx, |swarm, _| swarm.close()),
        }
    }

    pub fn on_link_down(&mut self, cx: &mut Context, host: HostId) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows().for_each(|flow| flow.on_link_down(cx, host)),
            Carrier::File(file) => file.drive(cx, |swarm, now| swarm.on_link_down(now, host)),
        }
        cx.alarm.wake_by(cx.now);
    }

    pub fn on_corrupt(&mut self, cx: &mut Context, host: HostId) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows().for_each(|flow| flow.on_corrupt(cx, host)),
            Carrier::File(file) => file.drive(cx, |swarm, now| swarm.on_corrupt(now, host)),
        }
        cx.alarm.wake_by(cx.now);
    }

    // Timers.

    pub fn discount_pause(&mut self, cx: &mut Context, pause: Duration) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows().for_each(|flow| flow.discount_pause(pause)),
            Carrier::File(file) => file.drive(cx, |swarm, _| swarm.discount_pause(pause)),
        }
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if self.counted_until.is_some_and(|until| cx.now >= until) {
            self.counted_until = None;
            cx.reports.record_changed = true;
        }
        let is_wanted = self.is_wanted();
        match &mut self.carrier {
            Carrier::Live(live) => live.tick(cx, is_wanted),
            Carrier::File(file) => file.tick(cx, is_wanted && self.source.is_none()),
        }
        let has_ended = self.has_ended();
        if let Some(source) = &mut self.source {
            let announcement_changed = source.tick(cx.now, &mut self.announcement, has_ended, cx.outbox);
            cx.reports.record_changed |= announcement_changed;
        }
    }

    /// Whether the session is of no more use to this host.
    pub fn is_over(&self, now: Duration, source_patience: Duration) -> bool {
        let is_in_use = self.child_count() > 0 || self.has_receivers();
        let is_serving_the_end = is_in_use && self.has_ended();
        if let Some(source) = &self.source {
            let is_serving_a_file = is_serving_the_end && !self.announcement.live;
            return source.has_expired(now) && !is_serving_a_file;
        }
        if self.announcement.live && !self.is_wanted() && !is_in_use && self.result.is_none() {
            return true;
        }
        let Some(unlisted_since) = self.unlisted_since else { return false };
        // Data that still comes in shows that the source, or a host with all of it, is there after all.
        let last_sign = unlisted_since.max(self.progressed());
        now.since(last_sign) >= source_patience && !is_serving_the_end
    }

    // How it stands.

    pub fn is_own(&self) -> bool {
        self.source.is_some()
    }

    /// Whether it is the host's own, from before a restart, and its sender has not come back.
    pub fn is_unattended(&self) -> bool {
        self.source.as_ref().is_some_and(Source::is_unattended)
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether a local receiver has had it to the end.
    pub fn was_received(&self) -> bool {
        self.was_received
    }

    /// Whether data may still move, unlike in a finished file that is only kept.
    pub fn is_active(&self) -> bool {
        self.child_count() > 0 || !self.announcement.finished || !self.has_ended()
    }

    fn is_wanted(&self) -> bool {
        !self.has_failed() && (self.is_assigned || self.has_receivers())
    }

    fn has_ended(&self) -> bool {
        match &self.carrier {
            Carrier::Live(live) => live.has_ended(),
            Carrier::File(file) => file.swarm().is_whole(),
        }
    }

    pub fn progressed(&self) -> Duration {
        match &self.carrier {
            Carrier::Live(live) => live.progressed(),
            Carrier::File(file) => file.swarm().progressed(),
        }
    }

    pub fn child_count(&self) -> usize {
        match &self.carrier {
            Carrier::Live(live) => live.child_count(),
            Carrier::File(file) => file.swarm().children(),
        }
    }

    pub fn has_receivers(&self) -> bool {
        match &self.carrier {
            Carrier::Live(live) => live.has_receivers(),
            Carrier::File(file) => !file.receivers.is_empty(),
        }
    }

    /// `None` if the leader has no need to know.
    pub fn record(&self) -> Option<SessionRecord> {
        let progress = match &self.result {
            _ if self.has_receivers() && self.announcement.live => Progress::Receiving,
            _ if self.has_receivers() => Progress::FetchingChunks,
            _ if self.counted_until.is_some() => Progress::Receiving,
            Some(Ok(())) => Progress::Done,
            Some(Err(reason)) => Progress::Failed(reason.clone()),
            None if self.has_failed() => Progress::NoReceiver,
            None => return None,
        };
        Some(SessionRecord { session: self.announcement.id(), progress, storage_failed: self.has_failed() })
    }

    pub fn flow_reports(&self) -> Vec<FlowReport> {
        match &self.carrier {
            Carrier::Live(live) => live.reports(),
            Carrier::File(file) => file.reports(),
        }
    }

    pub fn vitals(&self) -> Vec<FlowVitals> {
        match &self.carrier {
            Carrier::Live(live) => live.vitals(&self.announcement.name),
            Carrier::File(file) => file.vitals(&self.announcement.name),
        }
    }
}
