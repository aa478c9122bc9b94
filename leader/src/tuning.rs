//! Every tuned value of a supernode, with its reason. The relations that must hold among them are checked at the end.
//!
//! A value is a guess that the simulator's scenarios bear out, unless its text says where it comes from.

use std::time::Duration;

use treecast_proto::id::Mbps;

// The leader's pace.

/// How often [`Supernode::tick`](crate::Supernode::tick) is due. Every timeout of a supernode is several of these.
pub const TICK: Duration = Duration::from_millis(100);
/// Measurements come in floods, so they and the passing of time call for a review only this often.
pub const REVIEW_PERIOD: Duration = Duration::from_millis(500);

// Raft.

/// Often enough for several heartbeats to fit in an election timeout.
pub const RAFT_HEARTBEAT_TICKS: usize = 2;
/// Four lost heartbeats, which is longer than TCP takes over two losses in a row on a saturated link.
pub const ELECTION_TICKS: usize = 8;
/// Each voter's turn to stand: time for it to connect to the others and win, whatever the phases of their ticks.
pub const ELECTION_TURN_TICKS: usize = 3;
/// Between a receive-only leader's tries to yield. Nothing commits during one, so one that fails must be rare.
pub const YIELD_PAUSE_TICKS: usize = 100;
/// Long enough for every voter to have its turn.
pub const MAX_ELECTION_TICKS: usize = 24;
/// A disk that confirms no write for this long is hung. A commit may be two syncs, and a throttled one takes seconds.
pub const DISK_HUNG_TICKS: usize = 150;
/// A voter's disk may have to finish another write before it stores the vote.
pub const WRITES_IN_AN_ELECTION: usize = 2;
/// A longer log would slow a restart, and a shorter one would write the whole state too often.
pub const COMPACT_AFTER_ENTRIES: u64 = 256;
/// A replica that is this close to the commit index is only waiting for what is on its way.
pub const CAUGHT_UP_ENTRIES: u64 = 8;
/// Three voters survive one failure.
pub const SMALL_CLUSTER_VOTERS: usize = 3;
/// Five survive two, which a larger cluster can afford.
pub const LARGE_CLUSTER_VOTERS: usize = 5;
/// From this size on, five supernodes are under a third of the members.
pub const LARGE_CLUSTER_SIZE: usize = 16;
/// Keeps one append from holding up the heartbeats behind it.
pub const MAX_RAFT_MESSAGE_BYTES: u64 = 1 << 20;
/// Bounds what queues for a slow follower.
pub const MAX_RAFT_IN_FLIGHT: usize = 64;
/// Bounds the log of a leader that has lost its majority.
pub const MAX_UNCOMMITTED_BYTES: u64 = 16 << 20;
/// Addresses of Raft peers that are remembered: several whole groups.
pub const MAX_RAFT_SENDERS: usize = 16;
/// Far above any real term or index, and far below where adding to one overflows.
pub const MAX_RAFT_COUNT: u64 = 1 << 56;

// Membership.

/// Members send a heartbeat once a second. After this much silence a member is planned around.
pub const SUSPECT_AFTER: Duration = Duration::from_millis(2500);
/// Long enough to ride out a restart or a saturated link.
pub const EVICT_AFTER: Duration = Duration::from_secs(7);
/// A new leader shows every member its view at once, and so hears from the living within this.
pub const FIRST_ANSWER: Duration = Duration::from_secs(1);
/// A proposal that has had no effect by now was lost.
pub const PROPOSE_AGAIN: Duration = Duration::from_millis(400);
/// A longer gap between two ticks is a pause of this host, and not the timer's jitter.
pub const LONGEST_TICK_GAP: Duration = TICK.saturating_mul(2);
/// How often a leader looks whether any member's name has yet to be registered. Each look goes through all members.
pub const REGISTRATION_PERIOD: Duration = Duration::from_millis(500);
/// A registrar forgets a name after this. It is registered three times as often, in case a message is lost.
pub const REGISTRATION_LIFE: Duration = Duration::from_secs(900);
/// Bounds a registrar's memory. It has about as many names as its cluster has members.
pub const MAX_REGISTERED_NAMES: usize = 1 << 16;
/// The earlier holders of one name that a registrar keeps. Most are dead hosts, which their successors replaced.
pub const MAX_NAME_RIVALS: usize = 4;
/// New names are told to the leaders of release 0.1 together, at most this often.
pub const NAME_CLAIM_PERIOD: Duration = Duration::from_millis(200);
/// Added to that for each leader that there is to tell.
pub const NAME_CLAIM_COST: Duration = Duration::from_millis(20);
/// Disputes last one heartbeat, so more than this at once are a flood.
pub const MAX_NAME_DISPUTES: usize = 64;

