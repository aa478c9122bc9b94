//! Sending a stream. A task keeps each block until the node has it, and sends it again after a broken call.

use std::{collections::VecDeque, fs::File, time::Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use treecast_proto::{
    Block, Outcome, SendReply, SendRequest,
    outcome::State,
    send_reply::{self, Accepted, Stored},
    send_request::{Body, Start, Withdraw},
};
use treecast_swarm::{MAX_CUT_BYTES, first_cut};

use super::{
    connection::{self, Connector},
    standby::stand_by,
    version::Checksum,
};
use crate::{
    Error, handover,
    net::{Purpose, dial::Channel},
    tuning::{CALL_TIMEOUT, LANE_BLOCK_BYTES, START_PATIENCE, WINDOW_BYTES, WINDOW_FILE_BLOCKS, WINDOW_SMALL_BLOCKS},
};

/// How to send a stream. The default is a complete stream over the best mix of trees.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SendOptions {
    /// Skip what cannot be repaired in time, and keep nothing on disk.
    pub live: bool,
    /// Each block holds datagrams, each behind a big-endian 16-bit length.
    pub datagrams: bool,
    /// The rate to plan for; zero if unknown. Pacing is the writer's job.
    pub rate_mbps: f64,
    /// How many trees carry a live stream, where zero means one. The most that any other may use, or zero for no limit.
    pub trees: u32,
    /// How many of a live stream's trees carry parity.
    pub parity: u32,
    /// Each tree carries a description of its own, and not a stripe.
    pub descriptions: bool,
    /// The stream's size, if known, so that a host with too little room refuses it at once.
    pub size: Option<u64>,
    /// The bytes of this complete stream are a packed folder, as `versions.proto` describes it.
    pub folder: bool,
    /// For a live stream: wait until its sender is dead, or for five seconds if it has none, and then take over.
    pub standby: bool,
}

impl SendOptions {
    /// The same as [`Sender::block_bytes`], before there is a sender.
    pub fn block_bytes(&self) -> usize {
        let stripes = if self.descriptions { 1 } else { self.trees.saturating_sub(self.parity).max(1) };
        LANE_BLOCK_BYTES * stripes as usize
    }
}

/// The writing end of a stream. Dropping it before [`Self::finish`] withdraws the stream.
pub struct Sender {
    orders: mpsc::Sender<Order>,
    standing: watch::Receiver<Standing>,
    options: SendOptions,
    hasher: blake3::Hasher,
    began: Instant,
    /// The node reads the stream from a file.
    is_handed_over: bool,
}

/// What the pump is to do next.
enum Order {
    Write(Block),
    /// It answers whether the node took the file.
    HandOver(File, oneshot::Sender<bool>),
    Withdraw,
}

#[derive(Default)]
struct Standing {
    stored: Stored,
    receivers: Vec<Outcome>,
    end: Option<Result<(), Error>>,
}

impl Sender {
    pub(super) async fn start(client: Connector, name: &str, options: SendOptions) -> Result<Self, Error> {
        let SendOptions { live, datagrams, rate_mbps, trees: lanes, parity, descriptions, size, folder, standby } =
            options;
        let mut start = Start {
            name: name.into(),
            live,
            datagrams,
            rate_mbps,
            lanes,
            parity,
            descriptions,
            size,
            folder,
            standby,
            replaces: 0,
            resume: 0,
            offers_file: !live && !datagrams && !folder && size.is_some(),
        };
        if standby {
            start = stand_by(&client, start).await?;
        }
        let (channel, call) =
            client.call(purpose(live), START_PATIENCE, |channel| Call::open(channel, start.clone())).await?;
        let (orders, queue) = mpsc::channel(if live { 1 } else { 16 });
        let (report, standing) = watch::channel(Standing::default());
        let mut pump = Pump {
            client,
            start,
            _channel: channel,
            call,
            kept: VecDeque::new(),
            kept_bytes: 0,
            taken: 0,
            file: None,
            report,
        };
        tokio::spawn(async move {
            let end = pump.run(queue).await;
            pump.report.send_modify(|standing| standing.end = Some(end));
        });
        Ok(Self {
            orders,
            standing,
            options,
            hasher: blake3::Hasher::new(),
            began: Instant::now(),
            is_handed_over: false,
        })
    }

    /// The size of block that suits this stream: 64 KiB for each tree that carries a stripe of data.
    pub fn block_bytes(&self) -> usize {
        self.options.block_bytes()
    }

    /// Writes bytes of any length. More than a block of a complete stream is cut by its content, so that hosts which
    /// hold some of it from another stream need not fetch that again.
    pub async fn write(&mut self, data: impl Into<Bytes>) -> Result<(), Error> {
        let mut data = data.into();
        let by_content =
            !self.options.live && !self.options.datagrams && data.len() > self.block_bytes().max(MAX_CUT_BYTES);
        while !data.is_empty() {
            let length = if by_content { first_cut(&data) } else { data.len().min(self.block_bytes()) };
            let part = data.split_to(length);
            self.write_block(Block { data: part, entry: true, ..Block::default() }).await?;
        }
        Ok(())
    }

