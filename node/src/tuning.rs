//! Every value that tunes a node or its client, with its reason.

use std::time::Duration;

// The node as a whole.

/// How long a hand-over may take before the node ends regardless.
pub const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(15);
/// Each moves several gigabits a second, and one disk takes no more than these write.
pub const MAX_DATA_THREADS: usize = 8;
/// The longest that the timer sleeps, which keeps a deadline of "never" in range.
pub const LONGEST_SLEEP: Duration = Duration::from_secs(3600);
/// Each asks every leader.
pub const MAX_STATUS_CALLS: usize = 256;

// Seeds.

/// A resolver's own wait for one server.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// How often names are looked up again before the host has joined.
pub const JOINING_REFRESH: Duration = Duration::from_secs(1);
/// And afterwards, when they only serve to heal a split.
pub const JOINED_REFRESH: Duration = Duration::from_secs(30);
/// How many nodes that refuse this one are remembered, so that each is not logged at every try.
pub const MAX_COMPLAINTS: usize = 1024;
/// How often a peer with another key is logged again.
pub const WRONG_KEY_REMINDER: Duration = Duration::from_secs(60);
/// How long such a peer counts. A leader tries each lost host about once a minute.
pub const WRONG_KEY_MEMORY: Duration = Duration::from_secs(150);
/// How long each seed has to found the group before the next may. Two groups that arise even so find each other
/// through the same seeds.
pub const FOUNDING_TURN: Duration = Duration::from_secs(10);
/// How many seeds are asked whether there is a group already.
pub const MAX_SEEDS_ASKED: usize = 32;

// Versions.

/// How often the catalog is told the host's leader and neighbours.
pub const PLACE_PERIOD: Duration = Duration::from_secs(1);
/// The same while it has no leader, since publishers and receivers wait for that.
pub const UNPLACED_PERIOD: Duration = Duration::from_millis(100);
/// How long a publisher waits for its node to join a group and catch up with it.
pub const JOIN_PATIENCE: Duration = Duration::from_secs(10);
/// The news of a version and that of its stream take different ways. Each reaches every host within this.
pub const NEWS_DELAY: Duration = Duration::from_secs(2);
/// How often a publisher is told how many copies there are.
pub const DURABILITY_POLL_PERIOD: Duration = Duration::from_millis(200);
/// Honest publishers count up from 1 and never come near this.
pub const MAX_SEQUENCE: u64 = 1 << 62;
/// Past this many, the sent files that a host has had are checked for those that have expired.
pub const MAX_RECEIVED_SENDS: usize = 4096;
/// How many leaders are asked at once how their receivers stand. Each takes a TLS handshake.
pub const MAX_LEADERS_ASKED: usize = 64;
/// How long each has to answer.
pub const UPTAKES_TIMEOUT: Duration = Duration::from_secs(3);

// Connections.

