//! Every value that tunes a swarm, with its reason.

use std::time::Duration;

// Chunks and pages. The three sizes decide where a file is cut, so changing one makes all stored chunks useless to
// later files.

/// A relay passes a chunk on only once it has all of it, and 32 kB take 85 ms on a 3 Mbit/s uplink. Measured: smaller
/// chunks gain nothing on such links, and cost more messages.
pub const AVERAGE_CHUNK_BYTES: usize = 32 << 10;
/// Half the average. The search for a cut skips this much, which halves its cost.
pub const MIN_CHUNK_BYTES: usize = 16 << 10;
/// Twice the average, so that no chunk is much slower to relay than the others.
pub const MAX_CHUNK_BYTES: usize = 64 << 10;
/// About 2 TB. It bounds what a message can make a host allocate.
pub const MAX_CHUNKS: u32 = 1 << 26;
/// A page is closed at this many chunks or this many bytes of them. One signature then covers some 64 chunks.
pub const MAX_PAGE_CHUNKS: usize = 256;
/// A third of what a sender may have unacknowledged, as a chunk is acknowledged only once its page is stored.
pub const PAGE_SPAN_BYTES: u64 = 2 << 20;
/// Pages are fetched until they list this many chunks that are missing, which is more than [`MAX_HORIZON_CHUNKS`].
pub const LISTED_AHEAD_CHUNKS: u32 = 4096;
/// About 100 kB of pages on their way at once.
pub const PAGES_IN_FLIGHT: u32 = 32;
/// Pages wait behind a window of chunks, so another parent is asked only after this and a few round trips.
pub const PAGE_PATIENCE: Duration = Duration::from_millis(1000);

// A child's window: the bytes that it may have asked of one parent and not yet got.

/// A request takes one round trip, and a lost packet holds up all behind it for one more.
pub const WINDOW_ROUND_TRIPS: f64 = 2.25;
/// A relay's requests wait in the queue of its own full uplink, where some are lost. Measured on equal uplinks.
pub const WINDOW_SLACK: Duration = Duration::from_millis(180);
/// So that a second chunk is mostly asked for while the first is on its way, however slow the edge.
pub const MIN_WINDOW_BYTES: usize = 24 << 10;
/// Before an edge's rate is known. A slow edge takes a second or so to drain this.
pub const FIRST_WINDOW_BYTES: usize = 96 << 10;
/// 500 Mbit/s over 100 ms needs 14 MB.
pub const MAX_WINDOW_BYTES: usize = 16 << 20;
/// On a short path a larger window only fills queues.
pub const NEAR_WINDOW_BYTES: usize = 2 << 20;
/// A path with a shorter round trip is short.
pub const NEAR_RTT: Duration = Duration::from_millis(10);
/// A busy parent is asked again only when this share of its window is free, which saves messages on a fast edge.
pub const REFILL_SHARE: usize = 8;
/// Over all of a file's parents.
pub const MAX_IN_FLIGHT_BYTES: usize = 48 << 20;
/// A first answer includes the time to connect, so it says little about a round trip beyond this.
pub const MAX_RTT: Duration = Duration::from_millis(600);
/// A rate is sampled over one round trip, but no less than this.
pub const MIN_SAMPLE: Duration = Duration::from_millis(30);
/// The weights of a new sample in the rate. It follows a rise sooner than a fall, as a small window hides a wide path.
pub const RISE_WEIGHT: f64 = 0.6;
/// See [`RISE_WEIGHT`].
pub const FALL_WEIGHT: f64 = 0.25;
/// An edge is counted as busy for at least this share of a period, since lone chunks may pass a shaper as bursts.
pub const LEAST_BUSY_SHARE: f64 = 0.3;
/// A chunk is overdue after this many times what its place in the window should take, plus [`OVERDUE_SLACK`].
pub const OVERDUE_FACTOR: f64 = 2.0;
/// Longer than one of TCP's retransmission timeouts.
pub const OVERDUE_SLACK: Duration = Duration::from_millis(500);
/// What a parent has not sent after this long without sending anything else, it never will.
pub const LOST_AFTER: Duration = Duration::from_secs(6);

// Choosing chunks.

/// The rarest chunks are looked for among the earliest that a parent could give: as many as the host gets in this time.
/// Each host also shuffles the file's order by up to that many places, so that neighbours fetch different chunks.
pub const SHUFFLE: Duration = Duration::from_secs(4);
/// With fewer, neighbours on slow links would often choose the same.
pub const MIN_SHUFFLE_CHUNKS: u32 = 128;
/// It bounds the work of one choice.
pub const MAX_SHUFFLE_CHUNKS: u32 = 256;
/// A host fetches no further ahead of its first missing chunk than it gets in this time, so that a pipe keeps flowing.
pub const HORIZON: Duration = Duration::from_secs(10);
/// About 20 MB. With less, the parents of a slow host would seldom have different chunks to give.
pub const MIN_HORIZON_CHUNKS: u32 = 512;
/// About 100 MB.
pub const MAX_HORIZON_CHUNKS: u32 = 3072;
/// A farther parent is asked for chunks that nearer ones hold once those have this much left to send.
pub const SPILL_BACKLOG: Duration = Duration::from_millis(600);
/// An edge that the plan has no room for is used only while its parent is this far ahead of the host.
pub const RELIEF_LEAD: Duration = Duration::from_millis(1000);
/// The same in chunks, for a host that gets few or none.
pub const MIN_RELIEF_LEAD_CHUNKS: usize = 32;
/// At the end of a file, a chunk is asked for twice only if the second parent is expected this many times sooner.
pub const ENDGAME_GAIN: f64 = 2.0;

