//! Users' data: reading a file, a folder or MPEG-TS as blocks, and putting a file or a folder in place all at once.
//!
//! Internal to treecast: this API may change in any release.
//!
//! A folder travels as one run of bytes, which `pack` makes and `unpack` reads; `FolderItem` in `versions.proto` is its
//! format. An item has only its own name, never a path, so no run can name anything outside its folder.

mod cutter;
mod datagrams;
mod entries;
mod limits;
mod mpegts;
mod ownership;
mod pack;
mod seals;
mod source;
mod staged_file;
mod staged_folder;
mod stamp;
mod target;
mod twin;
mod unpack;
mod walk;

pub use cutter::Cutter;
pub use datagrams::{datagrams, push_datagram};
pub use mpegts::{Marker, rtp_payload};
pub use source::Source;
pub use staged_file::StagedFile;
pub use staged_folder::{Installed, StagedFolder};
pub use stamp::{CHANGED, Stamp};
pub use target::{Foreign, Target};
