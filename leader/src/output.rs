//! What a supernode asks its host to do.

use std::ops::Range;

use bytes::Bytes;
use treecast_proto::{Contact, message::Body};

use crate::plan::Job;

/// Something for the host to do, in order.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
#[allow(clippy::large_enum_variant, reason = "nearly every output is the large one")]
pub enum Output {
    /// Send, perhaps to the host itself.
    Send { to: Contact, body: Body },
    /// Store, then call [`Supernode::persisted`](crate::Supernode::persisted).
    Persist(Write),
    /// Run, then call [`Supernode::planned`](crate::Supernode::planned).
    Plan(Box<Job>),
}

/// One atomic change to the host's durable key-value store, applied in field order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Write {
    /// Comes back once the change is on disk.
    pub number: u64,
    /// Ranges of keys to delete.
    pub deletes: Vec<Range<u64>>,
    /// Keys to set.
    pub puts: Vec<(u64, Bytes)>,
}
