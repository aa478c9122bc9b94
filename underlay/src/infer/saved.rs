//! A network from saved traces.

use std::{collections::BTreeSet, net::IpAddr};

use treecast_proto::{Hop, Ip, Route, Trace, mix_bytes};

use super::{Link, map::Map};
use crate::{Network, NetworkError, traces::Saved};

/// 100::/64 is never routed, so its addresses can stand for routers that showed only a name.
const NAMED: u64 = 0x100 << 48;

/// Merges traces, each with the name of the host that made it. The first host is the source.
pub fn from_traces(traces: &[(String, Saved)]) -> Result<Network, NetworkError> {
    let (mut network, mut map) = (Network::new(true), Map::default());
    let sources: BTreeSet<_> = traces.iter().map(|(source, _)| source).collect();
    let mut host = |name: &str| network.host(name).map_or_else(|| network.add_host(name), Ok).map(|host| host as u64);
    for (source, saved) in traces {
        let from = host(source)?;
        let target = saved.target.iter().find(|name| sources.contains(name)).or(saved.target.last());
        let to = target.filter(|&target| saved.rtt_ms.is_some() && target != source).map(|name| host(name));
        let to = to.transpose()?;
        let mut address = |name: &String| {
            name.parse::<IpAddr>().map(Ip::from).unwrap_or_else(|_| {
                let ip = Ip { high: NAMED, low: mix_bytes(0, name.as_bytes()) };
                map.labels.insert(Link::Into(ip).key(), name.clone());
                ip
            })
        };
        let routers = saved.routers.iter().map(|router| match router {
            Some((name, rtt_ms)) => Hop { address: Some(address(name)), rtt_us: (rtt_ms * 1e3) as u32 },
            None => Hop::default(),
        });
        let rtt_us = (saved.rtt_ms.unwrap_or(0.0) * 1e3) as u32;
        let trace = Some(Trace { rtt_us, routers: routers.collect(), counted: true });
        map.add(&Route { from, to: to.unwrap_or(from), trace, ..Route::default() }, (0, 0), to.is_some());
    }
    map.draw(&mut network)?;
    Ok(network)
}
