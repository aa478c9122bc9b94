//! What goes into a member and what comes out: the whole contract between it and a driver.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use treecast_leader::{Job, Planned, Policy, Write};
use treecast_proto::{
    Announcement, Chunk, Contact, GroupStatus, Message, Outcome, Trace,
    id::{ClusterId, HostId, Mbps, Seq, SessionId},
};
use treecast_swarm::{Event, Page, Upload};

/// A host's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Its identity and advertised address. Port zero: it can only dial out.
    pub contact: Contact,
    /// Unique in the group.
    pub name: String,
    /// `REGION/SITE/RACK`, any prefix of that, or empty.
    pub zone: String,
    /// With no seeds to wait for, the host founds the group.
    pub founder: bool,
    /// Whether it may be a parent.
    pub relay: bool,
    /// The most children of one stream, over all its trees.
    pub max_children: u32,
    /// A cap on the stream data that it sends to other hosts.
    pub upload_mbps: Option<f64>,
    /// Bytes that it may download for bandwidth probes in ten minutes. Zero turns them off, both ways.
    pub probe_budget: u64,
    /// How long a finished complete stream stays available to late receivers.
    pub keep: Duration,
    /// How long a complete stream's receiver waits for a source that has left the group.
    pub source_patience: Duration,
    /// How it runs a cluster when it leads one.
    pub policy: Policy,
}

impl Config {
    /// The defaults, for a host that joins an existing group.
    pub fn new(contact: Contact, name: String) -> Self {
        Self {
            contact,
            name,
            zone: String::new(),
            founder: false,
            relay: true,
            max_children: 32,
            upload_mbps: None,
            probe_budget: 100_000_000,
            keep: Duration::from_secs(600),
            source_patience: Duration::from_secs(20),
            policy: Policy::default(),
        }
    }
}

/// A local receiver, numbered by the driver.
pub type ReceiverId = u64;

/// Something that happened.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Input {
    /// The seeds' present addresses. Replaces the last list.
    Seeds(Vec<SocketAddr>),
    /// From now on, the host founds the group if no seed answers.
    MayFound,
    /// A message from another host.
    Message { from: Contact, message: Message },
    /// A live chunk from another host. The driver has checked `signature` against the chunk's own `signer`.
    Chunk { from: HostId, chunk: Arc<Chunk> },
    /// A chunk or a page from this host failed that check, and was dropped.
    Corrupt { from: HostId },
    /// A connection to this host broke or could not be made, and what was queued on it is lost.
    /// Not for a connection that was closed for being idle.
    LinkDown { peer: HostId },
    /// The connection on which a parent sends files broke, or could not be made.
    BulkDown { parent: HostId },
    /// Every [`Write`] up to this number is on disk.
    Persisted(u64),
    /// The result of [`Output::Plan`].
    Planned(Planned),
    /// The result of [`Output::Probe`]; `None` if the host never answered.
    Probed { id: u64, trace: Option<Trace> },
    /// The result of [`Output::ProbeBandwidth`], and the bytes that it took.
    BandwidthProbed { id: u64, rate: Option<Mbps>, bytes: u64 },

    /// A file that an earlier run left on disk. Its pages follow, as [`Event::PageStored`].
    Restore(Announcement),
    /// A file's pages or chunks arrived, were stored or were lost.
    File { session: SessionId, event: Event },
    /// The file could not be written to disk, and the driver has deleted what it had of it.
    SpoolFailed { session: SessionId, reason: String },

    /// A local sender starts a session, or resumes a restored one. The member fills in `source` and `source_name`.
    Announce(Announcement),
    /// A local sender stands by for a live stream. Its session is planned now, and starts when it is announced.
    StandBy(Announcement),
    /// As `Announce`, for a standby sender. It is not refused for the session `from`, whose sender it has found dead.
    TakeOver { announcement: Announcement, from: SessionId },
    /// The next signed chunk of a lane of a local live stream.
    Publish(Arc<Chunk>),
    /// The local sender went away. Before the last chunk, that aborts a complete stream.
    Withdraw(SessionId),
    /// Stop keeping a finished file of this host's, as when [`Config::keep`] runs out. Receivers under way may finish.
    /// It does nothing to a session that is still being sent.
    Release(SessionId),

    /// A local receiver starts. `next` passes over a stream that has already finished. It never gets a file that is
    /// older than one of that name which this member has begun to deliver, unless it resumes that very file.
    Subscribe { receiver: ReceiverId, name: String, next: bool, resume: Option<Resume> },
    /// A live receiver has taken this many bytes of `data`. It is given a few megabytes ahead at most.
    Consumed { receiver: ReceiverId, bytes: usize },
    /// The receiver is gone: with every byte verified, or for a reason.
    Unsubscribe { receiver: ReceiverId, result: Result<(), String> },
    /// The receiver has subscribed again under another number. This one is gone, and has neither failed nor ended.
    Replaced(ReceiverId),

    /// Asks for [`Output::Status`], with the measured routes or without.
    Status { id: u64, routes: bool },
    /// Hands over leadership and children, then gives [`Output::Stopped`].
    Shutdown,
}

/// Where a receiver was when it lost its node.
#[derive(Clone, Copy, Debug)]
pub struct Resume {
    /// What it was receiving.
    pub session: SessionId,
    /// The first block not received yet.
    pub seq: Seq,
    /// A live receiver waits for its source without limit.
    pub live: bool,
}

