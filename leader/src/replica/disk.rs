//! The Raft messages that wait for the disk, and how slow that shows the disk to be.

use std::collections::VecDeque;

use raft::prelude::{Message, MessageType};

use crate::tuning::DISK_HUNG_TICKS;

#[derive(Default)]
pub struct Disk {
    /// Oldest first.
    batches: VecDeque<Batch>,
    /// The ticks that have found a write waiting, since one was last confirmed.
    waited_ticks: usize,
    /// The same for the write that was last confirmed.
    last_waited_ticks: usize,
}

pub struct Batch {
    pub number: u64,
    /// Otherwise it had nothing to store, and only waits for those before it.
    pub has_write: bool,
    pub messages: Vec<Message>,
}

impl Disk {
    pub fn tick(&mut self) {
        self.waited_ticks += usize::from(!self.batches.is_empty());
    }

    /// Whether a write has taken longer than a tick so far.
    pub fn is_behind(&self) -> bool {
        self.waited_ticks > 1
    }

    /// Whether a write has taken so long that the disk counts as broken, and not as slow.
    pub fn is_hung(&self) -> bool {
        self.waited_ticks >= DISK_HUNG_TICKS
    }

    /// The whole ticks that the last write took.
    pub fn write_ticks(&self) -> usize {
        self.last_waited_ticks.saturating_sub(1)
    }

    /// Queues a batch, and gives those of its messages that need not wait.
    ///
    /// A hung disk holds them all back, so that nobody counts on a voter that can store nothing.
    pub fn queue(&mut self, mut batch: Batch) -> Vec<Message> {
        let may_overtake = !self.is_hung() && (batch.has_write || !self.batches.is_empty());
        let prompt = batch.messages.extract_if(.., |message| may_overtake && promises_nothing(message)).collect();
        if self.is_hung() {
            // They will be stale by the time that the disk is back, and would pile up until then.
            batch.messages.retain(|message| !promises_nothing(message));
        }
        self.batches.push_back(batch);
        prompt
    }

    pub fn on_confirmed(&mut self) {
        self.last_waited_ticks = std::mem::take(&mut self.waited_ticks);
    }

    /// The next batch whose messages may go. Every write up to `persisted` is on disk.
    pub fn pop_safe(&mut self, persisted: Option<u64>) -> Option<Batch> {
        let is_safe = |batch: &mut Batch| !batch.has_write || persisted.is_some_and(|number| batch.number <= number);
        self.batches.pop_front_if(is_safe)
    }
}

/// Whether a message is neither a vote nor an acknowledgement of entries, so that a crash cannot make it false.
fn promises_nothing(message: &Message) -> bool {
    use MessageType::{MsgHeartbeatResponse, MsgRequestPreVote, MsgRequestPreVoteResponse};
    matches!(message.msg_type, MsgHeartbeatResponse | MsgRequestPreVote | MsgRequestPreVoteResponse)
}
