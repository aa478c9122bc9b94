//! Fitting all clusters' reports into a stated share of the one link that they go to.
//!
//! A *round* is the time in which every cluster could send one report within that share. Each cluster sends at most one
//! in a round, and its first at a point in the round that is its own. So no leader needs to know what the others send.

use std::time::Duration;

use treecast_proto::mix;

use super::repeater::{Recipient, Repeater};
use crate::{
    lead::context::Context,
    model::{Mbps, Summary},
    tuning::{MAX_ROUTINE_RATE, NEWS_SHARE, ROUTINE_SHARE, SHORTEST_ROUND, UNKNOWN_DOWNLINK},
};

/// What a source's leader tells the others of its link. It is rounded down, so that a new probe seldom changes it.
pub fn stated_downlink(cx: &Context) -> Mbps {
    const STEPS_TO_DOUBLE: f64 = 4.0;
    let probed = cx.state.download(cx.me.id).or_else(|| cx.state.upload(cx.me.id));
    probed.map_or(UNKNOWN_DOWNLINK, |rate| Mbps(((rate.0.log2() * STEPS_TO_DOUBLE).floor() / STEPS_TO_DOUBLE).exp2()))
}

/// For one kind of report.
#[derive(Clone, Copy)]
pub struct Rounds {
    /// For a report that changes the plan, or that the source waits for.
    pub news: Duration,
    /// For one that only brings new measurements, or is repeated in case it was lost.
    pub routine: Duration,
}

impl Rounds {
    /// Every cluster's report is taken to have as many `bytes` as this one's.
    pub fn new(source_cluster: &Summary, clusters: usize, bytes: usize) -> Self {
        let link_bytes_per_s = source_cluster.downlink.unwrap_or(UNKNOWN_DOWNLINK).bytes_per_second();
        let routine_bytes_per_s = (ROUTINE_SHARE * link_bytes_per_s).min(MAX_ROUTINE_RATE.bytes_per_second());
        let round = |bytes_per_s: f64| Duration::from_secs_f64((clusters * bytes) as f64 / bytes_per_s.max(1.0));
        let news = round(NEWS_SHARE * link_bytes_per_s);
        Self { news: if news < SHORTEST_ROUND { Duration::ZERO } else { news }, routine: round(routine_bytes_per_s) }
    }
}

/// A [`Repeater`] that waits for its turn.
pub struct Paced<T> {
    pub repeater: Repeater<T>,
    recipient: Option<Recipient>,
    next_turn: Duration,
    /// Whether the last message that it was offered came before its turn.
    is_holding: bool,
}

impl<T> Default for Paced<T> {
    fn default() -> Self {
        Self { repeater: Repeater::default(), recipient: None, next_turn: Duration::ZERO, is_holding: false }
    }
}

impl<T: Clone + PartialEq> Paced<T> {
    /// Whether the message is due. If so, it counts as sent.
    pub fn fire(&mut self, cx: &Context, message: &T, to: Recipient, round: Duration, repeat_after: Duration) -> bool {
        if self.recipient.replace(to) != Some(to) {
            let point = mix(cx.cluster.to_wire(), 0) as f64 / u64::MAX as f64;
            self.next_turn = cx.now + round.mul_f64(point);
        }
        self.is_holding = cx.now < self.next_turn;
        let is_due = !self.is_holding && self.repeater.fire(cx.now, message, to, repeat_after);
        if is_due {
            self.next_turn = cx.now + round;
        }
        is_due
    }

    /// Whether a turn that it waited for has come. It says so once.
    pub fn take_turn(&mut self, now: Duration) -> bool {
        now >= self.next_turn && std::mem::take(&mut self.is_holding)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::TICK};

    #[test]
    fn the_first_reports_of_many_clusters_keep_to_their_share_of_a_thin_link() {
        const CLUSTERS: usize = 400;
        const BYTES: usize = 1000;
        let link = Mbps(2.0);
        let source_cluster = Summary { downlink: Some(link), ..summary(1) };
        let round = Rounds::new(&source_cluster, CLUSTERS, BYTES).news;
        let world = World::of(1);
        let second_of_first_report = |number: usize| {
            let mut paced = Paced::default();
            let is_sent = |&waited: &Duration| {
                let cx = Context { now: START + waited, cluster: cluster(number as u64), ..world.cx() };
                paced.fire(&cx, &(), Recipient::leader_of(&source_cluster), round, round)
            };
            (0..).map(|ticks| TICK * ticks).find(is_sent).unwrap().as_secs()
        };
        let seconds: Vec<_> = (1..=CLUSTERS).map(second_of_first_report).collect();
        for second in 0..=round.as_secs() {
            let bytes = BYTES * seconds.iter().filter(|&&sent| sent == second).count();
            assert!((bytes as f64) < 1.2 * NEWS_SHARE * link.bytes_per_second(), "{bytes} in second {second}");
        }
        assert!(seconds.iter().all(|&second| second <= round.as_secs()));
    }
}
