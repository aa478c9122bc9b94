//! Reading content from any offset while it arrives, from whichever spool has it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;
use treecast_proto::id::SessionId;

use super::disk::Disk;
use crate::{Error, files::Spool, tuning::READ_BYTES};

/// Where bytes came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// This host fetched them from outside the group.
    Origin,
    /// Other hosts sent them.
    Peers,
    /// They were here already, or on their way for another reader.
    Store,
}

/// Where some content can be read.
#[derive(Clone, Default)]
pub enum Supply {
    /// Nowhere just now.
    #[default]
    Sought,
    /// Whatever this spool lacks is still to come.
    Arriving(Arc<Spool>, Source),
    Whole(Arc<Spool>, Source),
    /// With [`Error::Invalid`], the bytes that have been read of it are wrong.
    Failed(Error),
}

/// Reads some content in order. The content is not evicted meanwhile.
pub struct Reader {
    disk: Disk,
    supply: watch::Receiver<Supply>,
    offset: u64,
    /// Whether the content comes on this reader's account.
    is_cause: bool,
    source: Source,
    /// `None` if all spools that the supply may name hold the same bytes.
    given: Option<Given>,
}

/// What a reader has given out, to compare a later spool with.
struct Given {
    session: Option<SessionId>,
    start: u64,
    hasher: blake3::Hasher,
}

impl Reader {
    pub(super) fn new(disk: Disk, supply: watch::Receiver<Supply>, offset: u64, is_cause: bool) -> Self {
        Self { disk, supply, offset, is_cause, source: Source::Store, given: None }
    }

    /// Makes it fail, and not splice, if it has to go on from a spool with other bytes.
    pub(super) fn wary_of_changes(mut self) -> Self {
        if !self.is_whole() {
            self.given = Some(Given { session: None, start: self.offset, hasher: blake3::Hasher::new() });
        }
        self
    }

    /// The next bytes, up to `most`, as soon as there are any. None means the end. Nothing is lost if the wait is
    /// given up. [`Error::Invalid`] says that earlier bytes are wrong, or of content that has changed since.
    pub async fn read(&mut self, most: u64) -> Result<Vec<Bytes>, Error> {
        let (session, pieces) = loop {
            let (session, pieces) = self.read_at(self.offset, most).await?;
            if self.continues_in(session).await? {
                break (session, pieces);
            }
        };
        for piece in &pieces {
            self.offset += piece.len() as u64;
            if let Some(given) = &mut self.given {
                given.session = Some(session);
                given.hasher.update(piece);
            }
        }
        Ok(pieces)
    }

    /// Where the bytes of the last read came from.
    pub fn source(&self) -> Source {
        if self.is_cause { self.source } else { Source::Store }
    }

    /// Whether all of the content is here.
    pub fn is_whole(&self) -> bool {
        matches!(*self.supply.borrow(), Supply::Whole(..))
    }

    /// Waits until the next read would not.
    pub async fn until_reached(&mut self) {
        // The next read meets any error again.
        let _ = self.read_at(self.offset, 1).await;
    }

    /// Moves to another offset of published content, which never changes.
    pub fn seek(&mut self, offset: u64) {
        assert!(self.given.is_none(), "what has been given is compared as one run");
        self.offset = offset;
    }

    async fn read_at(&mut self, offset: u64, most: u64) -> Result<(SessionId, Vec<Bytes>), Error> {
        loop {
            let supply = self.supply.borrow_and_update().clone();
            let (spool, source, is_whole) = match supply {
                Supply::Arriving(spool, source) => (spool, source, false),
                Supply::Whole(spool, source) => (spool, source, true),
                Supply::Failed(error) => return Err(error),
                Supply::Sought => {
                    self.supply.changed().await.map_err(|_| Error::internal())?;
                    continue;
                }
            };
            let mut changes = spool.changes();
            let session = spool.session;
            let is_at_end = spool.with_manifest(|manifest| manifest.is_complete() && offset >= manifest.bytes());
            let mut pieces = Vec::new();
            // Chunks come in any order, so most changes bring nothing that is worth another thread's time.
            if !self.disk.awaits(&spool, offset) {
                let disk = self.disk.clone();
                let read = tokio::task::spawn_blocking(move || disk.read(&spool, offset, most.min(READ_BYTES)));
                pieces = read.await.map_err(|_| Error::internal())?;
            }
            if is_at_end || !pieces.is_empty() {
                self.source = source;
                return Ok((session, pieces));
            } else if is_whole {
                return Err(Error::Failed("the stored copy is damaged".into()));
            }
            tokio::select! {
                Ok(()) = changes.changed() => {}
                changed = self.supply.changed() => changed.map_err(|_| Error::internal())?,
            }
        }
    }

    /// Checks that a spool holds what has been given out. It says `false` if yet another has taken its place.
    async fn continues_in(&mut self, session: SessionId) -> Result<bool, Error> {
        let is_from_another = |given: &&Given| given.session.is_some_and(|earlier| earlier != session);
        let Some(given) = self.given.as_ref().filter(is_from_another) else { return Ok(true) };
        let (start, expected) = (given.start, given.hasher.finalize());
        let mut hasher = blake3::Hasher::new();
        while start + hasher.count() < self.offset {
            let at = start + hasher.count();
            let (read_from, pieces) = self.read_at(at, self.offset - at).await?;
            if read_from != session {
                return Ok(false);
            } else if pieces.is_empty() {
                break;
            }
            pieces.iter().for_each(|piece| _ = hasher.update(piece));
        }
        if hasher.finalize() == expected { Ok(true) } else { Err(Error::Invalid("the content has changed".into())) }
    }
}
