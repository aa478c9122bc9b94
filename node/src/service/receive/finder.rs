//! Waiting for what a receiver should have: a sender's own stream, or a version from the catalog.
//!
//! A stream that is running comes first, since its sender counts its receivers and it will be the next version.

use std::{collections::HashSet, sync::Arc};

use tokio::time::Instant;
use treecast_catalog::{Catalog, Life, Version, VersionId};
use treecast_member::ReceiverId;
use treecast_proto::{
    Announcement,
    receive_reply::{About, Body},
};

use super::ask::{Ask, find_numbered, is_outdated};
use crate::{
    driver::Driver,
    files::Spool,
    local::{Listener, Notice, Replies},
    subscription::{Subscription, Wanted},
    tuning::{NEWS_DELAY, STREAM_POLL_PERIOD},
    versions::{Demand, Supply, Versions},
};

/// A complete stream that can be read from `spool`, which may still be filling.
pub enum Found {
    /// It comes from its sender, and the finder's `subscription` is for it.
    Sent {
        announcement: Announcement,
        spool: Arc<Spool>,
    },
    Version {
        version: Version,
        demand: Demand,
        spool: Arc<Spool>,
    },
}

/// What to wait for, as things stand.
enum Plan {
    /// The name's next stream. `next` passes over one that has finished.
    Stream {
        next: bool,
    },
    Version(Box<Version>),
    /// Nothing yet. No subscription could pass over the stream that is running.
    Pause,
    /// A numbered version that the ledger does not have, and what to say if that stays so.
    Absent(String),
}

pub struct Finder {
    pub ask: Ask,
    pub subscription: Option<Subscription>,
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    receiver: ReceiverId,
    replies: Replies,
    sought: Option<(Version, Demand)>,
    /// Versions that never became durable, and whose content has not been found.
    lost: HashSet<VersionId>,
    /// Whether `ask.after` has been moved past what `ask.next` passes over.
    has_applied_next: bool,
    /// Whether the name has had nothing for this receiver at some time.
    has_waited: bool,
    /// Until when news that may be on its way is waited for.
    patience: Option<Instant>,
}

impl Finder {
    pub fn new(driver: Arc<Driver>, versions: Arc<Versions>, receiver: ReceiverId, ask: Ask, replies: Replies) -> Self {
        Self {
            ask,
            subscription: None,
            driver,
            versions,
            receiver,
            replies,
            sought: None,
            lost: HashSet::new(),
            has_applied_next: false,
            has_waited: false,
            patience: None,
        }
    }

    /// Live streams go straight to the client meanwhile, so for those this may never return.
    pub async fn find(&mut self) -> Result<Found, String> {
        let mut changes = self.versions.changes();
        loop {
            self.review()?;
            if let Some(found) = self.take_supply()? {
                return Ok(found);
            }
            // The member tells only a subscriber of a new stream.
            let polls = self.subscription.is_none() || self.patience.is_some();
            let notice = tokio::select! {
                biased;
                notice = next_notice(&mut self.subscription) => notice,
                () = supply_changed(&mut self.sought) => continue,
                _ = changes.changed() => continue,
                () = tokio::time::sleep(STREAM_POLL_PERIOD), if polls => continue,
            };
            match notice {
                Notice::Live => self.on_live(),
                Notice::File { announcement, .. } if self.must_pass_over(&announcement) => self.unsubscribe(),
                Notice::File { announcement, spool } => return Ok(Found::Sent { announcement: *announcement, spool }),
                Notice::Failed(reason) => return Err(reason),
            }
        }
    }

    /// Subscribes, or asks for content, as the plan has it now.
    pub fn review(&mut self) -> Result<(), String> {
        let plan = self.plan();
        let has_to_wait_for_news = match &plan {
            // The news of a file may come before that of its stream, in which the sender would count this host.
            Plan::Version(version) => !version.is_published() && self.has_waited && self.subscription.is_some(),
            Plan::Absent(_) => true,
            Plan::Stream { .. } | Plan::Pause => false,
        };
        if has_to_wait_for_news && Instant::now() < *self.patience.get_or_insert(Instant::now() + NEWS_DELAY) {
            return Ok(());
        }
        self.patience = None;
        match plan {
            Plan::Stream { next } => self.subscribe(next),
            Plan::Version(version) => self.seek(*version),
            Plan::Pause => {
                self.sought = None;
                self.unsubscribe();
            }
            Plan::Absent(reason) => return Err(reason),
        }
        Ok(())
    }

    fn plan(&mut self) -> Plan {
        if self.ask.next && !self.has_applied_next && self.versions.with_catalog(Catalog::is_current) {
            self.has_applied_next = true;
            self.pass_over_history();
        }
        let plan = match self.ask.resume {
            Some(resume) if !resume.live => {
                let is_announced = self.driver.with(|state| state.member().knows(resume.session));
                let id = VersionId(resume.session.to_wire());
                let version = self.versions.with_catalog(|catalog| catalog.ledger().version(id).cloned());
                let version = version.filter(|version| version.has_content() && !is_announced);
                version.map_or(Plan::Stream { next: false }, |version| Plan::Version(Box::new(version)))
            }
            Some(_) => Plan::Stream { next: false },
            None => self.plan_afresh(),
        };
        // Only a version has a publisher's signature.
        if matches!(plan, Plan::Stream { .. }) && !self.ask.trusted_keys.is_empty() { Plan::Pause } else { plan }
    }

