//! The `Versions` service: storing content, publishing it, and listing what the group has.

pub mod list;
pub mod publish;
pub mod upload;