// Forming clusters.

/// One leader plans this many hosts in tens of milliseconds, as the planner's benchmark measures.
pub const DEFAULT_MAX_CLUSTER_SIZE: usize = 64;
/// About the reach of one metropolitan area.
pub const DEFAULT_CLUSTER_RTT: Duration = Duration::from_millis(20);
/// Below this a round trip is mostly scheduling noise, and only the route tells sites apart.
pub const CAMPUS_RTT: Duration = Duration::from_millis(2);
/// Past this many clusters, one per router is too fine: a data centre may route between every two hosts.
pub const CAMPUS_CLUSTERS: usize = 48;
/// The sign of a backbone must show in this many traces in a row. Probes fill a given queue a small part of the time.
pub const BACKBONE_LOOKS: u32 = 3;
/// Links between routers that take this share of a cluster's round trip each, by default 14 ms, join cities.
pub const LONG_HAUL_SHARE: f64 = 0.7;
/// Hosts behind one router may be this multiple of a cluster's round trip apart, since a home's line adds 10 to 15 ms.
pub const LAST_MILE_FACTOR: f64 = 1.5;
/// A joiner tries every cluster in a group this small.
pub const TRY_ALL_CLUSTERS: usize = 12;
/// In a larger group it tries the likeliest few at each step.
pub const CLUSTERS_PER_STEP: usize = 6;
/// The first step gives a joiner coordinates, and the second tries what they suggest.
pub const BROAD_STEPS: u32 = 2;
/// A leader guides this many joiners in a [`CROWD_PERIOD`]. Each takes about 2 kB, so that is 3 Mbit/s.
pub const GUIDED_IN_A_CROWD: usize = 50;
/// Shorter than a joiner waits before it asks again.
pub const CROWD_PERIOD: Duration = Duration::from_millis(250);
/// A cluster that a joiner was about to found is in the directory by now, or never will be.
pub const FOUNDING_TAKES: Duration = Duration::from_secs(5);
/// How long the members of a split or a merger take to move.
pub const MOVE_TAKES: Duration = Duration::from_secs(2);
/// Whatever kills the supernodes seldom kills this many other members too. Each adds 30 bytes to a view.
pub const MAX_HEIRS: usize = 5;
/// Bounds the memory for clusters that are about to be founded.
pub const MAX_FOUNDING: usize = 1024;
/// How often a leader considers a split or a merger. It is out of step with the rounds of gossip.
pub const SPLIT_MERGE_PERIOD: Duration = Duration::from_millis(700);

// The directory of clusters.

/// One leader can talk to this many others at once, and plan for them. Past that, pushes go through delegates, sites
/// plan their own live trees, `status` is waited for, and a backbone's routers no longer get a cluster each.
pub const MANY_CLUSTERS: usize = 256;
/// Each leader pings one other this often, whatever the size of the group.
pub const GOSSIP_ROUND: Duration = Duration::from_secs(1);
/// A leader whose directory is still filling looks for the others this often, which is longer than most round trips.
pub const FILLING_ROUND: Duration = Duration::from_millis(300);
/// After this much silence the cluster's other supernodes are asked too, and so is the next cluster on the ring.
pub const DOUBT_AFTER: Duration = Duration::from_millis(1500);
/// Several elections fit in this.
pub const GONE_AFTER: Duration = Duration::from_secs(6);
/// Pushes are spaced by this for each leader that they go to.
pub const PUSH_COST: Duration = Duration::from_millis(25);
/// A delegate passes a push on to this many leaders at most, which is some 30 kB.
pub const MAX_LEADERS_OF_A_DELEGATE: usize = 64;
/// The routers on a way out that are still in the region where it starts.
pub const REGIONAL_EXITS: usize = 6;
/// By now every copy of a dead cluster's summary has met its tombstone.
pub const TOMBSTONE_LIFE: Duration = Duration::from_secs(600);
/// With nobody to vouch for it, a directory that has not grown for this long is taken to be whole.
pub const SYNC_PATIENCE: Duration = Duration::from_secs(3);
/// Pulls are spaced by this for each version that they list, and full answers for each summary: about 1.5 Mbit/s.
pub const ENTRY_COST: Duration = Duration::from_millis(2);
/// A leader that has just given a full answer names this many others, which can be asked instead.
pub const REFERRALS: usize = 4;
/// After second-hand news, a random leader is asked in this many rounds, so that it spreads as an epidemic does.
pub const RUMOUR_ROUNDS: u64 = 3;
/// Bounds the pings of one round when a whole stretch of the ring is silent.
pub const MAX_WATCHED_CLUSTERS: usize = 32;
/// With no news to spread, a random leader and a seed are pinged once in this many rounds.
pub const RANDOM_PING_ROUNDS: u64 = 10;
/// All leaders have the same few seeds, so only about this many of them ping one in such a round.
pub const SEED_PINGERS: usize = 8;
/// One lost host is tried in each round, so each of this many has its turn about once a minute.
pub const MAX_LOST_HOSTS: usize = 64;
/// Bounds the directory's memory, far above any group that has been simulated.
pub const MAX_CLUSTERS: usize = 50_000;
/// A view names this many hosts of other clusters, so that some outlive whatever ends this one.
pub const OTHERS_IN_VIEW: u64 = 4;

