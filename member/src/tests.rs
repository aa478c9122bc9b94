//! Stories of a whole member, with the test in the parts of its leader, its peers and its clients.

use std::{sync::Arc, time::Duration};

use treecast_proto::{
    self as proto, Announcement, Chunk, Message,
    id::{Seq, SessionId},
    message::Body,
    outcome::State,
};
use treecast_swarm::{ChunkHash, ChunkIndex, Event, Listing, Manifest, PageWriter, Peer};

use crate::{
    Config, Input, Member, Neighbours, Output, ReceiverId, Resume,
    testing::{CLUSTER, ME, SESSION, START, chunk, config, file_announcement, live_announcement, ms, peer, pull},
    tuning::{
        CLUSTER_LOST_AFTER, DRAIN_CHILDREN, IDLE_TICK, LINGER, OLD_SENDER_COUNTS_IN, RECEIVER_CREDIT_BYTES,
        REPAIR_SPAN, SHUTDOWN_LIMIT, TICK,
    },
    wire::{Affiliation, Home, Pull, RaftId},
};

const LEADER: Peer = peer(2);
const PARENT: Peer = peer(3);

/// A member of [`CLUSTER`], and all that it has put out.
struct Host {
    member: Member,
    now: Duration,
    outputs: Vec<Output>,
    /// As last sent to the leader.
    record: proto::Record,
    /// What the leader says, each time that it is asked.
    view: proto::View,
}

impl Host {
    fn new(config: Config) -> Self {
        let affiliation = Some(Affiliation { cluster: CLUSTER, raft_id: RaftId(7) });
        let home = Home { affiliation, supernodes: vec![LEADER], others: Vec::new(), succession: None };
        let member = Member::new(config, 0, vec![(0, home.encode(ME.id))], START);
        let view = proto::View { cluster: CLUSTER.to_wire(), supernodes: vec![LEADER.to_wire()], ..Default::default() };
        let mut host = Self { member, now: START, outputs: Vec::new(), record: proto::Record::default(), view };
        host.list(&[]);
        host
    }

    /// A relay of the live stream.
    fn relay(max_children: u32) -> Self {
        let mut host = Self::new(Config { max_children, ..config() });
        let lane = proto::LaneAssignment { parents: vec![PARENT.to_wire()], ..Default::default() };
        let assignment = proto::Assignment { session: SESSION.to_wire(), lanes: vec![lane], ..Default::default() };
        host.view.assignments.push(assignment);
        host.list(&[live_announcement()]);
        host
    }

    fn input(&mut self, input: Input) {
        self.member.handle_input(self.now, input);
        self.collect();
    }

    fn collect(&mut self) {
        while let Some(output) = self.member.poll_output() {
            if let Output::Send { message: Message { body: Some(Body::Heartbeat(heartbeat)) }, .. } = &output
                && let Some(record) = &heartbeat.record
            {
                self.record = *record.clone();
            }
            self.outputs.push(output);
        }
    }

    fn hear(&mut self, from: Peer, body: impl Into<Body>) {
        self.input(Input::Message { from: from.to_wire(), message: Message { body: Some(body.into()) } });
    }

    /// The leader lists these sessions.
    fn list(&mut self, announcements: &[Announcement]) {
        self.view.announcements = announcements.to_vec();
        self.view.serial += 1;
        self.hear(LEADER, Body::View(Box::new(self.view.clone())));
    }

