//! Finding an object's registrars, and asking them.
//!
//! They are the few members that rank highest for its key, by rendezvous hashing. So all hosts turn to the same ones
//! with no election, and each member has its share of the objects.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::time::timeout;
use tonic::{Response, Status};
use treecast_proto::{
    Contact, GenerationReply, GenerationRequest, GroupStatus, LocateReply, LocateRequest, cache_client::CacheClient,
    locate_request::Intent, mix,
};

use super::{key::Key, register::Register};
use crate::{
    driver::Driver,
    lock,
    net::{Purpose, dial::Channel},
    tuning::{CACHE_CALL_TIMEOUT, MEMBERS_LIFETIME, REGISTRARS},
};

pub struct Registrars {
    driver: Arc<Driver>,
    /// This host's own, for the objects whose registrar it is.
    pub register: Mutex<Register>,
    /// With when it was last asked for. The lock is held during that call.
    members: tokio::sync::Mutex<Option<(Instant, Arc<Members>)>>,
}

#[derive(Default)]
struct Members {
    /// Those that are alive and can be dialled.
    all: Vec<Contact>,
    /// Of these, the ones in this host's cluster.
    near: HashSet<u64>,
}

/// The hosts that were named, and did not give the object.
#[derive(Default)]
pub struct Failures {
    pub holders: Vec<u64>,
    pub fetchers: Vec<u64>,
}

/// Where to get an object.
pub enum Location {
    Holder(Contact),
    Fetcher(Contact),
    /// It is this host's to fetch, or no registrar answers.
    Origin,
}

impl Registrars {
    pub fn new(driver: Arc<Driver>) -> Arc<Self> {
        Arc::new(Self { driver, register: Mutex::default(), members: tokio::sync::Mutex::default() })
    }

    /// Any registrar may know of a holder, but only the first that answers chooses a fetcher.
    pub async fn locate(self: &Arc<Self>, key: Key, failures: &Failures) -> Location {
        let members = self.members().await;
        let answers = self.ask_all(members.registrars(key), self.request(key, Intent::Look, failures)).await;
        let holders = answers.iter().flat_map(|(_, listing)| &listing.holders);
        let alive = holders.filter(|holder| members.all.iter().any(|member| member.id == holder.id));
        if let Some(&holder) = alive.min_by_key(|holder| !members.near.contains(&holder.id)) {
            return Location::Holder(holder);
        }
        let me = self.driver.contact;
        let mut fetcher = answers.iter().find_map(|(_, listing)| listing.fetcher);
        // A host that only dials out cannot be a source.
        if let Some(&(first, _)) = answers.first().filter(|_| fetcher.is_none() && me.dialable()) {
            let claim = self.ask(first, self.request(key, Intent::Claim, failures)).await;
            fetcher = claim.and_then(|listing| listing.fetcher);
        }
        fetcher.filter(|fetcher| fetcher.id != me.id).map_or(Location::Origin, Location::Fetcher)
    }

    /// Says that this host has all of an object.
    pub async fn hold(self: Arc<Self>, key: Key) {
        if self.driver.contact.dialable() {
            let registrars = self.members().await.registrars(key);
            self.ask_all(registrars, self.request(key, Intent::Hold, &Failures::default())).await;
        }
    }

    /// The answer of the first registrar that gives one, or else this host's own.
    pub async fn generation(&self, topic: Key, request: GenerationRequest) -> GenerationReply {
        let registrars = self.members().await.registrars(topic);
        for registrar in registrars.into_iter().take_while(|registrar| registrar.id != self.driver.contact.id) {
            let request = request.clone();
            if let Some(reply) = call(&self.driver, registrar, async |mut peer| peer.generation(request).await).await {
                return reply;
            }
        }
        lock(&self.register).generation(Instant::now(), &request).expect("the topic is a key")
    }

    fn request(&self, key: Key, intent: Intent, failures: &Failures) -> LocateRequest {
        LocateRequest {
            key: key.to_wire(),
            caller: Some(self.driver.contact),
            intent: intent.into(),
            failed_holders: failures.holders.clone(),
            failed_fetchers: failures.fetchers.clone(),
        }
    }

    /// Asks them all at once, and gives the answers in their order.
    async fn ask_all(
        self: &Arc<Self>,
        registrars: Vec<Contact>,
        request: LocateRequest,
    ) -> Vec<(Contact, LocateReply)> {
        // A fetcher that has just fallen silent would only cost another wait.
        let has_failed =
            |host: &Contact| host.id != self.driver.contact.id && request.failed_fetchers.contains(&host.id);
        let mut calls = Vec::new();
        for registrar in registrars.into_iter().filter(|registrar| !has_failed(registrar)) {
            let (this, request) = (self.clone(), request.clone());
            calls.push(tokio::spawn(async move { Some((registrar, this.ask(registrar, request).await?)) }));
        }
        let mut answers = Vec::new();
        for call in calls {
            answers.extend(call.await.ok().flatten());
        }
        answers
    }

    async fn ask(&self, registrar: Contact, request: LocateRequest) -> Option<LocateReply> {
        if registrar.id == self.driver.contact.id {
            return lock(&self.register).locate(&request);
        }
        call(&self.driver, registrar, async |mut peer| peer.locate(request).await).await
    }

    /// If the group does not answer in time, the last list has to do.
    async fn members(&self) -> Arc<Members> {
        let mut known = self.members.lock().await;
        let last = known.as_ref().map(|(_, members)| members.clone()).unwrap_or_default();
        let is_recent = known.as_ref().is_some_and(|(asked, _)| asked.elapsed() < MEMBERS_LIFETIME);
        if is_recent || self.driver.vitals().cluster.is_none() {
            return last;
        }
        let members = match timeout(CACHE_CALL_TIMEOUT, self.driver.status(false)).await {
            Ok(Ok(status)) => Arc::new(Members::of(&status, &self.driver.name)),
            _ => last,
        };
        *known = Some((Instant::now(), members.clone()));
        members
    }
}

impl Members {
    fn of(status: &GroupStatus, own_name: &str) -> Self {
        let mut members = Self::default();
        for cluster in &status.clusters {
            let alive = cluster.members.iter().filter(|host| !host.suspect);
            let contacts: Vec<_> = alive.filter_map(|host| host.contact).filter(|host| host.dialable()).collect();
            if cluster.members.iter().any(|host| host.name == own_name) {
                members.near.extend(contacts.iter().map(|host| host.id));
            }
            members.all.extend(contacts);
        }
        members
    }

    fn registrars(&self, key: Key) -> Vec<Contact> {
        let mut ranked = self.all.clone();
        ranked.sort_by_cached_key(|host| mix(mix(key.content().0, host.id), host.id));
        ranked.dedup_by_key(|host| host.id);
        ranked.truncate(REGISTRARS);
        ranked
    }
}

/// One call of another host's cache. `None` if it is dead, slow, or of a release that has no cache.
pub async fn call<T>(
    driver: &Driver,
    host: Contact,
    method: impl AsyncFnOnce(CacheClient<Channel>) -> Result<Response<T>, Status>,
) -> Option<T> {
    let attempt = async {
        let channel = driver.dialer.connect(host.address(), Purpose::Control).await.ok()?;
        method(CacheClient::new(channel)).await.ok()
    };
    Some(timeout(CACHE_CALL_TIMEOUT, attempt).await.ok()??.into_inner())
}
