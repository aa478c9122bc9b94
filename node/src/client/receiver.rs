//! Receiving a stream: in order, once, and for a complete stream verified from end to end.

use std::{fs::File, time::Duration};

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use treecast_proto::{
    Announcement, Block, ReceiveReply, ReceiveRequest,
    receive_reply::{self, Handover},
    receive_request::{Body, Subscribe, Verdict},
};

use super::{Client, RESTART_PATIENCE, START_PATIENCE, Stub};
use crate::{Error, handover, net::Purpose};

/// How long a verdict may take to reach a node that is restarting. The data is safe by then either way.
const VERDICT_PATIENCE: Duration = Duration::from_secs(5);
const TAKEN_OVER: &str = "another stream of the same name took over before the end";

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
    client: Client,
    subscription: Subscribe,
    _stub: Stub,
    call: Call,
    current: Option<Announcement>,
    /// For each description, the first block not given yet; `None` before the first.
    next: Vec<Option<u64>>,
    hasher: blake3::Hasher,
    /// The node waits to be handed a file, and sends no blocks on this call.
    handover: Option<Handover>,
}

struct Call {
    requests: mpsc::UnboundedSender<ReceiveRequest>,
    replies: Streaming<ReceiveReply>,
}

impl Call {
    async fn open(mut stub: Stub, subscription: Subscribe) -> Result<Self, Status> {
        let (requests, queue) = mpsc::unbounded_channel();
        let _ = requests.send(ReceiveRequest { body: Some(Body::Subscribe(subscription)) });
        Ok(Self { requests, replies: stub.receive(UnboundedReceiverStream::new(queue)).await?.into_inner() })
    }
}

impl Receiver {
    pub(super) async fn start(client: Client, name: &str, next: bool) -> Result<Self, Error> {
        let subscription = Subscribe {
            name: name.into(),
            next,
            receiver: crate::random_id(),
            offers_file: true,
            ..Subscribe::default()
        };
        let (_stub, call) =
            client.call(Purpose::Client, START_PATIENCE, |stub| Call::open(stub, subscription.clone())).await?;
        Ok(Self {
            client,
            subscription,
            _stub,
            call,
            current: None,
            next: Vec::new(),
            hasher: blake3::Hasher::new(),
            handover: None,
        })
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
        if self.handover.take_if(|offer| handover::send(offer, file).is_ok()).is_none() {
            return Ok(None);
        }
        loop {
            let reply = self.call.replies.message().await;
            match self.client.sift(reply)?.map(|reply| reply.body) {
                Some(Some(receive_reply::Body::Written(written))) if written.digest.is_empty() => {
                    progress(written.bytes)
                }
                Some(Some(receive_reply::Body::Written(written))) => return Ok(Some(written.bytes)),
                // The node has restarted, and writes the file again.
                Some(Some(receive_reply::Body::Handover(offer))) => handover::send(&offer, file)
                    .map_err(|error| Error::Failed(format!("cannot hand the output to the node again: {error}")))?,
                Some(Some(receive_reply::Body::Begin(other))) if self.is_current(&other) => {}
                Some(Some(receive_reply::Body::Begin(_))) => return Err(Error::Failed(TAKEN_OVER.into())),
                Some(Some(receive_reply::Body::Block(_) | receive_reply::Body::Skipped(_))) => {
                    return Err(Error::Failed("the node came back unable to write the output".into()));
                }
                Some(None) => {}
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

    fn on_begin(&mut self, announcement: Announcement) -> Result<Option<Event>, Error> {
        announcement.check().map_err(Error::Failed)?;
        if let Some(current) = &self.current {
            if current.session == announcement.session {
                return Ok(None);
            } else if !current.live && self.next[0].is_some() {
                return Err(Error::Failed(TAKEN_OVER.into()));
            }
        }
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
            } else if block.last && self.hasher.finalize() != block.digest[..] {
                return damaged("its checksum differs from the sender's");
            }
        }
        Ok(Some(Event::Block(block)))
    }

    /// Calls again with no offer of a file, on a connection that the node serves from its data threads.
    async fn ask_for_blocks(&mut self) -> Result<(), Error> {
        let subscription = Subscribe { offers_file: false, ..self.resumption() };
        let open = |stub| Call::open(stub, subscription.clone());
        (self._stub, self.call) = self.client.call(Purpose::BulkClient, RESTART_PATIENCE, open).await?;
        self.subscription.offers_file = false;
        self.handover = None;
        Ok(())
    }

    async fn reconnect(&mut self) -> Result<(), Error> {
        let subscription = self.resumption();
        let live = self.current.as_ref().is_some_and(|current| current.live);
        let purpose = if live || subscription.offers_file { Purpose::Client } else { Purpose::BulkClient };
        let open = |stub| Call::open(stub, subscription.clone());
        (self._stub, self.call) = self.client.call_again(purpose, live, open).await?;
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
            (subscription.resume, subscription.resume_seq, subscription.resume_live) = (current.session, next, live);
        }
        subscription
    }
}
