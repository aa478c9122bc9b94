//! A live stream's trees inside one cluster.
//!
//! The rest of the group stands in as extra nodes: a root for the cluster upstream, and a leaf for each cluster
//! downstream. So the planner itself picks the ingress and the egresses, and counts their copies on shared links.
//!
//! The lanes are planned one after the other. The rules are in `Lane::relays` and `Lane::sending_penalty`.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use treecast_planner::{Options, Spare};
use treecast_proto::mix;
use treecast_underlay::infer::LinkKey;

use super::{
    builder::{Cost, Depth, ProblemBuilder, copy_rate},
    host::{Host, topology_among},
    live_load::LiveLoad,
    order::{breadth_first, quantile},
};
use crate::{
    model::{ClusterId, ClusterRoute, Edge, ExitRoute, HostId, HostRoute, LanePlan, LinkCopies, Mbps, Throughput},
    topology::{Border, Endpoint, Topology, inner_links, is_flat},
    tuning::{
        BORDER_LINK_PENALTY, CROWDED_LINK_PENALTY, CROWDED_SITE, CROWDED_SUSPECT_PENALTY, ENOUGH_WAYS,
        FOREIGN_LANE_PENALTY, HOST_TREE_EFFORT, INGRESS_PENALTY_FACTOR, LAST_RESORT_PENALTY, LEADER_PENALTY,
        LIVE_HEADROOM, LOCAL_DELAY_MS, MAX_TREE_FAN_OUT, MEASUREMENT_NOISE, ROUNDING_MARGIN, UNTRACED_DELAY_FACTOR,
    },
};

/// The link that every copy entering the cluster takes. Real keys are hashes, and none is this small.
const ENTRY: LinkKey = 1;

/// What a plan is asked to do.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostTreeBrief {
    pub hosts: Vec<Host>,
    /// If the source is one of them.
    pub source: Option<HostId>,
    /// If only this host may carry data between clusters.
    pub border: Option<HostId>,
    /// For each lane, the clusters to send to.
    pub downstream: Vec<Vec<ClusterId>>,
    pub reserved: Vec<LinkCopies>,
    /// Other clusters in the same site. Their trees cross the same routers, and are planned apart from this one.
    pub co_located: Vec<ClusterId>,
    pub lane_rate: Option<Mbps>,
}

impl HostTreeBrief {
    pub fn lanes(&self) -> usize {
        self.downstream.len()
    }

    fn is_crowded(&self) -> bool {
        self.co_located.len() >= CROWDED_SITE
    }
}

#[derive(Debug)]
pub struct HostTreeJob {
    pub now_ms: u64,
    pub cluster: ClusterId,
    pub brief: HostTreeBrief,
    pub host_routes: Vec<HostRoute>,
    pub exit_routes: Vec<ExitRoute>,
    /// To the clusters downstream.
    pub cluster_routes: Vec<ClusterRoute>,
    pub other_streams: Vec<Arc<LiveLoad>>,
    pub previous: Vec<LanePlan>,
    pub depth: Depth,
}

#[derive(Debug, Default)]
pub struct HostTrees {
    pub lanes: Vec<LanePlan>,
    pub throughput: Option<Throughput>,
    /// What they put on the links between the cluster's routers, if other clusters share those.
    pub own_copies: Vec<LinkCopies>,
}

