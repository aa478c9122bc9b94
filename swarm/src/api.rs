//! What goes into a swarm and what comes out.

use std::sync::Arc;

use treecast_proto::{
    Have, Interest,
    id::{HostId, Mbps},
};

use crate::{chunks::ChunkIndex, manifest::Page, peer::Peer};

/// Something that the driver found or did.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Event {
    /// A page from another host. The driver has checked its signature against the page's own signer.
    PageArrived { from: HostId, page: Arc<Page> },
    /// The next page is on disk, and `held` are those of its chunks that the store has already. This answers
    /// [`Action::StorePage`]. It also brings in a local sender's pages, and those that an earlier run left.
    PageStored { page: Arc<Page>, held: Vec<ChunkIndex> },
    /// Chunks from another host matched their hashes, and are in the store.
    ChunksStored { from: HostId, chunks: Vec<ChunkIndex> },
    /// The store's copy of a chunk is damaged or gone.
    ChunkLost(ChunkIndex),
}

/// Something for the driver to do, in order.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Action {
    /// Send to a parent, and have a connection open on which that parent can send pages and chunks.
    Ask { to: Peer, interest: Interest },
    /// Send to a child.
    Tell { to: Peer, have: Have },
    /// Keep the page, then answer [`Event::PageStored`].
    StorePage(Arc<Page>),
}

/// Something that a child has asked for.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Upload {
    /// A page of the manifest.
    Page(Arc<Page>),
    /// A chunk, to be read from the store.
    Chunk { index: ChunkIndex, length: u32 },
}

impl Upload {
    /// Its size on the wire, without framing.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Page(page) => page.signed().body.len(),
            Self::Chunk { length, .. } => *length as usize,
        }
    }
}

/// What one parent gives this host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edge {
    /// The parent.
    pub parent: HostId,
    /// The recent rate.
    pub rate: Mbps,
    /// The rate while chunks were on their way. The path is at least this wide.
    pub busy_rate: Mbps,
    /// The host would have taken more, had the path carried it.
    pub saturated: bool,
    /// All that has come this way.
    pub bytes: u64,
}
