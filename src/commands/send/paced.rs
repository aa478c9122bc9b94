//! A stream's inputs as blocks, at no more than the stream's rate.

use std::{io, time::Duration};

use tokio::time::{Instant, sleep_until};
use treecast::{Block, SendOptions};

use super::input::{Input, Intake};

/// How far a paced input may catch up after a pause. An encoder's output comes in bursts, and a file's does not.
const FILE_BURST: Duration = Duration::from_millis(50);
const PIPE_BURST: Duration = Duration::from_secs(1);
/// A paced live stream is cut into blocks of this much time, and of at least seven MPEG-TS packets.
const LIVE_BLOCK_SECONDS: f64 = 0.01;
const MIN_BLOCK_BYTES: usize = 1316;

pub struct PacedInput {
    intake: Intake,
    /// `None` for an input that is taken as fast as it comes.
    bytes_per_second: Option<f64>,
    burst: Duration,
    /// The block that has been read, and when it may be sent.
    next: Option<Block>,
    due: Instant,
}

impl PacedInput {
    /// Begins to read.
    pub fn start(inputs: Vec<Input>, options: &SendOptions) -> io::Result<Self> {
        let bytes_per_second = Some(options.rate_mbps * 125e3).filter(|&rate| rate > 0.0 && !options.datagrams);
        let burst = if options.live && inputs[0].size().is_none() { PIPE_BURST } else { FILE_BURST };
        let block_bytes = match bytes_per_second.filter(|_| options.live) {
            Some(rate) => ((rate * LIVE_BLOCK_SECONDS) as usize).clamp(MIN_BLOCK_BYTES, options.block_bytes()),
            None => options.block_bytes(),
        };
        let intake = Intake::start(inputs, block_bytes, options.live)?;
        Ok(Self { intake, bytes_per_second, burst, next: None, due: Instant::now() - burst })
    }

    /// `None` once every input has ended. Nothing is lost if the wait is given up.
    pub async fn next_block(&mut self) -> anyhow::Result<Option<Block>> {
        if self.next.is_none() {
            self.next = self.intake.next_block().await?;
            if let (Some(block), Some(rate)) = (&self.next, self.bytes_per_second) {
                let start = self.due.max(Instant::now() - self.burst);
                self.due = start + Duration::from_secs_f64(block.data.len() as f64 / rate);
            }
        }
        if self.due > Instant::now() {
            sleep_until(self.due).await;
        }
        Ok(self.next.take())
    }

    /// Drops every block until the inputs end.
    pub async fn discard(&mut self) -> anyhow::Result<()> {
        while self.next_block().await?.is_some() {}
        Ok(())
    }
}
