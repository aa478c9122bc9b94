//! What `treecast plan` reads.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::path::Path;

use serde::Deserialize;
use treecast_underlay::{
    Network, TransitStub,
    formats::{self, Loaded},
    text,
};

use super::args::Args;
use crate::{bounded, exit::BadInput};

fn bad(file: &Path, cause: impl Display) -> BadInput {
    BadInput(format!("{}: {cause}", file.display()))
}

/// A file, or standard input for `-`.
pub fn read(file: &Path) -> Result<Vec<u8>, BadInput> {
    let bytes = if file == Path::new("-") {
        bounded::read(std::io::stdin(), formats::MAX_FILE_BYTES)
    } else {
        File::open(file).and_then(|file| bounded::read(file, formats::MAX_FILE_BYTES))
    };
    bytes.map_err(|error| bad(file, error))
}

/// The network with its hosts, source and caps, and what was assumed on the way.
pub fn network(args: &Args) -> Result<Loaded, BadInput> {
    let file = &args.network;
    let loaded = if file == Path::new("transit-stub") && !file.exists() {
        let shape = TransitStub::default();
        let shape = TransitStub { hosts: args.hosts.unwrap_or(shape.hosts), ..shape };
        shape.generate(args.seed).map(Loaded::exact)
    } else {
        formats::read(&read(file)?).and_then(|loaded| loaded.with_hosts(args.hosts, args.seed))
    };
    let mut loaded = loaded.map_err(|error| bad(file, error))?;
    let network = &mut loaded.network;
    if network.hosts().len() < 2 {
        return Err(bad(file, "hosts: a tree needs a source and at least one other host"));
    }
    if let Some(source) = &args.source {
        network.set_source(source).map_err(|error| bad(file, error.at("--source")))?;
    }
    for host in 0..network.hosts().len() {
        let host = network.host_mut(host);
        host.max_children = host.max_children.or(args.max_children);
    }
    Ok(loaded)
}

/// The parents in an earlier plan. Hosts that have since left are dropped, which makes their children orphans.
pub fn previous(file: &Path, network: &Network) -> Result<Vec<Vec<Option<usize>>>, BadInput> {
    #[derive(Deserialize)]
    struct Saved {
        trees: Vec<Tree>,
    }
    #[derive(Deserialize)]
    struct Tree {
        parents: BTreeMap<String, String>,
    }
    let text = text::decode(&read(file)?).map_err(|error| bad(file, error))?;
    let saved: Saved =
        serde_json::from_str(&text).map_err(|error| bad(file, format_args!("this is not a plan: {error}")))?;
    let parents = |tree: &Tree| {
        (0..network.hosts().len()).map(|host| network.host(tree.parents.get(network.host_name(host))?)).collect()
    };
    Ok(saved.trees.iter().take(treecast_planner::MAX_TREES).map(parents).collect())
}
