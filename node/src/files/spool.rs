//! One file at this node: its manifest, and which of its chunks the store has.
//!
//! On disk it is one file: the announcement and then the signed pages, each behind its length as a varint.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::{Arc, Mutex, OnceLock},
    time::Instant,
};

use bytes::{Buf, Bytes};
use prost::Message;
use tokio::sync::watch;
use treecast_proto::{Announcement, SignedPage, id::SessionId};
use treecast_swarm::{ChunkHash, ChunkIndex, ChunkSet, Entry, Manifest, Page};

use super::{
    output::{Output, Speed},
    store::{ChunkStore, Loan},
};
use crate::{lock, signing::open_page, tuning::LARGE_FILE_BYTES};

pub struct Spool {
    pub announcement: Announcement,
    pub session: SessionId,
    /// Why it could not be written, once that has happened.
    pub failure: OnceLock<String>,
    /// `None` for a manifest that is only in memory.
    path: Option<PathBuf>,
    store: Arc<ChunkStore>,
    /// Held while the spool is written. It is taken before `contents`.
    disk: Mutex<Disk>,
    /// Never held during I/O.
    contents: Mutex<Contents>,
    /// It is taken after `disk`.
    borrowed: Mutex<Option<Borrowed>>,
    changes: watch::Sender<()>,
}

/// The output in which chunks that come fast are left.
struct Borrowed {
    output: Arc<Output>,
    loan: Loan,
    speed: Speed,
}

/// A receiver's output is standing in for the store, until [`Self::end`].
pub struct Lending {
    spool: Arc<Spool>,
    loan: Loan,
}

impl Lending {
    /// Has the store take its own copy. It blocks on the disk.
    pub fn end(self) -> io::Result<()> {
        *lock(&self.spool.borrowed) = None;
        self.spool.store.repay(&self.loan)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Disk {
    Unwritten,
    Written,
    /// It can still be read, and gives up its chunks when it is dropped.
    Retired,
    Deleted,
}

#[derive(Default)]
struct Contents {
    manifest: Manifest,
    held: ChunkSet,
    /// The chunks in the order in which they came. One that was lost and came again stands twice.
    arrivals: Vec<ChunkIndex>,
    /// The chunks that this spool has written itself. It found the others in the store, and has not read them.
    written: ChunkSet,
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
    pub fn new(announcement: Announcement, path: Option<PathBuf>, store: Arc<ChunkStore>) -> Self {
        Self {
            session: SessionId::from_wire(announcement.session).expect("a session is checked before it has a spool"),
            announcement,
            failure: OnceLock::new(),
            path,
            store,
            disk: Mutex::new(Disk::Unwritten),
            contents: Mutex::default(),
            borrowed: Mutex::default(),
            changes: watch::Sender::new(()),
        }
    }

    /// Opens what an earlier run left, and cuts off whatever was half written.
    pub fn restore(path: PathBuf, store: Arc<ChunkStore>) -> io::Result<Self> {
        let mut bytes = Bytes::from(fs::read(&path)?);
        let size = bytes.len();
        let announcement = Announcement::decode_length_delimited(&mut bytes)?;
        announcement.check().map_err(io::Error::other)?;
        SessionId::from_wire(announcement.session).ok_or(io::ErrorKind::InvalidData)?;
        // A copy, so that the announcement does not keep the whole manifest's bytes in memory.
        let announcement = Announcement { signer: Bytes::copy_from_slice(&announcement.signer), ..announcement };
        let spool = Self::new(announcement, Some(path.clone()), store);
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
        File::options().write(true).open(path)?.set_len(sound_bytes as u64)?;
        Ok(spool)
    }

    /// Writes the announcement, unless that has been done.
    pub fn create(&self) -> io::Result<()> {
        self.create_while_locked(&mut lock(&self.disk))
    }

    fn create_while_locked(&self, disk: &mut Disk) -> io::Result<()> {
        if *disk != Disk::Unwritten {
            return Ok(());
        }
        self.store.check_size(self.announcement.size.unwrap_or(0))?;
        if let Some(path) = &self.path {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            file.write_all(&self.announcement.encode_length_delimited_to_vec())?;
        }
        *disk = Disk::Written;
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
        // The sender's bytes replace a stored chunk that turns out damaged.
        for (hash, _) in chunks {
            self.store.get(hash);
        }
        // The chunks go first, so that a source never lists what it does not have.
        let written = self.store.put(chunks).and_then(|()| self.append(&page));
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

    fn append(&self, page: &Page) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let mut file = File::options().append(true).open(path)?;
        let length = file.metadata()?.len();
        // The page is tried again once there is room, and must not follow half of itself.
        file.write_all(&page.signed().encode_length_delimited_to_vec()).inspect_err(|_| _ = file.set_len(length))
    }

    fn is_next(&self, page: &Page) -> bool {
        let belongs = page.session() == self.session && page.signed().signer == self.announcement.key();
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
            if !self.leave_in_output(indexes, chunks) {
                self.store.put(chunks)?;
            }
            let mut contents = lock(&self.contents);
            contents.add(indexes);
            indexes.iter().for_each(|&chunk| _ = contents.written.insert(chunk));
            drop(contents);
            self.changes.send_replace(());
        }
        Ok(())
    }

    /// Lets an output stand in for the store, if the file is large, and that can and no other does.
    pub fn borrow(self: &Arc<Self>, output: &Arc<Output>) -> Option<Lending> {
        self.announcement.size.filter(|&size| size >= LARGE_FILE_BYTES)?;
        let loan = self.store.borrow(output.file())?;
        let mut borrowed = lock(&self.borrowed);
        if borrowed.is_some() {
            return None;
        }
        *borrowed = Some(Borrowed { output: output.clone(), loan: loan.clone(), speed: Speed::new(Instant::now()) });
        Some(Lending { spool: self.clone(), loan })
    }

    /// Says whether the chunks need no other copy for now. An output's failure is for its own thread to report.
    fn leave_in_output(&self, indexes: &[ChunkIndex], chunks: &[(ChunkHash, Bytes)]) -> bool {
        let mut borrowed = lock(&self.borrowed);
        let Some(Borrowed { output, loan, speed }) = &mut *borrowed else { return false };
        let bytes = chunks.iter().map(|(_, data)| data.len() as u64).sum();
        // A chunk that comes again may have been lost because the output was changed.
        if !speed.is_fast_after(Instant::now(), bytes) || indexes.iter().any(|&index| output.has(index)) {
            return false;
        }
        let offset_of = |&index| self.with_manifest(|manifest| manifest.entry(index)).map(|entry| entry.offset);
        let Some(offsets) = indexes.iter().map(offset_of).collect::<Option<Vec<_>>>() else { return false };
        let mut placed = indexes.iter().zip(&offsets).zip(chunks);
        let written = placed.try_for_each(|((&index, &offset), (_, data))| output.write(index, offset, data));
        written.and_then(|()| self.store.put_borrowed(loan, chunks, &offsets)).is_ok()
    }

    /// Deletes the manifest, and the chunks that no other file has.
    pub fn delete(&self) {
        let mut disk = lock(&self.disk);
        if std::mem::replace(&mut *disk, Disk::Deleted) == Disk::Deleted {
            return;
        }
        if let Some(Err(error)) = self.path.as_ref().map(fs::remove_file)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(%error, "cannot delete a spool");
        }
        self.release_chunks();
    }

