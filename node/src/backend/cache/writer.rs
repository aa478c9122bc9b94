//! Storing an object as it comes from outside the group.

use std::{io, pin::pin, sync::Arc};

use bytes::{Bytes, BytesMut};
use tokio::time::{MissedTickBehavior, interval};
use treecast_proto::Block;
use treecast_swarm::MAX_CUT_BYTES;

use crate::{
    backend::disk::Disk,
    driver::Driver,
    files::Spool,
    service::ingest::Ingest,
    tuning::{FETCH_FLUSH_PERIOD, READ_BYTES},
};

/// An object's bytes at its origin. Nothing is asked of it unless this host has to fetch them.
pub trait Upstream: Send + 'static {
    /// These are the next bytes, which an earlier fetch has brought. It is only called before [`Self::next`].
    fn skip(&mut self, data: &[u8]);

    /// The next bytes. `None` says that all have come, and are right. `InvalidData` says that some are wrong.
    fn next(&mut self) -> impl Future<Output = io::Result<Option<Bytes>>> + Send;
}

/// It holds the last byte back until the end, so that no reader has all of an object that then turns out wrong.
///
/// Chunks are cut at fixed offsets, and as long as can be. That takes half the memory of cutting by content, and a
/// host that resumes a fetch lists the chunks that the others have already.
pub struct Writer {
    pub spool: Arc<Spool>,
    driver: Arc<Driver>,
    ingest: Ingest,
    /// What has not been cut yet.
    pending: BytesMut,
    /// Of all that has been cut.
    hasher: blake3::Hasher,
    has_open_page: bool,
}

impl Writer {
    /// Takes an empty spool, whose chunks then go when it is dropped.
    pub fn new(driver: Arc<Driver>, spool: Spool) -> io::Result<Self> {
        spool.create()?;
        spool.retire();
        let ingest = Ingest::resume(&spool);
        let hasher = blake3::Hasher::new();
        Ok(Self { spool: Arc::new(spool), driver, ingest, pending: BytesMut::new(), hasher, has_open_page: false })
    }

    /// Starts with as much as an earlier fetch has left in order.
    pub async fn inherit(&mut self, disk: &Disk, partial: &Spool, upstream: &mut impl Upstream) -> io::Result<()> {
        loop {
            let pieces = disk.read(partial, self.hasher.count(), READ_BYTES);
            if pieces.is_empty() {
                return Ok(());
            }
            for data in pieces {
                upstream.skip(&data);
                self.push(data)?;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Stores the rest of the object.
    pub async fn fetch(mut self, mut upstream: impl Upstream) -> io::Result<Arc<Spool>> {
        let mut flushes = interval(FETCH_FLUSH_PERIOD);
        flushes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut cut_by_last_flush = 0;
        loop {
            let mut next = pin!(upstream.next());
            let data = loop {
                tokio::select! {
                    data = &mut next => break data?,
                    _ = flushes.tick() => {
                        self.flush(self.hasher.count() == cut_by_last_flush)?;
                        cut_by_last_flush = self.hasher.count();
                    }
                }
            };
            match data {
                Some(data) => self.write(&data)?,
                None => return self.finish(),
            }
        }
    }

    pub fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.pending.extend_from_slice(data);
        loop {
            let to_next_cut = MAX_CUT_BYTES - (self.hasher.count() % MAX_CUT_BYTES as u64) as usize;
            if self.pending.len() <= to_next_cut {
                return Ok(());
            }
            let chunk = self.pending.split_to(to_next_cut).freeze();
            self.push(chunk)?;
        }
    }

    pub fn finish(mut self) -> io::Result<Arc<Spool>> {
        let data = self.pending.split().freeze();
        let digest = Bytes::copy_from_slice(self.hasher.update(&data).finalize().as_bytes());
        self.ingest.push(Block { data, last: true, digest, ..Block::default() });
        self.close_page()?;
        Ok(self.spool)
    }

    /// Lets readers have what has been cut. If the origin is slow, they get a short chunk too.
    fn flush(&mut self, is_slow: bool) -> io::Result<()> {
        let written = self.hasher.count() + self.pending.len() as u64;
        if is_slow && !self.pending.is_empty() && self.spool.announcement.size != Some(written) {
            let chunk = self.pending.split().freeze();
            self.push(chunk)?;
        }
        if self.has_open_page { self.close_page() } else { Ok(()) }
    }

    fn push(&mut self, data: Bytes) -> io::Result<()> {
        self.hasher.update(&data);
        self.ingest.push(Block { data, ..Block::default() });
        self.has_open_page = true;
        if self.ingest.is_full() { self.close_page() } else { Ok(()) }
    }

    fn close_page(&mut self) -> io::Result<()> {
        self.has_open_page = false;
        let closed = self.ingest.close_page(&self.driver.signer);
        let closed = closed.map_err(|status| io::Error::other(status.message().to_owned()))?;
        self.driver.spools.with_room(&self.spool, || self.spool.add_page(closed.page.clone(), &closed.chunks))?;
        Ok(())
    }
}
