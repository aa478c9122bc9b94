//! A stream's tree, folded to a size that a person can read.

use std::collections::HashMap;

use treecast::{EdgeStatus, TreeStatus};

/// A tree of more hosts shows clusters in their place, and no picture grows past this by unfolding.
const MAX_BOXES: usize = 40;
/// Such a tree is unfolded until it has this many ends, each of which takes a row.
const MAX_ENDS: usize = 16;

/// Parents come before their children, and the source is first.
pub struct Tree<'a>(pub Vec<Host<'a>>);

pub struct Host<'a> {
    pub name: &'a str,
    /// The parent's index, and the edge from it.
    pub above: Option<(usize, &'a EdgeStatus)>,
    children: Vec<usize>,
    /// The host through which the stream entered this one's cluster. Those who share it are a piece.
    entry: usize,
    /// This host and all below it.
    size: usize,
}

/// A box in the picture: one host, or a piece.
pub struct Fold {
    /// The first is the top one.
    pub hosts: Vec<usize>,
    /// Later boxes, by index.
    pub children: Vec<usize>,
    /// How many hosts below it have no box.
    pub hidden: usize,
}

impl<'a> Tree<'a> {
    pub fn new(source: &'a str, tree: &'a TreeStatus, homes: &HashMap<&str, usize>) -> Self {
        let mut below = HashMap::<&str, Vec<_>>::new();
        tree.edges.iter().for_each(|edge| below.entry(&edge.parent).or_default().push(edge));
        let mut hosts = vec![Host { name: source, above: None, children: Vec::new(), entry: 0, size: 1 }];
        let mut parent = 0;
        while let Some(&Host { name, entry, .. }) = hosts.get(parent) {
            for edge in below.remove(name).unwrap_or_default() {
                let index = hosts.len();
                let entry = if homes.get(&*edge.host) == homes.get(name) { entry } else { index };
                hosts[parent].children.push(index);
                hosts.push(Host {
                    name: &edge.host,
                    above: Some((parent, edge)),
                    children: Vec::new(),
                    entry,
                    size: 1,
                });
            }
            parent += 1;
        }
        for index in (0..hosts.len()).rev() {
            if let Some((parent, _)) = hosts[index].above {
                hosts[parent].size += hosts[index].size;
            }
        }
        Self(hosts)
    }

    /// The boxes to draw, the top one first. A large tree starts at the chosen host, whose own piece is unfolded.
    pub fn fold(&self, chosen: Option<&str>) -> Vec<Fold> {
        let hosts = &self.0;
        let chosen = hosts.iter().position(|host| Some(host.name) == chosen).filter(|_| hosts.len() > MAX_BOXES);
        let top = chosen.map_or(0, |index| match &hosts[index] {
            Host { above: Some((parent, _)), size: 1, .. } => *parent,
            _ => index,
        });
        let opens = chosen.is_some() || hosts.iter().all(|host| host.entry == 0);
        let is_small = hosts[top].size <= MAX_BOXES;
        let is_open = |host: usize| is_small || opens && hosts[host].entry == hosts[top].entry;
        let shut = |host: usize| {
            let members = if is_open(host) { vec![host] } else { self.piece(host) };
            Fold { hidden: hosts[host].size - members.len(), hosts: members, children: Vec::new() }
        };
        let (mut folds, mut next) = (vec![shut(top)], 0);
        while let Some(Fold { hosts: members, .. }) = folds.get(next) {
            let below = members.iter().flat_map(|&host| &hosts[host].children).copied();
            let below: Vec<_> = below.filter(|&child| is_open(members[0]) || hosts[child].entry == child).collect();
            let ends = folds.iter().filter(|fold| fold.children.is_empty()).count() - 1 + below.len();
            if next == 0 || is_small || folds.len() + below.len() <= MAX_BOXES && ends <= MAX_ENDS {
                folds[next].children = Vec::from_iter(folds.len()..folds.len() + below.len());
                folds[next].hidden = 0;
                folds.extend(below.into_iter().map(shut));
            }
            next += 1;
        }
        folds
    }

    fn piece(&self, entry: usize) -> Vec<usize> {
        let (mut piece, mut next) = (vec![entry], 0);
        while let Some(&host) = piece.get(next) {
            piece.extend(self.0[host].children.iter().filter(|&&child| self.0[child].entry == entry));
            next += 1;
        }
        piece
    }

    /// The hosts above one, nearest first.
    pub fn ancestors(&self, host: usize) -> impl Iterator<Item = &'a str> {
        let parent = |host: &usize| self.0[*host].above.map(|(parent, _)| parent);
        std::iter::successors(parent(&host), parent).map(|host| self.0[host].name)
    }
}
