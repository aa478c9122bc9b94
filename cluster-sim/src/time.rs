//! The simulator's own clock. Each host has another, which may drift from it.

/// Microseconds since the run began.
pub type Micros = u64;

pub const MILLISECOND: Micros = 1_000;
pub const SECOND: Micros = 1_000_000;
pub const NEVER: Micros = Micros::MAX;

pub fn micros(seconds: f64) -> Micros {
    (seconds * 1e6).round() as Micros
}

pub fn seconds(time: Micros) -> f64 {
    time as f64 / 1e6
}
