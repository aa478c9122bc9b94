//! In the source's cluster: gathering the other clusters' offers, and giving each its role in the tree of clusters.

use std::{collections::BTreeMap, time::Duration};

use rand::Rng;
use treecast_proto::{
    Announcement, Census, ClusterId, ClusterPlan, Contact, Offer, Role, SessionId, Traffic, message::Body, role,
};
use treecast_underlay::infer::coordinates::from_wire;

use super::{
    Context,
    directory::{Directory, leader},
};
use crate::{
    Job, Output,
    plan::{ClusterMeshJob, Spine, SpineJob, Stop, Work, lane_rate},
};

/// A new stream waits this long for offers, so that one dead leader does not hold up its start.
const FIRST_PLAN_PATIENCE: Duration = Duration::from_millis(600);
/// Time for an election elsewhere. A cluster that has not answered by now is not waited for.
const CENSUS_PATIENCE: Duration = Duration::from_secs(4);
/// For each cluster of an inherited tree. If their leaders died too, the directory takes longer the more there are.
const RETURN_PATIENCE: Duration = Duration::from_millis(80);
/// New measurements alone re-plan at most this often.
const REPLAN_AFTER: Duration = Duration::from_secs(3);
/// The same for a file, which learns of its links only by using them.
const FILE_REPLAN_AFTER: Duration = Duration::from_millis(1500);

pub struct Steering {
    session: SessionId,
    began: Duration,
    /// Whether every cluster has answered, or has had its time.
    settled: bool,
    offers: BTreeMap<ClusterId, Offer>,
    spine: Spine,
    roles: BTreeMap<ClusterId, Role>,
    serial: u64,
    job: Option<u64>,
    /// The clusters and the rate that the last job was given.
    planned: Option<(Vec<ClusterId>, Option<f64>)>,
    searched: Duration,
    /// Clusters that came or went since the last full plan.
    changes: usize,
    remeasured: bool,
    urgent: bool,
}

impl Steering {
    pub fn new(cx: &Context, announcement: &Announcement) -> Self {
        let inherited = cx.state.plans.get(&announcement.session).into_iter().flat_map(|plan| &plan.lanes);
        Self {
            session: announcement.session,
            began: cx.now,
            settled: false,
            offers: BTreeMap::new(),
            spine: Spine { lanes: inherited.map(|lane| lane.spine.clone()).collect(), ..Spine::default() },
            roles: BTreeMap::new(),
            serial: 0,
            job: None,
            planned: None,
            searched: cx.now,
            changes: 0,
            remeasured: false,
            urgent: false,
        }
    }

    /// Says whether the offer calls for a review now.
    pub fn on_offer(&mut self, cx: &mut Context, from: Contact, mut offer: Offer) -> bool {
        offer.routes.truncate(128);
        offer.inflows.truncate(128);
        offer.starved.retain(|starved| starved.mbps.is_finite());
        if let Some(role) = self.roles.get(&offer.cluster).filter(|_| offer.wanted) {
            cx.send(from, Body::Role(role.clone()));
        }
        let old = self.offers.get(&offer.cluster);
        let news = old.is_none_or(|old| old.wanted != offer.wanted);
        if let Some(old) = old.filter(|_| !news) {
            self.urgent |= old.starved != offer.starved || (old.spare_children == 0) != (offer.spare_children == 0);
            self.remeasured |= old.routes != offer.routes || old.spare_children != offer.spare_children;
            self.remeasured |= old.inflows != offer.inflows || old.own_copies != offer.own_copies;
        }
        self.offers.insert(offer.cluster, offer);
        news || self.urgent
    }

    pub fn census(&self, cx: &Context, directory: &Directory) -> Option<Census> {
        let wanted = self.offers.values().filter(|offer| offer.wanted && directory.get(offer.cluster).is_some());
        let complete = self.settled && self.offers.contains_key(&cx.cluster);
        complete.then(|| Census { session: self.session, clusters: wanted.map(|offer| offer.cluster).collect() })
    }

    /// Adds the spine to the cluster's plan, so that a successor carries on from it.
    pub fn record(&self, plan: &mut ClusterPlan) {
        plan.lanes.iter_mut().zip(&self.spine.lanes).for_each(|(lane, edges)| lane.spine = edges.clone());
        if self.spine.mbps > 0.0 && (plan.mbps == 0.0 || self.spine.mbps < plan.mbps) {
            (plan.mbps, plan.bottleneck) = (self.spine.mbps, self.spine.bottleneck.clone());
        }
    }

