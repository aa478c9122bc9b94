//! What goes into the planner.

/// The most trees that one plan may hold.
pub const MAX_TREES: usize = 64;

/// Hosts, numbered from 0, and the ways between them.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// How many hosts there are.
    pub hosts: usize,
    /// The root of every tree.
    pub source: usize,
    /// The capacities that paths share.
    pub links: Vec<Link>,
    /// The edges that a tree may use. A pair of hosts may have several.
    pub paths: Vec<Path>,
}

/// One capacity that paths share: a direction of a duplex link, a shared link, a host's upload or fan-out cap.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    /// `None` is unlimited. If no link has a bandwidth, the goal is stress.
    pub mbps: Option<f64>,
    /// A hard limit in whole streams, so M trees may cross it M times as often. A link that has this and no
    /// bandwidth is only a cap, and has no stress.
    pub max_copies: Option<u32>,
    /// Copies that others already put on it, counted in tree edges: with M trees each is one stripe.
    pub reserved: u32,
}

/// A directed way from one host to another. A receive-only host has no path from it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Path {
    /// The sending host.
    pub from: usize,
    /// The receiving host.
    pub to: usize,
    /// One-way delay.
    pub delay_ms: f64,
    /// How much the caller would rather avoid this path: the planner accepts up to this many milliseconds more delay
    /// to do so. It never costs bandwidth, and is no part of any delay that is reported.
    pub penalty: f64,
    /// Indices into [`Problem::links`].
    pub links: Vec<usize>,
}

/// What a plan must achieve first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Goal {
    /// The most bandwidth.
    #[default]
    Bandwidth,
    /// The fewest copies on the busiest link.
    Stress,
    /// At least this many Mbit/s, in total over the stripes.
    Rate(f64),
    /// At most this many copies on any link. If no such plan is found, the one of least stress is given: see
    /// [`Plan::max_stress`](crate::Plan::max_stress).
    StressAtMost(u32),
}

/// How to search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    /// Local search against link prices, with proofs of what cannot be reached.
    #[default]
    Best,
    /// The paper's Algorithm 1 (stress) or Algorithm 2 (bandwidth). One tree, planned afresh.
    Paper,
}

/// What to spare once the goal is met.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spare {
    /// Mean delay from the source.
    #[default]
    Delay,
    /// Link crossings, then delay.
    Traffic,
}

/// How to plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    /// What the plan must achieve first.
    pub goal: Goal,
    /// How to search.
    pub algorithm: Algorithm,
    /// What to spare once the goal is met.
    pub spare: Spare,
    /// How many trees to plan together. Each carries an equal stripe of the stream.
    pub trees: usize,
    /// Decides every random choice.
    pub seed: u64,
    /// Scales the work budget. Below 1 the bound is the cheap one, and the paper's tree is not tried as a start.
    pub effort: f64,
    /// The share of the best bandwidth found that [`Goal::Bandwidth`] may give up to spare delay or traffic.
    pub slack: f64,
    /// Per tree, each host's present parent; `None` for the source, a joiner or an orphan. Empty: plan afresh.
    pub previous: Vec<Vec<Option<usize>>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            goal: Goal::default(),
            algorithm: Algorithm::default(),
            spare: Spare::default(),
            trees: 1,
            seed: 0,
            effort: 1.0,
            slack: 0.0,
            previous: Vec::new(),
        }
    }
}

impl Link {
    pub(crate) fn has_stress(&self) -> bool {
        self.mbps.is_some() || self.max_copies.is_none()
    }

    /// What the search divides among a link's copies. Least stress is most bandwidth when all links are equal.
    pub(crate) fn width(&self, in_mbps: bool) -> f64 {
        match in_mbps {
            true => self.mbps.unwrap_or(f64::INFINITY),
            false if self.has_stress() => 1.0,
            false => f64::INFINITY,
        }
    }

    /// How many more edges of `trees` trees the hard cap allows.
    pub(crate) fn limit(&self, trees: usize) -> i32 {
        const UNLIMITED: i64 = 1 << 30;
        let left = |most| i64::from(most) * trees as i64 - i64::from(self.reserved);
        self.max_copies.map_or(UNLIMITED, left).clamp(0, UNLIMITED) as i32
    }
}

impl Path {
    /// What the search takes for its delay.
    pub(crate) fn cost(&self) -> f64 {
        self.delay_ms + self.penalty
    }
}

impl Options {
    /// The width that meets the goal, or `None` if wider is always better.
    pub(crate) fn enough_width(&self, in_mbps: bool) -> Option<f64> {
        match self.goal {
            Goal::Rate(rate) if in_mbps => Some(rate),
            Goal::StressAtMost(copies) => Some(self.trees as f64 / f64::from(copies)),
            _ => None,
        }
    }
}

impl Problem {
    /// Whether any link has a bandwidth.
    pub fn has_bandwidths(&self) -> bool {
        self.links.iter().any(|link| link.mbps.is_some())
    }

    /// The same problem with 1 Mbit/s on every link that is more than a cap: a guess for when routes alone are known.
    pub fn with_equal_links(&self) -> Self {
        let mut equal = self.clone();
        for link in equal.links.iter_mut().filter(|link| link.has_stress()) {
            link.mbps = Some(1.0);
        }
        equal
    }

    /// Whether widths are bandwidths, as opposed to equal shares that stand for stress.
    pub(crate) fn in_mbps(&self, goal: Goal) -> bool {
        matches!(goal, Goal::Bandwidth | Goal::Rate(_)) && self.has_bandwidths()
    }

    /// A bound on the width as one on the bandwidth or one on the stress, whichever the width stands for.
    pub(crate) fn split_bound(&self, options: &Options, width: f64) -> (Option<f64>, Option<u32>) {
        match self.in_mbps(options.goal) {
            true => (width.is_finite().then_some(width), None),
            false => (None, (width > 0.0).then(|| (options.trees as f64 / width - 1e-6).ceil() as u32)),
        }
    }
}
