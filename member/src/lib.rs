//! A host: finding a cluster, forwarding and repair. It holds a supernode when promoted.
//!
//! Internal to treecast: this API may change in any release.

mod api;

use std::time::Duration;

pub use api::{Config, Counters, Depth, FlowVitals, Input, Output, ReceiverId, Vitals};
use bytes::Bytes;
pub use treecast_leader::{Job, Planned, Policy, Write};
use treecast_proto::{Announcement, Chunk};

/// One host's protocol. Feed it inputs, drain its outputs, then sleep until its deadline.
///
/// `now` is the time since the Unix epoch, and must never go back.
pub struct Member;

impl Member {
    /// `stored` is the whole key-value store that earlier [`Write`]s left, in key order.
    pub fn new(_config: Config, _seed: u64, _stored: Vec<(u64, Bytes)>, _now: Duration) -> Self {
        Self
    }
    /// Takes one input.
    pub fn handle_input(&mut self, _now: Duration, _input: Input) {}
    /// Fires every timer that is due.
    pub fn handle_deadline(&mut self, _now: Duration) {}
    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        None
    }
    /// When to call [`Self::handle_deadline`].
    pub fn poll_deadline(&self) -> Duration {
        Duration::MAX
    }
    /// Its own state.
    pub fn vitals(&self, _now: Duration) -> Vitals {
        Vitals::default()
    }
}

/// Cuts an unsigned block into one chunk per lane, parity included. A description stays whole in its own lane.
pub fn split(_announcement: &Announcement, block: Chunk) -> Vec<Chunk> {
    vec![block]
}
