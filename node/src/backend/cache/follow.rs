//! Getting an object from one other host: as a stream, in which all who follow that host feed each other.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use tokio::time::{sleep, timeout};
use treecast_member::Resume;
use treecast_proto::{
    Contact, ShareRequest,
    id::{Seq, SessionId},
    share_reply::{Offer, Stream},
};

use super::{key::Key, object::Object, registrars::call};
use crate::{
    backend::reader::{Source, Supply},
    driver::Driver,
    files::Spool,
    local::{Listener, Notice},
    subscription::{Subscription, Wanted},
    tuning::{GROUP_PATIENCE, OFFER_RENEWAL, STALL_CHECK_PERIOD},
};

pub enum Outcome {
    Whole(Arc<Spool>),
    /// All of a small object.
    Data(Bytes),
    /// The host has not begun yet, or has begun another stream.
    AskAgain,
    /// The host is dead, or does not have the object.
    HostFailed,
    /// The host has bytes that the group does not bring here.
    Stuck,
    /// This host cannot store the object, for this reason.
    Refused(String),
}

pub struct Follower<'a> {
    pub driver: &'a Arc<Driver>,
    pub object: &'a Object,
    pub host: Contact,
    pub as_fetcher: bool,
    /// The spool of the stream, once that has begun.
    pub spool: Option<Arc<Spool>>,
}

impl Follower<'_> {
    pub async fn run(&mut self) -> Outcome {
        match self.ask().await {
            Some(Offer::Data(data)) => Outcome::Data(data),
            Some(Offer::Pending(_)) => Outcome::AskAgain,
            Some(Offer::Stream(stream)) => self.receive(stream).await,
            None => Outcome::HostFailed,
        }
    }

    async fn ask(&self) -> Option<Offer> {
        let request = ShareRequest { key: self.object.key.to_wire(), as_fetcher: self.as_fetcher };
        call(self.driver, self.host, async |mut peer| peer.share(request).await).await?.offer
    }

    async fn receive(&mut self, stream: Stream) -> Outcome {
        let Some(session) = SessionId::from_wire(stream.session) else { return Outcome::HostFailed };
        let resume = Some(Resume { session, seq: Seq(0), live: false });
        let wanted = Wanted { name: stream.name, next: false, resume };
        let mut subscription = Subscription::start(self.driver, crate::random_id(), Listener::default(), wanted);
        let spool = match timeout(GROUP_PATIENCE / 2, subscription.notice()).await {
            Ok(Notice::File { spool, .. }) if Key::of_stream(&spool.announcement) == Some(self.object.key) => spool,
            Ok(_) => return Outcome::HostFailed,
            Err(_) if self.ask().await.is_none() => return Outcome::HostFailed,
            Err(_) => return Outcome::AskAgain,
        };
        self.spool = Some(spool.clone());
        self.object.supply.send_replace(Supply::Arriving(spool.clone(), Source::Peers));
        tokio::select! {
            biased;
            () = until_arrived(&spool) => {}
            _ = subscription.notice() => return spool.failure.get().cloned().map_or(Outcome::HostFailed, Outcome::Refused),
            outcome = self.watch(&spool) => return outcome,
        }
        subscription.end(Ok(()));
        Outcome::Whole(spool)
    }

    /// Keeps the host's offer open, and tells a slow origin from a dead host or a group that does not deliver. It
    /// ends only once nothing comes any more, since other followers may have chunks that a dead host sent.
    async fn watch(&self, spool: &Spool) -> Outcome {
        let mut chunks = 0;
        let mut has_progressed = || {
            let new = spool.arrivals(chunks, usize::MAX).len();
            chunks += new;
            new > 0
        };
        let mut asked = Instant::now();
        let mut behind_since = None;
        loop {
            sleep(STALL_CHECK_PERIOD).await;
            let mut is_flowing = has_progressed();
            if is_flowing {
                behind_since = None;
                if asked.elapsed() < OFFER_RENEWAL {
                    continue;
                }
            }
            asked = Instant::now();
            let offer = self.ask().await;
            is_flowing |= has_progressed();
            match offer {
                _ if is_flowing => behind_since = None,
                Some(Offer::Stream(stream)) if stream.session == spool.session.to_wire() => {
                    let is_behind = stream.bytes > spool.bytes_in_order();
                    if is_behind && behind_since.get_or_insert(asked).elapsed() >= GROUP_PATIENCE {
                        return Outcome::Stuck;
                    }
                }
                Some(Offer::Data(data)) => return Outcome::Data(data),
                Some(_) => return Outcome::AskAgain,
                None => return Outcome::HostFailed,
            }
        }
    }
}

async fn until_arrived(spool: &Spool) {
    let mut changes = spool.changes();
    while !spool.has_arrived() {
        changes.changed().await.expect("the spool is alive");
    }
}
