//! A live stream's trees inside one cluster.
//!
//! The rest of the group stands in as extra hosts: a root for the cluster upstream, and a leaf for each cluster
//! downstream. So the planner itself picks the ingress and the egresses, and counts their copies on shared links.

use std::collections::BTreeMap;

use treecast_planner::Options;
use treecast_proto::{ClusterId, ClusterPlan, Edge, HostId, LanePlan, Load, Route};
use treecast_underlay::infer::{Atlas, Link, LinkKey, Way};

use super::draft::{Draft, ENOUGH_WAYS, NOISE, breadth_first, quantile};
use crate::locality::{inner_links, is_flat};

/// More children than this in one tree make a relay's failure slow to repair.
const MAX_FAN_OUT: u32 = 8;
/// Added to what a host sends outside its own lane, so that it relays in one tree where that is possible.
const FOREIGN_LANE_MS: f64 = 100.0;
/// Added to what the leader sends, so that another host relays if it can do so nearly as well.
const LEADER_MS: f64 = 10.0;
/// What each link between a host and the cluster's border is taken to add, on the way out and on the way in.
const BORDER_LINK_MS: f64 = 0.5;
const WAY_IN_WEIGHT: f64 = 4.0;
/// The link that every copy entering the cluster takes. Real keys are hashes, and none is this small.
const ENTRY: LinkKey = 1;

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub id: HostId,
    pub name: String,
    /// Stands for its links where routers are silent.
    pub site: u64,
    pub relay: bool,
    /// Streams have starved at it or below it.
    pub weak: bool,
    /// It has other work, and its failure should cost an election or a repair but not both.
    pub leads: bool,
    pub max_children: u32,
    pub upload_mbps: f64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TreeJob {
    pub hosts: Vec<Host>,
    /// If the source is one of them.
    pub source: Option<HostId>,
    /// If only this host may carry data between clusters.
    pub border: Option<HostId>,
    /// For each lane, the clusters to feed.
    pub downstream: Vec<Vec<ClusterId>>,
    pub reserved: Vec<Load>,
    /// Other clusters in the same site. Their trees cross the same routers, and are planned apart from this one.
    pub twins: usize,
    pub lane_mbps: Option<f64>,
    pub routes: Vec<Route>,
    pub ways_out: Vec<Route>,
    pub trunks: Vec<Route>,
    pub previous: Vec<LanePlan>,
    /// Plan in full, and not only for joiners and orphans.
    pub search: bool,
}

impl TreeJob {
    pub fn run(self) -> ClusterPlan {
        let site = |id| self.hosts.iter().find(|host| host.id == id).map_or(0, |host| host.site);
        let (mut atlas, mut trunks) = (Atlas::default(), Atlas::default());
        self.routes.iter().for_each(|route| atlas.add_hosts(route, (site(route.from), site(route.to))));
        self.trunks.iter().for_each(|route| trunks.add_clusters(0, route));
        let mut loads: BTreeMap<_, _> = self.reserved.iter().map(|load| (load.link, load.copies)).collect();
        let mut plan = ClusterPlan::default();
        for lane in 0..self.downstream.len() {
            let (edges, mbps, bottleneck) = self.plan_lane(lane, &atlas, &trunks, &mut loads).unwrap_or_default();
            plan.lanes.push(edges);
            // The last lane sees the load of all the others.
            (plan.mbps, plan.bottleneck) = (mbps * self.downstream.len() as f64, bottleneck);
        }
        plan
    }

