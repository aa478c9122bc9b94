//! HTTP for ordinary clients, on top of one node.
//!
//! Internal to treecast: this API may change in any release.
//!
//! ```text
//! server ─▶ routes ─┬▶ /origin/ ─▶ mirror ───┬▶ pull ─▶ the group's cache ─▶ origin
//!                   ├▶ /v2/ ─────▶ registry ─┘
//!                   ├▶ /files/ ──▶ files ─▶ published versions
//!                   └▶ /live/ ───▶ live ──▶ live streams
//! ```

mod call;
mod conditions;
mod files;
mod hub;
mod links;
mod live;
mod mirror;
mod origin;
mod pull;
mod registry;
mod reply;
mod routes;
mod server;
mod traffic;
mod tuning;

pub use call::cannot_be_rebound;
pub use origin::Origin;
pub use server::Gateway;
pub use traffic::{Totals, Traffic};

/// No critical section here can leave its data half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
