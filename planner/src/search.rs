//! The two local searches: one makes trees fit the caps, the other makes trees that fit cheaper.

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use crate::bound::Room;
use crate::forest::{Forest, Mood, Tolls};
use crate::model::{Model, NONE};

pub(crate) fn tune(name: &str, default: f64) -> f64 {
    let _ = name;
    default
}

/// A search at one target width.
pub(crate) struct Search<'a> {
    pub model: &'a Model,
    pub room: &'a Room,
    pub tolls: &'a Tolls,
    /// The delay of a typical edge, which sets the scale of prices and temperatures.
    pub unit: f64,
    pub rng: &'a mut Pcg64Mcg,
}

/// Where a search that could not fit the caps ended.
pub(crate) struct Stuck {
    pub feeds: Vec<u32>,
    /// For each link, how long it stayed overloaded.
    pub pressure: Vec<f64>,
}

impl Search<'_> {
    /// Moves edges off overloaded links, and raises the prices of those that stay overloaded, until the trees fit.
    pub fn fit(&mut self, start: &[u32], budget: u64) -> Result<Vec<u32>, Stuck> {
        let mut forest = Forest::new(self.model, self.room, self.tolls, start);
        let step = self.unit * self.model.hosts as f64 * 4.0
            + 4.0 * (self.tolls.crossing + self.tolls.overlap + self.tolls.moving);
        forest.slots.iter_mut().for_each(|slot| slot.price = step);
        if self.relieve(&mut forest, budget, self.unit, |price| price + step) {
            return Ok(forest.feeds);
        }
        Err(Stuck { pressure: forest.slots.iter().map(|slot| slot.price - step).collect(), feeds: forest.feeds })
    }

    fn relieve(&mut self, forest: &mut Forest, budget: u64, temperature: f64, raise: impl Fn(f64) -> f64) -> bool {
        let end = forest.work.saturating_add(budget);
        let mut crowded = Vec::new();
        let mut pass = 0u32;
        while forest.overload > 0 && forest.work < end {
            pass += 1;
            crowded.clear();
            crowded.extend((0..forest.feeds.len()).filter(|&node| forest.is_crowded(node)));
            crowded.shuffle(self.rng);
            forest.work += (4 * forest.feeds.len() + forest.slots.len()) as u64;
            // Most overloads yield to a near move. Looking deep only now and then keeps a pass cheap.
            let mood = Mood { reach: 4u32 << (2 * pass.trailing_zeros()).min(12), temperature };
            for &node in &crowded {
                if forest.work < end && forest.is_crowded(node) {
                    forest.relocate(node, mood, self.rng);
                }
            }
            forest.slots.iter_mut().filter(|slot| slot.room < 0).for_each(|slot| slot.price = raise(slot.price));
        }
        forest.overload == 0
    }

    /// Lowers the cost of trees that fit, by annealing against link prices. The result fits too.
    pub fn polish(&mut self, start: &[u32], budget: u64) -> Vec<u32> {
        let mut forest = Forest::new(self.model, self.room, self.tolls, start);
        self.descend(&mut forest, budget / 8);
        let mut best = Best { cost: forest.cost, feeds: forest.feeds };
        let sweep = self.model.size() * self.model.trees as u64;
        let rounds = (budget as f64 / sweep as f64 / tune("RS", 300.0)).clamp(1.0, 16.0) as u64;
        for _ in 0..rounds {
            let mut forest = Forest::new(self.model, self.room, self.tolls, &best.feeds);
            let share = budget / rounds;
            self.anneal(&mut forest, share * 3 / 4, &mut best);
            let ceiling = 100.0 * (best.cost + self.unit);
            if self.relieve(&mut forest, share / 4, 0.0, |price| (price * 1.3).min(price + ceiling)) {
                self.descend(&mut forest, share / 8);
                best.offer(&forest);
            }
        }
        best.feeds
    }

    fn anneal(&mut self, forest: &mut Forest, budget: u64, best: &mut Best) {
        let hot = (self.unit * tune("HOT", 1.0)).max(0.1 * self.tolls.crossing.max(self.tolls.overlap));
        let cold = self.unit * tune("COLD", 0.03);
        let ceiling = 100.0 * (best.cost + self.unit);
        forest.slots.iter_mut().for_each(|slot| slot.price = hot * tune("P0", 4.0));
        let (up, down, reach, creach, floor, pow) = (
            tune("UP", 1.2),
            tune("DOWN", 0.05),
            tune("REACH", 3.0) as u32,
            tune("CREACH", 10.0) as u32,
            tune("FLOOR", 1.0),
            tune("POW", 0.5),
        );
        let begin = forest.work;
        while forest.work - begin < budget {
            let progress = (forest.work - begin) as f64 / budget as f64;
            let temperature = hot * (cold / hot).powf(progress);
            for node in 0..forest.feeds.len() {
                let reach = if forest.overload > 0 && forest.is_crowded(node) { creach } else { reach };
                let temperature = temperature * f64::from(forest.size(node)).powf(pow);
                if forest.relocate(node, Mood { reach, temperature }, self.rng) {
                    best.offer(forest);
                }
            }
            let decay = 1.0 - down * (1.0 - progress);
            for slot in &mut forest.slots {
                slot.price = (slot.price * if slot.room < 0 { up } else { decay })
                    .clamp(temperature * floor, ceiling.max(temperature * floor));
            }
            forest.work += forest.slots.len() as u64 + 1;
        }
    }

    /// Makes every move that gains and fits, until there is none.
    fn descend(&mut self, forest: &mut Forest, budget: u64) {
        let end = forest.work.saturating_add(budget);
        let barrier = 2.0 * forest.cost + self.unit;
        forest.slots.iter_mut().for_each(|slot| slot.price = barrier);
        let mood = Mood { reach: 8, temperature: 0.0 };
        while (0..forest.feeds.len()).filter(|&node| forest.relocate(node, mood, self.rng)).count() > 0
            && forest.work < end
        {}
    }
}

/// The cheapest trees seen that fit.
struct Best {
    cost: f64,
    feeds: Vec<u32>,
}

impl Best {
    fn offer(&mut self, forest: &Forest) {
        if forest.overload == 0 && forest.cost < self.cost {
            self.cost = forest.cost;
            self.feeds.clone_from(&forest.feeds);
        }
    }
}

/// The mean delay of each host's quickest arc and of its arc in the quickest tree. Never zero.
pub(crate) fn typical_delay(model: &Model) -> f64 {
    let arcs = model.quickest.iter().filter(|&&arc| arc != NONE).map(|&arc| &model.arcs[arc as usize]);
    let sum: f64 = arcs.map(|arc| arc.delay + model.arcs[model.ins(arc.to as usize).start].delay).sum();
    (sum / (2 * model.hosts) as f64).max(1e-3)
}
