//! The limits on a folder, and the sizes that decide where it is cut.

/// Files, folders and links together. It bounds the time before a refusal, and what a receiver can be made to create.
pub const MAX_ITEMS: u64 = 10_000_000;
/// Each level takes two file descriptors while a folder is unpacked, and the usual limit is 1,024.
pub const MAX_DEPTH: usize = 256;
/// What 2²⁶ chunks hold with room to spare, at the average size of a large file's.
pub const MAX_BYTES: u64 = 1_000_000_000_000;
/// Linux's limits on a name and on a link's target, and a little for the other fields.
pub const MAX_ITEM_BYTES: usize = 255 + 4095 + 64;

/// A smaller file shares a block with its neighbours. A larger one is cut as it would be alone.
pub const SMALL_FILE_BYTES: u64 = 16 << 10;
/// The average length of such a shared block. A changed file costs one, and each costs 50 bytes in the manifest.
/// Changing it makes stored chunks useless to later versions.
pub const SHARED_BLOCK_BYTES: u64 = 8 << 10;
/// A file up to this size is compared with the one that it replaces, and linked to it if they are the same.
pub const COMPARED_FILE_BYTES: u64 = 1 << 20;
/// A staged file is flushed each time that this much more has been written.
pub const FLUSH_BYTES: u64 = 2 << 20;
/// As many as Linux follows.
pub const MAX_LINKS: usize = 40;
/// A smaller folder is built from nothing in some 30 ms, and needs no twin.
pub const TWIN_ITEMS: u64 = 2000;
/// The files of a folder that get a seal, at 16 bytes of memory each. Any others are read to be compared.
pub const MAX_SEALS: usize = 2_000_000;
