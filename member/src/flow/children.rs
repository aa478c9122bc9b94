//! The hosts that pull a lane from this one. Each has a cursor and a window of its own, so a slow one delays nobody.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use treecast_proto::{
    Chunk,
    id::{HostId, Seq},
};
use treecast_swarm::Peer;

use super::buffer::{Buffer, MAX_SEQ};
use crate::{
    outbox::Outbox,
    time::{Alarm, Since},
    tuning::{BUSY_KEEPALIVE, CHILD_SILENCE, CONGESTED_BYTES, FORGET_CHILD_AFTER, MAX_WINDOW_BYTES, QUIET_KEEPALIVE},
    uplink::{Uplink, wire_bytes},
    wire::{Keepalive, LaneId, Pull, Refusal},
};

/// What this host's keepalives tell its children.
#[derive(Clone, Copy)]
pub struct OwnStatus<'a> {
    pub buffer: &'a Buffer,
    /// From the source down to this host; empty while it is cut off.
    pub path: &'a [HostId],
    pub source_head: Seq,
}

pub struct Children {
    lane: LaneId,
    /// In the order in which they draw on the upload cap.
    list: Vec<Child>,
}

struct Child {
    peer: Peer,
    epoch: u32,
    /// The plan gives it another parent, and it uses this host as a backup.
    is_unplanned: bool,
    reading: Reading,
    window_bytes: usize,
    /// Sent and not acknowledged, oldest first.
    in_flight: VecDeque<InFlight>,
    in_flight_bytes: usize,
    last_pull: Duration,
    last_keepalive: Duration,
    last_data: Duration,
}

#[derive(Clone, Copy)]
enum Reading {
    /// Neither the child nor this host has a position in the stream. The child's receiver has waited since then.
    Waiting { since: Duration },
    /// `cursor` is the next chunk to send.
    Positioned { start: Seq, cursor: Seq },
}

struct InFlight {
    seq: Seq,
    bytes: usize,
}

impl Children {
    pub fn new(lane: LaneId) -> Self {
        Self { lane, list: Vec::new() }
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// Those that still pull. One that has died takes nothing from the uplink, long before it is forgotten.
    pub fn pulling(&self, now: Duration) -> impl Iterator<Item = Peer> {
        self.list.iter().filter(move |child| now.since(child.last_pull) < CHILD_SILENCE).map(|child| child.peer)
    }

    pub fn contains(&self, host: HostId) -> bool {
        self.list.iter().any(|child| child.peer.id == host)
    }

    pub fn remove(&mut self, host: HostId) {
        self.list.retain(|child| child.peer.id != host);
    }

    pub fn discount_pause(&mut self, pause: Duration) {
        for child in &mut self.list {
            child.last_pull += pause;
        }
    }

    /// A pull with a new epoch starts the child afresh, and is answered at once.
    pub fn on_pull(&mut self, now: Duration, from: Peer, pull: Pull, status: OwnStatus, outbox: &mut Outbox) {
        let known = self.list.iter_mut().find(|child| child.peer.id == from.id && child.epoch == pull.epoch);
        if let Some(child) = known {
            return child.on_pull(now, pull, status.buffer.head());
        }
        self.remove(from.id);
        let mut child = Child::new(now, from, pull);
        child.send_keepalive(now, self.lane, status, outbox);
        self.list.push(child);
    }

    /// Sends whatever the windows and the upload cap allow, one chunk to each child in turn.
    pub fn send_data(
        &mut self,
        now: Duration,
        buffer: &Buffer,
        uplink: &mut Uplink,
        alarm: &mut Alarm,
        outbox: &mut Outbox,
    ) {
        loop {
            let mut sent_any = false;
            for index in 0..self.list.len() {
                let child = &mut self.list[index];
                let Some(chunk) = child.next_chunk(buffer) else { continue };
                if !uplink.poll_ready(now, alarm) {
                    // This child goes first when the cap has room again.
                    return self.list.rotate_left(index);
                }
                child.note_sent(now, &chunk);
                uplink.send_live(now, child.peer, chunk, outbox);
                sent_any = true;
            }
            if !sent_any {
                return;
            }
        }
    }

    pub fn send_keepalives(&mut self, now: Duration, status: OwnStatus, outbox: &mut Outbox) {
        for child in &mut self.list {
            child.send_keepalive(now, self.lane, status, outbox);
        }
    }

    /// Sends every child away. Each resumes elsewhere by sequence number, so none loses anything.
    pub fn dismiss_all(&mut self, outbox: &mut Outbox) {
        for child in self.list.drain(..) {
            outbox.send(child.peer, Refusal::new(self.lane, child.epoch));
        }
    }

    /// Sends away one child that the plan has elsewhere, and says whether there was one.
    pub fn evict_unplanned(&mut self, outbox: &mut Outbox) -> bool {
        let Some(index) = self.list.iter().position(|child| child.is_unplanned) else { return false };
        let child = self.list.remove(index);
        outbox.send(child.peer, Refusal::new(self.lane, child.epoch));
        true
    }

    /// Forgets the silent children, and sends the keepalives that are due.
    pub fn tick(&mut self, now: Duration, status: OwnStatus, outbox: &mut Outbox) {
        self.list.retain(|child| now.since(child.last_pull) < FORGET_CHILD_AFTER);
        for child in self.list.iter_mut().filter(|child| child.is_keepalive_due(now)) {
            child.send_keepalive(now, self.lane, status, outbox);
        }
    }
}

impl Child {
    fn new(now: Duration, peer: Peer, pull: Pull) -> Self {
        let reading = match pull.next {
            Some(next) => Reading::Positioned { start: next, cursor: next.min(MAX_SEQ) },
            None => Reading::Waiting { since: now.saturating_sub(pull.waited) },
        };
        Self {
            peer,
            epoch: pull.epoch,
            is_unplanned: pull.is_backup,
            reading,
            window_bytes: pull.window_bytes.min(MAX_WINDOW_BYTES),
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            last_pull: now,
            last_keepalive: now,
            last_data: now,
        }
    }

