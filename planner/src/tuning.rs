//! The planner's tuning, each value with its reason. A unit of work is about one look at a link, or a few nanoseconds.
//!
//! The values of the searches were tuned on generated and public topologies, and none of them is sensitive.

use std::ops::RangeInclusive;

// Replanning.

/// Moving hosts must give this much more bandwidth. A guess: above the noise of a throughput probe.
pub const REAL_GAIN: f64 = 1.15;
/// Or it must bring the cost down to this share. A guess: above the noise of a measured delay.
pub const REAL_SAVING: f64 = 0.75;
/// And save each host this much on average, since on a LAN even a large share is not worth a move.
pub const REAL_SAVING_MS: f64 = 1.0;
/// Moving a host costs this share of a host's mean cost, so that small gains leave it where it is.
pub const MOVING_TOLL: f64 = 0.5;
/// Relaying in two trees costs as much as this many typical edges for every host: more than any delay that it saves.
pub const OVERLAP_TOLL: f64 = 2.0;

// The bisection on the width.

/// The work for polishing a tree at effort 1: a fraction of a millisecond for each host.
pub const WORK_PER_HOST: f64 = 5e4;
/// A smaller group gets less work for each host, as it has few trees to choose from.
pub const FEW_HOSTS: f64 = 16.0;
/// A larger group gets less work for each host, as it must still be planned in seconds.
pub const MANY_HOSTS: f64 = 2048.0;
/// An attempt at a width gets this part of the budget, so that a whole bisection costs about as much as polishing.
pub const ATTEMPTS_PER_BUDGET: u64 = 16;
/// However low the effort, an attempt gets this many passes over the arcs: prices need a few to take effect.
pub const LEAST_ATTEMPT_PASSES: u64 = 6;
/// And this much work, which is too little to be worth saving.
pub const LEAST_ATTEMPT_WORK: u64 = 30_000;
/// The bisection ends after this many failures, by when the gap left is tiny.
pub const MAX_FAILED_ATTEMPTS: u32 = 12;
/// How often a thorough search then tries for the next width up. Each success gains little.
pub const LONG_ATTEMPTS: u32 = 8;
/// From this share of the bound on, little is left to gain.
pub const NEAR_BOUND: f64 = 0.99;
/// The length of a long attempt near the bound, in short ones.
pub const LONG_ATTEMPT_NEAR: u64 = 2;
/// Its length further from the bound, where success is worth more.
pub const LONG_ATTEMPT_FAR: u64 = 6;
/// The least work for the paper's algorithm as a second start: enough to finish on a small network.
pub const LEAST_PAPER_WORK: u64 = 1 << 24;

// Fitting trees into the links.

/// An overloaded link's price rises each pass by this many typical edges for every host. So high that delay and tolls
/// only break ties: when they weigh more, a fit takes several times the work.
pub const FIT_PRICE_STEP: f64 = 60.0;
/// Links start at this many steps, so that one pass does not double a price.
pub const FIT_FIRST_PRICE: f64 = 5.0;
/// A move tries at most two to this power of a subtree's hosts on top, which bounds its cost in a huge tree.
pub const DEEPEST_REACH_LOG2: u32 = 10;

// Polishing trees that fit.

