//! What a standing subscription remembers across a restart, in the data directory's `subscriptions/`.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use treecast::Bookmark;

use crate::bounded;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    /// What is in place.
    pub bookmark: Bookmark,
    pub hook: Hook,
}

/// How the hook went for what is in place.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// It has ended well, or there is none.
    #[default]
    Done,
    /// It has yet to end. If the node stops now, it runs again.
    Due,
    Failed(String),
}

/// One subscription's file; none for a node with no data directory.
pub struct Journal(Option<PathBuf>);

impl Journal {
    pub fn new(data_dir: Option<&Path>, stream: &str, output: &str) -> Self {
        let key = blake3::hash(format!("{stream}\0{output}").as_bytes()).to_hex();
        Self(data_dir.map(|folder| folder.join("subscriptions").join(format!("{}.json", &key[..32]))))
    }

    /// With no file, or a damaged one, the subscription starts afresh.
    pub fn read(&self) -> Entry {
        let bytes = self.0.as_ref().and_then(|path| bounded::read_small_file(path).ok());
        bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
    }

    /// A failure costs only a repeat after the next restart, so it is logged and no more.
    pub async fn write(&self, entry: &Entry) {
        let Some(path) = self.0.clone() else { return };
        let bytes = serde_json::to_vec(entry).expect("it has only numbers and strings");
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || replace(&path, &bytes)).await {
            tracing::warn!(%error, "cannot note what a subscription has received");
        }
    }
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().expect("it is in the data directory");
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}
