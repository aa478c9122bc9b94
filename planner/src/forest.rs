//! The trees under search, and the one move that changes them: cut an edge, turn the loose subtree so that any of its
//! hosts is on top, and hang that host elsewhere.
//!
//! Links may be overloaded at a price per copy, so the search can pass through plans that do not fit.

use rand::Rng;
use rand_pcg::Pcg64Mcg;

use crate::model::{Model, NONE};
use crate::room::Room;

/// What a plan costs besides the sum of its hosts' delays, in the same unit.
#[derive(Clone, Default)]
pub(crate) struct Tolls {
    /// For each link that an edge crosses.
    pub crossing: f64,
    /// For each pair of one host's children that lie in different trees.
    pub overlap: f64,
    /// For each host whose parent is not the one in `previous`.
    pub moving: f64,
    /// A parent host or [`NONE`] for each node. May be empty.
    pub previous: Vec<u32>,
}

/// A host in one tree.
#[derive(Clone, Copy)]
struct Node {
    parent: u32,
    depth: u32,
    size: u32,
    children: u32,
    first_child: u32,
    next: u32,
    before: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Slot {
    /// Negative when the link is overloaded.
    pub room: i32,
    /// What each copy past the cap costs.
    pub price: f64,
}

/// How a move is chosen.
#[derive(Clone, Copy)]
pub(crate) struct MoveRule {
    /// How many hosts of the subtree are tried on top.
    pub reach: u32,
    /// The scale of the losses that are accepted.
    pub temperature: f64,
}

/// A way to hang a loose subtree back.
struct Move {
    /// What it adds to the cost.
    change: f64,
    /// The node that goes on top of the subtree.
    top: usize,
    /// The arc that feeds that node, or [`NONE`] while no move has been found.
    arc: u32,
}

/// A step of the walk over a loose subtree. `turned` is the change in cost from cutting it and putting `node` on top.
enum Step {
    Enter { node: usize, turned: f64 },
    Leave { node: usize },
}

pub(crate) struct Forest<'a> {
    model: &'a Model,
    usable: &'a [bool],
    tolls: &'a Tolls,
    pub feeds: Vec<u32>,
    nodes: Vec<Node>,
    delays: Vec<f64>,
    /// Each host's children in all trees.
    fan_out: Vec<u32>,
    pub slots: Vec<Slot>,
    /// Copies past the caps.
    pub overload: i32,
    /// Delays and tolls, without the price of overload.
    pub cost: f64,
    pub work: u64,
    /// The nodes whose edge the last move changed.
    pub moved: Vec<usize>,
    steps: Vec<Step>,
    todo: Vec<u32>,
}

impl<'a> Forest<'a> {
    pub fn new(model: &'a Model, room: &'a Room, tolls: &'a Tolls, feeds: &[u32]) -> Self {
        let node = Node { parent: NONE, depth: 0, size: 1, children: 0, first_child: NONE, next: NONE, before: NONE };
        let mut forest = Self {
            model,
            usable: &room.usable,
            tolls,
            feeds: vec![NONE; feeds.len()],
            nodes: vec![node; feeds.len()],
            delays: vec![0.0; feeds.len()],
            fan_out: vec![0; model.hosts],
            slots: room.caps.iter().map(|&room| Slot { room, price: 0.0 }).collect(),
            overload: 0,
            cost: 0.0,
            work: (feeds.len() * 8 + room.caps.len()) as u64,
            moved: Vec::new(),
            steps: Vec::new(),
            todo: Vec::new(),
        };
        feeds.iter().enumerate().filter(|(_, arc)| **arc != NONE).for_each(|(node, &arc)| forest.link(node, arc));
        for tree in 0..model.trees {
            forest.refresh(tree * model.hosts + model.source);
            for &node in forest.todo[1..].iter().rev() {
                let Node { parent, size, .. } = forest.nodes[node as usize];
                forest.nodes[parent as usize].size += size;
            }
        }
        forest
    }

    pub fn size(&self, node: usize) -> u32 {
        self.nodes[node].size
    }

    /// Whether the edge into `node` crosses an overloaded link.
    pub fn is_crowded(&self, node: usize) -> bool {
        let arc = self.feeds[node];
        arc != NONE && self.model.links(arc).iter().any(|&link| self.slots[link as usize].room < 0)
    }

