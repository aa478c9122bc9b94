//! A live stream's tree of clusters, which the leader of the source's cluster plans.

use std::collections::{BTreeMap, BTreeSet};

use treecast_planner::Options;
use treecast_proto::{ClusterId, Edge, Load, Offer, Traffic};
use treecast_underlay::infer::{
    Atlas, Link, LinkKey,
    coordinates::{Point, distance},
};

use super::draft::{Draft, ENOUGH_WAYS, NOISE, breadth_first, quantile};
use super::mesh::{Estimates, MeshEdge};

/// Up to this many clusters, every pair is a path. Beyond, only those near a traced one.
const ALL_PAIRS: usize = 24;

/// One cluster on the spine.
#[derive(Clone, Debug)]
pub struct Stop {
    pub offer: Offer,
    pub name: String,
    pub point: Point,
}

#[derive(Debug)]
pub struct SpineJob {
    /// The source's cluster comes first.
    pub stops: Vec<Stop>,
    pub lanes: usize,
    pub lane_mbps: Option<f64>,
    pub previous: Vec<Vec<Edge>>,
    /// Plan in full, and not only for joiners and orphans.
    pub search: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Spine {
    /// For each lane, with parents before their children.
    pub lanes: Vec<Vec<Edge>>,
    /// What the edges put on each cluster's inner links, leaving out those that the cluster itself sends.
    pub reserved: BTreeMap<ClusterId, Vec<Load>>,
    pub mbps: f64,
    pub bottleneck: String,
    /// For a file, whose one lane is the heaviest tree: every edge, and what they put on each cluster's inner links.
    pub edges: Vec<MeshEdge>,
    pub spare_edges: Vec<MeshEdge>,
    pub transit: BTreeMap<ClusterId, Vec<Traffic>>,
    /// For a file: what it has shown of the links, and a digest of what it was planned from.
    pub estimates: Estimates,
    pub fingerprint: u64,
}

impl SpineJob {
    pub fn run(self) -> Spine {
        self.plan().unwrap_or_else(|| Spine { lanes: vec![Vec::new(); self.lanes], ..Spine::default() })
    }

    fn plan(&self) -> Option<Spine> {
        let ids: Vec<_> = self.stops.iter().map(|stop| stop.offer.cluster).collect();
        let index: BTreeMap<_, _> = ids.iter().copied().zip(0..).collect();
        let (mut atlas, mut starved) = (Atlas::default(), BTreeMap::new());
        for Stop { offer, .. } in self.stops.get(1..).filter(|others| !others.is_empty()).map(|_| &self.stops)? {
            offer.routes.iter().for_each(|route| atlas.add_clusters(offer.cluster, route));
            starved.extend(offer.starved.iter().map(|starved| ((starved.upstream, offer.cluster), starved.mbps)));
        }
        let mut previous = vec![vec![None; ids.len()]; self.previous.len()];
        for (parents, edges) in previous.iter_mut().zip(&self.previous) {
            for edge in edges {
                if let Some(&child) = index.get(&edge.child).filter(|&&child| child != 0) {
                    parents[child] = index.get(&edge.parent).copied();
                }
            }
        }
        let mut draft = Draft::new(&atlas, ids.len(), 0, starved);
        self.add_paths(&mut draft, &atlas, self.pairs(&atlas, &index, &previous));

        let search = self.search || previous.is_empty();
        let options = Options {
            goal: draft.goal(self.lane_mbps.map(|mbps| mbps * self.lanes as f64)),
            trees: self.lanes,
            slack: NOISE,
            effort: 0.5,
            previous,
            ..Options::default()
        };
        let plan = draft.solve(options, search)?;

        let mut senders: BTreeMap<LinkKey, Vec<usize>> = BTreeMap::new();
        for &path in plan.trees.iter().flat_map(|tree| tree.paths.iter().flatten()) {
            draft.keys(path).for_each(|link| senders.entry(link).or_default().push(draft.problem.paths[path].from));
        }
        let reserved = self.stops.iter().enumerate().map(|(own, stop)| {
            let copies = |link| senders.get(link).map_or(0, |from| from.iter().filter(|&&from| from != own).count());
            let loads = stop.offer.inner.iter().map(|link| Load { link: *link, copies: copies(link) as u32 });
            (stop.offer.cluster, loads.filter(|load| load.copies > 0).collect())
        });
        let edge = |(child, parent): (usize, usize)| Edge { child: ids[child], parent: ids[parent] };
        let names: Vec<_> = self.stops.iter().map(|stop| stop.name.as_str()).collect();
        Some(Spine {
            lanes: plan.trees.iter().map(|t| breadth_first(&t.parents, 0).into_iter().map(edge).collect()).collect(),
            reserved: reserved.collect(),
            mbps: plan.bandwidth_mbps.unwrap_or(0.0),
            bottleneck: draft.bottleneck(&plan, &names),
            ..Spine::default()
        })
    }

