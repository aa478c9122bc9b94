//! Publishing a version: uploading its content, signing its record, and waiting until it is durable.

use std::{io, path::Path, time::Duration};

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use treecast_catalog::{ContentId, Kind, Life, Position, Record, VersionId};
use treecast_content::Source;
use treecast_proto::{PublishRequest, UploadRequest, check_name};

use super::{
    connection::{self, Connector},
    version::{self, Version},
};
use crate::{
    Error, PublisherKey, TrustedKey,
    net::Purpose,
    tuning::{MAX_SEQUENCE, START_PATIENCE, UPLOAD_BATCH_BYTES, UPLOAD_QUEUE},
};

/// How to publish a version.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PublishOptions {
    /// Signs the version, for subscribers that trust only some keys.
    pub key: Option<PublisherKey>,
    /// Is told how many bytes have been read. The number stops rising when the group begins to copy them.
    pub progress: Option<watch::Sender<u64>>,
}

/// Content that the node has.
struct Content {
    id: ContentId,
    kind: Kind,
    digest: [u8; 32],
    size: u64,
}

pub async fn publish(node: &Connector, name: &str, path: &Path, options: &PublishOptions) -> Result<Version, Error> {
    check_name(name).map_err(Error::Invalid)?;
    if ends_with_number(name) {
        return Err(Error::Invalid(format!("{name:?} would pass for a version of another name; leave out the @")));
    }
    let content = upload(node, name, path, options).await?;
    add(node, record(name, content), options.key.as_ref()).await
}

pub async fn rollback(node: &Connector, name: &str, number: u64, options: &PublishOptions) -> Result<Version, Error> {
    let versions = kept_versions(node, name).await?;
    let Some(old) = versions.iter().find(|version| version.number == number) else {
        let kept: Vec<_> = versions.iter().map(|version| version.number.to_string()).collect();
        return Err(Error::Failed(format!("{name:?} has no version {number}; it has {}", kept.join(", "))));
    };
    // Any member can add a version, and its content must not get a signature by being rolled back to.
    if options.key.as_ref().is_some_and(|key| !TrustedKey::any_signed(&[key.public()], &old.record)) {
        return Err(Error::Failed(format!(
            "this key did not sign version {number} of {name:?}, so it cannot vouch for it"
        )));
    }
    let Record { content: id, kind, digest, size, datagrams, .. } = old.record;
    let record = Record { rollback_of: Some(number), datagrams, ..record(name, Content { id, kind, digest, size }) };
    add(node, record, options.key.as_ref()).await
}

pub async fn delete(node: &Connector, name: &str) -> Result<(), Error> {
    kept_versions(node, name).await?;
    let nothing = Content { id: ContentId(0), kind: Kind::Deletion, digest: [0; 32], size: 0 };
    add(node, record(name, nothing), None).await.map(drop)
}

/// It fails if there is none.
async fn kept_versions(node: &Connector, name: &str) -> Result<Vec<treecast_catalog::Version>, Error> {
    check_name(name).map_err(Error::Invalid)?;
    let mut versions = version::history(node, name).await?.versions;
    versions.retain(|version| version.has_content());
    let hint = if ends_with_number(name) { "; give the name alone, with no @" } else { "" };
    if versions.is_empty() { Err(Error::Failed(format!("{name:?} has no version{hint}"))) } else { Ok(versions) }
}

fn ends_with_number(name: &str) -> bool {
    name.rsplit_once('@').is_some_and(|(_, number)| number.parse::<u64>().is_ok())
}

/// A record with all that the node does not fill in.
fn record(name: &str, content: Content) -> Record {
    Record {
        name: name.into(),
        position: Position { sequence: 0, id: VersionId(crate::random_id()) },
        kind: content.kind,
        content: content.id,
        digest: content.digest,
        size: content.size,
        datagrams: false,
        signature: None,
        rollback_of: None,
        publisher: String::new(),
        published: Duration::ZERO,
        retain: 1,
    }
}

