//! Taking in a local sender's file: each block becomes a chunk, and runs of them become signed pages.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::Instant;
use treecast_proto::{Block, SessionId};
use treecast_swarm::{ChunkHash, Listing, PageWriter};

use crate::{files::Spools, signing::Signer};

/// A page that is not full is closed this long after its first chunk, so that a slow pipe is passed on as it comes.
const PAGE_DELAY: Duration = Duration::from_millis(5);

/// Why a page was not added.
pub enum Rejected {
    /// Another call has added to the file, or the spool has failed and the member says why.
    Superseded,
    TooLarge,
}

pub struct Ingest {
    writer: PageWriter,
    /// The chunks of the open page, and when it is due to be closed.
    chunks: Vec<(ChunkHash, Bytes)>,
    due: Option<Instant>,
    /// How many blocks are in the spool.
    pub taken: u64,
    pub ended: bool,
}

impl Ingest {
    /// Carries on after whatever the file's spool holds.
    pub fn resume(spools: &Spools, session: SessionId) -> Option<Self> {
        let id = treecast_proto::id::SessionId::from_wire(session)?;
        Some(spools.get(session)?.with_manifest(|manifest| Self {
            writer: PageWriter::after(id, manifest),
            chunks: Vec::new(),
            due: None,
            taken: manifest.chunks().into(),
            ended: manifest.is_complete(),
        }))
    }

    pub fn push(&mut self, block: Block) {
        let Block { data, stamp_us, entry, tables, last, digest, .. } = block;
        let hash = ChunkHash::of(&data);
        let is_first = self.taken == 0 && self.chunks.is_empty();
        let listing = Listing { hash, length: data.len() as u32, stamp_us, entry: entry || is_first, tables };
        self.writer.push(listing, last.then_some(digest));
        self.chunks.push((hash, data));
        self.due.get_or_insert_with(|| Instant::now() + PAGE_DELAY);
        self.ended = last;
    }

    /// Whether the page must be closed before the next block.
    pub fn is_full(&self) -> bool {
        self.writer.is_full()
    }

    /// Waits until the open page has waited long enough. With none open, it waits for ever.
    pub async fn page_due(&self) {
        match self.due {
            Some(due) => tokio::time::sleep_until(due).await,
            None => std::future::pending().await,
        }
    }

    /// Signs the open page, and stores it with its chunks.
    pub fn close_page(&mut self, spools: &Spools, signer: &Signer) -> Result<(), Rejected> {
        self.due = None;
        let chunks = std::mem::take(&mut self.chunks);
        let page = self.writer.close(|body| signer.sign_page(body)).map_err(|_| Rejected::TooLarge)?;
        if !spools.add_page(Arc::new(page), &chunks) {
            return Err(Rejected::Superseded);
        }
        self.taken += chunks.len() as u64;
        Ok(())
    }
}
