//! Who may ask what, and which route answers.

use std::{io, net::SocketAddr, sync::Arc};

use hyper::{
    Method, StatusCode,
    header::{ALLOW, CONTENT_SECURITY_POLICY, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS},
    http::request::Parts,
};
use treecast_node::backend::Backend;

use crate::{
    call::{Call, cannot_be_rebound},
    files::Files,
    live::Live,
    mirror,
    origin::{Client, Origin, Origins},
    pull::Puller,
    registry,
    reply::{Failure, Response},
    traffic::Traffic,
};

const DIRECTIONS: &str = "the routes are /origin/NAME/PATH, /v2/, /files/NAME, /live/STREAM.ts and /live/STREAM.m3u8";
/// All routes are one site to a browser, so a script from one origin could otherwise read them all.
const NO_SCRIPTS: &str = "sandbox allow-same-origin allow-downloads";

pub struct Routes {
    origins: Origins,
    puller: Puller,
    files: Files,
    live: Live,
    is_on_loopback: bool,
}

impl Routes {
    pub fn new(backend: Backend, origins: Vec<Origin>, traffic: Traffic, is_on_loopback: bool) -> io::Result<Self> {
        let client = Arc::new(Client::new(traffic.clone())?);
        Ok(Self {
            origins: Origins::new(origins),
            puller: Puller::new(client, backend.cache, traffic.clone()),
            files: Files::new(backend.catalog, traffic.clone()),
            live: Live::new(backend.live, traffic),
            is_on_loopback,
        })
    }

    pub async fn answer(&self, request: Parts, local: SocketAddr) -> Response {
        let path = request.uri.path().to_owned();
        let answer = self.route(&path, &Call::new(request, local)).await;
        let mut response = answer.unwrap_or_else(|failure| {
            if failure.status.is_server_error() {
                // Not the query, which may hold a signature.
                tracing::warn!(path, reason = failure.reason, "the gateway cannot answer");
            }
            if path.starts_with("/v2/") { registry::explain(failure) } else { failure.into_text() }
        });
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(NO_SCRIPTS));
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    async fn route(&self, path: &str, call: &Call) -> Result<Response, Failure> {
        if self.is_on_loopback && !call.headers.get(HOST).is_none_or(|host| cannot_be_rebound(host.as_bytes())) {
            return Err(Failure::new(StatusCode::FORBIDDEN, "on loopback, ask for localhost or an IP address"));
        } else if !matches!(call.method, Method::GET | Method::HEAD) {
            return Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "the gateway only reads"));
        }
        let path = path.strip_prefix('/').unwrap_or(path);
        let (route, rest) = path.split_once('/').unwrap_or((path, ""));
        match route {
            "origin" => mirror::answer(&self.puller, &self.origins, rest, call).await,
            "v2" => registry::answer(&self.puller, &self.origins, rest, call).await,
            "files" => self.files.answer(rest, call).await,
            "live" => self.live.answer(rest, call).await,
            _ => Err(Failure::not_found(DIRECTIONS)),
        }
    }
}
