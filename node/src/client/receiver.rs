//! Receiving a stream: in order, once, and for a complete stream verified from end to end.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use treecast_proto::{
    Announcement, Block, ReceiveReply, ReceiveRequest, receive_reply,
    receive_request::{Body, Subscribe, Verdict},
};

use super::{Client, START_PATIENCE, Stub};
use crate::Error;

/// How long a verdict may take to reach a node that is restarting. The data is safe by then either way.
const VERDICT_PATIENCE: Duration = Duration::from_secs(5);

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
        let subscription = Subscribe { name: name.into(), next, receiver: crate::random_id(), ..Subscribe::default() };
        let (_stub, call) = client.call(START_PATIENCE, |stub| Call::open(stub, subscription.clone())).await?;
        Ok(Self { client, subscription, _stub, call, current: None, next: Vec::new(), hasher: blake3::Hasher::new() })
    }

    /// Waits for the next event. No event is lost if the wait is given up.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let reply = self.call.replies.message().await;
            let event = match self.client.sift(reply)?.map(|reply| reply.body) {
                Some(Some(receive_reply::Body::Begin(announcement))) => self.on_begin(announcement)?,
                Some(Some(receive_reply::Body::Block(block))) => self.on_block(block)?,
                Some(Some(receive_reply::Body::Skipped(blocks))) => Some(Event::Skipped(blocks)),
                Some(None) => None,
                None => self.reconnect().await.map(|()| None)?,
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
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
                return Err(Error::Failed("another stream of the same name took over before the end".into()));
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

    async fn reconnect(&mut self) -> Result<(), Error> {
        let mut subscription = self.subscription.clone();
        let live = self.current.as_ref().is_some_and(|current| current.live);
        // Descriptions have no common position, so they start at the live edge and repeats are dropped.
        if let Some(current) = self.current.as_ref().filter(|current| !current.descriptions)
            && let Some(next) = self.next[0].or((!live).then_some(0))
        {
            (subscription.resume, subscription.resume_seq, subscription.resume_live) = (current.session, next, live);
        }
        (self._stub, self.call) = self.client.call_again(live, |stub| Call::open(stub, subscription.clone())).await?;
        Ok(())
    }
}
