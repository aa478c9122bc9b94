//! Guiding a joiner on its walk: at each step, the clusters that are likeliest to be near it.

use std::time::Duration;

use treecast_proto::mix;
use treecast_underlay::infer::coordinates;

use super::{
    context::{Context, Outbox},
    directory::Directory,
    periodic::Periodic,
};
use crate::{
    locality::Remoteness,
    model::{Candidate, Candidates, ClusterId, HostId, Locate, Outgoing, Peer, Place, Summary, Tried},
    tuning::{
        BROAD_STEPS, CLUSTERS_PER_STEP, CROWD_PERIOD, FOUNDING_TAKES, GUIDED_IN_A_CROWD, MAX_FOUNDING, TRY_ALL_CLUSTERS,
    },
};

#[derive(Default)]
pub struct JoinGuide {
    /// The next joiners are sent to these too, so that a crowd does not found one cluster each.
    founding: Vec<Founding>,
    /// The joiners that have asked who leads in this period.
    crowd: usize,
    crowd_timer: Periodic,
}

/// A cluster that a joiner is about to found.
struct Founding {
    cluster: ClusterId,
    founder: Peer,
    place: Place,
    since: Duration,
}

/// A cluster that a joiner could be sent to.
#[derive(Clone, Copy)]
struct Listing<'a> {
    cluster: ClusterId,
    leader: Peer,
    place: &'a Place,
}

impl<'a> From<&'a Summary> for Listing<'a> {
    fn from(summary: &'a Summary) -> Self {
        Self { cluster: summary.cluster, leader: summary.leader, place: &summary.place }
    }
}

impl From<Listing<'_>> for Candidate {
    fn from(Listing { cluster, leader, place }: Listing) -> Self {
        Self { cluster, leader, zone: place.zone.clone(), on_backbone: place.on_backbone }
    }
}

impl JoinGuide {
    /// A joiner's first word only asks who leads. All joiners have the same few seeds, so a leader that is asked by
    /// more than it can guide names another guide. If all leaders together are too few, the joiner has to ask again.
    pub fn on_who_leads(&mut self, cx: &Context, from: Peer, directory: &Directory, out: &mut Outbox) {
        if !directory.is_complete(cx) {
            return;
        }
        if self.crowd_timer.fire(cx.now, CROWD_PERIOD) {
            self.crowd = 0;
        }
        self.crowd += 1;
        if self.crowd > GUIDED_IN_A_CROWD * directory.len() {
            return;
        }
        let stand_in = directory.ring_from(mix(from.id.to_wire(), cx.now_ms())).next();
        let stand_in = stand_in.filter(|_| self.crowd > GUIDED_IN_A_CROWD).map(Listing::from);
        let clusters = Vec::from_iter(stand_in.map(Candidate::from));
        out.send(from, Outgoing::Candidates(Candidates { clusters, ..Candidates::default() }));
    }