    fn plan_lane(
        &self,
        lane: usize,
        atlas: &Atlas,
        trunks: &Atlas,
        loads: &mut BTreeMap<LinkKey, u32>,
    ) -> Option<(LanePlan, f64, String)> {
        let (hosts, downstream) = (self.hosts.len(), &self.downstream[lane]);
        let outside = self.source.is_none().then_some(0);
        let ids: Vec<u64> = self.hosts.iter().map(|host| host.id).chain(downstream.clone()).chain(outside).collect();
        let index = |id: u64| ids.iter().position(|&other| other == id);
        let root = index(self.source.unwrap_or(0))?;
        let starved = self.routes.iter().filter(|route| route.starved_ms > 0);
        let starved = starved.map(|route| ((route.from, route.to), route.starved_mbps)).collect();
        let mut draft = Draft::new(atlas, ids.len(), root, starved);

        let mut parents = vec![None; ids.len()];
        let before = self.previous.get(lane);
        for edge in before.iter().flat_map(|lane| lane.hosts.iter().chain(&lane.exits)) {
            if let Some(child) = index(edge.child).filter(|&child| child != root) {
                parents[child] = index(edge.parent);
            }
        }
        self.leave_room_for_twins(&mut draft);
        let relays = self.relays(&mut draft, atlas, loads);
        self.add_paths(&mut draft, lane, &relays, (atlas, trunks), &parents);
        for (&link, &copies) in loads.iter().filter(|&(&link, _)| link != ENTRY) {
            draft.link(link).reserved = copies;
        }

        let previous = before.map_or_else(Vec::new, |_| vec![parents]);
        let search = self.search || previous.is_empty();
        let goal = draft.goal(self.lane_mbps);
        let plan = draft.solve(Options { goal, previous, slack: NOISE, effort: 0.2, ..Options::default() }, search)?;
        let tree = plan.trees.first()?;
        for link in tree.paths.iter().flatten().flat_map(|&path| draft.keys(path)) {
            *loads.entry(link).or_default() += 1;
        }
        let mut edges = LanePlan::default();
        for (child, parent) in breadth_first(&tree.parents, root) {
            let list = if child < hosts { &mut edges.hosts } else { &mut edges.exits };
            list.push(Edge { child: ids[child], parent: ids[parent] });
        }
        let mut names: Vec<_> = self.hosts.iter().map(|host| host.name.as_str()).collect();
        names.resize(ids.len(), "another cluster");
        Some((edges, plan.bandwidth_mbps.unwrap_or(0.0), draft.bottleneck(&plan, &names)))
    }

    /// Seldom do all of them fill one link at once, so each twin counts for half.
    fn leave_room_for_twins(&self, draft: &mut Draft) {
        let (share, least) = (1.0 / (1.0 + self.twins as f64 / 2.0), self.lane_mbps.unwrap_or(0.0));
        for key in inner_links(self.routes.iter().filter(|_| self.twins > 0)) {
            let link = draft.link(key);
            link.mbps = link.mbps.map(|mbps| (mbps * share).max(least).min(mbps));
        }
    }

    /// The hosts that may be parents, by index, with their caps entered in the draft.
    fn relays(&self, draft: &mut Draft, atlas: &Atlas, loads: &BTreeMap<LinkKey, u32>) -> Vec<usize> {
        let down = |host: &Host| atlas.mbps(Link::Down(host.id).key());
        let usual = quantile(self.hosts.iter().filter_map(down), 0.5);
        for host in &self.hosts {
            // Every tree has to use a host's own downlink, so a narrow one must not set the aim for the others.
            let link = draft.link(Link::Down(host.id).key());
            link.mbps = link.mbps.map(|mbps| mbps.max(usual.unwrap_or(0.0)));
            let cap = draft.link(Draft::cap_link(host.id));
            cap.mbps = (host.upload_mbps > 0.0).then_some(host.upload_mbps);
            let earlier = loads.get(&Draft::cap_link(host.id)).copied().unwrap_or(0);
            cap.max_copies = Some(host.max_children.min(earlier + MAX_FAN_OUT));
        }
        let enough = self.lane_mbps.map_or(f64::INFINITY, |mbps| mbps * self.downstream.len() as f64);
        let slow = |host: &Host| down(host).zip(usual).is_some_and(|(own, usual)| own < enough.min(usual / 2.0));
        let needed = |host: &Host| [self.source, self.border].contains(&Some(host.id));
        let pick = |keep: &dyn Fn(&Host) -> bool| -> Vec<usize> {
            (0..self.hosts.len()).filter(|&i| needed(&self.hosts[i]) || keep(&self.hosts[i])).collect()
        };
        let strong = pick(&|host| host.relay && !host.weak && !slow(host));
        if strong.is_empty() { pick(&|host| host.relay) } else { strong }
    }

