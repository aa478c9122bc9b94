//! Knowing what an installed file holds without reading it.
//!
//! A *seal* is a hash of a file's bytes, inode and time of modification. A folder's seals are stored beside it, with its
//! twin. Without them, a small change to many files would take a read from the disk for each.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::fs::Stat;

use crate::{limits::MAX_SEALS, ownership, target::Target};

const EXTENSION: &str = "treecast-seals";
const SEAL_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seal([u8; SEAL_BYTES]);

impl Seal {
    /// That of a file which holds `data`.
    pub fn of(file: &Stat, data: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&file.st_ino.to_le_bytes());
        hasher.update(&file.st_mtime.to_le_bytes());
        hasher.update(&file.st_mtime_nsec.to_le_bytes());
        hasher.update(data);
        Self(*hasher.finalize().as_bytes().first_chunk().expect("a hash is longer than a seal"))
    }
}

/// The seals that were stored for a folder. A damaged one matches no file, which is then read.
#[derive(Default)]
pub struct Seals {
    sorted: Vec<Seal>,
    /// By the file system's clock, in seconds and nanoseconds.
    stored_at: (i64, i64),
}

impl Seals {
    pub fn load(folder: &Path) -> io::Result<Self> {
        let file = File::open(path_of(folder))?;
        let about = file.metadata()?;
        let mut bytes = Vec::new();
        file.take((MAX_SEALS * SEAL_BYTES) as u64).read_to_end(&mut bytes)?;
        let sorted = bytes.as_chunks().0.iter().copied().map(Seal).collect();
        Ok(Self { sorted, stored_at: (about.mtime(), about.mtime_nsec()) })
    }

    /// Whether the file had this seal, and has not been touched since. A writer can put the time of modification back,
    /// but not the time of change.
    pub fn vouch_for(&self, file: &Stat, seal: Seal) -> bool {
        #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
        let changed_at = (file.st_ctime as i64, file.st_ctime_nsec as i64);
        changed_at < self.stored_at && self.sorted.binary_search(&seal).is_ok()
    }
}

/// Call it after the last link to the folder's files has been made, since a link counts as a change.
pub fn store(folder: &Path, mut seals: Vec<Seal>) -> io::Result<()> {
    seals.sort_unstable();
    let path = path_of(folder);
    let mut file = Target::namer().tempfile_in(path.with_file_name(""))?;
    let _ = file.as_file().lock();
    file.write_all(&Vec::from_iter(seals.into_iter().flat_map(|seal| seal.0)))?;
    file.persist(path)?;
    Ok(())
}

/// Deletes a folder's seals, if it has any.
pub fn remove(folder: &Path) {
    let _ = fs::remove_file(path_of(folder));
}

fn path_of(folder: &Path) -> PathBuf {
    ownership::hidden_beside(folder, EXTENSION)
}
