//! Turning a packed folder's bytes back into files.
//!
//! Every item is made by its own name, in a folder that this code holds open. No link is followed, and no file that
//! exists is written to. So whatever the bytes say, nothing is written outside the root.

use std::{
    ffi::{CStr, CString},
    fs::File,
    io::{self, BufRead, Read, Write},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use bytes::Bytes;
use prost::Message;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, fstat, linkat, mkdirat, openat, statat, symlinkat};
use treecast_proto::{FolderItem, folder_item, folder_item::Kind};

use crate::{
    entries::{self, Entry},
    limits::{COMPARED_FILE_BYTES, MAX_DEPTH, MAX_ITEM_BYTES, MAX_ITEMS, MAX_SEALS},
    seals::{Seal, Seals},
    walk::{is_executable, open_folder},
};

/// What has been put in place.
#[derive(Debug, Default)]
pub struct Unpacked {
    pub items: u64,
    pub seals: Vec<Seal>,
}

/// Makes `root` hold the packed folder and nothing else. A file that is right already stays, and one that is the same
/// in `previous` is linked to it. `old_seals` are those of the files in both.
pub fn unpack(
    input: impl BufRead,
    root: BorrowedFd,
    previous: Option<BorrowedFd>,
    old_seals: Seals,
) -> io::Result<Unpacked> {
    let mut unpacker = Unpacker { input, done: Unpacked::default(), old_seals, data: Vec::new(), old_data: Vec::new() };
    unpacker.folder(root, previous, 0)?;
    if unpacker.input.fill_buf()?.is_empty() { Ok(unpacker.done) } else { Err(malformed("bytes follow its end")) }
}

/// Where an item goes.
#[derive(Clone, Copy)]
struct Place<'a> {
    folder: BorrowedFd<'a>,
    /// The same folder in the version that is being replaced.
    previous: Option<BorrowedFd<'a>>,
    name: &'a CStr,
    /// What has that name now.
    occupant: Option<Entry>,
}

impl Place<'_> {
    fn holds(self, kind: FileType) -> bool {
        self.occupant.is_some_and(|occupant| occupant.kind == kind)
    }

    fn clear(self) -> io::Result<()> {
        self.occupant.map_or(Ok(()), |occupant| entries::remove(self.folder, self.name, occupant))
    }

    fn create_file(self, executable: bool) -> io::Result<File> {
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(openat(self.folder, self.name, flags, mode)?.into())
    }

    fn create_link(self, target: &[u8]) -> io::Result<()> {
        self.clear()?;
        Ok(symlinkat(target, self.folder, self.name)?)
    }

    fn ensure_folder(self) -> io::Result<OwnedFd> {
        if !self.holds(FileType::Directory) {
            self.clear()?;
            mkdirat(self.folder, self.name, Mode::from_raw_mode(0o777))?;
        }
        open_folder(self.folder, self.name)
    }
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the folder's listing is malformed: {what}"))
}

struct Unpacker<R> {
    input: R,
    done: Unpacked,
    old_seals: Seals,
    data: Vec<u8>,
    old_data: Vec<u8>,
}

impl<R: BufRead> Unpacker<R> {
    fn folder(&mut self, folder: BorrowedFd, previous: Option<BorrowedFd>, depth: usize) -> io::Result<()> {
        if depth > MAX_DEPTH {
            return Err(malformed("it is too deep"));
        }
        let mut stale = entries::list(folder)?;
        let mut last_name = Bytes::new();
        loop {
            let FolderItem { name, kind } = self.next_item()?;
            let kind = kind.ok_or_else(|| malformed("an item is of an unknown kind"))?;
            if matches!(kind, Kind::End(_)) {
                return entries::remove_all(folder, stale);
            }
            if name <= last_name {
                return Err(malformed("a name is empty, repeated or out of order"));
            }
            last_name = name;
            let name = component(&last_name)?;
            let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", name.to_string_lossy()));
            let place = Place { folder, previous, name: &name, occupant: stale.remove(&name) };
            match kind {
                Kind::File(file) => self.file(place, file).map_err(named)?,
                Kind::Link(target) => place.create_link(&target).map_err(named)?,
                Kind::Folder(_) | Kind::End(_) => {
                    let inner = place.ensure_folder().map_err(named)?;
                    let old = previous.and_then(|previous| open_folder(previous, &name).ok());
                    self.folder(inner.as_fd(), old.as_ref().map(AsFd::as_fd), depth + 1)?;
                }
            }
        }
    }