    /// The pairs that may become edges.
    fn pairs(
        &self,
        atlas: &Atlas,
        index: &BTreeMap<ClusterId, usize>,
        previous: &[Vec<Option<usize>>],
    ) -> BTreeSet<(usize, usize)> {
        let count = self.stops.len();
        let relays = |from: usize| from == 0 || self.stops[from].offer.spare_children > 0;
        let mut pairs: BTreeSet<_> = (0..count).map(|to| (0, to)).collect();
        for ((from, to), _) in atlas.ways() {
            if let (Some(&from), Some(&to)) = (index.get(&from), index.get(&to)) {
                pairs.extend([(from, to), (to, from)]);
            }
        }
        for (to, stop) in self.stops.iter().enumerate() {
            pairs.extend(previous.iter().filter_map(|parents| Some((parents[to]?, to))));
            if count <= ALL_PAIRS || atlas.ways_into(stop.offer.cluster) < ENOUGH_WAYS {
                let mut others: Vec<_> = (0..count).filter(|&from| from != to && relays(from)).collect();
                others.sort_by_cached_key(|&from| distance(&self.stops[from].point, &stop.point) as u32);
                let take = if count <= ALL_PAIRS { count } else { ENOUGH_WAYS };
                pairs.extend(others.into_iter().take(take).map(|from| (from, to)));
            }
        }
        pairs.retain(|&(from, to)| from != to && to != 0 && relays(from));
        pairs
    }

    fn add_paths(&self, draft: &mut Draft, atlas: &Atlas, pairs: BTreeSet<(usize, usize)>) {
        for Stop { offer, .. } in &self.stops {
            let cap = draft.link(Draft::cap_link(offer.cluster));
            cap.mbps = (offer.upload_mbps > 0.0 && offer.upload_mbps.is_finite()).then_some(offer.upload_mbps);
            cap.reserved = offer.own_children.min(1 << 20);
            cap.max_copies = Some((cap.reserved + offer.spare_children.clamp(1, 1 << 20)).div_ceil(self.lanes as u32));
        }
        let typical_ms = quantile(atlas.ways().map(|(_, way)| way.delay_ms), 0.5).unwrap_or(1.0);
        let longest = atlas.ways().map(|(_, way)| way.links.len()).max().unwrap_or(0);
        // An untraced way must not look shorter than a traced one, so it is padded with links that limit nothing.
        let padding: Vec<_> = (0..longest as u64).map(|number| Draft::unknown_link((0, 0), number)).collect();
        padding.iter().for_each(|&link| draft.link(link).mbps = None);
        for (from, to) in pairs {
            let ends = (self.stops[from].offer.cluster, self.stops[to].offer.cluster);
            let mut links = vec![Draft::cap_link(ends.0)];
            let delay_ms = if let Some(way) = atlas.way(ends.0, ends.1) {
                links.extend(&way.links);
                way.delay_ms
            } else {
                links.extend(atlas.likely_links(ends.0, ends.1));
                links.extend([Link::Exit(ends.0).key(), Draft::unknown_link(ends, 0)]);
                links.extend(padding.iter().take((longest + 2).saturating_sub(links.len())));
                let apart_ms = f64::from(distance(&self.stops[from].point, &self.stops[to].point)) / 2.0;
                1.5 * atlas.way(ends.1, ends.0).map_or(typical_ms.max(apart_ms), |back| back.delay_ms)
            };
            draft.path((from, to), ends, delay_ms, &links);
        }
    }
}
