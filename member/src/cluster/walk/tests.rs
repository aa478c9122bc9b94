//! Stories of one joiner. The test plays its guide, the leaders that it pings, and its driver.

use treecast_proto::message::Body;

use super::*;
use crate::{
    testing::{CLUSTER, ME, START, config, drain, ms, peer, random, sent},
    wire::{Home, Succession, seed_contact},
};

const SEED: Peer = peer(2);
const GUIDE: Peer = peer(3);
const OTHER_LEADER: Peer = peer(4);
const NEAR: Duration = ms(3);
const FAR: Duration = ms(80);

struct Story {
    walk: Walk,
    now: Duration,
    record: Record,
    random: Random,
    outbox: Outbox,
}

impl Story {
    fn new(me: Peer) -> Self {
        Self::following(me, Lead::None)
    }

    /// The cluster that [`GUIDE`] led is lost.
    fn of_survivor(heirs: &[Peer]) -> Self {
        let succession = Succession { heirs: heirs.to_vec(), place: Place { point: vec![7.0], ..Place::default() } };
        let home =
            Home { supernodes: vec![GUIDE], others: vec![SEED], succession: Some(succession), ..Home::default() };
        let mut story = Self::following(ME, Lead::Survivors(Line::of(&home, ME.id).unwrap()));
        assert!(story.tick(true).is_none());
        story
    }

    fn following(me: Peer, lead: Lead) -> Self {
        let joiner =
            Joiner { me, zone: String::new(), policy: Policy::default(), known: Vec::new(), first_revision: 0 };
        let mut random = random();
        let walk = Walk::new(START, joiner, lead, &mut random);
        Self { walk, now: START, record: Record::new(START, &config()), random, outbox: Outbox::new(me.id) }
    }

    /// A joiner that has a guide, has pinged the one cluster that this named, and has had the answer after `rtt`.
    fn after_ping(me: Peer, rtt: Duration) -> Self {
        let mut story = Self::new(me);
        story.hear_who_leads(Vec::new());
        story.answer_probe(NEAR);
        story.hear_candidates(vec![Candidate {
            cluster: CLUSTER,
            leader: Some(OTHER_LEADER),
            place: Place::default(),
        }]);
        story.answer_probe(rtt);
        story
    }

    fn step<T>(&mut self, step: impl FnOnce(&mut Walk, &mut Context) -> T) -> T {
        let mut cx =
            Context { now: self.now, record: &self.record, random: &mut self.random, outbox: &mut self.outbox };
        step(&mut self.walk, &mut cx)
    }

    fn tick(&mut self, may_found_alone: bool) -> Option<Founding> {
        self.step(|walk, cx| walk.tick(cx, &[SEED.address], may_found_alone))
    }

    fn hear_candidates(&mut self, clusters: Vec<Candidate>) -> Option<Founding> {
        self.step(|walk, cx| {
            walk.on_candidates(cx, GUIDE, Candidates { clusters, cluster_count: 2, point: Vec::new() })
        })
    }

    fn hear_who_leads(&mut self, stand_in: Vec<Candidate>) -> Option<Founding> {
        self.step(|walk, cx| walk.on_candidates(cx, GUIDE, Candidates { clusters: stand_in, ..Candidates::default() }))
    }

    fn answer_probe(&mut self, rtt: Duration) {
        let Some(Output::Probe { id, .. }) = drain(&mut self.outbox).pop() else { panic!("no probe is under way") };
        let trace = Trace { rtt_us: rtt.as_micros() as u32, ..Trace::default() };
        assert!(self.step(|walk, cx| walk.on_probed(cx, id, Some(trace))).is_none());
    }
}

#[test]
fn a_joiner_asks_its_seed_and_then_the_leader_that_the_seed_names() {
    let mut story = Story::new(ME);
    story.tick(false);
    assert!(matches!(drain(&mut story.outbox)[..], [Output::Send { to, .. }] if to == seed_contact(SEED.address)));

    story.step(|walk, cx| walk.on_redirect(cx, SEED, GUIDE));
    assert!(matches!(sent(&mut story.outbox)[..], [(GUIDE, Body::Locate(_))]));
}

#[test]
fn two_followers_that_name_each_other_do_not_bounce_the_request() {
    let mut story = Story::new(ME);
    story.step(|walk, cx| walk.on_redirect(cx, SEED, GUIDE));
    story.step(|walk, cx| walk.on_redirect(cx, GUIDE, SEED));
    assert_eq!(sent(&mut story.outbox).len(), 1);
}

#[test]
fn a_second_answer_to_the_first_word_is_not_taken_for_a_group_with_no_near_cluster() {
    let mut story = Story::new(ME);
    story.hear_who_leads(Vec::new());
    story.answer_probe(NEAR);
    assert!(story.hear_who_leads(Vec::new()).is_none());
    assert!(matches!(story.walk.stage, Stage::Locating));
}

