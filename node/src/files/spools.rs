//! Every file at this node, and the one place from which the member hears what happens to them on disk.

use std::{
    collections::HashMap,
    fs, io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock},
};

use bytes::Bytes;
use tracing::warn;
use treecast_member::Input;
use treecast_proto::{
    Announcement,
    bulk_frame::Data,
    id::{HostId, SessionId},
};
use treecast_swarm::{ChunkHash, ChunkIndex, Entry, Event, Page};

use super::{
    format1,
    spool::{Absence, Spool},
    store::ChunkStore,
};
use crate::{inbox::Inbox, lock, signing::Signer, tuning::MAX_SPOOLS};

const EXTENSION: &str = "manifest";

/// Disk work that the member asks for, to be done in order and away from its thread.
pub enum Command {
    Create(Arc<Spool>),
    AddPage(Arc<Page>),
    Delete(Arc<Spool>),
}

/// A file that an earlier run left.
pub struct Restored {
    pub spool: Arc<Spool>,
    /// This host is its source.
    pub is_own: bool,
}

/// Deletes some held content to make room for this file, and says whether there was any to delete.
type Evictor = Box<dyn Fn(&Spool) -> bool + Send + Sync>;

pub struct Spools {
    folder: PathBuf,
    host_name: String,
    host_key: Bytes,
    store: Arc<ChunkStore>,
    spools: Mutex<HashMap<SessionId, Arc<Spool>>>,
    inbox: Inbox,
    evictor: OnceLock<Evictor>,
}

impl Spools {
    /// Opens the files in a data directory. Chunks that neither they nor any content has claimed by now are deleted.
    pub fn open(
        root: &Path,
        store: Arc<ChunkStore>,
        host_name: &str,
        signer: &Signer,
        inbox: Inbox,
    ) -> io::Result<(Self, Vec<Restored>)> {
        let folder = root.join("files");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let spools = Self {
            folder,
            host_name: host_name.into(),
            host_key: signer.public(),
            store,
            spools: Mutex::default(),
            inbox,
            evictor: OnceLock::new(),
        };
        let mut restored = spools.restore()?;
        spools.store.delete_unclaimed();
        let new_spool = |announcement: Announcement| spools.new_spool(announcement);
        for spool in format1::migrate(&root.join("spools"), signer, &spools.store, new_spool) {
            restored.retain(|earlier| earlier.spool.session != spool.session);
            restored.push(Restored { spool, is_own: true });
        }
        let by_session = restored.iter().map(|file| (file.spool.session, file.spool.clone()));
        lock(&spools.spools).extend(by_session);
        Ok((spools, restored))
    }

