//! A few swarms in one process. Every message takes one step to arrive, and a disk takes no time.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use treecast_proto::{
    Assignment, FileParent, Have, Interest, SignedPage,
    file_parent::Use,
    id::{HostId, SessionId},
};
use treecast_swarm::{Action, ChunkHash, ChunkIndex, Event, Listing, Manifest, Page, PageWriter, Peer, Swarm, Upload};

pub const SOURCE: HostId = host_at(0);
pub const CHUNKS: u32 = 200;
pub const KEY: [u8; 32] = [1; 32];
const CHUNK_BYTES: u32 = 32 << 10;
const SESSION: SessionId = SessionId::from_wire(7).unwrap();
const STEP: Duration = Duration::from_millis(10);
/// In simulated time. It is far above what any story needs.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub enum Body {
    Interest(Interest),
    Have(Have),
    Page(Arc<Page>),
    Chunk(ChunkIndex),
}

#[derive(Clone, Debug)]
pub struct Message {
    pub from: HostId,
    pub to: HostId,
    pub body: Body,
}

pub struct Group {
    pub now: Duration,
    /// Every message so far, whether it arrived or not.
    pub sent: Vec<Message>,
    /// Says which messages never arrive.
    loses: Box<dyn FnMut(&Message) -> bool>,
    in_flight: Vec<Message>,
    swarms: Vec<Swarm>,
}

impl Group {
    /// Only a source, which holds the whole file and feeds up to `max_children` others.
    pub fn new(max_children: usize) -> Self {
        let mut group = Self {
            now: Duration::ZERO,
            sent: Vec::new(),
            loses: Box::new(|_| false),
            in_flight: Vec::new(),
            swarms: vec![Swarm::new(Duration::ZERO, SOURCE, SESSION, &KEY, max_children)],
        };
        for page in pages(KEY) {
            let held = page.chunks().map(|(chunk, _)| chunk).collect();
            group.tell(SOURCE, Event::PageStored { page, held });
        }
        group
    }

    /// Adds a host that wants the file from these parents.
    pub fn add(&mut self, parents: &[(HostId, Use)]) -> HostId {
        let host = host_at(self.swarms.len());
        let parent = |&(id, r#use): &(HostId, Use)| FileParent {
            contact: Some(peer(id).to_wire()),
            r#use: r#use.into(),
            ..FileParent::default()
        };
        let assignment = Assignment { parents: parents.iter().map(parent).collect(), ..Assignment::default() };
        let mut swarm = Swarm::new(self.now, host, SESSION, &KEY, usize::MAX);
        swarm.set_wanted(true);
        swarm.assign(self.now, &assignment);
        self.swarms.push(swarm);
        host
    }

    /// Adds a host, and lets it fetch the whole file from the source.
    pub fn add_whole(&mut self) -> HostId {
        let host = self.add(&[(SOURCE, Use::Planned)]);
        self.run_until_whole(host);
        host
    }

    pub fn swarm(&self, host: HostId) -> &Swarm {
        &self.swarms[index_of(host)]
    }

    /// From now on, the messages that `loses` picks never arrive.
    pub fn lose(&mut self, loses: impl FnMut(&Message) -> bool + 'static) {
        self.loses = Box::new(loses);
    }

    /// Tells `host` that its connection to `peer` broke.
    pub fn break_link(&mut self, host: HostId, peer: HostId) {
        self.swarms[index_of(host)].on_link_down(self.now, peer);
    }

    pub fn tell(&mut self, host: HostId, event: Event) {
        self.swarms[index_of(host)].on_event(self.now, event);
        self.carry_out(host);
    }

    #[track_caller]
    pub fn run_until(&mut self, is_reached: impl Fn(&Self) -> bool) {
        while !is_reached(self) {
            assert!(self.now < PATIENCE, "the story got stuck");
            self.step();
        }
    }

    #[track_caller]
    pub fn run_until_whole(&mut self, host: HostId) {
        self.run_until(|group| group.swarm(host).is_whole());
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        self.run_until(|group| group.now >= end);
    }

    /// What `child` has said to `parent`, in order.
    pub fn interests(&self, child: HostId, parent: HostId) -> impl Iterator<Item = &Interest> {
        self.between(child, parent).filter_map(|body| if let Body::Interest(it) = body { Some(it) } else { None })
    }