    /// `head` is this host's own.
    fn on_pull(&mut self, now: Duration, pull: Pull, head: Seq) {
        self.window_bytes = pull.window_bytes.min(MAX_WINDOW_BYTES);
        self.last_pull = now;
        self.is_unplanned = pull.is_backup;
        let (Some(next), Reading::Positioned { cursor, .. }) = (pull.next, &mut self.reading) else { return };
        while let Some(acknowledged) = self.in_flight.pop_front_if(|sent| sent.seq < next) {
            self.in_flight_bytes -= acknowledged.bytes;
        }
        assert_eq!(self.in_flight.is_empty(), self.in_flight_bytes == 0, "the bytes in flight are those of the list");
        // The child may have got further from other hosts.
        *cursor = next.min(head).max(*cursor);
    }

    fn is_keepalive_due(&self, now: Duration) -> bool {
        let is_quiet = now.since(self.last_data) >= QUIET_KEEPALIVE;
        let is_congested = self.in_flight_bytes > CONGESTED_BYTES && 3 * self.in_flight_bytes > self.window_bytes;
        let interval = if is_quiet || is_congested { QUIET_KEEPALIVE } else { BUSY_KEEPALIVE };
        now.since(self.last_keepalive) >= interval
    }

    /// A child that waits for a position is given one as soon as this host has its own.
    fn send_keepalive(&mut self, now: Duration, lane: LaneId, status: OwnStatus, outbox: &mut Outbox) {
        if let Reading::Waiting { since } = self.reading
            && status.buffer.is_positioned()
        {
            let start = status.buffer.start_for(now, now.since(since));
            self.reading = Reading::Positioned { start, cursor: start };
        }
        let start = match self.reading {
            Reading::Waiting { .. } => None,
            Reading::Positioned { start, .. } => Some(start),
        };
        let keepalive = Keepalive {
            lane,
            epoch: self.epoch,
            path: status.path.to_vec(),
            start,
            sent: self.in_flight.back().map_or(Seq(0), |sent| sent.seq.next()),
            head: status.buffer.head(),
            source_head: status.source_head,
        };
        self.last_keepalive = now;
        outbox.send(self.peer, keepalive);
    }

    /// The chunk that it is due, if its window has room.
    fn next_chunk(&mut self, buffer: &Buffer) -> Option<Arc<Chunk>> {
        let Reading::Positioned { cursor, .. } = &mut self.reading else { return None };
        if self.in_flight_bytes >= self.window_bytes {
            return None;
        }
        // Data goes on past a gap, which every host below then repairs from the side for itself.
        let held = buffer.held_in(*cursor..buffer.head()).next()?;
        *cursor = Seq(held.chunk.seq);
        Some(held.chunk.clone())
    }

