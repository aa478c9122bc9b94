//! Handing a live stream's blocks to one local receiver: in order, put together, and no faster than it takes them.

use std::{sync::Arc, time::Duration};

use treecast_proto::{Announcement, Chunk};

use super::stripe;
use crate::{
    Output, ReceiverId,
    flow::{Flow, buffer::MAX_SEQ},
    io::Io,
};

/// How far a receiver is served ahead of what it has taken.
const CREDIT_BYTES: usize = 2 << 20;
/// Decoding costs more than joining, so a stripe of data gets this long to catch up with the parity.
const PARITY_GRACE: Duration = Duration::from_millis(15);

pub struct Reader {
    pub id: ReceiverId,
    since: Duration,
    /// One for a striped stream, and one each for descriptions.
    tracks: Vec<Track>,
    outstanding: usize,
}

struct Track {
    first_lane: usize,
    lanes: usize,
    /// How many of them make a block.
    needed: usize,
    /// The next block; `None` until the receiver has a position.
    next: Option<u64>,
    ended: bool,
}

impl Reader {
    /// `since` is when the receiver began to wait, and `resume` the first block that it lacks.
    pub fn new(id: ReceiverId, announcement: &Announcement, since: Duration, resume: Option<u64>) -> Self {
        let lanes = announcement.lanes as usize;
        let track = |first_lane, lanes, needed| Track { first_lane, lanes, needed, next: None, ended: false };
        let mut tracks = vec![track(0, lanes, announcement.data_lanes() as usize)];
        if announcement.descriptions {
            tracks = (0..lanes).map(|lane| track(lane, 1, 1)).collect();
        } else {
            tracks[0].next = resume.map(|seq| seq.min(MAX_SEQ));
        }
        Self { id, since, tracks, outstanding: 0 }
    }

    pub fn has_ended(&self) -> bool {
        self.tracks.iter().all(|track| track.ended)
    }

    pub fn on_consumed(&mut self, bytes: usize) {
        self.outstanding = self.outstanding.saturating_sub(bytes);
    }

    pub fn pump(&mut self, io: &mut Io, flows: &[Flow]) {
        for track in &mut self.tracks {
            let flows = &flows[track.first_lane..][..track.lanes];
            if track.next.is_none() {
                let positioned = flows.iter().map(|flow| &flow.buffer).filter(|buffer| buffer.positioned);
                let starts = positioned.map(|buffer| buffer.start(io.now, io.since(self.since)));
                track.next = nth_least(starts, track.needed);
            }
            while !track.ended && self.outstanding < CREDIT_BYTES {
                let Some(step) = track.step(io, flows) else { break };
                match step {
                    Ok(chunk) => {
                        (self.outstanding, track.ended) = (self.outstanding + chunk.data.len(), chunk.last);
                        io.emit(Output::Deliver { receiver: self.id, chunk });
                    }
                    Err(blocks) => {
                        io.counters.skipped_blocks = io.counters.skipped_blocks.saturating_add(blocks);
                        io.emit(Output::Skipped { receiver: self.id, blocks });
                    }
                }
            }
        }
    }
}

fn nth_least(values: impl Iterator<Item = u64>, n: usize) -> Option<u64> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.get(n - 1).copied()
}

impl Track {
    /// The next block, or the number of live blocks that are lost; `None` if it is too soon to tell.
    fn step(&mut self, io: &mut Io, flows: &[Flow]) -> Option<Result<Arc<Chunk>, u64>> {
        let seq = self.next?;
        if flows.iter().all(|flow| flow.buffer.head() <= seq) {
            return None;
        }
        let held = flows.iter().map(|flow| flow.buffer.get(seq));
        let arrived = held.clone().flatten().map(|(_, at)| *at).max().unwrap_or_default();
        let stripes: Vec<_> = held.map(|stripe| stripe.map(|(chunk, _)| chunk.clone())).collect();
        let (next, step) = if stripes.iter().flatten().count() >= self.needed {
            if stripes[..self.needed].contains(&None) && io.now < arrived + PARITY_GRACE {
                io.wake(arrived + PARITY_GRACE);
                return None;
            }
            // Stripes that do not fit together are the source's own doing.
            (seq + 1, stripe::join(&stripes, self.needed).ok_or(1))
        } else {
            // The first block from here on that each lane holds or may still get.
            let hope = |flow: &Flow| {
                let buffer = &flow.buffer;
                (seq.max(buffer.base)..buffer.next)
                    .find(|&seq| buffer.get(seq).is_some())
                    .unwrap_or(seq.max(buffer.next))
            };
            let next = nth_least(flows.iter().map(hope), self.needed).filter(|&next| next > seq)?;
            (next, Err(next - seq))
        };
        self.next = Some(next);
        Some(step)
    }
}
