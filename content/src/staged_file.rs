//! A file that takes its name only when it is whole.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    thread::JoinHandle,
};

use tempfile::NamedTempFile;

use crate::{
    limits::FLUSH_BYTES,
    ownership,
    target::{Target, inherit},
    twin,
};

/// It is deleted if it is dropped before [`Self::commit`].
pub struct StagedFile {
    file: NamedTempFile,
    target: Target,
    /// How much had been written when the last flush began.
    flushed: u64,
    flush: Option<JoinHandle<io::Result<()>>>,
}

impl StagedFile {
    /// An empty file beside the target.
    pub fn new(target: Target) -> io::Result<Self> {
        let old = target.existing()?;
        // Whoever names an empty folder for a file has most likely meant a path inside it.
        if old.as_ref().is_some_and(|old| old.is_dir() && !target.may_delete(old)) {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        target.remove_leftovers();
        let file = Target::namer().permissions(Permissions::from_mode(0o666)).tempfile_in(target.folder())?;
        // Where there are no locks, nobody takes the file for a leftover either.
        let _ = file.as_file().lock();
        if let Some(old) = old.filter(fs::Metadata::is_file) {
            inherit(file.as_file(), &old)?;
        }
        Ok(Self { file, target, flushed: 0, flush: None })
    }

    /// The file, to write to.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// This much has been written in all. It goes to disk meanwhile, so that little is left to wait for at the end.
    pub fn wrote(&mut self, bytes: u64) -> io::Result<()> {
        if bytes >= self.flushed + FLUSH_BYTES && self.flush.as_ref().is_none_or(JoinHandle::is_finished) {
            self.await_flush()?;
            let file = self.file().try_clone()?;
            self.flush = Some(std::thread::Builder::new().spawn(move || file.sync_data())?);
            self.flushed = bytes;
        }
        Ok(())
    }

    /// The kernel reports a failed write only once, so no flush's result may be dropped.
    fn await_flush(&mut self) -> io::Result<()> {
        let Some(flush) = self.flush.take() else { return Ok(()) };
        flush.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Puts the file in place, where it outlasts a power cut.
    pub fn commit(mut self) -> io::Result<()> {
        self.await_flush()?;
        self.file().sync_all()?;
        if self.target.existing()?.is_some_and(|old| old.is_dir()) {
            self.target.exchange(self.file.path())?;
            self.target.sync_folder()?;
            // The old folder now has the staged name.
            let _ = fs::remove_dir_all(self.file.path());
            twin::remove(self.target.path());
            return ownership::mark(self.target.path(), &[]);
        }
        self.file.persist(self.target.path())?;
        self.target.sync_folder()
    }
}
