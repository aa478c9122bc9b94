//! Proofs that no plan reaches a target width.

use crate::arborescence::cheapest;
use crate::model::{Model, NONE};
use crate::room::Room;
use crate::search::Stuck;
use crate::tuning;
use crate::width::{between, just_above};

/// Looks for link prices at which even the cheapest tree costs more than all the room is worth, which proves that
/// no plan fits. Lemma 5 of the paper is the case of prices 0 and 1.
///
/// Each try counts against `rounds`.
pub(crate) fn refuted_by_prices(model: &Model, room: &Room, stuck: &Stuck, rounds: &mut u64) -> bool {
    let top = stuck.pressure.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let mut prices: Vec<f64> = stuck.pressure.iter().map(|pressure| pressure / top).collect();
    let mut excess = vec![0.0; prices.len()];
    let rounded: Vec<f64> = prices.iter().map(|&price| f64::from(price > tuning::PROOF_ROUNDING_SHARE)).collect();
    if shortfall(model, room, &rounded, stuck, &mut excess) > 0.0 {
        return true;
    }
    // Subgradient ascent with momentum.
    let mut direction = vec![0.0; prices.len()];
    for round in 0..*rounds {
        *rounds -= 1;
        if shortfall(model, room, &prices, stuck, &mut excess) > 0.0 {
            return true;
        }
        let step = tuning::PROOF_STEP / (1.0 + round as f64).sqrt().sqrt();
        for ((price, direction), excess) in prices.iter_mut().zip(&mut direction).zip(&excess) {
            let pull = excess.clamp(-tuning::PROOF_MAX_EXCESS, tuning::PROOF_MAX_EXCESS);
            *direction = tuning::PROOF_MOMENTUM * *direction + (1.0 - tuning::PROOF_MOMENTUM) * pull;
            *price = (*price + step * *direction).max(0.0);
        }
    }
    false
}

/// The cheapest trees' cost less the worth of the room and a margin for rounding. Also gives their excess per link.
fn shortfall(model: &Model, room: &Room, prices: &[f64], stuck: &Stuck, excess: &mut [f64]) -> f64 {
    // Ties go to the tree that nearly fits, or the excess would be noise. The nudges sum to half the margin.
    let nudge = tuning::PROOF_MARGIN / (2 * model.hosts * model.trees) as f64;
    let cost = |arc: u32| {
        let price = || model.links(arc).iter().map(|&link| prices[link as usize]).sum::<f64>();
        let strays = stuck.feeds[model.arcs[arc as usize].to as usize] != arc;
        room.usable[arc as usize].then(|| price() + if strays { nudge } else { 0.0 })
    };
    let Some(tree) = cheapest(model, cost) else { return f64::INFINITY };
    for ((excess, load), cap) in excess.iter_mut().zip(model.loads(&tree)).zip(&room.caps) {
        *excess = f64::from(load) * model.trees as f64 - f64::from(*cap);
    }
    excess.iter().zip(prices).map(|(excess, price)| excess * price).sum::<f64>() - tuning::PROOF_MARGIN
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
