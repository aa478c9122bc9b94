//! The data directory: a `format` file, which is also the lock, and the store. `files` keeps the rest.

mod store;

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write as _},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
pub use store::{Store, Write, panic_is_expected};
use tempfile::TempDir;

use crate::Error;

const FORMAT: &str = "treecast data directory, format 2\n";

/// Who the host is. It lives in the store, so that it cannot outlast the Raft state that goes with it.
pub struct Identity {
    /// As it travels in a `Contact`.
    pub host: u64,
    pub signing_key: [u8; 32],
}

impl Identity {
    fn draw() -> Self {
        Self { host: crate::random_id(), signing_key: crate::random_bytes() }
    }
}

/// What an earlier run left.
pub struct Opened {
    pub identity: Identity,
    /// The member's state.
    pub stored: Vec<(u64, Bytes)>,
    /// The catalog's.
    pub histories: Vec<Bytes>,
}

/// Holds the directory until it is dropped.
pub enum DataDir {
    Given { path: PathBuf, _lock: File },
    Temporary(TempDir),
}

impl DataDir {
    pub fn open(path: Option<&Path>) -> Result<(Self, Option<Store>, Opened), Error> {
        let Some(path) = path else {
            let directory = TempDir::with_prefix("treecast-")
                .map_err(|error| Error::Failed(format!("cannot make a temporary data directory: {error}")))?;
            let opened = Opened { identity: Identity::draw(), stored: Vec::new(), histories: Vec::new() };
            return Ok((Self::Temporary(directory), None, opened));
        };
        let open = || -> io::Result<_> {
            let directory = Self::Given { path: path.into(), _lock: lock(path)? };
            let (store, opened) = Store::open(&path.join("store.redb"))?;
            Ok((directory, Some(store), opened))
        };
        open().map_err(|error| Error::Failed(format!("cannot use the data directory {}: {error}", path.display())))
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Given { path, .. } => path,
            Self::Temporary(directory) => directory.path(),
        }
    }
}

fn lock(path: &Path) -> io::Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let mut file = File::options().read(true).append(true).create(true).open(path.join("format"))?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another node holds it"),
        TryLockError::Error(error) => error,
    })?;
    let mut found = Vec::new();
    (&file).take(256).read_to_end(&mut found)?;
    if found != FORMAT.as_bytes() {
        let text = String::from_utf8_lossy(&found);
        if let Some(Ok(version)) =
            text.strip_prefix("treecast data directory, format ").map(|v| v.trim().parse::<u32>())
            && version > 2
        {
            return Err(io::Error::other(format!(
                "it has format {version}, from a later release, and this one reads 1 and 2"
            )));
        }
        // New, damaged, or of format 1, whose store is the same and whose spools are converted.
        // The store and the spools check themselves.
        file.set_len(0)?;
        file.write_all(FORMAT.as_bytes())?;
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path) -> String {
        DataDir::open(Some(path)).err().expect("a refusal").to_string()
    }

    #[test]
    fn one_node_at_a_time_and_the_same_host_each_time() {
        let folder = TempDir::new().unwrap();
        let first = DataDir::open(Some(folder.path())).unwrap();
        assert!(refusal(folder.path()).contains("another node holds it"));
        let host = first.2.identity.host;
        drop(first);
        assert_eq!(DataDir::open(Some(folder.path())).unwrap().2.identity.host, host);
    }

    #[test]
    fn a_later_format_is_left_alone() {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("format"), FORMAT.replace('2', "3")).unwrap();
        assert!(refusal(folder.path()).contains("format 3"));
    }
}
