//! What an open folder holds, and deleting it. No link is followed.

use std::{
    collections::BTreeMap,
    ffi::{CStr, CString},
    io,
    os::fd::{AsFd, BorrowedFd},
};

use rustix::fs::{AtFlags, Dir, FileType, statat, unlinkat};

use crate::{limits::MAX_DEPTH, walk::open_folder};

/// One name in a folder.
#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    pub inode: u64,
    pub kind: FileType,
}

/// A folder's entries, by name.
pub fn list(folder: BorrowedFd) -> io::Result<BTreeMap<CString, Entry>> {
    let mut entries = BTreeMap::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        let kind = match entry.file_type() {
            FileType::Unknown => FileType::from_raw_mode(statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode),
            known => known,
        };
        entries.insert(name.to_owned(), Entry { inode: entry.ino(), kind });
    }
    Ok(entries)
}

/// Deletes an entry, with all that it holds.
pub fn remove(folder: BorrowedFd, name: &CStr, entry: Entry) -> io::Result<()> {
    remove_within(folder, name, entry, MAX_DEPTH)
}

/// Deletes all these entries.
pub fn remove_all(folder: BorrowedFd, entries: BTreeMap<CString, Entry>) -> io::Result<()> {
    entries.into_iter().try_for_each(|(name, entry)| remove(folder, &name, entry))
}

fn remove_within(folder: BorrowedFd, name: &CStr, entry: Entry, levels: usize) -> io::Result<()> {
    if entry.kind != FileType::Directory {
        return Ok(unlinkat(folder, name, AtFlags::empty())?);
    }
    let levels = levels.checked_sub(1).ok_or_else(|| io::Error::other("a folder that is to be deleted is too deep"))?;
    let inner = open_folder(folder, name)?;
    for (name, entry) in list(inner.as_fd())? {
        remove_within(inner.as_fd(), &name, entry, levels)?;
    }
    Ok(unlinkat(folder, name, AtFlags::REMOVEDIR)?)
}
