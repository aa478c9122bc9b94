//! The `Receive` call: hands a client the live blocks that the member delivers, or a file from its spool.

mod blocks;
mod direct;
mod replies;

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use replies::{Replies, Reply};
use tokio::{runtime::Handle, task::JoinSet};
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};
use tonic::{Status, Streaming, codegen::BoxStream};
use treecast_member::{Input, ReceiverId, Resume};
use treecast_proto::{
    Announcement, Block, Chunk, ReceiveReply, ReceiveRequest, check_name, id, receive_reply, receive_request::Body,
};

use super::RESUME_GRACE;
use crate::{
    driver::{Driver, State},
    files::Spools,
    handover::Mailbox,
};

const MAX_RECEIVERS: usize = 1024;
const MAX_REASON_CHARS: usize = 200;
const WENT_AWAY: &str = "the receiver went away";

/// The local receivers, one for each call.
#[derive(Default)]
pub struct Receivers(HashMap<ReceiverId, Receiver>);

struct Receiver {
    /// The client's own number, which is the same in a call that resumes this one; or zero.
    token: u64,
    /// The member runs only a few megabytes of a live stream ahead of what is consumed.
    replies: Replies,
    descriptions: bool,
    resume: Option<Resume>,
    offers_file: bool,
    /// What serves it a file, one way or the other. Dropping these stops that.
    blocks: JoinSet<()>,
    direct: Option<direct::Writing>,
}

impl Receivers {
    pub fn begin(&mut self, id: ReceiverId, announcement: Announcement, spools: &Arc<Spools>, runtime: &Handle) {
        let Some(receiver) = self.0.get_mut(&id) else { return };
        receiver.descriptions = announcement.descriptions;
        let (session, replies) = (announcement.session, receiver.replies.clone());
        let spool = spools.get(session);
        let mailbox = spool.as_ref().filter(|_| receiver.offers_file).and_then(|_| Mailbox::open().ok());
        if let Some(mailbox) = &mailbox {
            replies.send(receive_reply::Body::Handover(mailbox.handover.clone()));
        }
        let signer = Bytes::copy_from_slice(announcement.key());
        replies.send(receive_reply::Body::Begin(Announcement { signer, ..announcement }));
        match (spool, mailbox) {
            (Some(spool), Some(mailbox)) => match direct::start(spools.clone(), spool, mailbox, replies.clone()) {
                Ok(writing) => receiver.direct = Some(writing),
                Err(error) => replies.fail(format!("the node cannot start a thread: {error}")),
            },
            (Some(spool), None) => {
                let from = receiver
                    .resume
                    .filter(|resume| resume.session.to_wire() == session)
                    .map_or(0, |resume| resume.seq.0);
                receiver.blocks.spawn_on(blocks::serve(spools.clone(), spool, from, replies), runtime);
            }
            // A live stream, or a file whose spool has just failed, as the member is about to say.
            (None, _) => {}
        }
    }

    pub fn deliver(&self, id: ReceiverId, chunk: Arc<Chunk>) {
        let Chunk { lane, seq, data, stamp_us, entry, tables, last, digest, .. } = Arc::unwrap_or_clone(chunk);
        let description = if self.0.get(&id).is_some_and(|receiver| receiver.descriptions) { lane } else { 0 };
        let block = Block { data, description, seq, stamp_us, entry, tables, last, digest };
        self.tell(id, receive_reply::Body::Block(block));
    }

    pub fn skipped(&self, id: ReceiverId, blocks: u64) {
        self.tell(id, receive_reply::Body::Skipped(blocks));
    }

    pub fn fail(&self, id: ReceiverId, reason: String) {
        self.0.get(&id).into_iter().for_each(|receiver| receiver.replies.fail(reason.clone()));
    }

    fn tell(&self, id: ReceiverId, body: receive_reply::Body) {
        if let Some(receiver) = self.0.get(&id) {
            receiver.replies.send(body);
        }
    }
}

pub async fn serve(
    driver: Arc<Driver>,
    mut inbound: Streaming<ReceiveRequest>,
) -> Result<BoxStream<ReceiveReply>, Status> {
    let Some(Body::Subscribe(ask)) = super::first(&mut inbound).await?.and_then(|request| request.body) else {
        return Err(Status::invalid_argument("the first message must be `subscribe`"));
    };
    check_name(&ask.name).map_err(Status::invalid_argument)?;
    let (receiver, token) = (crate::random_id(), ask.receiver);
    let (replies, queue) = Replies::new();
    driver.with(|state| {
        let earlier = state.receivers.0.iter().find(|(_, old)| token != 0 && old.token == token).map(|(&id, _)| id);
        if state.receivers.0.len() >= MAX_RECEIVERS && earlier.is_none() {
            return Err(Status::resource_exhausted(format!("the node already has {MAX_RECEIVERS} receivers")));
        }
        let resume = id::SessionId::from_wire(ask.resume).map(|session| Resume {
            session,
            seq: id::Seq(ask.resume_seq),
            live: ask.resume_live,
        });
        let entry = Receiver {
            token,
            replies: replies.clone(),
            descriptions: false,
            resume,
            offers_file: ask.offers_file,
            blocks: JoinSet::new(),
            direct: None,
        };
        state.receivers.0.insert(receiver, entry);
        state.input(Input::Subscribe { receiver, name: ask.name, next: ask.next, resume });
        // In this order, so that the host is never without a receiver and the sender sees no failure.
        if let Some(id) = earlier {
            state.receivers.0.remove(&id);
            state.input(Input::Replaced(id));
        }
        Ok(())
    })?;

    let waiter = driver.clone();
    tokio::spawn(async move {
        let verdict = tokio::select! {
            biased;
            Some(verdict) = read_verdict(inbound) => Some(verdict),
            () = replies.closed() => None,
        };
        match verdict {
            Some(result) => waiter.with(|state| unsubscribe(state, receiver, result)),
            None => waiter.later(RESUME_GRACE, move |state| {
                unsubscribe(state, receiver, Err(WENT_AWAY.into()));
            }),
        }
    });
    // tonic takes the next reply only when the client's window has room for it.
    Ok(Box::pin(UnboundedReceiverStream::new(queue).map(move |Reply { body, credit }| {
        if let (Ok(receive_reply::Body::Block(block)), None) = (&body, credit) {
            driver.input(Input::Consumed { receiver, bytes: block.data.len() });
        }
        body.map(|body| ReceiveReply { body: Some(body) })
    })))
}

async fn read_verdict(mut inbound: Streaming<ReceiveRequest>) -> Option<Result<(), String>> {
    loop {
        if let Some(Body::Verdict(verdict)) = inbound.message().await.ok()??.body {
            // The reason travels through Raft to the sender's terminal.
            let reason = verdict.failure.chars().filter(|c| !c.is_control()).take(MAX_REASON_CHARS);
            return Some(if verdict.failure.is_empty() { Ok(()) } else { Err(reason.collect()) });
        }
    }
}

fn unsubscribe(state: &mut State, receiver: ReceiverId, result: Result<(), String>) {
    if state.receivers.0.remove(&receiver).is_some() {
        state.input(Input::Unsubscribe { receiver, result });
    }
}