    fn add_paths(
        &self,
        draft: &mut Draft,
        lane: usize,
        relays: &[usize],
        (atlas, trunks): (&Atlas, &Atlas),
        parents: &[Option<usize>],
    ) {
        let (hosts, root) = (self.hosts.len(), draft.problem.source);
        let others: Vec<_> = relays.iter().filter(|&&relay| relay != root).collect();
        let lane_delay = |host: usize| match others.iter().position(|&&other| other == host) {
            Some(rank) if rank % self.downstream.len() != lane => FOREIGN_LANE_MS,
            _ if self.hosts[host].leads && host != root => LEADER_MS,
            _ => 0.0,
        };
        let at_border = |host: usize| self.border.is_none_or(|border| border == self.hosts[host].id);
        let (flat, borders) = (is_flat(self.routes.iter()), borders(&self.ways_out));
        let border_ms = |host: HostId| borders.get(&host).map(|way| way.delay_ms);
        let untraced_ms = quantile(borders.values().map(|way| way.delay_ms), 0.9).unwrap_or(0.0);
        let typical_ms = quantile(atlas.ways().map(|(_, way)| way.delay_ms), 0.9).unwrap_or(0.5);
        let narrowest = quantile(atlas.links().filter_map(|(_, mbps)| mbps), 0.0);
        let traced_in = |to: &Host| relays.iter().filter(|&&i| atlas.way(self.hosts[i].id, to.id).is_some()).count();
        let lonely: Vec<_> = self.hosts.iter().map(|host| traced_in(host) < ENOUGH_WAYS).collect();

        for &from in relays {
            let (sender, extra_ms) = (&self.hosts[from], lane_delay(from));
            let traced_out = self.hosts.iter().filter(|to| atlas.way(sender.id, to.id).is_some()).count();
            for to in (0..hosts).filter(|&to| to != from && to != root) {
                let ends = (sender.id, self.hosts[to].id);
                let mut links = vec![Draft::cap_link(sender.id), Link::Up(ends.0).key(), Link::Down(ends.1).key()];
                let delay_ms = if let Some(way) = atlas.way(ends.0, ends.1) {
                    links.extend(&way.links);
                    way.delay_ms
                } else if flat || lonely[to] || traced_out < ENOUGH_WAYS || from == root || parents[to] == Some(from) {
                    links.extend(atlas.likely_links(ends.0, ends.1));
                    links.extend((!flat).then(|| Draft::unknown_link(ends, 0)));
                    atlas.way(ends.1, ends.0).map_or(typical_ms, |back| back.delay_ms) * if flat { 1.0 } else { 1.5 }
                } else {
                    continue;
                };
                draft.path((from, to), ends, delay_ms + extra_ms, &links);
            }
            for (offset, &cluster) in self.downstream[lane].iter().enumerate().filter(|_| at_border(from)) {
                let mut links = vec![Draft::cap_link(sender.id), Link::Up(sender.id).key()];
                links.extend(atlas.likely_links(sender.id, 0));
                if let Some(way) = borders.get(&sender.id) {
                    links.extend(&way.links);
                } else {
                    // All the ways out that nobody has traced may share one narrow link.
                    if !flat {
                        links.push(Draft::unknown_link((0, 0), 0));
                        draft.link(Draft::unknown_link((0, 0), 0)).mbps = narrowest;
                    }
                    let trunk = trunks.way(0, cluster).into_iter().flat_map(|way| &way.links);
                    links.extend(trunk.filter(|&&link| atlas.link(link).is_some()));
                }
                let delay_ms = 0.5 + border_ms(sender.id).unwrap_or(untraced_ms) + extra_ms;
                draft.path((from, hosts + offset), (sender.id, cluster), delay_ms, &links);
            }
        }
        if self.source.is_none() {
            let entry = draft.link(ENTRY);
            (entry.mbps, entry.max_copies) = (None, (!relays.is_empty()).then_some(1));
            // A host that cannot relay is fed from outside only if nobody here can feed it.
            for to in (0..hosts).filter(|&to| at_border(to)) {
                let id = self.hosts[to].id;
                let mut links = vec![ENTRY, Link::Down(id).key()];
                links.extend(atlas.likely_links(0, id));
                // Nobody traces the way in. The nearer to the border it ends, the fewer links carry an uncounted copy.
                let delay_ms = 0.5 + WAY_IN_WEIGHT * border_ms(id).unwrap_or(untraced_ms) + lane_delay(to);
                draft.path((root, to), (0, id), delay_ms, &links);
            }
        }
    }
}

