//! Conditional requests and ranges, as RFC 9110 has them in sections 13 and 14.

use std::ops::Range;

use headers::{
    ContentRange, ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince, LastModified,
};
use http_range::{HttpRange, HttpRangeParseError};
use hyper::{
    HeaderMap, StatusCode,
    header::{ACCEPT_RANGES, CONTENT_LENGTH, HeaderValue, IF_RANGE, RANGE},
};

use crate::{
    call::Call,
    reply::{self, Body, Response, respond},
};

/// How a request for some content is answered.
pub struct Selection {
    pub status: StatusCode,
    /// The bytes of the body. An unknown end is `u64::MAX`. `None` if there is no body.
    pub span: Option<Range<u64>>,
    headers: HeaderMap,
}

impl Selection {
    /// `headers` and `size` are those of the whole content.
    pub fn new(call: &Call, mut headers: HeaderMap, size: Option<u64>) -> Self {
        if let Some(status) = failed_precondition(&call.headers, &headers) {
            return Self { status, span: None, headers };
        }
        let with_body = |span| Some(span).filter(|_| !call.is_head());
        let Some(size) = size else { return Self { status: StatusCode::OK, span: with_body(0..u64::MAX), headers } };
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        let range = call.headers.get(RANGE).filter(|_| !call.is_head() && is_unchanged(&call.headers, &headers));
        let (status, span) = match range.map(|range| HttpRange::parse_bytes(range.as_bytes(), size)) {
            Some(Err(HttpRangeParseError::NoOverlap)) => {
                headers.typed_insert(ContentRange::unsatisfied_bytes(size));
                return Self { status: StatusCode::RANGE_NOT_SATISFIABLE, span: None, headers };
            }
            Some(Ok(ranges)) if ranges.len() == 1 && ranges[0].length > 0 => {
                let span = ranges[0].start..ranges[0].start + ranges[0].length;
                headers.typed_insert(ContentRange::bytes(span.clone(), size).expect("the range is not empty"));
                (StatusCode::PARTIAL_CONTENT, span)
            }
            // A server may answer several ranges, or a malformed one, with all of the content.
            _ => (StatusCode::OK, 0..size),
        };
        headers.insert(CONTENT_LENGTH, (span.end - span.start).into());
        Self { status, span: with_body(span), headers }
    }

    pub fn with_body(self, body: Body) -> Response {
        respond(self.status, self.headers, body)
    }

    pub fn without_body(self) -> Response {
        self.with_body(reply::empty())
    }
}

fn failed_precondition(request: &HeaderMap, content: &HeaderMap) -> Option<StatusCode> {
    let tag = content.typed_get::<ETag>();
    let modified = content.typed_get::<LastModified>();
    let is_as_expected = match (request.typed_get::<IfMatch>(), request.typed_get::<IfUnmodifiedSince>()) {
        (Some(tags), _) => tags.is_any() || tag.as_ref().is_some_and(|tag| tags.precondition_passes(tag)),
        (None, Some(since)) => modified.is_none_or(|modified| since.precondition_passes(modified.into())),
        (None, None) => true,
    };
    if !is_as_expected {
        return Some(StatusCode::PRECONDITION_FAILED);
    }
    let is_known = match (request.typed_get::<IfNoneMatch>(), request.typed_get::<IfModifiedSince>()) {
        (Some(tags), _) => tags == IfNoneMatch::any() || tag.is_some_and(|tag| !tags.precondition_passes(&tag)),
        (None, Some(since)) => modified.is_some_and(|modified| !since.is_modified(modified.into())),
        (None, None) => false,
    };
    is_known.then_some(StatusCode::NOT_MODIFIED)
}

/// Whether the content is still that of which the client has a part.
fn is_unchanged(request: &HeaderMap, content: &HeaderMap) -> bool {
    let Some(condition) = request.typed_get::<IfRange>() else { return !request.contains_key(IF_RANGE) };
    let is_same_date = content.typed_get::<LastModified>().is_some_and(|date| condition == IfRange::date(date.into()));
    is_same_date || !condition.is_modified(content.typed_get().as_ref(), None)
}

#[cfg(test)]
mod tests {
    use hyper::Method;

    use super::*;

    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const EARLIER: &str = "Sat, 05 Nov 1994 08:49:37 GMT";
    const LATER: &str = "Mon, 07 Nov 1994 08:49:37 GMT";

    fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn select(request: &[(&str, &str)], size: Option<u64>) -> (u16, Option<Range<u64>>) {
        let call = Call { method: Method::GET, headers: headers(request), query: None, own_url: String::new() };
        let selection = Selection::new(&call, headers(&[("etag", "\"a\""), ("last-modified", DATE)]), size);
        (selection.status.as_u16(), selection.span)
    }

    #[test]
    fn each_form_of_range_selects_its_bytes() {
        for (range, expected) in [
            ("bytes=10-19", (206, Some(10..20))),
            ("bytes=90-", (206, Some(90..100))),
            ("bytes=90-18446744073709551615", (206, Some(90..100))),
            ("bytes=-5", (206, Some(95..100))),
            ("bytes=-500", (206, Some(0..100))),
            ("bytes=100-", (416, None)),
            ("bytes=0-1,5-6", (200, Some(0..100))),
            ("bytes=9-1", (200, Some(0..100))),
            ("lines=1-2", (200, Some(0..100))),
        ] {
            assert_eq!(select(&[("range", range)], Some(100)), expected, "{range}");
        }
        assert_eq!(select(&[("range", "bytes=-5")], Some(0)), (200, Some(0..0)));
        assert_eq!(select(&[("range", "bytes=5-")], None), (200, Some(0..u64::MAX)));
    }

    #[test]
    fn each_condition_is_held_against_the_validators() {
        for (name, value, status) in [
            ("if-none-match", "\"b\", W/\"a\"", 304),
            ("if-none-match", "*", 304),
            ("if-none-match", "\"b\"", 206),
            ("if-modified-since", DATE, 304),
            ("if-modified-since", EARLIER, 206),
            ("if-match", "\"b\"", 412),
            ("if-match", "\"a\"", 206),
            ("if-unmodified-since", EARLIER, 412),
            ("if-range", "\"a\"", 206),
            ("if-range", DATE, 206),
            ("if-range", LATER, 200),
            ("if-range", "W/\"a\"", 200),
            ("if-range", "nonsense", 200),
        ] {
            assert_eq!(select(&[("range", "bytes=1-"), (name, value)], Some(100)).0, status, "{name}: {value}");
        }
    }
}