impl HostTreeJob {
    pub fn run(self) -> HostTrees {
        let network = Network::new(&self);
        let mut copies: BTreeMap<_, _> =
            self.brief.reserved.iter().map(|reserved| (reserved.link, reserved.copies)).collect();
        let reserved = copies.clone();
        let mut trees = HostTrees::default();
        for number in 0..self.brief.lanes() {
            let planned = Lane::new(&self, &network, number).and_then(|lane| lane.plan(&mut copies));
            let (lane, throughput) = planned.unwrap_or_default();
            trees.lanes.push(lane);
            // The last lane sees the load of all the others.
            trees.throughput =
                throughput.map(|one| Throughput { rate: Mbps(one.rate.0 * self.brief.lanes() as f64), ..one });
        }
        if !self.brief.co_located.is_empty() {
            let own = |&link: &LinkKey| {
                let copies = copies.get(&link)? - reserved.get(&link).unwrap_or(&0);
                (copies > 0).then_some(LinkCopies { link, copies })
            };
            trees.own_copies = network.inner_links.iter().filter_map(own).collect();
        }
        trees
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Host(HostId),
    Downstream(ClusterId),
    Upstream,
}

impl Endpoint for Node {
    fn key(self) -> u64 {
        match self {
            Self::Host(host) => host.key(),
            Self::Downstream(cluster) => cluster.key(),
            Self::Upstream => Border.key(),
        }
    }
}

/// What the routes say, for all lanes alike.
struct Network {
    inside: Topology,
    to_clusters: Topology,
    is_flat: bool,
    /// Those between its routers.
    inner_links: BTreeSet<LinkKey>,
    /// Each host's way out, up to the first link that all of them take. From there on the source's leader counts.
    exits: BTreeMap<HostId, Vec<LinkKey>>,
    /// Nobody traces the ways in. These are the links that they share with ways inside, if routes are symmetric.
    entries: BTreeMap<HostId, Vec<LinkKey>>,
    /// Cautious guesses, for the ways that nobody traced.
    untraced_exit_links: f64,
    untraced_delay_ms: f64,
    narrowest_mbps: Option<f64>,
}

impl Network {
    fn new(job: &HostTreeJob) -> Self {
        let inside = topology_among(&job.brief.hosts, &job.host_routes);
        let mut to_clusters = Topology::default();
        to_clusters.add_cluster_routes(Border, &job.cluster_routes);
        let outward = Topology::of_exits(&job.exit_routes);
        let is_common = |link: &LinkKey| outward.ways().all(|way| way.links.contains(link));
        let own_links = |route: &ExitRoute| {
            let links = &outward.way(route.from, route.to)?.links;
            let count = links.iter().position(is_common).filter(|&count| count > 0)?;
            Some((route.from, links[..count].to_vec()))
        };
        let exits: BTreeMap<_, _> = job.exit_routes.iter().filter_map(own_links).collect();
        let opposites = inside.opposite_links();
        let way_in = |exit: &[LinkKey]| exit.iter().filter_map(|link| opposites.get(link).copied()).collect();
        Self {
            entries: exits.iter().map(|(&host, exit)| (host, way_in(exit))).collect(),
            is_flat: is_flat(&job.host_routes),
            inner_links: inner_links(&job.host_routes).into_iter().collect(),
            untraced_exit_links: quantile(exits.values().map(|links| links.len() as f64), 0.9).unwrap_or(0.0),
            untraced_delay_ms: quantile(inside.ways().map(|way| way.delay_ms), 0.9).unwrap_or(LOCAL_DELAY_MS),
            narrowest_mbps: quantile(inside.bandwidths(), 0.0),
            inside,
            to_clusters,
            exits,
        }
    }

    /// What other live streams put on each link.
    fn taken_by(&self, streams: &[Arc<LiveLoad>]) -> BTreeMap<LinkKey, Mbps> {
        let mut taken: BTreeMap<LinkKey, Mbps> = BTreeMap::new();
        for stream in streams {
            for (link, copies) in stream.copies(&self.inside, &self.exits) {
                taken.entry(link).or_default().0 += f64::from(copies) * stream.lane_rate.0;
            }
        }
        taken
    }

    /// For the links between a host and the cluster's border.
    fn border_penalty(&self, host: HostId) -> f64 {
        BORDER_LINK_PENALTY * self.exits.get(&host).map_or(self.untraced_exit_links, |links| links.len() as f64)
    }
}

/// The planning of one lane.
struct Lane<'a> {
    job: &'a HostTreeJob,
    network: &'a Network,
    number: usize,
    hosts: &'a [Host],
    /// The hosts first, in their order.
    nodes: Vec<Node>,
    root: usize,
}

