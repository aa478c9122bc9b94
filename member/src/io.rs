//! What every part of a member shares: the time, the settings, and the way out.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use treecast_proto::{Chunk, Contact, HostId, Message, SessionId, message::Body};
use treecast_swarm::Upload;

use crate::{Config, Counters, Output};

/// A chunk's signature and other fields, with the framing around it.
const CHUNK_OVERHEAD: usize = 160;
/// An upload cap may be exceeded for this long after a pause.
const UPLOAD_BURST: Duration = Duration::from_millis(50);

pub struct Io {
    pub now: Duration,
    pub config: Config,
    pub rng: Pcg64Mcg,
    pub counters: Counters,
    pub outputs: VecDeque<Output>,
    /// Messages from the host to itself.
    pub loopback: VecDeque<Body>,
    /// When the streams next need a tick.
    pub deadline: Duration,
    /// The host is shutting down.
    pub leaving: bool,
    /// When it sends away the children that the leaders have not moved by then.
    pub last_call: Duration,
    /// What the host sends, receives or waits for may have changed.
    pub record_changed: bool,
    /// A flow has a new parent.
    pub moved: bool,
    /// For the leader, whoever that is now.
    pub complaints: Vec<Body>,
    upload: Option<Budget>,
}

/// The bytes that a chunk takes on the wire, and in memory.
pub fn weight(chunk: &Chunk) -> usize {
    chunk.data.len() + chunk.tables.len() + CHUNK_OVERHEAD
}

impl Io {
    pub fn new(config: Config, seed: u64, now: Duration) -> Self {
        let upload =
            config.upload_mbps.map(|mbps| Budget::new(mbps * 125_000.0 * UPLOAD_BURST.as_secs_f64(), UPLOAD_BURST));
        Self {
            now,
            config,
            rng: Pcg64Mcg::seed_from_u64(seed),
            counters: Counters::default(),
            outputs: VecDeque::new(),
            loopback: VecDeque::new(),
            deadline: Duration::MAX,
            leaving: false,
            last_call: Duration::MAX,
            record_changed: true,
            moved: false,
            complaints: Vec::new(),
            upload,
        }
    }

    pub fn me(&self) -> HostId {
        self.config.contact.id
    }

    pub fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    /// Never zero, which the protocol uses for "none".
    pub fn draw_id(&mut self) -> u64 {
        self.rng.random_range(1..u64::MAX)
    }

    pub fn emit(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    pub fn send(&mut self, to: Contact, body: Body) {
        if to.id == self.me() {
            self.loopback.push_back(body);
        } else {
            self.emit(Output::Send { to, message: Message { body: Some(body) } });
        }
    }

    /// Asks for a tick of the streams no later than this.
    pub fn wake(&mut self, at: Duration) {
        self.deadline = self.deadline.min(at);
    }

    /// Whether the upload cap has room for a chunk. If not, a tick comes when it has.
    pub fn may_upload(&mut self) -> bool {
        let wait = self.upload.as_ref().map_or(Duration::ZERO, |budget| budget.wait(self.now));
        if !wait.is_zero() {
            self.wake(self.now + wait.max(Duration::from_millis(2)));
        }
        wait.is_zero()
    }

    pub fn upload(&mut self, to: Contact, chunk: Arc<Chunk>) {
        self.count_upload(chunk.data.len(), weight(&chunk));
        self.emit(Output::Chunk { to, chunk });
    }

    pub fn upload_file(&mut self, to: Contact, session: SessionId, upload: Upload) {
        self.count_upload(upload.bytes(), upload.bytes() + CHUNK_OVERHEAD);
        self.emit(Output::Upload { to, session, upload });
    }

    fn count_upload(&mut self, data_bytes: usize, wire_bytes: usize) {
        if let Some(budget) = &mut self.upload {
            budget.spend(self.now, wire_bytes as f64);
        }
        self.counters.sent_bytes += data_bytes as u64;
    }
}

/// An amount that refills over a span. It may be overdrawn once, so no single use is too large for it.
pub struct Budget {
    per_second: f64,
    span: Duration,
    /// When it will be full again.
    full_at: Duration,
}

impl Budget {
    pub fn new(amount: f64, span: Duration) -> Self {
        Self { per_second: (amount / span.as_secs_f64()).max(1e-3), span, full_at: Duration::ZERO }
    }

    /// How long until something is left.
    pub fn wait(&self, now: Duration) -> Duration {
        self.full_at.saturating_sub(now + self.span)
    }

    pub fn spend(&mut self, now: Duration, amount: f64) {
        self.full_at = self.full_at.max(now) + Duration::from_secs_f64((amount / self.per_second).min(1e6));
    }
}