// Running probes.

/// Drivers answer within five seconds.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(6);
/// A result is in the replicated state by now, so the probe is not selected again.
pub const COMMIT_TAKES: Duration = Duration::from_millis(500);
/// The backoff after a failed probe, which grows with the square of the failures.
pub const PROBE_BACKOFF: Duration = Duration::from_secs(2);
/// Another cluster mostly declines a probe because it is busy for a moment, so that backoff starts short.
pub const DECLINED_BACKOFF: Duration = Duration::from_millis(20);
/// And grows by this factor each time.
pub const DECLINED_BACKOFF_GROWTH: f64 = 1.25;
/// So a route that has been mended is measured within a minute.
pub const MAX_PROBE_BACKOFF: Duration = Duration::from_secs(60);
/// The span of the budget for traces.
pub const TRACE_ROUND: Duration = Duration::from_secs(10);
/// Routers limit their replies to each host, so more traces at once would only leave more hops silent.
pub const TRACES_PER_HOST: usize = 3;
/// More bandwidth probes at once would measure the hosts' processors on a small machine.
pub const BANDWIDTH_PROBES_AT_ONCE: usize = 3;
/// Selecting probes looks at every route, which is too much for each tick.
pub const PROBE_SELECTION_PERIOD: Duration = Duration::from_millis(300);
/// Added to that, for each cluster in the group, when the clusters to probe are selected.
pub const CLUSTER_SELECTION_COST: Duration = Duration::from_millis(10);
/// Exit routes only refine a plan, so they get what the other traces leave of the budget.
pub const EXIT_TRACE_PERIOD: Duration = Duration::from_secs(2);
/// While a stream runs, the routes to other clusters are looked at this often. Otherwise at each tick.
pub const CLUSTER_PROBE_PERIOD: Duration = Duration::from_secs(1);

// Selecting probes, and keeping their results.

/// Routes change and links are upgraded, so a measurement this old is made again.
pub const MEASUREMENT_LIFE: Duration = Duration::from_secs(600);
/// Bandwidth probes within this span are tries at one measurement, and the best counts. A later one replaces them.
pub const BANDWIDTH_PROBE_SPAN: Duration = Duration::from_secs(120);
/// How long a route counts as narrow after a stream starved on it: long enough that the stream does not swing back.
pub const STARVATION_LIFE: Duration = Duration::from_secs(120);
/// Routes to other clusters outlive those clusters, so the oldest give way past this many.
pub const MAX_CLUSTER_ROUTES: usize = 64;
/// A host's own link is timed again with a faster partner if it looks narrower than this share of the best.
pub const LAGGING_SHARE: f64 = 0.8;
/// A short probe cannot tell links apart above this.
pub const FAST_MBPS: f64 = 500.0;
/// A route that was traced beside a stream is traced again after this long, by when a backlog may have drained.
pub const SECOND_LOOK_AFTER: Duration = Duration::from_secs(4);
/// And again after twice as long, and so on, up to this often.
pub const SECOND_LOOKS: u32 = 3;
/// That is done for this many clusters, as a site seldom falls into more pieces.
pub const SECOND_LOOK_CLUSTERS: usize = 2;
/// Max-Delta learns from each trace, so a host makes only a few before the choice is made again.
pub const TRACES_PER_STEP: usize = 3;
/// Traces toward one host that are made at once in search of other ways in. Most such searches end with the first few.
pub const WAYS_IN_PER_STEP: usize = 8;
/// Of a host's traces, this many go to its nearest neighbours: enough for a tree to branch among them.
pub const NEIGHBOUR_TRACES: usize = 3;
/// A host that looks slow with this many partners is slow.
pub const MAX_PROBE_PARTNERS: usize = 3;
/// Up to this many clusters, all pairs are traced.
pub const FEW_CLUSTERS: usize = 12;
/// And each pair is probed this often, in case two probes met on a link.
pub const PROBES_AMONG_FEW: u32 = 3;
/// A new gateway has to measure every route again, so its links must be this many times wider.
pub const BETTER_GATEWAY: f64 = 1.5;

