//! Writing a file straight into a receiver's own output, which it hands over as an open descriptor.
//!
//! Chunks are written where they belong as soon as they arrive, mostly from memory, and pass through no connection.
//! Each output has a thread of its own, so a slow disk under it holds up nothing else.

use std::{io, sync::Arc, time::Instant};

use tokio::sync::oneshot;
use tracing::warn;
use treecast_proto::receive_reply::{Body, Written};

use super::feed::{Change, Feed};
use crate::{
    files::{Lending, Output},
    handover::Mailbox,
    local::Replies,
    tuning::{OUTPUT_BATCH, PROGRESS_EVERY},
};

/// The writing stops when this is dropped.
pub type Writing = oneshot::Sender<()>;

/// Waits for the receiver's file, and writes into it.
pub fn start(mut feed: Feed, mailbox: Mailbox, replies: Replies) -> io::Result<Writing> {
    let (writing, stopped) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    std::thread::Builder::new().name("output".into()).spawn(move || {
        let mut lending = None;
        let write = async {
            let output = Arc::new(Output::new(mailbox.receive().await?));
            lending = feed.spool.borrow(&output);
            fill(&output, &mut feed, &replies).await?;
            // The receiver now flushes its file, which the store's copy would slow.
            std::future::pending().await
        };
        let result: io::Result<()> = runtime.block_on(async {
            tokio::select! {
                biased;
                _ = stopped => Ok(()),
                () = replies.closed() => Ok(()),
                result = write => result,
            }
        });
        result.unwrap_or_else(|error| replies.fail(format!("cannot write the output: {error}")));
        drop(replies);
        if let Some(Err(error)) = lending.map(Lending::end) {
            warn!(%error, "cannot copy a received file into the store, so it is served from its output");
        }
    })?;
    Ok(writing)
}

async fn fill(output: &Output, feed: &mut Feed, replies: &Replies) -> io::Result<()> {
    let mut seen = 0;
    let mut reported = Instant::now();
    loop {
        let arrivals = feed.spool.arrivals(seen, OUTPUT_BATCH);
        seen += arrivals.len();
        for &chunk in arrivals.iter().filter(|&&chunk| !output.has(chunk)) {
            // A chunk that turns out to be damaged is passed over. It arrives again.
            if let Some((entry, data)) = feed.read(chunk) {
                output.write(chunk, entry.offset, &data)?;
            }
        }
        let prefix = output.prefix();
        let digest =
            feed.spool.with_manifest(|manifest| manifest.digest().filter(|_| prefix == manifest.chunks()).cloned());
        if let Some(digest) = digest {
            replies.send(Body::Written(Written { bytes: output.bytes(), digest }));
            return Ok(());
        }
        if reported.elapsed() >= PROGRESS_EVERY {
            reported = Instant::now();
            replies.send(Body::Written(Written { bytes: output.bytes(), ..Written::default() }));
        }
        if !arrivals.is_empty() {
            tokio::task::yield_now().await;
        } else if feed.changed().await == Change::Replaced {
            seen = 0;
        }
    }
}
