//! A capacity that limits a plan, in the network's own names.

use serde::Serialize;
use treecast_planner::{Capacity, Overlay};
use treecast_underlay::Hop;

use super::number::number;

/// A capacity, and the copies on it.
#[derive(Serialize)]
pub struct Load {
    #[serde(flatten)]
    limit: Limit,
    copies: u32,
    /// In a mix, what those copies carry together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load_mbps: Option<f64>,
    /// Its index among the problem's links.
    #[serde(skip)]
    pub link: usize,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Limit {
    Link {
        a: String,
        b: String,
        mbps: Option<f64>,
        #[serde(skip)]
        duplex: bool,
    },
    Upload {
        host: String,
        mbps: Option<f64>,
    },
    Children {
        host: String,
        max_children: Option<u32>,
    },
}

impl std::fmt::Display for Load {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let copies = match (self.load_mbps, self.copies) {
            (Some(mbps), _) => format!("{} Mbit/s", number(mbps)),
            (None, 1) => "1 copy".into(),
            (None, copies) => format!("{copies} copies"),
        };
        let on = |mbps: &Option<f64>| mbps.map_or(String::new(), |mbps| format!(" on {} Mbit/s", number(mbps)));
        match &self.limit {
            Limit::Link { a, b, mbps, duplex } => {
                write!(out, "{a} {} {b}: {copies}{}", if *duplex { "->" } else { "--" }, on(mbps))
            }
            Limit::Upload { host, mbps } => write!(out, "upload of {host}: {copies}{}", on(mbps)),
            Limit::Children { host, max_children } => {
                write!(out, "children of {host}: {copies}, capped at {}", max_children.unwrap_or(0))
            }
        }
    }
}

impl Load {
    pub fn new(overlay: &Overlay, index: usize, copies: u32) -> Self {
        let network = overlay.network;
        let link = &overlay.problem.links[index];
        let limit = match overlay.capacities[index] {
            Capacity::Link(hop) => {
                let (a, b) = network.ends(if network.duplex { hop } else { Hop::new(hop.link(), false) });
                Limit::Link {
                    a: network.name(a).into(),
                    b: network.name(b).into(),
                    mbps: link.mbps,
                    duplex: network.duplex,
                }
            }
            Capacity::Upload(host) => Limit::Upload { host: network.host_name(host).into(), mbps: link.mbps },
            Capacity::Children(host) => {
                Limit::Children { host: network.host_name(host).into(), max_children: link.max_copies }
            }
        };
        Self { limit, copies, load_mbps: None, link: index }
    }

    pub fn is_cap_on_children(&self) -> bool {
        matches!(self.limit, Limit::Children { .. })
    }
}