// Sessions.

/// An announcement drops out of the directory for a moment when its source changes cluster or restarts.
pub const MISSING_FOR: Duration = Duration::from_secs(5);
/// How long a starvation counts against the hosts at its ends.
pub const BLAME_FOR: Duration = Duration::from_secs(60);
/// Bounds the work of a review, and the size of a view.
pub const MAX_SESSIONS: usize = 1024;
/// Bounds the memory for starved edges, at many times the edges of a cluster.
pub const MAX_STARVED_EDGES: usize = 1024;
/// Bounds the egress lists kept for one session. Those that are still of use are sent again.
pub const MAX_EGRESS_LISTS: usize = 256;
/// A cluster upstream that has named no egress by now counts as starving this one.
pub const EGRESS_PATIENCE: Duration = Duration::from_secs(3);
/// Anything may be lost, so what has not changed is still said again after this long.
pub const REPEAT_AFTER: Duration = Duration::from_secs(4);
/// A cluster report that has had no answer holds up the stream, so it is repeated soon.
pub const UNANSWERED_REPORT_AFTER: Duration = Duration::from_secs(1);
/// One that has been answered is repeated seldom, as it is large.
pub const IDLE_REPORT_AFTER: Duration = Duration::from_secs(30);
/// Measurements trickle in, and go out together.
pub const MEASURED_REPORT_AFTER: Duration = Duration::from_secs(2);
/// What a file's edges carry is measured once a second.
pub const FILE_REPORT_AFTER: Duration = Duration::from_millis(900);
/// A new stream waits this long for cluster reports, so that one dead leader does not hold up its start.
pub const FIRST_PLAN_PATIENCE: Duration = Duration::from_millis(600);
/// Time for an election elsewhere. A cluster that has not answered by now is not waited for.
pub const REPORT_PATIENCE: Duration = Duration::from_secs(4);
/// In a large group: time for an announcement to reach every leader, and for the head of a site to hear the others
/// there.
pub const SITE_REPORTS_TAKE: Duration = FIRST_PLAN_PATIENCE.saturating_mul(2);
/// In a large group the first plan does not wait for the last one in this many clusters, as some are always splitting
/// or merging.
pub const LATE_ONE_IN: usize = 20;
/// The head of a site has at least a cluster's size cap over this in hosts, as it sends at both levels.
pub const HEAD_SIZE_DIVISOR: usize = 4;
/// Of two clusters that announce one stream, each is asked for this long in turn. One that is alive has mostly planned
/// by then.
pub const ANNOUNCER_PATIENCE: Duration = Duration::from_secs(1);
/// For each cluster of an inherited tree. If their leaders died too, the directory takes longer the more there are.
pub const RETURN_PATIENCE: Duration = Duration::from_millis(80);

// Pacing the reports that all clusters send to a source and its leader.

/// Each of the two kinds takes at most this share of that link while it brings news, as when a stream starts. The rest
/// keeps heartbeats and acknowledgements from queueing.
pub const NEWS_SHARE: f64 = 0.5;
/// Otherwise each takes at most this share.
pub const ROUTINE_SHARE: f64 = 0.02;
/// And no more than this on any link, so that a wide one does not cost its host more work.
pub const MAX_ROUTINE_RATE: Mbps = Mbps(0.08);
/// What a link that has had no probe is taken to carry.
pub const UNKNOWN_DOWNLINK: Mbps = Mbps(10.0);
/// Reports that take less than this together fit a router's queue, and go at once.
pub const SHORTEST_ROUND: Duration = Duration::from_millis(120);
/// A report's fixed fields and its framing. This and the next five are measured in the simulator.
pub const REPORT_BYTES: usize = 120;
/// What each packed route adds to a cluster report.
pub const REPORTED_ROUTE_BYTES: usize = 45;
/// The same for a leader of release 0.1.
pub const UNPACKED_ROUTE_BYTES: usize = 330;
/// What each member's inner links add to it.
pub const REPORTED_MEMBER_BYTES: usize = 35;
/// A packed report is seldom larger, as the routes and members of a large cluster share most of their links.
pub const LARGE_REPORT_BYTES: usize = 2400;
/// What each receiver adds to a receiver report.
pub const REPORTED_RECEIVER_BYTES: usize = 14;

// Replanning.

