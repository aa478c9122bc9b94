//! Responses and their bodies.

use std::{collections::VecDeque, fmt, io};

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    HeaderMap, StatusCode,
    body::Frame,
    header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue},
};

/// An error in it breaks the connection, so that the client cannot take it for whole.
pub type Body = UnsyncBoxBody<Bytes, io::Error>;
pub type Response = hyper::Response<Body>;

/// What a streamed body is made from. It is asked for more only when the client has room.
pub trait Content: Send + 'static {
    /// The next bytes. None means the end.
    fn next(&mut self) -> impl Future<Output = Result<Vec<Bytes>, Failure>> + Send;
}

/// The gateway's own reason for not giving something. Its text holds no credentials.
#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub reason: String,
}

impl Failure {
    pub fn new(status: StatusCode, reason: impl fmt::Display) -> Self {
        Self { status, reason: reason.to_string() }
    }

    pub fn not_found(reason: impl fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    pub fn bad_request(reason: impl fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    /// The fault is an origin's.
    pub fn bad_gateway(reason: impl fmt::Display) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, reason)
    }

    /// The fault is the group's, or this host's.
    pub fn unavailable(reason: impl fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }

    pub fn into_text(self) -> Response {
        respond(self.status, uncached("text/plain; charset=utf-8"), whole(format!("{}\n", self.reason)))
    }
}

pub fn respond(status: StatusCode, headers: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// The headers of content that may be different the next time.
pub fn uncached(media_type: &'static str) -> HeaderMap {
    let headers = [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-cache")];
    headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}

pub fn empty() -> Body {
    whole(Bytes::new())
}

pub fn whole(data: impl Into<Bytes>) -> Body {
    Full::new(data.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A body that begins with bytes that have been taken from the content already.
pub fn streamed(first: Vec<Bytes>, rest: impl Content) -> Body {
    let frames = try_unfold((VecDeque::from(first), rest), |(mut ready, mut rest)| async move {
        if ready.is_empty() {
            ready = rest.next().await.map_err(break_off)?.into();
        }
        Ok(ready.pop_front().map(|data| (Frame::data(data), (ready, rest))))
    });
    StreamBody::new(frames).boxed_unsync()
}

fn break_off(failure: Failure) -> io::Error {
    tracing::warn!(reason = failure.reason, "the gateway broke off a response");
    io::Error::other(failure.reason)
}

pub fn length_of(pieces: &[Bytes]) -> usize {
    pieces.iter().map(Bytes::len).sum()
}
