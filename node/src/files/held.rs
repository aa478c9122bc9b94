//! The manifests of the content that this host holds for versions, one file each in `held/`.
//!
//! Such a file is a copy of the spool that brought the content, and claims the same chunks. So the content stays when
//! that stream has gone.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use prost::Message;
use tracing::warn;
use treecast_catalog::ContentId;
use treecast_proto::Announcement;
use treecast_swarm::Manifest;

use super::{spool::Spool, store::ChunkStore};

const EXTENSION: &str = "manifest";

pub struct HeldFolder {
    path: PathBuf,
    pub store: Arc<ChunkStore>,
}

/// What an earlier run held. Chunks of it may be missing.
type Restored = Vec<(ContentId, Arc<Spool>)>;

impl HeldFolder {
    /// Opens the content in a data directory, and deletes manifests that are not whole.
    pub fn open(root: &Path, store: Arc<ChunkStore>) -> io::Result<(Self, Restored)> {
        let folder = Self { path: root.join("held"), store };
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder.path)?;
        let mut restored = Vec::new();
        for entry in fs::read_dir(&folder.path)? {
            let path = entry?.path();
            match folder.restore(&path) {
                Some(found) => restored.push(found),
                None => {
                    warn!(path = %path.display(), "deleting a damaged manifest");
                    let _ = fs::remove_file(path);
                }
            }
        }
        Ok((folder, restored))
    }

    fn restore(&self, path: &Path) -> Option<(ContentId, Arc<Spool>)> {
        let stem = path.file_name()?.to_str()?.strip_suffix(EXTENSION)?.strip_suffix('.')?;
        let content = ContentId(u64::from_str_radix(stem, 16).ok()?);
        let spool = Spool::restore(path.into(), self.store.clone()).ok()?;
        if !spool.with_manifest(Manifest::is_complete) {
            spool.retire();
            return None;
        }
        Some((content, Arc::new(spool)))
    }

    fn path_of(&self, content: ContentId) -> PathBuf {
        self.path.join(format!("{content}.{EXTENSION}"))
    }

    /// An empty spool whose manifest is only in memory.
    pub fn new_spool(&self, announcement: Announcement) -> Spool {
        Spool::new(announcement, None, self.store.clone())
    }

    /// Copies the manifest of a whole spool. With `durably`, it and its chunks then outlast a power cut.
    pub fn hold(&self, content: ContentId, original: &Spool, durably: bool) -> io::Result<Arc<Spool>> {
        let copy = self.new_spool(original.announcement.clone());
        let manifest = original.with_manifest(Manifest::clone);
        let hold = || {
            for page in manifest.pages() {
                copy.add_page(page.clone(), &[])?;
            }
            if !copy.is_whole() {
                return Err(io::Error::other("the content was deleted or damaged as it arrived"));
            }
            self.write(content, &copy.announcement, &manifest)?;
            if durably { self.sync(content) } else { Ok(()) }
        };
        hold().inspect_err(|_| copy.retire())?;
        Ok(Arc::new(copy))
    }

    fn write(&self, content: ContentId, announcement: &Announcement, manifest: &Manifest) -> io::Result<()> {
        let file = tempfile::NamedTempFile::new_in(&self.path)?;
        let mut writer = BufWriter::new(file.as_file());
        writer.write_all(&announcement.encode_length_delimited_to_vec())?;
        for page in manifest.pages() {
            writer.write_all(&page.signed().encode_length_delimited_to_vec())?;
        }
        writer.flush()?;
        drop(writer);
        file.persist(self.path_of(content))?;
        Ok(())
    }

    /// Makes held content outlast a power cut.
    pub fn sync(&self, content: ContentId) -> io::Result<()> {
        self.store.sync()?;
        File::open(self.path_of(content))?.sync_all()?;
        // The folders themselves may be new too.
        self.path.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
    }

    /// When some content was held, or last touched.
    pub fn used(&self, content: ContentId) -> SystemTime {
        fs::metadata(self.path_of(content)).and_then(|file| file.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// Records a use. If that fails, the content only seems older after a restart.
    pub fn touch(&self, content: ContentId) {
        let _ = File::open(self.path_of(content)).and_then(|file| file.set_modified(SystemTime::now()));
    }

    /// Deletes a manifest. The chunks go when its spool has been retired and dropped.
    pub fn remove(&self, content: ContentId) {
        if let Err(error) = fs::remove_file(self.path_of(content))
            && error.kind() != io::ErrorKind::NotFound
        {
            warn!(%error, "cannot delete a manifest");
        }
    }
}
