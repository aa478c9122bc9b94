//! Drives one member with tokio: gRPC, TLS, disk and probes. Also the client of a running node.
//!
//! Internal to treecast: this API may change in any release.

mod address;
pub mod backend;
mod bulk;
mod client;
mod disk;
mod driver;
mod error;
mod files;
mod handover;
mod inbox;
mod keys;
mod launch;
mod local;
mod net;
mod node;
mod options;
mod probe;
mod publisher;
mod seeds;
mod service;
mod signing;
mod subscription;
mod tuning;
mod versions;

pub use address::DEFAULT_PORT;
pub use client::{
    Bookmark, Checksum, Client, Event, HostState, HostVersion, PublishOptions, ReceiveOptions, Received, Receiver,
    Report, Rollout, Rollouts, Saved, SendOptions, Sender, Version, VersionState,
};
pub use disk::panic_is_expected;
pub use error::Error;
pub use keys::{Credentials, Keys};
pub use node::Node;
pub use options::Options;
pub use publisher::{PublisherKey, TrustedKey};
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

/// A session that no other has.
fn new_session() -> treecast_proto::id::SessionId {
    treecast_proto::id::SessionId::from_wire(random_id()).expect("it is never zero")
}

/// Runs work that blocks on a thread of its own, starting now.
fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> impl Future<Output = std::io::Result<T>> {
    let task = tokio::task::spawn_blocking(work);
    async { task.await? }
}

/// Takes a lock whether or not a thread has panicked under it. A panic ends the node by other means.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
