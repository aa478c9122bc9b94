//! What a child and its parent say about one lane of a live stream, and what a host tells its leader of it.

use std::{ops::Range, time::Duration};

use treecast_proto::{
    self as proto,
    id::{HostId, Mbps, Seq, SessionId},
    message::Body,
};
use treecast_swarm::Peer;

use super::{decode_peers, encode_peers};
use crate::api::FlowVitals;

/// One tree of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneId {
    pub session: SessionId,
    pub index: u32,
}

impl LaneId {
    pub fn decode(session: u64, index: u32) -> Option<Self> {
        Some(Self { session: SessionId::from_wire(session)?, index })
    }
}

/// From a child: asks for a lane, acknowledges what has come, and shows that the child is alive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pull {
    pub lane: LaneId,
    /// A new epoch makes the parent start again from `next`.
    pub epoch: u32,
    /// `None` while the child has no position in the stream.
    pub next: Option<Seq>,
    /// For such a child: how long its receiver has waited.
    pub waited: Duration,
    /// How much may be in flight.
    pub window_bytes: usize,
    /// The plan gives the child another parent, so this one may refuse if its uplink is full.
    pub is_backup: bool,
    /// The parent that the child lost. That one's own parent has a copy to spare.
    pub replaces: Option<HostId>,
}

impl Pull {
    pub(super) fn decode(pull: proto::Pull) -> Option<Self> {
        Some(Self {
            lane: LaneId::decode(pull.session, pull.lane)?,
            epoch: pull.token,
            next: pull.next.map(Seq),
            waited: Duration::from_millis(pull.back_ms.into()),
            window_bytes: pull.window as usize,
            is_backup: pull.backup,
            replaces: HostId::from_wire(pull.replaces),
        })
    }

    pub fn refusal(&self) -> Refusal {
        Refusal::new(self.lane, self.epoch)
    }
}

impl From<Pull> for Body {
    fn from(pull: Pull) -> Self {
        Self::Pull(proto::Pull {
            session: pull.lane.session.to_wire(),
            lane: pull.lane.index,
            token: pull.epoch,
            next: pull.next.map(|seq| seq.0),
            back_ms: pull.waited.as_millis() as u32,
            window: pull.window_bytes as u32,
            backup: pull.is_backup,
            replaces: HostId::or_zero(pull.replaces),
        })
    }
}

/// From a parent: its sign of life, and how it stands.
#[derive(Clone, Debug, PartialEq)]
pub struct Keepalive {
    pub lane: LaneId,
    /// That of the pull which it answers.
    pub epoch: u32,
    /// The hosts from the source down to the parent; empty while that is cut off from the source.
    pub path: Vec<HostId>,
    /// Where the child's data starts.
    pub start: Option<Seq>,
    /// One past the last chunk that is in flight to the child.
    pub sent: Seq,
    /// One past the parent's newest chunk.
    pub head: Seq,
    /// The same at the source, as far as the parent knows.
    pub source_head: Seq,
}

impl Keepalive {
    pub(super) fn decode(beat: proto::Beat) -> Option<Self> {
        Some(Self {
            lane: LaneId::decode(beat.session, beat.lane)?,
            epoch: beat.token,
            path: beat.path.into_iter().map(HostId::from_wire).collect::<Option<_>>()?,
            start: beat.start.map(Seq),
            sent: Seq(beat.sent),
            head: Seq(beat.head),
            source_head: Seq(beat.source_head),
        })
    }
}

impl From<Keepalive> for Body {
    fn from(keepalive: Keepalive) -> Self {
        Self::Beat(proto::Beat {
            session: keepalive.lane.session.to_wire(),
            lane: keepalive.lane.index,
            token: keepalive.epoch,
            path: keepalive.path.into_iter().map(HostId::to_wire).collect(),
            start: keepalive.start.map(|seq| seq.0),
            sent: keepalive.sent.0,
            head: keepalive.head.0,
            source_head: keepalive.source_head.0,
            refused: false,
            referrals: Vec::new(),
        })
    }
}

