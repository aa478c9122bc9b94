//! Filling a window from a live stream: its bare transport packets, cut so that each keyframe starts a piece.

use std::time::Duration;

use bytes::Bytes;
use tokio::{sync::watch, time::sleep};
use treecast_content::{Marker, datagrams, rtp_payload};
use treecast_node::{
    Error,
    backend::{LiveEvent, LiveFeed},
};
use treecast_proto::Block;

use super::window::{Piece, Window};
use crate::{reply::Failure, tuning::LINGER};

/// Runs until the stream ends, or nobody views it.
pub async fn run(feed: LiveFeed, window: watch::Sender<Window>) {
    let end = tokio::select! {
        end = receive(feed, &window) => end,
        () = until_unviewed(&window) => Err(Failure::unavailable("the stream was let go just then")),
    };
    window.send_modify(|window| window.end = Some(end));
}

async fn until_unviewed(window: &watch::Sender<Window>) {
    while !window.is_closed() {
        window.closed().await;
        if !window.borrow().is_empty() {
            sleep(LINGER).await;
        }
    }
}

async fn receive(mut feed: LiveFeed, window: &watch::Sender<Window>) -> Result<(), Failure> {
    let explain = |error| match error {
        Error::Invalid(reason) => Failure::not_found(reason),
        other => Failure::unavailable(other),
    };
    let mut unpacker = Unpacker::default();
    loop {
        match feed.next().await.map_err(explain)? {
            LiveEvent::Begin(announcement) => {
                let is_broken = !window.borrow().is_empty();
                unpacker = Unpacker { has_datagrams: announcement.datagrams, is_broken, ..Unpacker::default() };
            }
            LiveEvent::Gap => unpacker.is_broken = true,
            LiveEvent::Block(block) => {
                let pieces = unpacker.unpack(&block);
                window.send_modify(|window| pieces.into_iter().for_each(|piece| window.push(piece)));
                if block.last {
                    return Ok(());
                }
            }
        }
    }
}

/// Follows one run of a sender.
#[derive(Default)]
struct Unpacker {
    has_datagrams: bool,
    has_begun: bool,
    /// Whether something is missing before the next piece.
    is_broken: bool,
    marker: Marker,
}

impl Unpacker {
    fn unpack(&mut self, block: &Block) -> Vec<Piece> {
        let joins_late = !std::mem::replace(&mut self.has_begun, true) && block.seq > 0;
        let mut data = self.packets(&block.data);
        if joins_late {
            data = [self.packets(&block.tables), data].concat().into();
        }
        let mut cuts = self.marker.cut(data);
        if block.last {
            cuts.extend(std::mem::take(&mut self.marker).rest());
        }
        let stamp = Duration::from_micros(block.stamp_us);
        let piece = |cut: Block| Piece {
            data: cut.data,
            tables: Some(cut.tables).filter(|tables| !tables.is_empty()),
            stamp,
            follows_break: std::mem::take(&mut self.is_broken),
        };
        cuts.into_iter().filter(|cut| !cut.data.is_empty()).map(piece).collect()
    }

    /// Always a copy, so that a piece does not keep a connection's whole buffer in memory.
    fn packets(&self, framed: &[u8]) -> Bytes {
        if !self.has_datagrams {
            return Bytes::copy_from_slice(framed);
        }
        let payloads: Vec<_> = datagrams(framed).map(|datagram| rtp_payload(datagram).unwrap_or(datagram)).collect();
        payloads.concat().into()
    }
}
