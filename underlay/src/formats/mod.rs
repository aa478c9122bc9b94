//! Network files. The format is told from the content, so a file may have any name or come from a pipe.

mod attributes;
mod bundle;
mod draft;
mod fields;
mod json;
mod lines;
mod table;
mod zoo;

pub use json::to_json;

use crate::network::refuse;
use crate::{Network, NetworkError, text};

/// The largest file that is read.
pub const MAX_FILE_BYTES: usize = 256 << 20;
/// How deep brackets or elements may nest.
const MAX_NESTING: usize = 128;

/// A network, and what was assumed where its file was silent.
#[derive(Clone, Debug)]
pub struct Loaded {
    /// The network. It has no hosts if the file lists only routers.
    pub network: Network,
    /// One sentence for each kind of assumption.
    pub assumptions: Vec<String>,
    /// Whether the file gives the bandwidths of only some links, so that no figure of bandwidth is proven.
    pub assumes_bandwidth: bool,
    /// Routers that the format marks as carrying only transit.
    transit: Vec<usize>,
    /// A list of links does not say which nodes are hosts.
    leaves_are_hosts: bool,
}

/// Reads JSON, GraphML, GML, BRITE, GT-ITM `.alt`, Repetita, Rocketfuel's latencies or maps, or a CSV list of links.
pub fn read(bytes: &[u8]) -> Result<Loaded, NetworkError> {
    if bytes.len() > MAX_FILE_BYTES {
        refuse!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20);
    }
    let text = text::decode(bytes).map_err(|error| NetworkError(error.to_string()))?;
    let start = text.trim_start();
    match start.chars().next() {
        None => refuse!("the file is empty"),
        Some('{' | '[') => json::read(&text),
        Some('<') => zoo::read_graphml(&text),
        _ if start.starts_with("Topology:") => lines::read_brite(&text),
        _ if start.strip_prefix("GRAPH").is_some_and(|rest| rest.trim_start().starts_with('(')) => {
            lines::read_alt(&text)
        }
        _ if lines::is_repetita(&text) => lines::read_repetita(&text),
        _ if lines::is_cch(&text) => lines::read_cch(&text),
        _ if zoo::is_gml(&text) => zoo::read_gml(&text),
        _ => match table::find_header(&text) {
            Some(header) => table::read(&text, header),
            None if lines::is_rocketfuel(&text) => lines::read_rocketfuel(&text),
            None => refuse!(
                "the format is unknown: expected JSON, GraphML, GML, BRITE, GT-ITM, Repetita, Rocketfuel, \
                 or CSV with a header such as a,b,delay_ms,mbps"
            ),
        },
    }
}

impl Loaded {
    fn new(network: Network, assumptions: Vec<String>) -> Self {
        let with_bandwidth = network.links().iter().filter(|link| link.mbps.is_some()).count();
        let assumes_bandwidth = (1..network.links().len()).contains(&with_bandwidth);
        Self { network, assumptions, assumes_bandwidth, transit: Vec::new(), leaves_are_hosts: false }
    }

    /// A network that is known in full.
    pub fn exact(network: Network) -> Self {
        Self::new(network, Vec::new())
    }

    /// Makes sure that the network has hosts: its own, or `count` new ones on the routers of its largest part.
    pub fn with_hosts(mut self, count: Option<usize>, seed: u64) -> Result<Self, NetworkError> {
        let network = &mut self.network;
        match (network.hosts().len(), count) {
            (0, Some(count)) => {
                let parts = network.parts();
                let largest = parts.first().cloned().unwrap_or_default();
                if parts.len() > 1 {
                    self.assumptions.push(format!(
                        "The routers form {} unconnected parts; hosts go on the largest, which has {} of the {}.",
                        parts.len(),
                        largest.len(),
                        network.node_count()
                    ));
                }
                let stubs: Vec<usize> =
                    largest.iter().copied().filter(|node| self.transit.binary_search(node).is_err()).collect();
                network.place_hosts(count, if stubs.is_empty() { &largest } else { &stubs }, seed)?;
                self.assumptions.push(format!(
                    "{count} hosts are placed with seed {seed}, on links of 1 ms and no bandwidth limit."
                ));
            }
            (0, None) => {
                let mut degrees = vec![0; network.node_count()];
                network.links().iter().flat_map(|link| [link.a, link.b]).for_each(|node| degrees[node] += 1);
                let leaves = (0..degrees.len()).filter(|&node| degrees[node] == 1);
                let names: Vec<String> = leaves.map(|node| network.name(node).to_owned()).collect();
                if !self.leaves_are_hosts || names.len() < 2 {
                    refuse!("the file has routers but no hosts; place some with --hosts N");
                }
                names.iter().try_for_each(|name| network.add_host(name).map(drop))?;
                self.assumptions.push(format!("The {} nodes that have a single link are the hosts.", names.len()));
            }
            (listed, Some(_)) => {
                refuse!("the file already lists {listed} hosts; --hosts is for files with only routers")
            }
            (_, None) => {}
        }
        Ok(self)
    }
}

/// Parses a delay or a bandwidth.
fn amount(what: &str, text: &str) -> Result<f64, NetworkError> {
    match text.trim().parse() {
        Ok(value) => crate::network::check_amount(what, value),
        Err(_) => refuse!("{what} is {:?}, which is not a number", excerpt(text)),
    }
}

/// Enough of a value to find it by.
fn excerpt(text: &str) -> String {
    text.chars().take(60).collect()
}

/// `1 link` or `3 links`.
fn links(count: usize) -> String {
    format!("{count} link{}", if count == 1 { "" } else { "s" })
}

fn on_line(line: usize) -> impl Fn(NetworkError) -> NetworkError {
    move |error| error.at(format_args!("line {line}"))
}
