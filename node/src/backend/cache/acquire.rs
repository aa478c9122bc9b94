//! Bringing one object to this host: from a holder, from its fetcher, or else from its origin.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::{
    folder::CacheFolder,
    follow::{Follower, Outcome},
    object::Object,
    registrars::{Failures, Location, Registrars},
    writer::{Upstream, Writer},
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
    tuning::{GROUP_PATIENCE, UNWANTED_PATIENCE},
};

pub struct Acquisition {
    pub driver: Arc<Driver>,
    pub disk: Disk,
    pub folder: Arc<CacheFolder>,
    pub registrars: Arc<Registrars>,
    pub object: Arc<Object>,
}

impl Acquisition {
    /// Runs until the object is whole or has failed.
    pub async fn run(self, upstream: impl Upstream) {
        let acquired = tokio::select! {
            acquired = self.acquire(upstream) => acquired,
            () = self.until_unwanted() => Err(io::Error::other("nobody wants it any more")),
        };
        let key = self.object.key;
        let held = acquired
            .and_then(|(spool, source)| Ok((self.folder.manifests.hold(key.content(), &spool, false)?, source)));
        let (spool, source) = match held {
            Ok(held) => held,
            Err(error) => {
                let is_wrong = error.kind() == io::ErrorKind::InvalidData;
                let kind = if is_wrong { Error::Invalid } else { Error::Failed };
                return self.folder.remove(&self.object, kind(error.to_string()));
            }
        };
        spool.retire();
        self.object.supply.send_replace(Supply::Whole(spool, source));
        self.folder.trim(&self.driver.spools);
        *lock(&self.object.registered) = Some(Instant::now());
        self.registrars.hold(key).await;
    }

    async fn acquire(&self, mut upstream: impl Upstream) -> io::Result<(Arc<Spool>, Source)> {
        // Before any claim, so that no other host waits for one that has no room.
        let spool = self.folder.manifests.new_spool(self.object.announcement(&self.driver));
        let mut writer = Writer::new(self.driver.clone(), spool)?;
        let mut partial = None;
        match self.ask_group(&mut partial).await {
            Outcome::Whole(spool) => Ok((spool, Source::Peers)),
            Outcome::Data(data) => {
                writer.write(&data)?;
                Ok((writer.finish()?, Source::Peers))
            }
            Outcome::Refused(reason) => Err(io::Error::other(reason)),
            Outcome::AskAgain | Outcome::HostFailed | Outcome::Stuck => {
                self.object.supply.send_replace(Supply::Arriving(writer.spool.clone(), Source::Origin));
                if let Some(partial) = partial {
                    writer.inherit(&self.disk, &partial, &mut upstream).await?;
                }
                Ok((writer.fetch(upstream).await?, Source::Origin))
            }
        }
    }

    /// Follows one host after another. `partial` is left with the most that any of them gave.
    async fn ask_group(&self, partial: &mut Option<Arc<Spool>>) -> Outcome {
        let bytes_of = |spool: &Option<Arc<Spool>>| spool.as_ref().map_or(0, |spool| spool.bytes_in_order());
        let mut failures = Failures::default();
        let mut progressed = Instant::now();
        while progressed.elapsed() < GROUP_PATIENCE {
            self.object.supply.send_replace(Supply::Sought);
            let (host, as_fetcher) = match self.registrars.locate(self.object.key, &failures).await {
                Location::Holder(host) => (host, false),
                Location::Fetcher(host) => (host, true),
                Location::Origin => break,
            };
            let mut follower = Follower { driver: &self.driver, object: &self.object, host, as_fetcher, spool: None };
            let outcome = follower.run().await;
            if bytes_of(&follower.spool) > bytes_of(partial) {
                *partial = follower.spool;
                progressed = Instant::now();
            }
            match outcome {
                Outcome::AskAgain => {}
                Outcome::HostFailed if as_fetcher => failures.fetchers.push(host.id),
                Outcome::HostFailed => failures.holders.push(host.id),
                outcome => return outcome,
            }
        }
        Outcome::Stuck
    }

    async fn until_unwanted(&self) {
        while lock(&self.object.used).elapsed().unwrap_or_default() < UNWANTED_PATIENCE {
            sleep(Duration::from_secs(1)).await;
            if self.object.has_readers() {
                self.object.touch();
            }
        }
    }
}
