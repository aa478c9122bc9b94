//! One receiver, from its call to its verdict.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use tokio::{sync::watch, task::JoinSet};
use treecast_catalog::{Version, VersionId};
use treecast_proto::{
    Announcement,
    receive_reply::{About, Body},
};

use super::{
    blocks, direct,
    feed::Feed,
    finder::{Finder, Found, about, next_notice},
};
use crate::{
    driver::Driver,
    files::Spool,
    handover::Mailbox,
    local::{Notice, Replies},
    versions::{Demand, Supply, Versions},
};

pub struct Reception {
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    replies: Replies,
    finder: Finder,
    /// The version or session that is being served, and the spool of a sender's own stream.
    served: Option<(VersionId, Option<Arc<Spool>>)>,
    demand: Option<Demand>,
    /// What serves the file, one way or the other. Dropping these stops that.
    blocks: JoinSet<()>,
    direct: Option<direct::Writing>,
}

impl Reception {
    pub fn new(driver: Arc<Driver>, versions: Arc<Versions>, replies: Replies, finder: Finder) -> Self {
        Self { driver, versions, replies, finder, served: None, demand: None, blocks: JoinSet::new(), direct: None }
    }

    /// Serves the receiver until that fails, and says why.
    pub async fn run(&mut self) -> Result<Infallible, String> {
        match self.finder.find().await? {
            Found::Sent { announcement, spool } => self.serve_sent(announcement, spool).await,
            Found::Version { version, demand, spool } => {
                let replace = self.begin(announcement_of(&version), about(&version), spool)?;
                self.served = Some((version.id(), None));
                let Err(reason) = follow(self.demand.insert(demand), &replace).await;
                Err(format!("cannot get version {} of {:?}: {reason}", version.number, version.record.name))
            }
        }
    }

    async fn serve_sent(&mut self, announcement: Announcement, spool: Arc<Spool>) -> Result<Infallible, String> {
        let id = VersionId(announcement.session);
        let versions = self.versions.clone();
        let version = || versions.with_catalog(|catalog| catalog.ledger().version(id).cloned());
        let unlisted = About { folder: announcement.is_folder(), version: None };
        let replace = self.begin(announcement, version().as_ref().map_or(unlisted, about), spool.clone())?;
        self.served = Some((id, Some(spool.clone())));
        let reason = loop {
            if let Notice::Failed(reason) = next_notice(&mut self.finder.subscription).await {
                break reason;
            }
        };

        // With the sender gone, any other host that has the whole file can finish the job.
        let is_sender_gone = !self.driver.with(|state| state.member().knows(spool.session));
        let Some(version) = version().filter(|version| version.has_content() && is_sender_gone) else {
            return Err(reason);
        };
        self.served = Some((id, None));
        let Err(obstacle) = follow(self.demand.insert(versions.demand(version.record.content)), &replace).await;
        Err(format!("{reason}, and {obstacle}"))
    }

    /// Tells the client of a file and starts to serve it. It gives the means to go on from another spool.
    fn begin(&mut self, announcement: Announcement, about: About, spool: Arc<Spool>) -> Result<Replace, String> {
        let ask = &self.finder.ask;
        if ask.takes_folders {
            self.replies.send(Body::About(about));
        } else if about.folder {
            return Err(format!("{:?} is a folder, which this receiver cannot take", announcement.name));
        }
        let mailbox = ask.offers_file.then(Mailbox::open).and_then(Result::ok);
        if let Some(mailbox) = &mailbox {
            self.replies.send(Body::Handover(mailbox.handover.clone()));
        }
        let resume = ask.resume.filter(|resume| resume.session.to_wire() == announcement.session);
        let signer = Bytes::copy_from_slice(announcement.key());
        self.replies.send(Body::Begin(Announcement { signer, ..announcement }));

        let (feed, replace) = Feed::new(self.driver.spools.clone(), spool);
        let replies = self.replies.clone();
        if let Some(mailbox) = mailbox {
            let writing = direct::start(feed, mailbox, replies);
            self.direct = Some(writing.map_err(|error| format!("the node cannot start a thread: {error}"))?);
        } else {
            let from = resume.map(|resume| resume.seq).unwrap_or_default();
            self.blocks.spawn_on(blocks::serve(feed, from, replies), &self.driver.data_runtime);
        }
        Ok(replace)
    }

    /// The client has said how it went.
    pub fn end(mut self, verdict: Result<(), String>) {
        if let Some((id, spool)) = self.served.take().filter(|_| verdict.is_ok()) {
            self.versions.on_received(id, spool);
        }
        if let Some(subscription) = self.finder.subscription.take() {
            subscription.end(verdict);
        }
    }
}

type Replace = watch::Sender<Arc<Spool>>;

/// Keeps the feed on whichever spool has the content, until none can have it.
async fn follow(demand: &mut Demand, replace: &Replace) -> Result<Infallible, String> {
    loop {
        let supply = demand.supply.borrow_and_update().clone();
        match supply {
            Supply::Arriving(spool) | Supply::Held(spool) => _ = replace.send_replace(spool),
            // A version that has been deleted meanwhile can still be read to its end.
            Supply::Failed(reason) if !replace.borrow().is_whole() => return Err(reason),
            Supply::Failed(_) | Supply::Sought => {}
        }
        demand.supply.changed().await.expect("a demand keeps its supply");
    }
}

/// To a client, a version is a finished stream whose session is the version's identifier.
fn announcement_of(version: &Version) -> Announcement {
    let record = &version.record;
    Announcement {
        session: version.id().0,
        name: record.name.clone(),
        source_name: record.publisher.clone(),
        started_ms: record.published.as_millis() as u64,
        datagrams: record.datagrams,
        lanes: 1,
        size: Some(record.size),
        finished: true,
        ..Announcement::default()
    }
}
