//! Published versions: what each host stores of them, its subscribers, and the checks on the whole group.
//!
//! Each host runs the real [`Catalog`] beside its member. Content is only an identifier here, which a host has or lacks.

pub mod journal;
pub mod subscriber;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use subscriber::Subscriber;
use treecast_catalog::{Catalog, ContentId, Input, Neighbours, Position, VersionId};
use treecast_proto::id::SessionId;

use crate::time::{Micros, NEVER};

/// What a host's disk holds.
#[derive(Default)]
pub struct Stored {
    pub histories: BTreeMap<String, Bytes>,
    pub contents: BTreeSet<ContentId>,
    /// What its subscriber to each name has in place.
    pub installed: BTreeMap<String, Position>,
}

/// What ends with the host's process.
pub struct Running {
    pub catalog: Catalog,
    /// As the catalog was last told.
    pub place: Option<Neighbours>,
    /// When its timer is next due.
    pub armed: Micros,
    pub unsynced: VecDeque<HistoryWrite>,
    pub served: BTreeMap<ContentId, SessionId>,
    pub fetches: BTreeMap<ContentId, Fetch>,
    pub subscribers: Vec<Subscriber>,
    /// Names to publish once the catalog has caught up with the group.
    pub to_publish: Vec<String>,
    /// Versions whose publishers wait for them to be durable.
    pub publishing: Vec<VersionId>,
    /// What came while the host was frozen.
    pub held_up: Vec<Step>,
}

pub struct HistoryWrite {
    pub number: u64,
    pub histories: Vec<(String, Bytes)>,
}

/// Content on its way from a holder.
pub struct Fetch {
    pub session: SessionId,
    /// Tells its steps from those of a fetch that it has replaced.
    pub token: u64,
    pub bytes_left: u64,
    pub progressed: Micros,
}

/// What can happen to a host's versions.
pub enum Step {
    Timer,
    Input(Input),
    /// A fetch is ready for its next piece.
    Fetch {
        content: ContentId,
        token: u64,
    },
    Publish {
        name: String,
    },
}

impl Running {
    pub fn new(catalog: Catalog, subscribers: Vec<Subscriber>) -> Self {
        Self {
            catalog,
            place: None,
            armed: NEVER,
            unsynced: VecDeque::new(),
            served: BTreeMap::new(),
            fetches: BTreeMap::new(),
            subscribers,
            to_publish: Vec::new(),
            publishing: Vec::new(),
            held_up: Vec::new(),
        }
    }

    /// Makes the writes up to `number` durable.
    pub fn sync(&mut self, number: u64, stored: &mut Stored) {
        while let Some(write) = self.unsynced.pop_front_if(|write| write.number <= number) {
            stored.histories.extend(write.histories);
        }
        stored.histories.retain(|_, history| !history.is_empty());
    }
}
