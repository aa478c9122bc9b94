//! Reads files, pipes and UDP, and gathers whatever has arrived into blocks. It never waits to fill one.

use std::{
    fs::{self, File},
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::PathBuf,
    sync::Arc,
};

use anyhow::Context;
use bytes::Bytes;
use socket2::{Domain, Socket, Type};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use treecast::Block;

use super::mpegts::Marker;
use crate::{endpoint::Endpoint, exit::BadInput};

/// How much is read ahead. UDP cannot be held back, so it gets room for a node's restart.
const READ_AHEAD_BYTES: usize = 2 << 20;
const UDP_AHEAD_BYTES: usize = 16 << 20;
/// What a piece costs besides its data.
const PIECE_BYTES: usize = 256;

/// An input that has been checked, and not read yet.
pub struct Input {
    name: String,
    source: Source,
}

enum Source {
    File(File),
    /// Opening one waits for its writer.
    Fifo(PathBuf),
    Udp(UdpSocket),
}

impl Input {
    pub fn open(endpoint: &Endpoint) -> Result<Self, BadInput> {
        let source = match endpoint {
            Endpoint::Standard => io::stdin().as_fd().try_clone_to_owned().map(|fd| Source::File(fd.into())),
            Endpoint::Path(path) => fs::metadata(path).and_then(|found| match found.file_type() {
                kind if kind.is_dir() => Err(io::Error::other("it is a directory; pipe tar to send one")),
                kind if kind.is_fifo() => Ok(Source::Fifo(path.clone())),
                _ => File::open(path).map(Source::File),
            }),
            Endpoint::Udp(address) => listen(*address).map(Source::Udp),
        };
        let name = endpoint.name_as_input();
        let source = source.map_err(|error| BadInput(format!("cannot read {name}: {error}")))?;
        Ok(Self { name, source })
    }

    /// Known for a regular file, unless it claims to be empty, as those of `/proc` do.
    pub fn size(&self) -> Option<u64> {
        let Source::File(file) = &self.source else { return None };
        let position = io::Seek::stream_position(&mut &*file).ok()?;
        file.metadata().ok().filter(fs::Metadata::is_file)?.len().checked_sub(position).filter(|&size| size > 0)
    }
}

/// A multicast address is joined, so that a local group can be carried to places that it does not reach.
fn listen(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // The system grants what it allows.
    let _ = socket.set_recv_buffer_size(8 << 20);
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(address.ip().is_multicast())?;
    socket.bind(&address.into())?;
    match address.ip() {
        IpAddr::V4(group) if group.is_multicast() => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
        IpAddr::V6(group) if group.is_multicast() => socket.join_multicast_v6(&group, 0)?,
        _ => {}
    }
    Ok(socket.into())
}

/// A small block, with its share of the read-ahead.
type Piece = anyhow::Result<(Block, Option<OwnedSemaphorePermit>)>;

pub struct Intake {
    pieces: mpsc::UnboundedReceiver<Piece>,
    /// The piece that did not fit in the last block.
    ahead: Option<Piece>,
    block_bytes: usize,
}

impl Intake {
    pub fn start(inputs: Vec<Input>, block_bytes: usize, live: bool) -> io::Result<Self> {
        let (queue, pieces) = mpsc::unbounded_channel();
        for (Input { name, source }, description) in inputs.into_iter().zip(0..) {
            let room = if matches!(source, Source::Udp(_)) { UDP_AHEAD_BYTES } else { READ_AHEAD_BYTES };
            let feed = Feed { queue: queue.clone(), room: Arc::new(Semaphore::new(room)), name, description };
            let file = match source {
                Source::Udp(socket) => {
                    let socket = socket.try_into()?;
                    tokio::spawn(async move { feed.end(feed.read_datagrams(socket).await) });
                    continue;
                }
                Source::File(file) => Ok(file),
                Source::Fifo(path) => Err(path),
            };
            let runtime = Handle::current();
            std::thread::Builder::new().spawn(move || {
                let read = |file| runtime.block_on(feed.read_bytes(file, block_bytes, live));
                feed.end(file.or_else(File::open).and_then(read));
            })?;
        }
        Ok(Self { pieces, ahead: None, block_bytes })
    }

    /// `None` once every input has ended. Nothing is lost if the wait is given up.
    pub async fn next_block(&mut self) -> anyhow::Result<Option<Block>> {
        let first = match self.ahead.take() {
            Some(piece) => Some(piece),
            None => self.pieces.recv().await,
        };
        let Some((mut block, _)) = first.transpose()? else { return Ok(None) };
        let (mut parts, mut length) = (vec![block.data.clone()], block.data.len());
        while self.ahead.is_none()
            && let Ok(piece) = self.pieces.try_recv()
        {
            // A keyframe starts a block, so that a late joiner can start at it.
            let fits = |more: &Block| {
                more.description == block.description
                    && more.tables.is_empty()
                    && length + more.data.len() <= self.block_bytes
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

    /// Blocks its thread.
    async fn read_bytes(&self, mut file: File, block_bytes: usize, live: bool) -> io::Result<()> {
        let (mut buffer, mut marker) = (vec![0; block_bytes], Marker::default());
        loop {
            let data = match file.read(&mut buffer) {
                Ok(0) => break,
                Ok(length) => Bytes::copy_from_slice(&buffer[..length]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                // The other end of a pipe may have made it non-blocking for both.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(std::time::Duration::from_millis(1));
                    continue;
                }
                Err(error) => return Err(error),
            };
            for block in if live { marker.cut(data) } else { vec![Block { data, ..Block::default() }] } {
                self.push(block).await;
            }
        }
        if let Some(rest) = marker.rest() {
            self.push(rest).await;
        }
        Ok(())
    }

    async fn read_datagrams(&self, socket: tokio::net::UdpSocket) -> io::Result<()> {
        let (mut buffer, mut marker) = (vec![0; u16::MAX.into()], Marker::default());
        loop {
            let length = socket.recv(&mut buffer).await?;
            self.push(marker.frame(&buffer[..length])).await;
        }
    }
}