    fn restore(&self) -> io::Result<Vec<Restored>> {
        let mut restored = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            if path.extension().is_none_or(|extension| extension != EXTENSION) {
                continue;
            }
            let Ok(spool) = Spool::restore(path.clone(), self.store.clone()) else {
                warn!(path = %path.display(), "deleting a damaged spool");
                fs::remove_file(path)?;
                continue;
            };
            let is_own = self.is_own(&spool);
            // Any other host fetches what it has lost, but a source has no parent.
            if path != self.path(&spool.announcement) || is_own && !spool.has_all_listed() {
                warn!(stream = spool.announcement.name, "deleting a damaged spool");
                spool.delete();
            } else {
                restored.push(Restored { spool: Arc::new(spool), is_own });
            }
        }
        Ok(restored)
    }

    fn is_own(&self, spool: &Spool) -> bool {
        spool.announcement.key() == self.host_key
    }

    fn path(&self, announcement: &Announcement) -> PathBuf {
        self.folder.join(format!("{:016x}.{EXTENSION}", announcement.session))
    }

    fn new_spool(&self, announcement: Announcement) -> Arc<Spool> {
        let path = self.path(&announcement);
        Arc::new(Spool::new(announcement, Some(path), self.store.clone()))
    }

    /// Lists a new file at once, and gives the disk work that goes with it.
    pub fn begin(&self, announcement: Announcement) -> Vec<Command> {
        let spool = self.new_spool(announcement);
        let replaced = lock(&self.spools).insert(spool.session, spool.clone());
        replaced.map(Command::Delete).into_iter().chain([Command::Create(spool)]).collect()
    }

    /// Lists a file of this host's own that is already whole.
    pub fn adopt(&self, spool: Arc<Spool>) {
        lock(&self.spools).insert(spool.session, spool);
    }

    /// Forgets a file at once, and gives the disk work that goes with it.
    pub fn discard(&self, session: SessionId) -> Option<Command> {
        lock(&self.spools).remove(&session).map(Command::Delete)
    }

    pub fn get(&self, session: SessionId) -> Option<Arc<Spool>> {
        lock(&self.spools).get(&session).cloned()
    }

    pub fn obey(&self, command: Command) {
        match command {
            Command::Create(spool) => {
                let too_many = || io::Error::other(format!("it already holds {MAX_SPOOLS} streams"));
                let has_place = lock(&self.spools).len() <= MAX_SPOOLS || self.evict_idle_spool(&spool);
                let created = if has_place { spool.create() } else { Err(too_many()) };
                created.unwrap_or_else(|error| self.fail(&spool, &error));
            }
            Command::AddPage(page) => _ = self.add_page(page, &[]),
            Command::Delete(spool) => spool.delete(),
        }
    }

    /// Adds a page, with its chunks if they come from a local sender, and says whether it was taken.
    pub fn add_page(&self, page: Arc<Page>, chunks: &[(ChunkHash, Bytes)]) -> bool {
        let session = page.session();
        let Some(spool) = self.get(session) else { return false };
        match self.with_room(&spool, || spool.add_page(page.clone(), chunks)) {
            Ok(Some(held)) => {
                self.inbox.put(Input::File { session, event: Event::PageStored { page, held } });
                return true;
            }
            Ok(None) => {}
            Err(error) => self.fail(&spool, &error),
        }
        false
    }

    /// Checks another host's chunks of one file against its manifest, and stores the sound ones.
    pub fn add_chunks(&self, from: HostId, session: SessionId, arrived: &[Data]) {
        let Some(spool) = self.get(session) else { return };
        let listed: Vec<_> =
            spool.with_manifest(|manifest| arrived.iter().map(|data| manifest.hash(ChunkIndex(data.index))).collect());
        let mut indexes = Vec::new();
        let mut chunks = Vec::new();
        let mut any_corrupt = false;
        // A chunk that is not listed was asked for before the spool was made anew.
        for (data, hash) in arrived.iter().zip(listed).filter_map(|(data, hash)| Some((data, hash?))) {
            if ChunkHash::of(&data.data) == hash {
                indexes.push(ChunkIndex(data.index));
                chunks.push((hash, data.data.clone()));
            } else {
                any_corrupt = true;
            }
        }
        match self.with_room(&spool, || spool.add_chunks(&indexes, &chunks)) {
            Ok(()) => self.inbox.put(Input::File { session, event: Event::ChunksStored { from, chunks: indexes } }),
            Err(error) => self.fail(&spool, &error),
        }
        if any_corrupt {
            warn!(stream = spool.announcement.name, %from, "refused a chunk that fails verification");
            self.inbox.put(Input::Corrupt { from });
        }
    }

    /// A chunk's place in its file, and its bytes. One that turns out damaged is fetched again.
    pub fn read(&self, spool: &Spool, chunk: ChunkIndex) -> Option<(Entry, Bytes)> {
        let read = spool.read(chunk);
        if let Err(Absence::Lost) = read {
            self.inbox.put(Input::File { session: spool.session, event: Event::ChunkLost(chunk) });
        }
        read.ok()
    }

    /// Says how held content makes room.
    pub fn set_evictor(&self, evictor: impl Fn(&Spool) -> bool + Send + Sync + 'static) {
        assert!(self.evictor.set(Box::new(evictor)).is_ok(), "a node has one catalog");
    }

    /// Writes to a spool. While the store is full, it deletes what is needed least and tries again.
    pub fn with_room<T>(&self, spool: &Spool, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            let result = write();
            let is_full =
                |error: &io::Error| matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
            if !result.as_ref().is_err_and(is_full) {
                return result;
            }
            let has_evicted = self.evict_idle_spool(spool) || self.evictor.get().is_some_and(|evict| evict(spool));
            if !has_evicted {
                return result;
            }
        }
    }

    /// Deletes a whole file that nobody here reads, and that is another host's or has been sent again since.
    fn evict_idle_spool(&self, needy: &Spool) -> bool {
        let is_idle = |spool: &&Arc<Spool>| Arc::strong_count(spool) == 1;
        let idle: Vec<_> = lock(&self.spools).values().filter(is_idle).cloned().collect();
        let is_spare = |spool: &&Arc<Spool>| !self.is_own(spool) || spool.announcement.name == needy.announcement.name;
        let spare = idle.iter().filter(is_spare).filter(|spool| spool.is_whole());
        let Some(oldest) = spare.min_by_key(|spool| spool.announcement.age_order()) else { return false };
        self.evict(oldest.session);
        true
    }

    /// Deletes a file at once, because its room is needed.
    pub fn evict(&self, session: SessionId) {
        if let Some(spool) = self.get(session) {
            self.fail(&spool, &io::Error::other("its room was needed for a newer file"));
        }
    }

    /// Says why a file of this size could not fit, even with all else deleted.
    pub fn check_size(&self, size: u64) -> Result<(), String> {
        self.store.check_size(size).map_err(|error| self.describe(&error))
    }

    fn describe(&self, error: &io::Error) -> String {
        format!("the spool on {} failed: {error}", self.host_name)
    }

    fn fail(&self, spool: &Arc<Spool>, error: &io::Error) {
        let reason = spool.failure.get_or_init(|| self.describe(error));
        let was_listed = lock(&self.spools).extract_if(|_, listed| Arc::ptr_eq(listed, spool)).count() > 0;
        spool.delete();
        self.store.delete_unclaimed();
        if was_listed {
            self.inbox.put(Input::SpoolFailed { session: spool.session, reason: reason.clone() });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use treecast_swarm::{Listing, Manifest, PageWriter};

    use super::*;

    const SESSION: SessionId = SessionId::from_wire(1).unwrap();
    const PARENT: HostId = HostId::from_wire(2).unwrap();

    /// Begins another host's file, whose manifest lists these chunks.
    fn begin_file(spools: &Spools, chunks: &[&[u8]]) {
        let source = Signer::new(&[2; 32]);
        let announcement =
            Announcement { session: SESSION.to_wire(), signer: source.public(), ..Announcement::default() };
        spools.begin(announcement).into_iter().for_each(|command| spools.obey(command));
        let mut writer = PageWriter::after(SESSION, &Manifest::default());
        for data in chunks {
            let (hash, length) = (ChunkHash::of(data), data.len() as u32);
            writer.push(Listing { hash, length, stamp_us: 0, entry: false, tables: Bytes::new() }, None);
        }
        let page = writer.close(|body| source.sign_page(body)).unwrap();
        assert!(spools.add_page(Arc::new(page), &[]));
    }

    #[test]
    fn a_chunk_that_differs_from_its_hash_is_refused_and_its_sender_blamed() {
        let folder = tempfile::tempdir().unwrap();
        let inbox = Inbox::default();
        let store = Arc::new(ChunkStore::open(folder.path().join("chunks"), u64::MAX).unwrap());
        let (spools, _) = Spools::open(folder.path(), store, "me", &Signer::new(&[1; 32]), inbox.clone()).unwrap();
        begin_file(&spools, &[b"first", b"second"]);
        let (sink, inputs) = mpsc::channel();
        inbox.connect(move |input| sink.send(input).unwrap());

        let data = |index, data| Data { session: SESSION.to_wire(), index, data: Bytes::from_static(data) };
        spools.add_chunks(PARENT, SESSION, &[data(0, b"f1rst"), data(1, b"second")]);

        let spool = spools.get(SESSION).unwrap();
        assert_eq!(spools.read(&spool, ChunkIndex(0)), None);
        assert_eq!(spools.read(&spool, ChunkIndex(1)).unwrap().1, "second");
        let Ok(Input::File { event: Event::ChunksStored { chunks, .. }, .. }) = inputs.try_recv() else {
            panic!("the member does not hear of the sound chunk");
        };
        assert_eq!(chunks, [ChunkIndex(1)]);
        assert!(matches!(inputs.try_recv(), Ok(Input::Corrupt { from: PARENT })));
    }
}
