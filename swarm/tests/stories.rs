//! A swarm's promises, each as a short story.

mod group;

use std::{collections::BTreeSet, time::Duration};

use group::{Body, CHUNKS, Group, KEY, SOURCE, pages};
use treecast_proto::file_parent::Use::{Backup, Planned, Relief};
use treecast_swarm::{ChunkIndex, Event};

const MANY_CHILDREN: usize = 32;

fn sorted(mut chunks: Vec<u32>) -> Vec<u32> {
    chunks.sort_unstable();
    chunks
}

fn every_chunk() -> Vec<u32> {
    (0..CHUNKS).collect()
}

#[test]
fn each_chunk_crosses_each_edge_of_a_chain_once() {
    let mut group = Group::new(MANY_CHILDREN);
    let relay = group.add(&[(SOURCE, Planned)]);
    let leaf = group.add(&[(relay, Planned)]);
    group.run_until_whole(leaf);
    assert_eq!(sorted(group.served(SOURCE, relay)), every_chunk());
    assert_eq!(sorted(group.served(relay, leaf)), every_chunk());
}

#[test]
fn a_dead_parent_costs_only_the_chunks_in_flight() {
    let mut group = Group::new(MANY_CHILDREN);
    let doomed = group.add_whole();
    let child = group.add(&[(SOURCE, Planned), (doomed, Planned)]);
    group.run_until(|group| group.served(doomed, child).len() >= 20);
    group.run_until(|group| group.asked(child, doomed).len() > group.served(doomed, child).len());
    let arrived = group.served(doomed, child);

    group.lose(move |message| message.from == doomed || message.to == doomed);
    group.break_link(child, doomed);
    let died = group.now;
    group.run_until_whole(child);

    assert_eq!(sorted([arrived, group.served(SOURCE, child)].concat()), every_chunk());
    assert!(group.now < died + Duration::from_millis(500), "the child waited for no chunk to be overdue");
}

#[test]
fn an_overdue_chunk_is_asked_of_another_parent() {
    let mut group = Group::new(MANY_CHILDREN);
    let stuck = group.add_whole();
    let other = group.add_whole();
    // With no last page the file has no end game, in which chunks are asked for twice before they are overdue.
    let last_page = pages(KEY).len() as u32 - 1;
    group.lose(move |message| match &message.body {
        Body::Page(page) => page.number() == last_page,
        Body::Chunk(_) => message.from == stuck,
        _ => false,
    });
    let child = group.add(&[(stuck, Planned), (other, Planned)]);
    group.run_until(|group| !group.asked(child, stuck).is_empty());
    let owed = group.asked(child, stuck)[0];
    let asked = group.now;

    group.run_until(|group| group.served(other, child).contains(&owed));

    let waited = group.now - asked;
    assert!((Duration::from_millis(500)..Duration::from_secs(3)).contains(&waited), "{waited:?}");
}

#[test]
fn lost_news_restarts_the_epoch() {
    let mut group = Group::new(MANY_CHILDREN);
    let relay = group.add(&[(SOURCE, Planned)]);
    let leaf = group.add(&[(relay, Planned)]);
    let mut is_first = true;
    group.lose(move |message| match &message.body {
        Body::Have(have) if message.to == leaf && !have.chunks.is_empty() => std::mem::take(&mut is_first),
        _ => false,
    });
    group.run_until_whole(leaf);
    let epochs: BTreeSet<_> = group.news(relay, leaf).map(|have| have.epoch).collect();
    assert_eq!(epochs.len(), 2);
}

#[test]
fn a_page_with_another_signer_is_refused() {
    let mut group = Group::new(MANY_CHILDREN);
    let forger = group.add_whole();
    let child = group.add(&[(SOURCE, Planned), (forger, Planned)]);
    group.run_until(|group| group.news(forger, child).count() > 0);

    let forged = pages([2; 32]).remove(0);
    group.tell(child, Event::PageArrived { from: forger, page: forged });
    assert_eq!(group.swarm(child).chunk_length(ChunkIndex(0)), None);

    group.run_until_whole(child);
    assert_eq!(group.asked(child, forger), []);
}

#[test]
fn a_lost_chunk_is_fetched_again_and_is_not_offered_until_then() {
    const LOST: u32 = 17;
    let mut group = Group::new(MANY_CHILDREN);
    let relay = group.add_whole();
    let leaf = group.add(&[(relay, Planned)]);
    group.run_until(|group| group.news(relay, leaf).count() > 0);
    group.lose(|message| message.from == SOURCE);
    group.tell(relay, Event::ChunkLost(ChunkIndex(LOST)));
    let told_before = group.news(relay, leaf).count();

    group.run_until(|group| group.served(relay, leaf).len() as u32 >= CHUNKS - 1);
    group.run_for(Duration::from_secs(5));
    assert!(!group.served(relay, leaf).contains(&LOST));
    for have in group.news(relay, leaf).skip(told_before) {
        assert!(have.prefix <= LOST && !have.chunks.contains(&LOST) && !have.hints.contains(&LOST), "{have:?}");
    }

    group.lose(|_| false);
    group.run_until_whole(leaf);
    assert_eq!(group.served(SOURCE, relay)[CHUNKS as usize..], [LOST]);
}

#[test]
fn a_source_hints_each_chunk_once() {
    let mut group = Group::new(MANY_CHILDREN);
    let children = [(); 3].map(|()| group.add(&[(SOURCE, Planned)]));
    children.iter().for_each(|&child| group.run_until_whole(child));

    let hints = children.map(|child| Vec::from_iter(group.news(SOURCE, child).flat_map(|have| have.hints.clone())));
    assert!(hints.iter().all(|dealt| !dealt.is_empty()));
    let distinct: BTreeSet<_> = hints.iter().flatten().collect();
    assert_eq!(distinct.len(), hints.concat().len());
}

#[test]
fn only_a_starving_host_takes_its_backup() {
    let mut group = Group::new(MANY_CHILDREN);
    let sound = group.add_whole();
    let stuck = group.add_whole();
    group.lose(move |message| message.from == stuck && matches!(message.body, Body::Chunk(_)));
    let fed = group.add(&[(sound, Planned), (SOURCE, Backup)]);
    let starving = group.add(&[(stuck, Planned), (SOURCE, Backup)]);
    group.run_until_whole(fed);
    group.run_until_whole(starving);
    assert_eq!(group.interests(fed, SOURCE).count(), 0);
    assert_eq!(sorted(group.served(SOURCE, starving)), every_chunk());
}

#[test]
fn a_child_beyond_the_limit_is_refused_until_there_is_room() {
    let mut group = Group::new(2);
    let [.., last] = [(); 3].map(|()| group.add(&[(SOURCE, Planned)]));
    group.run_until(|group| {
        assert!(group.swarm(SOURCE).children() <= 2);
        group.swarm(last).is_whole()
    });
    assert!(group.news(SOURCE, last).next().unwrap().refused);
}

#[test]
fn a_planned_child_takes_the_place_of_a_spare_one() {
    let mut group = Group::new(1);
    let spare = group.add(&[(SOURCE, Relief)]);
    group.run_until(|group| group.swarm(SOURCE).children() == 1);
    let planned = group.add(&[(SOURCE, Planned)]);
    group.run_until_whole(planned);
    assert!(group.news(SOURCE, planned).all(|have| !have.refused));
    assert!(group.news(SOURCE, spare).any(|have| have.refused));
}
