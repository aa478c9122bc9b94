//! One file at this node: its manifest, and which of its chunks the store has.
//!
//! On disk it is one file: the announcement and then the signed pages, each behind its length as a varint.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use bytes::{Buf, Bytes};
use prost::Message;
use tokio::sync::watch;
use treecast_proto::{Announcement, SignedPage};
use treecast_swarm::{ChunkHash, ChunkIndex, ChunkSet, Entry, Manifest, Page};

use super::store::ChunkStore;
use crate::{lock, signing::open_page};

pub struct Spool {
    pub announcement: Announcement,
    path: PathBuf,
    store: Arc<ChunkStore>,
    /// Held while the spool is written. It is taken before `contents`.
    disk: Mutex<Disk>,
    /// Never held during I/O.
    contents: Mutex<Contents>,
    changes: watch::Sender<()>,
}

#[derive(Clone, Copy, PartialEq)]
enum Disk {
    Unwritten,
    Written,
    Deleted,
}

#[derive(Default)]
struct Contents {
    manifest: Manifest,
    held: ChunkSet,
    /// The chunks in the order in which they came. One that was lost and came again stands twice.
    arrivals: Vec<ChunkIndex>,
}

impl Contents {
    fn add(&mut self, chunks: &[ChunkIndex]) {
        for &chunk in chunks {
            if self.held.insert(chunk) {
                self.arrivals.push(chunk);
            }
        }
    }
}

/// Why a chunk cannot be read.
#[derive(Debug, PartialEq)]
pub enum Absence {
    /// It has not come yet.
    Awaited,
    /// It was here, and the store has just found it damaged.
    Lost,
}

impl Spool {
    /// An empty spool. Nothing is written yet.
    pub fn new(announcement: Announcement, path: PathBuf, store: Arc<ChunkStore>) -> Self {
        let (disk, changes) = (Mutex::new(Disk::Unwritten), watch::Sender::new(()));
        Self { announcement, path, store, disk, contents: Mutex::default(), changes }
    }

    /// Opens what an earlier run left, and cuts off whatever was half written.
    pub fn restore(path: PathBuf, store: Arc<ChunkStore>) -> io::Result<Self> {
        let mut bytes = Bytes::from(fs::read(&path)?);
        let size = bytes.len();
        let announcement = Announcement::decode_length_delimited(&mut bytes)?;
        announcement.check().map_err(io::Error::other)?;
        // A copy, so that the announcement does not keep the whole manifest's bytes in memory.
        let announcement = Announcement { signer: Bytes::copy_from_slice(&announcement.signer), ..announcement };
        let spool = Self::new(announcement, path, store);
        *lock(&spool.disk) = Disk::Written;
        let mut sound_bytes = size - bytes.remaining();
        while let Some(page) = SignedPage::decode_length_delimited(&mut bytes).ok().and_then(open_page) {
            let page = Arc::new(page);
            if !spool.is_next(&page) {
                break;
            }
            let held = spool.claim(&page);
            spool.list(page, &held);
            sound_bytes = size - bytes.remaining();
        }
        File::options().write(true).open(&spool.path)?.set_len(sound_bytes as u64)?;
        Ok(spool)
    }

    /// Writes the announcement, unless that has been done.
    pub fn create(&self) -> io::Result<()> {
        self.create_while_locked(&mut lock(&self.disk))
    }

