//! Writes a stream to a file, a pipe or UDP.

use std::{
    fs::File,
    io::{self, Write},
    net::SocketAddr,
    os::fd::AsFd,
    path::Path,
};

use tokio::{io::AsyncWriteExt, net::UdpSocket};
use treecast_content::{Foreign, StagedFile, Target, datagrams};

use crate::{endpoint::Endpoint, exit::BadInput, udp};

/// Bytes with no boundaries of their own go out as seven MPEG-TS packets at a time, as players expect.
const UDP_PAYLOAD_BYTES: usize = 1316;

pub enum Output {
    /// Takes its name only when whole, and is deleted if dropped before.
    Staged(StagedFile),
    /// A regular file that is written in place.
    File(File),
    /// A pipe or a device, which may block for ever and so is written from another thread.
    Pipe(tokio::fs::File),
    Udp {
        socket: UdpSocket,
        to: SocketAddr,
        packet_bytes: usize,
    },
}

/// How a path that names a regular file is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Stage,
    Overwrite,
    Append,
}

/// Finds an output that cannot be written before the stream is waited for. It leaves no file of its own.
pub fn check(endpoint: &Endpoint, replace_folder: bool) -> Result<(), BadInput> {
    let path = match endpoint {
        Endpoint::Path(path) => path,
        Endpoint::Udp(to) => {
            return udp::open_sender(to).map(drop).map_err(|error| BadInput(format!("cannot write {to}: {error}")));
        }
        Endpoint::Standard => return Ok(()),
    };
    let foreign = if replace_folder { Foreign::Replace } else { Foreign::Spare };
    let checked = Target::find(path, foreign).and_then(|target| target.as_ref().map_or(Ok(()), Target::check));
    checked.map_err(|error| {
        // The system's own words would name a temporary file.
        let is_the_systems = error.to_string().contains("os error");
        let reason = if is_the_systems { error.kind().to_string() } else { error.to_string() };
        BadInput(format!("cannot write {endpoint}: {reason}"))
    })
}

/// The output's name in `versions`.
pub fn label(endpoint: &Endpoint) -> String {
    match endpoint {
        Endpoint::Path(path) => std::path::absolute(path).as_deref().unwrap_or(path).display().to_string(),
        other => other.to_string(),
    }
}

/// The output's path, if what is there can be replaced all at once. Only a folder can take a name that ends with a slash.
pub fn replaceable(endpoint: &Endpoint, is_folder: bool) -> io::Result<Option<&Path>> {
    let Endpoint::Path(path) = endpoint else { return Ok(None) };
    if !is_folder && path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::Error::other("the stream is a file, and only a folder's path ends with a slash"));
    }
    Ok(Target::find(path, Foreign::Spare)?.map(|_| path.as_path()))
}

impl Output {
    pub async fn open(endpoint: &Endpoint, mode: Mode) -> io::Result<Self> {
        let file = match endpoint {
            Endpoint::Standard => File::from(io::stdout().as_fd().try_clone_to_owned()?),
            Endpoint::Path(path) => {
                let appends = match Target::find(path, Foreign::Spare)? {
                    Some(target) if mode == Mode::Stage => return StagedFile::new(target).map(Self::Staged),
                    Some(_) => mode == Mode::Append,
                    // A name for an open file, such as /dev/stdout. Whoever opened that has chosen what it keeps.
                    None => path.is_file(),
                };
                let mut options = tokio::fs::File::options();
                options.write(true).create(true).append(appends).truncate(!appends);
                options.open(path).await?.into_std().await
            }
            Endpoint::Udp(to) => {
                let socket = udp::open_sender(to)?.try_into()?;
                return Ok(Self::Udp {
                    socket,
                    to: to.address,
                    packet_bytes: to.packet_bytes.unwrap_or(UDP_PAYLOAD_BYTES),
                });
            }
        };
        Ok(if file.metadata()?.is_file() { Self::File(file) } else { Self::Pipe(file.into()) })
    }

    /// Whether a burst could harm the reader: UDP would drop it, and a player on a pipe would race through it.
    pub fn wants_pacing(&self, live: bool) -> bool {
        match self {
            Self::Udp { .. } => true,
            Self::Pipe(_) => live,
            Self::Staged(_) | Self::File(_) => false,
        }
    }

    /// `framed` data holds datagrams. Anything but UDP gets their bytes end to end.
    pub async fn write(&mut self, data: &[u8], framed: bool) -> io::Result<()> {
        let joined;
        let bytes = if framed && !matches!(self, Self::Udp { .. }) {
            joined = datagrams(data).collect::<Vec<_>>().concat();
            &joined
        } else {
            data
        };
        match self {
            Self::Staged(staged) => staged.file().write_all(bytes),
            Self::File(file) => file.write_all(bytes),
            Self::Pipe(pipe) => {
                pipe.write_all(bytes).await?;
                pipe.flush().await
            }
            Self::Udp { socket, to, packet_bytes } => {
                let parts: Vec<_> =
                    if framed { datagrams(data).collect() } else { data.chunks(*packet_bytes).collect() };
                for datagram in parts {
                    socket.send_to(datagram, *to).await?;
                }
                Ok(())
            }
        }
    }

    /// The stream is whole and verified.
    pub async fn commit(self) -> io::Result<()> {
        let Self::Staged(staged) = self else { return Ok(()) };
        tokio::task::spawn_blocking(|| staged.commit()).await?
    }
}
