//! The part of `send`: the stream's announcement, and a live stream's blocks.

use std::sync::Arc;

use bytes::Bytes;
use treecast_member::split;
use treecast_proto::{Announcement, Chunk, MAX_BLOCK_BYTES, mix};

use crate::{
    files::SIGNATURE_BYTES,
    scenario::Stream,
    time::{Micros, micros},
};

/// Each block's bytes start at another offset of one pattern, so a block in the wrong place shows.
const OFFSETS: u64 = 4093;

/// The number of the scenario's `[stream]`. Its extra streams follow.
pub const MAIN: usize = 0;

pub struct Sender {
    /// The number of the host that it runs on.
    pub host: usize,
    pub announcement: Announcement,
    /// Blocks published, over all sessions.
    pub blocks: u64,
    /// When each live block was.
    pub published_at: Vec<Micros>,
    pub began: Option<Micros>,
    /// Its member has said that every receiver has ended.
    pub finished: bool,
    /// It publishes no more.
    pub stopped: bool,
    /// The time from one block to the next.
    pub period: Micros,
    block_bytes: usize,
    /// The next block of the present session.
    seq: u64,
    pattern: Bytes,
}

impl Sender {
    pub fn new(number: usize, stream: &Stream, host: usize) -> Self {
        let mut announcement = stream.announcement();
        if number != MAIN {
            announcement.name = format!("extra-{number}");
        }
        let tracks = if stream.descriptions { announcement.lanes as usize } else { 1 };
        let block_bytes = (stream.block_bytes() as usize / tracks).min(MAX_BLOCK_BYTES);
        if !announcement.live {
            announcement.mark_chunked(stream.trees.map(|trees| trees.0 as u32));
        }
        Self {
            host,
            announcement,
            blocks: 0,
            published_at: Vec::new(),
            began: None,
            finished: false,
            stopped: false,
            period: micros(stream.block_ms.0 / 1e3),
            block_bytes,
            seq: 0,
            pattern: (0..block_bytes as u64 + OFFSETS).map(|at| mix(at, 0) as u8).collect(),
        }
    }

    pub fn begin_session(&mut self, session: u64) {
        self.announcement.session = session;
        self.seq = 0;
    }

    /// The first block that comes after `span` from now. All of a file is owed to everyone, so there it makes no odds.
    pub fn block_after(&self, span: Micros) -> u64 {
        self.blocks + if self.announcement.live && self.began.is_some() { span / self.period } else { 0 }
    }

    /// How many sequences of blocks a receiver gets.
    pub fn tracks(&self) -> usize {
        if self.announcement.descriptions { self.announcement.lanes as usize } else { 1 }
    }

    pub fn data(&self, seq: u64) -> Bytes {
        let start = (seq % OFFSETS) as usize;
        self.pattern.slice(start..start + self.block_bytes)
    }

    /// The chunks of the next live block.
    pub fn next_block(&mut self, now: Micros) -> Vec<Arc<Chunk>> {
        let block = Chunk {
            session: self.announcement.session,
            seq: self.seq,
            data: self.data(self.seq),
            // The stamp carries the block's number over all sessions, for the accounts.
            stamp_us: self.blocks,
            signer: self.announcement.signer.clone(),
            signature: self.pattern.slice(..SIGNATURE_BYTES),
            ..Chunk::default()
        };
        self.seq += 1;
        self.blocks += 1;
        self.published_at.push(now);
        let tracks = (0..self.tracks() as u32).map(|lane| Chunk { lane, ..block.clone() });
        tracks.flat_map(|track| split(&self.announcement, track)).map(Arc::new).collect()
    }
}
