//! The part of `recv`: taking a stream from the host's member, and checking what comes.

use treecast_member::{Input, ReceiverId, Resume};
use treecast_proto::{
    Announcement, Chunk,
    id::{Seq, SessionId},
};

use crate::{
    account::Account,
    checks::Checks,
    files::{Spool, session_of},
    sender::Sender,
    time::{MILLISECOND, Micros},
    tuning::{ACKNOWLEDGED_BYTES, JOIN_GRACE, NOTABLE_PAUSE},
};

#[derive(Default)]
pub struct Receiver {
    /// The number of its stream. A host has one receiver at most for each.
    pub stream: usize,
    pub account: Account,
    pub session: Option<SessionId>,
    /// For each description, the next block due.
    next: Vec<Option<Seq>>,
    /// Blocks, over all sessions.
    pub got: u64,
    /// The first block that it is owed, over all sessions.
    pub owed_from: u64,
    /// Taken, and not acknowledged to the member yet.
    unacknowledged_bytes: usize,
    pub last_delivery: Option<Micros>,
    /// With no delivery yet, a pause counts from here.
    expects_from: Micros,
    longest_pause: Micros,
    pub done_at: Option<Micros>,
    pub failed: bool,
}

impl Receiver {
    /// One that starts now.
    pub fn new(stream: usize, sender: &Sender) -> Self {
        let owed_from = sender.block_after(JOIN_GRACE);
        Self { stream, account: Account::new(sender.tracks()), owed_from, ..Self::default() }
    }

    pub fn id(&self) -> ReceiverId {
        self.stream as ReceiverId + 1
    }

    /// The stream has begun, or the host is back from an outage of its own, which is no pause of the stream's making.
    pub fn start_waiting(&mut self, now: Micros) {
        self.last_delivery = None;
        self.expects_from = now + JOIN_GRACE;
    }

    /// A pause that has not ended counts up to `end`.
    pub fn longest_pause(&self, end: Micros) -> Micros {
        if self.has_ended() { self.longest_pause } else { self.longest_pause.max(self.waited(end)) }
    }

    fn waited(&self, now: Micros) -> Micros {
        now.saturating_sub(self.last_delivery.unwrap_or(self.expects_from))
    }

    pub fn has_ended(&self) -> bool {
        self.done_at.is_some() || self.failed
    }

    /// What it asks of a member that has just started.
    pub fn subscription(&self, stream: &Announcement) -> Input {
        let position = self.session.zip(self.next.first().copied().flatten());
        let resume = position.map(|(session, seq)| Resume { session, seq, live: stream.live });
        Input::Subscribe { receiver: self.id(), name: stream.name.clone(), next: false, resume }
    }

    pub fn on_begin(&mut self, announcement: &Announcement, tracks: usize) {
        let session = session_of(announcement);
        if self.session == Some(session) {
            self.unacknowledged_bytes = 0;
        } else {
            self.session = Some(session);
            self.next = vec![(!announcement.live).then_some(Seq(0)); tracks];
        }
    }

    /// Checks a live block at the host `name`, and gives the acknowledgement if one is due.
    pub fn on_block(
        &mut self,
        now: Micros,
        name: &str,
        chunk: &Chunk,
        sender: &Sender,
        checks: &mut Checks,
    ) -> Option<Input> {
        let seq = Seq(chunk.seq);
        let due = self.next[chunk.lane as usize].replace(seq.next());
        if due.is_some_and(|due| seq < due) {
            checks.violate(now, format!("{name} got block {seq} twice or out of order"));
        }
        let expected = sender.data(chunk.seq);
        // Unless it was rebuilt from stripes it is the very same memory, which saves comparing it.
        if !std::ptr::eq(&chunk.data[..], &expected[..]) && chunk.data != expected {
            checks.violate(now, format!("{name} got wrong bytes in block {seq}"));
        }
        self.owed_from = self.owed_from.min(chunk.stamp_us);
        self.got += 1;
        self.account.on_block(chunk.lane as usize, chunk.stamp_us);
        let pause = self.note_delivery(now);
        if pause > sender.period + NOTABLE_PAUSE {
            checks.note(now, "pause", format!("{name} waited {} ms", pause / MILLISECOND));
        }
        self.unacknowledged_bytes += chunk.data.len();
        if self.unacknowledged_bytes < ACKNOWLEDGED_BYTES {
            return None;
        }
        Some(Input::Consumed { receiver: self.id(), bytes: std::mem::take(&mut self.unacknowledged_bytes) })
    }

    /// Reads on in a file's spool, as far as the chunks are there in order. It gives its verdict at the end.
    pub fn read_file(&mut self, now: Micros, spool: &Spool) -> Option<Input> {
        let readable = u64::from(spool.held.prefix());
        if readable > self.got {
            self.got = readable;
            self.next = vec![Some(Seq(readable))];
            self.note_delivery(now);
        }
        if !spool.manifest.is_complete() || readable != u64::from(spool.manifest.chunks()) {
            return None;
        }
        self.done_at = Some(now);
        Some(Input::Unsubscribe { receiver: self.id(), result: Ok(()) })
    }

    /// Gives the pause that this delivery ends.
    fn note_delivery(&mut self, now: Micros) -> Micros {
        let pause = self.waited(now);
        self.last_delivery = Some(now);
        self.longest_pause = self.longest_pause.max(pause);
        pause
    }
}