/// Each host's way out, up to the first link that all of them take. From there on the spine does the counting.
fn borders(ways_out: &[Route]) -> BTreeMap<HostId, Way> {
    let mut atlas = Atlas::default();
    ways_out.iter().for_each(|route| atlas.add_hosts(route, (0, route.to_cluster)));
    let is_common = |link: &LinkKey| atlas.ways().all(|(_, way)| way.links.contains(link));
    let inner = atlas.ways().filter_map(|((host, _), way)| {
        let links = way.links[..way.links.iter().position(is_common).filter(|&at| at > 0)?].to_vec();
        Some((host, Way { delay_ms: BORDER_LINK_MS * links.len() as f64, links }))
    });
    inner.collect()
}

#[cfg(test)]
mod tests {
    use treecast_proto::{Hop, Ip, Trace};

    use super::*;

    fn host(id: HostId, relay: bool, max_children: u32) -> Host {
        Host { id, name: String::new(), site: 0, relay, weak: false, leads: false, max_children, upload_mbps: 0.0 }
    }

    #[test]
    fn a_cluster_leaves_room_for_its_twin_between_routers() {
        // The source is behind one router and the four others behind the next, across a link of 20 Mbit/s.
        let route = |from, to| {
            let routers = if from == 1 { vec![1, 2] } else { vec![10 + from] };
            let routers =
                routers.into_iter().map(|low| Hop { address: Some(Ip { high: 0, low }), rtt_us: 0 }).collect();
            let trace = Some(Trace { routers, ..Trace::default() });
            Route { from, to, trace, mbps: if from == 1 { 20.0 } else { 100.0 }, ..Route::default() }
        };
        let pairs = (1..=5).flat_map(|from| (2..=5).filter(move |&to| to != from).map(move |to| (from, to)));
        let job = TreeJob {
            hosts: (1..=5).map(|id| host(id, true, 8)).collect(),
            source: Some(1),
            downstream: vec![Vec::new()],
            lane_mbps: Some(6.0),
            routes: pairs.map(|(from, to)| route(from, to)).collect(),
            ..TreeJob::default()
        };
        let copies = |twins| {
            TreeJob { twins, ..job.clone() }.run().lanes[0].hosts.iter().filter(|edge| edge.parent == 1).count()
        };
        assert_eq!([0, 1, 9].map(copies), [3, 2, 1]);
    }

    #[test]
    fn a_relay_that_joins_takes_the_place_of_a_leaf_under_a_full_source() {
        let job = TreeJob {
            hosts: vec![host(1, true, 1), host(2, false, 1), host(3, true, 1)],
            source: Some(1),
            downstream: vec![Vec::new()],
            previous: vec![LanePlan { hosts: vec![Edge { child: 2, parent: 1 }], ..LanePlan::default() }],
            ..TreeJob::default()
        };
        assert_eq!(job.run().lanes[0].hosts, [Edge { child: 3, parent: 1 }, Edge { child: 2, parent: 3 }]);
    }
}
