//! Feeds the member and carries out what it asks for.
//!
//! The member sits behind a mutex and is called straight from whichever task has an input, so a chunk goes from one
//! connection's task to the next one's queue with no task between. Nothing done under the mutex ever blocks.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError, mpsc as std_mpsc},
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc, oneshot, watch},
};
use treecast_member::{Config, Input, Member, Output, Vitals};
use treecast_proto::{
    CatalogMessage, Chunk, Contact, GroupStatus, Message,
    id::{HostId, Mbps},
    message::Body,
};

use crate::{
    Error, Keys,
    bulk::{Downloads, Uploads},
    disk::Write,
    files::{self, Spools},
    inbox::Inbox,
    local::{Receivers, Senders},
    net::{
        Purpose,
        dial::Dialer,
        links::{Dial, Links},
    },
    probe,
    seeds::Seeds,
    signing::{Signer, Verifier},
    tuning::{LONGEST_SLEEP, MAX_STATUS_CALLS},
};

pub struct Driver {
    pub contact: Contact,
    pub name: String,
    pub listen: SocketAddr,
    /// Drawn at each start.
    pub run: u64,
    pub dialer: Dialer,
    pub signer: Signer,
    pub serves_bandwidth_probes: bool,
    /// Runs all that touches a file's bytes.
    pub data_runtime: Handle,
    pub spools: Arc<Spools>,
    pub uploads: Uploads,
    pub downloads: Downloads,
    /// Whether the group has a live stream, as of the last second.
    pub live_runs: watch::Sender<bool>,
    /// Set once, when the node should end.
    pub stopped: watch::Sender<Option<Result<(), Error>>>,
    state: Mutex<State>,
    /// One for all links, since a key that is ready for quick checks takes much memory.
    verifier: Mutex<Verifier>,
    started: Instant,
    started_since_epoch: Duration,
    deadline_moved: Notify,
    pub runtime: Handle,
    dials: mpsc::UnboundedSender<Dial>,
    catalog_messages: mpsc::Sender<(Contact, CatalogMessage)>,
}

pub struct State {
    member: Member,
    now: Duration,
    /// When the timer task will next wake.
    armed: Duration,
    pub links: Links,
    pub seeds: Seeds,
    pub senders: Senders,
    pub receivers: Receivers,
    pub disk: Queues,
    statuses: HashMap<u64, oneshot::Sender<Result<GroupStatus, String>>>,
}

/// The way to the disk threads, which end when it is dropped. The member bounds what is queued.
#[derive(Default)]
pub struct Queues {
    /// Absent with a temporary data directory, which no later run could read.
    pub store: Option<std_mpsc::Sender<Write>>,
    pub spooler: Option<std_mpsc::Sender<files::Command>>,
}

/// What a driver is made of.
pub struct Parts {
    pub config: Config,
    pub listen: SocketAddr,
    pub keys: Keys,
    pub signer: Signer,
    /// The member's state from an earlier run.
    pub stored: Vec<(u64, Bytes)>,
    pub disk: Queues,
    pub data_runtime: Handle,
    pub spools: Arc<Spools>,
    /// The spools' way into the member, which the driver connects.
    pub inbox: Inbox,
    /// Takes the connections that are to be opened.
    pub dials: mpsc::UnboundedSender<Dial>,
    /// Takes other hosts' messages for the catalog.
    pub catalog_messages: mpsc::Sender<(Contact, CatalogMessage)>,
}

impl State {
    pub fn input(&mut self, input: Input) {
        self.member.handle_input(self.now, input);
    }

    pub fn member(&self) -> &Member {
        &self.member
    }

    pub fn spool(&self, commands: impl IntoIterator<Item = files::Command>) {
        if let Some(spooler) = &self.disk.spooler {
            // It ends only with the node.
            commands.into_iter().for_each(|command| _ = spooler.send(command));
        }
    }
}

