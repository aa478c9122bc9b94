//! Opens a gRPC connection to a node.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::{Context, Poll},
};

use hyper::{
    Request, Response, Uri,
    body::Incoming,
    client::conn::http2::{Builder, SendRequest},
    rt::Executor as _,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::AsyncBufReadExt,
    net::{TcpSocket, TcpStream},
};
use tokio_rustls::TlsConnector;
use tonic::{
    body::Body,
    codegen::{BoxFuture, Service},
};

use super::{Purpose, Scope, cork::Corked, socket::Socket, tls};
use crate::{
    Error, Keys,
    tuning::{HANDSHAKE_TIMEOUT, MAX_FRAME_BYTES},
};

/// One connection, for tonic's generated clients. It closes when the last clone is dropped.
#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Body>,
    _scope: Arc<Scope>,
    /// The public key that the node proved.
    pub peer_key: Arc<[u8]>,
}

/// The address to send from: the one that the node listens on, if it names one that can reach `to`.
fn source_for(listen: IpAddr, to: SocketAddr) -> Option<IpAddr> {
    let usable = listen.is_ipv4() == to.is_ipv4() && listen.is_loopback() == to.ip().is_loopback();
    (usable && !listen.is_unspecified()).then_some(listen)
}

/// What a node needs to call others from its own address.
#[derive(Clone)]
pub struct Dialer {
    pub keys: Keys,
    pub listen: IpAddr,
}

impl Dialer {
    pub fn source_for(&self, to: SocketAddr) -> Option<IpAddr> {
        source_for(self.listen, to)
    }

    pub async fn connect(&self, to: SocketAddr, purpose: Purpose) -> Result<Channel, Error> {
        connect(&self.keys, self.source_for(to), to, purpose).await
    }
}

pub async fn connect(keys: &Keys, from: Option<IpAddr>, to: SocketAddr, purpose: Purpose) -> Result<Channel, Error> {
    connect_with(keys, from, to, purpose, |_| Ok(())).await.map(|(channel, ())| channel)
}

/// Like [`connect`], with a look at the socket before TLS takes it.
pub async fn connect_with<T>(
    keys: &Keys,
    from: Option<IpAddr>,
    to: SocketAddr,
    purpose: Purpose,
    inspect: impl FnOnce(&TcpStream) -> io::Result<T>,
) -> Result<(Channel, T), Error> {
    let attempt = async {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(from) = from {
            #[cfg(target_os = "linux")]
            nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::IpBindAddressNoPort, &true)?;
            socket.bind((from, 0).into())?;
        }
        // A node that restarts must get its port even if a connection of another has just used that number.
        socket.set_reuseaddr(true)?;
        let stream = socket.connect(to).await?;
        purpose.tune(&stream)?;
        let seen = inspect(&stream)?;
        Ok((secure(keys, stream, purpose).await?, seen))
    };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, attempt).await {
        Ok(Ok(connected)) => Ok(connected),
        Ok(Err(error)) if tls::is_wrong_key(&error) => Err(Error::WrongKey(to.to_string())),
        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
            Err(Error::unreachable(to, "what answers there is not treecast"))
        }
        Ok(Err(error)) => Err(Error::unreachable(to, error)),
        Err(_) => Err(Error::unreachable(to, format!("no answer in {HANDSHAKE_TIMEOUT:?}"))),
    }
}

async fn secure(keys: &Keys, stream: TcpStream, purpose: Purpose) -> io::Result<Channel> {
    let name = purpose.server_name().try_into().expect("the names are valid");
    let mut stream = TlsConnector::from(keys.ring().tls.client.clone()).connect(name, Socket::buffered(stream)).await?;
    let peer_key = tls::peer_key(stream.get_ref().1).into();
    if purpose.is_client() {
        // Waits for the node's first bytes, or for its refusal of our key. Nodes spare the round trip.
        stream.fill_buf().await?;
    }
    let scope = Scope::default();
    let (sender, connection) = Builder::new(scope.executor())
        .initial_stream_window_size(purpose.window())
        .initial_connection_window_size(purpose.window())
        .max_frame_size(MAX_FRAME_BYTES)
        .max_send_buf_size(purpose.send_buffer())
        .handshake(TokioIo::new(Corked::new(stream, purpose)))
        .await
        .map_err(io::Error::other)?;
    scope.executor().execute(connection);
    Ok(Channel { sender, _scope: Arc::new(scope), peer_key })
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<Self::Response, Self::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.sender.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let uri = Uri::builder().scheme("https").authority("treecast").path_and_query(request.uri().path());
        *request.uri_mut() = uri.build().expect("the path is a generated client's");
        Box::pin(self.sender.send_request(request))
    }
}
