//! Stories of one host and its parents. The test plays the parents.

use std::{collections::BTreeMap, ops::Range};

use super::*;
use crate::{
    flow::buffer::Position,
    random::Random,
    testing::{LANE, ME, SOURCE, START, ms, peer, random, sent},
    tuning::{CORRUPT_BACKOFF, METER_PERIOD, SLOW_START_BYTES, TICK},
    wire::{self, Incoming, Pull, StreamMessage},
};

const PLANNED: Peer = peer(2);
const BACKUP: Peer = peer(3);
const LAST_BACKUP: Peer = peer(4);

struct Story {
    upstream: Upstream,
    now: Duration,
    /// One past the host's newest chunk. It has no gap.
    head: Seq,
    random: Random,
    outbox: Outbox,
    /// The last pull at each host that has not been left since.
    pulls: BTreeMap<HostId, Pull>,
    fetches: Vec<(Peer, Range<Seq>)>,
}

impl Story {
    fn joining() -> Self {
        let mut story = Self {
            upstream: Upstream::new(START, ME.id, LANE),
            now: START,
            head: Seq(100),
            random: random(),
            outbox: Outbox::new(ME.id),
            pulls: BTreeMap::new(),
            fetches: Vec::new(),
        };
        story.assign(&[PLANNED, BACKUP, LAST_BACKUP]);
        story
    }

    fn attached() -> Self {
        let mut story = Self::joining();
        story.hear_fed(PLANNED);
        story
    }

    fn step<T>(&mut self, step: impl FnOnce(&mut Upstream, &mut Context) -> T) -> T {
        let position = Some(Position { next: self.head, head: self.head });
        let mut cx = Context { now: self.now, position, random: &mut self.random, outbox: &mut self.outbox };
        let result = step(&mut self.upstream, &mut cx);
        for (to, body) in sent(&mut self.outbox) {
            match wire::decode(body) {
                Some(Incoming::Stream(StreamMessage::Pull(pull))) => _ = self.pulls.insert(to.id, pull),
                Some(Incoming::Stream(StreamMessage::Leave(_))) => _ = self.pulls.remove(&to.id),
                Some(Incoming::Stream(StreamMessage::Fetch(fetch))) => self.fetches.push((to, fetch.gap)),
                _ => panic!("a child only fetches, pulls and leaves"),
            }
        }
        result
    }

    fn assign(&mut self, parents: &[Peer]) {
        self.step(|upstream, cx| upstream.assign(cx.now, parents, cx.outbox));
        self.wait(Duration::ZERO);
    }

    /// Lets time pass, and then ticks.
    fn wait(&mut self, span: Duration) {
        self.now += span;
        self.step(Upstream::tick);
    }

    fn hear(&mut self, from: Peer, path: &[HostId], head: Seq) {
        let epoch = self.pulls[&from.id].epoch;
        let keepalive =
            Keepalive { lane: LANE, epoch, path: path.to_vec(), start: None, sent: Seq(0), head, source_head: head };
        self.step(|upstream, cx| {
            if upstream.on_keepalive(cx.now, from.id, &keepalive) {
                upstream.follow(cx, from.id, keepalive);
            }
        });
    }

    fn hear_fed(&mut self, from: Peer) {
        self.hear(from, &[SOURCE.id, from.id], self.head);
    }

    fn hear_cut_off(&mut self, from: Peer) {
        self.hear(from, &[], self.head);
    }

    fn back_off(&mut self, host: Peer, span: Duration) {
        self.step(|upstream, cx| upstream.back_off(cx.now, host.id, span, cx.outbox));
        self.wait(Duration::ZERO);
    }

    fn poll_starvation(&mut self) -> Option<Starvation> {
        self.upstream.poll_starvation(self.now, self.head)
    }

    fn parent(&self) -> Option<Peer> {
        self.upstream.parent().map(|parent| parent.peer)
    }

    #[track_caller]
    fn assert_pulls_from(&self, hosts: &[Peer]) {
        let expected: Vec<_> = hosts.iter().map(|host| host.id).collect();
        assert_eq!(Vec::from_iter(self.pulls.keys().copied()), expected);
    }
}

#[test]
fn at_the_start_the_planned_parent_gets_time_to_be_fed() {
    let mut story = Story::joining();
    story.wait(FIRST_HEDGE - ms(1));
    story.assert_pulls_from(&[PLANNED]);

    story.hear_fed(PLANNED);
    assert_eq!(story.upstream.path(), [SOURCE.id, PLANNED.id, ME.id]);
}

