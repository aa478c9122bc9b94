//! The peers whose key differs from this node's. That never mends by itself, so it is logged again and again.

use std::{collections::BTreeMap, net::SocketAddr, time::Instant};

use crate::tuning::{MAX_COMPLAINTS, WRONG_KEY_MEMORY, WRONG_KEY_REMINDER};

#[derive(Default)]
pub struct WrongKeys(BTreeMap<SocketAddr, Refusal>);

struct Refusal {
    latest: Instant,
    logged: Instant,
}

impl WrongKeys {
    /// Says whether it is time to log this peer.
    pub fn on_refused(&mut self, now: Instant, peer: SocketAddr) -> bool {
        if let Some(refusal) = self.0.get_mut(&peer) {
            let is_due = now - refusal.logged >= WRONG_KEY_REMINDER;
            *refusal = Refusal { latest: now, logged: if is_due { now } else { refusal.logged } };
            return is_due;
        }
        self.0.retain(|_, refusal| now - refusal.latest < WRONG_KEY_MEMORY);
        let has_room = self.0.len() < MAX_COMPLAINTS;
        if has_room {
            self.0.insert(peer, Refusal { latest: now, logged: now });
        }
        has_room
    }

    pub fn on_accepted(&mut self, peer: SocketAddr) {
        self.0.remove(&peer);
    }

    /// How many peers have refused lately.
    pub fn count(&self, now: Instant) -> usize {
        self.0.values().filter(|refusal| now - refusal.latest < WRONG_KEY_MEMORY).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_logged_at_intervals_and_counts_until_it_is_mended_or_old() {
        let (mut keys, start, peer) = (WrongKeys::default(), Instant::now(), ([127, 0, 0, 1], 1).into());
        let later = start + WRONG_KEY_REMINDER;
        let times = [start, start + WRONG_KEY_REMINDER / 2, later, later];
        assert_eq!(times.map(|now| keys.on_refused(now, peer)), [true, false, true, false]);
        assert_eq!((keys.count(later), keys.count(later + WRONG_KEY_MEMORY)), (1, 0));
        keys.on_accepted(peer);
        assert_eq!(keys.count(later), 0);
    }
}
