//! The measurements. Each prints its own tables.

pub mod delay;
pub mod delivery;
pub mod far;
pub mod idle;
pub mod lab;
pub mod relay;
pub mod soak;
pub mod sprint;
