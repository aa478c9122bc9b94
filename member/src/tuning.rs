//! Every value that tunes a member, with its reason. A file's transfer has its own, in the swarm's `tuning.rs`.

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

// The host as a whole.

/// A timer this late means that the host itself stood still, and its peers' silence proves nothing.
pub const LOCAL_PAUSE: Duration = ms(100);
/// A host that is shutting down feeds its children this long, as a planned move costs them no pause.
pub const DRAIN_CHILDREN: Duration = ms(1200);
/// The longest that a host spends handing over before it stops anyway.
pub const SHUTDOWN_LIMIT: Duration = seconds(3);
/// An upload cap may be exceeded for this long after a pause.
pub const UPLOAD_BURST: Duration = ms(50);
/// A host at its upload cap sleeps at least this long, so that it does not wake for every chunk.
pub const MIN_UPLOAD_WAIT: Duration = ms(2);
/// A chunk's signature and other fields, with the framing around it.
pub const CHUNK_OVERHEAD_BYTES: usize = 160;

// The walk to a cluster.

/// How soon a request with no answer is repeated. It is longer than nearly any round trip.
pub const WALK_RETRY: Duration = ms(300);
/// A seed may be swamped by a crowd, so the wait for it doubles. It stops at this, so that one that comes up is found.
pub const MAX_ASK_INTERVAL: Duration = seconds(2);
/// One host is asked first. If it does not answer, this many at a time, as several may have died together.
pub const ASK_AT_ONCE: usize = 4;
/// A host that may found a cluster unguided does so when nobody has answered for this long: several retries.
pub const FOUND_ALONE_AFTER: Duration = ms(1500);
/// Ranking the clusters is work for the guide, so it is asked again less often than others.
pub const LOCATE_RETRY: Duration = ms(900);
/// A guide that has not answered in this time has died or lost its place, and the walk starts over.
pub const GUIDE_PATIENCE: Duration = seconds(3);
/// Long enough for a leader to see whether the holder of a contested name is alive.
pub const JOIN_PATIENCE: Duration = ms(3500);
/// A leader that says that the admission is under way gets this long, which is a few commits on the slowest disks.
pub const MAX_JOIN_WAIT: Duration = seconds(20);
/// A host that is about to found the cluster turns joiners away until it has, so an earlier refusal is not final.
pub const FOUNDING_TAKES: Duration = ms(700);
/// Rounds of pings. It bounds the time that a host with no near cluster takes to found one.
pub const MAX_WALK_STEPS: u32 = 8;
/// It bounds the probes that one answer from a guide can start.
pub const MAX_PINGS: usize = 16;
/// Routers on the way out of a site. Later ones are shared with far sites too, and tell little.
pub const MAX_EXITS: usize = 8;
/// A founder asks this many of the leaders that it pinged for the directory, which spares a crowd's one guide.
pub const FOUNDER_NEIGHBOURS: usize = 2;
/// Hosts remembered from a lost cluster: all its supernodes, and some leaders elsewhere.
pub const MAX_REMEMBERED_HOSTS: usize = 16;

// Membership of a cluster.

/// The period of heartbeats. The leader's limits on a member's silence count on it.
pub const HEARTBEAT: Duration = seconds(1);
/// The period while the leader is silent, or lacks the host's latest record.
pub const FAST_HEARTBEAT: Duration = ms(300);
/// One heartbeat has gone unanswered, so every supernode is asked who leads.
pub const SUSPECT_LEADER_AFTER: Duration = ms(1500);
/// An election has had time, so the host no longer sends others to that leader.
pub const FORGET_LEADER_AFTER: Duration = seconds(3);
/// Several elections fit in this, so the cluster has lost its majority or this host is cut off from it.
pub const CLUSTER_LOST_AFTER: Duration = seconds(5);
/// If most supernodes answer nothing either, no election is coming. Five requests to each have gone unanswered by now.
pub const MAJORITY_LOST_AFTER: Duration = seconds(3);
/// A survivor founds the next cluster once those before it in the line have been silent this long: two requests.
pub const LINE_SILENCE: Duration = ms(600);
/// They give the cluster up within a heartbeat or two of each other. One that has founded none by now will not.
pub const MAX_REGROUP_WAIT: Duration = seconds(5);
/// Five supernodes and the heirs. It bounds the hosts that a view can make a survivor ask.
pub const MAX_LINE_HOSTS: usize = 16;

