//! Taking in a local sender's file: each block becomes a chunk, and runs of them become signed pages.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;
use tonic::Status;
use treecast_proto::Block;
use treecast_swarm::{ChunkHash, Listing, Page, PageWriter};

use crate::{files::Spool, signing::Signer, tuning::PAGE_DELAY};

/// A signed page and its chunks, to be stored together.
pub struct ClosedPage {
    pub page: Arc<Page>,
    pub chunks: Vec<(ChunkHash, Bytes)>,
}

pub struct Ingest {
    writer: PageWriter,
    /// The chunks of the open page, and when it is due to be closed.
    chunks: Vec<(ChunkHash, Bytes)>,
    due: Option<Instant>,
    /// How many blocks are in closed pages.
    pub taken: u64,
    pub ended: bool,
}

impl Ingest {
    /// Carries on after whatever the file's spool holds.
    pub fn resume(spool: &Spool) -> Self {
        spool.with_manifest(|manifest| Self {
            writer: PageWriter::after(spool.session, manifest),
            chunks: Vec::new(),
            due: None,
            taken: manifest.chunks().into(),
            ended: manifest.is_complete(),
        })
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

    /// Signs the open page.
    pub fn close_page(&mut self, signer: &Signer) -> Result<ClosedPage, Status> {
        self.due = None;
        let chunks = std::mem::take(&mut self.chunks);
        let too_large = |_| Status::invalid_argument("a complete stream has at most 67,108,864 blocks");
        let page = self.writer.close(|body| signer.sign_page(body)).map_err(too_large)?;
        self.taken += chunks.len() as u64;
        Ok(ClosedPage { page: Arc::new(page), chunks })
    }
}
