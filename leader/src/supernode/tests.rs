//! Stories of one cluster's supernodes. The test plays their links and their disks.

use treecast_proto::Heartbeat;

use super::*;
use crate::{
    fixtures::{HERE, START, host, member, peer},
    tuning::{COMPACT_AFTER_ENTRIES, DISK_HUNG_TICKS, TICK},
};

/// Hosts 1, 2 and 3, with instant links.
struct Cluster {
    hosts: Vec<Host>,
    now: Duration,
}

struct Host {
    supernode: Supernode,
    /// Otherwise it stands still, and what is sent to it is lost.
    is_up: bool,
    write_time: Duration,
    /// When each write will be on disk, and its number.
    writes: VecDeque<(Duration, u64)>,
}

fn setup(number: u64) -> Setup {
    Setup {
        me: peer(number).into(),
        cluster: HERE.to_wire(),
        raft_id: number,
        policy: Policy::default(),
        seed: number,
        summaries: SummaryPool::default(),
    }
}

impl Cluster {
    /// Host 1 founds it, and hosts 2 and 3 join.
    fn of_three() -> Self {
        let founder = Supernode::found(setup(1), member(1).to_wire(), Place::default());
        let learner = |number| Supernode::restore(setup(number), &[]).unwrap();
        let start = |supernode| Host { supernode, is_up: true, write_time: Duration::ZERO, writes: VecDeque::new() };
        let mut cluster = Self { hosts: [founder, learner(2), learner(3)].map(start).into(), now: START };
        cluster.run(1);
        cluster.submit(1, member(2));
        cluster.submit(1, member(3));
        cluster.run(10);
        cluster
    }

    fn with_write_seconds(seconds: [u64; 3]) -> Self {
        let mut cluster = Self::of_three();
        for (host, seconds) in cluster.hosts.iter_mut().zip(seconds) {
            host.write_time = Duration::from_secs(seconds);
        }
        cluster
    }

    fn host(&mut self, number: u64) -> &mut Host {
        &mut self.hosts[number as usize - 1]
    }

    /// A host sends a leader its record.
    fn submit(&mut self, leader: u64, record: Member) {
        let heartbeat = Heartbeat { record: Some(Box::new(record.to_wire())), ..Heartbeat::default() };
        let now = self.now;
        self.host(leader).supernode.handle_message(now, record.peer.into(), Body::Heartbeat(heartbeat));
        while self.carry_out_one_output() {}
    }

    fn run(&mut self, ticks: usize) {
        for _ in 0..ticks {
            self.now += TICK;
            let heartbeat = Body::Heartbeat(Heartbeat { cluster: HERE.to_wire(), ..Heartbeat::default() });
            for host in self.hosts.iter_mut().filter(|host| host.is_up) {
                host.supernode.tick(self.now);
                // Nobody is evicted, so that the voters stay the same.
                (1..=3).for_each(|from| host.supernode.handle_message(self.now, peer(from).into(), heartbeat.clone()));
            }
            while self.carry_out_one_output() {}
        }
    }

    fn carry_out_one_output(&mut self) -> bool {
        let now = self.now;
        for host in self.hosts.iter_mut().filter(|host| host.is_up) {
            if let Some((_, number)) = host.writes.pop_front_if(|(done, _)| *done <= now) {
                host.supernode.persisted(now, number);
                return true;
            }
            match host.supernode.poll_output() {
                None => continue,
                Some(Output::Persist(write)) => host.writes.push_back((now + host.write_time, write.number)),
                Some(Output::Send { to, body: body @ Body::Raft(_) }) => {
                    let sender = host.supernode.identity.me.into();
                    let receiver = self.host(to.id);
                    if receiver.is_up {
                        receiver.supernode.handle_message(now, sender, body);
                    }
                }
                Some(_) => {}
            }
            return true;
        }
        false
    }

    fn leaders(&self) -> Vec<Peer> {
        let leaders = self.hosts.iter().filter(|host| host.is_up && host.supernode.leads().is_some());
        leaders.map(|leader| leader.supernode.identity.me).collect()
    }
}

#[test]
fn joiners_become_voters_that_hold_the_founders_state() {
    let cluster = Cluster::of_three();
    let founder = &cluster.hosts[0].supernode;
    assert_eq!(founder.replica.voters(), [1, 2, 3]);
    assert!(cluster.hosts.iter().all(|host| host.supernode.applied() == founder.applied()));
}