    /// Gives up the chunks once nobody reads the spool any more. Its manifest on disk is the caller's to delete.
    pub fn retire(&self) {
        *lock(&self.disk) = Disk::Retired;
    }

    fn release_chunks(&self) {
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

    /// How many bytes are here before the first chunk that is not.
    pub fn bytes_in_order(&self) -> u64 {
        let contents = lock(&self.contents);
        let first_missing = contents.manifest.entry(ChunkIndex(contents.held.prefix()));
        first_missing.map_or(contents.manifest.bytes(), |entry| entry.offset)
    }

    /// Whether the file has ended, and every chunk of it has come.
    pub fn has_arrived(&self) -> bool {
        self.with_manifest(Manifest::is_complete) && self.has_all_listed()
    }

    /// Whether its manifest says that it is the content with this hash and length.
    pub fn is_content(&self, digest: &[u8; 32], size: u64) -> bool {
        self.with_manifest(|manifest| {
            manifest.bytes() == size && manifest.digest().is_some_and(|own| own[..] == *digest)
        })
    }

    /// Whether it has arrived, and no chunk of it is known to be damaged.
    pub fn is_whole(&self) -> bool {
        if !self.has_arrived() {
            return false;
        }
        let manifest = self.with_manifest(Manifest::clone);
        manifest.is_complete()
            && manifest.pages().iter().all(|page| self.store.has_all(page.chunks().map(|(_, hash)| hash)))
    }

    /// The chunks that the store had already, which may have been damaged since it got them.
    pub fn inherited(&self) -> Vec<ChunkIndex> {
        let contents = lock(&self.contents);
        let all = (0..contents.manifest.chunks()).map(ChunkIndex);
        all.filter(|&chunk| !contents.written.contains(chunk)).collect()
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

impl Drop for Spool {
    fn drop(&mut self) {
        if *lock(&self.disk) == Disk::Retired {
            self.release_chunks();
        }
    }
}
