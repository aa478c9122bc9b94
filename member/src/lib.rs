//! A host: finding a cluster, forwarding and repair. It holds a supernode when promoted.
//!
//! Internal to treecast: this API may change in any release.
//!
//! A [`Member`] has two halves that do not know each other. `cluster` is the control plane: it finds and keeps a place
//! in the group. `stream` carries data, with one `flow` for each lane of a live stream and one swarm for each file,
//! from the last view that `cluster` accepted. So data keeps flowing, and repairs itself, while there is no leader.
//!
//! Start with `api`, which is the contract with a driver. `wire` turns messages into the crate's own types, and
//! `tuning` has every timeout and limit. What a host does when its parent falls silent is in `flow::upstream`.

mod api;
mod budget;
mod cluster;
mod flow;
mod lifecycle;
mod outbox;
mod random;
mod stream;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod time;
mod tuning;
mod uplink;
mod wire;

use std::time::Duration;

pub use api::{Config, Counters, Depth, FlowVitals, Input, Neighbours, Output, ReceiverId, Resume, Vitals};
use bytes::Bytes;
use cluster::ControlPlane;
use flow::Reports;
use lifecycle::Lifecycle;
use outbox::Outbox;
use rand::SeedableRng;
use random::Random;
use stream::Streams;
pub use stream::stripe::split;
use time::{Alarm, NEVER, Since};
pub use treecast_leader::{Job, Planned, Policy, SummaryPool, Write, lane_rate};
use treecast_proto::{id::Mbps, message::Body};
use treecast_swarm::Peer;
use tuning::LOCAL_PAUSE;
use uplink::Uplink;
use wire::Incoming;

/// One host's protocol. Feed it inputs, drain its outputs, then sleep until its deadline.
///
/// `now` is the time since the Unix epoch, and must never go back.
pub struct Member {
    me: Peer,
    control: ControlPlane,
    streams: Streams,
    resources: Resources,
    /// The deadline, or when it was set if it had passed by then. A tick that comes after this is late.
    due: Duration,
}

/// What the member owns, and lends in part to each half for the length of a call.
struct Resources {
    now: Duration,
    lifecycle: Lifecycle,
    random: Random,
    outbox: Outbox,
    uplink: Uplink,
    stream_alarm: Alarm,
    counters: Counters,
    reports: Reports,
}

impl Resources {
    fn new(now: Duration, me: Peer, seed: u64, upload_cap: Option<Mbps>) -> Self {
        Self {
            now,
            lifecycle: Lifecycle::Running,
            random: Random::seed_from_u64(seed),
            outbox: Outbox::new(me.id),
            uplink: Uplink::new(upload_cap),
            stream_alarm: Alarm::UNSET,
            counters: Counters::default(),
            reports: Reports::default(),
        }
    }

    fn for_control(&mut self) -> cluster::Context<'_> {
        cluster::Context { now: self.now, random: &mut self.random, outbox: &mut self.outbox }
    }

    fn for_streams(&mut self) -> flow::Context<'_> {
        flow::Context {
            now: self.now,
            lifecycle: self.lifecycle,
            random: &mut self.random,
            outbox: &mut self.outbox,
            uplink: &mut self.uplink,
            alarm: &mut self.stream_alarm,
            counters: &mut self.counters,
            reports: &mut self.reports,
        }
    }
}

impl Member {
    /// `stored` is the whole key-value store that earlier [`Write`]s left, in key order.
    ///
    /// # Panics
    ///
    /// If `config.contact` names no host.
    pub fn new(config: Config, seed: u64, stored: Vec<(u64, Bytes)>, now: Duration) -> Self {
        Self::sharing(SummaryPool::default(), config, seed, stored, now)
    }

    /// The same for one of many hosts in a process, which save memory by sharing `summaries`.
    pub fn sharing(
        summaries: SummaryPool,
        config: Config,
        seed: u64,
        stored: Vec<(u64, Bytes)>,
        now: Duration,
    ) -> Self {
        let me = Peer::from_wire(config.contact).expect("the driver gives its host an identity and an address");
        let mut resources = Resources::new(now, me, seed, config.upload_mbps.map(Mbps));
        let control = ControlPlane::new(&mut resources.for_control(), me, &config, &stored, summaries);
        Self { me, control, streams: Streams::new(me, &config), resources, due: now }
    }