async fn upload(node: &Connector, name: &str, path: &Path, options: &PublishOptions) -> Result<Content, Error> {
    let unreadable = |error: io::Error| format!("cannot read {}: {error}", path.display());
    let owned_path = path.to_owned();
    let source = crate::blocking(move || Source::open(&owned_path)).await;
    let source = source.map_err(|error| Error::Invalid(unreadable(error)))?;
    let kind = if source.is_folder() { Kind::Folder } else { Kind::File };
    let (channel, ()) = node.call(Purpose::BulkClient, START_PATIENCE, |_| async { Ok(()) }).await?;

    let opening = UploadRequest { name: name.into(), size: Some(source.size()), ..UploadRequest::default() };
    let (batches, queue) = mpsc::channel(UPLOAD_QUEUE);
    let progress = options.progress.clone();
    let read = crate::blocking(move || read_batches(source, &batches, progress));
    let mut stub = connection::versions(channel);
    let (hasher, reply) =
        tokio::join!(read, stub.upload(tokio_stream::once(opening).chain(ReceiverStream::new(queue))));
    let hasher = match (hasher, &reply) {
        (Ok(hasher), _) => hasher,
        (Err(error), Err(status)) if error.kind() == io::ErrorKind::BrokenPipe => return Err(node.error(status)),
        (Err(error), _) => return Err(Error::Failed(unreadable(error))),
    };
    let id = ContentId(reply.map_err(|status| node.error(&status))?.into_inner().content);
    // The node checks these against what it has stored, and a signature vouches only for what was read here.
    Ok(Content { id, kind, digest: hasher.finalize().into(), size: hasher.count() })
}

/// The last batch is marked only if the source has not changed. Without it the node drops the upload.
fn read_batches(
    source: Source,
    batches: &mpsc::Sender<UploadRequest>,
    progress: Option<watch::Sender<u64>>,
) -> io::Result<blake3::Hasher> {
    let send = |blocks: Vec<Bytes>, last| {
        let batch = UploadRequest { blocks, last, ..UploadRequest::default() };
        batches.blocking_send(batch).map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe))
    };
    let mut hasher = blake3::Hasher::new();
    let mut blocks = Vec::new();
    let mut sent_bytes = 0;
    source.read(|block| {
        hasher.update(&block);
        blocks.push(block);
        if hasher.count() - sent_bytes < UPLOAD_BATCH_BYTES {
            return Ok(());
        }
        sent_bytes = hasher.count();
        progress.iter().for_each(|progress| _ = progress.send_replace(sent_bytes));
        send(std::mem::take(&mut blocks), false)
    })?;
    progress.iter().for_each(|progress| _ = progress.send_replace(hasher.count()));
    send(blocks, true)?;
    Ok(hasher)
}

async fn add(node: &Connector, mut record: Record, key: Option<&PublisherKey>) -> Result<Version, Error> {
    if let Some(key) = key {
        record.position.sequence = version::history(node, &record.name).await?.next_sequence;
        // Versions with the same sequence would be in no order, and an earlier one could pass for the later.
        if record.position.sequence >= MAX_SEQUENCE {
            return Err(Error::Failed("a member has used up the group's sequence numbers".into()));
        }
        record.signature = Some(key.sign(&record));
    }
    let request = PublishRequest { record: Some(record.to_wire()) };
    let open = |channel| {
        let request = request.clone();
        async move { Ok(connection::versions(channel).publish(request).await?.into_inner()) }
    };
    let (mut _channel, mut replies) = node.call(Purpose::Client, START_PATIENCE, open).await?;
    loop {
        let Some(reply) = node.sift(replies.message().await)? else {
            (_channel, replies) = node.call_again(Purpose::Client, false, open).await?;
            continue;
        };
        let version = reply.version.map(version::decode).transpose()?;
        if let Some(version) = version.filter(|version| version.life == Life::Durable) {
            return Ok(Version::of(&version));
        }
    }
}
