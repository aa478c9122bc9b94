//! Noticing that a file has changed while it was read.

use std::{fs::File, io, os::unix::fs::MetadataExt};

/// The reason that a read of such a file fails with.
pub const CHANGED: &str = "it changed while it was read";

/// What a regular file looked like when reading began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    links: u64,
}

impl Stamp {
    /// `None` for anything but a regular file with a size. Those of `/proc` have none, and are new at each read.
    pub fn of(file: &File) -> io::Result<Option<Self>> {
        let found = file.metadata()?;
        let stamp = Self {
            size: found.len(),
            modified: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
            links: found.nlink(),
        };
        Ok((found.is_file() && stamp.size > 0).then_some(stamp))
    }

    /// Fails if the file may have been written since.
    pub fn check(&self, file: &File) -> io::Result<()> {
        // A writer can put the modification time back, but not the change time. That also moves when the file is
        // replaced by another, which does the open one no harm.
        let is_same = |now: Self| {
            now.size == self.size
                && now.modified == self.modified
                && (now.changed == self.changed || now.links != self.links)
        };
        if Self::of(file)?.is_some_and(is_same) { Ok(()) } else { Err(io::Error::other(CHANGED)) }
    }
}
