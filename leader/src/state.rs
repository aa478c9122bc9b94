//! The cluster's replicated state: its members, its measurements and its plans.

use std::collections::BTreeMap;

use crate::{
    model::{
        ClusterId, ClusterPlan, ClusterRoute, Command, ExitRoute, HostId, HostRoute, Mbps, Measurement, Measurements,
        Member, Peer, Place, RouteUpdate, SessionId,
    },
    tuning::MAX_CLUSTER_ROUTES,
};

#[derive(Debug, Default)]
pub struct State {
    pub place: Place,
    pub members: BTreeMap<HostId, Member>,
    /// By their ends, both of which are members.
    pub host_routes: BTreeMap<(HostId, HostId), HostRoute>,
    pub cluster_routes: BTreeMap<ClusterId, ClusterRoute>,
    /// By the member that they start at.
    pub exit_routes: BTreeMap<HostId, ExitRoute>,
    /// Those of live streams. A file's plan is not replicated.
    pub plans: BTreeMap<SessionId, ClusterPlan>,
    /// `None` only on a learner that waits for its first snapshot. It may name a host that has just been evicted.
    pub gateway: Option<HostId>,
    /// A hash of every entry so far, by which replicas can be compared.
    pub digest: u64,
    pub revisions: Revisions,
}

/// Local counts of changes, by which a leader sees what to work out again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Revisions {
    /// The gateway counts as one of these.
    pub members: u64,
    /// Exit routes count as these.
    pub host_routes: u64,
    pub cluster_routes: u64,
    pub plans: u64,
}

impl State {
    /// A new cluster, of its founder alone.
    pub fn founded_by(founder: Member, place: Place) -> Self {
        let id = founder.id();
        Self { place, gateway: Some(id), members: BTreeMap::from([(id, founder)]), ..Self::default() }
    }

    pub fn apply(&mut self, command: Command) {
        match command {
            Command::Admit(member) => {
                self.members.insert(member.id(), member);
                self.revisions.members += 1;
            }
            Command::Evict(host) => {
                self.members.remove(&host);
                self.exit_routes.remove(&host);
                self.host_routes.retain(|&(from, to), _| from != host && to != host);
                self.revisions.members += 1;
                self.revisions.host_routes += 1;
            }
            Command::Measure(update) => self.measure(update),
            Command::SetPlan(plan) => {
                self.plans.insert(plan.session, plan);
                self.revisions.plans += 1;
            }
            Command::DropPlan(session) => {
                self.plans.remove(&session);
                self.revisions.plans += 1;
            }
            Command::SetGateway(host) => {
                self.gateway = Some(host);
                self.revisions.members += 1;
            }
        }
    }

    fn measure(&mut self, update: RouteUpdate) {
        match update {
            RouteUpdate::Host { from, to, news } if self.is_member(from) && self.is_member(to) => {
                let unmeasured = HostRoute { from, to, measured: Measurements::default() };
                self.host_routes.entry((from, to)).or_insert(unmeasured).measured.record(news, true);
                self.revisions.host_routes += 1;
            }
            RouteUpdate::Exit(route) if self.is_member(route.from) => {
                self.exit_routes.insert(route.from, route);
                self.revisions.host_routes += 1;
            }
            RouteUpdate::Cluster { from, to, cluster, news } => self.measure_cluster_route(from, to, cluster, news),
            // A host was evicted while its probe ran.
            RouteUpdate::Host { .. } | RouteUpdate::Exit(_) => {}
        }
    }

    fn measure_cluster_route(&mut self, from: HostId, to: HostId, cluster: ClusterId, news: Measurement) {
        let unmeasured = ClusterRoute { from, to, cluster, measured: Measurements::default() };
        let route = self.cluster_routes.entry(cluster).or_insert(unmeasured);
        let same_gateways = route.from == from && route.to == to;
        route.measured.record(news, same_gateways);
        route.from = from;
        route.to = to;
        if self.cluster_routes.len() > MAX_CLUSTER_ROUTES {
            let traced_ms = |route: &&ClusterRoute| route.measured.traced.as_ref().map(|traced| traced.at_ms);
            let oldest = self.cluster_routes.values().min_by_key(traced_ms).map(|route| route.cluster);
            self.cluster_routes.retain(|&cluster, _| Some(cluster) != oldest);
        }
        self.revisions.cluster_routes += 1;
    }