// Probes and status.

/// The span that [`Config::probe_budget`](crate::Config::probe_budget) is for.
pub const PROBE_BUDGET_SPAN: Duration = seconds(600);
/// Enough to time 100 Mbit/s for a fifth of a second.
pub const BANDWIDTH_PROBE_BYTES: u64 = 2_500_000;
/// It bounds the probes that a leader can have under way at one host.
pub const MAX_PROBES: usize = 16;
/// Somebody is waiting for a status, so a lost request is soon repeated.
pub const STATUS_RETRY: Duration = ms(250);
/// Within the five seconds that the driver is promised.
pub const STATUS_PATIENCE: Duration = ms(4500);
/// The same in a large group. The status of 100,000 hosts is 10 MB, which crosses the leader's link twice.
pub const LARGE_STATUS_PATIENCE: Duration = seconds(25);

// The streams' timers.

/// Their period while all is well. Anything more urgent asks for its own tick.
pub const TICK: Duration = ms(110);
/// Their period while the host only keeps finished files, or receivers that wait.
pub const IDLE_TICK: Duration = ms(1100);
/// A chunk that comes this shortly before a tick brings it forward. That saves a wake-up, and its keepalives.
pub const EARLY_TICK: Duration = ms(30);
/// It bounds the pulls that are held for sessions which the host has not heard of yet.
pub const MAX_EARLY_PULLS: usize = 64;
/// A child repeats its pull, so an older one is from a child that has gone elsewhere.
pub const EARLY_PULL_LIFETIME: Duration = seconds(1);

// A lane's parent.

/// Two keepalives of a parent, and time for TCP to resend one. Half a round trip comes on top.
pub const PARENT_SILENCE: Duration = ms(350);
/// Two keepalives of a parent are missing, so the host asks its first backup for one chunk, which also connects it.
pub const PARENT_DOUBT: Duration = ms(220);
/// A parent that is itself cut off from the source gets this long to repair that.
pub const CUT_OFF_PATIENCE: Duration = ms(700);
/// Deeper hosts wait this much longer for each hop, so that the highest moves first and the rest need not.
pub const CUT_OFF_PATIENCE_PER_HOP: Duration = ms(100);
/// Hops beyond this add nothing, which bounds the pause in a deep tree.
pub const MAX_PATIENT_HOPS: usize = 20;
/// How long to wait for one backup before trying the next as well. Half a round trip comes on top.
pub const HEDGE: Duration = ms(120);
/// At the start of a stream the planned parent is about to be fed, and going round it would spoil the plan.
pub const FIRST_HEDGE: Duration = seconds(2);
/// After a planned move the old parent sends on for this long at most: time for the new one to connect from afar.
pub const MOVE_OVERLAP: Duration = ms(600);
/// Every open window brings its own copy of the backlog, so only this many candidates have one, beside silent ones.
pub const MAX_OPEN_CANDIDATES: usize = 3;
/// A planned parent and its backups. It bounds what a view can make a host try.
pub const MAX_ASSIGNED_PARENTS: usize = 16;
/// The children that a full parent names to an orphan, and the most such hosts that an orphan keeps in mind.
pub const MAX_REFERRALS: usize = 6;
/// A pull is also the child's sign of life, so one is sent at least this often.
pub const PULL_INTERVAL: Duration = ms(480);
/// How long a host is passed over after it failed or refused: about the time that a leader takes to replan.
pub const BACKOFF: Duration = seconds(2);
/// The same after bad data, which is unlikely to be an accident that passes.
pub const CORRUPT_BACKOFF: Duration = seconds(60);
/// An orphan has tried its first backups by then, so it tells its leader that none feeds it.
pub const REPORT_ORPHANED_AFTER: Duration = seconds(1);
/// The same after it is given another planned parent, which has to hear of the plan too.
pub const REPORT_ORPHANED_AFTER_PLAN: Duration = seconds(2);
/// Time for the leaders to act before the next report.
pub const REPORT_ORPHANED_AGAIN: Duration = seconds(3);
/// A first answer includes the time to connect, so it says little about a round trip beyond this.
pub const MAX_RTT: Duration = ms(400);
/// Far deeper than any tree. It bounds the keepalives that a broken parent can make a host send on.
pub const MAX_PATH_HOSTS: usize = 4096;
/// The longest wait that a joiner claims. No parent keeps as much.
pub const MAX_REACH_BACK: Duration = seconds(60);