/// From a parent: the child must find another.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub lane: LaneId,
    pub epoch: u32,
    /// Children of a parent that is full, which may have room themselves.
    pub referrals: Vec<Peer>,
}

impl Refusal {
    pub fn new(lane: LaneId, epoch: u32) -> Self {
        Self { lane, epoch, referrals: Vec::new() }
    }

    pub(super) fn decode(beat: &proto::Beat) -> Option<Self> {
        let lane = LaneId::decode(beat.session, beat.lane)?;
        Some(Self { lane, epoch: beat.token, referrals: decode_peers(&beat.referrals) })
    }
}

impl From<Refusal> for Body {
    fn from(refusal: Refusal) -> Self {
        Self::Beat(proto::Beat {
            session: refusal.lane.session.to_wire(),
            lane: refusal.lane.index,
            token: refusal.epoch,
            refused: true,
            referrals: encode_peers(&refusal.referrals),
            ..proto::Beat::default()
        })
    }
}

/// From a child: it wants no more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leave {
    pub lane: LaneId,
}

impl Leave {
    pub(super) fn decode(leave: proto::Leave) -> Option<Self> {
        Some(Self { lane: LaneId::decode(leave.session, leave.lane)? })
    }
}

impl From<Leave> for Body {
    fn from(leave: Leave) -> Self {
        Self::Leave(proto::Leave { session: leave.lane.session.to_wire(), lane: leave.lane.index })
    }
}

/// Asks a recovery neighbour, or the parent, for the chunks of a gap.
#[derive(Clone, Debug, PartialEq)]
pub struct Fetch {
    pub lane: LaneId,
    pub gap: Range<Seq>,
}

impl Fetch {
    pub(super) fn decode(fetch: proto::Fetch) -> Option<Self> {
        Some(Self { lane: LaneId::decode(fetch.session, fetch.lane)?, gap: Seq(fetch.from)..Seq(fetch.to) })
    }
}

impl From<Fetch> for Body {
    fn from(fetch: Fetch) -> Self {
        Self::Fetch(proto::Fetch {
            session: fetch.lane.session.to_wire(),
            lane: fetch.lane.index,
            from: fetch.gap.start.0,
            to: fetch.gap.end.0,
        })
    }
}

/// To the leader: too little comes from a parent, or nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Starvation {
    pub lane: LaneId,
    pub parent: HostId,
    /// What does get through.
    pub rate: Mbps,
}

impl From<Starvation> for Body {
    fn from(starvation: Starvation) -> Self {
        Self::Starved(proto::Starved {
            session: starvation.lane.session.to_wire(),
            lane: starvation.lane.index,
            parent: starvation.parent.to_wire(),
            mbps: starvation.rate.0,
        })
    }
}

/// One edge into the host, as each heartbeat reports it. A file's edges are numbered as lanes, the fastest first.
#[derive(Clone, Copy, Debug)]
pub struct FlowReport {
    pub lane: LaneId,
    pub parent: Option<HostId>,
    pub rate: Mbps,
    /// How far the host is behind the source.
    pub lag_blocks: u64,
    /// For a file: the rate while chunks were on their way.
    pub busy_rate: Option<Mbps>,
    /// For a file: the host would have taken more.
    pub saturated: bool,
}

impl FlowReport {
    pub fn to_vitals(self, stream: &str) -> FlowVitals {
        FlowVitals {
            stream: stream.into(),
            session: self.lane.session.to_wire(),
            lane: self.lane.index,
            parent: self.parent.map(HostId::to_wire),
            mbps: self.rate.0,
            lag_blocks: self.lag_blocks,
            ..FlowVitals::default()
        }
    }

    pub(super) fn encode(self) -> proto::FlowState {
        proto::FlowState {
            session: self.lane.session.to_wire(),
            lane: self.lane.index,
            parent: HostId::or_zero(self.parent),
            mbps: self.rate.0 as f32,
            lag_blocks: self.lag_blocks,
            busy_mbps: self.busy_rate.unwrap_or_default().0 as f32,
            saturated: self.saturated,
        }
    }
}
