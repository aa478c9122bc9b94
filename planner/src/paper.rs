//! Algorithm 1 (least stress) and Algorithm 2 (most bandwidth) of Jin, Yiu, Chan and Wang.
//!
//! `docs/paper.md` gives the reading taken wherever the text is ambiguous.

use crate::model::{Model, NONE};
use crate::width::reaches;

/// One tree. Stops early, with the tree so far, once `budget` is spent.
pub(crate) fn solve(model: &Model, budget: u64) -> Vec<u32> {
    // The paper leaves the first tree and the order of the paths open. Short edges share the fewest links.
    let delay = |arc: u32| model.arcs[arc as usize].delay;
    let feeds = if model.in_mbps { model.quickest.clone() } else { model.grow(|_, arc| delay(arc)) };
    let mut order: Vec<u32> = (0..model.arcs.len() as u32).collect();
    order.sort_by(|&a, &b| delay(a).total_cmp(&delay(b)));
    let mut tree = Tree { model, order: &order, loads: model.loads(&feeds), feeds, work: 0 };
    while tree.work < budget {
        let improved = if model.in_mbps { tree.raise_bandwidth() } else { tree.lower_stress() };
        if !improved {
            break;
        }
        tree.work += 8 * model.hosts as u64 + model.link_count() as u64;
    }
    tree.feeds
}

#[derive(Clone)]
struct Tree<'a> {
    model: &'a Model,
    feeds: Vec<u32>,
    loads: Vec<i32>,
    /// Every arc, the quickest first.
    order: &'a [u32],
    work: u64,
}

/// The components of the forest F.
struct Components(Vec<usize>);

impl Components {
    fn find(&mut self, mut host: usize) -> usize {
        while self.0[host] != host {
            self.0[host] = self.0[self.0[host]];
            host = self.0[host];
        }
        host
    }

    fn join(&mut self, model: &Model, arc: u32) {
        let (from, to) = self.ends(model, arc);
        self.0[to] = from;
    }

    fn ends(&mut self, model: &Model, arc: u32) -> (usize, usize) {
        let arc = &model.arcs[arc as usize];
        (self.find(arc.from as usize), self.find(arc.to as usize))
    }

    fn are_bridged_by(&mut self, model: &Model, arc: u32) -> bool {
        let (from, to) = self.ends(model, arc);
        from != to
    }
}