impl<'a> Lane<'a> {
    fn new(job: &'a HostTreeJob, network: &'a Network, number: usize) -> Option<Self> {
        let HostTreeBrief { hosts, source, downstream, .. } = &job.brief;
        let mut nodes: Vec<_> = hosts.iter().map(|host| Node::Host(host.id)).collect();
        nodes.extend(downstream[number].iter().copied().map(Node::Downstream));
        nodes.extend(source.is_none().then_some(Node::Upstream));
        let root = nodes.iter().position(|&node| node == source.map_or(Node::Upstream, Node::Host))?;
        Some(Self { job, network, number, hosts, nodes, root })
    }

    /// `copies` holds what other clusters and earlier lanes put on each link, and this lane's are added to it.
    fn plan(&self, copies: &mut BTreeMap<LinkKey, u32>) -> Option<(LanePlan, Option<Throughput>)> {
        let strong = self.relays();
        let all = self.select_relays(|host| host.relay);
        let mut copies_with_all = copies.clone();
        let planned = self.plan_with(&strong, copies)?;
        let rate = |(_, throughput): &(LanePlan, Option<Throughput>)| throughput.as_ref().map(|carried| carried.rate.0);
        let falls_short =
            rate(&planned).zip(self.job.brief.lane_rate).is_some_and(|(mbps, lane)| mbps * LIVE_HEADROOM < lane.0);
        // Hosts that have starved a stream may still do better than too few that have not.
        if falls_short
            && all != strong
            && let Some(wider) = self.plan_with(&all, &mut copies_with_all).filter(|other| rate(other) > rate(&planned))
        {
            *copies = copies_with_all;
            return Some(wider);
        }
        Some(planned)
    }

    fn plan_with(
        &self,
        relays: &[usize],
        copies: &mut BTreeMap<LinkKey, u32>,
    ) -> Option<(LanePlan, Option<Throughput>)> {
        let mut builder = ProblemBuilder::new(&self.network.inside, &self.nodes, self.root, self.starved_ways());
        builder.assume_unprobed_links(self.job.brief.lane_rate);
        if self.job.brief.is_crowded() {
            builder.suspect_penalty = CROWDED_SUSPECT_PENALTY;
        }
        let previous = self.previous_parents();
        self.leave_room_for_co_located(&mut builder);
        self.add_host_links(&mut builder, copies);
        self.add_paths(&mut builder, relays, previous.as_deref());
        for (&link, &count) in copies.iter().filter(|&(&link, _)| link != ENTRY) {
            builder.link(link).reserved = count;
        }
        if let Some(lane_rate) = self.job.brief.lane_rate {
            builder.leave_room_for(self.network.taken_by(&self.job.other_streams), lane_rate, 1);
        }

        let options = Options {
            goal: builder.goal(self.job.brief.lane_rate.map(|rate| copy_rate(rate, &self.network.inside))),
            previous: Vec::from_iter(previous),
            slack: MEASUREMENT_NOISE,
            effort: HOST_TREE_EFFORT,
            spare: if self.job.brief.is_crowded() { Spare::Traffic } else { Spare::Delay },
            ..Options::default()
        };
        let plan = builder.solve(options, self.job.depth)?;
        for (link, _) in builder.copies(&plan) {
            *copies.entry(link).or_default() += 1;
        }
        let name = |node: usize| self.hosts.get(node).map_or("another cluster", |host| &host.name).to_owned();
        Some((self.edges(&plan.trees.first()?.parents), builder.throughput(&plan, name)))
    }

