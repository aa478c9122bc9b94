//! UDP with receive timestamps, TTLs and ICMP errors, as Linux offers them to any process.

use std::{
    io::{self, IoSliceMut},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::AsRawFd,
    time::{Duration, SystemTime},
};

use nix::{
    errno::Errno,
    libc,
    sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt},
};
use tokio::{io::Interest, net::UdpSocket};

use super::{Arrival, Kind};

/// Whether [`Kind::Expired`] is ever reported.
pub const TRACES: bool = true;
const ICMP_TIME_EXCEEDED: u8 = 11;
const ICMPV6_TIME_EXCEEDED: u8 = 3;

/// Asks for each datagram's time and TTL. An IPv6 socket may carry IPv4 too.
pub fn watch_datagrams(socket: &UdpSocket) -> io::Result<()> {
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(socket, sockopt::Ipv4RecvTtl, &true)?;
    if socket.local_addr()?.is_ipv6() {
        setsockopt(socket, sockopt::Ipv6RecvHopLimit, &true)?;
    }
    Ok(())
}

pub fn watch_errors(socket: &UdpSocket) -> io::Result<()> {
    match socket.local_addr()? {
        SocketAddr::V4(_) => Ok(setsockopt(socket, sockopt::Ipv4RecvErr, &true)?),
        SocketAddr::V6(_) => Ok(setsockopt(socket, sockopt::Ipv6RecvErr, &true)?),
    }
}

pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Arrival> {
    let mut either = || match read(socket, buffer, MsgFlags::MSG_ERRQUEUE) {
        Err(Errno::EAGAIN) => match read(socket, buffer, MsgFlags::empty()) {
            // An ICMP error that came between the two calls fails this one, and waits in the error queue.
            Err(error) if error != Errno::EAGAIN => read(socket, buffer, MsgFlags::MSG_ERRQUEUE).or(Err(error)),
            result => result,
        },
        result => result,
    };
    socket.async_io(Interest::READABLE | Interest::ERROR, || Ok(either()?)).await
}

fn read(socket: &UdpSocket, buffer: &mut [u8], flags: MsgFlags) -> nix::Result<Arrival> {
    let mut control = nix::cmsg_space!(libc::timespec, libc::c_int, libc::sock_extended_err, libc::sockaddr_in6);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
    let from = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
        v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
    });
    let from = from.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
    let (mut at, mut ttl, mut error) = (SystemTime::now(), None, None);
    for item in message.cmsgs()? {
        match item {
            ControlMessageOwned::ScmTimestampns(time) => at = SystemTime::UNIX_EPOCH + Duration::from(time),
            ControlMessageOwned::Ipv4Ttl(left) | ControlMessageOwned::Ipv6HopLimit(left) => ttl = left.try_into().ok(),
            ControlMessageOwned::Ipv4RecvErr(cause, router) => {
                let router = router.map(|router| IpAddr::from(router.sin_addr.s_addr.to_ne_bytes()));
                error = Some(router.filter(|_| cause.ee_type == ICMP_TIME_EXCEEDED));
            }
            ControlMessageOwned::Ipv6RecvErr(cause, router) => {
                let router = router.map(|router| IpAddr::from(router.sin6_addr.s6_addr));
                error = Some(router.filter(|_| cause.ee_type == ICMPV6_TIME_EXCEEDED));
            }
            _ => {}
        }
    }
    let (from, kind) = match error {
        None => (from, Kind::Datagram(ttl)),
        Some(Some(router)) => ((router, 0).into(), Kind::Expired),
        Some(None) => (from, Kind::Rejected),
    };
    Ok(Arrival { length: message.bytes, from, at, kind })
}
