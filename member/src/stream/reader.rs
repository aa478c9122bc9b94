//! Reading a live stream's blocks for one local receiver: in order, put together, and no faster than it takes them.

use std::{ops::Range, sync::Arc, time::Duration};

use treecast_proto::{Announcement, Chunk, id::Seq};

use super::stripe;
use crate::{
    api::ReceiverId,
    flow::{Flow, buffer::MAX_SEQ},
    time::Since,
    tuning::{PARITY_GRACE, RECEIVER_CREDIT_BYTES},
};

pub struct Reader {
    id: ReceiverId,
    /// When the receiver began to wait.
    since: Duration,
    /// One for a striped stream, and one each for descriptions.
    tracks: Vec<Track>,
    /// Handed to the receiver, and not taken yet.
    outstanding_bytes: usize,
}

/// What comes next for a receiver.
pub enum Step {
    Block(Arc<Chunk>),
    /// These are past repair.
    Lost {
        blocks: u64,
    },
    /// A block could be decoded now, and may only need joining by then.
    Wait {
        until: Duration,
    },
}

/// A sequence of blocks, and the lanes that carry it.
struct Track {
    lanes: Range<usize>,
    /// How many of them make a block.
    needed: usize,
    /// The next block; `None` until the receiver has a position.
    next: Option<Seq>,
    has_ended: bool,
}

impl Reader {
    /// `resume` is the first block that the receiver lacks.
    pub fn new(id: ReceiverId, announcement: &Announcement, since: Duration, resume: Option<Seq>) -> Self {
        let lanes = 0..announcement.lanes as usize;
        let tracks = if announcement.descriptions {
            lanes.map(|lane| Track { lanes: lane..lane + 1, needed: 1, next: None, has_ended: false }).collect()
        } else {
            let next = resume.map(|seq| seq.min(MAX_SEQ));
            vec![Track { lanes, needed: announcement.data_lanes() as usize, next, has_ended: false }]
        };
        Self { id, since, tracks, outstanding_bytes: 0 }
    }

    pub fn id(&self) -> ReceiverId {
        self.id
    }

    pub fn has_ended(&self) -> bool {
        self.tracks.iter().all(|track| track.has_ended)
    }

    pub fn on_consumed(&mut self, bytes: usize) {
        self.outstanding_bytes = self.outstanding_bytes.saturating_sub(bytes);
    }

    /// Goes as far as the buffers and the receiver's credit allow, and calls `take` with each step.
    pub fn read(&mut self, now: Duration, flows: &[Flow], mut take: impl FnMut(Step)) {
        for track in &mut self.tracks {
            let flows = &flows[track.lanes.clone()];
            if track.next.is_none() {
                let positioned = flows.iter().map(Flow::buffer).filter(|buffer| buffer.is_positioned());
                let starts = positioned.map(|buffer| buffer.start_for(now, now.since(self.since)));
                track.next = nth_least(starts, track.needed);
            }
            while !track.has_ended && self.outstanding_bytes < RECEIVER_CREDIT_BYTES {
                let Some(step) = track.step(now, flows) else { break };
                if let Step::Block(chunk) = &step {
                    self.outstanding_bytes += chunk.data.len();
                    track.has_ended = chunk.last;
                }
                let must_wait = matches!(step, Step::Wait { .. });
                take(step);
                if must_wait {
                    break;
                }
            }
        }
    }
}

fn nth_least(values: impl Iterator<Item = Seq>, n: usize) -> Option<Seq> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.get(n - 1).copied()
}

impl Track {
    /// `None` if it is too soon to tell.
    fn step(&mut self, now: Duration, flows: &[Flow]) -> Option<Step> {
        let seq = self.next?;
        if flows.iter().all(|flow| flow.buffer().head() <= seq) {
            return None;
        }
        let held = flows.iter().map(|flow| flow.buffer().get(seq));
        if held.clone().flatten().count() < self.needed {
            let hopes = flows.iter().map(|flow| flow.buffer().first_hoped_for(seq));
            let next = nth_least(hopes, self.needed).filter(|&next| next > seq)?;
            self.next = Some(next);
            return Some(Step::Lost { blocks: next.since(seq) });
        }
        let until = held.clone().flatten().map(|held| held.arrived).max()? + PARITY_GRACE;
        let stripes: Vec<_> = held.map(|held| held.map(|held| held.chunk.clone())).collect();
        if stripes[..self.needed].contains(&None) && now < until {
            return Some(Step::Wait { until });
        }
        self.next = Some(seq.next());
        // Stripes that do not fit together are the source's own doing.
        Some(stripe::join(&stripes, self.needed).map_or(Step::Lost { blocks: 1 }, Step::Block))
    }
}
