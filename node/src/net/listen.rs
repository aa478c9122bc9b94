//! Accepts connections on the node's one port.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::{io::BufReader, net::TcpListener, runtime::Handle, sync::Semaphore};
use tokio_rustls::TlsAcceptor;
use tracing::debug;

use super::{Purpose, Scope, congestion::Congestion, cork::Corked, live_congestion, socket, tls, yielding};
use crate::{
    Error, Keys,
    service::Services,
    tuning::{
        HANDSHAKE_TIMEOUT, LONG_PATH, MAX_CALLS_PER_CONNECTION, MAX_CONNECTIONS, MAX_FRAME_BYTES, MAX_HANDSHAKES,
    },
};

/// Takes the port for both TCP and UDP. Port zero picks a free one.
pub fn bind(address: SocketAddr) -> Result<(std::net::TcpListener, std::net::UdpSocket), Error> {
    let socket = |kind, address: SocketAddr| -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(kind == Type::STREAM)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    let both = || -> io::Result<_> {
        let tcp = socket(Type::STREAM, address)?;
        tcp.listen(1024)?;
        let tcp = std::net::TcpListener::from(tcp);
        let udp = socket(Type::DGRAM, tcp.local_addr()?)?;
        Ok((tcp, udp.into()))
    };
    // A port that is free for TCP may be taken for UDP.
    let retries = if address.port() == 0 { 20 } else { 0 };
    (0..retries).fold(both(), |result, _| result.or_else(|_| both())).map_err(|error| {
        Error::Failed(match error.kind() {
            io::ErrorKind::AddrInUse => format!("cannot listen on {address}: the port is already in use"),
            io::ErrorKind::AddrNotAvailable => format!("cannot listen on {address}: this host has no such address"),
            _ => format!("cannot listen on {address}: {error}"),
        })
    })
}

/// Connections that carry files are handed to `data_runtime`.
pub async fn serve(listener: TcpListener, keys: Keys, services: Services, data_runtime: Handle) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                // Out of file descriptors, most likely, which a quick retry would not cure.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
        };
        let Ok(handshake) = handshakes.clone().try_acquire_owned() else { continue };
        let (keys, services, connections) = (keys.clone(), services.clone(), connections.clone());
        let data_runtime = data_runtime.clone();
        tokio::spawn(async move {
            let result = async {
                let accept = TlsAcceptor::from(keys.ring().tls.server.clone()).accept(socket::Socket::buffered(stream));
                let mut stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, accept).await??;
                drop(handshake);
                let _place = connections.try_acquire().map_err(|_| io::Error::other("too many connections"))?;
                if !matches!(Purpose::of(stream.get_ref().1.server_name()), Purpose::Bulk | Purpose::BulkClient) {
                    return converse(stream, &keys, services).await;
                }
                let on_data_threads = async move {
                    stream.get_mut().0.get_mut().adopt()?;
                    converse(stream, &keys, services).await
                };
                data_runtime.spawn(on_data_threads).await?
            };
            if let Err(error) = result.await {
                debug!(%from, %error, "a connection ended");
            }
        });
    }
}

async fn converse(
    stream: tokio_rustls::server::TlsStream<BufReader<socket::Socket>>,
    keys: &Keys,
    mut services: Services,
) -> io::Result<()> {
    let (socket, session) = stream.get_ref();
    let (purpose, peer_key) = (Purpose::of(session.server_name()), tls::peer_key(session));
    purpose.tune(&socket.get_ref().0)?;
    let socket = SockRef::from(&socket.get_ref().0);
    if matches!(purpose, Purpose::Bulk | Purpose::Probe) {
        services.congestion = Congestion::choose(&socket, LONG_PATH);
    }
    let sends_data = matches!(purpose, Purpose::Bulk | Purpose::Data).then(|| socket.try_clone()).transpose()?;
    let live_runs = services.live_runs();
    let steering = async {
        match sends_data {
            Some(socket) if purpose == Purpose::Data => live_congestion::run(socket).await,
            Some(socket) => yielding::run(socket, live_runs).await,
            None => std::future::pending().await,
        }
    };
    let scope = Scope::default();
    let connection = Builder::new(scope.executor())
        .initial_stream_window_size(purpose.window())
        .initial_connection_window_size(purpose.window())
        .max_frame_size(MAX_FRAME_BYTES)
        .max_send_buf_size(purpose.send_buffer())
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(Corked::new(stream, purpose)), services);
    tokio::select! {
        () = steering => unreachable!("it never returns"),
        result = connection => result.map_err(io::Error::other),
        () = keys.revoked(&peer_key) => Err(io::Error::other("its key was removed")),
    }
}