/// New measurements alone replan a cluster's trees at most this often, as each move costs a new connection.
pub const HOST_TREE_PAUSE: Duration = Duration::from_secs(2);
/// The same for the inter-cluster tree, where a move makes other clusters plan too.
pub const CLUSTER_TREE_PAUSE: Duration = Duration::from_secs(3);
/// A change in what other live streams take waits only this long, as links may be overloaded meanwhile.
pub const SHARING_PAUSE: Duration = Duration::from_millis(300);
/// While a file moves, what its edges in the cluster carry is looked at this often: two reports from each member.
pub const HOST_MESH_PAUSE: Duration = Duration::from_secs(2);
/// The same between clusters, where a file learns of its links only by using them.
pub const CLUSTER_MESH_PAUSE: Duration = Duration::from_millis(1500);
/// Each report past [`MANY_CLUSTERS`] spaces the plans between clusters by this. Every plan is replicated whole, over
/// the link that the reports come in by.
pub const PLAN_COST: Duration = Duration::from_micros(700);
/// Section V-A of the paper: joiners and orphans are only attached, until one in this many nodes has changed.
pub const SEARCH_AFTER_ONE_IN: usize = 4;

// Planning a live stream.

/// A live stream is planned for this multiple of its rate, to leave room for bursts and repair.
pub const LIVE_HEADROOM: f64 = 1.5;
/// Where links are thin it is planned for only this share of that, so that more of them carry two copies.
pub const THIN_SHARE: f64 = 0.83;
/// A live stream takes no more of its source's uplink, with that headroom, if others can relay. The rest is for files.
pub const SOURCE_UPLINK_SHARE: f64 = 0.5;
/// What a live stream is taken to need until its source has measured it.
pub const UNKNOWN_RATE: Mbps = Mbps(1.0);
/// Measurements differ by this much from one try to the next, so a tree that is wider by less is no better.
pub const MEASUREMENT_NOISE: f64 = 0.1;
/// Among other live streams, a tree is made afresh if that leaves less than this share of its overload.
pub const REAL_RELIEF: f64 = 0.8;
/// Where no tree carries the rate, the planner gives up on the narrowest links this often. Each time is a full search.
pub const OVERLOAD_ROUNDS: usize = 4;
/// Keeps rounding from costing a link the last of its whole copies.
pub const ROUNDING_MARGIN: f64 = 1.001;
/// With this many other clusters in its site, a cluster's tree has the fewest copies between routers, not the least
/// delay.
pub const CROWDED_SITE: usize = 4;
/// Fewer copies by other clusters are not reserved on a link. Nearly every link has room for one more, and each
/// change of what is reserved costs a plan.
pub const NOTABLE_COPIES: u32 = 2;
/// A host or cluster with fewer traced ways in or out than this is also offered untraced ones.
pub const ENOUGH_WAYS: usize = 3;
/// The deepest that a tree of least stress may be, as each hop adds delay and a host that can fail.
pub const MAX_CHAIN: usize = 6;
/// Once a stream has starved where no link is probed, each is taken to carry this many copies: the fewest that branch.
pub const BLIND_COPIES: f64 = 2.0;
/// With less than this share of the links probed, the others are taken to carry that many at least.
pub const TELLING_SHARE: f64 = 0.25;
/// More children than this in one tree make a relay's failure slow to repair.
pub const MAX_TREE_FAN_OUT: u32 = 8;
/// A cluster sends to no more clusters than this in one tree, so that its loss is quick to repair.
pub const MAX_TREE_DOWNSTREAM: u32 = 8;
/// During a repair an uplink may be filled until each copy has only this share of the bandwidth planned for it.
pub const REPAIR_SHARE: f64 = 0.8;
/// Up to this many clusters, every pair is a path. Beyond, only those near a traced one.
pub const ALL_PAIRS_CLUSTERS: usize = 24;
/// The planner's effort inside a cluster, which is planned for each lane and after each join.
pub const HOST_TREE_EFFORT: f64 = 0.2;
/// Its effort between clusters, where the links are scarcer.
pub const CLUSTER_TREE_EFFORT: f64 = 0.5;
/// An untraced way is taken to be this much longer than its reverse, or than a usual one, so that traced ways win ties.
pub const UNTRACED_DELAY_FACTOR: f64 = 1.5;
/// The delay of a way behind one router that nobody has timed, and of a step over the cluster's border.
pub const LOCAL_DELAY_MS: f64 = 0.5;
/// The delay of a way between clusters while none has been traced. Only its ratio to the others matters.
pub const BLIND_DELAY_MS: f64 = 1.0;
/// A host whose uplink is not known may take this many orphans in each lane, beside its planned children.
pub const UNMEASURED_SPARE_CHILDREN: usize = 2;
/// Backups inside the cluster, before those outside it: a sibling, the grandparent and one elsewhere.
pub const LOCAL_BACKUPS: usize = 3;
/// Hosts that a cluster downstream may fall back on, beside its egresses. Two survive a double failure.
pub const EGRESS_BACKUPS: usize = 2;
/// Hosts to fetch gaps from. The second is for what the first has missed too.
pub const NEIGHBOURS: usize = 2;

