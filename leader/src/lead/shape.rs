//! Which hosts are in which cluster: guiding joiners, splitting when too large, merging with a small neighbour.

use std::{collections::VecDeque, time::Duration};

use rand::seq::IteratorRandom;
use treecast_proto::{Candidates, Contact, Dismiss, Locate, Merge, Place, Record, Summary, command, message::Body};
use treecast_underlay::infer::coordinates::{self, distance, from_wire};

use super::{
    Context, Every,
    directory::{Directory, leader},
    roster::dismiss,
    wishes::embed_members,
};
use crate::{
    locality::{is_near, is_stray, likelihood},
    state::contact,
};

/// A joiner tries every cluster in a group this small, and otherwise the likeliest few at each step.
const TRY_ALL: usize = 12;
const TRY_PER_STEP: usize = 6;
/// The first step gives a joiner coordinates, and the second tries what they suggest.
const BROAD_STEPS: u32 = 2;
/// A cluster that a joiner was about to found is in the directory by now, or never will be.
const FOUNDING_TAKES: Duration = Duration::from_secs(5);
const MAX_FOUNDING: usize = 1024;
const MAX_EXITS: usize = 16;
/// How long the members of a split or a merger take to move.
const MOVE_TAKES: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Shape {
    /// Clusters that joiners are about to found. The next joiners are sent there, so a crowd does not found one each.
    founding: VecDeque<(Summary, Duration)>,
    /// The leader last asked for a merger.
    asked: Option<Contact>,
    quiet_until: Duration,
    dissolved: bool,
    round: Every,
}

impl Shape {
    pub fn is_dissolved(&self) -> bool {
        self.dissolved
    }

    pub fn on_locate(&mut self, cx: &mut Context, from: Contact, mut locate: Locate, directory: &Directory) {
        if !directory.is_synced(cx) {
            // Shown only a part of the directory, the joiner might found a twin of a cluster in the rest.
            return;
        } else if locate == Locate::default() {
            // Its first word only asks who leads.
            return cx.send(from, Body::Candidates(Candidates::default()));
        }
        locate.exits.truncate(MAX_EXITS);
        locate.tried.truncate(256);
        self.founding.retain(|(summary, since)| {
            cx.since(*since) < FOUNDING_TAKES && directory.get(summary.cluster).is_none() && leader(summary) != from
        });
        let founding = || self.founding.iter().map(|(summary, _)| summary);
        let anchor =
            |cluster| directory.get(cluster).or_else(|| founding().find(|s| s.cluster == cluster))?.place.as_ref();
        let answered = locate.tried.iter().filter(|tried| tried.rtt_us > 0);
        let anchors: Vec<_> = answered
            .filter_map(|tried| Some((from_wire(&anchor(tried.cluster)?.point), tried.rtt_us as f32 / 1e3)))
            .collect();
        let point = coordinates::fit(&anchors, from.id).to_vec();
        let here = Place { zone: locate.zone, point: point.clone(), exits: locate.exits };

        let mut ranked: Vec<_> = directory.iter().chain(founding()).collect();
        let count = ranked.len() + 1;
        let untried = |summary: &&Summary| locate.tried.iter().all(|tried| tried.cluster != summary.cluster);
        ranked.sort_by_cached_key(|summary| summary.place.as_ref().map(|there| likelihood(&here, there)));
        if count > TRY_ALL {
            ranked.truncate(TRY_PER_STEP);
        }
        // In a crowd there is always a new cluster to try. Routes rank well, so only a likelier one is worth the wait.
        if locate.steps >= BROAD_STEPS && !here.exits.is_empty() {
            let rank = |summary: &&Summary| summary.place.as_ref().map(|there| likelihood(&here, there));
            let best_tried = ranked.iter().find(|summary| !untried(summary)).map(rank);
            let has_no_route = |summary: &Summary| summary.place.as_ref().is_none_or(|place| place.exits.is_empty());
            let by_route = |rank: Option<(usize, usize, u32)>| rank.map(|(zone, meet, _)| (zone, meet));
            ranked.retain(|summary| {
                has_no_route(summary) || best_tried.is_none_or(|best| by_route(rank(summary)) < by_route(best))
            });
        }
        let brief = |summary: &Summary| Summary {
            cluster: summary.cluster,
            leader: summary.leader,
            place: summary.place.as_ref().map(|place| Place { zone: place.zone.clone(), ..Place::default() }),
            ..Summary::default()
        };
        let clusters: Vec<_> = [directory.own()].into_iter().chain(ranked).filter(untried).map(brief).collect();
        if clusters.is_empty() && from.dialable() && self.founding.len() < MAX_FOUNDING {
            let summary =
                Summary { cluster: locate.founding, leader: Some(from), place: Some(here), ..Summary::default() };
            self.founding.push_back((summary, cx.now));
        }
        cx.send(from, Body::Candidates(Candidates { clusters, cluster_count: count as u32, point }));
    }

