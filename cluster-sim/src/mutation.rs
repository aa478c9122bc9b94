//! Runs that are broken on purpose: each checker must fire, and no message, however mangled, may panic a member.

use std::sync::Arc;

use prost::Message as _;
use rand::Rng;
use treecast_catalog::Record;
use treecast_member::{Input, Output, Vitals};
use treecast_proto::{Chunk, Message};
use treecast_swarm::{ChunkIndex, Upload};

use crate::{
    files::session_of,
    run::{demand_convergence, demand_sound_versions},
    scenario::Scenario,
    sender::MAIN,
    time::SECOND,
    world::World,
};

/// Twelve hosts in the middle of a stream.
fn streaming(stream: &str, test: impl FnOnce(&mut World)) {
    let scenario = Scenario::parse(&format!("hosts = 12\nnetwork.sites = 3\ngroup.join_s = 1\n{stream}"), &[]).unwrap();
    let network = scenario.generate_network().unwrap();
    let mut world = World::populate(&scenario, &network, 1).unwrap();
    world.run_until(25 * SECOND);
    world.begin_stream();
    world.run_until(28 * SECOND);
    assert_eq!(world.checks.violations, [""; 0]);
    test(&mut world);
}

fn fires(expected: &str, sabotage: impl FnOnce(&mut World)) {
    streaming("", |world| {
        sabotage(world);
        assert!(world.checks.violations.iter().any(|text| text.contains(expected)), "{:?}", world.checks.violations);
    });
}

/// Shows the checker a follower with the leader's vitals, altered.
fn impersonate(world: &mut World, alter: impl FnOnce(&mut Vitals)) {
    let leader = (0..12).find(|&host| world.vitals(host).unwrap().leading).unwrap();
    let mut vitals = world.vitals(leader).unwrap();
    alter(&mut vitals);
    world.checks.on_replica(world.now, &world.hosts[(leader + 1) % 12].config, &vitals);
}

#[test]
fn a_second_leader_in_one_term_is_caught() {
    fires("second leader", |world| impersonate(world, |_| ()));
}

#[test]
fn changed_and_lost_committed_state_are_caught() {
    fires("committed state", |world| {
        impersonate(world, |vitals| {
            vitals.leading = false;
            vitals.applied_digest = 1;
        })
    });
    fires("committed state", |world| {
        impersonate(world, |vitals| {
            vitals.term += 1;
            vitals.applied = 0;
        })
    });
}

#[test]
fn a_repeated_or_wrong_block_is_caught() {
    let deliver = |seq| {
        move |world: &mut World| {
            world.on_output(1, Output::Deliver { receiver: 1, chunk: Arc::new(Chunk { seq, ..Chunk::default() }) })
        }
    };
    fires("twice or out of order", deliver(0));
    fires("wrong bytes", deliver(1000));
}

#[test]
fn a_host_that_sends_a_chunk_that_it_lacks_is_caught() {
    streaming("stream.megabytes = 300", |world| {
        let session = session_of(&world.senders[MAIN].announcement);
        let last = ChunkIndex(world.senders[MAIN].blocks as u32 - 1);
        let upload = Upload::Chunk { index: last, length: 1 };
        world.on_output(1, Output::Upload { to: world.hosts[2].config.contact, session, upload });
        let expected = format!("sends chunk {last}, which it does not hold");
        assert!(world.checks.violations.iter().any(|text| text.contains(&expected)), "{:?}", world.checks.violations);
    });
}

#[test]
fn a_lasting_loop_is_caught() {
    fires("its own ancestor", |world| {
        (0..5).for_each(|_| world.checks.on_trees(world.now, &[vec![None, Some(2), Some(1)]], |host| host.to_string()));
    });
}

#[test]
fn an_unbounded_queue_is_caught() {
    fires("queues", |world| {
        let to = world.hosts[2].config.contact;
        let chunk = Arc::new(Chunk { data: vec![0; 1 << 20].into(), ..Chunk::default() });
        (0..24).for_each(|_| world.on_output(1, Output::Chunk { to, chunk: chunk.clone() }));
    });
}

#[test]
fn a_host_that_stays_cut_off_after_healing_is_caught() {
    for expected in ["is not receiving", "has missed", "no cluster"] {
        fires(expected, |world| {
            world.hosts[5].side.number = 9;
            world.run_until(45 * SECOND);
            demand_convergence(world);
        });
    }
}

