//! What the gateway uses of the node in whose process it runs: the group's `cache`, `published` content by byte
//! ranges, and `live` streams.

mod cache;
mod disk;
mod live;
mod published;
mod reader;

pub use cache::{Cache, Generation, Key, Upstream};
pub(crate) use cache::{CacheFolder, is_cache_stream};
pub use live::{LiveEvent, LiveFeed, LiveStreams};
pub use published::{Catalog, Published};
pub use reader::{Reader, Source};

/// One node's side of a gateway.
#[derive(Clone)]
pub struct Backend {
    /// Objects that are fetched once for the whole group.
    pub cache: Cache,
    /// Published versions.
    pub catalog: Catalog,
    /// Live streams.
    pub live: LiveStreams,
}
