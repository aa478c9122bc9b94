//! Something to ask an origin for, on one client's behalf.

use std::sync::Arc;

use hyper::{
    HeaderMap,
    header::{ACCEPT, AUTHORIZATION, HeaderValue, USER_AGENT},
};
use treecast_node::backend::Key;
use url::Url;

use super::config::Origin;

#[derive(Clone)]
pub struct Target {
    pub origin: Arc<Origin>,
    pub url: Url,
    /// All of the client's headers that an origin gets to see, but for its credentials.
    pub headers: HeaderMap,
    /// The client's, or else the operator's.
    pub credentials: Option<HeaderValue>,
    /// If a registry's challenge is to be answered with a token: the repository that it is for.
    pub repository: Option<String>,
}

impl Target {
    pub fn new(origin: Arc<Origin>, url: Url, request: &HeaderMap) -> Self {
        let passed = request.iter().filter(|(name, _)| [ACCEPT, USER_AGENT].contains(name));
        let headers = passed.map(|(name, value)| (name.clone(), value.clone())).collect();
        let mut credentials = request.get(AUTHORIZATION).or(origin.credentials()).cloned();
        credentials.iter_mut().for_each(|value| value.set_sensitive(true));
        Self { origin, url, headers, credentials, repository: None }
    }

    /// A key for all that the origin's answer may depend on. It stays on this host.
    pub fn private_key(&self) -> Key {
        let headers = self.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        Key::of([self.url.as_str().as_bytes(), self.credential_bytes()].into_iter().chain(headers))
    }

    /// A key for the token that would admit it. It stays on this host.
    pub fn token_key(&self) -> Option<Key> {
        let is_token = self.credential_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"));
        let repository = self.repository.as_ref().filter(|_| !is_token)?;
        Some(Key::of([self.origin.base().as_str().as_bytes(), repository.as_bytes(), self.credential_bytes()]))
    }

    fn credential_bytes(&self) -> &[u8] {
        self.credentials.as_ref().map_or(&[], HeaderValue::as_bytes)
    }
}
