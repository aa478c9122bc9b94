//! Proofs that no mix passes a rate.
//!
//! Give each link any price. All the capacity is then worth some sum, and each unit of rate costs at least as much as
//! the cheapest tree. So the rate is at most the one over the other. Caps on copies are ignored, which is safe.

use super::packing::{Packing, edges};

/// The bound that these prices prove for mixes of the arcs that are `allowed`. Links with no limit must have no price.
pub(super) fn from_prices(packing: &Packing, prices: &[f64], allowed: impl Fn(u32) -> bool) -> f64 {
    let Some(tree) = packing.cheapest_tree(|arc| allowed(arc).then(|| packing.price(arc, prices))) else { return 0.0 };
    let tree_cost: f64 = edges(&tree).map(|arc| packing.price(arc, prices)).sum();
    let reserved_cost: f64 = packing.limited_links().map(|link| prices[link] * packing.reserved[link]).sum();
    let worth: f64 = packing.limited_links().map(|link| prices[link] * packing.capacities[link]).sum();
    if tree_cost + reserved_cost > 0.0 { worth / (tree_cost + reserved_cost) } else { f64::INFINITY }
}

/// The bound from counting, which prices would be slow to find: the links that some hosts cannot be fed without, the
/// source's own uplink, and all the uplinks together.
pub(super) fn from_counting(packing: &Packing) -> f64 {
    let model = packing.model;
    let mut unavoidable = packing.reserved.clone();
    for host in 0..model.hosts {
        let ins = model.ins(host).map(|arc| arc as u32);
        for link in shared_links(packing, ins).unwrap_or_default() {
            unavoidable[link] += 1.0;
        }
    }
    let rates = packing.limited_links().map(|link| packing.capacities[link] / unavoidable[link]);
    let into_hosts = rates.fold(f64::INFINITY, f64::min);

    let uplink = |host: usize| match shared_links(packing, model.outs(host).iter().copied()) {
        Some(links) => links.iter().map(|&link| packing.capacities[link]).fold(f64::INFINITY, f64::min),
        None => 0.0,
    };
    let all_uplinks: f64 = (0..model.hosts).map(uplink).sum();
    let receivers = (model.hosts - 1) as f64;
    into_hosts.min(uplink(model.source)).min(all_uplinks / receivers)
}

/// The links that all the open ones of `arcs` cross. `None` if none is open.
fn shared_links(packing: &Packing, arcs: impl Iterator<Item = u32>) -> Option<Vec<usize>> {
    let mut arcs = arcs.filter(|&arc| packing.open[arc as usize]);
    let mut shared = packing.model.links(arcs.next()?).to_vec();
    shared.sort_unstable();
    shared.dedup();
    for arc in arcs {
        shared.retain(|link| packing.model.links(arc).contains(link));
    }
    Some(shared.into_iter().map(|link| link as usize).collect())
}

/// A price of 1 for each link whose price is at least `share` of the highest, and 0 for the others. The best prices
/// are often of this form, a cut, and rounding takes the noise out of those that a search has found.
pub(super) fn rounded(prices: &[f64], share: f64) -> Vec<f64> {
    let highest = prices.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    prices.iter().map(|&price| f64::from(price >= share * highest)).collect()
}
