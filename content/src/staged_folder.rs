//! A folder that takes its name only when it is whole.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufRead},
    os::{fd::AsFd, unix::fs::PermissionsExt},
};

use tempfile::TempDir;

use crate::{
    limits::TWIN_ITEMS,
    ownership,
    seals::{self, Seals},
    target::{Target, inherit},
    twin,
    unpack::{Unpacked, unpack},
};

/// It is deleted if it is dropped before [`Self::commit`].
pub struct StagedFolder {
    staging: Staging,
    target: Target,
    unpacked: Unpacked,
}

/// A folder that is in place. Programs that are inside the one that it replaced can go on until this is dropped, which
/// deletes that.
#[derive(Debug)]
pub struct Installed {
    target: Target,
    unpacked: Unpacked,
    replaced: Option<Replaced>,
}

#[derive(Debug)]
struct Replaced {
    folder: TempDir,
    /// The same folder, if it could be opened and locked.
    root: Option<File>,
    was_ours: bool,
}

/// A folder beside the target, which is deleted with this.
struct Staging {
    folder: TempDir,
    /// The same folder, open and locked.
    root: File,
}

impl Staging {
    fn empty(target: &Target) -> io::Result<Self> {
        let folder = Target::namer().permissions(Permissions::from_mode(0o777)).tempdir_in(target.folder())?;
        let root = File::open(folder.path())?;
        let _ = root.lock();
        Ok(Self { folder, root })
    }
}

impl StagedFolder {
    /// Unpacks a folder beside the target.
    pub fn unpack(target: Target, packed: impl BufRead) -> io::Result<Self> {
        let old = target.existing()?.filter(fs::Metadata::is_dir);
        target.remove_leftovers();
        let mut staging = Staging::empty(&target)?;
        match twin::take(target.path(), staging.folder.path()) {
            Some(twin) => staging.root = twin,
            None => twin::remove(target.path()),
        }
        if let Some(old) = &old {
            inherit(&staging.root, old)?;
        }
        // Files of anyone else's folder may have other owners and modes, which a link would keep.
        let previous = old.filter(|old| ownership::is_ours(target.path(), old));
        let previous = previous.and_then(|_| File::open(target.path()).ok());
        let old_seals = Seals::load(target.path()).unwrap_or_default();
        let unpacked = unpack(packed, staging.root.as_fd(), previous.as_ref().map(AsFd::as_fd), old_seals)?;
        Ok(Self { staging, target, unpacked })
    }

    /// Puts the folder in place, where it outlasts a power cut.
    pub fn commit(self) -> io::Result<Installed> {
        let Self { staging: Staging { mut folder, root }, target, unpacked } = self;
        seals::remove(target.path());
        sync_all_in(&root)?;
        let new = root.metadata()?;
        let old = target.existing()?;
        // Both are marked first, so that a crash on either side of the swap leaves a marked folder.
        let still_ours = old.as_ref().filter(|old| ownership::is_ours(target.path(), old));
        let was_ours = still_ours.is_some();
        ownership::mark(target.path(), &Vec::from_iter(still_ours.into_iter().chain([&new])))?;
        let Some(old) = old else {
            fs::rename(folder.path(), target.path())?;
            folder.disable_cleanup(true);
            target.sync_folder()?;
            return Ok(Installed { target, unpacked, replaced: None });
        };
        let old_root = File::open(target.path()).ok().filter(|old| old.try_lock().is_ok());
        target.exchange(folder.path())?;
        target.sync_folder()?;
        if !old.is_dir() {
            fs::remove_file(folder.path())?;
            return Ok(Installed { target, unpacked, replaced: None });
        }
        Ok(Installed { target, unpacked, replaced: Some(Replaced { folder, root: old_root, was_ours }) })
    }
}

impl Installed {
    /// Leaves a twin and seals beside a folder of many items, with which its next version is built far sooner.
    pub fn leave_twin(self) -> io::Result<()> {
        let Self { target, unpacked, replaced } = self;
        if unpacked.items < TWIN_ITEMS {
            return Ok(());
        }
        let reusable = replaced.filter(|old| old.was_ours);
        let reused = reusable.and_then(|old| Some(Staging { root: old.root?, folder: old.folder }));
        let Staging { mut folder, root } = reused.map_or_else(|| Staging::empty(&target), Ok)?;
        let original = File::open(target.path())?;
        let about_original = original.metadata()?;
        if !ownership::is_ours(target.path(), &about_original) {
            return Ok(());
        }
        inherit(&root, &about_original)?;
        twin::mirror(original.as_fd(), root.as_fd())?;
        ownership::mark(target.path(), &[&about_original, &root.metadata()?])?;
        fs::rename(folder.path(), twin::path_of(target.path()))?;
        folder.disable_cleanup(true);
        seals::store(target.path(), unpacked.seals)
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
