//! Pulls from children that got the plan before this host did. Holding them saves each child a retry.

use std::{collections::VecDeque, time::Duration};

use treecast_proto::id::SessionId;
use treecast_swarm::Peer;

use crate::{
    time::Since,
    tuning::{EARLY_PULL_LIFETIME, MAX_EARLY_PULLS},
    wire::Pull,
};

#[derive(Default)]
pub struct EarlyPulls {
    /// The newest first.
    held: VecDeque<EarlyPull>,
}

pub struct EarlyPull {
    pub from: Peer,
    pub pull: Pull,
    arrived: Duration,
}

impl EarlyPulls {
    /// It replaces that child's last pull of the lane, and the oldest of all if there is no room.
    pub fn hold(&mut self, now: Duration, from: Peer, pull: Pull) {
        self.held.retain(|early| early.from.id != from.id || early.pull.lane != pull.lane);
        self.held.truncate(MAX_EARLY_PULLS - 1);
        self.held.push_front(EarlyPull { from, pull, arrived: now });
    }

    /// Takes out a session's pulls, and gives those that are still fresh.
    pub fn take(&mut self, now: Duration, session: SessionId) -> Vec<EarlyPull> {
        let (mut taken, others): (VecDeque<_>, _) =
            self.held.drain(..).partition(|early| early.pull.lane.session == session);
        self.held = others;
        taken.retain(|early| now.since(early.arrived) < EARLY_PULL_LIFETIME);
        taken.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{SESSION, START, ms, peer, pull};

    #[test]
    fn only_each_childs_last_pull_is_held_and_not_for_long() {
        let mut early = EarlyPulls::default();
        early.hold(START, peer(2), pull());
        early.hold(START + ms(500), peer(3), pull());
        early.hold(START + ms(600), peer(3), pull());

        let taken = early.take(START + EARLY_PULL_LIFETIME, SESSION);
        assert_eq!(taken.iter().map(|early| early.from).collect::<Vec<_>>(), [peer(3)]);
        assert!(early.held.is_empty());
    }
}
