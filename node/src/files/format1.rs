//! Bringing over the spools of a data directory of format 1.
//!
//! There, each file has a folder in `spools/` with its encoded `announcement` and, for each lane, `N.chunks` with
//! encoded, signed stripes end to end and `N.index` with where each one ends, as 64 little-endian bits.
//!
//! Each block becomes one chunk. A file that this host sent gets a manifest under the same session. Another host's file
//! can be signed only by that host, so its chunks wait in the store until that host lists them.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read},
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;
use tracing::{info, warn};
use treecast_proto::{Announcement, Chunk, id::SessionId};
use treecast_swarm::{ChunkHash, Listing, Manifest, PageWriter};

use super::{spool::Spool, store::ChunkStore};
use crate::{
    signing::{Signer, Verifier},
    tuning::MAX_CHUNK_BYTES,
};

/// Gives the files that this host sent. An old spool is deleted only once its content is on disk in the new format.
pub fn migrate(
    folder: &Path,
    signer: &Signer,
    store: &ChunkStore,
    new_spool: impl Fn(Announcement) -> Arc<Spool>,
) -> Vec<Arc<Spool>> {
    let mut own = Vec::new();
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        let Ok(mut old) = OldSpool::open(&path) else {
            warn!(folder = %path.display(), "leaving a damaged spool of format 1 as it is");
            continue;
        };
        let converted = if old.announcement.signer == signer.public() {
            let mut announcement = old.announcement.clone();
            announcement.mark_chunked(None);
            let spool = new_spool(announcement);
            let converted = old.convert(&spool, signer).inspect_err(|_| spool.delete());
            converted.map(|()| own.push(spool))
        } else {
            old.try_for_each(|block| store.put(&[(ChunkHash::of(&block.data), block.data)]))
        };
        match converted.and_then(|()| flush(folder)).and_then(|()| fs::remove_dir_all(&path)) {
            Ok(()) => info!(stream = old.announcement.name, "converted a spool of format 1"),
            Err(error) => warn!(stream = old.announcement.name, %error, "cannot convert a spool of format 1 yet"),
        }
    }
    // It fails if anything is left, which the next start tries again.
    let _ = fs::remove_dir(folder);
    own
}

fn flush(folder: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(File::open(folder)?)?;
    Ok(())
}

/// Gives the file's blocks in order, up to the first that is missing or damaged.
struct OldSpool {
    announcement: Announcement,
    /// Without those of parity.
    lanes: Vec<OldLane>,
    next_seq: u64,
    verifier: Verifier,
}

struct OldLane {
    chunks: BufReader<File>,
    index: BufReader<File>,
    position: u64,
}

impl OldSpool {
    fn open(folder: &Path) -> io::Result<Self> {
        let announcement = Announcement::decode(&fs::read(folder.join("announcement"))?[..])?;
        announcement.check().map_err(io::Error::other)?;
        SessionId::from_wire(announcement.session).ok_or(io::ErrorKind::InvalidData)?;
        let lane = |number: u32| {
            let open = |kind| File::open(folder.join(format!("{number}.{kind}"))).map(BufReader::new);
            Ok(OldLane { chunks: open("chunks")?, index: open("index")?, position: 0 })
        };
        let lanes = (0..announcement.data_lanes()).map(lane).collect::<io::Result<_>>()?;
        Ok(Self { announcement, lanes, next_seq: 0, verifier: Verifier::default() })
    }

    fn convert(&mut self, spool: &Spool, signer: &Signer) -> io::Result<()> {
        spool.create()?;
        let mut writer = PageWriter::after(spool.session, &Manifest::default());
        let mut chunks = Vec::new();
        let mut blocks = self.peekable();
        while let Some(Chunk { data, stamp_us, entry, tables, last, digest, .. }) = blocks.next() {
            let hash = ChunkHash::of(&data);
            writer.push(Listing { hash, length: data.len() as u32, stamp_us, entry, tables }, last.then_some(digest));
            chunks.push((hash, data));
            if writer.is_full() || blocks.peek().is_none() {
                let page = writer.close(|body| signer.sign_page(body)).map_err(io::Error::other)?;
                spool.add_page(Arc::new(page), &std::mem::take(&mut chunks))?;
            }
        }
        Ok(())
    }
}

impl Iterator for OldSpool {
    type Item = Chunk;

    fn next(&mut self) -> Option<Chunk> {
        let stripes: Vec<_> = self.lanes.iter_mut().map(OldLane::read).collect::<Option<_>>()?;
        let is_sound = |stripe: &Chunk| {
            stripe.seq == self.next_seq && stripe.signer == self.announcement.signer && self.verifier.verify(stripe)
        };
        if !stripes.iter().all(is_sound) {
            return None;
        }
        self.next_seq += 1;
        let mut data = Vec::from_iter(stripes.iter().map(|stripe| &stripe.data[..])).concat();
        let first = stripes.into_iter().next()?;
        data.truncate(first.length as usize);
        Some(Chunk { data: data.into(), ..first })
    }
}

impl OldLane {
    fn read(&mut self) -> Option<Chunk> {
        let mut end = [0; 8];
        self.index.read_exact(&mut end).ok()?;
        let end = u64::from_le_bytes(end);
        let length = end.checked_sub(self.position).filter(|&length| length <= MAX_CHUNK_BYTES as u64)?;
        let mut encoded = vec![0; length as usize];
        self.chunks.read_exact(&mut encoded).ok()?;
        self.position = end;
        Chunk::decode(Bytes::from(encoded)).ok()
    }
}
