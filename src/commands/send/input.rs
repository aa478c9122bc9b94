//! Reads files, pipes and UDP into blocks. A live block is whatever has arrived, and a file is cut by its content.

use std::{
    fs::{self, File},
    io::{self, Read},
    net::IpAddr,
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use bytes::Bytes;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use treecast::Block;
use treecast_content::{Cutter, Marker, Stamp};

use crate::{
    endpoint::Endpoint,
    exit::BadInput,
    udp::{Drops, Listener},
};

/// How much is read ahead. UDP cannot be held back, so it gets room for a node's restart.
const READ_AHEAD_BYTES: usize = 2 << 20;
const UDP_AHEAD_BYTES: usize = 16 << 20;
/// A slow pipe's bytes wait no longer than this for enough others to be cut by their content.
const MAX_HOLD: Duration = Duration::from_millis(50);
/// What a piece costs besides its data.
const PIECE_BYTES: usize = 256;

/// An input that has been checked, and not read yet.
pub struct Input {
    name: String,
    source: Source,
}

enum Source {
    File(File),
    Folder(treecast_content::Source),
    /// Opening one waits for its writer.
    Fifo(PathBuf),
    Udp(Listener),
}

impl Input {
    pub fn open(endpoint: &Endpoint) -> Result<Self, BadInput> {
        let source = match endpoint {
            Endpoint::Standard => io::stdin().as_fd().try_clone_to_owned().map(|fd| Source::File(fd.into())),
            Endpoint::Path(path) => fs::metadata(path).and_then(|found| match found.file_type() {
                kind if kind.is_dir() => treecast_content::Source::open(path).map(Source::Folder),
                kind if kind.is_fifo() => Ok(Source::Fifo(path.clone())),
                _ => File::open(path).map(Source::File),
            }),
            Endpoint::Udp(address) => Listener::open(address).map(Source::Udp),
        };
        let name = endpoint.name_as_input();
        let source = source.map_err(|error| BadInput(format!("cannot read {name}: {error}")))?;
        if let Source::Udp(Listener { warning: Some(warning), .. }) = &source {
            eprintln!("warning: {name}: {warning}");
        }
        Ok(Self { name, source })
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.source, Source::Folder(_))
    }

    /// `None` for a pipe, a device, or a file that claims to be empty.
    pub fn regular_file(&self) -> Option<&File> {
        let Source::File(file) = &self.source else { return None };
        self.size().map(|_| file)
    }

    /// Known for a folder and for a regular file, unless it claims to be empty, as those of `/proc` do.
    pub fn size(&self) -> Option<u64> {
        let file = match &self.source {
            Source::File(file) => file,
            Source::Folder(folder) => return Some(folder.size()),
            Source::Fifo(_) | Source::Udp(_) => return None,
        };
        let position = io::Seek::stream_position(&mut &*file).ok()?;
        file.metadata().ok().filter(fs::Metadata::is_file)?.len().checked_sub(position).filter(|&size| size > 0)
    }
}

/// A small block, with its share of the read-ahead.
type Piece = anyhow::Result<(Block, Option<OwnedSemaphorePermit>)>;

pub struct Intake {
    pieces: mpsc::UnboundedReceiver<Piece>,
    /// The piece that did not fit in the last block.
    ahead: Option<Piece>,
    /// Pieces are gathered into blocks up to this size. A file's pieces are its blocks.
    block_bytes: Option<usize>,
}

impl Intake {
    pub fn start(inputs: Vec<Input>, block_bytes: usize, live: bool) -> io::Result<Self> {
        let (queue, pieces) = mpsc::unbounded_channel();
        for (Input { name, source }, description) in inputs.into_iter().zip(0..) {
            let room = if matches!(source, Source::Udp(_)) { UDP_AHEAD_BYTES } else { READ_AHEAD_BYTES };
            let feed = Feed { queue: queue.clone(), room: Arc::new(Semaphore::new(room)), name, description };
            let file = match source {
                Source::Udp(Listener { socket, sources, .. }) => {
                    tokio::spawn(Drops::of(&socket)?.watch(feed.name.clone()));
                    let socket = socket.try_into()?;
                    tokio::spawn(async move { feed.end(feed.read_datagrams(socket, &sources).await) });
                    continue;
                }
                Source::Folder(folder) => {
                    let runtime = Handle::current();
                    std::thread::Builder::new().spawn(move || feed.end(feed.read_folder(folder, &runtime)))?;
                    continue;
                }
                Source::File(file) => Ok(file),
                Source::Fifo(path) => Err(path),
            };
            let runtime = Handle::current();
            std::thread::Builder::new().spawn(move || {
                let read = |file| match live {
                    true => runtime.block_on(feed.read_live_bytes(file, block_bytes)),
                    false => runtime.block_on(feed.read_file(file)),
                };
                feed.end(file.or_else(File::open).and_then(read));
            })?;
        }
        Ok(Self { pieces, ahead: None, block_bytes: live.then_some(block_bytes) })
    }

