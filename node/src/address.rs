//! Addresses: how they are written, looking names up, and which are this host's own.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use tokio::time::timeout;

use crate::{Error, tuning::LOOKUP_TIMEOUT};

/// The port of a node whose address names none.
pub const DEFAULT_PORT: u16 = 7400;

/// Splits `HOST`, `HOST:PORT`, `IPV6` or `[IPV6]:PORT`.
pub fn split_host(text: &str, default_port: u16) -> Result<(String, u16), Error> {
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok((address.ip().to_string(), address.port()));
    }
    if let Ok(ip) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        return Ok((ip.to_string(), default_port));
    }
    let (host, port) =
        text.split_once(':').map_or((text, Some(default_port)), |(host, port)| (host, port.parse().ok()));
    let plain = !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
    match port {
        Some(port) if plain => Ok((host.into(), port)),
        _ => Err(Error::Invalid(format!("{text:?} is not an address: expected HOST:PORT"))),
    }
}

/// Every address of a name.
pub async fn resolve(text: &str, default_port: u16) -> Result<Vec<SocketAddr>, Error> {
    match timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(split_host(text, default_port)?)).await {
        Ok(Ok(found)) => {
            Ok(found.map(|address| SocketAddr::new(address.ip().to_canonical(), address.port())).collect())
        }
        Ok(Err(error)) => Err(Error::unreachable(text, error)),
        Err(_) => Err(Error::unreachable(text, "the name lookup timed out")),
    }
}

/// The addresses of all the names that resolve, and the first failure.
pub async fn resolve_all(names: &[String]) -> (BTreeSet<SocketAddr>, Option<Error>) {
    let (mut addresses, mut failure) = (BTreeSet::new(), None);
    for name in names {
        match resolve(name, DEFAULT_PORT).await {
            Ok(found) => addresses.extend(found),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    (addresses, failure)
}

/// Whether a seed's address is this node's.
pub fn is_own(seed: SocketAddr, listen: SocketAddr, advertised: SocketAddr) -> bool {
    let local = || seed.ip().is_loopback() || interfaces().iter().any(|(_, ip)| *ip == seed.ip());
    seed == listen || seed == advertised || (listen.ip().is_unspecified() && seed.port() == listen.port() && local())
}

/// The address to give others when listening on all of them: the one that leads to a seed, or else the main one.
pub fn guess_own_ip(wildcard: IpAddr, seeds: &BTreeSet<SocketAddr>) -> IpAddr {
    let served = |ip: IpAddr| wildcard.is_ipv6() || ip.is_ipv4();
    let towards_seed = seeds.iter().filter(|seed| served(seed.ip()) && !seed.ip().is_loopback()).find_map(|&seed| {
        // Connecting a UDP socket looks up the route and sends nothing.
        let socket = UdpSocket::bind((unspecified(seed), 0)).ok()?;
        socket.connect(seed).and_then(|()| socket.local_addr()).ok()
    });
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    let main = routes.lines().find_map(|line| line.split_once("\t00000000\t").filter(|(name, _)| !name.contains('\t')));
    let candidates = interfaces().into_iter().filter(|&(_, ip)| served(ip));
    let best = candidates.min_by_key(|(name, ip)| (main.is_none_or(|(main, _)| main != name), ip.is_ipv6()));
    towards_seed.map(|address| address.ip()).or(best.map(|(_, ip)| ip)).unwrap_or(Ipv4Addr::LOCALHOST.into())
}

/// The wildcard address of the same family.
pub fn unspecified(like: SocketAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// The addresses that another host might reach, each with its interface.
fn interfaces() -> Vec<(String, IpAddr)> {
    let up = getifaddrs().into_iter().flatten().filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    up.filter_map(|interface| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|v4| v4.ip()).filter(|ip| !ip.is_link_local()).map(IpAddr::V4);
        let v6 = address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local()).map(IpAddr::V6);
        Some((interface.interface_name, v4.or(v6).filter(|ip| !ip.is_loopback())?))
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_splits() {
        let forms =
            [("seed", "seed", 9), ("a.b:1", "a.b", 1), ("::1", "::1", 9), ("[::1]", "::1", 9), ("[::1]:2", "::1", 2)];
        for (text, host, port) in forms {
            assert_eq!(split_host(text, 9).unwrap(), (host.into(), port));
        }
        for text in ["", ":1", "a:", "a:70000", "http://a:1", "a b"] {
            assert!(split_host(text, 9).is_err(), "{text}");
        }
    }
}