    /// Lets time pass, with a leader that stays alive.
    fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while self.member.poll_deadline() <= end {
            self.now = self.now.max(self.member.poll_deadline());
            self.member.handle_deadline(self.now);
            self.hear(LEADER, Body::Pulse(proto::Pulse { cluster: CLUSTER.to_wire(), term: 0 }));
        }
        self.now = end;
    }

    fn subscribe(&mut self, receiver: ReceiverId, name: &str) {
        self.input(Input::Subscribe { receiver, name: name.into(), next: false, resume: None });
    }

    fn unsubscribe(&mut self, receiver: ReceiverId, result: Result<(), &str>) {
        self.input(Input::Unsubscribe { receiver, result: result.map_err(String::from) });
    }

    /// A local sender gives it a file of one chunk, and is still there.
    fn send_file(&mut self) {
        let announcement = file_announcement(SESSION, 0);
        let mut writer = PageWriter::after(SESSION, &Manifest::default());
        let hash = ChunkHash::of(b"x");
        let listing = Listing { hash, length: 1, stamp_us: 0, entry: false, tables: Default::default() };
        writer.push(listing, Some(hash.0.to_vec().into()));
        let page = Arc::new(writer.close(|body| proto::SignedPage { body, ..Default::default() }).unwrap());
        self.input(Input::Announce(announcement));
        self.input(Input::File { session: SESSION, event: Event::PageStored { page, held: vec![ChunkIndex(0)] } });
    }

    fn feed(&mut self, chunk: Arc<Chunk>) {
        self.input(Input::Chunk { from: PARENT.id, chunk });
    }

    /// Takes all the outputs, and gives what `pick` finds in them.
    fn take<T>(&mut self, pick: impl Fn(Output) -> Option<T>) -> Vec<T> {
        self.outputs.drain(..).filter_map(pick).collect()
    }

    fn refused_hosts(&mut self) -> Vec<Peer> {
        self.take(|output| match output {
            Output::Send { to, message: Message { body: Some(Body::Beat(beat)) } } if beat.refused => {
                Peer::from_wire(to)
            }
            _ => None,
        })
    }

    fn delivered_blocks(&mut self) -> Vec<u64> {
        self.take(|output| if let Output::Deliver { chunk, .. } = output { Some(chunk.seq) } else { None })
    }

    fn begun_sessions(&mut self) -> Vec<SessionId> {
        self.take(|output| match output {
            Output::Begin { announcement, .. } => SessionId::from_wire(announcement.session),
            _ => None,
        })
    }

    /// How its one session stands, as the leader knows it.
    fn state(&self) -> State {
        let [part] = &self.record.parts[..] else { panic!("not one session: {:?}", self.record.parts) };
        part.state()
    }
}

const fn session(number: u64) -> SessionId {
    SessionId::from_wire(number).unwrap()
}

#[test]
fn a_full_host_refuses_a_backup_pull_and_evicts_an_unplanned_child_for_a_planned_one() {
    let mut host = Host::relay(1);
    host.hear(peer(4), Pull { is_backup: true, ..pull() });
    host.hear(peer(5), Pull { is_backup: true, ..pull() });
    assert_eq!(host.refused_hosts(), [peer(5)]);

    host.hear(peer(6), pull());
    assert_eq!(host.refused_hosts(), [peer(4)]);
    host.hear(peer(7), pull());
    assert_eq!(host.refused_hosts(), [peer(7)]);
}

#[test]
fn a_leaving_host_takes_no_new_child_and_sends_its_own_away_before_it_stops() {
    let mut host = Host::relay(8);
    host.hear(peer(4), pull());
    host.input(Input::Shutdown);
    host.hear(peer(5), pull());
    assert_eq!(host.refused_hosts(), [peer(5)]);
    assert!(host.record.leaving);

    host.wait(DRAIN_CHILDREN + TICK);
    assert_eq!(host.refused_hosts(), [peer(4)]);
    host.wait(SHUTDOWN_LIMIT);
    assert!(matches!(host.outputs.last(), Some(Output::Stopped(Ok(())))));
}

#[test]
fn a_receiver_is_served_no_further_than_its_credit() {
    let mut host = Host::relay(8);
    host.subscribe(1, "show");
    (0..3).for_each(|seq| host.feed(chunk(seq, RECEIVER_CREDIT_BYTES / 2)));
    assert_eq!(host.delivered_blocks(), [0, 1]);

    host.input(Input::Consumed { receiver: 1, bytes: 1 });
    assert_eq!(host.delivered_blocks(), [2]);
}

