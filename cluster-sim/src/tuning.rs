//! Every value of the simulator's model and of its checks, with its reason.

use std::ops::Range;

use crate::time::{MILLISECOND, Micros, SECOND};

// The network.

/// The share of a link that is left for data after Ethernet, IP and TCP headers.
pub const EFFICIENCY: f64 = 0.955;
/// TLS, HTTP/2 and gRPC around one message, and the headers of its last packet.
pub const FRAMING_BYTES: usize = 100;
/// The session and the number beside a file's chunk, and the further TLS records that it takes.
pub const FILE_FIELD_BYTES: usize = 64;
/// A router's queue is this long. Past it TCP backs off, so a small message waits no longer behind bulk data.
pub const ROUTER_QUEUE: Micros = 50 * MILLISECOND;
/// A lost packet costs a round trip and this, which is Linux's shortest timeout.
pub const RETRANSMIT: Micros = 200 * MILLISECOND;
/// A connection's first message crosses the path this often: TCP and TLS each take a round trip before it.
pub const FIRST_MESSAGE_TRIPS: Micros = 5;
/// The data in one packet on Ethernet.
pub const SEGMENT_BYTES: f64 = 1448.0;
/// Linux's first window.
pub const INITIAL_WINDOW_BYTES: f64 = 10.0 * SEGMENT_BYTES;
/// From this round trip on, the daemon asks for BBR.
pub const LONG_PATH: Micros = 15 * MILLISECOND;
/// The two hosts' own stacks, so that no message arrives in no time.
pub const STACK_DELAY: Micros = 20;
/// A link whose bandwidth the network does not give is as wide as a server's.
pub const UNLIMITED_MBPS: f64 = 10_000.0;

// Probes. These follow what the daemon does.

/// It gives up on a host that does not answer a ping after this.
pub const PING_TIMEOUT: Micros = SECOND;
/// A patient trace waits this long for routers that may only be limiting their rate.
pub const SILENT_ROUTER_WAIT: Micros = 3 * SECOND;
/// At these round trips a queue could pass for distance, so the host is pinged again.
pub const DOUBTFUL_RTT: Range<Micros> = MILLISECOND..100 * MILLISECOND;
/// That many more times.
pub const EXTRA_PINGS: Micros = 4;
/// That far apart.
pub const PING_GAP: Micros = 100 * MILLISECOND;
/// A queue that has stood for this long outlasts those pings too.
pub const STANDING_QUEUE: Micros = EXTRA_PINGS * PING_GAP;
/// Even the quickest echo may wait this long for the two hosts to wake. A guess.
pub const HOST_JITTER: Micros = 100;
/// Other people's traffic adds up to this share of the round trip. A guess.
pub const PATH_JITTER: f64 = 0.03;
/// It gives up on a timed transfer that does not start after this.
pub const TRANSFER_TIMEOUT: Micros = 3 * SECOND;
/// A transfer is timed for this long, or for ten round trips if those are longer.
pub const MIN_TIMED: Micros = 200 * MILLISECOND;
/// Its first 64 KB are not timed, as they may pass a shaper as a burst.
pub const UNTIMED_BITS: f64 = 512e3;
/// It is cut short after this, within the five seconds that a member is promised.
pub const MAX_TRANSFER: Micros = 4 * SECOND;
/// A link with a longer backlog is carrying a stream, which takes its share from a timed transfer.
pub const BUSY_BACKLOG: Micros = 10 * MILLISECOND;
/// A timed transfer is off by up to this share, so that equal links do not measure the same.
pub const PROBE_NOISE: f64 = 0.03;

// Hosts and their clients.

/// A synchronous write to a solid-state disk.
pub const DISK_WRITE: Micros = 2 * MILLISECOND;
/// Planning costs the simulation real time but little virtual time; this is a small cluster's.
pub const PLANNING: Micros = 5 * MILLISECOND;
/// Cuts by content fall about evenly between these sizes.
pub const CHUNK_BYTES: Range<u64> = 16 << 10..64 << 10;
/// A receiver tells its member of this much at once, which is well within its credit.
pub const ACKNOWLEDGED_BYTES: usize = 1 << 20;

/// The daemon looks this often whether a catalog's host has another leader or other neighbours.
pub const PLACE_PERIOD: Micros = SECOND;
/// The same while it has no leader.
pub const UNPLACED_PERIOD: Micros = 100 * MILLISECOND;
/// A version's content moves in pieces of this size, so that a fault can come between two.
pub const FETCH_PIECE_BYTES: u64 = 128 << 10;
/// How often a fetch that has stalled tries again.
pub const FETCH_RETRY: Micros = 500 * MILLISECOND;

// Faults.