// Penalties: the rules of a live stream's plan. The planner accepts this many milliseconds more delay to avoid a path.

/// On what a host sends outside its own lane, so that it relays in one tree where that is possible.
pub const FOREIGN_LANE_PENALTY: f64 = 100.0;
/// On what the leader sends, so that another host relays if it can do so nearly as well.
pub const LEADER_PENALTY: f64 = 10.0;
/// For each link between an egress and the cluster's border, as other clusters' copies may cross it too.
pub const BORDER_LINK_PENALTY: f64 = 0.5;
/// For an ingress each such link counts this many times. Nobody traces the way in, so it is only guessed.
pub const INGRESS_PENALTY_FACTOR: f64 = 4.0;
/// The most on a link in a crowded site. It is drawn for each cluster and link, and outweighs the delays inside a site.
pub const CROWDED_LINK_PENALTY: f64 = 20.0;
/// The penalty on a path for each link that it shares with one that starved, since any of those may be the narrow one.
pub const SUSPECT_PENALTY: f64 = 20.0;
/// The same in a crowded site, where it must outweigh the planner's toll on a longer way.
pub const CROWDED_SUSPECT_PENALTY: f64 = 2500.0;
/// The penalty on a path that cannot carry a live stream at all.
pub const LAST_RESORT_PENALTY: f64 = 10_000.0;

// Planning a file: the mix of trees.

/// Moving costs new connections and their slow start, and estimates are off by about this much.
pub const WORTH_MOVING: f64 = 1.12;
/// The share of the rate that a mix may give up for fewer edges and fewer copies between routers.
pub const MIX_SLACK: f64 = 0.04;
/// Edges that share a full link get less out of it than one edge does, so a mix must promise this much more.
pub const WORTH_MIXING: f64 = 1.08;
/// More trees seldom add a percent, and each adds connections.
pub const MAX_MIX_TREES: usize = 12;
/// The search for a mix stops this close to its bound, which is well within the error of the estimates.
pub const MIX_TOLERANCE: f64 = 0.03;
/// The planner's effort for a mix. One job searches for several.
pub const MIX_EFFORT: f64 = 0.25;
/// When nodes are left out of the mix.
pub struct Slowness {
    /// They get less than this share of what the upper quartile of the nodes could,
    pub share: f64,
    /// and without them the others get this many times the rate.
    pub gain: f64,
}
/// A node behind a narrow downlink of its own takes little from the others as a leaf.
pub const NARROW_DOWNLINK: Slowness = Slowness { share: 0.75, gain: 1.2 };
/// Any other slow node may share its narrow links, which then nobody plans.
pub const NARROW_WAY: Slowness = Slowness { share: 0.34, gain: 2.0 };
/// The level above may leave a link no less than this share, as TCP would not let it take all.
pub const LEAST_SHARE_LEFT: f64 = 0.25;
/// Capacities that differ by less than this factor count as the same in a fingerprint.
pub const FINGERPRINT_STEP: f64 = 1.15;
/// A way into a slow node is wide enough if it gives this share of the most that the node could get.
pub const SLOW_NODE_SHARE: f64 = 0.8;
/// A cluster can send to more clusters in a mix than in one tree, as its loss costs each only one edge.
pub const MAX_MESH_DOWNSTREAM: u32 = 16;
/// More children than this in one tree make a relay's failure slow to repair.
pub const MAX_MESH_FAN_OUT: u32 = 12;
/// The cluster plans for this multiple of the rate between clusters, in case that is underestimated.
pub const MESH_HEADROOM: f64 = 1.5;
/// The ingress changes only if it is too slow, and another host is this many times faster.
pub const BETTER_INGRESS: f64 = 1.5;
/// The root is also an egress if it has this multiple of the uplink needed. That saves a hop.
pub const ROOT_MARGIN: f64 = 1.3;
/// One cluster downstream is spread over this many hosts at most.
pub const MAX_EGRESSES: usize = 4;

// Planning a file: edges for the case that the estimates are wrong.