    /// Has a node on this machine read a regular file itself, which spares both sides a copy and its encryption.
    ///
    /// The file, from its present position to its end, is the whole of a complete stream whose `size` was given. This
    /// gives `false` if the node cannot do that, and the caller then writes the bytes. Either way, [`Self::finish`] is
    /// next.
    pub async fn hand_over(&mut self, file: &File) -> bool {
        let is_regular = file.metadata().is_ok_and(|found| found.is_file());
        let Some(file) = file.try_clone().ok().filter(|_| is_regular) else { return false };
        let (answer, is_taken) = oneshot::channel();
        // A pump that has stopped says why at the next write.
        let _ = self.orders.send(Order::HandOver(file, answer)).await;
        let is_taken = is_taken.await.unwrap_or(false);
        self.is_handed_over |= is_taken;
        is_taken
    }

    /// Writes one block, with its `data`, `description`, `entry` and `tables`.
    pub async fn write_block(&mut self, mut block: Block) -> Result<(), Error> {
        if self.is_handed_over {
            return Err(Error::Failed("nothing can be added to a file that was handed over".into()));
        }
        block.stamp_us = self.began.elapsed().as_micros() as u64;
        if !self.options.live {
            self.hasher.update(&block.data);
            if block.last {
                block.digest = Bytes::copy_from_slice(self.hasher.finalize().as_bytes());
            }
        }
        match self.orders.send(Order::Write(block)).await {
            Ok(()) => Ok(()),
            Err(_) => Err(self.failure().await),
        }
    }

    /// Waits until a write would not. Input that has gathered by then can go in one block.
    pub async fn ready(&self) {
        // A closed channel is reported by the write.
        let _ = self.orders.reserve().await;
    }

    /// Of all that has been written to a complete stream. For a file that was handed over, the size is what the node
    /// has read so far, and the hash is empty until that is all.
    pub fn checksum(&self) -> Checksum {
        if self.is_handed_over {
            let stored = &self.standing.borrow().stored;
            return Checksum::new(stored.bytes, &stored.digest);
        }
        Checksum::new(self.hasher.count(), self.hasher.finalize().as_bytes())
    }

    /// Every receiving host known so far.
    pub fn receivers(&self) -> Vec<Outcome> {
        self.standing.borrow().receivers.clone()
    }

    /// Waits until this many hosts receive the stream.
    pub async fn wait_for_receivers(&self, count: usize) -> Result<(), Error> {
        let enough = |standing: &Standing| {
            standing.receivers.iter().filter(|receiver| receiver.state() != State::Failed).count() >= count
        };
        let reached = self.standing.clone().wait_for(enough).await.is_ok();
        if reached { Ok(()) } else { Err(self.failure().await) }
    }

    /// Waits until the stream cannot go on, and tells why.
    pub async fn failure(&self) -> Error {
        self.end().await.err().unwrap_or_else(|| Error::Failed("the stream has ended".into()))
    }

    /// Ends the stream, waits until each receiver is done or has failed, and gives their results.
    pub async fn finish(&mut self) -> Result<Vec<Outcome>, Error> {
        self.close().await?;
        self.finished().await
    }

    /// The first half of [`Self::finish`]: ends the stream.
    pub async fn close(&mut self) -> Result<(), Error> {
        if self.is_handed_over {
            return Ok(());
        }
        for description in 0..if self.options.descriptions { self.options.trees } else { 1 } {
            self.write_block(Block { description, last: true, ..Block::default() }).await?;
        }
        Ok(())
    }

    /// The second half of [`Self::finish`]: waits for the receivers.
    pub async fn finished(&self) -> Result<Vec<Outcome>, Error> {
        self.end().await.map(|()| self.receivers())
    }

    /// Gives up, and waits until the node knows. Receivers of a complete stream fail; live ones wait for a new sender.
    pub async fn withdraw(self) {
        if self.orders.send(Order::Withdraw).await.is_ok() {
            let _ = self.end().await;
        }
    }

    async fn end(&self) -> Result<(), Error> {
        let mut standing = self.standing.clone();
        let end = standing.wait_for(|standing| standing.end.is_some()).await.ok().and_then(|s| s.end.clone());
        end.unwrap_or_else(|| Err(Error::Failed("the sender's runtime has stopped".into())))
    }
}

struct Call {
    accepted: Accepted,
    /// Bounded by the pump's window.
    requests: mpsc::UnboundedSender<SendRequest>,
    replies: Streaming<SendReply>,
}

impl Call {
    async fn open(channel: Channel, start: Start) -> Result<Self, Status> {
        let (requests, queue) = mpsc::unbounded_channel();
        let _ = requests.send(SendRequest { body: Some(Body::Start(start)) });
        let mut replies = connection::treecast(channel).send(UnboundedReceiverStream::new(queue)).await?.into_inner();
        match replies.message().await?.and_then(|reply| reply.body) {
            Some(send_reply::Body::Accepted(accepted)) => Ok(Self { accepted, requests, replies }),
            _ => Err(Status::unavailable("the call ended at once")),
        }
    }

