//! Other ways to build a tree, for comparison. They are re-implementations from their authors' ideas.

mod narada;

use std::collections::{BTreeMap, VecDeque};

use treecast_underlay::Hop;

use crate::model::Model;
use crate::overlay::Overlay;
use crate::plan::{Plan, PlanError};
use crate::problem::{Goal, Options, Path, Problem};
use crate::tuning;

/// A tree to compare with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Baseline {
    /// Shortest paths on a mesh of bounded degree that is tuned for delay.
    Narada,
    /// Each joiner sinks as far from the source as it can without losing bandwidth.
    Overcast,
    /// Each joiner goes under the member whose route from the source is the longest prefix of its own.
    Tag,
    /// One relay for each site, fed by the source.
    Zones,
    /// Unicast from the source.
    Star,
}

type Feeds = Vec<Option<usize>>;

impl Baseline {
    /// The best tree for `options.goal` over a range of the baseline's parameters. Hosts join in their order.
    ///
    /// Where the path set or a fan-out cap forbids a host's choice, it takes the nearest place to the source that is
    /// allowed. The plan may miss a rate: the baselines know of none. It has no bound; see [`bounds`](crate::bounds).
    pub fn plan(self, overlay: &Overlay, options: &Options) -> Result<Plan, PlanError> {
        if options.trees != 1 {
            return Err(PlanError::Invalid("the baselines plan one tree".into()));
        }
        let model = Model::new(&overlay.problem, options)?;
        let rank = |plan: &Plan| {
            let width =
                if model.in_mbps { plan.bandwidth_mbps.unwrap_or(f64::INFINITY) } else { -f64::from(plan.max_stress) };
            let enough = match options.goal {
                Goal::Rate(rate) => rate,
                Goal::StressAtMost(copies) => -f64::from(copies),
                Goal::Bandwidth | Goal::Stress => f64::INFINITY,
            };
            (plan.links_over(&overlay.problem, 0.0).is_empty(), width.min(enough), -plan.mean_delay_ms)
        };
        let plans = self.plans(overlay, &model, options).into_iter();
        let best = plans.reduce(|best, next| if rank(&next) > rank(&best) { next } else { best });
        best.expect("every baseline tries at least one setting").within_caps(&overlay.problem)
    }

    /// One tree for each of the settings from which [`plan`](Self::plan) chooses, the lowest first. A tree may pass a cap.
    pub fn plan_each_setting(self, overlay: &Overlay, options: &Options) -> Result<Vec<Plan>, PlanError> {
        Ok(self.plans(overlay, &Model::new(&overlay.problem, options)?, options))
    }

    fn plans(self, overlay: &Overlay, model: &Model, options: &Options) -> Vec<Plan> {
        let trees: Vec<Feeds> = match self {
            Self::Narada => tuning::NARADA_DEGREES
                .map(|degree| wire(overlay, &narada::parents(overlay, model, degree, options.seed)))
                .collect(),
            Self::Overcast => {
                tuning::OVERCAST_TOLERANCES.map(|tolerance| overcast(overlay, tolerance, model.in_mbps)).into()
            }
            Self::Tag => tuning::TAG_IGNORED_HOPS.map(|ignored| tag(overlay, ignored)).collect(),
            Self::Zones => sites(overlay).iter().map(|sites| wire(overlay, &relays(overlay, sites))).collect(),
            Self::Star => vec![wire(overlay, &vec![overlay.problem.source; overlay.problem.hosts])],
        };
        trees.into_iter().map(|feeds| Plan::describe(&overlay.problem, options, &[feeds], None)).collect()
    }
}

/// A tree that hosts join one at a time.
struct Growing<'a> {
    overlay: &'a Overlay<'a>,
    feeds: Feeds,
    depths: Vec<Option<usize>>,
    children: Vec<Vec<usize>>,
    members: Vec<usize>,
    copies: Vec<u32>,
}

impl<'a> Growing<'a> {
    /// Lets each host in `order` join under the member that `choose` gives. Every host must be reachable.
    fn run(overlay: &'a Overlay, order: impl Iterator<Item = usize>, choose: impl Fn(&Self, usize) -> usize) -> Feeds {
        let Problem { hosts, source, .. } = overlay.problem;
        let mut tree = Self {
            overlay,
            feeds: vec![None; hosts],
            depths: (0..hosts).map(|host| (host == source).then_some(0)).collect(),
            children: vec![Vec::new(); hosts],
            members: vec![source],
            copies: vec![0; overlay.problem.links.len()],
        };
        let mut senders = vec![Vec::new(); hosts];
        overlay.problem.paths.iter().enumerate().for_each(|(index, path)| senders[path.to].push(index));
        let mut waiting: VecDeque<usize> = order.filter(|&host| host != source).collect();
        let mut refused = 0;
        while let Some(host) = waiting.pop_front() {
            // Once every waiting host has been refused, one of them must pass a cap.
            let open = |&index: &usize| {
                let path = &overlay.problem.paths[index];
                tree.depths[path.from].is_some() && (tree.has_room(path) || refused > waiting.len())
            };
            let nearest = || {
                senders[host]
                    .iter()
                    .copied()
                    .filter(open)
                    .min_by_key(|&index| tree.depths[overlay.problem.paths[index].from])
            };
            match overlay.path(choose(&tree, host), host).filter(open).or_else(nearest) {
                Some(index) => {
                    tree.add(index);
                    refused = 0;
                }
                None => {
                    waiting.push_back(host);
                    refused += 1;
                }
            }
        }
        tree.feeds
    }

    fn has_room(&self, path: &Path) -> bool {
        path.links
            .iter()
            .all(|&link| i64::from(self.copies[link]) < i64::from(self.overlay.problem.links[link].limit(1)))
    }

