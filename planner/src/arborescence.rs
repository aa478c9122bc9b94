//! The cheapest spanning arborescence (Chu, Liu and Edmonds), with Tarjan's mergeable heaps.

use crate::model::{Model, NONE};

/// An arc as a node of a skew heap. `pending` is still to be taken off its own cost and all costs below it.
#[derive(Clone, Copy)]
struct Entry {
    arc: u32,
    cost: f64,
    pending: f64,
    left: u32,
    right: u32,
}

struct Heaps(Vec<Entry>);

impl Heaps {
    fn settle(&mut self, index: u32) {
        let Entry { pending, left, right, .. } = self.0[index as usize];
        self.0[index as usize].cost -= pending;
        self.0[index as usize].pending = 0.0;
        [left, right]
            .into_iter()
            .filter(|&child| child != NONE)
            .for_each(|child| self.0[child as usize].pending += pending);
    }

    fn merge(&mut self, mut a: u32, mut b: u32) -> u32 {
        let mut root = NONE;
        let mut last = NONE;
        loop {
            let both = a != NONE && b != NONE;
            if both {
                self.settle(a);
                self.settle(b);
            }
            if a == NONE || both && self.0[b as usize].cost < self.0[a as usize].cost {
                std::mem::swap(&mut a, &mut b);
            }
            match last {
                NONE => root = a,
                _ => self.0[last as usize].left = a,
            }
            if !both {
                return root;
            }
            let entry = &mut self.0[a as usize];
            last = a;
            a = entry.right;
            entry.right = entry.left;
        }
    }
}

fn find(representatives: &mut [usize], mut node: usize) -> usize {
    while representatives[node] != node {
        representatives[node] = representatives[representatives[node]];
        node = representatives[node];
    }
    node
}

/// The arc into each host in a tree of least total cost. Arcs without a cost are left out; `None` if that cuts a
/// host off.
pub(crate) fn cheapest(model: &Model, mut cost: impl FnMut(u32) -> Option<f64>) -> Option<Vec<u32>> {
    let hosts = model.hosts;
    let mut heaps = Heaps(Vec::with_capacity(model.arcs.len()));
    // Nodes past the hosts are contracted cycles.
    let mut tops = vec![NONE; 2 * hosts];
    for (host, top) in tops.iter_mut().enumerate().take(hosts) {
        let start = heaps.0.len();
        let entry = |arc: usize| {
            Some(Entry { arc: arc as u32, cost: cost(arc as u32)?, pending: 0.0, left: NONE, right: NONE })
        };
        heaps.0.extend(model.ins(host).filter_map(entry));
        // A sorted list is a heap.
        heaps.0[start..].sort_by(|a, b| a.cost.total_cmp(&b.cost));
        for index in (start..heaps.0.len()).rev() {
            heaps.0[index].left = std::mem::replace(top, index as u32);
        }
    }
    let mut representatives: Vec<usize> = (0..2 * hosts).collect();
    let mut cycle_of = vec![usize::MAX; 2 * hosts];
    let mut chosen = vec![NONE; 2 * hosts];
    let mut walk_of = vec![usize::MAX; 2 * hosts];
    walk_of[model.source] = hosts;
    let mut nodes = hosts;
    let mut trail = Vec::new();
    for walk in 0..hosts {
        let mut node = find(&mut representatives, walk);
        trail.clear();
        while walk_of[node] == usize::MAX {
            let (entry, sender) = loop {
                let top = Some(tops[node]).filter(|&top| top != NONE)?;
                heaps.settle(top);
                let entry = heaps.0[top as usize];
                tops[node] = heaps.merge(entry.left, entry.right);
                let sender = find(&mut representatives, model.arcs[entry.arc as usize].from as usize);
                if sender != node {
                    break (entry, sender);
                }
            };
            if tops[node] != NONE {
                heaps.0[tops[node] as usize].pending += entry.cost;
            }
            chosen[node] = entry.arc;
            walk_of[node] = walk;
            trail.push(node);
            node = sender;
            if walk_of[sender] == walk {
                // The walk has closed a cycle, which becomes a new node.
                node = nodes;
                nodes += 1;
                while let Some(member) = trail.pop() {
                    tops[node] = heaps.merge(tops[node], tops[member]);
                    representatives[member] = node;
                    cycle_of[member] = node;
                    if member == sender {
                        break;
                    }
                }
            }
        }
    }
    // An arc into a cycle displaces the choice of every node between its receiver and that cycle.
    let mut feeds = vec![NONE; hosts];
    for node in (0..nodes).rev() {
        let arc = chosen[node];
        if arc != NONE {
            let mut inner = model.arcs[arc as usize].to as usize;
            feeds[inner] = arc;
            while inner != node {
                chosen[inner] = NONE;
                inner = cycle_of[inner];
            }
        }
    }
    Some(feeds)
}
