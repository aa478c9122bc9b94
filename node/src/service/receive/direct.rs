//! Writing a file straight into a receiver's own output, which it hands over as an open descriptor.
//!
//! Chunks are written where they belong as soon as they arrive, mostly from memory, and pass through no connection.
//! Each output has a thread of its own, so a slow disk under it holds up nothing else.

use std::{fs::File, io, os::unix::fs::FileExt, time::Instant};

use tokio::sync::oneshot;
use treecast_proto::receive_reply::{Body, Written};
use treecast_swarm::{ChunkIndex, ChunkSet};

use super::feed::{Change, Feed};
use crate::{
    handover::Mailbox,
    local::Replies,
    tuning::{OUTPUT_BATCH, PROGRESS_EVERY},
};

/// The writing stops when this is dropped.
pub type Writing = oneshot::Sender<()>;

/// Waits for the receiver's file, and writes into it.
pub fn start(feed: Feed, mailbox: Mailbox, replies: Replies) -> io::Result<Writing> {
    let (writing, stopped) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    std::thread::Builder::new().name("output".into()).spawn(move || {
        let write = async {
            let file = mailbox.receive().await?;
            Writer { feed, file, written: ChunkSet::default(), bytes: 0 }.run(&replies).await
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

struct Writer {
    feed: Feed,
    file: File,
    written: ChunkSet,
    bytes: u64,
}

impl Writer {
    async fn run(mut self, replies: &Replies) -> io::Result<()> {
        let mut seen = 0;
        let mut reported = Instant::now();
        loop {
            let arrivals = self.feed.spool.arrivals(seen, OUTPUT_BATCH);
            seen += arrivals.len();
            arrivals.iter().try_for_each(|&chunk| self.write(chunk))?;
            let digest = self.feed.spool.with_manifest(|manifest| {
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
            if !arrivals.is_empty() {
                tokio::task::yield_now().await;
            } else if self.feed.changed().await == Change::Replaced {
                seen = 0;
            }
        }
    }

    /// A chunk that turns out to be damaged is passed over. It arrives again.
    fn write(&mut self, chunk: ChunkIndex) -> io::Result<()> {
        if !self.written.contains(chunk)
            && let Some((entry, data)) = self.feed.read(chunk)
        {
            self.file.write_all_at(&data, entry.offset)?;
            self.written.insert(chunk);
            self.bytes += data.len() as u64;
        }
        Ok(())
    }
}
