//! The `Publish` call: adds a version, and follows it until it is durable.

use std::sync::Arc;

use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, codegen::BoxStream};
use treecast_catalog::{Durability, Kind, Life, Record, VersionId};
use treecast_proto::{PublishReply, PublishRequest};

use crate::{
    TrustedKey,
    driver::Driver,
    tuning::{DURABILITY_POLL_PERIOD, JOIN_PATIENCE, MAX_SEQUENCE},
    versions::{Supply, Versions},
};

type Replies = mpsc::Sender<Result<PublishReply, Status>>;

pub fn serve(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    request: PublishRequest,
) -> Result<BoxStream<PublishReply>, Status> {
    if !driver.contact.dialable() {
        let reason = "a node that only dials out cannot publish; publish through another with --node";
        return Err(Status::failed_precondition(reason));
    }
    let record = check(request).map_err(Status::invalid_argument)?;
    let (replies, outbound) = mpsc::channel(4);
    driver.data_runtime.clone().spawn(async move {
        let published = tokio::select! {
            published = publish(&driver, &versions, record, &replies) => published,
            () = replies.closed() => return,
        };
        if let Err(reason) = published {
            let _ = replies.send(Err(Status::failed_precondition(reason))).await;
        }
    });
    Ok(Box::pin(ReceiverStream::new(outbound)))
}

fn check(request: PublishRequest) -> Result<Record, String> {
    let mut record = Record::from_wire(request.record.ok_or("the request has no record")?)?;
    let is_placed = record.position.sequence != 0 && record.position.id != VersionId::default();
    if record.signature.is_some() && (!is_placed || TrustedKey::signer_of(&record).is_none()) {
        return Err("the signature is not of this record, with its sequence and id".into());
    }
    if record.position.sequence >= MAX_SEQUENCE {
        return Err("the sequence leaves no room for later versions".into());
    }
    if record.position.id == VersionId::default() {
        record.position.id = VersionId(crate::random_id());
    }
    Ok(record)
}

/// Waits until the ledger has caught up with the group, but not for ever.
pub async fn catch_up(driver: &Driver, versions: &Versions) -> Result<(), String> {
    let caught_up = timeout(JOIN_PATIENCE, versions.until_current()).await;
    caught_up.map_err(|_| format!("{} is not in a group yet", driver.name))
}

async fn publish(driver: &Driver, versions: &Arc<Versions>, record: Record, replies: &Replies) -> Result<(), String> {
    catch_up(driver, versions).await?;
    let id = record.position.id;
    // A call that broke is made again with the same record.
    let is_added = versions.with_catalog(|catalog| catalog.ledger().version(id).is_some());
    if !is_added {
        if record.kind != Kind::Deletion {
            secure_content(versions, &record).await?;
        }
        versions.add(record, None)?;
    }
    follow(driver, versions, id, replies).await
}

/// The publishing host is a version's first keeper. For a rollback it may have to fetch the content.
async fn secure_content(versions: &Arc<Versions>, record: &Record) -> Result<(), String> {
    let content = record.content;
    let is_named = versions.with_catalog(|catalog| catalog.ledger().versions_of(content).next().is_some());
    if !is_named && versions.held(content).is_none() {
        return Err("the node does not have that content; upload it again".into());
    }
    let mut demand = versions.demand(content);
    let is_settled = |supply: &Supply| matches!(supply, Supply::Held(_) | Supply::Failed(_));
    let supply = demand.supply.wait_for(is_settled).await.expect("a demand keeps its supply").clone();
    let spool = match supply {
        Supply::Held(spool) => spool,
        Supply::Failed(reason) => return Err(format!("cannot get the content: {reason}")),
        Supply::Sought | Supply::Arriving(_) => unreachable!("it has settled"),
    };
    if !spool.is_content(&record.digest, record.size) {
        return Err("the record's digest and size are not those of its content".into());
    }
    let versions = versions.clone();
    let synced = crate::blocking(move || versions.folder.sync(content)).await;
    synced.map_err(|error| format!("cannot flush the content: {error}"))
}

async fn follow(driver: &Driver, versions: &Versions, id: VersionId, replies: &Replies) -> Result<(), String> {
    let mut changes = versions.changes();
    let mut told = None;
    loop {
        let (version, durability) = versions.with_catalog(|catalog| {
            (catalog.ledger().version(id).cloned(), catalog.durability(id).cloned().unwrap_or_default())
        });
        let version = version.ok_or("later versions or a deletion replaced it before it was durable")?;
        let is_durable = version.life == Life::Durable;
        let Durability { copies, needed, obstacle } = durability;
        if let Some(obstacle) = obstacle.filter(|_| !is_durable) {
            let number = version.number;
            return Err(format!(
                "version {number} is published, but only {copies} of {needed} hosts hold it: {obstacle}"
            ));
        }
        let version = Some(version.to_wire(driver.now()));
        let reply = PublishReply { version, copies: copies as u32, copies_needed: needed as u32 };
        if told.as_ref() != Some(&reply) {
            // A client that has gone is noticed by the caller.
            let _ = replies.send(Ok(reply.clone())).await;
            told = Some(reply);
        }
        if is_durable {
            return Ok(());
        }
        let _ = timeout(DURABILITY_POLL_PERIOD, changes.changed()).await;
    }
}
