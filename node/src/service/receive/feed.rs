//! The spool that a receiver reads. It changes when the content has to come from another stream.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;
use treecast_swarm::{ChunkIndex, Entry};

use crate::files::{Spool, Spools};

/// Every spool of one feed lists the same chunks.
pub struct Feed {
    spools: Arc<Spools>,
    next_spool: watch::Receiver<Arc<Spool>>,
    pub spool: Arc<Spool>,
    changes: watch::Receiver<()>,
}

#[derive(PartialEq)]
pub enum Change {
    Grown,
    Replaced,
}

impl Feed {
    /// Also gives the means to replace its spool.
    pub fn new(spools: Arc<Spools>, spool: Arc<Spool>) -> (Self, watch::Sender<Arc<Spool>>) {
        let (replace, next_spool) = watch::channel(spool.clone());
        (Self { spools, next_spool, changes: spool.changes(), spool }, replace)
    }

    /// A chunk's place in the file and its bytes, if it is here and sound.
    pub fn read(&self, chunk: ChunkIndex) -> Option<(Entry, Bytes)> {
        self.spools.read(&self.spool, chunk)
    }

    /// Waits until there may be more to read.
    pub async fn changed(&mut self) -> Change {
        tokio::select! {
            _ = self.changes.changed() => Change::Grown,
            Ok(()) = self.next_spool.changed() => {
                self.spool = self.next_spool.borrow_and_update().clone();
                self.changes = self.spool.changes();
                Change::Replaced
            }
        }
    }
}
