//! The wire protocol: generated messages and services, and the helpers that belong to them.
//!
//! Internal to treecast: this Rust API may change in any release. The `.proto` files only ever grow.

mod address;
pub mod id;
mod mesh;
mod stream;

#[allow(missing_docs, clippy::large_enum_variant, clippy::doc_lazy_continuation, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/treecast.v1.rs"));
}

pub use generated::*;
pub use stream::{CARRIES_CHUNKS, MAX_BLOCK_BYTES, MAX_LANES, check_name};

/// The version of the protocol between nodes.
pub const WIRE_VERSION: u32 = 1;

/// The encoded descriptors of every `.proto` file, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Mixes `value` into `hash`. Stable across releases and machines, and not meant to withstand an attacker.
#[inline]
pub fn mix(hash: u64, value: u64) -> u64 {
    let mixed = (hash.rotate_left(27) ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed ^ mixed >> 31
}

/// [`mix`] for bytes.
pub fn mix_bytes(hash: u64, bytes: &[u8]) -> u64 {
    let words = bytes.chunks(8).map(|word| word.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)));
    words.fold(mix(hash, bytes.len() as u64), mix)
}
