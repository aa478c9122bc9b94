//! One file at one host: what it holds, its parents and its children.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use treecast_proto::{
    Assignment, Have, Interest,
    id::{HostId, Mbps, SessionId},
};

use crate::{
    api::{Action, Edge, Event, Upload},
    chunks::ChunkIndex,
    download::Download,
    holdings::Holdings,
    manifest::Page,
    peer::Peer,
    tuning::TICK,
    upload::Children,
};

/// One file at one host. Feed it one input, drain its actions and uploads, then sleep until its deadline.
pub struct Swarm {
    /// The key that signs the file's pages.
    signer: Bytes,
    holdings: Holdings,
    download: Download,
    children: Children,
    /// Whether the host has any use for the file, other than to feed the children that it has.
    wanted: bool,
    /// The edges as they were when the file became whole.
    final_edges: Vec<Edge>,
    progressed: Duration,
    duplicates: u64,
    next_tick: Duration,
    actions: VecDeque<Action>,
}

impl Swarm {
    /// The host `me`, which holds nothing yet and will feed up to `max_children` others. `signer` is the source's key.
    pub fn new(now: Duration, me: HostId, session: SessionId, signer: &[u8], max_children: usize) -> Self {
        Self {
            signer: Bytes::copy_from_slice(signer),
            holdings: Holdings::default(),
            download: Download::new(session, me.to_wire()),
            children: Children::new(session, max_children),
            wanted: false,
            final_edges: Vec::new(),
            progressed: now,
            duplicates: 0,
            next_tick: now,
            actions: VecDeque::new(),
        }
    }

    /// Takes the leader's word. An empty list of parents leaves the last in force.
    pub fn assign(&mut self, now: Duration, assignment: &Assignment) {
        self.children.set_uplink((assignment.uplink_mbps > 0.0).then_some(assignment.uplink_mbps.into()));
        if self.download.assign(&assignment.file_parents()) {
            self.next_tick = now;
        }
    }

    /// Says whether a local receiver or the plan needs the file here. Children keep it coming by themselves.
    pub fn set_wanted(&mut self, wanted: bool) {
        self.wanted = wanted;
    }

    /// Takes a child's message.
    pub fn on_interest(&mut self, now: Duration, from: Peer, interest: &Interest) {
        self.children.on_interest(now, from, interest, &self.holdings, &mut self.actions);
    }

    /// Takes a parent's message.
    pub fn on_have(&mut self, now: Duration, from: HostId, have: &Have) {
        self.download.on_have(now, from, have, &self.holdings, &mut self.actions);
    }

    /// Takes something that the driver found or did.
    pub fn on_event(&mut self, now: Duration, event: Event) {
        match event {
            Event::PageArrived { from, page } if page.signed().signer != self.signer => self.on_corrupt(now, from),
            Event::PageArrived { page, .. } => self.download.on_page(now, page, &self.holdings, &mut self.actions),
            Event::PageStored { page, held } => self.on_page_stored(now, page, &held),
            Event::ChunksStored { from, chunks } => self.on_chunks_stored(now, from, &chunks),
            Event::ChunkLost(chunk) => {
                if self.holdings.remove(chunk) {
                    self.children.retell();
                }
            }
        }
        if self.holdings.is_whole() {
            self.stop_fetching();
        }
        self.tell_news(now);
    }

    fn on_page_stored(&mut self, now: Duration, page: Arc<Page>, held: &[ChunkIndex]) {
        // The driver has added the same page to its own manifest, so only a repeat can fail here.
        if self.holdings.manifest.push(page).is_ok() {
            held.iter().for_each(|&chunk| _ = self.holdings.insert(chunk));
            self.note_progress(now);
            self.download.ask_all(now, &self.holdings, &mut self.actions);
        }
    }

    fn on_chunks_stored(&mut self, now: Duration, from: HostId, chunks: &[ChunkIndex]) {
        for &chunk in chunks {
            if self.holdings.insert(chunk) {
                self.note_progress(now);
            } else {
                self.duplicates += 1;
            }
        }
        self.download.on_chunks(now, from, chunks, &self.holdings, &mut self.actions);
    }

