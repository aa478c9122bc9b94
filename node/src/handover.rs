//! Passing an open file, to be read or written, from a client to the node on its machine.
//!
//! The node binds an abstract Unix socket with a random name, and tells the client that name and a secret ticket over
//! their TLS connection. So only a holder of the group key can hand a file over, the node never opens a path, and a
//! client on another machine finds no such socket. Only Linux has abstract sockets; elsewhere the blocks are sent.

use std::{
    fs::File,
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::AsFd,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use tokio::io::Interest;
use treecast_proto::receive_reply::Handover;

const TICKET_BYTES: usize = 32;
/// A client sends its file to no socket whose name starts otherwise, whatever a node says.
const NAME_PREFIX: &str = "treecast-handover-";

/// The node's end, for one file.
pub struct Mailbox {
    socket: UnixDatagram,
    pub handover: Handover,
}

impl Mailbox {
    pub fn open() -> io::Result<Self> {
        let name = format!("{NAME_PREFIX}{}", hex::encode(crate::random_bytes::<16>()));
        let socket = UnixDatagram::bind_addr(&abstract_address(name.as_bytes())?)?;
        socket.set_nonblocking(true)?;
        let ticket = crate::random_bytes::<TICKET_BYTES>().to_vec().into();
        Ok(Self { socket, handover: Handover { socket: name.into(), ticket } })
    }

    /// Waits for a regular file that comes with the ticket. Any local user can send here, and is ignored.
    pub async fn receive(self) -> io::Result<File> {
        let socket = tokio::net::UnixDatagram::from_std(self.socket)?;
        // Comparing hashes takes the same time whatever the guess.
        let expected = blake3::hash(&self.handover.ticket);
        loop {
            let (ticket, file) = socket.async_io(Interest::READABLE, || read_one(&socket)).await?;
            let Some(file) = file.filter(|_| blake3::hash(&ticket) == expected) else { continue };
            return if file.metadata()?.is_file() {
                Ok(file)
            } else {
                Err(io::Error::other("it is not a regular file"))
            };
        }
    }
}

fn read_one(socket: impl AsFd) -> io::Result<([u8; TICKET_BYTES], Option<File>)> {
    let mut ticket = [0; TICKET_BYTES];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    #[cfg(target_os = "linux")]
    let flags = RecvFlags::CMSG_CLOEXEC;
    #[cfg(not(target_os = "linux"))]
    let flags = RecvFlags::empty();
    recvmsg(socket, &mut [IoSliceMut::new(&mut ticket)], &mut control, flags)?;
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((ticket, descriptor.map(File::from)))
}

/// The client's end. It fails if the node is on another machine.
pub fn send(handover: &Handover, file: &File) -> io::Result<()> {
    if !handover.socket.starts_with(NAME_PREFIX.as_bytes()) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.connect_addr(&abstract_address(&handover.socket)?)?;
    let descriptors = [file.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(&socket, &[IoSlice::new(&handover.ticket)], &mut control, SendFlags::empty())?;
    Ok(())
}

#[cfg(target_os = "linux")]
fn abstract_address(name: &[u8]) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    SocketAddr::from_abstract_name(name)
}

#[cfg(not(target_os = "linux"))]
fn abstract_address(_: &[u8]) -> io::Result<SocketAddr> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use super::*;

    #[tokio::test]
    async fn only_the_file_that_comes_with_the_ticket_is_taken() {
        let mailbox = Mailbox::open().unwrap();
        let [strangers, own] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        send(&Handover { ticket: vec![0; TICKET_BYTES].into(), ..mailbox.handover.clone() }, &strangers).unwrap();
        send(&mailbox.handover, &own).unwrap();
        mailbox.receive().await.unwrap().write_all(b"data").unwrap();
        assert_eq!([strangers, own].map(|file| file.metadata().unwrap().len()), [0, 4]);
    }
}