    pub fn is_member(&self, host: HostId) -> bool {
        self.members.contains_key(&host)
    }

    /// `None` unless the host is a member.
    pub fn peer(&self, host: HostId) -> Option<Peer> {
        self.members.get(&host).map(|member| member.peer)
    }

    /// The gateway, while it is a member.
    pub fn gateway_peer(&self) -> Option<Peer> {
        self.peer(self.gateway?)
    }

    /// The member that has this identity in the Raft group.
    pub fn holder_of(&self, raft_id: u64) -> Option<&Member> {
        self.members.values().find(|member| member.raft_id == raft_id)
    }

    /// Whether the holder of a Raft identity relays, and so is not receive-only.
    pub fn relays(&self, raft_id: u64) -> bool {
        self.holder_of(raft_id).is_some_and(|member| member.relay)
    }

    /// The routes from one member to the others.
    pub fn routes_from(&self, host: HostId) -> impl Iterator<Item = &HostRoute> {
        const LOWEST: HostId = HostId::from_wire(1).unwrap();
        self.host_routes.range((host, LOWEST)..).map(|(_, route)| route).take_while(move |route| route.from == host)
    }

    /// The most that a member is known to take in: its best bandwidth probe.
    pub fn download(&self, host: HostId) -> Option<Mbps> {
        let inward = self.host_routes.values().filter(|route| route.to == host);
        inward.filter_map(|route| Some(route.measured.rate()?.0)).reduce(f64::max).map(Mbps)
    }

    /// The most that a member is known to send: its best bandwidth probe, or its cap if that is lower.
    pub fn upload(&self, host: HostId) -> Option<Mbps> {
        let cap = self.members.get(&host)?.upload_cap;
        let inside = self.routes_from(host).map(|route| &route.measured);
        let outside = self.cluster_routes.values().filter(|route| route.from == host).map(|route| &route.measured);
        let best_mbps = inside.chain(outside).filter_map(Measurements::rate).map(|rate| rate.0).reduce(f64::max);
        best_mbps.into_iter().chain(cap.map(|cap| cap.0)).reduce(f64::min).map(Mbps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{cluster, host, member, state_of, trace},
        model::Traced,
    };

    fn probed(from: u64, to: u64, mbps: f64) -> Command {
        let news = Measurement::Bandwidth { rate: Mbps(mbps), at_ms: 1 };
        Command::Measure(RouteUpdate::Host { from: host(from), to: host(to), news })
    }

    #[test]
    fn an_evicted_member_takes_its_routes_along_and_a_late_result_brings_none_back() {
        let mut state = state_of(3);
        state.apply(probed(1, 2, 10.0));
        state.apply(probed(1, 3, 10.0));
        state.apply(Command::Evict(host(2)));
        state.apply(probed(2, 1, 10.0));
        assert_eq!(Vec::from_iter(state.host_routes.into_keys()), [(host(1), host(3))]);
    }

    #[test]
    fn a_members_upload_is_its_best_probe_or_its_cap() {
        let mut state = state_of(3);
        assert_eq!(state.upload(host(1)), None);
        state.apply(probed(1, 2, 10.0));
        state.apply(probed(1, 3, 30.0));
        state.apply(probed(2, 3, 90.0));
        assert_eq!(state.upload(host(1)), Some(Mbps(30.0)));
        state.apply(Command::Admit(Member { upload_cap: Some(Mbps(5.0)), ..member(1) }));
        assert_eq!(state.upload(host(1)), Some(Mbps(5.0)));
    }

    #[test]
    fn the_oldest_route_to_another_cluster_gives_way() {
        let mut state = state_of(1);
        for number in 1..=MAX_CLUSTER_ROUTES as u64 + 1 {
            let news = Measurement::Trace(Traced { trace: trace(&[]), at_ms: number });
            state.measure(RouteUpdate::Cluster { from: host(1), to: host(9), cluster: cluster(number), news });
        }
        assert_eq!(state.cluster_routes.len(), MAX_CLUSTER_ROUTES);
        assert!(!state.cluster_routes.contains_key(&cluster(1)));
    }
}
