//! Standing by for a live stream's sender.
//!
//! The standby's node calls the source's node directly, and gets a sign of life twenty times a second. So a fault in
//! the tree between them is not taken for the sender's death.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, codegen::BoxStream};
use treecast_proto::{
    Announcement, SignOfLife, StandByReply, WatchRequest, check_name, id::SessionId, peer_client::PeerClient,
    stand_by_reply::Body,
};

use crate::{
    driver::Driver,
    net::Purpose,
    tuning::{FIRST_SENDER_PATIENCE, HANDSHAKE_TIMEOUT, SIGN_OF_LIFE_PERIOD, SOURCE_SILENCE, STREAM_POLL_PERIOD},
};

type Replies = mpsc::Sender<Result<StandByReply, Status>>;

/// The `StandBy` call.
pub fn serve(driver: Arc<Driver>, name: String) -> Result<BoxStream<StandByReply>, Status> {
    check_name(&name).map_err(Status::invalid_argument)?;
    if !driver.contact.dialable() {
        return Err(Status::failed_precondition("a node that only dials out cannot be a source"));
    }
    let (replies, outbound) = mpsc::channel(4);
    tokio::spawn(async move {
        tokio::select! {
            () = replies.closed() => {}
            dead = stand_by(&driver, &name, &replies) => {
                let _ = replies.send(Ok(StandByReply { body: Some(Body::TakeOver(dead)) })).await;
            }
        }
    });
    Ok(Box::pin(ReceiverStream::new(outbound)))
}

/// Returns when the stream needs a sender, with the session that has lost its own, as it travels.
async fn stand_by(driver: &Arc<Driver>, name: &str, replies: &Replies) -> u64 {
    let running = || driver.with(|state| state.member().newest(name).filter(|newest| !newest.finished).cloned());
    // The two senders are often started together, and the standby must not come first.
    let mut due = Instant::now() + FIRST_SENDER_PATIENCE;
    let mut current = loop {
        if driver.vitals().leader.is_none() {
            due = Instant::now() + FIRST_SENDER_PATIENCE;
        }
        match running() {
            Some(current) => break current,
            None if Instant::now() >= due => return 0,
            None => sleep(SIGN_OF_LIFE_PERIOD).await,
        }
    };
    loop {
        let _ = replies.send(Ok(StandByReply { body: Some(Body::Sender(current.source_name.clone())) })).await;
        let is_replaced = async {
            while running().is_some_and(|running| running.session == current.session) {
                sleep(STREAM_POLL_PERIOD).await;
            }
        };
        // The group's own word covers a source that this node cannot call, or that runs an older release. It may
        // also lose sight of a source for a moment, so it counts only while no sign of life has come.
        let first_sign = tokio::select! {
            watch = start_watch(driver, &current) => Some(watch),
            () = is_replaced => None,
        };
        if let Some(watch) = first_sign {
            watch.await;
        }
        match running().filter(|running| running.session != current.session) {
            Some(successor) => current = successor,
            None => return current.session,
        }
    }
}

/// Calls the source until it answers. What this gives ends when the signs of life do.
async fn start_watch(driver: &Driver, stream: &Announcement) -> impl Future<Output = ()> + use<> {
    let call = async || {
        let channel = driver.dialer.connect(stream.source?.address(), Purpose::Control).await.ok()?;
        let mut client = PeerClient::new(channel);
        let began = Instant::now();
        let signs =
            timeout(HANDSHAKE_TIMEOUT, client.watch(WatchRequest { session: stream.session })).await.ok()?.ok()?;
        Some((client, signs.into_inner(), began.elapsed()))
    };
    let (client, mut signs, rtt): (_, _, Duration) = loop {
        match call().await {
            Some(answer) => break answer,
            None => sleep(STREAM_POLL_PERIOD).await,
        }
    };
    // A lost sign holds the next ones up for a round trip, and its repeat may be lost too.
    let patience = SOURCE_SILENCE + 2 * rtt;
    async move {
        while let Ok(Ok(Some(_))) = timeout(patience, signs.message()).await {}
        drop(client);
    }
}

/// The `Watch` call.
pub fn signs_of_life(driver: Arc<Driver>, request: WatchRequest) -> BoxStream<SignOfLife> {
    let (signs, outbound) = mpsc::channel(1);
    tokio::spawn(async move {
        let Some(session) = SessionId::from_wire(request.session) else { return };
        while driver.with(|state| state.senders.is_attended(session)) && signs.send(Ok(SignOfLife {})).await.is_ok() {
            sleep(SIGN_OF_LIFE_PERIOD).await;
        }
    });
    Box::pin(ReceiverStream::new(outbound))
}