    fn open_path(&self, from: usize, to: usize) -> Option<&'a Path> {
        self.overlay.path(from, to).map(|index| &self.overlay.problem.paths[index]).filter(|path| self.has_room(path))
    }

    fn add(&mut self, index: usize) {
        let path = &self.overlay.problem.paths[index];
        path.links.iter().for_each(|&link| self.copies[link] += 1);
        self.feeds[path.to] = Some(index);
        self.depths[path.to] = self.depths[path.from].map(|depth| depth + 1);
        self.children[path.from].push(path.to);
        self.members.push(path.to);
    }
}

/// The tree with these parents, as far as it is allowed. Parents join before their children.
fn wire(overlay: &Overlay, parents: &[usize]) -> Feeds {
    let mut order: Vec<usize> = (0..parents.len()).collect();
    let parent = |&host: &usize| (host != overlay.problem.source).then(|| parents[host]);
    order.sort_by_cached_key(|&host| std::iter::successors(Some(host), parent).count());
    Growing::run(overlay, order.into_iter(), |_, host| parents[host])
}

fn overcast(overlay: &Overlay, tolerance: f64, in_mbps: bool) -> Feeds {
    let problem = &overlay.problem;
    Growing::run(overlay, 0..problem.hosts, |tree, host| {
        let share = |&link: &usize| problem.links[link].width(in_mbps) / f64::from(tree.copies[link] + 1);
        let probe = |from: usize| {
            let path = tree.open_path(from, host)?;
            Some((from, path.links.iter().map(share).fold(f64::INFINITY, f64::min), path.links.len()))
        };
        let mut parent = problem.source;
        let mut floor = probe(parent).map_or(0.0, |(_, mbps, _)| mbps);
        loop {
            let probes: Vec<_> = tree.children[parent].iter().filter_map(|&child| probe(child)).collect();
            floor = probes.iter().map(|&(_, mbps, _)| mbps).fold(floor, f64::max);
            match probes
                .iter()
                .filter(|(_, mbps, _)| *mbps >= floor * (1.0 - tolerance))
                .min_by_key(|(_, _, hops)| *hops)
            {
                Some(&(child, ..)) => parent = child,
                None => return parent,
            }
        }
    })
}

/// `ignored` is how many hops at the end of a member's route, before its own link, need not match.
fn tag(overlay: &Overlay, ignored: usize) -> Feeds {
    let Problem { hosts, source, .. } = overlay.problem;
    let to_router = |host| {
        let mut route = overlay.routes.quickest(source, host).unwrap_or_default();
        route.pop();
        route
    };
    let routes: Vec<Vec<Hop>> = (0..hosts).map(to_router).collect();
    // TAG puts a joiner above the members whose routes extend its own, which is as if short routes joined first.
    let mut order: Vec<usize> = (0..hosts).collect();
    order.sort_by_key(|&host| routes[host].len());
    Growing::run(overlay, order.into_iter(), |tree, host| {
        let matched = |&member: &usize| {
            let shared = routes[member].iter().zip(&routes[host]).take_while(|(a, b)| a == b).count();
            let path = (shared + ignored >= routes[member].len()).then(|| tree.open_path(member, host)).flatten()?;
            Some((std::cmp::Reverse(shared), tree.children[member].len(), path.links.len(), member))
        };
        tree.members.iter().filter_map(matched).min().map_or(source, |(.., member)| member)
    })
}

/// Ways to number each host's site: by its zone or else its first router, and by nearness at several radii.
fn sites(overlay: &Overlay) -> Vec<Vec<usize>> {
    let network = overlay.network;
    let problem = &overlay.problem;
    let mut routers = vec![0; network.node_count()];
    for link in network.links().iter().rev() {
        routers[link.a] = link.b;
        routers[link.b] = link.a;
    }
    let mut numbers = BTreeMap::new();
    let labelled = network.hosts().iter().map(|host| {
        let next = numbers.len();
        *numbers.entry(host.zone.as_deref().ok_or(routers[host.node])).or_insert(next)
    });
    let mut ways = vec![labelled.collect()];
    for radius_ms in tuning::SITE_RADII_MS {
        let mut centres = vec![None; problem.hosts];
        for centre in 0..problem.hosts {
            if *centres[centre].get_or_insert(centre) == centre {
                for path in problem.paths[overlay.paths_from(centre)].iter().filter(|path| path.delay_ms <= radius_ms) {
                    centres[path.to].get_or_insert(centre);
                }
            }
        }
        ways.push(centres.into_iter().flatten().collect());
    }
    ways
}

/// Each host's parent when a site's relay is the source, or else its host with the widest way out.
fn relays(overlay: &Overlay, sites: &[usize]) -> Vec<usize> {
    let problem = &overlay.problem;
    let width =
        |path: &Path| path.links.iter().map(|&link| problem.links[link].width(true)).fold(f64::INFINITY, f64::min);
    let merit = |host: usize| {
        let widest = problem.paths[overlay.paths_from(host)].iter().map(width).fold(0.0, f64::max);
        (host == problem.source, overlay.path(problem.source, host).is_some(), widest)
    };
    let mut relays = vec![None; problem.hosts];
    for (host, &site) in sites.iter().enumerate() {
        let candidate = Some((merit(host), std::cmp::Reverse(host)));
        if candidate > relays[site] {
            relays[site] = candidate;
        }
    }
    let parent = |(host, &site): (usize, &usize)| relays[site].map(|(_, relay)| relay.0).filter(|&relay| relay != host);
    sites.iter().enumerate().map(|site| parent(site).unwrap_or(problem.source)).collect()
}
