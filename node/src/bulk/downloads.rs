//! A child's end: the connections to each parent, and what comes in on them.

use std::{
    collections::HashMap,
    future::poll_fn,
    pin::Pin,
    sync::{Arc, Mutex},
    task::Poll,
    time::{Duration, Instant},
};

use tokio::{
    runtime::Handle,
    task::{AbortHandle, JoinSet},
    time::timeout,
};
use tokio_stream::Stream;
use tonic::Streaming;
use tracing::{debug, warn};
use treecast_member::Input;
use treecast_proto::{
    BulkFrame, BulkRequest, Contact,
    bulk_frame::{Body, Data},
    id::{HostId, SessionId},
    peer_client::PeerClient,
};
use treecast_swarm::Event;

use crate::{
    Error,
    files::Spools,
    inbox::Inbox,
    lock,
    net::{
        Purpose,
        dial::{self, Channel, Dialer},
    },
    signing::open_page,
    tuning::{
        DOWNLOAD_BATCH_BYTES, DOWNLOAD_IDLE_SWEEPS, HANDSHAKE_TIMEOUT, MAX_CHUNK_BYTES, MAX_CONNECTIONS_PER_PARENT,
        RTT_PER_CONNECTION,
    },
};

pub struct Downloads {
    runtime: Handle,
    context: Arc<Context>,
    parents: Mutex<HashMap<Contact, Parent>>,
}

/// What every connection needs.
struct Context {
    me: Contact,
    dialer: Dialer,
    spools: Arc<Spools>,
    inbox: Inbox,
}

struct Parent {
    task: AbortHandle,
    idle_sweeps: u32,
}

struct Connection {
    channel: Channel,
    frames: Streaming<BulkFrame>,
    rtt: Duration,
    loss_based: bool,
}

impl Downloads {
    pub fn new(runtime: Handle, me: Contact, dialer: Dialer, spools: Arc<Spools>, inbox: Inbox) -> Self {
        Self { runtime, context: Arc::new(Context { me, dialer, spools, inbox }), parents: Mutex::default() }
    }

    /// Connects to a parent, unless there is a connection already.
    pub fn keep_open(&self, parent: Contact) {
        let mut parents = lock(&self.parents);
        match parents.get_mut(&parent).filter(|known| !known.task.is_finished()) {
            Some(known) => known.idle_sweeps = 0,
            None => {
                let task = self.runtime.spawn(self.context.clone().fetch_from(parent)).abort_handle();
                parents.insert(parent, Parent { task, idle_sweeps: 0 });
            }
        }
    }

    /// Closes idle connections. Call it once a second.
    pub fn sweep(&self) {
        lock(&self.parents).retain(|_, parent| {
            parent.idle_sweeps += 1;
            if parent.idle_sweeps > DOWNLOAD_IDLE_SWEEPS {
                parent.task.abort();
            }
            !parent.task.is_finished()
        });
    }
}

impl Context {
    /// Runs a parent's connections until any of them ends.
    async fn fetch_from(self: Arc<Self>, parent: Contact) {
        let Some(id) = HostId::from_wire(parent.id) else { return };
        match self.connect(parent).await {
            Ok(first) => {
                let mut connections = JoinSet::new();
                for _ in 1..connections_for(first.rtt, first.loss_based) {
                    let context = self.clone();
                    connections.spawn(async move {
                        if let Ok(connection) = context.connect(parent).await {
                            return context.receive(id, connection).await;
                        }
                        // The others still work.
                        std::future::pending().await
                    });
                }
                connections.spawn(self.clone().receive(id, first));
                connections.join_next().await;
            }
            Err(error) => debug!(%error, "cannot open a connection for files"),
        }
        self.inbox.put(Input::BulkDown { parent: id });
    }

    async fn connect(&self, parent: Contact) -> Result<Connection, Error> {
        let (address, began) = (parent.address(), Instant::now());
        let source = self.dialer.source_for(address);
        let (channel, rtt) =
            dial::connect_with(&self.dialer.keys, source, address, Purpose::Bulk, |_| Ok(began.elapsed())).await?;
        let mut client = PeerClient::new(channel.clone()).max_decoding_message_size(MAX_CHUNK_BYTES);
        let open = async {
            let mut frames = client.bulk(BulkRequest { contact: Some(self.me) }).await?.into_inner();
            Ok((frames.message().await?, frames))
        };
        let (first, frames) = timeout(HANDSHAKE_TIMEOUT, open)
            .await
            .map_err(|_| Error::unreachable(address, "it does not answer"))?
            .map_err(|status| Error::from_status(address, &status))?;
        let loss_based = matches!(first.and_then(|frame| frame.body), Some(Body::Opened(opened)) if opened.loss_based);
        Ok(Connection { channel, frames, rtt, loss_based })
    }

    async fn receive(self: Arc<Self>, from: HostId, mut connection: Connection) {
        let read = async {
            while let Some(bodies) = next_batch(&mut connection.frames).await {
                self.take_in(from, bodies);
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = read => {}
            () = self.dialer.keys.revoked(&connection.channel.peer_key) => {}
        }
    }

    fn take_in(&self, from: HostId, bodies: Vec<Body>) {
        let mut chunks: Vec<Data> = Vec::new();
        for body in bodies {
            match body {
                Body::Data(data) => chunks.push(data),
                Body::Page(signed) => self.inbox.put(match open_page(signed) {
                    Some(page) => Input::File {
                        session: page.session(),
                        event: Event::PageArrived { from, page: Arc::new(page) },
                    },
                    None => {
                        warn!(%from, "refused a page that fails verification");
                        Input::Corrupt { from }
                    }
                }),
                Body::Opened(_) => {}
            }
        }
        for run in chunks.chunk_by(|a, b| a.session == b.session) {
            if let Some(session) = SessionId::from_wire(run[0].session) {
                self.spools.add_chunks(from, session, run);
            }
        }
    }
}

/// Waits for one frame, and takes with it those that have arrived already. `None` once the connection has ended.
async fn next_batch(frames: &mut Streaming<BulkFrame>) -> Option<Vec<Body>> {
    let mut bodies = Vec::from_iter(frames.message().await.ok()??.body);
    let mut bytes = 0;
    while bytes < DOWNLOAD_BATCH_BYTES {
        let ready = poll_fn(|context| Poll::Ready(Pin::new(&mut *frames).poll_next(context))).await;
        // After an error or the end, the next wait finds the end too.
        let Poll::Ready(Some(Ok(frame))) = ready else { break };
        bytes += prost::Message::encoded_len(&frame);
        bodies.extend(frame.body);
    }
    Some(bodies)
}

/// How many connections it takes to fill a path.
fn connections_for(rtt: Duration, loss_based: bool) -> u32 {
    if !loss_based {
        return 1;
    }
    (2 + rtt.div_duration_f64(RTT_PER_CONNECTION) as u32).min(MAX_CONNECTIONS_PER_PARENT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_path_without_bbr_gets_several_connections() {
        let count = |rtt_ms, loss_based| connections_for(Duration::from_millis(rtt_ms), loss_based);
        assert_eq!([count(150, false), count(30, true), count(300, true)], [1, 3, MAX_CONNECTIONS_PER_PARENT]);
    }
}