/// From the first packet to the first answer. It allows for two lost SYNs.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The status of a large group, with its routes, is the largest message.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// A block, with room for its tables and the other fields.
pub const MAX_CHUNK_BYTES: usize = treecast_proto::MAX_BLOCK_BYTES + (128 << 10);
/// One HTTP/2 frame holds a whole chunk.
pub const MAX_FRAME_BYTES: u32 = 256 << 10;
/// Past either limit, a new connection is closed at once. Strangers can fill only the first.
pub const MAX_HANDSHAKES: usize = 512;
/// A leader has a few for each member and each neighbour.
pub const MAX_CONNECTIONS: usize = 4096;
/// A link is one call, and a client makes a few.
pub const MAX_CALLS_PER_CONNECTION: u32 = 32;
/// A control queue that is full drops the newest message.
pub const CONTROL_QUEUE: usize = 1024;
/// The member bounds the bytes in flight, so a data queue fills only if the peer is broken; then the link is lost.
pub const DATA_QUEUE: usize = 1 << 16;
/// How many sweeps, which are a second apart, a link may be idle.
pub const LINK_IDLE_SWEEPS: u32 = 60;
/// How many sweeps a queue waits for the peer to dial.
pub const LINK_WAITING_SWEEPS: u32 = 3;
/// Between a failure and the next dial, so that a member that retries at once does not spin.
pub const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// Less than this is a message or a live stream's block, and is never held.
pub const CORK_BULK_BYTES: usize = 16 << 10;
/// Data of this size, as every chunk of a file has, gets a write of its own. Smaller frames are gathered, up to as much.
pub const LARGE_CHUNK_BYTES: usize = 16 << 10;
/// Holds the small frames of one write.
pub const ENCODE_BUFFER_BYTES: usize = 8 << 10;
/// From this round trip on, a path is long.
pub const LONG_PATH: Duration = Duration::from_millis(15);
/// Live data takes BBR at once from this round trip on, where a single loss would halve CUBIC's rate for too long.
pub const LIVE_LONG_PATH: Duration = Duration::from_millis(60);
/// How often a live connection between the two is looked at.
pub const LIVE_LOSS_PERIOD: Duration = Duration::from_millis(250);
/// It takes BBR when its losses leave CUBIC less than this multiple of its rate,
pub const LIVE_WINDOW_HEADROOM: f64 = 2.0;
/// and it has had this many. Fewer say little about their share.
pub const MIN_LIVE_LOSSES: u32 = 3;
/// rustls asks for 4 KiB at a time, which would be sixteen system calls for each chunk.
pub const READ_BUFFER_BYTES: usize = 80 << 10;
/// tokio gives a task 128 units for each turn.
pub const BYTES_PER_UNIT: usize = 4 << 10;
/// The connections to a parent are closed once nothing has been asked of it for this many sweeps, a second apart.
pub const DOWNLOAD_IDLE_SWEEPS: u32 = 15;
/// Under loss, the rate of CUBIC or Reno falls with the round trip. So a long path without BBR gets one more connection for each this much of the round trip, up to the most.
pub const RTT_PER_CONNECTION: Duration = Duration::from_millis(20);
/// That fills 120 ms of round trip.
pub const MAX_CONNECTIONS_PER_PARENT: u32 = 8;
/// Chunks that have already arrived are stored together, up to this much, which still fits a processor's cache.
pub const DOWNLOAD_BATCH_BYTES: usize = 512 << 10;
/// A child's window is far smaller. It asks again for whatever is dropped.
pub const MAX_QUEUED_UPLOADS: usize = 8192;
/// How many sweeps, which are a second apart, a queue waits for its child to connect.
pub const UPLOAD_WAITING_SWEEPS: u32 = 5;
/// Other hosts' messages that wait for the catalog. A full queue drops the newest, which gossip repeats.
pub const CATALOG_QUEUE: usize = 4096;

// Files beside live streams.

/// The queue that files may keep on a link. It is above the jitter of a busy host, and below most routers' buffers.
pub const YIELD_QUEUE: Duration = Duration::from_millis(30);
/// How often a connection's window is adjusted. A thin link's queue takes several such periods to fill.
pub const YIELD_PERIOD: Duration = Duration::from_millis(25);
/// Four packets, since a file starts on many connections at once.
pub const FIRST_YIELD_WINDOW_BYTES: f64 = 6000.0;
/// What a window gains in a round trip with no queue: this much, which evens the connections out,
pub const YIELD_STEP_BYTES: f64 = 300.0;
/// and this share of itself, which fills a wide link in a few seconds.
pub const YIELD_GROWTH: f64 = 0.12;
/// The share that it loses in a round trip with twice that queue. Larger steps make slow connections swing, since the
/// kernel's round trip lags by several acknowledgements.
pub const YIELD_CUT: f64 = 0.06;
/// A further share that is lost there, but hardly nearer the target. Without it, a thin uplink's buffer overflows.
pub const YIELD_HARD_CUT: f64 = 0.28;
/// A chunk in about two seconds, so that a child does not take its parent for dead.
pub const MIN_YIELD_BYTES_PER_SECOND: f64 = 16_000.0;

// Probes.