    fn note_sent(&mut self, now: Duration, chunk: &Chunk) {
        let sent = InFlight { seq: Seq(chunk.seq), bytes: wire_bytes(chunk) };
        let Reading::Positioned { cursor, .. } = &mut self.reading else {
            unreachable!("only a child with a position is sent data")
        };
        *cursor = sent.seq.next();
        self.in_flight_bytes += sent.bytes;
        self.in_flight.push_back(sent);
        self.last_data = now;
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::id::Mbps;

    use super::*;
    use crate::{
        api::Output,
        testing::{LANE, ME, START, chunk, drain, ms, peer, sent},
    };

    const CHUNK_BYTES: usize = 1000;
    const SLOW: Peer = peer(2);
    const FAST: Peer = peer(3);

    /// A parent that holds chunks 0 to 3.
    struct Story {
        children: Children,
        buffer: Buffer,
        uplink: Uplink,
        outbox: Outbox,
    }

    fn pull(next: u64, window_chunks: usize) -> Pull {
        Pull {
            lane: LANE,
            epoch: 1,
            next: Some(Seq(next)),
            waited: Duration::ZERO,
            window_bytes: window_chunks * CHUNK_BYTES,
            is_backup: false,
            replaces: None,
        }
    }

    impl Story {
        fn new(cap: Option<Mbps>) -> Self {
            let mut buffer = Buffer::new(1);
            for seq in 0..4 {
                buffer.insert(START, chunk(seq, CHUNK_BYTES));
            }
            Self { children: Children::new(LANE), buffer, uplink: Uplink::new(cap), outbox: Outbox::new(ME.id) }
        }

        fn hear(&mut self, from: Peer, pull: Pull) {
            let status = OwnStatus { buffer: &self.buffer, path: &[ME.id], source_head: Seq(4) };
            self.children.on_pull(START, from, pull, status, &mut self.outbox);
            drain(&mut self.outbox);
        }

        fn data_at(&mut self, now: Duration) -> Vec<(Peer, u64)> {
            let mut alarm = Alarm::UNSET;
            self.children.send_data(now, &self.buffer, &mut self.uplink, &mut alarm, &mut self.outbox);
            let describe = |output| match output {
                Output::Chunk { to, chunk } => (Peer::from_wire(to).unwrap(), chunk.seq),
                other => panic!("not data: {other:?}"),
            };
            drain(&mut self.outbox).into_iter().map(describe).collect()
        }

        fn tick(&mut self, now: Duration) {
            let status = OwnStatus { buffer: &self.buffer, path: &[ME.id], source_head: Seq(4) };
            self.children.tick(now, status, &mut self.outbox);
        }
    }

    #[test]
    fn a_full_window_holds_back_only_its_own_child_until_that_acknowledges() {
        let mut story = Story::new(None);
        story.hear(SLOW, pull(0, 1));
        story.hear(FAST, pull(1, 9));
        assert_eq!(story.data_at(START), [(SLOW, 0), (FAST, 1), (FAST, 2), (FAST, 3)]);

        story.hear(SLOW, pull(1, 1));
        assert_eq!(story.data_at(START), [(SLOW, 1)]);
    }

    #[test]
    fn only_a_new_epoch_makes_the_parent_send_again() {
        let mut story = Story::new(None);
        story.hear(FAST, pull(3, 9));
        story.data_at(START);
        story.hear(FAST, pull(3, 9));
        assert_eq!(story.data_at(START), []);

        story.hear(FAST, Pull { epoch: 2, ..pull(3, 9) });
        assert_eq!(story.data_at(START), [(FAST, 3)]);
    }

    #[test]
    fn children_take_turns_under_an_upload_cap() {
        let mut story = Story::new(Some(Mbps(0.1)));
        story.hear(SLOW, pull(0, 9));
        story.hear(FAST, pull(0, 9));
        assert_eq!(story.data_at(START), [(SLOW, 0)]);
        assert_eq!(story.data_at(START + ms(100)), [(FAST, 0)]);
    }

    #[test]
    fn a_quiet_child_gets_keepalives_until_it_has_stopped_pulling_for_too_long() {
        let mut story = Story::new(None);
        story.hear(SLOW, pull(4, 9));
        story.tick(START + QUIET_KEEPALIVE);
        assert_eq!(sent(&mut story.outbox).len(), 1);

        story.tick(START + FORGET_CHILD_AFTER);
        assert_eq!(story.children.count(), 0);
    }
}
