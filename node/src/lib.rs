//! Drives one member with tokio: gRPC, TLS, disk and probes. Also the client of a running node.
//!
//! Internal to treecast: this API may change in any release.

mod bulk;
mod client;
mod disk;
mod driver;
mod error;
mod files;
mod handover;
mod inbox;
mod keys;
mod net;
mod node;
mod probe;
mod seeds;
mod service;
mod signing;

pub use client::{Client, Cutter, Event, Receiver, SendOptions, Sender};
pub use disk::panic_is_expected;
pub use error::Error;
pub use keys::{Credentials, Keys};
pub use node::{DEFAULT_PORT, Node, Options};
pub use treecast_member::{Config, Counters, FlowVitals, Policy, Vitals};

/// Bytes from the operating system's generator.
fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported system has a random generator");
    bytes
}

/// A random identifier. Never zero, which means "none" on the wire.
fn random_id() -> u64 {
    u64::from_le_bytes(random_bytes()).max(1)
}

/// For the member, of a host that has said hello or that the member has named.
fn host_id(id: u64) -> treecast_proto::id::HostId {
    treecast_proto::id::HostId::from_wire(id).expect("a host with no identity is refused at its hello")
}

/// For the member, of a session that this node has drawn or that has pages.
fn session_id(id: u64) -> treecast_proto::id::SessionId {
    treecast_proto::id::SessionId::from_wire(id).expect("a session with no identity is refused where it comes in")
}

/// Takes a lock whether or not a thread has panicked under it. A panic ends the node by other means.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
