//! The edge of the crate: conversions between protobuf messages, here called `pb`, and the types of `model`.
//!
//! All that comes from a peer is checked and bounded here, and a message that makes no sense is dropped. A `from_wire`
//! function gives `None` for it, and never panics.
//!
//! The `.proto` files keep the names that they were released with:
//!
//! | On the wire | In this crate |
//! |---|---|
//! | `Record`, `Part` | `Member`, `HostStream` |
//! | `Announcement`, `FlowState` | `Stream`, `EdgeReport` |
//! | `Route` | `HostRoute`, `ClusterRoute`, `ExitRoute` or `RouteUpdate` |
//! | `Offer`, `Role`, `Feed` | `ClusterReport`, `ClusterAssignment`, `EgressList` |
//! | `Traffic`, `Load` | `Inflow`, `ClusterEdge` or `LinkTraffic`; `LinkCopies` |
//! | `Tally`, `Census` | `ReceiverReport`, `ExpectedClusters` |
//! | `Order`, `Finding`, `Borrow` | `ProbeRequest`, `ProbeResult`, `RemoteProbeRequest` |
//! | `Pulse` | `HeartbeatReply` |
//! | `gauges`, `lame` | `probes` or `probes_bandwidth`; `storage_failed` |
//! | `surveyed`, `spine` | `measured`, `inter_cluster` |

mod directory;
mod inter_cluster;
mod message;
mod names;
mod packed_routes;
mod route;
mod stored;
mod view;

use treecast_proto as pb;

use crate::model::{Mbps, Peer};

/// Converts each item, and leaves out those that make no sense.
fn sound<Wire, Own>(items: Vec<Wire>, from_wire: impl FnMut(Wire) -> Option<Own>) -> Vec<Own> {
    items.into_iter().filter_map(from_wire).collect()
}

fn contacts(peers: &[Peer]) -> Vec<pb::Contact> {
    peers.iter().copied().map(pb::Contact::from).collect()
}

/// On the wire, a rate that is not known is zero.
fn mbps_or_zero(rate: Option<Mbps>) -> f64 {
    rate.map_or(0.0, |rate| rate.0)
}
