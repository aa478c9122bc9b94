//! A parent's end: a queue for each child, which that child's connections drain.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use async_channel::{Receiver, Sender};
use tokio_stream::{Stream, StreamExt};
use treecast_proto::{
    BulkFrame,
    bulk_frame::{Body, Data, Opened},
    id::{HostId, SessionId},
};
use treecast_swarm::Upload;

use crate::{
    files::Spools,
    lock,
    tuning::{MAX_QUEUED_UPLOADS, UPLOAD_WAITING_SWEEPS},
};

/// Only names are queued. A chunk is read from the store when a connection has room for it.
type Queued = (SessionId, Upload);

pub struct Uploads {
    spools: Arc<Spools>,
    queues: Mutex<HashMap<HostId, Queue>>,
}

struct Queue {
    sender: Sender<Queued>,
    /// Each connection has a clone.
    receiver: Receiver<Queued>,
    unconnected_sweeps: u32,
}

impl Default for Queue {
    fn default() -> Self {
        let (sender, receiver) = async_channel::unbounded();
        Self { sender, receiver, unconnected_sweeps: 0 }
    }
}

impl Uploads {
    pub fn new(spools: Arc<Spools>) -> Self {
        Self { spools, queues: Mutex::default() }
    }

    pub fn push(&self, child: HostId, session: SessionId, upload: Upload) {
        let mut queues = lock(&self.queues);
        let queue = queues.entry(child).or_default();
        if queue.sender.len() < MAX_QUEUED_UPLOADS {
            queue.sender.try_send((session, upload)).expect("the queue has no bound, and holds its own receiver");
        }
    }

    /// What to send on a connection that a child has opened.
    pub fn frames(&self, child: HostId, loss_based: bool) -> impl Stream<Item = BulkFrame> + use<> {
        let queue = lock(&self.queues).entry(child).or_default().receiver.clone();
        let spools = self.spools.clone();
        let load = move |(session, upload): Queued| match upload {
            Upload::Page(page) => Some(Body::Page(page.signed().clone())),
            Upload::Chunk { index, .. } => {
                let (_, data) = spools.read(&*spools.get(session)?, index)?;
                Some(Body::Data(Data { session: session.to_wire(), index: index.0, data }))
            }
        };
        let bodies = tokio_stream::once(Body::Opened(Opened { loss_based })).chain(queue.filter_map(load));
        bodies.map(|body| BulkFrame { body: Some(body) })
    }

    /// Drops the queues of children that have no connection. Call it once a second.
    pub fn sweep(&self) {
        lock(&self.queues).retain(|_, queue| {
            let is_connected = queue.receiver.receiver_count() > 1;
            queue.unconnected_sweeps = if is_connected { 0 } else { queue.unconnected_sweeps + 1 };
            queue.unconnected_sweeps <= UPLOAD_WAITING_SWEEPS
        });
    }
}