impl Driver {
    pub fn new(parts: Parts) -> Arc<Self> {
        let Parts { config, listen, keys, signer, stored, disk, data_runtime, spools, inbox, dials, catalog_messages } =
            parts;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let dialer = Dialer { keys, listen: listen.ip() };
        let driver = Arc::new(Self {
            uploads: Uploads::new(spools.clone()),
            downloads: Downloads::new(
                data_runtime.clone(),
                config.contact,
                dialer.clone(),
                spools.clone(),
                inbox.clone(),
            ),
            data_runtime,
            spools,
            contact: config.contact,
            name: config.name.clone(),
            listen,
            run: crate::random_id(),
            dialer,
            signer,
            serves_bandwidth_probes: config.probe_budget > 0,
            live_runs: watch::Sender::new(false),
            stopped: watch::Sender::new(None),
            started: Instant::now(),
            started_since_epoch: now,
            state: Mutex::new(State {
                seeds: Seeds::new(config.founder),
                member: Member::new(config, crate::random_id(), stored, now),
                now,
                armed: Duration::ZERO,
                links: Links::default(),
                senders: Senders::default(),
                receivers: Receivers::default(),
                disk,
                statuses: HashMap::new(),
            }),
            verifier: Mutex::default(),
            deadline_moved: Notify::new(),
            runtime: Handle::current(),
            dials,
            catalog_messages,
        });
        let weak = Arc::downgrade(&driver);
        inbox.connect(move |input| {
            if let Some(driver) = weak.upgrade() {
                driver.input(input);
            }
        });
        driver
    }

    /// The Unix time at start-up plus a monotonic clock, so it never goes back.
    pub fn now(&self) -> Duration {
        self.started_since_epoch + self.started.elapsed()
    }

    /// Runs `action` under the mutex, then carries out all that follows from it.
    pub fn with<T>(self: &Arc<Self>, action: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(|poisoned| {
            self.stop(Err(Error::internal()));
            PoisonError::into_inner(poisoned)
        });
        state.now = self.now();
        let result = action(&mut state);
        loop {
            if let Some(output) = state.member.poll_output() {
                self.carry_out(&mut state, output);
            } else if let Some(peer) = state.links.lost.pop() {
                state.input(Input::LinkDown { peer });
            } else {
                break;
            }
        }
        for dial in state.links.dials.drain(..) {
            // The task that takes them ends only with the node.
            let _ = self.dials.send(dial);
        }
        let deadline = state.member.poll_deadline();
        if deadline < state.armed {
            state.armed = deadline;
            self.deadline_moved.notify_one();
        }
        result
    }

    /// Passes another host's message on, to the catalog or to the member.
    pub fn on_message(self: &Arc<Self>, from: Contact, message: Message) {
        match message.body {
            // The catalog repeats what matters.
            Some(Body::Catalog(message)) => _ = self.catalog_messages.try_send((from, *message)),
            _ => self.input(Input::Message { from, message }),
        }
    }

    pub fn input(self: &Arc<Self>, input: Input) {
        self.with(|state| state.input(input));
    }

    pub fn verify(&self, chunk: &Chunk) -> bool {
        self.verifier.lock().unwrap_or_else(PoisonError::into_inner).verify(chunk)
    }

    pub fn vitals(self: &Arc<Self>) -> Vitals {
        self.with(|state| state.member.vitals(state.now))
    }

    pub async fn status(self: &Arc<Self>, routes: bool) -> Result<GroupStatus, String> {
        let id = crate::random_id();
        let (sender, answer) = oneshot::channel();
        self.with(|state| {
            if state.statuses.len() >= MAX_STATUS_CALLS {
                return Err(format!("the node is already answering {MAX_STATUS_CALLS} status calls"));
            }
            state.statuses.insert(id, sender);
            state.input(Input::Status { id, routes });
            Ok(())
        })?;
        tokio::select! {
            Ok(status) = answer => status,
            _ = self.until_stopped() => Err("the node has stopped".into()),
        }
    }

    /// Ends the node. The first reason stands.
    pub fn stop(&self, result: Result<(), Error>) {
        self.stopped.send_modify(|stopped| _ = stopped.get_or_insert(result));
    }

