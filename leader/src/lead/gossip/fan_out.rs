//! Getting a push to every leader of a large group, with few copies on the links between regions.
//!
//! Leaders that share a site, or one of the first routers on their ways out, get it from one of their number: their
//! *delegate*, which is drawn afresh for each push. What a dead delegate loses is found by comparing digests.

use std::collections::BTreeMap;

use treecast_proto::mix;

use crate::{
    lead::{context::Outbox, directory::Directory},
    locality::{Landmark, landmarks},
    model::{Gossip, Outgoing, Peer, Summary},
    tuning::{MANY_CLUSTERS, MAX_LEADERS_OF_A_DELEGATE},
};

struct Delegate {
    leader: Peer,
    passes_on_to: Vec<Peer>,
}

/// Tells every other leader of these summaries.
pub fn push_to_all(summaries: Vec<Summary>, directory: &Directory, out: &mut Outbox) {
    if directory.len() <= MANY_CLUSTERS {
        return out.broadcast(directory.leaders(), Outgoing::Gossip(Gossip::Push(summaries)));
    }
    for Delegate { leader, passes_on_to } in delegates(directory) {
        out.send(leader, Outgoing::Gossip(Gossip::PushFor(summaries.clone(), passes_on_to)));
    }
}

/// Tells these leaders of this cluster. If they are many, it is cheaper to tell all through delegates.
pub fn push_to(leaders: Vec<Peer>, directory: &Directory, out: &mut Outbox) {
    let own = || vec![directory.own().clone()];
    if leaders.len() > MANY_CLUSTERS {
        push_to_all(own(), directory, out);
    } else if !leaders.is_empty() {
        out.broadcast(leaders.into_iter(), Outgoing::Gossip(Gossip::Push(own())));
    }
}

/// Each leader is one of them, or in the list of one.
fn delegates(directory: &Directory) -> Vec<Delegate> {
    let own = directory.own();
    let mut delegates: Vec<Delegate> = Vec::new();
    let mut by_landmark: BTreeMap<Landmark, usize> = BTreeMap::new();
    for summary in directory.ring_from(mix(own.cluster.to_wire(), own.version.serial)) {
        let mut nearby = landmarks(&summary.place).filter_map(|landmark| by_landmark.get(&landmark).copied());
        let nearest = nearby.find(|&index| delegates[index].passes_on_to.len() < MAX_LEADERS_OF_A_DELEGATE);
        // A leader with streams plans for the whole group, so it must not miss a cluster.
        if let Some(index) = nearest.filter(|_| summary.streams.is_empty()) {
            delegates[index].passes_on_to.push(summary.leader);
            continue;
        }
        if summary.assists {
            by_landmark.extend(landmarks(&summary.place).map(|landmark| (landmark, delegates.len())));
        }
        delegates.push(Delegate { leader: summary.leader, passes_on_to: Vec::new() });
    }
    delegates
}

#[cfg(test)]
mod tests {
    use treecast_proto::Ip;

    use super::*;
    use crate::{fixtures::*, model::Place};

    #[test]
    fn a_large_group_is_told_through_one_delegate_in_each_site() {
        const CLUSTERS: u64 = 400;
        const SITES: u64 = 20;
        let mut directory = directory_of(&[]);
        for number in 2..=CLUSTERS {
            let exits = vec![Ip { high: 1, low: number }, Ip { high: 2, low: number % SITES }];
            directory.record(START, &Summary { place: Place { exits, ..Place::default() }, ..summary(number) });
        }
        let mut out = Outbox::default();
        push_to_all(vec![summary(1)], &directory, &mut out);
        let pushes = sent(out);
        assert_eq!(pushes.len() as u64, SITES);
        let site = |leader: u64| leader / 10 % SITES;
        let mut told = Vec::new();
        for (delegate, push) in pushes {
            let Outgoing::Gossip(Gossip::PushFor(_, leaders)) = push else { panic!("{push:?}") };
            assert!(leaders.iter().all(|leader| site(leader.id.to_wire()) == site(delegate)));
            told.extend(leaders.iter().map(|leader| leader.id.to_wire()).chain([delegate]));
        }
        told.sort_unstable();
        assert_eq!(told, Vec::from_iter((2..=CLUSTERS).map(|number| 10 * number)));
    }
}