    fn tell_news(&mut self, now: Duration) {
        self.children.expect(&self.download.take_newly_requested());
        self.children.tell_news(now, &self.holdings, &mut self.actions);
    }

    fn note_progress(&mut self, now: Duration) {
        self.progressed = now;
        self.download.on_progress(now);
    }

    /// A connection to this host broke, and what was queued on it is lost.
    pub fn on_link_down(&mut self, now: Duration, host: HostId) {
        self.children.remove(host);
        self.on_parent_down(now, host);
    }

    /// The connection on which this parent sends broke.
    pub fn on_parent_down(&mut self, now: Duration, host: HostId) {
        self.download.on_link_down(now, host);
        self.next_tick = now;
    }

    /// This host sent a page or a chunk that failed verification.
    pub fn on_corrupt(&mut self, now: Duration, host: HostId) {
        self.download.on_corrupt(now, host);
        self.next_tick = now;
    }

    /// The host itself stood still for this long, so its peers' silence in that time proves nothing.
    pub fn discount_pause(&mut self, pause: Duration) {
        self.download.discount_pause(pause);
        self.children.discount_pause(pause);
    }

    /// Sends the children away, and takes no more.
    pub fn dismiss_children(&mut self) {
        self.children.close(&mut self.actions);
    }

    /// Lets go of children and parents alike.
    pub fn close(&mut self) {
        self.wanted = false;
        self.dismiss_children();
        self.stop_fetching();
    }

    fn stop_fetching(&mut self) {
        let edges: Vec<_> = self.download.edges().collect();
        if !edges.is_empty() {
            self.final_edges = edges;
        }
        self.download.stop(&mut self.actions);
    }

    fn is_fetching(&self) -> bool {
        !self.holdings.is_whole() && (self.wanted || self.children.len() > 0)
    }

    /// Fires every timer that is due.
    pub fn handle_deadline(&mut self, now: Duration) {
        if !self.is_fetching() {
            self.stop_fetching();
        } else if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.download.tick(now, &self.holdings, &mut self.actions);
        }
        self.tell_news(now);
    }

    /// When to call [`Self::handle_deadline`], if at all.
    pub fn poll_deadline(&self) -> Option<Duration> {
        let tick = self.is_fetching().then_some(self.next_tick);
        tick.into_iter().chain(self.children.deadline(&self.holdings)).min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Whether [`Self::poll_upload`] has anything.
    pub fn has_uploads(&self) -> bool {
        self.children.has_uploads()
    }

    /// The next thing to send, to each child in turn. A caller with an upload cap may leave it waiting.
    pub fn poll_upload(&mut self) -> Option<(Peer, Upload)> {
        self.children.poll_upload()
    }

    /// Whether the host has every chunk.
    pub fn is_whole(&self) -> bool {
        self.holdings.is_whole()
    }

    /// How many chunks it lacks, of those that it knows of.
    pub fn missing_chunks(&self) -> u32 {
        self.holdings.missing()
    }

    /// How many chunks the pages that it holds list.
    pub fn listed_chunks(&self) -> u32 {
        self.holdings.manifest.chunks()
    }

    /// A chunk's length, if it is listed.
    pub fn chunk_length(&self, chunk: ChunkIndex) -> Option<u32> {
        self.holdings.manifest.length(chunk)
    }

    /// How many hosts it feeds.
    pub fn children(&self) -> usize {
        self.children.len()
    }

    /// When it last got something new.
    pub fn progressed(&self) -> Duration {
        self.progressed
    }

    /// How many chunks have come that it already had.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// The edges into the host, busiest first. A whole file still names those that it came by, with no rate.
    pub fn edges(&self) -> Vec<Edge> {
        let at_rest = |edge: &Edge| Edge { rate: Mbps(0.0), busy_rate: Mbps(0.0), saturated: false, ..*edge };
        let mut edges: Vec<_> = if self.is_whole() {
            self.final_edges.iter().map(at_rest).collect()
        } else {
            self.download.edges().collect()
        };
        edges.sort_by(|a, b| b.rate.0.total_cmp(&a.rate.0).then(b.bytes.cmp(&a.bytes)));
        edges
    }
}
