//! The message that opens a call.

use tonic::{Status, Streaming};

use crate::tuning::HANDSHAKE_TIMEOUT;

pub async fn first<T>(inbound: &mut Streaming<T>) -> Result<Option<T>, Status> {
    let message = tokio::time::timeout(HANDSHAKE_TIMEOUT, inbound.message()).await;
    message.map_err(|_| Status::deadline_exceeded("the call sent nothing"))?
}