    fn next_item(&mut self) -> io::Result<FolderItem> {
        self.done.items += 1;
        // Each folder has an end as well.
        if self.done.items > 2 * MAX_ITEMS + 1 {
            return Err(malformed("it has too many items"));
        }
        let mut prefix = [0; 2];
        self.input.read_exact(&mut prefix[..1])?;
        if prefix[0] >= 0x80 {
            self.input.read_exact(&mut prefix[1..])?;
        }
        let length = prost::decode_length_delimiter(&prefix[..]).ok().filter(|&length| length <= MAX_ITEM_BYTES);
        self.data.resize(length.ok_or_else(|| malformed("an item is too long"))?, 0);
        self.input.read_exact(&mut self.data)?;
        FolderItem::decode(&self.data[..]).map_err(|_| malformed("an item cannot be read"))
    }

    fn file(&mut self, place: Place, listed: folder_item::File) -> io::Result<()> {
        if listed.size > COMPARED_FILE_BYTES {
            place.clear()?;
            let mut file = place.create_file(listed.executable)?;
            let copied = io::copy(&mut self.input.by_ref().take(listed.size), &mut file)?;
            return if copied == listed.size { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
        }
        self.data.resize(listed.size as usize, 0);
        self.input.read_exact(&mut self.data)?;
        let seal = self.small_file(place, listed)?;
        if self.done.seals.len() < MAX_SEALS {
            self.done.seals.push(seal);
        }
        Ok(())
    }

    /// Puts the file in place whose bytes have just been read.
    fn small_file(&mut self, place: Place, listed: folder_item::File) -> io::Result<Seal> {
        let Place { folder, previous, name, .. } = place;
        if place.holds(FileType::RegularFile)
            && let Some(seal) = self.seal_if_same(folder, name, listed)
        {
            return Ok(seal);
        }
        place.clear()?;
        if let Some(previous) = previous
            && let Some(seal) = self.seal_if_same(previous, name, listed)
            && linkat(previous, name, folder, name, AtFlags::empty()).is_ok()
        {
            return Ok(seal);
        }
        let mut file = place.create_file(listed.executable)?;
        file.write_all(&self.data)?;
        Ok(Seal::of(&fstat(&file)?, &self.data))
    }

    /// Someone may have edited the old file, so it is read unless a seal vouches for it.
    fn seal_if_same(&mut self, folder: BorrowedFd, name: &CStr, listed: folder_item::File) -> Option<Seal> {
        let stat = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
        let is_file = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
        if !is_file || stat.st_size as u64 != listed.size || is_executable(&stat) != listed.executable {
            return None;
        }
        let seal = Seal::of(&stat, &self.data);
        let is_same = self.old_seals.vouch_for(&stat, seal) || self.has_same_bytes(folder, name).unwrap_or(false);
        is_same.then_some(seal)
    }

    fn has_same_bytes(&mut self, folder: BorrowedFd, name: &CStr) -> io::Result<bool> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let mut old = File::from(openat(folder, name, flags, Mode::empty())?);
        self.old_data.resize(self.data.len(), 0);
        old.read_exact(&mut self.old_data)?;
        Ok(self.old_data == self.data)
    }
}

fn component(name: &[u8]) -> io::Result<CString> {
    let is_plain = name != b"." && name != b".." && !name.contains(&b'/');
    CString::new(name).ok().filter(|_| is_plain).ok_or_else(|| malformed("a name would lead out of its folder"))
}
