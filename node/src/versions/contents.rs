//! How each piece of content stands at this host: whether it is held, fetched or served, and who waits for it.

use std::{collections::HashMap, sync::Arc};

use tokio::{sync::watch, task::AbortHandle};
use treecast_catalog::{ContentId, Stream};

use crate::files::Spool;

/// Where a receiver can read some content.
#[derive(Clone, Default)]
pub enum Supply {
    /// Nowhere yet.
    #[default]
    Sought,
    /// In the spool of a holder's stream.
    Arriving(Arc<Spool>),
    Held(Arc<Spool>),
    /// It cannot be had, for this reason.
    Failed(String),
}

#[derive(Default)]
pub struct Contents(HashMap<ContentId, Content>);

#[derive(Default)]
struct Content {
    /// It stays while it is damaged, so that its sound chunks do.
    held: Option<Arc<Spool>>,
    supply: watch::Sender<Supply>,
    demands: usize,
    fetch: Option<AbortHandle>,
    /// The stream in which this host serves it.
    stream: Option<Stream>,
}

impl Contents {
    /// Changes an entry, and forgets it if nothing is left of it.
    fn edit<T>(&mut self, id: ContentId, change: impl FnOnce(&mut Content) -> T) -> T {
        let content = self.0.entry(id).or_default();
        let result = change(content);
        if content.held.is_none() && content.demands == 0 && content.fetch.is_none() && content.stream.is_none() {
            self.0.remove(&id);
        }
        result
    }

    /// The spool of content that is held and not known to be damaged.
    pub fn whole(&self, id: ContentId) -> Option<Arc<Spool>> {
        match &*self.0.get(&id)?.supply.borrow() {
            Supply::Held(spool) => Some(spool.clone()),
            _ => None,
        }
    }

    /// All such content.
    pub fn held(&self) -> Vec<(ContentId, Arc<Spool>)> {
        self.0.keys().filter_map(|&id| Some((id, self.whole(id)?))).collect()
    }

    /// Gives the spool that this one replaces. Its chunks are released when the last reader drops it.
    pub fn set_held(&mut self, id: ContentId, spool: Arc<Spool>, is_whole: bool) -> Option<Arc<Spool>> {
        self.edit(id, |content| {
            content.supply.send_replace(if is_whole { Supply::Held(spool.clone()) } else { Supply::Sought });
            content.held.replace(spool).inspect(|old| old.retire())
        })
    }

    pub fn set_damaged(&mut self, id: ContentId) {
        self.edit(id, |content| content.supply.send_replace(Supply::Sought));
    }

    /// Gives the content's spool. Its chunks are released when the last reader drops it.
    pub fn remove(&mut self, id: ContentId) -> Option<Arc<Spool>> {
        self.edit(id, |content| {
            content.supply.send_replace(Supply::Sought);
            content.held.take().inspect(|old| old.retire())
        })
    }

    /// A new demand gets a new try.
    pub fn add_demand(&mut self, id: ContentId) -> watch::Receiver<Supply> {
        self.edit(id, |content| {
            content.demands += 1;
            if matches!(*content.supply.borrow(), Supply::Failed(_)) {
                content.supply.send_replace(Supply::Sought);
            }
            content.supply.subscribe()
        })
    }

    /// Says whether that was the last.
    pub fn end_demand(&mut self, id: ContentId) -> bool {
        self.edit(id, |content| {
            content.demands -= 1;
            content.demands == 0
        })
    }

    /// The new task replaces any earlier one.
    pub fn set_fetch(&mut self, id: ContentId, task: AbortHandle) {
        self.edit(id, |content| content.fetch.replace(task).inspect(AbortHandle::abort));
    }

    pub fn set_arriving(&mut self, id: ContentId, spool: Arc<Spool>) {
        self.set_unless_held(id, Supply::Arriving(spool));
    }

    pub fn fail(&mut self, id: ContentId, reason: String) {
        self.set_unless_held(id, Supply::Failed(reason));
    }

    fn set_unless_held(&mut self, id: ContentId, supply: Supply) {
        if self.whole(id).is_none() {
            self.edit(id, |content| content.supply.send_replace(supply));
        }
    }

    /// A fetch that has every chunk runs to its end, so that the host holds what its receiver has just had.
    pub fn stop_fetch(&mut self, id: ContentId) {
        self.edit(id, |content| {
            let arriving = match &*content.supply.borrow() {
                Supply::Arriving(spool) => Some(spool.clone()),
                _ => None,
            };
            if arriving.is_some() {
                content.supply.send_replace(Supply::Sought);
            }
            let has_every_chunk = arriving.is_some_and(|spool| spool.is_whole());
            if let Some(task) = content.fetch.take().filter(|_| !has_every_chunk) {
                task.abort();
            }
        });
    }

    pub fn set_stream(&mut self, id: ContentId, stream: Stream) {
        self.edit(id, |content| content.stream = Some(stream));
    }

    pub fn take_stream(&mut self, id: ContentId) -> Option<Stream> {
        self.edit(id, |content| content.stream.take())
    }
}
