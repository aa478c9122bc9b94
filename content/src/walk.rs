//! Going through a folder in the order in which it is packed. No link is followed.

use std::{
    ffi::{CStr, CString, OsStr},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::PathBuf,
};

use bytes::Bytes;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat, openat, readlinkat, statat};
use treecast_proto::{
    FolderItem,
    folder_item::{End, File, Folder, Kind},
};

use crate::limits::{MAX_DEPTH, MAX_ITEMS};

/// An item, and where it was found.
pub struct Found<'a> {
    pub item: FolderItem,
    pub folder: BorrowedFd<'a>,
    pub name: &'a CStr,
}

pub fn open_folder(parent: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    Ok(openat(parent, name, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?)
}

/// Visits every item. It gives a hash of their names, sizes and times, which differs if any has changed.
pub fn walk(root: BorrowedFd, visit: &mut dyn FnMut(Found) -> io::Result<()>) -> io::Result<blake3::Hash> {
    let mut walk = Walk { visit, path: PathBuf::new(), items: 0, hasher: blake3::Hasher::new() };
    match walk.folder(root, 0) {
        Ok(()) => Ok(walk.hasher.finalize()),
        Err(error) if walk.path.as_os_str().is_empty() => Err(error),
        Err(error) => Err(io::Error::new(error.kind(), format!("{}: {error}", walk.path.display()))),
    }
}

struct Walk<'a> {
    visit: &'a mut dyn FnMut(Found) -> io::Result<()>,
    /// From the root to the item at hand. It stays there after an error.
    path: PathBuf,
    items: u64,
    hasher: blake3::Hasher,
}

impl Walk<'_> {
    fn folder(&mut self, folder: BorrowedFd, depth: usize) -> io::Result<()> {
        if depth > MAX_DEPTH {
            self.path.clear();
            return Err(io::Error::other(format!("it is more than {MAX_DEPTH} folders deep")));
        }
        for name in self.names(folder)? {
            self.path.push(OsStr::from_bytes(name.to_bytes()));
            self.item(folder, &name, depth)?;
            self.path.pop();
        }
        self.hasher.update(b"/");
        let end = FolderItem { name: Bytes::new(), kind: Some(Kind::End(End {})) };
        (self.visit)(Found { item: end, folder, name: c"" })
    }

    fn names(&mut self, folder: BorrowedFd) -> io::Result<Vec<CString>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(folder)? {
            let name = entry?.file_name().to_owned();
            if name.as_c_str() != c"." && name.as_c_str() != c".." {
                names.push(name);
                self.items += 1;
            }
            if self.items > MAX_ITEMS {
                self.path.clear();
                return Err(io::Error::other(format!("it holds more than {MAX_ITEMS} files, folders and links")));
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    fn item(&mut self, folder: BorrowedFd, name: &CStr, depth: usize) -> io::Result<()> {
        let stat = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Kind::File(File { size: stat.st_size as u64, executable: is_executable(&stat) }),
            FileType::Directory => Kind::Folder(Folder {}),
            FileType::Symlink => Kind::Link(readlinkat(folder, name, Vec::new())?.into_bytes().into()),
            _ => return Err(io::Error::other("it is a pipe, a socket or a device, which cannot be sent")),
        };
        let is_folder = matches!(kind, Kind::Folder(_));
        self.hasher.update(name.to_bytes_with_nul());
        if !is_folder {
            #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
            let times =
                [stat.st_mtime as u64, stat.st_mtime_nsec as u64, stat.st_ctime as u64, stat.st_ctime_nsec as u64];
            for number in [stat.st_ino, stat.st_size as u64].into_iter().chain(times) {
                self.hasher.update(&number.to_le_bytes());
            }
        }
        let item = FolderItem { name: Bytes::copy_from_slice(name.to_bytes()), kind: Some(kind) };
        (self.visit)(Found { item, folder, name })?;
        if is_folder {
            self.folder(open_folder(folder, name)?.as_fd(), depth + 1)?;
        }
        Ok(())
    }
}

pub fn is_executable(stat: &Stat) -> bool {
    Mode::from_raw_mode(stat.st_mode).contains(Mode::XUSR)
}
