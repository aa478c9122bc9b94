//! A node's HTTP port: the dashboard, metrics, status and health checks. It only reads, and it needs no key.
//!
//! It has a thread of its own, so that no viewer can delay a stream.

mod dashboard;
mod history;
mod metrics;
mod watch;

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    str::FromStr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::Context;
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, StatusCode, body::Incoming, header, server::conn::http1};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};
use treecast::Node;
use treecast_gateway::{Traffic, cannot_be_rebound};
use watch::Watch;

use crate::{access, commands::status};

/// Past this, a new connection is closed at once.
const MAX_CONNECTIONS: usize = 256;
/// A connection carries one request, in this much time. The status of a very large group takes up to 25 s.
const CONNECTION_LIFE: Duration = Duration::from_secs(30);
/// A connection that has not said what it wants by then gives its place up.
const REQUEST_PATIENCE: Duration = Duration::from_secs(15);
const MAX_REQUEST_BYTES: usize = 32 << 10;
/// A node whose thread takes no work for this long is not alive.
const STUCK: Duration = Duration::from_secs(3);
/// Even if a name did get into a page as markup, it could load and run nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                              img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

type Response = hyper::Response<Full<Bytes>>;

/// `IP:PORT`, or a port on loopback.
#[derive(Clone, Copy, Debug)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        address.map(Self).map_err(|_| "expected PORT or IP:PORT, such as 7480 or 0.0.0.0:7480".into())
    }
}

/// Where a browser on this host finds a server that listens at this address.
pub fn url(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("http://localhost:{}/", address.port()),
        false => format!("http://{address}/"),
    }
}

/// Serves until the process ends.
pub struct Server {
    pub url: String,
    loopback: bool,
    node: OnceLock<Node>,
    /// Set if the node has a gateway.
    traffic: OnceLock<Traffic>,
    watch: Watch,
}

impl Server {
    pub fn start(Address(address): Address) -> anyhow::Result<Arc<Self>> {
        let listener =
            std::net::TcpListener::bind(address).with_context(|| format!("cannot serve HTTP on {address}"))?;
        listener.set_nonblocking(true)?;
        let (url, loopback) = (url(listener.local_addr()?), address.ip().to_canonical().is_loopback());
        tracing::info!(%url, "serving HTTP");
        let server =
            Arc::new(Self { url, loopback, node: OnceLock::new(), traffic: OnceLock::new(), watch: Watch::default() });
        let serving = server.clone();
        std::thread::Builder::new().name("http".into()).spawn(move || {
            if let Err(error) = access::block_on(serving.serve(listener)) {
                tracing::error!("the HTTP port failed: {error:#}");
            }
        })?;
        Ok(server)
    }

    /// Until this is called, the node counts as alive and not ready.
    pub fn show(self: &Arc<Self>, node: Node, traffic: Option<Traffic>) {
        if let Some(traffic) = traffic {
            self.traffic.get_or_init(|| traffic);
        }
        let (server, node) = (self.clone(), self.node.get_or_init(|| node).clone());
        let client = node.client();
        tokio::spawn(async move {
            let (status, rollouts) = (|| node.status(false), || client.versions(None));
            server.watch.run(node.name(), status, rollouts, || node.vitals().flows).await;
        });
    }

    async fn serve(self: Arc<Self>, listener: std::net::TcpListener) -> anyhow::Result<()> {
        let (listener, places) = (TcpListener::from_std(listener)?, Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // Out of file descriptors, most likely, which a quick retry would not cure.
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            };
            let Ok(place) = places.clone().try_acquire_owned() else { continue };
            let server = self.clone();
            tokio::spawn(async move {
                let answer = |request| async { Ok::<_, Infallible>(server.answer(request).await) };
                let connection = http1::Builder::new()
                    .keep_alive(false)
                    .timer(TokioTimer::new())
                    .header_read_timeout(REQUEST_PATIENCE)
                    .half_close(true)
                    .max_buf_size(MAX_REQUEST_BYTES)
                    .serve_connection(TokioIo::new(stream), hyper::service::service_fn(answer));
                // A viewer that leaves or stalls is nothing to report.
                let _ = timeout(CONNECTION_LIFE, connection).await;
                drop(place);
            });
        }
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        if self.loopback && !request.headers().get(header::HOST).is_none_or(|host| cannot_be_rebound(host.as_bytes())) {
            return text(StatusCode::FORBIDDEN, "on loopback, ask for localhost or an IP address");
        } else if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
            response.headers_mut().insert(header::ALLOW, header::HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let gateway = self.traffic.get().map(Traffic::totals);
        let ok = |kind, body: Bytes| respond(StatusCode::OK, kind, body);
        let unavailable = |reason: &str| text(StatusCode::SERVICE_UNAVAILABLE, reason);
        match (request.uri().path(), self.node.get()) {
            ("/dashboard.css", _) => ok("text/css; charset=utf-8", dashboard::STYLE.into()),
            ("/dashboard.js", _) => ok("text/javascript; charset=utf-8", dashboard::SCRIPT.into()),
            ("/healthz", Some(node)) if timeout(STUCK, node.is_alive()).await != Ok(true) => {
                unavailable("the node does not respond")
            }
            ("/healthz", _) => text(StatusCode::OK, "alive"),
            (_, None) => unavailable("the node is starting"),
            ("/readyz", Some(node)) if node.is_ready() => text(StatusCode::OK, "ready"),
            ("/readyz", _) => unavailable("the node has no leader"),
            ("/metrics", Some(node)) => {
                ok(metrics::CONTENT_TYPE, metrics::encode(node, gateway.unwrap_or_default()).into())
            }
            ("/status.json", _) => match &*self.watch.latest().await {
                watch::Sight { failure: Some(reason), .. } => unavailable(reason),
                sight => ok("application/json", format!("{}\n", status::to_json(&sight.status)).into()),
            },
            ("/", Some(node)) => {
                let query = request.uri().query().unwrap_or_default();
                let page = dashboard::page(node.name(), &*self.watch.latest().await, gateway, query);
                ok("text/html; charset=utf-8", page.into())
            }
            _ => text(StatusCode::NOT_FOUND, "the pages are /, /status.json, /metrics, /healthz and /readyz"),
        }
    }
}

fn text(status: StatusCode, line: &str) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{line}\n").into())
}

fn respond(status: StatusCode, kind: &'static str, body: Bytes) -> Response {
    hyper::Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)
        .body(Full::new(body))
        .expect("the headers are fixed")
}
