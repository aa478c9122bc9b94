//! Writing a file straight into a receiver's own output, which it hands over as an open descriptor.
//!
//! Chunks are written where they belong as soon as they arrive, mostly from memory, and pass through no connection.
//! Each output has a thread of its own, so a slow disk under it holds up nothing else.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;
use treecast_proto::receive_reply::{Body, Written};
use treecast_swarm::{ChunkIndex, ChunkSet};

use super::replies::Replies;
use crate::{
    files::{Spool, Spools},
    handover::Mailbox,
};

/// How often the receiver hears of the progress.
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Chunks that are looked at between two checks whether the receiver is still there.
const BATCH: usize = 64;

/// The writing stops when this is dropped.
pub type Writing = oneshot::Sender<()>;

/// Waits for the receiver's file, and writes into it.
pub fn start(spools: Arc<Spools>, spool: Arc<Spool>, mailbox: Mailbox, replies: Replies) -> io::Result<Writing> {
    let (writing, stopped) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    std::thread::Builder::new().name("output".into()).spawn(move || {
        let write = async {
            let file = mailbox.receive().await?;
            Writer { spools: &spools, spool: &spool, file, written: ChunkSet::default(), bytes: 0 }.run(&replies).await
        };
        let result = runtime.block_on(async {
            tokio::select! {
                biased;
                _ = stopped => Ok(()),
                () = replies.closed() => Ok(()),
                result = write => result,
            }
        });
        result.unwrap_or_else(|error| replies.fail(format!("cannot write the output: {error}")));
    })?;
    Ok(writing)
}

struct Writer<'a> {
    spools: &'a Spools,
    spool: &'a Spool,
    file: File,
    written: ChunkSet,
    bytes: u64,
}

impl Writer<'_> {
    async fn run(mut self, replies: &Replies) -> io::Result<()> {
        let mut changes = self.spool.changes();
        let mut seen = 0;
        let mut reported = Instant::now();
        loop {
            let arrivals = self.spool.arrivals(seen, BATCH);
            seen += arrivals.len();
            arrivals.iter().try_for_each(|&chunk| self.write(chunk))?;
            let digest = self.spool.with_manifest(|manifest| {
                manifest.digest().filter(|_| self.written.prefix() == manifest.chunks()).cloned()
            });
            if let Some(digest) = digest {
                replies.send(Body::Written(Written { bytes: self.bytes, digest }));
                return Ok(());
            }
            if reported.elapsed() >= PROGRESS_EVERY {
                reported = Instant::now();
                replies.send(Body::Written(Written { bytes: self.bytes, ..Written::default() }));
            }
            if arrivals.is_empty() {
                changes.changed().await.expect("the spool is alive");
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    /// A chunk that turns out to be damaged is passed over. It arrives again.
    fn write(&mut self, chunk: ChunkIndex) -> io::Result<()> {
        if !self.written.contains(chunk)
            && let Some((entry, data)) = self.spools.read(self.spool, chunk)
        {
            self.file.write_all_at(&data, entry.offset)?;
            self.written.insert(chunk);
            self.bytes += data.len() as u64;
        }
        Ok(())
    }
}