    fn plan_afresh(&mut self) -> Plan {
        let ask = &self.ask;
        let newest = self.driver.with(|state| state.member().newest(&ask.name).cloned());
        let newest = newest.filter(|_| ask.trusted_keys.is_empty());
        let (is_current, numbered, history) = self.versions.with_catalog(|catalog| {
            let ledger = catalog.ledger();
            let numbered = ask.numbered(ledger).filter(|_| newest.is_none());
            let find = |(name, number)| find_numbered(ask, ledger.history(name), name, number).cloned();
            (catalog.is_current(), numbered.map(find), ledger.history(&ask.name).to_vec())
        });
        if let Some(numbered) = numbered.filter(|_| is_current) {
            return numbered.map_or_else(Plan::Absent, |version| Plan::Version(Box::new(version)));
        }

        let is_outdated = newest.as_ref().is_some_and(|newest| !newest.live && is_outdated(newest, &history));
        let is_running = newest.as_ref().is_some_and(|newest| !newest.finished);
        let newest_id = newest.map(|newest| VersionId(newest.session));
        let is_in_place = newest_id.is_some() && newest_id == ask.had;
        if is_running && !is_outdated && !is_in_place {
            return Plan::Stream { next: ask.next };
        }

        let is_lost = |version: &Version| version.life == Life::Pending && self.lost.contains(&version.id());
        let has_had = |id: VersionId| !ask.again && self.versions.has_received(id);
        let latest = ask.latest(&history, is_lost).filter(|version| version.is_published() || !has_had(version.id()));
        if let Some(latest) = latest.filter(|_| is_current) {
            return Plan::Version(Box::new(latest.clone()));
        }
        self.has_waited |= is_current;
        if is_running && is_outdated {
            return Plan::Pause;
        }
        // A finished file is left to the catalog, whose nearest holder may be alive when its sender is not.
        let is_in_catalog = history.iter().any(|version| Some(version.id()) == newest_id && version.has_content());
        Plan::Stream { next: ask.next || is_outdated || is_in_place || is_in_catalog || newest_id.is_some_and(has_had) }
    }

    /// From now on, only a version that is not in the ledger yet will do.
    fn pass_over_history(&mut self) {
        let latest = |catalog: &Catalog| Some(catalog.ledger().history(&self.ask.name).last()?.record.position);
        let latest = self.versions.with_catalog(latest);
        self.ask.after = self.ask.after.max(latest.unwrap_or_default());
    }

    fn on_live(&mut self) {
        self.ask.resume = None;
        self.pass_over_history();
    }

    fn must_pass_over(&self, file: &Announcement) -> bool {
        let is_resumed = self.ask.resume.is_some_and(|resume| resume.session.to_wire() == file.session);
        !is_resumed && self.versions.with_catalog(|catalog| is_outdated(file, catalog.ledger().history(&file.name)))
    }

    fn subscribe(&mut self, next: bool) {
        self.sought = None;
        // A subscription that already waits is offered only what comes later, so it need not start again.
        if self.subscription.is_some() {
            return;
        }
        let listener = Listener { token: self.ask.token, client: Some(self.replies.clone()) };
        let wanted = Wanted { name: self.ask.name.clone(), next, resume: self.ask.resume };
        self.subscription = Some(Subscription::start(&self.driver, self.receiver, listener, wanted));
    }

    fn unsubscribe(&mut self) {
        if let Some(subscription) = self.subscription.take() {
            subscription.give_way();
        }
    }

    fn seek(&mut self, version: Version) {
        self.unsubscribe();
        if self.sought.as_ref().is_some_and(|(sought, _)| sought.id() == version.id()) {
            return;
        }
        if self.ask.takes_folders {
            self.replies.send(Body::About(about(&version)));
        }
        let demand = self.versions.demand(version.record.content);
        self.sought = Some((version, demand));
    }

    fn take_supply(&mut self) -> Result<Option<Found>, String> {
        let Some((version, mut demand)) = self.sought.take() else { return Ok(None) };
        let supply = demand.supply.borrow_and_update().clone();
        match supply {
            Supply::Sought => self.sought = Some((version, demand)),
            Supply::Arriving(spool) | Supply::Held(spool) => {
                return Ok(Some(Found::Version { version, demand, spool }));
            }
            Supply::Failed(_) if self.has_durable_before(&version) && self.lost.insert(version.id()) => {}
            Supply::Failed(reason) => {
                return Err(format!("cannot get version {} of {:?}: {reason}", version.number, version.record.name));
            }
        }
        Ok(None)
    }

    /// Whether the version's publisher failed before it was durable, and an earlier one would do for this receiver.
    fn has_durable_before(&self, version: &Version) -> bool {
        self.versions.with_catalog(|catalog| {
            let ledger = catalog.ledger();
            let is_pending = ledger.version(version.id()).is_some_and(|known| known.life == Life::Pending);
            let is_pending_too = |other: &Version| other.life == Life::Pending;
            is_pending
                && self.ask.resume.is_none()
                && self.ask.latest(ledger.history(&self.ask.name), is_pending_too).is_some()
        })
    }
}

/// What a client is told of a version.
pub fn about(version: &Version) -> About {
    let folder = version.record.kind == treecast_catalog::Kind::Folder;
    // How long it is kept is of no use to a receiver.
    About { folder, version: Some(version.to_wire(std::time::Duration::MAX)) }
}

/// With no subscription, it waits for ever.
pub async fn next_notice(subscription: &mut Option<Subscription>) -> Notice {
    match subscription {
        Some(subscription) => subscription.notice().await,
        None => std::future::pending().await,
    }
}

async fn supply_changed(sought: &mut Option<(Version, Demand)>) {
    match sought {
        Some((_, demand)) => demand.supply.changed().await.expect("a demand keeps its supply"),
        None => std::future::pending().await,
    }
}
