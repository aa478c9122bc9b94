//! What only a stream's source does: counting its receivers, measuring its rate, and saying when it is over.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{Announcement, CARRIES_CHUNKS, ClusterId, Outcome, Tally, outcome::State};

use crate::{Output, io::Io};

/// A receiver's host may restart or change cluster in this time, and still be waited for.
const MISSING_PATIENCE: Duration = Duration::from_secs(15);
/// How long a live stream's receivers get to play its end.
const LIVE_END_PATIENCE: Duration = Duration::from_secs(5);
/// How long a stream that is over stays announced, so that every host hears of it.
pub const LINGER: Duration = Duration::from_secs(3);
/// A host that waits for a file, and has not shown in this time that it can fetch chunks, runs release 0.1.
const TOO_OLD_AFTER: Duration = Duration::from_secs(6);
const RATE_PERIOD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Source {
    /// When the session is withdrawn.
    pub expires: Option<Duration>,
    /// Since when a restored session has waited for its sender to come back.
    pub unattended: Option<Duration>,
    pub census: Option<Vec<ClusterId>>,
    /// Whether the sender has yet to hear of a change.
    pub news: bool,
    receivers: BTreeMap<String, Receiver>,
    /// The hosts in each cluster's last tally.
    tallied: BTreeMap<ClusterId, Vec<String>>,
    ended: Option<Duration>,
    /// For a stream whose rate was not given: the bytes in this period, and when it began.
    measured: Option<(usize, Duration)>,
}

struct Receiver {
    outcome: Outcome,
    cluster: ClusterId,
    missing: Option<Duration>,
    /// Since when it has been listed with no sign that it can fetch chunks.
    unproven: Option<Duration>,
}

impl Source {
    pub fn new(io: &Io, announcement: &Announcement) -> Self {
        let measured = (announcement.live && announcement.rate_mbps == 0.0).then_some((0, io.now));
        Self { measured, news: true, ..Self::default() }
    }

    pub fn count(&mut self, bytes: usize) {
        if let Some((sum, _)) = &mut self.measured {
            *sum += bytes;
        }
    }

    pub fn on_tally(&mut self, io: &mut Io, tally: Tally) {
        let hosts = tally.outcomes.iter().map(|outcome| outcome.host.clone()).collect();
        for host in self.tallied.insert(tally.cluster, hosts).unwrap_or_default() {
            if let Some(receiver) = self.receivers.get_mut(&host).filter(|receiver| receiver.cluster == tally.cluster) {
                receiver.missing.get_or_insert(io.now);
            }
        }
        for mut outcome in tally.outcomes {
            let mut unproven = self.receivers.get(&outcome.host).map_or(Some(io.now), |known| known.unproven);
            if outcome.reason == CARRIES_CHUNKS {
                outcome.reason.clear();
                unproven = None;
            }
            let receiver = Receiver { outcome, cluster: tally.cluster, missing: None, unproven };
            let host = receiver.outcome.host.clone();
            self.news |= self.receivers.get(&host).is_none_or(|old| old.outcome != receiver.outcome);
            self.receivers.insert(host, receiver);
        }
    }

    /// Updates the announcement, and tells the sender what it has not heard. `ended`: every lane has its last chunk.
    pub fn tick(&mut self, io: &mut Io, announcement: &mut Announcement, ended: bool) {
        if self.unattended.take_if(|since| io.since(*since) >= io.config.source_patience).is_some() {
            self.close(io, announcement, ended);
        }
        if self.expires.is_some() {
            return;
        }
        self.measure(io, announcement);
        let ended = ended.then(|| io.since(*self.ended.get_or_insert(io.now)));
        self.give_up_on_receivers(io, announcement.live, ended);
        let counted =
            self.census.as_ref().is_some_and(|census| census.iter().all(|cluster| self.tallied.contains_key(cluster)));
        let waiting = self.receivers.values().any(|receiver| receiver.outcome.state() == State::Receiving);
        let finished = ended.is_some() && counted && !waiting && self.unattended.is_none();
        if std::mem::take(&mut self.news) || finished {
            let receivers = self.receivers.values().map(|receiver| receiver.outcome.clone()).collect();
            io.emit(Output::Progress { session: announcement.session, receivers, finished });
        }
        if finished {
            self.close(io, announcement, true);
        }
    }

