//! Sending a request to an origin: its redirects, and who gets to see credentials.

use std::{
    error::Error as _,
    io,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use hashlink::LruCache;
use hyper::{
    HeaderMap, Method, StatusCode,
    header::{ACCEPT_ENCODING, AUTHORIZATION, HeaderValue, LOCATION},
};
use rustls::{ClientConfig, RootCertStore};
use treecast_node::backend::Key;
use url::Url;

use super::{
    target::Target,
    tokens::{Challenge, read_token},
};
use crate::{
    hub, lock,
    reply::Failure,
    traffic::Traffic,
    tuning::{CONNECT_TIMEOUT, MAX_REDIRECTS, MAX_TOKEN_BYTES, MAX_TOKENS, READ_TIMEOUT},
};

pub struct Client {
    http: reqwest::Client,
    /// One that has expired is refused by its registry, and then replaced.
    tokens: Mutex<LruCache<Key, HeaderValue>>,
    traffic: Traffic,
}

/// An origin's response, at the end of its redirects.
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub was_redirected: bool,
    /// Whether it comes from the scheme, host and port that were asked.
    is_from_first_host: bool,
    body: reqwest::Response,
    traffic: Traffic,
}

impl Client {
    /// It trusts the system's roots, and follows the proxy variables.
    pub fn new(traffic: Traffic) -> io::Result<Self> {
        // A system with no roots can still use plain origins.
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        #[allow(deprecated, reason = "it is what a node uses")]
        let provider = rustls::crypto::ring::default_provider();
        let tls = ClientConfig::builder_with_provider(Arc::new(provider));
        let tls = tls.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.with_root_certificates(roots).with_no_client_auth())
            .user_agent(concat!("treecast/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(READ_TIMEOUT);
        let http = builder.build().map_err(io::Error::other)?;
        Ok(Self { http, tokens: Mutex::new(LruCache::new(MAX_TOKENS)), traffic })
    }

    /// Sends a request with these further headers. If a registry asks for a token, it gets one and tries again.
    pub async fn send(&self, target: &Target, method: Method, further: HeaderMap) -> Result<Answer, Failure> {
        let mut headers = target.headers.clone();
        headers.extend(further);
        let token_key = target.token_key();
        let known = token_key.and_then(|key| lock(&self.tokens).get(&key).cloned());
        let answer = self.follow(&target.url, &method, &headers, known.or(target.credentials.clone())).await?;
        let Some((key, challenge)) = token_key.zip(answer.challenge()) else { return Ok(answer) };
        let grant = self.ask_token_service(target, challenge.token_url()).await?;
        let Some(token) = read_token(&grant.read_all(MAX_TOKEN_BYTES).await?) else { return Ok(answer) };
        lock(&self.tokens).insert(key, token.clone());
        self.follow(&target.url, &method, &headers, Some(token)).await
    }

    /// Shows a target's credentials to the token service that its origin has named.
    pub async fn ask_token_service(&self, target: &Target, url: Url) -> Result<Answer, Failure> {
        let is_downgrade = target.url.scheme() == "https" && url.scheme() != "https";
        let credentials = target.credentials.clone().filter(|_| !is_downgrade);
        self.follow(&url, &Method::GET, &HeaderMap::new(), credentials).await
    }

    async fn follow(
        &self,
        first: &Url,
        method: &Method,
        headers: &HeaderMap,
        credentials: Option<HeaderValue>,
    ) -> Result<Answer, Failure> {
        let mut headers = headers.clone();
        headers.extend(credentials.map(|value| (AUTHORIZATION, value)));
        // Ranges and digests count the content's own bytes.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let mut url = first.clone();
        let mut carried = HeaderMap::new();
        let mut is_from_first_host = true;
        for redirects in 0..=MAX_REDIRECTS {
            let request = self.http.request(method.clone(), url.clone()).headers(headers.clone());
            let mut response = request.send().await.map_err(|error| explain(&url, error))?;
            let Some(next) = redirect_of(&url, &response)? else {
                let (status, mut headers) = (response.status(), std::mem::take(response.headers_mut()));
                headers.extend(carried);
                let (was_redirected, traffic) = (redirects > 0, self.traffic.clone());
                return Ok(Answer { status, headers, was_redirected, is_from_first_host, body: response, traffic });
            };
            hub::carry_over(response.headers(), &mut carried);
            if next.origin() != first.origin() {
                is_from_first_host = false;
                headers.remove(AUTHORIZATION);
            }
            url = next;
        }
        Err(Failure::bad_gateway(format!("the origin redirects more than {MAX_REDIRECTS} times")))
    }
}

fn redirect_of(url: &Url, response: &reqwest::Response) -> Result<Option<Url>, Failure> {
    if ![301, 302, 303, 307, 308].contains(&response.status().as_u16()) {
        return Ok(None);
    }
    let location = response.headers().get(LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let next = location.and_then(|location| url.join(location).ok());
    let next = next.filter(|next| matches!(next.scheme(), "http" | "https"));
    next.map(Some).ok_or_else(|| Failure::bad_gateway("the origin redirects to something that is no HTTP URL"))
}

/// It names only the host, since the rest of a URL may be a signature.
fn explain(url: &Url, error: reqwest::Error) -> Failure {
    let status = if error.is_timeout() { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
    let error = error.without_url();
    let cause = std::iter::successors(error.source(), |&cause| cause.source()).last().unwrap_or(&error);
    Failure::new(status, format!("cannot read from {}: {cause}", url.origin().ascii_serialization()))
}

impl Answer {
    /// The origin's own demand for a token. A host that it redirects to cannot ask for credentials.
    pub fn challenge(&self) -> Option<Challenge> {
        Challenge::find(&self.headers).filter(|_| self.status == StatusCode::UNAUTHORIZED && self.is_from_first_host)
    }

    /// The next bytes of the body. One that breaks off ends with an error.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let data = self.body.chunk().await.map_err(|error| explain(self.body.url(), error))?;
        self.traffic.count_fetched(data.as_ref().map_or(0, Bytes::len));
        Ok(data)
    }

    pub async fn read_all(mut self, most_bytes: usize) -> Result<Vec<u8>, Failure> {
        let mut all = Vec::new();
        while let Some(data) = self.next().await? {
            all.extend_from_slice(&data);
            if all.len() > most_bytes {
                return Err(Failure::bad_gateway(format!("the origin's answer has over {most_bytes} bytes")));
            }
        }
        Ok(all)
    }
}
