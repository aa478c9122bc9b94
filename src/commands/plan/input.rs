//! What `treecast plan` reads.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use treecast_underlay::{Network, TransitStub, formats, text};

use super::Args;
use crate::exit::BadInput;

fn bad(file: &Path, cause: impl Display) -> BadInput {
    BadInput(format!("{}: {cause}", file.display()))
}

/// Reads one byte past the limit on size, which is enough to refuse an endless input.
pub fn read(file: &Path) -> Result<Vec<u8>, BadInput> {
    let (mut bytes, most) = (Vec::new(), formats::MAX_FILE_BYTES as u64 + 1);
    let result = if file == Path::new("-") {
        std::io::stdin().take(most).read_to_end(&mut bytes)
    } else {
        File::open(file).and_then(|file| file.take(most).read_to_end(&mut bytes))
    };
    result.map(|_| bytes).map_err(|error| bad(file, error))
}

/// The network with its hosts, source and caps, and what was assumed on the way.
pub fn network(args: &Args) -> Result<(Network, Vec<String>), BadInput> {
    let file = &args.network;
    let (mut network, assumptions) = if file == Path::new("transit-stub") && !file.exists() {
        let shape = TransitStub::default();
        let shape = TransitStub { hosts: args.hosts.unwrap_or(shape.hosts), ..shape };
        (shape.generate(args.seed).map_err(|error| bad(file, error))?, Vec::new())
    } else {
        let loaded = formats::read(&read(file)?).and_then(|loaded| loaded.with_hosts(args.hosts, args.seed));
        loaded.map(|loaded| (loaded.network, loaded.assumptions)).map_err(|error| bad(file, error))?
    };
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
    Ok((network, assumptions))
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

pub fn parse_rate(text: &str) -> Result<f64, String> {
    let bare = ["bit/s", "bits", "bit", "bps"].iter().find_map(|unit| text.strip_suffix(unit));
    let (number, times, over) = match bare.unwrap_or(text).trim_end() {
        number if number.ends_with(['k', 'K']) => (&number[..number.len() - 1], 1.0, 1e3),
        number if number.ends_with(['m', 'M']) => (&number[..number.len() - 1], 1.0, 1.0),
        number if number.ends_with(['g', 'G']) => (&number[..number.len() - 1], 1e3, 1.0),
        number => (number, 1.0, if bare.is_some() { 1e6 } else { 1.0 }),
    };
    let mbps = number.trim().parse::<f64>().map(|number| number * times / over);
    mbps.ok()
        .filter(|mbps| mbps.is_finite() && *mbps > 0.0)
        .ok_or_else(|| "expected a positive rate such as 2.5, 800k or 1G".into())
}

pub fn parse_effort(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|effort| (0.0..=1e4).contains(effort))
        .ok_or_else(|| "expected a number from 0 to 10000".into())
}

#[cfg(test)]
mod tests {
    use super::parse_rate;

    #[test]
    fn a_rate_is_in_mbps_unless_it_has_a_unit() {
        for text in ["2.5", "2.5M", "2500k", "0.0025 Gbit/s", "2.5Mbps", "2500000bps"] {
            assert_eq!(parse_rate(text), Ok(2.5), "{text}");
        }
        for text in ["0", "-1", "nan", "inf", "2MB", "", "é"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }
}