    pub fn review(&mut self, cx: &mut Context, announcement: &Announcement, directory: &Directory) {
        let waited = cx.since(self.began);
        self.settled |= waited >= CENSUS_PATIENCE
            || directory.is_synced(cx) && directory.iter().all(|summary| self.offers.contains_key(&summary.cluster));
        let may_plan = match self.spine.lanes.first().filter(|_| self.planned.is_none()) {
            // A successor leaves the tree that it inherited alone until it knows who is still there.
            Some(edges) => {
                let is_back = |cluster| self.offers.contains_key(&cluster) && directory.get(cluster).is_some();
                self.settled && edges.iter().all(|edge| is_back(edge.child))
                    || waited >= CENSUS_PATIENCE + RETURN_PATIENCE * edges.len() as u32
            }
            None => self.settled || waited >= FIRST_PLAN_PATIENCE,
        };
        if !may_plan || self.job.is_some() || !self.offers.contains_key(&cx.cluster) {
            return;
        }
        if waited >= CENSUS_PATIENCE {
            self.offers.retain(|&cluster, _| directory.get(cluster).is_some());
        }
        let others = self.offers.values().filter(|offer| offer.wanted && offer.cluster != cx.cluster);
        let known = others.map(|offer| offer.cluster).filter(|&cluster| directory.get(cluster).is_some());
        let brief = ([cx.cluster].into_iter().chain(known).collect::<Vec<_>>(), lane_rate(announcement));
        let pause = if announcement.is_chunked() { FILE_REPLAN_AFTER } else { REPLAN_AFTER };
        let remeasured = self.urgent || self.remeasured && cx.since(self.searched) >= pause;
        let mut search = true;
        if let Some(last) = &self.planned {
            if *last == brief && !remeasured {
                return;
            }
            let missing =
                |a: &[ClusterId], b: &[ClusterId]| a[1..].iter().filter(|c| b[1..].binary_search(c).is_err()).count();
            self.changes += missing(&last.0, &brief.0) + missing(&brief.0, &last.0);
            search = remeasured || last.1 != brief.1 || self.changes > brief.0.len() / 4;
        }
        if search {
            (self.changes, self.searched, self.remeasured, self.urgent) = (0, cx.now, false, false);
        }
        let stop = |cluster: &ClusterId| {
            let place = directory.get(*cluster).and_then(|summary| summary.place.clone()).unwrap_or_default();
            let name = format!("cluster {cluster:016x}");
            Stop { offer: self.offers[cluster].clone(), name, point: from_wire(&place.point) }
        };
        let stops = brief.0.iter().map(stop).collect();
        let work = if !announcement.is_chunked() {
            let (lanes, previous) = (announcement.lanes as usize, self.spine.lanes.clone());
            Work::Spine(SpineJob { stops, lanes, lane_mbps: brief.1, previous, search })
        } else {
            let (max_trees, previous) = (announcement.max_trees(), self.spine.clone());
            Work::ClusterMesh(ClusterMeshJob { now: cx.now, stops, max_trees, previous })
        };
        let id = cx.rng.random();
        (self.job, self.planned) = (Some(id), Some(brief));
        cx.outputs.push_back(Output::Plan(Box::new(Job { id, session: self.session, work })));
    }

    pub fn on_planned(&mut self, cx: &mut Context, id: u64, mut spine: Spine, directory: &Directory) {
        if self.job.take_if(|job| *job == id).is_none() {
            return;
        }
        // A change this small would only make every cluster plan again.
        if (spine.mbps - self.spine.mbps).abs() < 0.1 * self.spine.mbps {
            spine.mbps = self.spine.mbps;
        }
        let blank = Role {
            session: self.session,
            cluster: cx.cluster,
            term: cx.term,
            lanes: vec![role::Lane::default(); spine.lanes.len()],
            mbps: spine.mbps,
            ..Role::default()
        };
        let mut roles = BTreeMap::from([(cx.cluster, blank.clone())]);
        for (lane, edges) in spine.lanes.iter().enumerate() {
            for edge in edges {
                roles.entry(edge.child).or_insert_with(|| blank.clone()).lanes[lane].upstream = edge.parent;
                roles.entry(edge.parent).or_insert_with(|| blank.clone()).lanes[lane].downstream.push(edge.child);
            }
        }
        let spare_edges = spine.spare_edges.iter().map(|edge| (edge, true));
        for (edge, spare) in spine.edges.iter().map(|edge| (edge, false)).chain(spare_edges) {
            // With no rate for the whole, those of the edges rest on links that were only assumed.
            let mbps = if spine.mbps > 0.0 { edge.mbps as f32 } else { 0.0 };
            let traffic = |id| Traffic { id, mbps, spare, routers: edge.routers, ..Traffic::default() };
            roles.entry(edge.child).or_insert_with(|| blank.clone()).upstream.push(traffic(edge.parent));
            roles.entry(edge.parent).or_insert_with(|| blank.clone()).downstream.push(traffic(edge.child));
        }
        // From the clock, so that it also rises when a source comes back to this leader.
        self.serial = cx.now_ms().max(self.serial + 1);
        for (cluster, role) in &mut roles {
            role.reserved = spine.reserved.remove(cluster).unwrap_or_default();
            role.transit = spine.transit.get(cluster).cloned().unwrap_or_default();
            role.serial = self.roles.get(cluster).map_or(0, |held| held.serial);
            if self.roles.get(cluster) != Some(role) {
                role.serial = self.serial;
                if let Some(summary) = directory.get(*cluster) {
                    cx.send(leader(summary), Body::Role(role.clone()));
                }
            }
        }
        (self.roles, self.spine) = (roles, spine);
    }
}
