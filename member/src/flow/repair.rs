//! Getting back what was lost on the way from the parent.
//!
//! A *gap* shows when later data arrives. It is fetched from the side: the paper's lateral error recovery. A lost
//! *tail* has nothing after it, and shows only because the parent's keepalives say that it was sent.

use std::time::Duration;

use treecast_proto::id::{Mbps, Seq};
use treecast_swarm::Peer;

use super::buffer::Buffer;
use crate::{
    budget::Budget,
    outbox::Outbox,
    time::Since,
    tuning::{
        FETCH_PATIENCE, MAX_FETCH_DOUBLINGS, MAX_RECOVERY_NEIGHBOURS, MAX_REPAIR_BYTES_PER_SECOND,
        MAX_TAIL_LOSS_BACKOFF, MIN_REPAIR_BYTES_PER_SECOND, REPAIR_BURST, TAIL_LOSS_AFTER,
    },
    wire::{Fetch, LaneId},
};

/// What repair needs to know of the parent.
#[derive(Clone, Copy)]
pub struct ParentInfo {
    pub peer: Peer,
    pub rtt: Duration,
    /// One past the last chunk that it says is on its way.
    pub sent: Seq,
}

pub struct GapRepair {
    lane: LaneId,
    recovery_neighbours: Vec<Peer>,
    /// How many hosts have been asked since the buffer last had no gap.
    attempts: usize,
    next_attempt: Duration,
}

impl GapRepair {
    pub fn new(now: Duration, lane: LaneId) -> Self {
        Self { lane, recovery_neighbours: Vec::new(), attempts: 0, next_attempt: now }
    }

    pub fn assign(&mut self, recovery_neighbours: &[Peer]) {
        self.recovery_neighbours = recovery_neighbours.iter().take(MAX_RECOVERY_NEIGHBOURS).copied().collect();
    }

    pub fn on_first_gap(&mut self, now: Duration) {
        self.attempts = 0;
        self.next_attempt = now;
    }

    /// Asks the next host if the last has had its time, and says when to call again.
    ///
    /// The neighbours come first, since whatever this host lost, its parent may have lost too.
    pub fn fetch(
        &mut self,
        now: Duration,
        buffer: &Buffer,
        parent: Option<ParentInfo>,
        outbox: &mut Outbox,
    ) -> Duration {
        if now < self.next_attempt {
            return self.next_attempt;
        }
        let hosts = self.recovery_neighbours.len() + 1;
        let turn = self.attempts % hosts;
        let neighbour = self.recovery_neighbours.get(turn).copied();
        if let Some(host) = neighbour.or(parent.map(|parent| parent.peer)) {
            for gap in buffer.gaps() {
                outbox.send(host, Fetch { lane: self.lane, gap });
            }
        }
        self.attempts += 1;
        let doublings = (self.attempts / hosts).min(MAX_FETCH_DOUBLINGS);
        let rtt = parent.map_or(Duration::ZERO, |parent| parent.rtt);
        self.next_attempt = now + FETCH_PATIENCE * (1 << doublings) + rtt;
        self.next_attempt
    }
}

/// What a lane may spend on other hosts' repairs, which no child's window bounds.
pub struct RepairAllowance(Budget);

impl RepairAllowance {
    pub fn new() -> Self {
        Self(Budget::new(MIN_REPAIR_BYTES_PER_SECOND * REPAIR_BURST.as_secs_f64(), REPAIR_BURST))
    }

    pub fn has_room(&self, now: Duration) -> bool {
        self.0.has_room(now)
    }

    pub fn spend(&mut self, now: Duration, bytes: usize, lane_rate: Mbps) {
        self.0.set_rate(lane_rate.bytes_per_second().clamp(MIN_REPAIR_BYTES_PER_SECOND, MAX_REPAIR_BYTES_PER_SECOND));
        self.0.spend(now, bytes as u64);
    }
}

pub struct TailLoss {
    /// Since when the parent has owed data that has not come. It lies ahead while the host backs off.
    owed_since: Duration,
}

impl TailLoss {
    pub fn new(now: Duration) -> Self {
        Self { owed_since: now }
    }

    pub fn on_data(&mut self, now: Duration) {
        self.owed_since = now;
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        self.owed_since += pause;
    }

    /// Says whether the parent should start again. `progressed` is when the last new chunk came.
    pub fn poll(&mut self, now: Duration, parent: Option<ParentInfo>, head: Seq, progressed: Duration) -> bool {
        let Some(owing) = parent.filter(|parent| parent.sent > head) else {
            self.owed_since = now;
            return false;
        };
        let is_lost = now.since(self.owed_since) >= owing.rtt + TAIL_LOSS_AFTER;
        if is_lost {
            // The longer nothing new has come, the likelier it is only queued, and the longer the next wait.
            self.owed_since = now + now.since(progressed).min(MAX_TAIL_LOSS_BACKOFF);
        }
        is_lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{LANE, ME, START, chunk, peer, sent};

    const PARENT: ParentInfo = ParentInfo { peer: peer(2), rtt: Duration::ZERO, sent: Seq(5) };

    #[test]
    fn a_gap_is_asked_of_each_recovery_neighbour_and_only_then_of_the_parent() {
        let mut buffer = Buffer::new(1);
        buffer.insert(START, chunk(0, 1));
        buffer.insert(START, chunk(3, 1));
        let mut repair = GapRepair::new(START, LANE);
        repair.assign(&[peer(7), peer(8)]);

        let mut outbox = Outbox::new(ME.id);
        let mut now = START;
        for _ in 0..3 {
            repair.fetch(now, &buffer, Some(PARENT), &mut outbox);
            // Asking again at once does nothing.
            now = repair.fetch(now, &buffer, Some(PARENT), &mut outbox);
        }
        let fetch_from = |host| (host, Fetch { lane: LANE, gap: Seq(1)..Seq(3) }.into());
        assert_eq!(sent(&mut outbox), [peer(7), peer(8), PARENT.peer].map(fetch_from));
    }

    #[test]
    fn a_gap_that_stays_open_is_asked_for_ever_less_often() {
        let mut buffer = Buffer::new(1);
        buffer.insert(START, chunk(0, 1));
        buffer.insert(START, chunk(3, 1));
        let mut repair = GapRepair::new(START, LANE);
        repair.assign(&[peer(7)]);

        let mut now = START;
        let waits = [(); 8].map(|()| {
            let next = repair.fetch(now, &buffer, Some(PARENT), &mut Outbox::new(ME.id));
            next - std::mem::replace(&mut now, next)
        });
        assert_eq!(waits, [1, 2, 2, 4, 4, 8, 8, 8].map(|times| FETCH_PATIENCE * times));
    }

    #[test]
    fn repairs_cost_a_host_one_more_copy_of_the_lane() {
        let mut allowance = RepairAllowance::new();
        let mut bytes_by = |now| {
            let mut bytes = 0;
            while allowance.has_room(now) {
                allowance.spend(now, 1000, Mbps(1.0));
                bytes += 1000;
            }
            bytes
        };
        bytes_by(START);
        assert_eq!(bytes_by(START + Duration::from_secs(1)), 125_000);
    }

    #[test]
    fn a_tail_that_was_sent_and_never_came_is_asked_for_again_ever_less_often() {
        let mut tail = TailLoss::new(START);
        let mut is_lost_after = |waits| tail.poll(START + waits * TAIL_LOSS_AFTER, Some(PARENT), Seq(3), START);
        let losses: Vec<_> = (0..10).filter(|&waits| is_lost_after(waits)).collect();
        assert_eq!(losses, [1, 3, 7]);
    }
}
