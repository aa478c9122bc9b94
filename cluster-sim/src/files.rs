//! A simulated file: its manifest, its spool on each host, and its pages and chunks on the wire.
//!
//! A chunk is only its number and its length here. Its bytes would be checked against a hash, so they decide nothing.

use std::sync::Arc;

use bytes::Bytes;
use treecast_member::Input;
use treecast_proto::{
    Announcement, SignedPage,
    id::{HostId, SessionId},
    mix,
};
use treecast_swarm::{ChunkHash, ChunkIndex, ChunkSet, Event, Listing, Manifest, Page, PageWriter, Upload};

use crate::tuning::CHUNK_BYTES;

pub const SIGNATURE_BYTES: usize = 64;

/// What one host's disk holds of a file. A crash loses none of it.
pub struct Spool {
    pub announcement: Announcement,
    pub manifest: Manifest,
    pub held: ChunkSet,
}

impl Spool {
    pub fn new(announcement: Announcement) -> Self {
        Self { announcement, manifest: Manifest::default(), held: ChunkSet::default() }
    }

    /// What a member is told of it at a start.
    pub fn restore(&self) -> impl Iterator<Item = Input> {
        [Input::Restore(self.announcement.clone())].into_iter().chain(self.stored_pages())
    }

    pub fn stored_pages(&self) -> impl Iterator<Item = Input> {
        self.manifest.pages().iter().map(|page| self.page_stored(page.clone()))
    }

    /// Keeps the next page, and gives what the member is told.
    pub fn add_page(&mut self, page: Arc<Page>) -> Option<Input> {
        self.manifest.push(page.clone()).ok()?;
        Some(self.page_stored(page))
    }

    fn page_stored(&self, page: Arc<Page>) -> Input {
        let held = page.chunks().map(|(chunk, _)| chunk).filter(|&chunk| self.held.contains(chunk)).collect();
        Input::File { session: session_of(&self.announcement), event: Event::PageStored { page, held } }
    }

    /// Keeps a chunk if it is listed, and gives what the member is told.
    pub fn add_chunk(&mut self, from: HostId, chunk: ChunkIndex) -> Option<Input> {
        self.manifest.length(chunk)?;
        self.held.insert(chunk);
        let event = Event::ChunksStored { from, chunks: vec![chunk] };
        Some(Input::File { session: session_of(&self.announcement), event })
    }
}

pub fn session_of(announcement: &Announcement) -> SessionId {
    SessionId::from_wire(announcement.session).expect("a stream that has begun has a session")
}

/// A page or a chunk on its way.
pub struct Parcel {
    pub from: HostId,
    pub session: SessionId,
    pub upload: Upload,
}

/// The whole manifest of a file of `size` bytes.
pub fn manifest(announcement: &Announcement, size: u64) -> Manifest {
    let sign = |body| SignedPage {
        body,
        signer: Bytes::copy_from_slice(announcement.key()),
        signature: vec![0; SIGNATURE_BYTES].into(),
    };
    let mut manifest = Manifest::default();
    let mut writer = PageWriter::after(session_of(announcement), &manifest);
    let mut left = size;
    while !manifest.is_complete() {
        let length = left.min(CHUNK_BYTES.start + mix(left, 0) % (CHUNK_BYTES.end - CHUNK_BYTES.start));
        let hash = ChunkHash::of(&left.to_le_bytes());
        left -= length;
        let listing = Listing { hash, length: length as u32, stamp_us: 0, entry: false, tables: Bytes::new() };
        writer.push(listing, (left == 0).then(|| hash.0.to_vec().into()));
        if writer.is_full() {
            let page = writer.close(sign).expect("a scenario's file is far below the limit");
            manifest.push(Arc::new(page)).expect("the pages come in order");
        }
    }
    manifest
}
