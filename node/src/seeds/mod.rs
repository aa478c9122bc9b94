//! Finding the group: the seeds' addresses, and who founds.

mod search;
mod table;
mod wrong_keys;

pub use search::{may_found, refresh};
pub use table::Seeds;
