//! The thread that owns every spool.

use std::{
    collections::{BTreeMap, HashMap},
    fs, io,
    path::PathBuf,
    sync::{Arc, mpsc},
};

use tracing::warn;
use treecast_member::Input;
use treecast_proto::{Announcement, Chunk, SessionId};

use super::spool::Spool;
use crate::{driver::Driver, service::send};

/// How many commands one answer may cover.
const BATCH: usize = 16;
const MAX_SPOOLS: usize = 1024;
/// Spools leave this much of the disk, so that the store can still be written.
const RESERVE_BYTES: u64 = 64 << 20;
/// The free space is looked at again after this many bytes.
const SPACE_CHECK_BYTES: u64 = 16 << 20;

pub enum Command {
    Open(Box<Announcement>),
    /// A chunk from another host.
    Store(Arc<Chunk>),
    /// The stripes of a local sender's block, to be published once they are stored.
    Publish(Vec<Arc<Chunk>>),
    Load {
        session: SessionId,
        lane: u32,
        reader: u64,
        from: u64,
        bytes: usize,
    },
    Discard(SessionId),
}

pub struct Spooler {
    driver: Arc<Driver>,
    root: PathBuf,
    limit: u64,
    spools: HashMap<SessionId, Spool>,
    unchecked_bytes: u64,
    /// What to tell the member at the end of the batch.
    stored: BTreeMap<(SessionId, u32), u64>,
    published: Vec<Vec<Arc<Chunk>>>,
}

impl Spooler {
    /// Tells the member of each spool that an earlier run left, and deletes those that are of no use.
    pub fn restore(driver: Arc<Driver>, root: PathBuf, limit: u64) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        let mut spools = HashMap::new();
        for entry in fs::read_dir(&root)? {
            let folder = entry?.path();
            let name = folder.file_name().and_then(|name| name.to_str()).filter(|name| name.len() == 16);
            let Some(session) = name.and_then(|name| u64::from_str_radix(name, 16).ok()) else { continue };
            let Some(mut spool) = Spool::restore(&folder).ok().filter(|s| s.announcement.session == session) else {
                warn!(folder = %folder.display(), "deleting a damaged spool");
                fs::remove_dir_all(&folder)?;
                continue;
            };
            if spool.announcement.signer == driver.signer.public() {
                let blocks = spool.level()?;
                spool.announcement.source = Some(driver.contact);
                send::restore(&driver, spool.announcement.clone(), blocks, spool.lanes[0].ended());
            }
            let lanes = spool.lanes.iter().map(|lane| (lane.count, lane.ended())).collect();
            driver.input(Input::Restore { announcement: spool.announcement.clone(), lanes });
            spools.insert(session, spool);
        }
        Ok(Self { driver, root, limit, spools, unchecked_bytes: 0, stored: BTreeMap::new(), published: Vec::new() })
    }

    pub fn run(mut self, queue: &mpsc::Receiver<Command>) {
        while let Ok(first) = queue.recv() {
            for command in [first].into_iter().chain(queue.try_iter().take(BATCH - 1)) {
                self.obey(command);
            }
            self.answer();
        }
    }

    fn obey(&mut self, command: Command) {
        let (session, result) = match command {
            Command::Open(announcement) => (announcement.session, self.open(*announcement)),
            Command::Store(chunk) => {
                let result = self.append(&chunk).map(|next| {
                    self.stored.extend(next.map(|next| ((chunk.session, chunk.lane), next)));
                });
                (chunk.session, result)
            }
            Command::Publish(stripes) => {
                let session = stripes[0].session;
                let result = stripes.iter().try_for_each(|chunk| self.append(chunk).map(drop));
                if result.is_ok() && self.spools.contains_key(&session) {
                    self.published.push(stripes);
                }
                (session, result)
            }
            Command::Load { session, lane, reader, from, bytes } => {
                let found = self.spools.get(&session).and_then(|spool| spool.lanes.get(lane as usize));
                let chunks =
                    found.ok_or_else(|| io::Error::other("it is gone")).and_then(|lane| lane.load(from, bytes));
                (session, chunks.map(|chunks| self.driver.input(Input::Loaded { session, lane, reader, chunks })))
            }
            Command::Discard(session) => return self.discard(session),
        };
        if let Err(error) = result {
            let reason = format!("the spool on {} failed: {error}", self.driver.name);
            if self.spools.contains_key(&session) {
                warn!("{reason}");
            }
            self.discard(session);
            self.driver.with(|state| {
                state.sessions.refuse(session, reason.clone());
                state.input(Input::SpoolFailed { session, reason });
            });
        }
    }

    fn answer(&mut self) {
        if self.stored.is_empty() && self.published.is_empty() {
            return;
        }
        self.driver.with(|state| {
            for ((session, lane), next) in std::mem::take(&mut self.stored) {
                state.input(Input::Stored { session, lane, next });
            }
            for stripes in self.published.drain(..) {
                state.sessions.taken(stripes[0].session, stripes[0].seq + 1);
                stripes.into_iter().for_each(|chunk| state.input(Input::Publish(chunk)));
            }
        });
    }

    fn open(&mut self, announcement: Announcement) -> io::Result<()> {
        let session = announcement.session;
        self.discard(session);
        if self.spools.len() >= MAX_SPOOLS {
            return Err(io::Error::other(format!("it already holds {MAX_SPOOLS} streams")));
        }
        let size = announcement.size.unwrap_or(0) / u64::from(announcement.data_lanes().max(1));
        let size = size.saturating_mul(announcement.lanes.into());
        self.check_limit(size)?;
        self.check_space(size)?;
        self.spools.insert(session, Spool::create(&self.folder(session), announcement)?);
        Ok(())
    }

    /// Gives the lane's new length, or nothing if the spool is gone.
    fn append(&mut self, chunk: &Chunk) -> io::Result<Option<u64>> {
        if !self.spools.contains_key(&chunk.session) {
            return Ok(None);
        }
        self.check_limit(chunk.data.len() as u64)?;
        self.unchecked_bytes += chunk.data.len() as u64;
        if self.unchecked_bytes > SPACE_CHECK_BYTES {
            self.unchecked_bytes = 0;
            self.check_space(0)?;
        }
        let lane = self.spools.get_mut(&chunk.session).and_then(|spool| spool.lanes.get_mut(chunk.lane as usize));
        lane.map(|lane| lane.append(chunk).map(|()| lane.count)).transpose()
    }

    fn check_limit(&self, more: u64) -> io::Result<()> {
        match self.spools.values().map(Spool::bytes).sum::<u64>().saturating_add(more) <= self.limit {
            true => Ok(()),
            false => Err(io::Error::other(format!("the stream would pass the spool limit of {} bytes", self.limit))),
        }
    }

    fn check_space(&self, more: u64) -> io::Result<()> {
        let disk = nix::sys::statvfs::statvfs(&self.root)?;
        let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
        // Some file systems report no size at all.
        match disk.blocks() == 0 || free >= u128::from(more) + u128::from(RESERVE_BYTES) {
            true => Ok(()),
            false => Err(io::Error::other(format!("the disk has only {free} bytes free"))),
        }
    }

    fn discard(&mut self, session: SessionId) {
        self.spools.remove(&session);
        self.stored.retain(|&(stored, _), _| stored != session);
        self.published.retain(|stripes| stripes[0].session != session);
        if let Err(error) = fs::remove_dir_all(self.folder(session))
            && error.kind() != io::ErrorKind::NotFound
        {
            warn!(%error, "cannot delete a spool");
        }
    }

    fn folder(&self, session: SessionId) -> PathBuf {
        self.root.join(format!("{session:016x}"))
    }
}
