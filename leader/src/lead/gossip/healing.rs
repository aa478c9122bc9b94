//! Finding the parts of the group that the directory lacks: after an election, after a partition, or from the start.

use std::collections::VecDeque;

use rand::Rng;

use crate::{
    Hints,
    lead::directory::Directory,
    model::{Contact, Peer},
    tuning::{MAX_LOST_HOSTS, RANDOM_PING_ROUNDS, RUMOUR_ROUNDS, SEED_PINGERS},
};

pub struct Healing {
    /// Hosts that fell silent. They may be beyond a partition, and are tried in turn.
    lost: VecDeque<Contact>,
    rounds: u64,
    /// The last round in which to spread second-hand news.
    rumour_until: u64,
}

impl Healing {
    pub fn new(lost: &[Contact]) -> Self {
        let mut healing = Self { lost: VecDeque::new(), rounds: 0, rumour_until: 0 };
        for &host in lost {
            healing.on_lost(host);
        }
        healing
    }

    pub fn on_lost(&mut self, host: Contact) {
        if host.dialable() && !self.lost.contains(&host) {
            self.lost.truncate(MAX_LOST_HOSTS - 1);
            self.lost.push_front(host);
        }
    }

    pub fn on_heard(&mut self, host: Peer) {
        self.lost.retain(|lost| lost.address() != host.address());
    }

    /// News came second-hand, so other leaders may have missed it too.
    pub fn on_rumour(&mut self) {
        self.rumour_until = self.rounds + RUMOUR_ROUNDS;
    }

    /// The hosts to ping in the next round.
    pub fn next_round(&mut self, hints: &Hints, directory: &Directory, rng: &mut impl Rng) -> Vec<Contact> {
        self.rounds += 1;
        let mut hosts = self.hinted_hosts(&hints.others, directory);
        if let Some(lost) = self.lost.pop_front() {
            self.lost.push_back(lost);
            hosts.push(lost);
        }
        let is_random_round = self.rounds.is_multiple_of(RANDOM_PING_ROUNDS);
        if is_random_round || self.rounds <= self.rumour_until {
            hosts.extend(directory.ring_from(rng.random()).next().map(|summary| Contact::from(summary.leader)));
        }
        // A seed finds a part of the group that this one has never met.
        if is_random_round || directory.is_alone() && hints.others.is_empty() {
            let seed = hints.seeds.get(rng.random_range(0..hints.seeds.len().max(1)));
            hosts.extend(seed.filter(|_| rng.random_range(0..directory.len()) < SEED_PINGERS));
        }
        hosts
    }

    /// While the directory is filling, the hosts that the last view named. Each may answer with a whole directory, so
    /// one is asked at first, and one more in each round that has brought nothing.
    fn hinted_hosts(&self, others: &[Contact], directory: &Directory) -> Vec<Contact> {
        let rounds = self.rounds as usize;
        let count = if directory.is_alone() { rounds } else { usize::from(!directory.digest().complete) };
        others.iter().copied().cycle().skip(rounds - 1).take(count.min(others.len())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    #[test]
    fn lost_hosts_are_tried_in_turn_until_they_are_heard() {
        let mut healing = Healing::new(&[peer(7).into(), peer(8).into()]);
        let round =
            |healing: &mut Healing| ids(&healing.next_round(&Hints::default(), &directory_of(&[2]), &mut rng()));
        assert_eq!([(); 3].map(|()| round(&mut healing)), [[8], [7], [8]]);
        healing.on_heard(peer(7));
        assert_eq!(round(&mut healing), [8]);
    }

    #[test]
    fn a_leader_that_finds_nobody_asks_more_hosts_each_round() {
        let hints = Hints { others: vec![peer(7).into(), peer(8).into()], ..Hints::default() };
        let mut healing = Healing::new(&[]);
        assert_eq!(ids(&healing.next_round(&hints, &directory_of(&[]), &mut rng())), [7]);
        assert_eq!(ids(&healing.next_round(&hints, &directory_of(&[]), &mut rng())), [8, 7]);
    }
}