// A lane's window: the bytes that a parent may have in flight to a child.

/// After each restart, so that restarting again and again cannot pile up copies on a full link.
pub const SLOW_START_BYTES: usize = 32 << 10;
/// Each byte that arrives adds this many to the slow-start window, which so triples in a round trip.
pub const SLOW_START_GROWTH: usize = 2;
/// A child acknowledges this many times for each window, so that the parent never runs dry.
pub const ACKS_PER_WINDOW: usize = 6;
/// Acknowledgements cross links that other data has filled, and this rides out the loss of a few.
pub const MIN_WINDOW_BYTES: usize = 2 << 20;
/// The least window of a slow lane holds only this much of it. A host that falls behind and moves gets all that is in
/// flight twice, over a link that was too narrow already.
pub const THIN_WINDOW_SPAN: Duration = seconds(2);
/// But it holds a keyframe.
pub const MIN_THIN_WINDOW_BYTES: usize = 256 << 10;
/// On a short path a larger window only fills queues and memory.
pub const NEAR_WINDOW_BYTES: usize = 4 << 20;
/// A path with a shorter round trip is short.
pub const NEAR_RTT: Duration = ms(10);
/// It bounds what is queued for one child.
pub const MAX_WINDOW_BYTES: usize = 16 << 20;
/// More than the path holds, so that a window which is itself the limit grows each round trip.
pub const WINDOW_ROUND_TRIPS: f64 = 2.5;
/// What queues on the way, and the acknowledgement's own trip, may add to the round trip.
pub const WINDOW_SLACK: Duration = ms(100);
/// A host that stays behind its parent has a window for no more than this multiple of the rate that it gets.
pub const BEHIND_WINDOW_GAIN: f64 = 1.5;
/// And for at least this much of it, which outlasts a retransmitted acknowledgement.
pub const BEHIND_WINDOW_SPAN: Duration = ms(500);
/// A window shrinks by at most this share at a time, as a quiet moment says little about the path.
pub const WINDOW_DECAY_DIVISOR: usize = 8;
/// The window is sized once in a round trip, but from no shorter a sample than this.
pub const MIN_WINDOW_SAMPLE: Duration = ms(20);
/// Nor from a longer one, so that it grows soon on a long path too.
pub const MAX_WINDOW_SAMPLE: Duration = ms(200);

// Starvation.

/// The period over which a lane's rate is measured, which is a heartbeat's.
pub const METER_PERIOD: Duration = seconds(1);
/// A host that is fewer blocks behind its parent is not starving. They may simply be on their way.
pub const STARVING_BACKLOG_BLOCKS: u64 = 16;
/// A backlog grows quickly if it gains more than this share of the blocks that arrive.
pub const BACKLOG_GROWTH_DIVISOR: u64 = 8;
/// One short period may be a burst at the source, so it takes this many in a row.
pub const STARVING_PERIODS: u32 = 2;

// A lane's children.