/// Uplinks are the limit if the mix uses this share of their sum.
pub const TIGHT_SHARE: f64 = 0.4;
/// How many parents each node then gets, where it has neighbours that near.
pub const PARENTS_WHEN_TIGHT: usize = 4;
/// The same while no uplink has been measured, so that one slow host does not hold up a chain below it.
pub const PARENTS_WHEN_BLIND: usize = 3;
/// How many spare parents a node gets.
pub const SPARE_PARENTS: usize = 3;
/// Every link of a spare edge has room for this share of the rate.
pub const SPARE_SHARE: f64 = 0.3;
/// Hosts may fetch from outside if the cluster cannot spread this share of the rate between clusters. A smaller gain is
/// not worth it, as chunks then enter twice, often over the very link that sets that rate.
pub const RELIEF_BELOW: f64 = 0.9;
/// A host this far behind its ingress, or a cluster this far behind most others, gets more parents.
pub const LAGGING_AFTER: Duration = Duration::from_secs(2);
/// Such a cluster gets one over each link of its router, up to this many.
pub const OTHER_WAYS_IN: usize = 4;
/// How many hosts beside the ingress listen to other clusters, where links between the cluster's routers are shared.
pub const EXTRA_ENTRIES: usize = 3;
/// Added to the distance of a parent in another cluster, so that any parent in this one is nearer.
pub const OUTSIDE_DISTANCE: u32 = 100;
/// A way over more routers than this may share a link with edges that nobody here knows of. So the other hosts of the
/// cluster upstream give relief, on ways of their own.
pub const DIRECT_ROUTERS: u32 = 3;
/// Backups inside the cluster. Fewer than a live stream has, as a file's host has several parents already.
pub const MESH_BACKUPS: usize = 2;

// Planning a file: estimating links from what they carry.

/// What every link between routers is taken to carry while none is known. Only the ratios matter.
pub const BLIND_MBPS: f64 = 100.0;
/// While none of the hosts' own links is known, they are taken to be this much wider than those between routers.
pub const BLIND_HOST_FACTOR: f64 = 10.0;
/// A link that has carried some rate and was not full is taken to be this much wider.
pub const UNFILLED_FACTOR: f64 = 1.25;
/// A probe over a border fills one of its links at most.
pub const BORDER_FACTOR: f64 = 2.0;
/// A full edge has several links that could be the cause. A way out that is not the likeliest keeps this much room.
pub const DOUBT_FACTOR: f64 = 1.6;
/// A saturated edge shows that some estimate is too high if it carries less than this share of what was planned.
pub const SHORTFALL: f64 = 0.75;
/// The same share for a downlink, over all its edges. A host that is wrongly taken for slow stops relaying.
pub const DOWNLINK_SHORTFALL: f64 = 0.6;
/// A link is a suspect if it carries this share of the most that it is known to.
pub const SUSPECT_SHARE: f64 = 0.8;
/// TCP shares a full link about equally, so a link on which another edge runs this much faster is not the cause.
pub const UNFAIR_FACTOR: f64 = 2.5;
/// A downlink is not full if this share of what it carries comes on edges that have room.
pub const UNHURRIED_SHARE: f64 = 0.2;
/// Probes of equal links differ by up to this factor.
pub const NOISE_FACTOR: f64 = 1.2;
/// A probe stands while the transfer agrees with it within this factor. Rates over two seconds are no more exact.
pub const AGREEMENT: f64 = 1.35;
/// A link that was found full is given another chance after this long.
pub const LIMIT_LASTS: Duration = Duration::from_secs(20);
/// An edge that carries less is idle, and no link is planned for less.
pub const LEAST_MBPS: f64 = 0.01;
/// A link that has carried this multiple of a probe's rate is not what held the probe back.
pub const CLEARLY_WIDER: f64 = 1.3;
/// Two probes agree if the slower reaches this share of the faster.
pub const PROBES_AGREE: f64 = 0.85;

// Status.

/// Time to open a connection across the world and get an answer.
pub const STATUS_PATIENCE: Duration = Duration::from_millis(1200);
/// Each query costs a message to every leader. An asker that is turned away tries again.
pub const MAX_STATUS_QUERIES: usize = 32;
/// An edge that carries less than this share of what its host gets is not worth a tree of its own.
pub const NOTABLE_SHARE: f32 = 0.05;
/// Showing an edge that leads back toward the source takes a pass over all edges, so only this many are tried.
pub const MAX_FORCED_EDGES: usize = 64;

// Limits on what peers send. Each is well above what an honest one does.