/// How much a probe should find out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// The least of a few round trips, and the number of routers.
    Ping,
    /// Also the routers' addresses, asking each once.
    Quick,
    /// Asks silent routers again after a while, since they may only be limiting their rate.
    Patient,
}

/// Something for the driver to do, in order.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Output {
    /// Send on the control connection. It may be dropped if the peer's queue is full. A seed's contact has no id.
    Send { to: Contact, message: Message },
    /// Send on the data connection, which the child opened by pulling. The member bounds what is in flight.
    Chunk { to: Contact, chunk: Arc<Chunk> },
    /// Apply durably and in order, then answer [`Input::Persisted`].
    Persist(Write),
    /// Run off the event loop, then answer [`Input::Planned`].
    Plan(Box<Job>),
    /// Always answered by [`Input::Probed`], within five seconds.
    Probe { id: u64, to: Contact, depth: Depth },
    /// Time a short download. Always answered by [`Input::BandwidthProbed`], within five seconds.
    ProbeBandwidth { id: u64, from: Contact, max_bytes: u64 },

    /// Make a spool for another host's file, or answer [`Input::SpoolFailed`].
    OpenSpool(Announcement),
    /// Add the page to its file's spool, then answer [`Event::PageStored`] or `SpoolFailed`.
    StorePage(Arc<Page>),
    /// Send on the bulk connection, which the child opened by asking. The child's window bounds what is queued.
    Upload { to: Contact, session: SessionId, upload: Upload },
    /// Delete the session's spool, if it has one.
    Discard(SessionId),

    /// For a local sender: every receiver known so far. `finished` comes once, when the stream has ended and each
    /// receiver is done or has failed.
    Progress { session: SessionId, receivers: Vec<Outcome>, finished: bool },
    /// The session cannot start or go on.
    Refused { session: SessionId, reason: String },

    /// The receiver's blocks now come from this session. A live receiver gets one for each restart of the source.
    /// A file's receiver is served by the driver, from the spool.
    Begin { receiver: ReceiverId, announcement: Announcement },
    /// The next live block, with its stripes put together in `data`. `lane` tells descriptions apart.
    Deliver { receiver: ReceiverId, chunk: Arc<Chunk> },
    /// These many blocks of a live stream could not be repaired in time.
    Skipped { receiver: ReceiverId, blocks: u64 },
    /// The receiver will get nothing more.
    Failed { receiver: ReceiverId, reason: String },

    /// The answer to [`Input::Status`], within five seconds, or 26 in a group of hundreds of clusters.
    Status { id: u64, status: Result<GroupStatus, String> },
    /// The process should end: as asked, or for a reason.
    Stopped(Result<(), String>),
}

/// The hosts that a member knows from its leader's last view.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbours {
    /// Its cluster.
    pub cluster: ClusterId,
    /// The leader that it has heard from lately, which may be the host itself.
    pub leader: Option<Contact>,
    /// The host itself, then the cluster's supernodes. A view names no other members.
    pub members: Vec<Contact>,
    /// A supernode in each of a few other clusters. A view does not say which clusters those are.
    pub others: Vec<Contact>,
}

/// A member's own state, for metrics, readiness and the simulator's checks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Vitals {
    /// Its cluster, once admitted.
    pub cluster: Option<u64>,
    /// The leader that it has heard from lately.
    pub leader: Option<u64>,
    /// That leader's term.
    pub term: u64,
    /// Whether it holds a Raft replica.
    pub supernode: bool,
    /// Whether it leads, and has committed in its term.
    pub leading: bool,
    /// The members of the cluster that it leads, itself included. Zero if it does not lead.
    pub led_hosts: usize,
    /// The clusters that it knows of as a leader, its own included. Zero if it does not lead.
    pub known_clusters: usize,
    /// The last Raft entry that it applied.
    pub applied: u64,
    /// A hash of every command applied so far: equal wherever `cluster` and `applied` are.
    pub applied_digest: u64,
    /// Each lane that it carries, and each edge that brings it a file.
    pub flows: Vec<FlowVitals>,
    /// Totals since it started.
    pub counters: Counters,
}

/// One lane of a live stream at one host, or one of the edges that bring it a file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FlowVitals {
    /// The stream's name.
    pub stream: String,
    /// Its session.
    pub session: u64,
    /// The tree's number. A file's edges are numbered by their rate, the fastest first.
    pub lane: u32,
    /// Where the data comes from now.
    pub parent: Option<u64>,
    /// How many hosts it feeds. A file counts them all on its first edge.
    pub children: usize,
    /// The recent incoming rate.
    pub mbps: f64,
    /// How far it is behind the source.
    pub lag_blocks: u64,
    /// Held in memory.
    pub buffered_bytes: usize,
    /// For a file, on its first edge: the chunks that it knows of, which are all of them once the source has read it.
    pub listed_chunks: u64,
    /// For a file: all that this parent has sent.
    pub received_bytes: u64,
}

/// Totals that only rise.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Stream data from other hosts.
    pub received_bytes: u64,
    /// Stream data to other hosts.
    pub sent_bytes: u64,
    /// Chunks that were already here.
    pub duplicate_chunks: u64,
    /// Chunks that failed verification.
    pub corrupt_chunks: u64,
    /// Chunks that filled a gap from a recovery neighbour.
    pub repaired_chunks: u64,
    /// Live blocks that local receivers missed.
    pub skipped_blocks: u64,
    /// Moves from one parent to another.
    pub parent_changes: u64,
    /// Downloaded for bandwidth probes.
    pub probe_bytes: u64,
}
