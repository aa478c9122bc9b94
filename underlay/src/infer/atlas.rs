//! Routes merged into one picture: which links each uses, and how wide each link is.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use treecast_proto::{Route, Trace};

use super::{Link, LinkKey, links_between, links_into};

/// What each link adds to a way's delay. On a campus, where round trips are all noise, it is what tells near from far.
const LINK_DELAY_MS: f64 = 0.25;

/// The way from one host, or cluster, to another.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Way {
    /// In order.
    pub links: Vec<LinkKey>,
    /// One way, with the noise below a millisecond taken out.
    pub delay_ms: f64,
}

/// The merged routes.
#[derive(Debug, Default)]
pub struct Atlas {
    ways: BTreeMap<(u64, u64), Way>,
    links: FxHashMap<LinkKey, (Link, Option<f64>)>,
    /// The links that begin every way out of a place, and those that end every way in, with the number of ways.
    heads: FxHashMap<u64, (Vec<LinkKey>, usize)>,
    tails: FxHashMap<u64, (Vec<LinkKey>, usize)>,
}

impl Atlas {
    /// Adds a route between two hosts, with their own links. `sites` are as in [`links_between`].
    pub fn add_hosts(&mut self, route: &Route, sites: (u64, u64)) {
        let Some(trace) = &route.trace else { return };
        let ends = (route.from, route.to);
        self.add(ends, trace, &host_links(ends, trace, sites), route.mbps);
    }

    /// Adds a route between two clusters, without the links of the hosts that happened to measure it.
    pub fn add_clusters(&mut self, from: u64, route: &Route) {
        let Some(trace) = &route.trace else { return };
        let ends = (from, route.to_cluster);
        self.add(ends, trace, &links_between(trace, ends), route.mbps);
    }

    fn add(&mut self, ends: (u64, u64), trace: &Trace, links: &[Link], mbps: f64) {
        let keys: Vec<_> = links.iter().map(|link| link.key()).collect();
        for (&link, &key) in links.iter().zip(&keys) {
            let width = &mut self.links.entry(key).or_insert((link, None)).1;
            // The paper's section VI-B: a link is at least as wide as any path over it.
            if mbps.is_finite() && mbps > width.unwrap_or(0.0) {
                *width = Some(mbps);
            }
        }
        keep_common(self.heads.entry(ends.0).or_default(), keys.iter());
        keep_common(self.tails.entry(ends.1).or_default(), keys.iter().rev());
        let delay_ms = f64::from(trace.rtt_us / 2000) + LINK_DELAY_MS * (trace.routers.len() + 1) as f64;
        self.ways.insert(ends, Way { links: keys, delay_ms });
    }

    /// A way that was traced.
    pub fn way(&self, from: u64, to: u64) -> Option<&Way> {
        self.ways.get(&(from, to))
    }

    /// Every way that was traced.
    pub fn ways(&self) -> impl Iterator<Item = ((u64, u64), &Way)> {
        self.ways.iter().map(|(&ends, way)| (ends, way))
    }

    /// The links that an untraced way must use too: those on all ways out of `from`, and on all ways into `to`.
    pub fn likely_links(&self, from: u64, to: u64) -> Vec<LinkKey> {
        let mut links = common(self.heads.get(&from)).to_vec();
        for link in common(self.tails.get(&to)).iter().rev() {
            if !links.contains(link) {
                links.push(*link);
            }
        }
        links
    }

    /// How many traced ways lead to a place.
    pub fn ways_into(&self, to: u64) -> usize {
        self.tails.get(&to).map_or(0, |tail| tail.1)
    }

    /// The link's bandwidth, if any path over it was timed.
    pub fn mbps(&self, link: LinkKey) -> Option<f64> {
        self.links.get(&link)?.1
    }

    /// Every link seen, with its bandwidth, in no useful order.
    pub fn links(&self) -> impl Iterator<Item = (Link, Option<f64>)> {
        self.links.values().copied()
    }

    /// What a key stands for.
    pub fn link(&self, key: LinkKey) -> Option<Link> {
        Some(self.links.get(&key)?.0)
    }
}

/// Every link from one host to another.
pub(super) fn host_links((from, to): (u64, u64), trace: &Trace, sites: (u64, u64)) -> Vec<Link> {
    let mut links = Vec::with_capacity(trace.routers.len() + 2);
    links.push(Link::Up(from));
    links.extend(links_into(trace).first().copied().flatten());
    for link in links_between(trace, sites) {
        if !links.contains(&link) {
            links.push(link);
        }
    }
    links.push(Link::Down(to));
    links
}

fn keep_common<'a>((common, ways): &mut (Vec<LinkKey>, usize), links: impl Iterator<Item = &'a LinkKey>) {
    if *ways == 0 {
        common.extend(links);
    } else {
        common.truncate(common.iter().zip(links).take_while(|(a, b)| a == b).count());
    }
    *ways += 1;
}

/// A single way has everything in common with itself, which says nothing beyond its first link.
fn common(shared: Option<&(Vec<LinkKey>, usize)>) -> &[LinkKey] {
    match shared {
        Some((links, 1)) => &links[..links.len().min(1)],
        Some((links, _)) => links,
        None => &[],
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::Ip;

    use super::{super::link::tests::trace, *};

    fn add(atlas: &mut Atlas, from: u64, to: u64, routers: &[u64], mbps: f64) {
        atlas.add_hosts(&Route { from, to, trace: Some(trace(routers)), mbps, ..Route::default() }, (0, 0));
    }

    #[test]
    fn a_link_is_as_wide_as_the_widest_path_over_it() {
        let mut atlas = Atlas::default();
        add(&mut atlas, 1, 2, &[10, 11, 12], 3.0);
        add(&mut atlas, 1, 3, &[10, 11, 13], 5.0);
        add(&mut atlas, 1, 4, &[10, 14], 0.0);
        let into = |low| atlas.mbps(Link::Into(Ip { high: 0, low }).key());
        assert_eq!([into(11), into(12), into(13), into(14)], [Some(5.0), Some(3.0), Some(5.0), None]);
    }

    #[test]
    fn an_untraced_way_gets_the_links_that_all_its_neighbours_use() {
        let mut atlas = Atlas::default();
        add(&mut atlas, 1, 2, &[10, 11, 12], 0.0);
        add(&mut atlas, 1, 3, &[10, 11, 13], 0.0);
        add(&mut atlas, 2, 4, &[20, 14], 0.0);
        add(&mut atlas, 3, 4, &[30, 14], 0.0);
        let into = |low| Link::Into(Ip { high: 0, low });
        let expected = [Link::Up(1), into(10), into(11), into(14), Link::Down(4)];
        assert_eq!(atlas.likely_links(1, 4), expected.map(Link::key));
    }
}
