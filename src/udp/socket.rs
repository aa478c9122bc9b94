//! Opening the socket of a UDP input or output.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use nix::{ifaddrs::getifaddrs, net::if_::if_nametoindex};
use socket2::{Domain, Socket, Type};

use super::address::{Interface, UdpAddress};

/// Holds some 3,500 datagrams of 1,316 bytes, which is several keyframes of any broadcast.
const BUFFER_BYTES: usize = 4 << 20;

pub struct Listener {
    pub socket: UdpSocket,
    /// If there are any, datagrams from other hosts are to be dropped.
    pub sources: Vec<IpAddr>,
    /// What to tell the user, if the system has capped the receive buffer.
    pub warning: Option<String>,
}

impl Listener {
    /// A multicast address is joined, so that a local group can be carried to places that it does not reach.
    pub fn open(udp: &UdpAddress) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(udp.address), Type::DGRAM, None)?;
        let warning = size_buffer(&socket, udp.buffer_bytes.unwrap_or(BUFFER_BYTES))?;
        socket.set_nonblocking(true)?;
        let interface = udp.interface.as_ref().map(find).transpose()?;
        let mut address = udp.address;
        if let Some(Interface::At(ip)) = udp.interface.as_ref().filter(|_| address.ip().is_unspecified()) {
            address.set_ip(*ip);
        }
        if let (SocketAddr::V6(address), Some(interface)) = (&mut address, interface) {
            address.set_scope_id(interface.index);
        }
        socket.set_reuse_address(address.ip().is_multicast())?;
        socket.bind(&address.into())?;
        if address.ip().is_multicast() {
            join(&socket, udp, interface.unwrap_or_default())?;
        }
        Ok(Self { socket: socket.into(), sources: udp.sources.clone(), warning })
    }
}

/// Gives a warning if the system grants less.
fn size_buffer(socket: &Socket, wanted: usize) -> io::Result<Option<String>> {
    socket.set_recv_buffer_size(wanted)?;
    // Only a privileged process may pass the system's cap.
    #[cfg(target_os = "linux")]
    let _ = nix::sys::socket::setsockopt(socket, nix::sys::socket::sockopt::RcvBufForce, &wanted);
    // Linux doubles what it grants, to allow for its own bookkeeping.
    let granted = socket.recv_buffer_size()? / if cfg!(target_os = "linux") { 2 } else { 1 };
    let advice = format!("so a burst may be dropped; raise it with sysctl -w net.core.rmem_max={wanted}");
    Ok((granted < wanted).then(|| format!("the receive buffer is capped at {granted} bytes, {advice}")))
}

fn join(socket: &Socket, udp: &UdpAddress, interface: Found) -> io::Result<()> {
    // Linux would otherwise also deliver what other programs have joined, on any interface.
    #[cfg(target_os = "linux")]
    if udp.address.is_ipv4() {
        socket.set_multicast_all_v4(false)?;
    }
    let group = match udp.address.ip() {
        IpAddr::V4(group) => group,
        IpAddr::V6(group) => return socket.join_multicast_v6(&group, interface.index),
    };
    if udp.sources.is_empty() {
        return socket.join_multicast_v4(&group, &interface.ipv4()?);
    }
    for source in &udp.sources {
        if let IpAddr::V4(source) = source {
            socket.join_ssm_v4(source, &group, &interface.ipv4()?)?;
        }
    }
    Ok(())
}

/// A socket that is not connected, so that a player that is not listening yet is no error.
pub fn open_sender(udp: &UdpAddress) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(udp.address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    let interface = udp.interface.as_ref().map(find).transpose()?.unwrap_or_default();
    let ttl = udp.ttl.map(u32::from);
    match udp.address.ip() {
        IpAddr::V4(group) if group.is_multicast() => {
            socket.set_multicast_if_v4(&interface.ipv4()?)?;
            ttl.map(|ttl| socket.set_multicast_ttl_v4(ttl)).transpose()?;
        }
        IpAddr::V6(group) if group.is_multicast() => {
            socket.set_multicast_if_v6(interface.index)?;
            ttl.map(|ttl| socket.set_multicast_hops_v6(ttl)).transpose()?;
        }
        IpAddr::V4(_) => _ = ttl.map(|ttl| socket.set_ttl_v4(ttl)).transpose()?,
        IpAddr::V6(_) => _ = ttl.map(|ttl| socket.set_unicast_hops_v6(ttl)).transpose()?,
    }
    let local: IpAddr = match udp.interface {
        Some(Interface::At(ip)) => ip,
        _ if udp.address.is_ipv4() => interface.ipv4()?.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    socket.bind(&SocketAddr::new(local, 0).into())?;
    Ok(socket.into())
}

/// An interface of this host. The default leaves the choice to the routing table.
#[derive(Clone, Copy, Default)]
struct Found {
    index: u32,
    ipv4: Option<Ipv4Addr>,
}

impl Found {
    fn ipv4(self) -> io::Result<Ipv4Addr> {
        let any = (self.index == 0).then_some(Ipv4Addr::UNSPECIFIED);
        self.ipv4.or(any).ok_or_else(|| io::Error::other("that interface has no IPv4 address"))
    }
}

fn find(interface: &Interface) -> io::Result<Found> {
    let mut addresses = Vec::new();
    for entry in getifaddrs()? {
        let Some(address) = entry.address else { continue };
        let ipv4 = address.as_sockaddr_in().map(|v4| IpAddr::V4(v4.ip()));
        let ipv6 = address.as_sockaddr_in6().map(|v6| IpAddr::V6(v6.ip()));
        addresses.extend(ipv4.or(ipv6).map(|ip| (entry.interface_name, ip)));
    }
    let name = match interface {
        Interface::Named(name) => name,
        Interface::At(wanted) => {
            let owner = addresses.iter().find(|(_, ip)| ip == wanted).map(|(name, _)| name);
            owner.ok_or_else(|| io::Error::other(format!("no interface has the address {wanted}")))?
        }
    };
    let index = if_nametoindex(name.as_str()).map_err(|_| io::Error::other(format!("there is no interface {name}")))?;
    let own = addresses.iter().filter(|(owner, _)| owner == name).map(|&(_, ip)| ip);
    let named = if let Interface::At(ip) = interface { Some(*ip) } else { None };
    let ipv4 = named.into_iter().chain(own).find_map(|ip| if let IpAddr::V4(ip) = ip { Some(ip) } else { None });
    Ok(Found { index, ipv4 })
}