    pub fn on_merge(&mut self, cx: &mut Context, from: Contact, merge: Merge, directory: &mut Directory) {
        let size = cx.state.members.len();
        if cx.now < self.quiet_until && merge.consent {
            return;
        }
        if merge.consent && self.asked == Some(from) {
            tracing::info!("merging into a neighbouring cluster");
            self.dissolve(cx, Some(from), directory);
        } else if !merge.consent
            && (merge.size as usize, merge.cluster) < (size, cx.cluster)
            && may_merge(cx, merge.size as usize)
        {
            self.quiet_until = cx.now + MOVE_TAKES;
            cx.send(from, Body::Merge(Merge { cluster: cx.cluster, size: size as u32, consent: true }));
        }
    }

    fn dissolve(&mut self, cx: &mut Context, join: Option<Contact>, directory: &mut Directory) {
        self.dissolved = true;
        directory.retire(cx);
        // This host goes last: once it is dismissed, it sends nothing more as leader.
        let mut members: Vec<_> = cx.state.members.values().map(contact).collect();
        members.sort_by_key(|host| host.id == cx.me.id);
        members.into_iter().for_each(|host| dismiss(cx, host, Dismiss { join, ..Dismiss::default() }));
    }

    pub fn tick(&mut self, cx: &mut Context, directory: &mut Directory) {
        let members = &cx.state.members;
        if members.values().all(|record| record.leaving || !contact(record).dialable()) {
            // Nobody is left to take over.
            return self.dissolve(cx, None, directory);
        }
        if cx.now < self.quiet_until || !self.round.due(cx.now, Duration::from_millis(700)) {
            return;
        }
        if members.len() > cx.policy.max_cluster_size {
            self.quiet_until = cx.now + MOVE_TAKES;
            return split(cx);
        }
        if directory.is_synced(cx) {
            dismiss_strays(cx, directory.len());
        }
        // Summaries round sizes up to a power of two.
        let may_be_larger =
            |twin: &&Summary| twin.size as usize >= members.len() && may_merge(cx, twin.size as usize / 2 + 1);
        let neighbours: Vec<_> = twins(cx, directory).filter(may_be_larger).map(leader).collect();
        self.asked = neighbours.into_iter().choose(cx.rng);
        if let Some(neighbour) = self.asked {
            cx.send(neighbour, Body::Merge(Merge { cluster: cx.cluster, size: members.len() as u32, consent: false }));
        }
    }
}

/// The other clusters that are near enough to be one with this, but for their size.
pub fn twins<'a>(cx: &Context, directory: &'a Directory) -> impl Iterator<Item = &'a Summary> {
    cx.state.trunks.values().filter_map(|route| {
        let summary = directory.get(route.to_cluster)?;
        let zones = (cx.state.place.zone.as_str(), summary.place.as_ref()?.zone.as_str());
        is_near(cx.policy, zones, route.trace.as_ref()?, directory.len()).then_some(summary)
    })
}

/// Sends one misplaced member back on its walk. One at a time, so that the Raft group keeps its majority.
fn dismiss_strays(cx: &mut Context, clusters: usize) {
    let (me, state) = (cx.me.id, cx.state);
    let stray = state.members.iter().find(|&(&host, record)| {
        let mut traces =
            [(me, host), (host, me)].into_iter().filter_map(|pair| state.routes.get(&pair)?.trace.as_ref());
        contact(record).dialable() && traces.any(|trace| is_stray((&state.place.zone, &record.zone), trace, clusters))
    });
    if let Some((&host, record)) = stray {
        dismiss(cx, contact(record), Dismiss::default());
        cx.propose(command::Body::Evict(host));
    }
}

/// The result must be well short of splitting again, unless one side is too small to survive a failure.
fn may_merge(cx: &Context, other: usize) -> bool {
    let (own, cap) = (cx.state.members.len(), cx.policy.max_cluster_size);
    own + other <= if own.min(other) < 3 { cap } else { cap * 3 / 4 }
}

/// Sends away the half around the member that is farthest from this one. The supernodes stay.
fn split(cx: &mut Context) {
    let members: Vec<&Record> = cx.state.members.values().collect();
    let points = embed_members(cx.state);
    let Some(own) = members.iter().position(|record| contact(record).id == cx.me.id) else { return };
    let apart = |a: usize, b: usize| (members[a].zone != members[b].zone, distance(&points[a], &points[b]) as u32);
    let mut movers: Vec<_> = (0..members.len()).filter(|&i| !cx.conf.voters.contains(&members[i].raft_id)).collect();
    let founders = movers.iter().copied().filter(|&i| contact(members[i]).dialable() && !members[i].leaving);
    let Some(founder) = founders.max_by_key(|&i| apart(own, i)) else { return };
    movers.sort_by_key(|&i| (i != founder, apart(founder, i), &members[i].zone));
    movers.truncate(members.len() / 2);
    tracing::info!(hosts = movers.len(), "splitting the cluster");
    let place = Place { zone: members[founder].zone.clone(), ..cx.state.place.clone() };
    for host in movers.into_iter().map(|i| contact(members[i])) {
        let join = Some(contact(members[founder]));
        dismiss(cx, host, Dismiss { join, place: Some(place.clone().into()), ..Dismiss::default() });
        cx.propose(command::Body::Evict(host.id));
    }
}
