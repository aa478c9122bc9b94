//! Proofs that no plan reaches a target width.

use crate::arborescence::cheapest;
use crate::model::{Model, NONE, just_above};
use crate::search::Stuck;

/// What a target width allows.
pub(crate) struct Room {
    /// Copies per link.
    pub caps: Vec<i32>,
    /// False for the arcs that no plan within the caps can hold.
    pub usable: Vec<bool>,
}

impl Room {
    /// `None` proves that no plan reaches `target`.
    ///
    /// A host whose every arc crosses a link takes a copy of that link in each tree. If such hosts fill the link, no
    /// other host's arc may cross it, which may in turn leave that host no way around another link.
    pub fn at(model: &Model, target: f64) -> Option<Self> {
        let caps = model.caps(target);
        let open = |arc: usize| model.links(arc as u32).iter().all(|&link| caps[link as usize] > 0);
        let mut usable: Vec<bool> = (0..model.arcs.len()).map(open).collect();
        let mut forced: Vec<Vec<u32>> = vec![Vec::new(); model.hosts];
        loop {
            let mut left = caps.clone();
            for (host, forced) in forced.iter_mut().enumerate().filter(|(host, _)| *host != model.source) {
                shared_links(model, model.ins(host).filter(|&arc| usable[arc]).map(|arc| arc as u32), forced)?;
                forced.iter().for_each(|&link| left[link as usize] -= model.trees as i32);
            }
            if left.iter().any(|&left| left < 0) {
                return None;
            }
            let mut changed = false;
            for (index, arc) in model.arcs.iter().enumerate() {
                let full = |link: &u32| left[*link as usize] == 0 && !forced[arc.to as usize].contains(link);
                if usable[index] && model.links(index as u32).iter().any(full) {
                    (usable[index], changed) = (false, true);
                }
            }
            if !changed {
                let room = Self { caps, usable };
                return (room.spans(model) && room.has_senders(model, &left, &forced)).then_some(room);
            }
        }
    }

    fn spans(&self, model: &Model) -> bool {
        let mut seen = vec![false; model.hosts];
        let (mut todo, mut count) = (vec![model.source], 1);
        while let Some(host) = todo.pop().filter(|_| count < model.hosts) {
            for &arc in model.outs(host) {
                let to = model.arcs[arc as usize].to as usize;
                if self.usable[arc as usize] && !std::mem::replace(&mut seen[to], true) {
                    todo.push(to);
                    count += 1;
                }
            }
        }
        count == model.hosts
    }

    /// The degree count: the hosts' own uplinks must together have room for every edge, and the source's for each tree.
    fn has_senders(&self, model: &Model, left: &[i32], forced: &[Vec<u32>]) -> bool {
        let (mut uplinks, mut total) = (Vec::new(), 0);
        for (host, forced) in forced.iter().enumerate() {
            let outs = model.outs(host).iter().copied().filter(|&arc| self.usable[arc as usize]);
            let room = |link: &u32| {
                let taken = if forced.contains(link) { model.trees as i32 } else { 0 };
                i64::from((self.caps[*link as usize] - taken).max(left[*link as usize]))
            };
            let edges = shared_links(model, outs, &mut uplinks)
                .map_or(0, |()| uplinks.iter().map(room).min().unwrap_or(1 << 30));
            if host == model.source && model.hosts > 1 && edges < model.trees as i64 {
                return false;
            }
            total += edges;
        }
        total >= ((model.hosts - 1) * model.trees) as i64
    }

    /// Looks for link prices at which even the cheapest tree costs more than all the room is worth, which proves that
    /// no plan fits. Lemma 5 of the paper is the case of prices 0 and 1.
    ///
    /// Each try counts against `rounds`.
    pub fn refuted_by_prices(&self, model: &Model, stuck: &Stuck, rounds: &mut u64) -> bool {
        let top = stuck.pressure.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let mut prices: Vec<f64> = stuck.pressure.iter().map(|pressure| pressure / top).collect();
        let mut excess = vec![0.0; prices.len()];
        let rounded: Vec<f64> = prices.iter().map(|&price| f64::from(price > 0.2)).collect();
        if self.shortfall(model, &rounded, stuck, &mut excess) > 0.0 {
            return true;
        }
        let mut direction = vec![0.0; prices.len()];
        for round in 0..*rounds {
            *rounds -= 1;
            if self.shortfall(model, &prices, stuck, &mut excess) > 0.0 {
                return true;
            }
            // The search leaves the prices near a proof, so steps are short: ten times longer ones mostly lose it.
            let step = 0.005 / (1.0 + round as f64).sqrt().sqrt();
            for ((price, direction), excess) in prices.iter_mut().zip(&mut direction).zip(&excess) {
                *direction = 0.6 * *direction + 0.4 * excess.clamp(-3.0, 3.0);
                *price = (*price + step * *direction).max(0.0);
            }
        }
        false
    }

    /// The cheapest trees' cost less the worth of the room and a margin for rounding. Also gives their excess per link.
    fn shortfall(&self, model: &Model, prices: &[f64], stuck: &Stuck, excess: &mut [f64]) -> f64 {
        const MARGIN: f64 = 1e-4;
        // Ties go to the tree that nearly fits, or the excess would be noise. The nudges sum to half the margin.
        let nudge = MARGIN / (2 * model.hosts * model.trees) as f64;
        let cost = |arc: u32| {
            let price = || model.links(arc).iter().map(|&link| prices[link as usize]).sum::<f64>();
            let strays = stuck.feeds[model.arcs[arc as usize].to as usize] != arc;
            self.usable[arc as usize].then(|| price() + if strays { nudge } else { 0.0 })
        };
        let Some(tree) = cheapest(model, cost) else { return f64::INFINITY };
        for ((excess, load), cap) in excess.iter_mut().zip(model.loads(&tree)).zip(&self.caps) {
            *excess = f64::from(load) * model.trees as f64 - f64::from(*cap);
        }
        excess.iter().zip(prices).map(|(excess, price)| excess * price).sum::<f64>() - MARGIN
    }
}

/// Puts the links that all `arcs` cross into `shared`. `None` if there are no arcs.
fn shared_links(model: &Model, mut arcs: impl Iterator<Item = u32>, shared: &mut Vec<u32>) -> Option<()> {
    shared.clear();
    shared.extend(model.links(arcs.next()?));
    shared.sort_unstable();
    shared.dedup();
    for arc in arcs {
        shared.retain(|link| model.links(arc).contains(link));
    }
    Some(())
}

/// An upper bound on the width, from counting alone.
pub(crate) fn cheap(model: &Model) -> f64 {
    let alone = |arc: u32| {
        model.links(arc).iter().map(|&link| model.share(link as usize, 1)).fold(f64::INFINITY, f64::min).max(0.0)
    };
    let widest = model.grow(|narrowness, arc| narrowness.max(1.0 / (alone(arc) + 0.0)));
    let mut high = widest.iter().filter(|&&arc| arc != NONE).map(|&arc| alone(arc)).fold(f64::INFINITY, f64::min);
    let mut low = model.width(&widest.repeat(model.trees)).max(0.0);
    let mut target = high;
    // Sixty halvings exhaust the precision of a width.
    for _ in 0..60 {
        if just_above(low) > high {
            break;
        }
        match Room::at(model, target) {
            Some(_) => low = target,
            None => high = model.step_below(target),
        }
        target = between(low, high);
    }
    high
}

/// The next target of a bisection: above `low`, and no more than `high`.
pub(crate) fn between(low: f64, high: f64) -> f64 {
    (low.max(high / 4.0).sqrt() * high.sqrt()).max(just_above(low)).min(high)
}
