//! A file or a folder that is to be sent, as it is at one moment.

use std::{
    fs::{self, File},
    io,
    os::fd::AsFd,
    path::Path,
};

use bytes::Bytes;

use crate::{cutter::Cutter, limits::MAX_BYTES, pack, stamp::Stamp};

/// A regular file or a folder that has been checked, and not read yet.
pub struct Source {
    file: File,
    is_folder: bool,
    size: u64,
}

impl Source {
    /// It refuses whatever is past a limit before any content is read.
    pub fn open(path: &Path) -> io::Result<Self> {
        let found = fs::metadata(path)?;
        if !found.is_file() && !found.is_dir() {
            return Err(io::Error::other("it is neither a regular file nor a folder"));
        }
        let file = File::open(path)?;
        let is_folder = found.is_dir();
        let size = if is_folder { pack::size(file.as_fd())? } else { found.len() };
        if size > MAX_BYTES {
            return Err(io::Error::other(format!("it holds {size} bytes, and the limit is {MAX_BYTES}")));
        }
        Ok(Self { file, is_folder, size })
    }

    /// Whether it is a folder.
    pub fn is_folder(&self) -> bool {
        self.is_folder
    }

    /// The length of its blocks together, when it was opened.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Gives out its blocks. If it changes meanwhile, this fails, and the blocks must not be used.
    pub fn read(mut self, mut emit: impl FnMut(Bytes) -> io::Result<()>) -> io::Result<()> {
        if self.is_folder {
            return pack::pack(self.file.as_fd(), &mut emit);
        }
        let stamp = Stamp::of(&self.file)?;
        Cutter::default().cut_all(&mut self.file, &mut emit)?;
        stamp.map_or(Ok(()), |stamp| stamp.check(&self.file))
    }
}
