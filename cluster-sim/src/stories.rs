//! Stories whose victims a scenario cannot name, as it only draws them. Each finds its own, and checks that it has.

use std::collections::{BTreeMap, BTreeSet};

use treecast_proto::{Message, message::Body};
use treecast_underlay::Network;

use crate::{host::number_of, scenario::Scenario, sender::MAIN, time::SECOND, world::World};

const SITES: usize = 7;
const HOSTS_PER_SITE: usize = 5;

/// Sites in a row, with the source in the first. Each link carries one copy of the stream and no more.
fn chain() -> Network {
    let mut network = Network::new(true);
    for number in 0..SITES * HOSTS_PER_SITE {
        let name = format!("h{number}");
        network.add_host(&name).unwrap();
        network.connect(&name, &format!("r{}", number / HOSTS_PER_SITE), 0.01, Some(100.0)).unwrap();
    }
    for site in 1..SITES {
        network.connect(&format!("r{}", site - 1), &format!("r{site}"), 10.0, Some(7.0)).unwrap();
    }
    network
}

fn hosts_of(site: usize) -> std::ops::Range<usize> {
    site * HOSTS_PER_SITE..(site + 1) * HOSTS_PER_SITE
}

fn parent_site(world: &World, host: usize) -> Option<usize> {
    Some(number_of(world.vitals(host)?.flows.first()?.parent?) / HOSTS_PER_SITE)
}

#[test]
fn a_new_leader_acts_on_starvation_under_a_cluster_that_died_with_the_old_one() {
    let scenario = Scenario::parse("group.join_s = 2", &[]).unwrap();
    let network = chain();
    let mut world = World::populate(&scenario, &network, 1).unwrap();
    // The source is every orphan's last resort, and refers it down the tree. So neither has room for one, for longer
    // than an orphan takes to report.
    (0..3).flat_map(hosts_of).for_each(|host| world.hosts[host].config.max_children = 1);
    world.run_until(40 * SECOND);
    world.begin_stream();
    world.run_until(50 * SECOND);

    // The last site's other backups are in the three sites before it.
    let last = SITES - 1;
    assert!(hosts_of(last).any(|host| parent_site(&world, host) == Some(last - 1)), "the tree is no chain");
    let upstream = world.cluster_of(hosts_of(last - 1).start).unwrap();
    let leader = hosts_of(last).find(|&host| world.vitals(host).unwrap().leading).unwrap();
    for victim in (last - 3..last).flat_map(hosts_of).chain([leader]) {
        world.hosts[victim].crash();
    }
    world.tapped = Some(Vec::new());
    world.run_until(70 * SECOND);

    let is_the_report = |(from, _, message): &(usize, usize, Message)| {
        let Some(Body::Offer(report)) = &message.body else { return false };
        hosts_of(last).contains(from) && report.starved.iter().any(|edge| edge.upstream == upstream)
    };
    assert!(world.tapped.iter().flatten().any(is_the_report), "the source's leader never hears of the starvation");
    for host in hosts_of(last).filter(|&host| host != leader) {
        let receiver = world.hosts[host].receiver(MAIN).unwrap();
        assert!(receiver.last_delivery > Some(world.now - SECOND), "host {host} is still cut off");
    }
    assert_eq!(world.checks.violations, [""; 0]);
}

#[test]
fn in_a_large_group_heads_report_for_their_sites_and_the_others_outlive_one() {
    const LARGE_SITES: usize = 20;
    let text = format!("hosts = 1050\nnetwork.sites = {LARGE_SITES}\ngroup = {{max_cluster_size = 4, join_s = 4}}");
    let scenario = Scenario::parse(&text, &[("stream.rate_mbps", "1"), ("stream.block_ms", "400")]).unwrap();
    let network = scenario.generate_network().unwrap();
    let mut world = World::populate(&scenario, &network, 1).unwrap();
    world.run_until(22 * SECOND);
    world.tapped = Some(Vec::new());
    world.begin_stream();
    world.run_until(25 * SECOND);

    let mut to_source = BTreeSet::new();
    let mut heads = BTreeMap::new();
    for (from, _, message) in world.tapped.take().unwrap() {
        let Some(Body::Offer(report)) = message.body else { continue };
        if !report.for_head {
            to_source.insert(report.cluster);
            heads.insert(report.summed.len(), (report.cluster, from));
        }
    }
    let (_, &(largest_head, leader)) = heads.last_key_value().unwrap();
    let clusters = world.vitals(leader).unwrap().known_clusters;
    assert!(clusters > 256 && to_source.len() < clusters / 3, "{} of {clusters} report to the source", to_source.len());

    let in_head: Vec<_> = (0..world.hosts.len()).filter(|&host| world.cluster_of(host) == Some(largest_head)).collect();
    in_head.into_iter().for_each(|host| world.hosts[host].crash());
    world.run_until(38 * SECOND);
    let published = world.senders[MAIN].blocks;
    for host in world.hosts.iter().filter(|host| host.is_running()) {
        let got = host.receiver(MAIN).map_or(published, |receiver| receiver.got);
        assert!(got + 4 >= published, "{} has {got} of {published} blocks", host.config.name);
    }
    assert_eq!(world.checks.violations, [""; 0]);
}
