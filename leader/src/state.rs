//! The cluster's replicated state: its members, its measurements and its plans.

use std::collections::BTreeMap;

use treecast_proto::{
    ClusterId, ClusterPlan, ClusterState, Command, Contact, HostId, Place, Record, Route, SessionId, command::Body,
};

/// Timed transfers within this span are tries at one measurement, and the best counts. A later one replaces them.
const GAUGE_SPAN_MS: u64 = 120_000;
/// Routes to other clusters outlive those clusters, so the oldest give way past this many.
const MAX_TRUNKS: usize = 64;

#[derive(Debug, Default)]
pub struct State {
    pub place: Place,
    pub members: BTreeMap<HostId, Record>,
    /// Between members.
    pub routes: BTreeMap<(HostId, HostId), Route>,
    /// To other clusters.
    pub trunks: BTreeMap<ClusterId, Route>,
    /// How each member leaves the cluster.
    pub ways_out: BTreeMap<HostId, Route>,
    pub plans: BTreeMap<SessionId, ClusterPlan>,
    pub gateway: HostId,
    pub digest: u64,
    pub revisions: Revisions,
}

/// Local counts of changes, by which a leader sees what to work out again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Revisions {
    pub members: u64,
    pub routes: u64,
    pub trunks: u64,
    pub plans: u64,
}

/// Admission refuses a record with no contact.
pub fn contact(record: &Record) -> Contact {
    record.contact.unwrap_or_default()
}

impl State {
    pub fn apply(&mut self, command: Command) {
        match command.body {
            Some(Body::Admit(record)) => {
                self.members.insert(contact(&record).id, record);
                self.revisions.members += 1;
            }
            Some(Body::Evict(host)) => {
                self.members.remove(&host);
                self.ways_out.remove(&host);
                self.routes.retain(|&(from, to), _| from != host && to != host);
                self.revisions.members += 1;
                self.revisions.routes += 1;
            }
            Some(Body::Measure(route)) => self.measure(route),
            Some(Body::Plan(plan)) => {
                self.plans.insert(plan.session, plan);
                self.revisions.plans += 1;
            }
            Some(Body::DropPlan(session)) => {
                self.plans.remove(&session);
                self.revisions.plans += 1;
            }
            Some(Body::Gateway(host)) => {
                self.gateway = host;
                self.revisions.members += 1;
            }
            None => {}
        }
    }

    fn measure(&mut self, news: Route) {
        if news.way_out {
            if self.members.contains_key(&news.from) {
                self.ways_out.insert(news.from, news);
                self.revisions.routes += 1;
            }
        } else if news.to_cluster != 0 {
            merge(self.trunks.entry(news.to_cluster).or_default(), news);
            if self.trunks.len() > MAX_TRUNKS {
                let oldest = self.trunks.values().min_by_key(|route| route.traced_ms).map(|route| route.to_cluster);
                self.trunks.retain(|&cluster, _| Some(cluster) != oldest);
            }
            self.revisions.trunks += 1;
        } else if self.members.contains_key(&news.from) && self.members.contains_key(&news.to) {
            merge(self.routes.entry((news.from, news.to)).or_default(), news);
            self.revisions.routes += 1;
        }
    }

    pub fn contact(&self, host: HostId) -> Option<Contact> {
        self.members.get(&host).map(contact)
    }

    /// The most that a host is known to send: its best timed transfer, or its cap if that is lower.
    pub fn upload_mbps(&self, host: HostId) -> Option<f64> {
        let routes = self.routes.range((host, 0)..=(host, u64::MAX)).map(|(_, route)| route);
        let timed = routes.chain(self.trunks.values().filter(|route| route.from == host)).map(|route| route.mbps);
        [timed.fold(0.0, f64::max), self.members.get(&host)?.upload_mbps]
            .into_iter()
            .filter(|&mbps| mbps > 0.0)
            .reduce(f64::min)
    }

    pub fn measurements(&self) -> impl Iterator<Item = &Route> {
        self.routes.values().chain(self.ways_out.values()).chain(self.trunks.values())
    }

    pub fn snapshot(&self) -> ClusterState {
        ClusterState {
            place: Some(self.place.clone()),
            members: self.members.values().cloned().collect(),
            routes: self.measurements().cloned().collect(),
            plans: self.plans.values().cloned().collect(),
            gateway: self.gateway,
            digest: self.digest,
        }
    }

