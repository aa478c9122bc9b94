//! The gateway's port and its connections. It has threads of its own, so that no client can delay a stream.

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::Arc,
    thread::{self, available_parallelism},
    time::Duration,
};

use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use treecast_node::backend::Backend;

use crate::{
    origin::Origin,
    routes::Routes,
    traffic::Traffic,
    tuning::{IDLE_TIMEOUT, MAX_CONNECTIONS, MAX_THREADS},
};

/// A gateway that has its port, and does not answer yet.
pub struct Gateway {
    listener: std::net::TcpListener,
    origins: Vec<Origin>,
}

impl Gateway {
    /// Takes the port.
    pub fn bind(address: SocketAddr, origins: Vec<Origin>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, origins })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until the process ends.
    pub fn start(self, backend: Backend) -> io::Result<Traffic> {
        let threads = available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(threads).thread_name("gateway").enable_all().build()?;
        let traffic = Traffic::default();
        let is_on_loopback = self.address()?.ip().to_canonical().is_loopback();
        let serve = {
            let _within = runtime.enter();
            let routes = Routes::new(backend, self.origins, traffic.clone(), is_on_loopback);
            routes.and_then(|routes| Ok(accept(TcpListener::from_std(self.listener)?, Arc::new(routes))))
        };
        match serve {
            Ok(serve) => _ = thread::Builder::new().name("gateway".into()).spawn(move || runtime.block_on(serve))?,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error);
            }
        }
        Ok(traffic)
    }
}

async fn accept(listener: TcpListener, routes: Arc<Routes>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let place = places.clone().acquire_owned().await.expect("the semaphore is never closed");
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely, which a quick retry would not cure.
            tokio::time::sleep(Duration::from_millis(500)).await;
            continue;
        };
        let routes = routes.clone();
        tokio::spawn(async move {
            // A client that leaves or stalls is nothing to report.
            let _ = converse(stream, routes).await;
            drop(place);
        });
    }
}

async fn converse(mut stream: TcpStream, routes: Arc<Routes>) -> io::Result<()> {
    let local = stream.local_addr()?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(IDLE_TIMEOUT))?;
    #[cfg(target_os = "linux")]
    SockRef::from(&stream).set_tcp_user_timeout(Some(crate::tuning::STALL_TIMEOUT))?;
    let service = service_fn(move |request: Request<Incoming>| {
        let (routes, (head, _)) = (routes.clone(), request.into_parts());
        async move { Ok::<_, Infallible>(routes.answer(head, local).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let outcome = builder.serve_connection(TokioIo::new(&mut stream), service).await;
    if outcome.is_err_and(|error| error.is_user()) {
        // The body has failed. An HTTP/1.0 client would take an orderly close for its end, so it gets a reset.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    }
    Ok(())
}
