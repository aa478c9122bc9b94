//! A folder's twin: a hidden copy of its subfolders, with a hard link to each of its files.
//!
//! A version appears all at once, so it is built beside the one in place. From nothing, that takes a link for each
//! unchanged file and as many deletions afterwards. In the twin it takes only the changes.

use std::{
    fs::{self, File, Metadata},
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
};

use rustix::fs::{AtFlags, FileType, Mode, fstat, linkat, mkdirat, statat};

use crate::{entries, limits::MAX_DEPTH, ownership, walk::open_folder};

const EXTENSION: &str = "treecast-twin";

pub fn path_of(folder: &Path) -> PathBuf {
    ownership::hidden_beside(folder, EXTENSION)
}

/// Moves a folder's twin to `staged`, which is an empty folder, and gives it open and locked. `None` if it has none.
pub fn take(folder: &Path, staged: &Path) -> Option<File> {
    let path = path_of(folder);
    let twin = File::from(open_folder(rustix::fs::CWD, path.as_path()).ok()?);
    let found = twin.metadata().ok()?;
    let has_same_owner = |original: Metadata| original.uid() == found.uid();
    if !ownership::is_ours(folder, &found) || !fs::metadata(folder).is_ok_and(has_same_owner) {
        return None;
    }
    twin.try_lock().ok()?;
    fs::rename(path, staged).ok()?;
    Some(twin)
}

/// Deletes a folder's twin, if it has one.
pub fn remove(folder: &Path) {
    let path = path_of(folder);
    if fs::symlink_metadata(&path).is_ok_and(|found| ownership::is_ours(folder, &found)) {
        let _ = fs::remove_dir_all(path);
    }
}

/// Makes `twin` hold what `original` does, whatever it held before.
pub fn mirror(original: BorrowedFd, twin: BorrowedFd) -> io::Result<()> {
    mirror_within(original, twin, MAX_DEPTH + 1)
}

fn mirror_within(original: BorrowedFd, twin: BorrowedFd, levels: usize) -> io::Result<()> {
    let levels = levels.checked_sub(1).ok_or_else(|| io::Error::other("it is too deep"))?;
    let mut stale = entries::list(twin)?;
    for (name, entry) in entries::list(original)? {
        let old = stale.remove(&name);
        if entry.kind != FileType::Directory {
            if old != Some(entry) {
                old.map_or(Ok(()), |old| entries::remove(twin, &name, old))?;
                linkat(original, &name, twin, &name, AtFlags::empty())?;
            }
            continue;
        }
        let inner = open_folder(original, &name)?;
        // Someone may have changed the old folder's mode or owner, which must not come back with a later version.
        let wanted = fstat(&inner)?;
        let found = statat(twin, &name, AtFlags::SYMLINK_NOFOLLOW);
        let is_alike = found.is_ok_and(|found| {
            found.st_mode == wanted.st_mode && found.st_uid == wanted.st_uid && found.st_gid == wanted.st_gid
        });
        if !is_alike {
            old.map_or(Ok(()), |old| entries::remove(twin, &name, old))?;
            mkdirat(twin, &name, Mode::from_raw_mode(0o777))?;
        }
        mirror_within(inner.as_fd(), open_folder(twin, &name)?.as_fd(), levels)?;
    }
    entries::remove_all(twin, stale)
}