/// Annealing is split into rounds of about this many passes over the arcs, each from the best trees so far.
pub const PASSES_PER_ROUND: u64 = 60;
/// With more work than this many rounds take, the rounds grow longer instead.
pub const MAX_ROUNDS: u64 = 16;
/// Annealing starts at a typical edge's delay, or at this share of a toll if that is more, so that tolls melt too.
pub const HOT_TOLL_SHARE: f64 = 0.1;
/// It ends at this share of a typical edge's delay, where hardly a loss is accepted.
pub const COLD: f64 = 0.03;
/// Links start at this many times the first temperature, so that an overload is rare but possible.
pub const ANNEAL_FIRST_PRICE: f64 = 4.0;
/// An overloaded link's price grows by this factor each pass: far faster than it sinks, so the trees mostly fit.
pub const ANNEAL_PRICE_RISE: f64 = 1.2;
/// Any other link's price sinks by this share each pass at first, and not at all at the end.
pub const ANNEAL_PRICE_DECAY: f64 = 0.02;
/// The growth each pass while the last overloads are cleared after annealing, which must take few passes.
pub const RELIEF_PRICE_RISE: f64 = 1.3;
/// No price passes this many times the trees' whole cost, which keeps sums of prices and delays precise.
pub const PRICE_CEILING: f64 = 100.0;
/// How many hosts of a subtree an annealing move tries on top. Many cheap moves beat a few thorough ones.
pub const ANNEAL_REACH: u32 = 3;
/// The same for an edge on an overloaded link, which has to find a way off it.
pub const CROWDED_REACH: u32 = 10;
/// The same in the final descent, which makes few passes.
pub const DESCENT_REACH: u32 = 8;

// Proofs from link prices.

/// However low the effort, this many sets of prices are tried: most proofs take only a few.
pub const LEAST_PROOF_ROUNDS: u64 = 24;
/// The first try prices at 1 the links that have more than this share of the highest price, as in the paper's lemma.
pub const PROOF_ROUNDING_SHARE: f64 = 0.2;
/// The search leaves the prices near a proof, so steps are short: ten times longer ones mostly lose it.
pub const PROOF_STEP: f64 = 0.005;
/// The share of its direction that a price keeps, which damps the swings between one cheapest tree and the next.
pub const PROOF_MOMENTUM: f64 = 0.6;
/// The most excess copies that count on a link, since a cheapest tree may pile hundreds on one that is free.
pub const PROOF_MAX_EXCESS: f64 = 3.0;
/// A proof must hold by this much, which is far above any error of rounding.
pub const PROOF_MARGIN: f64 = 1e-4;

// The baselines. Each is given the best of a range of settings.

/// The most neighbours of a member in Narada's mesh.
pub const NARADA_DEGREES: RangeInclusive<usize> = 3..=6;
/// Rounds of tuning the mesh. A guess at when it has settled.
pub const NARADA_ROUNDS: usize = 24;
/// The members that each one probes in a round: a few times its degree.
pub const NARADA_PROBES: usize = 12;
/// Gains are summed over a fresh sample of this many members each round, which keeps large groups quick.
pub const NARADA_TARGETS: usize = 96;
/// The loss of bandwidth that an Overcast joiner accepts: the usual 10%, half of it and twice it.
pub const OVERCAST_TOLERANCES: [f64; 3] = [0.05, 0.1, 0.2];
/// The last hops of a route that TAG need not match.
pub const TAG_IGNORED_HOPS: RangeInclusive<usize> = 0..=2;
/// Hosts this near each other may form a site: from a campus to a continent.
pub const SITE_RADII_MS: [f64; 6] = [2.5, 5.0, 10.0, 20.0, 40.0, 80.0];

// The mix of trees: budgets.

/// The work for raising a mix's rate, at effort 1. Measured: enough to bring most groups within 1% of their bound.
pub const MIX_WORK_PER_HOST: f64 = 1e6;
/// Past this many hosts the budget grows only with their square root, so that thousands take under a second.
pub const MIX_FULL_BUDGET_HOSTS: f64 = 32.0;
/// The share of that work which then goes into sparing traffic.
pub const MIX_THRIFT_BUDGET: f64 = 0.2;
/// The most effort that goes into the first tree. The stripes soon leave it behind.
pub const MIX_START_EFFORT: f64 = 0.5;
/// With more paths into a host than this, a sample of them gives the first tree and the new columns, and screens the
/// proofs. Over all pairs of 1,000 hosts, each of these would take from a tenth of a second to seconds.
pub const MIX_DENSE_ARCS_PER_HOST: usize = 128;
/// The work of pricing and sorting one arc for the cheapest tree. Measured.
pub const MIX_WORK_PER_ARC: usize = 40;
/// The work of fetching an arc that a host might move to, before any of its links. Measured.
pub const MIX_WORK_PER_CANDIDATE: usize = 8;
/// The work of setting up one entry of a linear programme. Measured.
pub const MIX_WORK_PER_ENTRY: usize = 150;
/// The search ends after this many rounds that gain nothing. Six of them take the stripes from 1 to 64.
pub const MIX_IDLE_ROUNDS: usize = 8;
/// The most rounds of column generation for sparing traffic. Later ones gain little and add edges.
pub const MIX_THRIFT_ROUNDS: usize = 12;

