//! What a group's catalogs promise, each as a short story.

mod group;

use group::{Group, NAME};
use treecast_catalog::{ContentId, Input, VersionId};

const THREE_CLUSTERS: &[&[usize]] = &[&[0, 1, 2], &[3, 4, 5], &[6, 7, 8]];

fn cut_off(group: &mut Group, hosts: &[usize]) {
    hosts.iter().for_each(|&host| group.hosts[host].is_cut_off = true);
}

fn want(group: &mut Group, host: usize, content: ContentId) {
    group.input(host, Input::Wanted { content, wanted: true });
}

fn ids_and_numbers(group: &Group, host: usize) -> Vec<(u64, u64)> {
    let history = group.hosts[host].catalog.ledger().history(NAME);
    history.iter().map(|version| (version.id().0, version.number)).collect()
}

// Gossip.

#[test]
fn a_version_is_pushed_to_every_host_at_once() {
    let mut group = Group::of(THREE_CLUSTERS);
    group.publish(1);
    assert!((0..9).all(|host| ids_and_numbers(&group, host) == [(1, 1)]));
}

#[test]
fn two_publishers_that_could_not_hear_each_other_end_in_one_order() {
    let mut group = Group::of(THREE_CLUSTERS);
    cut_off(&mut group, &[8]);
    group.publish(8);
    group.publish(1);
    group.run(2);
    group.hosts[8].is_cut_off = false;
    group.run(10);
    assert!((0..9).all(|host| ids_and_numbers(&group, host) == [(1, 1), (2, 2)]));
    assert_eq!([1, 2].map(|id| group.holders(ContentId(id)).len()), [3, 3]);
}

// Keeping.

#[test]
fn a_version_is_durable_on_three_hosts_in_two_clusters() {
    let mut group = Group::of(THREE_CLUSTERS);
    let content = group.publish(1);
    group.run(1);
    assert!(group.is_durable(1, content));
    assert!(matches!(group.holders(content)[..], [0..3, 0..3, 3..9]), "{:?}", group.holders(content));
}

#[test]
fn a_group_of_two_makes_do_with_two_copies() {
    let mut group = Group::of(&[&[0, 1]]);
    let content = group.publish(1);
    group.run(1);
    assert!(group.is_durable(1, content));
}

#[test]
fn keepers_that_are_lost_with_their_cluster_are_replaced() {
    let mut group = Group::of(THREE_CLUSTERS);
    let content = group.publish(1);
    group.run(1);
    cut_off(&mut group, &[0, 1, 2]);
    group.run(40);
    assert!(matches!(group.holders(content)[..], [3..6, _, 6..9]), "{:?}", group.holders(content));
}

#[test]
fn a_subscriber_becomes_the_keeper_once_all_others_are_gone() {
    let mut group = Group::of(THREE_CLUSTERS);
    let content = group.publish(1);
    group.run(1);
    let keepers = group.holders(content);
    want(&mut group, 8, content);
    group.run(5);
    cut_off(&mut group, &keepers);
    group.form(3, &[6, 7, 8], &[]);
    group.run(90);
    assert_eq!(group.holders(content), [6, 7, 8]);
}

#[test]
fn a_publisher_is_told_why_no_other_host_can_keep_its_version() {
    let mut group = Group::of(&[&[0, 1]]);
    group.hosts[0].is_full = true;
    let content = group.publish(1);
    group.run(2);
    let durability = group.hosts[1].catalog.durability(VersionId(content.0)).unwrap();
    assert_eq!((durability.copies, durability.obstacle.as_deref()), (1, Some("the disk is full")));
}

#[test]
fn replaced_content_is_deleted_everywhere() {
    let mut group = Group::of(THREE_CLUSTERS);
    let contents = [1, 4, 7].map(|host| {
        let content = group.publish(host);
        group.run(1);
        content
    });
    assert_eq!(contents.map(|content| group.holders(content).len()), [0, 3, 3]);
}

#[test]
fn a_host_that_has_just_lost_its_cluster_does_not_take_itself_for_the_whole_group() {
    let mut group = Group::of(&[&[0, 1, 2]]);
    group.form(9, &[1], &[]);
    let content = group.publish(1);
    group.run(10);
    assert!(!group.is_durable(1, content));

    group.form(9, &[1, 0, 2], &[]);
    group.run(5);
    assert!(group.is_durable(1, content) && group.holders(content).len() == 3);
}

#[test]
fn a_host_that_restarts_first_waits_for_the_others_but_not_for_ever() {
    let mut group = Group::of(&[&[0, 1, 2]]);
    group.publish(1);
    group.run(1);
    cut_off(&mut group, &[0, 2]);
    group.restart(1);
    group.form(9, &[1], &[]);
    let content = group.publish(1);
    group.run(10);
    assert!(!group.is_durable(1, content));

    group.run(15);
    assert!(group.is_durable(1, content));
}

#[test]
fn a_cluster_that_has_just_lost_sight_of_the_others_waits_for_a_copy_outside() {
    let mut group = Group::of(THREE_CLUSTERS);
    cut_off(&mut group, &[3, 4, 5]);
    group.run(15);
    group.form(1, &[0, 1, 2], &[]);
    let content = group.publish(1);
    group.run(10);
    assert!(!group.is_durable(1, content));

    group.form(1, &[0, 1, 2], &[6]);
    group.run(5);
    assert!(group.is_durable(1, content) && group.holders(content).last() >= Some(&6));
}

// Searching.

#[test]
fn a_holder_in_the_same_cluster_is_preferred_to_the_keepers() {
    let mut group = Group::of(THREE_CLUSTERS);
    let content = group.publish(1);
    group.run(1);
    want(&mut group, 7, content);
    group.run(15);
    want(&mut group, 8, content);
    group.run(1);
    assert_eq!(group.hosts[8].fetched_from, Some(7));
}

#[test]
fn the_whole_group_is_asked_if_no_keeper_answers() {
    let mut group = Group::of(&[&[0, 1, 2], &[3, 4, 5], &[6, 7], &[8, 9], &[10, 11]]);
    let content = group.publish(1);
    group.run(1);
    let keepers = group.holders(content);
    want(&mut group, 7, content);
    group.run(15);
    cut_off(&mut group, &keepers);
    want(&mut group, 11, content);
    group.run(4);
    assert_eq!(group.hosts[11].fetched_from, Some(7));
}

#[test]
fn content_with_no_holder_left_is_reported_unavailable() {
    let mut group = Group::of(THREE_CLUSTERS);
    let content = group.publish(1);
    group.run(1);
    let keepers = group.holders(content);
    cut_off(&mut group, &keepers);
    want(&mut group, 8, content);
    group.run(12);
    assert!(group.hosts[8].unavailable.contains(&content));
}
