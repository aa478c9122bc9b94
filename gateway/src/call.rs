//! What the routes need to know of a client's request.

use std::net::{IpAddr, SocketAddr};

use hyper::{
    HeaderMap, Method,
    header::HOST,
    http::{request::Parts, uri::Authority},
};
use percent_encoding::percent_decode_str;

use crate::reply::Failure;

pub struct Call {
    /// `GET` or `HEAD`.
    pub method: Method,
    pub headers: HeaderMap,
    pub query: Option<String>,
    /// The gateway's URL as this client knows it, with no slash at the end.
    pub own_url: String,
}

impl Call {
    pub fn new(request: Parts, local: SocketAddr) -> Self {
        let host = request.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host.map_or(local.to_string(), |host| host.to_string());
        // A proxy in front of the gateway may add TLS.
        let is_secure = request.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let own_url = format!("{}://{host}", if is_secure { "https" } else { "http" });
        Self { method: request.method, headers: request.headers, query: request.uri.query().map(Into::into), own_url }
    }

    pub fn is_head(&self) -> bool {
        self.method == Method::HEAD
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.query.as_ref()?.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
    }
}

/// A stream's name from a part of a path.
pub fn decode_name(encoded: &str) -> Result<String, Failure> {
    let name = percent_decode_str(encoded).decode_utf8().map_err(|_| Failure::bad_request("a name is UTF-8"))?;
    treecast_proto::check_name(&name).map_err(Failure::bad_request)?;
    Ok(name.into())
}

/// A web site can point its own name at 127.0.0.1 and then read a port there through a visitor's browser. Its requests
/// still carry that name in this header.
pub fn cannot_be_rebound(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
