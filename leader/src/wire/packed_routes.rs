//! A cluster's routes in few bytes, since every cluster sends them to one leader as a stream starts.
//!
//! Routes from one gateway share most of their routers, and neighbouring routers have near addresses. So each address
//! stands once in a sorted table, as its step from the one before.

use treecast_proto::{self as pb, Hop, Ip, packed_routes::Entry};

use super::{mbps_or_zero, sound};
use crate::{
    model::{Bandwidth, ClusterId, ClusterRoute, HostId, Mbps, Measurements, Trace, Traced},
    tuning::{MAX_REPORTED_ROUTES, MAX_TRACE_ROUTERS},
};

/// Stands for the two gateways, which no plan between clusters asks about.
const UNNAMED: HostId = HostId::from_wire(u64::MAX).unwrap();

/// A route that has not been traced is left out.
pub fn pack(routes: &[ClusterRoute]) -> pb::PackedRoutes {
    let halves = |ip: Ip| (ip.high, ip.low);
    let hops = routes.iter().filter_map(|route| route.measured.trace()).flat_map(|trace| &trace.routers);
    let mut table: Vec<_> = hops.filter_map(|hop| hop.address.map(halves)).collect();
    table.sort_unstable();
    table.dedup();

    let place = |hop: &Hop| hop.address.map_or(0, |ip| table.partition_point(|&listed| listed <= halves(ip)) as u32);
    let entry = |route: &ClusterRoute| {
        let trace = route.measured.trace()?;
        Some(Entry {
            to_cluster: route.cluster.to_wire(),
            rtt_us: trace.rtt_us,
            mbps: mbps_or_zero(route.measured.rate()) as f32,
            routers: trace.routers.iter().map(place).collect(),
        })
    };
    pb::PackedRoutes {
        high_steps: steps(table.iter().map(|&(high, _)| high)),
        low_steps: steps(table.iter().map(|&(_, low)| low)),
        entries: routes.iter().filter_map(entry).collect(),
    }
}

/// A route that names a router beyond the table is left out.
pub fn unpack(mut packed: pb::PackedRoutes) -> Vec<ClusterRoute> {
    packed.entries.truncate(MAX_REPORTED_ROUTES);
    packed.entries.retain(|entry| entry.routers.len() <= MAX_TRACE_ROUTERS);
    let halves = sums(&packed.high_steps).zip(sums(&packed.low_steps));
    let table: Vec<_> = halves.map(|(high, low)| Ip { high, low }).collect();

    let hop = |&place: &u32| match place.checked_sub(1) {
        Some(index) => Some(Hop { address: Some(*table.get(index as usize)?), rtt_us: 0 }),
        None => Some(Hop::default()),
    };
    sound(packed.entries, |entry| {
        let routers = entry.routers.iter().map(hop).collect::<Option<_>>()?;
        let measured = Measurements {
            traced: Some(Traced { trace: Trace { rtt_us: entry.rtt_us, routers, counted: true }, at_ms: 0 }),
            bandwidth: Mbps::from_wire(entry.mbps).map(|rate| Bandwidth { rate, probes: 1, at_ms: 0 }),
            starvation: None,
        };
        Some(ClusterRoute { from: UNNAMED, to: UNNAMED, cluster: ClusterId::from_wire(entry.to_cluster)?, measured })
    })
}

fn steps(values: impl Iterator<Item = u64>) -> Vec<u64> {
    values.scan(0, |last, value| Some(value.wrapping_sub(std::mem::replace(last, value)))).collect()
}

fn sums(steps: &[u64]) -> impl Iterator<Item = u64> {
    steps.iter().scan(0u64, |sum, &step| {
        *sum = sum.wrapping_add(step);
        Some(*sum)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    fn route(to: u64, routers: &[u64], mbps: f64) -> ClusterRoute {
        ClusterRoute { from: UNNAMED, to: UNNAMED, cluster: cluster(to), measured: measured(routers, mbps) }
    }

    #[test]
    fn routes_keep_their_routers_and_rates() {
        let mut routes = [route(2, &[9, 0, u64::MAX], 2.5), route(3, &[9, 4], 0.0), route(4, &[], 1.0)];
        routes[1].measured.traced.as_mut().unwrap().trace.routers[1].address = Some(Ip { high: 7, low: 1 });
        assert_eq!(unpack(pack(&routes)), routes);
    }

    #[test]
    fn a_route_over_a_router_that_is_not_listed_is_left_out() {
        let routes = [route(2, &[1], 0.0), route(3, &[1, 2], 0.0)];
        let mut packed = pack(&routes);
        packed.low_steps.pop();
        assert_eq!(unpack(packed), routes[..1]);
    }
}