    pub async fn until_stopped(&self) -> Result<(), Error> {
        let mut stopped = self.stopped.subscribe();
        stopped.wait_for(Option::is_some).await.ok().and_then(|result| result.clone()).unwrap_or(Ok(()))
    }

    /// Calls `action` after a while.
    pub fn later(self: &Arc<Self>, delay: Duration, action: impl FnOnce(&mut State) + Send + 'static) {
        let driver = self.clone();
        self.runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            driver.with(action);
        });
    }

    /// Fires the member's timers.
    pub async fn keep_time(self: Arc<Self>) {
        loop {
            self.with(|state| {
                if state.member.poll_deadline() <= state.now {
                    state.member.handle_deadline(state.now);
                }
            });
            let sleep = self.with(|state| {
                state.armed = state.member.poll_deadline();
                state.armed.saturating_sub(state.now).min(LONGEST_SLEEP)
            });
            tokio::select! {
                () = tokio::time::sleep(sleep) => {}
                () = self.deadline_moved.notified() => {}
            }
            // After a stall, what has arrived meanwhile is read before anyone is judged silent.
            tokio::task::yield_now().await;
        }
    }

    fn carry_out(self: &Arc<Self>, state: &mut State, output: Output) {
        match output {
            Output::Send { to, message } if to.id == self.contact.id => {
                state.input(Input::Message { from: self.contact, message });
            }
            Output::Send { to, message } => {
                match &message.body {
                    Some(Body::Pull(_) | Body::Fetch(_)) if to.dialable() => state.links.open(&to, Purpose::Data),
                    Some(Body::Interest(interest)) if !interest.leave => self.downloads.keep_open(to),
                    _ => {}
                }
                state.links.send_message(&to, message);
            }
            Output::Chunk { to, chunk } => state.links.send_chunk(&to, chunk),
            Output::Persist(write) => match &state.disk.store {
                Some(store) => _ = store.send(Write::Member(write)),
                None => state.input(Input::Persisted(write.number)),
            },
            Output::Plan(job) => {
                let driver = self.clone();
                self.runtime.spawn_blocking(move || driver.input(Input::Planned(job.run())));
            }
            Output::Probe { id, to, depth } => {
                let driver = self.clone();
                self.runtime.spawn(async move {
                    let trace = probe::trace(&driver.dialer, to, depth).await;
                    tracing::debug!(to = %to.address(), ?depth, ?trace, "probed");
                    driver.input(Input::Probed { id, trace });
                });
            }
            Output::ProbeBandwidth { id, from, max_bytes } => {
                let driver = self.clone();
                self.runtime.spawn(async move {
                    let (mbps, bytes) = probe::bandwidth::measure(&driver.dialer, from, max_bytes).await;
                    tracing::debug!(from = %from.address(), ?mbps, bytes, "probed the bandwidth");
                    driver.input(Input::BandwidthProbed { id, rate: mbps.map(Mbps), bytes });
                });
            }
            Output::OpenSpool(announcement) => state.spool(self.spools.begin(announcement)),
            Output::StorePage(page) => state.spool([files::Command::AddPage(page)]),
            Output::Upload { to, session, upload } => {
                if let Some(child) = HostId::from_wire(to.id) {
                    self.uploads.push(child, session, upload);
                }
            }
            Output::Discard(session) => state.spool(self.spools.discard(session)),
            Output::Progress { session, receivers, finished } => state.senders.progress(session, receivers, finished),
            Output::Refused { session, reason } => state.senders.refuse(session, reason),
            Output::Begin { receiver, announcement } => state.receivers.begin(receiver, announcement, &self.spools),
            Output::Deliver { receiver, chunk } => state.receivers.deliver(receiver, chunk),
            Output::Skipped { receiver, blocks } => state.receivers.skipped(receiver, blocks),
            Output::Failed { receiver, reason } => state.receivers.fail(receiver, reason),
            Output::Status { id, status } => {
                if let Some(caller) = state.statuses.remove(&id) {
                    let _ = caller.send(status);
                }
            }
            Output::Stopped(result) => self.stop(result.map_err(Error::Failed)),
        }
    }
}
