//! The transfer as a probe: the links' bandwidths, from what a file's edges carry.
//!
//! A link is at least as wide as the sum of the edges over it, so estimates rise. An edge that falls short of its plan
//! while its child would take more has a full link somewhere, so estimates fall. A link that nothing is known of
//! is taken to be like the others of its kind.

use std::{collections::BTreeMap, time::Duration};

use treecast_underlay::infer::LinkKey;

use super::graph::{GraphLink, Kind};
use crate::{
    plan::order::quantile,
    tuning::{
        AGREEMENT, BLIND_HOST_FACTOR, BLIND_MBPS, BORDER_FACTOR, DOUBT_FACTOR, DOWNLINK_SHORTFALL, LEAST_MBPS,
        LIMIT_LASTS, MAX_MEASURED_MBPS, NOISE_FACTOR, SHORTFALL, SUSPECT_SHARE, UNFAIR_FACTOR, UNFILLED_FACTOR,
        UNHURRIED_SHARE,
    },
};

/// What one edge carries.
pub struct Observation {
    pub links: Vec<LinkKey>,
    pub mbps: f64,
    /// Its rate while chunks were on their way.
    pub busy_mbps: f64,
    pub saturated: bool,
    /// What the plan put on it.
    pub planned_mbps: f64,
}

/// What one transfer has shown so far.
#[derive(Clone, Debug, Default)]
pub struct Estimates(BTreeMap<LinkKey, Estimate>);

#[derive(Clone, Copy, Debug, Default)]
struct Estimate {
    /// The most that it has carried.
    carried_mbps: f64,
    limit: Option<Limit>,
}

/// A link was full at this rate.
#[derive(Clone, Copy, Debug)]
struct Limit {
    mbps: f64,
    until: Duration,
}

#[derive(Default)]
struct Load {
    mbps: f64,
    /// The fastest edge's rate, and the highest that any had while it was busy.
    fastest_mbps: f64,
    busiest_mbps: f64,
    /// The part that is on edges which are not saturated.
    unhurried_mbps: f64,
    planned_mbps: f64,
}

impl Estimates {
    pub fn learn(&mut self, now: Duration, links: &BTreeMap<LinkKey, GraphLink>, edges: &[Observation]) {
        self.0.retain(|key, _| links.contains_key(key));
        self.0.values_mut().for_each(|estimate| _ = estimate.limit.take_if(|limit| now >= limit.until));
        let edges: Vec<_> = edges.iter().filter(|edge| (LEAST_MBPS..MAX_MEASURED_MBPS).contains(&edge.mbps)).collect();
        let loads = loads(links, &edges);
        self.raise(links, &loads);
        self.lower(now, links, &edges, &loads);
    }

    /// A link is at least as wide as what it carries.
    fn raise(&mut self, links: &BTreeMap<LinkKey, GraphLink>, loads: &BTreeMap<LinkKey, Load>) {
        for (&key, load) in loads {
            let estimate = self.0.entry(key).or_default();
            // One chunk at a time may pass a shaper as a burst, so a probe is the better witness.
            let busiest_mbps = if links[&key].probed_mbps.is_none() { load.busiest_mbps } else { 0.0 };
            estimate.carried_mbps = estimate.carried_mbps.max(load.mbps).max(busiest_mbps);
            if let Some(limit) = &mut estimate.limit {
                limit.mbps = limit.mbps.max(load.mbps);
            }
        }
    }

    /// Sets a limit on the links that seem to hold an edge back.
    fn lower(
        &mut self,
        now: Duration,
        links: &BTreeMap<LinkKey, GraphLink>,
        edges: &[&Observation],
        loads: &BTreeMap<LinkKey, Load>,
    ) {
        // A link that is the likeliest cause for any edge gets no benefit of the doubt from the others.
        let mut factors: BTreeMap<LinkKey, f64> = BTreeMap::new();
        for edge in edges.iter().filter(|edge| edge.saturated && edge.mbps < edge.planned_mbps * SHORTFALL) {
            for (rank, key) in self.suspects(edge, links, loads).into_iter().enumerate() {
                let link = &links[&key];
                let is_way_out = link.kind == Kind::Border || link.kind == Kind::Uplink && link.probed_mbps.is_none();
                if rank == 0 {
                    factors.insert(key, 1.0);
                } else if is_way_out {
                    factors.entry(key).or_insert(DOUBT_FACTOR);
                }
            }
        }
        for (key, factor) in factors {
            let estimate = self.0.entry(key).or_default();
            let full_mbps = loads[&key].mbps * factor;
            let mbps = estimate.limit.map_or(full_mbps, |limit| limit.mbps.midpoint(full_mbps));
            estimate.limit = Some(Limit { mbps, until: now + LIMIT_LASTS });
        }
    }

