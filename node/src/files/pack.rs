//! Many chunks in one file on disk.
//!
//! `N.pack` holds chunks end to end. `N.index` holds a record for each: its hash, then its offset and its length as 32
//! little-endian bits each. Both are flushed only for published content. The page cache outlives a killed process, and
//! after a power cut the hashes tell what is whole.

use std::{
    fs::{self, File},
    io::{self, IoSlice, Write},
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use bytes::Bytes;
use rustix::{
    buffer::spare_capacity,
    io::{pread, retry_on_intr},
};
use treecast_proto::MAX_BLOCK_BYTES;
use treecast_swarm::ChunkHash;

const HASH_BYTES: usize = 32;
const RECORD_BYTES: usize = HASH_BYTES + 8;

/// Where a chunk lies in its pack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extent {
    pub offset: u64,
    pub length: u32,
}

impl Extent {
    pub fn range(self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

pub struct Pack {
    /// `None` for a borrowed file, which is only read.
    path: Option<PathBuf>,
    data: File,
    /// Whether it may hold chunks that have not been flushed.
    is_dirty: AtomicBool,
}

impl Pack {
    /// Opens the pack of this number, which is made if there is none.
    pub fn open(folder: &Path, number: u32) -> io::Result<Self> {
        let path = folder.join(format!("{number}.pack"));
        let data = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path)?;
        Ok(Self { path: Some(path), data, is_dirty: AtomicBool::new(true) })
    }

    /// Someone else's file, in which chunks happen to lie.
    pub fn borrowed(data: File) -> Self {
        Self { path: None, data, is_dirty: AtomicBool::new(false) }
    }

    pub fn is_borrowed(&self) -> bool {
        self.path.is_none()
    }

    /// The numbers of the packs in a folder, in the order in which they were written.
    pub fn list(folder: &Path) -> io::Result<Vec<u32>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(folder)? {
            let name = entry?.file_name();
            numbers.extend(name.to_str().and_then(|name| name.strip_suffix(".pack")?.parse::<u32>().ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// What the index lists, without records that cannot be right.
    pub fn records(&self) -> io::Result<Vec<(ChunkHash, Extent)>> {
        let index = match fs::read(self.index_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other?,
        };
        let size = self.data.metadata()?.len();
        let record = |bytes: &[u8; RECORD_BYTES]| {
            let (hash, numbers) = bytes.split_first_chunk::<HASH_BYTES>().expect("a record starts with a hash");
            let (numbers, _) = numbers.as_chunks();
            (
                ChunkHash(*hash),
                Extent { offset: u32::from_le_bytes(numbers[0]).into(), length: u32::from_le_bytes(numbers[1]) },
            )
        };
        let (records, _torn) = index.as_chunks();
        let fits = |extent: &Extent| extent.range().end <= size && extent.length as usize <= MAX_BLOCK_BYTES;
        Ok(records.iter().map(record).filter(|(_, extent)| fits(extent)).collect())
    }

    pub fn read(&self, extent: Extent) -> io::Result<Bytes> {
        let length = extent.length as usize;
        let mut data = Vec::with_capacity(length);
        while data.len() < length {
            let offset = extent.offset + data.len() as u64;
            if retry_on_intr(|| pread(&self.data, spare_capacity(&mut data), offset))? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        data.truncate(length);
        Ok(data.into())
    }

    pub fn mark_written(&self) {
        self.is_dirty.store(true, Ordering::SeqCst);
    }

    /// Flushes the chunks and their records.
    pub fn sync(&self) -> io::Result<()> {
        if !self.is_dirty.swap(false, Ordering::SeqCst) {
            return Ok(());
        }
        let synced = self.data.sync_data().and_then(|()| File::open(self.index_path())?.sync_data());
        match synced {
            // The pack has just been deleted.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.inspect_err(|_| self.mark_written()),
        }
    }

    /// Gives the space of chunks that are no longer needed back to the file system. Where that cannot be done, it
    /// comes back when the whole pack is deleted.
    pub fn free(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        if !self.is_borrowed() {
            use rustix::fs::{FallocateFlags, fallocate};
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&self.data, flags, range.start, range.end - range.start);
        }
    }

    /// The index goes first, so that a crash leaves a pack that the next start finds and deletes.
    pub fn delete(&self) {
        let Some(own_path) = self.path.clone() else { return };
        for path in [self.index_path(), own_path] {
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(%error, path = %path.display(), "cannot delete a pack of chunks");
            }
        }
    }

    fn index_path(&self) -> PathBuf {
        self.path.as_ref().expect("a borrowed file is only read").with_extension("index")
    }
}

/// Appends to a new pack. After an error it must not be used again.
pub struct PackWriter {
    pub number: u32,
    data: File,
    index: File,
    size: u32,
}

impl PackWriter {
    pub fn new(pack: &Pack, number: u32) -> io::Result<Self> {
        let index = File::options().write(true).create(true).truncate(true).mode(0o600).open(pack.index_path())?;
        Ok(Self { number, data: pack.data.try_clone()?, index, size: 0 })
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    /// One write for all the chunks, and one for their records.
    pub fn append(&mut self, chunks: &[&(ChunkHash, Bytes)]) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut records = Vec::new();
        for (hash, data) in chunks {
            let extent = Extent { offset: self.size.into(), length: data.len() as u32 };
            records.extend(hash.0);
            records.extend(self.size.to_le_bytes());
            records.extend(extent.length.to_le_bytes());
            self.size += extent.length;
            extents.push(extent);
        }
        let not_empty = chunks.iter().filter(|(_, data)| !data.is_empty());
        let mut parts: Vec<_> = not_empty.map(|(_, data)| IoSlice::new(data)).collect();
        let mut parts = &mut parts[..];
        while !parts.is_empty() {
            match self.data.write_vectored(parts)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut parts, written),
            }
        }
        self.index.write_all(&records)?;
        Ok(extents)
    }
}