    /// Cuts the edge into `cut` and makes the best move that hangs its subtree back, if `rule` accepts that move.
    pub fn relocate(&mut self, cut: usize, rule: MoveRule, rng: &mut Pcg64Mcg) -> bool {
        let model = self.model;
        let old = self.feeds[cut];
        if old == NONE {
            return false;
        }
        let base = cut - model.arcs[old as usize].to as usize;
        let size = f64::from(self.nodes[cut].size);
        let luck = -rule.temperature * (1.0 - rng.random::<f64>()).ln();
        let rounding = 1e-9 * (1.0 + self.cost / self.feeds.len() as f64);
        let mut best = Move { change: luck - rounding, top: cut, arc: NONE };
        let mut reach = rule.reach;
        let freed = self.shift(base, old, -1) - size * self.delays[cut];
        self.steps.push(Step::Enter { node: cut, turned: freed });
        while let Some(step) = self.steps.pop() {
            let (node, mut turned) = match step {
                Step::Leave { node } => {
                    self.shift(base, model.arcs[self.feeds[node] as usize].reverse, -1);
                    self.shift(base, self.feeds[node], 1);
                    continue;
                }
                Step::Enter { .. } if reach == 0 => continue,
                Step::Enter { node, turned } => (node, turned),
            };
            if node != cut {
                let feed = self.feeds[node];
                let below = f64::from(self.nodes[node].size);
                let arc = &model.arcs[feed as usize];
                if arc.reverse == NONE || !self.usable[arc.reverse as usize] {
                    continue;
                }
                turned += self.shift(base, feed, -1) + self.shift(base, arc.reverse, 1);
                turned += (size - below) * model.arcs[arc.reverse as usize].delay - below * arc.delay;
                self.steps.push(Step::Leave { node });
            }
            reach -= 1;
            for index in model.ins(node - base) {
                self.work += 1;
                // Arcs come quickest first, so none after this one can do better.
                let least = turned + size * model.arcs[index].delay;
                if least >= best.change {
                    break;
                }
                let sender = base + model.arcs[index].from as usize;
                let mut change = least + size * self.delays[sender];
                if change >= best.change || !self.usable[index] || index == old as usize {
                    continue;
                }
                change = self.add_prices(change, base, index as u32, best.change);
                if change < best.change && !self.is_below(sender, cut) {
                    change += rule.temperature * rng.random::<f64>();
                    if change < best.change {
                        best = Move { change, top: node, arc: index as u32 };
                    }
                }
            }
            if reach > 0 {
                self.queue_children(node, turned, rng);
            }
        }
        self.shift(base, old, 1);
        self.work += 20;
        if best.arc != NONE {
            self.rehang(cut, best.top, best.arc);
        }
        best.arc != NONE
    }

    /// Adds to `change` the prices and tolls of one more edge on `arc`. Stops once the sum reaches `limit`.
    fn add_prices(&mut self, mut change: f64, base: usize, arc: u32, limit: f64) -> f64 {
        self.work += 3;
        for &link in self.model.links(arc) {
            let slot = self.slots[link as usize];
            change += if slot.room <= 0 { slot.price } else { 0.0 };
            self.work += 1;
            if change >= limit {
                return change;
            }
        }
        change + self.toll(base, arc)
    }

    /// Has the walk enter the children of `node` next, in random order.
    fn queue_children(&mut self, node: usize, turned: f64, rng: &mut Pcg64Mcg) {
        let first = self.steps.len();
        let mut child = self.nodes[node].first_child;
        while child != NONE {
            self.steps.push(Step::Enter { node: child as usize, turned });
            let last = self.steps.len() - 1;
            self.steps.swap(rng.random_range(first as u32..=last as u32) as usize, last);
            child = self.nodes[child as usize].next;
            self.work += 2;
        }
    }

    fn is_below(&mut self, mut node: usize, top: usize) -> bool {
        let steps = self.nodes[node].depth.saturating_sub(self.nodes[top].depth);
        self.work += 1;
        for _ in 0..steps {
            if self.nodes[node].size >= self.nodes[top].size {
                return false;
            }
            node = self.nodes[node].parent as usize;
            self.work += 1;
        }
        node == top
    }

