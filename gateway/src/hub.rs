//! What Hugging Face's clients need of a mirror.
//!
//! The hub describes a file in the headers of a redirect, which the gateway follows itself. And it tells a client of
//! Xet, its own storage protocol, in three ways: headers, a media type, and hashes in listings. A client that hears of
//! Xet fetches from that storage directly.

use hyper::{
    HeaderMap,
    header::{ACCEPT, HeaderName},
};
use serde_json::Value;

/// The hash of a file's content, whatever tag the server behind the redirect gives it.
pub const LINKED_ETAG: &str = "x-linked-etag";
const RIDE_ON_REDIRECTS: [&str; 3] = ["x-repo-commit", LINKED_ETAG, "x-linked-size"];

/// Keeps what a redirect says of its file. The first to say it counts.
pub fn carry_over(redirect: &HeaderMap, carried: &mut HeaderMap) {
    for name in RIDE_ON_REDIRECTS {
        if let Some(value) = redirect.get(name) {
            carried.entry(name).or_insert(value.clone());
        }
    }
}

pub fn is_xet_header(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-xet-")
}

/// From a link's parameters, such as `; rel="xet-auth"`.
pub fn is_xet_link(parameters: &str) -> bool {
    parameters.contains("rel=\"xet-") || parameters.contains("rel=xet-")
}

/// Makes a request ask for the file, and not for its place in Xet.
pub fn decline_xet(request: &mut HeaderMap) {
    if request.get_all(ACCEPT).iter().any(|value| value.to_str().is_ok_and(|types| types.contains("vnd.xet-"))) {
        request.remove(ACCEPT);
    }
}

/// Whether a path is like `api/models/OWNER/NAME/tree/REVISION`. Old repositories have no owner.
pub fn is_listing(path: &str) -> bool {
    let segments: Vec<_> = path.split('/').collect();
    matches!(
        segments[..],
        ["api", "models" | "datasets" | "spaces" | "kernels", _, "tree", ..]
            | ["api", "models" | "datasets" | "spaces" | "kernels", _, _, "tree", ..]
    )
}

/// A listing without its Xet hashes. `None` if it has none, or is no listing.
pub fn without_xet_hashes(listing: &[u8]) -> Option<Vec<u8>> {
    let mut files: Vec<Value> = serde_json::from_slice(listing).ok()?;
    let removed = files.iter_mut().filter_map(|file| file.as_object_mut()?.remove("xetHash")).count();
    serde_json::to_vec(&files).ok().filter(|_| removed > 0)
}
