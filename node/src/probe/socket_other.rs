//! Plain UDP, where the system tells an unprivileged process nothing of routers. Probes then only time round trips.

use std::{io, time::SystemTime};

use tokio::net::UdpSocket;

use super::{Arrival, Kind};

/// Whether [`Kind::Expired`] is ever reported.
pub const TRACES: bool = false;

pub fn watch_datagrams(_: &UdpSocket) -> io::Result<()> {
    Ok(())
}

pub fn watch_errors(_: &UdpSocket) -> io::Result<()> {
    Ok(())
}

pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Arrival> {
    let (length, from) = socket.recv_from(buffer).await?;
    Ok(Arrival { length, from, at: SystemTime::now(), kind: Kind::Datagram(None) })
}