/// Replays the members' own messages with bytes changed, between random hosts, while the group runs on.
#[test]
fn mangled_messages_never_panic_a_member() {
    for stream in ["stream.trees = 3\nstream.parity = 1", "stream.megabytes = 30"] {
        streaming(stream, |world| {
            let rounds = std::env::var("TREECAST_FUZZ_ROUNDS").map_or(60, |rounds| rounds.parse().unwrap());
            let mut decoded = 0;
            for round in 0..rounds {
                if round % 20 == 0 {
                    let host = world.rng.random_range(1..12);
                    world.hosts[host].kill();
                    world.hosts[host].store.clear();
                    world.start(host);
                    world.input(0, Input::Status { id: round, routes: true });
                }
                world.tapped = Some(Vec::new());
                world.run_until(world.now + SECOND / 4);
                for (from, to, message) in world.tapped.take().unwrap() {
                    let mut bytes = message.encode_to_vec();
                    for _ in 0..world.rng.random_range(1..3) {
                        let at = world.rng.random_range(0..bytes.len());
                        bytes[at] = [0, 1, 0x7f, 0xff, bytes[at].wrapping_add(1), world.rng.random()]
                            [world.rng.random_range(0..6)];
                    }
                    if let Ok(message) = Message::decode(&bytes[..]) {
                        let to = if world.rng.random_bool(0.9) { to } else { world.rng.random_range(0..12) };
                        world.deliver(world.now, from, to, message);
                        decoded += 1;
                    }
                }
            }
            assert!(decoded > 10 * rounds, "only {decoded} messages were tried");
        });
    }
}

/// Twelve subscribers that have each installed the two versions of one name, which the sabotage is given.
fn fires_on_versions(expected: &str, sabotage: impl FnOnce(&mut World, [Record; 2])) {
    streaming("versions = {rounds = 2, until_s = 2, names = 1, publishers = 1, subscriber_share = 1}", |world| {
        world.run_until(40 * SECOND);
        demand_sound_versions(world);
        assert_eq!((world.journal.acknowledged(), &world.checks.violations), (2, &Vec::new()));
        let history = world.hosts[0].running_versions().catalog.ledger().history("name-1");
        let records = [0, 1].map(|index| history[index].record.clone());
        sabotage(world, records);
        demand_sound_versions(world);
        assert!(world.checks.violations.iter().any(|text| text.contains(expected)), "{:?}", world.checks.violations);
    });
}

#[test]
fn an_acknowledged_version_that_leaves_the_list_is_caught() {
    fires_on_versions("lost from the list", |world, _| {
        for host in &mut world.hosts {
            host.kill();
            host.stored_versions.histories.clear();
        }
        (0..12).for_each(|host| world.start(host));
    });
}

#[test]
fn content_that_its_holders_drop_is_caught() {
    fires_on_versions("left with 0 of 3 copies", |world, [first, _]| {
        world.hosts.iter_mut().for_each(|host| _ = host.stored_versions.contents.remove(&first.content));
    });
}

#[test]
fn content_that_is_kept_in_one_cluster_is_caught() {
    fires_on_versions("left in one cluster", |world, [_, latest]| {
        let clusters: Vec<_> = (0..12).map(|host| world.cluster_of(host)).collect();
        let largest = clusters.iter().max_by_key(|&one| clusters.iter().filter(|&other| other == one).count());
        for (host, cluster) in world.hosts.iter_mut().zip(&clusters) {
            host.stored_versions.contents.retain(|&content| content != latest.content || Some(cluster) == largest);
        }
    });
}

#[test]
fn an_early_acknowledgement_is_caught() {
    fires_on_versions("acknowledged with only 0 of 3", |world, [first, _]| {
        world.journal.on_published(first.clone(), Default::default());
        world.acknowledge_version(0, first.position.id);
    });
}

#[test]
fn a_subscriber_that_moves_back_is_caught() {
    fires_on_versions("moves back", |world, [first, _]| world.install(3, &first));
    // The order itself is wrong here: the version that the other's publisher had is put after that.
    fires_on_versions("moves back", |world, [mut first, second]| {
        world.journal.on_published(second, [first.position.id].into());
        first.position.sequence = 99;
        world.install(3, &first);
    });
}

#[test]
fn a_subscriber_that_stays_behind_is_caught() {
    fires_on_versions("has not installed", |world, [first, _]| {
        world.hosts[3].running_versions().subscribers.clear();
        world.hosts[3].stored_versions.installed.insert(first.name, first.position);
    });
}

#[test]
fn lists_that_stay_apart_are_caught() {
    fires_on_versions("list different versions", |world, _| {
        world.hosts[3].kill();
        world.hosts[3].stored_versions.histories.clear();
        world.hosts[3].side.number = 9;
        world.start(3);
    });
}
