//! Feeds the member and carries out what it asks for.
//!
//! The member sits behind a mutex and is called straight from whichever task has an input, so a chunk goes from one
//! connection's task to the next one's queue with no task between. Nothing done under the mutex ever blocks.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, PoisonError, mpsc},
    time::{Duration, Instant, SystemTime},
};

use tokio::{
    runtime::Handle,
    sync::{Notify, oneshot, watch},
};
use treecast_member::{Config, Input, Member, Output, Vitals, Write};
use treecast_proto::{Chunk, Contact, GroupStatus, message::Body};

use crate::{
    Error, Keys,
    bulk::{Downloads, Uploads},
    disk::Opened,
    files::{self, Spools},
    inbox::Inbox,
    net::{self, Purpose, links::Links},
    probe,
    seeds::Seeds,
    service::{receive::Receivers, send::Sessions},
    signing::{Signer, Verifier},
};

/// The longest that the timer sleeps, which keeps a deadline of "never" in range.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);
const MAX_STATUS_CALLS: usize = 256;

pub struct Driver {
    pub contact: Contact,
    pub name: String,
    pub listen: SocketAddr,
    /// Drawn at each start.
    pub run: u64,
    pub keys: Keys,
    pub signer: Signer,
    pub serves_gauges: bool,
    /// Runs all that touches a file's bytes.
    pub data_runtime: Handle,
    pub spools: Arc<Spools>,
    pub uploads: Uploads,
    pub downloads: Downloads,
    /// Set once, when the node should end.
    pub stopped: watch::Sender<Option<Result<(), Error>>>,
    state: Mutex<State>,
    /// One for all links, since a key that is ready for quick checks takes much memory.
    verifier: Mutex<Verifier>,
    /// The member's time is the Unix time at start-up plus a monotonic clock, so it never goes back.
    epoch: (Duration, Instant),
    deadline_moved: Notify,
    runtime: Handle,
}

pub struct State {
    member: Member,
    now: Duration,
    /// When the timer task will next wake.
    armed: Duration,
    pub links: Links,
    pub seeds: Seeds,
    pub sessions: Sessions,
    pub receivers: Receivers,
    pub disk: Queues,
    statuses: HashMap<u64, oneshot::Sender<Result<GroupStatus, String>>>,
}

/// The way to the disk threads, which end when it is dropped. The member bounds what is queued.
#[derive(Default)]
pub struct Queues {
    /// Absent with a temporary data directory, which no later run could read.
    pub store: Option<mpsc::Sender<Write>>,
    pub spooler: Option<mpsc::Sender<files::Command>>,
}

/// What a node needs to carry files.
pub struct DataPlane {
    pub runtime: Handle,
    pub spools: Arc<Spools>,
    /// The spools' way into the member, which the driver connects.
    pub inbox: Inbox,
}

impl State {
    pub fn input(&mut self, input: Input) {
        self.member.handle_input(self.now, input);
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn spool(&self, commands: impl IntoIterator<Item = files::Command>) {
        if let Some(spooler) = &self.disk.spooler {
            // It ends only with the node.
            commands.into_iter().for_each(|command| _ = spooler.send(command));
        }
    }
}

impl Driver {
    pub fn new(
        config: Config,
        listen: SocketAddr,
        keys: Keys,
        opened: Opened,
        disk: Queues,
        data: DataPlane,
    ) -> Arc<Self> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let DataPlane { runtime: data_runtime, spools, inbox } = data;
        let driver = Arc::new(Self {
            uploads: Uploads::new(spools.clone()),
            downloads: Downloads::new(
                data_runtime.clone(),
                config.contact,
                listen.ip(),
                keys.clone(),
                spools.clone(),
                inbox.clone(),
            ),
            data_runtime,
            spools,
            contact: config.contact,
            name: config.name.clone(),
            listen,
            run: crate::random_id(),
            keys,
            signer: Signer::new(&opened.identity.signing_key),
            serves_gauges: config.probe_budget > 0,
            stopped: watch::Sender::new(None),
            epoch: (now, Instant::now()),
            state: Mutex::new(State {
                seeds: Seeds::new(config.founder),
                member: Member::new(config, crate::random_id(), opened.stored, now),
                now,
                armed: Duration::ZERO,
                links: Links::default(),
                sessions: Sessions::default(),
                receivers: Receivers::default(),
                disk,
                statuses: HashMap::new(),
            }),
            verifier: Mutex::default(),
            deadline_moved: Notify::new(),
            runtime: Handle::current(),
        });
        let weak = Arc::downgrade(&driver);
        inbox.connect(move |input| {
            if let Some(driver) = weak.upgrade() {
                driver.input(input);
            }
        });
        driver
    }

    /// Runs `action` under the mutex, then carries out all that follows from it.
    pub fn with<T>(self: &Arc<Self>, action: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(|poisoned| {
            self.stop(Err(Error::internal()));
            PoisonError::into_inner(poisoned)
        });
        state.now = self.epoch.0 + self.epoch.1.elapsed();
        let result = action(&mut state);
        loop {
            if let Some(output) = state.member.poll_output() {
                self.carry_out(&mut state, output);
            } else if let Some(peer) = state.links.lost.pop() {
                state.input(Input::LinkDown { peer: crate::host_id(peer) });
            } else {
                break;
            }
        }
        for dial in state.links.dials.drain(..) {
            self.runtime.spawn(net::link::dial(self.clone(), dial));
        }
        let deadline = state.member.poll_deadline();
        if deadline < state.armed {
            state.armed = deadline;
            self.deadline_moved.notify_one();
        }
        result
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
        let (id, (sender, answer)) = (crate::random_id(), oneshot::channel());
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

    pub fn source_for(&self, to: SocketAddr) -> Option<IpAddr> {
        net::dial::source_for(self.listen.ip(), to)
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
                // The thread stops the node if it fails.
                Some(store) => _ = store.send(write),
                None => state.input(Input::Persisted(write.number)),
            },
            Output::Plan(job) => {
                let driver = self.clone();
                self.runtime.spawn_blocking(move || driver.input(Input::Planned(job.run())));
            }
            Output::Probe { id, to, depth } => {
                let driver = self.clone();
                self.runtime.spawn(async move {
                    let trace = probe::trace(&driver, to, depth).await;
                    tracing::debug!(to = %to.address(), ?depth, ?trace, "probed");
                    driver.input(Input::Probed { id, trace });
                });
            }
            Output::ProbeBandwidth { id, from, max_bytes } => {
                let driver = self.clone();
                self.runtime.spawn(async move {
                    let (mbps, bytes) = probe::gauge::measure(&driver, from, max_bytes).await;
                    tracing::debug!(from = %from.address(), ?mbps, bytes, "gauged");
                    driver.input(Input::BandwidthProbed { id, rate: mbps.map(treecast_proto::id::Mbps), bytes });
                });
            }
            Output::OpenSpool(announcement) => state.spool(self.spools.begin(announcement)),
            Output::StorePage(page) => state.spool([files::Command::AddPage(page)]),
            Output::Upload { to, session, upload } => self.uploads.push(to.id, session.to_wire(), upload),
            Output::Discard(session) => state.spool(self.spools.discard(session.to_wire())),
            Output::Progress { session, receivers, finished } => {
                state.sessions.progress(session.to_wire(), receivers, finished)
            }
            Output::Refused { session, reason } => state.sessions.refuse(session.to_wire(), reason),
            Output::Begin { receiver, announcement } => {
                state.receivers.begin(receiver, announcement, &self.spools, &self.data_runtime)
            }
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
