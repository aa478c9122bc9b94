//! A network from saved traces.

use std::collections::BTreeMap;

use treecast_proto::{Hop, Ip, Route, Trace, mix_bytes};

use super::{Link, map::Map, scope::router_names};
use crate::{Network, NetworkError, traces::Saved};

/// 100::/64 is never routed, so its addresses can stand for routers, which are known by name here.
const NAMED: u64 = 0x100 << 48;

/// Merges traces, each with the name of the host that made it. The first host is the source.
pub fn from_traces(traces: &[(String, Saved)]) -> Result<Network, NetworkError> {
    let mut network = Network::new(true);
    let mut map = Map::default();
    // Letter case does not count in a host's name. The first spelling stands.
    let sources: BTreeMap<_, _> = traces.iter().rev().map(|(source, _)| (source.to_lowercase(), source)).collect();
    let mut host = |name: &str| network.host(name).map_or_else(|| network.add_host(name), Ok).map(|host| host as u64);
    for ((source, saved), names) in traces.iter().zip(router_names(traces)) {
        let source = sources[&source.to_lowercase()];
        let from = host(source)?;
        let target = saved.target.iter().find_map(|name| sources.get(name).copied()).or(saved.target.last());
        let to = target.filter(|&target| saved.rtt_ms.is_some() && target != source).map(|name| host(name));
        let to = to.transpose()?;
        let hop = |(router, name): (&Option<(String, f64)>, Option<String>)| {
            let (Some((_, rtt_ms)), Some(name)) = (router, name) else { return Hop::default() };
            let address = Ip { high: NAMED, low: mix_bytes(0, name.as_bytes()) };
            map.labels.insert(Link::Into(address).key(), name);
            Hop { address: Some(address), rtt_us: (rtt_ms * 1e3) as u32 }
        };
        let routers = saved.routers.iter().zip(names).map(hop).collect();
        let rtt_us = (saved.rtt_ms.unwrap_or(0.0) * 1e3) as u32;
        let trace = Some(Trace { rtt_us, routers, counted: true });
        map.add(&Route { from, to: to.unwrap_or(from), trace, ..Route::default() }, (0, 0), to.is_some());
    }
    map.draw(&mut network)?;
    Ok(network)
}
