//! Spacing out the messages whose cost grows with the group, or a crowd of new leaders would swamp the older ones.

use std::time::Duration;

use crate::{
    lead::periodic::Periodic,
    model::Peer,
    tuning::{ENTRY_COST, PUSH_COST, REFERRALS},
};

pub struct Rationing {
    last_push: Duration,
    queued_pull: Option<QueuedPull>,
    pull_timer: Periodic,
    next_full_reply: Duration,
}

struct QueuedPull {
    leader: Peer,
    is_stranger: bool,
}

impl Rationing {
    pub fn new(now: Duration) -> Self {
        Self { last_push: now, queued_pull: None, pull_timer: Periodic::default(), next_full_reply: Duration::ZERO }
    }

    pub fn last_push(&self) -> Duration {
        self.last_push
    }

    pub fn may_push(&self, now: Duration, recipients: usize) -> bool {
        now.saturating_sub(self.last_push) >= PUSH_COST * recipients as u32
    }

    pub fn on_pushed(&mut self, now: Duration) {
        self.last_push = now;
    }

    /// Only one pull waits, the latest. But a stranger may be the only way to another part of the group, so it does
    /// not give way to a leader that is known.
    pub fn queue_pull(&mut self, leader: Peer, is_stranger: bool) {
        let holds_stranger = self.queued_pull.as_ref().is_some_and(|queued| queued.is_stranger);
        if is_stranger || !holds_stranger {
            self.queued_pull = Some(QueuedPull { leader, is_stranger });
        }
    }

    /// The leader to pull from now, if any.
    pub fn take_pull(&mut self, now: Duration, clusters: usize) -> Option<Peer> {
        // The reply may be as long as the pull.
        let cost = 2 * ENTRY_COST * clusters as u32;
        self.queued_pull.take_if(|_| self.pull_timer.fire(now, cost)).map(|queued| queued.leader)
    }

    /// The most summaries that a reply may now hold.
    pub fn reply_limit(&self, now: Duration) -> usize {
        if now < self.next_full_reply { REFERRALS } else { usize::MAX }
    }

    pub fn on_replied(&mut self, now: Duration, summaries: usize) {
        self.next_full_reply = self.next_full_reply.max(now + ENTRY_COST * summaries as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn pulls_wait_their_turn_and_a_stranger_keeps_its_place() {
        let mut rationing = Rationing::new(START);
        rationing.queue_pull(peer(20), false);
        assert_eq!(rationing.take_pull(START, 100), Some(peer(20)));
        rationing.queue_pull(peer(30), true);
        rationing.queue_pull(peer(40), false);
        assert_eq!(rationing.take_pull(START + ENTRY_COST, 100), None);
        assert_eq!(rationing.take_pull(START + 200 * ENTRY_COST, 100), Some(peer(30)));
    }

    #[test]
    fn after_a_long_reply_the_next_askers_are_referred_to_others() {
        let mut rationing = Rationing::new(START);
        rationing.on_replied(START, 100);
        assert_eq!(rationing.reply_limit(START + 99 * ENTRY_COST), REFERRALS);
        assert_eq!(rationing.reply_limit(START + 100 * ENTRY_COST), usize::MAX);
    }
}
