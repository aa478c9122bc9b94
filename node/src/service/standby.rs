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
    Announcement, SignOfLife, StandByReply, StandByRequest, WatchRequest, check_name, id::SessionId,
    peer_client::PeerClient, stand_by_reply::Body,
};

use super::send::Prepared;
use crate::{
    driver::Driver,
    net::Purpose,
    tuning::{
        FIRST_SENDER_PATIENCE, HANDSHAKE_TIMEOUT, SIGN_OF_LIFE_PERIOD, SOURCE_SILENCE, STANDBY_TURN, STREAM_POLL_PERIOD,
    },
    versions::Versions,
};

type Replies = mpsc::Sender<Result<StandByReply, Status>>;

/// The `StandBy` call.
pub fn serve(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    request: StandByRequest,
) -> Result<BoxStream<StandByReply>, Status> {
    let StandByRequest { name, start } = request;
    check_name(&name).map_err(Status::invalid_argument)?;
    if !driver.contact.dialable() {
        return Err(Status::failed_precondition("a node that only dials out cannot be a source"));
    } else if start.as_ref().is_some_and(|start| start.name != name || !start.live) {
        return Err(Status::invalid_argument("`start` must be that of the live stream which is named"));
    }
    let prepared = start.map(|start| Prepared::new(driver.clone(), versions, start)).transpose()?;
    let (replies, outbound) = mpsc::channel(4);
    tokio::spawn(async move {
        let session = prepared.as_ref().map(|prepared| prepared.session);
        tokio::select! {
            () = replies.closed() => {}
            dead = stand_by(&driver, &name, session, &replies) => {
                let prepared = session.map_or(0, SessionId::to_wire);
                let _ = replies.send(Ok(StandByReply { body: Some(Body::TakeOver(dead)), prepared })).await;
            }
        }
    });
    Ok(Box::pin(ReceiverStream::new(outbound)))
}

/// Returns when the stream needs a sender, with the session that has lost its own, as it travels.
async fn stand_by(driver: &Arc<Driver>, name: &str, prepared: Option<SessionId>, replies: &Replies) -> u64 {
    let running = || driver.with(|state| state.member().newest(name).filter(|newest| !newest.finished).cloned());
    // Each standby that comes before this one is given time to be heard.
    let wait_for_turn = async || {
        let before = prepared.map_or(0, |own| driver.with(|state| state.member().standbys_before(name, own)));
        sleep(STANDBY_TURN * before as u32).await;
    };
    // The two senders are often started together, and the standby must not come first.
    let mut due = Instant::now() + FIRST_SENDER_PATIENCE;
    let mut current = loop {
        if driver.vitals().leader.is_none() {
            due = Instant::now() + FIRST_SENDER_PATIENCE;
        }
        match running() {
            Some(current) => break current,
            None if Instant::now() >= due => {
                wait_for_turn().await;
                let Some(current) = running() else { return 0 };
                break current;
            }
            None => sleep(SIGN_OF_LIFE_PERIOD).await,
        }
    };
    loop {
        let sender = Body::Sender(current.source_name.clone());
        let _ = replies.send(Ok(StandByReply { body: Some(sender), prepared: 0 })).await;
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
        wait_for_turn().await;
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