#[test]
fn the_first_voter_in_turn_succeeds_a_dead_leader() {
    let mut cluster = Cluster::of_three();
    cluster.host(1).is_up = false;
    cluster.run(12);
    assert_eq!(cluster.leaders(), [peer(2)]);
}

#[test]
fn a_leader_that_loses_its_majority_stops_leading() {
    let mut cluster = Cluster::of_three();
    cluster.host(2).is_up = false;
    cluster.host(3).is_up = false;
    cluster.run(20);
    assert_eq!(cluster.leaders(), []);
    assert_eq!(cluster.host(1).supernode.will_lead(), None);
}

#[test]
fn a_new_leader_that_commits_its_own_removal_steps_down() {
    let mut cluster = Cluster::with_write_seconds([0, 1, 1]);
    cluster.submit(1, Member { revision: 2, leaving: true, ..member(2) });
    // The leader has sent the removal by then, and the followers have yet to store it.
    cluster.run(15);
    cluster.host(1).is_up = false;
    assert_eq!(cluster.host(2).supernode.replica.voters(), [1, 2, 3]);
    let is_removed = |cluster: &mut Cluster| {
        cluster.run(1);
        cluster.host(2).supernode.replica.voters() == [1, 3]
    };
    assert!((0..100).any(|_| is_removed(&mut cluster)));

    cluster.host(1).is_up = true;
    cluster.run(100);
    assert!(matches!(cluster.leaders()[..], [leader] if leader != peer(2)), "{:?}", cluster.leaders());
}

#[test]
fn slow_disks_delay_a_commit_and_cause_no_election() {
    let mut cluster = Cluster::with_write_seconds([3, 3, 3]);
    let term = cluster.host(1).supernode.leads();
    cluster.submit(1, Member { revision: 2, ..member(2) });
    cluster.run(29);
    assert_eq!(cluster.host(1).supernode.replica.state().members[&host(2)].revision, 1);
    cluster.run(100);
    assert_eq!(cluster.host(1).supernode.replica.state().members[&host(2)].revision, 2);
    assert_eq!(cluster.host(1).supernode.leads(), term);
}

#[test]
fn voters_with_slow_disks_elect_a_successor_who_says_so_meanwhile() {
    for seconds in [[3, 3, 3], [0, 0, 3], [0, 3, 0]] {
        let mut cluster = Cluster::with_write_seconds(seconds);
        cluster.host(1).is_up = false;
        cluster.run(20);
        assert!(cluster.hosts[1..].iter().any(|host| host.supernode.will_lead().is_some()), "{seconds:?}");
        cluster.run(200);
        assert_eq!(cluster.leaders().len(), 1, "{seconds:?}");
    }
}

#[test]
fn a_leader_whose_disk_hangs_hands_over() {
    let mut cluster = Cluster::with_write_seconds([3600, 0, 0]);
    cluster.submit(1, Member { revision: 2, ..member(2) });
    cluster.run(DISK_HUNG_TICKS + 10);
    assert_eq!(cluster.leaders(), [peer(2)]);
}

#[test]
fn a_leader_whose_followers_disks_hang_stops_leading() {
    let mut cluster = Cluster::with_write_seconds([0, 3600, 3600]);
    cluster.submit(1, Member { revision: 2, ..member(2) });
    cluster.run(DISK_HUNG_TICKS + 30);
    assert!(cluster.hosts.iter().all(|host| host.supernode.will_lead().is_none()));
}

#[test]
fn a_voter_stands_for_election_only_once_its_snapshot_is_stored() {
    let mut cluster = Cluster::with_write_seconds([0, 3, 0]);
    cluster.host(2).is_up = false;
    for revision in 2..2 * COMPACT_AFTER_ENTRIES {
        cluster.submit(1, Member { revision, ..member(3) });
    }
    cluster.host(2).is_up = true;
    let behind = cluster.host(2).supernode.applied();
    while cluster.host(2).supernode.applied() == behind {
        cluster.run(1);
    }
    cluster.host(1).is_up = false;
    cluster.run(200);
    assert_eq!(cluster.leaders().len(), 1);
}
