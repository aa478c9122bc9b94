//! The objects at this host: their list, their manifests in `cache/`, and which goes when room is needed.

use std::{
    collections::HashMap,
    io,
    path::Path,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use super::{key::Key, object::Object};
use crate::{
    Error,
    backend::reader::{Source, Supply},
    files::{ChunkStore, HeldFolder, Spools},
    lock,
    tuning::MAX_CACHED_OBJECTS,
};

pub struct CacheFolder {
    pub(super) manifests: HeldFolder,
    objects: Mutex<HashMap<Key, Arc<Object>>>,
}

impl CacheFolder {
    /// Opens what an earlier run left in a data directory, and claims its chunks.
    pub fn open(root: &Path, store: Arc<ChunkStore>) -> io::Result<Self> {
        let (manifests, restored) = HeldFolder::open(&root.join("cache"), store)?;
        let mut objects = HashMap::new();
        for (content, spool) in restored {
            spool.retire();
            let Some(key) = Key::of_stream(&spool.announcement).filter(|_| spool.has_arrived()) else {
                manifests.remove(content);
                continue;
            };
            let size = spool.announcement.size;
            objects.insert(key, Object::new(key, size, Supply::Whole(spool, Source::Store), manifests.used(content)));
        }
        Ok(Self { manifests, objects: Mutex::new(objects) })
    }

    pub(super) fn get(&self, key: Key) -> Option<Arc<Object>> {
        lock(&self.objects).get(&key).filter(|object| !object.is_lost()).cloned()
    }

    /// Calls `open` with the object, which cannot be evicted meanwhile, and with whether it is new.
    pub(super) fn get_or_add<T>(&self, key: Key, size: Option<u64>, open: impl FnOnce(&Arc<Object>, bool) -> T) -> T {
        let mut objects = lock(&self.objects);
        if let Some(object) = objects.get(&key).filter(|object| !object.is_lost()) {
            return open(object, false);
        }
        let object = Object::new(key, size, Supply::Sought, SystemTime::now());
        objects.insert(key, object.clone());
        open(&object, true)
    }

    /// Forgets an object, and fails its readers. Its chunks go with the last spool that lists them.
    pub(super) fn remove(&self, object: &Arc<Object>, error: Error) {
        let mut objects = lock(&self.objects);
        if objects.get(&object.key).is_some_and(|listed| Arc::ptr_eq(listed, object)) {
            objects.remove(&object.key);
            self.manifests.remove(object.key.content());
        }
        drop(objects);
        object.supply.send_replace(Supply::Failed(error));
    }

    /// Deletes the least recently used object that nobody here reads, and says whether there was one.
    pub fn evict(&self, spools: &Spools) -> bool {
        let is_idle = |object: &&Arc<Object>| !object.has_readers() && object.whole().is_some();
        let oldest = lock(&self.objects).values().filter(is_idle).min_by_key(|object| *lock(&object.used)).cloned();
        let Some(object) = oldest else { return false };
        // The stream that brought it, and the one that offers it, claim the same chunks.
        let brought_in = object.whole().map(|spool| spool.session);
        let offered_in = lock(&object.offer).map(|offer| offer.session);
        self.remove(&object, Error::Failed("its room was needed".into()));
        brought_in.into_iter().chain(offered_in).for_each(|session| spools.evict(session));
        true
    }

    /// Keeps to the limit on the number of objects.
    pub(super) fn trim(&self, spools: &Spools) {
        let is_overfull = || lock(&self.objects).len() > MAX_CACHED_OBJECTS;
        while is_overfull() && self.evict(spools) {}
    }
}
