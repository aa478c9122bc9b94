//! Receiving a stream: in order, once, and for a complete stream verified from end to end.

use std::fs::File;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use treecast_catalog::{self as catalog, Kind, VersionId};
use treecast_proto::{
    Announcement, Block, ReceiveReply, ReceiveRequest,
    receive_reply::{self, About, Handover},
    receive_request::{Body, Subscribe, Verdict},
};

use super::{
    connection::{self, Connector},
    received::{Bookmark, Received},
    version::{self, Checksum, Version},
};
use crate::{
    Error, TrustedKey, handover,
    net::{Purpose, dial::Channel},
    tuning::{RESTART_PATIENCE, START_PATIENCE, VERDICT_PATIENCE},
};

const TAKEN_OVER: &str = "another stream of the same name took over before the end";

/// Which stream or version of a name to receive. The default is the one that runs now, or else the latest.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReceiveOptions {
    /// Pass over whatever has already finished or been published.
    pub next: bool,
    /// Take a sent file even if this host has received it before.
    pub again: bool,
    /// Take only what comes after this.
    pub after: Bookmark,
    /// If there are any, take only a version that one of these keys has signed.
    pub trust: Vec<TrustedKey>,
}

/// What a receiver is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The blocks that follow are from this run of the sender. A live stream has one for each restart.
    Begin(Announcement),
    /// The next block. A complete stream's `last` block is given only if all of it matches the sender's digest.
    Block(Block),
    /// This many blocks of a live stream could not be repaired in time.
    Skipped(u64),
}

/// The reading end of a stream. Call [`Self::finish`] at the end, or the sender will count it as failed.
pub struct Receiver {
    client: Connector,
    subscription: Subscribe,
    _channel: Channel,
    call: Call,
    current: Option<Announcement>,
    /// For each description, the first block not given yet; `None` before the first.
    next: Vec<Option<u64>>,
    hasher: blake3::Hasher,
    /// The node waits to be handed a file, and sends no blocks on this call.
    handover: Option<Handover>,
    options: ReceiveOptions,
    /// What the node has said of the complete stream that is next, or has begun.
    is_folder: bool,
    version: Option<catalog::Version>,
    /// Set at the end of a complete stream.
    checksum: Option<Checksum>,
}

struct Call {
    requests: mpsc::UnboundedSender<ReceiveRequest>,
    replies: Streaming<ReceiveReply>,
}

impl Call {
    async fn open(channel: Channel, subscription: Subscribe) -> Result<Self, Status> {
        let (requests, queue) = mpsc::unbounded_channel();
        let _ = requests.send(ReceiveRequest { body: Some(Body::Subscribe(subscription)) });
        Ok(Self {
            requests,
            replies: connection::treecast(channel).receive(UnboundedReceiverStream::new(queue)).await?.into_inner(),
        })
    }
}

impl Receiver {
    pub(super) async fn start(client: Connector, name: &str, options: ReceiveOptions) -> Result<Self, Error> {
        let after = options.after.position();
        let subscription = Subscribe {
            name: name.into(),
            next: options.next,
            again: options.again,
            after_sequence: after.sequence,
            after_id: after.id.0,
            had: options.after.in_place().unwrap_or(0),
            trusted_keys: options.trust.iter().map(|key| Bytes::copy_from_slice(key.as_bytes())).collect(),
            takes_folders: true,
            receiver: crate::random_id(),
            offers_file: true,
            ..Subscribe::default()
        };
        let (_channel, call) =
            client.call(Purpose::Client, START_PATIENCE, |channel| Call::open(channel, subscription.clone())).await?;
        Ok(Self {
            client,
            subscription,
            _channel,
            call,
            current: None,
            next: Vec::new(),
            hasher: blake3::Hasher::new(),
            handover: None,
            options,
            is_folder: false,
            version: None,
            checksum: None,
        })
    }

    /// Whether the stream that has begun is a folder. [`Self::save`] unpacks one; its blocks are its packed form.
    pub fn is_folder(&self) -> bool {
        self.is_folder
    }

    /// The version that has begun, or that the node is looking for. A file that is still being sent is none yet.
    pub fn version(&self) -> Option<Version> {
        self.version.as_ref().map(Version::of)
    }

    /// What has arrived, once a complete stream has ended.
    pub fn received(&self) -> Option<Received> {
        let checksum = self.checksum.clone()?;
        let stream = self.current.as_ref()?;
        let id = VersionId(stream.session);
        Some(Received { name: stream.name.clone(), folder: self.is_folder, checksum, version: self.version(), id })
    }