/// The share of its chunks that a host with the `drop` fault loses: enough for gaps to overlap.
pub const DROPPED_SHARE: f64 = 0.1;
/// What is left of a link that a fault narrows, unless the scenario says.
pub const NARROW_FACTOR: f64 = 0.1;
/// A sync on a slow disk, unless the scenario says. A saturated network disk takes that.
pub const SLOW_SYNC: Micros = SECOND;
/// The same in `[chaos]`, in milliseconds: from a busy spinning disk to one that has all but stalled.
pub const CHAOS_SYNC_MS: Range<f64> = 50.0..3000.0;
/// A host that was told to stop is started again this much later, if its handover is not over yet.
pub const HANDOVER_WAIT: Micros = 4 * SECOND;

// The checks.

/// A host that has just started is owed the stream from this long after: a walk, and a plan.
pub const JOIN_GRACE: Micros = 5 * SECOND;
/// A live stream's last blocks get this long to arrive, which is longer than a gap is waited for.
pub const DRAIN: Micros = 3 * SECOND;
/// The share of a live stream that the hosts which it could reach must get, unless the scenario says.
pub const REACHABLE_DELIVERED: f64 = 0.999;
/// The same under `[chaos]`, whose faults may leave a host with no sound relay, or no leader, for many seconds.
pub const REACHABLE_DELIVERED_IN_CHAOS: f64 = 0.9;
/// Each of those hosts must get this share of the stream's last `CONVERGES_IN`, however recent a fault.
pub const LEAST_RECENT_SHARE: f64 = 0.5;
/// A group may end with this many times the clusters that it needs, and one more, unless the scenario says.
pub const SPARE_CLUSTERS_FACTOR: f64 = 1.5;
/// A failover is timed to within this.
pub const FAILOVER_LOOK_GAP: Micros = 10 * MILLISECOND;
/// A host that has been healthy this long has had time to give up a dead cluster and find another.
pub const CONVERGES_IN: Micros = 20 * SECOND;
/// Clusters may be merging at the first look, so the group is looked at this often before it counts as divided.
pub const UNITY_LOOKS: u32 = 4;
/// The time between two looks, in which a merge can end.
pub const UNITY_LOOK_GAP: Micros = 3 * SECOND;
/// The group has this long to mend its versions: for a leader to miss every keeper, and for a new one to find others.
pub const VERSIONS_MEND_IN: Micros = 90 * SECOND;
/// A member answers a request for the status within this.
pub const STATUS_PATIENCE: Micros = 26 * SECOND;
/// A member's largest buffer for one lane, with a block to spare.
pub const MAX_BUFFERED_BYTES: usize = 34 << 20;
/// A connection's largest window, with a block to spare.
pub const MAX_QUEUED_BYTES: usize = 18 << 20;
/// Seconds for which a loop may stand while the hosts in it find out.
pub const LOOP_SECONDS: u32 = 5;
/// Replicas are compared over this many entries, which is as many as a log keeps.
pub const COMPARED_ENTRIES: usize = 256;
/// A gap this much longer than a block goes on the timeline. A viewer would notice it.
pub const NOTABLE_PAUSE: Micros = 250 * MILLISECOND;
/// Later violations mostly follow from the first.
pub const MAX_VIOLATIONS: usize = 20;
/// It bounds the size of a report.
pub const MAX_MOMENTS: usize = 20_000;

// The optimum.

/// It is planned over all pairs of up to this many hosts, as `treecast plan` does. More are too slow to plan for.
pub const MAX_OPTIMUM_HOSTS: usize = 1024;
/// The central planner gets every route of the group. Beyond this many hosts, those take gigabytes.
pub const MAX_CENTRAL_HOSTS: usize = 32_768;

// Speed and memory. None of these changes the course of events.

/// The queue sorts one slot of time at once, and other threads work one slot ahead.
pub const SLOT: Micros = MILLISECOND;
/// With fewer events in a slot, waking another thread costs more than it saves.
pub const MIN_EVENTS_AHEAD: usize = 80;
/// Turns that one thread takes in a row, so that threads seldom contend for work.
pub const TURNS_IN_A_BATCH: usize = 8;
/// So many paths are kept whether or not they are used: some 200 MB.
pub const KEPT_PATHS: usize = 900_000;
/// Beyond those, a path goes when it has been unused for this long, which is longer than a heartbeat's period.
pub const PATH_IDLE: Micros = 1500 * MILLISECOND;

const _: () = {
    assert!(JOIN_GRACE < CONVERGES_IN && HANDOVER_WAIT < CONVERGES_IN);
    assert!(MIN_TIMED < MAX_TRANSFER && BUSY_BACKLOG < ROUTER_QUEUE);
    assert!(2 * SLOT <= DISK_WRITE && 2 * SLOT <= PLANNING, "no result is due in the slot that others work on");
    assert!(MAX_QUEUED_BYTES < MAX_BUFFERED_BYTES);
};
