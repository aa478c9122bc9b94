//! The task that runs one link, from either end. It verifies chunks and calls the member directly.

use std::{
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use socket2::SockRef;
use tokio::{net::TcpStream, sync::mpsc, time::timeout};
use tokio_stream::Stream;
use tonic::{Status, Streaming};
use tracing::debug;
use treecast_member::Input;
use treecast_proto::{Bye, Contact, Frame, Hello, WIRE_VERSION, frame::Body, id::HostId, peer_client::PeerClient};

use super::{
    Purpose,
    dial::{self, Dialer},
    links::{Dial, Item, Ticket},
    live_congestion,
};
use crate::{
    Error,
    driver::Driver,
    tuning::{HANDSHAKE_TIMEOUT, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES},
};

/// Our hello, then whatever is queued. All that is ready goes into one write, which is the only batching.
pub struct Outbox {
    hello: Option<Hello>,
    queue: mpsc::Receiver<Item>,
}

impl Outbox {
    fn new(driver: &Driver, purpose: Purpose, queue: mpsc::Receiver<Item>) -> Self {
        let data = purpose == Purpose::Data;
        let hello = Hello { wire_version: WIRE_VERSION, contact: Some(driver.contact), run: driver.run, data };
        Self { hello: Some(hello), queue }
    }
}

impl Stream for Outbox {
    type Item = Frame;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame>> {
        let body = match self.hello.take() {
            Some(hello) => Some(Body::Hello(hello)),
            None => std::task::ready!(self.queue.poll_recv(context)).map(|item| match item {
                Item::Message(message) => Body::Message(*message),
                Item::Chunk(chunk) => Body::Chunk(Arc::unwrap_or_clone(chunk)),
                Item::Bye => Body::Bye(Bye {}),
            }),
        };
        Poll::Ready(body.map(|body| Frame { body: Some(body) }))
    }
}

/// Runs each link that the driver wants opened.
pub async fn dial_all(driver: Arc<Driver>, mut dials: mpsc::UnboundedReceiver<Dial>) {
    while let Some(next) = dials.recv().await {
        tokio::spawn(dial(driver.clone(), next));
    }
}

async fn dial(driver: Arc<Driver>, Dial { ticket, address, queue, pause }: Dial) {
    if !pause.is_zero() {
        tokio::time::sleep(pause).await;
    }
    if let Err(error) = call(&driver, &ticket, address, queue).await {
        debug!(%error, "cannot open a link");
        if let Err(fatal) = driver.with(|state| state.seeds.on_failure(address, error)) {
            driver.stop(Err(fatal));
        }
    }
    driver.with(|state| state.links.closed(&ticket));
}

async fn call(
    driver: &Arc<Driver>,
    ticket: &Ticket,
    address: SocketAddr,
    queue: mpsc::Receiver<Item>,
) -> Result<(), Error> {
    let purpose = ticket.purpose();
    // Either end of a link may send live data on it.
    let prepare =
        |stream: &TcpStream| (purpose == Purpose::Data).then(|| SockRef::from(stream).try_clone()).transpose();
    let Dialer { keys, .. } = &driver.dialer;
    let (channel, socket) =
        dial::connect_with(keys, driver.dialer.source_for(address), address, purpose, prepare).await?;
    let limit = if purpose == Purpose::Data { MAX_CHUNK_BYTES } else { MAX_MESSAGE_BYTES };
    let mut client = PeerClient::new(channel.clone()).max_decoding_message_size(limit);
    let greeting = async {
        let mut inbound = client.link(Outbox::new(driver, purpose, queue)).await?.into_inner();
        Ok((read_hello(&mut inbound).await?, inbound))
    };
    let ((from, hello), inbound) = timeout(HANDSHAKE_TIMEOUT, greeting)
        .await
        .map_err(|_| Error::unreachable(address, "it sent no hello"))?
        .map_err(|status| Error::from_status(address, &status))?;
    if hello.run == driver.run {
        driver.with(|state| {
            if state.seeds.on_self(address) {
                state.input(Input::Seeds(state.seeds.others()));
            }
        });
        return Ok(());
    }
    driver.with(|state| {
        state.seeds.wrong_keys.on_accepted(address);
        state.links.greeted(ticket, &from, hello.run);
    });
    let steering = async {
        match socket {
            Some(socket) => live_congestion::run(socket).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        () = steering => unreachable!("it never returns"),
        () = read(driver, ticket, from, inbound) => {}
        () = driver.dialer.keys.revoked(&channel.peer_key) => {}
    }
    Ok(())
}

/// Starts a link that a peer opened, and gives what to answer with.
pub async fn accept(driver: Arc<Driver>, mut inbound: Streaming<Frame>) -> Result<Outbox, Status> {
    let (from, hello) = timeout(HANDSHAKE_TIMEOUT, read_hello(&mut inbound))
        .await
        .map_err(|_| Status::deadline_exceeded("no hello came"))??;
    let purpose = if hello.data { Purpose::Data } else { Purpose::Control };
    if hello.run == driver.run {
        // A hello alone tells the caller that it has dialled itself.
        return Ok(Outbox::new(&driver, purpose, mpsc::channel(1).1));
    }
    let (ticket, queue) = driver.with(|state| state.links.accept(&from, hello.run, purpose));
    let outbox = Outbox::new(&driver, purpose, queue);
    tokio::spawn(async move {
        read(&driver, &ticket, from, inbound).await;
        driver.with(|state| state.links.closed(&ticket));
    });
    Ok(outbox)
}

async fn read_hello(inbound: &mut Streaming<Frame>) -> Result<(Contact, Hello), Status> {
    match inbound.message().await?.and_then(|frame| frame.body) {
        Some(Body::Hello(Hello { wire_version, .. })) if wire_version != WIRE_VERSION => {
            Err(Status::failed_precondition(format!(
                "one node speaks version {WIRE_VERSION} of the protocol and the other version {wire_version}"
            )))
        }
        Some(Body::Hello(hello @ Hello { contact: Some(from), .. })) if from.id != 0 && from.port <= 0xffff => {
            Ok((from, hello))
        }
        _ => Err(Status::invalid_argument("a link starts with a hello that names the host")),
    }
}

async fn read(driver: &Arc<Driver>, ticket: &Ticket, from: Contact, mut inbound: Streaming<Frame>) {
    let id = HostId::from_wire(from.id).expect("a hello with no identity is refused");
    let mut warned = false;
    while let Ok(Some(frame)) = inbound.message().await {
        ticket.touch();
        match frame.body {
            Some(Body::Message(message)) => driver.on_message(from, message),
            Some(Body::Chunk(chunk)) if chunk.data.len() <= MAX_CHUNK_BYTES && driver.verify(&chunk) => {
                driver.input(Input::Chunk { from: id, chunk: Arc::new(chunk) });
            }
            Some(Body::Chunk(_)) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(from = %from.address(), "refused a chunk that fails verification");
                }
                driver.input(Input::Corrupt { from: id });
            }
            Some(Body::Bye(_)) => return driver.with(|state| state.links.retire(ticket)),
            // A later release may send kinds that this one does not know.
            Some(Body::Hello(_)) | None => {}
        }
        // A window's worth of chunks may be ready at once, and heartbeats must not wait for all of them.
        tokio::task::coop::consume_budget().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Keys, Node, Options};

    #[tokio::test]
    async fn a_bad_hello_is_refused_with_its_reason() {
        let keys = Keys::parse(&Keys::generate()).unwrap();
        let node = Node::start(Options::new(keys.clone(), ([127, 0, 0, 1], 0).into())).await.unwrap();
        let channel = crate::net::dial::connect(&keys, None, node.address(), Purpose::Control).await.unwrap();
        for (wire_version, reason) in [(WIRE_VERSION + 1, "version"), (WIRE_VERSION, "names the host")] {
            let hello = Frame { body: Some(Body::Hello(Hello { wire_version, ..Hello::default() })) };
            let refusal = PeerClient::new(channel.clone()).link(tokio_stream::once(hello)).await.unwrap_err();
            assert!(refusal.message().contains(reason), "{refusal}");
        }
        node.shutdown().await.unwrap();
    }
}