// Parents.

/// The period of the timers while anything is missing.
pub const TICK: Duration = Duration::from_millis(100);
/// How soon a subscription with no answer is repeated. The parent may not have heard of the file yet.
pub const SUBSCRIBE_AGAIN: Duration = Duration::from_millis(300);
/// A child asks each parent for a sign of life this often.
pub const KEEPALIVE: Duration = Duration::from_secs(1);
/// A parent that has said and sent nothing for this long is subscribed to afresh. A file's links are full on purpose.
pub const SILENCE: Duration = Duration::from_millis(3500);
/// How long a parent is left alone after a refusal or a broken connection.
pub const BACKOFF: Duration = Duration::from_secs(1);
/// The same after bad data.
pub const CORRUPT_BACKOFF: Duration = Duration::from_secs(60);
/// A parent that a new plan drops is used this much longer, while the connections to its successors warm up.
pub const RETIREMENT: Duration = Duration::from_millis(1500);
/// With nothing new for this long, a host takes on its next backup.
pub const STARVED_AFTER: Duration = Duration::from_millis(1500);
/// A backup is let go this long after it was last needed.
pub const BACKUP_LEASE: Duration = Duration::from_secs(4);
/// More than any plan gives.
pub const MAX_PARENTS: usize = 48;
/// The period over which an edge's rate is measured for the leader, which is a heartbeat's.
pub const REPORT_PERIOD: Duration = Duration::from_secs(1);
/// An edge is saturated if its window was full for this share of a period.
pub const SATURATED_SHARE: f64 = 0.85;
/// TCP takes about this long to fill a long path, so a younger edge is never called saturated.
pub const WARM_UP: Duration = Duration::from_millis(1000);

// Children.

/// A child is told of new chunks about twice for each time that it asks for some, within these limits. News costs
/// half a percent of a chunk, which adds up over several children that seldom use it.
pub const MIN_NEWS_GAP: Duration = Duration::from_millis(2);
/// See [`MIN_NEWS_GAP`].
pub const MAX_NEWS_GAP: Duration = Duration::from_millis(120);
/// Below this share of its uplink, a parent's children do not hold each other back.
pub const FULL_UPLINK_SHARE: f64 = 0.7;
/// A child is ahead of another if it holds this many more chunks. A hop or two of the way account for fewer.
pub const LEAD_CHUNKS: u32 = 12;
/// How often a parent adjusts what its children may take beyond the plan. A change takes a round trip to show.
pub const SURPLUS_PERIOD: Duration = Duration::from_millis(250);
/// The factors by which that shrinks and grows in each period. Measured on the labs with thin and equal uplinks.
pub const SURPLUS_CUT: f64 = 0.6;
/// See [`SURPLUS_CUT`].
pub const SURPLUS_GROWTH: f64 = 1.2;
/// Each child may always exceed its plan by this share of what is planned for all of them.
pub const SURPLUS_FLOOR_SHARE: f64 = 0.015;
/// A child that is held to a rate may make up for this much time in which it had nothing to ask for.
pub const PACE_BURST: Duration = Duration::from_millis(400);
/// A child that has been silent this long is forgotten.
pub const FORGET_CHILD_AFTER: Duration = Duration::from_secs(5);
/// What one child may have waiting under an upload cap. It asks again for what does not fit.
pub const MAX_QUEUED_UPLOADS: usize = 2048;
/// The most hints in one message.
pub const MAX_HINTS: usize = 512;

const _: () = {
    assert!(MIN_CHUNK_BYTES < AVERAGE_CHUNK_BYTES && AVERAGE_CHUNK_BYTES < MAX_CHUNK_BYTES);
    assert!(MIN_SHUFFLE_CHUNKS <= MAX_SHUFFLE_CHUNKS && MAX_SHUFFLE_CHUNKS < MIN_HORIZON_CHUNKS);
    assert!(MIN_HORIZON_CHUNKS < MAX_HORIZON_CHUNKS && MAX_HORIZON_CHUNKS < LISTED_AHEAD_CHUNKS);
    assert!(MAX_WINDOW_BYTES / MIN_CHUNK_BYTES <= MAX_QUEUED_UPLOADS, "a full window fits in a parent's queue");
    assert!(FALL_WEIGHT < RISE_WEIGHT && SURPLUS_CUT < 1.0 && 1.0 < SURPLUS_GROWTH);
    assert!(MIN_WINDOW_BYTES < FIRST_WINDOW_BYTES && FIRST_WINDOW_BYTES < NEAR_WINDOW_BYTES);
    assert!(NEAR_WINDOW_BYTES < MAX_WINDOW_BYTES && MAX_WINDOW_BYTES < MAX_IN_FLIGHT_BYTES);
    assert!(3 * KEEPALIVE.as_millis() < SILENCE.as_millis(), "two lost keepalives are not silence");
    assert!(SILENCE.as_millis() < FORGET_CHILD_AFTER.as_millis(), "the child gives up first");
    assert!(SPILL_BACKLOG.as_millis() < RELIEF_LEAD.as_millis(), "planned parents help before others do");
};