/// The most streams that one host sends, receives or waits for.
pub const MAX_RECORD_ITEMS: usize = 1024;
/// The leaders that one push is passed on to.
pub const MAX_PASSED_ON: usize = 256;
/// The routers that a joiner lists on its way out.
pub const MAX_LOCATE_EXITS: usize = 16;
/// The clusters that a joiner has tried.
pub const MAX_LOCATE_TRIED: usize = 256;
/// The routers of one trace.
pub const MAX_TRACE_ROUTERS: usize = 64;
/// The routes, and the inflows, in a cluster report.
pub const MAX_REPORTED_ROUTES: usize = 128;
/// A count of children in a cluster report, so that sums of them do not overflow.
pub const MAX_REPORTED_CHILDREN: u32 = 1 << 20;
/// The hosts in an egress list.
pub const MAX_EGRESS_LIST_HOSTS: usize = 8;
/// A measured rate below this is a probe that failed.
pub const MIN_MEASURED_MBPS: f64 = 1e-3;
/// No link carries this much.
pub const MAX_MEASURED_MBPS: f64 = 1e7;
/// The same for a cap or a plan, which may add up many links.
pub const MAX_STATED_MBPS: f64 = 1e9;

const fn is_shorter(short: Duration, long: Duration) -> bool {
    short.as_nanos() < long.as_nanos()
}

const ELECTION: Duration = TICK.saturating_mul(MAX_ELECTION_TICKS as u32);

const _: () = {
    assert!(2 * RAFT_HEARTBEAT_TICKS < ELECTION_TICKS, "one lost heartbeat starts no election");
    assert!(ELECTION_TICKS + ELECTION_TURN_TICKS * LARGE_CLUSTER_VOTERS < MAX_ELECTION_TICKS, "each voter has a turn");
    assert!(SMALL_CLUSTER_VOTERS % 2 == 1 && LARGE_CLUSTER_VOTERS % 2 == 1, "an even voter adds no safety");
    assert!(LARGE_CLUSTER_VOTERS < MAX_RAFT_SENDERS && CAUGHT_UP_ENTRIES < COMPACT_AFTER_ENTRIES);

    assert!(is_shorter(FIRST_ANSWER, SUSPECT_AFTER) && is_shorter(SUSPECT_AFTER, EVICT_AFTER));
    assert!(is_shorter(LONGEST_TICK_GAP, PROPOSE_AGAIN), "a proposal has time to commit");

    assert!(is_shorter(GOSSIP_ROUND, DOUBT_AFTER) && is_shorter(DOUBT_AFTER, GONE_AFTER));
    assert!(is_shorter(ELECTION.saturating_mul(2), GONE_AFTER), "a cluster outlives a failed election");
    assert!(is_shorter(GONE_AFTER, TOMBSTONE_LIFE) && MAX_LEADERS_OF_A_DELEGATE <= MAX_PASSED_ON);
    assert!(is_shorter(SYNC_PATIENCE, FOUNDING_TAKES), "a founder has time to join the directory");
    assert!(CLUSTERS_PER_STEP <= TRY_ALL_CLUSTERS && is_shorter(CAMPUS_RTT, DEFAULT_CLUSTER_RTT));

    assert!(is_shorter(PROBE_TIMEOUT, TRACE_ROUND) && is_shorter(COMMIT_TAKES, PROBE_BACKOFF));
    assert!(is_shorter(BANDWIDTH_PROBE_SPAN, MEASUREMENT_LIFE), "a probe that is due replaces the stale ones");
    assert!(FEW_CLUSTERS <= MAX_CLUSTER_ROUTES && MAX_CLUSTER_ROUTES <= MAX_REPORTED_ROUTES, "all routes are reported");

    assert!(is_shorter(ELECTION, REPORT_PATIENCE) && is_shorter(ELECTION, EGRESS_PATIENCE), "an election is no loss");
    assert!(is_shorter(FIRST_PLAN_PATIENCE, REPORT_PATIENCE) && is_shorter(UNANSWERED_REPORT_AFTER, REPORT_PATIENCE));
    assert!(is_shorter(FILE_REPORT_AFTER, CLUSTER_MESH_PAUSE), "each plan of a file sees new reports");
    assert!(is_shorter(MEASURED_REPORT_AFTER, CLUSTER_TREE_PAUSE) && is_shorter(REVIEW_PERIOD, FILE_REPORT_AFTER));
    assert!(MAX_EGRESSES + EGRESS_BACKUPS <= MAX_EGRESS_LIST_HOSTS, "an honest egress list is never cut");

    assert!(LEADER_PENALTY < FOREIGN_LANE_PENALTY && FOREIGN_LANE_PENALTY < LAST_RESORT_PENALTY / 10.0);
    assert!(REPAIR_SHARE < THIN_SHARE && THIN_SHARE < 1.0, "no plan fills a link as far as a repair may");
    assert!(LIVE_HEADROOM * REPAIR_SHARE > 1.0, "an uplink that is filled by a repair still carries the stream");
    assert!(1.0 + MIX_SLACK + MIX_TOLERANCE < WORTH_MOVING, "the search's own slack moves nobody");
    assert!(RELIEF_BELOW < MESH_HEADROOM, "a cluster that reaches its aim needs no relief");
};
