//! Telling a folder that treecast made from one that it must not replace.
//!
//! A folder holds exactly what was published, so the mark is a file beside it, `.NAME.treecast`. That lists the inode
//! and birth time of the folder, and so does not vouch for another that someone has made under the same name.

use std::{
    ffi::OsString,
    fs::{self, Metadata},
    io::{self, Write},
    os::unix::{ffi::OsStringExt, fs::MetadataExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

/// What most file systems allow.
const MAX_NAME_BYTES: usize = 255;
/// It leaves room in a name for two dots and an extension.
const MAX_STEM_BYTES: usize = 240;

fn mark_of(folder: &Path) -> PathBuf {
    hidden_beside(folder, "treecast")
}

/// `.NAME.EXTENSION`, beside the folder `NAME`.
pub fn hidden_beside(folder: &Path, extension: &str) -> PathBuf {
    let name = folder.file_name().unwrap_or_default().as_encoded_bytes();
    let stem = &name[..name.len().min(MAX_STEM_BYTES)];
    let hidden = [b".", stem, b".", extension.as_bytes()].concat();
    assert!(hidden.len() <= MAX_NAME_BYTES, "an extension is short");
    folder.with_file_name(OsString::from_vec(hidden))
}

fn identity(folder: &Metadata) -> String {
    let born = folder.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    format!("{} {}", folder.ino(), born.unwrap_or_default().as_nanos())
}

pub fn is_ours(path: &Path, folder: &Metadata) -> bool {
    fs::read_to_string(mark_of(path)).is_ok_and(|mark| mark.lines().any(|line| line == identity(folder)))
}

/// Marks these folders as treecast's own when they stand at `path`, and no others.
pub fn mark(path: &Path, folders: &[&Metadata]) -> io::Result<()> {
    let mark = mark_of(path);
    if folders.is_empty() {
        return fs::remove_file(mark)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) });
    }
    let mut file =
        tempfile::Builder::new().prefix(".treecast-").suffix(".part").tempfile_in(mark.with_file_name(""))?;
    let _ = file.as_file().lock();
    writeln!(file, "# treecast made the folder beside this file, and may replace it.")?;
    folders.iter().try_for_each(|folder| writeln!(file, "{}", identity(folder)))?;
    file.as_file().sync_all()?;
    file.persist(mark)?;
    Ok(())
}