    fn give_up_on_receivers(&mut self, io: &Io, live: bool, ended: Option<Duration>) {
        let before = self.receivers.len();
        self.receivers.retain(|_, receiver| {
            if receiver.outcome.state() != State::Receiving {
                return true;
            }
            if self.census.as_ref().is_some_and(|census| census.binary_search(&receiver.cluster).is_err()) {
                receiver.missing.get_or_insert(io.now);
            }
            let missing = receiver.missing.map_or(Duration::ZERO, |since| io.since(since));
            let too_old = !live && receiver.unproven.is_some_and(|since| io.since(since) >= TOO_OLD_AFTER);
            let reason = match ended {
                // Viewers of a live stream come and go.
                _ if live && missing >= LINGER => return false,
                Some(ended) if live && ended >= LIVE_END_PATIENCE => "it did not reach the end in time",
                _ if missing >= MISSING_PATIENCE => "its host left the group",
                // Only at the end, so that it still counts for a sender that waits for a number of receivers.
                Some(_) if too_old => "its node is too old to receive files from this one; upgrade it",
                _ => return true,
            };
            (receiver.outcome.state, receiver.outcome.reason) = (State::Failed.into(), reason.into());
            self.news = true;
            true
        });
        self.news |= self.receivers.len() != before;
    }

    /// The rate follows a rise soon and a fall late, so that an encoder's ups and downs do not keep moving the tree.
    fn measure(&mut self, io: &mut Io, announcement: &mut Announcement) {
        let Some((bytes, began)) = self.measured.filter(|&(_, began)| io.since(began) >= RATE_PERIOD) else { return };
        self.measured = Some((0, io.now));
        let mbps = bytes as f64 * 8e-6 / io.since(began).as_secs_f64();
        if bytes > 0 && !(0.25 * announcement.rate_mbps..=1.2 * announcement.rate_mbps).contains(&mbps) {
            announcement.rate_mbps = (mbps * 100.0).ceil() / 100.0;
            io.record_changed = true;
        }
    }

    /// The file cannot be served any more, even if it was sent to its end.
    pub fn abort(&mut self, io: &mut Io, announcement: &mut Announcement) {
        self.expires = None;
        self.close(io, announcement, false);
    }

    /// The sender is done or gone. A complete stream that reached its end is kept for late receivers.
    pub fn close(&mut self, io: &mut Io, announcement: &mut Announcement, ended: bool) {
        if self.expires.is_none() {
            (announcement.finished, announcement.aborted) = (true, !ended && !announcement.live);
            self.expires = Some(io.now + if ended && !announcement.live { io.config.keep.max(LINGER) } else { LINGER });
            io.record_changed = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::Contact;

    use super::*;
    use crate::Config;

    const CLUSTER: ClusterId = 1;

    /// The source of a file, with one cluster of receivers.
    struct Sending {
        io: Io,
        announcement: Announcement,
        source: Source,
    }

    impl Sending {
        fn new() -> Self {
            let io = Io::new(Config::new(Contact::default(), "source".into()), 0, Duration::ZERO);
            let announcement = Announcement::default();
            let source = Source { census: Some(vec![CLUSTER]), ..Source::new(&io, &announcement) };
            Self { io, announcement, source }
        }

        /// The host `new` is in this state, and the host `old` waits with no sign that it can fetch chunks.
        fn tally(&mut self, state: State, reason: &str) {
            let new = Outcome { host: "new".into(), state: state.into(), reason: reason.into() };
            let old = Outcome { host: "old".into(), state: State::Receiving.into(), reason: String::new() };
            let tally = Tally { cluster: CLUSTER, outcomes: vec![new, old], ..Tally::default() };
            self.source.on_tally(&mut self.io, tally);
        }

        /// What the sender hears after this long: how `new` and `old` stand, and whether that is final.
        fn progress_after(&mut self, span: Duration, ended: bool) -> (Vec<Outcome>, bool) {
            self.io.now += span;
            self.source.tick(&mut self.io, &mut self.announcement, ended);
            match self.io.outputs.pop_back() {
                Some(Output::Progress { receivers, finished, .. }) => (receivers, finished),
                _ => panic!("the sender hears nothing"),
            }
        }
    }

    fn states(receivers: &[Outcome]) -> Vec<State> {
        receivers.iter().map(Outcome::state).collect()
    }

    #[test]
    fn a_host_that_cannot_fetch_chunks_counts_until_the_input_ends_and_is_then_named_too_old() {
        let mut sending = Sending::new();
        sending.tally(State::Receiving, CARRIES_CHUNKS);
        let (receivers, finished) = sending.progress_after(10 * TOO_OLD_AFTER, false);
        assert_eq!((states(&receivers), finished), (vec![State::Receiving, State::Receiving], false));

        let (receivers, finished) = sending.progress_after(Duration::ZERO, true);
        assert_eq!((states(&receivers), finished), (vec![State::Receiving, State::Failed], false));
        assert!(receivers[1].reason.contains("too old"));

        sending.tally(State::Done, "");
        let (receivers, finished) = sending.progress_after(Duration::ZERO, true);
        assert_eq!((states(&receivers), finished), (vec![State::Done, State::Failed], true));
    }
}
