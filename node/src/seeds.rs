//! Finding the group: seed names, the host's own address, and who founds.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
    time::{Duration, Instant},
};

use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use tokio::{task::JoinSet, time::timeout};
use tracing::{info, warn};
use treecast_member::Input;
use treecast_proto::{EchoRequest, peer_client::PeerClient};

use crate::{
    DEFAULT_PORT, Error, Keys,
    driver::{Driver, State},
    net::{Purpose, dial},
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// How often names are looked up again, before and after the host has joined.
const JOINING_REFRESH: Duration = Duration::from_secs(1);
const JOINED_REFRESH: Duration = Duration::from_secs(30);
const MAX_COMPLAINTS: usize = 1024;
/// How long each seed has to found the group before the next may. Two groups that arise even so find each other
/// through the same seeds.
const FOUNDING_TURN: Duration = Duration::from_secs(10);
/// How many seeds are asked whether there is a group already.
const MAX_ASKED: usize = 32;

pub struct Seeds {
    addresses: BTreeSet<SocketAddr>,
    /// Addresses at which this node turned out to answer itself.
    own: BTreeSet<SocketAddr>,
    /// Nodes that will not have us, each logged once.
    refusing: BTreeSet<SocketAddr>,
    /// Seeds that were not up, each logged once.
    silent: BTreeSet<SocketAddr>,
    /// Whether the host has ever been in the group.
    pub joined: bool,
}

impl Seeds {
    pub fn new(founder: bool) -> Self {
        let none = BTreeSet::new;
        Self { addresses: none(), own: none(), refusing: none(), silent: none(), joined: founder }
    }

    fn others(&self) -> impl Iterator<Item = &SocketAddr> {
        self.addresses.difference(&self.own)
    }
}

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

/// Keeps the member's list of seeds current. With `takes_turns`, it also says when the member may found the group.
pub async fn refresh(driver: Arc<Driver>, names: Vec<String>, mut takes_turns: bool) {
    let (began, mut warned) = (Instant::now(), false);
    let own = |address: &SocketAddr| is_own(*address, driver.listen, driver.contact.address());
    loop {
        let (all, failure) = resolve_all(&names).await;
        if let Some(error) = failure.as_ref().filter(|_| !warned) {
            warn!("{error}; still trying");
        }
        warned = failure.is_some();
        let addresses: BTreeSet<_> = all.iter().copied().filter(|address| !own(address)).collect();
        let joined = driver.with(|state| {
            // An outage of DNS is no reason to forget the last answer.
            if addresses != state.seeds.addresses && (failure.is_none() || !addresses.is_empty()) {
                state.seeds.addresses = addresses;
                tell_member(state);
            }
            state.seeds.joined
        });
        if takes_turns && !joined && may_found(&driver.keys, &all, own, began.elapsed()).await {
            info!("no seed is in a group, and it is this node's turn to found one");
            driver.input(Input::MayFound);
            takes_turns = false;
        }
        tokio::time::sleep(if joined { JOINED_REFRESH } else { JOINING_REFRESH }).await;
    }
}

fn tell_member(state: &mut State) {
    state.input(Input::Seeds(state.seeds.others().copied().collect()));
}

/// A dial reached this very node.
pub fn on_self(driver: &Arc<Driver>, address: SocketAddr) {
    driver.with(|state| {
        if state.seeds.addresses.contains(&address) && state.seeds.own.insert(address) {
            tell_member(state);
        }
    });
}

/// A dial failed. A joiner that every seed refuses gives up, since waiting would not change its key.
pub fn on_failure(driver: &Arc<Driver>, address: SocketAddr, error: Error) {
    driver.with(|State { seeds, .. }| {
        if matches!(error, Error::Unreachable { .. }) {
            if !seeds.joined && seeds.addresses.contains(&address) && seeds.silent.insert(address) {
                info!("{error}; still trying");
            }
        } else if seeds.refusing.len() < MAX_COMPLAINTS && seeds.refusing.insert(address) {
            let all_refuse = seeds.addresses.contains(&address) && seeds.others().all(|a| seeds.refusing.contains(a));
            match all_refuse && !seeds.joined {
                true => driver.stop(Err(error)),
                false => warn!(peer = %address, "{error}"),
            }
        }
    });
}

/// Whether a seed's address is this node's.
pub fn is_own(seed: SocketAddr, listen: SocketAddr, advertised: SocketAddr) -> bool {
    let local = || seed.ip().is_loopback() || interfaces().iter().any(|(_, ip)| *ip == seed.ip());
    seed == listen || seed == advertised || (listen.ip().is_unspecified() && seed.port() == listen.port() && local())
}

/// Whether the node is a seed whose turn has come, and no other seed is in a group already.
pub async fn may_found(
    keys: &Keys,
    seeds: &BTreeSet<SocketAddr>,
    own: impl Fn(&SocketAddr) -> bool,
    waited: Duration,
) -> bool {
    seeds.iter().position(&own).is_some_and(|place| waited >= FOUNDING_TURN * place as u32)
        && !any_joined(keys, seeds.iter().copied().filter(|seed| !own(seed)).take(MAX_ASKED).collect()).await
}

async fn any_joined(keys: &Keys, seeds: Vec<SocketAddr>) -> bool {
    let mut calls = JoinSet::new();
    for seed in seeds {
        let keys = keys.clone();
        calls.spawn(timeout(Duration::from_secs(2), async move {
            let channel = dial::connect(&keys, None, seed, Purpose::Probe).await.ok()?;
            Some(PeerClient::new(channel).echo(EchoRequest {}).await.ok()?.into_inner().joined)
        }));
    }
    while let Some(answer) = calls.join_next().await {
        if matches!(answer, Ok(Ok(Some(true)))) {
            return true;
        }
    }
    false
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
