//! The `Receive` call: hands a client the live blocks that the member delivers, or a file from a spool.

mod ask;
mod blocks;
mod direct;
mod feed;
mod finder;
mod reception;

use std::sync::Arc;

use ask::Ask;
use finder::Finder;
use reception::Reception;
use tokio::sync::OwnedSemaphorePermit;
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};
use tonic::{Status, Streaming, codegen::BoxStream};
use treecast_member::Input;
use treecast_proto::{ReceiveReply, ReceiveRequest, receive_reply, receive_request::Body};

use super::opening::first;
use crate::{
    driver::Driver,
    local::{Replies, Reply},
    tuning::{MAX_REASON_CHARS, RESUME_GRACE},
    versions::Versions,
};

/// `place` is the call's share of the node's limit on receivers.
pub async fn serve(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    place: OwnedSemaphorePermit,
    mut inbound: Streaming<ReceiveRequest>,
) -> Result<BoxStream<ReceiveReply>, Status> {
    let Some(Body::Subscribe(subscribe)) = first(&mut inbound).await?.and_then(|request| request.body) else {
        return Err(Status::invalid_argument("the first message must be `subscribe`"));
    };
    let receiver = crate::random_id();
    let (replies, queue) = Replies::new();
    let mut finder =
        Finder::new(driver.clone(), versions.clone(), receiver, Ask::from_wire(subscribe)?, replies.clone());
    // Before the call is answered, so that a stream which starts after that is received from its first block.
    finder.review().map_err(Status::failed_precondition)?;
    let reception = Reception::new(driver.clone(), versions, replies.clone(), finder);
    tokio::spawn(async move {
        attend(reception, inbound, replies).await;
        drop(place);
    });
    // tonic takes the next reply only when the client's window has room for it.
    Ok(Box::pin(UnboundedReceiverStream::new(queue).map(move |Reply { body, credit }| {
        if let (Ok(receive_reply::Body::Block(block)), None) = (&body, credit) {
            driver.input(Input::Consumed { receiver, bytes: block.data.len() });
        }
        body.map(|body| ReceiveReply { body: Some(body) })
    })))
}

/// Runs a reception until the client gives its verdict, or has gone and not come back.
async fn attend(mut reception: Reception, inbound: Streaming<ReceiveRequest>, replies: Replies) {
    let verdict = tokio::select! {
        biased;
        Some(verdict) = read_verdict(inbound) => Some(verdict),
        () = replies.closed() => None,
        Err(reason) = reception.run() => {
            replies.fail(reason.clone());
            Some(Err(reason))
        }
    };
    match verdict {
        Some(verdict) => reception.end(verdict),
        None => tokio::time::sleep(RESUME_GRACE).await,
    }
}

async fn read_verdict(mut inbound: Streaming<ReceiveRequest>) -> Option<Result<(), String>> {
    loop {
        if let Some(Body::Verdict(verdict)) = inbound.message().await.ok()??.body {
            return Some(if verdict.failure.is_empty() { Ok(()) } else { Err(plain_reason(&verdict.failure)) });
        }
    }
}

/// A client's reason travels through the group to other people's terminals.
pub fn plain_reason(reason: &str) -> String {
    reason.chars().filter(|c| !c.is_control()).take(MAX_REASON_CHARS).collect()
}