#[test]
fn when_the_parent_falls_silent_the_backups_are_asked_in_turn_and_the_first_that_is_fed_is_adopted() {
    let mut story = Story::attached();
    story.wait(PARENT_SILENCE - ms(1));
    assert_eq!(story.parent(), Some(PLANNED));

    story.wait(ms(1));
    assert!(matches!(story.upstream.state, State::Orphaned { .. }));
    story.assert_pulls_from(&[PLANNED, BACKUP]);
    let pull = story.pulls[&BACKUP.id];
    assert!(pull.is_backup && pull.replaces == Some(PLANNED.id) && pull.next == Some(story.head));

    story.wait(HEDGE);
    story.assert_pulls_from(&[PLANNED, BACKUP, LAST_BACKUP]);
    story.hear_fed(LAST_BACKUP);
    assert_eq!(story.parent(), Some(LAST_BACKUP));
    story.assert_pulls_from(&[LAST_BACKUP]);
}

#[test]
fn an_orphan_on_a_long_path_asks_sooner_the_more_backups_are_silent() {
    let rtt = ms(400);
    let hosts = [PLANNED, BACKUP, LAST_BACKUP, peer(5)];
    let mut story = Story::joining();
    story.assign(&hosts);
    story.wait(rtt);
    story.hear_fed(PLANNED);
    story.wait(PARENT_SILENCE + rtt / 2);
    story.wait(HEDGE + rtt / 4);
    story.assert_pulls_from(&hosts[..2]);
    story.wait(rtt / 4);
    story.assert_pulls_from(&hosts[..3]);
    story.wait(HEDGE + rtt / 4);
    story.assert_pulls_from(&hosts);
}

#[test]
fn a_parent_that_was_only_slow_is_taken_back() {
    let mut story = Story::attached();
    story.wait(PARENT_SILENCE);
    story.hear_fed(PLANNED);
    assert_eq!(story.parent(), Some(PLANNED));
    story.assert_pulls_from(&[PLANNED]);
}

#[test]
fn the_hosts_own_pause_is_not_the_parents_silence() {
    let mut story = Story::attached();
    story.upstream.discount_pause(10 * PARENT_SILENCE);
    story.wait(10 * PARENT_SILENCE);
    assert_eq!(story.parent(), Some(PLANNED));
}

#[test]
fn a_parent_that_is_cut_off_gets_time_to_repair_itself() {
    let mut story = Story::attached();
    while story.parent().is_some() {
        story.hear_cut_off(PLANNED);
        assert_eq!(story.upstream.path(), []);
        story.wait(ms(10));
    }
    assert_eq!(story.now - START, PARENT_SILENCE + CUT_OFF_PATIENCE + 3 * CUT_OFF_PATIENCE_PER_HOP);
}

#[test]
fn a_backup_that_is_repairing_itself_is_waited_for() {
    let mut story = Story::attached();
    story.wait(PARENT_SILENCE);
    story.hear_cut_off(BACKUP);
    story.wait(CUT_OFF_PATIENCE - ms(1));
    story.assert_pulls_from(&[PLANNED, BACKUP]);
}

#[test]
fn a_host_below_this_one_is_never_adopted() {
    let mut story = Story::attached();
    story.wait(PARENT_SILENCE);
    story.hear(BACKUP, &[SOURCE.id, ME.id, BACKUP.id], story.head);
    assert_eq!(story.parent(), None);
}

#[test]
fn a_planned_move_keeps_the_old_parent_until_the_new_one_has_caught_up() {
    let mut story = Story::attached();
    for _ in 0..2 {
        story.now += METER_PERIOD;
        story.poll_starvation();
    }
    story.hear_fed(PLANNED);
    story.assign(&[BACKUP]);
    assert!(matches!(story.upstream.state, State::Switching { .. }));
    assert_eq!(story.pulls[&BACKUP.id].window_bytes, 0);

    story.hear(BACKUP, &[SOURCE.id, BACKUP.id], story.head.minus(1));
    assert_eq!(story.parent(), Some(PLANNED));
    story.hear_fed(BACKUP);
    assert_eq!(story.parent(), Some(BACKUP));
    assert_eq!(story.pulls[&BACKUP.id].window_bytes, SLOW_START_BYTES);
}

#[test]
fn after_a_planned_move_the_old_parent_sends_on_until_the_new_one_does_or_has_had_its_time() {
    let moved = || {
        let mut story = Story::attached();
        story.assign(&[BACKUP]);
        story.hear_fed(BACKUP);
        story.assert_pulls_from(&[PLANNED, BACKUP]);
        story
    };
    let mut story = moved();
    story.step(|upstream, cx| upstream.on_data(cx, BACKUP.id, 100));
    story.assert_pulls_from(&[BACKUP]);

    let mut story = moved();
    for _ in 0..2 {
        story.hear_fed(BACKUP);
        story.wait(MOVE_OVERLAP / 2);
    }
    story.assert_pulls_from(&[BACKUP]);
}

#[test]
fn a_successor_is_asked_for_data_at_once_if_the_old_parent_fails() {
    let mut story = Story::attached();
    story.assign(&[BACKUP]);
    story.back_off(PLANNED, BACKOFF);
    story.assert_pulls_from(&[BACKUP]);
    assert_eq!(story.pulls[&BACKUP.id].window_bytes, SLOW_START_BYTES);
}

