//! What goes into the planner and what comes out.

use crate::model::reaches;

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
#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    /// The sending host.
    pub from: usize,
    /// The receiving host.
    pub to: usize,
    /// One-way delay.
    pub delay_ms: f64,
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

/// One tree, by host. The source has `None` in both lists.
#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    /// Each host's parent.
    pub parents: Vec<Option<usize>>,
    /// The index into [`Problem::paths`] of the path that feeds each host.
    pub paths: Vec<Option<usize>>,
}

/// Trees and their figures.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// One for each stripe.
    pub trees: Vec<Tree>,
    /// In total over the stripes. `None` if no link in use has a bandwidth.
    pub bandwidth_mbps: Option<f64>,
    /// No plan with this many trees has more bandwidth. `None` if nothing limits it, or the goal is stress.
    pub bound_mbps: Option<f64>,
    /// When the goal is stress, no plan with this many trees has a lower `max_stress`.
    pub bound_stress: Option<u32>,
    /// The links that set the bandwidth or, when the goal is stress, the most stressed ones.
    pub bottlenecks: Vec<usize>,
    /// For each link, the tree edges that cross it. Reserved copies are left out.
    pub copies: Vec<u32>,
    /// The most copies on a link in use, reserved ones included.
    pub max_stress: u32,
    /// From the source, over receivers and trees.
    pub mean_delay_ms: f64,
    /// How many parents differ from those in [`Options::previous`]. Joiners and orphans do not count.
    pub moved: usize,
}

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PlanError {
    /// An index or a number is out of range.
    #[error("{0}")]
    Invalid(String),
    /// No chain of paths leads from the source to a host.
    #[error("no chain of paths leads from the source to host {host}")]
    Unreachable {
        /// The first such host.
        host: usize,
    },
    /// No tree was found that carries the rate. None exists if the rate is above `best.bound_mbps`.
    #[error("found no tree that carries {rate_mbps} Mbit/s")]
    RateTooHigh {
        /// The widest plan found.
        best: Box<Plan>,
        /// What was asked for.
        rate_mbps: f64,
        /// The links that the rate would overload in `best`.
        links: Vec<usize>,
    },
    /// No tree was found within every [`Link::max_copies`].
    #[error("found no tree within the fan-out caps")]
    CapsTooTight {
        /// A plan that spans the hosts but passes some caps.
        best: Box<Plan>,
        /// The caps that it passes.
        links: Vec<usize>,
    },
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
        goal != Goal::Stress && self.has_bandwidths()
    }

    /// A bound on the width as one on the bandwidth or one on the stress, whichever the width stands for.
    pub(crate) fn split_bound(&self, options: &Options, width: f64) -> (Option<f64>, Option<u32>) {
        match self.in_mbps(options.goal) {
            true => (width.is_finite().then_some(width), None),
            false => (None, (width > 0.0).then(|| (options.trees as f64 / width - 1e-6).ceil() as u32)),
        }
    }

    pub(crate) fn check(&self, options: &Options) -> Result<(), PlanError> {
        let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(PlanError::Invalid(rule.into())) };
        let amount = |value: f64| value.is_finite() && value >= 0.0;
        require(self.source < self.hosts, "the source must be one of the hosts")?;
        if !(1..=MAX_TREES).contains(&options.trees) {
            return Err(PlanError::Invalid(format!("the number of trees must be from 1 to {MAX_TREES}")));
        }
        require(options.trees == 1 || options.algorithm == Algorithm::Best, "the paper's algorithms plan one tree")?;
        require(amount(options.effort), "the effort must be finite and not negative")?;
        require((0.0..1.0).contains(&options.slack), "the slack must be at least 0 and below 1")?;
        if let Goal::Rate(rate) = options.goal {
            require(amount(rate), "the rate must be finite and not negative")?;
        }
        let bandwidths = self.links.iter().all(|link| link.mbps.is_none_or(amount));
        require(bandwidths, "a link's bandwidth must be finite and not negative")?;
        for path in &self.paths {
            require(path.from < self.hosts && path.to < self.hosts, "a path's ends must be hosts")?;
            require(amount(path.delay_ms), "a path's delay must be finite and not negative")?;
            require(path.links.iter().all(|&link| link < self.links.len()), "a path's links must exist")?;
        }
        Ok(())
    }
}

