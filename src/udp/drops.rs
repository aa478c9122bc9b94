//! The datagrams that the kernel has dropped because an input's receive buffer was full.

use std::{
    fs::{self, File},
    io,
    net::UdpSocket,
    os::{fd::AsFd, unix::fs::MetadataExt},
    time::Duration,
};

const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// After a warning, the next waits this long.
const QUIET: Duration = Duration::from_secs(10);
/// The columns of a socket's line in `/proc/net/udp`.
const INODE_COLUMN: usize = 9;
const DROPS_COLUMN: usize = 12;

/// It reads the kernel's table of sockets, which counts a drop at once. The socket itself tells only with the next datagram.
#[derive(Clone)]
pub struct Drops {
    table: &'static str,
    inode: String,
}

impl Drops {
    pub fn of(socket: &UdpSocket) -> io::Result<Self> {
        let inode = File::from(socket.as_fd().try_clone_to_owned()?).metadata()?.ino().to_string();
        Ok(Self { table: if socket.local_addr()?.is_ipv4() { "/proc/net/udp" } else { "/proc/net/udp6" }, inode })
    }

    /// Zero where the system does not tell.
    pub fn count(&self) -> u64 {
        let table = fs::read_to_string(self.table).unwrap_or_default();
        let mut sockets = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let own = sockets.find(|columns| columns.get(INODE_COLUMN) == Some(&self.inode.as_str()));
        own.and_then(|columns| columns.get(DROPS_COLUMN)?.parse().ok()).unwrap_or(0)
    }

    /// Warns whenever there are more.
    pub async fn watch(self, input: String) {
        let mut told = 0;
        loop {
            tokio::time::sleep(CHECK_PERIOD).await;
            let total = self.count();
            if total > told {
                told = total;
                tracing::warn!(input, total, "the kernel dropped datagrams because the receive buffer was full");
                tokio::time::sleep(QUIET).await;
            }
        }
    }
}