    fn hand_over(&self, file: &File) -> bool {
        self.accepted.handover.as_ref().is_some_and(|mailbox| handover::send(mailbox, file).is_ok())
    }

    fn send(&self, body: Body) {
        // A broken call shows in the replies.
        let _ = self.requests.send(SendRequest { body: Some(body) });
    }
}

struct Pump {
    client: Connector,
    start: Start,
    _channel: Channel,
    call: Call,
    /// The blocks from number `taken` on.
    kept: VecDeque<Block>,
    kept_bytes: usize,
    taken: u64,
    /// What the node reads in place of blocks.
    file: Option<File>,
    report: watch::Sender<Standing>,
}

impl Pump {
    async fn run(&mut self, mut queue: mpsc::Receiver<Order>) -> Result<(), Error> {
        loop {
            tokio::select! {
                order = queue.recv(), if self.has_room() => match order {
                    Some(Order::Write(block)) => {
                        self.call.send(Body::Block(block.clone()));
                        self.kept_bytes += block.data.len();
                        self.kept.push_back(block);
                    }
                    Some(Order::HandOver(file, answer)) => _ = answer.send(self.hand_over(file)),
                    Some(Order::Withdraw) | None => return self.withdraw().await,
                },
                reply = self.call.replies.message() => match self.client.sift(reply)?.map(|reply| reply.body) {
                    Some(Some(send_reply::Body::Taken(blocks))) => self.forget(blocks),
                    Some(Some(send_reply::Body::Stored(stored))) => {
                        self.report.send_modify(|standing| standing.stored = stored);
                    }
                    Some(Some(send_reply::Body::Progress(mut progress))) => {
                        progress.receivers.retain(|receiver| receiver.state() != State::Relaying);
                        self.report.send_modify(|standing| standing.receivers = progress.receivers);
                        if progress.finished {
                            return Ok(());
                        }
                    }
                    Some(_) => {}
                    None => {
                        let mut reconnect = std::pin::pin!(self.reconnect());
                        // A live stream would otherwise retry for ever, for a sender that is gone.
                        while tokio::time::timeout(CALL_TIMEOUT, &mut reconnect).await.ok().transpose()?.is_none() {
                            if queue.is_closed() {
                                return Ok(());
                            }
                        }
                    }
                },
            }
        }
    }

    /// Says whether the node has the file.
    fn hand_over(&mut self, file: File) -> bool {
        let is_unwritten = self.taken == 0 && self.kept.is_empty() && self.file.is_none();
        let is_taken = is_unwritten && self.call.hand_over(&file);
        if is_taken {
            self.file = Some(file);
        }
        is_taken
    }

    fn has_room(&self) -> bool {
        if !self.start.live {
            return self.kept_bytes < WINDOW_BYTES && self.kept.len() < WINDOW_FILE_BLOCKS;
        }
        let small = self.kept.back().is_some_and(|block| block.data.len() < LANE_BLOCK_BYTES / 2);
        self.kept_bytes < WINDOW_BYTES && !(small && self.kept.len() >= WINDOW_SMALL_BLOCKS)
    }

    fn forget(&mut self, taken: u64) {
        while self.taken < taken
            && let Some(block) = self.kept.pop_front()
        {
            self.kept_bytes -= block.data.len();
            self.taken += 1;
        }
    }

    async fn withdraw(&mut self) -> Result<(), Error> {
        self.call.send(Body::Withdraw(Withdraw {}));
        while let Ok(Some(_)) = self.call.replies.message().await {}
        Err(Error::Failed("the stream was withdrawn".into()))
    }

    async fn reconnect(&mut self) -> Result<(), Error> {
        let start = Start { resume: self.call.accepted.session, replaces: 0, ..self.start.clone() };
        (self._channel, self.call) = self
            .client
            .call_again(purpose(start.live), start.live, |channel| Call::open(channel, start.clone()))
            .await?;
        let Accepted { session, blocks, .. } = self.call.accepted;
        if session != start.resume {
            // Receivers may have had these from the old session, and a live stream takes a gap over a repeat.
            self.kept.retain(|block| block.last);
            self.kept_bytes = self.kept.iter().map(|block| block.data.len()).sum();
            self.taken = 0;
        } else if blocks < self.taken {
            return Err(Error::Failed("the node lost a part of the stream from its disk".into()));
        }
        if self.file.as_ref().is_some_and(|file| !self.call.hand_over(file)) {
            return Err(Error::Failed("the node that has come back cannot take the file again".into()));
        }
        self.forget(blocks);
        self.kept.iter().for_each(|block| self.call.send(Body::Block(block.clone())));
        Ok(())
    }
}

fn purpose(live: bool) -> Purpose {
    if live { Purpose::Client } else { Purpose::BulkClient }
}
