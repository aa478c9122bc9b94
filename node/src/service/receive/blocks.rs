//! Serving a file to a receiver as blocks: in order, as they arrive, and no faster than it takes them.

use std::sync::Arc;

use tokio::sync::Semaphore;
use treecast_proto::{Block, receive_reply::Body};
use treecast_swarm::{ChunkIndex, Listing};

use super::replies::Replies;
use crate::files::{Spool, Spools};

/// How far a receiver is served ahead of what it has taken. It holds the largest block.
const CREDIT_BYTES: usize = 2 << 20;
/// What a block costs besides its data.
const BLOCK_OVERHEAD: usize = 256;

/// Sends the blocks from number `from` on.
pub async fn serve(spools: Arc<Spools>, spool: Arc<Spool>, from: u64, replies: Replies) {
    let credit = Arc::new(Semaphore::new(CREDIT_BYTES));
    let mut changes = spool.changes();
    for index in u32::try_from(from).unwrap_or(u32::MAX)..u32::MAX {
        let (entry, data) = loop {
            match spools.read(&spool, ChunkIndex(index)) {
                Some(found) => break found,
                None => changes.changed().await.expect("the spool is alive"),
            }
        };
        let cost = (data.len() + BLOCK_OVERHEAD) as u32;
        let share = credit.clone().acquire_many_owned(cost).await.expect("it is never closed");
        let Listing { stamp_us, entry: is_entry, tables, .. } = entry.listing;
        let last = entry.digest.is_some();
        let digest = entry.digest.unwrap_or_default();
        let block = Block { data, description: 0, seq: index.into(), stamp_us, entry: is_entry, tables, last, digest };
        replies.send_holding(Body::Block(block), share);
        if last {
            return;
        }
    }
}
