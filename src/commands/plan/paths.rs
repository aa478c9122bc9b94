//! Which paths a plan may use: the file's own, all pairs, or a sample where all pairs would not fit in memory.

use treecast_planner::Overlay;
use treecast_underlay::{Network, Routes};

/// All pairs of more hosts than this take too much memory, however short their routes.
const MAX_HOSTS_ALL_PAIRS: usize = 1024;
/// The same for the links on all routes together. Each takes 12 bytes, and each route about 150.
const MAX_CROSSINGS_ALL_PAIRS: f64 = 16e6;
/// About 3 GB.
const MAX_CROSSINGS: f64 = 250e6;
/// The mean length of a route is taken from the routes among this many hosts.
const GAUGED_HOSTS: usize = 32;

pub struct Paths<'a> {
    pub overlay: Overlay<'a>,
    /// If they are only a sample, a sentence that says so.
    pub sampled: Option<String>,
}

pub fn choose<'a>(network: &'a Network, routes: &'a Routes, seed: u64) -> Result<Paths<'a>, String> {
    let hosts = network.hosts().len();
    let links_each = mean_route_links(hosts, routes);
    let all_pairs_fit = hosts <= MAX_HOSTS_ALL_PAIRS && (hosts * hosts) as f64 * links_each <= MAX_CROSSINGS_ALL_PAIRS;
    if network.paths().is_some() || all_pairs_fit {
        return Ok(Paths { overlay: Overlay::new(network, routes), sampled: None });
    }
    let paths_each = 2.0 * (2.0 * (hosts as f64).log2() + 1.0);
    if hosts as f64 * paths_each * links_each > MAX_CROSSINGS {
        return Err(format!(
            "{hosts} hosts on routes of about {links_each:.0} links are too many to plan for; give fewer, or list paths"
        ));
    }
    let direct = (0..hosts).map(|host| (network.source(), host));
    let overlay = Overlay::between(network, routes, routes.sample_paths(hosts, seed).into_keys().chain(direct));
    let sampled = "All pairs of hosts would take too much memory, so each host gets a path from the source and \
                   2 log2 N others, and the bound counts only each host's own links.";
    Ok(Paths { overlay, sampled: Some(sampled.into()) })
}

fn mean_route_links(hosts: usize, routes: &Routes) -> f64 {
    let gauged = || (0..hosts).step_by(hosts.div_ceil(GAUGED_HOSTS));
    let pairs = gauged().flat_map(|from| gauged().map(move |to| (from, to)));
    let lengths: Vec<_> = pairs.filter_map(|(from, to)| routes.quickest(from, to)).map(|route| route.len()).collect();
    lengths.iter().sum::<usize>() as f64 / lengths.len() as f64
}
