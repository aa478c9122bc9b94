//! The stream data that the host sends. All its streams share one cap.

use std::{sync::Arc, time::Duration};

use treecast_proto::{
    Chunk,
    id::{Mbps, SessionId},
};
use treecast_swarm::{Peer, Upload};

use crate::{
    api::Output,
    budget::Budget,
    outbox::Outbox,
    time::Alarm,
    tuning::{CHUNK_OVERHEAD_BYTES, MIN_UPLOAD_WAIT, UPLOAD_BURST},
};

/// The bytes that a chunk takes on the wire, and in memory.
pub fn wire_bytes(chunk: &Chunk) -> usize {
    chunk.data.len() + chunk.tables.len() + CHUNK_OVERHEAD_BYTES
}

pub struct Uplink {
    cap: Option<Budget>,
    sent_bytes: u64,
}

impl Uplink {
    pub fn new(cap: Option<Mbps>) -> Self {
        let burst_bytes = cap.map(|cap| cap.bytes_per_second() * UPLOAD_BURST.as_secs_f64());
        Self { cap: burst_bytes.map(|bytes| Budget::new(bytes, UPLOAD_BURST)), sent_bytes: 0 }
    }

    /// Without framing.
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    /// Whether the cap has room for a chunk. If not, `alarm` is set for when it has.
    pub fn poll_ready(&self, now: Duration, alarm: &mut Alarm) -> bool {
        let wait = self.cap.as_ref().map_or(Duration::ZERO, |cap| cap.wait(now));
        if !wait.is_zero() {
            alarm.wake_by(now + wait.max(MIN_UPLOAD_WAIT));
        }
        wait.is_zero()
    }

    pub fn send_live(&mut self, now: Duration, to: Peer, chunk: Arc<Chunk>, outbox: &mut Outbox) {
        self.count(now, chunk.data.len(), wire_bytes(&chunk));
        outbox.emit(Output::Chunk { to: to.to_wire(), chunk });
    }

    pub fn send_file(&mut self, now: Duration, to: Peer, session: SessionId, upload: Upload, outbox: &mut Outbox) {
        self.count(now, upload.bytes(), upload.bytes() + CHUNK_OVERHEAD_BYTES);
        outbox.emit(Output::Upload { to: to.to_wire(), session, upload });
    }

    fn count(&mut self, now: Duration, data_bytes: usize, wire_bytes: usize) {
        if let Some(cap) = &mut self.cap {
            debug_assert!(cap.has_room(now), "whoever sends asks `poll_ready` first");
            cap.spend(now, wire_bytes as u64);
        }
        self.sent_bytes += data_bytes as u64;
    }
}
