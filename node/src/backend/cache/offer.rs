//! Offering an object to other hosts, as an ordinary file that lasts for as long as they keep asking.

use std::{sync::Arc, time::Instant};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use treecast_member::Input;
use treecast_proto::{
    id::SessionId,
    share_reply::{self, Pending, Stream},
};
use treecast_swarm::Manifest;

use super::{
    folder::CacheFolder,
    object::{Object, Offer},
};
use crate::{
    Error,
    backend::{
        disk::Disk,
        reader::{Source, Supply},
    },
    driver::Driver,
    files::Spool,
    lock,
    tuning::{SMALL_OBJECT_BYTES, STALL_CHECK_PERIOD, UNWANTED_PATIENCE},
};

pub struct Offers {
    pub driver: Arc<Driver>,
    pub disk: Disk,
    pub folder: Arc<CacheFolder>,
    /// One for each stream.
    pub places: Arc<Semaphore>,
}

impl Offers {
    /// `None` if this host neither has the object nor fetches it.
    pub async fn answer(&self, object: Arc<Object>, as_fetcher: bool) -> Option<share_reply::Offer> {
        object.touch();
        let is_small = object.size.is_some_and(|size| size <= SMALL_OBJECT_BYTES);
        let is_settled = |supply: &Supply| match supply {
            Supply::Sought => !as_fetcher,
            Supply::Arriving(_, Source::Origin) => !is_small,
            _ => true,
        };
        let mut supply = object.supply.subscribe();
        let _ = timeout(STALL_CHECK_PERIOD, supply.wait_for(is_settled)).await;
        let latest = supply.borrow().clone();
        match latest {
            Supply::Sought if as_fetcher => Some(share_reply::Offer::Pending(Pending {})),
            Supply::Whole(spool, _) if spool.with_manifest(Manifest::bytes) <= SMALL_OBJECT_BYTES => {
                let disk = self.disk.clone();
                let read = move || Some(disk.read(&spool, 0, u64::MAX).concat()).filter(|_| spool.is_whole());
                Some(share_reply::Offer::Data(tokio::task::spawn_blocking(read).await.ok()??.into()))
            }
            Supply::Whole(spool, _) | Supply::Arriving(spool, Source::Origin) => {
                let bytes = spool.with_manifest(Manifest::bytes);
                let session = self.renew(&object, spool)?;
                let stream = Stream { name: object.key.stream_name(session), session: session.to_wire(), bytes };
                Some(share_reply::Offer::Stream(stream))
            }
            _ => None,
        }
    }

    /// The object's stream, which is started unless it runs.
    fn renew(&self, object: &Arc<Object>, original: Arc<Spool>) -> Option<SessionId> {
        let until = Some(Instant::now() + UNWANTED_PATIENCE);
        let mut offer = lock(&object.offer);
        let is_running = |offer: &Offer| offer.until.is_some() && self.driver.spools.get(offer.session).is_some();
        let session = match offer.filter(is_running) {
            Some(running) => running.session,
            None => {
                let place = self.places.clone().try_acquire_owned().ok()?;
                let copy = Arc::new(self.folder.manifests.new_spool(object.announcement(&self.driver)));
                self.driver.spools.adopt(copy.clone());
                self.driver.input(Input::Announce(copy.announcement.clone()));
                let (driver, folder, object) = (self.driver.clone(), self.folder.clone(), object.clone());
                let sending = Sending { driver, folder, object, session: copy.session, _place: place };
                self.driver.data_runtime.spawn(sending.run(original));
                copy.session
            }
        };
        *offer = Some(Offer { session, until });
        Some(session)
    }
}

struct Sending {
    driver: Arc<Driver>,
    folder: Arc<CacheFolder>,
    object: Arc<Object>,
    session: SessionId,
    _place: OwnedSemaphorePermit,
}

impl Sending {
    async fn run(self, original: Arc<Spool>) {
        let list = async {
            self.list_pages(original).await;
            std::future::pending().await
        };
        tokio::select! {
            () = list => {}
            () = self.until_over() => {}
        }
        self.driver.input(Input::Withdraw(self.session));
        self.driver.input(Input::Release(self.session));
    }

    /// Lists the object's chunks under the stream's session, as they come.
    async fn list_pages(&self, original: Arc<Spool>) {
        let mut changes = original.changes();
        for number in 0.. {
            let page = loop {
                match original.with_manifest(|manifest| (manifest.pages().get(number).cloned(), manifest.is_complete()))
                {
                    (Some(page), _) => break page,
                    (None, true) => return,
                    (None, false) => changes.changed().await.expect("the spool is alive"),
                }
            };
            if !self.folder.manifests.store.has_all(page.chunks().map(|(_, hash)| hash)) {
                return self.folder.remove(&self.object, Error::Failed("the stored copy is damaged".into()));
            }
            let page = page.for_session(self.session, |body| self.driver.signer.sign_page(body));
            if !self.driver.spools.add_page(Arc::new(page), &[]) {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    async fn until_over(&self) {
        loop {
            sleep(STALL_CHECK_PERIOD).await;
            let is_lost = self.object.is_lost();
            let mut offer = lock(&self.object.offer);
            let Some(offer) = offer.as_mut().filter(|offer| offer.session == self.session) else { return };
            if is_lost || offer.until < Some(Instant::now()) {
                offer.until = None;
                return;
            }
        }
    }
}
