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

    /// Whether the message is due. If so, it counts as sent.
    pub fn fire(&mut self, now: Duration, message: &T, to: Recipient, repeat_after: Duration) -> bool {
        let is_repeat = |last: &Sent<T>| last.message == *message && last.to == to && now < last.at + repeat_after;
        let is_due = !self.last.as_ref().is_some_and(is_repeat);
        if is_due {
            self.last = Some(Sent { message: message.clone(), to, at: now });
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