    pub fn from_snapshot(snapshot: ClusterState) -> Self {
        let (ways_out, routes): (Vec<_>, Vec<_>) = snapshot.routes.into_iter().partition(|route| route.way_out);
        let (trunks, routes): (Vec<_>, Vec<_>) = routes.into_iter().partition(|route| route.to_cluster != 0);
        Self {
            place: snapshot.place.unwrap_or_default(),
            members: snapshot.members.into_iter().map(|record| (contact(&record).id, record)).collect(),
            routes: routes.into_iter().map(|route| ((route.from, route.to), route)).collect(),
            trunks: trunks.into_iter().map(|route| (route.to_cluster, route)).collect(),
            ways_out: ways_out.into_iter().map(|route| (route.from, route)).collect(),
            plans: snapshot.plans.into_iter().map(|plan| (plan.session, plan)).collect(),
            gateway: snapshot.gateway,
            digest: snapshot.digest,
            revisions: Revisions::default(),
        }
    }
}

/// `news` holds a trace, a timed transfer or a starvation, and leaves the rest of the route as it is.
fn merge(route: &mut Route, news: Route) {
    let same_hosts = (route.from, route.to) == (news.from, news.to);
    if let Some(mut trace) = news.trace {
        let old = route.trace.take().filter(|old| same_hosts && old.routers.len() == trace.routers.len());
        let pairs = || old.iter().flat_map(|old| old.routers.iter().zip(&trace.routers));
        if old.is_some() && pairs().all(|(old, new)| old.address.zip(new.address).is_none_or(|(a, b)| a == b)) {
            // The same route: a router that is silent now was only limiting its rate.
            trace.routers = pairs().map(|(old, new)| if new.address.is_some() { *new } else { *old }).collect();
        } else {
            // Another route. The old bandwidth is the best guess until it is timed again.
            route.gauges = 0;
        }
        (route.trace, route.traced_ms) = (Some(trace), news.traced_ms);
    }
    if news.gauges > 0 {
        let recent = news.gauged_ms.saturating_sub(route.gauged_ms) < GAUGE_SPAN_MS && route.starved_ms == 0;
        if !recent || route.gauges == 0 {
            (route.mbps, route.gauges) = (0.0, 0);
        }
        (route.mbps, route.gauged_ms) = (route.mbps.max(news.mbps), news.gauged_ms);
        route.gauges = route.gauges.saturating_add(1);
        (route.starved_mbps, route.starved_ms) = (0.0, 0);
    }
    if news.starved_ms > 0 {
        (route.starved_mbps, route.starved_ms) = (news.starved_mbps, news.starved_ms);
    }
    (route.from, route.to, route.to_cluster) = (news.from, news.to, news.to_cluster);
}

#[cfg(test)]
mod tests {
    use treecast_proto::{Hop, Ip, Trace};

    use super::*;

    fn gauge(mbps: f64, gauged_ms: u64) -> Route {
        Route { mbps, gauges: 1, gauged_ms, ..Route::default() }
    }

    fn traced(routers: [u64; 2]) -> Route {
        let hop = |low| Hop { address: (low != 0).then_some(Ip { high: 0, low }), rtt_us: 0 };
        Route { trace: Some(Trace { routers: routers.map(hop).into(), ..Trace::default() }), ..Route::default() }
    }

    #[test]
    fn the_best_recent_transfer_counts_and_old_ones_age_out() {
        let mut route = Route::default();
        merge(&mut route, gauge(20.0, 1_000));
        merge(&mut route, gauge(11.0, 2_000));
        assert_eq!((route.mbps, route.gauges), (20.0, 2));
        merge(&mut route, gauge(5.0, 900_000));
        assert_eq!((route.mbps, route.gauges), (5.0, 1));
    }

    #[test]
    fn a_rate_limited_router_is_remembered_and_a_changed_route_is_timed_again() {
        let mut route = traced([1, 2]);
        merge(&mut route, gauge(20.0, 1_000));
        merge(&mut route, traced([1, 0]));
        assert_eq!((&route.trace, route.gauges), (&traced([1, 2]).trace, 1));
        merge(&mut route, traced([0, 3]));
        assert_eq!((&route.trace, route.gauges), (&traced([0, 3]).trace, 0));
    }
}
