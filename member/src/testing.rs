//! The cast and the props of the crate's story tests.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use rand::SeedableRng;
use treecast_proto::{
    Announcement, Chunk,
    id::{ClusterId, HostId, SessionId},
    message::Body,
};
use treecast_swarm::Peer;

use crate::{
    api::{Config, Output},
    outbox::Outbox,
    random::Random,
    wire::{LaneId, Pull},
};

/// When each story begins.
pub const START: Duration = Duration::from_secs(1000);
/// The host that the story is about.
pub const ME: Peer = peer(1);
pub const CLUSTER: ClusterId = ClusterId::from_wire(50).unwrap();
pub const SESSION: SessionId = SessionId::from_wire(60).unwrap();
pub const LANE: LaneId = LaneId { session: SESSION, index: 0 };
/// The source of [`live_announcement`].
pub const SOURCE: Peer = peer(99);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const fn peer(number: u8) -> Peer {
    let address = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, number)), 7400);
    Peer { id: HostId::from_wire(number as u64).unwrap(), address }
}

pub fn config() -> Config {
    Config::new(ME.to_wire(), "me".into())
}

pub fn random() -> Random {
    Random::seed_from_u64(0)
}

pub fn live_announcement() -> Announcement {
    Announcement {
        session: SESSION.to_wire(),
        name: "show".into(),
        source: Some(SOURCE.to_wire()),
        live: true,
        lanes: 1,
        ..Announcement::default()
    }
}

/// A version of the file `model`, from [`SOURCE`].
pub fn file_announcement(session: SessionId, started_ms: u64) -> Announcement {
    let mut announcement = Announcement {
        session: session.to_wire(),
        name: "model".into(),
        live: false,
        signer: vec![1; 32].into(),
        started_ms,
        ..live_announcement()
    };
    announcement.mark_chunked(None);
    announcement
}

/// A planned child's first pull of [`LANE`].
pub fn pull() -> Pull {
    Pull {
        lane: LANE,
        epoch: 1,
        next: None,
        waited: Duration::ZERO,
        window_bytes: 1 << 20,
        is_backup: false,
        replaces: None,
    }
}

/// A chunk of [`LANE`].
pub fn chunk(seq: u64, bytes: usize) -> Arc<Chunk> {
    Arc::new(Chunk { session: SESSION.to_wire(), seq, data: vec![0; bytes].into(), ..Chunk::default() })
}

/// Takes all the outputs.
pub fn drain(outbox: &mut Outbox) -> Vec<Output> {
    std::iter::from_fn(|| outbox.pop_output()).collect()
}

/// Takes all the outputs, and gives the messages to known hosts among them.
pub fn sent(outbox: &mut Outbox) -> Vec<(Peer, Body)> {
    let as_message = |output| match output {
        Output::Send { to, message } => Some((Peer::from_wire(to)?, message.body?)),
        _ => None,
    };
    drain(outbox).into_iter().filter_map(as_message).collect()
}
