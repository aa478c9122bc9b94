//! The measurements. Each prints its own tables.

pub mod cached;
pub mod delay;
pub mod delivery;
pub mod far;
pub mod folder;
pub mod idle;
pub mod image;
pub mod lab;
pub mod large;
pub mod relay;
pub mod soak;
pub mod sprint;
