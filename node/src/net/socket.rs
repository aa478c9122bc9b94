//! The TCP socket under TLS: read in large pieces, and in short turns.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader, ReadBuf},
    net::TcpStream,
    task::coop,
};

use crate::tuning::{BYTES_PER_UNIT, READ_BUFFER_BYTES};

/// Left to itself, HTTP/2 reads megabytes before any other task runs. With turns of half a megabyte, a chunk is
/// verified and encrypted for every child while it is still in the processor's cache.
pub struct Socket(pub TcpStream);

impl Socket {
    pub fn buffered(stream: TcpStream) -> BufReader<Self> {
        BufReader::with_capacity(READ_BUFFER_BYTES, Self(stream))
    }

    /// Has the present runtime watch the socket, in place of the one that accepted it.
    pub fn adopt(&mut self) -> io::Result<()> {
        self.0 = TcpStream::from_std(socket2::SockRef::from(&self.0).try_clone()?.into())?;
        Ok(())
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(context, buffer))?;
        for _ in 0..(buffer.filled().len() - before) / BYTES_PER_UNIT {
            let Poll::Ready(unit) = coop::poll_proceed(context) else { break };
            unit.made_progress();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    /// Acknowledgements go out even when reading has used up the turn.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let write = poll_fn(|context| Pin::new(&mut self.0).poll_write_vectored(context, parts));
        pin!(coop::unconstrained(write)).poll(context)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