#[test]
fn a_refusal_from_an_earlier_epoch_is_ignored() {
    let mut story = Story::attached();
    let old_epoch = story.pulls[&PLANNED.id].epoch;
    story.step(Upstream::restart_parent);
    story.step(|upstream, cx| upstream.on_refusal(cx.now, PLANNED.id, &Refusal::new(LANE, old_epoch), cx.outbox));
    assert_eq!(story.parent(), Some(PLANNED));

    let epoch = story.pulls[&PLANNED.id].epoch;
    story.step(|upstream, cx| upstream.on_refusal(cx.now, PLANNED.id, &Refusal::new(LANE, epoch), cx.outbox));
    assert_eq!(story.parent(), None);
}

#[test]
fn the_window_grows_with_what_arrives() {
    let mut story = Story::attached();
    story.step(|upstream, cx| upstream.on_data(cx, PLANNED.id, SLOW_START_BYTES));
    assert_eq!(story.pulls[&PLANNED.id].window_bytes, 3 * SLOW_START_BYTES);
}

#[test]
fn an_orphan_that_nobody_feeds_tells_its_leader_but_not_too_often() {
    let mut story = Story::attached();
    story.wait(PARENT_SILENCE);
    assert_eq!(story.poll_starvation(), None);

    story.wait(REPORT_ORPHANED_AFTER);
    assert_eq!(story.poll_starvation(), Some(Starvation { lane: LANE, parent: PLANNED.id, rate: Mbps(0.0) }));
    story.wait(REPORT_ORPHANED_AGAIN - ms(1));
    assert_eq!(story.poll_starvation(), None);
}

#[test]
fn a_host_that_starves_on_its_backup_tries_a_parent_again_that_once_corrupted_data() {
    let mut story = Story::attached();
    story.back_off(PLANNED, CORRUPT_BACKOFF);

    // The backup gets ever further ahead, and nothing comes through from it.
    let mut backup_head = story.head;
    let report = loop {
        story.assert_pulls_from(&[BACKUP]);
        backup_head = backup_head.plus(10);
        story.hear(BACKUP, &[SOURCE.id, BACKUP.id], backup_head);
        story.wait(TICK);
        if let Some(report) = story.poll_starvation() {
            break report;
        }
    };
    assert_eq!(report.parent, BACKUP.id);

    story.wait(TICK);
    assert!(story.now < START + CORRUPT_BACKOFF);
    story.hear_fed(PLANNED);
    assert_eq!(story.parent(), Some(PLANNED));
}

#[test]
fn an_orphan_whose_backups_are_all_full_goes_to_a_child_of_theirs() {
    let nephew = peer(9);
    let mut story = Story::attached();
    story.back_off(PLANNED, BACKOFF);
    for full in [BACKUP, LAST_BACKUP] {
        let refusal = Refusal { referrals: vec![ME, nephew], ..story.pulls[&full.id].refusal() };
        story.step(|upstream, cx| upstream.on_refusal(cx.now, full.id, &refusal, cx.outbox));
        story.wait(Duration::ZERO);
    }
    story.assert_pulls_from(&[nephew]);
    story.hear_fed(nephew);
    assert_eq!(story.parent(), Some(nephew));
}

#[test]
fn a_new_parent_hears_at_the_next_tick_of_chunks_that_the_old_one_still_delivered() {
    let mut story = Story::attached();
    story.head = story.head.plus(3);
    story.wait(TICK);
    assert_eq!(story.pulls[&PLANNED.id].next, Some(story.head));
}

#[test]
fn the_first_backup_is_asked_for_one_chunk_while_a_silent_parent_is_still_waited_for() {
    let mut story = Story::attached();
    story.wait(TICK);
    assert_eq!(story.fetches, []);

    story.wait(PARENT_DOUBT - TICK);
    story.wait(TICK);
    assert_eq!(story.fetches, [(BACKUP, Seq(100)..Seq(101))]);
    story.assert_pulls_from(&[PLANNED]);
}

#[test]
fn a_host_that_starves_under_a_parent_that_is_not_planned_moves_though_the_planned_one_is_behind() {
    let mut story = Story::attached();
    story.assign(&[BACKUP]);
    let mut has_starved = false;
    for backlog in (1..10).map(|periods| 20 * periods) {
        story.now += METER_PERIOD;
        story.hear(PLANNED, &[SOURCE.id, PLANNED.id], Seq(story.head.0 + backlog));
        has_starved = story.poll_starvation().is_some();
        if has_starved {
            break;
        }
    }
    assert!(has_starved);
    story.hear(BACKUP, &[SOURCE.id, BACKUP.id], story.head.minus(50));
    assert_eq!(story.parent(), Some(BACKUP));
}
