//! What a target width allows: whole copies on each link, and the arcs that are left. Counting these proves some
//! targets out of reach.

use crate::model::Model;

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
                    usable[index] = false;
                    changed = true;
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
        let mut todo = vec![model.source];
        let mut count = 1;
        while let Some(host) = todo.pop().filter(|_| count < model.hosts) {
            for &arc in model.outs(host) {
                let to = model.arcs[arc as usize].to as usize;
                if self.usable[arc as usize] && !seen[to] {
                    seen[to] = true;
                    todo.push(to);
                    count += 1;
                }
            }
        }
        count == model.hosts
    }

    /// The degree count: the hosts' own uplinks must together have room for every edge, and the source's for each tree.
    fn has_senders(&self, model: &Model, left: &[i32], forced: &[Vec<u32>]) -> bool {
        let mut uplinks = Vec::new();
        let mut total = 0;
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