#[test]
fn a_busy_leader_names_another_guide() {
    let mut story = Story::new(ME);
    story.hear_who_leads(vec![Candidate { cluster: CLUSTER, leader: Some(OTHER_LEADER), place: Place::default() }]);
    story.answer_probe(NEAR);
    assert!(matches!(sent(&mut story.outbox)[..], [(OTHER_LEADER, Body::Locate(_))]));
}

#[test]
fn a_near_cluster_is_joined() {
    let mut story = Story::after_ping(ME, NEAR);
    assert!(matches!(sent(&mut story.outbox)[..], [(OTHER_LEADER, Body::Heartbeat(_))]));
}

#[test]
fn with_only_far_clusters_the_joiner_founds_its_own_and_knows_whom_to_ask_for_the_directory() {
    let mut story = Story::after_ping(ME, FAR);
    let founding = story.hear_candidates(Vec::new()).unwrap();
    assert_eq!(founding.others, [OTHER_LEADER, GUIDE]);
}

#[test]
fn a_host_that_only_dials_out_joins_a_far_cluster() {
    let mut unreachable = ME;
    unreachable.address.set_port(0);
    let mut story = Story::after_ping(unreachable, FAR);
    assert!(story.hear_candidates(Vec::new()).is_none());
    assert!(story.walk.is_joining(OTHER_LEADER.id));
}

#[test]
fn a_refusal_counts_only_once_the_leader_has_had_time_to_found_its_cluster() {
    let mut story = Story::after_ping(ME, NEAR);
    story.step(|walk, cx| walk.on_turned_away(cx, OTHER_LEADER));
    assert!(story.walk.is_joining(OTHER_LEADER.id));

    story.now += FOUNDING_TAKES;
    story.step(|walk, cx| walk.on_turned_away(cx, OTHER_LEADER));
    assert!(matches!(story.walk.stage, Stage::Locating));
}

#[test]
fn a_silent_guide_makes_the_walk_start_over() {
    let mut story = Story::after_ping(ME, FAR);
    story.now += GUIDE_PATIENCE;
    story.tick(false);
    assert!(matches!(story.walk.stage, Stage::Asking));
}

#[test]
fn with_silent_seeds_only_a_host_that_may_do_so_founds_a_cluster() {
    let mut story = Story::new(ME);
    assert!(story.tick(true).is_none());
    story.now += FOUND_ALONE_AFTER;
    assert!(story.tick(false).is_none());
    assert!(story.tick(true).is_some());
}

#[test]
fn a_joiner_outwaits_a_slow_commit_while_the_leader_says_that_it_is_under_way() {
    let mut story = Story::after_ping(ME, NEAR);
    while story.now < START + MAX_JOIN_WAIT {
        story.tick(false);
        assert!(story.walk.is_joining(OTHER_LEADER.id));
        story.walk.on_admission_pending(story.now, OTHER_LEADER);
        story.now += WALK_RETRY;
    }
    story.tick(false);
    assert!(matches!(story.walk.stage, Stage::Locating));
}

#[test]
fn the_first_survivor_in_the_line_founds_a_cluster_at_the_old_place() {
    let mut story = Story::of_survivor(&[ME, OTHER_LEADER]);
    story.now += LINE_SILENCE;
    story.step(|walk, cx| walk.on_turned_away(cx, OTHER_LEADER));
    let founding = story.tick(true).unwrap();
    assert_eq!((founding.place.point, founding.others), (vec![7.0], vec![SEED]));
}

#[test]
fn a_later_survivor_waits_for_an_earlier_one_and_joins_it() {
    let mut story = Story::of_survivor(&[OTHER_LEADER, ME]);
    story.now += LINE_SILENCE;
    story.step(|walk, cx| walk.on_turned_away(cx, OTHER_LEADER));
    assert!(story.tick(true).is_none());
    story.walk.on_admission_pending(story.now, OTHER_LEADER);
    assert!(matches!(story.walk.stage, Stage::Joining { leader: OTHER_LEADER }));
}

#[test]
fn a_survivor_walks_if_the_whole_line_is_dead() {
    let mut story = Story::of_survivor(&[OTHER_LEADER]);
    story.now += LINE_SILENCE;
    assert!(story.tick(true).is_none());
    assert!(matches!(story.walk.stage, Stage::Asking));
}

#[test]
fn a_host_that_comes_back_joins_the_leader_that_its_old_line_names_and_founds_nothing() {
    let succession = Some(Succession { heirs: vec![GUIDE], place: Place::default() });
    let home = Home { supernodes: vec![ME], succession, ..Home::default() };
    let mut story = Story::following(ME, Lead::Survivors(Line::of(&home, ME.id).unwrap().for_return()));
    story.tick(true);
    story.step(|walk, cx| walk.on_redirect(cx, GUIDE, OTHER_LEADER));
    assert!(matches!(sent(&mut story.outbox)[..], [(GUIDE, Body::Heartbeat(_)), (OTHER_LEADER, Body::Heartbeat(_))]));

    story.now += LINE_SILENCE;
    assert!(story.tick(true).is_none());
    assert!(matches!(story.walk.stage, Stage::Asking));
}