    pub(super) fn stream(&self) -> Option<&Announcement> {
        self.current.as_ref()
    }

    /// Waits for the next event. No event is lost if the wait is given up.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if self.handover.is_some() && self.current.as_ref().is_some_and(|current| !current.live) {
                self.ask_for_blocks().await?;
            }
            let reply = self.call.replies.message().await;
            let event = match self.client.sift(reply)?.map(|reply| reply.body) {
                Some(Some(receive_reply::Body::Begin(announcement))) => self.on_begin(announcement)?,
                Some(Some(receive_reply::Body::Block(block))) => self.on_block(block)?,
                Some(Some(receive_reply::Body::Skipped(blocks))) => Some(Event::Skipped(blocks)),
                Some(Some(receive_reply::Body::Handover(handover))) => {
                    self.handover = Some(handover);
                    None
                }
                Some(Some(receive_reply::Body::About(about))) => self.on_about(about).map(|()| None)?,
                Some(Some(receive_reply::Body::Written(_)) | None) => None,
                None => self.reconnect().await.map(|()| None)?,
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    /// Has the node write a complete stream straight into an empty `file`, which is much cheaper than taking its blocks.
    /// Call it right after the stream's [`Event::Begin`]. `progress` is told how many bytes are written.
    ///
    /// It gives the stream's length once every chunk is in the file, checked against the sender's signed list. It gives
    /// `None`, with nothing written, if the node cannot do that, as when it is on another machine: go on with
    /// [`Self::next`] then.
    pub async fn write_into(&mut self, file: &File, mut progress: impl FnMut(u64)) -> Result<Option<u64>, Error> {
        // A publisher has signed the hash of the whole, which only the blocks in order can be checked against.
        let trusts_node = self.options.trust.is_empty();
        if self.handover.take_if(|offer| trusts_node && handover::send(offer, file).is_ok()).is_none() {
            return Ok(None);
        }
        loop {
            let reply = self.call.replies.message().await;
            match self.client.sift(reply)?.map(|reply| reply.body) {
                Some(Some(receive_reply::Body::Written(written))) if written.digest.is_empty() => {
                    progress(written.bytes)
                }
                Some(Some(receive_reply::Body::Written(written))) => {
                    self.checksum = Some(Checksum::new(written.bytes, &written.digest));
                    return Ok(Some(written.bytes));
                }
                // The node has restarted, and writes the file again.
                Some(Some(receive_reply::Body::Handover(offer))) => handover::send(&offer, file)
                    .map_err(|error| Error::Failed(format!("cannot hand the output to the node again: {error}")))?,
                Some(Some(receive_reply::Body::Begin(other))) if self.is_current(&other) => {}
                Some(Some(receive_reply::Body::Begin(_))) => return Err(Error::Failed(TAKEN_OVER.into())),
                Some(Some(receive_reply::Body::Block(_) | receive_reply::Body::Skipped(_))) => {
                    return Err(Error::Failed("the node came back unable to write the output".into()));
                }
                Some(Some(receive_reply::Body::About(_)) | None) => {}
                None => self.reconnect().await?,
            }
        }
    }

    fn is_current(&self, announcement: &Announcement) -> bool {
        self.current.as_ref().is_some_and(|current| current.session == announcement.session)
    }

    /// Reads a whole complete stream into memory, and tells the sender that it arrived.
    pub async fn read_to_end(mut self) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        loop {
            match self.next().await {
                Ok(Event::Block(block)) => {
                    bytes.extend_from_slice(&block.data);
                    if block.last {
                        self.finish(Ok(())).await;
                        return Ok(bytes);
                    }
                }
                Ok(_) => {}
                Err(error) => {
                    self.finish(Err(error.to_string())).await;
                    return Err(error);
                }
            }
        }
    }

    /// Tells the sender how it went.
    pub async fn finish(mut self, result: Result<(), String>) {
        let owed = result.is_ok() && self.current.as_ref().is_some_and(|current| !current.live);
        let failure = result.err().map(|reason| if reason.is_empty() { "failed".into() } else { reason });
        let verdict = ReceiveRequest { body: Some(Body::Verdict(Verdict { failure: failure.unwrap_or_default() })) };
        let deliver = async {
            loop {
                let _ = self.call.requests.send(verdict.clone());
                // The node ends the call once it has the verdict.
                let end = loop {
                    match self.call.replies.message().await {
                        Ok(Some(_)) => {}
                        end => break end,
                    }
                };
                if end.is_ok() || !owed || self.reconnect().await.is_err() {
                    return;
                }
            }
        };
        let _ = tokio::time::timeout(if owed { VERDICT_PATIENCE } else { VERDICT_PATIENCE / 5 }, deliver).await;
    }

    /// It comes again after a restart of the node, and must then change nothing about a stream that has begun.
    fn on_about(&mut self, about: About) -> Result<(), Error> {
        if self.current.as_ref().is_none_or(|current| current.live) {
            self.version = about.version.map(version::decode).transpose()?;
            self.is_folder = self.version.as_ref().map_or(about.folder, |version| version.record.kind == Kind::Folder);
        }
        Ok(())
    }

    /// The node is not taken at its word, so that the group key alone can install nothing.
    fn check_trust(&self, stream: &Announcement) -> Result<(), Error> {
        let asked = &self.subscription.name;
        let is_trusted = |version: &catalog::Version| {
            let record = &version.record;
            let is_asked_for = *asked == record.name || *asked == format!("{}@{}", record.name, version.number);
            let is_later = record.position > self.options.after.position();
            let is_plain = !stream.live && !stream.datagrams;
            is_asked_for && is_later && is_plain && TrustedKey::any_signed(&self.options.trust, record)
        };
        if self.options.trust.is_empty() || self.version.as_ref().is_some_and(is_trusted) {
            return Ok(());
        }
        Err(Error::Failed("the node offers what is not a later version with the signature of a trusted key".into()))
    }

    fn on_begin(&mut self, announcement: Announcement) -> Result<Option<Event>, Error> {
        announcement.check().map_err(Error::Failed)?;
        if let Some(current) = &self.current {
            if current.session == announcement.session {
                return Ok(None);
            } else if !current.live && (self.next[0].is_some() || !announcement.live) {
                return Err(Error::Failed(TAKEN_OVER.into()));
            }
        }
        self.version.take_if(|version| version.id().0 != announcement.session);
        self.is_folder &= !announcement.live;
        self.check_trust(&announcement)?;
        self.next = vec![None; if announcement.descriptions { announcement.lanes as usize } else { 1 }];
        self.current = Some(announcement.clone());
        Ok(Some(Event::Begin(announcement)))
    }

    fn on_block(&mut self, block: Block) -> Result<Option<Event>, Error> {
        let damaged = |what: &str| Err(Error::Failed(format!("the stream is damaged: {what}")));
        let (Some(current), Some(next)) = (&self.current, self.next.get_mut(block.description as usize)) else {
            return damaged("a block belongs to no stream");
        };
        let due = next.unwrap_or(0);
        if block.seq < due {
            return Ok(None);
        }
        *next = Some(block.seq.saturating_add(1));
        if !current.live {
            self.hasher.update(&block.data);
            if block.seq != due {
                return damaged("a block is missing");
            }
            if block.last {
                let digest = self.hasher.finalize();
                let is_the_versions = self.version.as_ref().is_none_or(|version| digest == version.record.digest);
                if digest != block.digest[..] || !is_the_versions {
                    return damaged("its checksum differs from the sender's");
                }
                self.checksum = Some(Checksum::new(self.hasher.count(), digest.as_bytes()));
            }
        }
        Ok(Some(Event::Block(block)))
    }

    /// Calls again with no offer of a file, on a connection that the node serves from its data threads.
    async fn ask_for_blocks(&mut self) -> Result<(), Error> {
        let subscription = Subscribe { offers_file: false, ..self.resumption() };
        let open = |channel| Call::open(channel, subscription.clone());
        (self._channel, self.call) = self.client.call(Purpose::BulkClient, RESTART_PATIENCE, open).await?;
        self.subscription.offers_file = false;
        self.handover = None;
        Ok(())
    }

    async fn reconnect(&mut self) -> Result<(), Error> {
        let subscription = self.resumption();
        let live = self.current.as_ref().is_some_and(|current| current.live);
        let purpose = if live || subscription.offers_file { Purpose::Client } else { Purpose::BulkClient };
        let open = |channel| Call::open(channel, subscription.clone());
        (self._channel, self.call) = self.client.call_again(purpose, live, open).await?;
        self.handover = None;
        Ok(())
    }

    /// The subscription that carries on from here.
    fn resumption(&self) -> Subscribe {
        let mut subscription = self.subscription.clone();
        let live = self.current.as_ref().is_some_and(|current| current.live);
        // Descriptions have no common position, so they start at the live edge and repeats are dropped.
        if let Some(current) = self.current.as_ref().filter(|current| !current.descriptions)
            && let Some(next) = self.next[0].or((!live).then_some(0))
        {
            subscription.resume = current.session;
            subscription.resume_seq = next;
            subscription.resume_live = live;
        }
        subscription
    }
}
