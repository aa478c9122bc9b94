//! Receiving a live stream with no connection between, and never a file of the same name.

use std::sync::Arc;

use tokio::sync::mpsc;
use treecast_member::{Input, ReceiverId};
use treecast_proto::{Announcement, Block, receive_reply::Body};

use crate::{
    Error,
    driver::Driver,
    local::{Listener, Notice, Replies, Reply},
    subscription::{Subscription, Wanted},
};

/// The group's live streams.
#[derive(Clone)]
pub struct LiveStreams(pub(crate) Arc<Driver>);

/// What a live stream's receiver is told.
pub enum LiveEvent {
    /// The blocks that follow are from this run of the sender.
    Begin(Box<Announcement>),
    /// The next block.
    Block(Block),
    /// Some blocks could not be repaired in time.
    Gap,
}

/// A receiver of a live stream, which need not have started.
pub struct LiveFeed {
    driver: Arc<Driver>,
    id: ReceiverId,
    /// `None` once it has ended.
    subscription: Option<Subscription>,
    replies: mpsc::UnboundedReceiver<Reply>,
}

impl LiveStreams {
    /// Whether a live stream of this name is being sent.
    pub fn is_running(&self, name: &str) -> bool {
        self.0.with(|state| state.member().newest(name).is_some_and(|stream| stream.live && !stream.finished))
    }

    /// Receives the stream that runs now, or else the next.
    pub fn subscribe(&self, name: &str) -> LiveFeed {
        let (client, replies) = Replies::new();
        let id = crate::random_id();
        let wanted = Wanted { name: name.into(), next: true, resume: None };
        let subscription = Subscription::start(&self.0, id, Listener { token: None, client: Some(client) }, wanted);
        LiveFeed { driver: self.0.clone(), id, subscription: Some(subscription), replies }
    }
}

impl LiveFeed {
    /// Waits for the next event. None follows a block that is the `last`.
    pub async fn next(&mut self) -> Result<LiveEvent, Error> {
        loop {
            let subscription =
                self.subscription.as_mut().ok_or_else(|| Error::Failed("the stream has ended".into()))?;
            let body = tokio::select! {
                biased;
                Some(reply) = self.replies.recv() => reply.body,
                notice = subscription.notice() => match notice {
                    Notice::Live => continue,
                    Notice::File { .. } => return Err(Error::Invalid("the stream is a file, and not live".into())),
                    Notice::Failed(reason) => return Err(Error::Failed(reason)),
                },
            };
            match body {
                Ok(Body::Begin(announcement)) => return Ok(LiveEvent::Begin(Box::new(announcement))),
                Ok(Body::Skipped(_)) => return Ok(LiveEvent::Gap),
                Ok(Body::Block(block)) => {
                    self.driver.input(Input::Consumed { receiver: self.id, bytes: block.data.len() });
                    // Each description can be played alone.
                    if block.description != 0 {
                        continue;
                    }
                    if let Some(subscription) = self.subscription.take_if(|_| block.last) {
                        subscription.end(Ok(()));
                    }
                    return Ok(LiveEvent::Block(block));
                }
                _ => {}
            }
        }
    }
}

impl Drop for LiveFeed {
    /// A viewer that leaves is no failure of the sender's.
    fn drop(&mut self) {
        if let Some(subscription) = self.subscription.take() {
            subscription.give_way();
        }
    }
}