/// The member is promised an answer within five seconds.
pub const PROBE_TIME_LIMIT: Duration = Duration::from_millis(4800);
/// A round trip is the least of this many.
pub const PINGS: u32 = 3;
/// How long to wait for each echo. A late one still counts while the next is awaited.
pub const PING_WAIT: Duration = Duration::from_millis(400);
/// A queue only ever adds to a round trip, so one that may be all queue is measured again over a longer time.
pub const SPACED_PINGS: u32 = 12;
/// Between those further pings.
pub const PING_SPACING: Duration = Duration::from_millis(100);
/// Below this a round trip hides no queue that matters, and above it more pings would take too long.
pub const DOUBTFUL_RTT: std::ops::Range<Duration> = Duration::from_millis(1)..Duration::from_millis(100);
/// How long to wait for routers, beyond the round trip to the host.
pub const HOP_WAIT: Duration = Duration::from_millis(200);
/// A Linux router sends a burst of six errors and then one a second.
pub const PATIENT_RETRIES: u32 = 3;
/// Just over the second in which a router's limit on its answers is renewed.
pub const PATIENT_PAUSE: Duration = Duration::from_millis(1050);
/// Not timed: a shaper's burst and the first rounds of slow start.
pub const WARM_UP_BYTES: u64 = 64 << 10;
/// A bandwidth probe times at least this long, so that one late wake-up does not decide it.
pub const LEAST_TIMED_SPAN: Duration = Duration::from_millis(200);
/// And at least this many round trips, so that the window has opened.
pub const TIMED_ROUND_TRIPS: u32 = 10;
/// How often the kernel's count is read while a loss holds the data back.
pub const SAMPLE_EVERY: Duration = Duration::from_millis(2);
/// More at once would only measure each other.
pub const MAX_BANDWIDTH_PROBES: usize = 4;
/// Bounds what one bandwidth probe can make a host send.
pub const MAX_FILLER_BYTES: u64 = 256 << 20;
/// The same, in time.
pub const MAX_FILLER_TIME: Duration = Duration::from_secs(5);

// The store.

/// A pack is closed at this size. Each takes a file descriptor.
pub const PACK_BYTES: u32 = 256 << 20;
/// Chunks leave this much of the disk, so that the node's own state can still be written.
pub const RESERVE_BYTES: u64 = 64 << 20;
/// The free space is looked at again after this many bytes.
pub const SPACE_CHECK_BYTES: u64 = 16 << 20;
/// A file that brings this much in a period, which is 200 Mbit/s, is left in its receiver's output until that has ended.
/// A slower one is stored at once: a disk keeps up with two copies of it, and fetching it again after a crash takes long.
pub const FAST_BYTES: u64 = 6 << 20;
/// A smaller file is always stored at once, since its second copy takes a fraction of a second.
pub const LARGE_FILE_BYTES: u64 = 100_000_000;
/// See [`FAST_BYTES`].
pub const FAST_PERIOD: Duration = Duration::from_millis(250);
/// How many chunks are copied from an output at a time, while no other can be stored.
pub const REPAID_CHUNKS: usize = 16;
/// A few windows of a short path. The buffers that the chunks arrived in take up to three times as much.
pub const CACHE_BYTES: usize = 10 << 20;
/// What a chunk is counted as at least, since it may hold on to the buffer that it arrived in.
pub const MIN_CACHED_WEIGHT: usize = 8 << 10;
/// An idle node gives the memory back after this long.
pub const MAX_CACHED_AGE: Duration = Duration::from_secs(3);
/// Files in transit at once. Each has timers and a place in the host's record.
pub const MAX_SPOOLS: usize = 1024;
/// The key-value store is read only at start-up.
pub const STORE_CACHE_BYTES: usize = 1 << 20;
/// How often a write to it that failed is tried again.
pub const STORE_RETRY_PERIOD: Duration = Duration::from_secs(1);
/// A write to it that takes this long holds up its cluster noticeably, and is logged.
pub const SLOW_WRITE: Duration = Duration::from_millis(800);
/// At most once in this time.
pub const SLOW_WRITE_QUIET: Duration = Duration::from_secs(60);
/// Held content is first read through this long after a start, when a power cut may have damaged it.
pub const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(10);
/// And then this often.
pub const SCRUB_PERIOD: Duration = Duration::from_secs(24 * 3600);
/// A small part of any disk's speed, which still reads 100 GB in an hour.
pub const SCRUB_BYTES_PER_SECOND: f64 = 30e6;

// Local senders and receivers.