    fn create_while_locked(&self, disk: &mut Disk) -> io::Result<()> {
        if *disk == Disk::Unwritten {
            self.store.check_room(self.announcement.size.unwrap_or(0))?;
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&self.path)?;
            file.write_all(&self.announcement.encode_length_delimited_to_vec())?;
            *disk = Disk::Written;
        }
        Ok(())
    }

    /// Adds the next page, with its chunks if they come from a local sender. It gives those of the page's chunks that
    /// the store now has; `None` if the page is not the next, or the spool has been deleted.
    pub fn add_page(&self, page: Arc<Page>, chunks: &[(ChunkHash, Bytes)]) -> io::Result<Option<Vec<ChunkIndex>>> {
        let mut disk = lock(&self.disk);
        if *disk == Disk::Deleted || !self.is_next(&page) {
            return Ok(None);
        }
        self.create_while_locked(&mut disk)?;
        let mut held = self.claim(&page);
        // The chunks go first, so that a source never lists what it does not have.
        let written = self.store.put(chunks).and_then(|()| {
            File::options().append(true).open(&self.path)?.write_all(&page.signed().encode_length_delimited_to_vec())
        });
        if let Err(error) = written {
            self.store.release(page.chunks().map(|(_, hash)| hash));
            return Err(error);
        }
        if !chunks.is_empty() {
            held = page.chunks().map(|(chunk, _)| chunk).collect();
        }
        self.list(page, &held);
        Ok(Some(held))
    }

    fn is_next(&self, page: &Page) -> bool {
        let belongs =
            page.session().to_wire() == self.announcement.session && page.signed().signer == self.announcement.key();
        belongs && lock(&self.contents).manifest.accepts(page)
    }

    /// Claims a page's chunks, and gives those that the store has.
    fn claim(&self, page: &Page) -> Vec<ChunkIndex> {
        let present = self.store.claim(page.chunks().map(|(_, hash)| hash));
        page.chunks().zip(present).filter_map(|((chunk, _), present)| present.then_some(chunk)).collect()
    }

    fn list(&self, page: Arc<Page>, held: &[ChunkIndex]) {
        let mut contents = lock(&self.contents);
        contents.manifest.push(page).expect("the page is the next");
        contents.add(held);
        drop(contents);
        self.changes.send_replace(());
    }

    /// Stores chunks that have been checked against the manifest.
    pub fn add_chunks(&self, indexes: &[ChunkIndex], chunks: &[(ChunkHash, Bytes)]) -> io::Result<()> {
        let disk = lock(&self.disk);
        if *disk == Disk::Written {
            self.store.put(chunks)?;
            lock(&self.contents).add(indexes);
            self.changes.send_replace(());
        }
        Ok(())
    }

    /// Deletes the manifest, and the chunks that no other file has.
    pub fn delete(&self) {
        let mut disk = lock(&self.disk);
        if std::mem::replace(&mut *disk, Disk::Deleted) == Disk::Deleted {
            return;
        }
        if let Err(error) = fs::remove_file(&self.path)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(%error, "cannot delete a spool");
        }
        let manifest = std::mem::take(&mut *lock(&self.contents)).manifest;
        self.store.release(manifest.pages().iter().flat_map(|page| page.chunks()).map(|(_, hash)| hash));
    }

    /// A chunk's place in the file, and its bytes.
    pub fn read(&self, chunk: ChunkIndex) -> Result<(Entry, Bytes), Absence> {
        let contents = lock(&self.contents);
        let entry = contents.manifest.entry(chunk).filter(|_| contents.held.contains(chunk)).ok_or(Absence::Awaited)?;
        drop(contents);
        match self.store.get(&entry.listing.hash) {
            Some(data) => Ok((entry, data)),
            None if lock(&self.contents).held.remove(chunk) => Err(Absence::Lost),
            None => Err(Absence::Awaited),
        }
    }

    /// A look at the manifest.
    pub fn with_manifest<T>(&self, look: impl FnOnce(&Manifest) -> T) -> T {
        look(&lock(&self.contents).manifest)
    }

    /// Each page, with those of its chunks that are here.
    pub fn pages(&self) -> Vec<(Arc<Page>, Vec<ChunkIndex>)> {
        let contents = lock(&self.contents);
        let held = |page: &Page| {
            page.chunks().map(|(chunk, _)| chunk).filter(|&chunk| contents.held.contains(chunk)).collect()
        };
        contents.manifest.pages().iter().map(|page| (page.clone(), held(page))).collect()
    }

    /// Whether every chunk that is listed is here.
    pub fn has_all_listed(&self) -> bool {
        let contents = lock(&self.contents);
        contents.held.prefix() == contents.manifest.chunks()
    }

    /// Up to `count` chunks in the order in which they came, passing over the first `skip`.
    pub fn arrivals(&self, skip: usize, count: usize) -> Vec<ChunkIndex> {
        lock(&self.contents).arrivals.iter().skip(skip).take(count).copied().collect()
    }

    /// Is told whenever pages or chunks have come.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }
}
