//! Naming the links on a trace.
//!
//! A trace shows the address at which a packet enters each router, and that address belongs to one direction of
//! one link. So it names the link, and nobody has to work out which addresses share a router.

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
            Self::Silent(place) => mix(4, place),
            Self::Exit(site) => mix(5, site),
            Self::Entry(site) => mix(6, site),
        }
    }
}

/// The links from the first router of a trace to its last. `sites` stand for the two ends where routers are silent.
pub fn links_between(trace: &Trace, sites: (u64, u64)) -> Vec<Link> {
    let routers = &trace.routers;
    let known = |index: usize| routers.get(index).and_then(|hop| hop.address).map(Link::Into);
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

    #[test]
    fn a_loop_counts_each_link_once() {
        assert_eq!(links_between(&trace(&[1, 2, 3, 2, 3, 4]), (1, 1)).len(), 3);
    }
}
