//! Multicast for networks that have none: run a treecast node inside a program, or talk to one that runs beside it.
//!
//! [`Node::start`] runs a member of a group on threads of its own. A [`Client`] sends and receives streams and
//! publishes versions through that node or any other. It needs a tokio runtime. `examples/embed.rs` shows both.

pub use treecast_node::{
    Bookmark, Checksum, Client, Config, Counters, DEFAULT_PORT, Error, Event, FlowVitals, HostState, HostVersion, Keys,
    Node, Options, Policy, PublishOptions, PublisherKey, ReceiveOptions, Received, Receiver, Report, Rollout, Rollouts,
    Saved, SendOptions, Sender, TrustedKey, Version, VersionState, Vitals,
};
pub use treecast_proto::{
    Announcement, Block, ClusterStatus, EdgeStatus, GroupStatus, HostStatus, Outcome, StreamStatus, TreeStatus,
    outcome::State as OutcomeState,
};

/// Compiles the manual's examples, and runs those that need no group.
#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
struct Manual;