    /// What `parent` has said to `child`, in order.
    pub fn news(&self, parent: HostId, child: HostId) -> impl Iterator<Item = &Have> {
        self.between(parent, child).filter_map(|body| if let Body::Have(have) = body { Some(have) } else { None })
    }

    /// The chunks that `child` has asked of `parent`, in order.
    pub fn asked(&self, child: HostId, parent: HostId) -> Vec<u32> {
        self.interests(child, parent).flat_map(|interest| interest.chunks.clone()).collect()
    }

    /// The chunks that `parent` has sent to `child`, in order.
    pub fn served(&self, parent: HostId, child: HostId) -> Vec<u32> {
        let chunk = |body: &Body| if let Body::Chunk(chunk) = body { Some(chunk.0) } else { None };
        self.between(parent, child).filter_map(chunk).collect()
    }

    fn between(&self, from: HostId, to: HostId) -> impl Iterator<Item = &Body> {
        self.sent.iter().filter(move |message| (message.from, message.to) == (from, to)).map(|message| &message.body)
    }

    fn step(&mut self) {
        self.now += STEP;
        for message in std::mem::take(&mut self.in_flight) {
            if !(self.loses)(&message) {
                self.deliver(message);
            }
        }
        for host in 0..self.swarms.len() {
            if self.swarms[host].poll_deadline().is_some_and(|deadline| deadline <= self.now) {
                self.swarms[host].handle_deadline(self.now);
                self.carry_out(host_at(host));
            }
        }
    }

    fn deliver(&mut self, Message { from, to, body }: Message) {
        let swarm = &mut self.swarms[index_of(to)];
        match body {
            Body::Interest(interest) => swarm.on_interest(self.now, peer(from), &interest),
            Body::Have(have) => swarm.on_have(self.now, from, &have),
            Body::Page(page) => swarm.on_event(self.now, Event::PageArrived { from, page }),
            Body::Chunk(chunk) => swarm.on_event(self.now, Event::ChunksStored { from, chunks: vec![chunk] }),
        }
        self.carry_out(to);
    }

    fn carry_out(&mut self, host: HostId) {
        while let Some(action) = self.swarms[index_of(host)].poll_action() {
            match action {
                Action::Ask { to, interest } => self.send(host, to, Body::Interest(interest)),
                Action::Tell { to, have } => self.send(host, to, Body::Have(have)),
                Action::StorePage(page) => {
                    self.swarms[index_of(host)].on_event(self.now, Event::PageStored { page, held: Vec::new() });
                }
            }
        }
        while let Some((to, upload)) = self.swarms[index_of(host)].poll_upload() {
            match upload {
                Upload::Page(page) => self.send(host, to, Body::Page(page)),
                Upload::Chunk { index, .. } => self.send(host, to, Body::Chunk(index)),
            }
        }
    }

    fn send(&mut self, from: HostId, to: Peer, body: Body) {
        let message = Message { from, to: to.id, body };
        self.sent.push(message.clone());
        self.in_flight.push(message);
    }
}

/// The file's manifest, as the holder of `key` would sign it.
pub fn pages(key: [u8; 32]) -> Vec<Arc<Page>> {
    let sign = |body| SignedPage { body, signer: key.to_vec().into(), signature: Bytes::new() };
    let mut writer = PageWriter::after(SESSION, &Manifest::default());
    let mut pages = Vec::new();
    for index in 0..CHUNKS {
        let hash = ChunkHash::of(&index.to_le_bytes());
        let listing = Listing { hash, length: CHUNK_BYTES, stamp_us: 0, entry: false, tables: Bytes::new() };
        let digest = (index + 1 == CHUNKS).then(|| hash.0.to_vec().into());
        writer.push(listing, digest);
        if writer.is_full() {
            pages.push(Arc::new(writer.close(sign).unwrap()));
        }
    }
    pages
}

const fn host_at(index: usize) -> HostId {
    HostId::from_wire(index as u64 + 1).unwrap()
}

fn index_of(host: HostId) -> usize {
    host.to_wire() as usize - 1
}

fn peer(id: HostId) -> Peer {
    Peer { id, address: ([127, 0, 0, 1], 7400).into() }
}
