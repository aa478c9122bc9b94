//! The servers that the gateway may fetch from, and talking to them.

mod client;
mod config;
mod target;
mod tokens;

pub use client::{Answer, Client};
pub use config::{Origin, Origins};
pub use target::Target;
pub use tokens::Challenge;