/// A page that is not full is closed this long after its first chunk, so that a slow pipe is passed on as it comes.
pub const PAGE_DELAY: Duration = Duration::from_millis(5);
/// How far a receiver is served ahead of what it has taken. It holds the largest block.
pub const CREDIT_BYTES: usize = 2 << 20;
/// What a block costs besides its data.
pub const BLOCK_OVERHEAD: usize = 256;
/// The blocks of a sender's own file that pass between two threads at once: about what one read brings.
pub const READ_BATCH_BLOCKS: usize = 14;
/// Those that wait are still in a processor's cache when they are hashed.
pub const READ_AHEAD_BATCHES: usize = 2;
/// How often the receiver hears of the progress.
pub const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Chunks that are looked at between two checks whether the receiver is still there.
pub const OUTPUT_BATCH: usize = 64;
/// Each takes a place in the host's record.
pub const MAX_SENDERS: usize = 256;
/// Each may take a thread and two file descriptors.
pub const MAX_RECEIVERS: usize = 1024;
/// An MPEG-TS stream's tables take a few packets.
pub const MAX_TABLES_BYTES: usize = 64 << 10;
/// A receiver's reason for failing is stored by its cluster, and shown on one line.
pub const MAX_REASON_CHARS: usize = 200;
/// A live sender hears of every fourth block, which spares it a wake-up for most datagrams.
pub const LIVE_ACK_EVERY: u64 = 4;
/// How long a client whose call broke has to come back, before the group is told that it is gone.
pub const RESUME_GRACE: Duration = Duration::from_secs(3);
/// How long a session from before a restart waits for its sender.
pub const RESTART_GRACE: Duration = Duration::from_secs(15);
/// How often a receiver that has no subscription looks whether a stream of its name has started.
pub const STREAM_POLL_PERIOD: Duration = Duration::from_millis(250);

// Standby senders.

/// How often a source tells a standby's node that its sender is there.
pub const SIGN_OF_LIFE_PERIOD: Duration = Duration::from_millis(50);
/// With no such sign for this long and two round trips, the sender is dead. It outlasts one of TCP's timeouts.
pub const SOURCE_SILENCE: Duration = Duration::from_millis(350);
/// Several standbys take over in turn, this far apart. It covers a takeover and its first chunk's way round the world.
pub const STANDBY_TURN: Duration = Duration::from_millis(800);
/// A standby starts a stream that nobody has sent by then.
pub const FIRST_SENDER_PATIENCE: Duration = Duration::from_secs(5);
/// A sender that would not stand by again is ended only after this long. A dead host's session is listed for less.
pub const DISPLACED_PATIENCE: Duration = Duration::from_secs(16);

// Clients.

/// A live block holds this much for each tree: enough to make a signature cheap, and little delay at a hop.
pub const LANE_BLOCK_BYTES: usize = 64 << 10;
/// The most that is kept for sending again. It holds four of the largest blocks, as the node's acknowledgements need.
pub const WINDOW_BYTES: usize = 6 << 20;
/// Small live blocks in flight. Past this the writer waits, so under load its input gathers into larger ones.
pub const WINDOW_SMALL_BLOCKS: usize = 12;
/// The same for a complete stream, whose blocks the node acknowledges a page at a time.
pub const WINDOW_FILE_BLOCKS: usize = 1024;
/// How long a verdict may take to reach a node that is restarting. The data is safe by then either way.
pub const VERDICT_PATIENCE: Duration = Duration::from_secs(5);
/// How long a node may take to start listening.
pub const START_PATIENCE: Duration = Duration::from_secs(2);
/// And to come back, once a complete stream is under way.
pub const RESTART_PATIENCE: Duration = Duration::from_secs(30);
/// How often it is tried meanwhile.
pub const RETRY_EVERY: Duration = Duration::from_millis(100);
/// The node answers sooner unless it is stuck: it waits for its group, and then for other leaders.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(20);
/// The node waits up to 25 s for the status of a very large group.
pub const STATUS_TIMEOUT: Duration = Duration::from_secs(30);
/// A publisher's small blocks are gathered into messages of this size. The buffers of much larger ones leave holes in the
/// node's heap, between the manifest's pages: 12 MB for each GB with messages of 512 kB.
pub const UPLOAD_BATCH_BYTES: u64 = 16 << 10;
/// How many such messages are read ahead.
pub const UPLOAD_QUEUE: usize = 64;
/// Blocks that wait for the thread that unpacks a folder.
pub const UNPACK_QUEUE: usize = 32;

