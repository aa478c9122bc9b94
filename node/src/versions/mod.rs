//! Drives the catalog of versions, and stores, fetches and serves the content that it names.
//!
//! The catalog has a mutex of its own. That is taken before the driver's, and the driver never calls in here.

mod contents;
mod fetch;
mod scrub;
mod stream;

use std::{
    collections::HashSet,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use contents::Contents;
pub use contents::Supply;
use tokio::sync::{Notify, mpsc, watch};
use tracing::warn;
use treecast_catalog::{
    Catalog, Config, ContentId, Input, Kind, Neighbours, Output, Position, Record, Stream, Version, VersionId,
};
use treecast_member::Input as MemberInput;
use treecast_proto::{Announcement, CatalogMessage, Contact, Message, id::SessionId, message::Body};

use crate::{
    disk::Write,
    driver::Driver,
    files::{HeldFolder, Spool},
    lock,
    tuning::{MAX_RECEIVED_SENDS, PLACE_PERIOD, UNPLACED_PERIOD},
};

pub struct Settings {
    /// Whether the host keeps content for others.
    pub may_keep: bool,
    /// Whether it has a data directory.
    pub lasting: bool,
    /// How long a sent file is kept.
    pub keep_sent: Duration,
    pub keep_versions: u32,
}

pub struct Versions {
    pub settings: Settings,
    pub folder: HeldFolder,
    driver: Arc<Driver>,
    state: Mutex<State>,
    /// Is told when the ledger changes, or catches up with the group.
    changes: watch::Sender<()>,
    deadline_moved: Notify,
}

struct State {
    catalog: Catalog,
    contents: Contents,
    /// The sent files that a receiver on this host has had.
    received: HashSet<VersionId>,
    /// When the timer task will next wake.
    armed: Duration,
}

/// A receiver's wish for some content. The host fetches it for as long as this lives.
pub struct Demand {
    versions: Arc<Versions>,
    content: ContentId,
    pub supply: watch::Receiver<Supply>,
}

impl Drop for Demand {
    fn drop(&mut self) {
        self.versions.with(|state, now| {
            if state.contents.end_demand(self.content) {
                state.catalog.handle_input(now, Input::Wanted { content: self.content, wanted: false });
            }
        });
    }
}

impl Versions {
    /// `histories` and `held` are what an earlier run left.
    pub fn new(
        driver: Arc<Driver>,
        settings: Settings,
        folder: HeldFolder,
        histories: Vec<Bytes>,
        held: Vec<(ContentId, Arc<Spool>)>,
    ) -> Arc<Self> {
        let Settings { may_keep, lasting, .. } = settings;
        let config = Config { contact: driver.contact, name: driver.name.clone(), may_keep, lasting };
        let state = State {
            catalog: Catalog::new(config, histories, driver.now()),
            contents: Contents::default(),
            received: HashSet::new(),
            armed: Duration::ZERO,
        };
        let versions = Arc::new(Self {
            settings,
            folder,
            driver,
            state: Mutex::new(state),
            changes: watch::Sender::new(()),
            deadline_moved: Notify::new(),
        });
        held.into_iter().for_each(|(content, spool)| versions.on_held(content, spool));
        versions
    }

    /// Gives the catalog its messages, its place in the group and its timers, and watches over the content.
    pub async fn run(self: Arc<Self>, mut messages: mpsc::Receiver<(Contact, CatalogMessage)>) {
        let scrubbed = self.clone();
        tokio::spawn(scrub::run(self.folder.store.clone(), move || lock(&scrubbed.state).contents.held()));
        let mut damage = self.folder.store.damage();
        let mut place = None;
        loop {
            let new_place = self.place();
            let longest_sleep = if new_place.is_some() { PLACE_PERIOD } else { UNPLACED_PERIOD };
            if new_place != place {
                place.clone_from(&new_place);
                self.input(Input::Neighbours(new_place));
            }
            let sleep = self.fire_timers(longest_sleep);
            tokio::select! {
                Some((from, message)) = messages.recv() => self.input(Input::Message { from, message }),
                _ = damage.changed() => self.find_damaged(),
                () = tokio::time::sleep(sleep) => {}
                () = self.deadline_moved.notified() => {}
            }
        }
    }

    fn place(&self) -> Option<Neighbours> {
        let neighbours = self.driver.with(|state| state.member().neighbours())?;
        Some(Neighbours { cluster: neighbours.cluster, leader: neighbours.leader?, others: neighbours.others })
    }

    /// Gives how long to sleep.
    fn fire_timers(self: &Arc<Self>, longest_sleep: Duration) -> Duration {
        self.with(|state, now| {
            if state.catalog.poll_deadline() <= now {
                state.catalog.handle_deadline(now);
            }
            state.armed = state.catalog.poll_deadline().min(now + longest_sleep);
            state.armed.saturating_sub(now)
        })
    }

    pub fn input(self: &Arc<Self>, input: Input) {
        self.with(|state, now| state.catalog.handle_input(now, input));
    }

    /// A look at the catalog.
    pub fn with_catalog<T>(&self, look: impl FnOnce(&Catalog) -> T) -> T {
        look(&lock(&self.state).catalog)
    }

    /// Is told when the ledger changes, or catches up with the group.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits until the ledger has caught up with the group.
    pub async fn until_current(&self) {
        let mut changes = self.changes();
        while !self.with_catalog(Catalog::is_current) {
            changes.changed().await.expect("the sender is part of `self`");
        }
    }

    /// Adds a version whose content is held. It fills in what is the node's to say.
    pub fn add(self: &Arc<Self>, mut record: Record, keep: Option<Duration>) -> Result<(), String> {
        self.with(|state, now| {
            if record.position.sequence == 0 {
                record.position.sequence = state.catalog.ledger().next_sequence();
            }
            record.publisher.clone_from(&self.driver.name);
            record.published = now;
            record.retain = self.settings.keep_versions;
            state.catalog.add(now, record, keep)
        })
    }

    /// Holds the content of a whole spool. It blocks on the disk.
    pub fn hold(self: &Arc<Self>, content: ContentId, spool: &Spool, durably: bool) -> io::Result<()> {
        let held = self.driver.spools.with_room(spool, || self.folder.hold(content, spool, durably))?;
        self.on_held(content, held);
        Ok(())
    }

    /// Makes a version of a file that this host has sent to its end, so that it no longer depends on its stream.
    pub async fn add_sent(self: Arc<Self>, spool: Arc<Spool>) {
        self.until_current().await;
        let add = move || {
            let content = ContentId(spool.session.to_wire());
            let result = self.hold(content, &spool, false).map_err(|error| error.to_string());
            let result = result.and_then(|()| self.add(record_of_sent(&spool)?, Some(self.settings.keep_sent)));
            if let Err(reason) = result {
                warn!(stream = spool.announcement.name, reason, "cannot keep a sent file as a version");
            }
        };
        tokio::task::spawn_blocking(add);
    }

    /// Whether late receivers would find this sent file, or a later one, with no help from its stream.
    pub fn takes_over(&self, file: &Announcement) -> bool {
        let needed_until = self.driver.now() + self.settings.keep_sent / 2;
        let lasts = |version: &Version| version.has_content() && version.life.until() > Some(needed_until);
        self.with_catalog(|catalog| {
            let history = catalog.ledger().history(&file.name);
            let version = history.iter().find(|version| version.id().0 == file.session);
            catalog.is_heard() && version.map_or(!history.is_empty(), lasts)
        })
    }

    /// A local receiver has had this version. If it came in a sender's own stream, that is `spool`.
    pub fn on_received(self: &Arc<Self>, id: VersionId, spool: Option<Arc<Spool>>) {
        let content = ContentId(id.0);
        let mut state = lock(&self.state);
        let State { catalog, received, .. } = &mut *state;
        if received.len() >= MAX_RECEIVED_SENDS {
            received.retain(|&id| catalog.ledger().version(id).is_some_and(Version::has_content));
        }
        received.insert(id);
        if let Some(spool) = spool.filter(|_| !catalog.holds(content)) {
            let versions = self.clone();
            // Without it the host only feeds no late receiver.
            self.driver.data_runtime.spawn_blocking(move || _ = versions.hold(content, &spool, false));
        }
    }

    pub fn has_received(&self, id: VersionId) -> bool {
        lock(&self.state).received.contains(&id)
    }

    pub fn demand(self: &Arc<Self>, content: ContentId) -> Demand {
        let supply = self.with(|state, now| {
            state.catalog.handle_input(now, Input::Wanted { content, wanted: true });
            state.contents.add_demand(content)
        });
        Demand { versions: self.clone(), content, supply }
    }

    /// The spool of content that is held.
    pub fn held(&self, content: ContentId) -> Option<Arc<Spool>> {
        lock(&self.state).contents.whole(content)
    }

    fn on_held(self: &Arc<Self>, content: ContentId, spool: Arc<Spool>) {
        let is_whole = spool.is_whole();
        let replaced = self.with(|state, now| {
            state.catalog.handle_input(now, if is_whole { Input::Held(content) } else { Input::Damaged(content) });
            state.contents.set_held(content, spool, is_whole)
        });
        drop(replaced);
    }

    fn find_damaged(self: &Arc<Self>) {
        let held = lock(&self.state).contents.held();
        for (content, _) in held.into_iter().filter(|(_, spool)| !spool.is_whole()) {
            self.with(|state, now| {
                state.contents.set_damaged(content);
                state.catalog.handle_input(now, Input::Damaged(content));
            });
        }
    }

    /// Deletes the content that is needed least, and says whether there was any.
    pub fn evict(self: &Arc<Self>, needy: &Spool) -> bool {
        let name = stream::name_of_version(&needy.announcement);
        let evicted = self.with(|state, now| {
            let content = state.catalog.evict(now, name)?;
            self.folder.remove(content);
            Some((content, state.contents.take_stream(content), state.contents.remove(content)))
        });
        let Some((content, stream, _spool)) = evicted else { return false };
        // The stream that sent the content, and the one that serves it, claim the same chunks.
        let sessions = SessionId::from_wire(content.0).into_iter().chain(stream.map(|stream| stream.session));
        sessions.for_each(|session| self.driver.spools.evict(session));
        true
    }

    /// Runs `action` under the mutex, then carries out all that follows from it.
    fn with<T>(self: &Arc<Self>, action: impl FnOnce(&mut State, Duration) -> T) -> T {
        let mut state = lock(&self.state);
        let now = self.driver.now();
        let summary = |catalog: &Catalog| (catalog.ledger().digest(), catalog.is_current());
        let before = summary(&state.catalog);
        let result = action(&mut state, now);
        while let Some(output) = state.catalog.poll_output() {
            self.carry_out(&mut state, now, output);
        }
        if summary(&state.catalog) != before {
            self.changes.send_replace(());
        }
        if state.catalog.poll_deadline() < state.armed {
            state.armed = Duration::ZERO;
            self.deadline_moved.notify_one();
        }
        result
    }

    fn carry_out(self: &Arc<Self>, state: &mut State, now: Duration, output: Output) {
        match output {
            Output::Send { to, message } => {
                let message = Message { body: Some(Body::Catalog(Box::new(message))) };
                self.driver.with(|member| member.links.send_message(&to, message));
            }
            Output::Persist { number, histories } => match self.driver.with(|member| member.disk.store.clone()) {
                Some(store) => _ = store.send(Write::Catalog { number, histories }),
                None => state.catalog.handle_input(now, Input::Persisted(number)),
            },
            Output::Fetch { content, stream } => {
                let Some(version) = state.catalog.ledger().versions_of(content).next() else { return };
                let task = self.driver.data_runtime.spawn(self.clone().fetch(version.clone(), stream));
                state.contents.set_fetch(content, task.abort_handle());
            }
            Output::StopFetch(content) => state.contents.stop_fetch(content),
            Output::Unavailable(content) => {
                state.contents.fail(content, "no host that can be reached has a sound copy of it".into());
            }
            Output::Serve(content) => {
                if let Some(stream) = self.serve(state, content) {
                    state.catalog.handle_input(now, Input::Serving { content, stream });
                }
            }
            Output::StopServing(content) => {
                if let Some(stream) = state.contents.take_stream(content) {
                    self.driver.input(MemberInput::Withdraw(stream.session));
                    self.driver.input(MemberInput::Release(stream.session));
                }
            }
            Output::Delete(content) => {
                self.folder.remove(content);
                let spool = state.contents.remove(content);
                // Giving the chunks' room back takes a while.
                self.driver.data_runtime.spawn_blocking(move || drop(spool));
            }
        }
    }

    /// The stream of some held content, which is started unless it runs.
    fn serve(&self, state: &mut State, content: ContentId) -> Option<Stream> {
        let is_running = |stream: &Stream| self.driver.spools.get(stream.session).is_some();
        let running = state.contents.take_stream(content).filter(is_running);
        let stream = running.or_else(|| {
            let version = state.catalog.ledger().versions_of(content).last()?;
            stream::start(&self.driver, &self.folder, version, &*state.contents.whole(content)?)
        })?;
        state.contents.set_stream(content, stream.clone());
        Some(stream)
    }

    async fn fetch(self: Arc<Self>, version: Version, stream: Stream) {
        let content = version.record.content;
        let on_spool = |spool| lock(&self.state).contents.set_arriving(content, spool);
        let outcome = match fetch::run(&self.driver, &version, stream, on_spool).await {
            Ok(spool) => {
                let versions = self.clone();
                let hold = move || versions.hold(content, &spool, version.is_published());
                match tokio::task::spawn_blocking(hold).await {
                    Ok(Ok(())) => return,
                    Ok(Err(error)) if error.raw_os_error().is_some() => {
                        fetch::Failure::Refused(format!("{} cannot store it: {error}", self.driver.name))
                    }
                    Ok(Err(_)) | Err(_) => fetch::Failure::Broken,
                }
            }
            Err(failure) => failure,
        };
        self.with(|state, now| match outcome {
            fetch::Failure::Broken => state.catalog.handle_input(now, Input::FetchFailed(content)),
            fetch::Failure::Refused(reason) => {
                state.contents.fail(content, reason.clone());
                state.catalog.handle_input(now, Input::Refused { content, reason });
            }
        });
    }
}

/// A sent file's version has its session for an identifier, and so has its content.
fn record_of_sent(spool: &Spool) -> Result<Record, String> {
    let (digest, size) = spool.with_manifest(|manifest| (manifest.digest().cloned(), manifest.bytes()));
    let digest = digest.and_then(|digest| digest[..].try_into().ok()).ok_or("its spool has been deleted")?;
    let announcement = &spool.announcement;
    Ok(Record {
        name: announcement.name.clone(),
        position: Position { sequence: 0, id: VersionId(announcement.session) },
        kind: if announcement.is_folder() { Kind::Folder } else { Kind::File },
        content: ContentId(announcement.session),
        digest,
        size,
        datagrams: announcement.datagrams,
        signature: None,
        rollback_of: None,
        publisher: String::new(),
        published: Duration::ZERO,
        retain: 1,
    })
}
