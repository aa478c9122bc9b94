//! The limits that every stream keeps.

use crate::Announcement;

/// The most trees that one stream may use.
pub const MAX_LANES: u32 = 16;
/// The largest block, before striping. It holds the largest UDP datagram with room to spare.
pub const MAX_BLOCK_BYTES: usize = 1 << 20;
/// The `reason` in the part or outcome of a host that is receiving a chunked file. A leader of release 0.1 passes it
/// on, so the source can tell which of its receivers are too old.
pub const CARRIES_CHUNKS: &str = "fetching chunks";
const MAX_NAME_BYTES: usize = 255;
/// The length of an Ed25519 public key.
const KEY_BYTES: usize = 32;
/// Follows the key in the announcement of a file that travels as a manifest and chunks, and is followed by the most
/// trees that the file may use. Fields of their own would not do, because a leader of release 0.1 passes
/// announcements on without the fields that it does not know.
const CHUNKED_FORMAT: u8 = 2;
/// Follows both if the file's bytes are a packed folder.
const FOLDER_MARK: u8 = 1;
/// Follows the stream's name in a live session that has not started. Release 0.1 takes that for another stream.
const STANDBY_MARK: &str = " (standby)";

/// Checks a host, stream or zone name, and says what is wrong with it.
pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        Err(format!("a name has 1 to {MAX_NAME_BYTES} bytes, and this one has {}", name.len()))
    } else if name.chars().any(char::is_control) {
        Err(format!("the name {name:?} holds a control character"))
    } else {
        Ok(())
    }
}

impl Announcement {
    /// Says what is wrong with an announcement that no member may act on.
    pub fn check(&self) -> Result<(), String> {
        check_name(&self.name)?;
        if !(1..=MAX_LANES).contains(&self.lanes) {
            Err(format!("a stream uses 1 to {MAX_LANES} trees, not {}", self.lanes))
        } else if self.parity >= self.lanes {
            Err(format!("{} trees leave no room for data beside {} of parity", self.lanes, self.parity))
        } else if self.descriptions && (self.parity > 0 || !self.live) {
            Err("descriptions are live and take no parity".into())
        } else if !(self.rate_mbps.is_finite() && self.rate_mbps >= 0.0) {
            Err(format!("{} Mbit/s is not a rate", self.rate_mbps))
        } else {
            Ok(())
        }
    }

    /// Makes it the announcement of a file that travels as a manifest and chunks, on up to `max_trees` trees.
    #[doc(hidden)]
    pub fn mark_chunked(&mut self, max_trees: Option<u32>) {
        let max_trees = max_trees.map_or(0, |trees| trees.min(MAX_LANES) as u8);
        self.signer = [self.key(), &[CHUNKED_FORMAT, max_trees]].concat().into();
        self.lanes = 1;
        self.parity = 0;
    }

    /// Makes such a file's bytes a packed folder.
    #[doc(hidden)]
    pub fn mark_folder(&mut self) {
        self.signer = [&self.signer[..], &[FOLDER_MARK]].concat().into();
    }

    /// Whether they are.
    #[doc(hidden)]
    pub fn is_folder(&self) -> bool {
        self.is_chunked() && self.signer.get(KEY_BYTES + 2) == Some(&FOLDER_MARK)
    }

    /// Whether it is such a file. Release 0.1 sends files as numbered blocks, which no later release carries.
    #[doc(hidden)]
    pub fn is_chunked(&self) -> bool {
        !self.live && self.lanes == 1 && self.signer.get(KEY_BYTES) == Some(&CHUNKED_FORMAT)
    }

    /// The most trees that such a file may use; `None` for as many as are of use.
    #[doc(hidden)]
    pub fn max_trees(&self) -> Option<u32> {
        self.signer.get(KEY_BYTES + 1).copied().filter(|&trees| trees > 0).map(u32::from)
    }

    /// Makes it the announcement of a live session that starts only if the running one's sender dies.
    #[doc(hidden)]
    pub fn mark_standby(&mut self) {
        self.name.push_str(STANDBY_MARK);
        self.started_ms = 0;
    }

    /// The name that such a session will have; `None` for any other.
    #[doc(hidden)]
    pub fn stands_by_for(&self) -> Option<&str> {
        self.name.strip_suffix(STANDBY_MARK).filter(|_| self.live && self.started_ms == 0)
    }

    /// The name that its receivers ask for, whether or not it has started.
    #[doc(hidden)]
    pub fn stream_name(&self) -> &str {
        self.stands_by_for().unwrap_or(&self.name)
    }

    /// Makes it a session that started at this time.
    #[doc(hidden)]
    pub fn take_over(&mut self, started_ms: u64) {
        self.name.truncate(self.stream_name().len());
        self.started_ms = started_ms;
    }

    /// The source's public key.
    #[doc(hidden)]
    pub fn key(&self) -> &[u8] {
        &self.signer[..self.signer.len().min(KEY_BYTES)]
    }

    /// How many lanes it takes to rebuild a block of a striped stream.
    pub fn data_lanes(&self) -> u32 {
        self.lanes - self.parity
    }

    /// Of two sessions with one name, the greater is the newer.
    pub fn age_order(&self) -> (u64, u64) {
        (self.started_ms, self.session)
    }
}
