//! Every limit and timeout, with its reason.

use std::time::Duration;

// Clients.

/// Past this, a new connection waits in the kernel's queue. Each may hold about 1 MB on its way out.
pub const MAX_CONNECTIONS: usize = 1024;
/// More threads would only take processors from the node.
pub const MAX_THREADS: usize = 4;
/// A connection that brings no whole request for this long is closed.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A client that takes no byte for this long is dropped, since what it reads cannot be evicted.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(300);

// Origins.

/// Long enough for three lost SYNs.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest silence of an origin, before its answer or within it.
pub const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// As many as Go's client follows, and so Docker.
pub const MAX_REDIRECTS: usize = 10;
/// A fetch is given up after this many requests in a row that bring nothing new.
pub const MAX_FRUITLESS_REQUESTS: u32 = 3;
/// The pause after each such request.
pub const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Each takes a kilobyte or two.
pub const MAX_DESCRIPTIONS: usize = 4096;
/// One for each repository and user that is pulled from at a time.
pub const MAX_TOKENS: usize = 1024;
/// A token service's answer. Tokens with certificate chains take about 5 kB.
pub const MAX_TOKEN_BYTES: usize = 64 << 10;
/// A page of a hub's listing has 1,000 files, in about 500 kB.
pub const MAX_LISTING_BYTES: usize = 16 << 20;

// Caching.

/// The origin checks a client's credentials again after this, so that revoking them has an effect.
pub const ADMISSION_LIFETIME: Duration = Duration::from_secs(60);
/// With no validator and no cache headers, a request shares a running fetch only if that is no older than this.
pub const SHARING_WINDOW: Duration = Duration::from_secs(10);
/// Such content is not worth sharing up to this size: its fetch is over before another host could join.
pub const UNSHARED_BYTES: u64 = 128 << 10;
/// How long a range waits for the fetch to reach it, before it is asked of the origin. Some clients give up at 10 s.
pub const RANGE_PATIENCE: Duration = Duration::from_secs(5);

// Published folders.

/// The folders whose listings are kept in memory.
pub const MAX_LISTINGS: usize = 8;
/// About 150 MB of memory.
pub const MAX_LISTED_ITEMS: usize = 1_000_000;
/// One chunk, which is the least that is read from disk.
pub const LISTING_READ_BYTES: u64 = 64 << 10;
/// As many as Linux follows.
pub const MAX_LINKS: usize = 40;

// Live streams.

/// The streams that are viewed at once.
pub const MAX_CHANNELS: usize = 64;
/// How far a viewer may fall behind before it skips ahead: 8 s at 8 Mbit/s.
pub const WINDOW_BYTES: usize = 8 << 20;
/// What a piece counts for at least, so that tiny ones fill a window too.
pub const MIN_PIECE_WEIGHT: usize = 256;
/// How long a first viewer waits for the stream, which may have begun only just now.
pub const START_PATIENCE: Duration = Duration::from_secs(5);
/// The longest wait for a running stream's first bytes, or its first segment.
pub const KEYFRAME_PATIENCE: Duration = Duration::from_secs(30);
/// A stream is received for this long after its last viewer, so that a player that reconnects starts at once.
pub const LINGER: Duration = Duration::from_secs(5);
/// Segments are cut for this long after a player's last request.
pub const PLAYER_PATIENCE: Duration = Duration::from_secs(30);
/// A segment ends at the first keyframe after this. It is just under 2 s, so that 60 frames at any rate make one.
pub const SHORTEST_SEGMENT: Duration = Duration::from_millis(1900);
/// Timestamps that are further apart have jumped.
pub const LONGEST_SEGMENT: Duration = Duration::from_secs(60);
/// What a segment has beyond this is dropped, up to the next keyframe.
pub const MAX_SEGMENT_BYTES: usize = 32 << 20;
/// Players start three from the end.
pub const LISTED_SEGMENTS: usize = 6;
/// A segment must stay for as long again as it was listed (RFC 8216, 6.2.2).
pub const KEPT_SEGMENTS: usize = 2 * LISTED_SEGMENTS + 1;
/// All those of one stream together.
pub const KEPT_SEGMENT_BYTES: usize = 128 << 20;
