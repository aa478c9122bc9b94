//! Starting and stopping a node.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use tokio::{
    runtime::Runtime,
    sync::{oneshot, watch},
};
use treecast_member::{Input, Vitals};
use treecast_proto::GroupStatus;

use crate::{
    Client, Error, Options,
    backend::Backend,
    driver::Driver,
    launch::{failed, launch},
    tuning::{MAX_DATA_THREADS, SHUTDOWN_TIMEOUT},
};

/// A running node, on threads of its own. Clones share it, and dropping the last one shuts it down.
#[derive(Clone)]
pub struct Node {
    driver: Arc<Driver>,
    backend: Backend,
    /// Closes once the node has let go of its port and its data directory.
    ended: watch::Receiver<()>,
}

impl Node {
    /// Returns once the node listens. It joins its group in the background.
    ///
    /// [`Error::Unreachable`] means that the name to advertise did not resolve, which is worth another try.
    pub async fn start(options: Options) -> Result<Self, Error> {
        options.check()?;
        let (started, answer) = oneshot::channel();
        let (alive, ended) = watch::channel(());

        let thread = thread::Builder::new().name("node".into()).spawn(move || {
            let (runtime, data_runtime) = match runtimes() {
                Ok(runtimes) => runtimes,
                Err(error) => return drop(started.send(Err(failed(error)))),
            };
            let running = match runtime.block_on(launch(options, data_runtime.handle().clone())) {
                Ok(running) => running,
                Err(error) => return drop(started.send(Err(error))),
            };
            let _ = started.send(Ok(Self { driver: running.driver.clone(), backend: running.backend.clone(), ended }));
            runtime.block_on(until_done(&running.driver, &alive));
            runtime.shutdown_background();
            // This waits, so that nothing writes to the data directory once it is let go.
            drop(data_runtime);
            running.close();
        });
        thread.map_err(failed)?;
        answer.await.unwrap_or_else(|_| Err(Error::internal()))
    }

    /// Where the node listens.
    pub fn address(&self) -> SocketAddr {
        self.driver.listen
    }

    /// Its name in the group.
    pub fn name(&self) -> &str {
        &self.driver.name
    }

    /// A client of this node, to send and receive with.
    pub fn client(&self) -> Client {
        let mut address = self.address();
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) | IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
                address.set_ip(Ipv4Addr::LOCALHOST.into());
            }
            _ => {}
        }
        Client::new(address.to_string(), self.driver.dialer.keys.clone())
    }

    /// The node's own state and counters. It asks no other host.
    pub fn vitals(&self) -> Vitals {
        self.driver.vitals()
    }

    /// Whether it is in a cluster, and has heard from its leader lately.
    pub fn is_ready(&self) -> bool {
        self.vitals().leader.is_some()
    }

    /// How many of the nodes that it has dialled in the last few minutes have another group key.
    pub fn wrong_key_peers(&self) -> usize {
        self.driver.with(|state| state.seeds.wrong_keys.count(Instant::now()))
    }

    /// Whether its thread still takes work. If that is stuck, this never returns.
    pub async fn is_alive(&self) -> bool {
        let (done, answer) = oneshot::channel();
        self.driver.later(Duration::ZERO, |_| _ = done.send(()));
        answer.await.is_ok()
    }

    /// The whole group, with the measured routes or without.
    pub async fn status(&self, routes: bool) -> Result<GroupStatus, Error> {
        self.driver.status(routes).await.map_err(Error::Failed)
    }

    /// Hands over leadership and children, and waits for the node to end.
    pub async fn shutdown(&self) -> Result<(), Error> {
        begin_shutdown(&self.driver);
        self.stopped().await
    }

    /// Waits for the node to end. An error is why it could not go on, such as a name already taken.
    pub async fn stopped(&self) -> Result<(), Error> {
        let _closed = self.ended.clone().changed().await;
        let result = self.driver.stopped.borrow().clone();
        result.unwrap_or_else(|| Err(Error::internal()))
    }
}

impl From<&Node> for Backend {
    fn from(node: &Node) -> Self {
        node.backend.clone()
    }
}

/// The member and live streams have one thread, whose tasks wake each other with no system call. Files have the rest.
fn runtimes() -> std::io::Result<(Runtime, Runtime)> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut data = tokio::runtime::Builder::new_multi_thread();
    data.worker_threads(cores.min(MAX_DATA_THREADS)).thread_name("data").enable_all();
    Ok((tokio::runtime::Builder::new_current_thread().enable_all().build()?, data.build()?))
}

fn begin_shutdown(driver: &Arc<Driver>) {
    driver.input(Input::Shutdown);
    let late = driver.clone();
    driver.later(SHUTDOWN_TIMEOUT, move |_| late.stop(Ok(())));
}

async fn until_done(driver: &Arc<Driver>, alive: &watch::Sender<()>) {
    tokio::select! {
        _ = driver.until_stopped() => {}
        () = alive.closed() => {
            begin_shutdown(driver);
            let _ = driver.until_stopped().await;
        }
    }
    // The member's last words are still queued.
    for _ in 0..20 {
        let drained = driver.with(|state| state.links.drained());
        tokio::time::sleep(Duration::from_millis(25)).await;
        if drained {
            break;
        }
    }
}
