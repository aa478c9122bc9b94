//! Turning a folder into blocks, cut so that a change to one file changes few of them.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::BorrowedFd,
};

use bytes::Bytes;
use prost::Message;
use rustix::fs::{Mode, OFlags, openat};
use treecast_proto::{FolderItem, folder_item::Kind, mix_bytes};
use treecast_swarm::MAX_CUT_BYTES;

use crate::{
    cutter::Cutter,
    limits::{SHARED_BLOCK_BYTES, SMALL_FILE_BYTES},
    stamp::CHANGED,
    walk::{Found, walk},
};

/// The length of a folder's blocks together.
pub fn size(root: BorrowedFd) -> io::Result<u64> {
    let mut size = 0;
    walk(root, &mut |found| {
        size += packed_size(&found.item);
        Ok(())
    })?;
    Ok(size)
}

fn packed_size(item: &FolderItem) -> u64 {
    let length = item.encoded_len();
    let data = if let Some(Kind::File(file)) = item.kind { file.size } else { 0 };
    (prost::length_delimiter_len(length) + length) as u64 + data
}

/// It fails unless the blocks are those of the folder as it stood at one moment: when the last file had been read.
pub fn pack(root: BorrowedFd, emit: &mut dyn FnMut(Bytes) -> io::Result<()>) -> io::Result<()> {
    let mut packer = Packer { emit, shared: Vec::new(), cutter: Cutter::default() };
    let as_read = walk(root, &mut |found| packer.add(&found))?;
    packer.cut()?;
    let afterwards = walk(root, &mut |_| Ok(()))?;
    if as_read == afterwards { Ok(()) } else { Err(io::Error::other(CHANGED)) }
}

struct Packer<'a> {
    emit: &'a mut dyn FnMut(Bytes) -> io::Result<()>,
    /// The items and small files since the last cut.
    shared: Vec<u8>,
    cutter: Cutter,
}

impl Packer<'_> {
    fn add(&mut self, found: &Found) -> io::Result<()> {
        let item = &found.item;
        item.encode_length_delimited(&mut self.shared)?;
        if let Some(Kind::File(listed)) = item.kind {
            // Not blocking, in case a pipe has just taken the file's place.
            let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let file = File::from(openat(found.folder, found.name, flags, Mode::empty())?);
            self.add_file(file, listed.size)?;
        }
        // A cut depends on this item alone, so the cuts elsewhere stay where they are.
        let draw = mix_bytes(0, &item.name) % SHARED_BLOCK_BYTES;
        let is_full = self.shared.len() as u64 + 2 * SMALL_FILE_BYTES > MAX_CUT_BYTES as u64;
        if draw < packed_size(item) || is_full { self.cut() } else { Ok(()) }
    }

    fn add_file(&mut self, mut file: File, size: u64) -> io::Result<()> {
        if size < SMALL_FILE_BYTES {
            let start = self.shared.len();
            self.shared.resize(start + size as usize, 0);
            return file.read_exact(&mut self.shared[start..]).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other(CHANGED),
                _ => error,
            });
        }
        self.cut()?;
        let read = self.cutter.cut_all(&mut file.take(size), self.emit)?;
        if read == size { Ok(()) } else { Err(io::Error::other(CHANGED)) }
    }

    fn cut(&mut self) -> io::Result<()> {
        if self.shared.is_empty() { Ok(()) } else { (self.emit)(std::mem::take(&mut self.shared).into()) }
    }
}
