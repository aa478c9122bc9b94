//! What a receiver has had: remembering it, and telling the group.

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use treecast_catalog::{Position, VersionId};
use treecast_proto::Uptake;

use super::{
    connection::{self, Connector},
    version::{self, Checksum, Version},
};
use crate::{
    Error,
    net::Purpose,
    tuning::{NEWS_DELAY, RETRY_EVERY, START_PATIENCE},
};

/// A complete stream that has arrived whole.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received {
    /// Its name, without any `@NUMBER`.
    pub name: String,
    /// Whether it is a folder.
    pub folder: bool,
    /// Of its bytes.
    pub checksum: Checksum,
    /// `None` if it was still being sent when it began to arrive. See [`Client::version_of`](crate::Client::version_of).
    pub version: Option<Version>,
    pub(super) id: VersionId,
}

/// How far a receiver has come in a name's versions. Store it to carry on after a restart. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// The position of the latest version that it has had.
    sequence: u64,
    id: u64,
    /// What is in place: that version, or a later sent file whose position is not known.
    in_place: Option<u64>,
    number: Option<u64>,
}

impl Bookmark {
    /// The bookmark of a receiver that has now put this in place.
    #[must_use]
    pub fn after(self, received: &Received) -> Self {
        let version = received.version.as_ref();
        let position = version.map_or(self.position(), |version| version.position);
        let number = version.map(|version| version.number);
        Self { sequence: position.sequence, id: position.id.0, in_place: Some(received.id.0), number }
    }

    /// A bookmark that passes over this version and all before it, though what is in place stays the same.
    #[must_use]
    pub fn past(self, version: &Version) -> Self {
        Self { sequence: version.position.sequence, id: version.position.id.0, ..self }
    }

    /// Whether this is what is in place.
    pub fn is_at(&self, received: &Received) -> bool {
        self.in_place == Some(received.id.0)
    }

    /// The number of the version that is in place, if it is known.
    pub fn number(&self) -> Option<u64> {
        self.number
    }

    pub(super) fn position(&self) -> Position {
        Position { sequence: self.sequence, id: VersionId(self.id) }
    }

    pub(super) fn in_place(&self) -> Option<u64> {
        self.in_place
    }
}

/// How a receiver stands with a name.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The name, without any `@NUMBER`.
    pub name: String,
    /// Where it puts the versions. It tells a host's receivers of one name apart.
    pub output: String,
    /// Whether it goes on to take each new version.
    pub subscribed: bool,
    /// What it has in place.
    pub installed: Bookmark,
    /// Why its last attempt failed.
    pub failure: Option<String>,
    /// The version that this attempt was for, if not the one in place.
    pub attempted: Option<Version>,
}

pub async fn report(node: &Connector, report: &Report) -> Result<(), Error> {
    let installed = report.installed.in_place.unwrap_or(0);
    let attempted = report.attempted.as_ref().map_or(installed, |version| version.position.id.0);
    let uptake = Uptake {
        name: report.name.clone(),
        output: report.output.clone(),
        installed,
        installed_number: report.installed.number.unwrap_or(0),
        failure: report.failure.clone().unwrap_or_default(),
        subscribed: report.subscribed,
        attempted: if report.failure.is_some() { attempted } else { 0 },
    };
    let call = |channel| {
        let uptake = uptake.clone();
        async move { connection::versions(channel).report_uptake(uptake).await }
    };
    node.call(Purpose::Client, START_PATIENCE, call).await.map(drop)
}

pub async fn identify(node: &Connector, received: &Received) -> Option<Version> {
    if received.version.is_some() {
        return received.version.clone();
    }
    let deadline = Instant::now() + NEWS_DELAY;
    while Instant::now() < deadline {
        let history = version::history(node, &received.name).await.ok()?;
        if let Some(found) = history.versions.iter().find(|version| version.id() == received.id) {
            return Some(Version::of(found));
        }
        sleep(RETRY_EVERY).await;
    }
    None
}
