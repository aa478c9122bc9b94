//! The member's local receivers, and where its news for each goes.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use tokio::sync::mpsc;
use treecast_member::ReceiverId;
use treecast_proto::{Announcement, Block, Chunk, id::SessionId, receive_reply::Body};

use super::replies::Replies;
use crate::files::{Spool, Spools};

/// What the task behind a receiver is told.
pub enum Notice {
    /// A live stream has begun. It goes straight to the client.
    Live,
    /// A file has begun, and arrives in this spool.
    File {
        announcement: Box<Announcement>,
        spool: Arc<Spool>,
    },
    Failed(String),
}

/// Who listens behind a receiver.
#[derive(Clone, Default)]
pub struct Listener {
    /// A client's own number, which is the same in a call that resumes this one.
    pub token: Option<u64>,
    /// Takes live streams. The member runs only a few megabytes ahead of what is consumed.
    pub client: Option<Replies>,
}

#[derive(Default)]
pub struct Receivers(HashMap<ReceiverId, Receiver>);

struct Receiver {
    listener: Listener,
    notices: mpsc::UnboundedSender<Notice>,
    descriptions: bool,
}

impl Receivers {
    pub fn add(&mut self, id: ReceiverId, listener: Listener) -> mpsc::UnboundedReceiver<Notice> {
        let (notices, queue) = mpsc::unbounded_channel();
        self.0.insert(id, Receiver { listener, notices, descriptions: false });
        queue
    }

    /// Says whether the receiver was listed.
    pub fn remove(&mut self, id: ReceiverId) -> bool {
        self.0.remove(&id).is_some()
    }

    /// The receiver of an earlier call with this token.
    pub fn with_token(&self, token: u64) -> Option<ReceiverId> {
        self.0.iter().find(|(_, receiver)| receiver.listener.token == Some(token)).map(|(&id, _)| id)
    }

    pub fn begin(&mut self, id: ReceiverId, announcement: Announcement, spools: &Spools) {
        let Some(receiver) = self.0.get_mut(&id) else { return };
        receiver.descriptions = announcement.descriptions;
        if announcement.live {
            let signer = Bytes::copy_from_slice(announcement.key());
            receiver.tell_client(Body::Begin(Announcement { signer, ..announcement }));
            receiver.notify(Notice::Live);
        } else if let Some(spool) = SessionId::from_wire(announcement.session).and_then(|session| spools.get(session)) {
            // A spool that is missing has just failed, as the member is about to say.
            receiver.notify(Notice::File { announcement: Box::new(announcement), spool });
        }
    }

    pub fn deliver(&self, id: ReceiverId, chunk: Arc<Chunk>) {
        let Some(receiver) = self.0.get(&id) else { return };
        let Chunk { lane, seq, data, stamp_us, entry, tables, last, digest, .. } = Arc::unwrap_or_clone(chunk);
        let description = if receiver.descriptions { lane } else { 0 };
        receiver.tell_client(Body::Block(Block { data, description, seq, stamp_us, entry, tables, last, digest }));
    }

    pub fn skipped(&self, id: ReceiverId, blocks: u64) {
        if let Some(receiver) = self.0.get(&id) {
            receiver.tell_client(Body::Skipped(blocks));
        }
    }

    pub fn fail(&self, id: ReceiverId, reason: String) {
        if let Some(receiver) = self.0.get(&id) {
            receiver.notify(Notice::Failed(reason));
        }
    }
}

impl Receiver {
    fn tell_client(&self, body: Body) {
        if let Some(client) = &self.listener.client {
            client.send(body);
        }
    }

    fn notify(&self, notice: Notice) {
        // A task that has ended removes its receiver.
        let _ = self.notices.send(notice);
    }
}
