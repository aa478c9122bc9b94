//! The client of a running node. Its senders and receivers carry on across a restart of that node.

mod cutter;
mod receiver;
mod sender;

use std::time::Duration;

pub use cutter::Cutter;
pub use receiver::{Event, Receiver};
pub use sender::{SendOptions, Sender};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use treecast_proto::{GroupStatus, StatusRequest, treecast_client::TreecastClient};

use crate::{
    DEFAULT_PORT, Error, Keys,
    net::{
        MAX_MESSAGE_BYTES, Purpose,
        dial::{self, Channel},
    },
    seeds,
};

/// How long a node may take to start listening, at first and after a restart. A live stream waits for ever.
const START_PATIENCE: Duration = Duration::from_secs(2);
const RESTART_PATIENCE: Duration = Duration::from_secs(30);
const LIVE_PATIENCE: Duration = Duration::MAX;
const RETRY_EVERY: Duration = Duration::from_millis(100);
/// The node answers within five seconds unless it is stuck.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

type Stub = TreecastClient<Channel>;

/// Talks to one node. It connects anew for each call.
#[derive(Clone, Debug)]
pub struct Client {
    address: String,
    keys: Keys,
}

impl Client {
    /// `address` is `HOST` or `HOST:PORT`.
    pub fn new(address: impl Into<String>, keys: Keys) -> Self {
        Self { address: address.into(), keys }
    }

    /// The whole group, with the measured routes or without.
    pub async fn status(&self, routes: bool) -> Result<GroupStatus, Error> {
        let call = |mut stub: Stub| async move { Ok(stub.status(StatusRequest { routes }).await?.into_inner()) };
        Ok(self.call(Purpose::Client, START_PATIENCE, call).await?.1)
    }

    /// Starts a stream.
    pub async fn send(&self, name: &str, options: SendOptions) -> Result<Sender, Error> {
        Sender::start(self.clone(), name, options).await
    }

    /// Subscribes to a stream, which need not exist yet. `next` passes over one that has already finished.
    pub async fn receive(&self, name: &str, next: bool) -> Result<Receiver, Error> {
        Receiver::start(self.clone(), name, next).await
    }

    /// Connects and makes a call, again and again while the node is out of reach. The stub keeps the connection open.
    async fn call<T, F>(
        &self,
        purpose: Purpose,
        patience: Duration,
        call: impl Fn(Stub) -> F,
    ) -> Result<(Stub, T), Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let began = Instant::now();
        loop {
            let attempt = async {
                let stub = self.connect(purpose).await?;
                let answer = timeout(CALL_TIMEOUT, call(stub.clone())).await;
                let answer = answer.map_err(|_| Error::unreachable(&self.address, "it does not answer"))?;
                Ok((stub, answer.map_err(|status| self.error(&status))?))
            };
            match attempt.await {
                Err(Error::Unreachable { .. }) if began.elapsed() < patience => sleep(RETRY_EVERY).await,
                result => return result,
            }
        }
    }

    /// Like [`Self::call`], after a connection broke.
    async fn call_again<T, F>(&self, purpose: Purpose, live: bool, call: impl Fn(Stub) -> F) -> Result<(Stub, T), Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        tracing::warn!("lost the connection to the node at {}; reconnecting", self.address);
        sleep(RETRY_EVERY / 10).await;
        self.call(purpose, if live { LIVE_PATIENCE } else { RESTART_PATIENCE }, call).await
    }

    async fn connect(&self, purpose: Purpose) -> Result<Stub, Error> {
        // If the file cannot be read just now, the keys in hand may still do.
        let _ = self.keys.reload();
        let mut failure = Error::unreachable(&self.address, "the name has no address");
        for address in seeds::resolve(&self.address, DEFAULT_PORT).await? {
            match dial::connect(&self.keys, None, address, purpose).await {
                Ok(channel) => return Ok(TreecastClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)),
                Err(Error::Unreachable { reason, .. }) => failure = Error::unreachable(&self.address, reason),
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    fn error(&self, status: &Status) -> Error {
        Error::from_status(&self.address, status)
    }

    /// The next message of a call; `None` if the call broke and should be made again.
    fn sift<T>(&self, message: Result<Option<T>, Status>) -> Result<Option<T>, Error> {
        match message.map_err(|status| self.error(&status)) {
            Err(Error::Unreachable { .. }) => Ok(None),
            other => other,
        }
    }
}
