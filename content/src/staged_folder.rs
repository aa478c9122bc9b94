//! A folder that takes its name only when it is whole.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufRead},
    os::{fd::AsFd, unix::fs::PermissionsExt},
};

use tempfile::TempDir;

use crate::{
    ownership,
    target::{Target, inherit},
    unpack::unpack,
};

/// It is deleted if it is dropped before [`Self::commit`].
pub struct StagedFolder {
    folder: TempDir,
    /// The same folder, open and locked.
    root: File,
    target: Target,
}

/// The folder that was replaced. Programs that are inside it can go on until this is dropped, which deletes it.
#[derive(Debug)]
pub struct Replaced {
    _folder: TempDir,
    _lock: Option<File>,
}

impl StagedFolder {
    /// Unpacks a folder beside the target.
    pub fn unpack(target: Target, packed: impl BufRead) -> io::Result<Self> {
        let old = target.existing()?.filter(fs::Metadata::is_dir);
        target.remove_leftovers();
        let folder = Target::namer().permissions(Permissions::from_mode(0o777)).tempdir_in(target.folder())?;
        let root = File::open(folder.path())?;
        let _ = root.lock();
        if let Some(old) = &old {
            inherit(&root, old)?;
        }
        // Files of anyone else's folder may have other owners and modes, which a link would keep.
        let previous = old.filter(|old| ownership::is_ours(target.path(), old));
        let previous = previous.and_then(|_| File::open(target.path()).ok());
        unpack(packed, root.as_fd(), previous.as_ref().map(AsFd::as_fd))?;
        Ok(Self { folder, root, target })
    }

    /// Puts the folder in place, where it outlasts a power cut.
    pub fn commit(self) -> io::Result<Option<Replaced>> {
        let Self { mut folder, root, target } = self;
        sync_all_in(&root)?;
        let new = root.metadata()?;
        let old = target.existing()?;
        // Both are marked first, so that a crash on either side of the swap leaves a marked folder.
        let still_ours = old.as_ref().filter(|old| ownership::is_ours(target.path(), old));
        ownership::mark(target.path(), &Vec::from_iter(still_ours.into_iter().chain([&new])))?;
        let Some(old) = old else {
            fs::rename(folder.path(), target.path())?;
            folder.disable_cleanup(true);
            return target.sync_folder().map(|()| None);
        };
        let lock = File::open(target.path()).ok().filter(|old| old.try_lock().is_ok());
        target.exchange(folder.path())?;
        target.sync_folder()?;
        if old.is_dir() {
            Ok(Some(Replaced { _folder: folder, _lock: lock }))
        } else {
            fs::remove_file(folder.path()).map(|()| None)
        }
    }
}

/// One call for the whole file system is far quicker than one for each of many small files.
fn sync_all_in(folder: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(folder)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    folder.sync_all()
}
