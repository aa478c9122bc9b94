//! A version, as programs and people see it.

use std::time::Duration;

use serde::Serialize;
use treecast_catalog::{self as catalog, Kind, Life, Position};
use treecast_proto::{ListReply, ListRequest, VersionEntry};

use super::connection::{self, Connector};
use crate::{Error, TrustedKey, net::Purpose, tuning::START_PATIENCE};

/// The length and the hash of a complete stream. Those of a folder are of its packed form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Checksum {
    /// In bytes.
    pub size: u64,
    /// BLAKE3, in hexadecimal, as `b3sum` prints it.
    pub hash: String,
}

impl Checksum {
    pub(super) fn new(size: u64, digest: &[u8]) -> Self {
        Self { size, hash: hex::encode(digest) }
    }
}

/// How safe a version is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum VersionState {
    /// Published, and not yet on enough hosts.
    Pending,
    /// Published, and synced on enough hosts.
    Durable,
    /// It came from `send`, and is kept only for a while.
    Sent,
}

/// One version of a name.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Version {
    /// The name.
    pub name: String,
    /// Counts from 1. It rises if another version turns out to have taken it first.
    #[serde(rename = "version")]
    pub number: u64,
    /// Never changes. 16 hexadecimal digits.
    pub id: String,
    /// Whether it is a folder, and not a file.
    pub folder: bool,
    /// Of its content.
    #[serde(flatten)]
    pub checksum: Checksum,
    /// How safe it is.
    pub state: VersionState,
    /// The host that it was published on.
    pub publisher: String,
    /// Unix time, by that host's clock.
    pub published_ms: u64,
    /// The public key that has signed it. The signature has been checked.
    pub signed_by: Option<String>,
    /// The version whose content it brings back.
    pub rollback_of: Option<u64>,
    /// The hosts that must hold it and are in the group now. Only [`Client::versions`](crate::Client::versions) fills it.
    pub keepers: Vec<String>,
    #[serde(skip)]
    pub(super) position: Position,
}

impl Version {
    pub(super) fn of(version: &catalog::Version) -> Self {
        let record = &version.record;
        let state = match version.life {
            Life::Pending => VersionState::Pending,
            Life::Durable => VersionState::Durable,
            Life::Sent { .. } | Life::Expired { .. } => VersionState::Sent,
        };
        Self {
            name: record.name.clone(),
            number: version.number,
            id: format!("{:016x}", version.id().0),
            folder: record.kind == Kind::Folder,
            checksum: Checksum::new(record.size, &record.digest),
            state,
            publisher: record.publisher.clone(),
            published_ms: record.published.as_millis() as u64,
            signed_by: TrustedKey::signer_of(record).map(|key| key.to_string()),
            rollback_of: record.rollback_of,
            keepers: Vec::new(),
            position: record.position,
        }
    }
}

/// Checks an entry that the node has sent.
pub fn decode(entry: VersionEntry) -> Result<catalog::Version, Error> {
    let malformed = |reason| Error::Failed(format!("the node sent a malformed version: {reason}"));
    catalog::Version::from_wire(entry, Duration::ZERO).map_err(malformed)
}

pub async fn list(node: &Connector, request: ListRequest) -> Result<ListReply, Error> {
    let call = |channel| {
        let request = request.clone();
        async move { connection::versions(channel).list(request).await }
    };
    let (_, answer) = node.call(Purpose::Client, START_PATIENCE, call).await?;
    Ok(answer.into_inner())
}

/// What the node knows of one name.
pub struct History {
    /// The oldest first.
    pub versions: Vec<catalog::Version>,
    /// A sequence that puts a new version after all others.
    pub next_sequence: u64,
}

pub async fn history(node: &Connector, name: &str) -> Result<History, Error> {
    let reply = list(node, ListRequest { name: name.into(), uptakes: false }).await?;
    let entries = reply.histories.into_iter().flat_map(|history| history.versions);
    Ok(History { versions: entries.map(decode).collect::<Result<_, _>>()?, next_sequence: reply.next_sequence })
}
