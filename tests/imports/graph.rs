//! Which of a crate's files use which, and the rings among them.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use crate::modules::{Module, Segments};

/// How many re-exports a name is followed through. Globs may lead in a circle, so there must be an end.
const MAX_REEXPORTS: usize = 8;

/// For each file, the files that define what it uses.
pub type Graph = BTreeMap<PathBuf, BTreeSet<PathBuf>>;

type Modules = BTreeMap<Segments, Module>;

/// What a path names, within the crate.
enum Target {
    Module(Segments),
    /// An item, or something inside an item, of this module.
    ItemOf(Segments),
}

/// A parent's use of the modules below it is left out, since it declares them.
pub fn build(modules: &Modules) -> Graph {
    let mut graph = Graph::new();
    for (path, module) in modules {
        for mention in &module.mentions {
            let Some(target) = resolve(modules, path, mention, MAX_REEXPORTS) else { continue };
            let (Target::Module(owner) | Target::ItemOf(owner)) = target;
            let file = &modules[&owner].file;
            if *file != module.file && !owner.starts_with(path) {
                graph.entry(module.file.clone()).or_default().insert(file.clone());
            }
        }
    }
    graph
}

/// Follows a path that stands in the module `from`. It gives nothing for one that leaves the crate.
fn resolve(modules: &Modules, from: &[String], path: &[String], reexports_left: usize) -> Option<Target> {
    let mut current = from.to_vec();
    for segment in path {
        match segment.as_str() {
            "crate" => current.clear(),
            "self" => {}
            "super" => current.truncate(current.len().checked_sub(1)?),
            name => match look_up(modules, &current, name, reexports_left)? {
                Target::Module(next) => current = next,
                item @ Target::ItemOf(_) => return Some(item),
            },
        }
    }
    Some(Target::Module(current))
}

/// What a name means in one module.
fn look_up(modules: &Modules, within: &[String], name: &str, reexports_left: usize) -> Option<Target> {
    let module = &modules[within];
    let child = [within, &[name.to_owned()]].concat();
    if modules.contains_key(&child) {
        return Some(Target::Module(child));
    }
    if module.defined.contains(name) {
        return Some(Target::ItemOf(within.to_vec()));
    }
    let reexports_left = reexports_left.checked_sub(1)?;
    if let Some(path) = module.imports.get(name) {
        return resolve(modules, within, path, reexports_left);
    }
    module.globs.iter().find_map(|glob| match resolve(modules, within, glob, reexports_left)? {
        Target::Module(other) => look_up(modules, &other, name, reexports_left),
        Target::ItemOf(_) => None,
    })
}

/// The largest sets of files in which each leads to all the others.
pub fn rings(graph: &Graph) -> BTreeSet<BTreeSet<&Path>> {
    let reach: BTreeMap<&Path, _> = graph.keys().map(|file| (file.as_path(), reachable(graph, file))).collect();
    let mut rings = BTreeSet::new();
    for (file, reached) in &reach {
        let leads_back = |other: &&Path| reach.get(other).is_some_and(|files| files.contains(file));
        let ring: BTreeSet<_> = reached.iter().copied().filter(leads_back).collect();
        if !ring.is_empty() {
            rings.insert(ring);
        }
    }
    rings
}

/// The files that one or more steps lead to.
fn reachable<'a>(graph: &'a Graph, start: &'a Path) -> BTreeSet<&'a Path> {
    let mut reached = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(file) = pending.pop() {
        for next in graph.get(file).into_iter().flatten() {
            if reached.insert(next.as_path()) {
                pending.push(next);
            }
        }
    }
    reached
}