    fn edges(&self, parents: &[Option<usize>]) -> LanePlan {
        let mut lane = LanePlan::default();
        for edge in breadth_first(parents, self.root) {
            match (self.nodes[edge.parent], self.nodes[edge.child]) {
                (Node::Upstream, Node::Host(child)) => lane.hosts.push(Edge { parent: None, child }),
                (Node::Host(parent), Node::Host(child)) => lane.hosts.push(Edge { parent: Some(parent), child }),
                (Node::Host(parent), Node::Downstream(child)) => lane.egresses.push(Edge { parent, child }),
                _ => unreachable!("the problem has no other paths"),
            }
        }
        lane
    }

    fn starved_ways(&self) -> BTreeMap<(Node, Node), Mbps> {
        let starved = |route: &HostRoute| {
            Some(((Node::Host(route.from), Node::Host(route.to)), route.measured.starved_rate(self.job.now_ms)?))
        };
        self.job.host_routes.iter().filter_map(starved).collect()
    }

    /// Each node's parent so far, if the lane has been planned before.
    fn previous_parents(&self) -> Option<Vec<Option<usize>>> {
        let lane = self.job.previous.get(self.number)?;
        let to_hosts =
            lane.hosts.iter().map(|edge| (edge.parent.map_or(Node::Upstream, Node::Host), Node::Host(edge.child)));
        let to_clusters = lane.egresses.iter().map(|edge| (Node::Host(edge.parent), Node::Downstream(edge.child)));
        let index = |node: Node| self.nodes.iter().position(|&other| other == node);
        let mut parents = vec![None; self.nodes.len()];
        for (parent, child) in to_hosts.chain(to_clusters) {
            if let Some(child) = index(child).filter(|&child| child != self.root) {
                parents[child] = index(parent);
            }
        }
        Some(parents)
    }

    /// The hosts that may be parents: those that are neither weak nor slow, if there are any.
    fn relays(&self) -> Vec<usize> {
        let brief = &self.job.brief;
        let stream_mbps = brief.lane_rate.map_or(f64::INFINITY, |rate| rate.0 * brief.lanes() as f64);
        let slow_mbps = self.usual_downlink_mbps().map_or(0.0, |usual_mbps| stream_mbps.min(usual_mbps / 2.0));
        let is_slow = |host: &Host| self.downlink_mbps(host).is_some_and(|mbps| mbps < slow_mbps);
        let strong = self.select_relays(|host| host.relay && !host.weak && !is_slow(host));
        if strong.is_empty() { self.select_relays(|host| host.relay) } else { strong }
    }

    /// Those that qualify, and those that must relay anyway.
    fn select_relays(&self, qualifies: impl Fn(&Host) -> bool) -> Vec<usize> {
        let brief = &self.job.brief;
        let is_selected = |host: &Host| [brief.source, brief.border].contains(&Some(host.id)) || qualifies(host);
        (0..self.hosts.len()).filter(|&node| is_selected(&self.hosts[node])).collect()
    }

    /// How much the leader would rather that a host did not send in this lane.
    fn sending_penalty(&self, node: usize, relays: &[usize]) -> f64 {
        // The relays are dealt out to the lanes in turn.
        let turn = relays.iter().filter(|&&relay| relay != self.root).position(|&relay| relay == node);
        if turn.is_some_and(|turn| turn % self.job.brief.lanes() != self.number) {
            FOREIGN_LANE_PENALTY
        } else if self.hosts[node].leads && node != self.root {
            LEADER_PENALTY
        } else {
            0.0
        }
    }

    fn downlink_mbps(&self, host: &Host) -> Option<f64> {
        self.network.inside.mbps(host.id.downlink())
    }

    fn usual_downlink_mbps(&self) -> Option<f64> {
        quantile(self.hosts.iter().filter_map(|host| self.downlink_mbps(host)), 0.5)
    }