/// Shorter than a tick, so that a child hears from its parent at every tick unless data has just been sent.
pub const QUIET_KEEPALIVE: Duration = ms(60);
/// Keepalives also tell a child how far behind it is, so they are sent this often beside data too.
pub const BUSY_KEEPALIVE: Duration = ms(380);
/// A pull is overdue by more than a retransmission, so the child's share of the uplink may go to an orphan.
pub const CHILD_SILENCE: Duration = ms(800);
/// Several pulls in a row have not come.
pub const FORGET_CHILD_AFTER: Duration = seconds(4);
/// With more in flight, and over a third of the window, data may be slow to arrive and is no sign of life.
pub const CONGESTED_BYTES: usize = 32 << 10;

// A lane's buffer, and its repair.

/// A live stream is kept this long: for repair, and for a late joiner to find a keyframe. It bounds the delay too.
/// A host that restarts several times in a row needs more than ten seconds.
pub const BUFFER_SPAN: Duration = seconds(15);
/// Over all of a stream's lanes: the whole span at 26 Mbit/s.
pub const BUFFER_BYTES: usize = 32 << 20;
/// It bounds the slots of a stream with tiny blocks, and those that one wild sequence number can make.
pub const BUFFER_SLOTS: u64 = 1 << 16;
/// A gap is given up this long after later data arrived, as all behind it waits meanwhile.
pub const REPAIR_SPAN: Duration = ms(1500);
/// It bounds the requests in one round of repair.
pub const MAX_GAPS_FETCHED: usize = 8;
/// More than a leader assigns.
pub const MAX_RECOVERY_NEIGHBOURS: usize = 4;
/// How long a recovery neighbour gets before the next is asked, beside the round trip.
pub const FETCH_PATIENCE: Duration = ms(60);
/// Once every host has been asked, the answers may only be queued. So that wait doubles each round, up to this often.
pub const MAX_FETCH_DOUBLINGS: usize = 3;
/// A lane spends its own rate on other hosts' repairs, so they cost a host one more copy at most, and no more than this.
pub const MAX_REPAIR_BYTES_PER_SECOND: f64 = 2e6;
/// A lane whose rate is not measured yet, or that has stalled, still has this much for them.
pub const MIN_REPAIR_BYTES_PER_SECOND: f64 = 32e3;
/// It may spend the allowance of this long at once, as the hosts below one gap all ask together.
pub const REPAIR_BURST: Duration = seconds(4);
/// Data that the parent says it sent, and that has not come a round trip and this later, was lost with a connection.
pub const TAIL_LOSS_AFTER: Duration = ms(500);
/// The longest that is added to that wait while nothing new comes.
pub const MAX_TAIL_LOSS_BACKOFF: Duration = seconds(5);

// Local receivers.

/// How far a receiver is served ahead of what it has taken. It bounds the memory that a slow one holds.
pub const RECEIVER_CREDIT_BYTES: usize = 2 << 20;
/// Decoding costs more than joining, so a stripe of data gets this long to catch up with the parity.
pub const PARITY_GRACE: Duration = ms(15);
/// A sender of release 0.1 that waits for a number of receivers counts none that has failed. One that cannot take its
/// file is listed as receiving for this long, so that the sender starts, and then names it as failed.
pub const OLD_SENDER_COUNTS_IN: Duration = seconds(5);
/// It bounds the names whose newest delivered file is remembered, to about a megabyte.
pub const MAX_DELIVERED_NAMES: usize = 4096;

// A source.

/// A receiver's host may restart or change cluster in this time, and still be waited for.
pub const MISSING_RECEIVER_PATIENCE: Duration = seconds(15);
/// How long a live stream's receivers get to play its end.
pub const LIVE_END_PATIENCE: Duration = seconds(5);
/// How long a stream that is over stays announced, so that every host hears of it.
pub const LINGER: Duration = seconds(3);
/// A host that waits for a file, and has not shown in this time that it can fetch chunks, runs release 0.1.
pub const TOO_OLD_AFTER: Duration = seconds(6);
/// A rate that was not given is measured over this, which holds a video's keyframe or two.
pub const RATE_PERIOD: Duration = seconds(2);
/// The announced rate follows a rise by this factor at once, as the tree may not carry it.
pub const RATE_RISE: f64 = 1.2;
/// It follows only a fall to this share, so that an encoder's ups and downs do not keep moving the tree.
pub const RATE_FALL: f64 = 0.25;

