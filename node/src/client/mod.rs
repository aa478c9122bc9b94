//! The client of a running node. Its senders and receivers carry on across a restart of that node.

mod connection;
mod publish;
mod received;
mod receiver;
mod rollout;
mod save;
mod sender;
mod standby;
mod version;

use std::path::Path;

use connection::Connector;
pub use publish::PublishOptions;
pub use received::{Bookmark, Received, Report};
pub use receiver::{Event, ReceiveOptions, Receiver};
pub use rollout::{HostState, HostVersion, Rollout, Rollouts};
pub use save::Saved;
pub use sender::{SendOptions, Sender};
use treecast_proto::{GroupStatus, StatusRequest};
pub use version::{Checksum, Version, VersionState};

use crate::{
    Error, Keys,
    net::Purpose,
    tuning::{START_PATIENCE, STATUS_TIMEOUT},
};

/// Talks to one node. It connects anew for each call.
#[derive(Clone, Debug)]
pub struct Client(Connector);

impl Client {
    /// `address` is `HOST` or `HOST:PORT`.
    pub fn new(address: impl Into<String>, keys: Keys) -> Self {
        Self(Connector { address: address.into(), keys })
    }

    /// The whole group, with the measured routes or without.
    pub async fn status(&self, routes: bool) -> Result<GroupStatus, Error> {
        let call = |channel| async move { connection::treecast(channel).status(StatusRequest { routes }).await };
        let (_, answer) = self.0.call_within(STATUS_TIMEOUT, Purpose::Client, START_PATIENCE, call).await?;
        Ok(answer.into_inner())
    }

    /// Starts a stream.
    pub async fn send(&self, name: &str, options: SendOptions) -> Result<Sender, Error> {
        Sender::start(self.0.clone(), name, options).await
    }

    /// Subscribes to a stream, which need not exist yet. `next` passes over one that has already finished.
    pub async fn receive(&self, name: &str, next: bool) -> Result<Receiver, Error> {
        self.receive_with(name, ReceiveOptions { next, ..ReceiveOptions::default() }).await
    }

    /// The same, with more choices. A published name gives its latest version, and `NAME@NUMBER` that one.
    pub async fn receive_with(&self, name: &str, options: ReceiveOptions) -> Result<Receiver, Error> {
        Receiver::start(self.0.clone(), name, options).await
    }

    /// Publishes a file or a folder as the name's next version, and returns once that is durable.
    pub async fn publish(
        &self,
        name: &str,
        path: impl AsRef<Path>,
        options: &PublishOptions,
    ) -> Result<Version, Error> {
        publish::publish(&self.0, name, path.as_ref(), options).await
    }

    /// Publishes the content of an earlier version as the name's next.
    pub async fn rollback(&self, name: &str, number: u64, options: &PublishOptions) -> Result<Version, Error> {
        publish::rollback(&self.0, name, number, options).await
    }

    /// Deletes every version of a name. What receivers have put in place stays.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        publish::delete(&self.0, name).await
    }

    /// The versions of one name or of all, and which host has which.
    pub async fn versions(&self, name: Option<&str>) -> Result<Rollouts, Error> {
        rollout::list(&self.0, name).await
    }

    /// The version that a received file is. A file that was still being sent becomes one a moment after its end.
    ///
    /// It gives `None` if the group does not come to know it, as while it runs an older release.
    pub async fn version_of(&self, received: &Received) -> Option<Version> {
        received::identify(&self.0, received).await
    }

    /// Tells the group how a receiver on this node's host stands, for [`Self::versions`] to show.
    pub async fn report(&self, report: &Report) -> Result<(), Error> {
        received::report(&self.0, report).await
    }
}
