//! Serving a file to a receiver as blocks: in order, as they arrive, and no faster than it takes them.

use std::sync::Arc;

use tokio::sync::Semaphore;
use treecast_proto::{Block, id::Seq, receive_reply::Body};
use treecast_swarm::{ChunkIndex, Listing};

use super::feed::Feed;
use crate::{
    local::Replies,
    tuning::{BLOCK_OVERHEAD, CREDIT_BYTES},
};

/// Sends the blocks from number `from` on.
pub async fn serve(mut feed: Feed, from: Seq, replies: Replies) {
    let credit = Arc::new(Semaphore::new(CREDIT_BYTES));
    for index in u32::try_from(from.0).unwrap_or(u32::MAX)..u32::MAX {
        let (entry, data) = loop {
            match feed.read(ChunkIndex(index)) {
                Some(found) => break found,
                None => _ = feed.changed().await,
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