    /// `None` once every input has ended. Nothing is lost if the wait is given up.
    pub async fn next_block(&mut self) -> anyhow::Result<Option<Block>> {
        let first = match self.ahead.take() {
            Some(piece) => Some(piece),
            None => self.pieces.recv().await,
        };
        let Some((mut block, _)) = first.transpose()? else { return Ok(None) };
        let Some(block_bytes) = self.block_bytes else { return Ok(Some(block)) };
        let (mut parts, mut length) = (vec![block.data.clone()], block.data.len());
        while self.ahead.is_none()
            && let Ok(piece) = self.pieces.try_recv()
        {
            // A keyframe starts a block, so that a late joiner can start at it.
            let fits = |more: &Block| {
                more.description == block.description
                    && more.tables.is_empty()
                    && length + more.data.len() <= block_bytes
            };
            match piece {
                Ok((more, _)) if fits(&more) => {
                    length += more.data.len();
                    parts.push(more.data);
                }
                piece => self.ahead = Some(piece),
            }
        }
        if parts.len() > 1 {
            block.data = parts.concat().into();
        }
        Ok(Some(block))
    }
}

/// One input's way into the intake.
struct Feed {
    queue: mpsc::UnboundedSender<Piece>,
    room: Arc<Semaphore>,
    name: String,
    description: u32,
}

impl Feed {
    async fn push(&self, block: Block) {
        let share = self.room.clone().acquire_many_owned((block.data.len() + PIECE_BYTES) as u32).await.ok();
        // The intake goes away only as the process ends.
        let _ = self.queue.send(Ok((Block { description: self.description, ..block }, share)));
    }

    fn end(&self, result: io::Result<()>) {
        if let Err(error) = result.with_context(|| format!("cannot read {}", self.name)) {
            let _ = self.queue.send(Err(error));
        }
    }

    /// Blocks its thread. It fails if the folder changes meanwhile.
    fn read_folder(&self, folder: treecast_content::Source, runtime: &Handle) -> io::Result<()> {
        folder.read(|data| {
            runtime.block_on(self.push(Block { data, ..Block::default() }));
            Ok(())
        })
    }

    /// Blocks its thread. It fails if a regular file changes meanwhile, since its blocks would be of no one version.
    async fn read_file(&self, mut file: File) -> io::Result<()> {
        let stamp = Stamp::of(&file)?;
        let mut cutter = Cutter::default();
        let mut deadline = Instant::now();
        loop {
            let was_empty = cutter.is_empty();
            let ended = patiently(|| cutter.read(&mut file).map(<[u8]>::is_empty))?;
            let mut has_cut = false;
            while let Some(data) = cutter.next_block() {
                self.push(Block { data, ..Block::default() }).await;
                has_cut = true;
            }
            if was_empty || has_cut {
                deadline = Instant::now() + MAX_HOLD;
            }
            if ended || !is_readable_by(&file, deadline) {
                while let Some(data) = cutter.next_block_now() {
                    self.push(Block { data, ..Block::default() }).await;
                }
            }
            if ended {
                return stamp.map_or(Ok(()), |stamp| stamp.check(&file));
            }
        }
    }

    /// Blocks its thread.
    async fn read_live_bytes(&self, mut file: File, block_bytes: usize) -> io::Result<()> {
        let (mut buffer, mut marker) = (vec![0; block_bytes], Marker::default());
        while let length @ 1.. = patiently(|| file.read(&mut buffer))? {
            for block in marker.cut(Bytes::copy_from_slice(&buffer[..length])) {
                self.push(block).await;
            }
        }
        if let Some(rest) = marker.rest() {
            self.push(rest).await;
        }
        Ok(())
    }

    async fn read_datagrams(&self, socket: tokio::net::UdpSocket, sources: &[IpAddr]) -> io::Result<()> {
        let (mut buffer, mut marker) = (vec![0; u16::MAX.into()], Marker::default());
        loop {
            let (length, from) = socket.recv_from(&mut buffer).await?;
            if sources.is_empty() || sources.contains(&from.ip()) {
                self.push(marker.frame(&buffer[..length])).await;
            }
        }
    }
}

/// Repeats a read that was interrupted, or would have blocked.
fn patiently<T>(mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match read() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // The other end of a pipe may have made it non-blocking for both.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(Duration::from_millis(1)),
            result => return result,
        }
    }
}

/// Whether a read would return before `deadline`. That of a regular file always would.
fn is_readable_by(file: &File, deadline: Instant) -> bool {
    let wait = PollTimeout::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or(PollTimeout::ZERO);
    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], wait).is_ok_and(|ready| ready > 0)
}
