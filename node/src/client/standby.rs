//! Waiting for a live stream's sender to die.

use treecast_proto::{StandByRequest, stand_by_reply::Body};

use super::connection::{self, Connector};
use crate::{Error, net::Purpose, tuning::START_PATIENCE};

/// Gives the session to replace, as it travels.
pub async fn stand_by(node: &Connector, name: &str, live: bool) -> Result<u64, Error> {
    if !live {
        return Err(Error::Invalid("only a live stream can have a standby sender".into()));
    }
    let open = |channel| {
        let request = StandByRequest { name: name.into() };
        async move { Ok(connection::treecast(channel).stand_by(request).await?.into_inner()) }
    };
    let (mut _channel, mut replies) = node.call(Purpose::Client, START_PATIENCE, open).await?;
    loop {
        match node.sift(replies.message().await)?.map(|reply| reply.body) {
            Some(Some(Body::TakeOver(session))) => return Ok(session),
            Some(Some(Body::Sender(host))) => tracing::info!(stream = name, sender = host, "standing by"),
            Some(None) => {}
            None => (_channel, replies) = node.call_again(Purpose::Client, true, open).await?,
        }
    }
}
