//! The network model: routes, file formats, a generator, and inference from traces.
//!
//! Internal to treecast: this API may change in any release.

pub mod formats;
mod generate;
pub mod infer;
mod network;
mod routes;
pub mod svg;
pub mod text;
pub mod traces;

pub use generate::TransitStub;
pub use network::{Hop, Host, Link, MAX_HOSTS, Network, NetworkError};
pub use routes::Routes;
