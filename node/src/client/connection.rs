//! Calling a node, again and again while it is out of reach.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use treecast_proto::{treecast_client::TreecastClient, versions_client::VersionsClient};

use crate::{
    Error, Keys,
    address::{self, DEFAULT_PORT},
    net::{
        Purpose,
        dial::{self, Channel},
    },
    tuning::{CALL_TIMEOUT, MAX_MESSAGE_BYTES, RESTART_PATIENCE, RETRY_EVERY},
};

/// A node's address, and the keys to call it with.
#[derive(Clone, Debug)]
pub struct Connector {
    pub address: String,
    pub keys: Keys,
}

pub fn treecast(channel: Channel) -> TreecastClient<Channel> {
    TreecastClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

pub fn versions(channel: Channel) -> VersionsClient<Channel> {
    // The whole catalog is the largest answer.
    VersionsClient::new(channel).max_decoding_message_size(usize::MAX)
}

impl Connector {
    /// Connects and makes a call, for as long as `patience` lasts. The channel keeps the connection open.
    pub async fn call<T, F>(
        &self,
        purpose: Purpose,
        patience: Duration,
        call: impl Fn(Channel) -> F,
    ) -> Result<(Channel, T), Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        self.call_within(CALL_TIMEOUT, purpose, patience, call).await
    }

    /// The same for a call whose answer may take up to `limit`.
    pub async fn call_within<T, F>(
        &self,
        limit: Duration,
        purpose: Purpose,
        patience: Duration,
        call: impl Fn(Channel) -> F,
    ) -> Result<(Channel, T), Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let began = Instant::now();
        loop {
            let attempt = async {
                let channel = self.connect(purpose).await?;
                let answer = timeout(limit, call(channel.clone())).await;
                let answer = answer.map_err(|_| Error::unreachable(&self.address, "it does not answer"))?;
                Ok((channel, answer.map_err(|status| self.error(&status))?))
            };
            match attempt.await {
                Err(Error::Unreachable { .. }) if began.elapsed() < patience => sleep(RETRY_EVERY).await,
                result => return result,
            }
        }
    }

    /// Like [`Self::call`], after a connection broke. A live stream waits for ever.
    pub async fn call_again<T, F>(
        &self,
        purpose: Purpose,
        live: bool,
        call: impl Fn(Channel) -> F,
    ) -> Result<(Channel, T), Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        tracing::warn!("lost the connection to the node at {}; reconnecting", self.address);
        sleep(RETRY_EVERY / 10).await;
        self.call(purpose, if live { Duration::MAX } else { RESTART_PATIENCE }, call).await
    }

    async fn connect(&self, purpose: Purpose) -> Result<Channel, Error> {
        // If the file cannot be read just now, the keys in hand may still do.
        let _ = self.keys.reload();
        let mut failure = Error::unreachable(&self.address, "the name has no address");
        for address in address::resolve(&self.address, DEFAULT_PORT).await? {
            match dial::connect(&self.keys, None, address, purpose).await {
                Err(Error::Unreachable { reason, .. }) => failure = Error::unreachable(&self.address, reason),
                result => return result,
            }
        }
        Err(failure)
    }

    pub fn error(&self, status: &Status) -> Error {
        Error::from_status(&self.address, status)
    }

    /// The next message of a call; `None` if the call broke and should be made again.
    pub fn sift<T>(&self, message: Result<Option<T>, Status>) -> Result<Option<T>, Error> {
        match message.map_err(|status| self.error(&status)) {
            Err(Error::Unreachable { .. }) => Ok(None),
            other => other,
        }
    }
}
