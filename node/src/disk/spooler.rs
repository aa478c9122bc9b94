//! The thread that owns every spool.

use std::{
    collections::{BTreeMap, HashMap},
    fs, io,
    path::PathBuf,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use tracing::warn;
use treecast_member::Input;
use treecast_proto::{Announcement, Chunk, SessionId};

use super::{recent::Recent, spool::Spool};
use crate::{driver::Driver, service::send};

/// How many commands one answer may cover.
const BATCH: usize = 32;
/// Nobody waits for a chunk from another host to be stored. So after storing a few, the thread lets more gather, and
/// is not woken for each.
const GATHER: Duration = Duration::from_millis(2);
/// With no command for this long, the recent reads are let go.
const QUIET: Duration = Duration::from_secs(1);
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
    recent: Recent,
    /// What to write at the end of the batch, by lane, and which of it are a local sender's blocks.
    unwritten: BTreeMap<(SessionId, u32), Vec<Arc<Chunk>>>,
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
        Ok(Self {
            driver,
            root,
            limit,
            spools,
            unchecked_bytes: 0,
            recent: Recent::default(),
            unwritten: BTreeMap::new(),
            published: Vec::new(),
        })
    }

    pub fn run(mut self, queue: &mpsc::Receiver<Command>) {
        loop {
            let first = match queue.recv_timeout(if self.recent.is_empty() { Duration::MAX } else { QUIET }) {
                Ok(command) => command,
                Err(RecvTimeoutError::Timeout) => {
                    self.recent = Recent::default();
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let batch: Vec<_> = [first].into_iter().chain(queue.try_iter().take(BATCH - 1)).collect();
            let at_leisure = batch.len() < BATCH && batch.iter().all(|command| matches!(command, Command::Store(_)));
            batch.into_iter().for_each(|command| self.obey(command));
            self.write();
            if at_leisure {
                thread::sleep(GATHER);
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Open(announcement) => {
                let session = announcement.session;
                self.open(*announcement).unwrap_or_else(|error| self.fail(session, &error));
            }
            Command::Store(chunk) => self.gather(chunk),
            Command::Publish(stripes) => {
                stripes.iter().for_each(|chunk| self.gather(chunk.clone()));
                self.published.push(stripes);
            }
            Command::Load { session, lane, reader, from, bytes } => match self.load(session, lane, from, bytes) {
                Ok(chunks) => self.driver.input(Input::Loaded { session, lane, reader, chunks }),
                Err(error) => self.fail(session, &error),
            },
            Command::Discard(session) => self.discard(session),
        }
    }

    fn gather(&mut self, chunk: Arc<Chunk>) {
        self.unwritten.entry((chunk.session, chunk.lane)).or_default().push(chunk);
    }

    /// Writes what the batch has gathered, and tells the member.
    fn write(&mut self) {
        let mut stored = Vec::new();
        while let Some(((session, lane), chunks)) = self.unwritten.pop_first() {
            match self.append(session, lane, &chunks) {
                Ok(next) => stored.extend(next.map(|next| Input::Stored { session, lane, next })),
                Err(error) => self.fail(session, &error),
            }
        }
        self.published.retain(|stripes| self.spools.contains_key(&stripes[0].session));
        if stored.is_empty() {
            return;
        }
        self.driver.with(|state| {
            for stripes in self.published.drain(..) {
                state.sessions.taken(stripes[0].session, stripes[0].seq + 1);
                stripes.into_iter().for_each(|chunk| state.input(Input::Publish(chunk)));
            }
            stored.into_iter().for_each(|input| state.input(input));
        });
    }

    fn load(&mut self, session: SessionId, lane: u32, from: u64, bytes: usize) -> io::Result<Vec<Arc<Chunk>>> {
        if let Some(chunks) = self.recent.find(session, lane, from) {
            return Ok(chunks);
        }
        let found = self.spools.get(&session).and_then(|spool| spool.lanes.get(lane as usize));
        found
            .ok_or_else(|| io::Error::other("it is gone"))?
            .load(from, bytes)
            .inspect(|chunks| self.recent.note(chunks))
    }

    fn fail(&mut self, session: SessionId, error: &io::Error) {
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
    fn append(&mut self, session: SessionId, lane: u32, chunks: &[Arc<Chunk>]) -> io::Result<Option<u64>> {
        if !self.spools.contains_key(&session) {
            return Ok(None);
        }
        let bytes = chunks.iter().map(|chunk| chunk.data.len() as u64).sum();
        self.check_limit(bytes)?;
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes > SPACE_CHECK_BYTES {
            self.unchecked_bytes = 0;
            self.check_space(0)?;
        }
        let lane = self.spools.get_mut(&session).and_then(|spool| spool.lanes.get_mut(lane as usize));
        lane.map(|lane| lane.append(chunks.iter().map(Arc::as_ref)).map(|()| lane.count)).transpose()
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
        self.unwritten.retain(|&(unwritten, _), _| unwritten != session);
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