// The mix of trees: stripes.

/// The sweeps over the stripes between one doubling and the next. Doubling gains more than further sweeps do.
pub const MIX_SWEEPS: usize = 2;
/// About this many stripes in a sweep are set against a fresh tree. Measured: more find less for the same work.
pub const MIX_FRESH_TREES: f64 = 2.0;
/// The most passes over a tree's hosts when spreading it. Few hosts move after the second.
pub const MIX_SPREAD_PASSES: usize = 2;
/// A host with many paths tries this many of its quickest in a sweep, and as many at random.
pub const MIX_CANDIDATES: usize = 12;
/// The least weight of a link's penalty, so that a link which was long idle still resists being overfilled.
pub const MIX_LEAST_LINK_WEIGHT: f64 = 0.02;
/// While the rate is raised, traffic counts for this share of the links' prices: it does little more than break ties.
pub const MIX_TRAFFIC_SHARE: f64 = 0.003;
/// Its shares in the sweeps that look for thrifty trees. The linear programme picks among their results.
pub const MIX_THRIFTY_SHARES: [f64; 2] = [0.1, 1.0];
/// The shares of the highest price at which prices are rounded to a cut: one tight cut and one wide.
pub const MIX_ROUNDING_SHARES: [f64; 2] = [0.3, 0.03];

// The mix of trees: weights.

/// A link within this share of its capacity is full. Ten times the linear solver's own tolerance.
pub const MIX_FULL_MARGIN: f64 = 1e-6;
/// The most that a mix may gain over its first tree, which keeps the programme bounded when no bound is known.
pub const MIX_MAX_GAIN: f64 = 1e6;
/// With more limiting links than this, unequal weights on 64 trees gain too little to pay for the programme.
pub const MIX_MAX_ROWS: usize = 160;
/// The fewest overloaded links that are added to the programme at once, which saves solving it again for each.
pub const MIX_NEW_ROWS: usize = 16;
/// The trees without weight that stay in the pool. They steady the prices, and each slows the programme.
pub const MIX_SPARE_TREES: usize = 16;

// The mix of trees: expense.

/// The longest delay counts as this share of a link crossing, so it only breaks ties.
pub const MIX_DELAY_WEIGHT: f64 = 0.05;
/// One more parent for every host counts as this share more traffic. A guess at the cost of a connection.
pub const MIX_EDGE_EXPENSE: f64 = 0.05;
/// All of a mix's traffic counts as this share of its rate: so little that the programme never trades rate for it.
pub const MIX_TRAFFIC_VALUE: f64 = 0.01;

// Relations that must hold among the values.

const _: () = {
    assert!(REAL_GAIN > 1.0 && REAL_SAVING < 1.0, "a move must make the plan better");
    assert!(FEW_HOSTS < MANY_HOSTS && NEAR_BOUND < 1.0);
    assert!(LONG_ATTEMPT_NEAR <= LONG_ATTEMPT_FAR, "more is tried where more is to be gained");
    assert!(ANNEAL_PRICE_RISE > 1.0 && RELIEF_PRICE_RISE > 1.0, "an overloaded link gets dearer");
    assert!(ANNEAL_PRICE_RISE > 1.0 + ANNEAL_PRICE_DECAY, "prices rise faster than they sink");
    assert!(ANNEAL_REACH <= CROWDED_REACH && MIX_NEW_ROWS <= MIX_MAX_ROWS);
};
