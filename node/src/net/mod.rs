//! Connections: TLS, dialling and accepting, and the links between nodes.

pub mod congestion;
mod cork;
pub mod dial;
pub mod encode;
pub mod link;
pub mod links;
pub mod listen;
mod live_congestion;
mod socket;
pub mod tcp_info;
pub mod tls;
mod yielding;

use std::{
    io,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{net::TcpStream, task::JoinSet};

/// What a connection is for. It travels as the TLS server name, so both ends can tune it before HTTP/2 starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Control,
    /// Live chunks.
    Data,
    /// Files.
    Bulk,
    Probe,
    Client,
    /// A client that sends a file, or takes one as blocks.
    BulkClient,
}

impl Purpose {
    fn server_name(self) -> &'static str {
        match self {
            Self::Control => "control.treecast",
            Self::Data => "data.treecast",
            Self::Bulk => "bulk.treecast",
            Self::BulkClient => "bulk-client.treecast",
            Self::Probe => "probe.treecast",
            Self::Client => "treecast",
        }
    }

    fn of(server_name: Option<&str>) -> Self {
        let named = [Self::Control, Self::Data, Self::Bulk, Self::Probe, Self::BulkClient];
        named.into_iter().find(|purpose| Some(purpose.server_name()) == server_name).unwrap_or(Self::Client)
    }

    fn is_client(self) -> bool {
        matches!(self, Self::Client | Self::BulkClient)
    }

    /// The HTTP/2 receive window. 500 Mbit/s over 100 ms keeps 6.25 MB in flight, and half a window may be unreturned.
    fn window(self) -> u32 {
        match self {
            Self::Data | Self::Bulk | Self::Probe => 16 << 20,
            Self::Control | Self::Client | Self::BulkClient => 2 << 20,
        }
    }

    /// How much HTTP/2, and then TLS, may hold, and so the most in one system call. It adds no delay on a narrow link,
    /// where the same chunks would otherwise wait in the link's queue.
    fn send_buffer(self) -> usize {
        match self {
            Self::Data | Self::Bulk | Self::Client | Self::BulkClient => 512 << 10,
            Self::Control | Self::Probe => 128 << 10,
        }
    }

    /// Keepalives are the kernel's, so that an idle connection never wakes the process.
    fn tune(self, stream: &TcpStream) -> io::Result<()> {
        let socket = SockRef::from(stream);
        socket.set_tcp_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(Duration::from_secs(3));
        socket.set_tcp_keepalive(&keepalive)?;
        #[cfg(target_os = "linux")]
        {
            // A client may rightly stop reading for as long as its output blocks.
            if !self.is_client() {
                socket.set_tcp_user_timeout(Some(Duration::from_secs(20)))?;
            }
            // What waits in a socket cannot be taken back when a child moves.
            if matches!(self, Self::Data | Self::Bulk | Self::Probe) {
                socket.set_tcp_notsent_lowat(128 << 10)?;
            }
        }
        Ok(())
    }
}

/// The tasks of one connection. Dropping it ends them, and so closes the socket even with calls still open.
#[derive(Default)]
struct Scope(Arc<Mutex<JoinSet<()>>>);

#[derive(Clone)]
struct Executor(Weak<Mutex<JoinSet<()>>>);

impl Scope {
    fn executor(&self) -> Executor {
        Executor(Arc::downgrade(&self.0))
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, task: F) {
        let Some(tasks) = self.0.upgrade() else { return };
        let mut tasks = tasks.lock().unwrap_or_else(PoisonError::into_inner);
        while tasks.try_join_next().is_some() {}
        tasks.spawn(async move {
            task.await;
        });
    }
}
