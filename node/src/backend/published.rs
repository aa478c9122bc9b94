//! Finding a published version, and reading its content from any offset.

use std::sync::Arc;

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use treecast_catalog::{ContentId, Kind, Ledger, Version};

use super::{
    disk::Disk,
    reader::{Reader, Source, Supply},
};
use crate::{
    Error,
    files::Spools,
    tuning::{JOIN_PATIENCE, NEWS_DELAY, UNWANTED_PATIENCE},
    versions::{self, Demand, Versions},
};

/// The versions that the group keeps.
#[derive(Clone)]
pub struct Catalog {
    versions: Arc<Versions>,
    disk: Disk,
}

/// One version's content.
#[derive(Clone)]
pub struct Published {
    /// Its length.
    pub size: u64,
    /// Its BLAKE3 hash.
    pub digest: [u8; 32],
    /// Whether it is a packed folder, as `versions.proto` describes it.
    pub is_folder: bool,
    content: ContentId,
}

impl Catalog {
    pub(crate) fn new(versions: Arc<Versions>, spools: Arc<Spools>) -> Self {
        Self { disk: Disk { spools, store: versions.folder.store.clone() }, versions }
    }

    /// Finds the first of these that exists, each `NAME` or `NAME@NUMBER`, and gives its index too.
    pub async fn find(&self, names: &[String]) -> Result<Option<(usize, Published)>, Error> {
        let look = || {
            self.versions.with_catalog(|catalog| {
                names.iter().enumerate().find_map(|(index, name)| Some((index, find(catalog.ledger(), name)?)))
            })
        };
        // A host that is cut off still serves what it knows.
        if timeout(JOIN_PATIENCE / 2, self.versions.until_current()).await.is_err() {
            return look().map(Some).ok_or_else(|| Error::Failed("the node has not heard from its group".into()));
        }
        let mut changes = self.versions.changes();
        let until_found = async {
            loop {
                match look() {
                    Some(found) => return found,
                    None => changes.changed().await.expect("the sender is part of `self`"),
                }
            }
        };
        Ok(timeout(NEWS_DELAY, until_found).await.ok())
    }

    /// Reads a version. The host fetches all of it, unless it has it.
    pub fn open(&self, published: &Published) -> Reader {
        let demand = self.versions.demand(published.content);
        let is_sought = matches!(*demand.supply.borrow(), versions::Supply::Sought);
        let (supply, receiver) = watch::channel(Supply::Sought);
        tokio::spawn(pass_on(demand, supply));
        Reader::new(self.disk.clone(), receiver, 0, is_sought)
    }
}

fn find(ledger: &Ledger, name: &str) -> Option<Published> {
    let is_readable = |version: &&Version| version.has_content() && !version.record.datagrams;
    let version = match ledger.history(name) {
        [] => {
            let (name, number) = name.rsplit_once('@')?;
            let number: u64 = number.parse().ok().filter(|_| !number.starts_with('+'))?;
            ledger.history(name).iter().filter(is_readable).find(|version| version.number == number)?
        }
        history => history.iter().rfind(is_readable)?,
    };
    let record = &version.record;
    let is_folder = record.kind == Kind::Folder;
    Some(Published { size: record.size, digest: record.digest, is_folder, content: record.content })
}

/// Tells a reader where the content is. The fetch outlasts the reader, whose client may ask for the next range.
async fn pass_on(mut demand: Demand, supply: watch::Sender<Supply>) {
    let mut unwanted = std::pin::pin!(async {
        supply.closed().await;
        sleep(UNWANTED_PATIENCE).await;
    });
    loop {
        let latest = demand.supply.borrow_and_update().clone();
        let is_fetching = matches!(latest, versions::Supply::Sought | versions::Supply::Arriving(_));
        match latest {
            // The catalog fetches whatever turns out damaged, so even held content may still be arriving.
            versions::Supply::Held(spool) | versions::Supply::Arriving(spool) => {
                supply.send_replace(Supply::Arriving(spool, Source::Peers));
            }
            versions::Supply::Sought => {}
            // A version that has been deleted meanwhile can still be read to its end.
            versions::Supply::Failed(reason) => supply.send_modify(|supply| {
                *supply = match std::mem::take(supply) {
                    Supply::Arriving(spool, source) if spool.has_arrived() => Supply::Whole(spool, source),
                    _ => Supply::Failed(Error::Failed(reason)),
                }
            }),
        }
        tokio::select! {
            changed = demand.supply.changed() => changed.expect("a demand keeps its supply"),
            () = supply.closed(), if !is_fetching => return,
            () = &mut unwanted => return,
        }
    }
}
