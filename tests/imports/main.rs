//! No ring of imports exists among a crate's files, so each file can be understood before those that use it.
//!
//! A file depends on the file that defines a name that it uses, whatever re-exports lie between. A parent's use of the
//! modules that it declares does not count. Neither do test modules, or paths inside a macro's arguments.

mod graph;
mod modules;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use modules::Source;

const WORKSPACE: &str = env!("CARGO_MANIFEST_DIR");

/// Describes each ring of a crate, with a line for each file that says which others in the ring it uses.
fn rings_of(root: &Path, source: Source) -> Vec<String> {
    let graph = graph::build(&modules::read(root, source));
    let mut descriptions = Vec::new();
    for ring in graph::rings(&graph) {
        let mut description = String::new();
        for &file in &ring {
            let used = graph[file].iter().filter(|other| ring.contains(other.as_path()));
            let used: Vec<_> = used.map(|other| other.display().to_string()).collect();
            description += &format!("{} -> {}\n", file.display(), used.join(", "));
        }
        descriptions.push(description);
    }
    descriptions
}

/// The root file of each library and binary, from the workspace's folder.
fn crate_roots() -> Vec<PathBuf> {
    let manifest = fs::read_to_string(Path::new(WORKSPACE).join("Cargo.toml")).unwrap();
    let manifest: toml::Table = manifest.parse().unwrap();
    let members = manifest["workspace"]["members"].as_array().unwrap();
    let mut roots = Vec::new();
    for package in members.iter().map(|member| member.as_str().unwrap()).chain([""]) {
        let candidates = ["src/lib.rs", "src/main.rs"].map(|file| Path::new(package).join(file));
        let found: Vec<_> = candidates.into_iter().filter(|root| Path::new(WORKSPACE).join(root).exists()).collect();
        assert!(!found.is_empty(), "{package} has no root file");
        roots.extend(found);
    }
    roots
}

#[test]
fn no_crate_has_a_ring_of_imports() {
    let source = |file: &Path| fs::read_to_string(Path::new(WORKSPACE).join(file)).ok();
    let rings: Vec<_> = crate_roots().iter().flat_map(|root| rings_of(root, &source)).collect();
    assert!(rings.is_empty(), "these files import each other:\n\n{}", rings.join("\n"));
}

/// The rings of a crate that is given as its files' names and texts.
fn rings_among(files: &[(&str, &str)]) -> Vec<String> {
    let texts: BTreeMap<_, _> = files.iter().map(|&(name, text)| (Path::new(name), text)).collect();
    rings_of(Path::new("lib.rs"), &|file| texts.get(file).map(|text| text.to_string()))
}

#[test]
fn a_ring_is_found_through_reexports_and_paths_in_code() {
    let rings = rings_among(&[
        ("lib.rs", "mod a; mod b; mod c; pub use a::A as Renamed; pub use c::*;"),
        ("a.rs", "use super::b::{self, B}; pub struct A;"),
        ("b/mod.rs", "pub struct B; fn call() { crate::run() }"),
        ("c.rs", "use crate::Renamed; pub fn run() {}"),
    ]);
    assert_eq!(rings, ["a.rs -> b/mod.rs\nb/mod.rs -> c.rs\nc.rs -> a.rs\n"]);
}

#[test]
fn a_parent_and_a_test_module_close_no_ring() {
    let rings = rings_among(&[
        ("lib.rs", "mod a; mod b; use a::A; pub struct Shared;"),
        ("a.rs", "use crate::{Shared, b::B}; pub struct A;"),
        ("b.rs", "pub struct B; #[cfg(test)] mod tests { use crate::a::A; }"),
    ]);
    assert!(rings.is_empty(), "{rings:?}");
}
