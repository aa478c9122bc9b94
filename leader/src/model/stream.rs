//! Streams, and what their edges carry.

use std::sync::Arc;

use treecast_proto::{
    Announcement,
    id::{HostId, Mbps, SessionId},
};

use super::peer::Peer;
use crate::tuning::{LIVE_HEADROOM, UNKNOWN_RATE};

/// One session, as its source announced it. Leaders pass the announcement on unchanged, so it is kept whole.
#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub session: SessionId,
    pub source: Peer,
    announcement: Arc<Announcement>,
}

impl Stream {
    /// `None` for an announcement that nobody may act on.
    pub fn new(announcement: Announcement) -> Option<Self> {
        announcement.check().ok()?;
        Some(Self {
            session: SessionId::from_wire(announcement.session)?,
            source: Peer::new(announcement.source?)?,
            announcement: Arc::new(announcement),
        })
    }

    /// To pass on.
    pub fn announcement(&self) -> Announcement {
        Announcement::clone(&self.announcement)
    }

    pub fn name(&self) -> &str {
        &self.announcement.name
    }

    /// Whether it carries nothing until its sender takes over.
    pub fn is_standby(&self) -> bool {
        self.announcement.stands_by_for().is_some()
    }

    /// Whether the two are sessions of one stream, of which only one is heard at a time.
    pub fn is_same_stream_as(&self, other: &Self) -> bool {
        self.announcement.stream_name() == other.announcement.stream_name()
    }

    pub fn is_live(&self) -> bool {
        self.announcement.live
    }

    /// Whether it is a file that travels on a mesh. One from a source of release 0.1 travels on trees, as a live
    /// stream does.
    pub fn uses_mesh(&self) -> bool {
        self.announcement.is_chunked()
    }

    /// The sender is done. A finished file is still served to late receivers.
    pub fn is_finished(&self) -> bool {
        self.announcement.finished
    }

    /// The sender gave up before the end.
    pub fn is_aborted(&self) -> bool {
        self.announcement.aborted
    }

    pub fn lanes(&self) -> u32 {
        self.announcement.lanes
    }

    /// The most trees that a file may use; `None` for as many as are of use.
    pub fn max_trees(&self) -> Option<u32> {
        self.announcement.max_trees()
    }

    /// What each lane must be able to carry; `None` for as much as possible.
    pub fn lane_rate(&self) -> Option<Mbps> {
        lane_rate(&self.announcement).map(Mbps)
    }

    /// Of two sessions with one name, the greater is the newer.
    pub fn recency(&self) -> (u64, SessionId) {
        (self.announcement.started_ms, self.session)
    }
}

/// What each lane must be able to carry, in Mbit/s; `None` for as much as possible.
pub fn lane_rate(announcement: &Announcement) -> Option<f64> {
    let assumed = announcement.live.then_some(UNKNOWN_RATE);
    let rate = Mbps::from_wire(announcement.rate_mbps).or(assumed)?;
    Some(rate.0 * LIVE_HEADROOM / f64::from(announcement.data_lanes()))
}

/// What a host says of one edge into it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EdgeReport {
    pub session: SessionId,
    /// A file's edges into one host are numbered in this, the fastest first.
    pub lane: u32,
    /// `None` while the host has no parent.
    pub parent: Option<HostId>,
    pub child: HostId,
    pub mbps: f32,
    pub lag_blocks: u64,
    /// For a file: the rate while chunks were on their way.
    pub busy_mbps: f32,
    /// For a file: whether the child would have taken more.
    pub saturated: bool,
}
