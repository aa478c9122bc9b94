//! A host: finding a cluster, forwarding and repair. It holds a supernode when promoted.
//!
//! Internal to treecast: this API may change in any release.
//!
//! A [`Member`] has two halves that barely know each other. `cluster` finds and keeps a place in the group. `stream`
//! carries data, with one `flow` for each lane of a live stream and one swarm for each file, from the last view that
//! `cluster` gave it. So data keeps flowing, and repairs itself, while the cluster has no leader.

mod api;
mod cluster;
mod flow;
mod io;
mod stream;

use std::time::Duration;

pub use api::{Config, Counters, Depth, FlowVitals, Input, Output, ReceiverId, Resume, Vitals};
use bytes::Bytes;
use cluster::Membership;
use io::Io;
use stream::Streams;
pub use stream::stripe::split;
pub use treecast_leader::{Job, Planned, Policy, Write, lane_rate};
use treecast_proto::{Contact, message::Body};

/// A timer this late means that the host itself stood still, and its peers' silence proves nothing.
const STALL: Duration = Duration::from_millis(100);
/// A host that is shutting down feeds its children this long, as a planned move costs them no pause.
const LAST_CALL: Duration = Duration::from_millis(1200);
/// The longest that a host spends handing over before it stops anyway.
const HANDOVER: Duration = Duration::from_secs(3);

/// One host's protocol. Feed it inputs, drain its outputs, then sleep until its deadline.
///
/// `now` is the time since the Unix epoch, and must never go back.
pub struct Member {
    io: Io,
    membership: Membership,
    streams: Streams,
    stop_by: Option<Duration>,
    stopped: bool,
}

impl Member {
    /// `stored` is the whole key-value store that earlier [`Write`]s left, in key order.
    pub fn new(config: Config, seed: u64, stored: Vec<(u64, Bytes)>, now: Duration) -> Self {
        let mut io = Io::new(config, seed, now);
        let membership = Membership::new(&mut io, &stored);
        Self { io, membership, streams: Streams::default(), stop_by: None, stopped: false }
    }

    /// Takes one input.
    pub fn handle_input(&mut self, now: Duration, input: Input) {
        if self.stopped {
            return;
        }
        let Self { io, membership, streams, .. } = self;
        io.now = now;
        match input {
            Input::Message { from, message } => message.body.into_iter().for_each(|body| self.on_message(from, body)),
            Input::Chunk { from, chunk } => streams.on_chunk(io, from, chunk),
            Input::Corrupt { from } => streams.on_corrupt(io, from),
            Input::LinkDown { peer } => {
                membership.on_link_down(io, peer);
                streams.on_link_down(io, peer);
            }
            Input::BulkDown { parent } => streams.on_bulk_down(io, parent),
            Input::Seeds(seeds) => membership.on_seeds(io, seeds),
            Input::MayFound => io.config.founder = true,
            Input::Persisted(number) => membership.on_persisted(io, number),
            Input::Planned(planned) => membership.on_planned(io, planned),
            Input::Probed { id, trace } => membership.on_probed(io, id, trace),
            Input::Gauged { id, mbps, bytes } => membership.errands.on_gauged(io, id, mbps, bytes),
            Input::Status { id, routes } => membership.ask_status(io, id, routes),
            Input::Restore(announcement) => streams.restore(io, announcement),
            Input::File { session, event } => streams.on_file_event(io, session, event),
            Input::SpoolFailed { session, reason } => streams.on_spool_failed(io, session, &reason),
            Input::Announce(announcement) => streams.announce(io, announcement),
            Input::Publish(chunk) => streams.publish(io, chunk),
            Input::Withdraw(session) => streams.withdraw(io, session),
            Input::Subscribe { receiver, name, next, resume } => streams.subscribe(io, receiver, name, next, resume),
            Input::Consumed { receiver, bytes } => streams.on_consumed(io, receiver, bytes),
            Input::Unsubscribe { receiver, result } => streams.unsubscribe(io, receiver, result),
            Input::Shutdown => {
                self.stop_by.get_or_insert(now + HANDOVER);
                (io.leaving, io.record_changed, io.last_call) = (true, true, io.last_call.min(now + LAST_CALL));
                io.wake(now);
            }
        }
        self.settle();
    }

    fn on_message(&mut self, from: Contact, body: Body) {
        let Self { io, membership, streams, .. } = self;
        match body {
            Body::Pull(pull) => streams.on_pull(io, from, pull),
            Body::Beat(beat) => streams.on_beat(io, from.id, beat),
            Body::Leave(leave) => streams.on_leave(from.id, leave),
            Body::Fetch(fetch) => streams.on_fetch(io, from, fetch),
            Body::Interest(interest) => streams.on_interest(io, from, &interest),
            Body::Have(have) => streams.on_have(io, from.id, &have),
            Body::Tally(tally) => streams.on_tally(io, tally),
            Body::View(view) => {
                if membership.on_view(io, from, &view) {
                    streams.on_view(io, *view);
                }
            }
            other => membership.on_message(io, from, other),
        }
    }

    /// Fires every timer that is due.
    pub fn handle_deadline(&mut self, now: Duration) {
        if self.stopped {
            return;
        }
        let late = now.saturating_sub(self.poll_deadline());
        let Self { io, membership, streams, .. } = self;
        io.now = now;
        if late > STALL {
            membership.forgive(late);
            streams.forgive(io, late);
        }
        if io.deadline <= now {
            streams.tick(io);
        }
        membership.tick(io, streams);
        self.settle();
    }

    /// Delivers what the host sent itself, and tells the leader of anything that changed.
    fn settle(&mut self) {
        loop {
            self.membership.report(&mut self.io, &self.streams);
            let Some(body) = self.io.loopback.pop_front() else { break };
            self.on_message(self.io.config.contact, body);
        }
        let result = match (self.membership.take_fatal(), self.stop_by) {
            (Some(reason), _) => Err(reason),
            (None, Some(limit)) if self.io.now >= limit || self.membership.has_left() && self.streams.is_idle() => {
                Ok(())
            }
            _ => return,
        };
        self.stopped = true;
        self.io.emit(Output::Stopped(result));
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        let output = self.io.outputs.pop_front();
        if self.io.outputs.is_empty() {
            // Back to the start of the ring, which is likelier to be in the processor's cache.
            self.io.outputs.clear();
        }
        output
    }

    /// When to call [`Self::handle_deadline`].
    pub fn poll_deadline(&self) -> Duration {
        let deadline = self.io.deadline.min(self.membership.deadline()).min(self.stop_by.unwrap_or(Duration::MAX));
        if self.stopped { Duration::MAX } else { deadline }
    }

    /// Its own state.
    pub fn vitals(&self, now: Duration) -> Vitals {
        Vitals { flows: self.streams.vitals(), counters: self.io.counters, ..self.standing(now) }
    }

    /// The same without flows and counters, which is cheap enough to ask after every input.
    pub fn standing(&self, now: Duration) -> Vitals {
        self.membership.vitals(now)
    }
}