    pub fn on_locate(&mut self, cx: &Context, from: Peer, locate: Locate, directory: &Directory, out: &mut Outbox) {
        if !directory.is_complete(cx) {
            // Shown only a part of the directory, the joiner might found a cluster right beside one in the rest.
            return;
        }
        self.founding.retain(|founding| {
            let is_pending = cx.since(founding.since) < FOUNDING_TAKES && !directory.contains(founding.cluster);
            is_pending && founding.founder != from
        });
        let point = self.coordinates_of(from.id, &locate.tried, directory);
        let here = Place { zone: locate.zone, point: point.clone(), exits: locate.exits, ..Place::default() };
        let is_tried = |listing: &Listing| locate.tried.iter().any(|tried| tried.cluster == listing.cluster);

        let mut others: Vec<_> = directory.iter().map(Listing::from).chain(self.founding()).collect();
        let clusters_in_group = others.len() + 1;
        others.sort_by_cached_key(|other| Remoteness::between(&here, other.place));
        if clusters_in_group > TRY_ALL_CLUSTERS {
            others.truncate(CLUSTERS_PER_STEP);
        }
        // In a crowd there is always a new cluster to try. Routes rank well, so only a likelier one is worth the wait.
        if locate.steps >= BROAD_STEPS
            && !here.exits.is_empty()
            && let Some(best_tried) = others.iter().copied().find(is_tried)
        {
            let to_beat = Remoteness::between(&here, best_tried.place);
            let is_likelier = |place| Remoteness::between(&here, place).is_less_by_zone_or_route(to_beat);
            others.retain(|other| other.place.exits.is_empty() || is_likelier(other.place));
        }

        let untried = [directory.own().into()].into_iter().chain(others).filter(|listing| !is_tried(listing));
        let clusters: Vec<_> = untried.map(Candidate::from).collect();
        let will_found = clusters.is_empty() && from.is_dialable();
        if will_found
            && self.founding.len() < MAX_FOUNDING
            && let Some(cluster) = locate.would_found
        {
            self.founding.push(Founding { cluster, founder: from, place: here, since: cx.now });
        }
        out.send(
            from,
            Outgoing::Candidates(Candidates { clusters, clusters_in_group: clusters_in_group as u32, point }),
        );
    }

    fn founding(&self) -> impl Iterator<Item = Listing<'_>> {
        self.founding.iter().map(|new| Listing { cluster: new.cluster, leader: new.founder, place: &new.place })
    }

    /// Fits a joiner's coordinates to its round trips.
    fn coordinates_of(&self, joiner: HostId, tried: &[Tried], directory: &Directory) -> Vec<f32> {
        let anchor = |tried: &Tried| {
            let founding = || self.founding().find(|listing| listing.cluster == tried.cluster);
            let listing = directory.get(tried.cluster).map(Listing::from).or_else(founding)?;
            Some((coordinates::from_wire(&listing.place.point), tried.rtt?.as_micros() as f32 / 1e3))
        };
        let anchors: Vec<_> = tried.iter().filter_map(anchor).collect();
        coordinates::fit(&anchors, joiner.to_wire()).to_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    /// The leaders that a joiner is sent to, after it has tried this cluster.
    fn candidates(guide: &mut JoinGuide, joiner: u64) -> Vec<Peer> {
        let tried = vec![Tried { cluster: HERE, rtt: Some(Duration::from_millis(80)) }];
        let locate = Locate { tried, would_found: Some(cluster(joiner)), ..Locate::default() };
        let mut out = Outbox::default();
        guide.on_locate(&World::of(1).cx(), peer(joiner), locate, &directory_of(&[]), &mut out);
        let [(_, Outgoing::Candidates(candidates))] = &sent(out)[..] else { panic!("no answer") };
        candidates.clusters.iter().map(|candidate| candidate.leader).collect()
    }

    #[test]
    fn a_crowd_is_passed_on_to_the_other_leaders_as_far_as_they_can_guide_it() {
        let world = World::of(1);
        let mut directory = directory_of(&[2]);
        directory.mark_complete();
        let mut guide = JoinGuide::default();
        let mut out = Outbox::default();
        for _ in 0..3 * GUIDED_IN_A_CROWD {
            guide.on_who_leads(&world.cx(), peer(7), &directory, &mut out);
        }
        let stand_in = |(_, answer)| match answer {
            Outgoing::Candidates(candidates) => candidates.clusters.first().map(|candidate| candidate.leader),
            other => panic!("{other:?}"),
        };
        let stand_ins: Vec<_> = sent(out).into_iter().map(stand_in).collect();
        assert_eq!(stand_ins, [[None; GUIDED_IN_A_CROWD], [Some(peer(20)); GUIDED_IN_A_CROWD]].concat());
    }

    #[test]
    fn the_second_of_two_far_joiners_is_sent_to_the_cluster_that_the_first_is_founding() {
        let mut guide = JoinGuide::default();
        assert_eq!(candidates(&mut guide, 7), []);
        assert_eq!(candidates(&mut guide, 8), [peer(7)]);
    }
}