    /// Beside what is reserved on a link, a cluster takes no more than a share of it, so that later ones find room.
    /// Seldom do all of them fill one link at once, so each counts for half.
    fn leave_room_for_co_located(&self, builder: &mut ProblemBuilder<Node>) {
        let brief = &self.job.brief;
        if brief.co_located.is_empty() {
            return;
        }
        let share = 1.0 / (1.0 + brief.co_located.len() as f64 / 2.0);
        let one_copy_mbps = brief.lane_rate.map_or(0.0, |rate| rate.0);
        for &key in &self.network.inner_links {
            let reserved = brief.reserved.iter().find(|reserved| reserved.link == key);
            let reserved_mbps = reserved.map_or(0.0, |reserved| f64::from(reserved.copies) * one_copy_mbps);
            let link = builder.link(key);
            let with_own_share = |mbps: f64| (reserved_mbps + (mbps * share).max(one_copy_mbps)) * ROUNDING_MARGIN;
            link.mbps = link.mbps.map(|mbps| with_own_share(mbps).min(mbps));
        }
    }

    /// The clusters of a crowded site would all favour the same few links, so each dislikes them in an order of its
    /// own.
    fn dislike_of(&self, link: LinkKey) -> f64 {
        CROWDED_LINK_PENALTY * (mix(self.job.cluster.key(), link) as f64 / u64::MAX as f64)
    }

    fn ingress_penalty(&self, host: HostId) -> f64 {
        let is_crowded = self.job.brief.is_crowded();
        INGRESS_PENALTY_FACTOR
            * if is_crowded { self.dislike_of(host.downlink()) } else { self.network.border_penalty(host) }
    }

    /// Each host's downlink, and its caps on upload and on children.
    fn add_host_links(&self, builder: &mut ProblemBuilder<Node>, copies: &BTreeMap<LinkKey, u32>) {
        let usual_mbps = self.usual_downlink_mbps().unwrap_or(0.0);
        for host in self.hosts {
            // Every tree has to use a host's own downlink, so a narrow one must not set the aim for the others.
            let downlink = builder.link(host.id.downlink());
            downlink.mbps = downlink.mbps.map(|mbps| mbps.max(usual_mbps));
            let children_so_far = copies.get(&host.id.cap_link()).copied().unwrap_or(0);
            let cap = builder.link(host.id.cap_link());
            cap.mbps = host.upload_cap.map(|cap| cap.0);
            cap.max_copies = Some(host.max_children.min(children_so_far.saturating_add(MAX_TREE_FAN_OUT)));
        }
    }

    fn add_paths(&self, builder: &mut ProblemBuilder<Node>, relays: &[usize], previous: Option<&[Option<usize>]>) {
        let is_traced =
            |from: usize, to: usize| self.network.inside.way(self.hosts[from].id, self.hosts[to].id).is_some();
        let hosts = 0..self.hosts.len();
        let has_few_parents = |to: usize| relays.iter().filter(|&&from| is_traced(from, to)).count() < ENOUGH_WAYS;
        let has_few_parents: Vec<_> = hosts.clone().map(has_few_parents).collect();
        for &from in relays {
            let penalty = self.sending_penalty(from, relays);
            let has_few_children = hosts.clone().filter(|&to| is_traced(from, to)).count() < ENOUGH_WAYS;
            let may_go_untraced = self.network.is_flat || has_few_children || from == self.root;
            for to in hosts.clone().filter(|&to| to != from && to != self.root) {
                let is_in_use = previous.is_some_and(|parents| parents[to] == Some(from));
                if is_traced(from, to) || may_go_untraced || has_few_parents[to] || is_in_use {
                    self.add_inside_path(builder, from, to, penalty);
                }
            }
            if self.may_cross_border(from) {
                self.add_egress_paths(builder, from, penalty);
            }
        }
        if self.nodes[self.root] == Node::Upstream {
            self.add_ingress_paths(builder, relays);
        }
    }

    fn may_cross_border(&self, node: usize) -> bool {
        self.job.brief.border.is_none_or(|border| border == self.hosts[node].id)
    }

