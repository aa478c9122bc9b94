//! Drives the catalog of versions, and stores, fetches and serves the content that it names.
//!
//! The catalog has a mutex of its own. That is taken before the driver's, and the driver never calls in here.

mod contents;
mod fetch;
mod outputs;
mod scrub;
mod sent;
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
use treecast_catalog::{Catalog, Config, ContentId, Input, Neighbours, Record, VersionId};
use treecast_proto::{CatalogMessage, Contact, id::SessionId};

use crate::{
    driver::Driver,
    files::{HeldFolder, Spool},
    lock,
    tuning::{PLACE_PERIOD, UNPLACED_PERIOD},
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
}
