//! Writes a stream to a file, a pipe or UDP.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::{fd::AsFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;
use tokio::{io::AsyncWriteExt, net::UdpSocket};

use crate::{
    endpoint::{Endpoint, datagrams},
    exit::BadInput,
};

/// Bytes with no boundaries of their own go out as seven MPEG-TS packets at a time, as players expect.
const UDP_PAYLOAD_BYTES: usize = 1316;
/// How the name of a staged file starts and ends.
const STAGED: (&str, &str) = (".treecast-", ".part");

pub enum Output {
    /// Takes its name only when whole, and is deleted if dropped before.
    Staged {
        file: NamedTempFile,
        target: PathBuf,
        flusher: Flusher,
    },
    /// A regular file that is written in place.
    File(File),
    /// A pipe or a device, which may block for ever and so is written from another thread.
    Pipe(tokio::fs::File),
    Udp {
        socket: UdpSocket,
        to: SocketAddr,
    },
}

/// Writes a staged file to disk while it arrives, so that little is left to wait for at its end.
#[derive(Default)]
pub struct Flusher {
    unflushed: usize,
    running: Option<std::thread::JoinHandle<io::Result<()>>>,
}

impl Flusher {
    const BATCH_BYTES: usize = 2 << 20;

    pub fn wrote(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unflushed += bytes;
        if self.unflushed >= Self::BATCH_BYTES && self.running.as_ref().is_none_or(|flush| flush.is_finished()) {
            self.wait()?;
            let file = file.try_clone()?;
            (self.unflushed, self.running) = (0, Some(std::thread::Builder::new().spawn(move || file.sync_data())?));
        }
        Ok(())
    }

    /// The kernel reports a failed write only once, so no flush's result may be dropped.
    fn wait(&mut self) -> io::Result<()> {
        self.running
            .take()
            .map_or(Ok(()), |flush| flush.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

/// Finds an output that cannot be written before the stream is waited for. It leaves no file of its own.
pub fn check(endpoint: &Endpoint) -> Result<(), BadInput> {
    let Endpoint::Path(path) = endpoint else { return Ok(()) };
    let result = match fs::metadata(path) {
        Ok(found) if !found.is_dir() && !found.is_file() => Ok(()),
        Err(_) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => Err(io::ErrorKind::IsADirectory.into()),
        Ok(found) if found.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        _ => stage(path).map(drop),
    };
    result.map_err(|error| {
        BadInput(format!(
            "cannot write {endpoint}: {}",
            match error.kind() {
                io::ErrorKind::NotFound => "its directory does not exist".into(),
                kind => kind.to_string(),
            }
        ))
    })
}

fn stage(path: &Path) -> io::Result<Output> {
    // A symbolic link stays one.
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = target.parent().ok_or(io::ErrorKind::IsADirectory)?;
    remove_leftovers(folder);
    let mut builder = tempfile::Builder::new();
    let file =
        builder.prefix(STAGED.0).suffix(STAGED.1).permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    // Where there are no locks, nobody takes the file for a leftover either.
    let _ = file.as_file().lock();
    if let Ok(old) = fs::metadata(&target) {
        file.as_file().set_permissions(old.permissions())?;
    }
    Ok(Output::Staged { file, target, flusher: Flusher::default() })
}

/// A receiver that was killed leaves its staged file, but not its lock. An empty file may be about to get its lock.
fn remove_leftovers(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let is_staged =
            entry.file_name().to_str().is_some_and(|name| name.starts_with(STAGED.0) && name.ends_with(STAGED.1));
        if is_staged
            && entry.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

impl Output {
    pub async fn open(endpoint: &Endpoint, live: bool) -> io::Result<Self> {
        let file = match endpoint {
            Endpoint::Standard => File::from(io::stdout().as_fd().try_clone_to_owned()?),
            Endpoint::Path(path) if !live && fs::metadata(path).map_or(true, |found| found.is_file()) => {
                return stage(path);
            }
            Endpoint::Path(path) => tokio::fs::File::create(path).await?.into_std().await,
            Endpoint::Udp(to) => {
                let any: SocketAddr =
                    if to.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
                // Not connected, so that a player that is not listening yet is no error.
                return Ok(Self::Udp { socket: UdpSocket::bind(any).await?, to: *to });
            }
        };
        Ok(if file.metadata()?.is_file() { Self::File(file) } else { Self::Pipe(file.into()) })
    }

    /// Whether a burst could harm the reader: UDP would drop it, and a player on a pipe would race through it.
    pub fn wants_pacing(&self, live: bool) -> bool {
        match self {
            Self::Udp { .. } => true,
            Self::Pipe(_) => live,
            Self::Staged { .. } | Self::File(_) => false,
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
            Self::Staged { file, flusher, .. } => {
                file.as_file().write_all(bytes)?;
                flusher.wrote(file.as_file(), bytes.len())
            }
            Self::File(file) => file.write_all(bytes),
            Self::Pipe(pipe) => {
                pipe.write_all(bytes).await?;
                pipe.flush().await
            }
            Self::Udp { socket, to } => {
                let parts: Vec<_> =
                    if framed { datagrams(data).collect() } else { data.chunks(UDP_PAYLOAD_BYTES).collect() };
                for datagram in parts {
                    socket.send_to(datagram, *to).await?;
                }
                Ok(())
            }
        }
    }

    /// The stream is whole and verified.
    pub async fn commit(self) -> io::Result<()> {
        let Self::Staged { file, target, mut flusher } = self else { return Ok(()) };
        let commit = move || {
            flusher.wait()?;
            file.as_file().sync_all()?;
            file.persist(target)?;
            Ok(())
        };
        tokio::task::spawn_blocking(commit).await?
    }
}