impl Tree<'_> {
    /// One phase of Algorithm 1, Steps 2 to 4. False at Step 5.
    fn lower_stress(&mut self) -> bool {
        let model = self.model;
        let stresses: Vec<i32> = (0..model.link_count()).map(|link| self.stress(link)).collect();
        let before = self.peak();
        let k = before.0;
        if k <= 1 {
            return false;
        }
        let mut bad: Vec<bool> = stresses.iter().map(|&stress| stress >= k - 1).collect();
        let mut components = self.components(&bad);
        // For each link that was marked good, the path whose cycle did it, and which can take a copy off it.
        let mut relievers = vec![NONE; bad.len()];
        let mut idle = 0;
        for &arc in self.order.iter().cycle() {
            if idle == self.order.len() {
                break;
            }
            idle += 1;
            self.work += 4;
            if !components.are_bridged_by(model, arc) || model.links(arc).iter().any(|&link| bad[link as usize]) {
                continue;
            }
            let cycle = self.cycle(arc);
            let links = || cycle.iter().flat_map(|&host| model.links(self.feeds[host])).map(|&link| link as usize);
            if links().any(|link| stresses[link] == k) {
                let mut trial = self.clone();
                let improved = trial.improve(arc, k, &mut relievers.clone(), |link| stresses[link] == k);
                self.work += 4 * (model.hosts + bad.len()) as u64;
                if improved && trial.peak() < before {
                    self.feeds = trial.feeds;
                    self.loads = trial.loads;
                    return true;
                }
                continue;
            }
            links().filter(|&link| std::mem::take(&mut bad[link])).for_each(|link| relievers[link] = arc);
            cycle.iter().for_each(|&host| components.join(model, self.feeds[host]));
            idle = 0;
        }
        false
    }

    /// Definition 4, after the improvements that must come first to make room on `arc`.
    fn improve(&mut self, arc: u32, k: i32, relievers: &mut [u32], wanted: impl Fn(usize) -> bool) -> bool {
        // Each entry is a path to add and the link that it is to relieve.
        let mut chain = vec![(arc, None)];
        while let Some(&(arc, purpose)) = chain.last() {
            let mut links = self.model.links(arc).iter().map(|&link| link as usize);
            if let Some(link) = links.find(|&link| self.stress(link) >= k - 1 && relievers[link] != NONE) {
                chain.push((std::mem::replace(&mut relievers[link], NONE), Some(link)));
                continue;
            }
            chain.pop();
            let swapped = self.swap(arc, |link| purpose.map_or_else(|| wanted(link), |purpose| purpose == link));
            if purpose.is_none() {
                return swapped;
            }
        }
        false
    }

    /// One phase of Algorithm 2, Steps 2 to 4. False at Step 5.
    fn raise_bandwidth(&mut self) -> bool {
        let model = self.model;
        let before = self.narrowest();
        let bandwidth = before.0;
        if bandwidth.is_infinite() {
            return false;
        }
        let slowest = |link: &usize| self.is_at(*link, bandwidth);
        let least = (0..model.link_count()).filter(slowest).map(|link| self.loads[link]).min();
        let bad: Vec<bool> =
            (0..model.link_count()).map(|link| slowest(&link) && Some(self.loads[link]) == least).collect();
        let mut components = self.components(&bad);
        for &arc in self.order {
            self.work += 4;
            let roomy = |&link: &u32| model.share(link as usize, self.loads[link as usize] + 1) > bandwidth;
            if !components.are_bridged_by(model, arc) || !model.links(arc).iter().all(roomy) {
                continue;
            }
            let mut trial = self.clone();
            self.work += 4 * (model.hosts + bad.len()) as u64;
            if trial.swap(arc, |link| bad[link]) && trial.narrowest() > before {
                self.feeds = trial.feeds;
                self.loads = trial.loads;
                return true;
            }
        }
        false
    }

    fn stress(&self, link: usize) -> i32 {
        let only_a_cap = self.model.share(link, 1).is_infinite();
        if only_a_cap { 0 } else { self.loads[link] + self.model.reserved(link) }
    }

    /// The tree's stress, and how many links have it.
    fn peak(&self) -> (i32, usize) {
        let stresses = || (0..self.loads.len()).filter(|&link| self.loads[link] > 0).map(|link| self.stress(link));
        let k = stresses().max().unwrap_or(0);
        (k, stresses().filter(|&stress| stress == k).count())
    }

    fn is_at(&self, link: usize, bandwidth: f64) -> bool {
        let share = self.model.share(link, self.loads[link]);
        share <= bandwidth || reaches(bandwidth, share)
    }

    /// The tree's bandwidth, and the negated count of copies on the links that set it. More is better.
    fn narrowest(&self) -> (f64, i64) {
        let links = 0..self.loads.len();
        let bandwidth =
            links.clone().map(|link| self.model.share(link, self.loads[link])).fold(f64::INFINITY, f64::min);
        let at_bandwidth = links.filter(|&link| self.is_at(link, bandwidth));
        let copies: i64 = at_bandwidth.map(|link| i64::from(self.loads[link])).sum();
        (bandwidth, -copies)
    }

    fn components(&self, bad: &[bool]) -> Components {
        let mut components = Components((0..self.model.hosts).collect());
        let good = |arc: &&u32| **arc != NONE && !self.model.links(**arc).iter().any(|&link| bad[link as usize]);
        self.feeds.iter().filter(good).for_each(|&arc| components.join(self.model, arc));
        components
    }

    /// `host` and its ancestors, the source last.
    fn lineage(&self, host: u32) -> Vec<usize> {
        let parent = |&host: &usize| self.model.arcs.get(self.feeds[host] as usize).map(|arc| arc.from as usize);
        std::iter::successors(Some(host as usize), parent).collect()
    }

    /// The hosts fed by the tree edges on the cycle that `arc` closes: on its receiver's side, and on its sender's.
    fn sides(&self, arc: u32) -> [Vec<usize>; 2] {
        let arc = &self.model.arcs[arc as usize];
        let mut near = self.lineage(arc.to);
        let mut far = self.lineage(arc.from);
        while !near.is_empty() && near.last() == far.last() {
            near.pop();
            far.pop();
        }
        [near, far]
    }

    fn cycle(&self, arc: u32) -> Vec<usize> {
        self.sides(arc).concat()
    }

    /// Adds a path, in whichever direction is needed, and deletes the edge on its cycle with the most `wanted` links.
    fn swap(&mut self, arc: u32, wanted: impl Fn(usize) -> bool) -> bool {
        let model = self.model;
        let sides = self.sides(arc);
        let mut most_wanted = 0;
        let mut added = NONE;
        // The hosts from the new edge up to the deleted one, whose edges are reversed.
        let mut turned: &[usize] = &[];
        for (side, entry) in sides.iter().zip([arc, model.arcs[arc as usize].reverse]).filter(|(_, arc)| *arc != NONE) {
            for (index, &host) in side.iter().enumerate() {
                let count = model.links(self.feeds[host]).iter().filter(|&&link| wanted(link as usize)).count();
                if count > most_wanted {
                    most_wanted = count;
                    added = entry;
                    turned = &side[..=index];
                }
                if model.arcs[self.feeds[host] as usize].reverse == NONE {
                    break;
                }
            }
        }
        for &host in turned {
            let old = std::mem::replace(&mut self.feeds[host], added);
            model.links(old).iter().for_each(|&link| self.loads[link as usize] -= 1);
            model.links(added).iter().for_each(|&link| self.loads[link as usize] += 1);
            added = model.arcs[old as usize].reverse;
        }
        most_wanted > 0
    }
}
