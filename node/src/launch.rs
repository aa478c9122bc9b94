//! Putting a node together: its data directory, its threads and its tasks.

use std::{
    net::SocketAddr,
    sync::{Arc, mpsc as std_mpsc},
    thread,
    time::Duration,
};

use tokio::{runtime::Handle, sync::mpsc};
use tonic_health::{ServingStatus, server::HealthReporter};
use tracing::{info, warn};
use treecast_member::Input;
use treecast_proto::{Contact, check_name};
use treecast_swarm::Event;

use crate::{
    Error, Options,
    address::{self, DEFAULT_PORT},
    backend::{Backend, Cache, CacheFolder, Catalog, LiveStreams, is_cache_stream},
    disk::{DataDir, Write},
    driver::{Driver, Parts, Queues},
    files::{ChunkStore, HeldFolder, Restored, Spools},
    inbox::Inbox,
    net::{link, listen},
    probe, seeds,
    service::{Services, send},
    signing::Signer,
    tuning::CATALOG_QUEUE,
    versions::{self, Versions},
};

/// A node that has started.
pub struct Running {
    pub driver: Arc<Driver>,
    pub backend: Backend,
    threads: Vec<thread::JoinHandle<()>>,
    directory: DataDir,
}

impl Running {
    /// Waits for the disk threads, and lets go of the data directory.
    pub fn close(self) {
        self.driver.with(|state| state.disk = Queues::default());
        for thread in self.threads {
            let _ = thread.join();
        }
        drop(self.directory);
    }
}

pub async fn launch(mut options: Options, data_runtime: Handle) -> Result<Running, Error> {
    let (tcp, udp) = listen::bind(options.listen)?;
    options.listen = tcp.local_addr().map_err(failed)?;
    let (directory, mut store, mut opened) = DataDir::open(options.data_dir.as_deref())?;
    let (advertised, founder) = find_place(&options).await?;

    let mut config = options.member;
    config.founder = founder;
    config.relay &= !options.dial_out_only;
    if config.name.is_empty() {
        config.name = default_name(options.listen.port());
    }
    if let Some(store) = &mut store {
        store.bind(&mut opened.identity, &config.name, advertised).map_err(std::io::Error::other).map_err(failed)?;
    }
    config.contact = Contact::new(opened.identity.host, advertised);
    let settings = versions::Settings {
        may_keep: config.relay,
        lasting: store.is_some(),
        keep_sent: config.keep,
        keep_versions: options.keep_versions,
    };

    // Held content claims its chunks before the spools delete those that nobody has.
    let inbox = Inbox::default();
    let signer = Signer::new(&opened.identity.signing_key);
    let chunks = Arc::new(ChunkStore::open(directory.path().join("chunks"), options.spool_limit).map_err(failed)?);
    let (held_folder, held) = HeldFolder::open(directory.path(), chunks.clone()).map_err(failed)?;
    let cached = Arc::new(CacheFolder::open(directory.path(), chunks.clone()).map_err(failed)?);
    let (spools, restored) =
        Spools::open(directory.path(), chunks.clone(), &config.name, &signer, inbox.clone()).map_err(failed)?;
    let spools = Arc::new(spools);

    let (writes, write_queue) = std_mpsc::channel();
    let (commands, command_queue) = std_mpsc::channel();
    let (dials, dial_queue) = mpsc::unbounded_channel();
    let (catalog_messages, catalog_queue) = mpsc::channel(CATALOG_QUEUE);
    let driver = Driver::new(Parts {
        config,
        listen: options.listen,
        keys: options.keys.clone(),
        signer,
        stored: opened.stored,
        disk: Queues { store: store.is_some().then_some(writes), spooler: Some(commands) },
        data_runtime: data_runtime.clone(),
        spools: spools.clone(),
        inbox,
        dials,
        catalog_messages,
    });
    let versions = Versions::new(driver.clone(), settings, held_folder, opened.histories, held);
    set_evictor(&spools, &cached, &versions);
    let backend = Backend {
        cache: Cache::new(driver.clone(), cached),
        catalog: Catalog::new(versions.clone(), spools.clone()),
        live: LiveStreams(driver.clone()),
    };
    restored.into_iter().for_each(|file| restore(&driver, &versions, file));

    let named = |name: &str| thread::Builder::new().name(name.into());
    let spool = move || command_queue.into_iter().for_each(|command| spools.obey(command));
    let mut threads = vec![named("spool").spawn(spool).map_err(failed)?];
    if let Some(store) = store {
        let on_written = acknowledge_to(driver.clone(), versions.clone());
        threads.push(named("store").spawn(move || store.run(&write_queue, on_written)).map_err(failed)?);
    }

    let (services, health) = Services::new(driver.clone(), versions.clone(), backend.cache.clone());
    health.set_service_status("", ServingStatus::NotServing).await;
    data_runtime.spawn(versions.run(catalog_queue));
    tokio::spawn(listen::serve(tcp.try_into().map_err(failed)?, options.keys.clone(), services, data_runtime));
    tokio::spawn(link::dial_all(driver.clone(), dial_queue));
    tokio::spawn(probe::answer_echoes(udp.try_into().map_err(failed)?, options.keys));
    tokio::spawn(driver.clone().keep_time());
    tokio::spawn(keep_house(driver.clone(), chunks, health));
    if !options.join.is_empty() {
        tokio::spawn(seeds::refresh(driver.clone(), options.join, options.found_if_first));
    }
    info!(name = driver.name, listen = %options.listen, %advertised, founder, "node started");
    Ok(Running { driver, backend, threads, directory })
}

