//! Sending a message when it changes, and again now and then in case it was lost.

use std::time::Duration;

use crate::model::{Peer, Summary, Term};

pub struct Repeater<T> {
    last: Option<Sent<T>>,
}

struct Sent<T> {
    message: T,
    to: Recipient,
    at: Duration,
    /// How often it has been sent again, unchanged.
    repeats: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Recipient {
    Host(Peer),
    /// A leader that is elected again has forgotten what it was told, so its term counts.
    Leader(Peer, Term),
}

impl Recipient {
    pub fn leader_of(summary: &Summary) -> Self {
        Self::Leader(summary.leader, summary.version.term)
    }
}

impl<T> Default for Repeater<T> {
    fn default() -> Self {
        Self { last: None }
    }
}

impl<T: Clone + PartialEq> Repeater<T> {
    pub fn has_sent(&self) -> bool {
        self.last.is_some()
    }

    /// A wait that starts at `first` and doubles with each repeat, up to `longest`. So a loss is soon mended, and a
    /// recipient that many repeat to is not kept busy.
    pub fn backoff(&self, first: Duration, longest: Duration) -> Duration {
        let repeats = self.last.as_ref().map_or(0, |last| last.repeats);
        first.saturating_mul(2u32.saturating_pow(repeats)).min(longest.max(first))
    }

    /// Whether the message is due. If so, it counts as sent.
    pub fn fire(&mut self, now: Duration, message: &T, to: Recipient, repeat_after: Duration) -> bool {
        let same = self.last.as_ref().filter(|last| last.message == *message && last.to == to);
        let is_due = same.is_none_or(|last| now >= last.at + repeat_after);
        if is_due {
            let repeats = same.map_or(0, |last| last.repeats.saturating_add(1));
            self.last = Some(Sent { message: message.clone(), to, at: now, repeats });
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::TICK};

    #[test]
    fn a_message_goes_again_after_a_change_an_election_or_a_wait() {
        let mut repeater = Repeater::default();
        let mut fire = |now, message, term| repeater.fire(now, &message, Recipient::Leader(peer(2), Term(term)), TICK);
        assert!(fire(START, 'a', 1) && !fire(START, 'a', 1));
        assert!(fire(START, 'b', 1));
        assert!(fire(START, 'b', 2));
        assert!(fire(START + TICK, 'b', 2));
    }
}