    /// The links that may be what holds a saturated edge back, the likeliest first.
    fn suspects(
        &self,
        edge: &Observation,
        links: &BTreeMap<LinkKey, GraphLink>,
        loads: &BTreeMap<LinkKey, Load>,
    ) -> Vec<LinkKey> {
        let fullness = |key: &LinkKey| loads[key].mbps / self.known_mbps(*key, &links[key]).unwrap_or(LEAST_MBPS);
        let could_be_full = |key: &LinkKey| {
            let load = &loads[key];
            // A full downlink holds back every edge into its host, and so do thin uplinks at all its parents.
            let has_room = load.unhurried_mbps > load.mbps * UNHURRIED_SHARE;
            let is_near_plan = load.mbps > load.planned_mbps * DOWNLINK_SHORTFALL;
            let is_sound_downlink = links[key].kind == Kind::Downlink && (has_room || is_near_plan);
            load.fastest_mbps <= edge.mbps * UNFAIR_FACTOR && !is_sound_downlink
        };
        let fair = edge.links.iter().copied().filter(could_be_full);
        // A probe between routers ended at a host as well, so it speaks for a downlink that has none of its own.
        let was_probed = fair.clone().any(|key| links[&key].kind == Kind::Router && links[&key].probed_mbps.is_some());
        let fair =
            fair.filter(|key| !was_probed || links[key].kind != Kind::Downlink || links[key].probed_mbps.is_some());
        let mut suspects: Vec<_> = fair.clone().filter(|key| fullness(key) >= SUSPECT_SHARE).collect();
        if suspects.is_empty() {
            // Some link is narrower than it was.
            suspects.extend(fair.max_by(|a, b| fullness(a).total_cmp(&fullness(b))));
        }
        // A link that carries what its probe did is the best explanation, and next the one that fewest edges share.
        let rank = |key: &LinkKey| {
            let link = &links[key];
            (link.probed_mbps.is_none() || link.kind == Kind::Border, loads[key].mbps.to_bits(), link.kind)
        };
        suspects.sort_by_key(rank);
        suspects
    }

    /// The most that a link is known to carry now.
    pub fn known_mbps(&self, key: LinkKey, link: &GraphLink) -> Option<f64> {
        let estimate = self.0.get(&key).copied().unwrap_or_default();
        let seen = link.probed_mbps.unwrap_or(0.0).max(estimate.carried_mbps);
        let known = estimate.limit.map(|limit| limit.mbps).or((seen > 0.0).then_some(seen));
        known.into_iter().chain(link.cap_mbps).reduce(f64::min)
    }

    /// Whether a link has lately held an edge back.
    pub fn was_found_full(&self, key: LinkKey) -> bool {
        self.0.get(&key).is_some_and(|estimate| estimate.limit.is_some())
    }

    pub fn knows_any(&self, kind: Kind, links: &BTreeMap<LinkKey, GraphLink>) -> bool {
        links.iter().any(|(&key, link)| link.kind == kind && self.known_mbps(key, link).is_some())
    }

    /// What to plan each link for.
    pub fn capacities(&self, links: &BTreeMap<LinkKey, GraphLink>) -> BTreeMap<LinkKey, f64> {
        let usual = |kind: Kind, share: f64| {
            let measured = |(key, link): (&LinkKey, &GraphLink)| {
                let is_measured = link.probed_mbps.is_some() || self.was_found_full(*key);
                let mbps = self.known_mbps(*key, link).filter(|_| is_measured && link.kind == kind)?;
                Some(mbps / f64::from(link.own_copies + 1))
            };
            quantile(links.iter().filter_map(measured), share)
        };
        let router_mbps = usual(Kind::Router, 0.5).unwrap_or(BLIND_MBPS);
        let uplink_mbps = usual(Kind::Uplink, 0.5);
        let untraced_mbps = usual(Kind::Router, 0.25).unwrap_or(BLIND_MBPS);
        let host_mbps = router_mbps * BLIND_HOST_FACTOR;
        let capacity = |key: LinkKey, link: &GraphLink| {
            let estimate = self.0.get(&key).copied().unwrap_or_default();
            let assumed = match (link.kind, link.probed_mbps) {
                (Kind::Border, probed) if !link.is_filled => probed.unwrap_or(router_mbps) * BORDER_FACTOR,
                (_, Some(probed)) => probed,
                (Kind::Router | Kind::Border, None) => router_mbps,
                (Kind::Untraced, None) => untraced_mbps,
                (Kind::Uplink, None) => uplink_mbps.unwrap_or(host_mbps) * f64::from(link.own_copies + 1),
                // One slow host says nothing about the others.
                (Kind::Downlink, None) => host_mbps,
            };
            let unfilled =
                if estimate.carried_mbps > assumed { estimate.carried_mbps * UNFILLED_FACTOR } else { assumed };
            let mbps = estimate.limit.map_or(unfilled, |limit| limit.mbps);
            let agrees = |probed: &f64| {
                (probed / AGREEMENT..probed * AGREEMENT)
                    .contains(&estimate.limit.map_or(estimate.carried_mbps, |limit| limit.mbps))
            };
            let is_open_border = link.kind == Kind::Border && !link.is_filled && estimate.limit.is_none();
            let mbps = link.probed_mbps.filter(|probed| agrees(probed) && !is_open_border).unwrap_or(mbps);
            mbps.min(link.cap_mbps.unwrap_or(f64::INFINITY)).max(LEAST_MBPS)
        };
        let mut capacities = links.iter().map(|(&key, link)| (key, capacity(key, link))).collect();
        for kind in [Kind::Router, Kind::Uplink] {
            level(&mut capacities, |key| links[key].kind == kind && links[key].cap_mbps.is_none());
        }
        capacities
    }
}

