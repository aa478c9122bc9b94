//! The two local searches: one makes trees fit the caps, the other makes trees that fit cheaper.

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use crate::forest::{Forest, MoveRule, Tolls};
use crate::model::{Model, NONE};
use crate::room::Room;
use crate::tuning;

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
        let step = tuning::FIT_PRICE_STEP * (self.unit * self.model.hosts as f64 + self.tolls.moving);
        forest.slots.iter_mut().for_each(|slot| slot.price = tuning::FIT_FIRST_PRICE * step);
        let mut prices = Vec::new();
        // The first half mostly clears up the start. The second shows where the real shortage lies.
        for _ in 0..2 {
            prices = forest.slots.iter().map(|slot| slot.price).collect();
            if self.relieve(&mut forest, budget / 2, self.unit, |price| price + step) {
                return Ok(forest.feeds);
            }
        }
        let pressure = forest.slots.iter().zip(prices).map(|(slot, before)| slot.price - before).collect();
        Err(Stuck { pressure, feeds: forest.feeds })
    }

    /// Moves only the edges on overloaded links. True if none is left.
    fn relieve(&mut self, forest: &mut Forest, budget: u64, temperature: f64, raise: impl Fn(f64) -> f64) -> bool {
        let end = forest.work.saturating_add(budget);
        let mut crowd = Crowd::new(self.model, forest);
        let mut crowded = Vec::new();
        let mut pass = 0u32;
        while forest.overload > 0 && forest.work < end {
            pass += 1;
            crowd.list(self.model, forest, &mut crowded);
            crowded.shuffle(self.rng);
            // Most overloads yield to a near move. Looking deep only now and then keeps a pass cheap.
            let rule = MoveRule { reach: 1 << pass.trailing_zeros().min(tuning::DEEPEST_REACH_LOG2), temperature };
            for &node in &crowded {
                if forest.work < end && forest.is_crowded(node) && forest.relocate(node, rule, self.rng) {
                    forest.moved.iter().for_each(|&node| crowd.add(self.model, forest, node));
                }
            }
            for &link in crowd.overloaded(forest) {
                let slot = &mut forest.slots[link as usize];
                slot.price = raise(slot.price);
            }
        }
        forest.overload == 0
    }

    /// Lowers the cost of trees that fit, by annealing against link prices. The result fits too.
    pub fn polish(&mut self, start: &[u32], budget: u64) -> Vec<u32> {
        let mut forest = Forest::new(self.model, self.room, self.tolls, start);
        self.descend(&mut forest, budget / 8);
        let mut best = Best { cost: forest.cost, feeds: forest.feeds };
        let sweep = self.model.size() * self.model.trees as u64;
        let rounds = (budget / sweep / tuning::PASSES_PER_ROUND).clamp(1, tuning::MAX_ROUNDS);
        for _ in 0..rounds {
            let mut forest = Forest::new(self.model, self.room, self.tolls, &best.feeds);
            let share = budget / rounds;
            self.anneal(&mut forest, share * 3 / 4, &mut best);
            let ceiling = tuning::PRICE_CEILING * (best.cost + self.unit);
            if self
                .relieve(&mut forest, share / 4, 0.0, |price| (price * tuning::RELIEF_PRICE_RISE).min(price + ceiling))
            {
                self.descend(&mut forest, share / 8);
                best.offer(&mut forest);
            }
        }
        best.feeds
    }

    /// A price rises while its link is overloaded and sinks otherwise, so it settles near what one more copy is worth.
    fn anneal(&mut self, forest: &mut Forest, budget: u64, best: &mut Best) {
        let hot = self.unit.max(tuning::HOT_TOLL_SHARE * self.tolls.crossing.max(self.tolls.overlap));
        let cold = tuning::COLD * self.unit;
        let ceiling = tuning::PRICE_CEILING * (best.cost + hot);
        forest.slots.iter_mut().for_each(|slot| slot.price = tuning::ANNEAL_FIRST_PRICE * hot);
        let begin = forest.work;
        while forest.work - begin < budget {
            let progress = (forest.work - begin) as f64 / budget as f64;
            let temperature = hot * (cold / hot).powf(progress);
            for node in 0..forest.feeds.len() {
                let is_crowded = forest.overload > 0 && forest.is_crowded(node);
                let reach = if is_crowded { tuning::CROWDED_REACH } else { tuning::ANNEAL_REACH };
                // A move's gain grows with its subtree, so at one temperature the trunk would freeze long before the leaves.
                let temperature = temperature * f64::from(forest.size(node)).sqrt();
                if forest.relocate(node, MoveRule { reach, temperature }, self.rng) {
                    best.offer(forest);
                }
            }
            let decay = 1.0 - tuning::ANNEAL_PRICE_DECAY * (1.0 - progress);
            for slot in &mut forest.slots {
                let factor = if slot.room < 0 { tuning::ANNEAL_PRICE_RISE } else { decay };
                slot.price = (slot.price * factor).max(temperature).min(ceiling);
            }
            forest.work += forest.slots.len() as u64 / 2 + 1;
        }
    }

    /// Makes every move that gains and fits, until there is none.
    fn descend(&mut self, forest: &mut Forest, budget: u64) {
        let end = forest.work.saturating_add(budget);
        let barrier = 2.0 * forest.cost + self.unit;
        forest.slots.iter_mut().for_each(|slot| slot.price = barrier);
        let rule = MoveRule { reach: tuning::DESCENT_REACH, temperature: 0.0 };
        loop {
            let mut moved = false;
            for node in 0..forest.feeds.len() {
                moved |= forest.relocate(node, rule, self.rng);
            }
            if !moved || forest.work >= end {
                break;
            }
        }
    }
}

