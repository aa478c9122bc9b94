//! Every value that tunes a catalog, with its reason.

use std::time::Duration;

// The ledger.

/// The most versions of one name that a publisher may have kept. A whole history travels with each change to it.
pub const MAX_RETAIN: u32 = 100;
/// Leaves room for versions that are not durable yet.
pub const MAX_HISTORY: usize = 2 * MAX_RETAIN as usize;
/// Every host holds every name, at some 600 bytes for each version.
pub const MAX_NAMES: usize = 100_000;
/// How long an expired `send` is remembered, so that no older one that a host still holds can take its place.
pub const TOMBSTONE_LIFE: Duration = Duration::from_secs(24 * 3600);
/// Ledgers that differ are compared in this many parts, which takes 512 bytes.
pub const BUCKETS: usize = 64;
/// An answer ends with the bucket that takes it past this many versions, about a megabyte.
pub const VERSIONS_PER_ANSWER: usize = 4000;

// Gossip.

/// Changes are pushed at once, so this only bounds how long a lost push goes unnoticed.
pub const GOSSIP_PERIOD: Duration = Duration::from_secs(3);
/// The period for a host that knows itself to be behind.
pub const SYNC_PERIOD: Duration = Duration::from_millis(400);
/// A member or a neighbour is taken for gone after three lost periods.
pub const PEER_SILENCE: Duration = Duration::from_secs(10);
/// A host that nobody answers, as when its leader runs an older release, makes do with its own ledger after this.
pub const SYNC_PATIENCE: Duration = Duration::from_secs(5);
/// A new leader's members check in as soon as they hear of it. Measured: within half of this.
pub const ROSTER_WARM_UP: Duration = Duration::from_secs(1);
/// How long a leader still reports the receivers of a host that is off.
pub const OFFLINE_MEMORY: Duration = Duration::from_secs(24 * 3600);
/// Of members that are off, and of neighbours. A cluster is far smaller.
pub const MAX_PEERS: usize = 1024;
/// Of one host's receivers. The oldest that is no subscription makes room.
pub const MAX_UPTAKES: usize = 256;
/// How many of its members a leader offers to other clusters as keepers.
pub const NOMINEES_PER_CLUSTER: usize = 4;

// Keeping.

/// How many hosts hold a version. Any two may then be lost at once.
pub const COPIES: usize = 3;
/// One more may be needed for a second cluster, and one while another is being replaced.
pub const MAX_KEEPERS: usize = COPIES + 2;
/// How often keepers ask each other, while a publisher waits and afterwards.
pub const PENDING_AUDIT_PERIOD: Duration = Duration::from_millis(100);
pub const AUDIT_PERIOD: Duration = Duration::from_secs(4);
/// A version that is still not durable after this is no longer audited in haste.
pub const PENDING_HASTE: Duration = Duration::from_secs(3);
/// A publisher waits this long for a silent keeper. It covers a connection with two lost SYNs.
pub const PENDING_KEEPER_SILENCE: Duration = Duration::from_secs(5);
/// Longer than a restart, which should not make the group copy all that the host keeps.
pub const KEEPER_SILENCE: Duration = Duration::from_secs(20);
/// Every leader asks every keeper this often, in case all of a version's keepers are gone.
pub const LEADER_AUDIT_PERIOD: Duration = Duration::from_secs(15);
pub const LEADER_KEEPER_SILENCE: Duration = Duration::from_secs(35);
/// Hosts that have lost their cluster, or each other, meet again within this. Measured in the simulator.
pub const REGROUP_PATIENCE: Duration = Duration::from_secs(20);
/// A list of nominees is used for this long.
pub const NOMINEES_LIFE: Duration = Duration::from_secs(2);
/// A host that had no room for some content is not asked to keep it for this long.
pub const REFUSAL_LIFE: Duration = Duration::from_secs(120);
/// Content that no version names is kept this long: its version may be on its way.
pub const ORPHAN_LIFE: Duration = Duration::from_secs(600);

// Finding a holder.

/// How often a host that fetches asks its leader, and the leader asks the holder to go on serving.
pub const FIND_PERIOD: Duration = Duration::from_secs(1);
/// A holder in the same cluster answers within this, and is preferred to any other.
pub const NEAR_HOLDER_WAIT: Duration = Duration::from_millis(80);
/// The whole group is asked once the keepers have had this long, which covers a new connection across the world.
pub const FLOOD_AFTER: Duration = Duration::from_secs(2);
/// With no answer in this time, no copy is left that can be reached.
pub const SEARCH_PATIENCE: Duration = Duration::from_secs(9);
/// A holder that has been silent for this long is replaced. A full link can hold its answers up for seconds.
pub const HOLDER_SILENCE: Duration = Duration::from_secs(6);
/// A search, or a holder's stream, ends this long after anyone last asked for it.
pub const LEASE: Duration = Duration::from_secs(8);
/// How often a keeper looks again for content that it could not find.
pub const REFIND_PERIOD: Duration = Duration::from_secs(20);

const _: () = {
    assert!(PEER_SILENCE.as_secs() > 3 * GOSSIP_PERIOD.as_secs());
    assert!(KEEPER_SILENCE.as_secs() > 3 * AUDIT_PERIOD.as_secs());
    assert!(LEADER_KEEPER_SILENCE.as_secs() > 2 * LEADER_AUDIT_PERIOD.as_secs());
    // Keepers mend their own list before any leader steps in.
    assert!(LEADER_KEEPER_SILENCE.as_secs() > KEEPER_SILENCE.as_secs());
    assert!(SEARCH_PATIENCE.as_secs() > 3 * FLOOD_AFTER.as_secs());
    assert!(LEASE.as_secs() > HOLDER_SILENCE.as_secs() && HOLDER_SILENCE.as_secs() > 3 * FIND_PERIOD.as_secs());
};
