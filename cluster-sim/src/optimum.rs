//! What a planner that knows the true network reaches: the yardstick for a run's bandwidth.

use treecast_planner::{Capacity, Link, MixOptions, Options, Overlay, PlanError, Problem};

use crate::{host::Host, scenario::Stream, tuning::MAX_OPTIMUM_HOSTS, wire::Wire};

/// The widest trees of the stream's kind that `treecast plan` finds for these hosts, which include the source.
pub fn bandwidth_mbps(wire: &Wire, hosts: &[Host], planned: &[usize], stream: &Stream) -> Option<f64> {
    if !(2..=MAX_OPTIMUM_HOSTS).contains(&planned.len()) {
        return None;
    }
    let problem = problem(wire, hosts, planned);
    let is_mix = stream.megabytes.is_some() && stream.trees.is_none_or(|trees| trees.0 > 1);
    if is_mix {
        let mut options = MixOptions::default();
        options.max_trees = stream.trees.map_or(options.max_trees, |trees| trees.0);
        return Some(treecast_planner::mix(&problem, &options).ok()?.mbps);
    }
    let trees = stream.trees.map_or(1, |trees| trees.0);
    let plan = match treecast_planner::plan(&problem, &Options { trees, ..Options::default() }) {
        Err(PlanError::CapsTooTight { best, .. }) => *best,
        other => other.ok()?,
    };
    let data_share = (trees - stream.parity.0) as f64 / trees as f64;
    Some(plan.bandwidth_mbps? * data_share)
}

/// A host's place in `planned` is its number in the problem.
fn problem(wire: &Wire, hosts: &[Host], planned: &[usize]) -> Problem {
    let pairs = planned.iter().flat_map(|&from| planned.iter().map(move |&to| (from, to)));
    let Overlay { mut problem, capacities, .. } = Overlay::between(wire.network, &wire.routes, pairs);
    // The scenario and its faults may have changed what the network says.
    for (link, capacity) in problem.links.iter_mut().zip(capacities) {
        if let Capacity::Link(hop) = capacity {
            link.mbps = Some(wire.links[wire.network.channel(hop)].mbps);
        }
    }
    let first_cap = problem.links.len();
    problem.links.extend(planned.iter().map(|&host| {
        let config = &hosts[host].config;
        Link { mbps: config.upload_mbps, max_copies: Some(config.max_children), ..Link::default() }
    }));
    let place = |host: usize| planned.binary_search(&host).expect("it is planned, and they are in order");
    problem.paths.retain(|path| hosts[path.from].config.contact.dialable());
    for path in &mut problem.paths {
        path.from = place(path.from);
        path.to = place(path.to);
        path.links.push(first_cap + path.from);
    }
    Problem { hosts: planned.len(), source: place(problem.source), ..problem }
}
