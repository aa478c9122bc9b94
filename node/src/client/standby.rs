//! Waiting for a live stream's sender to die.

use treecast_proto::{StandByRequest, send_request::Start, stand_by_reply::Body};

use super::connection::{self, Connector};
use crate::{Error, net::Purpose, tuning::START_PATIENCE};

/// Gives `start` again, with the session to replace and the one that has been prepared.
pub async fn stand_by(node: &Connector, start: Start) -> Result<Start, Error> {
    if !start.live {
        return Err(Error::Invalid("only a live stream can have a standby sender".into()));
    }
    let request = StandByRequest { name: start.name.clone(), start: Some(start.clone()) };
    let open = |channel| {
        let request = request.clone();
        async move { Ok(connection::treecast(channel).stand_by(request).await?.into_inner()) }
    };
    let (mut _channel, mut replies) = node.call(Purpose::Client, START_PATIENCE, open).await?;
    loop {
        let Some(reply) = node.sift(replies.message().await)? else {
            (_channel, replies) = node.call_again(Purpose::Client, true, open).await?;
            continue;
        };
        match reply.body {
            Some(Body::TakeOver(replaces)) => return Ok(Start { replaces, resume: reply.prepared, ..start }),
            Some(Body::Sender(host)) => tracing::info!(stream = start.name, sender = host, "standing by"),
            None => {}
        }
    }
}