    /// What an edge costs in tolls, in the tree whose nodes start at `base`.
    fn toll(&self, base: usize, index: u32) -> f64 {
        let arc = &self.model.arcs[index as usize];
        let mut toll = self.tolls.crossing * self.model.links(index).len() as f64;
        if self.model.trees > 1 && arc.from as usize != self.model.source {
            let elsewhere = self.fan_out[arc.from as usize] - self.nodes[base + arc.from as usize].children;
            toll += self.tolls.overlap * f64::from(elsewhere);
        }
        if self.tolls.previous.get(base + arc.to as usize).is_some_and(|&parent| parent != NONE && parent != arc.from) {
            toll += self.tolls.moving;
        }
        toll
    }

    /// Puts a copy on an arc's links (`1`) or takes one off (`-1`), and gives the change in prices and tolls.
    fn shift(&mut self, base: usize, arc: u32, copies: i32) -> f64 {
        let mut change = self.toll(base, arc);
        let links = self.model.links(arc);
        self.work += 4 + links.len() as u64;
        for &link in links {
            let slot = &mut self.slots[link as usize];
            let over = slot.room.min(slot.room - copies) < 0;
            slot.room -= copies;
            self.overload += copies * i32::from(over);
            change += if over { slot.price } else { 0.0 };
        }
        change * f64::from(copies)
    }

    /// Drops the edge into `cut`, reverses the edges from there down to `top`, and feeds `top` by `arc`.
    fn rehang(&mut self, cut: usize, top: usize, mut arc: u32) {
        let size = self.nodes[cut].size;
        self.resize_above(cut, size.wrapping_neg());
        let mut node = top;
        let mut above = 0;
        self.moved.clear();
        loop {
            self.moved.push(node);
            let old = self.feeds[node];
            let Node { parent, size: below, .. } = self.nodes[node];
            self.unlink(node);
            self.link(node, arc);
            self.nodes[node].size = size - above;
            if node == cut {
                break;
            }
            node = parent as usize;
            above = below;
            arc = self.model.arcs[old as usize].reverse;
        }
        self.resize_above(top, size);
        self.refresh(top);
    }

    fn resize_above(&mut self, node: usize, change: u32) {
        let mut above = self.nodes[node].parent;
        while let Some(node) = self.nodes.get_mut(above as usize) {
            node.size = node.size.wrapping_add(change);
            above = node.parent;
            self.work += 2;
        }
    }

    fn link(&mut self, node: usize, index: u32) {
        let arc = &self.model.arcs[index as usize];
        let base = node - arc.to as usize;
        let parent = base + arc.from as usize;
        self.shift(base, index, 1);
        self.cost += self.toll(base, index);
        self.feeds[node] = index;
        self.fan_out[arc.from as usize] += 1;
        self.nodes[parent].children += 1;
        let next = std::mem::replace(&mut self.nodes[parent].first_child, node as u32);
        self.nodes[node] = Node { parent: parent as u32, next, before: NONE, ..self.nodes[node] };
        if next != NONE {
            self.nodes[next as usize].before = node as u32;
        }
    }

    fn unlink(&mut self, node: usize) {
        let index = self.feeds[node];
        let Node { parent, next, before, .. } = self.nodes[node];
        let arc = &self.model.arcs[index as usize];
        let base = node - arc.to as usize;
        self.shift(base, index, -1);
        self.cost -= self.toll(base, index);
        self.fan_out[arc.from as usize] -= 1;
        self.nodes[parent as usize].children -= 1;
        match before {
            NONE => self.nodes[parent as usize].first_child = next,
            _ => self.nodes[before as usize].next = next,
        }
        if next != NONE {
            self.nodes[next as usize].before = before;
        }
    }

    /// Works out delays and depths from `top` down, and leaves those nodes in `todo`, parents first.
    fn refresh(&mut self, top: usize) {
        self.todo.clear();
        self.todo.push(top as u32);
        let mut done = 0;
        while let Some(&node) = self.todo.get(done) {
            let node = node as usize;
            let Node { parent, first_child: mut child, .. } = self.nodes[node];
            if parent != NONE {
                let delay = self.delays[parent as usize] + self.model.arcs[self.feeds[node] as usize].delay;
                self.cost += delay - self.delays[node];
                self.delays[node] = delay;
                self.nodes[node].depth = self.nodes[parent as usize].depth + 1;
            }
            while child != NONE {
                self.todo.push(child);
                child = self.nodes[child as usize].next;
            }
            done += 1;
        }
        self.work += 4 * done as u64;
    }
}