impl Plan {
    /// Works out the figures of trees given as the path that feeds each host.
    pub(crate) fn describe(
        problem: &Problem,
        options: &Options,
        feeds: &[Vec<Option<usize>>],
        bound: Option<f64>,
    ) -> Self {
        let trees: Vec<Tree> = feeds.iter().map(|paths| Tree::from_paths(problem, paths.clone())).collect();
        let mut copies = vec![0u32; problem.links.len()];
        let mut edges = 0;
        for &path in feeds.iter().flatten().flatten() {
            problem.paths[path].links.iter().for_each(|&link| copies[link] += 1);
            edges += 1;
        }
        let used = || (0..copies.len()).filter(|&link| copies[link] > 0);
        let load = |link: usize| copies[link].saturating_add(problem.links[link].reserved);
        let share =
            |link: usize, in_mbps| problem.links[link].width(in_mbps) * trees.len() as f64 / f64::from(load(link));
        let least = |in_mbps| used().map(|link| share(link, in_mbps)).fold(f64::INFINITY, f64::min);
        let in_mbps = problem.in_mbps(options.goal);
        let narrowest = least(in_mbps);
        let (bound_mbps, bound_stress) = bound.map_or((None, None), |width| problem.split_bound(options, width));
        let moved = |(before, now): (&Vec<Option<usize>>, &Tree)| {
            before
                .iter()
                .zip(&now.parents)
                .filter(|(before, now)| before.is_some() && now.is_some() && before != now)
                .count()
        };
        Self {
            bandwidth_mbps: Some(least(true)).filter(|mbps| mbps.is_finite()),
            bound_mbps,
            bound_stress,
            bottlenecks: used().filter(|&l| narrowest.is_finite() && reaches(narrowest, share(l, in_mbps))).collect(),
            max_stress: used().filter(|&link| problem.links[link].has_stress()).map(load).max().unwrap_or(0),
            mean_delay_ms: trees.iter().flat_map(|tree| tree.delays_ms(problem)).sum::<f64>() / f64::from(edges.max(1)),
            moved: options.previous.iter().zip(&trees).map(moved).sum(),
            copies,
            trees,
        }
    }

    pub(crate) fn within_caps(self, problem: &Problem) -> Result<Self, PlanError> {
        let links = self.links_over(problem, 0.0);
        if links.is_empty() { Ok(self) } else { Err(PlanError::CapsTooTight { best: Box::new(self), links }) }
    }

    /// The links that pass their cap, or cannot carry their copies at `rate_mbps`.
    pub fn links_over(&self, problem: &Problem, rate_mbps: f64) -> Vec<usize> {
        let over = |&index: &usize| {
            let (link, copies) = (&problem.links[index], f64::from(self.copies[index]));
            let share = link.width(true) * self.trees.len() as f64 / (copies + f64::from(link.reserved));
            copies > 0.0 && (copies > f64::from(link.limit(self.trees.len())) || !reaches(share, rate_mbps))
        };
        (0..self.copies.len()).filter(over).collect()
    }
}

impl Tree {
    pub(crate) fn from_paths(problem: &Problem, paths: Vec<Option<usize>>) -> Self {
        let parents = paths.iter().map(|path| path.map(|path| problem.paths[path].from)).collect();
        Self { parents, paths }
    }

    /// For each link, the edges of this tree that cross it.
    pub fn copies(&self, problem: &Problem) -> Vec<u32> {
        let mut copies = vec![0; problem.links.len()];
        for &link in self.paths.iter().flatten().flat_map(|&path| &problem.paths[path].links) {
            copies[link] += 1;
        }
        copies
    }

    /// Each host's delay from the source.
    pub fn delays_ms(&self, problem: &Problem) -> Vec<f64> {
        self.sum_down(|host| self.paths[host].map_or(0.0, |path| problem.paths[path].delay_ms))
    }

    /// How many edges lie between the source and each host.
    pub fn depths(&self) -> Vec<usize> {
        self.sum_down(|_| 1)
    }

    /// The hosts with each before its children, the source first.
    pub fn depth_first(&self, source: usize) -> Vec<usize> {
        let mut children = vec![Vec::new(); self.parents.len()];
        for (host, parent) in self.parents.iter().enumerate().rev() {
            if let Some(parent) = *parent {
                children[parent].push(host);
            }
        }
        let mut order = Vec::new();
        let mut todo = vec![source];
        while let Some(host) = todo.pop() {
            order.push(host);
            todo.extend(&children[host]);
        }
        order
    }

    /// For each host, the sum of `edge` over it and its ancestors below the source.
    fn sum_down<T: Copy + Default + std::ops::Add<Output = T>>(&self, edge: impl Fn(usize) -> T) -> Vec<T> {
        let mut sums = vec![None; self.parents.len()];
        let mut trail = Vec::new();
        for mut host in 0..sums.len() {
            while let (None, Some(parent)) = (sums[host], self.parents[host]) {
                trail.push(std::mem::replace(&mut host, parent));
            }
            let mut sum = sums[host].unwrap_or_default();
            for host in trail.drain(..).rev() {
                sum = sum + edge(host);
                sums[host] = Some(sum);
            }
        }
        sums.into_iter().map(Option::unwrap_or_default).collect()
    }
}
