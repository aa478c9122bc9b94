//! Lets the chunks that are ready for a connection leave in one system call.

use std::{
    io::{self, IoSlice, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio_rustls::TlsStream;

use super::{Purpose, socket::Socket};
use crate::tuning::CORK_BULK_BYTES;

/// HTTP/2 flushes after each large frame, whether or not it has another, and again whenever its task runs. So the
/// flush that follows a large write is passed over, and the next does its work. No timer is involved.
pub struct Corked {
    stream: TlsStream<BufReader<Socket>>,
    more_may_follow: bool,
}

impl Corked {
    pub fn new(stream: impl Into<TlsStream<BufReader<Socket>>>, purpose: Purpose) -> Self {
        let mut stream = stream.into();
        let limit = Some(purpose.send_buffer());
        match &mut stream {
            TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(limit),
            TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(limit),
        }
        Self { stream, more_may_follow: false }
    }

    /// Takes as much as TLS has room for, and leaves the socket alone.
    fn encrypt(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        match &mut self.stream {
            TlsStream::Client(stream) => stream.get_mut().1.writer().write_vectored(parts),
            TlsStream::Server(stream) => stream.get_mut().1.writer().write_vectored(parts),
        }
    }
}

impl AsyncRead for Corked {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Corked {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut taken = self.encrypt(parts)?;
        if taken == 0 {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            taken = self.encrypt(parts)?;
        }
        self.more_may_follow = taken >= CORK_BULK_BYTES;
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.more_may_follow) {
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