/// What the edges put on each link.
fn loads(links: &BTreeMap<LinkKey, GraphLink>, edges: &[&Observation]) -> BTreeMap<LinkKey, Load> {
    let mut loads: BTreeMap<LinkKey, Load> = BTreeMap::new();
    for edge in edges {
        for key in &edge.links {
            let load =
                loads.entry(*key).or_insert_with(|| Load { mbps: links[key].background_mbps, ..Load::default() });
            load.mbps += edge.mbps;
            load.planned_mbps += edge.planned_mbps;
            load.unhurried_mbps += if edge.saturated { 0.0 } else { edge.mbps };
            load.fastest_mbps = load.fastest_mbps.max(edge.mbps);
            load.busiest_mbps = load.busiest_mbps.max(edge.busy_mbps.min(MAX_MEASURED_MBPS));
        }
    }
    loads
}

/// Makes links equal if most of their kind differ only by noise. A planner would add trees to make use of the noise.
fn level(capacities: &mut BTreeMap<LinkKey, f64>, is_of_kind: impl Fn(&LinkKey) -> bool) {
    let mut values: Vec<_> = capacities.iter_mut().filter(|(key, _)| is_of_kind(key)).map(|(_, mbps)| mbps).collect();
    let Some(median) = quantile(values.iter().map(|mbps| **mbps), 0.5) else { return };
    let count = values.len();
    values.retain(|mbps| (median / NOISE_FACTOR..median * NOISE_FACTOR).contains(mbps));
    if 2 * values.len() > count {
        values.into_iter().for_each(|mbps| *mbps = median);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UP: LinkKey = 1;
    const MIDDLE: LinkKey = 2;
    const DOWN: LinkKey = 3;
    const OTHER_DOWN: LinkKey = 4;

    /// A sender, a link between routers and two receivers, as probes found them.
    fn links(probed: [Option<f64>; 4]) -> BTreeMap<LinkKey, GraphLink> {
        let kinds = [(UP, Kind::Uplink), (MIDDLE, Kind::Router), (DOWN, Kind::Downlink), (OTHER_DOWN, Kind::Downlink)];
        let link = |kind, probed_mbps| GraphLink {
            kind,
            probed_mbps,
            is_filled: false,
            cap_mbps: None,
            max_copies: None,
            own_copies: 0,
            transit_mbps: 0.0,
            background_mbps: 0.0,
        };
        kinds.into_iter().zip(probed).map(|((key, kind), probed)| (key, link(kind, probed))).collect()
    }

    fn edge(down: LinkKey, mbps: f64, saturated: bool) -> Observation {
        Observation { links: vec![UP, MIDDLE, down], mbps, busy_mbps: mbps, saturated, planned_mbps: 20.0 }
    }

    fn after(links: &BTreeMap<LinkKey, GraphLink>, edges: &[Observation]) -> Estimates {
        let mut estimates = Estimates::default();
        estimates.learn(Duration::ZERO, links, edges);
        estimates
    }

    #[test]
    fn a_link_that_carries_more_than_its_probe_is_raised() {
        let links = links([Some(100.0), Some(4.0), Some(100.0), Some(100.0)]);
        let estimates = after(&links, &[edge(DOWN, 4.0, false), edge(OTHER_DOWN, 4.0, false)]);
        assert_eq!(estimates.capacities(&links)[&MIDDLE], 8.0 * UNFILLED_FACTOR);
    }

    #[test]
    fn a_link_that_has_narrowed_is_lowered_and_later_given_another_chance() {
        let links = links([Some(100.0), Some(20.0), Some(100.0), Some(100.0)]);
        let mut estimates = after(&links, &[edge(DOWN, 2.0, true)]);
        assert_eq!([UP, MIDDLE].map(|key| estimates.capacities(&links)[&key]), [100.0, 2.0]);
        estimates.learn(LIMIT_LASTS, &links, &[]);
        assert_eq!(estimates.capacities(&links)[&MIDDLE], 20.0);
    }

    #[test]
    fn a_slow_host_is_blamed_and_not_the_links_that_serve_others_well() {
        let links = links([None; 4]);
        let capacities = after(&links, &[edge(DOWN, 2.0, true), edge(OTHER_DOWN, 16.0, false)]).capacities(&links);
        assert!(capacities[&DOWN] == 2.0 && capacities[&UP] > 18.0 && capacities[&MIDDLE] > 18.0, "{capacities:?}");
    }
}
