//! Naming the links on a trace.
//!
//! A trace shows the address at which a packet enters each router, and that address belongs to one direction of
//! one link. So it names the link, and nobody has to work out which addresses share a router.

use std::net::IpAddr;

use treecast_proto::{Ip, Trace, mix};

/// A [`Link`] as a number that all hosts agree on.
pub type LinkKey = u64;

/// One direction of a link, or a stand-in for links that cannot be seen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    /// Out of a host.
    Up(u64),
    /// Into a host.
    Down(u64),
    /// Into the router that has this address.
    Into(Ip),
    /// Into the router that has this private address, beside the router that the second address belongs to.
    Within(Ip, Ip),
    /// Into a silent router. Those at the same distance between the same known neighbours are one.
    Silent(u64),
    /// Out of a site whose routers are silent.
    Exit(u64),
    /// Into such a site.
    Entry(u64),
}

impl Link {
    /// The link's number.
    pub fn key(self) -> LinkKey {
        match self {
            Self::Up(host) => mix(1, host),
            Self::Down(host) => mix(2, host),
            Self::Into(ip) => mix(mix(3, ip.high), ip.low),
            Self::Within(ip, beside) => mix(Self::Into(ip).key(), Self::Into(beside).key()),
            Self::Silent(place) => mix(4, place),
            Self::Exit(site) => mix(5, site),
            Self::Entry(site) => mix(6, site),
        }
    }

    /// The address of the router that it leads into, if that has answered.
    pub fn router(self) -> Option<IpAddr> {
        match self {
            Self::Into(ip) | Self::Within(ip, _) => Some(ip.into()),
            _ => None,
        }
    }
}

/// Whether many networks may use this address, each for a machine of its own.
pub(super) fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            let is_behind_carrier = matches!(address.octets(), [100, 64..128, ..] | [192, 0, 0, ..8]);
            address.is_private() || address.is_link_local() || is_behind_carrier
        }
        IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
    }
}

/// The link into each router of a trace, or `None` where that is silent.
///
/// A private address names a router only together with the nearest public one on the trace. Routes that share both
/// share the link into that one anyway. A trace with no public router lies in one private network. There only the first
/// router is doubted, and only in 192.168.0.0/16: it may be a home's, with a tunnel behind it.
pub fn links_into(trace: &Trace) -> Vec<Option<Link>> {
    let addresses = || trace.routers.iter().filter_map(|hop| hop.address);
    let mut public = addresses().find(|&ip| !is_private(ip.into()));
    let link = |(index, hop): (usize, &treecast_proto::Hop)| {
        let ip = hop.address?;
        if !is_private(ip.into()) {
            public = Some(ip);
            return Some(Link::Into(ip));
        }
        let is_home = index == 0 && matches!(ip.into(), IpAddr::V4(address) if address.octets()[..2] == [192, 168]);
        let beside = public.or_else(|| addresses().nth(1).filter(|_| is_home));
        Some(beside.map_or(Link::Into(ip), |beside| Link::Within(ip, beside)))
    };
    trace.routers.iter().enumerate().map(link).collect()
}

/// The links from the first router of a trace to its last. `sites` stand for the two ends where routers are silent.
pub fn links_between(trace: &Trace, sites: (u64, u64)) -> Vec<Link> {
    let routers = links_into(trace);
    let known = |index: usize| routers.get(index).copied().flatten();
    let apart = sites.0 != sites.1;
    let mut links = Vec::new();
    if apart && known(1).is_none() {
        links.push(Link::Exit(sites.0));
    }
    // The first router's address often belongs to one host alone, so the site is the better anchor.
    let mut anchor = (sites.0, 0);
    for index in 1..routers.len() {
        let link = known(index).inspect(|link| anchor = (link.key(), index)).unwrap_or_else(|| {
            let next = (index..routers.len()).find_map(known).map_or(sites.1, Link::key);
            Link::Silent(mix(mix(anchor.0, next), (index - anchor.1) as u64))
        });
        // A routing loop shows a link twice.
        if !links.contains(&link) {
            links.push(link);
        }
    }
    if apart && routers.len() < 2 {
        links.push(Link::Silent(mix(sites.0, sites.1)));
    }
    if apart && (routers.len() < 2 || known(routers.len() - 1).is_none()) {
        links.push(Link::Entry(sites.1));
    }
    links
}

#[cfg(test)]
pub(super) mod tests {
    use treecast_proto::Hop;

    use super::*;

    /// Routers by number, one millisecond apart; zero is silent.
    pub fn trace(routers: &[u64]) -> Trace {
        let hop = |(i, &low): (usize, &u64)| Hop {
            address: (low != 0).then_some(Ip { high: 0, low }),
            rtt_us: 1000 * (i as u32 + 1),
        };
        let rtt_us = 1000 * (routers.len() as u32 + 1);
        Trace { rtt_us, routers: routers.iter().enumerate().map(hop).collect(), counted: true }
    }

    #[test]
    fn silent_routers_merge_only_between_the_same_neighbours() {
        let silent = |routers, sites| links_between(&trace(routers), sites)[1];
        assert_eq!(silent(&[1, 5, 0, 6], (10, 20)), silent(&[2, 5, 0, 6], (30, 40)));
        assert_ne!(silent(&[1, 5, 0, 6], (10, 20)), silent(&[1, 5, 0, 7], (10, 20)));
    }

    #[test]
    fn hidden_routes_share_their_sites_links() {
        let (to_b, to_c) = (links_between(&trace(&[0; 3]), (1, 2)), links_between(&trace(&[0; 3]), (1, 3)));
        let shared: Vec<_> = to_b.iter().filter(|link| to_c.contains(link)).collect();
        assert_eq!(shared, [&Link::Exit(1)]);
    }

    fn links_of(addresses: &[&str]) -> Vec<Option<Link>> {
        let hop = |text: &&str| Hop { address: Some(text.parse::<IpAddr>().unwrap().into()), rtt_us: 0 };
        links_into(&Trace { routers: addresses.iter().map(hop).collect(), ..Trace::default() })
    }

    #[test]
    fn a_private_address_names_a_router_only_within_its_site() {
        let from_one_site = links_of(&["192.168.1.1", "10.0.0.1", "192.0.2.1", "203.0.113.1"]);
        let from_another = links_of(&["192.168.1.1", "10.0.0.1", "198.51.100.1", "203.0.113.1"]);
        let shared: Vec<_> = from_one_site.iter().zip(&from_another).map(|(a, b)| a == b).collect();
        assert_eq!(shared, [false, false, false, true]);
        assert_eq!(from_one_site[..3], links_of(&["192.168.1.1", "10.0.0.1", "192.0.2.1", "203.0.113.2"])[..3]);
    }

    #[test]
    fn one_private_network_keeps_its_shared_links_and_its_homes_their_own_routers() {
        let [a, b] = ["10.8.0.1", "10.8.0.2"].map(|tunnel| links_of(&["192.168.1.1", tunnel, "10.9.0.1"]));
        assert!(a[0] != b[0] && a[2] == b[2]);
    }

    #[test]
    fn a_loop_counts_each_link_once() {
        assert_eq!(links_between(&trace(&[1, 2, 3, 2, 3, 4]), (1, 1)).len(), 3);
    }
}
