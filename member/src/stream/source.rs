//! What only a stream's source does: counting its receivers, measuring its rate, and saying when it is over.
//!
//! ```text
//!                its sender comes back                every receiver has ended, or the sender goes
//! Unattended ───────────────────────────▶ Sending ───────────────────────────────────────────────▶ Closed
//!      │                                          ◀─────────────── the sender comes back ─────────   ▲
//!      └───────────────────────────────────── it does not ───────────────────────────────────────────┘
//! ```

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{Outcome, id::ClusterId, outcome::State};

use super::settings::Settings;
use crate::{
    api::Output,
    flow::meter::Sample,
    outbox::Outbox,
    time::Since,
    tuning::{LINGER, LIVE_END_PATIENCE, MISSING_RECEIVER_PATIENCE, RATE_FALL, RATE_PERIOD, RATE_RISE, TOO_OLD_AFTER},
    wire::{Announced, ReceiverReport},
};

pub struct Source {
    phase: Phase,
    /// How long a finished file stays available.
    keep: Duration,
    /// The clusters that have receivers, in order; `None` until the leader has said.
    expected_clusters: Option<Vec<ClusterId>>,
    /// The hosts in each cluster's last report.
    reported: BTreeMap<ClusterId, Vec<String>>,
    receivers: BTreeMap<String, Receiver>,
    /// Whether the sender has yet to hear of a change.
    has_news: bool,
    /// When the last chunk was there.
    ended_at: Option<Duration>,
    /// For a live stream whose rate was not given.
    rate_sample: Option<Sample>,
}

#[derive(Clone, Copy)]
enum Phase {
    /// It was restored from a spool, and waits for its sender.
    Unattended {
        until: Duration,
    },
    Sending,
    /// It is announced as finished or aborted, and then withdrawn.
    Closed {
        expires: Duration,
    },
}

struct Receiver {
    outcome: Outcome,
    cluster: ClusterId,
    /// Since when its cluster has not reported it.
    missing_since: Option<Duration>,
    /// Since when it has been listed with no sign that it can fetch chunks.
    unproven_since: Option<Duration>,
}

impl Source {
    pub fn new(now: Duration, settings: &Settings, announcement: &Announced) -> Self {
        let needs_measuring = announcement.live && announcement.rate_mbps == 0.0;
        Self {
            phase: Phase::Sending,
            keep: settings.keep,
            expected_clusters: None,
            reported: BTreeMap::new(),
            receivers: BTreeMap::new(),
            has_news: true,
            ended_at: None,
            rate_sample: needs_measuring.then(|| Sample::new(now)),
        }
    }

    pub fn unattended(now: Duration, settings: &Settings, announcement: &Announced) -> Self {
        let until = now.saturating_add(settings.source_patience);
        Self { phase: Phase::Unattended { until }, ..Self::new(now, settings, announcement) }
    }

    pub fn is_unattended(&self) -> bool {
        matches!(self.phase, Phase::Unattended { .. })
    }

    pub fn has_expired(&self, now: Duration) -> bool {
        matches!(self.phase, Phase::Closed { expires } if now >= expires)
    }

    fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed { .. })
    }

    // The transitions.

    pub fn resume(&mut self, announcement: &mut Announced) {
        assert!(!announcement.aborted, "an aborted session stays so");
        self.phase = Phase::Sending;
        self.has_news = true;
        announcement.finished = false;
    }

    /// The sender is done or gone. A file that reached its end is kept for late receivers.
    pub fn close(&mut self, now: Duration, announcement: &mut Announced, has_ended: bool) {
        if self.is_closed() {
            return;
        }
        let is_file = !announcement.live;
        announcement.finished = true;
        announcement.aborted = is_file && !has_ended;
        let kept = if is_file && has_ended { self.keep.max(LINGER) } else { LINGER };
        self.phase = Phase::Closed { expires: now + kept };
    }

    /// Closes it as a session that did not reach its end, even if it was closed as one that did.
    pub fn abort(&mut self, now: Duration, announcement: &mut Announced) {
        self.phase = Phase::Sending;
        self.close(now, announcement, false);
    }

    /// A closed session is kept only until every host has heard that it is over.
    pub fn linger(&mut self, now: Duration) {
        assert!(self.is_closed(), "a session is closed before it expires");
        self.phase = Phase::Closed { expires: now + LINGER };
    }

    /// Cuts the time for which a closed session is kept. Asking again does not put its end off.
    pub fn release(&mut self, now: Duration) {
        if let Phase::Closed { expires } = &mut self.phase {
            *expires = (*expires).min(now + LINGER);
        }
    }

    // Inputs.

    /// The time before now says nothing of the stream's rate.
    pub fn restart_measuring(&mut self, now: Duration) {
        self.rate_sample = self.rate_sample.map(|_| Sample::new(now));
    }

    /// Counts published bytes, without parity.
    pub fn count(&mut self, bytes: usize) {
        if let Some(sample) = &mut self.rate_sample {
            sample.bytes += bytes;
        }
    }

    pub fn expect_clusters(&mut self, clusters: Option<&[ClusterId]>) {
        self.expected_clusters = clusters.map(<[_]>::to_vec);
    }

    pub fn on_report(&mut self, now: Duration, report: ReceiverReport) {
        let cluster = report.cluster;
        let hosts = report.receivers.iter().map(|receiver| receiver.outcome.host.clone()).collect();
        // Those of the last report are missing, unless this one has them too.
        for host in self.reported.insert(cluster, hosts).unwrap_or_default() {
            if let Some(receiver) = self.receivers.get_mut(&host).filter(|receiver| receiver.cluster == cluster) {
                receiver.missing_since.get_or_insert(now);
            }
        }
        for reported in report.receivers {
            let outcome = reported.outcome;
            let known = self.receivers.get(&outcome.host);
            let unproven_since = known.map_or(Some(now), |known| known.unproven_since);
            let unproven_since = unproven_since.filter(|_| !reported.fetches_chunks);
            self.has_news |= known.is_none_or(|known| known.outcome != outcome);
            self.receivers
                .insert(outcome.host.clone(), Receiver { outcome, cluster, missing_since: None, unproven_since });
        }
    }

    /// Tells the sender what it has not heard, and says whether the announcement changed.
    pub fn tick(&mut self, now: Duration, announcement: &mut Announced, has_ended: bool, outbox: &mut Outbox) -> bool {
        match self.phase {
            Phase::Closed { .. } => return false,
            Phase::Unattended { until } if now >= until => {
                self.close(now, announcement, has_ended);
                return true;
            }
            Phase::Unattended { .. } | Phase::Sending => {}
        }
        let rate_changed = self.measure_rate(now, announcement);
        let since_end = has_ended.then(|| now.since(*self.ended_at.get_or_insert(now)));
        self.give_up_on_receivers(now, announcement.live, since_end);

        let finished = has_ended && !self.is_unattended() && self.have_all_receivers_ended();
        if self.has_news || finished {
            self.has_news = false;
            let receivers = self.receivers.values().map(|receiver| receiver.outcome.clone()).collect();
            outbox.emit(Output::Progress { session: announcement.id(), receivers, finished });
        }
        if finished {
            self.close(now, announcement, true);
        }
        rate_changed || finished
    }

    fn have_all_receivers_ended(&self) -> bool {
        let Some(expected) = &self.expected_clusters else { return false };
        let all_have_reported = expected.iter().all(|cluster| self.reported.contains_key(cluster));
        all_have_reported && self.receivers.values().all(|receiver| receiver.outcome.state() != State::Receiving)
    }

    fn give_up_on_receivers(&mut self, now: Duration, is_live: bool, since_end: Option<Duration>) {
        let before = self.receivers.len();
        self.receivers.retain(|_, receiver| {
            if receiver.outcome.state() != State::Receiving {
                return true;
            }
            let expected = self.expected_clusters.as_ref();
            if expected.is_some_and(|clusters| clusters.binary_search(&receiver.cluster).is_err()) {
                receiver.missing_since.get_or_insert(now);
            }
            let missing = receiver.missing_since.map_or(Duration::ZERO, |since| now.since(since));
            let is_too_old = !is_live && receiver.unproven_since.is_some_and(|since| now.since(since) >= TOO_OLD_AFTER);
            let reason = match since_end {
                // Viewers of a live stream come and go.
                _ if is_live && missing >= LINGER => return false,
                Some(since_end) if is_live && since_end >= LIVE_END_PATIENCE => "it did not reach the end in time",
                _ if missing >= MISSING_RECEIVER_PATIENCE => "its host left the group",
                // Only at the end, so that it still counts for a sender that waits for a number of receivers.
                Some(_) if is_too_old => "its node is too old to receive files from this one; upgrade it",
                _ => return true,
            };
            receiver.outcome.set_state(State::Failed);
            receiver.outcome.reason = reason.into();
            self.has_news = true;
            true
        });
        self.has_news |= self.receivers.len() != before;
    }

    /// Says whether the announced rate changed.
    fn measure_rate(&mut self, now: Duration, announcement: &mut Announced) -> bool {
        let Some(sample) = self.rate_sample.filter(|sample| now.since(sample.began) >= RATE_PERIOD) else {
            return false;
        };
        self.rate_sample = Some(Sample::new(now));
        let mbps = sample.rate(now).0;
        let tolerated = RATE_FALL * announcement.rate_mbps..=RATE_RISE * announcement.rate_mbps;
        if sample.bytes == 0 || tolerated.contains(&mbps) {
            return false;
        }
        announcement.rate_mbps = (mbps * 100.0).ceil() / 100.0;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        testing::{CLUSTER, ME, SESSION, START, config, drain, file_announcement},
        wire::ReportedReceiver,
    };

    /// The source of a file, with one cluster of receivers.
    struct Sending {
        now: Duration,
        announcement: Announced,
        source: Source,
    }

    impl Sending {
        fn new(begin: fn(Duration, &Settings, &Announced) -> Source) -> Self {
            let announcement = Announced::new(file_announcement(SESSION, 1)).unwrap();
            let mut source = begin(START, &Settings::new(ME, &config()), &announcement);
            source.expect_clusters(Some(&[CLUSTER]));
            Self { now: START, announcement, source }
        }

        /// The host `old` shows no sign that it can fetch chunks.
        fn report(&mut self, hosts: &[(&str, State)]) {
            let receiver = |&(host, state): &(&str, State)| ReportedReceiver {
                outcome: Outcome { host: host.into(), state: state.into(), reason: String::new() },
                fetches_chunks: host != "old" && state == State::Receiving,
            };
            let receivers = hosts.iter().map(receiver).collect();
            self.source.on_report(self.now, ReceiverReport { session: SESSION, cluster: CLUSTER, receivers });
        }

        fn tick_after(&mut self, span: Duration, has_ended: bool) -> Vec<Output> {
            self.now += span;
            let mut outbox = Outbox::new(ME.id);
            self.source.tick(self.now, &mut self.announcement, has_ended, &mut outbox);
            drain(&mut outbox)
        }

        /// What the sender hears after this long: how the hosts stand, and whether that is final.
        fn progress_after(&mut self, span: Duration, has_ended: bool) -> (Vec<Outcome>, bool) {
            match self.tick_after(span, has_ended).pop() {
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
        let mut sending = Sending::new(Source::new);
        sending.report(&[("new", State::Receiving), ("old", State::Receiving)]);
        let (receivers, finished) = sending.progress_after(10 * TOO_OLD_AFTER, false);
        assert_eq!((states(&receivers), finished), (vec![State::Receiving, State::Receiving], false));

        let (receivers, finished) = sending.progress_after(Duration::ZERO, true);
        assert_eq!((states(&receivers), finished), (vec![State::Receiving, State::Failed], false));
        assert!(receivers[1].reason.contains("too old"));

        sending.report(&[("new", State::Done), ("old", State::Receiving)]);
        let (receivers, finished) = sending.progress_after(Duration::ZERO, true);
        assert_eq!((states(&receivers), finished), (vec![State::Done, State::Failed], true));
    }

    #[test]
    fn a_receiver_that_vanishes_is_waited_for_and_then_failed_and_the_file_is_kept() {
        let mut sending = Sending::new(Source::new);
        sending.report(&[("new", State::Receiving)]);
        sending.report(&[]);
        let (_, finished) = sending.progress_after(MISSING_RECEIVER_PATIENCE / 2, true);
        assert!(!finished);

        let (receivers, finished) = sending.progress_after(MISSING_RECEIVER_PATIENCE / 2, true);
        assert_eq!((states(&receivers), finished), (vec![State::Failed], true));
        assert!(!sending.source.has_expired(sending.now + LINGER));
        assert!(sending.source.has_expired(sending.now + config().keep));
    }

    #[test]
    fn half_a_file_whose_sender_does_not_come_back_is_aborted() {
        let mut sending = Sending::new(Source::unattended);
        sending.tick_after(config().source_patience / 2, false);
        assert!(!sending.announcement.finished);

        sending.tick_after(config().source_patience / 2, false);
        assert!(sending.announcement.aborted && sending.source.has_expired(sending.now + LINGER));
    }
}