/// Finds the edges on overloaded links without going over the whole forest. Stale entries go when they are met.
struct Crowd {
    /// For each link, the nodes whose edge crosses it or once did.
    users: Vec<Vec<usize>>,
    overloaded: Vec<u32>,
}

impl Crowd {
    fn new(model: &Model, forest: &Forest) -> Self {
        let mut crowd = Self { users: vec![Vec::new(); forest.slots.len()], overloaded: Vec::new() };
        (0..forest.feeds.len())
            .filter(|&node| forest.feeds[node] != NONE)
            .for_each(|node| crowd.add(model, forest, node));
        crowd
    }

    fn add(&mut self, model: &Model, forest: &Forest, node: usize) {
        for &link in model.links(forest.feeds[node]) {
            self.users[link as usize].push(node);
            self.overloaded.extend((forest.slots[link as usize].room < 0).then_some(link));
        }
    }

    fn overloaded(&mut self, forest: &Forest) -> &[u32] {
        self.overloaded.retain(|&link| forest.slots[link as usize].room < 0);
        self.overloaded.sort_unstable();
        self.overloaded.dedup();
        &self.overloaded
    }

    fn list(&mut self, model: &Model, forest: &mut Forest, crowded: &mut Vec<usize>) {
        self.overloaded(forest);
        crowded.clear();
        for link in &self.overloaded {
            let users = &mut self.users[*link as usize];
            forest.work += 10 + 10 * users.len() as u64;
            users.retain(|&node| model.links(forest.feeds[node]).contains(link));
            users.sort_unstable();
            users.dedup();
            crowded.extend(&*users);
        }
        crowded.sort_unstable();
        crowded.dedup();
    }
}

/// The cheapest trees seen that fit.
struct Best {
    cost: f64,
    feeds: Vec<u32>,
}

impl Best {
    fn offer(&mut self, forest: &mut Forest) {
        if forest.overload == 0 && forest.cost < self.cost {
            self.cost = forest.cost;
            self.feeds.clone_from(&forest.feeds);
            forest.work += forest.feeds.len() as u64 / 64;
        }
    }
}

/// The mean delay of each host's quickest arc and of its arc in the quickest tree. Never zero.
pub(crate) fn typical_delay(model: &Model) -> f64 {
    let arcs = model.quickest.iter().filter(|&&arc| arc != NONE).map(|&arc| &model.arcs[arc as usize]);
    let sum: f64 = arcs.map(|arc| arc.delay + model.arcs[model.ins(arc.to as usize).start].delay).sum();
    (sum / (2 * model.hosts) as f64).max(1e-3)
}
