//! An origin as the operator names it, and the URLs that lie under it.

use std::{collections::HashMap, fmt, str::FromStr, sync::Arc};

use headers::{Authorization, HeaderMapExt};
use hyper::{
    HeaderMap,
    header::{AUTHORIZATION, HeaderValue},
};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::reply::Failure;

/// `NAME=URL`. A user and a password in the URL are sent for clients that bring no credentials.
#[derive(Clone)]
pub struct Origin {
    name: String,
    /// It ends with a slash, and has no user.
    base: Url,
    credentials: Option<HeaderValue>,
}

impl FromStr for Origin {
    type Err = String;

    /// An error never repeats the text, which may hold a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let (name, url) = text.trim().split_once('=').ok_or("expected NAME=URL, such as hub=https://huggingface.co")?;
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.:".contains(letter);
        if !name.starts_with(|first: char| first.is_ascii_alphanumeric()) || !name.chars().all(is_plain) {
            return Err("an origin's name has letters and digits, and after the first also - _ . and :".into());
        }
        let base = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut base = base.ok_or(format!("the origin {name} needs a URL that starts with http:// or https://"))?;
        if base.query().is_some() || base.fragment().is_some() {
            return Err(format!("the URL of the origin {name} must end with its path, and have no ? or #"));
        }
        let credentials = take_credentials(&mut base);
        base.set_path(&format!("{}/", base.path().trim_end_matches('/')));
        Ok(Self { name: name.into(), base, credentials })
    }
}

fn take_credentials(url: &mut Url) -> Option<HeaderValue> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (user, password) = (decode(url.username()), url.password().map(decode));
    if user.is_empty() && password.is_none() {
        return None;
    }
    url.set_username("").and(url.set_password(None)).expect("an HTTP URL has a host");
    let mut headers = HeaderMap::new();
    headers.typed_insert(Authorization::basic(&user, &password.unwrap_or_default()));
    headers.remove(AUTHORIZATION)
}

impl fmt::Debug for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}={}", self.name, self.base)
    }
}

impl Origin {
    /// What clients call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn base(&self) -> &Url {
        &self.base
    }

    pub(crate) fn credentials(&self) -> Option<&HeaderValue> {
        self.credentials.as_ref()
    }

    /// The URL of a client's path, which is still percent-encoded.
    pub(crate) fn locate(&self, path: &str, query: Option<&str>) -> Result<Url, Failure> {
        // Servers differ in what they take for a step up: some decode first, or split at \, or drop what follows a ;.
        let decoded: Vec<u8> = percent_decode_str(path).collect();
        let steps_up = |segment: &[u8]| segment == b".." || segment.starts_with(b"..;");
        let leaves = decoded.split(|byte| b"/\\".contains(byte)).any(steps_up);
        let mut url = self.base.clone();
        url.set_path(&format!("{}{path}", self.base.path()));
        url.set_query(query);
        if leaves || !url.as_str().starts_with(self.base.as_str()) {
            return Err(Failure::bad_request("a path must not lead out of its origin"));
        }
        Ok(url)
    }
}

/// By name.
pub struct Origins(HashMap<String, Arc<Origin>>);

impl Origins {
    pub fn new(origins: Vec<Origin>) -> Self {
        Self(origins.into_iter().map(|origin| (origin.name.clone(), Arc::new(origin))).collect())
    }

    pub fn get(&self, name: &str) -> Result<Arc<Origin>, Failure> {
        let unknown = || Failure::not_found(format!("this node was not started with --origin {name}=URL"));
        self.0.get(name).cloned().ok_or_else(unknown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_leads_out_of_the_origin() {
        let origin: Origin = "a=http://a.invalid/pub".parse().unwrap();
        for path in ["..", "../x", "a/../../x", "%2e%2E/x", "..%2fx", "..\\x", "a%5c..%5cx", "..;/x", ".%2e"] {
            assert!(origin.locate(path, None).is_err(), "{path}");
        }
        for path in ["", "/b.invalid/x", "@b.invalid", "http://b.invalid/", "refs%2Fpr%2F1/a..b"] {
            assert_eq!(origin.locate(path, Some("q")).unwrap().as_str(), format!("http://a.invalid/pub/{path}?q"));
        }
    }

    #[test]
    fn a_password_is_neither_shown_nor_part_of_a_url() {
        let origin: Origin = "a=https://me:s%40cret@a.invalid".parse().unwrap();
        assert_eq!(format!("{origin:?}"), "a=https://a.invalid/");
        assert_eq!(origin.credentials().unwrap(), "Basic bWU6c0BjcmV0");
        for bad in ["https://me:secret@a.invalid/?a=b", "a=me:secret@a.invalid", "a=http://me:secret@a.invalid?x", "="]
        {
            assert!(!bad.parse::<Origin>().unwrap_err().contains("secret"));
        }
    }
}
