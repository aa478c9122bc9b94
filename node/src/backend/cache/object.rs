//! How one cached object stands at this host.

use std::{
    sync::{Arc, Mutex},
    time::{Instant, SystemTime},
};

use tokio::sync::watch;
use treecast_proto::{Announcement, id::SessionId};

use super::key::Key;
use crate::{backend::reader::Supply, driver::Driver, files::Spool, lock};

pub struct Object {
    pub key: Key,
    /// If it was known before the fetch.
    pub size: Option<u64>,
    /// Each of its receivers is a reader.
    pub supply: watch::Sender<Supply>,
    /// When a client or another host last wanted it.
    pub used: Mutex<SystemTime>,
    /// When its registrars were last told that it is here.
    pub registered: Mutex<Option<Instant>>,
    /// The latest stream in which this host offered it.
    pub offer: Mutex<Option<Offer>>,
}

#[derive(Clone, Copy)]
pub struct Offer {
    pub session: SessionId,
    /// `None` once it has been withdrawn.
    pub until: Option<Instant>,
}

impl Object {
    pub fn new(key: Key, size: Option<u64>, supply: Supply, used: SystemTime) -> Arc<Self> {
        let supply = watch::Sender::new(supply);
        Arc::new(Self {
            key,
            size,
            supply,
            used: Mutex::new(used),
            registered: Mutex::default(),
            offer: Mutex::default(),
        })
    }

    pub fn touch(&self) {
        *lock(&self.used) = SystemTime::now();
    }

    pub fn has_readers(&self) -> bool {
        !self.supply.is_closed()
    }

    /// Its spool, if it is all here.
    pub fn whole(&self) -> Option<Arc<Spool>> {
        match &*self.supply.borrow() {
            Supply::Whole(spool, _) => Some(spool.clone()),
            _ => None,
        }
    }

    /// Whether it has failed, or has turned out damaged.
    pub fn is_lost(&self) -> bool {
        match &*self.supply.borrow() {
            Supply::Whole(spool, _) => !spool.has_all_listed(),
            Supply::Failed(_) => true,
            Supply::Sought | Supply::Arriving(..) => false,
        }
    }

    /// A new session of this host's that would carry it.
    pub fn announcement(&self, driver: &Driver) -> Announcement {
        let session = crate::new_session();
        let mut announcement = Announcement {
            session: session.to_wire(),
            name: self.key.stream_name(session),
            source: Some(driver.contact),
            source_name: driver.name.clone(),
            signer: driver.signer.public(),
            lanes: 1,
            size: self.size,
            ..Announcement::default()
        };
        announcement.mark_chunked(None);
        announcement
    }
}
