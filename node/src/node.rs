//! Starting and stopping a node.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use tokio::{
    runtime::Runtime,
    sync::{oneshot, watch},
};
use tonic_health::{ServingStatus, server::HealthReporter};
use tracing::{info, warn};
use treecast_member::{Config, Input, Vitals};
use treecast_proto::{Contact, GroupStatus, check_name};
use treecast_swarm::Event;

use crate::{
    Client, Error, Keys,
    disk::DataDir,
    driver::{DataPlane, Driver, Queues},
    files::{Restored, Spools},
    inbox::Inbox,
    net::listen,
    probe, seeds,
    service::{Services, send},
    signing::Signer,
};

/// The port of a node whose address names none.
pub const DEFAULT_PORT: u16 = 7400;
/// How long a hand-over may take before the node ends regardless.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(15);
/// Each moves several gigabits a second, and one disk takes no more than these write.
const MAX_DATA_THREADS: usize = 8;

/// How to run a node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The group's keys.
    pub keys: Keys,
    /// Where to listen, for TCP and UDP. Port zero picks a free one.
    pub listen: SocketAddr,
    /// `HOST` or `HOST:PORT` at which others reach the node, if that is not `listen`.
    pub advertise: Option<String>,
    /// Others cannot connect to the node. It still listens, for its own clients.
    pub dial_out_only: bool,
    /// `HOST:PORT` of any members. With none, the node founds the group. So does one that is its own lowest seed.
    pub join: Vec<String>,
    /// While there is no group, the seeds take turns to found it, in order of address.
    pub found_if_first: bool,
    /// With none, the node uses a temporary directory and is a new host at each start.
    pub data_dir: Option<PathBuf>,
    /// The most bytes that all spools may take together.
    pub spool_limit: u64,
    /// The member's settings. The node sets `contact` and `founder`, and an empty `name` to the host's.
    pub member: Config,
}

impl Options {
    /// The defaults, for a node that founds a group.
    pub fn new(keys: Keys, listen: SocketAddr) -> Self {
        Self {
            keys,
            listen,
            advertise: None,
            dial_out_only: false,
            join: Vec::new(),
            found_if_first: false,
            data_dir: None,
            spool_limit: 100_000_000_000,
            member: Config::new(Contact::default(), String::new()),
        }
    }

    fn check(&self) -> Result<(), Error> {
        let invalid = |reason: &str| Err(Error::Invalid(reason.into()));
        for (what, name) in [("name", &self.member.name), ("zone", &self.member.zone)] {
            if !name.is_empty() {
                check_name(name).map_err(|reason| Error::Invalid(format!("bad {what}: {reason}")))?;
            }
        }
        for address in self.join.iter().chain(&self.advertise) {
            if seeds::split_host(address, DEFAULT_PORT)?.1 == 0 {
                return invalid(&format!("{address} has port zero, which cannot be dialled"));
            }
        }
        if self.dial_out_only && (self.join.is_empty() || self.found_if_first) {
            invalid("a node that only dials out cannot found a group: give it a seed to join")
        } else if self.dial_out_only && self.advertise.is_some() {
            invalid("a node that only dials out has no address to advertise")
        } else if self.member.upload_mbps.is_some_and(|mbps| !(mbps.is_finite() && mbps > 0.0)) {
            invalid("the upload cap must be above zero")
        } else if self.member.policy.max_cluster_size < 2 {
            invalid("the largest cluster must hold at least 2 hosts")
        } else {
            Ok(())
        }
    }
}

/// A running node, on threads of its own. Clones share it, and dropping the last one shuts it down.
#[derive(Clone)]
pub struct Node {
    driver: Arc<Driver>,
    /// Closes once the node has let go of its port and its data directory.
    ended: watch::Receiver<()>,
}

