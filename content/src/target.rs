//! The place where an output goes, and what is there already.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::{limits::MAX_LINKS, ownership};

/// How the name of a staged file or folder starts and ends.
pub const STAGED_PREFIX: &str = ".treecast-";
pub const STAGED_SUFFIX: &str = ".part";

/// What to do with a folder that is not empty, and that treecast did not make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Foreign {
    /// Fail.
    Spare,
    /// Delete it with all that it holds.
    Replace,
}

/// A path whose content can be replaced all at once.
#[derive(Clone, Debug)]
pub struct Target {
    /// With every link followed, so that a link stays one.
    path: PathBuf,
    foreign: Foreign,
}

impl Target {
    /// `None` for what must be written in place: a pipe, a device, or a name for an open file, such as `/dev/stdout`.
    pub fn find(path: &Path, foreign: Foreign) -> io::Result<Option<Self>> {
        // Without a trailing slash or dot, which would follow a link.
        let mut path: PathBuf = std::path::absolute(path)?.components().collect();
        for _ in 0..MAX_LINKS {
            if path.file_name().is_none() {
                path = fs::canonicalize(path)?;
            }
            let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
                return Err(io::Error::other("the root folder cannot be replaced"));
            };
            let folder = fs::canonicalize(folder).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => io::Error::new(error.kind(), "its directory does not exist"),
                _ => error,
            })?;
            if folder.starts_with("/proc") || folder == Path::new("/dev/fd") {
                return Ok(None);
            }
            path = folder.join(name);
            match fs::symlink_metadata(&path) {
                Ok(found) if found.is_symlink() => path = folder.join(fs::read_link(&path)?).components().collect(),
                Ok(found) if !found.is_file() && !found.is_dir() => return Ok(None),
                _ => return Ok(Some(Self { path, foreign })),
            }
        }
        Err(io::Error::other("it leads through too many symbolic links"))
    }

    /// Finds out now whether it could be replaced. It leaves nothing of its own.
    pub fn check(&self) -> io::Result<()> {
        self.existing()?;
        self.remove_leftovers();
        Self::namer().tempfile_in(self.folder()).map(drop)
    }

    /// Whether anything is there.
    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().expect("the root is refused")
    }

    pub(crate) fn namer() -> tempfile::Builder<'static, 'static> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(STAGED_PREFIX).suffix(STAGED_SUFFIX);
        builder
    }

    /// What is there now. It fails on a folder that must be spared.
    pub(crate) fn existing(&self) -> io::Result<Option<Metadata>> {
        let Ok(found) = fs::symlink_metadata(&self.path) else { return Ok(None) };
        if !found.is_dir() {
            return Ok(Some(found));
        }
        if found.dev() != fs::metadata(self.folder())?.dev() {
            return Err(io::Error::other("it is a mount point, which cannot be replaced; name a path inside it"));
        }
        if self.may_delete(&found) || fs::read_dir(&self.path)?.next().is_none() {
            return Ok(Some(found));
        }
        let reason = "it is a directory that treecast did not make; name a path inside it or a new one, or give --replace-folder to delete all in it";
        Err(io::Error::new(io::ErrorKind::IsADirectory, reason))
    }

    pub(crate) fn may_delete(&self, folder: &Metadata) -> bool {
        self.foreign == Foreign::Replace || ownership::is_ours(&self.path, folder)
    }

    /// Swaps what is staged with what is there, in one step.
    pub(crate) fn exchange(&self, staged: &Path) -> io::Result<()> {
        renameat_with(CWD, staged, CWD, &self.path, RenameFlags::EXCHANGE).map_err(|error| match error {
            rustix::io::Errno::INVAL => io::Error::other("its file system cannot swap two folders in one step"),
            error => error.into(),
        })
    }

    /// Makes the last rename outlast a power cut.
    pub(crate) fn sync_folder(&self) -> io::Result<()> {
        match File::open(self.folder()) {
            Ok(folder) => folder.sync_all(),
            // A drop box may be written and not read.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// A receiver that was killed leaves what it had staged, but not its lock. What is empty may be about to get one.
    pub(crate) fn remove_leftovers(&self) {
        for entry in fs::read_dir(self.folder()).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if !name.to_str().is_some_and(|name| name.starts_with(STAGED_PREFIX) && name.ends_with(STAGED_SUFFIX)) {
                continue;
            }
            let path = entry.path();
            let Ok(found) = entry.metadata() else { continue };
            let is_unlocked = || File::open(&path).is_ok_and(|file| file.try_lock().is_ok());
            if found.is_file() && found.len() > 0 && is_unlocked() {
                let _ = fs::remove_file(&path);
            } else if found.is_dir()
                && fs::read_dir(&path).is_ok_and(|mut items| items.next().is_some())
                && is_unlocked()
            {
                let _ = fs::remove_dir_all(&path);
            }
        }
    }
}

/// Gives a new file or folder the owner and the mode of the one that it replaces.
pub fn inherit(new: &File, old: &Metadata) -> io::Result<()> {
    // Only root may give a file away, but anyone may give it to one of their groups.
    let _ = fchown(new, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(new, None, Some(old.gid())));
    new.set_permissions(old.permissions())
}
