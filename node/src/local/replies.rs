//! The queue of what a receiver is told. Whoever fills it bounds it.

use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tonic::Status;
use treecast_proto::receive_reply::Body;

pub struct Reply {
    pub body: Result<Body, Status>,
    /// A file's block holds its share of the receiver's credit until the client takes it.
    pub credit: Option<OwnedSemaphorePermit>,
}

/// The call ends once every clone is dropped. A call that broke is noticed by its own task, so sending never fails.
#[derive(Clone)]
pub struct Replies(mpsc::UnboundedSender<Reply>);

impl Replies {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Reply>) {
        let (sender, queue) = mpsc::unbounded_channel();
        (Self(sender), queue)
    }

    pub fn send(&self, body: Body) {
        let _ = self.0.send(Reply { body: Ok(body), credit: None });
    }

    pub fn send_holding(&self, body: Body, credit: OwnedSemaphorePermit) {
        let _ = self.0.send(Reply { body: Ok(body), credit: Some(credit) });
    }

    pub fn fail(&self, reason: String) {
        let _ = self.0.send(Reply { body: Err(Status::failed_precondition(reason)), credit: None });
    }

    /// Waits until the client has gone.
    pub async fn closed(&self) {
        self.0.closed().await;
    }
}