/// Cached objects make room for anything. Versions make room for anything but those.
fn set_evictor(spools: &Arc<Spools>, cached: &Arc<CacheFolder>, versions: &Arc<Versions>) {
    let (weak_spools, cached, versions) = (Arc::downgrade(spools), cached.clone(), Arc::downgrade(versions));
    spools.set_evictor(move |needy| {
        let (Some(spools), Some(versions)) = (weak_spools.upgrade(), versions.upgrade()) else { return false };
        cached.evict(&spools) || !is_cache_stream(&needy.announcement) && versions.evict(needy)
    });
}

/// Tells whoever asked for a write that it is on disk.
fn acknowledge_to(driver: Arc<Driver>, versions: Arc<Versions>) -> impl Fn(&Write) {
    move |write| match write {
        Write::Member(write) => driver.input(Input::Persisted(write.number)),
        Write::Catalog { number, .. } => versions.input(treecast_catalog::Input::Persisted(*number)),
    }
}

/// Tells the member of a file that an earlier run left.
fn restore(driver: &Arc<Driver>, versions: &Arc<Versions>, Restored { spool, is_own }: Restored) {
    let mut announcement = spool.announcement.clone();
    let session = spool.session;
    if is_own {
        announcement.source = Some(driver.contact);
        send::restore(driver, versions, session, announcement.clone());
    }
    driver.input(Input::Restore(announcement));
    for (page, held) in spool.pages() {
        driver.input(Input::File { session, event: Event::PageStored { page, held } });
    }
}

/// The address to advertise, and whether to found the group.
async fn find_place(options: &Options) -> Result<(SocketAddr, bool), Error> {
    let listen = options.listen;
    let (addresses, _) = address::resolve_all(&options.join).await;
    let mut advertised = match &options.advertise {
        Some(name) => address::resolve(name, listen.port())
            .await?
            .into_iter()
            .min_by_key(|address| address.is_ipv4() != listen.is_ipv4())
            .filter(|address| !address.ip().is_unspecified())
            .ok_or_else(|| Error::Invalid(format!("cannot advertise {name}: it is not one host's address")))?,
        None if listen.ip().is_unspecified() => (address::guess_own_ip(listen.ip(), &addresses), listen.port()).into(),
        None => listen,
    };
    if options.dial_out_only {
        advertised.set_port(0);
        return Ok((advertised, false));
    }
    let own = |seed: &SocketAddr| address::is_own(*seed, listen, advertised);
    let founder = options.join.is_empty() || seeds::may_found(&options.keys, &addresses, own, Duration::ZERO).await;
    Ok((advertised, founder))
}

pub fn failed(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot start the node: {error}"))
}

fn default_name(port: u16) -> String {
    let host = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let host = host.filter(|name| check_name(name).is_ok()).unwrap_or_else(|| "host".into());
    if port == DEFAULT_PORT { host } else { format!("{host}:{port}") }
}

/// All periodic work, in one wake-up a second.
async fn keep_house(driver: Arc<Driver>, chunks: Arc<ChunkStore>, health: HealthReporter) {
    let mut ready = false;
    let mut key_trouble = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let vitals = driver.vitals();
        let live_runs = driver.with(|state| {
            state.links.sweep();
            state.seeds.joined |= vitals.cluster.is_some();
            state.member().knows_live_stream()
        });
        driver.live_runs.send_if_modified(|runs| std::mem::replace(runs, live_runs) != live_runs);
        driver.uploads.sweep();
        driver.downloads.sweep();
        chunks.trim_cache();
        if std::mem::replace(&mut ready, vitals.leader.is_some()) != ready {
            health.set_service_status("", if ready { ServingStatus::Serving } else { ServingStatus::NotServing }).await;
        }
        match driver.dialer.keys.reload() {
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
