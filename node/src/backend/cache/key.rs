//! The name of a cached object.

use std::fmt;

use bytes::Bytes;
use treecast_catalog::ContentId;
use treecast_proto::{Announcement, id::SessionId};

const STREAM_PREFIX: &str = "gateway:";

/// A hash of all that tells an object from any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u128);

impl Key {
    /// The key of the object that these parts describe.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("treecast cache key 1");
        for part in parts {
            hasher.update(&(part.len() as u64).to_be_bytes()).update(part);
        }
        let mut bytes = [0; 16];
        hasher.finalize_xof().fill(&mut bytes);
        Self(u128::from_be_bytes(bytes))
    }

    pub(super) fn with(self, number: u64) -> Self {
        Self::of([&self.0.to_be_bytes()[..], &number.to_be_bytes()])
    }

    pub(super) fn from_wire(bytes: &[u8]) -> Option<Self> {
        Some(Self(u128::from_be_bytes(bytes.try_into().ok()?)))
    }

    pub(super) fn to_wire(self) -> Bytes {
        Bytes::copy_from_slice(&self.0.to_be_bytes())
    }

    /// What its manifest is called on disk.
    pub(super) fn content(self) -> ContentId {
        ContentId(self.0 as u64)
    }

    pub(super) fn stream_name(self, session: SessionId) -> String {
        format!("{STREAM_PREFIX}{self}#{session}")
    }

    /// The object that a stream carries.
    pub(super) fn of_stream(announcement: &Announcement) -> Option<Self> {
        let (key, _session) = announcement.name.strip_prefix(STREAM_PREFIX)?.split_once('#')?;
        u128::from_str_radix(key, 16).ok().map(Self)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", self.0)
    }
}

/// Whether a stream carries a cached object.
pub fn is_cache_stream(announcement: &Announcement) -> bool {
    Key::of_stream(announcement).is_some()
}