    /// Takes one input.
    pub fn handle_input(&mut self, now: Duration, input: Input) {
        if self.resources.lifecycle == Lifecycle::Stopped {
            return;
        }
        self.resources.now = now;
        self.route(input);
        self.settle();
    }

    fn route(&mut self, input: Input) {
        let Self { control, streams, resources, .. } = self;
        match input {
            Input::Message { from, message } => {
                if let (Some(from), Some(body)) = (Peer::from_wire(from), message.body) {
                    self.on_message(from, body);
                }
            }
            Input::LinkDown { peer } => {
                control.on_link_down(&mut resources.for_control(), peer);
                streams.on_link_down(&mut resources.for_streams(), peer);
            }
            Input::Shutdown => {
                resources.lifecycle.begin_leaving(resources.now);
                resources.reports.record_changed = true;
                resources.stream_alarm.wake_by(resources.now);
            }

            Input::Seeds(seeds) => control.set_seeds(seeds),
            Input::MayFound => control.allow_founding(),
            Input::Persisted(number) => control.on_persisted(&mut resources.for_control(), number),
            Input::Planned(planned) => control.on_planned(&mut resources.for_control(), planned),
            Input::Probed { id, trace } => control.on_probed(&mut resources.for_control(), id, trace),
            Input::BandwidthProbed { id, rate, bytes } => {
                resources.counters.probe_bytes += bytes;
                control.on_bandwidth_probed(&mut resources.for_control(), id, rate, bytes);
            }
            Input::Status { id, routes } => control.ask_status(&mut resources.for_control(), id, routes),

            Input::Chunk { from, chunk } => streams.on_chunk(&mut resources.for_streams(), from, chunk),
            Input::Corrupt { from } => streams.on_corrupt(&mut resources.for_streams(), from),
            Input::BulkDown { parent } => streams.on_bulk_down(&mut resources.for_streams(), parent),
            Input::Restore(announcement) => streams.restore(&mut resources.for_streams(), announcement),
            Input::File { session, event } => streams.on_file_event(&mut resources.for_streams(), session, event),
            Input::SpoolFailed { session, reason } => {
                streams.on_spool_failed(&mut resources.for_streams(), session, &reason);
            }
            Input::Announce(announcement) => streams.announce(&mut resources.for_streams(), announcement, None),
            Input::StandBy(announcement) => streams.stand_by(&mut resources.for_streams(), announcement),
            Input::TakeOver { announcement, from } => {
                streams.announce(&mut resources.for_streams(), announcement, Some(from))
            }
            Input::Publish(chunk) => streams.publish(&mut resources.for_streams(), chunk),
            Input::Withdraw(session) => streams.withdraw(&mut resources.for_streams(), session),
            Input::Release(session) => streams.release(&mut resources.for_streams(), session),
            Input::Subscribe { receiver, name, next, resume } => {
                streams.subscribe(&mut resources.for_streams(), receiver, name, next, resume);
            }
            Input::Consumed { receiver, bytes } => streams.on_consumed(&mut resources.for_streams(), receiver, bytes),
            Input::Unsubscribe { receiver, result } => {
                streams.unsubscribe(&mut resources.for_streams(), receiver, &result);
            }
            Input::Replaced(receiver) => streams.forget_receiver(&mut resources.for_streams(), receiver),
        }
    }

    fn on_message(&mut self, from: Peer, body: Body) {
        let Self { control, streams, resources, .. } = self;
        match wire::decode(body) {
            Some(Incoming::Stream(message)) => streams.on_message(&mut resources.for_streams(), from, message),
            Some(Incoming::Cluster(message)) => control.on_message(&mut resources.for_control(), from, message),
            Some(Incoming::View(view)) => {
                let accepted = control.on_view(&mut resources.for_control(), from, &view);
                if accepted {
                    streams.on_view(&mut resources.for_streams(), view.streams);
                }
            }
            None => tracing::debug!(from = %from.id, "dropped a malformed message"),
        }
    }

