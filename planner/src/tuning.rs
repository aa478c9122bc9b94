//! The planner's tuning, each value with its reason. A unit of work is about one look at a link, or a few nanoseconds.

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