#[test]
fn a_receiver_waits_at_a_gap_until_that_is_past_repair() {
    let mut host = Host::relay(8);
    host.subscribe(1, "show");
    host.feed(chunk(0, 10));
    host.feed(chunk(3, 10));
    host.wait(REPAIR_SPAN - ms(1));
    assert_eq!(host.delivered_blocks(), [0]);

    host.wait(TICK);
    assert_eq!(host.delivered_blocks(), [3]);
    assert_eq!(host.member.vitals(host.now).counters.skipped_blocks, 2);
}

#[test]
fn a_live_receiver_moves_on_when_its_source_starts_again() {
    let mut host = Host::relay(8);
    host.subscribe(1, "show");
    host.list(&[live_announcement(), Announcement { session: 61, started_ms: 1, ..live_announcement() }]);
    assert_eq!(host.begun_sessions(), [SESSION, session(61)]);
}

/// A host with a receiver of the live stream and a place in a standby session, and that session's announcement.
fn viewer_with_a_standby() -> (Host, Announcement) {
    let mut standby = Announcement { session: 61, ..live_announcement() };
    standby.mark_standby();
    let mut host = Host::relay(8);
    host.subscribe(1, "show");
    host.view.assignments.push(proto::Assignment { session: 61, ..host.view.assignments[0].clone() });
    host.list(&[live_announcement(), standby.clone()]);
    assert_eq!(host.begun_sessions(), [SESSION]);
    (host, standby)
}

#[test]
fn a_live_receiver_moves_to_a_standby_with_its_first_chunk_whatever_the_leader_lists() {
    let (mut host, standby) = viewer_with_a_standby();
    host.wait(IDLE_TICK);
    assert!(host.record.parts.iter().any(|part| part.session == 61), "it asks for a place in the standby's tree");

    host.feed(Arc::new(Chunk { session: 61, ..Chunk::clone(&chunk(0, 10)) }));
    assert_eq!(host.begun_sessions(), [session(61)]);
    host.list(&[live_announcement(), standby]);
    host.feed(chunk(7, 10));
    host.feed(Arc::new(Chunk { session: 61, ..Chunk::clone(&chunk(1, 10)) }));
    assert_eq!(host.delivered_blocks(), [1]);
}

#[test]
fn a_live_receiver_moves_to_a_standby_once_if_the_leader_knows_of_the_takeover_first() {
    let (mut host, mut standby) = viewer_with_a_standby();
    standby.take_over(5);
    host.list(&[live_announcement(), standby.clone()]);
    host.feed(Arc::new(Chunk { session: 61, ..Chunk::clone(&chunk(0, 10)) }));
    host.list(&[standby]);
    assert_eq!(host.begun_sessions(), [session(61)]);
}

#[test]
fn a_timer_that_is_set_in_the_past_is_no_pause_and_hides_no_silence() {
    let mut host = Host::new(config());
    while host.now < START + 2 * CLUSTER_LOST_AFTER {
        host.now += ms(50);
        host.member.resources.stream_alarm.wake_by(START);
        host.input(Input::MayFound);
        host.member.handle_deadline(host.now);
    }
    assert_ne!(host.member.vitals(host.now).cluster, Some(CLUSTER.to_wire()));
}

#[test]
fn a_receiver_of_an_old_senders_file_fails_at_once_but_is_counted_first() {
    let mut host = Host::new(config());
    host.list(&[Announcement { live: false, ..live_announcement() }]);
    host.subscribe(1, "show");
    assert!(host.outputs.iter().any(|output| matches!(output, Output::Failed { receiver: 1, .. })));
    assert_eq!((host.state(), host.record.parts[0].lame), (State::Receiving, true));

    host.wait(OLD_SENDER_COUNTS_IN + TICK);
    assert_eq!(host.state(), State::Failed);
    assert!(host.record.parts[0].reason.contains("too old"));
}

