//! The measurements. Each prints its own tables.

pub mod delay;
pub mod delivery;
pub mod far;
pub mod idle;
pub mod relay;
pub mod soak;
