//! The limits that every stream keeps.

use crate::Announcement;

/// The most trees that one stream may use.
pub const MAX_LANES: u32 = 16;
/// The largest block, before striping. It holds the largest UDP datagram with room to spare.
pub const MAX_BLOCK_BYTES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 255;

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

    /// How many lanes it takes to rebuild a block of a striped stream.
    pub fn data_lanes(&self) -> u32 {
        self.lanes - self.parity
    }

    /// Of two sessions with one name, the greater is the newer.
    pub fn age_order(&self) -> (u64, u64) {
        (self.started_ms, self.session)
    }
}