const fn is_shorter(short: Duration, long: Duration) -> bool {
    short.as_nanos() < long.as_nanos()
}

const fn times(count: u32, span: Duration) -> Duration {
    span.saturating_mul(count)
}

const _: () = {
    assert!(is_shorter(DRAIN_CHILDREN, SHUTDOWN_LIMIT), "children are sent away before the host stops");
    assert!(is_shorter(LOCAL_PAUSE, PARENT_SILENCE), "a pause that could pass for silence is discounted");

    assert!(is_shorter(WALK_RETRY, MAX_ASK_INTERVAL));
    assert!(is_shorter(times(2, WALK_RETRY), FOUND_ALONE_AFTER), "one lost request founds no cluster");
    assert!(is_shorter(times(2, LOCATE_RETRY), GUIDE_PATIENCE), "a guide is asked several times");
    assert!(is_shorter(FOUNDING_TAKES, JOIN_PATIENCE));

    assert!(is_shorter(FAST_HEARTBEAT, HEARTBEAT) && is_shorter(HEARTBEAT, SUSPECT_LEADER_AFTER));
    assert!(is_shorter(SUSPECT_LEADER_AFTER, FORGET_LEADER_AFTER));
    assert!(is_shorter(FORGET_LEADER_AFTER, CLUSTER_LOST_AFTER));
    assert!(is_shorter(times(2, HEARTBEAT), LINGER), "every host gets a view while an ended stream lingers");
    assert!(is_shorter(CLUSTER_LOST_AFTER, MISSING_RECEIVER_PATIENCE), "a receiver may outlive its cluster");
    assert!(is_shorter(STATUS_PATIENCE.saturating_add(STATUS_RETRY), seconds(5)), "the driver is promised that");

    assert!(is_shorter(EARLY_TICK, TICK) && is_shorter(TICK, IDLE_TICK));
    assert!(is_shorter(QUIET_KEEPALIVE, TICK.saturating_sub(EARLY_TICK)), "even an early tick sends a keepalive");
    assert!(is_shorter(TICK.saturating_add(QUIET_KEEPALIVE), PARENT_DOUBT) && is_shorter(PARENT_DOUBT, PARENT_SILENCE));
    assert!(is_shorter(times(2, TICK), PARENT_SILENCE), "one late keepalive is not silence");
    assert!(is_shorter(times(4, PULL_INTERVAL), FORGET_CHILD_AFTER), "a few late pulls lose no child");
    assert!(is_shorter(PULL_INTERVAL, EARLY_PULL_LIFETIME), "a waiting child always has a fresh pull");
    assert!(is_shorter(PARENT_SILENCE.saturating_add(HEDGE), CUT_OFF_PATIENCE), "a parent can try two backups");
    assert!(is_shorter(HEDGE, FIRST_HEDGE) && is_shorter(BACKOFF, CORRUPT_BACKOFF));

    assert!(SLOW_START_BYTES < MIN_THIN_WINDOW_BYTES && MIN_THIN_WINDOW_BYTES < MIN_WINDOW_BYTES);
    assert!(MIN_WINDOW_BYTES < NEAR_WINDOW_BYTES);
    assert!(NEAR_WINDOW_BYTES < MAX_WINDOW_BYTES && MAX_WINDOW_BYTES < BUFFER_BYTES);
    assert!(is_shorter(MIN_WINDOW_SAMPLE, MAX_WINDOW_SAMPLE));
    assert!(is_shorter(FETCH_PATIENCE, REPAIR_SPAN) && is_shorter(REPAIR_SPAN, BUFFER_SPAN));
    assert!(is_shorter(BUFFER_SPAN, MAX_REACH_BACK), "a joiner can ask for all that a parent keeps");
    assert!(RATE_FALL < 1.0 && 1.0 < RATE_RISE);
};