#[test]
fn a_files_receiver_fails_once_the_source_has_been_unlisted_for_too_long() {
    let mut host = Host::new(config());
    host.list(&[file_announcement(SESSION, 1)]);
    host.subscribe(1, "model");
    host.list(&[]);
    host.wait(config().source_patience - ms(1));
    assert_eq!(host.state(), State::Receiving);

    host.wait(TICK);
    assert_eq!(host.take(|output| matches!(output, Output::Failed { receiver: 1, .. }).then_some(())).len(), 1);
}

#[test]
fn neighbours_are_those_of_the_last_view_while_the_host_has_a_cluster() {
    let mut host = Host::new(config());
    host.view.supernodes.push(ME.to_wire());
    host.view.others.push(peer(9).to_wire());
    host.list(&[]);
    let expected = Neighbours {
        cluster: CLUSTER,
        leader: Some(LEADER.to_wire()),
        members: vec![ME.to_wire(), LEADER.to_wire()],
        others: vec![peer(9).to_wire()],
    };
    assert_eq!(host.member.neighbours(), Some(expected));

    host.hear(LEADER, Body::Dismiss(proto::Dismiss { cluster: CLUSTER.to_wire(), ..Default::default() }));
    assert_eq!(host.member.neighbours(), None);
}

#[test]
fn a_finished_file_is_kept_until_it_is_released_and_its_last_receiver_has_ended() {
    let mut host = Host::new(config());
    host.send_file();
    host.input(Input::Release(SESSION));
    host.input(Input::Withdraw(SESSION));
    host.wait(2 * LINGER);
    assert_eq!(host.record.sources.len(), 1, "a file that was still being sent is not released");

    host.subscribe(1, "model");
    host.input(Input::Release(SESSION));
    host.wait(2 * LINGER);
    assert_eq!(host.record.sources.len(), 1);

    host.unsubscribe(1, Ok(()));
    host.wait(IDLE_TICK);
    assert_eq!(host.record.sources, []);
    assert!(host.outputs.iter().any(|output| matches!(output, Output::Discard(SESSION))));
}

#[test]
fn one_receivers_success_does_not_hide_anothers_failure_but_a_fresh_attempt_does() {
    let mut host = Host::new(config());
    host.list(&[file_announcement(SESSION, 1)]);
    host.subscribe(1, "model");
    host.subscribe(2, "model");
    host.unsubscribe(1, Err("broken pipe"));
    host.subscribe(3, "model");
    host.unsubscribe(2, Ok(()));
    host.unsubscribe(3, Ok(()));
    assert_eq!((host.state(), host.record.parts[0].reason.as_str()), (State::Failed, "broken pipe"));

    host.subscribe(4, "model");
    host.unsubscribe(4, Ok(()));
    assert_eq!(host.state(), State::Done);
}

#[test]
fn a_receiver_that_reconnects_has_not_failed() {
    let mut host = Host::new(config());
    host.list(&[file_announcement(SESSION, 1)]);
    host.subscribe(1, "model");
    let resume = Some(Resume { session: SESSION, seq: Seq(3), live: false });
    host.input(Input::Subscribe { receiver: 2, name: "model".into(), next: false, resume });
    host.input(Input::Replaced(1));
    host.unsubscribe(2, Ok(()));
    assert_eq!(host.state(), State::Done);
}

#[test]
fn a_subscriber_never_goes_back_to_an_older_file() {
    let [first, second, third] = [1, 2, 3].map(|version| file_announcement(session(version), version));
    let mut host = Host::new(config());
    host.list(&[first.clone(), second]);
    host.subscribe(1, "model");
    host.unsubscribe(1, Ok(()));
    host.input(Input::Subscribe { receiver: 2, name: "model".into(), next: true, resume: None });
    assert_eq!(host.begun_sessions(), [session(2)]);

    host.list(std::slice::from_ref(&first));
    host.wait(2 * config().source_patience);
    host.subscribe(3, "model");
    assert_eq!(host.begun_sessions(), []);
    assert_eq!(host.record.wants, [proto::Want { name: "model".into(), skip: first.session }]);

    host.list(&[first, third]);
    assert_eq!(host.begun_sessions(), [session(3), session(3)]);
}
