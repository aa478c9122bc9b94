//! Putting a complete stream in place at a path, all at once.

use std::{
    io::{self, Read, Write},
    path::Path,
};

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;
use treecast_content::{Foreign, Installed, StagedFile, StagedFolder, Target};

use super::receiver::{Event, Receiver};
use crate::{Error, blocking, tuning::UNPACK_QUEUE};

/// A stream that is in place. Dropping this deletes the folder that it replaced, in which programs can go on until then.
#[derive(Debug)]
pub struct Saved {
    folder: Option<Installed>,
}

impl Saved {
    /// For a path that will get more versions. Beside a folder of many files, it leaves a hidden twin of hard links, in
    /// which the next version is built far sooner.
    pub async fn prepare_next(self) -> Result<(), Error> {
        let Some(folder) = self.folder else { return Ok(()) };
        let left = blocking(move || folder.leave_twin()).await;
        left.map_err(|error| Error::Failed(format!("cannot make a twin of the folder: {error}")))
    }
}

/// Why saving failed.
enum Failure {
    Stream(Error),
    Output(io::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Stream(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl Receiver {
    /// Puts a file or a folder at `path` once it is whole, verified and on disk. Call it first, or right after the
    /// stream's [`Event::Begin`]; and then [`Self::finish`]. `progress` is told how many bytes have come.
    ///
    /// A folder that is not empty and that treecast did not make is replaced only with `replace_folder`.
    pub async fn save(
        &mut self,
        path: impl AsRef<Path>,
        replace_folder: bool,
        progress: impl FnMut(u64),
    ) -> Result<Saved, Error> {
        let path = path.as_ref();
        let foreign = if replace_folder { Foreign::Replace } else { Foreign::Spare };
        save(self, path, foreign, progress).await.map_err(|failure| match failure {
            Failure::Stream(error) => error,
            Failure::Output(error) => Error::Failed(format!("cannot write {}: {error}", path.display())),
        })
    }
}

async fn save(
    receiver: &mut Receiver,
    path: &Path,
    foreign: Foreign,
    progress: impl FnMut(u64),
) -> Result<Saved, Failure> {
    while receiver.stream().is_none() {
        receiver.next().await?;
    }
    if receiver.stream().is_some_and(|stream| stream.live) {
        return Err(Error::Failed("a live stream has no end, so it cannot be saved whole".into()).into());
    }
    let target = Target::find(path, foreign)?;
    let target = target.ok_or_else(|| io::Error::other("it is neither a regular file nor a folder"))?;
    if receiver.is_folder() {
        return Ok(Saved { folder: Some(save_folder(receiver, target, progress).await?) });
    }
    save_file(receiver, target, progress).await?;
    Ok(Saved { folder: None })
}

async fn save_file(receiver: &mut Receiver, target: Target, mut progress: impl FnMut(u64)) -> Result<(), Failure> {
    let mut staged = StagedFile::new(target)?;
    let mut file = staged.file().try_clone()?;
    let mut flushed = Ok(());
    let mut on_written = |bytes| {
        progress(bytes);
        if flushed.is_ok() {
            flushed = staged.wrote(bytes);
        }
    };
    if receiver.write_into(&file, &mut on_written).await?.is_none() {
        let mut bytes = 0;
        while let Some(data) = next_data(receiver).await? {
            file.write_all(&data)?;
            bytes += data.len() as u64;
            on_written(bytes);
        }
    }
    flushed?;
    Ok(blocking(move || staged.commit()).await?)
}

async fn save_folder(
    receiver: &mut Receiver,
    target: Target,
    mut progress: impl FnMut(u64),
) -> Result<Installed, Failure> {
    let (blocks, queue) = mpsc::channel(UNPACK_QUEUE);
    let input = io::BufReader::new(Blocks { queue, rest: Bytes::new() });
    let unpack = blocking(move || StagedFolder::unpack(target, input));
    let feed = async move {
        let mut bytes = 0;
        while let Some(data) = next_data(receiver).await? {
            bytes += data.len() as u64;
            progress(bytes);
            if blocks.send(data).await.is_err() {
                return Ok(false);
            }
        }
        Ok::<_, Error>(true)
    };
    let (staged, is_whole) = tokio::join!(unpack, feed);
    // Only now has the stream been verified, whatever has been unpacked.
    let is_whole = is_whole?;
    let staged = staged?;
    assert!(is_whole, "unpacking ends well only at the end of its input");
    Ok(blocking(move || staged.commit()).await?)
}

/// `None` after the last block.
async fn next_data(receiver: &mut Receiver) -> Result<Option<Bytes>, Error> {
    if receiver.received().is_some() {
        return Ok(None);
    }
    match receiver.next().await? {
        Event::Block(block) => Ok(Some(block.data)),
        _ => Err(Error::Failed("another stream of the same name took over before the end".into())),
    }
}

/// A stream's bytes, for a thread that may block.
struct Blocks {
    queue: mpsc::Receiver<Bytes>,
    rest: Bytes,
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty() {
            let Some(next) = self.queue.blocking_recv() else { return Ok(0) };
            self.rest = next;
        }
        let length = buffer.len().min(self.rest.len());
        self.rest.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
