//! Whether content may be given to another client, and under which key.
//!
//! A client gets a key only from a description that the origin has given to its own credentials. No key is made from
//! credentials, since keys travel in the group.

use std::time::Duration;

use hyper::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, VARY};
use treecast_node::backend::Key;

use super::description::{Description, Validator, lists};
use crate::{hub, origin::Target, tuning::UNSHARED_BYTES};

pub enum Sharing {
    /// Each request goes to the origin.
    Never,
    /// For as long as the origin describes it in the same way.
    Validated(Key),
    /// It has no validator, so one fetch serves for this long.
    WhileFresh(Key, Duration),
    /// It has no cache headers either, so one fetch serves those who ask while it runs.
    WhileFetched(Key),
}

impl Sharing {
    pub fn of(target: &Target, description: &Description) -> Self {
        let Description { headers, size, validator, freshness, .. } = description;
        let validator_bytes = match validator {
            // Only these bytes have this digest, in whichever repository and for whichever client.
            Validator::Digest(digest) => {
                let parts = [target.origin.base().as_str(), &digest.to_string()];
                return Self::Validated(Key::of(parts.map(str::as_bytes)));
            }
            Validator::Strong(value) | Validator::Weak(value) => value.as_bytes(),
            Validator::Missing => &[],
        };
        if is_personal(target, description) {
            return Self::Never;
        }
        let size_text = size.map(|size| size.to_string()).unwrap_or_default();
        let encoding = headers.get(CONTENT_ENCODING).map_or(&[][..], |value| value.as_bytes());
        let varied = target.headers.iter().filter(|(name, _)| lists(headers, VARY, name.as_str()));
        let varied = varied.flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let parts = [target.url.as_str().as_bytes(), validator_bytes, size_text.as_bytes(), encoding];
        let key = Key::of(parts.into_iter().chain(varied));
        match (validator, freshness) {
            (Validator::Missing, None) if size.is_none_or(|size| size > UNSHARED_BYTES) => Self::WhileFetched(key),
            (Validator::Missing, _) if description.remaining().is_zero() => Self::Never,
            (Validator::Missing, _) => Self::WhileFresh(key, description.remaining()),
            _ => Self::Validated(key),
        }
    }
}

/// Whether the origin forbids sharing, or might give another client other bytes under the same description.
fn is_personal(target: &Target, description: &Description) -> bool {
    let headers = &description.headers;
    let says = |directive| lists(headers, CACHE_CONTROL, directive);
    if says("no-store") || says("private") || lists(headers, VARY, "*") {
        return true;
    } else if target.credentials.is_none() || headers.contains_key(hub::LINKED_ETAG) {
        return false;
    }
    lists(headers, VARY, AUTHORIZATION.as_str()) || !description.validator.is_exact() && !says("public")
}