impl Node {
    /// Returns once the node listens. It joins its group in the background.
    pub async fn start(options: Options) -> Result<Self, Error> {
        options.check()?;
        let (started, answer) = oneshot::channel();
        let (alive, ended) = watch::channel(());

        let thread = thread::Builder::new().name("node".into()).spawn(move || {
            let (runtime, data_runtime) = match runtimes() {
                Ok(runtimes) => runtimes,
                Err(error) => return drop(started.send(Err(failed(error)))),
            };
            let running = match runtime.block_on(launch(options, &data_runtime)) {
                Ok(running) => running,
                Err(error) => return drop(started.send(Err(error))),
            };
            let _ = started.send(Ok(Self { driver: running.driver.clone(), ended }));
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
        Client::new(address.to_string(), self.driver.keys.clone())
    }

    /// The node's own state and counters. It asks no other host.
    pub fn vitals(&self) -> Vitals {
        self.driver.vitals()
    }

    /// Whether it is in a cluster, and has heard from its leader lately.
    pub fn is_ready(&self) -> bool {
        self.vitals().leader.is_some()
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

/// The member and live streams have one thread, whose tasks wake each other with no system call. Files have the rest.
fn runtimes() -> std::io::Result<(Runtime, Runtime)> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut data = tokio::runtime::Builder::new_multi_thread();
    data.worker_threads(cores.min(MAX_DATA_THREADS)).thread_name("data").enable_all();
    Ok((tokio::runtime::Builder::new_current_thread().enable_all().build()?, data.build()?))
}

struct Running {
    driver: Arc<Driver>,
    threads: Vec<thread::JoinHandle<()>>,
    directory: DataDir,
}

impl Running {
    fn close(self) {
        self.driver.with(|state| state.disk = Queues::default());
        for thread in self.threads {
            let _ = thread.join();
        }
        drop(self.directory);
    }
}

async fn launch(mut options: Options, data_runtime: &Runtime) -> Result<Running, Error> {
    let (tcp, udp) = listen::bind(options.listen)?;
    options.listen = tcp.local_addr().map_err(failed)?;
    let (directory, store, opened) = DataDir::open(options.data_dir.as_deref())?;
    let (advertised, founder) = find_place(&options).await?;

    let mut config = options.member;
    config.contact = Contact::new(opened.identity.host, advertised);
    config.founder = founder;
    config.relay &= !options.dial_out_only;
    if config.name.is_empty() {
        config.name = default_name(options.listen.port());
    }
    let ((writes, write_queue), (commands, command_queue)) = (mpsc::channel(), mpsc::channel());
    let queues = Queues { store: store.is_some().then_some(writes), spooler: Some(commands) };
    let (inbox, signer) = (Inbox::default(), Signer::new(&opened.identity.signing_key));
    let (spools, restored) =
        Spools::open(directory.path(), options.spool_limit, &config.name, &signer, inbox.clone()).map_err(failed)?;
    let spools = Arc::new(spools);
    let data = DataPlane { runtime: data_runtime.handle().clone(), spools: spools.clone(), inbox };
    let driver = Driver::new(config, options.listen, options.keys.clone(), opened, queues, data);
    restored.into_iter().for_each(|file| restore(&driver, file));

    let named = |name: &str| thread::Builder::new().name(name.into());
    let spool = move || command_queue.into_iter().for_each(|command| spools.obey(command));
    let mut threads = vec![named("spool").spawn(spool).map_err(failed)?];
    if let Some(store) = store {
        let driver = driver.clone();
        threads.push(named("store").spawn(move || store.run(&driver, &write_queue)).map_err(failed)?);
    }
    let (services, health) = Services::new(driver.clone());
    health.set_service_status("", ServingStatus::NotServing).await;
    tokio::spawn(listen::serve(
        tcp.try_into().map_err(failed)?,
        options.keys.clone(),
        services,
        data_runtime.handle().clone(),
    ));
    tokio::spawn(probe::answer_echoes(udp.try_into().map_err(failed)?, options.keys));
    tokio::spawn(driver.clone().keep_time());
    tokio::spawn(keep_house(driver.clone(), health));
    if !options.join.is_empty() {
        tokio::spawn(seeds::refresh(driver.clone(), options.join, options.found_if_first));
    }
    info!(name = driver.name, listen = %options.listen, %advertised, founder, "node started");
    Ok(Running { driver, threads, directory })
}

/// Tells the member of a file that an earlier run left.
fn restore(driver: &Arc<Driver>, Restored { spool, is_own }: Restored) {
    let mut announcement = spool.announcement.clone();
    if is_own {
        announcement.source = Some(driver.contact);
        send::restore(driver, announcement.clone());
    }
    driver.input(Input::Restore(announcement));
    for (page, held) in spool.pages() {
        driver.input(Input::File { session: page.session(), event: Event::PageStored { page, held } });
    }
}

/// The address to advertise, and whether to found the group.
async fn find_place(options: &Options) -> Result<(SocketAddr, bool), Error> {
    let listen = options.listen;
    let (addresses, _) = seeds::resolve_all(&options.join).await;
    let mut advertised = match &options.advertise {
        Some(name) => seeds::resolve(name, listen.port())
            .await
            .ok()
            .and_then(|found| found.into_iter().min_by_key(|address| address.is_ipv4() != listen.is_ipv4()))
            .filter(|address| !address.ip().is_unspecified())
            .ok_or_else(|| Error::Invalid(format!("cannot advertise {name}: it is not one host's address")))?,
        None if listen.ip().is_unspecified() => (seeds::guess_own_ip(listen.ip(), &addresses), listen.port()).into(),
        None => listen,
    };
    if options.dial_out_only {
        advertised.set_port(0);
        return Ok((advertised, false));
    }
    let own = |address: &SocketAddr| seeds::is_own(*address, listen, advertised);
    let founder = options.join.is_empty() || seeds::may_found(&options.keys, &addresses, own, Duration::ZERO).await;
    Ok((advertised, founder))
}

fn failed(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot start the node: {error}"))
}

fn default_name(port: u16) -> String {
    let host = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let host = host.filter(|name| check_name(name).is_ok()).unwrap_or_else(|| "host".into());
    if port == DEFAULT_PORT { host } else { format!("{host}:{port}") }
}

/// All periodic work, in one wake-up a second.
async fn keep_house(driver: Arc<Driver>, health: HealthReporter) {
    let (mut ready, mut key_trouble) = (false, 0);
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let vitals = driver.vitals();
        driver.with(|state| {
            state.links.sweep();
            state.seeds.joined |= vitals.cluster.is_some();
        });
        driver.uploads.sweep();
        driver.downloads.sweep();
        driver.spools.trim_cache();
        if std::mem::replace(&mut ready, vitals.leader.is_some()) != ready {
            health.set_service_status("", if ready { ServingStatus::Serving } else { ServingStatus::NotServing }).await;
        }
        match driver.keys.reload() {
            Ok(changed) => {
                key_trouble = 0;
                if changed {
                    info!("the key file changed, and its keys are now in use");
                }
            }
            Err(error) => {
                key_trouble += 1;
                // Once may be a file caught while it is written.
                if key_trouble == 2 {
                    warn!("{error}; keeping the keys in use");
                }
            }
        }
    }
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