    fn add_inside_path(&self, builder: &mut ProblemBuilder<Node>, from: usize, to: usize, penalty: f64) {
        let Network { inside, is_flat, untraced_delay_ms, .. } = self.network;
        let parent = self.hosts[from].id;
        let child = self.hosts[to].id;
        let mut links = vec![parent.cap_link(), parent.uplink(), child.downlink()];
        let delay_ms = if let Some(way) = inside.way(parent, child) {
            links.extend(&way.links);
            way.delay_ms
        } else {
            links.extend(inside.likely_links(parent, child));
            links.extend((!is_flat).then(|| parent.unknown_link_to(child, 0)));
            let guess_ms = inside.way(child, parent).map_or(*untraced_delay_ms, |back| back.delay_ms);
            if *is_flat { guess_ms } else { guess_ms * UNTRACED_DELAY_FACTOR }
        };
        let is_disliked = |link: &&LinkKey| self.job.brief.is_crowded() && self.network.inner_links.contains(link);
        let dislike: f64 = links.iter().filter(is_disliked).map(|&link| self.dislike_of(link)).sum();
        builder.add_path(from, to, Cost { delay_ms, penalty: penalty + dislike }, &links);
    }

    fn add_egress_paths(&self, builder: &mut ProblemBuilder<Node>, from: usize, penalty: f64) {
        let network = self.network;
        let egress = self.hosts[from].id;
        // The source has to relay even if it is weak, but need not feed other clusters itself.
        let penalty = if self.hosts[from].weak && from == self.root { penalty + LAST_RESORT_PENALTY } else { penalty };
        for (to, &node) in self.nodes.iter().enumerate() {
            let Node::Downstream(cluster) = node else { continue };
            let mut links = vec![egress.cap_link(), egress.uplink()];
            links.extend(network.inside.likely_links(egress, Border));
            let border_penalty = if self.job.brief.is_crowded() && self.job.brief.co_located.contains(&cluster) {
                // The way to that cluster's ingress does not leave the site. Nobody has traced it, so such ways are
                // scattered.
                INGRESS_PENALTY_FACTOR * self.dislike_of(egress.unknown_link_to(egress, cluster.key()))
            } else {
                links.extend(self.way_out(builder, egress, cluster));
                network.border_penalty(egress)
            };
            builder.add_path(from, to, Cost { delay_ms: LOCAL_DELAY_MS, penalty: penalty + border_penalty }, &links);
        }
    }

    /// The links inside the cluster on the way from an egress to a cluster downstream.
    fn way_out(&self, builder: &mut ProblemBuilder<Node>, egress: HostId, cluster: ClusterId) -> Vec<LinkKey> {
        let network = self.network;
        if let Some(exit) = network.exits.get(&egress) {
            return exit.clone();
        }
        let mut links = Vec::new();
        if !network.is_flat {
            // All the ways out that nobody has traced may share one narrow link.
            let unknown = Border.unknown_link_to(Border, 0);
            builder.link(unknown).mbps = network.narrowest_mbps;
            links.push(unknown);
        }
        let gateways_links = network.to_clusters.way(Border, cluster).into_iter().flat_map(|way| &way.links);
        links.extend(gateways_links.filter(|&&link| network.inside.link(link).is_some()));
        links
    }

    /// One copy enters the cluster. Only if nobody here may relay does each host take its own.
    fn add_ingress_paths(&self, builder: &mut ProblemBuilder<Node>, relays: &[usize]) {
        let entry = builder.link(ENTRY);
        entry.mbps = None;
        entry.max_copies = (!relays.is_empty()).then_some(1);
        for to in (0..self.hosts.len()).filter(|&to| self.may_cross_border(to)) {
            let ingress = self.hosts[to].id;
            let mut links = vec![ENTRY, ingress.downlink()];
            links.extend(self.network.inside.likely_links(Border, ingress));
            links.extend(self.network.entries.get(&ingress).into_iter().flatten());
            let penalty = self.ingress_penalty(ingress) + self.sending_penalty(to, relays);
            builder.add_path(self.root, to, Cost { delay_ms: LOCAL_DELAY_MS, penalty }, &links);
        }
    }
}