// Keys.

/// A rotation needs two. Each is tried at every handshake.
pub const MAX_GROUP_KEYS: usize = 16;
/// Far above any key file, so that another file named by mistake is not read whole.
pub const MAX_KEY_FILE_BYTES: u64 = 64 << 10;
/// How many sources' keys are kept.
pub const MAX_SOURCE_KEYS: usize = 8;

const _: () = {
    // The node says why it cannot answer before its client gives up on it.
    assert!(CALL_TIMEOUT.as_secs() > JOIN_PATIENCE.as_secs() + HANDSHAKE_TIMEOUT.as_secs() + UPTAKES_TIMEOUT.as_secs());
    // A client that waits out a restart is still waited for.
    assert!(RESTART_PATIENCE.as_secs() > RESTART_GRACE.as_secs() && RESTART_GRACE.as_secs() > RESUME_GRACE.as_secs());
    // A live sender is acknowledged before its window is full.
    assert!(WINDOW_SMALL_BLOCKS as u64 > LIVE_ACK_EVERY);
    assert!(WINDOW_BYTES > LIVE_ACK_EVERY as usize * treecast_proto::MAX_BLOCK_BYTES);
    assert!(CREDIT_BYTES >= treecast_proto::MAX_BLOCK_BYTES + BLOCK_OVERHEAD);
    assert!(UPLOAD_BATCH_BYTES as usize + treecast_swarm::MAX_CUT_BYTES < MAX_CHUNK_BYTES);
    // The free space is looked at again before the reserve can be used up.
    assert!(RESERVE_BYTES > 2 * SPACE_CHECK_BYTES);
    assert!(DOWNLOAD_IDLE_SWEEPS > UPLOAD_WAITING_SWEEPS && LINK_IDLE_SWEEPS > LINK_WAITING_SWEEPS);
};

// The gateway's cache.

/// The hosts that know where one object is. Two may die, or be outranked by new members, before it is forgotten.
pub const REGISTRARS: usize = 3;
/// About 30 MB at a registrar that is full.
pub const MAX_REGISTERED_OBJECTS: usize = 50_000;
/// Enough that one is often in the asker's cluster, and that some outlive a loss of hosts.
pub const MAX_LISTED_HOLDERS: usize = 16;
/// How often a holder tells the registrars again of an object that is in use.
pub const REGISTRATION_PERIOD: Duration = Duration::from_secs(60);
/// However long an origin calls content fresh, it is fetched again after this if it has no validator.
pub const LONGEST_GENERATION: Duration = Duration::from_secs(30 * 24 * 3600);
/// How long the list of members serves for choosing registrars. Asking for it takes a call of every leader.
pub const MEMBERS_LIFETIME: Duration = Duration::from_secs(5);
/// A handshake and a call take three round trips, and a holder may wait for `STALL_CHECK_PERIOD`.
pub const CACHE_CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// With no help from the group for this long, a host turns to the origin. Some clients give up after 10 s.
pub const GROUP_PATIENCE: Duration = Duration::from_secs(6);
/// With no new chunk for this long, a host asks whether the one that it follows is still there.
pub const STALL_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// A fetch or an offer ends once nobody has wanted it for this long.
pub const UNWANTED_PATIENCE: Duration = Duration::from_secs(15);
/// How often a follower says that it still wants an offer. Two such calls may fail.
pub const OFFER_RENEWAL: Duration = Duration::from_secs(4);
/// Each is a stream, which takes a place in the host's record.
pub const MAX_OFFERS: usize = 128;
/// An object up to this size travels in one reply, which is quicker than planning a stream.
pub const SMALL_OBJECT_BYTES: u64 = 128 << 10;
/// Each has a manifest in memory, and eviction looks at them all.
pub const MAX_CACHED_OBJECTS: usize = 20_000;
/// The longest that fetched bytes wait for their page to fill. Each page costs a signature and some memory.
pub const FETCH_FLUSH_PERIOD: Duration = Duration::from_millis(50);
/// What a reader takes from the disk at once. It stays within a processor's cache until it is sent.
pub const READ_BYTES: u64 = 512 << 10;