    /// Fires every timer that is due.
    pub fn handle_deadline(&mut self, now: Duration) {
        if self.resources.lifecycle == Lifecycle::Stopped {
            return;
        }
        let lateness = now.since(self.due);
        self.due = now;
        let Self { control, streams, resources, .. } = self;
        resources.now = now;
        if lateness > LOCAL_PAUSE {
            control.discount_pause(lateness);
            streams.discount_pause(&mut resources.for_streams(), lateness);
        }
        if resources.stream_alarm.deadline() <= now {
            streams.tick(&mut resources.for_streams());
        }
        control.tick(&mut resources.for_control(), || streams.flow_reports());
        self.settle();
    }

    /// Ends every call: delivers what the host sent itself, and tells the leader of anything that changed.
    fn settle(&mut self) {
        self.report_to_leader();
        while let Some(body) = self.resources.outbox.pop_loopback() {
            self.on_message(self.me, body);
            self.report_to_leader();
        }
        if let Some(result) = self.reason_to_stop() {
            self.resources.lifecycle = Lifecycle::Stopped;
            self.resources.outbox.emit(Output::Stopped(result));
        }
        self.due = self.poll_deadline().max(self.due.min(self.resources.now));
    }

    /// A new record or a new parent does not wait for the next heartbeat.
    fn report_to_leader(&mut self) {
        let Self { control, streams, resources, .. } = self;
        let mut has_news = std::mem::take(&mut resources.reports.parent_changed);
        if std::mem::take(&mut resources.reports.record_changed) {
            has_news |= control.update_record(resources.lifecycle.is_leaving(), streams.participation());
        }
        if has_news {
            control.send_heartbeat(&mut resources.for_control(), || streams.flow_reports());
        }
        while let Some(starvation) = resources.reports.starvations.pop() {
            control.report_starvation(&mut resources.for_control(), starvation);
        }
    }

    fn reason_to_stop(&self) -> Option<Result<(), String>> {
        if let Some(reason) = self.control.expulsion() {
            return Some(Err(reason.into()));
        }
        let Resources { now, lifecycle, .. } = self.resources;
        if !lifecycle.is_leaving() {
            return None;
        }
        let has_handed_over = self.control.has_left() && !self.streams.has_children();
        (has_handed_over || now >= lifecycle.deadline()).then_some(Ok(()))
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.resources.outbox.pop_output()
    }

    /// When to call [`Self::handle_deadline`].
    pub fn poll_deadline(&self) -> Duration {
        let Resources { lifecycle, stream_alarm, .. } = &self.resources;
        if *lifecycle == Lifecycle::Stopped {
            return NEVER;
        }
        stream_alarm.deadline().min(self.control.deadline()).min(lifecycle.deadline())
    }

    /// As of the last input or deadline; `None` while it is in no cluster.
    pub fn neighbours(&self) -> Option<Neighbours> {
        self.control.neighbours(self.resources.now)
    }

    /// The newest session of a name that the host knows of, unless that was aborted.
    pub fn newest(&self, name: &str) -> Option<&treecast_proto::Announcement> {
        self.streams.newest(name).map(|newest| &**newest)
    }

    /// How many other hosts' standby sessions of a name have their turn before this one.
    pub fn standbys_before(&self, name: &str, session: treecast_proto::id::SessionId) -> usize {
        self.streams.standbys_before(name, session)
    }

    /// Whether a session's source is in the group, as far as the host knows.
    pub fn knows(&self, session: treecast_proto::id::SessionId) -> bool {
        self.streams.knows(session)
    }

    /// Whether any host in the group sends a live stream.
    pub fn knows_live_stream(&self) -> bool {
        self.streams.knows_live_stream()
    }

    /// Its own state.
    pub fn vitals(&self, now: Duration) -> Vitals {
        let counters = Counters { sent_bytes: self.resources.uplink.sent_bytes(), ..self.resources.counters };
        Vitals { flows: self.streams.vitals(), counters, ..self.standing(now) }
    }

    /// The same without flows and counters, which is cheap enough to ask after every input.
    pub fn standing(&self, now: Duration) -> Vitals {
        self.control.vitals(now)
    }
}
