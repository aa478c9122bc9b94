//! What an origin says of some content, apart from its bytes.

use std::time::{Duration, Instant, SystemTime};

use headers::{Age, CacheControl, ContentLength, ContentRange, Date, Expires, HeaderMapExt, LastModified};
use hyper::{
    HeaderMap, StatusCode,
    header::{
        ACCEPT_RANGES, AGE, CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, EXPIRES, HeaderName,
        HeaderValue, LAST_MODIFIED, PRAGMA,
    },
};

use super::digest::Digest;
use crate::{hub, origin::Answer};

/// These are about one connection, or about the origin's host, or would lead a client past the gateway.
const NOT_PASSED_ON: [&str; 13] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "alt-svc",
    "set-cookie",
    "strict-transport-security",
    "content-location",
    "location",
];

#[derive(Clone)]
pub struct Description {
    /// Those that hold for any part of the content.
    pub headers: HeaderMap,
    pub size: Option<u64>,
    pub validator: Validator,
    /// How long it may be used with no word from the origin. `None` if the origin does not say.
    pub freshness: Option<Duration>,
    pub has_ranges: bool,
    pub received: Instant,
}

/// What tells one state of some content from another.
#[derive(Clone, PartialEq)]
pub enum Validator {
    Digest(Digest),
    /// An entity tag that changes with any byte.
    Strong(HeaderValue),
    /// A date, or a tag that allows small differences.
    Weak(HeaderValue),
    Missing,
}

impl Description {
    /// From a response with all of the content or a part, or one to `HEAD`.
    pub fn of(answer: &Answer) -> Self {
        let given = &answer.headers;
        let is_partial = answer.status == StatusCode::PARTIAL_CONTENT;
        let size = match is_partial {
            true => given.typed_get::<ContentRange>().and_then(|range| range.bytes_len()),
            false => given.typed_get::<ContentLength>().map(|length| length.0),
        };
        let mut headers = end_to_end(given);
        for name in [CONTENT_LENGTH, CONTENT_RANGE, ACCEPT_RANGES, DATE] {
            headers.remove(name);
        }
        let mut freshness = freshness(given);
        if answer.was_redirected && freshness.is_some() {
            // It may lead elsewhere the next time, however long this target lasts.
            freshness = Some(Duration::ZERO);
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            given.get_all(CACHE_CONTROL).iter().for_each(|value| _ = headers.append(CACHE_CONTROL, value.clone()));
        }
        let has_ranges = is_partial || given.get(ACCEPT_RANGES).is_some_and(|units| units == "bytes");
        Self { headers, size, validator: validator(given), freshness, has_ranges, received: Instant::now() }
    }

    /// What is left of its freshness.
    pub fn remaining(&self) -> Duration {
        self.freshness.unwrap_or_default().saturating_sub(self.received.elapsed())
    }

    /// Its headers for a client, with the time that it has spent here.
    pub fn aged_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        let age = age(&headers).saturating_add(self.received.elapsed()).as_secs();
        if age > 0 {
            headers.insert(AGE, age.into());
        }
        headers
    }

    /// Whether a later response may be of the same content. A digest is checked on the bytes themselves.
    pub fn agrees_with(&self, later: &Self) -> bool {
        let has_same_size = self.size.zip(later.size).is_none_or(|(size, later)| size == later);
        let is_compared = matches!(self.validator, Validator::Strong(_) | Validator::Weak(_));
        has_same_size && (!is_compared || self.validator == later.validator)
    }
}

impl Validator {
    /// Whether two responses that have it are the same in every byte, so that one can continue the other.
    pub fn is_exact(&self) -> bool {
        matches!(self, Self::Digest(_) | Self::Strong(_))
    }
}

/// The headers of an origin's response that its client is to get.
pub fn end_to_end(headers: &HeaderMap) -> HeaderMap {
    let is_passed = |name: &HeaderName| {
        let is_for_this_hop = lists(headers, CONNECTION, name.as_str());
        !is_for_this_hop && !NOT_PASSED_ON.contains(&name.as_str()) && !hub::is_xet_header(name)
    };
    headers.iter().filter(|(name, _)| is_passed(name)).map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Whether a header's list has this item, with or without a value.
pub fn lists(headers: &HeaderMap, name: HeaderName, item: &str) -> bool {
    let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
    let mut names = values.flat_map(|value| value.split(',')).filter_map(|entry| entry.split('=').next());
    names.any(|name| name.trim().eq_ignore_ascii_case(item))
}

fn validator(headers: &HeaderMap) -> Validator {
    if let Some(tag) = headers.get(hub::LINKED_ETAG).or(headers.get(ETAG)).filter(|tag| !tag.is_empty()) {
        let is_weak = tag.as_bytes().starts_with(b"W/");
        return if is_weak { Validator::Weak(tag.clone()) } else { Validator::Strong(tag.clone()) };
    }
    // Content can change again within the second that its date names.
    let is_past = headers.typed_get::<LastModified>().is_some_and(|date| SystemTime::from(date) < date_of(headers));
    headers.get(LAST_MODIFIED).filter(|_| is_past).cloned().map_or(Validator::Missing, Validator::Weak)
}

/// RFC 9111, section 4.2, for a shared cache and with no heuristic.
fn freshness(headers: &HeaderMap) -> Option<Duration> {
    let control = headers.typed_get::<CacheControl>();
    let is_malformed = control.is_none() && headers.contains_key(CACHE_CONTROL);
    if is_malformed || lists(headers, CACHE_CONTROL, "no-cache") || lists(headers, PRAGMA, "no-cache") {
        return Some(Duration::ZERO);
    }
    let until_expiry = || {
        let expires = headers.typed_get::<Expires>().map_or(SystemTime::UNIX_EPOCH, SystemTime::from);
        headers.contains_key(EXPIRES).then(|| expires.duration_since(date_of(headers)).unwrap_or_default())
    };
    let lifetime = control.and_then(|control| control.s_max_age().or(control.max_age())).or_else(until_expiry)?;
    Some(lifetime.saturating_sub(age(headers)))
}

fn age(headers: &HeaderMap) -> Duration {
    headers.typed_get::<Age>().map_or(Duration::ZERO, |age| Duration::from_secs(age.as_secs()))
}

fn date_of(headers: &HeaderMap) -> SystemTime {
    headers.typed_get::<Date>().unwrap_or_else(|| SystemTime::now().into()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
        pairs
            .iter()
            .chain(&[("date", NOW)])
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect()
    }

    #[test]
    fn freshness_follows_the_cache_headers() {
        let seconds = |pairs| freshness(&headers(pairs)).map(|lifetime| lifetime.as_secs());
        assert_eq!(seconds(&[]), None);
        assert_eq!(seconds(&[("cache-control", "public")]), None);
        assert_eq!(seconds(&[("cache-control", "max-age=60, s-maxage=30"), ("age", "10")]), Some(20));
        assert_eq!(seconds(&[("cache-control", "max-age=60, No-Cache")]), Some(0));
        assert_eq!(seconds(&[("cache-control", "max-age=soon")]), Some(0));
        assert_eq!(seconds(&[("expires", "Sun, 06 Nov 1994 08:50:37 GMT")]), Some(60));
        assert_eq!(seconds(&[("expires", "0")]), Some(0));
    }

    #[test]
    fn a_date_validates_only_once_its_second_is_over() {
        assert!(validator(&headers(&[("last-modified", NOW)])) == Validator::Missing);
        assert!(validator(&headers(&[("last-modified", "Sun, 06 Nov 1994 08:49:36 GMT")])) != Validator::Missing);
    }
}
