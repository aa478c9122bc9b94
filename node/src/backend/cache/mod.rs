//! Objects from outside the group, each fetched by one host and passed on to the others as a file.
//!
//! ```text
//! open ─▶ acquire ─▶ registrars: who has it? ─┬▶ a holder or the fetcher: follow ◀── that host's offer
//!                                             └▶ nobody: writer ◀── the origin
//! ```
//!
//! The cache knows nothing of HTTP. Its caller names each object by a key, and says how to fetch it.

mod acquire;
mod folder;
mod follow;
mod key;
mod object;
mod offer;
mod register;
mod registrars;
mod writer;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use acquire::Acquisition;
pub use folder::CacheFolder;
use hashlink::LruCache;
pub use key::{Key, is_cache_stream};
use object::Object;
use offer::Offers;
use registrars::Registrars;
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status};
use treecast_proto::{
    GenerationReply, GenerationRequest, LocateReply, LocateRequest, ShareReply, ShareRequest, cache_server,
};
use treecast_swarm::Manifest;
pub use writer::Upstream;

use super::{disk::Disk, reader::Reader};
use crate::{
    driver::Driver,
    lock,
    tuning::{MAX_CACHED_OBJECTS, MAX_OFFERS, REGISTRATION_PERIOD},
};

/// This host's part of the group's cache. Clones share it.
#[derive(Clone)]
pub struct Cache(Arc<Parts>);

struct Parts {
    driver: Arc<Driver>,
    disk: Disk,
    folder: Arc<CacheFolder>,
    registrars: Arc<Registrars>,
    offers: Offers,
    /// Each topic's generation as last heard, and when that ends.
    generations: Mutex<LruCache<Key, (Generation, Instant)>>,
}

/// One fetch of content that has no validator, which the group agrees to take for current.
#[derive(Clone, Copy)]
pub struct Generation {
    topic: Key,
    number: u64,
}

impl Generation {
    /// The key of that fetch's object.
    pub fn key(self) -> Key {
        self.topic.with(self.number)
    }
}

impl Cache {
    pub(crate) fn new(driver: Arc<Driver>, folder: Arc<CacheFolder>) -> Self {
        let disk = Disk { spools: driver.spools.clone(), store: folder.manifests.store.clone() };
        let places = Arc::new(Semaphore::new(MAX_OFFERS));
        let offers = Offers { driver: driver.clone(), disk: disk.clone(), folder: folder.clone(), places };
        let generations = Mutex::new(LruCache::new(MAX_CACHED_OBJECTS));
        Self(Arc::new(Parts { registrars: Registrars::new(driver.clone()), driver, disk, folder, offers, generations }))
    }

    /// Reads an object from an offset. Unless it is here or on its way, the caller's runtime gets all of it: from the
    /// group if it can, and else from `upstream`.
    pub fn open(&self, key: Key, size: Option<u64>, offset: u64, upstream: impl Upstream) -> Reader {
        let Parts { driver, disk, folder, registrars, .. } = &*self.0;
        let (object, supply, is_new) =
            folder.get_or_add(key, size, |object, is_new| (object.clone(), object.supply.subscribe(), is_new));
        object.touch();
        if is_new {
            let (driver, disk, folder, registrars) = (driver.clone(), disk.clone(), folder.clone(), registrars.clone());
            tokio::spawn(Acquisition { driver, disk, folder, registrars, object }.run(upstream));
        } else if object.whole().is_some() {
            self.note_use(&object);
        }
        Reader::new(disk.clone(), supply, offset, is_new).wary_of_changes()
    }

    /// Registrars come and go, and forget when they restart. So they hear again of what is in use.
    fn note_use(&self, object: &Object) {
        self.0.folder.manifests.touch(object.key.content());
        let mut registered = lock(&object.registered);
        if registered.is_none_or(|at| at.elapsed() > REGISTRATION_PERIOD) {
            *registered = Some(Instant::now());
            tokio::spawn(self.0.registrars.clone().hold(object.key));
        }
    }

    /// The length of an object that is all here.
    pub fn size_of(&self, key: Key) -> Option<u64> {
        Some(self.0.folder.get(key)?.whole()?.with_manifest(Manifest::bytes))
    }

    /// A topic's generation, which lasts for `lifetime` if this call begins it. It is not for [`Self::end`].
    pub async fn lasting_generation(&self, topic: Key, lifetime: Duration) -> Generation {
        let now = Instant::now();
        let known = lock(&self.0.generations).get(&topic).copied();
        if let Some((generation, _)) = known.filter(|&(_, end)| now < end) {
            return generation;
        }
        let (generation, remaining) = self.ask_generation(topic, lifetime, 0).await;
        lock(&self.0.generations).insert(topic, (generation, now + remaining));
        generation
    }

    /// A topic's generation, which lasts until [`Self::end`], or for `lifetime` at most.
    pub async fn passing_generation(&self, topic: Key, lifetime: Duration) -> Generation {
        self.ask_generation(topic, lifetime, 0).await.0
    }

    /// Makes whoever asks next begin a new generation.
    pub async fn end(&self, generation: Generation) {
        self.ask_generation(generation.topic, Duration::ZERO, generation.number).await;
    }

    async fn ask_generation(&self, topic: Key, lifetime: Duration, ends: u64) -> (Generation, Duration) {
        let lifetime_ms = lifetime.as_millis().try_into().unwrap_or(u64::MAX);
        let request = GenerationRequest { topic: topic.to_wire(), lifetime_ms, ends };
        let reply = self.0.registrars.generation(topic, request).await;
        let remaining = Duration::from_millis(reply.remaining_ms.min(u32::MAX.into())).min(lifetime);
        (Generation { topic, number: reply.generation }, remaining)
    }
}

#[tonic::async_trait]
impl cache_server::Cache for Cache {
    async fn locate(&self, request: Request<LocateRequest>) -> Result<Response<LocateReply>, Status> {
        lock(&self.0.registrars.register).locate(request.get_ref()).map(Response::new).ok_or_else(malformed)
    }

    async fn share(&self, request: Request<ShareRequest>) -> Result<Response<ShareReply>, Status> {
        let ShareRequest { key, as_fetcher } = request.into_inner();
        let offer = match self.0.folder.get(Key::from_wire(&key).ok_or_else(malformed)?) {
            Some(object) => self.0.offers.answer(object, as_fetcher).await,
            None => None,
        };
        Ok(Response::new(ShareReply { offer }))
    }

    async fn generation(&self, request: Request<GenerationRequest>) -> Result<Response<GenerationReply>, Status> {
        let reply = lock(&self.0.registrars.register).generation(Instant::now(), request.get_ref());
        reply.map(Response::new).ok_or_else(malformed)
    }
}

fn malformed() -> Status {
    Status::invalid_argument("a key has 16 bytes, and a caller names itself")
}
